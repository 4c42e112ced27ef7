"""No map that loads can stall the daemon."""

import json
import random
import re
import time

import pytest

from sunwire.drivers.register_map import mapfile, patterns
from sunwire.drivers.register_map.values import Evaluation
from sunwire.schema.errors import ConfigError
from sunwire.simulator.modbus import Unit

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


def with_patterns(*texts):
    return f"{MODEL}x = {{ address = 200, when = {{ model = {json.dumps(texts)} }} }}"


def chain(link, length, table="registers"):
    links = (f"k{n + 1} = {{ {link.format(f'k{n}')} }}" for n in range(length))
    return "\n".join([f"[{table}]", "k0 = { address = 0 }", *links])


def value_of(loaded, key):
    held = dict.fromkeys(loaded.places(loaded.registers), b"\0\2")
    return Evaluation(loaded, held).value(key)


@pytest.mark.parametrize(
    "pattern",
    [
        FREEZING,
        ".*.*.*!",
        ".*.*.*.*.*.*!",
        ".*?a.*?a.*?a.*?!",
        "(a|a)*b",
        "(a|aa)+b",
        "(a+)+b",
        r"(\w+\s?)+!",
        "(?i)(ab|Ab)*!",
        "(.{1,9}){1,30}!",
        "(){4000000000}",
        "(a?){200}a{200}",
        pytest.param("a?" * 40 + "a" * 40, id="many optional parts"),
        pytest.param("(|)" * 40 + "!", id="many empty choices"),
        pytest.param("(" * 30 + "a" + ")" * 30, id="deep"),
        pytest.param("(" * 2000 + "a" + ")" * 2000, id="too deep to parse"),
        r"(.*)\1",
        "(a)?(?(1)b|c)",
        "(?=(a+)+b).*",
        "(?>(a+)+b)",
    ],
)
def test_a_slow_pattern_is_refused(load, pattern):
    with pytest.raises(ConfigError, match=r"registers\.x\.when: .* limit of 2,000,000 steps"):
        load(with_patterns(pattern))


@pytest.mark.parametrize(
    "pattern",
    [
        "",
        "SUN.*",
        ".*SUN.*KTL.*",
        ".*-.*-[0-9]+",
        r"\d+\.\d+\.\d+\.\d+",
        r"(\d+\.)+\d+",
        r"\w+\s+\w+\s+\w+",
        r"^SUN2000-\d+(\.\d+)?KTL-[LM]\d+( .*)?$",
        "(?i)sh[0-9.]+(rt|rs|t)(-v[0-9]+)?",
        "(?!SDongle).+",
        "[^-]+-[^-]+-[^-]+-.*",
        "(AB|CD)+",
        "([0-9A-F]{2}){8}",
        "[A-Z]{2,4}[0-9]{6,12}[A-Z0-9]*",
        pytest.param("|".join(f"{n}K-ET" for n in range(200)), id="many names"),
    ],
)
def test_an_ordinary_pattern_passes(load, pattern):
    load(with_patterns(pattern))


def test_a_pattern_is_judged_by_the_longest_text_of_its_key(load):
    load(with_patterns(".*SUN.*KTL.*M.*").replace("length = 125", "length = 8"))
    long_text = "a" * 300_000
    for entry in (f'text = "{long_text}"', f'address = 0, enum = {{ 1 = "{long_text}" }}'):
        with pytest.raises(ConfigError, match="steps on its 300,000 characters"):
            load(with_patterns(".*a.*!").replace(MODEL, f"[registers]\nmodel = {{ {entry} }}\n"))


def test_whatever_passes_is_quick():
    dice = random.Random(1)

    def part(depth):
        if depth and dice.random() < 0.4:
            atom = f"({'|'.join(sequence(depth - 1) for _ in range(dice.randint(1, 2)))})"
        else:
            atom = dice.choice(["a", "a", "b", ".", "[ab]", "[^b]", r"\w"])
        return atom + dice.choice(["", "", "", "?", "*", "+", "*?", "{2,9}"])

    def sequence(depth):
        return "".join(part(depth) for _ in range(dice.randint(0, 4)))

    candidates = (sequence(2) + "!" for _ in range(1500))
    passed = [each for each in candidates if patterns.steps(each, 250) <= 2_000_000]
    assert len(passed) > 300
    for pattern in passed:
        for text in ("a" * 250, "ab" * 125, "b" * 250, "aab" * 83):
            began = time.process_time()
            re.fullmatch(pattern, text)
            assert time.process_time() - began < 0.25, pattern


@pytest.mark.parametrize(
    "text",
    [
        'recognise = {{ model = "{0}" }}\n{1}x = {{ address = 200 }}',
        '{1}x = {{ address = 200, unless = {{ model = [1, ["{0}"]] }} }}',
        '{1}x = [{{ address = 200 }}, {{ address = 201, negate_if = {{ model = "{0}" }} }}]',
        '{1}x = {{ address = 200 }}\n[meter]\nwhen = {{ y = "{0}" }}\nregisters.y.address = 9',
        '{1}x = {{ address = 200 }}\n[meter.registers]\ny = {{ address = 9, when.z = "{0}" }}',
    ],
)
def test_a_pattern_is_checked_wherever_it_stands(load, text):
    with pytest.raises(ConfigError, match="limit of 2,000,000 steps"):
        load(text.format(FREEZING, MODEL))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (with_patterns("("), "a text pattern"),
        (with_patterns("a{99999999999999999999}"), "a text pattern"),
        (with_patterns(*(f".*a.*{n}.*" for n in range(20))), "limit of 10,000,000 steps"),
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
    "text", [with_patterns(FREEZING), chain(LINKS["when"], 2000)], ids=["pattern", "chain"]
)
async def test_check_tells_the_limit(rig, text):
    (rig.folder / "map.toml").write_text(text)
    await rig.attach("it", Unit(), "register_map", map="map.toml")
    done = await rig.cli("check", "-c", rig.write())
    assert (done.code, "the limit of" in done.err) == (2, True)
