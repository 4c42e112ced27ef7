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
            with contextlib.suppress(OSError):  # it has no address
                address, mask = (
                    socket.inet_ntoa(
                        fcntl.ioctl(handle, ask, struct.pack("40s", name.encode()))[20:24]
                    )
                    for ask in (_SIOCGIFADDR, _SIOCGIFNETMASK)
                )
                own = IPv4Interface(f"{address}/{mask}")
                if own.network.num_addresses > MOST_ADDRESSES:
                    own = IPv4Interface(f"{address}/24")
                if not (own.is_loopback or name.startswith(_VIRTUAL)):
                    yield own.network
