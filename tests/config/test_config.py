import codecs
import os
from pathlib import Path

import pytest

from sunwire.config.load import find, load
from sunwire.schema.errors import ConfigError

EXAMPLE = Path(__file__).parents[2] / "config/sunwire.toml"
TEXT = EXAMPLE.read_text()
ROOF = '[devices.roof]\ndriver = "sunspec"\nhost = "h"\n'


def loaded(folder, content, **environment):
    path = folder / "sunwire.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(path, environment=environment)


def problems(folder, content):
    with pytest.raises(ConfigError) as raised:
        loaded(folder, content)
    assert all(each.startswith(str(folder / "sunwire.toml")) for each in raised.value.problems)
    return raised.value.problems


def serial(name, driver, keys=""):
    return f'[devices.{name}]\ndriver = "{driver}"\nserial = "port"\n{keys}\n'


def test_the_example():
    config = load(EXAMPLE)
    assert [[device.id for device in bus] for bus in config.buses] == [["roof", "meter"], ["barn"]]
    assert (config.devices["roof"].name, config.devices["barn"].port.settings) == (
        "Dach Süd",
        "9600 8N1",
    )


def test_one_device_is_enough(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/x")
    config = loaded(tmp_path, ROOF)
    roof = config.devices["roof"]
    assert (roof.name, str(roof.port), roof.framing, roof.table.access) == (
        "roof",
        "h:502",
        "tcp",
        "read",
    )
    assert (config.mqtt.address, config.state_dir, config.page) == (
        ("localhost", 1883),
        Path("/var/lib/x"),
        None,
    )


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("[mqtt]", "[MQTT]")
        .replace("[devices.meter", "[Devices.meter")
        .replace("host =", "Host ="),
        TEXT.replace('"sunspec"', '"SunSpec"').replace('"read"', '"READ"'),
        TEXT.replace("= 200", '= "200"').replace("= 5", '= " 5.0"'),
        TEXT.replace("[mqtt]", "[mqtt]\nvalue_topics = False\ntls = 'no'"),
    ],
    ids=["mark", "CRLF", "UTF-16", "unmarked", "1252", "keys", "words", "numbers", "booleans"],
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert loaded(tmp_path, content) == loaded(tmp_path, TEXT)


def test_all_mistakes_are_listed_at_once(tmp_path):
    text = (
        '[mqt]\n[devices.a]\ndriver = "sunspek"\nintervall = 5\n'
        + ROOF
        + 'access = "controll"\nunit = 300\n'
    )
    assert [each.split(": ", 1)[1] for each in problems(tmp_path, text)] == [
        "mqt: unknown key; did you mean `mqtt`?",
        "devices.a.driver: 'sunspek' is not known; did you mean `sunspec`?",
        "devices.a.intervall: unknown key; did you mean `interval`?",
        "devices.roof.unit: must be a whole number without a unit, at least 0 and at most 255",
        "devices.roof.access: 'controll' is not known; did you mean `control`?",
    ]


def test_syntax_mistakes_name_their_lines_and_never_a_password(tmp_path):
    first, second = problems(tmp_path, "[mqtt]\npassword = s3cret\n" + ROOF + "interval = 0,5\n")
    assert ("line 2" in first, "quotes" in first, "s3cret" in first) == (True, True, False)
    assert ("line 6" in second, "with a point" in second) == (True, True)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "has no device"),
        ("#" * 2**20 + "\n", "larger than 1 MiB"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a" + ".a" * 100_000 + " = 1", "nested too deeply"),
        (ROOF + "unit = " + "9" * 5000, "too long"),
        (ROOF + "unit = 0x" + "f" * 5000, "too long"),
        (ROOF.replace("roof", "site"), 'not "bridge" or "site"'),
        (ROOF.replace("roof", '"a/#"'), "only letters"),
        (ROOF + ROOF, "given twice"),
        (ROOF + "Host = 'x'", "given twice"),
        (ROOF + "interval = nan", "interval: must be a number"),
        (ROOF + "state_dir = 'x'", "at the top of the file"),
        (ROOF + "unit = 1.5", "whole number"),
        (ROOF.replace("sunspec", "goodwe-et"), '"register_map"`, and `map = "goodwe-et"`'),
        (ROOF.replace("sunspec", "Sungrow_SH"), 'and `map = "sungrow-sh"`'),
        (ROOF.replace("sunspec", "goodwe"), '`map = "goodwe-dt"` or `map = "goodwe-et"`'),
        (ROOF.replace("sunspec", "sunsynk"), '`map = "deye-single-phase"` or'),
        (ROOF.replace("sunspec", "mine.toml"), "give the file as `map`"),
        (ROOF.replace("sunspec", "SolarEdge"), 'write `driver = "sunspec"`'),
        (ROOF.replace("sunspec", "sma"), '"sunspec"`, or else write `driver = "register_map"`'),
        (ROOF.replace("sunspec", "fronius"), "`sunspec` for a GEN24"),
        (ROOF.replace('driver = "sunspec"', 'map = "goodwe-et"'), 'driver = "register_map"'),
        (ROOF + 'map = "goodwe-et"', 'goes with `driver = "register_map"`'),
        (ROOF.replace("host", "ip"), "ip: unknown key; did you mean `host`?"),
        (ROOF.replace("sunspec", "sun2000"), '`map = "huawei-sun2000"`'),
        (ROOF.replace("sunspec", "solarman"), "that goes in `framing`"),
        (ROOF + "address = 3", "did you mean `unit`?"),
        (serial("a", "conext_rl", "address = 3"), "did you mean `unit`?"),
        (ROOF + "type = 'tcp'", "did you mean `framing`?"),
        (ROOF.replace('"h"', '"/dev/ttyUSB0"'), "a serial port goes in `serial`"),
        (ROOF + "slave_id = 2", "did you mean `unit`?"),
        (ROOF + "[mqtt]\nbroker = 'b'", "mqtt.broker: unknown key; did you mean `host`?"),
        (ROOF.replace('host = "h"', 'port = "/dev/ttyUSB0"'), "a serial port goes in `serial`"),
        (ROOF + "unit = true", "whole number"),
        (ROOF + "serial = 'x'", "either `host` or `serial`"),
        (ROOF + "baudrate = 9600", "set it in the gateway"),
        (ROOF + "kind = 'inverter'", "unknown key"),
        (ROOF + "fallback = { power_limit = 130 }", "from 0 to 100"),
        (ROOF + "fallback = { battery_window = 5 }", '"min": a'),
        (ROOF + "fallback = { power_limt = 30 }", "did you mean `power_limit`?"),
        (ROOF + "[mqtt]\nbase_topic = 'a/#'", "without + or #"),
        (ROOF + "[mqtt]\nca_file = 'ca.pem'", "add `tls = true`"),
        (ROOF + "[mqtt]\nusername = 'u'\npassword_file = 'none'", "cannot be read"),
        (ROOF + "[http]\nlisten = 'a:b'", "address and port"),
        (ROOF + ROOF.replace("roof", "two").replace('"h"', '"H"'), "`roof` already has unit 1"),
        (ROOF + ROOF.replace("roof", "b") + "unit = 2\nframing = 'rtu'", "the same `framing`"),
        (
            serial("a", "conext_rl") + serial("b", "solarinvert", "unit = 11"),
            "57600 8N1 instead of 9600 8N1",
        ),
        (
            serial("a", "conext_rl") + serial("b", "fronius_ifp", "baudrate = 9600"),
            "cannot share a line",
        ),
        (serial("a", "sunspec", "unit = 0"), "broadcast"),
        (ROOF + "unit = 0\nframing = 'rtu'", "broadcast"),
        (serial("a", "fronius_ifp", "unit = 100"), "from 0 to 99"),
        (serial("a", "solarinvert", "battery_voltage_min = 44"), "give both"),
        (serial("a", "register_map"), "`map` is missing"),
        (ROOF + "[site]\ngrid_meter = 'rof'", "did you mean `roof`?"),
        (ROOF + "[site.export_limit]\ndevices = ['roof']", "needs `grid_meter` or `grid_topic`"),
        (ROOF + "[site]\npv_topics = [{ key = 'power' }]", "`topic` is missing"),
        (ROOF + "[site]\npv_topics = [{ topic = 'a', scal = 2 }]", "did you mean `scale`"),
        (ROOF + "[site]\npv_topics = [{ topic = 'a', scale = 0 }]", "must not be 0"),
        (ROOF + "[site]\npv_topics = ['a/#']", "must be one topic"),
        (ROOF + "[site]\npv_topics = ['a', { topic = 'a' }]", "would count 'a' twice"),
        (ROOF + "[site]\npv_topics = ['a ']", "remove the space around 'a '"),
        (ROOF + "[site]\npv_topics = ['sunwire/site/state']", "the site's own state"),
        (ROOF + "[site]\ngrid_topic = 'a'\ngrid_import_key = 'b'", "did you mean `grid_key`"),
        (ROOF + "[site]\ngrid_topic = 'a'\ngrid_key = 'b'\ngrid_export_key = 'b'", "is the same"),
        (ROOF + "[site]\npv_topics = [7]", "must be a list such as"),
        (ROOF + "[site]\ngrid_topic = 'a'\npv_topics = 'a'", "names the grid's power"),
        (ROOF + "[site]\ngrid_topic = 'a'\ngrid_export_key = 'b'", "needs a `grid_key`"),
        (ROOF + "[site.export_limit]\ndevices = ['roof']", 'needs `access = "control"`'),
        (serial("a", "conext_rl") + "[site.export_limit]\ndevices = ['a']", "permanent memory"),
        (serial("a", "solarinvert") + "[site.export_limit]\ndevices = ['a']", "min_write_interval"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_explained(tmp_path, text, complaint):
    assert complaint in "\n".join(problems(tmp_path, text))


def test_one_port_under_two_names_is_one_bus(tmp_path):
    (tmp_path / "alias").symlink_to(tmp_path / "port")
    text = serial("a", "fronius_ifp") + serial("b", "fronius_ifp", "kind = 'sensor_card'").replace(
        "port", "alias"
    )
    assert len(loaded(tmp_path, text).buses) == 1


def test_the_environment_overrides_the_file_and_the_password_stays_hidden(tmp_path):
    text = ROOF + "[mqtt]\nhost = 'a'\ntls = true\npassword_file = 'missing'"
    overrides = {"HOST": "b", "USERNAME": "u", "PASSWORD": "0123"}
    config = loaded(
        tmp_path, text, **{f"SUNWIRE_MQTT_{key}": value for key, value in overrides.items()}
    )
    assert (config.mqtt.address, config.mqtt.username, config.mqtt.password) == (
        ("b", 8883),
        "u",
        "0123",
    )
    assert "0123" not in repr(config.mqtt)


def test_the_password_as_a_systemd_credential(tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/mqtt_password").write_text("pass word\r\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "run"))
    assert loaded(tmp_path, ROOF + "[mqtt]\nusername = 'u'").mqtt.password == "pass word"


def test_a_user_who_may_not_read_the_password_is_told_to_use_sudo(tmp_path, monkeypatch):
    (tmp_path / "mqtt_password").write_text("secret")
    # The tests may run as root, who can read every file.
    monkeypatch.setattr("os.access", lambda path, mode: mode != os.R_OK)
    login = ROOF + "[mqtt]\nusername = 'u'\n"
    assert "sudo" in loaded(tmp_path, login).mqtt.password_place
    assert "`password` in [mqtt]" in loaded(tmp_path, login + "password = 'p'").mqtt.password_place


def test_where_the_file_is_looked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sunwire.toml").touch()
    assert find(None) == Path("sunwire.toml")
    monkeypatch.setenv("SUNWIRE_CONFIG", "b.toml")
    assert (find(None), find("c.toml")) == (Path("b.toml"), Path("c.toml"))


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b'```toml\n[devices.a]\ndriver = "sunspec"\n```\n', "Markdown code fence"),
        ('# 屋根、太陽光\n[devices.a]\nname = "屋根"\n'.encode("cp932"), "save it as UTF-8"),
        ('[devices.a]\nname = "表"\n'.encode("cp932"), "save it as UTF-8"),
    ],
)
def test_a_pasted_or_foreign_file_names_the_cause(tmp_path, raw, cause):
    (path := tmp_path / "sunwire.toml").write_bytes(raw)
    with pytest.raises(ConfigError, match=cause):
        load(path)
