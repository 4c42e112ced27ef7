"""The Fronius Smart Meter, String Control and Sensor Card."""

import math

from sunwire.simulator.plant import Plant, Source
from sunwire.simulator.sunspec import SunSpecUnit

_STRINGS = 5


class _Accessory(SunSpecUnit):
    def __init__(self, plant: Plant, model: str, serial: str, models: dict[int, int]) -> None:
        super().__init__()
        self.plant = plant
        self.events = 0
        self.lay_out({1: 0} | models)
        self.set(1, {"Mn": "Fronius", "Md": model, "Vr": "1.5", "SN": serial})

    def is_awake(self) -> bool:
        self.plant.advance()
        return self.is_present


class Meter(_Accessory):
    def __init__(self, plant: Plant, *, floats: bool = False) -> None:
        self._model = 213 if floats else 203
        super().__init__(plant, "Smart Meter 63A", "19460003", {self._model: 0})

    def answer(self, pdu: bytes) -> bytes:
        plant = self.plant
        reactive = -120  # var
        power = round(plant.grid, 1)
        apparent = math.hypot(power, reactive)
        factor = round(power / apparent, 3) * (1 if self._model == 213 else 100)
        values = {"W": power, "VA": round(apparent, 1), "VAR": reactive, "PF": factor}
        for phase, letter in enumerate("ABC"):
            values[f"PhVph{letter}"] = plant.voltage(phase)
            values[f"Wph{letter}"] = round(power / 3, 1)
            values[f"Aph{letter}"] = round(apparent / 3 / plant.voltage(phase), 2)
        values |= {"A": round(apparent / plant.voltage(), 2), "Hz": plant.frequency}
        values |= {"TotWhImp": int(plant.imported), "TotWhExp": int(plant.exported)}
        self.set(self._model, values | {"Evt": self.events})
        return super().answer(pdu)


class StringControl(_Accessory):
    def __init__(self, plant: Plant, source: Source) -> None:
        super().__init__(plant, "String Control 125/25", "21070004", {403: _STRINGS})
        self._source = source

    def answer(self, pdu: bytes) -> bytes:
        current = self._source.pv / 440
        values = {"N": _STRINGS, "DCA": current, "DCV": 440, "Evt": self.events}
        for number in range(1, _STRINGS + 1):
            share = (0.97 + 0.01 * number) / _STRINGS
            values |= {f"{number}.InID": number, f"{number}.InEvt": 0}
            values[f"{number}.InDCA"] = current * share
        self.set(403, values)
        return super().answer(pdu)


class SensorCard(_Accessory):
    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, "Sensor Card", "17330005", {302: 1, 303: 1, 307: 0})

    def answer(self, pdu: bytes) -> bytes:
        sun = self.plant.sun
        self.set(302, {"1.POAI": 1000 * sun})
        self.set(303, {"1.TmpBOM": 12 + 35 * sun})
        self.set(307, {"TmpAmb": 12 + 11 * sun, "WndSpd": 3})
        return super().answer(pdu)
