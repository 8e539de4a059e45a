"""The fields that each event and message has, and the values that can occur in a lab.

An expectation that can never match would let `expect no` pass unseen, so it is refused.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import fields
from enum import IntEnum, IntFlag
from ipaddress import ip_address
from typing import Any

from msc.anchor.register.vlr import VisitorLocationRegister
from msc.codec import bssap, bssmap, bssmap_ie, gcc, layer3, mm
from msc.codec import map as map_codec
from msc.codec.base import Priority, plain
from msc.codec.endpoint import Endpoint
from msc.codec.identity import CALL_PRIORITIES
from msc.config import Config
from msc.config.loader import suggest
from msc.control.operation import message_name

Matcher = Callable[[Any], bool]
MESSAGES = bssap.MESSAGES | map_codec.MESSAGES

_WHERE = "call bss cell subscriber"
_TALKER = f"{_WHERE} priority"
EVENTS = {
    "node.ready": "",
    "node.notice": f"{_TALKER} link S1 T3",
    "node.reloaded": "",
    "node.error": "link octets output count",
    "link.up": "link",
    "link.down": "link",
    "link.failed": "link bss cell",
    "bss.up": "bss",
    "bss.down": "bss",
    "bss.circuit": "bss circuits state",
    "message.ignored": f"{_WHERE} link octets",
    "message.noted": "call bss link octets",
    "message.discarded": "call bss link octets",
    "fault.injected": "bss action message",
    "subscriber.attached": "bss cell subscriber tmsi",
    "subscriber.detached": "bss cell subscriber",
    "subscriber.refused": "bss cell subscriber",
    "call.started": f"{_TALKER} dispatcher S1",
    "call.active": f"{_TALKER} S5",
    "call.joined": f"{_WHERE} group S2",
    "call.refused": f"{_WHERE} group cause dispatcher S2 D2 R1",
    "call.ended": "call cause S5 S7 T4 T5 T6 D4 B2 R1 R4",
    "area.up": "call bss priority_aware link_sharing S4",
    "area.down": "call bss S7",
    "area.held": "call bss T7",
    "cell.up": "call bss cell S5 R1",
    "cell.down": "call bss cell cause S7",
    "uplink.granted": f"{_TALKER} S3 S4 U2 U3",
    "uplink.rejected": f"{_TALKER} U4 U5 U9 B1 R2",
    "uplink.preempted": f"{_TALKER} U3",
    "uplink.seized": "call priority U9 R2",
    "uplink.released": f"{_TALKER} cause U7 U9 S6 M3 R2",
    "uplink.withdrawn": f"{_TALKER} U6 U8 U9 M2",
    "uplink.repeated": "call U8",
    "uplink.discarded": "call bss priority octets U6 U7",
    "talker.confirmed": f"{_TALKER} U6",
    "talker.channel": f"{_TALKER} channel S6 M3",
    "talker.status": f"{_TALKER} cause diagnostics state attributes",
    "talker.moved": f"{_TALKER} M2",
    "handover.started": f"{_TALKER} target channel M2",
    "handover.failed": f"{_TALKER} target M2",
    "emergency.set": f"{_TALKER} S3 E1",
    "emergency.reset": "call bss subscriber E2",
    "emergency.discarded": "call bss subscriber E2",
    "termination.accepted": f"{_TALKER} dispatcher T4 T5 D4",
    "termination.rejected": f"{_TALKER} dispatcher cause T1 T3 D4",
    "termination.discarded": f"{_TALKER} T1 T2 T5",
    "dispatcher": "call dispatcher action information digits D1 D2 D3 D4",
    "voice.dropped": "call outcome V2",
}
"""Each kind's fields beside `reason`, then the rules that it may name."""
_CHANGE_FIELDS = {
    "calling": "group",
    "idle": "cause group",
    "termination-rejected": "cause",
    "talking": "attributes",
    "hears": "speaker",
}
STATUSES = ("idle", "calling", "listening", "requesting", "talking", "terminating")

_CHOICES = {
    "direction": ("sent", "received"),
    "status": STATUSES,
    "channel": ("group", "dedicated", "unknown"),
    "call_priority": CALL_PRIORITIES,
    "outcome": ("junk", "stranger", "not_talker", "duplicate", "late", "unsent"),
}
_ACTIONS = {
    "dispatcher": ("informed", "joined", "left", "speaking", "silent", "dtmf"),
    "fault.injected": ("drop", "delay", "duplicate", "replace"),
}
_FLAGS = {"broadcast", "priority_aware", "link_sharing", "emergency_mode"}
_OCTETS = {"octets", "tmsi", "diagnostics"}
_CELL_LISTS = ("established", "to_be_established", "released", "not_established", "preferred_cells")
_OUTSIDE_CALLS = re.compile(
    "^(RESET|IDENTITY|LOCATION UPDATING|TMSI|COMMON ID|CM SERVICE (REQ|ACC)|OVERLOAD|PAGING)"
    "|BLOCK|CIRCUIT"
)
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def event_fields(kind: str) -> dict[str, object]:
    words = EVENTS[kind].split()
    known: dict[str, object] = dict.fromkeys(word for word in words if word.islower())
    return known | {"reason": None} | ({"rule": None} if rules_of(kind) else {})


def rules_of(kind: str) -> list[str]:
    return [word for word in EVENTS[kind].split() if word.isupper()]


def change_fields(change: str) -> dict[str, object]:
    return dict.fromkeys(f"{_TALKER} status reason {_CHANGE_FIELDS.get(change, '')}".split())


def message_fields(name: str) -> dict[str, object]:
    """With the type that each is declared with. A carried message's fields count too."""
    kinds: list[Any] = [MESSAGES[name]] if name in MESSAGES else []
    if any(f.name == "layer3" for kind in kinds for f in fields(kind)):
        kinds[:0] = [k for k in bssap.MESSAGES.values() if issubclass(k, layer3.Layer3)]
    known: dict[str, object] = {}
    for field in (field for kind in kinds for field in fields(kind)):
        known[field.name] = f"{known.get(field.name, '')} {field.type}"
    if known.keys() & {"reference", "group"}:
        known |= {"call_priority": None, "broadcast": None}
    return known | {"call": None, "direction": None}


def _number(text: str) -> int:
    if not re.fullmatch(r"\d{1,20}|0x[0-9a-f]{1,20}", text, re.ASCII):
        raise ValueError("write a number, such as 9 or 0x09")
    return int(text, 16 if text.startswith("0x") else 10)


def _word(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.lower())


def _one_of(text: str, choices: Iterable[str]) -> Matcher:
    choices = list(choices)
    if not (fitting := [choice for choice in choices if _word(choice) == _word(text)]):
        raise ValueError(suggest(text, choices))
    exact = [choice for choice in fitting if choice.lower() == text.lower()]
    return lambda found: found in (exact or fitting)


def _coded(text: str, *kinds: type[IntEnum]) -> int:
    """A number, its name, or both as a ladder prints them."""
    named = {member.name.lower(): int(member) for kind in kinds for member in kind}
    numbers = set()
    for part in text.split(":", 1):
        if part[:1].isdigit():
            numbers.add(_number(part))
        elif _word(part) in named:
            numbers.add(named[_word(part)])
        else:
            raise ValueError(suggest(part, named))
    if len(numbers) > 1:
        raise ValueError("its number and its name differ")
    return numbers.pop()


def _member(text: str, kind: type[IntEnum]) -> Matcher:
    if (number := _coded(text, kind)) not in list(kind):
        raise ValueError(suggest("", (member.name.lower() for member in kind)))
    return _equals(plain(kind(number)))


def _flags(text: str, kind: type[IntFlag]) -> Matcher:
    named = {str(flag.name).lower(): int(flag) for flag in kind}
    bits = 0
    for part in re.split(r"\s*[|,+]\s*", text):
        if not part[:1].isdigit() and _word(part) not in named:
            raise ValueError(suggest(part, named))
        bits |= _number(part) if part[:1].isdigit() else named[_word(part)]
    if bits > sum(named.values()):
        raise ValueError(suggest("", named))
    return _equals(plain(kind(bits)))


def _equals(wanted: object) -> Matcher:
    return lambda found: found == wanted


def _hex(text: str) -> Matcher:
    try:
        return _equals(bytes.fromhex(re.sub("^0x|^tmsi|:", "", text)).hex())
    except ValueError:
        raise ValueError("write whole octets in hex") from None


def _address(text: str) -> Matcher:
    host, _, port = text.rpartition(":")
    try:
        return _equals(str(Endpoint(str(ip_address(host.strip("[]"))), int(port))))
    except ValueError:
        raise ValueError("write an IP address and a port, such as 127.0.0.1:4000") from None


def _each(matchers: list[Matcher]) -> Matcher:
    return lambda found: (
        isinstance(found, list)
        and len(found) == len(matchers)
        and all(any(map(matches, found)) for matches in matchers)
    )


def _text(text: str) -> Matcher:
    """Digits may have lost their leading zeros on either side."""
    digits = text.lstrip("0") if text.isdigit() else None
    return lambda found: str(found).lower() == text or str(found).lstrip("0") == digits


class Vocabulary:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.has_raw_octets = False
        """Somebody sends octets of their own, which may name any call, cell or direction."""

    def matcher(self, what: str, field: str, declared: object, value: object) -> Matcher:
        """Raises ValueError for a value that the field cannot have."""
        given = plain(value)
        text = ",".join(map(str, given)) if isinstance(given, list) else str(given).strip()
        is_name = field in ("subscriber", "speaker", "bss", "dispatcher")
        with suppress(ValueError):
            if is_name:  # Somebody may be called None.
                return self._read(what, field, declared, text)
        if text.lower() in ("none", "false"):
            return lambda found: found is None or found is False or found == "none"
        try:
            return self._read(what, field, declared, text if is_name else text.lower())
        except ValueError as error:
            raise ValueError(f"{field} cannot be {text!r}; {error}") from None

    def _read(self, what: str, field: str, declared: object, text: str) -> Matcher:
        config, kinds = self.config, str(declared)
        match field:
            case "cause":
                return self._cause(what, text)
            case "call" if (
                what in MESSAGES and _OUTSIDE_CALLS.search(what) and not self.has_raw_octets
            ):
                raise ValueError(f"{what} comes outside any call")
            case "call" | "reference":
                return self._call(text)
            case "cell" | "target":
                return self._cell(text)
            case _ if field in _CELL_LISTS:
                return _each([self._cell(part) for part in text.split(",")])
            case "subscriber" | "speaker":
                return self._subscriber(text, field == "speaker")
            case "identity" | "imsi":
                return self._identity(text)
            case "bss":
                return _one_of(text, config.names.values())
            case "dispatcher":
                return _one_of(text, (d.name for g in config.group for d in g.dispatchers))
            case "priority" | "rejected_priority":
                return _member(text, Priority)
            case "state" if what == "bss.circuit":
                return _one_of(text, ("blocked", "unblocked"))
            case "state":
                return _member(text.replace(".", ""), gcc.State)
            case "attributes" | "features":
                return _flags(text, gcc.Attributes if field == "attributes" else bssmap_ie.Features)
            case "rule":
                return _one_of(text, rules_of(what))
            case "action":
                return _one_of(text, _ACTIONS[what])
            case "direction" if what in bssap.MESSAGES and not self.has_raw_octets:
                return _one_of(text, _directions(what))
            case "call_priority" if what == map_codec.PrepareGroupCall.NAME:
                return _equals(_number(text))
            case _ if field in _CHOICES:
                return _one_of(text, _CHOICES[field])
            case "layer3" | "apdu" | "message":
                return _equals(bssap.UNREADABLE if text == "unreadable" else message_name(text))
            case "rtp":
                return _address(text)
            case "circuits" | "call_ids":
                return _each([_equals(_number(part.strip())) for part in text.split(",")])
            case "group" | "area":
                number = _number(text)
                return lambda found: str(found) == str(number)
            case "segment":
                if not re.fullmatch(r"\d+/\d+:[\d,-]*", text):
                    raise ValueError("write it as a ladder does, such as 1/1:1-101,1-102")
            case _ if field in _FLAGS or "bool" in kinds:
                if text not in _TRUTH:
                    raise ValueError("write true or false")
                return lambda found: bool(found) is _TRUTH[text]
            case "classmark" if "int" in kinds and "bytes" in kinds and len(text) < 6:
                return _equals(_number(text))  # Classmark 1. Classmark 2 has three octets.
            case _ if field in _OCTETS or "bytes" in kinds:
                return _hex(text)
            case _ if "int" in kinds:
                return _equals(_number(text))
        return _text(text)

    def _cause(self, what: str, text: str) -> Matcher:
        kind = MESSAGES.get(what, type)
        if issubclass(kind, bssmap.Bssmap) or what in ("uplink.released", "cell.down"):
            number, limit = _coded(text, bssmap_ie.Cause), 0xFFFF
        elif issubclass(kind, mm.Mobility):
            number, limit = _coded(text, mm.Cause), 0xFF
        else:
            number, limit = _coded(text, mm.Cause, gcc.Cause), 0xFF
        if number > limit:
            raise ValueError(f"it goes up to {limit:#x}")
        return _equals(number)

    def _call(self, text: str) -> Matcher:
        """A group ID stands for each of the group's calls."""
        number, rows = _number(text), self.config.group
        named = [row for row in rows if row.reference == number]
        named = named or [row for row in rows if row.id == number]
        if not named and not self.has_raw_octets:
            raise ValueError(suggest(text, (str(row.reference) for row in rows)))
        wanted = {str(number), *(str(row.reference) for row in named)}
        wanted |= {f"group {row.id}" for row in named}
        return lambda found: str(found) in wanted

    def _cell(self, text: str) -> Matcher:
        """A message may name a cell by its CI alone, or many by their LAC."""
        if not re.fullmatch(r"[\d -]*|no cell", text):
            text = str(self.config.cell_named(text))
        text = "-".join(part.strip().lstrip("0") or "0" for part in text.split("-"))
        cells = self.config.bss_of_cell
        names = {str(cell) for cell in cells if text in (str(cell), str(cell.ci))}
        names |= {name.partition("-")[2] for name in names}
        is_vague = text == "no cell" or any(text == str(cell.lac) for cell in cells)
        if not (names or is_vague or self.has_raw_octets):
            raise ValueError(suggest(text, map(str, cells)))
        return lambda found: found in names or found == text

    def _subscriber(self, text: str, is_speaker: bool) -> Matcher:
        names = self.config.subscriber_names
        for imsi, name in names.items():
            if text.isdigit() and text.lstrip("0") == imsi.lstrip("0"):
                return _equals(name)
        if re.fullmatch(r"\d{6,15}", text) and not is_speaker and text not in names.values():
            return _text(text)  # A stranger.
        return _one_of(text, [*names.values(), *["unknown"] * is_speaker])

    def _identity(self, text: str) -> Matcher:
        """A subscriber's name stands for its IMSI and its TMSI."""
        if re.fullmatch(r"\d{6,17}", text):
            return _text(text)
        if tmsi := re.fullmatch(r"(?:tmsi ?(?:0x)?|0x)([0-9a-f]{1,8})", text):
            return _equals(f"TMSI {int(tmsi[1], 16):08x}")
        is_named = _one_of(text, self.config.subscriber_names.values())
        subscriber = next(s for s in self.config.subscriber if is_named(str(s)))
        own = VisitorLocationRegister(self.config.subscriber, False).tmsi_of(subscriber)
        return lambda found: found in (subscriber.imsi, str(own))


def _directions(message: str) -> tuple[str, ...]:
    if message in bssap.BOTH_WAYS:
        return "sent", "received"
    return ("sent",) if message in bssap.FROM_MSC else ("received",)
