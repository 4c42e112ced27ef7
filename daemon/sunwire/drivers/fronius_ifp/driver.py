"""The `fronius_ifp` driver."""

import contextlib

from sunwire.drivers.base import Driver, Family, Link
from sunwire.drivers.fronius_ifp.inverter import Inverter
from sunwire.drivers.fronius_ifp.ring import Client
from sunwire.drivers.fronius_ifp.sensor_card import SensorCard
from sunwire.drivers.fronius_ifp.unit import Options
from sunwire.protocol import ifp
from sunwire.schema.errors import Refused
from sunwire.schema.fields import Values


async def _discover(link: Link) -> list[tuple[int, Values]]:
    client = Client(link)
    interface = await client.interface()
    found: list[tuple[int, Values]] = []
    found += [(number, {}) for number in await client.active(interface, ifp.INVERTER)]
    with contextlib.suppress(Refused):
        cards = await client.active(interface, ifp.SENSOR_CARD)
        found += [(number, {"kind": "sensor_card"}) for number in cards]
    return found


def _create(link: Link, options: Options) -> Driver:
    return Inverter(link, options) if options.kind == "inverter" else SensorCard(link, options)


FAMILY = Family(
    _create,
    Options,
    subaddress=lambda options: options.kind,
    controls=lambda options: {} if options.kind == "sensor_card" else None,
    protocol="Fronius IFP",
    framing="rtu",
    baudrates=(19200, 9600, 4800, 2400, 14400),
    units=range(100),
    discover=_discover,
)
