"""Our own ASP procedures (RFC 4666 §4.3.4): up, a routing key if one is needed, then active."""

from typing import TYPE_CHECKING

from msc.codec import m3ua
from msc.codec.m3ua import Error, Management, Tag, Type, listed, word, words
from msc.events import Kind
from msc.sigtran.association import Context
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.sigtran.m3ua.association import M3uaAssociation

T_ACK = 2.0
_ATTEMPTS = 5
_ANSWERS = {Type.ASPUP_ACK: Type.ASPUP, Type.REG_RSP: Type.REG_REQ, Type.ASPAC_ACK: Type.ASPAC}


class Requester:
    def __init__(self, association: "M3uaAssociation") -> None:
        self.active: tuple[Context, ...] = ()
        self._wanted: tuple[Context, ...] = ()
        """Our application servers, once we are up and know them."""
        self._association = association
        self._link = association.link
        self._point_code = association.router.point_code
        self._mode = listed(Tag.TRAFFIC_MODE, m3ua.TRAFFIC_MODES.get(self._link.traffic_mode or ""))
        self._identifier: m3ua.Parameters = ()
        self._asked: Type | None = None
        self._refusal: str | None = None
        self._timer = Timer(association.router.timers)

    @property
    def idle(self) -> list[Context]:
        return [context for context in self._wanted if context not in self.active]

    @property
    def is_activating(self) -> bool:
        return self._asked is Type.ASPAC

    def start(self) -> None:
        self._request(Type.ASPUP)

    def stop(self) -> None:
        self._asked = self._refusal = None
        self._timer.stop()

    def activate(self) -> None:
        if self.idle and not self._asked:
            self._request(Type.ASPAC)

    def _request(self, kind: Type, attempt: int = 1) -> None:
        if attempt > _ATTEMPTS:
            reason = self._refusal or f"the peer does not answer {kind.name}"
            self.stop()
            if self._association.active:
                self._association.log(Kind.NOTICE, f"{reason}; what is active stays so")
            else:
                self._association.wire.close(reason)
            return
        self._asked = kind
        self._timer.start(T_ACK, lambda: self._request(kind, attempt + 1))
        self._association.send(kind, *self._parameters(kind))

    def _parameters(self, kind: Type) -> m3ua.Parameters:
        if kind is Type.ASPUP:
            return self._identifier
        if kind is Type.ASPAC:
            return self._mode + listed(Tag.ROUTING_CONTEXT, *self.idle)
        key = m3ua.pack(
            word(Tag.LOCAL_KEY_ID, 1),
            *self._mode,
            word(Tag.DESTINATION_POINT_CODE, self._point_code),
            *listed(Tag.NETWORK_APPEARANCE, self._link.network_appearance),
        )
        return ((Tag.ROUTING_KEY, key),)

    def _serve(self, *contexts: Context) -> None:
        self.stop()
        self._wanted = tuple(dict.fromkeys(contexts)) or (None,)
        self.activate()

    def _named(self, message: Management) -> tuple[Context, ...]:
        """Those of ours that a message is about. If it names none of them, it is about all."""
        named = words(message.parameters, Tag.ROUTING_CONTEXT)
        return tuple(context for context in self._wanted if context in named) or self._wanted

    def handle(self, message: Management) -> bool:
        """Return False if the message is not for an ASP."""
        kind, link = message.type, self._link
        if not self._association.takes_initiative:
            return False
        if kind in (Type.ASPDN_ACK, Type.ASPIA_ACK):
            self._dismissed(message)
        elif kind not in (*_ANSWERS, Type.DEREG_RSP):
            return False
        elif kind is Type.DEREG_RSP or _ANSWERS[kind] is not self._asked:
            self._association.log(Kind.IGNORED, f"{kind.name} answers nothing that is still open")
        elif kind is Type.ASPAC_ACK:
            self.active = tuple(dict.fromkeys(self.active + self._named(message)))
            if not self.idle:
                self.stop()
            self._association.update()
        elif kind is Type.REG_RSP:
            self._registered(m3ua.unpack(b"".join(message.all(Tag.REGISTRATION_RESULT))))
        elif link.routing_context is None and link.acts_as == "asp":
            self.stop()
            self._request(Type.REG_REQ)
        else:
            self._serve(*link.routing_context or ())
        return True

    def _registered(self, result: m3ua.Parameters) -> None:
        status = words(result, Tag.REGISTRATION_STATUS, required=True)[0]
        if status in (m3ua.REGISTERED, m3ua.ALREADY_REGISTERED):
            self._serve(words(result, Tag.ROUTING_CONTEXT, required=True)[0])
        else:
            self._association.wire.close(
                f"the peer refused our routing key with status {status}: let it accept our point"
                " code, or set routing_context in the [[link]]"
            )

    def _dismissed(self, message: Management) -> None:
        reason = f"the peer took this ASP out of service with {message.type.name}"
        if message.type is Type.ASPDN_ACK or set(self.active) <= set(self._named(message)):
            self._association.wire.close(reason)
        else:
            self._leave(message, reason)
            if not self._asked:
                self._timer.start(T_ACK, self.activate)

    def _leave(self, message: Management, reason: str) -> None:
        named = self._named(message)
        self.active = tuple(context for context in self.active if context not in named)
        self._association.update(reason)

    def refused(self, code: int, error: str) -> bool:
        """Take an ERR as the answer to our open request, if there is one."""
        if self._asked is None:
            return False
        refusal = f"the peer refuses {self._asked.name} with {error}"
        if self._asked is Type.REG_REQ:
            self._association.log(Kind.NOTICE, f"{refusal}; going on with no routing context")
            self._serve()
        elif code == Error.ASP_IDENTIFIER_REQUIRED and not self._identifier:
            self._identifier = listed(Tag.ASP_IDENTIFIER, self._point_code)
            self._request(self._asked)
        else:
            self._refusal = refusal
            self._association.log(Kind.LINK_FAILED, refusal)
        return True

    def notified(self, status: int, message: Management) -> bool:
        """Return False if the NTFY changes nothing."""
        is_wanted = status in (m3ua.AS_INACTIVE, m3ua.AS_PENDING, m3ua.INSUFFICIENT_ASPS)
        if status == m3ua.ALTERNATE_ASP_ACTIVE and self.active:
            self._leave(message, "another ASP has taken over")
        elif is_wanted and set(self.idle) & set(self._named(message)):
            self.activate()
        else:
            return False
        return True
