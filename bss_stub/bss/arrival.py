"""The new BSS's part in a talker's handover (M2)."""

from bss_stub.bss.dedicated import Dedicated
from bss_stub.bss.group_call import GroupCall
from bss_stub.bss.site import FULL_RATE_CHANNEL, Site
from bss_stub.bss.voice import Stream
from bss_stub.mobile.air import Station
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import GSM_FR, Cause
from msc.sigtran.bssap import BssapConnection

_COMMAND = bytes.fromhex("062b 0001 0ae001")
"""TS 44.018 §9.1.15: its type, a cell and a channel. The reference and a power level follow."""


class Arrival:
    """Owns the connection that HANDOVER REQUEST has opened. `awaited` has each by its command."""

    def __init__(
        self,
        site: Site,
        calls: dict[int, GroupCall],
        awaited: dict[bytes, "Arrival"],
        channel: BssapConnection,
        request: bssmap.HandoverRequest,
    ) -> None:
        self._site = site
        self._calls = calls
        self._awaited = awaited
        self._channel = channel
        self._request = request
        self._cell = site.cell(request.target)
        self._call = calls.get(request.reference.number) if request.reference else None
        self._mobile: Station | None = None
        self._stream: Stream | None = None
        commands = (_COMMAND + bytes([reference, 0]) for reference in range(256))
        self._command = next((command for command in commands if command not in awaited), b"")
        channel.owner, channel.call = self, request.reference and request.reference.number
        if cause := self._obstacle():
            channel.send(bssmap.HandoverFailure(cause=cause))
        elif self._cell not in site.conditions:  # A silent cell answers nothing.
            self._acknowledge()

    def _obstacle(self) -> Cause | None:
        if self._cell is None:
            return Cause.INVALID_CELL
        if self._site.conditions.get(self._cell) == "failed" or not self._command:
            return Cause.NO_RADIO_RESOURCE
        is_ready = self._call and self._cell in self._call.resources
        return Cause.CALL_NON_EXISTENT if self._request.talker_flag and not is_ready else None

    def _acknowledge(self) -> None:
        site, request = self._site, self._request
        self._awaited[self._command] = self
        if self._call and request.talker_flag:
            self._call.arbiter.expected = self
        else:
            host = request.rtp and site.rtp_host
            self._stream = Stream(host, request.rtp, self._play, site.events)
        self._channel.send(
            bssmap.HandoverRequestAcknowledge(
                layer3=self._command,
                chosen_channel=FULL_RATE_CHANNEL,
                rtp=self._stream.address if self._stream and request.rtp else None,
                codec=request.codecs and GSM_FR,
            )
        )

    def _play(self, frame: bytes) -> None:
        if self._mobile:
            self._mobile.hear(frame)

    def take_in(self, mobile: Station) -> bool:
        call, cell = self._call, mobile.air.cell
        is_other = self._request.imsi not in (None, mobile.subscriber.imsi)
        if is_other or cell != self._cell or cell in self._site.conditions:
            return False
        if self._stream is None and not (call and cell in call.resources):
            return False
        if self._stream is None and call and not call.arbiter.may_seat(self):
            return False
        del self._awaited[self._command]
        self._mobile = mobile
        self._channel.send(bssmap.HandoverDetect())
        self._channel.send(bssmap.HandoverComplete())
        if self._stream:
            Dedicated(self._site, self._calls, mobile).adopt(self._channel, self._stream)
        elif call:
            call.arbiter.seat(mobile)
        return True

    def on_message(self, message: Message) -> bool:
        if is_over := isinstance(message, bssmap.ClearCommand):
            self._channel.cleared()
            self.on_closed("cleared")
        return is_over

    def on_closed(self, reason: str) -> None:
        if self._awaited.get(self._command) is self:
            del self._awaited[self._command]
        if self._stream:
            self._stream.close()
