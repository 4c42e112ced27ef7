"""The AC side: inverters (101-103, 111-113, 701) and meters (201-204, 211-214)."""

from sunwire.drivers.sunspec.section import Points, Section, add_alarms, copy
from sunwire.drivers.sunspec.unit import DER_AC, INVERTER_MODELS, METER_MODELS, STATUS, Unit
from sunwire.schema.errors import DeviceError
from sunwire.schema.fields import Values
from sunwire.schema.numbers import mean, tidy

FLOAT_METERS = (211, 212, 213, 214)
_PHASES = {"A": 1, "B": 2, "C": 3}
_SHARED = {
    "W": "ac_power",
    "VA": "ac_apparent_power",
    "A": "ac_current",
    "Hz": "ac_frequency",
    **{f"Aph{letter}": f"ac_current_l{n}" for letter, n in _PHASES.items()},
    **{f"PhVph{letter}": f"ac_voltage_l{n}" for letter, n in _PHASES.items()},
}
_INVERTER = {
    **_SHARED,
    "VAr": "ac_reactive_power",
    "WH": "energy_total",
    "DCW": "dc_power",
    "DCV": "dc_voltage",
    "DCA": "dc_current",
    "TmpCab": "temperature_cabinet",
    "TmpSnk": "temperature_heatsink",
    "TmpTrns": "temperature_transformer",
    "TmpOt": "temperature_other",
    # 701 has its own names for some
    "Var": "ac_reactive_power",
    "TotWhInj": "energy_total",
    "TmpAmb": "temperature_ambient",
    "TmpSw": "temperature_switch",
    **{f"WL{n}": f"ac_power_l{n}" for n in _PHASES.values()},
    **{f"AL{n}": f"ac_current_l{n}" for n in _PHASES.values()},
    **{f"VL{n}": f"ac_voltage_l{n}" for n in _PHASES.values()},
    "LNV": "ac_voltage",
}
_METER = {
    **_SHARED,
    "VAR": "ac_reactive_power",
    "PhV": "ac_voltage",
    "TotWhImp": "energy_import",
    "TotWhExp": "energy_export",
    **{f"Wph{letter}": f"ac_power_l{n}" for letter, n in _PHASES.items()},
}
_VOLTAGES = ("ac_voltage_l1", "ac_voltage_l2", "ac_voltage_l3")
_POWERS = ("ac_power", "ac_power_l1", "ac_power_l2", "ac_power_l3")
_VENDOR_EVENTS = ("EvtVnd1", "EvtVnd2", "EvtVnd3", "EvtVnd4")
_FAULT = 7
_STATUS = {
    1: "off",
    2: "sleeping",
    3: "starting",
    4: "running",
    5: "throttled",
    6: "stopping",
    _FAULT: "fault",
    8: "standby",
}
_FRONIUS_STATUS = {
    1: "Off",
    2: "Shut down automatically",
    3: "Starting",
    4: "Working normally",
    5: "Power reduced",
    6: "Shutting down",
    7: "Fault",
    8: "Standby",
    9: "No Solar Net communication",
    10: "No communication with the inverter",
    11: "Overcurrent on the Solar Net plug",
    12: "Updating",
    13: "Arc detected",
}
_ALL_ZERO = "the device answers with zeros only; check its own bus (Solar Net, the meter's cable)"


class _PowerFactor:
    """Makers give a fraction or a percentage, and a meter can truly read 0.8 %."""

    def __init__(self, is_percentage: bool | None) -> None:
        self._is_percentage = is_percentage

    def fill(self, points: Values, state: Values) -> None:
        if "PF" not in points:
            return
        size = abs(points["PF"])
        ratio = abs(points["W"] / points["VA"]) if points.get("VA") and "W" in points else 0
        if size > 1.5 or (size > 0.2 and ratio > 0.2):
            self._is_percentage = size > 1.5
        is_percentage = size > 1 or self._is_percentage
        if is_percentage is None and (ratio or not size):
            is_percentage = size > 10 * ratio
        known = is_percentage is not None and size <= 100
        state["power_factor"] = (
            tidy(points["PF"] / (100 if is_percentage else 1)) if known else None
        )


def _mean_voltage(state: Values) -> None:
    # Units with fewer phases may fill the others with 0.
    if phases := [state[key] for key in _VOLTAGES if key in state]:
        state["ac_voltage"] = mean([volts for volts in phases if volts] or phases)


def _is_percentage(unit: Unit, model_id: int) -> bool | None:
    if model_id in (DER_AC, *FLOAT_METERS) or unit.made_by("SMA") or unit.made_by("FIMER"):
        return False
    return True if unit.is_fronius or unit.made_by("SolarEdge") else None


class Inverter(Section):
    def __init__(self, unit: Unit) -> None:
        self.model_id = unit.first(INVERTER_MODELS) or 0
        self._unit = unit
        self._block = unit.blocks[self.model_id]
        self._table = {
            name: key for name, key in _INVERTER.items() if name in self._block.layout.points
        }
        self._power_factor = _PowerFactor(_is_percentage(unit, self.model_id))
        states = ("InvSt", "Alrm") if self.model_id == DER_AC else ("St", "StVnd", "Evt1")
        wanted = {self.model_id: (*self._table, "PF", *states, *_VENDOR_EVENTS)}
        if STATUS in unit.blocks and unit.is_fronius:
            wanted[STATUS] = ("ActWh",)
        elif STATUS in unit.blocks and unit.made_by("SMA"):
            wanted[STATUS] = ("PVConn",)
        self.wanted = wanted
        has_counted = bool(unit.value(STATUS, "ActWh"))
        self._has_long_counter = has_counted or (unit.is_gen24 and STATUS in unit.blocks)

    def fill(self, points: Points, state: Values) -> None:
        own, extra = points[self.model_id], points.get(STATUS, {})
        # A Datamanager with Solar Net trouble sends zeros and "fault". A true fault keeps `WH`.
        has_nothing = "W" in own and not any(map(own.get, self._table))
        if has_nothing and own.get("St", own.get("InvSt")) in (0, _FAULT):
            raise DeviceError(_ALL_ZERO)
        state.update(status=self._status(own, extra), ac_power=None)
        copy(self._table, own, state)
        if "ac_voltage" not in state:
            _mean_voltage(state)
        self._power_factor.fill(own, state)
        if "TmpCab" in own or "TmpSnk" in own:
            state["temperature"] = own.get("TmpCab", own.get("TmpSnk"))
        # On a GEN24 `WH` wraps at 42.9 MWh, and as a float it loses whole Wh above 16.8 MWh.
        if self._unit.is_fronius and (self._has_long_counter or "ActWh" in extra):
            state["energy_total"] = extra.get("ActWh")
        if "StVnd" in own:
            names = _FRONIUS_STATUS if self._unit.is_fronius else {}
            state["vendor_status"] = names.get(own["StVnd"], str(own["StVnd"]))
        add_alarms(state, self._block, own, "Alrm" if self.model_id == DER_AC else "Evt1")
        for number, name in enumerate(_VENDOR_EVENTS, 1):
            if own.get(name):
                state.setdefault("alarms", []).append(f"Vendor events {number}: {own[name]:#010x}")

    def _status(self, own: Values, extra: Values) -> str | None:
        if "InvSt" in own:
            return _STATUS.get(own["InvSt"] + 1)  # the same states, counted from 0
        if "St" not in own and "W" not in own and extra.get("PVConn") == 0:
            return "sleeping"  # an SMA at night tells no state, only that its PV is disconnected
        return _STATUS.get(own.get("St", 0))


class Meter(Section):
    def __init__(self, unit: Unit) -> None:
        self.model_id = unit.first(METER_MODELS) or 0
        self._block = unit.blocks[self.model_id]
        self._power_factor = _PowerFactor(_is_percentage(unit, self.model_id))
        self._counts_import_negative = unit.made_by("SolarEdge")
        # A float meter's events lie beyond the reach of one request; see `Extras`.
        events = () if self.model_id in FLOAT_METERS else ("Evt",)
        self.wanted = {self.model_id: (*_METER, "PF", *events)}

    def fill(self, points: Points, state: Values) -> None:
        own = points[self.model_id]
        if not any(map(own.get, _METER)):
            raise DeviceError(_ALL_ZERO)
        state.update(status="running", ac_power=None)
        copy(_METER, own, state)
        if self._counts_import_negative:
            state.update({key: 0 - state[key] for key in _POWERS if state.get(key)})
        _mean_voltage(state)  # a WattNode's own "mean" is just its first phase
        self._power_factor.fill(own, state)
        add_alarms(state, self._block, own, "Evt")
