"""The soak's simulated devices, each of which knows what it has held and what it was sent."""

import asyncio
import time
from collections import deque

from sunwire.schema.fields import lookup
from sunwire.simulator import ifp
from sunwire.simulator.conext import Conext
from sunwire.simulator.fronius import Gen24, Symo
from sunwire.simulator.fronius_accessories import Meter
from sunwire.simulator.modbus import RtuBus, TcpBus
from sunwire.simulator.plant import Plant
from sunwire.simulator.solarinvert import SolarInvert
from sunwire.simulator.wire import Wire

# Outputs in % of the rating: dusk first, and far enough apart to need different scale factors.
SCENES = (0.3, 4, 23, 47, 81, 97)
RECENT = 10  # s; a published power must have been held this recently


def _hashable(value):
    return str(value) if isinstance(value, list | dict) else value


class OrderedWire(Wire):
    """Answers in order, as a device does: a late reply holds up those behind it."""

    def __init__(self, bus):
        super().__init__(bus)
        self.fault = None
        self.recent = deque(maxlen=30)
        self.on_request = lambda request: None
        self._queue = deque()
        self._draining = None

    def serve(self, request, send):
        self.on_request(request)
        fault, self.fault, reply = self.fault, None, self.bus.answer(request)
        pieces = fault(request, reply) if fault and reply else [reply or b""]
        self.recent.extend([reply] if reply else [])
        self._queue.extend((piece, send) for piece in pieces)
        if self._draining is None:
            self._drain()

    def _drain(self):
        self._draining = None
        while self._queue:
            piece, send = self._queue.popleft()
            if not isinstance(piece, bytes):
                self._draining = asyncio.get_running_loop().call_later(piece, self._drain)
                return
            send(piece)


class Subject:
    """One device on a bus of its own. Its physics stand still; `show` sets what it holds."""

    def __init__(self, name, driver, kind, medium, resolution):
        self.name, self.driver, self.medium, self.resolution = name, driver, medium, resolution
        self.plant = Plant(clock=lambda: 0, fixed_sun=0.5)
        self.unit = kind(self.plant)
        self.source = getattr(self.unit, "source", None)
        if self.source and self.source.battery:
            self.source.battery.power = 0  # at rest, so that the inverter can fall asleep
        if driver == "fronius_ifp":
            bus = ifp.SolarNet("ring", {1: self.unit})
        else:
            bus = (TcpBus if medium == "tcp" else RtuBus)({1: self.unit})
        self.wire = OrderedWire(bus)
        self.wire.on_request = self._audit
        self.is_paused = False  # while a fault needs the values to stand still
        self.scene = 0
        self.gained = 0  # Wh since the start
        self.powers = deque(maxlen=200)
        self.usual = {}  # by key, every value that was published without faults
        self.counters = {}
        self.asked = {100}
        self.good_polls = self.writes = 0
        self.problems = []

    def show(self, scene):
        self.scene = scene
        watts = SCENES[scene] / 100 * (self.source.rating if self.source else -9000)
        if self.source:
            self.source.ac = watts
            self.source.energy += 1
            self.source.energy_today += 1
        else:
            self.plant.fixed_load = watts
            self.plant.exported += 1
        self.gained += 1
        self.powers.append((time.monotonic(), watts))

    def _audit(self, request):
        """Any write must be a power limit that was asked for, at the place where it belongs."""
        pdu = request[7:] if self.medium == "tcp" else request[1:-2]
        if self.driver == "fronius_ifp":
            is_write, percent = request[6] in (0x07, 0x0D, 0x9F), request[9:10] and request[9]
        elif self.driver == "solarinvert":
            is_write, percent = pdu[0] not in (0x31, 0x33, 0x3E, 0x40), pdu[0] == 0x44 and pdu[2]
        else:
            is_write, percent = pdu[0] not in (3, 0x2B), None
            if self.driver == "conext_rl" and pdu[:8] == bytes.fromhex("10 FAF0 0002 04 0000"):
                percent = int.from_bytes(pdu[8:])
            elif slots := getattr(self.unit, "slots", {}).get(123):
                is_limit = pdu[:5] == b"\x10" + slots["WMaxLimPct"].address.to_bytes(2) + b"\0\5"
                percent = is_limit and int.from_bytes(pdu[6:8]) / 100
        self.writes += is_write
        if is_write and percent not in self.asked:
            self.problems.append(f"unasked write: {request.hex(' ')}")

    def learn(self, state):
        self.good_polls += state["status"] == "running"
        for key, value in state.items():
            self.usual.setdefault(key, set()).add(_hashable(value))

    def check(self, state):
        is_silent = state["status"] in ("offline", "sleeping")
        self.good_polls += not is_silent
        for key, value in state.items():
            is_given = value is not None and key not in ("time", "status")
            if is_given and (problem := self._problem(key, value, state, is_silent)):
                self.problems.append(f"{problem}: {key} = {value}")

    def _problem(self, key, value, state, is_silent):
        if (lookup(key) and lookup(key).is_counter) or key.startswith("site_energy"):
            return self._counter_problem(key, value)
        if is_silent:
            return None if value == 0 and state["status"] == "sleeping" else "false value"
        if key == "ac_power":  # against the physics, and against the clock
            since = time.monotonic() - RECENT
            held = [watts for at, watts in self.powers if at >= since]
            held += [watts for at, watts in self.powers if at < since][-1:]
            is_true = any(abs(value - watts) <= self.resolution for watts in held)
        elif key == "site_power":
            is_true = any(abs(value - share * self.source.rating / 100) <= 1 for share in SCENES)
        elif key == "pv_power":
            is_true = abs(value - state["pv1_power"] - state["pv2_power"]) < 0.001
        elif key == "power_limit":
            is_true = value in self.asked
        else:
            is_true = _hashable(value) in self.usual[key]
        return None if is_true else "false value"

    def _counter_problem(self, key, value):
        before, self.counters[key] = self.counters.get(key, 0), value
        start = min(each for each in self.usual[key] if each is not None)
        if value < before:
            return "counter went back"
        return None if start <= value <= start + self.gained + 100 else "false value"


def subjects():
    return [
        Subject("gen24", "sunspec", Gen24, "tcp", 0.55),
        Subject("symo", "sunspec", Symo, "tcp", 0.55),
        Subject("meter", "sunspec", Meter, "tcp", 0.55),
        Subject("symo_rtu", "sunspec", Symo, "gateway", 0.55),
        Subject("ifp", "fronius_ifp", ifp.Inverter, "serial", 1),
        Subject("solarinvert", "solarinvert", SolarInvert, "serial", 0.1),
        Subject("conext", "conext_rl", Conext, "serial", 50),
    ]
