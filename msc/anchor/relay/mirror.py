"""At a relay: its part in another MSC's call. It asks the anchor, and does as it is told (R2)."""

from collections import deque
from dataclasses import replace
from typing import Any

from msc.anchor.call.area import Area, Claim
from msc.anchor.call.call import Call
from msc.anchor.call.role import Role
from msc.anchor.relay.petition import Petitions
from msc.anchor.rules.decision import no
from msc.codec import bssmap, gcc, layer3, rr
from msc.codec import map as map_codec
from msc.codec.base import NORMAL, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell, encode_tbcd
from msc.config.model import Subscriber
from msc.events import Kind
from msc.sigtran.tcap import Dialogue

MAX_UNANSWERED = 1000
_UNKNOWN_NUMBER = b"\x81"


class Mirror(Role):
    name = "relay"

    def __init__(self, dialogue: Dialogue, petitions: Petitions, call: Call) -> None:
        self._dialogue = dialogue
        self._petitions = petitions
        self._call = call
        self._unanswered: deque[Claim] = deque()
        """The anchor answers requests in their order, and a grant names the priority."""
        self._answer = call.context.timer()
        self._is_told = False
        """The release in hand is the anchor's own, so the anchor need not hear of it."""
        dialogue.owner, dialogue.call = self, call.group.reference
        number = _UNKNOWN_NUMBER + encode_tbcd(str(call.group.reference))
        dialogue.send(map_codec.PrepareGroupCallResult(number=number))

    # Up to the anchor

    def _process(self, **fields: Any) -> None:
        if not self._call.is_over:
            self._dialogue.send(map_codec.ProcessGroupCallSignalling(**fields))

    def request(self, claim: Claim) -> None:
        if len(self._unanswered) >= MAX_UNANSWERED:
            self._call.floor.reject(claim, no("R2", "too many requests await the anchor"))
            return
        self._unanswered.append(claim)
        self._answer.start(self._call.context.timeouts.assignment, self._give_up)
        identity = claim.subscriber.imsi if claim.subscriber else None
        apdu = bssmap.UplinkRequest(cell=claim.cell, identity=identity)
        self._process(uplink_request=True, priority=claim.priority, apdu=apdu)

    def reset(self, reason: str, area: Area, subscriber: Subscriber | None) -> None:
        self._process(emergency_reset=True)

    def terminate(self, request: gcc.TerminationRequest, rule: str) -> None:
        """R3: the anchor checks again, and ends the call. It knows no TMSI that we adopted."""
        talker = self._call.floor.talker
        if request.identity is None and talker and talker.is_on_channel and not talker.is_confirmed:
            self.on_confirmed(talker)  # We were keeping its name back until its STATUS (U8).
        identity = None if request.identity is None else self._call.floor.originator
        self._process(release_group_call=True, apdu=replace(request, identity=identity))

    def on_active(self, caller: Claim | None) -> None:
        imsi, priority = (self._call.floor.originator, caller.priority) if caller else (None, None)
        self._dialogue.send(map_codec.SendGroupCallEndSignal(imsi=imsi, priority=priority))

    def on_confirmed(self, talker: Claim) -> None:
        assert talker.subscriber
        named = layer3.encode(rr.TalkerIndication(identity=talker.subscriber.imsi))
        self._process(
            apdu=bssmap.UplinkRequestConfirmation(cell=talker.cell or Cell(), layer3=named)
        )

    def on_moved(self, talker: Claim) -> None:
        cell = talker.cell or Cell()
        self._process(apdu=bssmap.HandoverPerformed(cause=Cause.BETTER_CELL, cell=cell))

    def on_status(self, status: gcc.Status) -> None:
        self._process(apdu=status)

    def on_freed(self, talker: Claim) -> None:
        if not self._is_told:
            self._process(uplink_release_indication=True, priority=talker.priority)
        self._is_told = False

    def on_area_lost(self, area: Area) -> None:
        for claim in self._unanswered:
            if claim.area is area:
                claim.area = None

    def on_end(self) -> None:
        self._answer.stop()
        self._dialogue.abort()
        if self.trunk:
            self.trunk.close()

    def describe_dispatchers(self) -> list[dict[str, Any]]:
        idle = {"joined": False, "speaking": False, "information": self._call.information}
        return [{"name": dispatcher.name} | idle for dispatcher in self._call.group.dispatchers]

    # Down from the anchor

    def on_closed(self, reason: str) -> None:
        self._call.end("R4", reason, gcc.Cause.NETWORK_FAILURE)

    def on_operation(self, order: map_codec.Operation) -> bool:
        call, floor = self._call, self._call.floor
        if isinstance(order, map_codec.SendGroupCallEndSignalResult):
            call.end("R1", "the anchor ended the call")
            return True
        if not isinstance(order, map_codec.ForwardGroupCallSignalling):
            return False
        priority, cause = order.priority or NORMAL, getattr(order.apdu, "cause", Cause.CALL_CONTROL)
        if isinstance(order.apdu, bssmap.AssignmentRequest) and not call.is_started:
            self._begin(order.imsi, order.apdu)
        elif order.uplink_request_ack and order.imsi and not call.is_started:
            if not self._petitions.seat(call, order.imsi, priority):
                call.end(
                    "S5", "the caller has gone, or a reload has taken its cell out of the group"
                )
        elif isinstance(order.apdu, gcc.GroupControl):
            self._pass_down(order.apdu)
        elif order.uplink_request_ack:
            self._granted(priority)
        elif order.uplink_reject_command:
            self._rejected(self._unanswered.popleft() if self._unanswered else Claim(None), cause)
        elif order.uplink_seized_command:
            is_marked = isinstance(order.apdu, bssmap.UplinkSeizedCommand)
            floor.seize("R2", "the anchor gave it to another area", priority, is_marked)
        elif order.uplink_release_command or order.uplink_release_indication:
            if floor.talker:
                self._is_told = True
                floor.withdraw("R2", "the anchor freed it", cause, Kind.RELEASED)
        elif order.emergency_reset:
            floor.reset("the anchor has reset it")
        else:
            return False
        return True

    def _pass_down(self, message: gcc.GroupControl) -> None:
        floor = self._call.floor
        if isinstance(message, gcc.GetStatus):
            floor.ask_status(message.identity)
            return
        if isinstance(message, gcc.SetParameter) and floor.talker:
            floor.talker.is_unmuted = gcc.Attributes.DOWNLINK in message.attributes
        floor.to_talker(replace(message, ti=floor.ti))

    def _begin(self, originator: str | None, request: bssmap.AssignmentRequest) -> None:
        call = self._call
        call.floor.originator, call.floor.ti = originator, request.transaction or 0
        self.trunk = call.bridge.open()
        if self.trunk:
            self.trunk.connect(request.rtp)
            self._process(apdu=bssmap.AssignmentComplete(rtp=self.trunk.address))
        call.start(f"its anchor {self._dialogue.peer.name} asked for it")

    def _granted(self, priority: Priority) -> None:
        floor = self._call.floor
        claim = next((claim for claim in self._unanswered if claim.priority is priority), None)
        if claim:
            self._give_up(claim)
            self._unanswered.popleft()
        if claim and claim.area:
            floor.grant(claim)
        else:  # The others must still learn of the grant, and of its end.
            floor.seize("R2", "the anchor granted a request whose BSS or wait has gone", priority)
            floor.withdraw("U8", "the talker's area left the call")

    def _rejected(self, claim: Claim, cause: int) -> None:
        self._call.floor.reject(claim, no("R2", "the anchor did not grant it", cause))

    def _give_up(self, last: Claim | None = None) -> None:
        """Reject the requests before `last`, or all: they or their answers were lost."""
        while self._unanswered and self._unanswered[0] is not last:
            self._rejected(self._unanswered.popleft(), Cause.CALL_CONTROL)
