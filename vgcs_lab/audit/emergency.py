"""Follows a call's emergency mode."""

from msc.codec import bssmap
from msc.codec.base import EMERGENCY
from vgcs_lab.audit.floor import Floor
from vgcs_lab.audit.parts import Leg, People
from vgcs_lab.audit.record import Finding, cite
from vgcs_lab.audit.rules import PROMPT, Rule
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.subjects import Seen

_RESET = "reset"
Announcement = bssmap.UplinkSeizedCommand | bssmap.UplinkRequestAcknowledge


class Emergency:
    """The network may reset the mode by itself, so a reset needs no request."""

    def __init__(self, floor: Floor, people: People) -> None:
        self._floor, self._record, self._people = floor, floor.record, people
        self.set_by: Rung | None = None
        self.was_set = False
        self._is_known = False
        self._knowing: set[Leg] = set()
        self._unlawful: tuple[Rung, str, str] | None = None

    def announced(self, leg: Leg, rung: Rung, message: Announcement, is_first: bool) -> None:
        is_grant = isinstance(message, bssmap.UplinkRequestAcknowledge)
        talker = self._floor.talker
        is_of_grant = bool(talker and talker.asked and talker.priority == EMERGENCY)
        if message.emergency_set or (is_grant and is_of_grant):
            self.set_by, self.was_set, self._is_known = self.set_by or rung, True, True
            self._knowing.add(leg)
            self._record.settle(leg.name, _RESET)
        elif self.set_by and leg.is_aware and not is_grant:
            words = f"{cite(rung)} to {leg.name} has no Emergency Set Indication,"
            words += f" although the mode is set since frame {self.set_by.frame}."
            if message.priority == EMERGENCY:
                self._record.blame(Rule.MODE_NOT_SET, words, self.set_by, rung)
            elif is_first:
                finding = Finding(
                    Rule.MODE_NOT_REPEATED, self._record.msc, words, [self.set_by, rung]
                )
                # If the link of a BSS that knew the mode is down, a reset would not have shown.
                self._record.suspect((self._witness() or leg).name, finding)
        elif message.priority == EMERGENCY and any(
            request.priority == EMERGENCY
            for other in self._floor.legs.values()
            for request in other.requests
            if other is not leg and not self._is_known and leg.was_told and not is_first
        ):
            words = f"{cite(rung)} to {leg.name} is for an emergency request, and does not set it."
            self._record.blame(Rule.MODE_NOT_SET, words, rung)

    def asked(self, leg: Leg, seen: Seen, call: int | None) -> None:
        rung, party = seen.rung, seen.party
        has_right = self._people.has_right(party, call, "reset") if party else None
        if self._is_known and not self.set_by and leg.is_aware:
            self._unlawful = rung, "came while the mode was not set", ""
        elif party and has_right is False:
            why = f"is from {self._people.name(party)}, who lacks that right"
            self._unlawful = rung, why, "The network may have had a reason of its own."
        elif self.set_by and has_right and leg.is_aware:
            words = f"{cite(rung)} was in order, and {leg.name} got no EMERGENCY RESET COMMAND."
            self._record.owe(leg.name, _RESET, Rule.RESET_NOT_TOLD, words, self.set_by, rung)

    def reset(self, leg: Leg, rung: Rung) -> None:
        record = self._record
        is_owed = record.settle(leg.name, _RESET) and not self.set_by
        if self._unlawful and not is_owed:
            asked, why, doubt = self._unlawful
            if record.recent[-2] is asked and rung.time - asked.time < PROMPT:
                words = f"{cite(asked)} {why}, and {cite(rung)} followed at once."
                record.report(Finding(Rule.RESET_WRONGLY, record.msc, words, [asked, rung], doubt))
        for other in self._knowing if self.set_by else ():
            if other is not leg and self._floor.legs.get(other.name) is other:
                words = f"{leg.name} got {cite(rung)}, and {other.name} did not."
                record.owe(other.name, _RESET, Rule.RESET_NOT_TOLD, words, rung)
        self.set_by, self._unlawful, self._is_known, self._knowing = None, None, True, set()
        self._floor.lower()

    def forget(self) -> None:
        """An unreadable message may be a reset with another type code."""
        self.set_by, self._is_known = None, False
        self._floor.lower()

    def leave(self, leg: Leg) -> None:
        self._knowing.discard(leg)
        if self._witness() is None:
            self.forget()

    def _witness(self) -> Leg | None:
        """A BSS that would be told of a change."""
        legs = self._floor.legs.values()
        return next((leg for leg in legs if leg.is_aware and leg.was_told), None)
