"""Answers the peer's ASP procedures and routing keys (RFC 4666 §4.3.4 and §4.4).

The peer's ASP is down, inactive or active. It may bring any routing contexts, and is active or
inactive in each. The state of an application server is not stored: `_server_state` derives it from
the ASPs of all associations and from the fail-overs. After each change, every ASP that is up gets
NTFY for the servers whose state differs from what it was last told (§4.3.4.5).
"""

from collections.abc import Collection
from enum import Enum, IntEnum, auto
from typing import TYPE_CHECKING

from msc.codec import m3ua
from msc.codec.base import DecodeError
from msc.codec.m3ua import Error, Management, Tag, Type, listed, word, words
from msc.config.link import MAX_CONTEXTS
from msc.events import Kind
from msc.sigtran.association import Context
from msc.sigtran.failover import Failover

if TYPE_CHECKING:
    from msc.sigtran.m3ua.association import M3uaAssociation

_OVERRIDE = m3ua.TRAFFIC_MODES["override"]


class AspState(Enum):
    DOWN = auto()
    INACTIVE = auto()
    ACTIVE = auto()  # It is active in at least one context.


class ServerState(IntEnum):
    """The state of an application server that has an ASP up. The value is the status in NTFY."""

    INACTIVE = m3ua.AS_INACTIVE
    ACTIVE = m3ua.AS_ACTIVE
    PENDING = m3ua.AS_PENDING


DOWN, INACTIVE, ACTIVE = AspState
_ACCEPTED = {
    # The states in which a request from the peer counts. In the others it is answered with ERR.
    Type.ASPUP: {DOWN, INACTIVE, ACTIVE},
    Type.ASPDN: {DOWN, INACTIVE, ACTIVE},
    Type.ASPAC: {INACTIVE, ACTIVE},
    Type.ASPIA: {INACTIVE, ACTIVE},
    Type.REG_REQ: {INACTIVE, ACTIVE},
    Type.DEREG_REQ: {INACTIVE, ACTIVE},
}


class Responder:
    def __init__(self, association: "M3uaAssociation") -> None:
        self.state = DOWN
        self.controls_traffic = False
        """True once the peer has sent ASP ACTIVE or INACTIVE, which then decide where we send."""
        self._servers: dict[Context, bool] = {}
        """Each context that the peer has named, and whether its ASP is active in it."""
        self.standby_for: dict[Context, int] = {}
        """The contexts that a fail-over has asked this ASP to take over, each with its peer."""
        self._notified: dict[Context, ServerState] = {}
        self._overriding: set[Context] = set()
        self._keys: dict[int, int] = {}
        """The context of each registered point code."""
        self._identifier: m3ua.Parameters = ()
        self._association = association
        self._router = association.router
        self._link = association.link

    @property
    def is_up(self) -> bool:
        return self.state is not DOWN

    @property
    def active(self) -> tuple[Context, ...]:
        return tuple(context for context, is_active in self._servers.items() if is_active)

    @property
    def inactive(self) -> list[Context]:
        return [context for context, is_active in self._servers.items() if not is_active]

    def handle(self, message: Management) -> bool:
        """Return False if the message is not a request, or is not allowed in this state."""
        send = self._association.send
        # In a single exchange, our own requests have brought up both ends.
        state = ACTIVE if self._association.requester.active else self.state
        if state not in _ACCEPTED.get(message.type, ()):
            return False
        match message.type:
            case Type.ASPUP:
                self._asp_up(message)
            case Type.ASPDN:
                self.controls_traffic |= state is not DOWN
                send(Type.ASPDN_ACK)
                self._go_down("the peer sent ASP DOWN")
            case Type.ASPAC:
                self._asp_active(message)
            case Type.ASPIA:
                self._asp_inactive(message)
            case Type.REG_REQ:
                self._register_all(message.all(Tag.ROUTING_KEY)[:MAX_CONTEXTS] or [b""])
            case Type.DEREG_REQ:
                contexts = words(message.parameters, Tag.ROUTING_CONTEXT, required=True)
                send(Type.DEREG_RSP, *map(self._deregister, contexts[:MAX_CONTEXTS]))
        return True

    def _go_down(self, reason: str) -> None:
        self.state = DOWN
        self._notified.clear()
        self.standby_for.clear()
        self._leave(self.active, reason)

    def _asp_up(self, message: Management) -> None:
        self._association.send(Type.ASPUP_ACK)
        self._go_down("the peer started again with ASP UP")
        self.state, self._identifier = INACTIVE, message.only(Tag.ASP_IDENTIFIER)[:1]
        if self._contexts:
            self.notify_server_states()
            return
        # We do not know this ASP's server yet. It may be that of any peer, so it is known to be
        # active only if every peer is served by an active ASP.
        served = {pc for asp in self._asps for c in asp.active for pc in asp._peers_in(c)}
        is_active = served >= self._router.names.keys()
        self.notify(ServerState.ACTIVE if is_active else ServerState.INACTIVE)

    @property
    def _asps(self) -> list["Responder"]:
        """The responders of all M3UA associations of this node."""
        kind = type(self._association)
        return [other.responder for other in self._router.associations if isinstance(other, kind)]

    @property
    def _contexts(self) -> Collection[Context]:
        """The contexts that the ASP has named, or else those that the link is configured with."""
        configured = self._link.routing_context if self._link.acts_as == "sg" else None
        return self._servers or configured or ()

    def _peers_in(self, context: Context) -> set[int]:
        peers = set(self._association.peers_in(context))
        return peers | {self.standby_for[context]} if context in self.standby_for else peers

    def _server_state(self, context: Context) -> ServerState:
        """Derive the state of this ASP's server in a context (RFC 4666 §4.3.2).

        Two BSCs may use the same context, so ASPs that are known to lead to different peers belong
        to different servers. ASPs without a context share a server only if they share a peer.
        """
        if self._servers.get(context):
            return ServerState.ACTIVE
        ours = self._peers_in(context)

        def is_same_server(theirs: set[int]) -> bool:
            return bool(ours & theirs) if ours and theirs else context is not None

        for peer, route in self._router.routes.items():
            is_pending = isinstance(route, Failover) and route.is_pending
            if is_pending and route.context_of(peer) == context and is_same_server({peer}):
                return ServerState.PENDING
        for other in self._asps:
            if other._servers.get(context) and is_same_server(other._peers_in(context)):
                return ServerState.ACTIVE
        return ServerState.INACTIVE

    def notify_server_states(self) -> None:
        if not self.is_up:
            return
        changed: dict[ServerState, list[Context]] = {}
        for context in (*self._contexts, *self.standby_for):
            state = self._server_state(context)
            if state is not self._notified.get(context):
                self._notified[context] = state
                changed.setdefault(state, []).append(context)
        for state, contexts in changed.items():
            self.notify(state, *contexts)

    def notify(self, status: int, *contexts: Context, by: m3ua.Parameters = ()) -> None:
        about = listed(Tag.ROUTING_CONTEXT, *contexts)
        self._association.send(Type.NTFY, word(Tag.STATUS, status), *by, *about)

    def _named(self, message: Management) -> list[Context]:
        """Return the contexts that a request names, or else all that we know for this ASP."""
        named = words(message.parameters, Tag.ROUTING_CONTEXT)
        return list(dict.fromkeys(named or self._contexts)) or [None]

    def _add_contexts(self, contexts: Collection[Context]) -> None:
        if len(self._servers.keys() | contexts) > MAX_CONTEXTS:
            reason = f"a link may have {MAX_CONTEXTS} routing contexts"
            raise DecodeError(reason, Error.INVALID_ROUTING_CONTEXT)
        self._servers = dict.fromkeys(contexts, False) | self._servers
        self.standby_for.clear()

    def _asp_active(self, message: Management) -> None:
        association, router = self._association, self._router
        ours = m3ua.TRAFFIC_MODES.get(self._link.traffic_mode or "")
        mode = next(iter(words(message.parameters, Tag.TRAFFIC_MODE)), ours)
        if mode not in ((ours,) if ours else (None, *m3ua.TRAFFIC_MODES.values())):
            wanted = f"; the [[link]] has {self._link.traffic_mode}" if ours else ""
            reason = f"ASP ACTIVE asks for traffic mode {mode}{wanted}"
            raise DecodeError(reason, Error.UNSUPPORTED_TRAFFIC_MODE)
        self._add_contexts(contexts := self._named(message))
        self._servers |= dict.fromkeys(contexts, True)
        self._overriding -= set(contexts)
        self._overriding |= set(contexts if mode == _OVERRIDE else ())
        is_first = not self.controls_traffic
        self.state, self.controls_traffic = ACTIVE, True
        association.send(Type.ASPAC_ACK, *message.only(Tag.TRAFFIC_MODE, Tag.ROUTING_CONTEXT))
        self._notified |= dict.fromkeys(contexts, ServerState.ACTIVE)
        self.notify(ServerState.ACTIVE, *contexts)
        if not association.is_initiator:
            association.send_destination_state(router.point_code, *contexts)
        before = association.active
        if is_first and before:  # Until now, the peers were known by our own contexts.
            for point_code in association.peers:
                association.add_peer(point_code, contexts[0])
        association.update("the peer has named its own routing contexts")
        for point_code in [pc for context in contexts for pc in association.peers_in(context)]:
            if point_code not in association.unavailable:
                router.learn(point_code, association)
        if is_first and before == association.active:  # What we sent before may have been refused.
            router.look_for_peers()
        self.take_over()
        for point_code, route in router.routes.items():
            context = route.context_of(point_code)
            if context in self._overriding and context in association.contexts_without_peer:
                association.transfer(point_code, router.sccp.status_test(point_code))

    def take_over(self) -> None:
        """Displace the other ASPs of each server that this one is active in with override.

        Two BSCs may use the same context. So unless both links are configured for override, the
        other ASP is displaced only if it leads to the same peer.
        """
        ours = self._association
        for context in self._overriding.intersection(self.active):
            peers = set(ours.peers_in(context))
            is_configured = context is not None and self._link.traffic_mode == "override"
            for other in self._router.associations:
                if isinstance(other, type(ours)) and other is not ours:
                    is_same_server = is_configured and other.link.traffic_mode == "override"
                    if is_same_server or peers.intersection(other.peers_in(context)):
                        other.responder.displace(context, self._identifier)

    def displace(self, context: Context, by: m3ua.Parameters) -> None:
        if context in self.active:
            self.notify(m3ua.ALTERNATE_ASP_ACTIVE, context, by=by)
            self._leave([context], "another ASP has taken over")

    def notified(self, status: int, message: Management) -> bool:
        """Handle NTFY. osmo-bsc displaces its own ASPs, and sends NTFY on the one it has left."""
        if status != m3ua.ALTERNATE_ASP_ACTIVE:
            return False
        contexts = [context for context in self._named(message) if context in self.active]
        if contexts:
            self._leave(contexts, "the peer has made another of its ASPs active")
        return bool(contexts)

    def _asp_inactive(self, message: Management) -> None:
        association = self._association
        self._add_contexts(contexts := self._named(message))
        self.controls_traffic = True
        association.send(Type.ASPIA_ACK, *message.only(Tag.ROUTING_CONTEXT))
        self.state = INACTIVE
        self._leave(contexts, "the peer sent ASP INACTIVE")

    def _leave(self, contexts: Collection[Context], reason: str) -> None:
        self._servers |= dict.fromkeys(contexts, False)
        if self.is_up:
            self.state = ACTIVE if self.active else INACTIVE
        self._association.update(reason)

    def _register_all(self, keys: list[bytes]) -> None:
        """Check every key before registering any, so that a refused request changes nothing."""
        read = [_read_key(m3ua.unpack(key)) for key in keys]
        self._add_contexts([context for _, pc, context in read if pc in self._router.names])
        self._association.send(Type.REG_RSP, *(self._register(*key) for key in read))
        self.notify_server_states()

    def _register(self, key_id: int, point_code: int, context: int) -> tuple[int, bytes]:
        if point_code in self._router.names:
            status, self._keys[point_code] = m3ua.REGISTERED, context
            self._association.add_peer(point_code, context)
            self._notified.pop(context, None)  # Each registration is followed by NTFY.
        else:
            status, context = m3ua.INVALID_DPC, 0
            self._router.report_unknown_peer(
                Kind.LINK_FAILED, point_code, self._association.wire.name
            )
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
            self._notified.pop(context, None)
            self._leave((), "the peer withdrew its routing key")
            self._association.remove_context(context)
        status = word(Tag.DEREGISTRATION_STATUS, 0 if point_codes else m3ua.NOT_REGISTERED)
        return Tag.DEREGISTRATION_RESULT, m3ua.pack(word(Tag.ROUTING_CONTEXT, context), status)


def _read_key(key: m3ua.Parameters) -> tuple[int, int, int]:
    """Return a routing key's identifier, its point code, and the context that it is to have."""
    key_id = words(key, Tag.LOCAL_KEY_ID, required=True)[0]
    point_code = words(key, Tag.DESTINATION_POINT_CODE, required=True)[0] & 0xFFFFFF
    wanted = next(iter(words(key, Tag.ROUTING_CONTEXT)), 0)
    return key_id, point_code, wanted or point_code + 1
