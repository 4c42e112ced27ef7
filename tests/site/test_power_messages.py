"""Payloads in the shapes that Shelly's and Tasmota's documentation give."""

import json

import pytest
from structlog.testing import capture_logs

from sunwire.site.power_messages import PowerMessages

SHELLY = {"src": "shellypro3em-0cb815fc", "dst": "shellypro3em-0cb815fc/events"}
POWER = SHELLY | {
    "method": "NotifyStatus",
    "params": {"em:0": {"id": 0, "total_act_power": -250.5}},
}
COUNTERS = SHELLY | {"method": "NotifyStatus", "params": {"emdata:0": {"total_act": 1234.5}}}
EVENT = SHELLY | {"method": "NotifyEvent", "params": {"events": [{"event": "data", "ts": 17e8}]}}
TIME = {"Time": "2027-06-01T12:00:00"}


def payload(message):
    return json.dumps(message).encode()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("params.em:0.total_act_power", POWER),
        ("SML.16.7.0", TIME | {"SML": {"1.8.0": 1234.5, "16.7.0": -250.5}}),
        ("MT1.7.1-0:16.7.0*255", TIME | {"MT1.7": {"1-0:16.7.0*255": -250.5}}),
        (".Power_curr", TIME | {"": {"Power_curr": -250.5}}),
        ("ENERGY.Power", TIME | {"ENERGY": {"Power": "-250.5"}}),
        ("a.b", {"a.b": -250.5, "a": {"b": 1}}),
        ("1.power", [{"power": 1}, {"power": -250.5}]),
    ],
)
def test_a_key_is_found_whatever_dots_it_has(key, message):
    assert PowerMessages(key).number_in(payload(message), 0) == -250.5


def test_other_messages_on_the_topic_are_no_mistake():
    messages = PowerMessages("params.em:0.total_act_power")
    with capture_logs() as logs:
        for second, message in enumerate([EVENT, COUNTERS, POWER, *[EVENT] * 9, POWER] * 5):
            expected = -250.5 if message is POWER else None
            assert messages.number_in(payload(message), second) == expected
            messages.advance(11, second)
    assert logs == []


@pytest.mark.parametrize(("repeats", "seconds"), [(1, 12), (3, 0)])
def test_a_key_that_stays_away_gets_one_warning_with_the_paths_seen(repeats, seconds):
    messages = PowerMessages("total_act_power")
    with capture_logs() as logs:
        for message in [POWER, COUNTERS | {"line\nbreak": 1}] * repeats:
            assert messages.number_in(payload(message), 0) is None
        messages.advance(11, seconds)
        messages.advance(11, seconds)
    [warning] = [each["event"] for each in logs]
    assert "params.em:0.total_act_power, " in warning
    assert "params.emdata:0.total_act" in warning
    assert warning.isprintable()


def test_long_lists_do_not_crowd_out_the_power():
    messages = PowerMessages("total_act_power")
    with capture_logs() as logs:
        for message in [{"params": {"values": list(range(99))}}, *[POWER] * 4]:
            messages.number_in(payload(message), 0)
    assert "among these: params.em:0.total_act_power, " in logs[0]["event"]


@pytest.mark.parametrize(
    ("key", "message", "advice"),
    [
        (None, payload(TIME | {"ENERGY": {"Power": 5}}), "among these: ENERGY.Power"),
        ("power", b"-250.5", "remove `grid_key`"),
        ("power", b"[" * 9000, "check `grid_topic`"),
        ("power", b" " * 20000, "has over 16384 bytes"),
    ],
)
def test_a_message_of_the_wrong_kind_is_named_at_once(key, message, advice):
    with capture_logs() as logs:
        assert PowerMessages(key).number_in(message, 0) is None
    assert advice in logs[0]["event"]


@pytest.mark.parametrize("others_before", [0, 5])
def test_an_oversized_message_is_blamed_and_not_the_key(others_before):
    messages = PowerMessages("params.em:0.total_act_power")
    oversized = POWER | {"history": [0.5] * 9000}
    with capture_logs() as logs:
        for second, message in enumerate([EVENT] * others_before + [oversized, EVENT] * 20):
            assert messages.number_in(payload(message), second) is None
            messages.advance(11, second)
    assert "has over 16384 bytes" in messages.warning
    assert "grid_key" not in messages.warning
    assert [each["event"] for each in logs][bool(others_before) :] == [messages.warning]


def test_an_oversized_message_without_the_key_does_not_hide_a_wrong_key():
    messages = PowerMessages("powr")
    for message in [{"history": [0.5] * 9000}, *[{"power": 5}] * 5]:
        messages.number_in(payload(message), 0)
    assert "among these: power" in messages.warning


@pytest.mark.parametrize(
    ("imports", "exports", "watts"), [(400, 0, 400), (0, 250, -250), (0, -9, -9)]
)
def test_import_and_export_under_two_keys(imports, exports, watts):
    message = TIME | {"P1": {"Power_in": imports, "Power_out": exports}}
    assert PowerMessages("P1.Power_in", "P1.Power_out").number_in(payload(message), 0) == watts


def test_an_import_without_its_export_is_no_power():
    messages = PowerMessages("P1.Power_in", "P1.Power_uot")
    for _ in range(5):
        assert messages.number_in(payload({"P1": {"Power_in": 0, "Power_out": 250}}), 0) is None
    assert "at 'P1.Power_uot'; set `grid_export_key`" in messages.warning
