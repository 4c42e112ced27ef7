import shutil
import struct
from pathlib import Path

import pytest

from sunwire.drivers.register_map import mapfile
from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import Unit, words

EXAMPLE = Path(__file__).parents[3] / "config/meter-map.toml"


async def attach_map(rig, text, unit, **keys):
    (rig.folder / "map.toml").write_text(text)
    return await rig.attach("it", unit, "register_map", map="map.toml", **keys)


def example_meter():
    unit = Unit()
    unit.put(0xFC00, [1, 2])
    unit.put(20, [2, 60])
    unit.inputs = dict(enumerate(words(struct.pack(">f8xf8xf", 235.7, 1.5, -353.5))))
    unit.inputs |= dict(enumerate(words(struct.pack(">ff", 1234.567, 8.1)), 72))
    return unit


async def test_the_example_map(rig):
    unit = example_meter()
    await attach_map(rig, EXAMPLE.read_text(), unit, access="installer")
    await rig.start()
    await rig.state("it", ac_voltage=235.7, ac_power=-353.5, energy_import=1234567, tariff="Night")
    assert rig.mqtt.latest["sunwire/it/info"]["serial_number"] == "65538"
    assert rig.mqtt.latest["sunwire/it/settings"] == {"backlight": 60}
    assert (await rig.command("it", "backlight", 121))["status"] == "rejected"
    assert (await rig.command("it", "backlight", 5))["status"] == "ok"
    assert list(unit.writes) == [(21, [5])]


@pytest.mark.parametrize(
    ("entry", "registers", "value"),
    [
        ('type = "int32"', "FF43 9EB2", -12345678),
        ('type = "uint32", word_order = "little"', "614E 00BC", 12345678),
        ('type = "uint64"', "0020 0000 0000 0001", 2**53 + 1),
        ('type = "int64", word_order = "little", scale = 0.001', "FC18 FFFF FFFF FFFF", -1),
        ('type = "float32", word_order = "little"', "B333 436B", 235.7),
        ('type = "float32"', "7FC0 0000", None),
        ('type = "float64"', "406D 7666 6666 6666", 235.7),
        ('type = "string", length = 3', "4845 4C4C 4F21", "HELLO!"),
        ("scale = 0.1", "0003", 0.3),
        ("negate = true", "0003", -3),
        ("scale = 0.1, offset = -100", "0542", 34.6),
        ('type = "uint32", high_word = 7', "0001 FFFF 0002", 0x20001),
        ("mask = 0x0F00", "1234", 2),
        ("version = [4, 4, 8]", "1403", "1.4.3"),
        ("missing = [1, 3]", "0003", None),
        ('missing = "0x8000"', "8000", None),
        ('type = "int32", unavailable = "largest"', "7FFF FFFF", None),
        ('type = "int32", unavailable = "largest"', "FFFF FFFF", -1),
        ('type = "int32", unavailable = "largest_high_word"', "7FFF 1234", None),
        ('type = "int16", missing = 0x8000', "8000", None),
        ('enum = { 1 = "On" }', "0007", "7"),
    ],
)
async def test_types(rig, entry, registers, value):
    unit = Unit()
    unit.put(5, words(bytes.fromhex(registers)))
    await attach_map(rig, f"[registers]\nthing = {{ address = 5, {entry} }}", unit)
    assert (await rig.read("it"))["thing"] == value


async def test_common_controls_alarm_bits_and_function_6(rig):
    unit = Unit()
    unit.put(0, [1000, 1, 5])
    text = """kind = "inverter"
        write_function = 6
        [registers]
        power_limit = { address = 0, scale = 0.1, access = "control", min = 0, max = 100 }
        enabled = { address = 1, access = "control" }
        alarms = { address = 2, bits = { 0 = "Hot" } }"""
    await attach_map(rig, text, unit, access="control", serial=True)
    await rig.start()
    await rig.state("it", power_limit=100, enabled=True, alarms=["Hot", "Bit 2"])
    assert (await rig.command("it", "power_limit", 42.5))["value"] == 42.5
    assert (await rig.command("it", "enabled", "OFF"))["value"] is False
    assert [each.hex() for each in unit.requests if each[0] != 3] == ["06000001a9", "0600010000"]


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ("x = { adress = 1 }", "registers.x.adress: unknown key; did you mean `address`?"),
        ('x = { address = 1, type = "uint23" }', "did you mean `uint32`?"),
        ('x = { address = 1, type = "float" }', "choose from float32, float64"),
        ('x = { address = 1, type = "string" }', "needs `length`"),
        ('x = { address = 65535, type = "uint32" }', "runs past"),
        ('ac_power = { address = 1, unit = "kW" }', "is always in W"),
        ('ac_power = { address = 1, type = "string", length = 1 }', "is a number"),
        ('status = { address = 1, enum = { 1 = "runing" } }', "did you mean `running`?"),
        ('x = { address = 1, access = "control" }', "needs `min`"),
        ('x = { address = 1, access = "control", min = -1, max = 1 }', "do not fit uint16"),
        (
            'x = { address = 1, table = "input", access = "control", min = 0, max = 1 }',
            "cannot be written",
        ),
        ('x = { address = 1, enum = { a = "b" } }', "registers.x.enum"),
        ("power_limit = { address = 1 }", "is a control"),
        ('"x\') }}" = { address = 1 }', "a key has"),
        ('x = { address = 1, type = "int32" }\ny = { address = 2 }', "registers.y: overlaps `x`"),
        ("", "describes no value"),
        ("x = { scale = 2 }", "`address` is missing"),
        ('x = { address = 1, text = "a" }', "stands in place of a register"),
        ('ac_power = { text = "a" }', "is a number"),
        ('battery_status = { text = "chargin" }', "did you mean `charging`?"),
        ('x = { sum = ["y"] }', "has no 'y'"),
        ('x = { address = 1, when = "x" }', "depends on itself"),
        (
            "x = { address = 1, when = { y = { least = 1 } } }\ny = { address = 2 }",
            "'y' must be true",
        ),
        ("x = { address = 1, high_word = 3 }", "32-bit"),
        (
            'x = { address = 1, mask = 3, access = "control", min = 0, max = 1 }',
            "no plain register",
        ),
    ],
)
def test_a_wrong_map_is_refused_by_entry(tmp_path, entry, complaint):
    (tmp_path / "map.toml").write_text(f"[registers]\n{entry}\n")
    with pytest.raises(ConfigError) as raised:
        mapfile.load(tmp_path / "map.toml")
    assert complaint in str(raised.value)


async def test_a_wrong_address_is_named(rig):
    await attach_map(rig, "[registers]\ndc_power = { address = 3000 }\n", Unit())
    done = await rig.cli("read", "-c", rig.write())
    assert (done.code, "dc_power from holding registers 3000" in done.err) == (1, True)


async def test_check_refuses_a_wrong_map(rig):
    await attach_map(rig, "[registers]\nx = { address = -1 }\n", Unit())
    done = await rig.cli("check", "-c", rig.write())
    assert (done.code, "map.toml: registers.x.address: must be" in done.err) == (2, True)


def test_a_map_as_people_save_it(tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    text = (
        EXAMPLE.read_text().replace("address = 72", 'Address = "72"').replace("float32", "Float32")
    )
    (tmp_path / "odd.toml").write_text(text, encoding="utf-16", newline="\r\n")
    assert mapfile.load(tmp_path / "odd.toml") == mapfile.load(EXAMPLE)
