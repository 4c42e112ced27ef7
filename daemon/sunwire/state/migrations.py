"""From each released version of the state file to the next, on plain JSON."""

import re
import time
from typing import Any

from sunwire.schema import fields
from sunwire.schema.controls import forced_power

Json = dict[str, Any]

_MODE, _SETPOINT = "battery_mode", "battery_power_setpoint"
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
    if file["version"] < 4:
        for record in file["devices"].values():
            controls = record.get("identity", {}).get("controls", {})
            _gather_overwritten(record.get("unit", {}), controls)
        for unit in file.get("spare_units", ()):
            _gather_overwritten(unit, {})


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


def _gather_overwritten(unit: Json, controls: Json) -> None:
    """Version 3 kept what to undo in the claims, in their registers, and in the saved settings."""
    groups = unit.get("groups", {})
    asked = unit.get("asked", {})
    for name, group in groups.items():
        _returns_to_record(group, asked, controls, has_modes=name == "battery")
    if saved := unit.pop("saved_settings", None):
        # Only the map knows whose keys they are. Each driver drops those that are another group's.
        commanded = unit.get("commanded_controls") or [_MODE]
        for control in [_MODE] if _MODE in commanded else commanded:
            group = groups.setdefault("battery" if control == _MODE else control, {})
            _add_saved_settings(group, saved, control, asked.get(control))
    # An untimed setpoint had no claim unless it was repeated. It stands if the device shows it.
    is_repeated = controls.get(_SETPOINT, {}).get("keep_alive")
    if asked.get(_SETPOINT) and controls.get(_SETPOINT, {}).get("group") and not is_repeated:
        groups.setdefault("battery", {"claims": [_owners(_SETPOINT, asked[_SETPOINT])]})
    if groups:
        unit["groups"] = groups


def _returns_to_record(group: Json, asked: Json, controls: Json, has_modes: bool) -> None:
    """The driver works out the rest of the registers from the values, at its first look."""
    ours = [setting[:2] for setting in group.pop("also_ours", ())]
    doubt = "unanswered" if group.pop("is_partly_written", False) else None
    old_claims = group.get("claims", [])
    if all(claim["source"] == "owner" and "expiry" not in claim for claim in old_claims):
        return
    claims = []
    back, registers = None, None
    released = [_MODE, "auto"] if has_modes else [_SETPOINT, 0]
    for claim in old_claims:
        if claim["source"] == "owner":
            then = claim.pop("then", None) or [
                claim["control"],
                claim["value"],
                claim.get("registers"),
            ]
            back, registers = then[:2], then[2] if then[2:] else None
            is_timed = "expiry" in claim
            if is_timed and _may_have_been_found(back, claim, asked, controls):
                back = released
            if not registers:
                claims.append(_owners(*back) | {"is_pending": True})
            if not is_timed:
                continue
        claims.append(claim)
        ours.append([claim["control"], claim["value"]])
    if back and forced_power({back[0]: back[1]}):
        back = released  # The lasting claim brings it back, and the record never does.
    former_registers = {key: {"former": value} for key, value in (registers or {}).items()}
    record = {"former": back, "ours": ours, "registers": former_registers, "doubt": doubt}
    group |= {"claims": claims, "overwritten": record}


def _may_have_been_found(back: list[Any], claim: Json, asked: Json, controls: Json) -> bool:
    """Version 3 also returned to a forced charge that was merely found, as after a lost file."""
    control, value = back
    if not forced_power({control: value}) or controls.get(_SETPOINT, {}).get("keep_alive"):
        return False  # It knew that a setpoint which lapses is nobody's lasting one.
    return bool(claim["control"] == control or asked.get(control) != value)


def _add_saved_settings(group: Json, saved: Json, control: str, asked: Any) -> None:
    if "overwritten" not in group:
        # The untimed command that needs them had no claim.
        value = "charge_only" if control == _MODE and asked in (None, "auto") else asked
        group.setdefault("claims", [_owners(control, value)])
        former = [_MODE, "auto"] if control == _MODE else None
        group["overwritten"] = {"former": former, "ours": [[control, value]], "registers": {}}
    group["overwritten"]["registers"] |= {key: {"former": value} for key, value in saved.items()}


def _owners(control: str, value: Any) -> Json:
    return {"source": "owner", "control": control, "value": value}
