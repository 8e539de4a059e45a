"""One line of a ladder, and the words on it."""

from collections.abc import Iterable
from dataclasses import dataclass

from msc.codec import bssap, uncoded
from msc.codec import map as map_codec
from msc.config import Config
from msc.control.operation import Json
from msc.events import Kind

HEADING = "heading"
_UNDRAWN = {Kind.IGNORED, Kind.CELL_UP, Kind.AREA_UP, Kind.TALKER_CHANNEL, Kind.VOICE_DROPPED}
_UNDRAWN |= {Kind.LINK_UP, Kind.LINK_DOWN, Kind.READY, Kind.NOTICE, Kind.CONFIRMED}
_FROM_MSC = {*bssap.FROM_MSC, *map_codec.MESSAGES, "PAGING", "AUTHENTICATION REQUEST"}
_TO_MSC = {*bssap.MESSAGES, *uncoded.BSSMAP_FROM_BSS.values(), *map_codec.MESSAGES}
_TO_MSC -= {*bssap.FROM_MSC, *bssap.BOTH_WAYS, "OVERLOAD", "CONNECTIONLESS INFORMATION"}
_TO_MSC -= {name for name in _TO_MSC if name.startswith(("HANDOVER", "CONNECTION"))}


@dataclass(frozen=True)
class Rung:
    """A message from `source` to `target`; with no target a note, and with neither a heading."""

    time: float
    source: str | None
    target: str | None
    title: str
    detail: str = ""
    octets: bytes = b""
    frame: int | None = None
    """Its packet's number in a capture, counted from 1."""

    def worded(self, title: str, detail: str) -> "Rung":
        return Rung(self.time, self.source, self.target, title, detail, self.octets, self.frame)


def from_events(events: Iterable[Json], config: Config) -> list[Rung]:
    """The messages as the MSCs saw them, with their decisions in between."""
    rungs = []
    for event in sorted(events, key=lambda event: event["time"]):
        kind, node, when = event["event"], event["node"], event["time"]
        if kind == HEADING:
            rungs.append(Rung(when, None, None, event["reason"]))
        elif kind == Kind.FAULT or (node in config.mscs and kind not in {*_UNDRAWN, Kind.MESSAGE}):
            who = event.get("subscriber") or event.get("dispatcher") or event.get("cell")
            action = kind == Kind.DISPATCHER and event["action"]
            title = " ".join(filter(None, [event.get("rule"), kind, action]))
            about = ", ".join(filter(None, [who or event.get("bss"), event.get("priority")]))
            rungs.append(
                Rung(when, node, None, title, f"{about and f'({about}) '}{event['reason']}")
            )
        elif kind == Kind.MESSAGE and node in config.mscs:
            name, is_sent = event["message"], event["reason"] == "sent"
            ends = (node, event["peer"]) if is_sent else (event["peer"], node)
            if is_sent or event["peer"] not in config.mscs:
                rungs.append(
                    Rung(when, *ends, name, event["summary"], bytes.fromhex(event["octets"]))
                )
    return rungs


def parties_of(rungs: Iterable[Rung]) -> list[str]:
    """The MSCs first, as far as the messages tell, and else in order of appearance."""
    is_msc: dict[str, bool] = {}
    for rung in rungs:
        for end, sign in ((rung.target, _TO_MSC), (rung.source, _FROM_MSC)):
            if end:
                is_msc[end] = is_msc.get(end, False) or rung.title in sign
    return sorted(is_msc, key=lambda party: not is_msc[party])
