"""Gives each state machine of the stub BSS and of the lab's radio each input in each state.

A table has one row for each state. A row has the state after each input, or DISCARDED.
"""

import asyncio
from unittest.mock import Mock

import pytest

from bss_stub.bss.dedicated import ConnectionState
from bss_stub.bss.incoming_handover import IncomingHandover
from bss_stub.bss.resource import ResourceConnection
from bss_stub.transfer import MobileTransfer
from msc.codec import bssmap, gcc
from msc.codec.base import Priority
from msc.codec.bssmap_ie import Segment
from msc.codec.identity import Cell
from msc.events import Events
from msc.timers import Timers
from tests.helpers.simulation import Network, configured
from vgcs_lab.radio.cell import RslCell
from vgcs_lab.radio.rsl import Rsl, Type

DISCARDED = None
SPEECH = b"\x01\x08\x01"
CLEAR = bssmap.ClearCommand(cause=9)
FOREIGN = bssmap.UplinkReleaseCommand(cause=9)
"""Only a call controlling connection takes this message."""


def each(inputs, table):
    cases = [
        pytest.param(state, given, after, id=f"{state}-{getattr(given, 'NAME', given)}")
        for state, row in table.items()
        for given, after in zip(inputs, row, strict=True)
    ]
    return pytest.mark.parametrize(("state", "given", "after"), cases)


def network(settings=None):
    return Network(configured(settings)).start_all(attach=False)


def network_call(settings=None):
    net = network(settings)
    net.operate("msc").start_call(200)
    net.run()
    return net


def check(net, machine, state, message, after, name=lambda machine: machine.state.name):
    def everything():
        timers = [(len(timers), timers.deadline) for timers in net.timers.values()]
        return dict(vars(machine)), len(net.events), timers

    assert name(machine) == state
    before = everything()
    assert machine.on_message(message) is (after is not DISCARDED)
    assert name(machine) == (after or state)
    assert after or everything() == before


COMMAND = bssmap.HandoverCommand(layer3=b"\x06\x2b")


@each(
    (COMMAND, bssmap.HandoverRequiredReject(cause=0x20), FOREIGN),
    {
        "IDLE": ("IDLE", "IDLE", DISCARDED),
        "REQUIRED": ("COMMANDED", "IDLE", DISCARDED),
        "COMMANDED": (DISCARDED, "COMMANDED", DISCARDED),
    },
)
def test_outgoing_handover(state, given, after):
    net = network()
    net.operate("north").call("driver", 200)
    net.run()
    handover = net.mobile("driver").link.handover
    if state != "IDLE":
        net.operate("north").move("driver", "south")
    if state == "COMMANDED":
        handover.on_message(COMMAND)
    check(net, handover, state, given, after)
    is_unwanted = state == "IDLE" and given is COMMAND
    assert bool(net.found("message", message="HANDOVER FAILURE")) == is_unwanted


@each(
    (CLEAR, FOREIGN, "access"),
    {
        "REFUSED": ("CLOSED", DISCARDED, DISCARDED),
        "AWAITING_MOBILE": ("CLOSED", DISCARDED, "COMPLETE"),
        "COMPLETE": ("CLOSED", DISCARDED, DISCARDED),
        "CLOSED": ("CLOSED", DISCARDED, DISCARDED),
    },
)
def test_incoming_handover(state, given, after):
    net = network()
    bss, mobile = net.nodes["north"], net.mobile("driver")
    target = Cell(9, 9) if state == "REFUSED" else mobile.radio.cell
    request = bssmap.HandoverRequest(
        channel_type=SPEECH, ciphering=b"\x01", cell=Cell(1, 201), target=target
    )
    handover = IncomingHandover(bss, bss.calls, bss.incoming_handovers, Mock(), request)
    if state == "COMPLETE":
        mobile.radio.handover_access(mobile, handover._command)
    if state == "CLOSED":
        handover.on_closed("the test closed it")
    if given == "access":
        assert mobile.radio.handover_access(mobile, handover._command) is (after is not DISCARDED)
        assert handover.state.name == (after or state)
    else:
        check(net, handover, state, given, after)
    assert bool(bss.incoming_handovers) == (handover.state.name == "AWAITING_MOBILE")


@each(
    (bssmap.AssignmentRequest(channel_type=SPEECH), gcc.GetStatus(ti=8), CLEAR, FOREIGN),
    {
        "OPEN NONE": ("OPEN RUNNING", "OPEN NONE", "CLOSED", DISCARDED),
        "OPEN RUNNING": ("OPEN RUNNING", "OPEN RUNNING", "CLOSED", DISCARDED),
        "OPEN ANSWERED": ("OPEN RUNNING", "OPEN ANSWERED", "CLOSED", DISCARDED),
        "RELEASING NONE": ("RELEASING RUNNING", "RELEASING NONE", "CLOSED", DISCARDED),
        "RELEASING RUNNING": ("RELEASING RUNNING", "RELEASING RUNNING", "CLOSED", DISCARDED),
        "RELEASING ANSWERED": ("RELEASING RUNNING", "RELEASING ANSWERED", "CLOSED", DISCARDED),
    },
)
def test_dedicated_connection(state, given, after):
    def name(link):
        is_closed = link.state is ConnectionState.CLOSED
        return "CLOSED" if is_closed else f"{link.state.name} {link.assignment.name}"

    net = network({"msc.caller_channel": "dedicated", "bss.north.stub.radio_time": 0.9})
    net.operate("north").call("driver", 200)
    link = net.mobile("driver").link
    if not state.endswith("NONE"):
        net.advance(1 if state.endswith("ANSWERED") else 0)
    if state.startswith("RELEASING"):
        link.fail()
    check(net, link, state, given, after, name)


def test_an_assignment_after_clear_request_fails_and_reserves_no_uplink():
    net = network_call()
    call = net.nodes["north"].calls[200]
    net.operate("north").call("driver", 299)
    link = net.mobile("driver").link
    link.fail()
    link.on_message(bssmap.AssignmentRequest(channel_type=SPEECH, reference=call.reference))
    assert (
        net.found("message", message="ASSIGNMENT FAILURE") and call.uplink_control.expected is None
    )


def test_an_assignment_after_clear_request_leaves_the_talker_on_the_group_channel():
    net = network_call()
    net.operate("north").talk("driver")
    net.run()
    talker, north = net.mobile("driver").link, net.nodes["north"]
    north.connect = Mock()
    north.offer_connection(talker)
    _, dedicated = north.connect.call_args.args
    dedicated.fail()
    dedicated.on_message(bssmap.AssignmentRequest(channel_type=SPEECH))
    assert net.mobile("driver").link is north.calls[200].uplink_control.talker is talker


@each(
    (bssmap.VgcsAreaCellInfo(segment=Segment(1, 1, (Cell(1, 102),))), CLEAR, FOREIGN),
    {
        # After CLEAR COMMAND the resource does not own the connection, so it needs no last state.
        "PENDING": ("ESTABLISHED", "PENDING", DISCARDED),
        "ESTABLISHED": ("ESTABLISHED", "ESTABLISHED", DISCARDED),
        "RELEASING": (DISCARDED, "RELEASING", DISCARDED),
    },
)
def test_resource_connection(state, given, after):
    net, cell = network_call({"group.200.cells": ["1-102", "1-201"]}), Cell(1, 101)
    bss = net.nodes["north"]
    call = bss.calls[200]
    if state == "PENDING":
        bss.set_condition(cell, "silent")
    request = bssmap.VgcsAssignmentRequest(
        channel_type=SPEECH, requirement=0, cell=cell, reference=call.reference
    )
    resource = ResourceConnection(call, Mock(), request, bss.repairs)
    if state == "RELEASING":
        resource.preempted(cell)
    check(net, resource, state, given, after)
    assert given is not CLEAR or resource not in call.resources.values()


UPLINK_MESSAGES = (
    bssmap.UplinkRequestAcknowledge(),
    bssmap.UplinkRejectCommand(cause=9),
    bssmap.UplinkSeizedCommand(cause=9),
    bssmap.UplinkReleaseCommand(cause=9),
    COMMAND,
)


@each(
    UPLINK_MESSAGES,
    {
        "plain NONE": ("NONE", "NONE", "NONE", "NONE", DISCARDED),
        "plain PENDING": ("NONE ESTABLISHING", "NONE", "NONE", "PENDING", DISCARDED),
        "plain OVERDUE": ("NONE ESTABLISHING", "NONE", "NONE", "OVERDUE", DISCARDED),
        "priority NONE": ("NONE", "NONE", "NONE", "NONE", DISCARDED),
        "priority PENDING": ("NONE ESTABLISHING", "NONE", "PENDING", "PENDING", DISCARDED),
    },
)
def test_uplink_request(state, given, after):
    def name(control):
        return control.request_state.name + (
            f" {control.talker.state.name}" if control.talker else ""
        )

    variant, state = state.split()
    stub = {"talker_priority": variant == "priority", "radio_time": 0.5}
    net = network_call({"bss.north.stub": stub})
    if state != "NONE":
        net.operate("north").talk("driver", Priority.NORMAL)
        net.advance(4.6 if state == "OVERDUE" else 0, deliver=False)
    control = net.nodes["north"].calls[200].uplink_control
    check(net, control, state, given, after, name)
    net.advance(0.2, deliver=False)
    assert not control.talker or control.talker.state.name == "ESTABLISHED"


def test_only_one_message_access_is_granted_at_a_time():
    net = network_call({"bss.south.stub.radio_time": 0.5})
    for _ in range(2):
        net.operate("south").reset("controller")
        net.operate("south").reset("lookout")
        net.advance(0.2)
    assert len(net.found("uplink.discarded", node="south")) == 2
    assert len(net.found("message", node="south", message="EMERGENCY RESET INDICATION")) == 2


@each(
    ("RELEASE_REQUEST", "MODE_MODIFY", "DLCX", "HANDOVER_DETECTION"),
    {
        "ACTIVE": ("ACTIVE", "ACTIVE", "ACTIVE", DISCARDED),
        "LINKED": ("ACTIVE", "LINKED", "LINKED", DISCARDED),
        "RELEASED": (DISCARDED, DISCARDED, DISCARDED, DISCARDED),
    },
)
def test_radio_channel(state, given, after):
    cell, wire, channel = rsl_cell(Timers(lambda: 0))
    if state == "LINKED":
        channel.establish(Mock(), None)
    if state == "RELEASED":
        cell._rsl(Rsl(Type.RF_CHANNEL_RELEASE, channel.number, {}))
    wire.reset_mock()
    assert channel.state.name == state
    cell._rsl(Rsl(Type[given], channel.number, {}))
    assert channel.state.name == (after or state)
    assert (wire.send.called, cell.events.emit.called) == (bool(after), not after)


def rsl_cell(timers):
    cell, wire = RslCell(Cell(1, 101), configured().bss[0], "127.0.0.1", timers, Mock()), Mock()
    cell.connected(wire)
    cell._rsl(Rsl(Type.CHANNEL_ACTIVATION, 0x0A, {}))
    return cell, wire, cell.channel(b"\x0a")


def test_a_released_radio_channel_reports_no_failure():
    now = Mock(return_value=0)
    cell, wire, channel = rsl_cell(Timers(now))
    channel.fail_talker_access()
    cell._rsl(Rsl(Type.RF_CHANNEL_RELEASE, channel.number, {}))
    wire.reset_mock()
    now.return_value = 1
    cell.timers.expire()
    assert not wire.send.called


async def test_a_transfer_that_crashes_is_logged_and_returns_the_mobile():
    async def arrive(arguments):
        raise KeyError("mobile")

    events, logged, done = Events("north", lambda: 0), asyncio.Queue(), Mock()
    events.subscribe(logged.put_nowait, 0)
    MobileTransfer(configured(), None, {"south": arrive}, events).by_bss["south"]({}, done)
    assert (await logged.get()).as_json()["event"] == "node.error"
    done.assert_called_once_with("the transfer failed with KeyError('mobile')")
