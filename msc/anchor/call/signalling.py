"""The uplink messages that a call sends to one peer.

The call decides what to say. There is a subclass for each kind of peer, which picks the messages:
a BSS with talker priority, a BSS without it, and a relay MSC.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from msc.codec import gcc
from msc.codec.base import NORMAL, Priority
from msc.codec.bssmap_ie import Cause


class UplinkSignalling(ABC):
    has_talker_priority: ClassVar[bool] = True
    max_repeated_requests: ClassVar[float]
    """When the talker's own peer has asked for the uplink this many times, and the talker has not
    answered GET STATUS, the talker counts as lost (rule U8)."""

    @abstractmethod
    def send_acknowledge(self, priority: Priority) -> None: ...

    @abstractmethod
    def send_reject(self, cause: int, current: Priority, rejected: Priority) -> None: ...

    @abstractmethod
    def send_seized(self, priority: Priority, emergency_set: bool) -> None: ...

    @abstractmethod
    def send_release(self, cause: int, removes_talker: bool) -> None:
        """Say that the uplink is free. `removes_talker` means that this peer has the talker."""

    @abstractmethod
    def send_emergency_reset(self) -> None: ...

    @abstractmethod
    def send_to_talker(self, message: gcc.GroupControl) -> None:
        """Send the talker a GCC message, except one that a relay MSC generates by itself."""

    def send_to_mobiles(self, message: gcc.GroupControl) -> None:
        """Send a GCC message that the peer must pass on, even if the peer is a relay MSC."""
        self.send_to_talker(message)

    def send_uplink_state(self, priority: Priority | None, emergency_mode: bool) -> None:
        """Send the uplink state to a newly joined peer. `priority` is None for a free uplink.

        UPLINK RELEASE COMMAND cannot carry emergency mode, so UPLINK SEIZED COMMAND goes before it
        while that mode is set (rules S4 and S7).
        """
        if priority is not None or (emergency_mode and self.has_talker_priority):
            self.send_seized(priority or NORMAL, emergency_mode)
        if priority is None:
            self.send_release(Cause.CALL_CONTROL, removes_talker=False)

    @abstractmethod
    def needs_release_command(self, named: Priority | None, was_lowered: bool, cause: int) -> bool:
        """Return whether the peer may still show a busy uplink after its own release (rule U7).

        `named` and `cause` are from its UPLINK RELEASE INDICATION. `was_lowered` says that an
        emergency reset has lowered the talker's priority.
        """

    def before_preemption(self) -> None:  # noqa: B027
        """Prepare for a `send_seized` that takes the uplink from this peer's own talker."""

    def on_talker_removed(self, had_radio_link: bool) -> None:  # noqa: B027
        """Note that the MSC removed a talker of this peer, whose messages may still arrive."""

    def needs_status_check(self, after_confirmation: bool) -> bool:
        """Return whether the talker that the peer has just named must answer GET STATUS (U8)."""
        return False
