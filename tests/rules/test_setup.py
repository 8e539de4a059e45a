import pytest

from msc.codec import bssmap, gcc, mm
from msc.codec.identity import CallReference, Cell
from tests.helpers.scripted import IMSI, PRIORITY, SHARING
from tests.helpers.steps import (
    EMERGENCY,
    FREE,
    GROUP,
    NORMAL,
    PRIVILEGED,
    SEIZED_PLAIN,
    all_cleared,
    calling,
    immediate,
    join,
    let_go,
    network_call,
    seized,
    subscriber_call,
    take,
    termination,
    told,
)

settings = pytest.mark.settings
NO_REPEAT = settings({"timers.repeat": 0})
COMMON_ID = "000b 2f 08080910100000000010"


def test_s1_s4_s5_s6_immediate_setup_to_a_talker_on_the_group_channel(bench):
    north = bench.north
    caller = north.open(immediate("driver", ti=3))
    caller.expect(COMMON_ID)
    north.control = north.next_line()
    north.control.expect("000b 04 37050000191000 690105")
    assert not north.incoming
    north.control.send("0004 05 690101").expect(seized(NORMAL))
    first = north.next_line()
    first.expect(
        "0026 07 0b03010801 3301 05050100010065 37050000191000 7c067f0000010009 7f01000000 7d0180"
    )
    north.resources[101] = first
    north.assign()
    assert not caller.inbox, "CONNECT must wait for the originating cell"
    north.establish(101)
    caller.expect("010007 b033 00001900 01")
    caller.expect("0020 01 0b03010801 37050000191000 35 6a00 7c067f0000010009 7d0180 7f03000000")
    caller.send("0001 02").cleared()
    north.control.expect("010003 b03a 0f")
    for bss in (bench.south, bench.yard):
        bss.accept().expect(seized(NORMAL))
        bss.assign()
    bench.decided("call.started", "S1", call=200, bss="north", cell="1-101", subscriber="driver")
    bench.operator.end_call(200)
    north.control.expect(termination(16, ti=0xB))
    all_cleared(bench)


def test_s1_service_request_then_setup(bench):
    caller = bench.north.open(mm.CmServiceRequest(service=9, identity=IMSI["shunter"]))
    caller.expect(bssmap.CommonId, "010002 0521")
    caller.send("01800c 0072 00001900 7e03044869 c1")
    join(bench, seized(PRIVILEGED), SEIZED_PLAIN)
    caller.expect("010007 8033 00001900 11", bssmap.AssignmentRequest)
    bench.decided("dispatcher", "D1", dispatcher="signaller", information="Hi")


def test_s1_immediate_setup_2_with_a_tmsi_from_before_a_restart(bench):
    caller = bench.north.open(
        "001e 57 05050100010065 1714 003b 70 033319a2 12345678 00001900 00000023a3"
    )
    caller.expect("010003 0518 01")
    caller.send(mm.IdentityResponse(identity=IMSI["driver"])).expect(COMMON_ID)
    join(bench, seized(NORMAL), SEIZED_PLAIN)
    caller.expect(gcc.Connect, bssmap.AssignmentRequest)
    bench.decided("dispatcher", "D1", information="000000009123")


@pytest.mark.parametrize(("asked", "code"), [(0, 5), (7, 7)])
def test_s1_the_register_gives_reference_and_cells_and_the_default_call_priority(
    bench, asked, code
):
    caller = bench.north.open(immediate("driver", group=CallReference(299, asked)))
    for bss in (bench.north, bench.south):
        bss.control = bss.next_line()
        level = {5: "4c", 7: "44"}[code]
        bss.control.expect(f"000e 04 3705178bfa7{code}00 0601{level} 690105")
        bss.control.send("0001 05").expect(SEIZED_PLAIN)
        bss.assign()
    assert [*bench.north.resources, *bench.south.resources] == [101, 201]
    caller.expect(
        COMMON_ID, f"010007 8033 178bfa{0x70 | code << 1:02x} 01", bssmap.AssignmentRequest
    )


@pytest.mark.parametrize(
    ("setup", "cell", "words"),
    [
        (immediate("driver", group=CallReference(7)), 101, "no such group"),
        (immediate("guard", group=CallReference(299)), 101, "not a member"),
        (immediate("driver", group=CallReference(299)), 102, "outside"),
        (immediate("driver"), 201, "outside"),
        (immediate("driver", group=CallReference(500)), 101, "for VBS"),
        (immediate("001019999999999"), 101, "not a known subscriber"),
    ],
)
def test_s2_refusals(bench, setup, cell, words):
    caller = bench.north.open(setup, Cell(1, cell))
    if setup.identity in IMSI.values():
        caller.expect(bssmap.CommonId)
    caller.expect(termination(33))
    caller.cleared()
    assert words in bench.net.found("call.refused", rule="S2")[0]["reason"]


def test_s2_a_running_call_is_busy(bench):
    network_call(bench)
    caller = bench.south.open(immediate("lookout"))
    caller.expect(bssmap.CommonId, termination(20))
    caller.cleared()


@settings({"msc.join_running_call": True})
def test_s2_or_by_a_setting_is_joined(bench):
    subscriber_call(bench, "shunter", PRIVILEGED)
    caller = bench.south.open(immediate("lookout"))
    caller.expect(bssmap.CommonId, "010007 8033 00001900 10")
    caller.cleared()


@pytest.mark.parametrize(
    ("name", "used"), [("driver", NORMAL), ("shunter", PRIVILEGED), ("controller", EMERGENCY)]
)
def test_s3_the_priority_is_lowered_to_the_callers_rights(bench, name, used):
    caller = bench.north.open(immediate(name, EMERGENCY))
    join(bench, seized(used, used is EMERGENCY), SEIZED_PLAIN)
    caller.expect(bssmap.CommonId, f"010007 8033 00001900 {used:x}1", bssmap.AssignmentRequest)
    assert bench.operator.show_call(200)["emergency_mode"] == (used is EMERGENCY)


def test_s4_a_network_call_starts_free(bench):
    network_call(bench)
    assert bench.operator.show_call(200)["talker"] is None


def test_s5_txx_ends_a_call_whose_originating_cell_is_silent(bench):
    caller = bench.north.open(immediate("driver"))
    caller.expect(COMMON_ID)
    for bss in bench.all:
        bss.accept().expect(seized(NORMAL))
        bss.assign(answer=bss is not bench.north)
    bench.net.advance(4.9)
    bench.assert_silent()
    bench.net.advance(0.2)
    caller.expect(termination(17))
    caller.cleared()
    all_cleared(bench)
    bench.decided("call.ended", "S5")


def test_s5_a_caller_that_leaves_before_connect_takes_the_call_with_it(bench):
    caller = bench.north.open(immediate("driver"))
    caller.expect(COMMON_ID)
    caller.send("0004 22 040101").cleared()
    for bss in bench.all:
        line = bss.next_line()
        line.expect(bssmap.VgcsSetup)
        line.cleared()


@settings({"msc.caller_channel": "dedicated"})
def test_s6_the_caller_keeps_its_connection_until_it_gives_up_the_uplink(bench):
    caller = calling(bench)
    assignment = caller.expect("010003 803a 0f", bssmap.AssignmentRequest)
    assert assignment.reference is None and assignment.rtp
    caller.send("0001 02")
    bench.assert_silent()
    caller.send("010003 060e 00").cleared()
    told(bench, None, FREE, FREE)


def test_s6_the_caller_lets_go_before_it_reaches_the_group_channel(bench):
    caller = calling(bench)
    caller.expect(bssmap.AssignmentRequest)
    caller.send("010003 060e 00")
    told(bench, None, FREE, FREE)
    bench.assert_silent()
    caller.send("0004 03 040100").cleared()


@pytest.mark.parametrize("answer", ["0001 02", "0004 03 040100", "0004 22 040101", None])
def test_s6_a_hang_up_in_the_assignment_waits_for_its_answer_or_2_s(bench, answer):
    caller = calling(bench)
    caller.expect(bssmap.AssignmentRequest)
    caller.send("010006 0035 00001900")
    bench.south.call_cleared()
    bench.yard.call_cleared()
    bench.net.advance(1.9)
    bench.assert_silent()
    caller.send(answer) if answer else bench.net.advance(0.11)
    (bench.north.control if answer == "0001 02" else caller).expect(termination(16))
    caller.cleared()
    bench.north.call_cleared()


def plain_caller(bench):
    caller = bench.yard.open(immediate("driver"))
    join(bench, seized(NORMAL), SEIZED_PLAIN)
    caller.expect(bssmap.CommonId, gcc.Connect, bssmap.AssignmentRequest)
    return caller


def test_s6_a_grant_never_waits_and_the_late_caller_is_evicted_from_the_group_channel(bench):
    caller = plain_caller(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.assert_silent()
    caller.send("0001 02").cleared(0x29)
    bench.yard.control.expect(SEIZED_PLAIN)


def test_s6_a_bss_without_priority_stays_seized_until_the_caller_has_arrived(bench):
    caller = plain_caller(bench)
    bench.operator.remove_talker(200)
    told(bench, bench.yard, FREE, None)
    bench.assert_silent()
    caller.send("0001 02").cleared()
    bench.yard.control.expect(SEIZED_PLAIN, FREE)


def test_s6_a_failed_assignment_leaves_the_caller_talking_where_it_is(bench):
    caller = calling(bench)
    caller.expect(bssmap.AssignmentRequest)
    caller.send("0004 03 040121").expect("010003 803a 0f")
    assert bench.operator.show_call(200)["talker"]["subscriber"] == "driver"


def test_s7_a_failed_cell_is_retried_with_back_off(bench):
    network_call(bench)
    yard = bench.yard
    yard.resources[301].send("0004 22 040120").cleared()
    for wait in (1, 2, 4):
        bench.net.advance(wait - 0.1)
        assert not yard.incoming
        bench.net.advance(0.1001)
        yard.assign(answer=False)
        yard.resources[301].send("0004 1d 040121").cleared()
    bench.decided("cell.down", "S7", bss="yard", cell="1-301")


@NO_REPEAT
def test_s7_a_silent_cell_holds_nobody_up_and_times_out(bench):
    bench.operator.start_call(200)
    for bss in bench.all:
        bss.accept().expect(FREE)
        bss.assign(answer=bss is not bench.yard)
    assert bench.operator.show_call(200)["state"] == "active"
    bench.net.advance(10)
    bench.yard.resources[301].cleared()


def test_s7_a_refusing_bss_is_tried_again(bench):
    network_call(bench)
    bench.yard.control.send("0004 22 040120")
    bench.yard.call_cleared()
    bench.net.advance(1)
    line = bench.yard.next_line()
    line.expect(bssmap.VgcsSetup)
    line.send("0004 06 040120").cleared()
    bench.net.advance(2)
    bench.yard.accept(0).expect(FREE)
    bench.yard.assign()


def test_s7_a_bss_that_resets_loses_its_talker_and_rejoins_at_once_in_emergency_mode(bench):
    network_call(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.south.unitdata.send("0004 30 040120").expect("0001 31")
    told(bench, bench.south, FREE, FREE)
    bench.south.accept().expect(seized(NORMAL, emergency=True), FREE)
    bench.south.assign()
    bench.decided("uplink.withdrawn", "U8", subscriber="controller")


def test_s7_a_late_joiner_is_told_the_talker_priority(bench):
    network_call(bench)
    take(bench, bench.north, "shunter", PRIVILEGED)
    bench.south.unitdata.send("0004 30 040120").expect("0001 31")
    bench.south.accept().expect(seized(PRIVILEGED))
    bench.south.assign()
    let_go(bench, bench.north, PRIVILEGED)


def test_s7_the_call_ends_with_its_last_cell(bench):
    network_call(bench)
    for bss in bench.all:
        assert bench.msc.calls
        bench.net.cut(bss.name)
        bench.net.run()
    bench.decided("call.ended", "S7")


MANY = [f"1-{ci}" for ci in range(1000, 1100)]


@settings({"bss.north.cells": ["1-101", "1-102", *MANY], "group.200.cells": MANY})
def test_s8_one_connection_serves_a_hundred_cells(bench):
    bench.operator.start_call(200)
    bench.north.accept(PRIORITY | SHARING).expect(FREE)
    shared = bench.north.next_line()
    assert not bench.north.incoming
    kinds = bssmap.VgcsAssignmentRequest, *[bssmap.VgcsAreaCellInfo] * 3
    segments = [shared.expect(kind).segment for kind in kinds]
    assert [segment[:2] for segment in segments] == [(4, 1), (4, 2), (4, 3), (4, 4)]
    cells = [cell for segment in segments for cell in segment.cells]
    assert list(map(str, cells)) == MANY
    bench.north.resources[1000] = shared
    bench.north.establish(1000)
    cells = [cell._replace(plmn=None) for cell in cells]  # As libosmocore lists them.
    shared.send(bssmap.VgcsAssignmentStatus(established=tuple(cells[1:50])))
    shared.send(
        bssmap.VgcsAssignmentStatus(established=tuple(cells[50:99]), not_established=(cells[99],))
    )
    states = bench.operator.show_call(200)["areas"][0]["cells"]
    assert list(states.values()) == ["up"] * 99 + ["down"]
    bench.net.advance(1)
    shared.expect("000c 3c 6d09 11 00 00f110 0001044b")


@settings(
    {
        "bss.north.cells": ["1-101", "1-102", *MANY],
        "group.200.cells": MANY,
        "msc.link_sharing": False,
    }
)
def test_s8_without_the_offer_each_of_a_hundred_cells_has_its_own(bench):
    bench.operator.start_call(200)
    bench.north.accept(PRIORITY | SHARING).expect(FREE)
    bench.north.assign()
    assert len(bench.north.resources) == 100


def test_b1_b2_a_broadcast_call_has_one_talker_and_ends_with_it(bench):
    caller = bench.north.open(
        immediate("controller", EMERGENCY, CallReference(500), broadcast=True)
    )
    for bss in bench.all:
        bss.control = bss.next_line()
        bss.control.expect("000b 04 370500003e8000 690104")
        bss.control.send("0004 05 690101")
        bss.assign()
    caller.expect(bssmap.CommonId, "010007 8133 00003e80 01", "010003 813a 0f")
    caller.expect("0016 01 0b03010801 7c067f0000010009 7d0180 7f02000000")
    caller.send("0009 02 7c067f0000010fa2")
    assert bench.operator.show_call(500)["talker"]["channel"] == "dedicated"
    bench.south.control.send("0003 1f 6a02").expect("0004 4b 040109")
    caller.send("0004 22 040101").cleared()
    all_cleared(bench)
    bench.decided("call.ended", "B2")


def test_two_calls_do_not_touch_each_other(bench):
    network_call(bench)
    first = bench.north.control
    bench.operator.start_call(299)
    for bss in (bench.north, bench.south):
        bss.accept().expect(FREE)
        bss.assign()
    bench.north.control.send("0001 1f").expect("0003 27 6a00")
    bench.south.control.expect(seized(NORMAL))
    assert not first.inbox and bench.operator.show_call(GROUP.number)["talker"] is None


def shared_connection(bench):
    bench.operator.start_call(200)
    for bss in bench.all:
        bss.accept(PRIORITY | SHARING).expect(FREE)
        bss.assign(answer=bss is not bench.north)
    return bench.north.resources[101]


def test_s8_the_request_lists_whole_cgis_and_names_the_callers_cell(bench):
    bench.north.open(immediate("guard"), Cell(1, 102)).expect(bssmap.CommonId)
    bench.north.accept(PRIORITY | SHARING).expect(seized(NORMAL))
    bench.north.next_line().expect(
        "0038 07 0b03010801 3301 05050100010066 37050000191000"
        "6d10 11 00 00f11000010065 00f11000010066 7c067f0000010009 7f01000000 7d0180"
    )
    for bss in (bench.south, bench.yard):
        bss.next_line().expect(bssmap.VgcsSetup)


@pytest.mark.parametrize(
    "listed",
    [
        *("06", "05 0001", "04 00f110 0001", "07 00f110", "00 00f11000010065 00f11000010066"),
        *("01 00f110 00010065 00010066", "02 00f110 0001 0065 0066"),
        *("01 00010065 00010066", "02 0065 0066"),
    ],
)
def test_s8_a_status_may_name_its_cells_in_any_form(bench, listed):
    octets = bytes.fromhex(listed)
    shared_connection(bench).send(f"00{len(octets) + 3:02x} 3b 71{len(octets):02x} {listed}")
    assert bench.operator.show_call(200)["areas"][0]["cells"] == {"1-101": "up", "1-102": "up"}


def test_s8_a_repeated_report_does_not_put_the_retry_off_and_a_foreign_cell_is_logged(bench):
    shared = shared_connection(bench)
    status = bssmap.VgcsAssignmentStatus(
        established=(Cell(1, 101), Cell(1, 201)), not_established=(Cell(1, 102),)
    )
    shared.send(status)
    bench.net.advance(0.9)
    shared.send(status)
    bench.net.advance(0.11)
    shared.expect(bssmap.VgcsAreaCellInfo)
    assert bench.net.found(
        "message.discarded", reason="cell 1-201 does not belong to this connection"
    )


@NO_REPEAT
def test_s7_a_cell_that_its_bss_is_setting_up_again_is_waited_for(bench):
    subscriber_call(bench)
    cell = bench.north.resources[101]
    cell.send("0004 3b 700101")
    told(bench, None, FREE, FREE)
    cell.send("0004 3b 700100")
    bench.net.advance(20)
    assert bench.operator.show_call(200)["areas"][0]["cells"]["1-101"] == "up"


ONE_CELL = settings({"group.200.cells": ["1-101"], "timers.repeat": 0})


def one_cell(bench):
    bench.operator.start_call(200)
    bench.north.accept().expect(FREE)
    bench.north.assign()
    return bench.north.resources[101]


@ONE_CELL
def test_s7_a_call_waits_for_its_only_cell_until_the_assignment_timer(bench):
    one_cell(bench).send("0004 3b 700101")
    bench.net.advance(9.9)
    assert bench.operator.show_call(200)["areas"][0]["cells"] == {"1-101": "pending"}
    bench.net.advance(0.2)
    bench.north.call_cleared()
    bench.decided("call.ended", "S7")


@ONE_CELL
def test_s7_a_bearer_that_the_bss_resets_is_set_up_anew(bench):
    old = one_cell(bench)
    bench.north.unitdata.send("000e 3d 040120 8008 09000000 01000000")
    bench.north.unitdata.expect("000b 3e 8008 09000000 01000000")
    old.cleared()
    bench.north.resources[101] = new = bench.north.next_line()
    assert new.expect(bssmap.VgcsAssignmentRequest).call_id == 2
    bench.north.establish(101)
    assert bench.operator.show_call(200)["areas"][0]["cells"] == {"1-101": "up"}
