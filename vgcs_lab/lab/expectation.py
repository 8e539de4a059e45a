"""What a scenario or a test waits for: a message, an event, a mobile's change, or a state."""

from dataclasses import dataclass
from typing import Self

from bss_stub.mobile.mobile import CHANGES
from msc.codec import map as map_codec
from msc.codec.base import Message, plain
from msc.codec.bssap import standard_name
from msc.config import Config
from msc.config.loader import suggest
from msc.control.operation import Json, message_name
from msc.events import Kind
from vgcs_lab.lab import vocabulary
from vgcs_lab.lab.vocabulary import Matcher, Vocabulary

_STUB_EVENTS = ("node.", "link.", "bss.", "message.", "fault.", "voice.", "uplink.discarded")
_TCAP = {f"TC {kind}": f"TC-{kind}" for kind in ("END", "ABORT", "REJECT", "ERROR")}
_STATES = {
    "mobile": ((*vocabulary.STATUSES, "busy", "free"), "call cell priority state emergency_mode"),
    "MSC": (("idle", "busy", "free"), "call bss cell subscriber priority channel emergency_mode"),
    "BSS": (("up", "down"), ""),
}
"""What each kind of actor can be, and the fields of that."""


def flatten(event: Json) -> Json:
    """An event's fields; for a message, its own with the call and the direction."""
    if event.get("event") == Kind.MESSAGE:
        return {"call": event.get("call"), "direction": event["reason"], **event["fields"]}
    return event


def _kind_of(config: Config, actor: str) -> str:
    if actor in config.subscriber_names.values():
        return "mobile"
    if actor in config.names.values():
        return "MSC" if actor in config.mscs else "BSS"
    if actor.lower() == "not":
        raise ValueError("write 'expect no', not 'expect not'")
    names = [*config.names.values(), *config.subscriber_names.values()]
    raise ValueError(f"the lab has no {actor!r}; {suggest(actor, names)}")


def _subject(config: Config, actor: str, text: str) -> tuple[str, str, dict[str, object]]:
    """The sort, the name, and the fields that it has."""
    kind, lower = _kind_of(config, actor), " ".join(text.lower().split())
    if lower.startswith("is "):
        states, known = _STATES[kind]
        if lower[3:] not in states:
            raise ValueError(f"a {kind} cannot be {lower[3:]!r}; {suggest(lower[3:], states)}")
        known = "" if (kind, lower) == ("MSC", "is idle") else known
        return "state", lower[3:], dict.fromkeys(known.split())
    if kind == "mobile":
        if lower not in CHANGES:
            raise ValueError(f"a mobile has no change {lower!r}; {suggest(lower, CHANGES)}")
        return "change", lower, vocabulary.change_fields(lower)
    if "." in lower or lower == Kind.DISPATCHER:
        if lower not in vocabulary.EVENTS:
            raise ValueError(f"there is no event {lower!r}; {suggest(lower, vocabulary.EVENTS)}")
        if kind == "BSS" and not lower.startswith(_STUB_EVENTS):
            raise ValueError(f"{lower} is an event of an MSC: expect it there, with bss={actor}")
        if any(bss.name == actor and not bss.is_played for bss in config.bss):
            raise ValueError(f"{actor} is external and shows no events: expect a message of it")
        return "event", lower, vocabulary.event_fields(lower)
    name = _TCAP.get(standard_name(text)) or message_name(text)
    if name in (*map_codec.MESSAGES, *_TCAP.values()) and (kind == "BSS" or not config.relay):
        raise ValueError(f"{name} passes only between an anchor and a relay MSC")
    return "message", name, vocabulary.message_fields(name)


@dataclass(frozen=True)
class Expectation:
    actor: str
    sort: str
    """message, event, change or state. An actor's expectations of one sort are met in order."""
    what: str
    fields: Json
    matchers: dict[str, Matcher]
    node: str | None
    """The node whose events tell, if it is a particular one."""

    @classmethod
    def of(cls, words: Vocabulary, actor: str, what: object, wanted: Json) -> Self:
        """Raises ValueError for a name or a value that could never match."""
        config = words.config
        sort, name, known = _subject(config, actor, str(getattr(what, "NAME", what)))
        wanted = what.describe() | wanted if isinstance(what, Message) else wanted
        matchers = {}
        for field, value in wanted.items():
            is_any_events = sort != "message" and any(
                field in vocabulary.event_fields(kind) for kind in vocabulary.EVENTS
            )
            if field not in known and not (is_any_events and str(value).lower() == "none"):
                hint = suggest(field, sorted(known)) if known else "it has none"
                raise ValueError(f"{name} has no field {field!r}; {hint}")
            matchers[field] = words.matcher(name, field, known.get(field), value)
        node = None if sort == "change" else actor
        if sort == "message":
            node = next((config.msc_of(bss) for bss in config.bss if bss.name == actor), actor)
        return cls(actor, sort, name, plain(wanted), matchers, node)

    def concerns(self, event: Json) -> bool:
        """The event is of this actor and sort, whatever it says."""
        if self.sort == "change":
            return bool(event["event"] == Kind.MOBILE and event["subscriber"] == self.actor)
        if event["node"] != self.node or (event["event"] == Kind.MESSAGE) != (
            self.sort == "message"
        ):
            return False
        return self.actor == self.node or event["peer"] == self.actor

    def name_of(self, event: Json) -> str:
        """A message that is carried in another, as in COMPLETE LAYER 3 INFORMATION, counts too."""
        is_carried = self.sort == "message" and event["fields"].get("layer3") == self.what
        return self.what if is_carried else str(event[self.sort])

    def differences(self, event: Json) -> Json:
        """The event's values for the fields that are not as expected."""
        found = flatten(event)
        wrong = {
            name: found.get(name)
            for name, matches in self.matchers.items()
            if not matches(found.get(name))
        }
        if "call" in wrong and wrong["call"] is None:  # A set-up, say, which names its call itself.
            named = found.get("reference") or (found.get("group") and f"group {found['group']}")
            if self.matchers["call"](named):
                del wrong["call"]
        return wrong

    def matches(self, event: Json) -> bool:
        return (
            self.concerns(event)
            and self.name_of(event) == self.what
            and not self.differences(event)
        )

    def __str__(self) -> str:
        what = f"is {self.what}" if self.sort == "state" else self.what
        return " ".join([self.actor, what, *(f"{k}={v}" for k, v in self.fields.items())])


class InferredChange(Expectation):
    """A real phone's change, as its MSC's events show it. `node` is that MSC."""

    CHANGES = "attached", "talking"

    def concerns(self, event: Json) -> bool:
        is_its = event["node"] == self.node and event.get("subscriber") == self.actor
        return is_its and bool(self.name_of(event))

    def name_of(self, event: Json) -> str:
        """A caller talks once it has its channel, and any other once it is confirmed."""
        kind = event["event"]
        is_callers = kind == Kind.TALKER_CHANNEL and event["rule"] == "S6"
        if kind == Kind.CONFIRMED or (is_callers and event["channel"] != "unknown"):
            return "talking"
        return "attached" if kind == Kind.ATTACHED else ""
