"""The `[site]` and `[site.export_limit]` tables."""

from dataclasses import replace
from typing import Any

from msgspec import structs

from sunwire.config.model import (
    GRID_TIMEOUT,
    DeviceConfig,
    ExportLimit,
    SiteConfig,
    SiteTable,
    by_bus,
)
from sunwire.tomlfile.checking import Checker, suggestion

_LIMIT = "site.export_limit"
_SHORT_TIMEOUT = 3  # s, for the devices that the regulator has to wait for


def load_site(
    checker: Checker, raw: Any, devices: dict[str, DeviceConfig], ids: list[str]
) -> SiteConfig:
    """With an export limit, this also shortens the timeouts of some `devices`, in place."""
    given = checker.lowered("site", raw)
    table = checker.convert("site", given, SiteTable, beside=["export_limit"]) or SiteTable()
    _check_grid_topic(checker, table, given)
    if table.grid_meter:
        _check_ids(checker, "site.grid_meter", [table.grid_meter], ids)
    _check_ids(checker, "site.devices", table.devices or [], ids)
    if "export_limit" not in given:
        return SiteConfig(table)
    limit = _export_limit(checker, given["export_limit"], ids)
    if limit is None:
        return SiteConfig(table)
    _check_meter(checker, table, devices)
    _shorten_timeouts(devices, {table.grid_meter, *limit.devices}, table.grid_meter)
    _check_limited_ids(checker, limit, table.grid_meter)
    regulated = [devices[each] for each in limit.devices if each in devices]
    for device in regulated:
        _check_regulated(checker, device, limit)
    return SiteConfig(table, limit, _wearing(regulated))


def _check_grid_topic(checker: Checker, table: SiteTable, given: dict[str, Any]) -> None:
    topic = table.grid_topic
    if not topic:
        for key in given.keys() & {"grid_key", "grid_scale"}:
            checker.note(f"site.{key}", "goes with `grid_topic`; add that, or remove this")
        return
    if table.grid_meter:
        checker.note("site", "has both `grid_meter` and `grid_topic`; keep one")
    if "+" in topic or "#" in topic or not topic.isprintable():
        checker.note("site.grid_topic", "must be one topic, without + or #")


def _export_limit(checker: Checker, raw: Any, ids: list[str]) -> ExportLimit | None:
    """The table, with each device named once."""
    limit = checker.convert(_LIMIT, raw, ExportLimit)
    if limit is None:
        return None
    _check_ids(checker, f"{_LIMIT}.devices", limit.devices, ids)
    return structs.replace(limit, devices=list(dict.fromkeys(limit.devices)))


def _check_limited_ids(checker: Checker, limit: ExportLimit, meter: str | None) -> None:
    if not limit.devices:
        checker.note(
            f"{_LIMIT}.devices", "must name the inverters to limit, or else remove the table"
        )
    if meter in limit.devices:
        problem = f"`{meter}` cannot be both the meter and an inverter to limit"
        checker.note("site.grid_meter", f"{problem}; name the meter at the grid connection")


def _check_regulated(checker: Checker, device: DeviceConfig, limit: ExportLimit) -> None:
    if device.table.access == "read" and not device.may_have("power_limit"):
        checker.note(f"{_LIMIT}.devices", f"`{device.id}` has no power_limit; leave it out")
    elif device.table.access == "read":
        checker.note(f"devices.{device.id}", f'needs `access = "control"` for [{_LIMIT}]')
    if device.stores_limit and limit.min_write_interval is None:
        checker.note(
            f"{_LIMIT}.devices",
            f"`{device.id}` may store each limit in permanent memory, which regulating wears "
            "out; remove it, or accept that with `min_write_interval = 300` (seconds)",
        )


def _wearing(regulated: list[DeviceConfig]) -> frozenset[str]:
    return frozenset(device.id for device in regulated if device.stores_limit)


def _check_ids(checker: Checker, where: str, named: list[str], ids: list[str]) -> None:
    for each in named:
        if each not in ids:
            checker.note(where, f"there is no device {each!r}; {suggestion(each, ids)}")


def _shorten_timeouts(
    devices: dict[str, DeviceConfig], needed: set[str | None], meter: str | None
) -> None:
    """On a shared bus, the regulator has to wait for each request to a silent device."""
    for bus in by_bus(devices):
        for device in bus:
            holds_up = any(each.id in needed and each is not device for each in bus)
            is_slow = device.table.driver == "sunspec" and holds_up
            if device.table.timeout is None and (is_slow or device.id == meter):
                table = structs.replace(device.table, timeout=_SHORT_TIMEOUT)
                devices[device.id] = replace(device, table=table)


def _check_meter(checker: Checker, table: SiteTable, devices: dict[str, DeviceConfig]) -> None:
    if not (table.grid_meter or table.grid_topic):
        checker.note("site", f"needs `grid_meter` or `grid_topic` for [{_LIMIT}]")
    meter = devices.get(table.grid_meter or "")
    timeout = table.grid_timeout or GRID_TIMEOUT
    if meter and meter.table.interval >= timeout:
        checker.note(
            f"devices.{meter.id}.interval",
            f"must be under the site's `grid_timeout` of {timeout:g} s, "
            "or the meter counts as silent between its polls",
        )
