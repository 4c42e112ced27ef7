"""Edits of a file, whichever way it is laid out. Python's own parser reads the results."""

import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunwire.config.editing import Document

PLAIN = """\
# The house
[devices.roof]  # south
driver = 'sunspec'
host = "a"   # fixed in the router

# The barn is on the long cable.
[devices.barn]
driver = "sunspec"
host = "b"
[devices.barn.fallback]
power_limit = 30

# Totals
[site]
grid_meter = "roof"
"""
LAYOUTS = [
    PLAIN,
    PLAIN.replace("[devices.barn", "[Devices.barn").replace("host", "HOST"),
    '[devices.roof]\nhost = "a"\n# Totals\n[site]\nname = "x"\n[devices.barn]\nhost = "b"',
    '[devices]\nroof = { host = "a" }  # south\nbarn = { host = "b" }\n',
    'devices = { roof = { host = "a" }, barn = { host = "b" } }\n',
    '# The house\ndevices.roof.host = "a"\ndevices.barn.host = "b"\nsite.name = "x"\n',
    '[devices]\nroof.host = "a"\nbarn.host = "b"\n[site.export_limit]\nlimit = 1\n',
]


def edited(text):
    return Document(Path("sunwire.toml"), text)


def test_a_change_touches_nothing_else():
    document = edited(PLAIN)
    document.update(("devices", "roof"), {"host": "c", "driver": "sunspec", "access": "control"})
    assert document.text == PLAIN.replace(
        'host = "a"   # fixed in the router\n',
        'host = "c"   # fixed in the router\naccess = "control"\n',
    )


def test_a_removed_table_leaves_the_comments_of_its_neighbours():
    document = edited(PLAIN)
    document.remove("devices", "barn")
    assert "\n# Totals\n[site]\n" in document.text
    assert [*tomllib.loads(document.text)["devices"]] == ["roof"]


def test_a_new_table_comes_between_no_comment_and_its_table():
    document = edited(PLAIN)
    document.update(("devices", "shed"), {"host": "c"})
    assert document.text == PLAIN + '\n[devices.shed]\nhost = "c"\n'


@pytest.mark.parametrize("text", LAYOUTS)
def test_each_layout_takes_each_edit(text):
    document = edited(text)
    document.update(("devices", "roof"), {"host": "c", "unit": 2, "fallback": {"power_limit": 5}})
    document.update(("devices", "roof"), {"fallback": {"battery_mode": "auto"}})
    document.update(("devices", "Shed"), {"host": "d"})
    document.update(("site", "export_limit"), {"devices": ["roof"]})
    document.update(("site",), {"grid_meter": "Shed"})
    document.remove("devices", "barn")
    tables = tomllib.loads(document.text.replace("HOST", "host"))
    roof = {"host": "c", "unit": 2, "fallback": {"battery_mode": "auto"}}
    assert tables["devices"]["roof"].items() >= roof.items()
    assert ({*tables["devices"]}, tables["site"]["grid_meter"]) == ({"roof", "Shed"}, "Shed")
    assert tables["site"]["export_limit"]["devices"] == ["roof"]
    assert all(line in document.text for line in text.splitlines() if line.startswith("#"))


@given(st.text())
def test_text_stays_text(name):
    document = edited(PLAIN)
    document.update(("devices", "roof"), {"name": name})
    assert tomllib.loads(document.text)["devices"]["roof"]["name"] == name


@pytest.mark.parametrize(
    "settings",
    [
        "[schedule.a.set]\nb = 1  # why\nC = 2\n",
        "set.b = 1  # why\nset.C = 2\n",
        "set = { b = 1, C = 2 }  # why\n",
    ],
)
def test_one_of_several_settings_changes_in_its_place(settings):
    text = f'[schedule.a]\ndays = [\n  "tue",  # cheap\n]\n{settings}'
    document = edited(text)
    document.update(("schedule", "a"), {"set": {"b": 5, "C": 2}, "days": ["mon", "tue"]})
    assert document.text == text.replace("b = 1", "b = 5").replace("[\n", '[\n  "mon",\n')
    document.update(("schedule", "a"), {"set": {"d": 1}})
    assert tomllib.loads(document.text)["schedule"]["a"]["set"] == {"d": 1}


def test_comments_in_a_list_and_after_a_removed_key_stay():
    listed = '[site]\ndevices = [\n  "a",  # east\n  "b",\n]\ngrid_invert = true  # since May\n'
    document = edited(listed)
    document.update(("site",), {"devices": ["a", "c"], "grid_invert": None})
    assert tomllib.loads(document.text) == {"site": {"devices": ["a", "c"]}}
    assert '"a",  # east\n' in document.text and "\n# since May\n" in document.text
