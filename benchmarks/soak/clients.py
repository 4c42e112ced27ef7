"""Other programs on the Modbus server: a SunSpec client, a proxy's client and a vandal."""

import asyncio
import contextlib
import struct

from tests.support.modbus import Client, Refusal

UNITS = {126: {"device": "gen24"}, 127: {"device": "ifp"}, 1: {"device": "symo_rtu", "as": "proxy"}}


class Clients:
    def __init__(self, port, subjects):
        self._port, self._subjects = port, subjects
        self._energies = {}
        self.reads, self.problems = 0, []

    async def run(self, rng):
        while True:
            with contextlib.suppress(OSError, EOFError):  # the daemon is killed and reloaded
                client = await Client.connect(self._port)
                with contextlib.closing(client):
                    for _ in range(30):
                        await asyncio.sleep(0.1)
                        for unit in UNITS:
                            with contextlib.suppress(Refusal):
                                await (self._proxy if unit == 1 else self._sunspec)(client, unit)
                                self.reads += 1
                    client.writer.write(rng.randbytes(rng.randrange(1, 300)))
            await asyncio.sleep(0.1)

    async def _sunspec(self, client, unit):
        words = await client.read(40084, 25, unit)
        power, scale, energy, state = struct.unpack(">hh16xI24xH", struct.pack(">25H", *words))
        judge, is_asleep = self._subjects[UNITS[unit]["device"]].judge, (power, state) == (0, 2)
        if not (is_asleep or judge.was_held("ac_power", power * 10**scale, 0.5)):
            self.problems.append(f"unit {unit}: false value: {power} W")
        if energy < self._energies.get(unit, 0):
            self.problems.append(f"unit {unit}: counter went back to {energy}")
        self._energies[unit] = energy

    async def _proxy(self, client, unit):
        """The Datamanager's own total power, which no layout moves."""
        high, low = await client.read(499, 2, unit)
        power = high << 16 | low
        if power and not self._subjects["symo_rtu"].judge.was_held("site_power", power):
            self.problems.append(f"proxy: false value: {power} W")
