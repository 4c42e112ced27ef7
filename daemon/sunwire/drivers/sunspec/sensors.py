"""The Sensor Card (302, 303, 307) and the String Control (403)."""

from sunwire.drivers.sunspec.section import Points, Section, add_alarms, copy, repeats
from sunwire.drivers.sunspec.unit import COMBINER, Unit
from sunwire.schema.fields import Field, Kind, Values

_WEATHER = {
    # The last one that is implemented wins: the plane of the array says most about a plant.
    302: {f"repeating.1.{point}": "irradiance" for point in ("OTI", "GHI", "POAI")},
    303: {"temp.1.TmpBOM": "temperature_module", "temp.2.TmpBOM": "temperature_module_2"},
    307: {
        "TmpAmb": "temperature_ambient",
        "WndSpd": "wind_speed",
        "WndDir": "wind_direction",
        "RH": "humidity",
        "Pres": "air_pressure",
    },
}
_WEATHER_FIELDS = {
    "wind_direction": Field("Wind direction", "°"),
    "humidity": Field("Humidity", "%"),
    "air_pressure": Field("Air pressure", "hPa"),
}
_COMBINER = {"DCA": "dc_current", "DCV": "dc_voltage", "Tmp": "temperature", "DCAhr": "dc_charge"}


class Weather(Section):
    own_fields = _WEATHER_FIELDS

    def __init__(self, unit: Unit) -> None:
        self.wanted = {
            model: tuple(table) for model, table in _WEATHER.items() if model in unit.blocks
        }

    def fill(self, points: Points, state: Values) -> None:
        state.setdefault("status", "running")
        for model_id in self.wanted:
            copy(_WEATHER[model_id], points[model_id], state)


class Combiner(Section):
    def __init__(self, unit: Unit) -> None:
        self._block = unit.blocks[COMBINER]
        self._table = dict(_COMBINER)
        self._events = {"Evt": ""}
        fields = {"dc_charge": Field("Charge", "Ah", Kind.RECORD)}
        for number, prefix in enumerate(repeats(self._block, "string", "InDCA"), 1):
            self._table[prefix + "InDCA"] = f"pv{number}_current"
            self._table[prefix + "InDCAhr"] = f"pv{number}_charge"
            self._events[prefix + "InEvt"] = f"String {number}: "
            fields[f"pv{number}_charge"] = Field(f"PV {number} charge", "Ah", Kind.RECORD)
        self.own_fields = fields
        self.wanted = {COMBINER: (*self._table, *self._events)}

    def fill(self, points: Points, state: Values) -> None:
        state["status"] = "running"
        copy(self._table, points[COMBINER], state)
        for name, prefix in self._events.items():
            add_alarms(state, self._block, points[COMBINER], name, prefix)
