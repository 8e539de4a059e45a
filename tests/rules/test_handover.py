"""A talker's handover between BSSs, and its move to a dedicated channel, in octets."""

import pytest

from msc.codec import bssmap, gcc, rr
from tests.helpers.scripted import IMSI, PRIORITY
from tests.helpers.steps import (
    EMERGENCY,
    FREE,
    NORMAL,
    SEIZED_PLAIN,
    acknowledge,
    all_cleared,
    join,
    let_go,
    request,
    seized,
    subscriber_call,
    take,
    termination,
    told,
)

TO_SOUTH, TO_YARD = "000c 11 04010c 1b 1a0501000100c9", "000c 11 04010c 1b 1a05010001012d"
RR_COMMAND = "1709 062b00010ae0010500"
ACKNOWLEDGE, DETECT, COMPLETE, SUCCEEDED = f"000c 12 {RR_COMMAND}", "0001 1b", "0001 14", "0001 15"
REQUEST = (
    "10 0b03010801 0a0101 1203301fa2 05080000f11000010065 05080000f110000100c9 04010c"
    " 37050000191000 35 08080910100000000010 6a00 7c067f0000010009 7d0180 7f07000000"
)


def refused(cause):
    return f"0004 1a 0401{cause:02x}"


def requested(bench, bss, required):
    subscriber_call(bench)
    bench.north.control.send(required)
    new = bss.next_line()
    return new, new.expect(bssmap.HandoverRequest)


def commanded(bench, bss=None, required=TO_SOUTH):
    new, _ = requested(bench, bss or bench.south, required)
    new.send(ACKNOWLEDGE)
    bench.north.control.expect(bssmap.HandoverCommand)
    return new


def talker(bench):
    return bench.operator.show_call(200)["talker"]


def test_from_group_channel_to_group_channel(bench):
    subscriber_call(bench)
    bench.north.control.send(TO_SOUTH)
    new = bench.south.next_line()
    new.expect(f"{len(bytes.fromhex(REQUEST)):04x} {REQUEST}")
    bench.north.control.send(TO_SOUTH)
    new.send(ACKNOWLEDGE)
    bench.north.control.expect(f"0016 13 {RR_COMMAND} 05080000f110000100c9")
    bench.operator.get_status(200)
    new.send(DETECT).send(COMPLETE).cleared()
    bench.north.control.expect(SUCCEEDED)
    bench.south.control.expect(gcc.SetParameter, gcc.GetStatus)
    assert (talker(bench)["bss"], talker(bench)["cell"]) == ("south", "1-201")
    let_go(bench, bench.south)


def test_the_new_bss_may_choose_a_dedicated_channel(bench):
    new, _ = requested(bench, bench.south, TO_SOUTH)
    new.send(f"0014 12 {RR_COMMAND} 7c067f0000010fa2").send(COMPLETE)
    bench.net.advance(0.25)
    new.expect(gcc.SetParameter)
    bench.north.control.expect(bssmap.HandoverCommand, SUCCEEDED)
    assert talker(bench)["channel"] == "dedicated"
    new.send(rr.UplinkRelease()).cleared()
    told(bench, None, FREE, FREE)


def test_without_an_answer_the_talker_stays(bench):
    new, _ = requested(bench, bench.south, TO_SOUTH)
    bench.net.advance(10)
    new.cleared()
    bench.north.control.expect(refused(0x20))
    assert talker(bench)["cell"] == "1-101"


def test_so_it_does_if_it_comes_back_to_its_old_channel(bench):
    new = commanded(bench)
    bench.north.control.send("0004 16 04010a")
    new.cleared(0x0A)
    assert talker(bench)["cell"] == "1-101"


def test_a_talker_that_never_arrives_loses_the_uplink(bench):
    new = commanded(bench, bench.yard, TO_YARD)
    bench.net.advance(10)
    new.cleared()
    bench.yard.control.expect(SEIZED_PLAIN)
    told(bench, None, FREE, FREE)
    bench.decided("uplink.withdrawn", "M2")


def test_a_pre_emption_cancels_it(bench):
    new = commanded(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    new.send(COMPLETE).cleared()
    assert talker(bench)["subscriber"] == "controller"


def test_and_so_does_the_end_of_the_call(bench):
    new = commanded(bench)
    bench.operator.end_call(200)
    new.cleared()
    bench.north.control.expect(termination(16))
    all_cleared(bench)


@pytest.mark.settings({"group.200.cells": ["1-101", "1-102", "1-202", "1-301"]})
def test_a_cell_outside_the_area_costs_the_uplink(bench):
    subscriber_call(bench)
    bench.north.control.send(TO_SOUTH).expect(refused(0x27))
    told(bench, None, "0004 4c 040127", "0004 4c 040127")


def offered(bench):
    bench.operator.start_call(200)
    join(bench, FREE, FREE, PRIORITY | 0x10)
    take(bench, bench.north, "guard")
    own = bench.north.open(rr.TalkerIndication(identity=IMSI["guard"]))
    assert own.expect(bssmap.AssignmentRequest).reference is None
    return own


@pytest.mark.settings({"msc.talker_channel": "dedicated"})
class TestTalkerChannel:
    def test_a_later_talker_is_assigned_and_is_cleared_when_pre_empted(self, bench):
        own = offered(bench)
        own.send("0001 02").expect(gcc.SetParameter)
        bench.south.control.send(request(bench.south, "controller", EMERGENCY))
        bench.south.control.expect(acknowledge(EMERGENCY), gcc.SetParameter)
        told(bench, bench.south, seized(EMERGENCY, True), SEIZED_PLAIN)
        own.cleared(0x29)

    def test_after_a_failed_assignment_it_goes_on_on_the_group_channel(self, bench):
        offered(bench).send("0004 03 040121").cleared()
        assert talker(bench)["channel"] == "group"
        let_go(bench, bench.north, NORMAL)

    def test_a_connection_for_anybody_else_is_cleared(self, bench):
        offered(bench)
        bench.north.open(rr.TalkerIndication(identity=IMSI["driver"])).cleared()
        assert talker(bench)["subscriber"] == "guard"
