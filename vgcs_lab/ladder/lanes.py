"""Puts the lanes of a ladder in order."""

from collections.abc import Iterable

from msc.codec import bssap
from msc.codec import map as map_codec
from msc.codec.base import Sender
from vgcs_lab.capture.entry import Entry


def parties_of(entries: Iterable[Entry]) -> list[str]:
    """Return the nodes in order of appearance, but first those that a message shows to be MSCs."""
    is_msc: dict[str, bool] = {}
    for entry in entries:
        is_map, sender = entry.title in map_codec.MESSAGES, bssap.SENDERS.get(entry.title)
        for node, proof in ((entry.target, Sender.BSS), (entry.source, Sender.MSC)):
            if node:
                is_msc[node] = is_msc.get(node, False) or is_map or sender is proof
    return sorted(is_msc, key=lambda party: not is_msc[party])
