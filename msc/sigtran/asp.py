"""M3UA associations (RFC 4666 §4): the server that a BSC attaches to, and the client of an STP."""

from msc.codec import m3ua
from msc.codec.base import DecodeError
from msc.codec.m3ua import Data, Error, Management, Tag, Type, word, words
from msc.config.model import Link
from msc.events import Kind
from msc.sigtran.routing import Association, Router, Wire
from msc.timers import Timer

DATA_STREAM = 1
"""All DATA shares one stream, so a call's connections keep their order. Management has stream 0."""
T_ACK = 2.0
_ATTEMPTS = 5
_MAX_KEYS = 64
_REGISTERED, _INVALID_DPC, _ALREADY_REGISTERED, _NOT_REGISTERED = 0, 2, 12, 4


class M3uaAssociation(Association):
    frame_length = staticmethod(m3ua.frame_length)

    def __init__(self, router: Router, wire: Wire, link: Link) -> None:
        super().__init__(router, wire)
        self._context = link.routing_context
        self._contexts: dict[int, int] = {}
        """By point code, for a peer that serves several application servers."""
        self._network_indicator = link.network_indicator

    def receive(self, frame: bytes) -> None:
        self._was_heard = True
        if self.wire.tap:
            self.wire.tap(False, frame)
        try:
            message = m3ua.decode(frame)
            if isinstance(message, Management):
                self._manage(message)
                return
            opc, dpc, payload, _, self._network_indicator, service = message
            if not self.is_active:
                raise DecodeError("DATA from an ASP that is not active", Error.UNEXPECTED_MESSAGE)
            if dpc != self.router.point_code:
                self._misrouted(message)
            elif service != m3ua.SCCP:
                self._discard(f"service indicator {service} is not SCCP", payload)
            else:
                self.router.deliver(self, opc, payload)
        except DecodeError as error:
            self._discard(str(error), frame)
            if frame[2:4] != b"\0\0":  # An ERR is never answered with an ERR.
                code = word(Tag.ERROR_CODE, error.code or Error.PROTOCOL_ERROR)
                self._send(Type.ERR, code, (Tag.DIAGNOSTIC, frame[:40]))

    def _misrouted(self, data: Data) -> None:
        name = self.router.name
        reason = f"DATA is for {name(data.dpc)}, and this is {name(self.router.point_code)}"
        # A peer that looks for one of its own neighbours may try this link. That is no fault.
        is_search = data.dpc in self.router.lab_names
        self.router.events.emit(
            Kind.IGNORED if is_search else Kind.DISCARDED, reason, link=self.wire.name
        )

    def _manage(self, message: Management) -> None:
        match message.type:
            case Type.BEAT:
                self._send(Type.BEAT_ACK, *message.only(Tag.HEARTBEAT_DATA))
            case Type.ERR:
                code = words(message.parameters, Tag.ERROR_CODE, required=True)[0]
                name = next((f" ({e.name})" for e in Error if e == code), "")
                reason = f"the peer reports M3UA error {code}{name}"
                self.router.events.emit(Kind.LINK_FAILED, reason, link=self.wire.name)
            case Type.DUNA:
                for point_code in self._affected(message):
                    self.router.forget(point_code, self, "its gateway reports it unavailable")
            case Type.DAVA | Type.DRST if self.is_active:
                for point_code in self._affected(message):
                    if point_code not in self.router.routes:  # Hearsay displaces no live route.
                        self.router.learn(point_code, self)
            case Type.BEAT_ACK | Type.NTFY | Type.SCON | Type.DUPU | Type.DAVA | Type.DRST:
                reason = f"{message.type.name} needs no action"
                self.router.events.emit(Kind.IGNORED, reason, link=self.wire.name)
            case _:
                raise DecodeError(f"{message.type.name} is unexpected", Error.UNEXPECTED_MESSAGE)

    def _affected(self, message: Management) -> list[int]:
        """Our peers among the affected point codes. An entry's mask frees its low bits."""
        entries = words(message.parameters, Tag.AFFECTED_POINT_CODE, required=True)
        return [
            point_code
            for point_code in self.router.names
            if any((point_code ^ entry & 0xFFFFFF) >> (entry >> 24) == 0 for entry in entries)
        ]

    def transfer(self, dpc: int, data: bytes) -> None:
        context = self._contexts.get(dpc, self._context)
        frame = m3ua.encode_data(
            self.router.point_code, dpc, data, context, self._network_indicator
        )
        if self.wire.tap:
            self.wire.tap(True, frame)
        self.wire.send(frame, DATA_STREAM)

    def _send(self, kind: Type, *parameters: tuple[int, bytes]) -> None:
        frame = m3ua.encode(Management(kind, parameters))
        if self.wire.tap:
            self.wire.tap(True, frame)
        self.wire.send(frame)

    def _context_parameter(self) -> m3ua.Parameters:
        return () if self._context is None else (word(Tag.ROUTING_CONTEXT, self._context),)

    def _probe(self) -> None:
        self._send(Type.BEAT)


class M3uaServer(M3uaAssociation):
    """The signalling gateway's side. It takes whichever routing context its peer brings."""

    _is_up = False

    def _manage(self, message: Management) -> None:
        match message.type:
            case Type.ASPUP:
                self._deactivate("the peer started again with ASP UP")
                self._is_up = True
                self._send(Type.ASPUP_ACK)
                self._notify(m3ua.AS_INACTIVE)
            case Type.ASPDN:
                self._deactivate("the peer sent ASP DOWN")
                self._is_up = False
                self._send(Type.ASPDN_ACK)
            case Type.ASPAC if self._is_up:
                self._asp_active(message)
            case Type.ASPIA if self._is_up:
                self._deactivate("the peer sent ASP INACTIVE")
                self._send(Type.ASPIA_ACK, *message.only(Tag.ROUTING_CONTEXT))
                self._notify(m3ua.AS_INACTIVE)
            case Type.REG_REQ if self._is_up:
                keys = message.all(Tag.ROUTING_KEY)[:_MAX_KEYS] or [b""]
                self._send(Type.REG_RSP, *(self._register(m3ua.unpack(key)) for key in keys))
                if not self.is_active:
                    self._notify(m3ua.AS_INACTIVE)
            case Type.DEREG_REQ if self._is_up:
                contexts = words(message.parameters, Tag.ROUTING_CONTEXT, required=True)
                self._send(Type.DEREG_RSP, *map(self._deregister, contexts[:_MAX_KEYS]))
            case Type.DAUD:
                entries = words(message.parameters, Tag.AFFECTED_POINT_CODE, required=True)
                for entry in entries[:_MAX_KEYS]:
                    self._tell_state(entry & 0xFFFFFF)
            case _:
                super()._manage(message)

    def _asp_active(self, message: Management) -> None:
        if contexts := words(message.parameters, Tag.ROUTING_CONTEXT):
            self._context = contexts[0]
        self._send(Type.ASPAC_ACK, *message.only(Tag.TRAFFIC_MODE, Tag.ROUTING_CONTEXT))
        self._notify(m3ua.AS_ACTIVE)
        self._tell_state(self.router.point_code)
        self._activate()
        for point_code in self._contexts:
            self.router.learn(point_code, self)

    def _register(self, key: m3ua.Parameters) -> tuple[int, bytes]:
        key_id = words(key, Tag.LOCAL_KEY_ID, required=True)[0]
        point_code = words(key, Tag.DESTINATION_POINT_CODE, required=True)[0] & 0xFFFFFF
        if point_code in self.router.names:
            wanted = next(iter(words(key, Tag.ROUTING_CONTEXT)), 0)
            status, context = _REGISTERED, wanted or point_code + 1
            self._context = self._contexts[point_code] = context
        else:
            status, context = _INVALID_DPC, 0
            reason = f"point code {self.router.name(point_code)} is not in the configuration"
            self.router.events.emit(Kind.LINK_FAILED, reason, link=self.wire.name)
        return Tag.REGISTRATION_RESULT, m3ua.pack(
            word(Tag.LOCAL_KEY_ID, key_id),
            word(Tag.REGISTRATION_STATUS, status),
            word(Tag.ROUTING_CONTEXT, context),
        )

    def _deregister(self, context: int) -> tuple[int, bytes]:
        point_codes = [pc for pc, known in self._contexts.items() if known == context]
        for point_code in point_codes:
            del self._contexts[point_code]
            self.router.forget(point_code, self, "it withdrew its routing key")
        status = word(Tag.DEREGISTRATION_STATUS, 0 if point_codes else _NOT_REGISTERED)
        return Tag.DEREGISTRATION_RESULT, m3ua.pack(word(Tag.ROUTING_CONTEXT, context), status)

    def _notify(self, status: int) -> None:
        self._send(Type.NTFY, word(Tag.STATUS, status), *self._context_parameter())

    def _tell_state(self, point_code: int) -> None:
        kind = Type.DAVA if point_code == self.router.point_code else Type.DUNA
        self._send(kind, *self._context_parameter(), word(Tag.AFFECTED_POINT_CODE, point_code))

    def _misrouted(self, data: Data) -> None:
        super()._misrouted(data)
        self._tell_state(data.dpc & 0xFFFFFF)


class M3uaClient(M3uaAssociation):
    """The ASP's side: up, a routing key unless a context is configured, then active."""

    def __init__(self, router: Router, wire: Wire, link: Link) -> None:
        super().__init__(router, wire, link)
        self.is_gateway = True
        self._awaited: Type | None = None
        self._timer = Timer(router.timers)
        self._request(Type.ASPUP, Type.ASPUP_ACK)

    def _request(
        self, kind: Type, answer: Type, parameters: m3ua.Parameters = (), attempt: int = 1
    ) -> None:
        if attempt > _ATTEMPTS:
            self.wire.close(f"the peer does not answer {kind.name}")
            return
        self._awaited = answer
        self._timer.start(T_ACK, lambda: self._request(kind, answer, parameters, attempt + 1))
        self._send(kind, *parameters)

    def _manage(self, message: Management) -> None:
        if message.type in (Type.ASPDN_ACK, Type.ASPIA_ACK):
            self.wire.close(f"the peer took this ASP out of service with {message.type.name}")
        elif message.type is not self._awaited:
            super()._manage(message)
        elif message.type is Type.ASPAC_ACK:
            self._awaited = None
            self._timer.stop()
            self._activate()
        elif message.type is Type.REG_RSP:
            self._registered(m3ua.unpack(b"".join(message.all(Tag.REGISTRATION_RESULT))))
        elif self._context is None:
            key = m3ua.pack(
                word(Tag.LOCAL_KEY_ID, 1), word(Tag.DESTINATION_POINT_CODE, self.router.point_code)
            )
            self._request(Type.REG_REQ, Type.REG_RSP, ((Tag.ROUTING_KEY, key),))
        else:
            self._request(Type.ASPAC, Type.ASPAC_ACK, self._context_parameter())

    def _registered(self, result: m3ua.Parameters) -> None:
        status = words(result, Tag.REGISTRATION_STATUS, required=True)[0]
        if status in (_REGISTERED, _ALREADY_REGISTERED):
            self._context = words(result, Tag.ROUTING_CONTEXT, required=True)[0]
            self._request(Type.ASPAC, Type.ASPAC_ACK, self._context_parameter())
        else:
            self.wire.close(
                f"the peer refused our routing key with status {status}: let it accept our point"
                " code, or set routing_context in the [[link]]"
            )

    def closed(self, reason: str) -> None:
        self._timer.stop()
        super().closed(reason)
