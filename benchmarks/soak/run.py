"""The real daemon under seeded faults: python -m benchmarks.soak.run [--seed N]

The seed fixes each bus's sequence of faults; their timing is the machine's.
"""

import argparse
import asyncio
import itertools
import json
import random
import re
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.soak import faults
from benchmarks.soak.subjects import SCENES, subjects
from tests.support.broker import parsed, until
from tests.support.rig import Rig

FLOOD = 300
MIB = 1024


def resident_kib(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


class Soak:
    def __init__(self, rig, seed, polls, fault_count):
        self.rig, self.seed, self.goal = rig, seed, (polls, fault_count)
        self.subjects = {each.name: each for each in subjects()}
        self.injected, self.results, self.statuses = Counter(), Counter(), Counter()
        self.sent, self.memory, self.problems = [], [], []
        self.is_learning = True
        self.calm = asyncio.Lock()  # a flood needs a daemon, a broker and a map that stay put
        self.log = b""
        self._readers = []

    @property
    def polls(self):
        return sum(each.good_polls for each in self.subjects.values())

    @property
    def progress(self):
        return min(self.polls / self.goal[0], self.injected.total() / self.goal[1])

    async def run(self):
        await self._set_up()
        await asyncio.gather(*map(self._learn, self.subjects.values()))
        self.is_learning = False
        for subject in self.subjects.values():
            subject.good_polls = 0
        async with asyncio.TaskGroup() as group:
            for subject in self.subjects.values():
                group.create_task(self._torment(subject))
            group.create_task(self._shake_the_system())
            group.create_task(self._vary())
        report = self._report()
        return report | {"undetectable": await self._undetectable()}

    async def _set_up(self):
        rig = self.rig
        for subject in self.subjects.values():
            if subject.medium == "serial":
                subject.wire.plug_in(rig.folder / subject.name)
            else:
                await subject.wire.listen()
            speed = {"baudrate": 115200} if subject.medium == "serial" else {}
            rig.add(subject.name, subject.wire, subject.driver, interval=0.02, **speed)
            rig.tables[f"devices.{subject.name}"] |= {
                "timeout": faults.TIMEOUT,
                "access": "control",
            }
            subject.show(0)
        await rig.start_broker()
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: self.problems.append(f"harness: {context}"))
        rig.mqtt.client.reconnect_delay_set(0.05, 0.05)
        rig.mqtt.client.on_message = lambda _client, _data, message: loop.call_soon_threadsafe(
            self._receive, message.topic, message.payload
        )
        await self._spawn()

    async def _spawn(self):
        async def drain(stream):
            while data := await stream.read(65536):
                self.log += data

        await self.rig.spawn()
        self._readers.append(asyncio.create_task(drain(self.rig.process.stderr)))

    def _receive(self, topic, payload):
        _, name, kind, *_ = topic.split("/")
        if kind == "state":
            subject = self.subjects[name]
            (subject.learn if self.is_learning else subject.check)(parsed(payload))
        elif kind == "result":
            result = parsed(payload)
            self.results[result["id"]] += 1
            self.statuses[result["status"]] += 1
        elif kind == "event" and parsed(payload)["type"] != "command_expired":
            self.problems.append(f"{name}: false event: {payload}")

    async def _learn(self, subject):
        """Each scene without faults, in each layout."""
        await faults.polls(subject, 16)  # until the statistics have had their turn
        for _ in range(2):
            for scene in range(len(SCENES)):
                subject.show(scene)
                await faults.polls(subject, 4)
            if faults.shifted_map in faults.fitting(subject):
                await faults.shifted_map(subject, None)

    async def _vary(self):
        rng = random.Random(self.seed)
        while self.progress < 1:
            await asyncio.sleep(0.3)
            for subject in self.subjects.values():
                if not subject.is_paused:
                    subject.show(rng.randrange(len(SCENES)))

    def _deal(self, subject):
        """Each fitting fault once, then further shuffled rounds until the goal is reached."""
        rng = random.Random(f"{self.seed} {subject.name}")
        for round_ in itertools.count():
            deck = faults.fitting(subject)
            if subject.driver == "solarinvert" and round_ % 20 == 19:
                deck.append(faults.night)
            rng.shuffle(deck)
            for fault in deck:
                if round_ and self.progress >= 1:
                    return
                yield fault, rng

    async def _torment(self, subject):
        for fault, rng in self._deal(subject):
            try:
                if fault in (faults.shifted_map, faults.solar_net_trouble):
                    async with self.calm:
                        await fault(subject, rng)
                else:
                    await fault(subject, rng)
                await faults.polls(subject, 4)
            except TimeoutError:
                self.problems.append(f"{subject.name}: no recovery from {fault.__name__}")
            self.injected[fault.__name__] += 1

    async def _shake_the_system(self):
        """Kills come in the first fifth only, so one process shows its memory over the rest."""
        rng = random.Random(f"{self.seed} system")
        shakes = [self._flood, self._kill_9, self._broker_restart]
        while self.progress < 1 or not self.injected["broker_restart"]:
            shakes.append(shake := shakes.pop(0))
            if shake == self._kill_9 and self.progress > 0.2 and self.injected["kill_9"]:
                continue
            async with self.calm:
                await shake(rng)
                for subject in self.subjects.values():
                    await faults.polls(subject, 1)
            self.injected[shake.__name__.strip("_")] += 1
            if self.progress > 0.35:
                self.memory.append(resident_kib(self.rig.process.pid))
            await asyncio.sleep(rng.uniform(0.5, 4))

    async def _kill_9(self, rng):
        await self.rig.kill()
        await self._spawn()

    async def _broker_restart(self, rng):
        self.rig.broker.stop()
        await asyncio.sleep(0.1)
        await self.rig.broker.start()

    async def _flood(self, rng):
        inverters = [each for each in self.subjects.values() if each.source]
        for _ in range(FLOOD):
            subject, value = rng.choice(inverters), rng.choice([20, 35, 50, 65, 80, 101, "x"])
            subject.asked |= {value} - {101, "x"}
            command = {"value": value, "id": len(self.sent), "for": rng.choice([None, 0.1])}
            self.sent.append(command["id"])
            self.rig.mqtt.client.publish(
                f"sunwire/{subject.name}/set/power_limit", json.dumps(command)
            )
            await asyncio.sleep(rng.choice([0, 0, 0.005]))
        await until(
            lambda: all(each in self.results for each in self.sent[-FLOOD:]), faults.PATIENCE
        )
        await asyncio.sleep(0.7)  # for the timed ones to run out

    def _report(self):
        problems = self.problems + [
            f"{s.name}: {each}" for s in self.subjects.values() for each in s.problems
        ]
        problems += [
            f"command {each}: {self.results[each]} results"
            for each in self.sent
            if self.results[each] != 1
        ]
        problems += re.findall(r"Traceback.*?\n\w[^\n]*", self.log.decode(), re.DOTALL)[:3]
        growth = max(self.memory) - self.memory[0] if self.memory else 0
        problems += [f"memory grew by {growth} KiB"] * (growth > MIB)
        return {
            "polls": self.polls,
            "faults": self.injected.total(),
            "by kind": dict(self.injected),
            "commands": dict(self.statuses),
            "writes": sum(each.writes for each in self.subjects.values()),
            "memory growth in KiB": growth,
            "problems": problems,
        }

    async def _undetectable(self):
        conext, rng = self.subjects["conext"], random.Random(self.seed)
        count, misled = max(self.goal[1] // 50, 1), 0
        for _ in range(count):
            conext.problems.clear()
            await asyncio.sleep(rng.uniform(0, 0.04))
            await faults.replayed_at_equal_length(conext, rng)
            await faults.polls(conext, 2)
            misled += bool(conext.problems)
        return f"{misled} of {count} equal-length RTU replays gave a false value"

    async def close(self):
        await self.rig.kill()
        await asyncio.gather(*self._readers)
        for subject in self.subjects.values():
            subject.wire.close()


async def soak(rig, seed, polls, fault_count):
    run = Soak(rig, seed, polls, fault_count)
    try:
        return await run.run()
    finally:
        await run.close()


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--polls", type=int, default=100_000)
    parser.add_argument("--faults", type=int, default=5_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        try:
            report = await soak(rig, args.seed, args.polls, args.faults)
        finally:
            await rig.close()
    print(json.dumps(report, indent=1))
    return bool(report["problems"])


if __name__ == "__main__":
    raise SystemExit(asyncio.run(main()))
