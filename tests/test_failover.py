"""A peer with several associations loses one."""

import pytest

from msc.codec import ipa, m3ua, sccp
from msc.sigtran import failover
from tests.helpers.invariants import check_at_rest, wind_up
from tests.helpers.raw_peer import (
    ASPAC_ACK,
    ASPUP,
    ASPUP_ACK,
    MSC,
    NORTH,
    OVERRIDE,
    REG_REQ,
    SOUTH,
    UDT_RESET,
    RawPeer,
    activate,
    gateway,
    link,
    octets,
    payloads,
    reset,
    standby,
)
from tests.helpers.simulation import Network, configured

SST = bytes.fromhex("09 00 03070b 0443bb0001 0443b90001 05 03febb0000")
SSA = bytes.fromhex("09 00 03070b 0443b90001 0443bb0001 05 01febb0000")
NTFY = "0100000100000018 000d0008 {} 000600080000000a".format
PENDING, INACTIVE, ALTERNATE = NTFY("00010004"), NTFY("00010002"), NTFY("00020002")


@pytest.fixture
def net():
    return Network(configured())


def say(net, *messages):
    for message in messages:
        net.nodes["msc"].stack.router.send(NORTH, message)


def answer(raw, context=None):
    return payloads(raw.send(m3ua.encode_data(NORTH, MSC, SSA, context)))


def is_unharmed(net):
    return net.nodes["msc"].bsss["north"].is_up and not net.found("bss.down", bss="north")


@pytest.mark.parametrize("lost", [0, 1], ids=["the first", "the second"])
def test_a_call_goes_on_when_either_association_closes(net, lost):
    net.start_all().connect("north")
    net.run()
    north = net.operate("north")
    north.call("driver", 200)
    net.run()
    [wire for wire in net.wires if wire.source == "north"][lost].close("the link was cut")
    net.advance(6)
    net.operate("south").talk("controller", 2)
    net.run()
    assert net.found("uplink.preempted") and is_unharmed(net)
    check_at_rest(net)
    wind_up(net)


@pytest.mark.parametrize("known_by", ["registration", "traffic", "DAVA"])
def test_a_link_that_is_known_to_reach_the_peer_takes_over_at_once(net, known_by):
    other = standby(net)
    if known_by == "registration":
        other.send(REG_REQ)
    activate(other)
    if known_by == "traffic":
        answer(other)
    used = link(net, peer=NORTH)
    if known_by == "DAVA":
        other.send("0100020200000010 00120008000000bb")
    used.association.closed("it was cut")
    say(net, b"next")
    assert payloads(other.take()) == [b"next"]
    net.advance(6)
    assert is_unharmed(net) and net.found("node.notice", bss="north")


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("make", [link, gateway])
def test_a_link_that_may_reach_the_peer_is_used_and_tested(net, make, answers):
    used, other = make(net), make(net)
    reset(used)
    other.take()
    used.association.closed("it was cut")
    say(net, b"next")
    assert payloads(other.take()) == [SST, b"next"]
    net.advance(4.9)
    assert is_unharmed(net)
    if answers:
        answer(other)
    net.advance(0.2)
    assert is_unharmed(net) == answers


def test_a_link_in_the_same_context_needs_no_answer(net):
    used, other, stranger = link(net, 10, peer=NORTH), link(net, 10), link(net, 20)
    used.association.closed("it was cut")
    say(net, b"next")
    assert payloads(other.take()) == [SST, b"next"] and payloads(stranger.take()) == [SST]
    net.advance(6)
    assert is_unharmed(net) and used.msc.stack.router.routes[NORTH] is other.association


def test_among_several_candidates_traffic_waits_for_the_answer(net):
    used, wrong, right = link(net, peer=NORTH), link(net), link(net)
    used.association.closed("it was cut")
    say(net, b"one", b"two")
    assert payloads(wrong.take()) == payloads(right.take()) == [SST]
    assert answer(right) == [b"one", b"two"] and not wrong.take() and is_unharmed(net)


def test_the_link_of_another_bss_delays_no_loss(net):
    used, _ = link(net, peer=NORTH), link(net, peer=SOUTH)
    used.association.closed("it was cut")
    assert net.found("bss.down", bss="north", reason="it was cut")


def test_duna_from_one_gateway_moves_the_peer_and_from_both_takes_it_down(net):
    first, second = gateway(net), gateway(net)
    reset(first)
    first.send("0100020100000010 00120008000000bb")
    assert is_unharmed(net)
    second.send("0100020100000010 00120008000000bb")
    assert not is_unharmed(net)


def test_an_unnamed_sccplite_link_gets_no_traffic_before_it_answers(net):
    used, other = (RawPeer(net, listen="1", protocol="ipa") for _ in range(2))
    used.send(ipa.encode(ipa.SCCP, bytes.fromhex(UDT_RESET)))
    other.send("0001fe06")
    used.association.closed("it was cut")
    say(net, b"next")
    assert other.take() == [ipa.encode(ipa.SCCP, SST)]
    assert other.send(ipa.encode(ipa.SCCP, SSA)) == [ipa.encode(ipa.SCCP, b"next")]


@pytest.mark.parametrize("how", ["closes", "goes inactive"])
def test_traffic_waits_for_a_standby(net, how):
    used, spare = link(net, 10, OVERRIDE, peer=NORTH), standby(net)
    if how == "closes":
        used.association.closed("it was cut")
    else:
        assert used.send("0100040200000008") == octets("0100040400000008", PENDING)
    say(net, b"one", b"two")
    net.advance(1.9)
    assert spare.take() == octets(PENDING)
    assert [p for p in activate(spare, 10, OVERRIDE) if p != SST] == [b"one", b"two"]
    net.advance(6)
    assert is_unharmed(net)


def test_a_standby_may_answer_by_connecting_afresh(net):
    used, spare = link(net, 10, OVERRIDE, peer=NORTH), standby(net)
    used.association.closed("it was cut")
    spare.association.closed("it starts again")
    say(net, b"next")
    fresh = RawPeer(net)
    assert fresh.send(ASPUP) == octets(ASPUP_ACK, "0100000100000010 000d000800010002")
    assert b"next" in activate(fresh, 10, OVERRIDE) and is_unharmed(net)


def test_the_wait_for_a_standby_is_timed_and_bounded(net, monkeypatch):
    monkeypatch.setattr(failover, "MAX_HELD", 2)
    used, spare = link(net, 10, OVERRIDE, peer=NORTH), standby(net)
    used.association.closed("it was cut")
    say(net, b"one", b"two", b"three")
    net.advance(2)
    assert spare.take() == octets(PENDING, INACTIVE)
    assert spare.discarded("2 messages wait for a link already")
    assert net.found("message.ignored", reason="no link took the held messages: 2 are lost")
    assert net.found("bss.down", reason="it was cut, and no standby link took over")


@pytest.mark.parametrize("known_by", ["the configuration", "its answer"])
def test_override_displaces_the_active_asp(net, known_by):
    keys = {"traffic_mode": "override"} if known_by == "the configuration" else {}
    old, new = link(net, 10, OVERRIDE, peer=NORTH, **keys), standby(net, **keys)
    assert SST in activate(new, 10, OVERRIDE)
    if not keys:
        answer(new, 10)
    assert old.take() == octets(ALTERNATE)
    crossing = sccp.encode(sccp.Released(destination=1, source=2))
    assert old.send(m3ua.encode_data(NORTH, MSC, crossing, 10)) == []
    assert [type(unit) for unit in new.units(new.take())] == [sccp.ReleaseComplete]
    assert is_unharmed(net)


def test_a_peer_that_displaces_its_own_asp_is_believed(net):
    new, old = link(net, 10), link(net, 10, peer=NORTH)
    assert old.send("0100000100000010 000d000800020002") == []
    say(net, b"next")
    assert payloads(new.take())[-1] == b"next" and not old.association.is_active


def test_two_bsss_with_one_context_do_not_displace_each_other(net):
    north, south = link(net, 10, OVERRIDE, peer=NORTH), link(net, 10, OVERRIDE, peer=SOUTH)
    assert north.take() == [] and north.association.is_active and south.association.is_active
    north.association.closed("it was cut")
    net.advance(5.1)
    assert not north.msc.bsss["north"].is_up and north.msc.bsss["south"].is_up


@pytest.mark.parametrize("prompted_by", ["NTFY", "the loss"])
def test_a_client_stands_by_when_displaced_and_comes_back(net, prompted_by):
    first, second = (gateway(net, traffic_mode="override") for _ in range(2))
    reset(first, context=10)
    assert first.send(ALTERNATE) == [] and not first.association.is_active
    answer(second, 10)
    if prompted_by == "NTFY":
        asked = first.send(PENDING)
    second.association.closed("it was cut")
    if prompted_by == "the loss":
        asked = first.take()
    assert asked == octets("0100040100000018 000b000800000001 000600080000000a")
    say(net, b"next")
    assert payloads(first.send(ASPAC_ACK))[0] == b"next" and is_unharmed(net)
