"""A talker's dedicated connection, and the assignment procedure on it (rules S5, S6 and M3).

A talker has such a connection in three cases: it is the caller, its BSS moves it from the group
channel to a dedicated channel, or a handover has brought it to a dedicated channel. The states say
where the mobile is. ASSIGNMENT COMPLETE and ASSIGNMENT FAILURE are accepted only in the three
states in which the MSC waits for them.
"""

from enum import Enum, auto

from msc.anchor.bss.bearer import NO_BEARER, Bearer
from msc.anchor.bss.deferred_clear import DeferredClear
from msc.anchor.bss.leg import BssLeg
from msc.anchor.call import termination
from msc.anchor.call.talker import Talker
from msc.anchor.call.voice import VoicePort
from msc.codec import bssmap, gcc, mm, rr
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, Cause
from msc.codec.words import cause_text
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection


class DedicatedState(Enum):
    AWAITING_CONNECT = auto()
    """The caller waits on its signalling channel until the originating cell is up."""
    ASSIGNING_TO_GROUP = auto()
    """The MSC has asked the BSS to move the caller to the group channel."""
    ASSIGNING_DEDICATED = auto()
    """The MSC has asked the BSS to give the caller a dedicated traffic channel."""
    ASSIGNING_FROM_GROUP = auto()
    """The MSC has asked the BSS to move a talker from the group channel to a dedicated one."""
    ON_DEDICATED = auto()
    CHANNEL_UNKNOWN = auto()
    """The BSS did not answer an assignment to or from the group channel."""
    CLEARED = auto()


State = DedicatedState
_ASSIGNING = State.ASSIGNING_TO_GROUP, State.ASSIGNING_DEDICATED, State.ASSIGNING_FROM_GROUP
_BETWEEN_CHANNELS = State.ASSIGNING_TO_GROUP, State.ASSIGNING_FROM_GROUP, State.CHANNEL_UNKNOWN


class DedicatedConnection:
    def __init__(
        self, connection: BssapConnection, talker: Talker, bearer: Bearer | None = None
    ) -> None:
        """After a handover, `bearer` is the one that the new BSS has accepted."""
        assert isinstance(talker.leg, BssLeg)
        self._leg = talker.leg
        self._call = talker.leg.call
        self.state = State.ON_DEDICATED if self._call.is_active else State.AWAITING_CONNECT
        self._rule, self._who = ("M3", "talker") if self._call.is_active else ("S6", "caller")
        self._talker = talker
        self._connection = connection
        self._bearer = bearer or Bearer(self._leg.bss.bearers, self.on_closed)
        self._bearer.on_reset = self.on_closed
        self._timer = self._call.context.new_timer()
        connection.owner, connection.call = self, self._call.reference.number
        talker.connection = self

    @property
    def is_assigning(self) -> bool:
        return self.state in _ASSIGNING

    @property
    def is_between_channels(self) -> bool:
        return self.state in _BETWEEN_CHANNELS

    @property
    def port(self) -> VoicePort | None:
        return self._bearer.port

    def send(self, message: Message) -> None:
        self._connection.send(message)

    def send_connect(self) -> None:
        """Send the caller CONNECT, and ask the BSS for the caller's traffic channel (rule S6)."""
        call, priority, signalling = self._call, self._talker.priority, self._leg.signalling
        self.send(
            gcc.Connect(
                ti=call.uplink.ti,
                broadcast=call.reference.broadcast,
                reference=call.reference._replace(broadcast=False),
                originator=True,
                priority=priority,
            )
        )
        if call.context.settings.caller_channel == "group" and not self._leg.has_talker_channel:
            request = bssmap.AssignmentRequest(
                channel_type=FULL_RATE_SPEECH,
                reference=call.reference,
                talker_flag=True,
                priority=signalling.usable_priority(priority) if signalling else None,
            )
            self._assign(State.ASSIGNING_TO_GROUP, request)
        elif elements := self._bearer.open(call):
            call.uplink.send_set_parameter()
            self._assign(State.ASSIGNING_DEDICATED, bssmap.AssignmentRequest(**elements))
        else:
            self._keep_connection(State.ON_DEDICATED, NO_BEARER)

    def assign_from_group_channel(self) -> None:
        """Ask for a dedicated channel for a talker that is on the group channel (rule M3)."""
        if elements := self._bearer.open(self._call):
            self._assign(State.ASSIGNING_FROM_GROUP, bssmap.AssignmentRequest(**elements))
        else:
            self._keep_group_channel(NO_BEARER)

    def _assign(self, state: State, request: bssmap.AssignmentRequest) -> None:
        self.state = state
        self._timer.start(self._call.context.timeouts.assignment, self._on_timeout)
        self.send(request)

    def _on_complete(self, complete: bssmap.AssignmentComplete) -> None:
        self._timer.stop()
        before, self.state = self.state, State.ON_DEDICATED
        channel = "group" if before is State.ASSIGNING_TO_GROUP else "dedicated"
        self._report(f"the {self._who} talks on the {channel} channel", channel)
        if before is State.ASSIGNING_TO_GROUP:
            self.clear(Cause.CALL_CONTROL)
        elif self.port:
            self.port.connect(complete.rtp)
            self._call.on_uplink_changed(None)
        if before is not State.ASSIGNING_DEDICATED:
            # A mobile resets its state attributes when it moves to or from the group channel.
            self._call.uplink.send_set_parameter()

    def _on_failure(self, failure: bssmap.AssignmentFailure) -> None:
        why = f"the BSS sent {failure.NAME} with cause {cause_text(type(failure), failure.cause)}"
        if self.state is State.ASSIGNING_FROM_GROUP:
            self._keep_group_channel(why)
        else:
            self._bearer.close()  # Both sides count the circuit as idle (TS 48.008 §3.1.1.2).
            self._keep_connection(State.ON_DEDICATED, why)

    def _on_timeout(self) -> None:
        self._bearer.close(self._connection)  # The BSS may be using the circuit.
        seconds = self._call.context.timeouts.assignment
        self._keep_connection(
            State.CHANNEL_UNKNOWN if self.is_between_channels else State.ON_DEDICATED,
            f"the BSS did not answer ASSIGNMENT REQUEST within {seconds:g} s",
        )

    def _keep_group_channel(self, why: str) -> None:
        self.state = State.CLEARED
        self._report(f"the talker stays on the group channel, because {why}", "group")
        self.clear(Cause.CALL_CONTROL)
        self._call.on_uplink_changed(None)

    def _keep_connection(self, state: State, why: str) -> None:
        self._timer.stop()
        self.state = state
        channel = "unknown" if state is State.CHANNEL_UNKNOWN else "dedicated"
        self._report(f"the {self._who} keeps its connection, because {why}", channel)
        self._call.uplink.send_set_parameter()

    def _report(self, reason: str, channel: str) -> None:
        self._call.report(Kind.TALKER_CHANNEL, self._rule, reason, self._talker, channel=channel)

    def clear(self, cause: int, termination: gcc.Termination | None = None) -> None:
        """Send the TERMINATION, if there is one, and clear the connection.

        During an assignment, TERMINATION and CLEAR COMMAND are deferred until the BSS answers.
        """
        before, self.state = self.state, State.CLEARED
        self._talker.connection = None
        self._timer.stop()
        self._bearer.close(self._connection)
        if before in _ASSIGNING:
            to_group = before is State.ASSIGNING_TO_GROUP
            from_group = before is State.ASSIGNING_FROM_GROUP
            DeferredClear(self._leg, self._connection, cause, termination, from_group, to_group)
            return
        if termination:
            self.send(termination)
        self._connection.clear(cause)

    def on_message(self, message: Message) -> bool:
        call = self._call
        match message:
            case bssmap.AssignmentComplete() if self.is_assigning:
                self._on_complete(message)
            case bssmap.AssignmentFailure() if self.is_assigning:
                self._on_failure(message)
            case rr.UplinkRelease() | bssmap.UplinkReleaseIndication():
                reason = f"the {self._who} released the uplink on its dedicated channel"
                call.uplink.withdraw(self._rule, reason, kind=Kind.RELEASED)
            case gcc.TerminationRequest():
                termination.on_request(call, self._leg, message, self.send)
            case gcc.Status():
                call.uplink.on_status(self._leg, message)
            case bssmap.ClearRequest() | mm.CmServiceAbort() | mm.ImsiDetachIndication():
                self.on_closed(f"the MSC received {message.NAME}")
            case _:
                return self._leg.handovers.on_message(self._leg, self._connection, message)
        return True

    def on_closed(self, reason: str) -> None:
        if self.state is State.AWAITING_CONNECT:
            self.clear(Cause.CALL_CONTROL)
            reason = f"the caller left before CONNECT: {reason}"
            self._call.end("S5", reason, is_talker_reachable=False)
            return
        if self.is_assigning:  # No answer can come, so the clearing must not wait for one.
            self.state = State.CHANNEL_UNKNOWN if self.is_between_channels else State.ON_DEDICATED
        self._call.uplink.withdraw("U8", f"the {self._who}'s connection was lost: {reason}")
