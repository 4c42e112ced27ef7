"""The inverters behind a Fronius Datamanager and a GEN24, as their manuals describe them."""

import math
from typing import Any

from sunwire.simulator.modbus import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal, words
from sunwire.simulator.plant import Battery, Plant, Source
from sunwire.simulator.sunspec import SunSpecUnit

_CONTROLS, _STORAGE = 123, 124
_TIMES = range(28801)
_ON_OFF = range(2)
# The raw values that each writable point takes. A write to any other is ignored.
_WRITABLE: dict[tuple[int, str], Any] = {
    (121, "WMax"): range(65535),
    (121, "VRef"): range(401),
    (121, "VRefOfs"): range(-20, 21),
    (123, "Conn"): _ON_OFF,
    (123, "WMaxLimPct"): range(10001),
    (123, "WMaxLim_Ena"): _ON_OFF,
    (123, "OutPFSet"): {*range(-1000, -799), *range(800, 1001)},
    (123, "OutPFSet_Ena"): _ON_OFF,
    (123, "VArMaxPct"): range(-100, 101),
    (123, "VArPct_Ena"): _ON_OFF,
    **{
        (123, f"{function}_{timer}"): _TIMES
        for function in ("Conn", "WMaxLimPct", "OutPFSet", "VArPct")
        for timer in ("WinTms", "RvrtTms", "RmpTms")
    },
    (124, "StorCtl_Mod"): range(4),
    (124, "MinRsvPct"): range(10001),
    (124, "OutWRte"): range(-10000, 10001),
    (124, "InWRte"): range(-10000, 10001),
    (124, "InOutWRte_RvrtTms"): _TIMES,
    (124, "ChaGriSet"): _ON_OFF,
}
# The point that starts a function: its revert timer, and what the point reverts to.
_REVERTS = {
    (123, "Conn"): ("Conn_RvrtTms", 1),
    (123, "WMaxLim_Ena"): ("WMaxLimPct_RvrtTms", 0),
    (123, "OutPFSet_Ena"): ("OutPFSet_RvrtTms", 0),
    (123, "VArPct_Ena"): ("VArPct_RvrtTms", 0),
    (124, "StorCtl_Mod"): ("InOutWRte_RvrtTms", 0),
}
_RESTING_CONTROLS = {
    **{name: 0 for model_id, name in _WRITABLE if model_id == _CONTROLS},
    "Conn": 1,
    "WMaxLimPct": 100,
    "OutPFSet": 1,
    "VArPct_Mod": 2,
    "WMaxLimPct_SF": -2,
    "OutPFSet_SF": -3,
    "VArPct_SF": 0,
}
_RESTING_STORAGE = {
    "StorCtl_Mod": 0,
    "MinRsvPct": 5,
    "OutWRte": 100,
    "InWRte": 100,
    "ChaGriSet": 1,
    "InOutWRte_RvrtTms": 0,
    "WChaMax_SF": 0,
}
_SHARES = (0.6, 0.4)  # of the two trackers
_MPPT, _THROTTLED, _FAULT, _STANDBY = 4, 5, 7, 8  # values of St
_DISCHARGING, _CHARGING, _FULL, _HOLDING = 3, 4, 5, 6  # values of ChaSt
_RESTING_POWER = 5  # W; up to this, the battery counts as neither charging nor discharging


class _Inverter(SunSpecUnit):
    model: str
    firmware: str
    labels: tuple[str, ...]
    standby_below = 0

    def __init__(self, plant: Plant, source: Source, serial: str, *, floats: bool) -> None:
        super().__init__()
        self.plant = plant
        self.source = plant.add(source)
        self.serial = serial
        self.allows_control = True  # "Inverter control via Modbus" in the web interface
        self.events = 0
        self._started: dict[tuple[int, str], float] = {}
        self._limit = 100.0
        self.build(floats=floats)

    def build(self, *, floats: bool) -> None:
        self._ac_model = 113 if floats else 103
        battery = self.source.battery
        rating = self.source.rating
        models = dict.fromkeys((1, self._ac_model, 120, 121, 122, _CONTROLS), 0)
        self.lay_out(models | {160: len(self.labels)} | ({_STORAGE: 0} if battery else {}))
        self.set(1, {"Mn": "Fronius", "Md": self.model, "Vr": self.firmware, "SN": self.serial})
        self.set(120, {"DERTyp": 82 if battery else 4, "WRtg": rating, "VARtg": rating})
        self.set(120, {"PFRtgQ1": -0.8, "PFRtgQ4": 0.8, "PFRtg_SF": -3})
        self.set(121, {"WMax": rating, "VRef": 230, "VRefOfs": 0, "VRef_SF": 0, "VRefOfs_SF": 0})
        self.set(_CONTROLS, _RESTING_CONTROLS)
        self.set(160, {"N": len(self.labels)})
        for number, label in enumerate(self.labels, 1):
            self.set(160, {f"{number}.ID": number, f"{number}.IDStr": label})
        if battery:
            self.set(120, {"WHRtg": battery.capacity})
            self.set(120, {"MaxChaRte": battery.rating, "MaxDisChaRte": battery.rating})
            self.set(_STORAGE, _RESTING_STORAGE | {"WChaMax": battery.rating})

    def answer(self, pdu: bytes) -> bytes:
        self._revert()
        self.refresh()
        return super().answer(pdu)

    def is_awake(self) -> bool:
        self.plant.advance()
        return self.is_present

    def write(self, address: int, values: list[int]) -> None:
        self.read(address, len(values))
        points = {
            slot.address: (model_id, name)
            for model_id, slots in self.slots.items()
            for name, slot in slots.items()
        }
        for at, value in enumerate(values, address):
            if at not in points:
                continue
            model_id, name = points[at]
            if model_id in (_CONTROLS, _STORAGE) and not self.allows_control:
                raise Refusal(ILLEGAL_FUNCTION)
            if (model_id, name) in _WRITABLE:
                self._store(at, model_id, name, value)
        self._obey()

    def _store(self, address: int, model_id: int, name: str, value: int) -> None:
        point = (model_id, name)
        before = self.registers[address]
        self.registers[address] = value
        is_empty_window = model_id == _STORAGE and self._rate("InWRte") + self._rate("OutWRte") < 0
        if self.raw(model_id, name) not in _WRITABLE[point] or is_empty_window:
            self.registers[address] = before
            raise Refusal(ILLEGAL_VALUE)
        if point in _REVERTS:
            self._started[point] = self.plant.seconds
        if point == (_CONTROLS, "WMaxLim_Ena"):  # A new limit applies with a new 1.
            self._limit = self.raw(_CONTROLS, "WMaxLimPct") / 100

    def _rate(self, name: str) -> float:
        return self.raw(_STORAGE, name) / 10000

    def _revert(self) -> None:
        for point, started in list(self._started.items()):
            model_id, name = point
            timer, resting = _REVERTS[point]
            revert_time = self.raw(model_id, timer)
            if revert_time > 0 and self.plant.seconds - started >= revert_time:
                del self._started[point]
                self.set(model_id, {name: resting})
                self._obey()

    def _obey(self) -> None:
        source = self.source
        source.limit = self._limit if self.raw(_CONTROLS, "WMaxLim_Ena") else 100
        source.is_on = bool(self.raw(_CONTROLS, "Conn")) and source.limit >= self.standby_below
        if battery := source.battery:
            mode = self.raw(_STORAGE, "StorCtl_Mod")
            battery.window = (
                -self._rate("InWRte") * battery.rating if mode & 1 else -math.inf,
                self._rate("OutWRte") * battery.rating if mode & 2 else math.inf,
            )
            battery.reserve = self._rate("MinRsvPct")
            battery.may_charge_from_ac = bool(self.raw(_STORAGE, "ChaGriSet"))

    def refresh(self) -> None:
        source = self.source
        plant = self.plant
        power = round(source.ac, 1)
        factor = 1.0
        if self.raw(_CONTROLS, "OutPFSet_Ena"):
            factor = self.raw(_CONTROLS, "OutPFSet") / 1000
        apparent = abs(power / factor)
        reactive = -math.copysign(math.sqrt(apparent**2 - power**2), factor)
        state = self._state()
        ac = {"W": power, "VA": round(apparent, 1), "VAr": round(reactive, 1), "PF": 100 * factor}
        for phase, letter in enumerate("ABC"):
            ac[f"PhVph{letter}"] = plant.voltage(phase)
            ac[f"Aph{letter}"] = round(apparent / 3 / plant.voltage(phase), 2)
        ac |= {"A": round(sum(ac[f"Aph{letter}"] for letter in "ABC"), 2), "Hz": plant.frequency}
        ac |= {"WH": int(source.energy), "DCW": power, "TmpCab": round(30 + abs(power) / 400, 1)}
        self.set(self._ac_model, ac | {"St": state, "StVnd": state, "Evt1": self.events})
        self.set(122, {"PVConn": 7, "ECPConn": int(source.is_on), "ActWh": int(source.energy)})
        self.set(160, self._modules())

    def _state(self) -> int:
        if self.events:
            return _FAULT
        if not self.source.is_on:
            return _STANDBY
        return _THROTTLED if self.source.is_throttled else _MPPT

    def _modules(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for number, share in enumerate(_SHARES, 1):
            power = self.source.pv * share
            energy = (self.source.energy + self.source.stored) * share
            values |= _module(number, power, 520 - 60 * number, energy)
        return values


def _module(number: int, power: float, voltage: float, energy: float) -> dict[str, float]:
    values = {"DCW": round(power, 1), "DCV": voltage, "DCA": power / voltage, "DCWH": int(energy)}
    return {f"{number}.{name}": value for name, value in values.items()}


def _charge_status(power: float, level: float) -> int:
    if power > _RESTING_POWER:
        return _DISCHARGING
    if power < -_RESTING_POWER:
        return _CHARGING
    return _FULL if level == 100 else _HOLDING


class Gen24(_Inverter):
    model = "Symo GEN24 10.0"
    firmware = "1.38.6-1"
    labels = ("MPPT 1", "MPPT 2", "StCha 3", "StDisCha 4")

    def __init__(self, plant: Plant, *, floats: bool = False, serial: str = "34110001") -> None:
        source = Source(10000, 9000, Battery(10240, 5000))
        super().__init__(plant, source, serial, floats=floats)

    def _modules(self) -> dict[str, float]:
        battery = self.source.battery
        assert battery
        level = round(100 * battery.level, 1)
        self.set(_STORAGE, {"ChaState": level, "ChaSt": _charge_status(battery.power, level)})
        return (
            super()._modules()
            | _module(3, max(-battery.power, 0), 420, battery.charged)
            | _module(4, max(battery.power, 0), 420, battery.discharged)
        )


class Symo(_Inverter):
    """Behind a Datamanager, which adds registers of its own."""

    model = "Symo 8.2-3-M"
    firmware = "0.3.30.2"
    labels = ("String 1", "String 2")
    standby_below = 10
    _CODE, _CLEAR, _MODEL_TYPE = 213, 214, 215

    def __init__(self, plant: Plant, *, floats: bool = False, serial: str = "28120002") -> None:
        self.state_code = 0
        self._requested_type = 0
        super().__init__(plant, Source(8200, 7500, energy=10_698_000), serial, floats=floats)

    def is_awake(self) -> bool:
        return super().is_awake() and self.plant.sun > 0

    def refresh(self) -> None:
        super().refresh()
        self._started = dict.fromkeys(self._started, self.plant.seconds)  # any message does this
        source = self.source
        self.put(211, [0, 0, self.state_code, 0, 1 if self._ac_model == 113 else 2])
        energies = (source.energy_today, source.energy_year, source.energy)
        totals = round(source.ac).to_bytes(4) + b"".join(int(each).to_bytes(8) for each in energies)
        self.put(499, words(totals))

    def write(self, address: int, values: list[int]) -> None:
        if (address, values) == (self._CLEAR, [0xFFFF]):
            self.state_code = self.events = 0
        elif (address, values) == (self._MODEL_TYPE, [6]) and self._requested_type:
            self.build(floats=self._requested_type == 1)
            self.refresh()
        self._requested_type = values[0] if address == self._MODEL_TYPE and values[0] < 3 else 0
        super().write(address, values)
