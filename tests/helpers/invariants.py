"""What is always true of a network of real cores."""

from contextlib import suppress

from bss_stub.bss.bss import StubBss
from bss_stub.bss.priority_uplink import PriorityUplinkControl
from bss_stub.mobile.mobile import MobileError
from msc.anchor.msc import Msc
from msc.codec.base import Priority
from msc.control.operation import OperationError
from vgcs_lab.lab import vocabulary


def nodes(net, kind):
    return {name: node for name, node in net.nodes.items() if isinstance(node, kind)}


def check_at_rest(net, with_emergency_mode=True):
    """With no message in flight and no wait open, everybody agrees with the anchor."""
    assert not net.loaded
    anchors = {
        r: c
        for msc in nodes(net, Msc).values()
        for r, c in msc.calls.items()
        if c.role.name == "anchor"
    }
    for name, msc in nodes(net, Msc).items():
        assert msc.calls.keys() <= anchors.keys(), f"{name} has a call that its anchor has not"
    stubs = nodes(net, StubBss)
    for name, stub in stubs.items():
        for reference, call in stub.calls.items():
            assert reference in anchors, f"{name} has a call that the anchor has not"
            uplink, state = anchors[reference].uplink, call.uplink_control.state
            is_busy = uplink.talker is not None or uplink.is_broadcast
            assert state.is_busy == is_busy, f"{name} and the anchor differ on busy or free"
            if isinstance(call.uplink_control, PriorityUplinkControl):
                priority = uplink.talker.priority if uplink.talker else None
                assert state.priority == priority, f"{name} and the anchor differ on the priority"
                is_same = state.emergency_mode == uplink.emergency_mode
                assert is_same or not with_emergency_mode, f"{name} differs on emergency"
    mobiles = [mobile for stub in stubs.values() for mobile in stub.mobiles.values()]
    for reference, call in anchors.items():
        talking = [
            str(m.subscriber)
            for m in mobiles
            if m.call == reference and m.status in ("talking", "terminating")
        ]
        talker = call.uplink.talker
        recorded = [str(talker.subscriber)] if talker and talker.leg else []
        assert talking == recorded, f"{talking} talk, and the anchor has {recorded}"


_AFTER_DELAY = ("did not finish clearing in time",)
_OUT_OF_DATE = (
    "replaces a call that is still running",
    "already has a channel for the call",
    "belongs to another connection",
    "is blocked",
)
"""The MSC has missed a BLOCK, or the BSS a clearing: the message was lost or crossed a RESET."""
_AT_RESET = "no link leads to", "before the RESET procedure was done", *_OUT_OF_DATE
_RESET_SECONDS = 10


def check_no_complaint(net, has_loss=False):
    """A strict stub complains of the MSC only if a RESET, a delay or a loss explains it."""
    strict = {bss.name for bss in net.config.bss if bss.stub.is_strict}
    was_slow = net.stalled_seconds >= net.config.timers.clear / 2
    anywhere = _OUT_OF_DATE * has_loss + _AFTER_DELAY * (has_loss or was_slow)
    for event in (e for e in net.found("message.discarded") if e["node"] in strict):
        name, reason = event["node"], event["reason"]
        resets = net.found("bss.down", bss=name) + net.found("bss.up", bss=name)
        is_at_reset = any(abs(event["time"] - e["time"]) <= _RESET_SECONDS for e in resets)
        is_at_reset &= len(resets) > 2  # Both ends come up once when the lab starts.
        explained = anywhere + _AT_RESET * is_at_reset
        assert any(text in reason for text in explained), f"{name} complains: {reason}"


def check_usable(net):
    """Once every user has let go, a listener in each BSS gets the uplink within three tries."""

    def mobiles():
        return [m for stub in nodes(net, StubBss).values() for m in stub.mobiles.values()]

    def let_go():
        for mobile in mobiles():
            with suppress(MobileError):
                mobile.lose_radio() if mobile.status == "calling" else mobile.release()
        net.advance(1)

    for call in [
        c for msc in nodes(net, Msc).values() for c in msc.calls.values() if c.role.name == "anchor"
    ]:
        for name in call.role.dispatchers.speaking:
            call.role.dispatchers.stop_speaking(name)
        with suppress(OperationError):
            net.operate(net.config.msc.name).release(call.reference.number)
    let_go()
    net.advance(16)
    members = [m for m in mobiles() if str(m.call).endswith(tuple(map(str, m.subscriber.rights)))]
    waiting = {(m.radio.bss, m.call): m for m in members if m.uplink and not m.reference.broadcast}
    for _ in range(3):
        for key, mobile in list(waiting.items()):
            with suppress(MobileError):
                mobile.talk(Priority.NORMAL)
            net.advance(4)
            if mobile.status == "talking" or mobile.call != key[1]:
                del waiting[key]
            let_go()
    assert not waiting, f"the uplink is stuck for {list(waiting)}"


def check_vocabulary(net):
    """An expectation is refused for a field or rule that its event never has, so that must hold."""
    for event in net.events:
        if (kind := event["event"]) in vocabulary.EVENTS:
            fields = event.keys() & _ASKED
            assert fields <= _FIELDS[kind] and event.get("rule") in _RULES[kind], event


_FIELDS = {kind: vocabulary.event_fields(kind).keys() for kind in vocabulary.EVENTS}
_RULES = {kind: {None, *vocabulary.rules_of(kind)} for kind in vocabulary.EVENTS}
_ASKED = set().union(*_FIELDS.values())


def check_decisions(net):
    """In the anchor's own log, a talker is never displaced by one that is not higher."""
    rank, held = {"normal": 0, "privileged": 1, "emergency": 2}, {}
    for event in (e for e in net.events if e["node"] == net.config.msc.name):
        kind, call = event["event"], event.get("call")
        if kind.startswith(("uplink.", "termination.", "emergency.")):
            assert event["rule"] and event["reason"], event
        if kind in ("uplink.granted", "uplink.seized"):
            assert rank[event["priority"]] > held.get(call, -1), (
                "a talker lost to no higher priority"
            )
            held[call] = rank[event["priority"]]
        elif kind in ("uplink.released", "uplink.withdrawn", "call.ended"):
            held.pop(call, None)
        elif kind == "emergency.reset" and held.get(call) == 2:
            held[call] = 0


def wind_up(net):
    """End every call. Nothing but each link's heartbeat may be left."""
    for msc in nodes(net, Msc).values():
        msc.end_calls("the test is over")
    net.advance(16)
    for name, node in net.nodes.items():
        links = sum(wire.is_open and wire.source == name for wire in net.wires)
        assert not node.calls, f"{name} still has a call"
        assert not node.stack.sccp.count(), f"{name} still has a connection"
        assert len(net.timers[name]) == links, f"{name} still has a timer"


def check_no_talker_is_dropped(net):
    """One talker's release does not cost another the uplink, in the default dialect.

    There are two exceptions. After an emergency reset, both talkers can have the same priority.
    And a BSS releases a request whose answer is overdue. An earlier request of a mobile can be
    answered late, so its last two requests count.
    """
    requests, explained = {}, {}
    for n, event in enumerate(net.events):
        call, name, reason = event.get("call"), event.get("subscriber"), event["reason"]
        is_overdue = reason.startswith("the MSC did not answer UPLINK REQUEST")
        if is_overdue or event["event"] in ("uplink.withdrawn", "emergency.reset"):
            explained[call] = n
        elif event.get("change") in ("requesting", "calling"):
            requests[name] = requests.get(name, (0, 0))[1], n
        elif event.get("change") == "evicted" and reason == "the MSC released the uplink":
            assert explained.get(call, 0) > requests[name][0], f"{name} was dropped"
