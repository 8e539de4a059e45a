import pytest

from msc.codec import bssmap, gcc, layer3, rr
from tests.helpers.scripted import IMSI
from tests.helpers.steps import (
    ACKNOWLEDGE_PLAIN,
    EMERGENCY,
    FREE,
    GROUP,
    NORMAL,
    PRIVILEGED,
    RELEASED_PLAIN,
    REQUEST_PLAIN,
    RESET_COMMAND,
    SEIZED_PLAIN,
    acknowledge,
    calling,
    confirmation,
    indication,
    let_go,
    network_call,
    reject,
    released,
    request,
    seized,
    subscriber_call,
    take,
    told,
)

settings = pytest.mark.settings
STATUS = "010006 8038 019e aa be"


def reset_by(name):
    return bssmap.EmergencyResetIndication(identity=IMSI[name])


@pytest.mark.parametrize("octets", [REQUEST_PLAIN, "0003 1f 6a00", "0003 1f 6a03"])
def test_u1_u2_a_request_while_free_is_granted_and_the_others_are_seized(bench, octets):
    network_call(bench)
    bench.north.control.send(octets).expect(acknowledge(NORMAL))
    told(bench, bench.north, seized(NORMAL), SEIZED_PLAIN)
    bench.decided("uplink.granted", "U2", call=200, bss="north", priority="normal")


def test_u1_a_bss_that_did_not_echo_the_flag_has_no_priorities(bench):
    network_call(bench)
    bench.yard.control.send(request(bench.yard, "controller", EMERGENCY))
    bench.yard.control.expect(ACKNOWLEDGE_PLAIN, gcc.SetParameter)
    told(bench, bench.yard, seized(NORMAL), None)


@settings({"msc.talker_priority": False})
def test_u1_nor_has_a_network_with_talker_priority_off(bench):
    bench.operator.start_call(299)
    for bss in (bench.north, bench.south):
        bss.accept().expect(FREE)
        bss.assign()
    bench.south.control.send("0003 1f 6a02").expect(ACKNOWLEDGE_PLAIN)
    bench.north.control.expect(SEIZED_PLAIN)


def test_u3_e1_each_higher_priority_preempts_and_clears_nothing(bench):
    subscriber_call(bench)
    take(bench, bench.north, "shunter", PRIVILEGED)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.decided("uplink.preempted", "U3", subscriber="shunter")
    bench.decided("emergency.set", "E1", subscriber="controller")


@settings({"msc.caller_channel": "dedicated"})
def test_u3_a_preempted_talker_on_a_dedicated_connection_is_cleared_there(bench):
    caller = calling(bench)
    caller.expect(gcc.SetParameter, bssmap.AssignmentRequest)
    caller.send("0001 02")
    take(bench, bench.south, "shunter", PRIVILEGED)
    caller.cleared(0x29)


@pytest.mark.parametrize(
    ("current", "asked"),
    [
        (NORMAL, NORMAL),
        (PRIVILEGED, NORMAL),
        (PRIVILEGED, PRIVILEGED),
        (EMERGENCY, PRIVILEGED),
        (EMERGENCY, EMERGENCY),
    ],
)
@pytest.mark.parametrize("asker", ["north", "south"])
def test_u4_a_request_that_is_not_higher_is_rejected(bench, current, asked, asker):
    subscriber_call(bench, "controller", current)
    before, bss = bench.operator.show_call(200), getattr(bench, asker)
    bss.control.send(request(bss, "controller", asked)).expect(reject(0x09, current, asked))
    if asker == "north":
        bss.control.expect(gcc.GetStatus)
    assert bench.operator.show_call(200) == before
    bench.decided("uplink.rejected", "U4", bss=asker)


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        (None, PRIVILEGED),
        ("001019999999999", EMERGENCY),
        ("guard", PRIVILEGED),
        ("shunter", EMERGENCY),
    ],
)
def test_u5_no_identity_or_no_right_is_rejected_even_while_free(bench, name, asked):
    network_call(bench)
    message = request(bench.north, name, asked) if name else bssmap.UplinkRequest(priority=asked)
    bench.north.control.send(message).expect(reject(0x14, NORMAL, asked))
    bench.decided("uplink.rejected", "U5")


def test_u5_a_right_holds_for_its_own_group_only(bench):
    bench.operator.start_call(299)
    for bss in (bench.north, bench.south):
        bss.accept().expect(FREE)
        bss.assign()
    bench.south.control.send(request(bench.south, "controller", EMERGENCY))
    bench.south.control.expect(reject(0x14, NORMAL, EMERGENCY))


BY_RACH = rr.PriorityUplinkRequest(establishment=0xA5, reference=GROUP, identity=IMSI["shunter"])


@pytest.mark.parametrize(
    "source", [{"layer3": layer3.encode(BY_RACH)}, {"identity": IMSI["shunter"]}]
)
def test_u5_u6_other_sources_of_identity_leave_the_talker_to_be_confirmed(bench, source):
    network_call(bench)
    control = bench.north.control
    control.send(bssmap.UplinkRequest(priority=PRIVILEGED, **source)).expect(
        acknowledge(PRIVILEGED)
    )
    told(bench, bench.north, seized(PRIVILEGED), SEIZED_PLAIN)
    control.send(confirmation(bench.north, "guard"))
    bench.assert_silent()
    control.send(confirmation(bench.north, "shunter")).expect("010003 003a 0e")


def test_u6_only_the_originator_gets_the_originator_flag(bench):
    subscriber_call(bench)
    let_go(bench, bench.north)
    assert take(bench, bench.south, "lookout").attributes == 0x0E
    let_go(bench, bench.south)
    assert take(bench, bench.yard, "driver").attributes == 0x0F


@settings({"group.200.mute_talker": True})
def test_u6_v3_a_muted_talker_has_no_downlink(bench):
    network_call(bench)
    assert take(bench, bench.north, "guard").attributes == 0x06


@settings({"subscriber.guard.groups": []})
def test_u6_a_talker_that_is_no_member_is_removed(bench):
    network_call(bench)
    bench.yard.control.send(REQUEST_PLAIN).expect(ACKNOWLEDGE_PLAIN)
    told(bench, bench.yard, seized(NORMAL), None)
    bench.yard.control.send(confirmation(bench.yard, "guard")).expect(SEIZED_PLAIN)
    told(bench, None, FREE, FREE)
    bench.decided("uplink.withdrawn", "U6", subscriber="guard")


def test_u7_only_the_talkers_bss_at_the_talkers_priority_frees_the_uplink(bench):
    subscriber_call(bench)
    take(bench, bench.north, "shunter", PRIVILEGED)
    bench.south.control.send(released(PRIVILEGED))
    bench.yard.control.send(RELEASED_PLAIN)
    bench.north.control.send(released(NORMAL))
    bench.assert_silent()
    assert len(bench.net.found("uplink.discarded", rule="U7")) == 3
    let_go(bench, bench.north, PRIVILEGED)


@pytest.mark.parametrize(
    "release", [RELEASED_PLAIN, "0008 4a 040109 6a02 a705", "0005 4a 040109 6a"]
)
def test_u7_a_release_without_a_usable_priority_or_with_more_is_the_talkers(bench, release):
    network_call(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.south.control.send(release)
    told(bench, bench.south, FREE, FREE)
    take(bench, bench.south, "controller", EMERGENCY)


def test_u7_where_it_may_be_an_earlier_talkers_its_sender_is_told_too(bench):
    subscriber_call(bench)
    take(bench, bench.north, "shunter", PRIVILEGED)
    bench.north.control.send(RELEASED_PLAIN)
    told(bench, None, FREE, FREE)


@settings({"msc.release_to_sender": True})
def test_u7_by_a_setting_each_bss_is_told_as_the_draft_has_it(bench):
    subscriber_call(bench)
    bench.north.control.send(released(NORMAL))
    told(bench, None, FREE, FREE)


def ask_again(bench):
    """South's emergency talker has gone, and its release was lost."""
    network_call(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.south.control.send(REQUEST_PLAIN).expect(reject(0x09, EMERGENCY, NORMAL), "010002 0039")


def test_u8_after_a_lost_release_the_third_try_is_granted(bench):
    ask_again(bench)
    bench.south.control.send(REQUEST_PLAIN).expect(reject(0x09, EMERGENCY, NORMAL))
    bench.south.control.send(REQUEST_PLAIN).expect(acknowledge(NORMAL))
    told(bench, bench.south, FREE, FREE)
    told(bench, bench.south, seized(NORMAL), SEIZED_PLAIN)
    bench.decided("uplink.withdrawn", "U8", subscriber="controller")


def test_u8_or_the_talkers_silence_frees_the_uplink(bench):
    ask_again(bench)
    bench.net.advance(3)
    told(bench, None, FREE, FREE)


def test_u8_a_talker_that_answers_keeps_it_however_often_its_bss_asks(bench):
    ask_again(bench)
    for _ in range(5):
        bench.south.control.send(STATUS).send(REQUEST_PLAIN)
        bench.south.control.expect(reject(0x09, EMERGENCY, NORMAL), "010002 0039")
    bench.south.control.send(STATUS)
    bench.net.advance(60)
    assert bench.operator.show_call(200)["talker"]["subscriber"] == "controller"


def test_u8_a_release_command_is_sent_once_more_if_the_uplink_stays_free(bench):
    subscriber_call(bench)
    let_go(bench, bench.north)
    bench.net.advance(9.9)
    bench.assert_silent()
    bench.net.advance(40)
    told(bench, None, FREE, FREE)


@settings({"group.200.max_talk_time": 30})
def test_u8_a_group_may_limit_the_talk_time(bench):
    subscriber_call(bench)
    bench.net.advance(20)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.net.advance(29.9)
    bench.assert_silent()
    bench.net.advance(0.2)
    told(bench, None, FREE, FREE)


WITHOUT_102 = settings({"group.200.cells": ["1-101", "1-201", "1-301"]})
OUTSIDE = "0004 4c 040127"


@WITHOUT_102
@pytest.mark.parametrize("cell", ["05050100010066", "0503020066", "05050100090009"])
def test_u9_a_request_from_outside_the_area_is_rejected(bench, cell):
    network_call(bench)
    bench.north.control.send(f"{len(cell) // 2 + 1:04x} 1f {cell}")
    bench.north.control.expect(reject(0x27, NORMAL, NORMAL))
    bench.decided("uplink.rejected", "U9")


@WITHOUT_102
def test_u9_a_talker_that_is_confirmed_outside_the_area_is_removed(bench):
    network_call(bench)
    bench.north.control.send(REQUEST_PLAIN).expect(acknowledge(NORMAL))
    told(bench, bench.north, seized(NORMAL), SEIZED_PLAIN)
    bench.north.control.send("0019 49 05050100010066 170f 0611033319a2 080910100000000010")
    told(bench, None, OUTSIDE, OUTSIDE)


DEDICATED = {"msc.caller_channel": "dedicated"}


def handed_over(bench):
    caller = calling(bench)
    caller.expect(gcc.SetParameter, bssmap.AssignmentRequest)
    return caller.send("0001 02").send("000b 17 040102 05050100010066")


@settings(DEDICATED)
def test_m2_handover_performed_moves_the_talker(bench):
    handed_over(bench)
    assert bench.operator.show_call(200)["talker"]["cell"] == "1-102"


@settings(DEDICATED | WITHOUT_102.args[0])
def test_m2_u9_or_takes_it_out_of_the_area(bench):
    handed_over(bench).cleared(0x27)
    told(bench, None, OUTSIDE, OUTSIDE)


def test_u8_a_grant_that_is_never_confirmed_is_withdrawn(bench):
    network_call(bench)
    bench.north.control.send(REQUEST_PLAIN).expect(acknowledge(NORMAL))
    told(bench, bench.north, seized(NORMAL), SEIZED_PLAIN)
    bench.net.advance(3)
    told(bench, None, FREE, FREE)
    bench.decided("uplink.withdrawn", "U8")


def test_u8_only_the_talkers_own_cell_takes_the_uplink_with_it(bench):
    subscriber_call(bench)
    bench.north.resources[102].send("0004 22 040120").cleared()
    bench.assert_silent()
    bench.north.resources[101].send("0004 22 040120").cleared()
    told(bench, None, FREE, FREE)


def test_u8_so_does_the_talkers_link(bench):
    subscriber_call(bench)
    bench.net.cut("north")
    told(bench, bench.north, FREE, FREE)


def test_u8_a_plain_bss_that_asks_again_has_lost_its_talker(bench):
    network_call(bench)
    take(bench, bench.yard, "shunter")
    bench.yard.control.send(REQUEST_PLAIN).expect("0004 4b 040109", SEIZED_PLAIN)
    told(bench, None, FREE, FREE)


@pytest.mark.parametrize("answers", [True, False])
def test_u8_after_a_withdrawn_grant_a_plain_bss_must_prove_its_next_talker(bench, answers):
    network_call(bench)
    control = bench.yard.control
    control.send(REQUEST_PLAIN).expect(ACKNOWLEDGE_PLAIN)
    bench.net.advance(3)
    told(bench, None, seized(NORMAL), SEIZED_PLAIN)
    told(bench, None, FREE, FREE)
    take(bench, bench.yard, "shunter")
    control.expect("010002 0039")
    if answers:
        control.send(STATUS)
    bench.net.advance(3)
    if not answers:
        control.expect(SEIZED_PLAIN)
        told(bench, None, FREE, FREE)
        take(bench, bench.yard, "shunter")  # The check is for one talker only.


def test_u9_the_network_seizes_and_releases(bench):
    network_call(bench)
    bench.operator.seize(200)
    told(bench, None, seized(NORMAL), SEIZED_PLAIN)
    bench.north.control.send(REQUEST_PLAIN).expect(reject(0x09, NORMAL, NORMAL))
    bench.operator.release(200)
    told(bench, None, FREE, FREE)


def test_u9_a_talker_that_left_the_area_is_removed_as_osmo_bsc_needs_it(bench):
    network_call(bench)
    take(bench, bench.yard, "shunter")
    bench.operator.remove_talker(200, left_area=True)
    bench.yard.control.expect(SEIZED_PLAIN)
    told(bench, None, "0004 4c 040127", "0004 4c 040127")


def test_e1_e2_the_mode_outlasts_its_talker_until_a_holder_of_the_right_resets_it(bench):
    network_call(bench)
    bench.south.control.send(reset_by("controller"))
    take(bench, bench.south, "controller", EMERGENCY)
    let_go(bench, bench.south, EMERGENCY)
    bench.north.control.send(reset_by("shunter")).send("0001 64")
    bench.assert_silent()
    assert len(bench.net.found("emergency.discarded", rule="E2")) == 3
    assert bench.operator.show_call(200)["emergency_mode"]
    bench.south.control.send(reset_by("controller"))
    told(bench, bench.yard, RESET_COMMAND, None)
    assert not bench.operator.show_call(200)["emergency_mode"]


@pytest.mark.parametrize("named", [NORMAL, EMERGENCY])
def test_e3_the_talker_goes_on_at_normal_priority_and_may_name_either(bench, named):
    network_call(bench)
    take(bench, bench.south, "controller", EMERGENCY)
    bench.north.control.send(reset_by("controller"))
    told(bench, bench.yard, RESET_COMMAND, None)
    bench.north.control.send(REQUEST_PLAIN).expect(reject(0x09, NORMAL, NORMAL))
    bench.south.control.send(released(PRIVILEGED))
    bench.assert_silent()
    let_go(bench, bench.south, named)


def test_e3_a_release_that_may_be_an_earlier_talkers_is_told_to_its_sender_too(bench):
    subscriber_call(bench)
    take(bench, bench.north, "controller", EMERGENCY)
    bench.operator.reset_emergency(200)
    told(bench, bench.yard, RESET_COMMAND, None)
    bench.north.control.send(released(NORMAL))
    told(bench, None, FREE, FREE)


@settings({"bss.north.emergency_reset_indication": 0x6E, "bss.north.emergency_reset_command": 0x6F})
def test_e4_the_type_codes_are_set_per_bss(bench):
    subscriber_call(bench, "controller", EMERGENCY)
    bench.north.control.send("0001 64").expect("0009 26 040154 1f03010064")
    bench.north.control.send("000b 6e 29080910100000000030").expect("0001 6f")
    bench.south.control.expect(RESET_COMMAND)


@settings({"bss.south.coding": "draft"})
def test_the_draft_coding_has_its_own_ieis_no_flags_and_one_priority_in_reject(bench):
    bench.operator.start_call(299)
    bench.north.accept().expect(FREE)
    bench.north.assign()
    south = bench.south.next_line()
    south.expect("000b 04 3705178bfa7500 06014c")
    south.send("0001 05").expect(FREE)
    bench.south.assign()
    south.send("0003 1f 6802").expect("0006 4b 040114 6802")
    bench.operator.seize(12345299)
    south.expect("0006 4d 040109 6800")
    bench.north.control.expect(seized(NORMAL))


def test_u8_a_talker_whose_cell_has_just_left_the_call_does_not_keep_the_uplink(bench):
    network_call(bench)
    bench.north.resources[101].send("0004 22 040120").cleared()
    bench.north.control.send(request(bench.north, "driver", NORMAL)).expect(acknowledge(NORMAL))
    told(bench, bench.north, seized(NORMAL), SEIZED_PLAIN)
    told(bench, None, FREE, FREE)


def test_u8_a_talker_that_names_no_cell_goes_with_the_last_cell_of_its_bss(bench):
    network_call(bench)
    bench.yard.control.send(bssmap.UplinkRequest(layer3=indication("driver")))
    bench.yard.control.expect(ACKNOWLEDGE_PLAIN, gcc.SetParameter)
    told(bench, bench.yard, seized(NORMAL), None)
    bench.yard.resources[301].send("0004 22 040120").cleared()
    bench.yard.control.expect(SEIZED_PLAIN)
    told(bench, None, FREE, FREE)
