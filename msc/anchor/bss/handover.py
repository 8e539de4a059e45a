"""A talker's handover to a cell of another BSS of this MSC (M2)."""

from msc.anchor.bss.bearer import Bearer
from msc.anchor.bss.control import BssControl
from msc.anchor.bss.dedicated import Dedicated
from msc.anchor.bss.leg import BssLeg
from msc.anchor.call.area import Claim
from msc.anchor.call.call_table import Switch
from msc.anchor.rules import handover
from msc.codec import bssmap, gcc
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, NO_CIPHERING, Cause
from msc.codec.identity import Cell
from msc.codec.layer3 import CLASSMARK
from msc.codec.words import cause_text
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

_MAX_HELD = 16


class Handovers:
    """Takes what the talker's own BSS says of a handover."""

    def __init__(self, call_table: Switch) -> None:
        self._switch = call_table

    def on_message(self, leg: BssLeg, channel: BssapConnection, message: Message) -> bool:
        talker = leg.call.floor.talker_in(leg)
        if talker is None:
            return False
        running = talker.transfer if isinstance(talker.transfer, _Handover) else None
        match message:
            case bssmap.HandoverPerformed():
                if running:
                    running.fail("its BSS has handed it over by itself")
                leg.call.floor.moved(leg.bss.place(message.cell))
            case bssmap.HandoverRequired() if running:
                channel.discard("HANDOVER REQUIRED is repeated", kind=Kind.IGNORED)
            case bssmap.HandoverRequired():
                return self._required(leg, channel, talker, message)
            case bssmap.HandoverFailure() if running:
                running.fail(f"it is back on its old channel: {_cause(message)}")
            case _:
                return False
        return True

    def on_request(self, leg: BssLeg) -> None:
        """A BSS without talker priority would drop the arriving talker on our REJECT."""
        talker = leg.call.floor.talker
        if talker and isinstance(running := talker.transfer, _Handover) and running.target is leg:
            if leg.control and not leg.control.has_priority and not running.is_commanded:
                running.fail("its new BSS has asked for the uplink")

    def _required(
        self,
        leg: BssLeg,
        channel: BssapConnection,
        talker: Claim,
        required: bssmap.HandoverRequired,
    ) -> bool:
        call, register = leg.call, self._switch.register
        cells = filter(None, map(register.locate, required.preferred_cells))
        places = [handover.Place(c, c in call.group.cells, register.serves(c)) for c in cells]
        if not places:
            return False
        decision, cell = handover.target(places)
        target = next((area for area in call.areas.values() if cell in area.cells), None)
        line = talker.line
        is_settled = talker.is_confirmed and not (line and (line.is_assigning or line.is_moving))
        if decision.is_accepted and isinstance(target, BssLeg) and call.is_active and is_settled:
            _Handover(talker, leg, channel, required, target, cell).request(decision.reason)
            return True
        reason = "the talker is not on its channel yet" if decision.is_accepted else decision.reason
        call.report(Kind.HANDOVER_FAILED, "M2", reason, talker, target=cell)
        _reject(channel, required, decision.cause or Cause.CALL_CONTROL)
        if decision.cause:
            call.floor.withdraw(decision.rule, decision.reason, decision.cause)
        return True


def _cause(message: bssmap.HandoverFailure | bssmap.ClearRequest) -> str:
    return f"{message.NAME} came with cause {cause_text(type(message), message.cause)}"


def _reject(channel: BssapConnection, required: bssmap.HandoverRequired, cause: int) -> None:
    if required.response_request:
        channel.send(bssmap.HandoverRequiredReject(cause=cause))


class _Handover:
    """Owns the connection to the new BSS. The talker is in the old cell until it is complete."""

    def __init__(
        self,
        talker: Claim,
        origin: BssLeg,
        old: BssapConnection,
        required: bssmap.HandoverRequired,
        target: BssLeg,
        cell: Cell,
    ) -> None:
        self.target = target
        self.is_commanded = False
        self._talker = talker
        self._origin = origin
        self._old = old
        self._required = required
        self._cell = cell
        self._call = origin.call
        self._new: BssapConnection | None = None
        self._bearer = Bearer(target.bss.bearers, self.on_closed)
        self._timer = self._call.context.timer()
        self._held: list[gcc.GroupControl] = []
        stays_dedicated = talker.line or target.has_talker_channel
        has_channel = target.cell_states()[cell] == "up"
        self._group: BssControl | None = (
            target.control if has_channel and not stays_dedicated else None
        )
        """The new BSS's uplink control, if the talker goes to a group channel."""
        talker.transfer = self

    def _report(self, kind: Kind, reason: str, **fields: object) -> None:
        self._call.report(kind, "M2", reason, self._talker, target=self._cell, **fields)

    def request(self, reason: str) -> None:
        call, talker, control = self._call, self._talker, self.target.control
        self._report(Kind.HANDOVER_STARTED, reason, channel="group" if self._group else "dedicated")
        elements = (
            {"channel_type": FULL_RATE_SPEECH, "talker_flag": True}
            if self._group
            else self._bearer.open(call)
        )
        if elements is None:
            self.fail("there is no free circuit or RTP socket", Cause.NO_RADIO_RESOURCE)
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
            priority=control.read(talker.priority) if control else None,
            **elements,
        )
        self._new = self.target.bss.connect(request, self, call.reference.number)
        if self._new is None:
            self.fail("the new BSS is down", Cause.EQUIPMENT_FAILURE)
        else:
            self._wait()

    def _wait(self) -> None:
        self._timer.start(self._call.context.timeouts.assignment, self._timed_out)

    def _timed_out(self) -> None:
        if self.is_commanded:  # Nobody knows where the mobile is.
            self._call.floor.withdraw("M2", "the talker's handover was not completed in time")
        else:
            self.fail("the new BSS did not answer", Cause.EQUIPMENT_FAILURE)

    def hold(self, message: gcc.GroupControl) -> bool:
        if has_room := self.is_commanded and len(self._held) < _MAX_HELD:
            self._held.append(message)
        return has_room

    def on_message(self, message: Message) -> bool:
        match message:
            case bssmap.HandoverRequestAcknowledge() if not self.is_commanded:
                self._command(message)
            case bssmap.HandoverDetect() if self.is_commanded:
                pass
            case bssmap.HandoverComplete() if self.is_commanded:
                self._complete()
            case bssmap.HandoverFailure() if self._group and not self.is_commanded:
                self._drop_new()
                self._group = None
                self.request(f"for the group channel, {_cause(message)}")
            case bssmap.HandoverFailure() | bssmap.ClearRequest():
                self.on_closed(_cause(message), message.cause)
            case _:
                return False
        return True

    def on_closed(self, reason: str, cause: int = Cause.EQUIPMENT_FAILURE) -> None:
        """A mobile that has been sent off comes back to its old BSS, or else the timer ends it."""
        if self.is_commanded:
            self._drop_new()
        else:
            self.fail(f"from the new BSS: {reason}", cause)

    def _command(self, answer: bssmap.HandoverRequestAcknowledge) -> None:
        self.is_commanded = True
        if self._bearer.port:
            self._bearer.port.connect(answer.rtp)
        self._wait()
        cell = self._cell._replace(plmn=self._call.context.settings.plmn)
        self._old.send(
            bssmap.HandoverCommand(layer3=answer.layer3, cell=cell, new_to_old=answer.new_to_old)
        )

    def _complete(self) -> None:
        talker, floor, origin, new = self._talker, self._call.floor, self._origin, self._new
        assert new
        if self._group and self._group is not self.target.control:
            floor.withdraw("M2", "the talker's new area has left the call")
            return
        self._timer.stop()
        talker.transfer = None
        if talker.line:
            talker.line.leave(Cause.HANDOVER_SUCCESSFUL)
        elif origin.control:
            self._old.send(bssmap.HandoverSucceeded())
            if origin is not self.target or not self._group:
                origin.control.expel(talker)
        talker.area = self.target
        if self._group:
            self._drop_new()
        else:
            Dedicated(new, talker, self._bearer)
        floor.moved(self._cell, self.target)
        if floor.talker is talker:
            floor.set_parameters()
            self._pass_on()

    def _pass_on(self) -> None:
        for message in self._held:
            self._call.floor.to_talker(message)

    def _drop_new(self) -> None:
        new, self._new = self._new, None
        self._bearer.close(new)
        if new:
            new.clear()

    def _end(self, reason: str) -> None:
        self._timer.stop()
        self._talker.transfer = None
        self._report(Kind.HANDOVER_FAILED, reason)
        self._drop_new()

    def fail(self, reason: str, cause: int = Cause.CALL_CONTROL) -> None:
        """The talker stays where it is."""
        self._end(reason)
        if not self.is_commanded:
            _reject(self._old, self._required, cause)
        self._pass_on()

    def cancel(self, reason: str) -> None:
        self._end(reason)
        if self.is_commanded and self._group and self.target.control:
            self.target.control.expel(self._talker)
