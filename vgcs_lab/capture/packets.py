"""From captured frames to the messages of each link."""

from collections.abc import Iterator

from msc.codec.endpoint import Endpoint
from vgcs_lab.capture.files import Frame
from vgcs_lab.capture.flow import Carried, Flow
from vgcs_lab.capture.layers import Layers
from vgcs_lab.capture.sctp import Sctp
from vgcs_lab.capture.stats import CaptureStats
from vgcs_lab.capture.tcp import Tcp


class Reassembler:
    """Gives each message once, and counts in its ledger what it does not give."""

    def __init__(self, stats: CaptureStats | None = None) -> None:
        self._ledger = stats = stats or CaptureStats()
        self._layers, self._sctp, self._tcp = Layers(stats), Sctp(stats), Tcp(stats)
        self._timeslot = Flow(Endpoint("", 0), Endpoint("", 0), 0)

    def take(self, frame: Frame) -> Iterator[Carried]:
        self._ledger.frame += 1
        self._ledger.time = frame.time
        if (segment := self._layers.peel(frame)) is None:
            return
        if segment.layer in ("sctp", "tcp"):
            yield from (self._sctp if segment.layer == "sctp" else self._tcp).take(segment)
        else:
            yield Carried(
                self._timeslot, segment.layer, segment.data, self._ledger.frame, frame.time
            )

    def finish(self) -> Iterator[Carried]:
        """The capture has ended. Gives what was waiting for a packet that never came."""
        self._layers.finish()
        self._sctp.finish()
        yield from self._tcp.finish()
