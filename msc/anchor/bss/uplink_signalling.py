"""The uplink messages on a call controlling connection, with and without talker priority."""

from collections.abc import Callable
from math import inf

from msc.anchor.call.leg import CallLeg
from msc.anchor.call.signalling import UplinkSignalling
from msc.anchor.call.uplink import Uplink
from msc.codec import bssmap, gcc
from msc.codec.base import EMERGENCY, NORMAL, Message, Priority
from msc.codec.bssap import shared
from msc.codec.bssmap_ie import Cause
from msc.sigtran.bssap import BssapConnection

_CALL_CONTROL = Cause.CALL_CONTROL


class BssSignalling(UplinkSignalling):
    def __init__(
        self,
        connection: BssapConnection,
        send_dtap: Callable[[Message], None],
        uplink: Uplink,
        leg: CallLeg,
    ) -> None:
        self._send = connection.send
        self._send_dtap = send_dtap
        self._uplink = uplink
        self._leg = leg

    def usable_priority(self, priority: Priority | None) -> Priority | None:
        """Return a Talker Priority unchanged if this BSS has the feature, and otherwise None."""
        return priority

    def send_to_talker(self, message: gcc.GroupControl) -> None:
        self._send_dtap(message)

    def send_to_mobiles(self, message: gcc.GroupControl) -> None:
        is_for_any_mobile = isinstance(message, gcc.GetStatus) and message.identity is not None
        (self._send if is_for_any_mobile else self._send_dtap)(message)

    def remove_from_group_channel(self) -> None:
        """Deal with a former talker that a cancelled handover may have brought here (rule M2)."""
        self.on_talker_removed(had_radio_link=True)

    def on_talker_left_group_channel(self) -> None:
        """Note that a handover has taken the talker from this BSS's group channel (rule M2)."""
        self.on_talker_removed(had_radio_link=True)

    def on_clear_deferred(self) -> None:
        """Note that a talker has lost the uplink while it may be moving to the group channel."""

    def on_deferred_clear_done(self, may_be_on_group_channel: bool) -> None:
        """Take that mobile off the group channel, now that its channel is known (rule S6)."""
        if may_be_on_group_channel and self._uplink.talker is None:
            self.send_release(_CALL_CONTROL, removes_talker=True)
            self._uplink.start_repeat_timer()


class PrioritySignalling(BssSignalling):
    """Uplink control with talker priority (draft TS 48.008 §3.1.24a)."""

    max_repeated_requests = 3
    _may_get_late_release = False
    """The MSC has removed a talker here, whose UPLINK RELEASE INDICATION may still arrive."""

    def send_acknowledge(self, priority: Priority) -> None:
        kind, is_emergency = bssmap.UplinkRequestAcknowledge, priority is EMERGENCY
        self._send(shared(kind, priority=priority, emergency_set=is_emergency))

    def send_reject(self, cause: int, current: Priority, rejected: Priority) -> None:
        kind = bssmap.UplinkRejectCommand
        self._send(shared(kind, cause=cause, priority=current, rejected_priority=rejected))

    def send_seized(self, priority: Priority, emergency_set: bool) -> None:
        kind = bssmap.UplinkSeizedCommand
        self._send(
            shared(kind, cause=_CALL_CONTROL, priority=priority, emergency_set=emergency_set)
        )

    def send_release(self, cause: int, removes_talker: bool) -> None:
        self._send(shared(bssmap.UplinkReleaseCommand, cause=cause))

    def send_emergency_reset(self) -> None:
        self._send(shared(bssmap.EmergencyResetCommand))

    def on_talker_removed(self, had_radio_link: bool) -> None:
        self._may_get_late_release = True

    def needs_release_command(self, named: Priority | None, was_lowered: bool, cause: int) -> bool:
        """The BSS needs the command in two cases.

        First, the indication may be about an earlier talker. The MSC cannot tell that if it has no
        Talker Priority, or if an emergency reset has lowered the present talker's priority. Second,
        its cause may be 0x00, which means that the uplink access failed.
        """
        if self._may_get_late_release and (named is None or was_lowered):
            return True
        self._may_get_late_release = False
        return not cause

    def needs_status_check(self, after_confirmation: bool) -> bool:
        if after_confirmation:  # An earlier talker's release would have come before this message.
            self._may_get_late_release = False
        return False


class BasicSignalling(BssSignalling):
    """Uplink control without talker priority (§3.1.24), with the additions that osmo-bsc needs."""

    has_talker_priority = False
    max_repeated_requests = inf
    _has_withdrawn_grant = False
    """The MSC withdrew its last grant to this BSS before the BSS confirmed it."""
    _is_clear_deferred = False
    """osmo-bsc takes a caller onto the group channel only while the uplink is seized. So it gets
    no UPLINK RELEASE COMMAND until that caller's assignment is over."""

    def usable_priority(self, priority: Priority | None) -> None:
        return None

    def send_acknowledge(self, priority: Priority) -> None:
        self._send(shared(bssmap.UplinkRequestAcknowledge))

    def send_reject(self, cause: int, current: Priority, rejected: Priority) -> None:
        """This BSS asks only while it has no talker, and it drops the mobile on this message."""
        self._send(shared(bssmap.UplinkRejectCommand, cause=cause))
        self._uplink.on_leg_has_no_talker(self._leg)

    def send_seized(self, priority: Priority, emergency_set: bool) -> None:
        self._send(shared(bssmap.UplinkSeizedCommand, cause=_CALL_CONTROL))

    def send_release(self, cause: int, removes_talker: bool) -> None:
        if not self._is_clear_deferred:
            if removes_talker:  # osmo-bsc drops its talker only on UPLINK SEIZED COMMAND.
                self.send_seized(NORMAL, False)
            self._send(shared(bssmap.UplinkReleaseCommand, cause=cause))

    def send_emergency_reset(self) -> None:
        pass

    def on_talker_removed(self, had_radio_link: bool) -> None:
        self._has_withdrawn_grant = not had_radio_link

    def needs_release_command(self, named: Priority | None, was_lowered: bool, cause: int) -> bool:
        return False

    def needs_status_check(self, after_confirmation: bool) -> bool:
        """The first talker after a withdrawn grant must answer GET STATUS.

        The BSS may have taken the withdrawn grant's ACKNOWLEDGE as the answer to its new request,
        and may then have dropped the new mobile when the withdrawal arrived.
        """
        is_needed, self._has_withdrawn_grant = self._has_withdrawn_grant, False
        return is_needed

    def on_talker_left_group_channel(self) -> None:
        self.send_seized(NORMAL, False)  # osmo-bsc ignores HANDOVER SUCCEEDED.

    def before_preemption(self) -> None:
        """In GSM 08.08 only UPLINK RELEASE COMMAND removes a talker (§3.1.24.2)."""
        if self._leg.call.context.settings.release_before_seize:
            self._send(shared(bssmap.UplinkReleaseCommand, cause=_CALL_CONTROL))

    def remove_from_group_channel(self) -> None:
        self.before_preemption()
        self.send_seized(NORMAL, False)

    def on_clear_deferred(self) -> None:
        self._is_clear_deferred = True

    def on_deferred_clear_done(self, may_be_on_group_channel: bool) -> None:
        self._is_clear_deferred, talker = False, self._uplink.talker
        if talker is None:
            self.send_release(_CALL_CONTROL, removes_talker=may_be_on_group_channel)
            self._uplink.start_repeat_timer()
        elif may_be_on_group_channel and talker.leg is not self._leg:
            self.remove_from_group_channel()


class BroadcastSignalling(BasicSignalling):
    """A broadcast channel's uplink is unused, so the BSS is not told of it (GSM 03.69 §11.3.7)."""

    def send_seized(self, priority: Priority, emergency_set: bool) -> None:
        pass

    def send_release(self, cause: int, removes_talker: bool) -> None:
        pass

    def before_preemption(self) -> None:
        pass
