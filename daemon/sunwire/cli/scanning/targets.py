"""This machine's serial ports and networks, from what the kernel knows. Nothing is contacted."""

import contextlib
import fcntl
import shlex
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path

from serial.tools.list_ports import comports

from sunwire.cli.scanning.network import MOST_ADDRESSES
from sunwire.cli.scanning.output import STABLE_NAMES

_SIOCGIFADDR, _SIOCGIFNETMASK = 0x8915, 0x891B
_ADDRESS_IN_IFREQ = slice(20, 24)  # after the interface's name, the address family and the port
_VIRTUAL = ("docker", "br-", "veth")


def commands() -> list[str]:
    stable = {str(each.resolve()): str(each) for each in STABLE_NAMES.glob("*")}
    hats = [str(each) for each in Path("/dev").glob("ttySC*")]
    ports = sorted({*stable, *hats, *(each.device for each in comports())})
    targets = [*(stable.get(each, each) for each in ports), *map(str, dict.fromkeys(_networks()))]
    return [f"sunwire scan {shlex.quote(each)}" for each in targets]


def _networks() -> Iterator[IPv4Network]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):  # The interface has no address.
                address = _ask_kernel(handle, _SIOCGIFADDR, name)
                mask = _ask_kernel(handle, _SIOCGIFNETMASK, name)
                own = IPv4Interface(f"{address}/{mask}")
                if own.network.num_addresses > MOST_ADDRESSES:
                    own = IPv4Interface(f"{address}/24")
                if not (own.is_loopback or name.startswith(_VIRTUAL)):
                    yield own.network


def _ask_kernel(handle: socket.socket, request: int, interface: str) -> str:
    reply = fcntl.ioctl(handle, request, struct.pack("40s", interface.encode()))
    return socket.inet_ntoa(reply[_ADDRESS_IN_IFREQ])
