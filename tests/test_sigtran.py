"""M3UA, SCCPlite and SCCP as other stacks speak them, octet by octet."""

import pytest

from msc.codec import ipa, m3ua, sccp
from msc.codec.m3ua import Tag, Type, word, words
from msc.codec.sccp import Address
from tests.helpers.raw_peer import (
    ASPUP,
    MSC,
    NORTH,
    REG_REQ,
    RESET_ACK,
    UDT_RESET,
    RawPeer,
    attached,
    request,
    types,
)
from tests.helpers.steps import network_call, take


@pytest.fixture
def peer():
    return attached()


def test_an_osmocom_client_gets_notify_a_routing_context_and_then_reset():
    raw = RawPeer()
    assert [f.hex() for f in raw.send(ASPUP)] == [
        "0100030400000008",
        "0100000100000010000d000800010002",
    ]
    response, notify = raw.send(REG_REQ)
    assert (
        response.hex() == "01000902000000240208001c020a000800000001021200080000000000060008000000bc"
    )
    assert notify.hex() == "0100000100000018000d00080001000200060008000000bc"
    answers = raw.manage(Type.ASPAC, word(Tag.ROUTING_CONTEXT, 0xBC))
    assert types(answers) == [Type.ASPAC_ACK, Type.NTFY, Type.DAVA, Type.DATA]
    assert answers[3][:2] == (MSC, NORTH) and answers[3].routing_context == 0xBC
    assert types(raw.manage(Type.DEREG_REQ, word(Tag.ROUTING_CONTEXT, 0xBC))) == [Type.DEREG_RSP]
    assert not raw.msc.stack.router.routes


def test_a_key_for_a_point_code_that_is_not_configured_is_refused():
    raw = RawPeer()
    raw.send(ASPUP)
    response = m3ua.decode(raw.send(REG_REQ[:-2] + "ff")[0])
    assert words(
        m3ua.unpack(response.all(Tag.REGISTRATION_RESULT)[0]), Tag.REGISTRATION_STATUS
    ) == [2]


def test_beat_is_echoed(peer):
    assert (
        peer.send("01000303000000100009000701020300")[0].hex() == "01000306000000100009000701020300"
    )


def test_a_silent_link_is_probed_and_then_closed(peer):
    peer.net.advance(20)
    assert Type.BEAT in types(map(m3ua.decode, peer.take()))
    peer.net.advance(10)
    assert not peer.wire.is_open


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        ("0200030100000008", 0x01),
        ("0100070100000008", 0x03),
        ("0100030900000008", 0x04),
        ("0100030400000008", 0x06),
        ("010003030000000c00090002", 0x12),
        ("0100010100000008", 0x16),
    ],
)
def test_a_wrong_m3ua_message_gets_err_and_the_link_goes_on(peer, frame, code):
    (error,) = map(m3ua.decode, peer.send(frame))
    assert (error.type, words(error.parameters, Tag.ERROR_CODE)) == (Type.ERR, [code])
    assert peer.msc.bsss["north"].is_up


def test_err_is_never_answered(peer):
    assert peer.send("0100000000000008") == []


def test_data_before_asp_active_gets_err():
    raw = RawPeer()
    (answer,) = raw.send(m3ua.encode_data(NORTH, MSC, bytes.fromhex(UDT_RESET)))
    assert m3ua.decode(answer).type is Type.ERR


@pytest.mark.parametrize("kind", [Type.ASPIA, Type.ASPDN, Type.ASPUP])
def test_an_asp_that_leaves_takes_its_bss_down(peer, kind):
    assert peer.manage(kind)[0].type.name == f"{kind.name}_ACK"
    assert not peer.msc.bsss["north"].is_up


def test_wrong_point_codes_are_named(peer):
    assert peer.sccp(UDT_RESET, opc=999) == []
    assert peer.discarded("0.124.7 (999) is not in the configuration")
    assert types(map(m3ua.decode, peer.send(m3ua.encode_data(NORTH, 1, b"x")))) == [Type.DUNA]
    assert peer.discarded("DATA is for 0.0.1")


def test_a_link_that_names_no_peer_is_searched_with_reset():
    raw = RawPeer()
    raw.send(ASPUP)
    raw.manage(Type.ASPAC)
    raw.net.advance(5)
    assert {m3ua.decode(frame).dpc for frame in raw.take()} == {187, 188, 189}


def test_the_newest_link_of_a_bss_wins(peer):
    again = RawPeer(peer.net)
    again.send(ASPUP)
    again.manage(Type.ASPAC)
    assert [unit.data for unit in again.sccp(UDT_RESET)] == [RESET_ACK]
    peer.association.closed("the old link died at last")
    assert peer.msc.bsss["north"].is_up


def test_a_second_link_or_anothers_dava_costs_a_bss_nothing(peer):
    (confirm,) = peer.sccp(request())
    other = RawPeer(peer.net)
    other.send(ASPUP)
    other.manage(Type.ASPAC)
    other.manage(Type.DAVA, word(Tag.AFFECTED_POINT_CODE, NORTH))
    assert peer.msc.stack.router.routes[NORTH] is peer.association
    assert other.sccp(sccp.InactivityTest(destination=confirm.source, source=5)) == []
    assert peer.msc.stack.sccp.count() == 1


def test_an_sccplite_link_that_knows_its_peer_gets_no_reset_for_others():
    raw = RawPeer(connect="1", protocol="ipa")
    raw.send("0001fe06")
    raw.send(ipa.encode(ipa.SCCP, bytes.fromhex(UDT_RESET)))
    raw.net.advance(9)
    assert raw.take() == []


def test_as_a_client_of_an_stp():
    raw = RawPeer(connect="1")
    assert raw.take() == [bytes.fromhex(ASPUP)]
    raw.net.advance(2)
    assert raw.take() == [bytes.fromhex(ASPUP)]
    assert types(raw.manage(Type.ASPUP_ACK)) == [Type.REG_REQ]
    (active,) = raw.send("01000902000000240208001c020a00080000000102120008000000000006000800000002")
    assert active.hex() == "01000401000000100006000800000002"
    assert {(m.dpc, m.routing_context) for m in raw.manage(Type.ASPAC_ACK)} == {
        (187, 2),
        (188, 2),
        (189, 2),
    }
    raw.sccp(UDT_RESET)
    raw.manage(Type.DUNA, word(Tag.AFFECTED_POINT_CODE, 3 << 24 | 184))
    assert not raw.msc.bsss["north"].is_up
    assert [m.dpc for m in raw.manage(Type.DAVA, word(Tag.AFFECTED_POINT_CODE, NORTH))] == [NORTH]


def test_a_configured_routing_context_needs_no_registration():
    raw = RawPeer(connect="1", routing_context=7)
    raw.take()
    assert raw.send("0100030400000008")[0].hex() == "01000401000000100006000800000007"


def test_sccplite_knows_its_peer_by_the_sccp_address():
    raw = RawPeer(listen="1", protocol="ipa")
    assert raw.take() == [bytes.fromhex("0003fe040101")]
    assert raw.send(ipa.identity_response(ipa.UNIT_NAME, "other")) == [bytes.fromhex("0001fe06")]
    assert raw.send("0001fe00") == [bytes.fromhex("0001fe01")]
    (answer,) = raw.send(ipa.encode(ipa.SCCP, bytes.fromhex(UDT_RESET)))
    assert answer.hex() == "0013fd" + "090003070b0443bb00fe0443b900fe03000131"


def test_sst_for_our_subsystem_gets_ssa(peer):
    def test(ssn):
        data = bytes([3, ssn, MSC, 0, 0])
        return peer.sccp(
            sccp.Unitdata(called=Address(MSC, 1), calling=Address(NORTH, 1), data=data)
        )

    assert [unit.data.hex() for unit in test(254)] == ["01feb90000"]
    assert test(6) == []


def test_an_unserved_subsystem_is_refused(peer):
    ends = {"called": Address(MSC, 142), "calling": Address(NORTH, 142)}
    assert peer.sccp(sccp.Unitdata(protocol_class=0x80, data=b"x", **ends))[0].cause == 4
    assert peer.sccp(sccp.ConnectionRequest(source=5, **ends)) == [
        sccp.ConnectionRefused(destination=5, cause=0x13)
    ]


def test_an_empty_cr_then_segmented_data(peer):
    (confirm,) = peer.sccp(request())
    data = bytes.fromhex("0019 57 05050100010065 170f 0501 33 080910100000000010 000000")
    assert peer.sccp(sccp.DataForm1(destination=confirm.source, more=1, data=data[:9])) == []
    (clear,) = peer.sccp(sccp.DataForm1(destination=confirm.source, data=data[9:]))
    assert (clear.destination, clear.data.hex()) == (5, "000420040109")
    assert peer.net.found("subscriber.detached", subscriber="driver")


def test_endless_segments_release_the_connection(peer):
    (confirm,) = peer.sccp(request())
    part = sccp.DataForm1(destination=confirm.source, more=1, data=bytes(255))
    assert [type(unit) for _ in range(5) for unit in peer.sccp(part)] == [sccp.Released]


def test_our_long_data_goes_as_an_empty_cr_and_segments(peer):
    peer.msc.stack.sccp.open(NORTH).request(254, bytes(257))
    (asked,) = peer.units(peer.take())
    assert asked.data is None
    parts = peer.sccp(sccp.ConnectionConfirm(destination=asked.source, source=9))
    assert [(part.more, len(part.data)) for part in parts] == [(1, 255), (0, 2)]


def test_cc_after_we_gave_up_gets_rlsd_and_a_stray_rlsd_gets_rlc(peer):
    peer.msc.stack.sccp.open(NORTH).request(254, b"x")
    (asked,) = peer.units(peer.take())
    peer.wait(60)
    assert not peer.msc.stack.sccp.count()
    ends = {"destination": asked.source, "source": 9}
    assert peer.sccp(sccp.ConnectionConfirm(**ends)) == [
        sccp.Released(destination=9, source=asked.source)
    ]
    assert peer.sccp(sccp.Released(**ends)) == [
        sccp.ReleaseComplete(destination=9, source=asked.source)
    ]


def test_a_silent_connection_gets_it_after_7_minutes_and_goes_after_15(peer):
    peer.msc.stack.sccp.open(NORTH).request(254, b"x")
    peer.sccp(sccp.ConnectionConfirm(destination=peer.units(peer.take())[0].source, source=9))
    assert peer.wait(419) == []
    assert [type(unit) for unit in peer.wait(480)] == [sccp.InactivityTest] * 2
    assert [unit.cause for unit in peer.wait(120)] == [0x0D] * 3
    assert not peer.msc.stack.sccp.count()


def test_a_peer_past_its_connection_limit_is_refused_and_the_others_are_not(bench):
    bench.msc.stack.sccp.max_connections = 5
    network_call(bench)
    silent = [bench.yard.open("") for _ in range(6)]
    assert [line.is_open for line in silent] == [True] * 3 + [False] * 3
    take(bench, bench.north, "guard")


def test_repeated_data_is_refused_once_it_is_cut_short_or_the_asp_is_down(peer):
    frame = m3ua.encode_data(NORTH, MSC, bytes.fromhex(UDT_RESET))
    for _ in range(3):
        assert [unit.data for unit in peer.units(peer.send(frame))] == [RESET_ACK]
    assert types(map(m3ua.decode, peer.send(frame[:-4]))) == [Type.ERR]
    peer.manage(Type.ASPDN)
    assert types(map(m3ua.decode, peer.send(frame))) == [Type.ERR]
