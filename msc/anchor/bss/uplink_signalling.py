"""The uplink messages on a call controlling connection, with and without talker priority."""

from math import inf

from msc.anchor.call.leg import CallLeg
from msc.anchor.call.signalling import UplinkSignalling
from msc.anchor.call.uplink import Uplink
from msc.codec import bssmap, gcc
from msc.codec.base import EMERGENCY, NORMAL, Priority
from msc.codec.bssap import shared
from msc.codec.bssmap_ie import Cause
from msc.sigtran.bssap import BssapConnection

_CALL_CONTROL = Cause.CALL_CONTROL


class BssSignalling(UplinkSignalling):
    def __init__(self, connection: BssapConnection, uplink: Uplink, leg: CallLeg) -> None:
        self._send = connection.send
        self._uplink = uplink
        self._leg = leg

    def usable_priority(self, priority: Priority | None) -> Priority | None:
        """Return a Talker Priority unchanged if this BSS has the feature, and otherwise None."""
        return priority

    def send_to_talker(self, message: gcc.GroupControl) -> None:
        self._send(message)

    def on_talker_left_group_channel(self) -> None:
        """Note that a handover may have left a mobile on this BSS's group channel (rule M2)."""
        self.on_talker_removed(had_radio_link=True)

    def on_caller_clear_deferred(self) -> None:
        """Note that a caller has lost the uplink during its assignment to the group channel."""

    def on_caller_cleared(self, may_be_on_group_channel: bool) -> None:
        """Take that caller off the group channel, now that its assignment is over (rule S6)."""
        if may_be_on_group_channel and self._uplink.talker is None:
            self.send_release(_CALL_CONTROL, removes_talker=True)
            self._uplink.repeat_release_to(self._leg)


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
    _is_caller_clear_deferred = False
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
        if not self._is_caller_clear_deferred:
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
        self.send_seized(NORMAL, False)

    def on_caller_clear_deferred(self) -> None:
        self._is_caller_clear_deferred = True

    def on_caller_cleared(self, may_be_on_group_channel: bool) -> None:
        self._is_caller_clear_deferred, talker = False, self._uplink.talker
        if talker is None:
            self.send_release(_CALL_CONTROL, removes_talker=may_be_on_group_channel)
            self._uplink.repeat_release_to(self._leg)
        elif may_be_on_group_channel and talker.leg is not self._leg:
            self.send_seized(NORMAL, False)
