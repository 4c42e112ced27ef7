"""One file for a bug report or a success report. It holds no serial number, address or password."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from sunwire import __version__
from sunwire.config.model import SITE
from sunwire.schema.fields import Values
from sunwire.verify.checks import Check
from sunwire.verify.plant import Plant
from sunwire.verify.trace import Trace

_FORMAT = 1
_MOST_SAMPLES = 30
_TELLING_LENGTH = 5  # A shorter serial number could turn up anywhere by chance.
# These say what a device is and how it is read, and nothing of where it is.
_OF_THE_IDENTITY = ("kind", "manufacturer", "model", "firmware", "rated_power")
_OF_THE_TABLE = ("driver", "invert", "interval")


def report_of(devices: Mapping[str, Values], checks: Sequence[Check] = ()) -> Values:
    without_errors = [msgspec.structs.replace(each, error=None) for each in checks]
    return {
        "report": _FORMAT,
        "sunwire_version": __version__,
        "checks": msgspec.to_builtins(without_errors),
        "devices": devices,
    }


def report_on(
    plant: Plant,
    checks: Sequence[Check],
    traces: Mapping[str, Trace],
    dumps: Mapping[str, list[Values]],
) -> Values:
    """`dumps` has each device that the report is about."""
    devices = {name: _about(plant, name, traces.get(name), dumps[name]) for name in dumps}
    report = report_of(devices, [each for each in checks if each.device in (*devices, SITE)])
    site = plant.config.site
    if site and site.table.grid_meter in devices:
        report["site"] = {
            "grid_meter": site.table.grid_meter,
            "grid_invert": site.table.grid_invert,
        }
    return without_serial_numbers(report, plant)


def without_serial_numbers(report: Values, plant: Plant) -> Values:
    masked: Values = _masked(report, _masks(plant))
    return masked


def _about(plant: Plant, name: str, trace: Trace | None, dumps: list[Values]) -> Values:
    config, device = plant.config.devices[name], plant.device(name)
    identity = device.identity if device else None
    return {
        **{key: getattr(identity, key, None) for key in _OF_THE_IDENTITY},
        **{key: getattr(config.table, key) for key in _OF_THE_TABLE},
        "framing": config.framing,
        "samples": _samples(trace) if trace else {},
        "dumps": dumps,
    }


def _samples(trace: Trace) -> dict[str, list[float | None]]:
    every = math.ceil(len(trace.times) / _MOST_SAMPLES)
    seconds = [round(each - trace.times[0], 1) for each in trace.times]
    return {
        key: [None if math.isnan(value) else value for value in column[::every]]
        for key, column in ({"seconds": seconds} | trace.columns).items()
    }


def _masks(plant: Plant) -> dict[str, str]:
    """A dump masks the serial number's own place. A copy may be elsewhere, or in a device's id."""
    identities = (commander.device.identity for commander in plant.commanders.values())
    serial_numbers = dict.fromkeys(each.serial_number for each in identities if each)
    masks = {}
    for number, serial in enumerate(serial_numbers):
        if serial and len(serial) >= _TELLING_LENGTH:
            mask = str(number).zfill(len(serial))  # Two ids must not become the same.
            for in_hex in (_in_hex(serial), _in_hex(_swapped(serial))):
                masks[in_hex] = "30" * (len(in_hex) // 2)
            masks[serial] = mask
    return masks


def _in_hex(text: str) -> str:
    return text.encode().hex()


def _swapped(text: str) -> str:
    """Some devices have the two characters of each register the other way round."""
    return "".join(low + high for high, low in zip(text[::2], text[1::2], strict=False))


def _masked(part: Any, masks: Mapping[str, str]) -> Any:
    if isinstance(part, dict):
        return {_masked(key, masks): _masked(value, masks) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [_masked(each, masks) for each in part]
    if isinstance(part, str):
        for secret, mask in masks.items():
            part = re.sub(re.escape(secret), mask, part, flags=re.IGNORECASE)
    return part
