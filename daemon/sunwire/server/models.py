"""The points of each served model, from a device's state."""

from collections.abc import Collection, Mapping

from sunwire import __version__
from sunwire.control.claims import POWER_LIMIT
from sunwire.energy.counter import CounterCheck
from sunwire.protocol.sunspec import meanings
from sunwire.protocol.sunspec.definitions import Point
from sunwire.protocol.sunspec.points import flags
from sunwire.schema.fields import BATTERY_STATUSES, Values
from sunwire.schema.keys import continued
from sunwire.server import derived, model_ids
from sunwire.server.served import Served, has_phases

UNKNOWN = object()  # a point that clients would take for 0 if it were "not implemented"
PERCENT_EXPONENT = -2  # of the power limit and of the battery's levels

_NO_POWER: Values = {"W": UNKNOWN}  # A swapped unit has no keys at first.
_INVERTER = meanings.INVERTER | {"PF": "power_factor"}
_METER = meanings.METER | {"PF": "power_factor"}
_GENERATOR = _METER | {"TotWhExp": "energy_total"}
# The panels alone, as if they had an inverter of their own. Its currents would have to be invented.
_PANELS = {
    **{name: key for name, key in _INVERTER.items() if name.startswith(("PhV", "Hz", "Tmp"))},
    "W": "pv_power",
    "DCW": "pv_power",
    "WH": "pv_energy",
}
_TRACKER = {"DCW": "power", "DCV": "voltage", "DCA": "current", "DCWH": "energy"}
_BATTERY = {
    "W": "battery_power",
    "SoC": "battery_soc",
    "V": "battery_voltage",
    "WHRtg": "battery_capacity",
    "WChaRteMax": "battery_max_charge_power",
    "WDisChaRteMax": "battery_max_discharge_power",
}
_COUNTERS = ("WH", "DCWH", "TotWhImp", "TotWhExp")
_CURRENTS = ("A", "AphA", "AphB", "AphC")
_STATES = {status: number for number, status in meanings.STATES.items()}
_PV = 4  # of DERTyp
# The bits of PVConn and StorConn.
_CONNECTED, _AVAILABLE, _OPERATING = 1, 2, 4
_READY = _CONNECTED | _AVAILABLE
_CONNECTION_BY_STATUS = {
    "off": 0,
    "sleeping": 0,
    "fault": 0,
    "starting": _READY,
    "stopping": _READY,
    "standby": _READY,
    "running": _READY | _OPERATING,
    "throttled": _READY | _OPERATING,
}
# The values of State and Typ in model 802.
_BATTERY_DISCONNECTED, _BATTERY_CONNECTED, _CHEMISTRY_UNKNOWN = 1, 3, 0


class Models:
    def __init__(self, served: Served) -> None:
        self._served = served
        self._device = served.device

    def values(self, model: int, points: Mapping[str, Point]) -> Values:
        """A point that is None or left out is not implemented."""
        match model:
            case model_ids.COMMON:
                return self._common()
            case model_ids.NAMEPLATE:  # A Victron GX skips an inverter that has a `WHRtg`.
                return {"DERTyp": _PV, "WRtg": self._device.rating, "WHRtg": 0}
            case model_ids.SETTINGS:
                return {"WMax": self._device.rating}
            case model_ids.STATUS:
                return self._status()
            case model_ids.CONTROLS:
                return self._controls()
            case model_ids.TRACKERS:
                return self._trackers(sum(name.endswith(".IDStr") for name in points))
            case model_ids.BATTERY:
                return self._battery()
            case model_ids.INTEGER_METER | model_ids.FLOAT_METER:
                return self._meter(model) | {"Evt": self._events(points["Evt"])}
        return self._inverter() | {"Evt1": self._events(points["Evt1"]), "Evt2": 0}

    def lacks_currents(self) -> bool:
        """Whether it is a meter that has no current for one of its phases."""
        values = self._ac_values()
        phases = ["l1", "l2"] if has_phases(values) else ["l1"]
        if "ac_current_l3" in values:
            phases.append("l3")
        return any(values.get(f"ac_current_{phase}") is None for phase in phases)

    def _common(self) -> Values:
        """Clients choose their quirks by the manufacturer, so the true one goes with the model."""
        served = self._served
        device, identity = self._device, self._device.identity
        assert identity
        model = identity.model or device.name
        maker = identity.manufacturer or ""
        serial = identity.serial_number or f"{served.unit_id}-{device.id}"
        # A Victron GX and a GEN24 each take two units with one serial number for one.
        if served.is_inverter and served.table.role:
            serial = f"{'M' if served.table.role == 'meter' else 'PV'}{served.unit_id}-{serial}"
        return {
            "Mn": "sunwire",
            "Md": model if model.startswith(maker) else f"{maker} {model}",
            "Opt": __version__,
            "Vr": identity.firmware,
            "SN": serial,
            "DA": served.unit_id,
        }

    def _inverter(self) -> Values:
        device = self._device
        is_panels = self._served.table.role == "pv" and device.has_battery
        found = _NO_POWER | self._pick(_PANELS if is_panels else _INVERTER, self._ac_values())
        if not device.fields.keys() & {"temperature_cabinet", "temperature_heatsink"}:
            found["TmpCab"] = device.state.get("temperature")
        if "dc_power" not in device.fields and not device.has_battery:
            found["DCW"] = device.state.get("pv_power")
        for name in _CURRENTS:  # These have no sign.
            found[name] = found.get(name) and abs(found[name])
        found["St"] = _STATES.get(device.state.get("status", ""))
        return _with_power_factor_in_percent(found)

    def _meter(self, model: int) -> Values:
        served = self._served
        table = _GENERATOR if served.is_inverter else _METER
        # evcc takes a missing current for 0 A, also in its fuse protection. It reads the whole
        # model for each point, so only an exception for that read keeps it from doing so.
        values = self._ac_values()
        needed = ("W",) if served.is_inverter else ("W", *_currents_of_live_phases(values))
        found = _NO_POWER | self._pick(table, values, needed)
        if served.is_inverter:
            for name in ("W", "WphA", "WphB", "WphC", "VAR"):  # A generator's meter counts export.
                if found.get(name) not in (None, UNKNOWN):
                    found[name] = 0 - found[name]
            found["TotWhImp"] = 0
        return _with_power_factor_in_percent(found) if model == model_ids.INTEGER_METER else found

    def _status(self) -> Values:
        state = self._device.state
        connection = _CONNECTION_BY_STATUS.get(state.get("status", ""))
        if connection is None and state.get("ac_power"):
            connection = _READY | _OPERATING
        storage: int | None = 0
        if self._device.has_battery and self._served.table.role != "pv":
            storage = _READY | _OPERATING if state.get("battery_power") else None
            if storage is None and connection is not None:
                storage = connection & _READY
        is_on_grid = state.get("grid_connected")
        return {
            "PVConn": connection,
            "StorConn": storage,
            "ECPConn": None if is_on_grid is None else int(is_on_grid),
            "Ris": state.get("isolation_resistance"),
        }

    def _controls(self) -> Values:
        """The device's own limit. No power factor or reactive power is set through this server."""
        device = self._device
        found: Values = {"OutPFSet_Ena": 0, "VArPct_Ena": 0}
        found["Conn"] = int(device.state.get("enabled") is not False)
        if device.identity and POWER_LIMIT not in device.identity.controls:
            # A Victron GX takes any unit with this scale factor for one that it can limit.
            return found | {"WMaxLimPct_SF": None, "WMaxLim_Ena": 0}
        limit = device.state.get(POWER_LIMIT)
        found["WMaxLim_Ena"] = None if limit is None else int(limit < 100)
        return found | {"WMaxLimPct": limit, "WMaxLimPct_SF": PERCENT_EXPONENT}

    def _trackers(self, count: int) -> Values:
        found: Values = {"N": count}
        values = self._served.values()
        for number in range(1, count + 1):
            table = {name: f"pv{number}_{key}" for name, key in _TRACKER.items()}
            own = self._pick(table, values, ("DCW",)) | {"ID": number, "IDStr": f"PV {number}"}
            found |= {f"module.{number}.{name}": value for name, value in own.items()}
        return found

    def _battery(self) -> Values:
        state = self._device.state
        found = self._pick(_BATTERY, self._served.values())
        if "SoC" in found and found["SoC"] is None:
            found["SoC"] = UNKNOWN
        if found.get("V") and found.get("W") not in (None, UNKNOWN):
            found["A"] = found["W"] / found["V"]
        if (status := state.get("battery_status")) in BATTERY_STATUSES:
            found["ChaSt"] = BATTERY_STATUSES.index(status) + 1
            found["State"] = _BATTERY_DISCONNECTED if status == "off" else _BATTERY_CONNECTED
        # No alarm is known to be the battery's, so these words are 0 only while there is none.
        events = None if state.get("alarms") else 0
        return found | {
            **dict.fromkeys(("Evt1", "Evt2", "EvtVnd1", "EvtVnd2"), events),
            "SoCRsvMin": state.get("battery_min_soc"),
            "SoC_SF": PERCENT_EXPONENT,
            "LocRemCtl": int(not self._served.table.battery_control),
            "Typ": _CHEMISTRY_UNKNOWN,
            "AlmRst": 0,
        }

    def _ac_values(self) -> Values:
        values = self._served.values()
        if self._served.is_site and self._served.grid_meter is None:
            return values  # A topic's power is that of all phases, however many there are.
        return derived.completed(values, is_inverter=self._served.is_inverter)

    def _pick(
        self, table: Mapping[str, str], values: Values, needed: Collection[str] = ("W",)
    ) -> Values:
        """A `needed` point that the device has, and that has no value now, is UNKNOWN."""
        state = self._device.state
        check = self._served.counter_check()
        highest = self._served.memory.highest.setdefault(check, {})
        # A swapped unit has no keys at first, and its counters must not vanish meanwhile.
        known = values.keys() | highest.keys()
        found = {name: values.get(key) for name, key in table.items() if key in known}
        for name in needed:
            if found.get(name, 0) is None:
                found[name] = 0 if state.get("status") == "sleeping" else UNKNOWN
        for name in found.keys() & _COUNTERS:
            key = table[name]
            shown = continued(state, key)
            if shown is not None and check is not CounterCheck.PENDING:
                highest[key] = max(shown, highest.get(key, 0))
            found[name] = highest.get(key, UNKNOWN)
        return found

    def _events(self, point: Point) -> int | None:
        """An alarm that SunSpec has no bit for makes the word "not implemented", never "none"."""
        alarms = self._device.state.get("alarms") or []
        word = sum(1 << bit for bit in point.symbols if flags(point, 1 << bit)[0] in alarms)
        return word or (None if alarms else 0)


def _currents_of_live_phases(values: Values) -> list[str]:
    """Behind a blown fuse, a map shows neither voltage nor current, and 0 A is true."""
    voltages = (values.get(f"ac_voltage_l{number}", True) for number in (1, 2, 3))
    return [name for name, volts in zip(_CURRENTS[1:], voltages, strict=True) if volts]


def _with_power_factor_in_percent(found: Values) -> Values:
    return found | {"PF": found.get("PF") and 100 * found["PF"]}
