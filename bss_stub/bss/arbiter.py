"""A BSS's own share of uplink control: it arbitrates among its cells, and obeys the anchor."""

from abc import ABC, abstractmethod
from collections.abc import Container
from typing import Protocol

from bss_stub.bss.departure import Departure
from bss_stub.bss.site import Site
from bss_stub.mobile.air import Station, UplinkState
from msc.codec import bssmap, gcc, layer3, rr
from msc.codec.base import Message, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import CallReference, Cell
from msc.codec.layer3 import Layer3
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

T_ANSWER = 4.5
"""A request that is unanswered for this long is given up, in time for the mobile's next try."""
LINK_SHARE = 0.2
"""A granted mobile needs this share of an assignment's time for its link."""


class Host(Protocol):
    """The call that an arbiter works for."""

    bss: Site
    channel: BssapConnection
    reference: CallReference

    @property
    def resources(self) -> Container[Cell]: ...

    def talker_known(self, link: "TalkerLink") -> None: ...

    def announce(self) -> None: ...

    def speak(self, cell: Cell, frame: bytes) -> None: ...


class TalkerLink:
    """The uplink of the group channel, while one mobile has it."""

    is_dedicated = False

    def __init__(self, arbiter: "Arbiter", mobile: Station) -> None:
        self.arbiter = arbiter
        self.mobile = mobile
        self.has_asked = False
        """For termination, and awaits the answer."""
        self.is_leaving = False
        """M3: a dedicated connection has been opened for it."""
        self.departure = Departure(arbiter.call.bss, mobile, self, arbiter.call.channel.send)

    def send(self, message: Layer3) -> None:
        if self.arbiter.talker is not self:
            return
        if isinstance(message, rr.UplinkRelease):
            self.arbiter.released(Cause.CALL_CONTROL)
        else:
            self.has_asked |= isinstance(message, gcc.TerminationRequest)
            self.arbiter.call.channel.send(message)

    def speak(self, frame: bytes) -> None:
        self.arbiter.call.speak(self.mobile.air.cell, frame)

    def fail(self) -> None:
        if self.arbiter.talker is self:
            self.arbiter.released(Cause.RADIO_FAILURE)

    def hand_over(self, cell: Cell) -> bool:
        if not self.is_leaving:
            has_channel = cell in self.arbiter.call.resources
            (self.departure.perform if has_channel else self.departure.require)(cell)
        return not self.is_leaving

    def take_back(self) -> bool:
        if is_there := self.arbiter.talker is self:
            self.departure.revert()
        return is_there


class Arbiter(ABC):
    def __init__(self, call: Host) -> None:
        self.call = call
        self._talker: TalkerLink | None = None
        self.expected: object = None
        """A caller on its way to the group channel, or a handover."""
        self._answer = call.bss.timer()
        self._link = call.bss.timer()

    @property
    def talker(self) -> TalkerLink | None:
        return self._talker

    @talker.setter
    def talker(self, link: TalkerLink | None) -> None:
        if self._talker:
            self._talker.departure.stop()
        self._talker = link

    def vacate(self) -> None:
        """The talker goes on elsewhere, so the uplink stays busy."""
        self.talker = None

    def close(self) -> None:
        self._answer.stop()
        self._link.stop()

    @property
    @abstractmethod
    def state(self) -> UplinkState: ...

    @abstractmethod
    def access(self, mobile: Station, priority: Priority, first: Layer3) -> None: ...

    @abstractmethod
    def released(self, cause: Cause) -> None:
        """The talker has let go, or is lost."""

    @abstractmethod
    def on_message(self, message: Message) -> bool: ...

    def may_seat(self, comer: object) -> bool:
        return self.state.is_busy and self.talker is None and self.expected is comer

    def seat(self, mobile: Station) -> None:
        """It has been assigned to the group channel, or handed over to it."""
        self.talker = TalkerLink(self, mobile)
        mobile.assign(self.talker)

    def evict(self, reason: str) -> None:
        talker, self.talker = self.talker, None
        if talker:
            talker.mobile.link_down(talker, reason)

    def _request(self, request: bssmap.UplinkRequest) -> None:
        self._answer.start(T_ANSWER, self._give_up)
        self.call.channel.send(request)

    def _give_up(self) -> None:
        self._ignore("UPLINK REQUEST has had no answer")

    def _confirm(self, link: TalkerLink, key_sequence: int | None = None) -> None:
        def established() -> None:
            if self.talker is link:
                mobile = link.mobile
                named = rr.TalkerIndication(identity=mobile.identity, key_sequence=key_sequence)
                self.call.channel.send(
                    bssmap.UplinkRequestConfirmation(
                        cell=mobile.air.cell, layer3=layer3.encode(named)
                    )
                )
                self.call.talker_known(link)

        self.call.bss.after(self._link, LINK_SHARE, established)

    @property
    def is_granting(self) -> bool:
        return self._answer.is_running or self._link.is_running

    def _ignore(self, reason: str) -> None:
        self.call.channel.discard(reason, kind=Kind.UPLINK_DISCARDED)
