"""From each released version of the state file to the next, on plain JSON."""

import re
import time
from typing import Any

from sunwire.schema import fields

Json = dict[str, Any]

_REGULATED = "site/"
_NO_REVERT_TIME = 366 * 86400  # version 2's guard for a limit that is not to be repeated
# Version 2 named a unit by its model, and its serial number or else its port and unit id.
_UNIT_NAME = re.compile(r"(?P<model>.*?) (?:(?P<port>/\S+|\S+:\d+) (?P<unit>\d+)|(?P<serial>\S+))")


def migrate(file: Json) -> None:
    if file["version"] < 2:
        for record in file["devices"].values():
            _leases_to_claims(record)
            _doubt_a_lone_battery_level(record)
    if file["version"] < 3:
        orphans = file["devices"].pop("bridge", {}).get("left", {})
        file["spare_units"] = [_spare_unit(name, *orphan) for name, orphan in orphans.items()]
        recalled = {name for name, record in file["devices"].items() if record.get("recalled")}
        for record in file["devices"].values():
            _split_off_unit(record)
            _tallies_to_continued(record)
            _apply_recalled(record)
            _apply_floors(record, recalled)


def _doubt_a_lone_battery_level(record: Json) -> None:
    """Version 1 was written by a sunwire that took an empty storage model for a battery."""
    if [key for key in record.get("keys", ()) if key.startswith("battery_")] == ["battery_soc"]:
        record["doubted"] = ["battery_soc"]


def _leases_to_claims(record: Json) -> None:
    """A control had the user's lease, and on top of it the export regulator's."""
    claims: dict[str, list[Any]] = {}
    leases = record.pop("leases", {})
    for key in sorted(leases, key=lambda key: key.startswith(_REGULATED)):
        lease = leases[key]
        (control, value), back = lease.pop("asked"), lease.pop("back")
        claim = {"control": control, "value": value}
        if key.startswith(_REGULATED):
            owners = claims.setdefault(
                control, [{"source": "owner", "control": control, "value": back[1]}]
            )
            owners.append(claim | {"source": "export_limit", "guard": 60})
        else:
            claims[key] = [claim | {"source": "owner", "term": lease, "then": back}]
    if claims:
        record["claims"] = claims


def _split_off_unit(record: Json) -> None:
    """Version 2 kept the claims under the id, with a count of the units that had had that id."""
    ledger = {key: record.pop(key, {}) for key in ("claims", "asked", "clients")}
    is_of_this_unit = record.pop("claimed_generation", 0) == record.pop("generation", 0)
    unit = _ledger(ledger) if is_of_this_unit else {}
    name = _UNIT_NAME.fullmatch(record.pop("unit", ""))
    if name and name["port"]:
        unit["address"] = [record.get("driver", ""), name["port"], name["unit"]]
    if identity := record.get("identity"):
        nameplate = {key: identity.get(key) for key in ("kind", "model", "serial_number")}
        unit["nameplate"] = record["counted_unit"] = nameplate
    record["unit"] = unit


def _spare_unit(name: str, ledger: Json, left_at: float) -> Json:
    unit = _ledger(ledger) | {"left_at": left_at}
    if parts := _UNIT_NAME.fullmatch(name):
        model = None if parts["model"] == "None" else parts["model"]
        unit["nameplate"] = {"kind": "inverter", "model": model, "serial_number": parts["serial"]}
        if parts["port"]:
            unit["address"] = ["", parts["port"], parts["unit"]]
    return unit


def _ledger(old: Json) -> Json:
    groups = {
        name: {"claims": [_claim(claim) for claim in claims]}
        for name, claims in old.get("claims", {}).items()
    }
    clients = {source: _client(kept) for source, kept in old.get("clients", {}).items()}
    return {"groups": groups, "asked": old.get("asked", {}), "clients": clients}


def _claim(claim: Json) -> Json:
    if term := claim.pop("term", None):
        claim["expiry"] = term
    if guard := claim.pop("guard", 0):
        claim["stream"] = {"revert_time": None if guard >= _NO_REVERT_TIME else guard}
    return claim


def _client(kept: Json) -> Json:
    if kept.pop("is_waiting", False):
        kept["waiting"] = kept["registers"]
    return kept


def _tallies_to_continued(record: Json) -> None:
    continued = record.pop("tallies", None) or record.pop("sums", {})
    for key, reading in record.get("counters", {}).items():  # version 1 had only these
        continued.setdefault(key, {"origin": reading["value"], "mark": reading["value"]})
    record["continued"] = continued


def _apply_recalled(record: Json) -> None:
    """Version 2 kept what the broker had told until the device answered, and applied it then."""
    recalled = record.pop("recalled", {})
    raised = []
    for key, (shown, reading) in recalled.items():
        if _is_lifetime(key, shown, reading) and _raise(record["continued"], key, shown):
            raised.append(key)
    if not raised:
        return
    # A total that is added up from days goes on from the day counter's reading of that moment.
    periods = [key for key in recalled if _is_period(key)]
    for key in (*raised, *periods):
        shown, reading = recalled[key]
        if reading:
            _go_on_from(record, key, shown, reading)


def _is_lifetime(key: str, shown: float, reading: float | None) -> bool:
    if field := fields.lookup(key):
        return field.kind is fields.Kind.LIFETIME
    # A counter of a device's own is given away by a swap, after which the two values differ.
    return bool(reading) and shown != reading


def _is_period(key: str) -> bool:
    field = fields.lookup(key)
    return field is not None and field.kind is fields.Kind.PERIOD


def _go_on_from(record: Json, key: str, shown: float, reading: float) -> None:
    counter = record["continued"].setdefault(key, {})
    counter |= {"origin": shown - counter.get("made", 0), "mark": reading}
    saved = record.setdefault("counters", {}).setdefault(key, {"time": time.time()})
    saved |= {"value": reading, "exact": True}


def _apply_floors(record: Json, recalled: set[str]) -> None:
    """Version 2 held a site's counter at what was published until its members had caught up."""
    for key, floor in record.pop("floors", {}).items():
        if rise := _raise(record["continued"], key, floor):
            if key in record.get("day_starts", {}):
                record["day_starts"][key] -= rise  # it was shown as a part of today's
            # What a member has yet to report is in the floor, and must not be added again. Only
            # those that were raised to their own last states can go on from their marks.
            marks = record.get("marks", {}).items()
            record["marks"] = {name: mark for name, mark in marks if name.split()[0] in recalled}


def _raise(continued: Json, key: str, value: float) -> float:
    """Returns by how much the counter has risen."""
    counter = continued.setdefault(key, {})
    rise: float = max(value - counter.get("made", 0) - counter.get("origin", 0), 0)
    counter["origin"] = counter.get("origin", 0) + rise
    return rise
