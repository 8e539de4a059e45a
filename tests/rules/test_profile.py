"""What a call takes from the register, and what the profile "gsm-r" changes."""

import pytest

from msc.codec import bssmap, gcc, mm
from msc.codec.identity import CallReference
from msc.config import ConfigError
from tests.helpers.scripted import IMSI, PRIORITY, SHARING, Bench
from tests.helpers.simulation import Network, configured
from tests.helpers.steps import (
    FREE,
    NORMAL,
    all_cleared,
    immediate,
    indication,
    join,
    let_go,
    network_call,
    released,
    seized,
    take,
    told,
)

GSM_R = {"msc.profile": "gsm-r"}
MUTED, UNMUTED = "010003 003a 06", "010003 003a 0e"


@pytest.mark.parametrize(
    ("settings", "group", "requested", "setup"),
    [
        ({}, 299, 1, "000e 04 3705178bfa7500 06014c 690105"),
        ({}, 299, 0, "000e 04 3705178bfa7500 06014c 690105"),
        ({}, 299, 7, "000e 04 3705178bfa7700 060144 690105"),
        (GSM_R, 299, 7, "000e 04 3705178bfa7500 06014c 690105"),
        (GSM_R, 200, 1, "000e 04 37050000191100 06011d 690105"),
        ({"group.200.acknowledge": True}, 200, 0, "000b 04 37050000191800 690105"),
    ],
)
def test_the_emlpp_level_and_the_acknowledgement_flag(settings, group, requested, setup):
    bench = Bench(settings)
    bench.north.open(immediate("driver", group=CallReference(group, requested)))
    bench.north.next_line().expect(setup)


def test_the_anchor_gives_the_registers_level_to_a_caller_at_a_relay():
    net = Network(configured(GSM_R | {"group.200.call_priority": "2"}, "relay.toml")).start_all()
    net.operate("harbour").call("driver", 200, call_priority=7)
    net.advance(1)
    levels = {net.operate(name).show_call(200)["call_priority"] for name in net.config.mscs}
    assert levels == {"2"}


@pytest.mark.settings(GSM_R)
def test_the_releasing_bss_gets_uplink_release_command_at_once(bench):
    network_call(bench)
    take(bench, bench.north, "guard")
    bench.north.control.send(released(NORMAL))
    told(bench, None, FREE, FREE)


@pytest.mark.settings({"group.200.cells": ["1-101"]})
def test_without_the_profile_it_gets_the_repeat_even_as_the_only_bss(bench):
    bench.operator.start_call(200)
    bench.north.accept().expect(FREE)
    bench.north.assign()
    bench.net.advance(10)
    control = bench.north.control
    control.send("0001 1f").expect(FREE, bssmap.UplinkRequestAcknowledge)
    control.send(released(NORMAL))
    bench.net.advance(10)
    control.expect(FREE)


def test_a_key_that_is_set_wins_over_the_profile():
    msc = configured({"msc.profile": "GSM-R", "msc.release_to_sender": False}).msc
    assert (msc.release_to_sender, msc.termination_dtmf) == (False, "***")
    bench = Bench(GSM_R | {"group.200.mute_talker": False})
    network_call(bench)
    assert gcc.Attributes.DOWNLINK in take(bench, bench.north, "guard").attributes


@pytest.mark.parametrize(
    "settings", [{"msc.mute_dtmf": "1"}, GSM_R | {"msc.termination_dtmf": "####"}]
)
def test_dtmf_sequences_that_cannot_be_told_apart_are_refused(settings):
    with pytest.raises(ConfigError, match="unmute_dtmf and mute_dtmf"):
        configured(settings)


@pytest.mark.settings(GSM_R)
def test_eirenes_codes_unmute_and_mute_the_talker_and_end_the_call(bench):
    network_call(bench)
    assert gcc.Attributes.DOWNLINK not in take(bench, bench.north, "guard").attributes
    operator, control = bench.operator, bench.north.control
    for name in ("signaller", "trainee"):
        operator.dispatcher_join(name, 200)
    operator.dispatcher_speak("signaller", 200)
    operator.dispatcher_dtmf("signaller", 200, "1##")
    bench.assert_silent()
    operator.dispatcher_dtmf("signaller", 200, "#")
    control.expect(UNMUTED)
    operator.dispatcher_dtmf("trainee", 200, "###")
    operator.dispatcher_dtmf("signaller", 200, "#**")
    bench.assert_silent()
    operator.dispatcher_leave("trainee", 200)
    control.expect(MUTED)
    operator.dispatcher_start("trainee", 200)
    control.expect(UNMUTED)
    operator.dispatcher_dtmf("signaller", 200, "*99")
    bench.assert_silent()
    operator.dispatcher_dtmf("signaller", 200, "***###")
    control.expect(gcc.Termination)
    all_cleared(bench)


DELAYED = pytest.mark.settings({"group.200.assignment": "delayed"})
RESULT = "1c 0b03010801 05050100010066"


@DELAYED
def test_a_delayed_assignment_leaves_the_channel_to_the_bss_except_in_the_callers_cell(bench):
    bench.north.open(immediate("driver")).expect(bssmap.CommonId)
    for bss in bench.all:
        bss.accept().expect(seized(NORMAL))
    lines = {}
    for bss in bench.all:
        while bss.incoming:
            line = bss.next_line()
            request = line.expect(bssmap.VgcsAssignmentRequest)
            lines[request.cell.ci] = line
            assert request.requirement == (request.cell.ci == 101)
    for chosen in ("00", "00", "98", "90"):
        lines[102].send(f"000f {RESULT} 21{chosen}")
    assert [e["allocated"] for e in bench.net.found("cell.channel", cell="1-102")] == [0, 1, 0]
    assert len(bench.net.found("cell.up")) == 1
    assert bench.operator.show_call(200)["areas"][0]["cells"]["1-102"] == "up"


@pytest.mark.settings(
    {"group.200.assignment": "delayed", "group.200.cells": ["1-1000..1029"]}
    | {"bss.north.cells": ["1-101", "1-102", "1-1000..1029"]}
)
def test_with_link_sharing_each_segment_says_delayed(bench):
    bench.operator.start_call(200)
    bench.north.accept(PRIORITY | SHARING).expect(FREE)
    line = bench.north.next_line()
    assert line.expect(bssmap.VgcsAssignmentRequest).requirement == 0
    assert line.expect(bssmap.VgcsAreaCellInfo).requirement == 0


def test_a_bss_that_does_not_know_common_id_is_not_sent_it_again(bench):
    request = mm.CmServiceRequest(service=9, identity=IMSI["driver"])
    line = bench.north.open(request)
    line.expect(bssmap.CommonId, mm.CmServiceAccept)
    line.send("0009 26 040154 1f03 0100 2f")
    bench.north.open(request).expect(mm.CmServiceAccept)
    assert bench.net.found("message.noted") and not bench.net.found("message.discarded")


def test_a_release_without_its_cause_frees_the_uplink(bench):
    bench.operator.start_call(200)
    join(bench, FREE, FREE)
    take(bench, bench.yard, "shunter")
    bench.yard.control.send("0001 4a")
    told(bench, bench.yard, FREE, FREE)
    assert "cause" not in bench.net.found("uplink.released")[0]
    take(bench, bench.north, "guard")
    let_go(bench, bench.north)


@pytest.mark.parametrize("has_released", [False, True])
def test_a_bss_of_a_relay_may_confirm_its_talker_before_the_anchor_has_answered(has_released):
    net = Network(configured(base="relay.toml")).start_all()
    net.operate("anchor").start_call(200)
    net.advance(1)
    connection = net.nodes["harbour"].calls[200].connection
    confirmation = bssmap.UplinkRequestConfirmation(
        cell=net.row("harbour").cells[0], layer3=indication("driver")
    )
    net.operate("harbour").fault("drop", "UPLINK REQUEST ACKNOWLEDGE", "receive")
    connection.send(bssmap.UplinkRequest())
    connection.send(confirmation)
    if has_released:
        connection.send(bssmap.UplinkReleaseIndication(cause=9))
    while wires := [wire for wire in net.loaded if wire.source == "harbour"]:
        wires[0].deliver()
    net.advance(4)
    talker = net.operate("anchor").show_call(200)["talker"]
    assert (talker and talker["subscriber"]) == (None if has_released else "driver")
    assert not net.found("uplink.discarded", node="east")
