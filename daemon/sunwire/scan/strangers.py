"""The dumps of units that a scan has heard and not recognised, for a report."""

import asyncio
import contextlib
from collections.abc import Iterable

from sunwire import __version__
from sunwire.drivers.base import Link
from sunwire.drivers.register_map import stranger
from sunwire.line.line import Line
from sunwire.scan.events import Note, Stranger, Tell
from sunwire.scan.scope import Scope
from sunwire.schema.errors import DeviceError
from sunwire.schema.fields import Values

_MOST = 4
_BETWEEN_CONNECTIONS = 0.2  # s; a device with only one has to notice that it is free again


async def dump_all(strangers: Iterable[Stranger], scope: Scope, tell: Tell) -> dict[str, Values]:
    """As a report lists its devices. Those that refuse every register are left out."""
    devices: dict[str, Values] = {}
    seen = []
    for way, unit in strangers:
        tell(Note(f"Reading what the rules of recognition ask of {way.port}, unit {unit}"))
        await asyncio.sleep(_BETWEEN_CONNECTIONS)
        with contextlib.closing(Line(way.port, trace=scope.trace)) as line:
            try:
                capture = await stranger.dump(Link(line, unit, way.framing, scope.timeout))
            except DeviceError as error:
                tell(Note(f"  {error}"))
                continue
        # One device may answer to several unit ids.
        mark = (way, capture["blocks"].keys(), capture["input_blocks"].keys())
        if (capture["blocks"] or capture["input_blocks"]) and mark not in seen:
            seen.append(mark)
            head = {"sunwire_version": __version__, "driver": "register_map", "unit": unit}
            devices[f"unknown_{len(devices) + 1}"] = {
                "framing": way.framing,
                "dumps": [head | capture],
            }
        if len(devices) == _MOST:
            break
    return devices
