"""The first operation of a dialogue that another MSC opens."""

from typing import TYPE_CHECKING

from msc.anchor import setup
from msc.anchor.call import Call
from msc.anchor.relay_call import RelayCall
from msc.codec import bssap, bssmap, gcc
from msc.codec import map as map_codec
from msc.codec.base import DecodeError
from msc.events import Kind
from msc.sigtran.dialogue import Dialogue

if TYPE_CHECKING:
    from msc.anchor.msc import Msc


class Opening:
    def __init__(self, msc: "Msc", dialogue: Dialogue) -> None:
        self._msc = msc
        self._dialogue = dialogue

    def on_operation(self, operation: map_codec.Operation) -> bool:
        apdu = getattr(operation, "apdu", None)
        if isinstance(operation, map_codec.PrepareGroupCall):
            self._prepare(operation)
        elif isinstance(apdu, bssmap.CompleteLayer3Information) and (request := _setup_in(apdu)):
            self._petition(apdu, request)
        else:
            self._dialogue.abort()
            return False
        return True

    def on_closed(self, reason: str) -> None:
        pass

    def _prepare(self, prepare: map_codec.PrepareGroupCall) -> None:
        """R1."""
        msc, anchor = self._msc, self._dialogue.peer.name
        group = msc.register.by_reference.get(prepare.reference)
        if group is None or msc.config.msc_of(group) != anchor or not msc.register.areas(group):
            reason = f"the register has no such call with {anchor} as anchor and cells here"
            msc.events.emit(Kind.CALL_REFUSED, reason, rule="R1", call=prepare.reference)
            self._dialogue.abort()
            return
        if stale := msc.calls.get(prepare.reference):
            stale.end("R4", "its anchor has prepared the call anew", gcc.Cause.NETWORK_FAILURE)
        RelayCall(msc, group, prepare.call_priority or 0, self._dialogue)

    def _petition(self, apdu: bssmap.CompleteLayer3Information, request: gcc.AnySetup) -> None:
        """R5."""
        msc, relay = self._msc, self._dialogue.peer.name
        subscriber = msc.subscribers.find(apdu.imsi)
        outcome = setup.check(msc, subscriber, apdu.cell, request)
        if not isinstance(outcome, setup.Refusal) and (
            apdu.cell not in msc.register.areas(outcome).get(relay, ())
        ):
            outcome = setup.Refusal(f"we do not anchor this group for that cell of {relay}")
        if isinstance(outcome, setup.Refusal):
            named = {
                "bss": relay,
                "cell": apdu.cell,
                "subscriber": subscriber,
                "group": request.group,
            }
            msc.events.emit(Kind.CALL_REFUSED, outcome.reason, rule="S2", **named)
            refusal = gcc.Termination(cause=outcome.cause)
            self._dialogue.end(map_codec.ForwardGroupCallSignalling(apdu=refusal))
            return
        assert subscriber
        self._dialogue.end()
        call = Call(msc, outcome, request.group.call_priority)
        call.seat(subscriber, apdu.cell, request)
        call.start(f"a subscriber in the area of {relay} sent {request.NAME}")


def _setup_in(apdu: bssmap.CompleteLayer3Information) -> gcc.AnySetup | None:
    try:
        message = bssap.decode_layer3(apdu.layer3)
    except DecodeError:
        return None
    return message if isinstance(message, gcc.AnySetup) else None
