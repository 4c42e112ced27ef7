"""Which SunSpec models a device is served with, and their points from its state."""

import re
from collections.abc import Mapping

from sunwire import __version__
from sunwire.polling.device import Device
from sunwire.protocol.sunspec import meanings
from sunwire.protocol.sunspec.definitions import Point
from sunwire.protocol.sunspec.points import flags
from sunwire.schema.device import INVERTERS
from sunwire.schema.fields import Values
from sunwire.schema.keys import continued

Shape = tuple[tuple[int, int], ...]  # each model's id and length

COMMON, NAMEPLATE, CONTROLS, TRACKERS, METER = 1, 120, 123, 160, 213
SINGLE_PHASE, THREE_PHASE = 101, 103
UNKNOWN = object()  # a point that clients would take for 0 if it were "not implemented"

_METER_SHAPE = ((COMMON, 65), (METER, 124))  # where a GEN24 looks, without walking the chain
_TRACKER_HEAD, _TRACKER_SIZE, _MOST_TRACKERS = 8, 20, 32
_INVERTER = meanings.INVERTER | {"PF": "power_factor"}
_METER = meanings.METER | {"PF": "power_factor"}
_GENERATOR = _METER | {"TotWhExp": "energy_total"}
_TRACKER = {"DCW": "power", "DCV": "voltage", "DCA": "current", "DCWH": "energy"}
_COUNTERS = ("WH", "DCWH", "TotWhImp", "TotWhExp")
_STATES = {status: number for number, status in meanings.STATES.items()}
_PV = 4  # of DERTyp


def shape(device: Device, as_meter: bool) -> Shape | None:
    """Model 160 comes last, so that a further tracker moves nothing else."""
    if device.identity is None or not device.fields.keys() & {"ac_power", "grid_power"}:
        return None
    if as_meter or device.identity.kind not in INVERTERS:
        return _METER_SHAPE
    ac = THREE_PHASE if _has_phases(device) else SINGLE_PHASE
    numbers = [int(found[1]) for key in device.fields if (found := re.match(r"pv(\d+)_", key))]
    length = _TRACKER_HEAD + _TRACKER_SIZE * min(max(numbers, default=0), _MOST_TRACKERS)
    trackers = ((TRACKERS, length),) if numbers else ()
    return ((COMMON, 66), (ac, 50), (NAMEPLATE, 26), (CONTROLS, 24), *trackers)


def _has_phases(device: Device) -> bool:
    return any(key.startswith("ac_") and key.endswith("_l2") for key in device.fields)


class Models:
    def __init__(self, device: Device, unit_id: int, as_meter: bool) -> None:
        self._device, self._unit_id, self._as_meter = device, unit_id, as_meter
        self._highest: dict[str, float] = {}  # of each counter

    def values(self, model: int, points: Mapping[str, Point]) -> Values:
        """A point that is None or left out is not implemented."""
        if model == COMMON:
            return self._common()
        if model == NAMEPLATE:  # a Victron GX skips an inverter that has a `WHRtg`
            return {"DERTyp": _PV, "WRtg": self._device.rating, "WHRtg": 0}
        if model == CONTROLS:
            limit = self._device.state.get("power_limit")
            return {"WMaxLimPct": limit, "WMaxLim_Ena": None if limit is None else int(limit < 100)}
        if model == TRACKERS:
            return self._trackers(sum(name.endswith(".IDStr") for name in points))
        if model == METER:
            return self._meter() | {"Evt": self._events(points["Evt"])}
        return self._inverter() | {"Evt1": self._events(points["Evt1"]), "Evt2": 0}

    def _common(self) -> Values:
        """Clients choose their quirks by the manufacturer, so the true one goes with the model."""
        device, identity = self._device, self._device.identity
        assert identity
        model, maker = identity.model or device.name, identity.manufacturer or ""
        serial = identity.serial_number or f"{self._unit_id}-{device.id}"
        if self._as_meter and identity.kind in INVERTERS:
            serial = f"M{self._unit_id}-{serial}"
        return {
            "Mn": "sunwire",
            "Md": model if model.startswith(maker) else f"{maker} {model}",
            "Opt": __version__,
            "Vr": identity.firmware,
            "SN": serial,
            "DA": self._unit_id,
        }

    def _inverter(self) -> Values:
        device, found = self._device, self._ac(_INVERTER)
        if not device.fields.keys() & {"temperature_cabinet", "temperature_heatsink"}:
            found["TmpCab"] = device.state.get("temperature")
        if "dc_power" not in device.fields and not device.has_battery:
            found["DCW"] = device.state.get("pv_power")
        for name in ("A", "AphA", "AphB", "AphC"):  # these have no sign
            found[name] = found.get(name) and abs(found[name])
        found["St"] = _STATES.get(device.state.get("status", ""))
        return found | {"PF": found.get("PF") and 100 * found["PF"]}

    def _meter(self) -> Values:
        kind = self._device.identity and self._device.identity.kind
        if kind not in INVERTERS:
            return self._ac(_METER | ({"W": "grid_power"} if kind == "site" else {}))
        found = self._ac(_GENERATOR)
        for name in ("W", "WphA", "WphB", "WphC", "VAR"):  # a generator's meter counts export
            if found.get(name) not in (None, UNKNOWN):
                found[name] = 0 - found[name]
        return found | {"TotWhImp": 0}

    def _trackers(self, count: int) -> Values:
        found: Values = {"N": count}
        for number in range(1, count + 1):
            table = {name: f"pv{number}_{key}" for name, key in _TRACKER.items()}
            own = self._pick(table, "DCW") | {"ID": number, "IDStr": f"PV {number}"}
            found |= {f"module.{number}.{name}": value for name, value in own.items()}
        return found

    def _ac(self, table: Mapping[str, str]) -> Values:
        found = {"W": UNKNOWN} | self._pick(table, "W")  # a swapped unit has no keys at first
        if not _has_phases(self._device) and table["W"] == "ac_power":
            totals = {"AphA": found.get("A"), "WphA": found.get("W")}
            return totals | {"PhVphA": self._device.state.get("ac_voltage")} | found
        return found

    def _pick(self, table: Mapping[str, str], power: str) -> Values:
        state = self._device.state
        known = self._device.fields.keys() | self._highest.keys()
        found = {name: state.get(key) for name, key in table.items() if key in known}
        if found.get(power, 0) is None:
            found[power] = 0 if state.get("status") == "sleeping" else UNKNOWN
        for name in found.keys() & _COUNTERS:
            if (shown := continued(state, key := table[name])) is not None:
                self._highest[key] = max(shown, self._highest.get(key, 0))
            found[name] = self._highest.get(key, UNKNOWN)
        return found

    def _events(self, point: Point) -> int | None:
        """An alarm that SunSpec has no bit for makes the word "not implemented", never "none"."""
        alarms = self._device.state.get("alarms") or []
        word = sum(1 << bit for bit in point.symbols if flags(point, 1 << bit)[0] in alarms)
        return word or (None if alarms else 0)
