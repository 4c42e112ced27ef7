"""The SunSpec-like registers of firmware 60 and later."""

from sunwire.drivers.solarinvert.client import Client
from sunwire.schema.errors import LineDown, NoAnswer, NotNow, Refused
from sunwire.schema.fields import Values
from sunwire.schema.numbers import scaled

FIRST_FIRMWARE = 60
_CURRENT, _CURRENT_FACTOR, _TEMPERATURE = 40072, 40076, 40103
_NO_VALUE = 0xFFFF
_FACTORS = range(-4, 2)
_SILENCES = 3  # then one that never answered is left alone, for the bootloader rule


class Registers:
    def __init__(self, client: Client, firmware: int) -> None:
        self._client = client
        self._wanted: list[int] = []
        if firmware >= FIRST_FIRMWARE:
            self._wanted = [_TEMPERATURE, _CURRENT, _CURRENT_FACTOR]
        self._silences = dict.fromkeys(self._wanted, 0)  # of those that have never answered

    async def read(self) -> Values:
        raws = await self._read_words()
        values: Values = {}
        if raws.get(_TEMPERATURE, 0) not in (0, _NO_VALUE):  # 0 would be 124 °C
            values["temperature"] = 124 - raws[_TEMPERATURE] / 2
        factor = int.from_bytes(raws.get(_CURRENT_FACTOR, 0x8000).to_bytes(2), signed=True)
        if raws.get(_CURRENT, _NO_VALUE) != _NO_VALUE and factor in _FACTORS:
            values["ac_current"] = scaled(raws[_CURRENT], factor)
        return values

    async def _read_words(self) -> dict[int, int]:
        raws = {}
        for address in list(self._wanted):
            try:
                raws[address] = int.from_bytes(await self._client.register(address))
                self._silences.pop(address, None)
            except Refused:
                self._wanted.remove(address)
            except NotNow:
                continue
            except LineDown:
                raise
            except NoAnswer:
                if address in self._silences:
                    self._silences[address] += 1
                    if self._silences[address] >= _SILENCES:
                        self._wanted = [it for it in self._wanted if it not in self._silences]
                break
        return raws
