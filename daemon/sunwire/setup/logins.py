"""Who is logged in, and how often a password may be guessed."""

import asyncio
import math
import os
import secrets
from pathlib import Path
from typing import NamedTuple

import structlog

from sunwire.schema.errors import SunwireError
from sunwire.setup import password
from sunwire.threads import in_thread

_LIFETIME = 30 * 86400  # s
_MOST_SESSIONS = 32
# So many wrong guesses are allowed within that time. Addresses are cheap, so there is a sum too.
_GUESSES_EACH, _GUESSES_IN_ALL, _GUESS_MEMORY = 5, 30, 300
_NO_PASSWORD = "No password is set yet. On sunwire's machine, run `sudo sunwire password`."
_UNREADABLE = "sunwire cannot read its password. Run `sudo systemd/install.sh --setup`."

log = structlog.get_logger()


class WrongPassword(SunwireError):
    pass


class TooManyGuesses(SunwireError):
    pass


class _Session(NamedTuple):
    hashed: bytes  # It ends when the password is another.
    began_at: float


class _Guess(NamedTuple):
    hashed: bytes  # A new password starts with a clean slate.
    peer: str
    made_at: float


class Logins:
    def __init__(self, config: Path) -> None:
        self._config = config
        self._loop = asyncio.get_running_loop()
        self._sessions: dict[str, _Session] = {}  # By token, the oldest first.
        self._guesses: list[_Guess] = []
        self._one_hash_at_a_time = asyncio.Lock()

    @property
    def has_password(self) -> bool:
        return os.path.lexists(self._config.with_name(password.FILE))

    def knows(self, token: str) -> bool:
        session = self._sessions.get(token)
        if session is None or self._loop.time() > session.began_at + _LIFETIME:
            return False
        return session.hashed == password.stored_hash(self._config)

    async def log_in(self, peer: str, given: str) -> str:
        """Returns the token of a new session."""
        hashed = password.stored_hash(self._config)
        if hashed is None:
            raise WrongPassword(_UNREADABLE if self.has_password else _NO_PASSWORD)
        guess = _Guess(hashed, peer, self._loop.time())
        self._admit(guess)
        async with self._one_hash_at_a_time:
            is_right = await in_thread(lambda: password.matches(hashed, given))
        if not is_right:
            log.warning("a wrong password was given on the page", peer=peer)
            raise WrongPassword("That is not the password.")
        self._guesses = [each for each in self._guesses if each is not guess]
        token = secrets.token_urlsafe()
        self._sessions[token] = _Session(hashed, self._loop.time())
        if len(self._sessions) > _MOST_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return token

    def log_out(self, token: str) -> None:
        self._sessions.pop(token, None)

    def _admit(self, guess: _Guess) -> None:
        """It counts as wrong until it has been checked, so guessing in parallel gains nothing."""
        since = guess.made_at - _GUESS_MEMORY
        recent = [it for it in self._guesses if it.made_at > since and it.hashed == guess.hashed]
        own = [each for each in recent if each.peer == guess.peer]
        for guesses, most in ((own, _GUESSES_EACH), (recent, _GUESSES_IN_ALL)):
            if len(guesses) >= most:
                minutes = math.ceil((guesses[0].made_at - since) / 60)
                raise TooManyGuesses(f"Too many wrong passwords. Try again in {minutes} min.")
        self._guesses = [*recent, guess]
