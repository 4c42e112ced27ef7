"""What the page asks for every two seconds: whether all is well, the flows, and each device.

It is kept small. All of a device's values go only to a screen that shows that device.
"""

import asyncio
import time
from collections.abc import Collection
from datetime import date
from typing import Literal, NamedTuple

from sunwire import __version__
from sunwire.control import holders
from sunwire.polling.device import Device
from sunwire.schema.controls import CONTROLS
from sunwire.schema.device import OWN_KINDS
from sunwire.schema.fields import Rank, Values
from sunwire.web.flows import flows
from sunwire.web.last_hour import LastHour
from sunwire.web.status import labels_of
from sunwire.web.view import View

_BRIEF = ("pv_power", "ac_power", "load_power", "grid_power", "battery_power", "battery_soc")
_MOST_BRIEF = 3  # values of a device that has none of those


class Trouble(NamedTuple):
    level: Literal["fault", "warning"]
    text: str
    about: Literal["file", "broker", "disk"] | None = None


def live(view: View) -> Values:
    now = asyncio.get_running_loop().time()
    of_plant = flows(view, now)
    return {
        "version": __version__,
        "has_setup": view.config.has_setup,
        "is_running": not view.config.problems,
        "is_whole": view.is_whole,
        "has_broker": view.broker.is_connected,
        "time": round(time.time()),
        "utc_offset": time.localtime().tm_gmtoff,
        "day": date.today(),
        "troubles": [each._asdict() for each in _own_troubles(view)],
        "flows": of_plant,
        "devices": [_summary(each, view, of_plant, now) for each in view.devices],
    }


def details(view: View, last_hour: LastHour, device_id: str) -> Values | None:
    device = next((each for each in view.devices if each.id == device_id), None)
    if device is None:
        return None
    identity = device.identity
    found = {
        "id": device.id,
        "serial_number": identity and identity.serial_number,
        "firmware": identity and identity.firmware,
        "values": [each | {"value": device.state.get(each["key"])} for each in labels_of(device)],
        "last_hour": last_hour.of(device),
    }
    for poller in view.pollers:
        if poller.device is device:
            found["bus"] = {"name": str(poller.bus.line.port)} | vars(poller.bus.line.health)
    return found


def _own_troubles(view: View) -> list[Trouble]:
    """Anybody may see these, so they name no file and no address."""
    troubles = []
    if view.config.problems:
        text = "The configuration has a mistake, so sunwire reads no device."
        return [Trouble("fault", text, "file")]
    if view.problems:
        text = "The configuration has a mistake, so sunwire goes on with the one before."
        troubles.append(Trouble("warning", text, "file"))
    if cause := view.broker.trouble:
        text = f"No values go to Home Assistant: the MQTT broker {cause}."
        troubles.append(Trouble("warning", text, "broker"))
    if view.state_trouble:
        text = f"The state file {view.state_trouble}, so counters will not survive a restart."
        troubles.append(Trouble("warning", text, "disk"))
    return troubles


def _summary(device: Device, view: View, of_plant: Values, now: float) -> Values:
    identity, site = device.identity, view.config.site
    kind = identity.kind if identity else None
    status = _status(device, now)
    summary: Values = {
        "id": device.id,
        "name": device.name,
        "kind": kind,
        "model": identity and identity.full_model,
        "status": status,
        "is_stale": kind not in OWN_KINDS and (bool(device.error) or not device.is_fresh(now)),
        "troubles": [{"level": it.level, "text": it.text} for it in _troubles(device, status)],
        "values": _brief_values(device, of_plant if kind == "site" else device.fields),
        "claims": [_claim(device, *each) for each in holders.with_lasting_ones(device).items()],
    }
    if summary["is_stale"] and device.read_at is not None:
        summary["read_at"] = round(time.time() - (now - device.read_at))
    if site and device.id == site.table.grid_meter:
        summary["grid_sign"] = -1 if site.table.grid_invert else 1
    if "export_limit_status" in device.state:
        summary["export_limit_status"] = device.state["export_limit_status"]
    return {key: value for key, value in summary.items() if value}


def _status(device: Device, now: float) -> str:
    if device.awaits_first_poll:
        return "waiting"
    status: str = device.state.get("status") or "running"
    is_own = device.identity is not None and device.identity.kind in OWN_KINDS
    is_late = device.online and not is_own and not device.is_fresh(now)
    return "late" if is_late else status


def _troubles(device: Device, status: str) -> list[Trouble]:
    troubles = []
    if status == "offline":
        troubles.append(Trouble("fault", device.error or "It does not answer."))
    elif status == "late":
        troubles.append(Trouble("warning", device.error or "Its values are overdue."))
    alarms = device.state.get("alarms") or ()
    troubles += [Trouble("fault", alarm) for alarm in alarms]
    if status == "fault" and not alarms:
        troubles.append(Trouble("fault", "It reports a fault. See its display or its app."))
    return troubles + [Trouble("warning", alarm) for alarm in device.health.alarms]


def _brief_values(device: Device, keys: Collection[str]) -> list[Values]:
    """The page has its own words for the usual keys, so only others come with a label."""
    if usual := [key for key in _BRIEF if key in keys]:
        return [{"key": key, "value": device.state.get(key)} for key in usual]
    main = [key for key in device.fields if key != "status" and device.rank(key) is Rank.MAIN]
    return [
        {
            "key": key,
            "value": device.state.get(key),
            "label": device.fields[key].label,
            "unit": device.fields[key].unit,
        }
        for key in main[:_MOST_BRIEF]
    ]


def _claim(device: Device, control: str, claim: Values) -> Values:
    def setting(name: str, value: object) -> Values:
        known = device.controls.get(name) or CONTROLS.get(name)
        label, unit = (known.label, known.unit) if known else (name, None)
        return {"control": name, "label": label, "unit": unit, "value": value}

    # The value of the export limit or a Modbus client is in the state alone.
    value = device.state.get(control) if claim["value"] is None else claim["value"]
    outranked = [
        each | setting(each.get("control", control), each["value"]) for each in claim["outranked"]
    ]
    then = claim["then"] and setting(claim["then"]["control"], claim["then"]["value"])
    return claim | setting(control, value) | {"then": then, "outranked": outranked}
