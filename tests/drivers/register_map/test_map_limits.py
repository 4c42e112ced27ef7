"""No map that loads can stall the daemon."""

import asyncio
import json

import pytest

from sunwire.drivers.register_map import mapfile
from sunwire.drivers.register_map.values import Evaluation
from sunwire.schema.errors import ConfigError, DeviceError
from sunwire.simulator.modbus import TcpBus, Unit
from tests.support.virtual import MemoryPort, on_virtual_time

MODEL = '[registers]\nmodel = { address = 0, type = "string", length = 125 }\n'
FREEZING = "(((.*)*)*)*!"
LINKS = {
    "when": 'address = 0, when = "{}"',
    "unless": "address = 0, unless = {{ {} = 9 }}",
    "negate_if": "address = 0, negate_if = {{ {} = 9 }}",
    "sum": 'sum = ["{}"]',
    "product": 'product = ["{}"]',
    "mean": 'mean = ["{}"]',
}


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "map.toml").write_text(text)
        return mapfile.load(tmp_path / "map.toml")

    return loaded


@pytest.mark.parametrize("given", ["missing = {}", 'missing = "{}"', 'enum = {{ {} = "a" }}'])
def test_a_number_too_long_to_show_is_refused(load, given):
    with pytest.raises(ConfigError, match="too long"):
        load(f"{MODEL}x = {{ address = 200, {given.format('0x' + 'f' * 5000)} }}")


def with_patterns(*texts):
    return f"{MODEL}x = {{ address = 200, when = {{ model = {json.dumps(texts)} }} }}"


def chain(link, length, table="registers"):
    links = (f"k{n + 1} = {{ {link.format(f'k{n}')} }}" for n in range(length))
    return "\n".join([f"[{table}]", "k0 = { address = 0 }", *links])


def value_of(loaded, key, model="a" * 250):
    held = dict.fromkeys(loaded.places(loaded.registers), b"\0\2")
    held |= dict.fromkeys(loaded.places(loaded.registers.keys() & {"model"}), model.encode())
    return Evaluation(loaded, held).value(key)


@pytest.mark.parametrize(
    "pattern",
    [
        FREEZING,
        ".*.*.*.*.*.*!",
        ".*?a.*?a.*?a.*?a.*?a.*?!",
        "(a|a)*b",
        "(a|aa)+b",
        "(a+)+b",
        r"(\w+\s?)+!",
        "(?i)(aa|Aa)*!",
        "(.{1,9}){1,30}!",
        "(){4000000000}",
        "(|a){4000000000}",
        "(a?){200}a{200}",
        pytest.param("a?" * 40 + "a" * 40, id="many optional parts"),
        pytest.param("(|)" * 40 + "!", id="many empty choices"),
        r"(.*)(.*)(.*)(.*)(.*)\1!",
        "(?=(a+)+b).*",
        "(?>(a+)+b)",
    ],
)
def test_a_slow_pattern_is_cut_short(load, pattern):
    with pytest.raises(DeviceError, match=r"limit of 0\.1 s; simplify"):
        value_of(load(with_patterns(pattern)), "x")


def test_many_patterns_share_the_limit(load):
    loaded = load(with_patterns(*(f".*.*.*{number}" for number in range(1000))))
    with pytest.raises(DeviceError, match=r"limit of 0\.1 s"):
        value_of(loaded, "x")


@on_virtual_time
async def test_a_slow_pattern_costs_no_other_device_a_poll(virtual, tmp_path):
    unit = Unit()
    unit.put(0, [0x6161] * 201)
    for name, pattern in (("slow", FREEZING), ("quick", "a+")):
        (tmp_path / f"{name}.toml").write_text(with_patterns(pattern))
        options = {"map": f"{name}.toml"}
        virtual.add(name, MemoryPort(TcpBus({1: unit})), "register_map", options=options)
    await asyncio.sleep(99)
    assert "simplify them" in virtual.pollers["slow"].device.error
    assert [state["x"] for _, state in virtual.states["quick"]] == [0x6161] * 20


@pytest.mark.parametrize(
    ("pattern", "model"),
    [
        (".*SUN.*KTL.*", "a" * 120 + "SUN2000-5KTL" + "a" * 118),
        (r"\d+\.\d+\.\d+\.\d+", "1.22.333.4444"),
        (r"^SUN2000-\d+(\.\d+)?KTL-[LM]\d+( .*)?$", "SUN2000-4.6KTL-L1"),
        ("(?i)sh[0-9.]+(rt|rs|t)(-v[0-9]+)?", "SH6.0RT-V112"),
        ("(?!SDongle).+", "SUN2000"),
        ("([0-9A-F]{2}){8}", "0123456789ABCDEF"),
        ("|".join(f"{n}K-ET" for n in range(200)), "199K-ET"),
    ],
    ids=lambda each: each[:20],
)
def test_an_ordinary_pattern_tells_texts_apart(load, pattern, model):
    loaded = load(with_patterns(pattern))
    assert (value_of(loaded, "x", model), value_of(loaded, "x", "SDongle")) == (2, None)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (with_patterns("("), "a text pattern"),
        (with_patterns("a{99999999999999999999}"), "a text pattern"),
        (with_patterns("(" * 2000 + "a" + ")" * 2000), "a text pattern"),
        (with_patterns("a" * 10_001), "limit of 10,000 letters"),
        (chain("address = 0", 20_000), "limit of 30,000 values"),
        (f"spans = {[[0, 1]] * 400}\n{MODEL}", "limit of 1,000 values"),
        (f"{MODEL}x = {{ address = 200, missing = {'[' * 50}{']' * 50} }}", "nested too deeply"),
        (chain("address = 0", 1) + "\n" + chain(LINKS["when"], 51, "meter.registers"), "of 50"),
    ],
    ids=lambda each: each[-24:],
)
def test_another_limit(load, text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load(text)


@pytest.mark.parametrize("link", LINKS)
def test_a_chain_has_a_limit(load, link):
    assert value_of(load(chain(LINKS[link], 50)), "k50") == 2
    with pytest.raises(ConfigError, match=r"'k51' depends on a chain .* limit of 50"):
        load(chain(LINKS[link], 51))


def test_products_of_products_do_not_grow_without_end(load):
    products = (f'k{n + 2} = {{ product = ["k{n}", "k{n + 1}"] }}' for n in range(49))
    loaded = load("\n".join([chain("address = 0", 1), *products]))
    assert (value_of(loaded, "k5"), value_of(loaded, "k50")) == (256, None)


@pytest.mark.parametrize(
    "text", [with_patterns("a" * 10_001), chain(LINKS["when"], 2000)], ids=["pattern", "chain"]
)
async def test_check_tells_the_limit(rig, text):
    (rig.folder / "map.toml").write_text(text)
    await rig.attach("it", Unit(), "register_map", map="map.toml")
    done = await rig.cli("check", "-c", rig.write())
    assert (done.code, "the limit of" in done.err) == (2, True)
