"""Handles the first operation of a MAP dialogue that another MSC opens.

That is either an anchor's prepareGroupCall (rule R1), or a set-up that a relay forwards (rule R5).
"""

from functools import partial

from msc.anchor.call.call_table import CallTable
from msc.anchor.relay.forwarded_setups import ForwardedSetups
from msc.anchor.relay.relay_role import RelayRole
from msc.anchor.rules.decision import refuse
from msc.codec import bssap, bssmap, gcc
from msc.codec import map as map_codec
from msc.codec.base import DecodeError
from msc.events import Kind
from msc.sigtran.tcap import Dialogue


class IncomingDialogue:
    def __init__(
        self, call_table: CallTable, forwarded: ForwardedSetups, dialogue: Dialogue
    ) -> None:
        self._call_table = call_table
        self._forwarded = forwarded
        self._dialogue = dialogue

    def on_operation(self, operation: map_codec.Operation) -> bool:
        apdu = getattr(operation, "apdu", None)
        if isinstance(operation, map_codec.PrepareGroupCall):
            self._on_prepare(operation)
        elif isinstance(apdu, bssmap.CompleteLayer3Information) and (setup := _setup_in(apdu)):
            self._on_forwarded_setup(apdu, setup)
        else:
            self._dialogue.abort()
            return False
        return True

    def on_closed(self, reason: str) -> None:
        pass

    def _on_prepare(self, prepare: map_codec.PrepareGroupCall) -> None:
        """Create the call with this MSC as a relay, if the register agrees with the anchor."""
        table, gcr, anchor = self._call_table, self._call_table.gcr, self._dialogue.peer.name
        group = gcr.by_reference.get(prepare.reference)
        if group is None or gcr.anchor_of(group) != anchor or not gcr.cells_by_peer(group):
            reason = f"the GCR has no entry with this reference, the anchor {anchor} and cells here"
            table.context.events.emit(Kind.CALL_REFUSED, reason, rule="R1", call=prepare.reference)
            self._dialogue.abort()
            return
        if stale := table.calls.get(prepare.reference):
            reason = "the anchor prepared a new call with this reference"
            stale.end("R4", reason, gcc.Cause.NETWORK_FAILURE)
        new_role = partial(RelayRole, self._dialogue, self._forwarded)
        table.create(group, prepare.call_priority or 0, new_role)

    def _on_forwarded_setup(
        self, apdu: bssmap.CompleteLayer3Information, setup: gcc.AnySetup
    ) -> None:
        """Refuse the set-up in this dialogue, or end the dialogue and start the call."""
        table, relay = self._call_table, self._dialogue.peer.name
        subscriber = table.context.vlr.find(apdu.imsi)
        decision, group = table.check_setup(subscriber, apdu.cell, setup)
        if decision.is_accepted and group:
            if apdu.cell not in table.gcr.cells_by_peer(group).get(relay, ()):
                reason = f"this MSC is not the group's anchor, or {relay} does not have the cell"
                decision = refuse("S2", reason, gcc.Cause.NOT_SUBSCRIBED)
        if decision.cause:
            fields = dict[str, object](bss=relay, cell=apdu.cell, subscriber=subscriber, rule="S2")
            fields |= {"group": setup.group.number, "cause": int(decision.cause)}
            table.context.events.emit(Kind.CALL_REFUSED, decision.reason, **fields)
            refusal = gcc.Termination(cause=decision.cause)
            self._dialogue.end(map_codec.ForwardGroupCallSignalling(apdu=refusal))
            return
        assert subscriber and group
        self._dialogue.end()
        call = table.create_for_setup(group, setup)
        call.add_caller(subscriber, apdu.cell, setup)
        call.start(f"a subscriber in a cell of {relay} sent {setup.NAME}")


def _setup_in(apdu: bssmap.CompleteLayer3Information) -> gcc.AnySetup | None:
    try:
        message = bssap.decode_layer3(apdu.layer3)
    except DecodeError:
        return None
    return message if isinstance(message, gcc.AnySetup) else None
