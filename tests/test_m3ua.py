"""Application servers, static peers and the less usual M3UA messages, octet by octet."""

import pytest
from pydantic import ValidationError

from msc.codec import m3ua
from msc.codec.m3ua import Tag, Type, listed, word, words
from msc.config.link import Link
from tests.helpers.raw_peer import (
    ASPAC,
    ASPAC_ACK,
    ASPUP,
    ASPUP_ACK,
    NORTH,
    SOUTH,
    UDT_RESET,
    RawPeer,
    attached,
    octets,
    reset,
    types,
)

LABEL = "02100026 000000bb 000000b9 03000000"


def contexts(*numbers):
    return listed(Tag.ROUTING_CONTEXT, *numbers)[0]


def error_of(answers):
    (answer,) = answers
    return words(answer.parameters, Tag.ERROR_CODE)[0]


def client(**link):
    raw = RawPeer(connect="1", **link)
    assert raw.take() == octets(ASPUP)
    return raw


def test_each_application_server_has_its_own_state():
    raw = RawPeer()
    raw.send(ASPUP)
    both = "0006000c 0000000a 00000014"
    assert raw.send(f"0100040100000014 {both}")[0] == bytes.fromhex(f"0100040300000014 {both}")
    (answer,) = raw.send(f"0100010100000038 0006000800000014 {LABEL} {UDT_RESET} 0000")
    assert answer[8:16].hex() == "0006000800000014"
    assert [answer.routing_context for answer in reset(raw, SOUTH, 10)] == [10]

    assert raw.send("0100040200000010 000600080000000a") == octets(
        "0100040400000010 000600080000000a", "0100000100000018 000d000800010002 000600080000000a"
    )
    assert raw.msc.bsss["north"].is_up and not raw.msc.bsss["south"].is_up
    assert not raw.net.found("link.down")
    assert error_of(reset(raw, SOUTH, 10)) == 0x06
    assert error_of(reset(raw, SOUTH, 30)) == 0x19
    again = raw.manage(Type.ASPAC, contexts(10))[-1]
    assert (again.dpc, again.routing_context) == (SOUTH, 10)


def test_a_context_that_only_data_names_is_echoed():
    assert [answer.routing_context for answer in reset(attached(), context=5)] == [5]


def test_the_contexts_of_a_link_are_bounded():
    raw = attached()
    assert error_of(raw.manage(Type.ASPAC, contexts(*range(64)))) == 0x19
    assert raw.msc.bsss["north"].is_up


def test_a_client_asks_for_each_of_its_contexts_until_it_has_them():
    raw = client(routing_context=[10, 20], traffic_mode="loadshare")
    assert raw.send(ASPUP_ACK) == octets(
        "010004010000001c 000b000800000002 0006000c0000000a00000014"
    )
    raw.manage(Type.ASPAC_ACK, contexts(10))
    raw.net.advance(2)
    assert raw.take() == octets("0100040100000018 000b000800000002 0006000800000014")
    raw.manage(Type.ASPAC_ACK, contexts(20))
    assert [answer.routing_context for answer in reset(raw, context=20)] == [20]

    raw.manage(Type.ASPIA_ACK, contexts(10))
    assert raw.wire.is_open and raw.msc.bsss["north"].is_up
    raw.net.advance(2)
    assert raw.take() == octets("0100040100000018 000b000800000002 000600080000000a")


def test_err_to_reg_req_leads_to_asp_active_with_no_context():
    raw = client()
    raw.send(ASPUP_ACK)
    assert raw.send("0100000000000010 000c000800000003") == octets(ASPAC)
    assert {answer.routing_context for answer in raw.manage(Type.ASPAC_ACK)} == {None}


def test_an_empty_list_of_contexts_needs_no_registration():
    assert client(routing_context=[]).send(ASPUP_ACK) == octets(ASPAC)


@pytest.mark.parametrize(
    ("before", "code", "words"),
    [
        ([], 0x0D, "refuses ASPUP with M3UA error 13 (MANAGEMENT_BLOCKING)"),
        ([ASPUP_ACK], 0x19, "refuses ASPAC with M3UA error 25 (INVALID_ROUTING_CONTEXT)"),
    ],
)
def test_a_refusal_is_logged_by_its_name(before, code, words):
    raw, reasons = client(routing_context=7), []
    raw.wire.close = reasons.append
    for frame in (*before, f"0100000000000010 000c0008 {code:08x}"):
        raw.send(frame)
    assert raw.net.found("link.failed", reason=f"the peer {words}")
    raw.net.advance(10)
    assert reasons == [f"the peer {words}"]


def test_a_gateway_that_wants_an_asp_identifier_gets_one():
    answers = client().send("0100000000000010 000c00080000000e")
    assert answers == octets("0100030100000010 00110008000000b9")


@pytest.mark.parametrize(("link", "mode"), [({}, 4), ({"traffic_mode": "override"}, 2)])
def test_a_wrong_traffic_mode_is_refused(link, mode):
    raw = RawPeer(listen="1", **link)
    raw.send(ASPUP)
    assert error_of(raw.manage(Type.ASPAC, word(Tag.TRAFFIC_MODE, mode))) == 0x05


def test_the_network_appearance_is_ours_and_then_the_peers():
    raw = client(routing_context=7, network_appearance=3)
    raw.send(ASPUP_ACK)
    assert {f[8:24].hex() for f in raw.send(ASPAC_ACK)} == {"02000008000000030006000800000007"}
    (answer,) = raw.send(f"0100010100000038 0200000800000009 {LABEL} {UDT_RESET} 0000")
    assert answer[8:16].hex() == "0200000800000009"


def test_the_role_does_not_depend_on_who_connects():
    assert RawPeer(listen="1", role="asp").take() == octets(ASPUP)
    raw = RawPeer(connect="1", role="sg")
    assert raw.take() == [] and raw.send(ASPUP)[0].hex() == ASPUP_ACK
    assert types(raw.manage(Type.ASPAC)) == [Type.ASPAC_ACK, Type.NTFY, Type.DAVA]
    assert raw.net.found("link.up", outgoing=True)


@pytest.mark.parametrize("link", [{"connect": "1"}, {"listen": "1", "role": "ipsp"}], ids=str)
def test_in_a_double_exchange_each_direction_has_its_context(link):
    raw = RawPeer(routing_context=1, **link)
    assert raw.take() == octets(ASPUP)
    raw.send(ASPUP_ACK)
    raw.send(ASPAC_ACK)
    assert raw.send(ASPUP)[0].hex() == ASPUP_ACK
    answers = raw.manage(Type.ASPAC, contexts(2))
    assert types(answers) == [Type.ASPAC_ACK, Type.NTFY, *[Type.DATA] * 3]
    assert [answer.routing_context for answer in reset(raw, context=1)] == [2]
    assert not raw.net.found("link.down")
    assert raw.manage(Type.ASPIA, contexts(2))[0].type is Type.ASPIA_ACK
    assert not raw.msc.bsss["north"].is_up


def test_an_ipsp_that_ignores_our_requests_is_served_by_its_own():
    raw = RawPeer(listen="1", role="ipsp")
    raw.send(ASPUP)
    raw.send(ASPAC)
    reset(raw)
    raw.wait(12)
    assert raw.wire.is_open and raw.msc.bsss["north"].is_up


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param(f"010001010000002e {LABEL} {UDT_RESET}", id="no padding"),
        pytest.param(f"010001010000002e {LABEL} {UDT_RESET} 0000", id="uncounted padding"),
        pytest.param(
            f"0100010100000038 {LABEL} {UDT_RESET} 0000 0013000800000001", id="correlation ID"
        ),
    ],
)
def test_data_is_taken_in_any_form(frame):
    assert types(map(m3ua.decode, attached().send(frame))) == [Type.DATA]


@pytest.fixture
def stp():
    """We are its client, and north is behind it."""
    raw = client(routing_context=7)
    raw.send(ASPUP_ACK)
    raw.send(ASPAC_ACK)
    reset(raw, context=7)
    return raw


def test_a_client_answers_an_audit(stp):
    assert stp.send("0100020300000014 0012000c 030000b8 00000001") == octets(
        "0100020200000018 0006000800000007 00120008000000b9",
        "0100020100000018 0006000800000007 0012000800000001",
    )


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param("0100020400000018 00120008000000bb 0205000800000002", id="SCON"),
        pytest.param("0100020600000010 00120008000000bb", id="DRST"),
        pytest.param("0100020500000018 00120008000000bb 0204000800010005", id="DUPU for ISUP"),
        pytest.param("0100000100000010 000d000800020003", id="ASP failure"),
        pytest.param("0100090400000008", id="DEREG RSP"),
        ASPUP_ACK,
        ASPAC_ACK,
    ],
)
def test_what_changes_nothing_is_not_answered(stp, frame):
    assert stp.send(frame) == [] and stp.msc.bsss["north"].is_up
    assert not stp.net.found("message.discarded")


def test_dupu_for_sccp_takes_the_peer_down_until_it_answers_reset(stp):
    stp.send("0100020500000018 00120008000000bb 0204000800020003")
    assert not stp.msc.bsss["north"].is_up
    stp.net.advance(5)
    assert NORTH in {m3ua.decode(frame).dpc for frame in stp.take()}


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"listen": "1", "bind": "2"}, "go with connect"),
        ({"connect": "1", "local_hosts": ["::1"]}, "adds to bind"),
        ({"listen": "1", "local_hosts": ["::1"], "transport": "tcp"}, "needs SCTP"),
        ({"listen": "1", "protocol": "ipa", "role": "asp"}, "role is for M3UA"),
        ({"connect": "1", "routing_context": [1, True]}, "not a number"),
    ],
)
def test_keys_that_do_not_go_together(link, words):
    with pytest.raises(ValidationError, match=words):
        Link(**link)
