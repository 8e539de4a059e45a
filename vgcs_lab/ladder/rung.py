"""One line of a ladder, and the words on it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from msc.codec import bssmap_ie, gcc
from msc.codec.bssap import MESSAGES
from msc.config import Config
from msc.control.operation import Json
from msc.events import Kind

HEADING = "heading"
_QUIET = {"channel_type", "classmark", "key_sequence", "codecs", "codec", "call_id", "requirement"}
_QUIET |= {"chosen_channel", "encryption", "rr_cause", "update_type", "identity_type", "token"}
_QUIET |= {"establishment", "ciphering", "number", "rtp", "diagnostics", "direction", "call", "ti"}
_QUIET |= {"event", "node", "time", "reason", "change", "link", "traceback", "octets"}
_UNDRAWN = {Kind.IGNORED, Kind.CELL_UP, Kind.AREA_UP, Kind.TALKER_CHANNEL, Kind.VOICE_DROPPED}
_UNDRAWN |= {Kind.LINK_UP, Kind.LINK_DOWN, Kind.READY, Kind.NOTICE, Kind.CONFIRMED}


@dataclass(frozen=True)
class Rung:
    """A message from `source` to `target`; with no target a note, and with neither a heading."""

    time: float
    source: str | None
    target: str | None
    title: str
    detail: str = ""


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def summary(name: str, fields: Json) -> str:
    """The fields that a reader of ladders looks for."""
    parts = []
    for key, value in fields.items():
        if key == "cause" and name in MESSAGES:
            family = MESSAGES[name].__module__
            with suppress(ValueError):
                if family.endswith("bssmap"):
                    value = bssmap_ie.Cause(value).name.lower()
                elif family.endswith("gcc"):
                    value = f"{value}:{gcc.Cause(value).name.lower()}"
        if key not in _QUIET and value is not None and value is not False:
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            parts.append(key if value is True else f"{key}={text}")
    return printable(" ".join(parts))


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
                rungs.append(Rung(when, *ends, name, summary(name, event["fields"])))
    return rungs


def parties_of(rungs: list[Rung]) -> list[str]:
    return list(dict.fromkeys(end for rung in rungs for end in (rung.target, rung.source) if end))
