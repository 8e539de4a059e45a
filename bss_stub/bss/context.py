"""What all parts of the stub BSS share: the A interface, the settings and the cells."""

from collections.abc import Callable
from typing import Literal

from bss_stub.bss.channel_pool import ChannelPool
from bss_stub.bss.circuits import CircuitTable
from bss_stub.mobile import checks
from bss_stub.mobile.radio import CellRadio
from msc.codec import bssap
from msc.codec.base import Message
from msc.codec.bssmap import Coding
from msc.codec.identity import Cell
from msc.config import Config, model
from msc.events import Events
from msc.sigtran.bssap import BssapPeer
from msc.sigtran.stack import Stack
from msc.timers import Timer, Timers

Condition = Literal["failed", "silent"]


FULL_RATE_CHANNEL = 0x98


def decode(data: bytes, coding: Coding) -> Message:
    """Decode BSSAP. A BSS does not read DTAP, so a faulty GCC message reaches the mobile."""
    if data[:1] == bssap.DTAP and len(data) > 3 and data[2] == len(data) - 3:
        return checks.read(data[3:])
    return bssap.decode(data, coding)


class BssContext(BssapPeer):
    """The base of `StubBss`. Its `BssapPeer` methods address the MSC."""

    def __init__(
        self, lab: Config, config: model.Bss, timers: Timers, events: Events, rtp_host: str | None
    ) -> None:
        stack = Stack(lab, config.point_code, timers, events)
        super().__init__(stack, lab.mscs[lab.msc_of(config)], config.wire_coding, config.name)
        self.lab = lab
        self.config = config
        self.rtp_host = rtp_host
        self.cell = config.find_cell
        self.cells: dict[Cell, CellRadio] = {}
        self.conditions: dict[Cell, Condition] = {}
        """The cells that are out of order. A silent cell does not answer an assignment."""
        self.channel_pool = ChannelPool(config.stub.channels)
        self.circuits = CircuitTable(config)

    def timer(self) -> Timer:
        return Timer(self.stack.timers)

    def after_radio_time(self, timer: Timer, share: float, action: Callable[[], None]) -> None:
        """Run `action` after this share of `radio_time`, or at once if there is no such time."""
        if seconds := self.config.stub.radio_time:
            timer.start(seconds * share, action)
        else:
            action()
