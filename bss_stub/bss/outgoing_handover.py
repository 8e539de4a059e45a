"""The old BSS's part in a talker's handover (rule M2, TS 48.008 §3.1.5.1 and §3.1.6)."""

from collections.abc import Callable
from enum import Enum, auto

from bss_stub.bss.context import BssContext
from bss_stub.mobile.radio import MobileRr, RadioLink
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.events import Kind

T7, T8 = 11, 11
"""T7 limits the wait for HANDOVER COMMAND, and T8 the wait for the end of the handover."""


class OutgoingState(Enum):
    IDLE = auto()
    REQUIRED = auto()
    """HANDOVER REQUIRED has been sent, and T7 runs."""
    COMMANDED = auto()
    """The mobile has been given HANDOVER COMMAND, and T8 runs."""


class OutgoingHandover:
    def __init__(
        self, bss: BssContext, mobile: MobileRr, link: RadioLink, send: Callable[[Message], None]
    ) -> None:
        self._bss = bss
        self._mobile = mobile
        self._link = link
        self._send = send
        self._timer = bss.timer()
        self.state = OutgoingState.IDLE

    def perform(self, cell: Cell) -> None:
        """Hand the mobile over to another cell of this BSS, and tell the MSC."""
        self._send(bssmap.HandoverPerformed(cause=Cause.BETTER_CELL, cell=cell))
        self._mobile.change_cell(None)

    def require(self, cell: Cell) -> None:
        """Ask the MSC for a handover to the cell."""
        self.state = OutgoingState.REQUIRED
        reason = f"the MSC did not answer HANDOVER REQUIRED within {T7} s"
        self._timer.start(T7, lambda: self._fail(reason))
        self._send(
            bssmap.HandoverRequired(
                cause=Cause.BETTER_CELL, response_request=True, preferred_cells=(cell,)
            )
        )

    def on_message(self, message: Message) -> bool:
        is_awaited = self.state is OutgoingState.REQUIRED and self._mobile.link is self._link
        match message:
            case bssmap.HandoverRequiredReject() if is_awaited:
                self._fail(f"the MSC rejected the handover with cause {message.cause:#04x}")
            case bssmap.HandoverRequiredReject():
                self._bss.discard(
                    f"{message.NAME} is for a handover that has ended", None, Kind.IGNORED
                )
            case bssmap.HandoverCommand() if is_awaited:
                self.state = OutgoingState.COMMANDED
                self._timer.start(T8, self._on_t8)
                self._mobile.change_cell(message.layer3)
            case bssmap.HandoverCommand() if self.state is not OutgoingState.COMMANDED:
                self.revert()  # The MSC holds a channel for a mobile that will not come.
            case _:
                return False
        return True

    def _fail(self, reason: str) -> None:
        self.stop()
        if self._mobile.link is self._link:
            self._mobile.on_handover_failed(reason)

    def _on_t8(self) -> None:
        self.stop()
        self._link.fail()

    def revert(self) -> None:
        """Tell the MSC that the mobile is on its old channel."""
        self.stop()
        self._send(bssmap.HandoverFailure(cause=Cause.REVERSION_TO_OLD_CHANNEL))

    def stop(self) -> None:
        self.state = OutgoingState.IDLE
        self._timer.stop()
