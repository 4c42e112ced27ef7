"""sunwire beside two libraries, through Wi-Fi loggers with bad habits: python -m benchmarks.loggers

Each client has loggers of its own, and the n-th logger of each side has the same seed. A poll is
one reading of a hybrid inverter, its battery and its meter. It has arrived if it holds all that the
same client reads through a logger without habits. It is false if any value differs from those.
"""

import argparse
import asyncio
import contextlib
import ipaddress
import logging
import tempfile
import urllib.request
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import goodwe
from prometheus_client.parser import text_string_to_metric_families
from pysolarmanv5 import PySolarmanV5Async

from sunwire.simulator.modbus import words
from tests.support.broker import free_port
from tests.support.loggers import deye, goodwe_et, logger_bus, with_habits
from tests.support.rig import Rig

INTERVAL = 5  # s, which is sunwire's default
LEAST_SHARE = 0.98
# `goodwe` speaks UDP only to this port, so each logger needs a loopback address of its own.
PORT = 8899
ADDRESSES = ipaddress.ip_network("127.88.0.0/16").hosts()
# No fewer requests cover the live values of sunwire's map, as one may have at most 125 registers.
DEYE_BLOCKS = ((54, 59), (150, 44))


class Pysolarmanv5:
    """It is told the logger's serial number, and does not identify the inverter."""

    name = "pysolarmanv5"

    def __init__(self, logger, timeout):
        self._logger = logger
        self._timeout = timeout
        self._client = None

    async def poll(self):
        if self._client is None:
            serial = self._logger.wire.bus.serial
            self._client = PySolarmanV5Async(
                self._logger.host, serial, socket_timeout=self._timeout, auto_reconnect=True
            )
            await self._client.connect()
        values = {}
        try:
            for address, count in DEYE_BLOCKS:
                registers = await self._client.read_holding_registers(address, count)
                values.update(enumerate(registers, address))
        except Exception:
            # A short piece of a frame ends the library's reading task, and it does not notice. So
            # it gets a new connection, or it would lose every further poll.
            await self.close()
            raise
        return values

    async def close(self):
        client, self._client = self._client, None
        if client:
            if client.reader_task and client.reader_task.done():
                client.reader_task.exception()  # Otherwise asyncio would print it.
            await client.disconnect()


class Goodwe:
    """It is told the inverter's family, and keeps its default of three retries."""

    name = "goodwe"

    def __init__(self, logger, timeout):
        self._connect = partial(goodwe.connect, logger.host, family="ET", timeout=timeout)
        self._inverter = None

    async def poll(self):
        if self._inverter is None:
            self._inverter = await self._connect()
        return await self._inverter.read_runtime_data()

    async def close(self):
        """The library keeps no socket between requests."""


def deye_hybrid(number):
    unit = deye()
    unit.put(3, words(b"21030%05d" % number))
    unit.registers |= {183: 5200, 184: 96, 190: 200}  # These give it a battery.
    return unit


def goodwe_hybrid(meter_registers, number):
    unit = goodwe_et(meter_registers)
    unit.put(35003, words(b"9010KETU000%05d" % number))
    return unit


@dataclass(frozen=True)
class Case:
    title: str
    framing: str
    map: str
    build_unit: Callable  # It takes a number, since sunwire tells units apart by their serials.
    habit_share: float
    timeout: float  # Both sides get this one, which is sunwire's default.
    library: type


CASES = [
    Case("Solarman", "solarman", "deye-single-phase", deye_hybrid, 1 / 5, 10, Pysolarmanv5),
    *(
        Case(
            f"GoodWe, meter block of {size}",
            "goodwe_udp",
            "goodwe-et",
            partial(goodwe_hybrid, size),
            1 / 10,
            1,
            Goodwe,
        )
        for size in (125, 58, 45)
    ),
]


class Logger:
    def __init__(self, address, wire):
        self.host = str(address)
        self.wire = wire
        self.inverter_id = f"inverter_{self.host.replace('.', '_')}"
        self.meter_id = f"meter_{self.host.replace('.', '_')}"

    @classmethod
    async def start(cls, rig, case, seed=None):
        """Without a seed, it has no habits."""
        address = next(ADDRESSES)
        unit = case.build_unit(int(address) % 2**16)
        wire = await rig.serve(logger_bus(case.framing, unit), host=str(address), port=PORT)
        if seed is not None:
            with_habits(wire, case.habit_share, seed)
        return cls(address, wire)


@dataclass
class Tally:
    polls: int = 0
    lost: int = 0
    false: int = 0
    requests: int = 0
    # These two are of the first half of the run, in which the clients identify their inverters.
    early_polls: int = 0
    early_requests: int = 0

    @property
    def share(self):
        return 1 - self.lost / self.polls

    @property
    def requests_per_poll(self):
        return self.requests / self.polls

    @property
    def steady_requests_per_poll(self):
        return (self.requests - self.early_requests) / (self.polls - self.early_polls)

    @property
    def requests_per_arrival(self):
        arrived = self.polls - self.lost
        return self.requests / arrived if arrived else float("inf")


def is_false(values, truth):
    """A value that is missing is not false, but its poll has not arrived whole."""
    return any(value is not None and value != truth.get(key) for key, value in values.items())


class LibrarySide:
    def __init__(self, case):
        self.case = case
        self.name = f"{case.library.name} {version(case.library.name)}"
        self.tally = Tally()
        self._loggers = []
        self._truth = None

    async def set_up(self, rig, seeds):
        self._loggers = [await Logger.start(rig, self.case, seed) for seed in seeds]
        client = self.case.library(await Logger.start(rig, self.case), self.case.timeout)
        self._truth = await client.poll()
        await client.close()

    async def run(self, seconds):
        await asyncio.gather(*(self._keep_polling(each, seconds) for each in self._loggers))

    async def _keep_polling(self, logger, seconds):
        now = asyncio.get_running_loop().time
        half_time = now() + seconds / 2
        end = now() + seconds
        client = self.case.library(logger, self.case.timeout)
        while now() < end:
            next_poll = now() + INTERVAL
            is_early = now() < half_time
            requests_before = len(logger.wire.requests)
            values = {}
            with contextlib.suppress(Exception):  # The libraries raise errors of many kinds.
                values = await client.poll()
            self.tally.polls += 1
            self.tally.lost += values != self._truth
            self.tally.false += is_false(values, self._truth)
            if is_early:
                self.tally.early_polls += 1
                self.tally.early_requests += len(logger.wire.requests) - requests_before
            await asyncio.sleep(next_poll - now())
        await client.close()
        self.tally.requests += len(logger.wire.requests)


class SunwireSide:
    name = "sunwire"

    def __init__(self, case):
        self.case = case
        self.tally = Tally()
        self._loggers = []
        self._flawless = None
        self._early = {}

    async def set_up(self, rig, seeds):
        case = self.case
        self._loggers = [await Logger.start(rig, case, seed) for seed in seeds]
        self._flawless = await Logger.start(rig, case)
        for logger in (*self._loggers, self._flawless):
            keys = {"host": logger.host, "map": case.map}
            keys |= {"interval": INTERVAL, "timeout": case.timeout}
            rig.add(logger.inverter_id, logger.wire, "register_map", **keys)
            rig.add(logger.meter_id, logger.wire, "register_map", subdevice=2, **keys)

    def note_half_time(self, mqtt, counters):
        so_far = self.count(mqtt, counters)
        self._early = {"early_polls": so_far.polls, "early_requests": so_far.requests}

    def note_end(self, mqtt, counters):
        self.tally = replace(self.count(mqtt, counters), **self._early)

    def count(self, mqtt, counters):
        """The daemon polls an inverter and its meter apart, so it takes one of each to make a poll.

        Whatever is in doubt counts against sunwire: the one that was polled less often gives the
        number of polls, and the losses of both are added up.
        """
        flawless = self._flawless
        inverter_truth = published_states(mqtt, flawless.inverter_id)[-1]
        meter_truth = published_states(mqtt, flawless.meter_id)[-1]
        tally = Tally()
        for logger in self._loggers:
            inverter = tally_of_device(mqtt, counters, logger.inverter_id, inverter_truth)
            meter = tally_of_device(mqtt, counters, logger.meter_id, meter_truth)
            tally.polls += min(inverter.polls, meter.polls)
            tally.lost += inverter.lost + meter.lost
            tally.false += inverter.false + meter.false
            tally.requests += len(logger.wire.requests)
        return tally


def tally_of_device(mqtt, counters, device, truth):
    states = published_states(mqtt, device)
    ended = len(states) + counters["sunwire_failed_polls_total", device]
    # The last poll may still have been under way. Any other without a state is lost.
    polls = max(ended, counters["sunwire_polls_total", device] - 1)
    false = sum(is_false(state, truth) for state in states)
    return Tally(polls=polls, lost=polls - states.count(truth), false=false)


def published_states(mqtt, device):
    """A state that says `offline` claims no values, and is the result of no poll."""
    states = mqtt.on(f"sunwire/{device}/state")
    return [state | {"time": None} for state in states if state["status"] != "offline"]


def read_counters(port):
    """The daemon's metrics, by name and device."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = [sample for family in families for sample in family.samples]
    return Counter({(each.name, each.labels.get("device")): int(each.value) for each in samples})


async def run_daemon(rig, sides, seconds):
    port = free_port()
    rig.tables["http"] = {"listen": f"127.0.0.1:{port}"}
    await rig.spawn()
    output = asyncio.create_task(rig.process.communicate())  # A full pipe would stop the daemon.

    async def counters_after_half_the_run():
        await asyncio.wait([output], timeout=seconds / 2)
        if output.done():
            _, log = output.result()
            raise RuntimeError(f"the daemon has ended early:\n{log.decode()}")
        return await asyncio.to_thread(read_counters, port)

    counters = await counters_after_half_the_run()
    for side in sides:
        side.note_half_time(rig.mqtt, counters)
    counters = await counters_after_half_the_run()
    await rig.kill()
    await output
    await asyncio.sleep(0.5)  # The last states are still on their way through the broker.
    for side in sides:
        side.note_end(rig.mqtt, counters)


async def measure(rig, seeds, seconds):
    """Returns sunwire's side and the library's for each case."""
    ours = [SunwireSide(case) for case in CASES]
    theirs = [LibrarySide(case) for case in CASES]
    for side in (*ours, *theirs):
        await side.set_up(rig, seeds)
    await asyncio.gather(run_daemon(rig, ours, seconds), *(side.run(seconds) for side in theirs))
    return list(zip(ours, theirs, strict=True))


def missed_targets(ours, theirs):
    """A client that gives up a poll saves its other requests, so both ratios are compared."""
    targets = {
        f"at least {100 * LEAST_SHARE:g} % of the polls": ours.share >= LEAST_SHARE,
        "no smaller share than the library": ours.share >= theirs.share,
        "no false value": ours.false == 0,
        "no more requests per poll begun": ours.requests_per_poll <= theirs.requests_per_poll,
        "no more requests per poll that arrived": (
            ours.requests_per_arrival <= theirs.requests_per_arrival
        ),
    }
    return [target for target, is_met in targets.items() if not is_met]


def print_report(pairs):
    print(
        "| Logger | Client | Polls begun | Arrived | With a false value "
        "| Requests per poll begun | Requests per poll that arrived "
        "| Requests per poll begun, second half |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for pair in pairs:
        for side in pair:
            tally = side.tally
            print(
                f"| {side.case.title} | {side.name} | {tally.polls:,} | {100 * tally.share:.1f} % "
                f"| {tally.false} | {tally.requests_per_poll:.2f} "
                f"| {tally.requests_per_arrival:.2f} | {tally.steady_requests_per_poll:.2f} |"
            )
    print()
    for ours, theirs in pairs:
        missed = missed_targets(ours.tally, theirs.tally)
        verdict = f"**missed**: {'; '.join(missed)}" if missed else "all targets are met"
        print(f"- {ours.case.title}: {verdict}.")


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--loggers", type=int, default=20, help="for each row of the table")
    # This covers the start, and the identification that sunwire repeats every quarter of an hour.
    parser.add_argument("--seconds", type=float, default=900)
    args = parser.parse_args()
    seeds = [f"{args.seed} {number}" for number in range(args.loggers)]
    for library in (Pysolarmanv5, Goodwe):
        logging.getLogger(library.name).setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        try:
            print_report(await measure(rig, seeds, args.seconds))
        finally:
            await rig.close()


if __name__ == "__main__":
    asyncio.run(main())
