"""What can go wrong on one bus. Each fault is a coroutine that returns when it is over."""

import asyncio
import contextlib
import itertools
from pathlib import Path

from sunwire.simulator.modbus import with_crc
from tests.support.broker import until

TIMEOUT = 0.25  # the daemon's, in this run
PATIENCE = 120


async def polls(subject, count):
    target = subject.good_polls + count
    await until(lambda: subject.good_polls >= target, PATIENCE)


async def once(subject, fault):
    subject.wire.fault = fault
    await until(lambda: subject.wire.fault is None, PATIENCE)


async def timeout(subject, rng):
    await once(subject, lambda request, reply: [])


async def late(subject, rng):
    await once(subject, lambda request, reply: [TIMEOUT * rng.uniform(1.1, 2.4), reply])


async def replayed_before_the_reply(subject, rng):
    old = rng.choice(subject.wire.recent)
    await once(subject, lambda request, reply: [old, rng.choice([0, 0.01]), reply])


async def replayed_instead(subject, rng):
    def replay(request, reply):
        others = [
            each
            for each in subject.wire.recent
            if subject.medium == "tcp" or len(each) != len(reply)
        ]
        return [rng.choice(others or [b""])]

    await once(subject, replay)


async def split(subject, rng):
    def in_pieces(request, reply):
        cut = rng.randrange(1, len(reply))
        return [reply[:cut], 0.04, reply[cut:]]

    await once(subject, in_pieces)


async def corrupt(subject, rng):
    def damage(request, reply):
        # TCP has its own checksum, so there the damage is a frame cut short.
        at = rng.randrange(len(reply))
        flipped = bytes([reply[at] ^ rng.randrange(1, 256)]) + reply[at + 1 :]
        return [reply[:at] + (flipped if subject.medium != "tcp" else b"")]

    await once(subject, damage)


async def noise(subject, rng):
    await once(subject, lambda request, reply: [rng.randbytes(rng.randrange(1, 9)) + reply])


async def echo(subject, rng):
    await once(subject, lambda request, reply: [request[: rng.choice([None, -1])], 0.002, reply])


async def all_zero(subject, rng):
    def zeros(request, reply):
        if subject.medium == "tcp":
            return [reply[:9] + bytes(len(reply) - 9) if reply[7] == 3 else reply]
        is_read = subject.driver != "conext_rl" and reply[1] in (3, 0x31, 0x33, 0x3E, 0x40)
        return [with_crc(reply[:3] + bytes(len(reply) - 5)) if is_read else bytes(len(reply))]

    await once(subject, zeros)


async def busy(subject, rng):
    """For twenty polls, every fifth read gets an exception that passes."""
    reads = itertools.count(rng.randrange(5))

    def refuse(request, reply):
        function = request[7 if subject.medium == "tcp" else 1]
        if function not in (3, 0x33, 0x3E) or next(reads) % 5:
            return [reply]
        codes = (4, 5, 6) if subject.driver == "solarinvert" else (4, 5, 6, 10, 11)
        pdu = bytes([function | 0x80, rng.choice(codes)])
        is_tcp = subject.medium == "tcp"
        return [request[:5] + b"\3" + request[6:7] + pdu if is_tcp else with_crc(request[:1] + pdu)]

    subject.wire.spell = refuse
    with contextlib.suppress(TimeoutError):  # the polls that were lost will tell
        await asyncio.wait_for(polls(subject, 20), 15)
    subject.wire.spell = None


async def swapped(subject, rng):
    """For a used unit, with more or less on its counter."""
    unit, judge = subject.unit, subject.judge
    unit.is_present = False
    await asyncio.sleep(2 * TIMEOUT)
    unit.serial = str(int(unit.serial) + 1)
    unit.source.energy = rng.randrange(1, 40) * 1_000_000
    unit.build(floats=113 in unit.slots)
    judge.note(is_new_unit=True)
    unit.is_present = True


async def solar_net_trouble(subject, rng):
    """An all-zero inverter model with the state "fault"."""
    unit = subject.unit
    model = 113 if 113 in unit.slots else 103
    unit.put(40071, [0] * unit.raw(model, "L"))
    unit.set(model, {"St": 7})
    unit.refresh = lambda: None
    await asyncio.sleep(0.1)
    unit.build(floats=model == 113)
    del unit.refresh


async def dropped(subject, rng):
    for peer in list(subject.wire.peers):
        peer.close()


async def half_open(subject, rng):
    peers = list(subject.wire.peers)
    for peer in peers:
        peer.data_received = lambda data: None
    await until(lambda: not subject.wire.peers.intersection(peers), PATIENCE)


async def unplugged(subject, rng):
    subject.wire.close()
    await asyncio.sleep(rng.uniform(0.01, 0.3))
    subject.wire.plug_in(Path(subject.wire.path))


async def counter_glitch(subject, rng):
    holder, name = (subject.source, "energy") if subject.source else (subject.plant, "exported")
    subject.is_paused, true = True, getattr(holder, name)
    setattr(holder, name, rng.choice([0, true - 50_000, 85_900_000]))
    await polls(subject, rng.randrange(2, 6))
    setattr(holder, name, true)
    subject.is_paused = False


async def scale_factors(subject, rng):
    for scene in (1, 5, 2):
        subject.show(scene)
        await polls(subject, 1)


async def shifted_map(subject, rng):
    subject.unit.build(floats=103 in subject.unit.slots)


async def night(subject, rng):
    subject.is_paused = True
    subject.show(0)
    await polls(subject, 2)
    subject.unit.is_present = False
    await asyncio.sleep(5 * TIMEOUT)
    subject.unit.is_present, subject.is_paused = True, False


async def replayed_at_equal_length(subject, rng):
    """No client can tell this one: an RTU reply does not say which registers it holds."""

    def replay(request, reply):
        alike = [each for each in subject.wire.recent if len(each) == len(reply) and each != reply]
        return [rng.choice(alike or [reply])]

    await once(subject, replay)


# These undo what a command has written.
REBUILDING = (shifted_map, solar_net_trouble, swapped)


def is_harmless(fault, subject):
    """Then a poll has no excuse. On a Fronius ring, a request that comes back means "nobody"."""
    if fault is echo:
        return subject.driver != "fronius_ifp"
    return fault in (busy, split, noise, counter_glitch, scale_factors, shifted_map)


def fitting(subject):
    faults = [timeout, late, replayed_before_the_reply, replayed_instead, split, corrupt, all_zero]
    faults += [unplugged] if subject.medium == "serial" else [dropped, half_open]
    faults += [noise, echo] if subject.medium != "tcp" else []
    faults += [counter_glitch] if subject.driver != "solarinvert" else []
    faults += [busy] if subject.driver != "fronius_ifp" else []
    faults += [swapped] if subject.name == "gen24" else []
    faults += [scale_factors] if subject.driver == "sunspec" else []
    faults += [shifted_map, solar_net_trouble] if hasattr(subject.unit, "build") else []
    # A silent SolarInvert is left alone for 30 s, so its nights are rationed by the caller.
    return faults + ([night] if subject.source and subject.driver != "solarinvert" else [])
