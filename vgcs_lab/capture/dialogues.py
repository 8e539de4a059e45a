"""Picks the group call dialogues between MSCs out of the TCAP on a link."""

from contextlib import suppress

from msc.codec import map as map_codec
from msc.codec import tcap
from msc.codec.base import DecodeError
from vgcs_lab.capture.connections import Connection
from vgcs_lab.capture.stats import BoundedDict

TCAP_TAGS = b"\x61\x62\x64\x65\x67"
_OPERATIONS = {kind.CODE for kind in map_codec.MESSAGES.values()}


class DialogueTracker:
    def __init__(self) -> None:
        self._open = BoundedDict[tuple[str, bytes | None], Connection](16_384)
        self._pairs = BoundedDict[frozenset[str], None](4096)

    def find(self, source: str, target: str, data: bytes) -> Connection | None:
        """Return the dialogue of a TCAP message, or None if it belongs to another application."""
        pair = frozenset((source, target))
        try:
            package = tcap.decode(data)
        except DecodeError:
            return Connection() if pair in self._pairs else None
        dialogue = self._open.get((target, package.destination))
        codes = {c.code for c in package.components if c.kind in ("invoke", "result")}
        is_ours = package.context == map_codec.GROUP_CALL_CONTROL
        if not (dialogue or is_ours or (codes & _OPERATIONS and not package.context)):
            return None
        dialogue = dialogue or Connection()
        self._pairs.put(pair, None)
        if package.source:
            self._open.put((source, package.source), dialogue)
        with suppress(DecodeError):
            for component in package.components if dialogue.call is None else ():
                dialogue.call = getattr(map_codec.decode(component), "reference", dialogue.call)
        return dialogue
