"""The loggers' codecs, against frames from owners' logs."""

import json
from pathlib import Path

import pytest

from sunwire.protocol import goodwe, modbus
from sunwire.protocol.goodwe import GoodweRequest
from sunwire.protocol.solarman import OtherLogger, SolarmanRequest, SpeaksModbusTcp, frames
from sunwire.schema.errors import NoAnswer, Refused
from tests.support.wires import CASES

pytestmark = pytest.mark.skipif(not CASES, reason="SUNWIRE_CASES does not name a folder of cases")
SERIAL = 2712345678


def frame(protocol, kind, index=0):
    listed = json.loads(Path(CASES, "logger-frames.json").read_text())
    found = [each for each in listed if (each["protocol"], each["kind"]) == (protocol, kind)]
    return bytes.fromhex(found[index]["hex"])


def v5(kind, index=0):
    return frame("solarman-v5", kind, index)


def udp(kind, index=0):
    return frame("goodwe-udp", kind, index)


def solarman_read(sequence, address, count, serial=SERIAL):
    return SolarmanRequest(modbus.read(address, count), 1, serial, number=sequence - 1)


def answer(request, received):
    span = request.find(received)
    return span and modbus.to_words(request.decode(received[span[0] : span[1]])[2:])


def goodwe_answer(address, count, received, unit=247):
    call = modbus.read(address, count)
    span = GoodweRequest(call, unit, from_any_unit=False).find(received)
    return span and modbus.to_words(call.check(goodwe.pdu_of(received[span[0] : span[1]]))[2:])


def test_requests_are_those_of_other_clients():
    assert solarman_read(0x97, 170, 1).frame == v5("request")
    assert solarman_read(0x9F, 244, 36).frame == v5("request", 1)
    assert GoodweRequest(modbus.read(35000, 33), 247, from_any_unit=False).frame == udp("request")


def test_the_clouds_sequence_number_is_never_used():
    used = {SolarmanRequest(modbus.read(0, 1), 1, 1, number).frame[5] for number in range(600)}
    assert used == set(range(1, 256))


@pytest.mark.parametrize("kind", ["reply", "double-crc-CONSTRUCTED"])
def test_a_reply_is_found_behind_all_else_and_only_when_it_is_whole(kind):
    others = ("text-banner", "heartbeat", "late-reply", "foreign-reply", "three-frames-in-one-read")
    received = b"".join(map(v5, others)) + v5("reply")[:20] + v5(kind)
    request = solarman_read(0x97, 170, 1)
    assert answer(request, received) == [266]
    assert not any(request.find(received[:end]) for end in range(len(received)))


def test_a_crc_that_ends_in_zero_is_kept():
    reply = v5("reply-crc-ends-in-zero")
    request = SolarmanRequest(modbus.read(109, 4), 1, SERIAL, number=0)
    body = reply[:5] + b"\x01" + reply[6:-2]  # It was captured with the cloud's sequence number.
    assert answer(request, body + bytes([sum(body[1:]) % 256, 0x15])) == [200, 65535, 0, 0]


def test_another_clients_reply_with_our_sequence_number_does_not_fit():
    assert solarman_read(0xA8, 170, 1).find(v5("foreign-reply")) is None


def test_a_silent_inverter_is_no_exception():
    with pytest.raises(NoAnswer, match="the inverter behind it does not"):
        answer(solarman_read(0x9F, 244, 36), v5("error-05"))


def test_the_error_for_a_wrong_serial_number_has_the_true_one():
    [error] = frames(v5("error-06"))
    with pytest.raises(OtherLogger) as raised:
        solarman_read(1, 3, 125, serial=2300000001).decode(v5("error-06"))
    assert raised.value.serial == error.serial == SERIAL


def test_a_stick_that_speaks_modbus_tcp_is_named():
    with pytest.raises(SpeaksModbusTcp, match='framing = "tcp"'):
        answer(solarman_read(1, 0, 1), v5("modbus-tcp-stick"))


def test_goodwe_replies():
    assert goodwe_answer(35000, 33, udp("reply"))[1] == 10000
    assert goodwe_answer(30100, 73, udp("reply", 1), unit=127)[28] == 610
    assert goodwe_answer(0, 2, udp("trailing-bytes-TEST-VECTOR")) == [0x0102, 0x0304]
    with pytest.raises(Refused, match="exception 2"):
        goodwe_answer(35000, 33, udp("exception"))


def test_goodwe_fragments_count_only_together():
    first, second = udp("fragment-1-CONSTRUCTED"), udp("fragment-2-CONSTRUCTED")
    assert goodwe_answer(35000, 33, first) is None
    assert goodwe_answer(35000, 33, first + udp("reply", 2)) is None
    assert goodwe_answer(35000, 33, udp("reply", 2) + first + second)[1] == 10000


def test_a_goodwe_write_is_confirmed_by_its_copy():
    request = GoodweRequest(modbus.write_one(45356, 20), 247, from_any_unit=False)
    assert request.find(udp("write-reply-TEST-VECTOR")) == (0, 10)
