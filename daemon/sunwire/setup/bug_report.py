"""One file to send in: the report of `sunwire verify`, with the log and the settings added.

Serial numbers, addresses and the broker's login are masked. No password is in it to begin with.
"""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import msgspec

from sunwire.config.editing import table_at
from sunwire.schema.fields import Values
from sunwire.setup import forms
from sunwire.setup.host import Host
from sunwire.setup.scanning import Scan
from sunwire.setup.settings import Settings
from sunwire.setup.verifying import Verification
from sunwire.verify.report import report_of, without_serial_numbers
from sunwire.verify.session import Request

_WATCH = 5  # s; this is for the dumps, and too short for most checks
_OF_THE_FORMS = ("problems", "devices", "grid", "broker", "schedule", "export_limit")
_PLACES = ("host", "serial", "username")  # These keys tell where a plant is, or whose.
_MASK = "***"
_TELLING = re.compile(
    r"""(?<![\d.])\d{1,3}(\.\d{1,3}){3}(?!\.?\d)  # an IPv4 address
    | (?<![\w:])(?=[\da-f:]*::|([\da-f]+:){7})[\da-f:]{3,}  # an IPv6 address
    | (?<=/by-id/)[^\s'"]+  # an adapter's name, with its serial number
    | (?<=serial.number[= ])('[^']*'|[^\s,;]+)  # that of a unit which has left
    """,
    re.VERBOSE | re.IGNORECASE,
)


async def bug_report(
    host: Host, settings: Settings, scan: Scan | None, last: Verification | None
) -> Values:
    """The verdicts are those of the owner's last verification, since that has watched longer."""
    report = await _with_dumps(host)
    if last and last.outcome:
        report["checks"] = report_of({}, last.outcome.checks)["checks"]
    if scan and not scan.is_running:
        report["devices"] |= await scan.dump_strangers()
    shown = forms.filled_in(settings, host.view())
    told = {
        "settings": {key: shown.get(key) for key in _OF_THE_FORMS},
        "log": [
            f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ} {level} {text}"
            for time, level, text in host.log_lines
        ],
    }
    report |= _masked(msgspec.to_builtins(told), _names_in(settings, host))
    plant = host.plant()
    return without_serial_numbers(report, plant) if plant else report


async def _with_dumps(host: Host) -> Values:
    if not host.view().pollers:
        return report_of({})
    watch = Verification(host, Request([], _WATCH, with_report=True))
    try:
        await watch.end()
    finally:
        await watch.cancel()
    return (watch.outcome and watch.outcome.report) or report_of({})


def _names_in(settings: Settings, host: Host) -> list[str]:
    """Those of the file and those that the daemon runs with, the longest first."""
    tables, config = settings.tables(), host.view().config
    in_file = [table_at(tables, "mqtt"), *table_at(tables, "devices").values()]
    names = [each.get("host") for each in in_file if isinstance(each, dict)]
    names += [config.mqtt.host, *(each.table.host for each in config.devices.values())]
    return sorted({name for name in names if name and isinstance(name, str)}, key=len, reverse=True)


def _masked(part: Any, names: Iterable[str]) -> Any:
    if isinstance(part, dict):
        return {key: _MASK if key in _PLACES else _masked(it, names) for key, it in part.items()}
    if isinstance(part, list | tuple):
        return [_masked(each, names) for each in part]
    if isinstance(part, str):
        for name in names:
            part = re.sub(rf"(?<![\w.-]){re.escape(name)}(?![\w-])", _MASK, part)
        # A broker or a device of earlier settings is known only by the port after its name.
        return re.sub(r"(?<![\w.-])[a-zA-Z][\w.-]*(?=:\d{2,5}\b)", _MASK, _TELLING.sub(_MASK, part))
    return part
