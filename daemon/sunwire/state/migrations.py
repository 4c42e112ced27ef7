"""From each released version of the state file to the next, on plain JSON."""

from typing import Any

VERSION = 2
_REGULATED = "site/"


def migrate(devices: dict[str, dict[str, Any]], version: int) -> None:
    if version < 2:
        for record in devices.values():
            _leases_to_claims(record)
            _doubt_a_lone_battery_level(record)


def _doubt_a_lone_battery_level(record: dict[str, Any]) -> None:
    """Version 1 was written by a sunwire that took an empty storage model for a battery."""
    if [key for key in record.get("keys", ()) if key.startswith("battery_")] == ["battery_soc"]:
        record["doubted"] = ["battery_soc"]


def _leases_to_claims(record: dict[str, Any]) -> None:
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
