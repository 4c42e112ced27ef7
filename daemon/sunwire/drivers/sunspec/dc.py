"""The DC side of an inverter: trackers (160, 714) and battery (124, 713, 802)."""

from sunwire.drivers.sunspec.chain import Block
from sunwire.drivers.sunspec.section import Points, Section, add_alarms, copy, repeats
from sunwire.drivers.sunspec.unit import (
    BATTERY,
    BATTERY_RATINGS,
    DER_DC,
    DER_STORAGE,
    STORAGE,
    TRACKERS,
    Unit,
    shows_battery,
)
from sunwire.schema.errors import Changed
from sunwire.schema.fields import BATTERY_STATUSES, Values
from sunwire.schema.interning import interned, interned_table
from sunwire.schema.numbers import tidy, total

_QUANTITIES = {"DCW": "power", "DCV": "voltage", "DCA": "current"}
_PV_PORT, _BATTERY_PORT = 0, 1
_UNUSED = "not supported"  # a Datamanager's label for an input that the inverter lacks


class _Strings:
    """Per-tracker keys, and their sum as `pv_power`."""

    def __init__(self, prefixes: list[str], counter: str) -> None:
        quantities = {**_QUANTITIES, counter: "energy"}
        self.table = interned_table(
            {
                prefix + point: f"pv{number}_{quantity}"
                for number, prefix in enumerate(prefixes, 1)
                for point, quantity in quantities.items()
            }
        )
        self._powers = interned(tuple(prefix + "DCW" for prefix in prefixes))
        self._in_use: set[str] = set()  # an SMA lists six trackers and has two

    def fill(self, points: Values, state: Values) -> None:
        copy(self.table, points, state)
        self._in_use.update(points.keys() & self._powers)
        if self._in_use:
            state["pv_power"] = total([points.get(name) for name in self._in_use])


class Trackers(Section):
    """Model 160, whose modules are told apart by label: some of them are the battery.

    A module is known by the prefix of its points, such as `module.1.`.
    """

    def __init__(self, unit: Unit) -> None:
        self._block = unit.blocks[TRACKERS]
        self._false_alarms = unit.maker.false_alarms_asleep
        labels = _module_labels(self._block)
        self._charge = _module_labelled("StCha", labels)
        self._discharge = _module_labelled("StDisCha", labels)
        self._hybrid_battery = None
        if unit.maker.battery_is_second_string and len(labels) > 1:
            self._hybrid_battery = list(labels)[1]
        panels = self._panels(labels)
        self._strings = _Strings(panels, "DCWH")
        self._battery = interned_table(self._battery_table())
        self._events = interned_table(
            {prefix + "DCEvt": f"PV {number}: " for number, prefix in enumerate(panels, 1)}
        )
        # Labels are polled too: read during a glitch, they would make a battery a panel.
        polled = labels if unit.maker.labels_its_inputs else {}
        self._labels = interned_table({prefix + "IDStr": polled[prefix] for prefix in polled})
        powers = [prefix + "DCW" for prefix in labels]
        names = ("Evt", *self._strings.table, *self._battery, *self._events, *powers, *self._labels)
        self.wanted = {TRACKERS: interned(names)}

    def _panels(self, labels: dict[str, str]) -> list[str]:
        battery = (self._charge, self._discharge, self._hybrid_battery)
        return [
            prefix for prefix, label in labels.items() if prefix not in battery and label != _UNUSED
        ]

    def _battery_table(self) -> dict[str, str]:
        if self._charge and self._discharge:
            return {
                self._charge + "DCWH": "battery_energy_charged",
                self._discharge + "DCWH": "battery_energy_discharged",
                self._charge + "DCV": "battery_voltage",
                self._discharge + "DCV": "battery_voltage",
            }
        if self._hybrid_battery:
            return {self._hybrid_battery + "DCV": "battery_voltage"}
        return {}

    def fill(self, points: Points, state: Values) -> None:
        own = points[TRACKERS]
        for name, label in self._labels.items():
            if own.get(name, "") != label:
                raise Changed("the labels of the DC inputs changed")
        if self._labels and not any(self._labels.values()):
            return  # The labels were all blank, so nobody knows which modules are panels.
        self._strings.fill(own, state)
        self._fill_battery(own, state)
        self._fill_alarms(own, state)

    def _fill_battery(self, own: Values, state: Values) -> None:
        copy(self._battery, own, state)
        if self._charge and self._discharge:
            _difference(state, own.get(self._discharge + "DCW"), own.get(self._charge + "DCW"))
        elif self._hybrid_battery and self._hybrid_battery + "DCW" in own:
            # A Symo Hybrid gives its battery's power without a sign.
            _difference(state, state.get("dc_power"), state.get("pv_power"))

    def _fill_alarms(self, own: Values, state: Values) -> None:
        add_alarms(state, self._block, own, "Evt", "DC: ")
        for name, prefix in self._events.items():
            add_alarms(state, self._block, own, name, prefix)
        if self._false_alarms and state.get("alarms") and not state["ac_power"]:
            # A sleeping KACO sets "cabinet open".
            state["alarms"] = [each for each in state["alarms"] if each not in self._false_alarms]


def _module_labels(block: Block) -> dict[str, str]:
    modules = repeats(block, "module", "DCW")
    return {prefix: block.values.get(prefix + "IDStr", "") for prefix in modules}


def _module_labelled(start: str, labels: dict[str, str]) -> str | None:
    return next((prefix for prefix, label in labels.items() if label.startswith(start)), None)


def _difference(state: Values, out: float | None, into: float | None) -> None:
    if out is not None and into is not None:
        state["battery_power"] = tidy(out - into)


class Ports(Section):
    """Model 714, whose ports state their type."""

    def __init__(self, unit: Unit) -> None:
        self._block = block = unit.blocks[DER_DC]
        ports = repeats(block, "Prt", "DCW")
        panels = _ports_of_type(_PV_PORT, block, ports)
        self._batteries = _ports_of_type(_BATTERY_PORT, block, ports)
        self._strings = _Strings(panels, "DCWhInj")
        self._table = {"DCW": "dc_power", "DCA": "dc_current"}
        self._sums = {
            "battery_power": [prefix + "DCW" for prefix in self._batteries],
            "battery_energy_discharged": [prefix + "DCWhInj" for prefix in self._batteries],
            "battery_energy_charged": [prefix + "DCWhAbs" for prefix in self._batteries],
        }
        self._events = {prefix + "DCAlrm": f"DC port {n}: " for n, prefix in enumerate(ports, 1)}
        summed = [name for names in self._sums.values() for name in names]
        self.wanted = {DER_DC: (*self._table, *self._strings.table, *summed, *self._events)}

    def fill(self, points: Points, state: Values) -> None:
        own = points[DER_DC]
        copy(self._table, own, state)
        self._strings.fill(own, state)
        for key, names in self._sums.items():
            if own.keys() & names:
                state[key] = total([own.get(name) for name in names])
        for name, prefix in self._events.items():
            add_alarms(state, self._block, own, name, prefix)


def _ports_of_type(kind: int, block: Block, ports: list[str]) -> list[str]:
    return [prefix for prefix in ports if block.values.get(prefix + "PrtTyp") == kind]


class PanelsOnly(Section):
    """An inverter with no tracker model and no battery: its DC side is its panels."""

    def __init__(self) -> None:
        self.wanted = {}

    def fill(self, points: Points, state: Values) -> None:
        if "dc_power" in state and "battery_soc" not in state:
            state["pv_power"] = state["dc_power"]


class Battery(Section):
    def __init__(self, unit: Unit) -> None:
        self._rating = unit.value(STORAGE, "WChaMax")
        wanted: dict[int, tuple[str, ...]] = {}
        if STORAGE in unit.blocks:
            wanted[STORAGE] = ("WChaMax", "ChaState", "ChaSt", "InBatV")
        if DER_STORAGE in unit.blocks and not self._rating:
            wanted[DER_STORAGE] = ("WHRtg", "SoC")
        if BATTERY in unit.blocks:
            wanted[BATTERY] = (*BATTERY_RATINGS, "SoC", "ChaSt", "V", "W")
        self.wanted = wanted

    def fill(self, points: Points, state: Values) -> None:
        if STORAGE in self.wanted:
            own = points[STORAGE]
            if bool(own.get("WChaMax")) != bool(self._rating):
                raise Changed("a battery came or went")
            if shows_battery(own, ("WChaMax",), "ChaState"):
                _fill_battery({"ChaState": "battery_soc", "InBatV": "battery_voltage"}, own, state)
        if shows_battery(own := points.get(DER_STORAGE, {}), ("WHRtg",), "SoC"):
            _fill_battery({"SoC": "battery_soc"}, own, state)
        if shows_battery(own := points.get(BATTERY, {}), BATTERY_RATINGS, "SoC"):
            voltage = {"V": "battery_voltage"} if own.get("V") else {}
            _fill_battery({"SoC": "battery_soc", "W": "battery_power"} | voltage, own, state)


def _fill_battery(table: dict[str, str], own: Values, state: Values) -> None:
    copy(table, own, state)
    if 1 <= own.get("ChaSt", 0) <= len(BATTERY_STATUSES):
        state["battery_status"] = BATTERY_STATUSES[own["ChaSt"] - 1]


def sections(unit: Unit) -> list[Section]:
    found: list[Section] = [Battery(unit)] if unit.first((STORAGE, DER_STORAGE, BATTERY)) else []
    if TRACKERS in unit.blocks:
        found.append(Trackers(unit))
    elif DER_DC in unit.blocks:
        found.append(Ports(unit))
    elif not (unit.may_have_battery or unit.maker.dc_includes_battery):
        found.append(PanelsOnly())
    return found
