"""systemd's notification protocol: one datagram per message."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable

import structlog

_FEEDS_PER_PERIOD = 3

log = structlog.get_logger()


def notify(message: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    abstract = "\0" + address[1:] if address.startswith("@") else address
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
        link.sendto(message.encode(), socket.MSG_DONTWAIT, abstract)


async def feed_watchdog(is_healthy: Callable[[], bool]) -> None:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdecimal() and int(microseconds):
        if is_healthy():
            notify("WATCHDOG=1")
        else:
            log.error("the polling has stalled; leaving it to the watchdog")
        await asyncio.sleep(int(microseconds) / 1e6 / _FEEDS_PER_PERIOD)
