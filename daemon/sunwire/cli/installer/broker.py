"""Puts the installer's --broker and --user into the configuration, and leaves the rest as it is."""

from pathlib import Path

from sunwire.config.editing import Document
from sunwire.config.model import broker_keys
from sunwire.files import replace_file
from sunwire.schema.errors import ConfigError
from sunwire.tomlfile.reading import read_text


def set_broker(path: Path, broker: str, user: str, *, has_new_password: bool) -> None:
    """An empty `broker` or `user` keeps what the file has."""
    keys = _address(broker) if broker else {}
    if user:
        keys["username"] = user
    if has_new_password:
        # Either key would win over the usual file, into which the installer puts the password.
        keys |= {"password": None, "password_file": None}
    document = Document(path, read_text(path))
    document.update(("mqtt",), keys)
    replace_file(path.resolve(), document.text.encode())


def _address(broker: str) -> dict[str, str | int | None]:
    # The text is not quoted in the complaint, since a URL may hold a password.
    complaint = "--broker takes a name or address, and perhaps a port, such as 192.168.1.10:1883"
    if "@" in broker:
        raise ConfigError(f"{complaint}; the login goes in --user")
    try:
        return {**broker_keys(broker)}
    except ValueError:
        raise ConfigError(complaint) from None
