"""The less usual SCCP messages that a peer may send, octet by octet."""

from types import SimpleNamespace

import pytest

from msc.codec import m3ua, sccp
from msc.sigtran.sccp import reassembly
from tests.helpers.raw_peer import (
    MSC,
    NORTH,
    RESET,
    RESET_ACK,
    attached,
    request,
)

ENDS = "0443b900fe 0443bb00fe"
UNSERVED, BACK = "0443b9008e 0443bb008e", "0443bb008e 0443b9008e"
IMSI_DETACH = "0019 57 05050100010065 170f 0501 33 080910100000000010 000000"


@pytest.fixture
def north():
    return attached()


def answers(north, text):
    frames = north.send(m3ua.encode_data(NORTH, MSC, bytes.fromhex(text)))
    return [m3ua.decode(frame).payload for frame in frames]


def segment(first_octet, data, reference=1):
    """An XUDT that asks to be returned."""
    size = len(data)
    tail = f"1004 {first_octet:02x} {reference:06x} 00"
    return f"11 81 0f 04080c{12 + size:02x} {ENDS} {size:02x} {data.hex()} {tail}"


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(f"11 00 0f 04080c00 {ENDS} 06000430040120", id="XUDT"),
        pytest.param(f"11 00 0f 04080c12 {ENDS} 06000430040120 120104 00", id="importance"),
        pytest.param(segment(0x80, RESET), id="the only segment"),
        pytest.param(f"13 00 0f 07000a000d000000 {ENDS} 0600 000430040120", id="LUDT"),
        pytest.param("09 00 030507 0242fe 0242fe 06000430040120", id="no point codes"),
        pytest.param("09 00 030609 0341b900 0341bb00 06000430040120", id="no subsystem"),
        pytest.param("09 00 03070b 0443b90000 0443bb0000 06000430040120", id="subsystem 0"),
        pytest.param("09 00 030a0e 0712fe0012049421 0443bb00fe 06000430040120", id="a title"),
        pytest.param("09 00 03090d 06100012049421 0443bb00fe 06000430040120", id="only a title"),
    ],
)
def test_reset_is_taken_in_any_form(north, text):
    assert [unit.data for unit in north.sccp(text)] == [RESET_ACK]
    assert not north.net.found("message.discarded")


def test_segments_of_two_messages_are_joined(north):
    timers = len(north.net.timers["msc"])
    for first_octet, data in ((0xC2, RESET[:2]), (0x41, RESET[2:3])):
        for reference in (1, 2):
            assert north.sccp(segment(first_octet, data, reference)) == []
    for reference in (2, 1):
        assert [u.data for u in north.sccp(segment(0x40, RESET[3:], reference))] == [RESET_ACK]
    assert len(north.net.timers["msc"]) == timers


def test_a_segment_out_of_order_returns_the_first(north):
    north.sccp(segment(0x82, b"\xaa"))
    returned = "12 08 0f 04080c0d 0443bb00fe 0443b900fe 01aa 1004 82000001 00"
    assert answers(north, segment(0x00, b"\xbb")) == [bytes.fromhex(returned)]
    assert north.sccp(segment(0x01, b"\xcc")) == [] and north.discarded("has no first segment")


def test_reassembly_is_timed_and_bounded(north):
    for reference in range(reassembly.MAX_UNFINISHED):
        assert north.sccp(segment(0x81, b"x", reference)) == []
    assert [unit.segment.reference for unit in north.sccp(segment(0x81, b"x", 999))] == [bytes(3)]
    assert len(north.wait(10)) == reassembly.MAX_UNFINISHED
    assert north.discarded("was not finished in time")
    ends = {"called": sccp.Address(MSC, 254), "calling": sccp.Address(NORTH, 254)}
    for place in (sccp.Segment(True, 2, b"abc"), sccp.Segment(False, 1, b"abc")):
        north.sccp(sccp.LongUnitdata(data=bytes(2000), segment=place, **ends))
    assert north.discarded("is over 3952 octets")


@pytest.mark.parametrize(
    ("text", "returned"),
    [
        (f"11 80 0f 04080c00 {UNSERVED} 01aa", f"12 04 0f 04080c00 {BACK} 01aa"),
        (
            f"13 80 0f 07000a000d000000 {UNSERVED} 0100aa",
            f"14 04 0f 07000a000d000000 {BACK} 0100aa",
        ),
        (
            "09 80 03070e 0443b9008e 07128e0012049421 01aa",
            "0a 04 030a0e 07128e0012049421 0443b9008e 01aa",
        ),
    ],
)
def test_a_message_is_returned_in_its_own_form_and_a_returned_one_is_logged(north, text, returned):
    assert answers(north, text) == [bytes.fromhex(returned)]
    assert answers(north, returned) == [] and north.discarded("came back with cause 4")


def test_a_class_3_request_is_confirmed_as_class_2(north):
    (confirm,) = answers(north, "01 050000 03 0206 0443b900fe 090107 00")
    assert confirm == bytes.fromhex("02 050000 010000 02 00")


@pytest.mark.parametrize(
    "text",
    [
        "07 010000 0000 01 01aa",
        "08 010000 02 07",
        "0b 010000 01 01aa",
        "0c 010000",
        "0d 010000 050000 00",
        "0e 010000 050000",
    ],
)
def test_a_message_of_class_3_leaves_the_connection_alone(north, text):
    north.sccp(request())
    assert north.sccp(text) == [] and north.discarded("does not fit its connection")
    assert north.msc.stack.sccp.count() == 1


def test_data_that_overtakes_cc_waits_for_it(north):
    connection, got = north.msc.stack.sccp.open(NORTH), []
    connection.user = SimpleNamespace(on_data=got.append)
    connection.request(254, b"x")
    north.sccp("06 010000 00 01 01bb")
    assert got == []
    north.sccp("02 010000 050000 02 01 0f01aa 00")
    assert got == [b"\xaa", b"\xbb"]


def test_data_in_rlsd_is_delivered(north):
    north.sccp(request())
    released = f"04 010000 050000 00 01 0f1b {IMSI_DETACH} 00"
    assert answers(north, released) == [bytes.fromhex("05 050000 010000")]
    assert north.net.found("subscriber.detached") and not north.msc.stack.sccp.count()


@pytest.mark.parametrize(
    "optional",
    [f"040143 0f1b {IMSI_DETACH} 00", f"0400 0f1b {IMSI_DETACH} 00", f"0f1b {IMSI_DETACH} 047f43"],
    ids=["short", "empty", "overlong"],
)
def test_a_faulty_optional_parameter_costs_only_itself(north, optional):
    confirm, _ = north.sccp(f"01 050000 02 0206 0443b900fe {optional}")
    assert confirm.destination == 5 and north.net.found("subscriber.detached")
    assert north.discarded("is taken without an optional parameter")


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        ("05 04febb0000", "message.ignored", "replicated"),
        ("05 05febb0000", "message.ignored", "replicated"),
        ("06 0601bb000003", "node.notice", "congestion"),
    ],
    ids=["SOR", "SOG", "SSC"],
)
def test_subsystem_management_that_changes_nothing(north, data, kind, words):
    assert north.sccp(f"09 00 03070b 0443b90001 0443bb0001 {data}") == []
    assert words in north.net.found(kind)[-1]["reason"] and north.msc.bsss["north"].is_up
