"""What every part of the stub BSS works with: its way to the MSC, its settings and its cells."""

from collections.abc import Callable
from typing import Literal

from bss_stub.bss.capacity import Capacity
from bss_stub.mobile import checks
from bss_stub.mobile.air import Air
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
    """A BSS does not read what is for the mobile, so it passes a faulty message on."""
    if data[:1] == bssap.DTAP and len(data) > 3 and data[2] == len(data) - 3:
        return checks.read(data[3:])
    return bssap.decode(data, coding)


class Site(BssapPeer):
    """As a `BssapPeer`, this is the MSC that the stub talks to."""

    def __init__(
        self, lab: Config, config: model.Bss, timers: Timers, events: Events, rtp_host: str | None
    ) -> None:
        stack = Stack(lab, config.point_code, timers, events)
        super().__init__(stack, lab.mscs[lab.msc_of(config)], config.wire_coding, config.name)
        self.lab = lab
        self.config = config
        self.rtp_host = rtp_host
        self.cell = config.find_cell
        self.cells: dict[Cell, Air] = {}
        self.conditions: dict[Cell, Condition] = {}
        """The cells that are out of order. A silent one answers no assignment."""
        self.capacity = Capacity(config.stub.channels)

    def timer(self) -> Timer:
        return Timer(self.stack.timers)

    def after(self, timer: Timer, share: float, action: Callable[[], None]) -> None:
        """Act once the radio has had this share of the time of an assignment."""
        if seconds := self.config.stub.radio_time:
            timer.start(seconds * share, action)
        else:
            action()
