"""Which addresses and files the page may have sunwire open."""

import os
import re
from ipaddress import ip_network
from pathlib import Path

from sunwire.config.load import CREDENTIAL
from sunwire.line.tcp import TcpPort
from sunwire.schema.errors import ConfigError, LineDown
from sunwire.setup import password

# Python's `is_private` also takes link-local addresses, where clouds keep their credentials.
_PRIVATE = tuple(
    map(
        ip_network,
        ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "127.0.0.0/8", "fc00::/7", "::1/128"),
    )
)
# Other devices may act when they are opened, as a watchdog does. A by-id link stays unresolved
# while its adapter is unplugged.
_SERIAL_PORT = re.compile(r"/dev/(tty[A-Za-z]+\d+|pts/\d+|serial\d|serial/by-(id|path)/[^/]+)")
_NOT_PRIVATE = "is not in a private network; name one of your own, such as 192.168.1.20"


def is_private(text: str) -> bool:
    """Of an address or a network. Raises ValueError for anything else."""
    network = ip_network(text, strict=False)
    ends = (network.network_address, network.broadcast_address)
    return any(all(end in private for end in ends) for private in _PRIVATE)


def check_network(text: str) -> None:
    try:
        if not is_private(text):
            raise ConfigError(f"{text} {_NOT_PRIVATE}")
    except ValueError:
        raise ConfigError(f"{text!r:.60} is no network such as 192.168.1.0/24") from None


async def private_address(host: str) -> str:
    """Contact this and not the name, which may stand for another address a moment later."""
    try:
        addresses = await TcpPort(host, 0).addresses()
    except (LineDown, ValueError):
        raise ConfigError(f"{host!r:.60} cannot be found; give the device's IP address") from None
    private = [each for each in addresses if is_private(each)]
    if not private:
        raise ConfigError(f"{host!r:.60} {_NOT_PRIVATE}")
    return min(private, key=lambda address: ":" in address)  # Most devices have only IPv4.


def is_serial_port(path: Path | str) -> bool:
    return "\0" not in str(path) and bool(_SERIAL_PORT.fullmatch(os.path.realpath(path)))


def is_own_file(path: Path, config: Path) -> bool:
    """Whether it is in the configuration's folder, and is no file with passwords."""
    if "\0" in str(path):
        return False
    folder, real = Path(os.path.realpath(config.parent)), Path(os.path.realpath(path))
    if folder not in real.parents:
        return False
    # A file is saved under a longer name first, so those are spoken for too.
    first_name, *_ = real.relative_to(folder).parts
    is_reserved = first_name.startswith((config.name, CREDENTIAL, password.FILE))
    return not is_reserved and str(real) != os.path.realpath(config)
