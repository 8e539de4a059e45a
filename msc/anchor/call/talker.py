"""A talker: whoever asks for the uplink of a call, or holds it."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from msc.anchor.call.leg import CallLeg
from msc.anchor.call.voice import VoicePort
from msc.codec import gcc
from msc.codec.base import NORMAL, Priority
from msc.codec.identity import Cell
from msc.config.model import Subscriber


class TalkerState(Enum):
    REQUESTING = auto()
    """The request has not been granted. A `Talker` that stands for the network stays here."""
    AWAITING_CONFIRMATION = auto()
    """The request is granted, and the MSC waits for UPLINK REQUEST CONFIRMATION."""
    AWAITING_STATUS = auto()
    """The BSS has named the talker, who must answer GET STATUS to be confirmed (rule U8)."""
    CONFIRMED = auto()
    IN_DOUBT = auto()
    """The talker was confirmed, but its own BSS has asked for the uplink again. The MSC waits for
    the talker's answer to GET STATUS (rule U8)."""


_CONFIRMED = TalkerState.CONFIRMED, TalkerState.IN_DOUBT


class TalkerConnection(Protocol):
    """What a call sees of a talker's dedicated connection (bss/dedicated.py)."""

    @property
    def is_assigning(self) -> bool: ...

    @property
    def is_between_channels(self) -> bool:
        """The mobile is moving to or from the group channel, and may be on either channel."""

    @property
    def port(self) -> VoicePort | None: ...

    def send_connect(self) -> None: ...

    def send(self, message: gcc.GroupControl) -> None: ...

    def clear(self, cause: int, termination: gcc.Termination | None = None) -> None: ...


class TalkerHandover(Protocol):
    """What a call sees of a talker's handover (bss/handover.py)."""

    @property
    def dedicated_port(self) -> VoicePort | None:
        """After HANDOVER COMMAND, the port of the dedicated channel that the talker may get."""

    def group_ports(self) -> list[VoicePort]:
        """After HANDOVER COMMAND, return the port of the group channel that the talker may get."""

    def hold(self, message: gcc.GroupControl) -> bool:
        """Keep a message while the mobile is between two cells. Return False if it is not kept."""

    def cancel(self, reason: str) -> None:
        """Stop the handover, because the talker is losing the uplink."""


@dataclass(slots=True, eq=False)
class Talker:
    leg: CallLeg | None
    """It is None when the network itself holds the uplink."""
    priority: Priority = NORMAL
    cell: Cell | None = None
    subscriber: Subscriber | None = None
    has_radio_link: bool = False
    """The BSS has passed on the mobile's TALKER INDICATION, in the request or afterwards."""
    state: TalkerState = TalkerState.REQUESTING
    former_priorities: tuple[Priority, ...] = ()
    """The priority that the talker held before an emergency reset, if there was one."""
    repeated_requests: int = 0
    """The uplink requests from the talker's own leg since its confirmation or last STATUS."""
    is_unmuted: bool = False
    """The talker hears the downlink for now, although its group mutes talkers (rule V3)."""
    connection: TalkerConnection | None = None
    handover: TalkerHandover | None = None

    @property
    def is_confirmed(self) -> bool:
        return self.state in _CONFIRMED

    @property
    def is_on_dedicated_channel(self) -> bool:
        return self.connection is not None and not self.connection.is_between_channels

    def describe(self) -> dict[str, object]:
        return {
            "bss": self.leg.name if self.leg else None,
            "cell": self.cell,
            "subscriber": self.subscriber,
            "priority": self.priority,
        }
