"""This machine's serial ports and networks, from what the kernel knows. Nothing is contacted."""

import contextlib
import fcntl
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv4Interface
from pathlib import Path

from serial.tools.list_ports import comports

from sunwire.scan.network import MOST_ADDRESSES

_STABLE_NAMES = Path("/dev/serial/by-id")
_SIOCGIFADDR, _SIOCGIFNETMASK = 0x8915, 0x891B
_ADDRESS_IN_IFREQ = slice(20, 24)  # after the interface's name, the address family and the port
_VIRTUAL = ("docker", "br-", "veth")


def stable_names() -> dict[str, str]:
    """For each adapter, the name that stays when it is plugged in again."""
    return {str(each.resolve()): str(each) for each in _STABLE_NAMES.glob("*")}


def targets() -> list[str]:
    stable = stable_names()
    hats = [str(each) for each in Path("/dev").glob("ttySC*")]
    ports = sorted({*stable, *hats, *(each.device for each in comports())})
    networks = dict.fromkeys(str(each.network) for each in interfaces())
    return [*(stable.get(each, each) for each in ports), *networks]


def interfaces() -> Iterator[IPv4Interface]:
    """Each with as much of its network as a scan can take."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):  # The interface has no address.
                address = _ask_kernel(handle, _SIOCGIFADDR, name)
                mask = _ask_kernel(handle, _SIOCGIFNETMASK, name)
                own = IPv4Interface(f"{address}/{mask}")
                if own.network.num_addresses > MOST_ADDRESSES:
                    own = IPv4Interface(f"{address}/24")
                if not (own.is_loopback or name.startswith(_VIRTUAL)):
                    yield own


def _ask_kernel(handle: socket.socket, request: int, interface: str) -> str:
    reply = fcntl.ioctl(handle, request, struct.pack("40s", interface.encode()))
    return socket.inet_ntoa(reply[_ADDRESS_IN_IFREQ])
