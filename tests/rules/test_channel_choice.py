"""The BSS chooses the talker's channel, and the MSC follows (GSM 08.08 §3.1.1, §3.1.6, §3.1.7)."""

import pytest

from msc.codec import bssmap, gcc, rr
from msc.codec.identity import CallReference
from tests.helpers.steps import (
    EMERGENCY,
    FREE,
    NORMAL,
    SEIZED_PLAIN,
    all_cleared,
    calling,
    immediate,
    join,
    let_go,
    seized,
    take,
    termination,
    told,
)

pytestmark = pytest.mark.settings({"bss.north.circuits": "1-9"})
JOINED, PERFORMED = "0004 22 04010e", "000b 17 04010c 05050100010066"
PARAMETERS = "010003 803a 0f"
CHOICE = 0.25


def talker(bench, reference=200):
    described = bench.operator.show_call(reference)["talker"]
    return described and (described["subscriber"], described["cell"], described["channel"])


def assigning(bench):
    caller = calling(bench)
    caller.expect("0013 01 0b03010801 010003 37050000191000 35 6a00")
    return caller


def on_dedicated(bench):
    caller = assigning(bench).send("0003 02 2198")
    bench.net.advance(CHOICE)
    caller.expect(PARAMETERS)
    return caller


def test_without_clear_request_the_caller_stays_on_its_dedicated_channel(bench):
    caller = on_dedicated(bench)
    bench.net.advance(30)
    assert caller.is_open and talker(bench) == ("driver", "1-101", "dedicated")
    bench.decided("talker.channel", "S6", channel="dedicated")
    bench.operator.end_call(200)
    caller.expect(termination(16))
    caller.cleared()
    all_cleared(bench)


def test_with_it_the_caller_is_on_the_group_channel_and_gets_what_was_sent_meanwhile(bench):
    caller = assigning(bench)
    bench.operator.get_status(200)
    caller.send("0003 02 2198")
    assert talker(bench) == ("driver", "1-101", "unknown")
    caller.send(JOINED).cleared()
    bench.north.control.expect(PARAMETERS, gcc.GetStatus)
    assert talker(bench) == ("driver", "1-101", "group")
    assert not bench.net.found("talker.channel", channel="dedicated")
    let_go(bench, bench.north)


def test_osmo_bsc_names_the_signalling_channel_and_sends_no_clear_request(bench):
    assigning(bench).send("0007 02 1500 2181 2c01").cleared()
    bench.north.control.expect(PARAMETERS)
    assert talker(bench) == ("driver", "1-101", "group")


def test_an_internal_handover_to_the_group_channel_frees_only_the_dedicated_resources(bench):
    caller = on_dedicated(bench)
    caller.send(PERFORMED).send(JOINED).cleared()
    bench.north.control.expect(PARAMETERS)
    assert talker(bench) == ("driver", "1-102", "group")
    assert sorted(bench.msc.bsss["north"].bearers.by_circuit) == [1, 2]


def test_a_broadcast_call_goes_on_after_it_too(bench):
    caller = bench.north.open(immediate("driver", group=CallReference(500), broadcast=True))
    for bss in bench.all:
        bss.accept(0)
        bss.assign()
    caller.expect(bssmap.CommonId, gcc.Connect, gcc.SetParameter, "0009 01 0b03010801 010002")
    caller.send("0001 02").send("000b 17 04010c 05050100010065").send(JOINED).cleared()
    bench.north.control.expect(gcc.SetParameter)
    assert talker(bench, 500) == ("driver", "1-101", "group")


def test_a_talker_cannot_join_the_group_channel_of_a_cell_that_has_left_the_call(bench):
    caller = on_dedicated(bench)
    bench.north.resources[101].send("0004 22 040120").cleared()
    assert talker(bench) == ("driver", "1-101", "dedicated")
    caller.send(JOINED).cleared()
    told(bench, None, FREE, FREE)


@pytest.mark.parametrize("is_group", [True, False])
@pytest.mark.parametrize("is_complete", [True, False])
def test_termination_waits_for_the_choice_and_goes_to_the_chosen_channel(
    bench, is_complete, is_group
):
    caller = assigning(bench)
    if is_complete:
        caller.send("0001 02")
    bench.operator.end_call(200)
    if not is_complete:
        caller.send("0001 02")
    assert not caller.inbox and not bench.north.control.inbox
    caller.send(JOINED) if is_group else bench.net.advance(CHOICE)
    (bench.north.control if is_group else caller).expect(termination(16))
    caller.cleared()
    all_cleared(bench)


def test_a_directed_retry_inside_the_bss_gives_the_new_cell(bench):
    caller = assigning(bench).send("0008 02 05050100010066")
    bench.net.advance(CHOICE)
    caller.expect(PARAMETERS)
    assert talker(bench) == ("driver", "1-102", "dedicated")


@pytest.mark.parametrize("fails_first", [True, False])
def test_a_directed_retry_to_another_bss_is_a_handover(bench, fails_first):
    caller = assigning(bench)
    if fails_first:
        caller.send("0004 03 04010d").expect(PARAMETERS)
    caller.send("000d 11 04010d 1a0501000100c9 3101")
    new = bench.south.next_line()
    request = new.expect(bssmap.HandoverRequest)
    assert (request.cause, request.current_channel, request.talker_flag) == (0x0D, 1, True)
    new.send("0014 12 1709062b00010ae0010500 7c067f0000010fa2").send("0001 14")
    caller.expect(bssmap.HandoverCommand)
    caller.cleared(0x0B)
    new.send(JOINED).cleared()
    bench.south.control.expect(PARAMETERS)
    bench.net.advance(20)
    assert talker(bench) == ("driver", "1-201", "group")


def test_a_circuit_that_the_bss_cannot_use_is_replaced_twice_at_most(bench):
    caller = assigning(bench)
    for cause, circuit in (("22", 4), ("50", 5)):
        assert (
            caller.send(f"0004 03 0401{cause}").expect(bssmap.AssignmentRequest).circuit == circuit
        )
    caller.send("0004 03 040131").expect(PARAMETERS)
    assert talker(bench) == ("driver", "1-101", "dedicated")


def test_a_reset_of_the_callers_bss_ends_the_call_while_the_caller_has_its_own_channel(bench):
    on_dedicated(bench)
    bench.north.unitdata.send("0004 30 040120").expect("0001 31")
    bench.south.call_cleared()
    bench.yard.call_cleared()
    bench.decided("call.ended", "S7", cause=17)


@pytest.mark.settings({"msc.profile": "gsm-r"})
def test_in_the_profile_a_bss_without_priority_is_told_to_release_its_pre_empted_talker(bench):
    bench.operator.start_call(200)
    join(bench, FREE, FREE)
    take(bench, bench.yard, "shunter")
    bench.south.control.send("0014 1f 6a02 170f 0611033319a2 080910100000000030")
    bench.south.control.expect(bssmap.UplinkRequestAcknowledge, gcc.SetParameter)
    bench.north.control.expect(seized(EMERGENCY, True))
    bench.yard.control.expect(FREE, SEIZED_PLAIN)


@pytest.mark.settings({"bss.north.talker_dtap": "cell"})
def test_messages_for_the_talker_may_use_the_connection_of_its_cell(bench):
    caller = calling(bench)
    caller.expect(bssmap.AssignmentRequest)
    caller.send("0001 02").cleared()
    bench.north.resources[101].expect(PARAMETERS)
    bench.north.resources[102].send(PERFORMED)
    bench.operator.get_status(200)
    bench.north.resources[102].expect(gcc.GetStatus)
    let_go(bench, bench.north, NORMAL)


def test_the_uplink_is_released_on_the_dedicated_channel(bench):
    on_dedicated(bench).send(rr.UplinkRelease()).cleared()
    told(bench, None, FREE, FREE)


def test_a_queued_assignment_is_waited_for(bench):
    caller = assigning(bench).send("0001 56")
    bench.net.advance(39)
    caller.send("0001 02").send(JOINED).cleared()
    bench.north.control.expect(PARAMETERS)


def test_reset_circuit_clears_the_connection_of_an_unanswered_assignment(bench):
    caller = assigning(bench)
    bench.net.advance(10)
    caller.expect(PARAMETERS)
    assert talker(bench) == ("driver", "1-101", "unknown")
    bench.north.unitdata.send("0007 34 010003 040120").expect("0004 35 010003")
    caller.cleared()
    told(bench, None, FREE, FREE)


def test_a_bss_that_does_not_know_the_call_is_sent_the_set_up_again(bench):
    bench.operator.start_call(200)
    for bss in bench.all:
        bss.accept().expect(FREE)
        bss.assign(answer=bss is not bench.yard)
    bench.yard.resources[301].send("0004 1d 040161")
    bench.yard.call_cleared()
    bench.net.advance(1)
    bench.yard.next_line().expect(bssmap.VgcsSetup)
