"""A talker's dedicated connection, until it is cleared (S5, S6, M3)."""

from msc.anchor.bss.bearer import Bearer
from msc.anchor.bss.leg import BssLeg
from msc.anchor.call import termination
from msc.anchor.call.area import Claim
from msc.anchor.call.voice import VoicePort
from msc.codec import bssmap, gcc, mm, rr
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, Cause
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

PARTING_SECONDS = 2


class Dedicated:
    """A caller's, a later talker's that leaves the group channel, or a handed-over one's."""

    def __init__(
        self, channel: BssapConnection, claim: Claim, bearer: Bearer | None = None
    ) -> None:
        assert isinstance(claim.area, BssLeg)
        self.is_moving = False
        self.is_assigning = False
        self._to_group = False
        self._rule = "M3"
        self._leg = claim.area
        self._call = claim.area.call
        self._claim = claim
        self._channel = channel
        self._bearer = bearer or Bearer(self._leg.bss.bearers, self.on_closed)
        self._bearer.on_reset = self.on_closed
        self._timer = self._call.context.timer()
        channel.owner, channel.call, claim.line = self, self._call.reference.number, self

    @property
    def port(self) -> VoicePort | None:
        return self._bearer.port

    def send(self, message: Message) -> None:
        self._channel.send(message)

    def connect(self) -> None:
        call, priority, control = self._call, self._claim.priority, self._leg.control
        self.send(
            gcc.Connect(
                ti=call.floor.ti,
                broadcast=call.reference.broadcast,
                reference=call.reference._replace(broadcast=False),
                originator=True,
                priority=priority,
            )
        )
        self._rule = "S6"
        self._await_assignment()
        if call.context.settings.caller_channel == "group" and not self._leg.has_talker_channel:
            self.is_moving = self._to_group = True
            self.send(
                bssmap.AssignmentRequest(
                    channel_type=FULL_RATE_SPEECH,
                    reference=call.reference,
                    talker_flag=True,
                    priority=control.read(priority) if control else None,
                )
            )
        elif elements := self._bearer.open(call):
            call.floor.set_parameters()
            self.send(bssmap.AssignmentRequest(**elements))
        else:
            self._stay("there is no free circuit or RTP socket")

    def take_from_group(self) -> None:
        """M3: the talker is on the group channel, and its BSS has opened this connection for it."""
        self.is_moving = True
        if elements := self._bearer.open(self._call):
            self._await_assignment()
            self.send(bssmap.AssignmentRequest(**elements))
        else:
            self._stay_on_group("there is no free circuit or RTP socket")

    def _await_assignment(self) -> None:
        seconds = self._call.context.timeouts.assignment
        self._timer.start(seconds, lambda: self._stay("there was no answer"))
        self.is_assigning = True

    def _assigned(self, complete: bssmap.AssignmentComplete) -> None:
        self._timer.stop()
        self.is_assigning, self.is_moving = False, self._to_group
        where = "group" if self._to_group else "dedicated"
        self._report(f"{self._who} talks on the {where} channel", where)
        if self._to_group:
            self.leave(Cause.CALL_CONTROL)
            self._call.floor.set_parameters()
        elif self.port:
            self.port.connect(complete.rtp)
            self._call.changed(None)
        if self._rule == "M3":  # On its new channel the mobile has attached the downlink again.
            self._call.floor.set_parameters()

    def _failed(self, why: str) -> None:
        if self.is_moving and not self._to_group:
            self._stay_on_group(why)
        else:
            self.is_moving = self._to_group = False
            self._stay(why)

    def _stay_on_group(self, why: str) -> None:
        self.is_assigning = False
        self._report(f"the talker keeps the group channel: to its assignment {why}", "group")
        self.leave(Cause.CALL_CONTROL)
        self._call.changed(None)

    def _stay(self, why: str) -> None:
        self._timer.stop()
        self.is_assigning = False
        self._bearer.close()
        channel = "unknown" if self.is_moving else "dedicated"
        self._report(f"{self._who} keeps its connection: to its assignment {why}", channel)
        self._call.floor.set_parameters()

    @property
    def _who(self) -> str:
        return "the caller" if self._rule == "S6" or not self._call.is_active else "the talker"

    def _report(self, reason: str, channel: str) -> None:
        self._call.report(Kind.TALKER_CHANNEL, self._rule, reason, self._claim, channel=channel)

    def leave(self, cause: int, farewell: gcc.Termination | None = None) -> None:
        self._claim.line = None
        self._timer.stop()
        self._bearer.close(self._channel)
        if self.is_assigning:
            _Parting(self._leg, self._channel, cause, farewell, self.is_moving, self._to_group)
            return
        if farewell:
            self.send(farewell)
        self._channel.clear(cause)

    def on_message(self, message: Message) -> bool:
        call = self._call
        match message:
            case bssmap.AssignmentComplete() if call.is_active:
                self._assigned(message)
            case bssmap.AssignmentFailure() if call.is_active:
                self._failed(f"the BSS answered with cause {message.cause:#04x}")
            case rr.UplinkRelease() | bssmap.UplinkReleaseIndication():
                reason = f"{self._who} let go on its own channel"
                call.floor.withdraw(self._rule, reason, kind=Kind.RELEASED)
            case gcc.TerminationRequest():
                termination.request(call, self._leg, message, self.send)
            case gcc.Status():
                call.floor.status(self._leg, message)
            case bssmap.ClearRequest() | mm.CmServiceAbort() | mm.ImsiDetachIndication():
                self.on_closed(f"{message.NAME} came")
            case _:
                return self._leg.mobility.on_message(self._leg, self._channel, message)
        return True

    def on_closed(self, reason: str) -> None:
        self.is_assigning = False
        if self._call.is_active:
            self._call.floor.withdraw("U8", f"{self._who}'s connection is lost: {reason}")
        else:
            self.leave(Cause.CALL_CONTROL)
            self._call.end("S5", f"the caller left before CONNECT: {reason}", has_talker=False)


class _Parting:
    """S6: a talker that is to go while its assignment is open.

    The mobile is between two channels and would miss a TERMINATION. On an early CLEAR COMMAND,
    osmo-bsc releases the group channel too, and goes on notifying it.
    """

    def __init__(
        self,
        leg: BssLeg,
        channel: BssapConnection,
        cause: int,
        farewell: gcc.Termination | None,
        is_moving: bool,
        to_group: bool,
    ) -> None:
        self._leg = leg
        self._channel = channel
        self._cause = cause
        self._farewell = farewell
        self._from_group = is_moving and not to_group
        self._to_group = to_group
        self._timer = leg.call.context.timer()
        self._timer.start(PARTING_SECONDS, lambda: self._finish(None))
        channel.owner = self
        leg.partings += 1
        if to_group and leg.control:
            leg.control.await_caller()

    def on_message(self, message: Message) -> bool:
        if isinstance(message, bssmap.AssignmentComplete):
            self._finish(self._to_group)
        elif isinstance(message, bssmap.AssignmentFailure | bssmap.ClearRequest):
            self._finish(self._from_group)
        else:
            self._channel.discard(f"{message.NAME} crossed the clearing", kind=Kind.IGNORED)
        return True

    def on_closed(self, reason: str) -> None:
        self._finish(False)

    def _finish(self, is_on_group: bool | None) -> None:
        leg = self._leg
        self._timer.stop()
        leg.partings -= 1
        if self._farewell:
            (leg.channel if is_on_group and leg.channel else self._channel).send(self._farewell)
        self._channel.clear(self._cause)
        if leg.call.is_over:
            leg.close()
        elif self._to_group and leg.control:
            leg.control.turn_away(may_be_there=is_on_group is not False)
