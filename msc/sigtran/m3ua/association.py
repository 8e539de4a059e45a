"""An M3UA association (RFC 4666 §4): DATA, the state of destinations, and errors.

The ASP procedures are in two other classes. The `Requester` makes our requests, as an ASP does,
and the `Responder` answers the peer's requests, as a gateway does. Between IPSPs both may be used.
"""

from msc.codec import m3ua
from msc.codec.base import DecodeError
from msc.codec.m3ua import Data, Error, Management, Tag, Type, listed, word, words
from msc.config.link import MAX_CONTEXTS, Link
from msc.events import Kind
from msc.sigtran.association import HEARD, Association, Context
from msc.sigtran.m3ua.requester import Requester
from msc.sigtran.m3ua.responder import Responder
from msc.sigtran.routing import Router, Wire

DATA_STREAM = 1
"""All DATA shares one stream, so a call's connections keep their order. Management has stream 0."""


def _covers(entry: int, point_code: int) -> bool:
    """Whether an Affected Point Code matches. Its mask is the number of low bits to ignore."""
    return (point_code ^ entry & 0xFFFFFF) >> (entry >> 24) == 0


class M3uaAssociation(Association):
    frame_length = staticmethod(m3ua.frame_length)

    def __init__(self, router: Router, wire: Wire, link: Link) -> None:
        super().__init__(router, wire, link)
        self.is_to_gateway = link.acts_as == "asp"
        self._network_indicator = link.network_indicator
        self._appearance = link.network_appearance
        self._incoming_contexts: dict[int, Context] = {}
        """The context of each peer's last DATA. Further DATA like it need not be checked again."""
        self._outgoing_contexts: dict[int, Context] = {}
        self.responder = Responder(self)
        self.requester = Requester(self)
        if self.is_initiator:
            self.requester.start()

    def receive(self, frame: bytes) -> None:
        self._heartbeat_state = HEARD
        if self.wire.tap and not m3ua.is_padding(frame):
            self.wire.tap(False, frame)
        try:
            message = m3ua.decode(frame)
            if isinstance(message, Management):
                self._manage(message)
                return
            opc, dpc, payload, context, indicator, service, appearance = message
            is_usual = (
                dpc == self.router.point_code
                and service == m3ua.SCCP
                and indicator == self._network_indicator
                and (appearance is None or appearance == self._appearance)
                and self._incoming_contexts.get(opc, -1) == context
            )
            if not is_usual and not self._admit(message, frame):
                return
            self.router.deliver(self, opc, payload)
        except DecodeError as error:
            if not m3ua.is_padding(frame):
                self._refuse(str(error), error.code or Error.PROTOCOL_ERROR, frame)

    def _refuse(self, reason: str, code: int, frame: bytes, context: Context = None) -> None:
        self._discard(reason, frame)
        if frame[2:4] != b"\0\0":  # An ERR is never answered with an ERR.
            about = *listed(Tag.ROUTING_CONTEXT, context), (Tag.DIAGNOSTIC, frame[:40])
            self.send(Type.ERR, word(Tag.ERROR_CODE, code), *about)

    def _admit(self, data: Data, frame: bytes) -> bool:
        """Check DATA that differs from its sender's last. Return True if it goes to the router."""
        opc, context, router = data.opc, data.routing_context, self.router
        is_ours = context in (*self.requester.active, *(self.link.routing_context or ()))
        is_inactive = context in self.responder.inactive or context in self.requester.inactive
        is_known = context in self.active or context is None or None in self.active or is_ours
        if not self.active or (is_inactive and context not in self.active and context is not None):
            is_expected = opc in self.peers or self.requester.is_activating
            is_for_us = (data.dpc, data.service) == (router.point_code, m3ua.SCCP)
            if is_expected and is_for_us and opc in router.routes:  # It crossed a fail-over.
                router.sccp.receive(opc, data.payload)
            else:
                reason = "DATA came from an ASP that is not active"
                self._refuse(reason, Error.UNEXPECTED_MESSAGE, frame, context)
        elif not is_known:
            reason = f"DATA is in routing context {context}, which ASP ACTIVE has not named"
            self._refuse(reason, Error.INVALID_ROUTING_CONTEXT, frame, context)
        elif data.dpc != router.point_code:
            self._on_wrong_destination(data)
        elif data.service != m3ua.SCCP:
            self._discard(f"service indicator {data.service} is not SCCP", data.payload)
        else:
            if opc in router.names:
                self._network_indicator = data.network_indicator
                if data.network_appearance is not None:
                    self._appearance = data.network_appearance
                server = context if context in self.active else self._context_for(opc)
                self.add_peer(opc, server)
                self.responder.take_over()
                self._incoming_contexts[opc] = context
                self._outgoing_contexts[opc] = context if server is None and not is_ours else server
            return True
        return False

    def _context_for(self, point_code: int) -> Context:
        """Return the active context that is most likely to lead to this peer."""
        known = self if point_code in self.peers else self.router.routes.get(point_code)
        if known and (context := known.context_of(point_code)) in self.active:
            return context
        return next(iter(self.contexts_without_peer or self.active), None)

    def _on_wrong_destination(self, data: Data) -> None:
        self.router.report_wrong_destination(data.dpc, self.wire.name)
        if not self.is_initiator:
            point_code, appearance = data.dpc & 0xFFFFFF, data.network_appearance
            self.send_destination_state(point_code, data.routing_context, appearance=appearance)

    def _manage(self, message: Management) -> None:
        match message.type:
            case Type.BEAT:
                self.send(Type.BEAT_ACK, *message.only(Tag.HEARTBEAT_DATA))
            case Type.BEAT_ACK:
                self.log(Kind.IGNORED, "BEAT_ACK needs no action")
            case Type.ERR:
                code = words(message.parameters, Tag.ERROR_CODE, required=True)[0]
                name = next((f" ({e.name})" for e in Error if e == code), "")
                if not self.requester.refused(code, f"M3UA error {code}{name}"):
                    self.log(Kind.LINK_FAILED, f"the peer reports M3UA error {code}{name}")
            case Type.NTFY:
                status = words(message.parameters, Tag.STATUS, required=True)[0]
                procedures = self.requester if self.is_initiator else self.responder
                if not procedures.notified(status, message):
                    self.log(Kind.IGNORED, "NTFY needs no action")
            case Type.DAUD:
                self._audit(message)
            case Type.DUNA | Type.DAVA | Type.DRST | Type.DUPU | Type.SCON:
                entries = words(message.parameters, Tag.AFFECTED_POINT_CODE, required=True)
                for point_code in self.router.names:
                    if any(_covers(entry, point_code) for entry in entries):
                        self._destination(point_code, message)
            case _ if not (self.responder.handle(message) or self.requester.handle(message)):
                raise DecodeError(f"{message.type.name} is unexpected", Error.UNEXPECTED_MESSAGE)

    def _audit(self, message: Management) -> None:
        contexts = words(message.parameters, Tag.ROUTING_CONTEXT)[:MAX_CONTEXTS] or self.active
        ours = self.router.point_code
        for entry in words(message.parameters, Tag.AFFECTED_POINT_CODE, required=True)[:64]:
            self.send_destination_state(ours if _covers(entry, ours) else entry, *contexts)

    def _destination(self, point_code: int, message: Management) -> None:
        router, name = self.router, self.router.name(point_code)
        match message.type:
            case Type.DUNA:
                router.forget(point_code, self, "the gateway reports the peer unavailable")
            case Type.DAVA | Type.DRST if self.active:
                self.add_peer(point_code, self._context_for(point_code))
                if isinstance(router.routes.get(point_code), Association):
                    self.unavailable.discard(point_code)  # DAVA does not replace a working route.
                else:
                    router.learn(point_code, self)
            case Type.DUPU if self.reaches(point_code) and _is_about_sccp(message):
                router.sccp.unreachable(
                    point_code, "the gateway reports the peer's SCCP unavailable"
                )
            case Type.SCON:
                self.log(
                    Kind.NOTICE, f"the route to {name} is congested; we do not reduce our traffic"
                )
            case _:
                self.log(Kind.IGNORED, f"{message.type.name} about {name} needs no action")

    def send_destination_state(
        self, point_code: int, *contexts: Context, appearance: int | None = None
    ) -> None:
        self.send(
            Type.DAVA if point_code == self.router.point_code else Type.DUNA,
            *listed(Tag.NETWORK_APPEARANCE, self._appearance if appearance is None else appearance),
            *listed(Tag.ROUTING_CONTEXT, *contexts),
            word(Tag.AFFECTED_POINT_CODE, point_code),
        )

    def update(self, reason: str = "") -> None:
        """Recompute the active contexts. In a double exchange, the peer's requests decide them."""
        self._incoming_contexts.clear()
        self._outgoing_contexts.clear()
        procedures = self.responder if self.responder.controls_traffic else self.requester
        self._set_active(procedures.active, reason)

    def is_standby_for(self, point_code: int, context: Context) -> bool:
        if point_code in self.unavailable:
            return False
        is_fresh = not self.active and not self.peers
        may_serve = is_fresh or point_code in self.peers or context in self.responder.inactive
        if self.responder.is_up and may_serve:
            return True
        return bool(self.requester.inactive) and (may_serve or self.is_to_gateway)

    def request_takeover(self, point_code: int, context: Context, lost: Association) -> None:
        if self.responder.is_up:
            self.responder.standby_for[context] = point_code
        if lost not in self.router.associations:  # A link that was only displaced has not failed.
            self.requester.activate()

    def notify_server_states(self) -> None:
        self.responder.notify_server_states()

    def transfer(self, dpc: int, data: bytes) -> None:
        context = self._outgoing_contexts.get(dpc, -1)
        if context == -1:
            context = self._context_for(dpc)
        frame = m3ua.encode_data(
            self.router.point_code, dpc, data, context, self._network_indicator, self._appearance
        )
        if self.wire.tap:
            self.wire.tap(True, frame)
        self.wire.send(frame, DATA_STREAM)

    def send(self, kind: Type, *parameters: tuple[int, bytes]) -> None:
        frame = m3ua.encode(Management(kind, parameters))
        if self.wire.tap:
            self.wire.tap(True, frame)
        self.wire.send(frame)

    def log(self, kind: Kind, reason: str) -> None:
        self.router.events.emit(kind, reason, link=self.wire.name)

    def _probe(self) -> None:
        self.send(Type.BEAT)

    def closed(self, reason: str) -> None:
        self.requester.stop()
        super().closed(reason)


def _is_about_sccp(dupu: Management) -> bool:
    return words(dupu.parameters, Tag.USER_CAUSE, required=True)[0] & 0xFFFF == m3ua.SCCP
