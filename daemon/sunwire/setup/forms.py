"""What the page's forms are filled in with. Each key is picked, so no secret is among them."""

import os
from collections.abc import Collection
from datetime import datetime, time
from pathlib import Path
from typing import Any

import msgspec

from sunwire import drivers
from sunwire.config.editing import Document, table_at
from sunwire.config.load import OVERRIDES
from sunwire.config.model import SCHEDULE, DeviceTable, ExportLimit, MqttTable
from sunwire.config.schedule import load_entry
from sunwire.drivers.register_map import library
from sunwire.polling.device import Device
from sunwire.polling.poller import Poller
from sunwire.schema.controls import Form
from sunwire.schema.device import INVERTERS
from sunwire.schema.errors import ConfigError
from sunwire.schema.fields import Values
from sunwire.setup import edits
from sunwire.setup.draft import Tables, has_broker_password
from sunwire.setup.settings import Settings
from sunwire.tomlfile.checking import Checker, keys_of
from sunwire.web.view import View

_FORMS_ON_THE_PAGE = (Form.NUMBER, Form.SWITCH, Form.SELECT)
_FAMILIES = {
    "sunspec": "Any with SunSpec",
    "fronius_ifp": "Fronius IG, IG Plus",
    "solarinvert": "SolarInvert",
    "conext_rl": "Schneider Conext RL",
}


def filled_in(settings: Settings, view: View) -> Values:
    revision, loaded = settings.revision(), settings.loaded()
    common = {
        "revision": revision,
        "file": str(settings.file),
        "problems": [
            {"where": where, "text": text.removeprefix(f"{settings.file}: ")}
            for where, text in loaded.mistakes
        ],
        "is_applied": loaded.config == view.config and not view.problems,
    }
    try:
        document = settings.draft().document
    except ConfigError:
        return common | {"is_readable": False}
    tables = document.tables
    return common | {
        "is_readable": True,
        "devices": [
            {"id": name} | _shown(table_at(tables, "devices", name), DeviceTable, edits.DEVICE_KEYS)
            for name in table_at(tables, "devices")
        ],
        "grid": _grid(document),
        "broker": _broker(tables, settings.file),
        "schedule": [_entry(name, tables) for name in table_at(tables, SCHEDULE)],
        "export_limit": _shown(
            table_at(tables, *edits.EXPORT_LIMIT), ExportLimit, edits.EXPORT_LIMIT_KEYS
        ),
    }


def running(view: View) -> Values:
    """What only the daemon can tell. It changes without an edit."""
    return {
        "overridden_export_limit": _overridden_export_limit(view),
        "clock": f"{datetime.now().astimezone():%A %H:%M %Z}",
        "broker": view.broker._asdict(),
        "controllable": [each.device.id for each in view.pollers if _may_take_commands(each)],
        "controls": {each.id: found for each in view.devices if (found := _controls(each))},
    }


def makes() -> list[Values]:
    """For a device that is added without a scan."""
    found: list[Values] = [
        {"label": _FAMILIES[name], "driver": name} for name in drivers.NAMES if name in _FAMILIES
    ]
    for name in library.NAMES:
        chosen = library.load(name)
        label = f"{chosen.header.manufacturer} {chosen.header.model}"
        keys = {"driver": "register_map", "map": name}
        found.append({"label": label, "kind": chosen.header.kind} | keys)
        if chosen.meter:
            found.append({"label": f"{label}: its meter", "kind": "meter", "subdevice": 2} | keys)
    return found


def _shown(table: Tables, kind: type[msgspec.Struct], keys: Collection[str]) -> Values:
    """Those that the file has: as the daemon reads them, or as they stand if they are wrong."""
    checker = Checker(Path())
    converted = checker.convert("", {"driver": "?", "devices": []} | table, kind)
    wrong = {each.where for each in checker.problems}
    shown = {
        key: _plain(value) if key in wrong or key not in keys_of(kind) else getattr(converted, key)
        for key, value in table.items()
        if key in keys and converted
    }
    if isinstance(shown.get("host"), str):
        _, _, shown["host"] = shown["host"].rpartition("@")  # A URL may have a password.
    return shown


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else str(value)


def _grid(document: Document) -> Values:
    site = edits.site_table(document)
    inverted = [
        name
        for name in table_at(document.tables, "devices")
        if _shown(table_at(document.tables, "devices", name), DeviceTable, ["invert"]).get("invert")
    ]
    turned = {*inverted} ^ ({site.grid_meter or ""} if site.grid_invert else set())
    # The empty id stands for a `grid_topic`.
    return {"meter": site.grid_meter, "topic": site.grid_topic, "turned": sorted(turned)}


def _broker(tables: Tables, file: Path) -> Values:
    variables = (f"SUNWIRE_MQTT_{key.upper()}" for key in OVERRIDES)
    return _shown(table_at(tables, "mqtt"), MqttTable, edits.BROKER_KEYS) | {
        "has_password": has_broker_password(tables, file),
        "overrides": [name for name in variables if os.environ.get(name)],
    }


def _entry(name: str, tables: Tables) -> Values:
    table = table_at(tables, SCHEDULE, name)
    device = table.get("device")
    checker = Checker(Path())
    entry = load_entry(checker, name, table | {"device": "?"})
    assert entry
    wrong = {each.where.removeprefix(f"{SCHEDULE}.{name}.") for each in checker.problems}
    # A wrong value is shown as it stands, or saving the form would drop it.
    settings = {key: _plain(value) for key, value in table_at(table, "set").items()}
    settings |= {key: entry.settings[key] for key in settings.keys() & entry.settings.keys()}
    return {
        "id": name,
        "device": device if isinstance(device, str) else "",
        "from": "" if "from" in wrong else _on_the_clock(entry.start),
        "to": "" if "to" in wrong else _on_the_clock(entry.end),
        "days": () if "days" in wrong else entry.days,
        "set": settings,
        "until_soc": _plain(table["until_soc"]) if "until_soc" in table else None,
    }


def _on_the_clock(moment: time) -> str:
    return moment.isoformat("seconds" if moment.second else "minutes")


def _overridden_export_limit(view: View) -> float | None:
    """The configured limit, if a command without an end has put another in its place."""
    site, configured = view.own.site, view.config.site and view.config.site.export_limit
    if not (site and configured) or "export_limit" in (site.claims or {}):
        return None
    return None if site.value_of("export_limit") in (None, configured.limit) else configured.limit


def _may_take_commands(poller: Poller) -> bool:
    """Most drivers do not ask a device for its controls while it is only read."""
    declared, identity = poller.config.possible_controls, poller.device.identity
    if declared is not None:
        return any(each.access == "control" for each in declared.values())
    return identity is None or identity.kind in INVERTERS


def _controls(device: Device) -> Values:
    """The everyday ones."""
    return {
        name: {
            **{key: getattr(each, key) for key in ("label", "form", "unit", "min", "max")},
            "options": each.options,
            "value": device.value_of(name),
        }
        for name, each in device.controls.items()
        if each.access == "control" and each.form in _FORMS_ON_THE_PAGE
    }
