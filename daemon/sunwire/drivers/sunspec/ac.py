"""The AC side: inverters (101-103, 111-113, 701) and meters (201-204, 211-214)."""

from sunwire.drivers.sunspec.makers import PowerFactorScale
from sunwire.drivers.sunspec.section import Points, Section, add_alarms, copy
from sunwire.drivers.sunspec.unit import DER_AC, INVERTER_MODELS, METER_MODELS, STATUS, Unit
from sunwire.protocol.sunspec.meanings import FAULT, INVERTER, METER, PHASES, STATES
from sunwire.schema.errors import DeviceError
from sunwire.schema.fields import Values
from sunwire.schema.interning import interned, interned_table
from sunwire.schema.numbers import mean, scaled, tidy, total

FLOAT_METERS = (211, 212, 213, 214)
_INVERTER = INVERTER | {  # 701 has its own names for some
    "Var": "ac_reactive_power",
    "TotWhInj": "energy_total",
    "TmpAmb": "temperature_ambient",
    "TmpSw": "temperature_switch",
    **{f"WL{n}": f"ac_power_l{n}" for n in PHASES.values()},
    **{f"AL{n}": f"ac_current_l{n}" for n in PHASES.values()},
    **{f"VL{n}": f"ac_voltage_l{n}" for n in PHASES.values()},
    "LNV": "ac_voltage",
}
_VOLTAGES = ("ac_voltage_l1", "ac_voltage_l2", "ac_voltage_l3")
_POWERS = ("ac_power", "ac_power_l1", "ac_power_l2", "ac_power_l3")
_SINGLE_PHASE = (101, 111)
_PHASE_COUNTS = {1: 1, 2: 2, 3: 3, 4: 3}  # by the last digit of an inverter's or a meter's model
_PHASE_COUNTS_OF_701 = {0: 1, 1: 2, 2: 3}  # by its ACType
_GRID_CONNECTED = 1  # bit 0 of ECPConn, and the value of ConnSt
_CURRENTS = ("A", "AphA", "AphB", "AphC")
_COLDEST_CABINET, _HOTTEST_CABINET = -40, 100  # °C
_ALIKE, _UNLIKE = 10, 25  # K between two places in one inverter
_SURELY_PERCENT = 1.5  # No fraction is so large.
_TELLING_FRACTION = 0.2  # If both PF and W/VA are above this, a small PF is a fraction.
_PERCENT_OVER_RATIO = 10  # A fraction is 1 times W/VA, and a percentage is 100 times that.
_RESTING = ("off", "sleeping", "standby")
_MPPT = 4  # the state of one that feeds in
_AT_WORK = 100  # W; no inverter at rest uses this much
_ALL_ZERO = "the device answers with zeros only; check its own bus (Solar Net, the meter's cable)"


class _PowerFactor:
    """Makers give a fraction or a percentage, and a meter can truly read 0.8 %."""

    def __init__(self, scale: PowerFactorScale) -> None:
        self._scale = scale

    def fill(self, points: Values, state: Values) -> None:
        if "PF" not in points:
            return
        size = abs(points["PF"])
        ratio = abs(points["W"] / points["VA"]) if points.get("VA") and "W" in points else 0
        self._learn(size, ratio)
        scale = self._scale_of_reading(size, ratio)
        if scale is PowerFactorScale.UNKNOWN or size > 100:
            state["power_factor"] = None
        else:
            unity = 100 if scale is PowerFactorScale.PERCENT else 1
            state["power_factor"] = tidy(points["PF"] / unity)

    def _learn(self, size: float, ratio: float) -> None:
        """Only a reading that leaves no doubt changes the scale for later ones."""
        if size > _SURELY_PERCENT:
            self._scale = PowerFactorScale.PERCENT
        elif size > _TELLING_FRACTION and ratio > _TELLING_FRACTION:
            self._scale = PowerFactorScale.FRACTION

    def _scale_of_reading(self, size: float, ratio: float) -> PowerFactorScale:
        if size > 1:
            return PowerFactorScale.PERCENT
        if self._scale is not PowerFactorScale.UNKNOWN:
            return self._scale
        if size and not ratio:
            return PowerFactorScale.UNKNOWN
        if size > _PERCENT_OVER_RATIO * ratio:
            return PowerFactorScale.PERCENT
        return PowerFactorScale.FRACTION


def _mean_voltage(state: Values) -> None:
    # Units with fewer phases may fill the others with 0.
    if phases := [state[key] for key in _VOLTAGES if key in state]:
        state["ac_voltage"] = mean([volts for volts in phases if volts] or phases)


def _phase_count(unit: Unit, model_id: int) -> int:
    if model_id == DER_AC:
        return _PHASE_COUNTS_OF_701.get(unit.value(DER_AC, "ACType"), len(PHASES))
    return _PHASE_COUNTS[model_id % 10]


def _add_up_phases(state: Values, phase_count: int) -> None:
    """Some makers leave out the totals, which SunSpec defines as the sums of the phases."""
    for key in ("ac_power", "ac_current"):
        if state.get(key) is None:
            parts = [state.get(f"{key}_l{n}") for n in range(1, phase_count + 1)]
            if (whole := total(parts)) is not None:
                state[key] = whole


def _power_factor(unit: Unit, model_id: int) -> _PowerFactor:
    if model_id in (DER_AC, *FLOAT_METERS):
        return _PowerFactor(PowerFactorScale.FRACTION)
    return _PowerFactor(unit.maker.power_factor_scale)


class Inverter(Section):
    def __init__(self, unit: Unit) -> None:
        self.model_id = unit.first(INVERTER_MODELS) or 0
        self._maker = maker = unit.maker
        self._block = unit.blocks[self.model_id]
        known = self._block.layout.points
        self._table = interned_table(
            {name: key for name, key in _INVERTER.items() if name in known}
        )
        self._power_factor = _power_factor(unit, self.model_id)
        self._phase_count = _phase_count(unit, self.model_id)
        states = ("InvSt", "ConnSt", "Alrm") if self.model_id == DER_AC else ("St", "StVnd", "Evt1")
        others = ("PF", "PPVphAB", "A_SF", *states, *maker.vendor_faults)
        wanted = {self.model_id: interned((*self._table, *others))}
        if STATUS in unit.blocks:
            wanted[STATUS] = ("PVConn", "ECPConn", "ActWh", "Ris")
        self.wanted = wanted
        has_counted = bool(unit.value(STATUS, "ActWh"))
        self._has_long_counter = maker.long_counter != "never" and (
            has_counted or (maker.long_counter == "always" and STATUS in unit.blocks)
        )

    def fill(self, points: Points, state: Values) -> None:
        own = points[self.model_id]
        extra = points.get(STATUS, {})
        if self._is_empty_reply(own):
            raise DeviceError(_ALL_ZERO)
        self._mend(own)
        state.update(status=self._status(own, extra), ac_power=None)
        copy(self._table, own, state)
        if "A" not in own or "W" not in own:
            _add_up_phases(state, self._phase_count)
        if "ac_voltage" not in state:
            _mean_voltage(state)
        self._power_factor.fill(own, state)
        if "TmpCab" in own or "TmpSnk" in own:
            state["temperature"] = own.get("TmpCab", own.get("TmpSnk"))
        if self._has_long_counter or (self._maker.long_counter != "never" and "ActWh" in extra):
            state["energy_total"] = extra.get("ActWh")
        if "StVnd" in own:
            state["vendor_status"] = self._maker.vendor_states.get(own["StVnd"], str(own["StVnd"]))
        if state["status"] is None:
            _show_unlisted_state(own, state)
        self._fill_alarms(own, state)
        _fill_connection(own, extra, state)
        _blank_what_is_not_measured(state)

    def _is_empty_reply(self, own: Values) -> bool:
        """A Datamanager with Solar Net trouble sends zeros and "fault". A true fault keeps `WH`."""
        has_nothing = "W" in own and not any(map(own.get, self._table))
        runs_without_mains = own.get("St") == _MPPT and own.get("Hz") == 0
        return has_nothing and (runs_without_mains or own.get("St", own.get("InvSt")) in (0, FAULT))

    def _mend(self, own: Values) -> None:
        if self._maker.currents_may_be_signed and "A_SF" in own:
            for name in _CURRENTS:
                if own.get(name) == scaled(0x8000, own["A_SF"]):
                    del own[name]
        if self._maker.cabinet_may_be_tenfold and _is_tenfold(own):
            own["TmpCab"] = tidy(own["TmpCab"] / 10)
        if self.model_id in _SINGLE_PHASE and "PPVphAB" in own:
            own.setdefault("PhVphA", own["PPVphAB"])  # a SolarEdge SE5000H has no other

    def _fill_alarms(self, own: Values, state: Values) -> None:
        add_alarms(state, self._block, own, "Alrm" if self.model_id == DER_AC else "Evt1")
        for name, faults in self._maker.vendor_faults.items():
            if word := own.get(name):
                alarms = state.setdefault("alarms", [])
                named = (text for bit, text in enumerate(faults) if text and word >> bit & 1)
                alarms += [text for text in named if text not in alarms]

    def _status(self, own: Values, extra: Values) -> str | None:
        status = self._told_status(own, extra)
        # A SolarEdge says "off" while it charges its battery from the grid with 5 kW.
        if self._maker.is_off_while_charging and status in _RESTING:
            return "running" if abs(own.get("W", 0)) > _AT_WORK else status
        return status

    def _told_status(self, own: Values, extra: Values) -> str | None:
        if "InvSt" in own:
            return STATES.get(own["InvSt"] + 1)  # the same states, counted from 0
        if "St" not in own and "W" not in own and extra.get("PVConn") == 0:
            return "sleeping"  # an SMA at night tells no state, only that its PV is disconnected
        return STATES.get(own.get("St", 0))


def _show_unlisted_state(own: Values, state: Values) -> None:
    code = own.get("InvSt", own.get("St"))
    if code is None:
        return
    vendors = state.get("vendor_status")
    if vendors is None:
        state["vendor_status"] = str(code)
    elif own["StVnd"] != code:
        state["vendor_status"] = f"{vendors} (state {code})"


def _is_tenfold(own: Values) -> bool:
    """Too hot for any cabinet; or, on a cold day, far from the inverter's other sensor."""
    cabinet = own.get("TmpCab", 0)
    other = own.get("TmpOt", own.get("TmpSnk"))
    if not _COLDEST_CABINET <= cabinet <= _HOTTEST_CABINET:
        return True
    return bool(other and abs(cabinet - other) > _UNLIKE and abs(cabinet / 10 - other) < _ALIKE)


def _fill_connection(own: Values, extra: Values, state: Values) -> None:
    if (connection := extra.get("ECPConn", own.get("ConnSt"))) is not None:
        state["grid_connected"] = bool(connection & _GRID_CONNECTED)
    if extra.get("Ris"):  # 0 until it has been measured
        state["isolation_resistance"] = extra["Ris"]


def _blank_what_is_not_measured(state: Values) -> None:
    """A KACO that rests gives 0 V, 0 Hz and 0 °C on a live grid. In a fault, 0 V may be true."""
    if (
        state.get("ac_frequency") == 0
        and not state.get("ac_voltage")
        and state["status"] != "fault"
    ):
        for key, value in state.items():
            if value == 0 and key.startswith(("ac_voltage", "ac_frequency", "temperature")):
                state[key] = None


def is_blank_meter(own: Values) -> bool:
    return not any(map(own.get, METER))


class Meter(Section):
    def __init__(self, unit: Unit) -> None:
        self.model_id = unit.first(METER_MODELS) or 0
        self._block = unit.blocks[self.model_id]
        self._power_factor = _power_factor(unit, self.model_id)
        self._maker = unit.maker
        self._phase_count = _phase_count(unit, self.model_id)
        # A float meter's events lie beyond the reach of one request; see `Extras`.
        events = () if self.model_id in FLOAT_METERS else ("Evt",)
        self.wanted = {self.model_id: (*METER, "PF", "TotWh_SF", *events)}

    def fill(self, points: Points, state: Values) -> None:
        own = points[self.model_id]
        if is_blank_meter(own):
            raise DeviceError(_ALL_ZERO)
        state.update(status="running", ac_power=None)
        copy(METER, own, state)
        if "A" not in own or "W" not in own:
            _add_up_phases(state, self._phase_count)
        if self.model_id not in FLOAT_METERS and ("TotWhImp" in own or "TotWhExp" in own):
            # An integer counter of 0 reads as "not implemented". Beside the other one, it is 0.
            state.setdefault("energy_import", 0)
            state.setdefault("energy_export", 0)
        if self._maker.meter_export_may_count_down and {"TotWhExp", "TotWh_SF"} <= own.keys():
            counted_down = tidy(scaled(2**32, own["TotWh_SF"]) - own["TotWhExp"])
            state["energy_export"] = min(own["TotWhExp"], counted_down)
        if self._maker.meter_import_is_negative:
            state.update({key: 0 - state[key] for key in _POWERS if state.get(key)})
        _mean_voltage(state)  # a WattNode's own "mean" is just its first phase
        self._power_factor.fill(own, state)
        add_alarms(state, self._block, own, "Evt")
