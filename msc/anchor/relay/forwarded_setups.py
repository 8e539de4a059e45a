"""Forwards a set-up from a relay MSC's cell to the group's anchor (rule R5).

The standard uses an ISUP call for this. We use a short MAP dialogue in its place. The anchor either
refuses the set-up in that dialogue, or prepares the call in a new dialogue of its own.
"""

from collections.abc import Callable
from dataclasses import replace

from msc.anchor.bss.mm_connection import MmConnection
from msc.anchor.call.call import Call
from msc.anchor.call.context import MscContext
from msc.anchor.rules.decision import refuse
from msc.codec import bssmap, gcc, layer3, mm
from msc.codec import map as map_codec
from msc.codec.base import Message, Priority
from msc.config.model import Group
from msc.sigtran.tcap import Dialogue, MapPeer

_ENDS_THE_WAIT = bssmap.ClearRequest, mm.CmServiceAbort, mm.ImsiDetachIndication, gcc.GroupControl


class ForwardedSetups:
    def __init__(self, context: MscContext, anchor_of: Callable[[Group], MapPeer]) -> None:
        self.context = context
        self.waiting: dict[tuple[int, str], _ForwardedSetup] = {}
        """The set-ups that wait for their anchor, by call reference and IMSI."""
        self._anchor_of = anchor_of

    def send(self, caller: MmConnection, group: Group, setup: gcc.AnySetup) -> None:
        _ForwardedSetup(self, caller, group, setup).send(self._anchor_of(group))

    def pass_to_call(self, call: Call, imsi: str, priority: Priority) -> bool:
        """Make a waiting mobile the caller. Return False if the mobile can no longer be that.

        `priority` comes from the anchor, where a reset may have lowered it since the set-up.
        """
        forwarded = self.waiting.get((call.reference.number, imsi))
        if forwarded is None or forwarded.caller.cell not in call.group.cells:
            return False
        forwarded.stop_waiting()
        forwarded.caller.pass_to_call(call, replace(forwarded.setup, priority=priority))
        return True


class _ForwardedSetup:
    """One set-up that waits for the anchor. It owns the dialogue."""

    def __init__(
        self, setups: ForwardedSetups, caller: MmConnection, group: Group, setup: gcc.AnySetup
    ) -> None:
        assert caller.subscriber
        self.caller = caller
        self.setup = setup
        self._waiting = setups.waiting
        self._group = group
        self._key = group.reference, caller.subscriber.imsi
        self._dialogue: Dialogue | None = None
        self._timer = setups.context.new_timer()
        self._timer.start(
            setups.context.timeouts.setup, lambda: self.fail("the anchor did not answer the set-up")
        )
        if earlier := self._waiting.get(self._key):
            earlier.fail("the subscriber sent another set-up")
        self._waiting[self._key] = self
        caller.connection.owner = _WaitingCaller(self)

    def send(self, anchor: MapPeer) -> None:
        assert self.caller.cell
        apdu = bssmap.CompleteLayer3Information(
            cell=self.caller.cell, layer3=layer3.encode(_trimmed(self.setup)), imsi=self._key[1]
        )
        signal = map_codec.ProcessGroupCallSignalling(apdu=apdu)
        self._dialogue = anchor.begin(signal, self, self._group.reference)
        if self._dialogue is None:
            self.fail("the relay MSC has no link to the anchor")

    def stop_waiting(self) -> None:
        self._timer.stop()
        del self._waiting[self._key]
        if self._dialogue:
            self._dialogue.abort()

    def fail(self, reason: str, cause: int = gcc.Cause.NETWORK_FAILURE) -> None:
        self.stop_waiting()
        self.caller.refuse_setup(self.setup, refuse("S2", reason, cause), self._group)

    def on_operation(self, operation: map_codec.Operation) -> bool:
        apdu = getattr(operation, "apdu", None)
        if not isinstance(apdu, gcc.Termination):
            return False
        self.fail("the anchor refused the set-up", apdu.cause)
        return True

    def on_closed(self, reason: str) -> None:
        """The anchor ends the dialogue when it accepts, so the wait for the call goes on."""


def _trimmed(setup: gcc.AnySetup) -> gcc.AnySetup:
    """Cut the set-up's elements to their longest legal size, so that it fits into one UDT."""
    if isinstance(setup, gcc.Setup):
        return replace(setup, otdi=setup.otdi and setup.otdi[:33])
    return replace(setup, classmark=setup.classmark[:3])


class _WaitingCaller:
    """Owns the caller's connection while its set-up waits for the anchor."""

    def __init__(self, forwarded: _ForwardedSetup) -> None:
        self._forwarded = forwarded

    def on_message(self, message: Message) -> bool:
        if not isinstance(message, _ENDS_THE_WAIT):
            return self._forwarded.caller.on_message(message)
        self._forwarded.fail(f"the MSC received {message.NAME} before the anchor's answer")
        return True

    def on_closed(self, reason: str) -> None:
        self._forwarded.stop_waiting()
