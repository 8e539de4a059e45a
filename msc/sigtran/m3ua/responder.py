"""Answers the peer's ASP procedures and routing keys (RFC 4666 §4.3.4 and §4.4).

It takes whichever routing contexts the peer brings, and keeps a state for each.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

from msc.codec import m3ua
from msc.codec.base import DecodeError
from msc.codec.m3ua import Error, Management, Tag, Type, listed, word, words
from msc.config.link import MAX_CONTEXTS
from msc.events import Kind
from msc.sigtran.association import Context

if TYPE_CHECKING:
    from msc.sigtran.m3ua.association import M3uaAssociation

_OVERRIDE = m3ua.TRAFFIC_MODES["override"]


class Responder:
    def __init__(self, association: "M3uaAssociation") -> None:
        self.is_up = False
        self.is_in_charge = False
        """True once the peer has asked to be active: from then on it says what we may send."""
        self._servers: dict[Context, bool] = {}
        """Each application server that the peer has named, and whether it is active in it."""
        self._overriding: set[Context] = set()
        self._keys: dict[int, int] = {}
        """The context of each registered point code."""
        self._identifier: m3ua.Parameters = ()
        self._association = association
        self._router = association.router
        self._link = association.link

    @property
    def active(self) -> tuple[Context, ...]:
        return tuple(context for context, is_active in self._servers.items() if is_active)

    @property
    def idle(self) -> list[Context]:
        return [context for context, is_active in self._servers.items() if not is_active]

    def handle(self, message: Management) -> bool:
        """Return False for a message that is no request, or that needs ASP UP first."""
        send = self._association.send
        is_up = self.is_up or bool(self._association.requester.active)  # A single exchange.
        match message.type:
            case Type.ASPUP:
                send(Type.ASPUP_ACK)
                self._leave(self.active, "the peer started again with ASP UP")
                self.is_up, self._identifier = True, message.only(Tag.ASP_IDENTIFIER)[:1]
                self.notify(m3ua.AS_INACTIVE, *self._named())
            case Type.ASPDN:
                self.is_up, self.is_in_charge = False, self.is_in_charge or is_up
                send(Type.ASPDN_ACK)
                self._leave(self.active, "the peer sent ASP DOWN")
            case Type.ASPAC if is_up:
                self._asp_active(message)
            case Type.ASPIA if is_up:
                self._asp_inactive(message)
            case Type.REG_REQ if is_up:
                keys = message.all(Tag.ROUTING_KEY)[:MAX_CONTEXTS] or [b""]
                send(Type.REG_RSP, *(self._register(m3ua.unpack(key)) for key in keys))
                if idle := [context for context in self._keys.values() if context in self.idle]:
                    self.notify(m3ua.AS_INACTIVE, *dict.fromkeys(idle))
            case Type.DEREG_REQ if is_up:
                contexts = words(message.parameters, Tag.ROUTING_CONTEXT, required=True)
                send(Type.DEREG_RSP, *map(self._deregister, contexts[:MAX_CONTEXTS]))
            case _:
                return False
        return True

    def notify(self, status: int, *contexts: Context, by: m3ua.Parameters = ()) -> None:
        about = listed(Tag.ROUTING_CONTEXT, *contexts)
        self._association.send(Type.NTFY, word(Tag.STATUS, status), *by, *about)

    def _named(self, message: Management | None = None) -> list[Context]:
        """The contexts of a request. One that names none is about all that we know of."""
        named = words(message.parameters, Tag.ROUTING_CONTEXT) if message else []
        configured = self._link.routing_context if self._link.acts_as == "sg" else None
        contexts: Collection[Context] = named or self._servers or configured or ()
        return list(dict.fromkeys(contexts)) or [None]

    def _note(self, contexts: Collection[Context]) -> None:
        if len(self._servers.keys() | contexts) > MAX_CONTEXTS:
            reason = f"a link may have {MAX_CONTEXTS} routing contexts"
            raise DecodeError(reason, Error.INVALID_ROUTING_CONTEXT)
        self._servers = dict.fromkeys(contexts, False) | self._servers

    def _asp_active(self, message: Management) -> None:
        association, router = self._association, self._router
        ours = m3ua.TRAFFIC_MODES.get(self._link.traffic_mode or "")
        mode = next(iter(words(message.parameters, Tag.TRAFFIC_MODE)), ours)
        if mode not in ((ours,) if ours else (None, *m3ua.TRAFFIC_MODES.values())):
            wanted = f"; the [[link]] has {self._link.traffic_mode}" if ours else ""
            reason = f"ASP ACTIVE asks for traffic mode {mode}{wanted}"
            raise DecodeError(reason, Error.UNSUPPORTED_TRAFFIC_MODE)
        self._note(contexts := self._named(message))
        self._servers |= dict.fromkeys(contexts, True)
        self._overriding -= set(contexts)
        self._overriding |= set(contexts if mode == _OVERRIDE else ())
        is_first, self.is_up, self.is_in_charge = not self.is_in_charge, True, True
        association.send(Type.ASPAC_ACK, *message.only(Tag.TRAFFIC_MODE, Tag.ROUTING_CONTEXT))
        self.notify(m3ua.AS_ACTIVE, *contexts)
        if not association.takes_initiative:
            association.tell_state(router.point_code, *contexts)
        before = association.active
        for point_code in association.shown if is_first and before else ():
            association.show(point_code, contexts[0])  # It was known by one of our own contexts.
        association.update("the peer has named its own routing contexts")
        for point_code in [pc for context in contexts for pc in association.peers_in(context)]:
            if point_code not in association.barred:
                router.learn(point_code, association)
        if is_first and before == association.active:  # What we sent before may have been refused.
            router.look_for_peers()
        self.take_over()
        for point_code, route in router.routes.items():
            context = route.context_of(point_code)
            if context in self._overriding and context in association.unnamed:
                association.transfer(point_code, router.upper.status_test(point_code))

    def take_over(self) -> None:
        """Displace the other ASPs of each server that this one is active in with override.

        Two BSCs may bring the same context. So unless the link is configured for override, the
        other ASP must have shown the same peer.
        """
        ours = self._association
        for context in self._overriding.intersection(self.active):
            peers = set(ours.peers_in(context))
            is_sure = context is not None and self._link.traffic_mode == "override"
            for other in self._router.associations:
                if isinstance(other, type(ours)) and other is not ours:
                    is_rival = is_sure and other.link.traffic_mode == "override"
                    if is_rival or peers.intersection(other.peers_in(context)):
                        other.responder.displace(context, self._identifier)

    def displace(self, context: Context, by: m3ua.Parameters) -> None:
        if context in self.active:
            self.notify(m3ua.ALTERNATE_ASP_ACTIVE, context, by=by)
            self._leave([context], "another ASP has taken over")

    def notified(self, status: int, message: Management) -> bool:
        """osmo-bsc displaces its own ASPs, and says so with a NTFY on the one that it has left."""
        if status != m3ua.ALTERNATE_ASP_ACTIVE:
            return False
        contexts = [context for context in self._named(message) if context in self.active]
        self._leave(contexts, "the peer has made another of its ASPs active")
        return True

    def _asp_inactive(self, message: Management) -> None:
        association = self._association
        self._note(contexts := self._named(message))
        self.is_in_charge = True
        association.send(Type.ASPIA_ACK, *message.only(Tag.ROUTING_CONTEXT))
        self._leave(contexts, "the peer sent ASP INACTIVE")
        routes = self._router.routes.keys()
        if dead := [context for context in contexts if not routes & association.peers_in(context)]:
            self.notify(m3ua.AS_INACTIVE, *dead)

    def _leave(self, contexts: Collection[Context], reason: str) -> None:
        self._servers |= dict.fromkeys(contexts, False)
        self._association.update(reason)

    def _register(self, key: m3ua.Parameters) -> tuple[int, bytes]:
        key_id = words(key, Tag.LOCAL_KEY_ID, required=True)[0]
        point_code = words(key, Tag.DESTINATION_POINT_CODE, required=True)[0] & 0xFFFFFF
        if point_code in self._router.names:
            wanted = next(iter(words(key, Tag.ROUTING_CONTEXT)), 0)
            status, context = m3ua.REGISTERED, wanted or point_code + 1
            self._note([context])
            self._keys[point_code] = context
            self._association.show(point_code, context)
        else:
            status, context = m3ua.INVALID_DPC, 0
            self._router.stranger(Kind.LINK_FAILED, point_code, self._association.wire.name)
        return Tag.REGISTRATION_RESULT, m3ua.pack(
            word(Tag.LOCAL_KEY_ID, key_id),
            word(Tag.REGISTRATION_STATUS, status),
            word(Tag.ROUTING_CONTEXT, context),
        )

    def _deregister(self, context: int) -> tuple[int, bytes]:
        point_codes = [pc for pc, known in self._keys.items() if known == context]
        for point_code in point_codes:
            del self._keys[point_code]
        if point_codes:
            self._servers.pop(context, None)
            self._association.update("it withdrew its routing key")
            self._association.unshow(context)
        status = word(Tag.DEREGISTRATION_STATUS, 0 if point_codes else m3ua.NOT_REGISTERED)
        return Tag.DEREGISTRATION_RESULT, m3ua.pack(word(Tag.ROUTING_CONTEXT, context), status)
