"""A mobile's new connection: location update, detach, identity and service (TS 24.008 §4)."""

from collections.abc import Callable
from dataclasses import replace

from msc.anchor.bss.bss import Bss
from msc.anchor.bss.dedicated import Dedicated
from msc.anchor.call import termination
from msc.anchor.call.call import Call
from msc.anchor.call.call_table import Switch
from msc.anchor.rules.decision import Decision
from msc.codec import bssap, bssmap, gcc, layer3, mm, rr
from msc.codec.base import NORMAL, DecodeError, Message
from msc.codec.identity import CALL_PRIORITIES, Cell, Identity, Imei, Tmsi
from msc.config.model import Group, Subscriber
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

Petition = Callable[["Visitor", Group, gcc.AnySetup], object]
"""Takes a set-up to another MSC, which is the group's anchor."""


class Visitor:
    """Owns the connection until it is cleared, or a call takes it over."""

    def __init__(
        self, call_table: Switch, petition: Petition, bss: Bss, channel: BssapConnection
    ) -> None:
        self._switch = call_table
        self._context = call_table.context
        self._petition = petition
        self.bss = bss
        self.channel = channel
        self.cell: Cell | None = None
        self.subscriber: Subscriber | None = None
        self._plmn = self._context.settings.plmn
        self._timer = self._context.timer()
        self._awaited: tuple[type[Message], Callable[..., None]] | None = None
        self._await(bssmap.CompleteLayer3Information, self._begin)

    def _await(self, kind: type[Message], handler: Callable[..., None]) -> None:
        self._awaited = kind, handler
        self._timer.start(
            self._context.timeouts.mobile, lambda: self._refuse(f"no {kind.NAME} came")
        )

    def on_message(self, message: Message) -> bool:
        if self._awaited and isinstance(message, self._awaited[0]):
            handler, self._awaited = self._awaited[1], None
            self._timer.stop()
            handler(message)
        elif isinstance(message, bssmap.ClearRequest | mm.CmServiceAbort):
            self._refuse(f"{message.NAME} came")
        elif isinstance(message, bssmap.HandoverPerformed):
            self.cell = self.bss.place(message.cell)
        else:
            return False
        return True

    def on_closed(self, reason: str) -> None:
        self._timer.stop()

    def close(self, last: Message | None = None) -> None:
        self._timer.stop()
        if last:
            self.channel.send(last)
        self.channel.clear()

    def report(self, kind: Kind, reason: str, **fields: object) -> None:
        who = {"bss": self.bss.name, "cell": self.cell, "subscriber": self.subscriber}
        self._context.events.emit(kind, reason, **(who | fields))

    def _refuse(self, reason: str, answer: Message | None = None, **fields: object) -> None:
        self.report(Kind.SERVICE_REFUSED, reason, **fields)
        self.close(answer)

    def _begin(self, complete: bssmap.CompleteLayer3Information) -> None:
        self.cell = self.bss.cell(complete.cell) or complete.cell
        self._plmn = complete.cell.plmn or self._plmn
        if self._plmn != self._context.settings.plmn and self._plmn != self.bss.foreign_plmn:
            self.bss.foreign_plmn = self._plmn
            reason = f'its cells are in PLMN {self._plmn}: set plmn = "{self._plmn}" in [msc]'
            self._context.events.emit(Kind.NOTICE, reason, bss=self.bss.name)
        try:
            first = bssap.decode_layer3(complete.layer3)
        except DecodeError as error:
            self.channel.discard(f"first message of a connection: {error}", complete.layer3)
            is_mobility = complete.layer3[:1] == bytes([layer3.MM])
            self.close(mm.CmServiceReject(cause=error.code) if is_mobility and error.code else None)
            return
        match first:
            case mm.LocationUpdatingRequest():
                # A TMSI of another network may happen to be one of ours too.
                is_foreign = isinstance(first.identity, Tmsi) and first.area.plmn != self._plmn
                identity = "" if is_foreign else first.identity
                self._identify(identity, self._update_location, may_attach=True)
            case mm.CmServiceRequest() if first.service in (mm.VGCS_SERVICE, mm.VBS_SERVICE):
                self._identify(first.identity, lambda name: self._accept_service(name, first))
            case mm.CmServiceRequest():
                reject = mm.CmServiceReject(cause=mm.Cause.SERVICE_NOT_SUPPORTED)
                self._refuse(f"service type {first.service} is not offered", reject)
            case mm.CmReestablishmentRequest():
                reject = mm.CmServiceReject(cause=mm.Cause.CALL_NOT_IDENTIFIED)
                self._refuse("re-establishment is not offered", reject)
            case mm.ImsiDetachIndication():
                self.subscriber = self._context.vlr.find(first.identity)
                self.report(Kind.DETACHED, "it sent IMSI DETACH INDICATION")
                self.close()
            case gcc.ImmediateSetup() | gcc.ImmediateSetup2():
                self._identify(first.identity, lambda _: self._set_up(first))
            case gcc.TerminationRequest():
                self._terminate(first)
            case rr.TalkerIndication():
                self._take_talker(first.identity)
            case _:
                self._refuse(f"{first.NAME} cannot open a connection")

    def _identify(
        self, identity: Identity, then: Callable[[Identity], None], may_attach: bool = False
    ) -> None:
        """Find the subscriber, asking for the IMSI if the mobile gave none that we can look up."""
        vlr = self._context.vlr

        def known(name: Identity) -> None:
            self.subscriber = vlr.admit(name) if may_attach else vlr.find(name)
            if self.subscriber:
                if isinstance(identity, Tmsi):
                    vlr.adopt(identity, self.subscriber)
                self.channel.send(bssmap.CommonId(imsi=self.subscriber.imsi))
            then(name)

        if vlr.find(identity) or (identity and not isinstance(identity, Tmsi | Imei)):
            known(identity)
        else:
            self.channel.send(mm.IdentityRequest())
            self._await(mm.IdentityResponse, lambda response: known(response.identity))

    def _update_location(self, name: Identity) -> None:
        subscriber, cell = self.subscriber, self.cell
        if subscriber is None:
            reject = mm.LocationUpdatingReject(cause=self._context.settings.unknown_imsi_cause)
            self._refuse(
                "its IMSI is unknown, and accept_unknown_imsi is off", reject, subscriber=name
            )
            return
        tmsi = self._context.vlr.tmsi_of(subscriber)
        lac = cell.lac if cell and cell.lac is not None else self.bss.config.cells[0].lac
        area = Cell(lac, None, self._plmn)
        self.channel.send(mm.LocationUpdatingAccept(area=area, identity=tmsi))

        def completed(_: Message) -> None:
            self._context.vlr.disown(subscriber)
            self.report(Kind.ATTACHED, "its location update is complete", tmsi=f"{tmsi:08x}")
            self.close()

        self._await(mm.TmsiReallocationComplete, completed)

    def _accept_service(self, name: Identity, request: mm.CmServiceRequest) -> None:
        if self.subscriber is None:
            reject = mm.CmServiceReject(cause=mm.Cause.IMSI_UNKNOWN_IN_VLR)
            self._refuse("its IMSI is unknown", reject, subscriber=name)
            return
        self.channel.send(mm.CmServiceAccept())
        self._await(gcc.Setup, lambda setup: self._set_up(self._levelled(setup, request)))

    def _levelled(self, setup: gcc.Setup, request: mm.CmServiceRequest) -> gcc.Setup:
        """TS 44.068 §9.4.1: the eMLPP level may be in both messages, and must then be the same."""
        if request.call_priority is None:
            return setup
        level = CALL_PRIORITIES.index(request.call_priority) + 1
        if setup.group.call_priority not in (0, level):
            reason = "SETUP has another eMLPP level than CM SERVICE REQUEST, whose level counts"
            self.report(Kind.NOTICE, reason, rule="S1")
        return replace(setup, group=setup.group._replace(call_priority=level))

    def _take_talker(self, identity: Identity) -> None:
        """M3: the BSS offers this connection for a talker on one of its group channels."""
        self.subscriber = sender = self._context.vlr.find(identity)
        call = self._switch.calls.get(self.bss.askers.pop(sender.imsi, -1)) if sender else None
        talker = call.floor.talker_in(call.areas.get(self.bss.name)) if call else None
        if talker and talker.subscriber == sender and not (talker.line or talker.transfer):
            Dedicated(self.channel, talker).take_from_group()
        else:
            self._refuse("TALKER INDICATION names no talker that is due a dedicated channel")

    def _set_up(self, setup: gcc.AnySetup) -> None:
        decision, group = self._switch.admit(self.subscriber, self.bss.cell(self.cell), setup)
        if not (decision.is_accepted and group):
            self.refuse_call(setup, decision, group)
        elif self._switch.register.is_ours(group):
            call = self._switch.open(group, setup.group.call_priority)
            self.enter(call, setup)
            call.start(f"a subscriber sent {setup.NAME}")
        else:
            self._petition(self, group, setup)

    def enter(self, call: Call, setup: gcc.AnySetup) -> None:
        """The call takes the connection over."""
        assert self.subscriber and self.cell
        Dedicated(self.channel, call.seat(self.subscriber, self.cell, setup))

    def refuse_call(self, setup: gcc.AnySetup, refusal: Decision, group: Group | None) -> None:
        """S2."""
        assert refusal.cause is not None
        call = self._switch.calls.get(group.reference) if group else None
        named = {"rule": "S2", "call": call and call.reference.number, "group": setup.group.number}
        ti = setup.ti ^ gcc.TI_FLAG
        self.channel.call = group.reference if group else setup.group.number
        if call and refusal.cause == gcc.Cause.BUSY and self._context.settings.join_running_call:
            self.report(Kind.CALL_JOINED, "the call is running, so the caller joins it", **named)
            self.close(
                gcc.Connect(
                    ti=ti,
                    broadcast=setup.broadcast,
                    reference=call.reference._replace(broadcast=False),
                    originator=False,
                    priority=call.floor.talker.priority if call.floor.talker else NORMAL,
                )
            )
        else:
            self.report(Kind.CALL_REFUSED, refusal.reason, cause=int(refusal.cause), **named)
            self.close(gcc.Termination(ti=ti, broadcast=setup.broadcast, cause=refusal.cause))

    def _terminate(self, request: gcc.TerminationRequest) -> None:
        """T5: the request is the connection's first message."""
        call = self._switch.find(request.reference.number, self.cell)
        self.channel.call = number = (call or request).reference.number
        if call:
            termination.request(call, None, request, self.channel.send, has_own_connection=True)
            self.close()
        else:
            ti, cause = request.ti ^ gcc.TI_FLAG, gcc.Cause.CALL_NOT_IDENTIFIED
            reason = f"call {request.reference} is not running"
            self.report(Kind.TERMINATION_REJECTED, reason, call=number, rule="T3", cause=int(cause))
            self.close(gcc.TerminationReject(ti=ti, broadcast=request.broadcast, cause=cause))
