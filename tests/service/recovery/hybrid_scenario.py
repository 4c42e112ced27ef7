"""A hybrid in the whole daemon, through seeded commands and mishaps.

Replies take up to seconds and get lost, the read-back lags, and the disk stalls or is full.
Commands, changes in the maker's app, crashes and stops come at any instant. After each step:

- Once no claim runs, each setting holds what a person has last put there, wherever the state file
  allows knowing that.
- The battery is forced only if a running claim or the owner's lasting command asks for it.

While nothing can be written, these are not checked. Otherwise sunwire has `PATIENCE` to get there.
"""

import asyncio
import itertools
import random

from sunwire.simulator.modbus import TcpBus
from tests.service.recovery.hybrid_makes import (
    AUTO,
    CHARGE_ONLY,
    GEN24,
    LIMIT,
    MAKES,
    WATTS,
    Forced,
)
from tests.service.recovery.hybrid_wishes import PieceWishes
from tests.support.hybrids import MODE, SETPOINT, lag_read_back
from tests.support.virtual import now
from tests.support.wires import SlowWire

PATIENCE = 400  # s; a lossy link can take many tries, and a lagging read-back 150 s
DISCHARGE_LIMIT = "discharge limit"
STALL = 40  # s for a save, whose two syncs take 20 s each
WEIGHTS = {
    "command_battery": 9,
    "command_setting": 4,
    "repeat_command": 2,
    "change_in_app": 4,
    "change_link": 2,
    "outage": 1,
    "change_disk": 2,
    "restart": 3,
    "reload": 1,
}


class HybridScenario:
    def __init__(self, world, seed):
        self.world = world
        self.rng = random.Random(seed)
        self.name = [*MAKES][seed % len(MAKES)]
        self.make = MAKES[self.name]
        self.story = [self.name]
        self.pieces = dict(self.make.settings)
        if self.make.discharge_limit:
            self.pieces[DISCHARGE_LIMIT] = self.make.discharge_limit
        # Each value is used once, so that it tells who has put it there.
        self._unused = {name: self._shuffled(each.values) for name, each in self.pieces.items()}
        self._unused[SETPOINT] = self._shuffled(WATTS)
        self._awaited = {}  # By a command's id: what takes its result.
        self._last_command = None
        self._looked_at = 0
        self._is_away_until = 0
        self._is_disk_bad_until = 0
        self._was_disk_full = False  # Since the file was last known to be whole.
        self._may_lack_discharge = False  # An untimed `charge_only` may stand.
        self._are_idle_registers_known = True

    async def set_up(self):
        world, rng = self.world, self.rng
        self.unit = self.make.build(world.plant)
        self.lag = 0 if self.name == GEN24 else rng.choice([0, 0, 20, 150])
        self._note_change = lag_read_back(self.unit, self.lag) if self.lag else lambda: None
        self._spy_on_unit()
        self._idle_words = self._words(self.make.idle_addresses)
        self.wishes = {name: PieceWishes(self._held(name)) for name in (MODE, *self.pieces)}
        number = getattr(self.unit, "number", 1)
        table = {"unit": number, "framing": "tcp", "interval": rng.choice([5, 10, 30])}
        table |= {"driver": "sunspec", "access": "control"}
        if self.name != GEN24:
            table |= {"driver": "register_map", "map": self.name, "access": "installer"}
        self.wire = await world.attach_bus("roof", TcpBus({number: self.unit}), SlowWire, **table)
        world.broker.watchers.append(self._on_message)
        self._note(f"lag {self.lag}, interval {table['interval']}")
        await world.start(20)
        await self.change_link()

    async def step(self):
        """Several things happen in quick succession, so that they meet each other halfway."""
        for _ in range(self.rng.choice([1, 2, 4])):
            [name] = self.rng.choices([*WEIGHTS], [*WEIGHTS.values()])
            await getattr(self, name)()
            await asyncio.sleep(self.rng.choice([0.2, 2, 10, 40]) * self.rng.random())
        await asyncio.sleep(self.rng.choice([0, 20, 100]))
        await self._check()

    async def calm_down(self):
        """With time for each doubt to pass, nothing is left on record or written any more."""
        self.wire.is_lost = lambda: False
        self._is_away_until = 0
        self._set_disk(0, False)
        await asyncio.sleep(1000)
        await self._check()
        assert not any(wishes.running for wishes in self.wishes.values())
        assert [it for it in self.world.on("roof/claims")[-1].values() if it["until"]] == []
        if self._are_idle_registers_known:
            assert self._words(self.make.idle_addresses) == self._idle_words

    # What people do.

    async def command_battery(self):
        rng, make = self.rng, self.make
        lifetime = rng.choice([None, 5, 30, 70, 200, 200])
        if make.has_setpoint and rng.random() < 0.5:
            self._send(SETPOINT, rng.choice([-1, 1]) * next(self._unused[SETPOINT]), lifetime)
        else:
            self._send(MODE, rng.choice(make.modes), lifetime)

    async def command_setting(self):
        name = self.rng.choice([*self.make.settings])
        self._send(name, next(self._unused[name]), self.rng.choice([None, 5, 30, 70, 200, 200]))

    async def repeat_command(self):
        if self._last_command:
            self._send(*self._last_command)

    async def change_in_app(self):
        rng, make = self.rng, self.make
        name = rng.choice([*self.pieces, *[MODE] * bool(make.auto)])
        if name == MODE:
            addresses, words = make.mode_addresses, rng.choice([make.auto, *make.own_modes])
        else:
            piece = self.pieces[name]
            to_words = rng.choice([piece.words, piece.switched_off or piece.words])
            addresses, words = piece.addresses, to_words(next(self._unused[name]))
        self._note("app", name, words)
        self.unit.registers |= dict(zip(addresses, words, strict=False))
        self._note_change()
        self.wishes[name].set_in_app(self._held(name), self.lag)

    def _send(self, control, value, lifetime):
        self._note(control, value, lifetime)
        self._last_command = control, value, lifetime
        is_for_battery = control in (MODE, SETPOINT)
        wishes = self.wishes[MODE if is_for_battery else control]
        sent = wishes.send(self._meaning(control, value), lifetime)
        sent.is_wish = value == AUTO
        if control == SETPOINT and not lifetime:
            self._are_idle_registers_known = False
        if value == CHARGE_ONLY and not lifetime:
            self._may_lack_discharge = True

        def take_result(result):
            self._note("result", control, value, result["status"], result["error"])
            wishes.take_result(sent, result["status"])
            if is_for_battery:
                self._take_battery_result(sent, value, result["status"])

        self._awaited[self.world.send("roof", control, value, lifetime)] = take_result

    def _take_battery_result(self, sent, value, status):
        wishes = self.wishes[MODE]
        if any(isinstance(each, Forced) for each in wishes.allowed):
            wishes.allow(AUTO)  # A setpoint may lapse, or be no longer known as the owner's.
        is_last = sent is wishes.sent[-1]
        if value == AUTO and status != "rejected" and is_last and self._is_file_whole:
            # Even one that has failed ends all that came before.
            wishes.end_timed_before(sent)
            if not sent.lifetime:
                wishes.allowed = {it for it in wishes.allowed if not isinstance(it, Forced)}
        is_taken = status in ("ok", "unverified") and is_last and self._is_file_whole
        if is_taken and not sent.lifetime and value != CHARGE_ONLY:
            self._may_lack_discharge = False

    def _meaning(self, control, value):
        if control == SETPOINT:
            return Forced(value)
        if control == MODE:
            return AUTO if value == CHARGE_ONLY and self.make.discharge_limit else value
        return self.pieces[control].words(value)

    # What goes wrong.

    async def change_link(self):
        chance = random.Random(self.rng.random())
        latency, loss = self.rng.choice([0.02, 0.25, 1, 1.9]), self.rng.choice([0, 0, 0.02, 0.05])
        self._note("link", latency, loss)
        self.wire.latency = lambda: latency * chance.random()
        self.wire.is_lost = lambda: now() < self._is_away_until or chance.random() < loss

    async def outage(self):
        self._is_away_until = now() + self.rng.choice([8, 50, 360])
        self._note(f"outage until {self._is_away_until:.0f}")

    async def change_disk(self):
        self._set_disk(*self.rng.choice([(0, False), (0.05, False), (STALL, False), (0, True)]))

    def _set_disk(self, delay, is_full):
        self._note("disk", delay, "full" * is_full)
        disk = self.world.disk
        if disk.delay == STALL:
            self._is_disk_bad_until = now() + 2 * STALL
        self._was_disk_full |= is_full
        disk.delay, disk.is_full = delay, is_full

    @property
    def _is_file_whole(self):
        is_slow = self.world.disk.delay == STALL or now() < self._is_disk_bad_until
        return not (is_slow or self._was_disk_full)

    async def restart(self):
        world, rng = self.world, self.rng
        end = rng.choice(["stop", "crash", "crash"])
        is_lost = rng.random() < 0.12
        self._note(end, "and the file is lost" * is_lost)
        began_at = now()
        await getattr(world, end)()
        assert now() - began_at <= 8
        self._awaited.clear()
        for wishes in self.wishes.values():
            wishes.note_end_of_run(self._is_file_whole)
        if end == "stop" or not self._is_file_whole:
            self._are_idle_registers_known = False
        if is_lost:
            world.lose_files()
        if is_lost or self._was_disk_full:
            self._excuse_unrecorded(is_lost)
        await asyncio.sleep(rng.choice([0, 5, 100]))
        if is_lost or not self._is_file_whole:
            await asyncio.sleep(self.lag)  # Only the file could tell that a read-back is old.
        self._was_disk_full = world.disk.is_full
        await world.start(rng.choice([1, 20]))

    def _excuse_unrecorded(self, is_lost):
        """With a full disk, only what overwrites no setting can have been written unsaved."""
        self._are_idle_registers_known = False
        for name, wishes in self.wishes.items():
            if is_lost or name in (MODE, LIMIT):
                wishes.allow(self._held(name), *(each.value for each in wishes.sent))
        if is_lost:
            self._may_lack_discharge |= CHARGE_ONLY in str(self.story)
        self.wishes[MODE].allow(AUTO)

    async def reload(self):
        self._note("reload")
        self.world.tables["devices.roof"]["name"] = str(now())
        await self.world.begin_reload()

    # The checks.

    async def _check(self):
        give_up_at = now() + PATIENCE
        while faults := self._faults():
            if not self._can_be_written():
                give_up_at = now() + PATIENCE
            assert now() < 100_000, "the device has never come back"
            assert now() < give_up_at, faults
            await asyncio.sleep(5)
        if self._is_file_whole and not self._awaited:
            for wishes in self.wishes.values():
                wishes.note_whole_file()

    def _can_be_written(self):
        """On a lossy link, a GEN24's storage model can look absent until it is asked for again."""
        is_online = self.world.on("roof/availability")[-1] == "online"
        has_controls = MODE in self.world.on("roof/info")[-1]["controls"]
        return is_online and has_controls and now() >= self._is_away_until

    def _faults(self):
        self.unit.is_awake()
        self.unit.refresh()  # Its own timer may have run out.
        return [
            f"{name} is {self._held(name)}, and not one of {self.wishes[name].allowed}"
            for name in self.wishes
            if not self._is_right(name)
        ]

    def _is_right(self, name):
        wishes, held = self.wishes[name], self._held(name)
        if held in wishes.allowed:
            return True
        if name == DISCHARGE_LIMIT:
            is_wanted = self._may_lack_discharge or self.wishes[MODE].running
            return held == (self.make.no_discharge,) and is_wanted
        if isinstance(held, Forced):
            return any(each.value == held for each in wishes.running)
        return bool(wishes.running)

    def _held(self, name):
        if name == MODE:
            return self.make.mode(self.unit.registers)
        return self._words(self.pieces[name].addresses)

    def _words(self, addresses):
        return tuple(self.unit.registers[address] for address in addresses)

    # What is watched.

    def _spy_on_unit(self):
        answer = self.unit.answer

        def note_and_answer(request):
            address, count = int.from_bytes(request[1:3]), int.from_bytes(request[3:5])
            reply = answer(request)
            if request[0] in (6, 16):
                self._note_write(range(address, address + (count if request[0] == 16 else 1)))
                self._note("  write", address, request[3 if request[0] == 6 else 6 :].hex())
            elif address <= self.make.serial_address < address + count:
                self._looked_at = now()
            return reply

        self.unit.answer = note_and_answer

    def _note_write(self, addresses):
        for name, wishes in self.wishes.items():
            own = self.make.mode_addresses if name == MODE else self.pieces[name].addresses
            if not set(own).isdisjoint(addresses):
                wishes.note_write(self._looked_at, self._held(name))

    def _on_message(self, topic, payload):
        if topic.endswith("/result") and (take_result := self._awaited.pop(payload["id"], None)):
            take_result(payload)
        elif topic.endswith("/event"):
            self._note("  event", payload["message"])

    def _shuffled(self, values):
        return itertools.cycle(self.rng.sample(values, len(values)))

    def _note(self, *details):
        self.story.append(f"{now():.1f} s: {' '.join(map(str, details))}")
