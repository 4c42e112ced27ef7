import json
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime

from sunwire.cli.common import columns, shown
from sunwire.config.load import find
from sunwire.schema.controls import CONTROLS
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.schema.fields import Values
from sunwire.service import control_socket

_POWERS = {"pv_power": "sun", "ac_power": "AC", "load_power": "house"}
# Each signed power, with the words for a positive value, a negative one and 0.
_FLOWS = {
    "battery_power": ("discharging", "charging", "battery"),
    "grid_power": ("importing", "exporting", "grid"),
}


async def run(args: Namespace) -> int:
    path = find(args.config)
    answer = await control_socket.ask_for_status(path)
    if answer is None:
        raise SunwireError(
            f"no running sunwire has answered for {path}; start it, or name its file with -c. "
            "After an upgrade, restart it"
        )
    if answer.problems:
        raise ConfigError("sunwire runs only its page, until you mend this:", *answer.problems)
    status = answer.overview
    if args.json:
        print(json.dumps(status, indent=2))
        return 0
    # A daemon of an earlier release tells of no schedule.
    devices = [it for it in (*status["devices"], status["site"], status.get("schedule")) if it]
    broker = "connected" if status["broker_connected"] else "NOT connected"
    print(f"sunwire {status['version']} is running, and is {broker} to its broker.\n")
    print(columns([["DEVICE", "MODEL", "STATUS", "NOW"], *map(_device_row, devices)]))
    claims = [row for device in devices for row in _claim_rows(device)]
    heading = ["DEVICE", "CONTROL", "VALUE", "HOLDER", "UNTIL", "THEN"]
    print(f"\nClaims:\n{columns([heading, *claims])}" if claims else "\nNo claim is running.")
    alarms = [f"{device['id']}: {alarm}" for device in devices for alarm in device["alarms"]]
    print("\n".join(["\nAlarms:", *alarms]) if alarms else "No alarm is active.")
    return 0


def _device_row(device: Values) -> list[str]:
    state = device["state"]
    if device["kind"] == "meter" and state.get("ac_power") is not None:
        state = state | {"ac_power": None, "grid_power": state["ac_power"]}
    status = state.get("status") or ("unknown" if state else "waiting")
    has_failed = device["error"] and status != "sleeping"
    summary = device["error"] if has_failed else ", ".join(_summary(state))
    return [device["id"], device["model"], status, summary]


def _summary(state: Values) -> Iterator[str]:
    for key, word in _POWERS.items():
        if state.get(key) is not None:
            yield f"{word} {round(state[key])} W"
    for key, (positive, negative, still) in _FLOWS.items():
        if state.get(key) is not None:
            watts = round(state[key])
            direction = negative if watts < 0 else positive
            yield f"{direction if watts else still} {abs(watts)} W"
    if state.get("battery_soc") is not None:
        yield f"battery at {round(state['battery_soc'])} %"
    if state.get("battery_mode") not in (None, "auto"):
        yield f"battery mode {state['battery_mode']}"
    if state.get("power_limit") not in (None, 100):
        yield f"limited to {state['power_limit']:g} %"
    if state.get("export_limit_status"):
        yield f"export limit {state['export_limit_status']}"
    if "running_entries" in state:
        yield f"entries now: {state['running_entries']}"
        switched_off = (key for key, value in state.items() if value is False)
        yield from (f"{key.removesuffix('_enabled')} is off" for key in switched_off)


def _claim_rows(device: Values) -> Iterator[list[str]]:
    for control, claim in device["claims"].items():
        # The value of the export limit or a Modbus client is in the state alone.
        value = device["state"].get(control) if claim["value"] is None else claim["value"]
        yield [device["id"], control, _value(control, value), claim["holder"], *_end(claim)]
        for other in claim["outranked"]:
            holder = f"{other['holder']} (outranked)"
            its = other.get("control", control)
            yield [device["id"], its, _value(its, other["value"]), holder, *_end(other)]


def _end(claim: Values) -> list[str]:
    until = "further notice"
    if claim["until"]:
        until = f"{datetime.fromisoformat(claim['until']).astimezone():%Y-%m-%d %H:%M:%S}"
    if "until_soc" in claim:
        until += f" or {claim['until_soc']:g} %"
    then = claim["then"]
    if then is None:
        return [until, ""]
    if then["value"] is None:
        return [until, "as it was"]
    return [until, f"{then['control']} {_value(then['control'], then['value'])}"]


def _value(control: str, value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return shown(value, CONTROLS[control].unit if control in CONTROLS else None)
