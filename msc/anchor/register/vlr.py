"""The subscribers of the configuration, guests, and their TMSIs."""

from collections.abc import Iterable
from hashlib import blake2s

from msc.codec.identity import Identity, Imei, Tmsi
from msc.config.model import Subscriber

MAX_GUESTS = 10_000
_TMSIS = 2**30 - 1
"""The values above are left to the SGSN (TS 23.003 §2.4)."""


class VisitorLocationRegister:
    """A TMSI follows from the IMSI, so a mobile's TMSI outlasts a restart of the MSC."""

    def __init__(self, configured: Iterable[Subscriber], accept_unknown: bool) -> None:
        self._accept_unknown = accept_unknown
        self._guests: dict[str, Subscriber] = {}
        self._imsis: dict[int, str] = {}
        self._given: dict[str, Tmsi] = {}
        self._adopted: dict[str, Tmsi] = {}
        self.load(configured)

    def load(self, configured: Iterable[Subscriber]) -> None:
        self._configured = {subscriber.imsi: subscriber for subscriber in configured}
        for imsi in self._given.keys() - self._configured.keys() - self._guests.keys():
            self._forget(imsi)
        for imsi in sorted(self._configured):
            self._derive(imsi)

    def find(self, identity: Identity | None) -> Subscriber | None:
        imsi = self._imsis.get(identity) if isinstance(identity, int) else identity
        if imsi is None or isinstance(imsi, Imei):
            return None
        return self._configured.get(imsi) or self._guests.get(imsi)

    def admit(self, identity: Identity) -> Subscriber | None:
        """Find a subscriber, or let an unknown IMSI in as a member of no group."""
        if (found := self.find(identity)) or not self._accept_unknown:
            return found
        if type(identity) is not str or not 6 <= len(identity) <= 15:
            return None
        if len(self._guests) >= MAX_GUESTS:
            oldest = self._guests.pop(next(iter(self._guests))).imsi
            if oldest not in self._configured:
                self._forget(oldest)
        self._derive(identity)
        return self._guests.setdefault(identity, Subscriber(imsi=identity))

    def tmsi_of(self, subscriber: Subscriber) -> Tmsi:
        return self._given[subscriber.imsi]

    def adopt(self, tmsi: Tmsi, subscriber: Subscriber) -> None:
        """Know a mobile by a TMSI that we did not give it, until it has taken ours."""
        if tmsi not in self._imsis:
            self.disown(subscriber)
            self._imsis[tmsi], self._adopted[subscriber.imsi] = subscriber.imsi, tmsi

    def disown(self, subscriber: Subscriber) -> None:
        self._imsis.pop(self._adopted.pop(subscriber.imsi, -1), None)

    def _derive(self, imsi: str) -> None:
        if imsi not in self._given:
            number = int.from_bytes(blake2s(imsi.encode(), digest_size=4).digest())
            while (tmsi := Tmsi(number % _TMSIS + 1)) in self._imsis:
                number += 1
            self._imsis[tmsi], self._given[imsi] = imsi, tmsi

    def _forget(self, imsi: str) -> None:
        for held in (self._given, self._adopted):
            self._imsis.pop(held.pop(imsi, -1), None)
