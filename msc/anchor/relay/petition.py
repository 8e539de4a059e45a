"""R5: a set-up in a relay's area. In place of the ISUP call, a short dialogue takes it to the
anchor. The anchor either refuses it there or prepares the call in a dialogue of its own.
"""

from collections.abc import Callable
from dataclasses import replace

from msc.anchor.bss.visitor import Visitor
from msc.anchor.call.call import Call
from msc.anchor.call.context import Context
from msc.anchor.rules.decision import no
from msc.codec import bssmap, gcc, layer3, mm
from msc.codec import map as map_codec
from msc.codec.base import Message, Priority
from msc.config.model import Group
from msc.sigtran.tcap import Dialogue, MapPeer

_HANGING_UP = bssmap.ClearRequest, mm.CmServiceAbort, mm.ImsiDetachIndication, gcc.GroupControl


class Petitions:
    """Those that are open, by call reference and IMSI."""

    def __init__(self, context: Context, anchor_of: Callable[[Group], MapPeer]) -> None:
        self.context = context
        self.open: dict[tuple[int, str], _Petition] = {}
        self._anchor_of = anchor_of

    def send(self, visitor: Visitor, group: Group, setup: gcc.AnySetup) -> None:
        _Petition(self, visitor, group, setup).send(self._anchor_of(group))

    def seat(self, call: Call, imsi: str, priority: Priority) -> bool:
        """At the anchor's priority, which a reset may have lowered since the set-up."""
        petition = self.open.get((call.reference.number, imsi))
        if petition is None or petition.visitor.cell not in call.group.cells:
            return False
        petition.close()
        petition.visitor.enter(call, replace(petition.setup, priority=priority))
        return True


class _Petition:
    def __init__(
        self, every: Petitions, visitor: Visitor, group: Group, setup: gcc.AnySetup
    ) -> None:
        assert visitor.subscriber
        self.visitor = visitor
        self.setup = setup
        self._open = every.open
        self._group = group
        self._key = group.reference, visitor.subscriber.imsi
        self._dialogue: Dialogue | None = None
        self._timer = every.context.timer()
        self._timer.start(
            every.context.timeouts.setup, lambda: self.fail("the anchor did not answer")
        )
        if earlier := self._open.get(self._key):
            earlier.fail("the subscriber has sent another set-up")
        self._open[self._key] = self
        visitor.channel.owner = _Waiting(self)

    def send(self, anchor: MapPeer) -> None:
        assert self.visitor.cell
        apdu = bssmap.CompleteLayer3Information(
            cell=self.visitor.cell, layer3=layer3.encode(_trimmed(self.setup)), imsi=self._key[1]
        )
        signal = map_codec.ProcessGroupCallSignalling(apdu=apdu)
        self._dialogue = anchor.begin(signal, self, self._group.reference)
        if self._dialogue is None:
            self.fail("no link leads to the anchor")

    def close(self) -> None:
        self._timer.stop()
        del self._open[self._key]
        if self._dialogue:
            self._dialogue.abort()

    def fail(self, reason: str, cause: int = gcc.Cause.NETWORK_FAILURE) -> None:
        self.close()
        self.visitor.refuse_call(self.setup, no("S2", reason, cause), self._group)

    def on_operation(self, operation: map_codec.Operation) -> bool:
        apdu = getattr(operation, "apdu", None)
        if not isinstance(apdu, gcc.Termination):
            return False
        self.fail("the anchor refused it", apdu.cause)
        return True

    def on_closed(self, reason: str) -> None:
        """Without a refusal, the call is to come or else the timer ends the wait."""


def _trimmed(setup: gcc.AnySetup) -> gcc.AnySetup:
    """The set-up with its elements cut to their longest legal size, so that it fits one UDT."""
    if isinstance(setup, gcc.Setup):
        return replace(setup, otdi=setup.otdi and setup.otdi[:33])
    return replace(setup, classmark=setup.classmark[:3])


class _Waiting:
    """Owns the caller's connection while its petition is open."""

    def __init__(self, petition: _Petition) -> None:
        self._petition = petition

    def on_message(self, message: Message) -> bool:
        if not isinstance(message, _HANGING_UP):
            return self._petition.visitor.on_message(message)
        self._petition.fail(f"{message.NAME} came before the anchor's answer")
        return True

    def on_closed(self, reason: str) -> None:
        self._petition.close()
