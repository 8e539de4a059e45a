"""The dispatchers of one call (rules D1 to D4).

A dispatcher has no telephone connection. The operations of the control API act in its place.
"""

from collections.abc import Callable
from typing import Any

from msc.anchor.call.anchor_role import AnchorRole
from msc.anchor.call.call import N4, Call
from msc.anchor.call.call_table import CallTable
from msc.anchor.rules import dispatcher as dispatcher_rules
from msc.config.model import Dispatcher, Group
from msc.events import Kind


class DispatcherError(Exception):
    """The state of the call does not allow what the dispatcher asks for."""


class MissingRightError(DispatcherError):
    """The register does not give the dispatcher the right to do this."""


def start_or_join(call_table: CallTable, group: Group, dispatcher: Dispatcher) -> Call:
    """Start the group's call for a dispatcher, or join the call if it is running (rule D2)."""
    name, call = dispatcher.name, call_table.calls.get(group.reference)
    if call is None:
        decision = dispatcher_rules.start(name, dispatcher.rights)
        if not decision.is_accepted:
            fields = {"rule": decision.rule, "group": group.id, "dispatcher": name}
            call_table.context.events.emit(Kind.CALL_REFUSED, decision.reason, **fields)
            raise MissingRightError(decision.reason)
        call = call_table.create(group)
        dispatchers_of(call).calling = name
        call.start(decision.reason, dispatcher=name)
    dispatchers_of(call).join(name)
    dispatchers_of(call).unmuting.add(name)  # A dispatcher's set-up unmutes the talker (rule V3).
    call.on_uplink_changed(None)
    return call


def dispatchers_of(call: Call) -> "Dispatchers":
    assert isinstance(call.role, AnchorRole) and isinstance(call.role.dispatchers, Dispatchers)
    return call.role.dispatchers


class Dispatchers:
    def __init__(self, call: Call) -> None:
        self.calling: str | None = None
        """The dispatcher that started the call, if one did."""
        self.speaking: tuple[str, ...] = ()
        self.unmuting: set[str] = set()
        """The dispatchers that have dialled the call or unmuted the talker, and not muted it."""
        self._joined: dict[str, str] = {}
        """Each dispatcher in the call, with the last DTMF digits that it has sent."""
        self._call = call

    def _report(self, name: str, action: str, rule: str, reason: str, **fields: object) -> None:
        self._call.report(Kind.DISPATCHER, rule, reason, dispatcher=name, action=action, **fields)

    def _check_joined(self, name: str) -> None:
        if name not in self._joined:
            raise DispatcherError(f"{name} has not joined call {self._call.reference.number}")

    def inform_all(self) -> None:
        """Tell each dispatcher in the register that the call has started (rule D1)."""
        reason = "the register lists the dispatcher for this call"
        information = self._call.dispatcher_information
        for dispatcher in self._call.group.dispatchers:
            self._report(dispatcher.name, "informed", "D1", reason, information=information)

    def join(self, name: str) -> None:
        self._joined.setdefault(name, "")
        reason, information = "the dispatcher joined the call", self._call.dispatcher_information
        self._report(name, "joined", "D2", reason, information=information)

    def leave(self, name: str) -> None:
        self.stop_speaking(name)
        del self._joined[name]
        self._report(name, "left", "D2", "the dispatcher hung up")
        if self._call.uplink.is_broadcast and name == self.calling:
            self._call.end("B2", "the calling dispatcher left its broadcast call")
        self.unmuting.discard(name)
        self._call.on_uplink_changed(None)

    def start_speaking(self, name: str) -> None:
        """A dispatcher's speech seizes a free uplink. A talker keeps the uplink (rule D3)."""
        self._check_joined(name)
        decision = dispatcher_rules.speak(self._call.uplink.is_broadcast, name == self.calling)
        if not decision.is_accepted:
            raise DispatcherError(decision.reason)
        if name not in self.speaking:
            self.speaking += (name,)
            self._report(name, "speaking", decision.rule, decision.reason)
            self._call.on_uplink_changed(None)

    def stop_speaking(self, name: str) -> None:
        self._check_joined(name)
        if name not in self.speaking:
            return
        self.speaking = tuple(other for other in self.speaking if other != name)
        self._report(name, "silent", "D3", "the dispatcher stopped speaking")
        uplink = self._call.uplink
        if not self.speaking and uplink.talker and uplink.talker.leg is None:
            uplink.withdraw("U9", "no dispatcher is speaking", kind=Kind.RELEASED)
        else:
            self._call.on_uplink_changed(None)

    def on_dtmf(self, name: str, digits: str) -> None:
        """Act on each sequence that the digits complete: termination (D4), unmute or mute (V3)."""
        self._check_joined(name)
        settings, has_acted = self._call.context.settings, False
        actions: dict[str | None, Callable[[str], None]] = {
            settings.termination_dtmf: self._on_termination_sequence,
            settings.unmute_dtmf: lambda name: self._set_unmuting(name, True),
            settings.mute_dtmf: lambda name: self._set_unmuting(name, False),
        }
        sequences = list(filter(None, actions))
        for digit in digits:
            received = self._joined[name] + digit
            sequence = next(filter(received.endswith, sequences), None)
            self._joined[name] = "" if sequence else received[-max(map(len, sequences)) :]
            if sequence and self._call.state is not N4:
                actions[sequence](name)
                has_acted = True
        if not has_acted:
            reason = "the digits do not complete a sequence that the MSC acts on"
            self._report(name, "dtmf", "D4", reason, digits=digits)

    def _on_termination_sequence(self, name: str) -> None:
        call = self._call
        rights = next(listed.rights for listed in call.group.dispatchers if listed.name == name)
        decision = dispatcher_rules.terminate(name == self.calling, rights)
        kind = Kind.TERMINATION_ACCEPTED if decision.is_accepted else Kind.TERMINATION_REJECTED
        call.report(kind, decision.rule, decision.reason, dispatcher=name)
        if decision.is_accepted:
            call.end(decision.rule, "a dispatcher terminated the call")

    def _set_unmuting(self, name: str, wants_unmuted: bool) -> None:
        (self.unmuting.add if wants_unmuted else self.unmuting.discard)(name)
        settings = self._call.context.settings
        digits = settings.unmute_dtmf if wants_unmuted else settings.mute_dtmf
        reason = f"the dispatcher sent the sequence that {'un' * wants_unmuted}mutes the talker"
        self._report(name, "dtmf", "V3", reason, digits=digits)
        self._call.on_uplink_changed(None)

    @property
    def unmute_talker(self) -> bool:
        """Whether a muted talker should hear the downlink. DTMF decides that, or else speech."""
        return bool(self.unmuting if self._call.context.settings.unmute_dtmf else self.speaking)

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "name": dispatcher.name,
                "joined": dispatcher.name in self._joined,
                "speaking": dispatcher.name in self.speaking,
                "information": self._call.dispatcher_information,
            }
            for dispatcher in self._call.group.dispatchers
        ]
