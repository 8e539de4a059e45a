"""The first operation of a dialogue that another MSC opens."""

from functools import partial

from msc.anchor.call.call_table import Switch
from msc.anchor.relay.mirror import Mirror
from msc.anchor.relay.petition import Petitions
from msc.anchor.rules.decision import no
from msc.codec import bssap, bssmap, gcc
from msc.codec import map as map_codec
from msc.codec.base import DecodeError
from msc.events import Kind
from msc.sigtran.tcap import Dialogue


class Opening:
    def __init__(self, call_table: Switch, petitions: Petitions, dialogue: Dialogue) -> None:
        self._switch = call_table
        self._petitions = petitions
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
        call_table, register, anchor = self._switch, self._switch.register, self._dialogue.peer.name
        group = register.by_reference.get(prepare.reference)
        if group is None or register.anchor_of(group) != anchor or not register.areas(group):
            reason = f"the register has no such call with {anchor} as anchor and cells here"
            call_table.context.events.emit(
                Kind.CALL_REFUSED, reason, rule="R1", call=prepare.reference
            )
            self._dialogue.abort()
            return
        if stale := call_table.calls.get(prepare.reference):
            stale.end("R4", "its anchor has prepared the call anew", gcc.Cause.NETWORK_FAILURE)
        mirror = partial(Mirror, self._dialogue, self._petitions)
        call_table.open(group, prepare.call_priority or 0, mirror)

    def _petition(self, apdu: bssmap.CompleteLayer3Information, request: gcc.AnySetup) -> None:
        """R5."""
        call_table, relay = self._switch, self._dialogue.peer.name
        subscriber = call_table.context.vlr.find(apdu.imsi)
        decision, group = call_table.admit(subscriber, apdu.cell, request)
        if (
            decision.is_accepted
            and group
            and apdu.cell not in call_table.register.areas(group).get(relay, ())
        ):
            reason = f"we do not anchor this group for that cell of {relay}"
            decision = no("S2", reason, gcc.Cause.NOT_SUBSCRIBED)
        if decision.cause:
            named = {"bss": relay, "cell": apdu.cell, "subscriber": subscriber, "rule": "S2"}
            call_table.context.events.emit(
                Kind.CALL_REFUSED, decision.reason, group=request.group, **named
            )
            refusal = gcc.Termination(cause=decision.cause)
            self._dialogue.end(map_codec.ForwardGroupCallSignalling(apdu=refusal))
            return
        assert subscriber and group
        self._dialogue.end()
        call = call_table.open(group, request.group.call_priority)
        call.seat(subscriber, apdu.cell, request)
        call.start(f"a subscriber in the area of {relay} sent {request.NAME}")


def _setup_in(apdu: bssmap.CompleteLayer3Information) -> gcc.AnySetup | None:
    try:
        message = bssap.decode_layer3(apdu.layer3)
    except DecodeError:
        return None
    return message if isinstance(message, gcc.AnySetup) else None
