"""Our own ASP procedures (RFC 4666 §4.3.4).

    DOWN -> ASPUP_SENT -> REG_REQ_SENT -> ASPAC_SENT -> ACTIVE

Registration is left out if the link has its routing contexts. Each request is repeated after
T(ack). An ASP that another has displaced is INACTIVE, and asks again when it is needed.
"""

from enum import Enum, auto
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


class RequesterState(Enum):
    DOWN = auto()
    ASPUP_SENT = auto()
    REG_REQ_SENT = auto()
    ASPAC_SENT = auto()
    ASPAC_DUE = auto()  # The peer has made some contexts inactive. We ask again after T(ack).
    INACTIVE = auto()
    ACTIVE = auto()


DOWN, ASPUP_SENT, REG_REQ_SENT, ASPAC_SENT, ASPAC_DUE, INACTIVE, ACTIVE = RequesterState
_ACCEPTED = {
    # The states in which a message from the peer counts. In the others it is ignored.
    Type.ASPUP_ACK: {ASPUP_SENT},
    Type.REG_RSP: {REG_REQ_SENT},
    Type.ASPAC_ACK: {ASPAC_SENT},
    Type.ASPIA_ACK: {ASPAC_SENT, ASPAC_DUE, ACTIVE},
    Type.ASPDN_ACK: {REG_REQ_SENT, ASPAC_SENT, ASPAC_DUE, INACTIVE, ACTIVE},
    Type.DEREG_RSP: set(),
}
_REQUESTS = {ASPUP_SENT: Type.ASPUP, REG_REQ_SENT: Type.REG_REQ, ASPAC_SENT: Type.ASPAC}


class Requester:
    def __init__(self, association: "M3uaAssociation") -> None:
        self.state = DOWN
        self.active: tuple[Context, ...] = ()
        self._contexts: tuple[Context, ...] = ()
        """The contexts of our application servers, once we are up and know them."""
        self._association = association
        self._link = association.link
        self._point_code = association.router.point_code
        self._mode = listed(Tag.TRAFFIC_MODE, m3ua.TRAFFIC_MODES.get(self._link.traffic_mode or ""))
        self._identifier: m3ua.Parameters = ()
        self._refusal: str | None = None
        self._timer = Timer(association.router.timers)

    @property
    def inactive(self) -> list[Context]:
        return [context for context in self._contexts if context not in self.active]

    @property
    def is_activating(self) -> bool:
        return self.state is ASPAC_SENT

    def start(self) -> None:
        self._request(ASPUP_SENT)

    def stop(self) -> None:
        """Stop waiting for an answer."""
        self.state = ACTIVE if self.active else INACTIVE if self._contexts else DOWN
        self._refusal = None
        self._timer.stop()

    def activate(self) -> None:
        if self.inactive and self.state not in _REQUESTS:
            self._request(ASPAC_SENT)

    def _request(self, state: RequesterState, attempt: int = 1) -> None:
        kind = _REQUESTS[state]
        if attempt > _ATTEMPTS:
            reason = self._refusal or f"the peer does not answer {kind.name}"
            self.stop()
            if self._association.active:
                self._association.log(Kind.NOTICE, f"{reason}; the active contexts stay active")
            else:
                self._association.wire.close(reason)
            return
        self.state = state
        self._timer.start(T_ACK, lambda: self._request(state, attempt + 1))
        self._association.send(kind, *self._parameters(kind))

    def _parameters(self, kind: Type) -> m3ua.Parameters:
        if kind is Type.ASPUP:
            return self._identifier
        if kind is Type.ASPAC:
            return self._mode + listed(Tag.ROUTING_CONTEXT, *self.inactive)
        key = m3ua.pack(
            word(Tag.LOCAL_KEY_ID, 1),
            *self._mode,
            word(Tag.DESTINATION_POINT_CODE, self._point_code),
            *listed(Tag.NETWORK_APPEARANCE, self._link.network_appearance),
        )
        return ((Tag.ROUTING_KEY, key),)

    def _activate_in(self, *contexts: Context) -> None:
        self.stop()
        self._contexts = tuple(dict.fromkeys(contexts)) or (None,)
        self.activate()

    def _named(self, message: Management) -> tuple[Context, ...]:
        """Return our contexts that a message names, or all of ours if it names none of them."""
        named = words(message.parameters, Tag.ROUTING_CONTEXT)
        return tuple(context for context in self._contexts if context in named) or self._contexts

    def handle(self, message: Management) -> bool:
        """Return False if the message is not for an ASP."""
        kind, link = message.type, self._link
        if not self._association.is_initiator or kind not in _ACCEPTED:
            return False
        if self.state not in _ACCEPTED[kind] or (kind is Type.ASPIA_ACK and not self.active):
            self._association.log(Kind.IGNORED, f"no request of ours awaits this {kind.name}")
        elif kind in (Type.ASPDN_ACK, Type.ASPIA_ACK):
            self._on_taken_out_of_service(message)
        elif kind is Type.ASPAC_ACK:
            self.active = tuple(dict.fromkeys(self.active + self._named(message)))
            if not self.inactive:
                self.stop()
            self._association.update()
        elif kind is Type.REG_RSP:
            self._registered(m3ua.unpack(b"".join(message.all(Tag.REGISTRATION_RESULT))))
        elif link.routing_context is None and link.acts_as == "asp":
            self.stop()
            self._request(REG_REQ_SENT)
        else:
            self._activate_in(*link.routing_context or ())
        return True

    def _registered(self, result: m3ua.Parameters) -> None:
        status = words(result, Tag.REGISTRATION_STATUS, required=True)[0]
        if status in (m3ua.REGISTERED, m3ua.ALREADY_REGISTERED):
            self._activate_in(words(result, Tag.ROUTING_CONTEXT, required=True)[0])
        else:
            self._association.wire.close(
                f"the peer refused our routing key with status {status}: let it accept our point"
                " code, or set routing_context in the [[link]]"
            )

    def _on_taken_out_of_service(self, message: Management) -> None:
        reason = f"the peer took this ASP out of service with {message.type.name}"
        if message.type is Type.ASPDN_ACK or set(self.active) <= set(self._named(message)):
            self._association.wire.close(reason)
        else:
            self._leave(message, reason)
            if self.state is ACTIVE:
                self.state = ASPAC_DUE
                self._timer.start(T_ACK, self.activate)

    def _leave(self, message: Management, reason: str) -> None:
        named = self._named(message)
        self.active = tuple(context for context in self.active if context not in named)
        if self.state is ACTIVE and not self.active:
            self.state = INACTIVE
        self._association.update(reason)

    def refused(self, code: int, error: str) -> bool:
        """Take ERR as the answer to our open request. Return False if there is none."""
        if self.state not in _REQUESTS:
            return False
        refusal = f"the peer refuses {_REQUESTS[self.state].name} with {error}"
        if self.state is REG_REQ_SENT:
            self._association.log(Kind.NOTICE, f"{refusal}; going on with no routing context")
            self._activate_in()
        elif code == Error.ASP_IDENTIFIER_REQUIRED and not self._identifier:
            self._identifier = listed(Tag.ASP_IDENTIFIER, self._point_code)
            self._request(self.state)
        else:
            self._refusal = refusal
            self._association.log(Kind.LINK_FAILED, refusal)
        return True

    def notified(self, status: int, message: Management) -> bool:
        """Return False if the NTFY changes nothing."""
        is_wanted = status in (m3ua.AS_INACTIVE, m3ua.AS_PENDING, m3ua.INSUFFICIENT_ASPS)
        if status == m3ua.ALTERNATE_ASP_ACTIVE and self.active:
            self._leave(message, "another ASP has taken over")
        elif is_wanted and set(self.inactive) & set(self._named(message)):
            self.activate()
        else:
            return False
        return True
