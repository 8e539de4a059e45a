"""Finds out which call and which subscriber each message is about. Few of them say so."""

from collections import deque
from typing import NamedTuple

from msc.codec import bssmap, gcc, mm, rr
from msc.codec.base import Message
from msc.codec.identity import Identity, Imei, Tmsi
from vgcs_lab.capture.connections import Connection, Party
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.stats import Recent

_PATIENCE = 10
"""Seconds in which an MSC acts on a set-up or on HANDOVER REQUIRED."""


class Seen(NamedTuple):
    """A message of a capture. With no title, it is the bare release of its connection."""

    rung: Rung
    connection: Connection | None = None
    message: Message | None = None
    """None for MAP, and for what is unreadable or was returned."""
    inner: Message | None = None
    """The mobile's message: the one in Layer 3 Information, or else `message`."""
    party: Party | None = None


def identity_in(*messages: Message | None) -> Identity | None:
    for message in messages:
        identity = getattr(message, "imsi", None) or getattr(message, "identity", None)
        if identity and not isinstance(identity, Imei):
            return identity  # type: ignore[no-any-return]
    return None


class Subjects:
    def __init__(self) -> None:
        self._imsis = Recent[Identity, Identity](65_536)
        self._controls = Recent[tuple[str, str, int | None], Connection](16_384)
        self._talkers = Recent[tuple[str, Identity | None], Connection](16_384)
        self._setups: deque[tuple[Rung, Connection]] = deque(maxlen=256)
        self._handovers: deque[tuple[Rung, Connection]] = deque(maxlen=256)

    def imsi(self, identity: Identity | None) -> Identity | None:
        """A TMSI's IMSI, if the capture has shown it. Anything else is returned as it is."""
        return self._imsis.get(identity, identity) if identity else None

    def follow(self, seen: Seen) -> Party | None:
        rung, connection, message, inner, _ = seen
        identity = identity_in(message, inner)
        if connection is None or message is None:
            return Party(identity)
        self._tie(rung, connection, message, inner)
        party = connection.party
        match message:
            case bssmap.UplinkRequest():
                party = connection.asking = Party()
            case bssmap.UplinkRequestAcknowledge():
                party = connection.party = connection.asking or Party()
            case bssmap.UplinkRejectCommand():
                return connection.asking
            case bssmap.UplinkReleaseIndication():
                connection.party = Party()
            case bssmap.EmergencyResetIndication() | gcc.TerminationRequest() if identity:
                return Party(identity)
            case bssmap.UplinkSeizedCommand() | bssmap.UplinkReleaseCommand():
                return None
            case bssmap.ClearCommand() | bssmap.ClearComplete() if connection.is_control:
                return None
        if identity:
            self._name(party, identity, message)
            if isinstance(message, bssmap.UplinkRequest | bssmap.UplinkRequestConfirmation):
                self._talkers.put((rung.source or "", party.identity), connection)
        return party

    def _name(self, party: Party, identity: Identity, message: Message) -> None:
        old = party.identity
        if isinstance(message, mm.LocationUpdatingAccept) and isinstance(identity, Tmsi):
            self._imsis.pop(identity, None)
            if isinstance(old, str):
                self._imsis.put(identity, old)
            return
        if isinstance(message, bssmap.CommonId | mm.IdentityResponse):
            if isinstance(old, Tmsi) and isinstance(identity, str):
                self._imsis.put(old, identity)
        party.identity = self.imsi(identity)

    def _tie(self, rung: Rung, line: Connection, message: Message, inner: Message | None) -> None:
        source, target = rung.source or "", rung.target or ""
        if (reference := getattr(inner, "reference", None)) and line.call is None:
            line.call = reference.number
        if isinstance(inner, gcc.AnySetup):
            line.group = inner.group.number
            self._setups.append((rung, line))
        elif isinstance(message, bssmap.VgcsSetup):
            self._controls.put((source, target, line.call), line).is_control = True
            for asked, caller in reversed(self._setups):
                is_open = caller.call is None and not caller.is_released
                is_recent = asked.target == source and rung.time - asked.time < _PATIENCE
                if is_open and is_recent and str(line.call).endswith(str(caller.group)):
                    caller.call, line.origin = line.call, caller
                    break
        elif isinstance(message, gcc.Termination | gcc.Connect | bssmap.ClearCommand):
            for entry in [entry for entry in self._setups if entry[1] is line]:
                self._setups.remove(entry)
        elif isinstance(message, bssmap.AssignmentRequest) and message.reference:
            if control := self._controls.get((source, target, line.call)):
                control.party = control.party if control.asking else line.party
        elif isinstance(message, bssmap.CompleteLayer3Information):
            if isinstance(inner, rr.TalkerIndication):
                self._inherit(line, self._talkers.get((source, self.imsi(inner.identity))))
        elif isinstance(message, bssmap.HandoverRequired):
            self._handovers.append((rung, line))
        elif isinstance(message, bssmap.HandoverRequest):
            self._inherit(line, self._handed_over(rung, line.call))
        elif isinstance(message, bssmap.HandoverComplete):
            if control := self._controls.get((target, source, line.call)):
                control.party = line.party

    def _handed_over(self, request: Rung, call: int | None) -> Connection | None:
        for entry in reversed(self._handovers):
            required, old = entry
            is_recent = request.time - required.time < _PATIENCE
            if is_recent and required.target == request.source and call in (None, old.call):
                for repeated in [other for other in self._handovers if other[1] is old]:
                    self._handovers.remove(repeated)
                return old
        return None

    @staticmethod
    def _inherit(line: Connection, origin: Connection | None) -> None:
        if origin:
            line.call, line.party, line.origin = origin.call, origin.party, origin
            origin.origin = None  # Or a long call would keep a chain of them all.
