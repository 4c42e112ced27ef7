"""What can go wrong with a Wi-Fi logger, besides what can on any bus.

Over UDP, a foreign reply of the same size in place of the true one is left out, since nothing in it
could give it away.
"""

import asyncio

from benchmarks.soak import faults
from tests.support.loggers import SEQUENCE, SolarmanHabits, UdpHabits, other_values

_INVERTER_SILENT = b"\x05\x00"


def _fault_from(habit):
    """Makes a fault in which the next request meets one of the habits that the tests use."""

    async def fault(subject, rng):
        kind = SolarmanHabits if subject.medium == "solarman" else UdpHabits
        habits = kind(subject.wire.bus, rng)
        await faults.once(subject, lambda request, reply: habit(habits, request, [reply]))

    fault.__name__ = habit.__name__
    return fault


async def error_05(subject, rng):
    """The logger says that the inverter has not answered it."""
    bus = subject.wire.bus
    await faults.once(subject, lambda request, _: [bus.reply(request[SEQUENCE], _INVERTER_SILENT)])


async def swapped_stick(subject, rng):
    subject.wire.bus.serial = rng.randrange(1, 2**32)
    await faults.dropped(subject, rng)


async def doubled(subject, rng):
    """The copy comes at once, or when the next request is already out."""
    await faults.once(subject, lambda request, reply: [reply, rng.choice([0, 0.07]), reply])


async def foreign_reply_of_equal_size(subject, rng):
    """Only the true reply, which follows it, shows that something is wrong."""
    await faults.once(subject, lambda request, reply: [reply[:2] + other_values(reply[2:]), reply])


async def night_without_logger(subject, rng):
    """An inverter that runs on its panels takes its logger down with it."""
    subject.is_paused = True
    subject.show(0)
    await faults.polls(subject, 2)
    subject.wire.close()
    await asyncio.sleep(5 * faults.TIMEOUT)
    await subject.wire.listen(subject.wire.port)
    subject.is_paused = False


_NIGHTS = (faults.night, night_without_logger)
_OF_BOTH = (
    faults.timeout,
    faults.late,
    faults.replayed_before_the_reply,
    faults.counter_glitch,
    *_NIGHTS,
)
_BY_MEDIUM = {
    "solarman": (
        *(_fault_from(getattr(SolarmanHabits, name)) for name in SolarmanHabits.ALL),
        error_05,
        swapped_stick,
        faults.dropped,
        faults.half_open,
    ),
    "goodwe_udp": (
        _fault_from(UdpHabits.foreign_reply),
        _fault_from(UdpHabits.trailing_bytes),
        _fault_from(UdpHabits.fragments),
        _fault_from(UdpHabits.truncated),
        doubled,
        foreign_reply_of_equal_size,
    ),
}


def fitting(subject):
    return [*_OF_BOTH, *_BY_MEDIUM[subject.medium]]


def is_harmless(fault, subject):
    """The daemon asks a logger again within the same poll, so hardly anything excuses a lost one.

    Over UDP, a replay that fits the last request puts its reply in doubt. As on Modbus RTU, the
    daemon then drops the poll on purpose.
    """
    if fault is faults.replayed_before_the_reply:
        return subject.medium == "solarman"
    return fault not in _NIGHTS
