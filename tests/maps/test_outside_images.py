"""Every map on every image of a real device. These are not part of this repository."""

import json
from pathlib import Path

import pytest

from sunwire.simulator.capture import Replay, read_capture
from tests.support.maps import maps_that_take, read_by
from tests.support.virtual import on_virtual_time
from tests.support.wires import CAPTURES, CASES

IMAGES = [
    *(sorted(Path(CASES).glob("*/*.json")) if CASES else []),
    *(sorted(Path(CAPTURES).glob("*.json")) if CAPTURES else []),
]
# Their truths leave room for rounding, and have tests of their own in tests/drivers.
TESTED_ELSEWHERE = ("makers", "field", "owners", "sunspec", "captures")
pytestmark = [
    on_virtual_time,
    pytest.mark.skipif(not IMAGES, reason="SUNWIRE_CASES and SUNWIRE_CAPTURES name no folders"),
]


def each_of(paths):
    return pytest.mark.parametrize("path", paths or [Path("none")], ids=lambda path: path.stem)


@each_of(IMAGES)
@pytest.mark.parametrize("fills_holes", [False, True])
async def test_one_map_takes_it_unless_it_has_sunspec(path, fills_holes):
    unit = Replay(read_capture(path))
    taken_by = await maps_that_take(unit, fills_holes=fills_holes)
    assert len(taken_by) == (0 if unit.sunspec_bases else 1), taken_by


@each_of([path for path in IMAGES if path.parent.name not in TESTED_ELSEWHERE])
async def test_that_map_gives_its_truth(path):
    unit, facts = Replay(read_capture(path)), json.loads(path.read_text())
    [name] = await maps_that_take(unit)
    values = await read_by(name, unit)
    truth = facts["truth"] | facts.get("identity", {})
    assert {key: values.get(key) for key in truth} == truth
    for key, allowed in facts.get("either", {}).items():
        assert values.get(key) in allowed, key
    if meter_truth := facts.get("meter_truth"):
        meter = await read_by(name, unit, subdevice=2)
        assert {key: meter.get(key) for key in meter_truth} == meter_truth
