"""The subscribers of the configuration, guests, and their TMSIs."""

from collections.abc import Iterable
from random import Random

from msc.codec.identity import Identity, Imei, Tmsi
from msc.config.model import Subscriber

MAX_GUESTS = 10_000


class Subscribers:
    def __init__(self, configured: Iterable[Subscriber], accept_unknown: bool, random: Random):
        self._accept_unknown = accept_unknown
        self._random = random
        self._guests: dict[str, Subscriber] = {}
        self._imsis: dict[int, str] = {}
        self._tmsis: dict[str, list[Tmsi]] = {}
        """Until a mobile confirms its new TMSI, the one before is valid too."""
        self.load(configured)

    def load(self, configured: Iterable[Subscriber]) -> None:
        self._configured = {subscriber.imsi: subscriber for subscriber in configured}
        for imsi in self._tmsis.keys() - self._configured.keys() - self._guests.keys():
            self._keep(imsi, 0)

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
            self._keep(self._guests.pop(next(iter(self._guests))).imsi, 0)
        return self._guests.setdefault(identity, Subscriber(imsi=identity))

    def allocate(self, subscriber: Subscriber) -> Tmsi:
        """Random, so that one from before a restart is unlikely to name somebody else."""
        while (tmsi := Tmsi(self._random.randrange(1, 2**30))) in self._imsis:
            pass
        self.adopt(tmsi, subscriber)
        return tmsi

    def adopt(self, tmsi: Tmsi, subscriber: Subscriber) -> None:
        """Take note of a TMSI, such as one that a mobile has kept from before our restart."""
        if tmsi not in self._imsis:
            self._keep(subscriber.imsi, 1)
            self._imsis[tmsi] = subscriber.imsi
            self._tmsis.setdefault(subscriber.imsi, []).append(tmsi)

    def commit(self, subscriber: Subscriber) -> None:
        self._keep(subscriber.imsi, 1)

    def _keep(self, imsi: str, newest: int) -> None:
        held = self._tmsis.get(imsi, [])
        while len(held) > newest:
            del self._imsis[held.pop(0)]
        if not held:
            self._tmsis.pop(imsi, None)
