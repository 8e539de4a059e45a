"""A cell as its mobiles see it. The stub implements it, and so does the RSL peer of a real BSC."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Protocol

from msc.codec.base import Priority
from msc.codec.identity import CallReference, Cell
from msc.codec.layer3 import Layer3

if TYPE_CHECKING:
    from bss_stub.mobile import Mobile


class UplinkState(NamedTuple):
    """What UPLINK BUSY and UPLINK FREE tell the listeners of a group channel."""

    is_busy: bool
    priority: Priority | None = None
    """The talker's, where the BSS knows of priorities."""
    emergency_mode: bool = False
    token: int = 0


class RadioLink(Protocol):
    """A mobile's link: a dedicated channel, or the uplink of a group channel."""

    def send(self, message: Layer3) -> None: ...

    def speak(self, frame: bytes) -> None: ...

    def fail(self) -> None:
        """The mobile has vanished."""


class Air(ABC):
    def __init__(self, cell: Cell, bss: str, priority_by_rach: bool, has_voice: bool) -> None:
        self.cell = cell
        self.bss = bss
        self.priority_by_rach = priority_by_rach
        self.has_voice = has_voice
        self.mobiles: list[Mobile] = []
        self.channels: dict[int, tuple[CallReference, UplinkState]] = {}

    @abstractmethod
    def establish(self, mobile: "Mobile", first: Layer3) -> None:
        """Ask for a dedicated channel by RACH. The mobile gets `link_up`, or `link_down`."""

    @abstractmethod
    def access(self, mobile: "Mobile", call: int, priority: Priority, first: Layer3) -> None:
        """Ask for the uplink on the group channel. The mobile gets `grant`, or `refuse`."""

    def announce(self, reference: CallReference, state: UplinkState | None) -> None:
        """Tell the listeners how a group channel stands, or with None that it is released."""
        before = self.channels.get(reference.number)
        if state is None:
            self.channels.pop(reference.number, None)
        else:
            self.channels[reference.number] = reference, state
        for mobile in self.mobiles:
            mobile.notice(reference.number, before[1].is_busy if before else None)

    def play(self, call: int, frame: bytes) -> None:
        for mobile in self.mobiles:
            if mobile.call == call:
                mobile.audio.hear(frame)
