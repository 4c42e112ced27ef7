"""Signs of life for whatever started the daemon: systemd, or a container's health check."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from pathlib import Path

import structlog

_SIGNS_PER_PERIOD = 3
_HEARTBEAT_PERIOD = 30

log = structlog.get_logger()


def notify(message: str) -> None:
    """systemd's notification protocol: one datagram per message."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    abstract = "\0" + address[1:] if address.startswith("@") else address
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
        link.sendto(message.encode(), socket.MSG_DONTWAIT, abstract)


async def show_signs_of_life(is_healthy: Callable[[], bool]) -> None:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watchdog = int(microseconds) / 1e6 if microseconds.isdecimal() else 0
    heartbeat = os.environ.get("SUNWIRE_HEARTBEAT")
    while watchdog or heartbeat:
        if not is_healthy():
            log.error("the polling has stalled")
        else:
            notify("WATCHDOG=1")
            if heartbeat:
                with contextlib.suppress(OSError):  # the health check will say so
                    Path(heartbeat).touch()
        await asyncio.sleep((watchdog or _HEARTBEAT_PERIOD) / _SIGNS_PER_PERIOD)
