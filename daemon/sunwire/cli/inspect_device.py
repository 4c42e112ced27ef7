"""What `read` and `dump` share: a look through the running daemon, or else directly."""

import sys

from sunwire.config.model import DeviceConfig
from sunwire.line.line import Line
from sunwire.polling.inspection import Look, Report, inspect
from sunwire.service import control_socket


async def inspect_bus(bus: list[DeviceConfig], look: Look, trace: bool) -> dict[str, Report]:
    line = Line(bus[0].port, trace=trace)
    try:
        return {config.id: await _report(config, line, look) for config in bus}
    finally:
        line.close()


async def _report(config: DeviceConfig, line: Line, look: Look) -> Report:
    answer = await control_socket.ask(config, look)
    if answer is None or answer.report is None:
        return await inspect(config, line, look)
    note = f"{config.id}: asked the running sunwire daemon, which holds {config.port}"
    if answer.is_outdated:
        note += ", and has not reloaded your changes"
    print(note, file=sys.stderr)
    if line.tracers:
        for way, data in answer.frames:
            line.log_frame(way, bytes.fromhex(data))
    return answer.report
