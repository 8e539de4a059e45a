"""The uplink messages on a controlling connection, for each of the two kinds of BSS."""

from math import inf

from msc.anchor.call.area import Area, Claim, Control
from msc.anchor.call.floor import Floor
from msc.codec import bssmap, gcc
from msc.codec.base import EMERGENCY, NORMAL, Priority
from msc.codec.bssap import shared
from msc.codec.bssmap_ie import Cause
from msc.sigtran.bssap import BssapConnection

_CALL_CONTROL = Cause.CALL_CONTROL


class BssControl(Control):
    def __init__(self, channel: BssapConnection, floor: Floor, area: Area) -> None:
        self._send = channel.send
        self._floor = floor
        self._area = area
        self._revoked: Claim | None = None

    def read(self, priority: Priority | None) -> Priority | None:
        """What the Talker Priority element of its message counts as."""
        return priority

    def to_talker(self, message: gcc.GroupControl) -> None:
        self._send(message)

    def revoke(self, talker: Claim) -> None:
        self._revoked = talker

    def expel(self, talker: Claim) -> None:
        """M2: this talker may be on one of its group channels, and is not the talker there."""
        self.revoke(talker)

    def await_caller(self) -> None:
        """S6: a caller that has lost the uplink is still on its way to the group channel."""

    def turn_away(self, may_be_there: bool) -> None:
        """S6: that caller's assignment is over."""
        if may_be_there and self._floor.talker is None:
            self.free(_CALL_CONTROL, evict=True)
            self._floor.told_free(self._area)


class PriorityControl(BssControl):
    """Draft TS 48.008 §3.1.24a."""

    patience = 3

    def acknowledge(self, priority: Priority) -> None:
        kind, is_emergency = bssmap.UplinkRequestAcknowledge, priority is EMERGENCY
        self._send(shared(kind, priority=priority, emergency_set=is_emergency))

    def reject(self, cause: int, current: Priority, rejected: Priority) -> None:
        kind = bssmap.UplinkRejectCommand
        self._send(shared(kind, cause=cause, priority=current, rejected_priority=rejected))

    def seize(self, priority: Priority, emergency_set: bool) -> None:
        kind = bssmap.UplinkSeizedCommand
        self._send(
            shared(kind, cause=_CALL_CONTROL, priority=priority, emergency_set=emergency_set)
        )

    def free(self, cause: int, evict: bool) -> None:
        self._send(shared(bssmap.UplinkReleaseCommand, cause=cause))

    def reset_emergency(self) -> None:
        self._send(shared(bssmap.EmergencyResetCommand))

    def needs_telling(self, talker: Claim, named: Priority | None, cause: int) -> bool:
        """An earlier talker's late release passes for this one's if it names no priority, or if
        E3 has lowered this one. And after a failed access the BSS never had this talker.
        """
        if self._revoked and (named is None or talker.former):
            return True
        self._revoked = None
        return not cause

    def needs_proof(self, by_confirmation: bool) -> bool:
        if by_confirmation:  # Whatever an earlier talker sent has come before that.
            self._revoked = None
        return False


class PlainControl(BssControl):
    """Draft TS 48.008 §3.1.24, and what osmo-bsc needs beyond it."""

    has_priority = False
    patience = inf
    _is_held = False

    def read(self, priority: Priority | None) -> None:
        return None

    def acknowledge(self, priority: Priority) -> None:
        self._send(shared(bssmap.UplinkRequestAcknowledge))

    def reject(self, cause: int, current: Priority, rejected: Priority) -> None:
        """It has one talker at a time, asks only when it has none, and frees on REJECT."""
        self._send(shared(bssmap.UplinkRejectCommand, cause=cause))
        self._floor.disowned(self._area)

    def seize(self, priority: Priority, emergency_set: bool) -> None:
        self._send(shared(bssmap.UplinkSeizedCommand, cause=_CALL_CONTROL))

    def free(self, cause: int, evict: bool) -> None:
        if not self._is_held:
            if evict:  # It drops its talker on SEIZED alone.
                self.seize(NORMAL, False)
            self._send(shared(bssmap.UplinkReleaseCommand, cause=cause))

    def reset_emergency(self) -> None:
        pass

    def needs_telling(self, talker: Claim, named: Priority | None, cause: int) -> bool:
        return False

    def needs_proof(self, by_confirmation: bool) -> bool:
        """It may have taken the ACKNOWLEDGE of a withdrawn grant for this request, and dropped the
        mobile on the withdrawal since. Only the mobile's answer proves it there.
        """
        revoked, self._revoked = self._revoked, None
        return revoked is not None and not revoked.is_on_channel

    def expel(self, talker: Claim) -> None:
        self.seize(NORMAL, False)

    def await_caller(self) -> None:
        """It takes the caller onto the group channel only while the uplink is seized."""
        self._is_held = True

    def turn_away(self, may_be_there: bool) -> None:
        self._is_held, talker = False, self._floor.talker
        if talker is None:
            self.free(_CALL_CONTROL, evict=may_be_there)
            self._floor.told_free(self._area)
        elif may_be_there and talker.area is not self._area:
            self.seize(NORMAL, False)
