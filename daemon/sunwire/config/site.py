"""The `[site]` and `[site.export_limit]` tables."""

from typing import Any

from msgspec import structs

from sunwire.config.model import (
    GRID_TIMEOUT,
    DeviceConfig,
    ExportLimit,
    PvTopic,
    SiteConfig,
    SiteTable,
)
from sunwire.tomlfile.checking import Checker, suggestion

_LIMIT = "site.export_limit"
_PV_TOPICS = "site.pv_topics"
_MOST_PV_TOPICS = 100


def load_site(
    checker: Checker, raw: Any, devices: dict[str, DeviceConfig], ids: list[str], base_topic: str
) -> SiteConfig:
    given = checker.lowered("site", raw)
    pv_topics = _pv_topics(checker, given.pop("pv_topics", []))
    if any(each.topic == f"{base_topic}/site/state" for each in pv_topics):
        checker.note(
            _PV_TOPICS, "names the site's own state, which would count itself; remove that"
        )
    table = checker.convert("site", given, SiteTable, beside=["export_limit"]) or SiteTable()
    table = structs.replace(table, pv_topics=pv_topics)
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
    _check_limited_ids(checker, limit, table.grid_meter)
    regulated = [devices[each] for each in limit.devices if each in devices]
    for device in regulated:
        _check_regulated(checker, device, limit)
    return SiteConfig(table, limit, _wearing(regulated))


def _check_grid_topic(checker: Checker, table: SiteTable, given: dict[str, Any]) -> None:
    topic = table.grid_topic
    if not topic:
        for key in given.keys() & {"grid_key", "grid_export_key", "grid_scale"}:
            checker.note(f"site.{key}", "goes with `grid_topic`; add that, or remove this")
        return
    if table.grid_meter:
        checker.note("site", "has both `grid_meter` and `grid_topic`; keep one")
    if table.grid_export_key and table.grid_key is None:
        checker.note("site.grid_export_key", "needs a `grid_key` with the path of the import")
    elif table.grid_export_key and table.grid_key == table.grid_export_key:
        checker.note("site.grid_export_key", "is the same as `grid_key`; name the export's path")
    if any((each.topic, each.key) == (topic, table.grid_key) for each in table.pv_topics):
        checker.note(_PV_TOPICS, "names the grid's power; remove that entry")
    _check_topic(checker, "site.grid_topic", topic)


def _pv_topics(checker: Checker, raw: Any) -> tuple[PvTopic, ...]:
    """A single entry needs no list around it, and one that has only a topic needs no table."""
    entries = raw if isinstance(raw, list) else [raw]
    if len(entries) > _MOST_PV_TOPICS:
        checker.note(_PV_TOPICS, f"has over {_MOST_PV_TOPICS} entries; name a topic with their sum")
        return ()
    found: dict[tuple[str, str | None], PvTopic] = {}
    for entry in entries:
        table = {"topic": entry} if isinstance(entry, str) else entry
        if not isinstance(table, dict):
            checker.note(_PV_TOPICS, 'must be a list such as [{ topic = "solar/ac/power" }]')
        elif source := checker.convert(_PV_TOPICS, table, PvTopic):
            _check_topic(checker, f"{_PV_TOPICS}.topic", source.topic)
            if source.topic != source.topic.strip():
                checker.note(f"{_PV_TOPICS}.topic", f"remove the space around {source.topic!r}")
            if not source.scale:
                checker.note(f"{_PV_TOPICS}.scale", "must not be 0; use 1 for W, or 1000 for kW")
            if (source.topic, source.key) in found:
                checker.note(_PV_TOPICS, f"would count {source.topic!r} twice; remove one entry")
            found[source.topic, source.key] = source
    return tuple(found.values())


def _check_topic(checker: Checker, where: str, topic: str) -> None:
    if "+" in topic or "#" in topic or not topic.isprintable():
        checker.note(where, "must be one topic, without + or #")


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
