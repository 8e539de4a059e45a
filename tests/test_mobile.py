"""Every pair of a mobile's state and a message, against TS 44.068 §6 and §7.

The expected answers are written from the standard here, and not taken from the mobile's tables.
"""

import pytest

from bss_stub.mobile import checks
from bss_stub.mobile.control import CallControl
from bss_stub.mobile.states import Input
from msc.codec import gcc, layer3
from msc.codec.gcc import State
from msc.codec.identity import CallReference
from msc.timers import Timers
from tests.helpers.simulation import Network, configured

ORIG, COMM, UP, DOWN = gcc.Attributes
CALLING = [Input.IMMEDIATE_SET_UP]
CONNECTED = [*CALLING, Input.CONNECT]
LISTENING = [*CONNECTED, Input.RR_RECEIVE]
WAYS = {
    # An originator's way to each state, and the parameters of §6.1.2.1 there.
    State.U0: ([], 0),
    State.U0P: ([Input.SET_UP], ORIG),
    State.U1: (CALLING, ORIG | COMM),
    State.U2SL: (CONNECTED, ORIG | COMM | UP | DOWN),
    State.U2WR: ([*CONNECTED, Input.RELEASE_UPLINK], ORIG | COMM | DOWN),
    State.U2R: (LISTENING, ORIG | DOWN),
    State.U2WS: ([*LISTENING, Input.TALK], ORIG | UP | DOWN),
    State.U2SR: ([*CONNECTED, Input.RR_TRANSMIT], ORIG | COMM | UP | DOWN),
    State.U2NC: ([*LISTENING, Input.RR_IDLE], ORIG | UP | DOWN),
    State.U3: ([Input.NOTIFICATION], 0),
    State.U4: ([Input.NOTIFICATION, Input.JOIN], 0),
    State.U5: ([*CONNECTED, Input.TERMINATE], ORIG | COMM | UP | DOWN),
}
ANY = set(State) - {State.U0}
SETTING_UP = {State.U0P, State.U1}
WITH_COMM = ANY - {State.U3, State.U4, State.U2R, State.U2NC}
WHOLE, TYPE = "whole message", "message type"
WRONG_STATE = 98, TYPE
MESSAGES = {
    # Its octets; the states that take it; the fault there; the fault in any other.
    "CONNECT": ("8033 00001900 01", SETTING_UP, None, WRONG_STATE),
    "CONNECT with an unknown element": ("8033 00001900 01 7701aa", SETTING_UP, None, WRONG_STATE),
    "CONNECT with a reserved level": ("8033 00001910 01", SETTING_UP, (96, WHOLE), WRONG_STATE),
    "CONNECT that is cut short": ("8033 0000", SETTING_UP, (96, WHOLE), WRONG_STATE),
    "CONNECT for another group": ("8033 00001920 01", SETTING_UP, (95, WHOLE), WRONG_STATE),
    "TERMINATION": ("8034 0190", ANY, None, None),
    "TERMINATION with a cause of two parts": ("8034 03 1091 aa", ANY, None, None),
    "TERMINATION with no cause": ("8034 00", ANY, (96, WHOLE), None),
    "TERMINATION REJECT": ("8036 0197", {State.U5}, None, WRONG_STATE),
    "GET STATUS": ("8039", ANY, None, None),
    "GET STATUS with a broken identity": ("8039 1701ff", ANY, None, None),
    "GET STATUS with comprehension required": ("8039 0501aa", ANY, (96, WHOLE), None),
    "SET PARAMETER with COMM": ("803a 0e", WITH_COMM, None, (98, None)),
    "SET PARAMETER with ORIG": ("803a 09", ANY - {State.U3, State.U4}, None, (98, None)),
    "SET PARAMETER with nothing": ("803a", ANY, (96, WHOLE), None),
    "another transaction": ("9039", ANY, (81, WHOLE), None),
    "the other side's transaction": ("0039", ANY, (81, WHOLE), None),
    "transaction 7": ("f039", ANY, (81, WHOLE), None),
    "an unknown type of another transaction": ("9037", ANY, (81, WHOLE), None),
    "broadcast call control": ("8139", ANY, (81, WHOLE), None),
    "an unknown type": ("8037", ANY, (97, TYPE), None),
    "IMMEDIATE SETUP": ("8031 70 033019a2 05f401020304 00001900", ANY, (97, TYPE), None),
    "IMMEDIATE SETUP 2": ("803b 70 033019a2 01020304 00001900 0000000000", ANY, (97, TYPE), None),
    "SETUP": ("8032 00001900", ANY, (97, TYPE), None),
    "TERMINATION REQUEST": ("8035 00001900", ANY, (97, TYPE), None),
    "STATUS": ("8038 019e", ANY, (97, TYPE), None),
    "too short": ("80", set(), None, None),
}


class Layers:
    def __init__(self, state):
        self.now, self.sent, self.informed, self.ignored, self.others = 0, [], [], [], []
        self.timers = Timers(lambda: self.now)
        self.send, self.inform, self.abort = (
            self.sent.append,
            self.informed.append,
            self.others.append,
        )
        self.control = control = CallControl(self, self.timers)
        assert all(map(control.go, WAYS[state][0])) and control.state is state
        if state is not State.U0:
            control.ti, control.called = 0, 200

    def ask_for_uplink(self):
        self.others.append("uplink")

    def ignore(self, message, why):
        self.ignored.append(why)


@pytest.mark.parametrize("state", State)
def test_every_message_in_this_state(state):
    for name, (text, taking, fault, elsewhere) in MESSAGES.items():
        layers, octets, attributes = Layers(state), bytes.fromhex(text), WAYS[state][1]
        control = layers.control
        assert control.attributes == attributes
        control.receive(checks.read(octets))
        answers = [layer3.decode(layer3.encode(message)) for message in layers.sent]
        if state in taking and fault is None:
            assert len(layers.informed) == 1 and not layers.ignored, name
            check_obeyed(name, state, layers, answers)
            continue
        assert layers.ignored and not layers.informed, name
        assert (control.state, control.attributes) == (state, attributes), name
        cause, shown = (fault if state in taking else elsewhere) or (None, None)
        status = cause and gcc.Status(
            ti=octets[0] >> 4 ^ 8,
            broadcast=octets[0] & 15 == 1,
            cause=cause,
            diagnostics={WHOLE: octets, TYPE: octets[1:2], None: None}[shown],
            state=state,
            attributes=attributes,
        )
        assert answers == ([status] if cause and attributes & COMM else []), name


def check_obeyed(name, state, layers, answers):
    control, attributes = layers.control, WAYS[state][1]
    if name.startswith("GET STATUS"):
        status = gcc.Status(cause=30, state=state, attributes=attributes)
        assert answers == [status] * bool(attributes & COMM)
        assert control.owes_status != bool(attributes & COMM)
        assert layers.others == ["uplink"] * (state is State.U2R)
        return
    assert not answers
    if name.startswith("SET PARAMETER"):
        assert (control.state, control.attributes) == (state, layers.informed[0].attributes)
    elif name.startswith(("CONNECT", "TERMINATION REJECT")):
        assert (control.state, control.attributes) == (State.U2SL, ORIG | COMM | UP | DOWN)
        assert not len(layers.timers)
    else:
        assert layers.informed[0].cause == (0 if "two parts" in name else 16)


def test_these_are_all_the_states_and_message_types():
    types = {bytes.fromhex(text)[1:2] for text, *_ in MESSAGES.values()}
    assert WAYS.keys() == set(State)
    assert {bytes([kind.TYPE]) for kind in gcc.GroupControl.__subclasses__()} <= types


@pytest.mark.parametrize("state", State)
def test_table_6_1(state):
    timed = {
        State.U2NC: (3, "T(no channel)"),
        State.U0P: (7, "T(MM-est)"),
        State.U1: (7, "T(MM-est)"),
        State.U4: (10, "T(conn req)"),
        State.U5: (10, "T(term)"),
    }
    layers = Layers(state)
    seconds, name = timed.get(state, (float("inf"), None))
    assert layers.timers.deadline == seconds
    layers.now = 30
    layers.timers.expire()
    assert layers.others == ([f"{name} expired"] if name else [])


def test_what_is_pending_goes_out_as_soon_as_comm_is_set():
    layers = Layers(State.U2WS)
    control, request = layers.control, gcc.TerminationRequest(reference=CallReference(200))
    control.termination = lambda: request
    control.receive(gcc.GetStatus(ti=8))
    control.go(Input.RR_TRANSMIT)
    control.send_pending()
    assert not layers.sent
    control.receive(gcc.SetParameter(ti=8, attributes=ORIG | COMM))
    assert layers.sent == [gcc.Status(cause=30, state=State.U2SR, attributes=ORIG | COMM), request]
    assert control.state is State.U5


def network(settings=None, *actions):
    net = Network(configured(settings)).start_all()
    for node, operation, *arguments in actions:
        getattr(net.operate(node), operation)(*arguments)
        net.advance(0)
    return net


def sent(net, message):
    return [event["fields"] for event in net.found("message", reason="sent", message=message)]


def test_it_waits_in_u2wr_until_its_dedicated_channel_is_released():
    net = network({"msc.caller_channel": "dedicated"}, ("north", "call", "driver", 200))
    driver = net.mobile("driver")
    driver.release()
    assert driver.state is State.U2WR
    net.run()
    assert driver.state is State.U2R


def test_it_waits_in_u4_while_it_has_a_dedicated_channel_and_for_t_conn_req_at_most():
    net = network(
        None,
        ("msc", "fault", "drop", "LOCATION UPDATING ACCEPT"),
        ("north", "attach", "driver"),
        ("msc", "start_call", 200),
    )
    assert net.mobile("driver").state is State.U4
    net.advance(10)
    assert net.found("mobile", reason="T(conn req) expired", time=10)
    assert net.mobile("driver").state is State.U2R


def test_a_termination_in_u0p_follows_the_set_up():
    net = network()
    net.operate("north").call("driver", 200)
    net.operate("north").terminate("driver", early=True)
    net.run()
    assert net.found("termination.accepted") and not sent(net, "CONNECT")


def test_an_uplink_that_was_obtained_above_normal_names_its_priority_after_a_reset():
    net = network(
        None,
        ("south", "call", "controller", 200, 2),
        ("msc", "reset_emergency", 200),
        ("south", "terminate", "controller"),
    )
    assert [fields["priority"] for fields in sent(net, "TERMINATION REQUEST")] == ["normal"]


@pytest.mark.parametrize("is_busy", [False, True])
def test_termination_goes_by_rach_only_while_busy_and_then_with_the_token(is_busy):
    settings = {
        "msc.termination_without_uplink": True,
        "msc.priority_access_on_group_channel": False,
    }
    net = network(settings, ("north", "call", "driver", 200), ("north", "release", "driver"))
    if is_busy:
        net.operate("south").talk("lookout")
        net.run()
    token = net.mobile("driver").uplink.token
    net.operate("north").terminate("driver")
    net.run()
    by_rach = [fields.get("token") for fields in sent(net, "COMPLETE LAYER 3 INFORMATION")]
    assert (by_rach[-1], len(sent(net, "TERMINATION REQUEST"))) == (
        (token, 0) if is_busy else (None, 1)
    )
    assert net.found("termination.accepted", rule="T5")


@pytest.mark.parametrize(
    ("on_group_channel", "first"), [(True, "TALKER INDICATION"), (False, "PRIORITY UPLINK REQUEST")]
)
def test_an_emergency_reset_goes_the_way_of_a_priority_request(on_group_channel, first):
    net = network(
        {"msc.priority_access_on_group_channel": on_group_channel},
        ("msc", "start_call", 200),
        ("south", "reset", "controller"),
    )
    assert [fields["layer3"] for fields in sent(net, "EMERGENCY RESET INDICATION")] == [first]


def test_a_talker_that_came_by_rach_gives_its_key_sequence_number():
    net = network(
        {"msc.priority_access_on_group_channel": False},
        ("north", "call", "driver", 200),
        ("yard", "talk", "shunter", gcc.Priority.PRIVILEGED),
    )
    assert [fields["key_sequence"] for fields in sent(net, "UPLINK REQUEST CONFIRMATION")] == [7]


@pytest.mark.parametrize(("kind", "is_obedient"), [("osmo-bsc", False), ("draft", True)])
def test_the_drafts_plain_bss_starts_seized_and_obeys_release_command(kind, is_obedient):
    stub = {"talker_priority": False, "uplink_control": kind}
    net = network(
        {"bss.yard.stub": stub},
        ("msc", "fault", "drop", "UPLINK RELEASE COMMAND", "send", "yard"),
        ("msc", "start_call", 200),
    )
    shunter, free = net.mobile("shunter"), bytes.fromhex("00044c040109")
    assert shunter.uplink.is_busy is is_obedient
    for action in (lambda: None, lambda: shunter.talk(gcc.Priority.NORMAL)):
        action()
        net.run()
        net.operate("msc").send(free, "yard", 200)
        net.run()
    assert shunter.status == ("listening" if is_obedient else "talking")


def test_a_move_into_another_location_area_is_updated_before_the_next_action():
    net = Network(configured(base="bsc.toml")).start_all()
    net.operate("bsc").move("driver", "2-201")
    net.air["bsc", "stub"].deliver()
    net.operate("stub").call("driver", 200)
    net.advance(0)
    opened = sent(net, "COMPLETE LAYER 3 INFORMATION")[-2:]
    assert [fields["layer3"] for fields in opened] == [
        "LOCATION UPDATING REQUEST",
        "CM SERVICE REQUEST",
    ]
    assert (opened[0]["update_type"], opened[0]["area"]) == (0, "1")
    assert net.mobile("driver").status == "talking"


def test_the_originator_terminates_in_a_later_dedicated_channel_at_a_relay():
    net = Network(configured({"msc.talker_channel": "dedicated"}, "relay.toml")).start_all()
    for operation in ("call", "release", "talk", "terminate"):
        getattr(net.operate("harbour"), operation)("driver", *[200] * (operation == "call"))
        net.advance(1)
    assert net.found("talker.channel", rule="M3", channel="dedicated")
    assert net.found("mobile", subscriber="driver", change="idle", cause=16)


def test_a_relay_passes_the_unmuting_of_its_talker_on():
    settings = {"group.200.mute_talker": True, "group.200.dispatchers": [{"name": "signaller"}]}
    net = Network(configured(settings, "relay.toml")).start_all()
    net.operate("harbour").call("driver", 200)
    net.run()
    anchor, heard = net.operate("anchor"), []
    for operation in (anchor.dispatcher_join, anchor.dispatcher_speak, anchor.dispatcher_stop):
        operation("signaller", 200)
        net.run()
        heard.append(DOWN in net.mobile("driver").control.attributes)
    assert heard == [False, True, False]


def test_a_talker_that_leaves_for_another_msc_loses_the_uplink():
    net = Network(configured(base="relay.toml")).start_all()
    net.operate("harbour").call("driver", 200)
    net.run()
    net.operate("harbour").move("driver", "hills")
    net.advance(1)
    assert net.found("uplink.withdrawn", rule="M2", reason="the talker leaves for another MSC")
    driver = net.mobile("driver")
    assert (driver.radio.bss, driver.status, driver.uplink.is_busy) == ("hills", "listening", False)


def test_without_link_sharing_a_cell_is_pre_empted_and_its_call_is_queued():
    net = network(
        {"msc.link_sharing": False, "bss.north.stub.channels": 1},
        ("msc", "start_call", 200),
        ("msc", "start_call", 299),
    )
    net.advance(2)
    assert [fields["cause"] for fields in sent(net, "CLEAR REQUEST")] == [0x29]
    assert sent(net, "VGCS/VBS QUEUING INDICATION")
    net.operate("msc").end_call(12345299)
    net.run()
    assert net.mobile("driver").call == 200
