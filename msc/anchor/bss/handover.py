"""The external handover of a talker to a cell of this MSC (rule M2, TS 48.008 §3.1.5).

    old BSS                     MSC                     new BSS
    HANDOVER REQUIRED  -->      REQUESTED          -->  HANDOVER REQUEST
    HANDOVER COMMAND   <--      COMMANDED          <--  HANDOVER REQUEST ACKNOWLEDGE
                                                   <--  HANDOVER DETECT
    HANDOVER SUCCEEDED <--      ENDED              <--  HANDOVER COMPLETE
    or CLEAR COMMAND

The uplink record keeps the talker in its old cell until HANDOVER COMPLETE.
"""

from enum import Enum, auto

from msc.anchor.bss.bearer import NO_BEARER, Bearer
from msc.anchor.bss.dedicated import DedicatedConnection
from msc.anchor.bss.leg import BssLeg
from msc.anchor.bss.uplink_signalling import BssSignalling
from msc.anchor.call.call_table import CallTable
from msc.anchor.call.talker import Talker
from msc.anchor.rules import handover as handover_rules
from msc.codec import bssmap, gcc
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, NO_CIPHERING, Cause
from msc.codec.identity import Cell
from msc.codec.layer3 import CLASSMARK
from msc.codec.words import cause_text
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

_MAX_HELD_MESSAGES = 16


class HandoverState(Enum):
    REQUESTED = auto()
    """The MSC waits for the new BSS to answer HANDOVER REQUEST."""
    COMMANDED = auto()
    """The old BSS has been sent HANDOVER COMMAND, and the mobile is between the two cells."""
    ENDED = auto()


REQUESTED, COMMANDED, ENDED = HandoverState
_FROM_NEW_BSS: dict[type[Message], tuple[HandoverState, ...]] = {
    # The states in which each message of the new BSS is accepted.
    bssmap.HandoverRequestAcknowledge: (REQUESTED,),
    bssmap.HandoverDetect: (COMMANDED,),
    bssmap.HandoverComplete: (COMMANDED,),
    bssmap.HandoverFailure: (REQUESTED, COMMANDED),
    bssmap.ClearRequest: (REQUESTED, COMMANDED),
}


class HandoverControl:
    """Handles the handover messages of the BSS that has the talker."""

    def __init__(self, call_table: CallTable) -> None:
        self._call_table = call_table

    def on_message(self, leg: BssLeg, connection: BssapConnection, message: Message) -> bool:
        talker = leg.call.uplink.talker_in(leg)
        if talker is None:
            return False
        running = talker.handover if isinstance(talker.handover, Handover) else None
        match message:
            case bssmap.HandoverPerformed():
                if running:
                    running.fail("the old BSS performed an internal handover instead")
                leg.call.uplink.on_talker_moved(leg.bss.resolve_cell(message.cell))
            case bssmap.HandoverRequired() if running:
                reason = "HANDOVER REQUIRED is ignored, because the handover is already under way"
                connection.discard(reason, kind=Kind.IGNORED)
            case bssmap.HandoverRequired():
                return self._on_required(leg, connection, talker, message)
            case bssmap.HandoverFailure() if running and running.state is COMMANDED:
                running.fail(f"the talker is back on its old channel: {_describe(message)}")
            case _:
                return False
        return True

    def on_uplink_request(self, leg: BssLeg) -> None:
        """Give up a handover into a BSS without talker priority that has asked for the uplink.

        That BSS would drop the arriving talker when it gets UPLINK REJECT COMMAND.
        """
        talker = leg.call.uplink.talker
        if talker and isinstance(running := talker.handover, Handover) and running.new_leg is leg:
            if leg.signalling and not leg.signalling.has_talker_priority:
                if running.state is REQUESTED:
                    running.fail("the new BSS asked for the uplink")

    def _on_required(
        self,
        leg: BssLeg,
        connection: BssapConnection,
        talker: Talker,
        required: bssmap.HandoverRequired,
    ) -> bool:
        call, gcr = leg.call, self._call_table.gcr
        candidates = [
            handover_rules.Candidate(cell, cell in call.group.cells, gcr.is_own_cell(cell))
            for cell in filter(None, map(gcr.find_cell, required.preferred_cells))
        ]
        if not candidates:
            return False
        decision, cell = handover_rules.target(candidates)
        new_leg = next((other for other in call.legs.values() if cell in other.cells), None)
        own = talker.connection
        is_ready = talker.is_confirmed and not (
            own and (own.is_assigning or own.is_between_channels)
        )
        if decision.is_accepted and isinstance(new_leg, BssLeg) and call.is_active and is_ready:
            Handover(talker, leg, connection, required, new_leg, cell).request(decision.reason)
            return True
        reason = "the talker is not on its channel yet" if decision.is_accepted else decision.reason
        call.report(Kind.HANDOVER_FAILED, "M2", reason, talker, target=cell)
        _reject(connection, required, decision.cause or Cause.CALL_CONTROL)
        if decision.cause:
            call.uplink.withdraw(decision.rule, decision.reason, decision.cause)
        return True


def _describe(message: bssmap.HandoverFailure | bssmap.ClearRequest) -> str:
    return f"the BSS sent {message.NAME} with cause {cause_text(type(message), message.cause)}"


def _reject(connection: BssapConnection, required: bssmap.HandoverRequired, cause: int) -> None:
    if required.response_request:
        connection.send(bssmap.HandoverRequiredReject(cause=cause))


class Handover:
    """One attempt at a handover. It owns the connection to the new BSS."""

    def __init__(
        self,
        talker: Talker,
        old_leg: BssLeg,
        old_connection: BssapConnection,
        required: bssmap.HandoverRequired,
        new_leg: BssLeg,
        cell: Cell,
    ) -> None:
        self.state = REQUESTED
        self.new_leg = new_leg
        self._talker = talker
        self._old_leg = old_leg
        self._old_connection = old_connection
        self._required = required
        self._cell = cell
        self._call = old_leg.call
        self._new_connection: BssapConnection | None = None
        self._bearer = Bearer(new_leg.bss.bearers, self.on_closed)
        self._timer = self._call.context.new_timer()
        self._held: list[gcc.GroupControl] = []
        needs_dedicated = talker.connection or new_leg.has_talker_channel
        has_group_channel = new_leg.cell_states()[cell] == "up"
        self._group_signalling: BssSignalling | None = (
            new_leg.signalling if has_group_channel and not needs_dedicated else None
        )
        """The new leg's signalling if the target is a group channel, and otherwise None."""
        talker.handover = self

    def _report(self, kind: Kind, reason: str, **fields: object) -> None:
        self._call.report(kind, "M2", reason, self._talker, target=self._cell, **fields)

    def request(self, reason: str) -> None:
        """Open a connection to the new BSS with HANDOVER REQUEST."""
        call, talker, signalling = self._call, self._talker, self.new_leg.signalling
        channel = "group" if self._group_signalling else "dedicated"
        self._report(Kind.HANDOVER_STARTED, reason, channel=channel)
        elements = (
            {"channel_type": FULL_RATE_SPEECH, "talker_flag": True}
            if self._group_signalling
            else self._bearer.open(call)
        )
        if elements is None:
            self.fail(NO_BEARER, Cause.NO_RADIO_RESOURCE)
            return
        plmn = call.context.settings.plmn
        request = bssmap.HandoverRequest(
            ciphering=NO_CIPHERING,
            classmark=CLASSMARK,
            cell=talker.cell._replace(plmn=plmn) if talker.cell else Cell(),
            target=self._cell._replace(plmn=plmn),
            cause=self._required.cause,
            reference=call.reference,
            old_to_new=self._required.old_to_new,
            imsi=talker.subscriber.imsi if talker.subscriber else None,
            priority=signalling.usable_priority(talker.priority) if signalling else None,
            **elements,
        )
        self._new_connection = self.new_leg.bss.connect(request, self, call.reference.number)
        if self._new_connection is None:
            self.fail("the new BSS is down", Cause.EQUIPMENT_FAILURE)
        else:
            self._start_timer()

    def _start_timer(self) -> None:
        self._timer.start(self._call.context.timeouts.assignment, self._on_timeout)

    def _on_timeout(self) -> None:
        if self.state is COMMANDED:  # Neither BSS has reported the mobile.
            self._call.uplink.withdraw("M2", "the talker's handover was not completed in time")
        else:
            self.fail("the new BSS did not answer HANDOVER REQUEST", Cause.EQUIPMENT_FAILURE)

    def hold(self, message: gcc.GroupControl) -> bool:
        if self.state is not COMMANDED:
            return False
        if len(self._held) < _MAX_HELD_MESSAGES:
            self._held.append(message)
        else:
            reason = f"{message.NAME} is discarded: too many messages wait for the handover's end"
            self._old_connection.discard(reason)
        return True

    def on_message(self, message: Message) -> bool:
        if self.state not in _FROM_NEW_BSS.get(type(message), ()):
            return False
        match message:
            case bssmap.HandoverRequestAcknowledge():
                self._send_command(message)
            case bssmap.HandoverComplete():
                self._on_complete()
            case bssmap.HandoverFailure() if self._group_signalling and self.state is REQUESTED:
                self._clear_new_connection()
                self._group_signalling = None
                self.request(f"the group channel was refused: {_describe(message)}")
            case bssmap.HandoverFailure() | bssmap.ClearRequest():
                self.on_closed(_describe(message), message.cause)
        return True

    def on_closed(self, reason: str, cause: int = Cause.EQUIPMENT_FAILURE) -> None:
        """Handle the loss of the connection to the new BSS.

        Before HANDOVER COMMAND the handover fails. After it, the MSC waits for the mobile to return
        to its old channel.
        """
        if self.state is COMMANDED:
            self._clear_new_connection()
        else:
            self.fail(f"the handover failed in the new BSS: {reason}", cause)

    def _send_command(self, answer: bssmap.HandoverRequestAcknowledge) -> None:
        self.state = COMMANDED
        if self._bearer.port:
            self._bearer.port.connect(answer.rtp)
        self._start_timer()
        cell = self._cell._replace(plmn=self._call.context.settings.plmn)
        self._old_connection.send(
            bssmap.HandoverCommand(layer3=answer.layer3, cell=cell, new_to_old=answer.new_to_old)
        )

    def _on_complete(self) -> None:
        talker, uplink, old_leg = self._talker, self._call.uplink, self._old_leg
        assert self._new_connection
        if self._group_signalling and self._group_signalling is not self.new_leg.signalling:
            uplink.withdraw("M2", "the talker's new BSS left the call during the handover")
            return
        self._end()
        if talker.connection:
            talker.connection.clear(Cause.HANDOVER_SUCCESSFUL)
        elif old_leg.signalling:
            self._old_connection.send(bssmap.HandoverSucceeded())
            if old_leg is not self.new_leg or not self._group_signalling:
                old_leg.signalling.on_talker_left_group_channel()
        talker.leg = self.new_leg
        if self._group_signalling:
            self._clear_new_connection()
        else:
            DedicatedConnection(self._new_connection, talker, self._bearer)
        uplink.on_talker_moved(self._cell, self.new_leg)
        if uplink.talker is talker:
            uplink.send_set_parameter()
            self._send_held_messages()

    def _send_held_messages(self) -> None:
        for message in self._held:
            self._call.uplink.send_to_talker(message)

    def _clear_new_connection(self) -> None:
        connection, self._new_connection = self._new_connection, None
        self._bearer.close(connection)
        if connection:
            connection.clear()

    def _end(self) -> None:
        self.state, self._talker.handover = ENDED, None
        self._timer.stop()

    def _abort(self, reason: str) -> HandoverState:
        """End the handover without success, and return the state that it was in."""
        state = self.state
        self._end()
        self._report(Kind.HANDOVER_FAILED, reason)
        self._clear_new_connection()
        return state

    def fail(self, reason: str, cause: int = Cause.CALL_CONTROL) -> None:
        """End the handover. The talker keeps the uplink on its old channel."""
        if self._abort(reason) is REQUESTED:
            _reject(self._old_connection, self._required, cause)
        self._send_held_messages()

    def cancel(self, reason: str) -> None:
        if self._abort(reason) is COMMANDED and self._group_signalling and self.new_leg.signalling:
            self.new_leg.signalling.on_talker_left_group_channel()
