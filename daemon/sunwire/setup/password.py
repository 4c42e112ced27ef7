"""The page's password. Only its hash is stored, in a file beside the configuration."""

import unicodedata
from pathlib import Path

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from sunwire.files import PRIVATE, replace_file
from sunwire.schema.errors import ConfigError

FILE = "page_password"
SHORTEST, LONGEST = 8, 1024  # characters
# The library's default takes 64 MiB, which is twice the whole daemon.
_HASHER = PasswordHasher(time_cost=4, memory_cost=19 * 1024, parallelism=1)


def store(config: Path, password: str) -> None:
    """Raises OSError too."""
    if not SHORTEST <= len(password) <= LONGEST:
        raise ConfigError(f"a password has from {SHORTEST} to {LONGEST} characters; choose another")
    if not password.isprintable():
        raise ConfigError("this password could not be typed in a browser; choose plain characters")
    hashed = _HASHER.hash(_as_typed_anywhere(password))
    replace_file(config.with_name(FILE), f"{hashed}\n".encode(), PRIVATE)


def stored_hash(config: Path) -> bytes | None:
    """It is read anew each time, so that a reset needs no reload."""
    try:
        return config.with_name(FILE).read_bytes().strip() or None
    except OSError:
        return None


def matches(hashed: bytes, password: str) -> bool:
    """This is slow on purpose."""
    try:
        return _HASHER.verify(hashed, _as_typed_anywhere(password))
    except (VerificationError, InvalidHashError):
        return False


def _as_typed_anywhere(password: str) -> str:
    """A phone and a terminal may send an accented letter in different ways."""
    return unicodedata.normalize("NFC", password)
