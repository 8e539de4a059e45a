"""A call as the wire shows it: its connections, its BSSs and its talkers."""

from dataclasses import dataclass, field
from math import inf

from msc.codec.base import NORMAL, Priority
from msc.codec.bssmap_ie import Features
from msc.codec.identity import Cell
from msc.config import Config
from vgcs_lab.audit.record import Finding
from vgcs_lab.audit.rules import GRACE, Rule
from vgcs_lab.capture.connections import Party
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.subjects import Subjects


@dataclass(eq=False)
class Line:
    """An SCCP connection of a call."""

    bss: str
    first: Rung
    duties: dict[Rule, tuple[float, Finding]] = field(default_factory=dict)
    """What must still come on it, however late, and since when."""
    is_cleared: bool = False
    is_joining: bool = False
    """Its mobile is on the way to the group channel."""
    assigned: float = -inf
    """When the BSS answered its ASSIGNMENT REQUEST; infinity while that is open."""

    def is_in_assignment(self, now: float) -> bool:
        """As far as the MSC knows, which may not have the answer yet."""
        return not self.is_cleared and now <= self.assigned + GRACE


@dataclass(eq=False)
class Request:
    rung: Rung
    priority: Priority
    party: Party
    cell: Cell | None
    is_named: bool
    is_crossed: bool = False
    """Its BSS has sent a release since, which the MSC may take for this talker's."""
    repeats: "Talk | None" = None
    queued_until: float = 0
    """When the last of the requests ahead of it was answered."""
    has_arrived: bool = False
    """A request behind it was answered, so this one is not still on its way."""


@dataclass(eq=False)
class Leg:
    """A BSS in a call, with what it was last told."""

    line: Line
    features: Features
    is_aware: bool = False
    """It gets talker priorities."""
    is_ready: bool = False
    is_busy: bool | None = True
    """None if the wire leaves that open. A call starts seized."""
    priority: Priority = NORMAL
    seized: Rung | None = None
    """The SEIZED that stands: nothing since has shown that its talker is gone."""
    was_rejected: bool = False
    was_told: bool = False
    requests: list[Request] = field(default_factory=list)
    untold: list["Talk"] = field(default_factory=list)
    """Grants elsewhere that it has to be told of."""
    is_behind: bool = False
    joiner: Line | None = None
    """The last connection here whose mobile was sent to the group channel."""
    unfreed: Finding | None = None
    """A release that it has missed, if the next thing that it hears is SEIZED."""
    may_confirm: int = 1
    displaced: list[tuple[float, Priority]] = field(default_factory=list)
    """Talkers that have lost the uplink here, and whose release may still come."""

    @property
    def name(self) -> str:
        return self.line.bss

    @property
    def is_held(self) -> bool:
        """A mobile is on the way to the group channel, and needs the uplink to stay seized."""
        line = self.joiner
        return bool(self.is_busy and line and line.is_joining and not line.is_cleared)


@dataclass(eq=False)
class Talk:
    """One turn on the uplink."""

    bss: str
    start: Rung
    party: Party
    priority: Priority
    cell: Cell | None = None
    line: Line | None = None
    """Its dedicated connection."""
    asked: Rung | None = None
    is_sure: bool = True
    """False if the MSC may lawfully take it for ended."""
    is_confirmed: bool = True
    is_lowered: bool = False
    """By an emergency reset, after which either priority is its own."""
    is_originator: bool | None = None
    """As SET PARAMETER says."""
    freed: Rung | None = None
    """A RELEASE COMMAND to another BSS while it talked."""
    end: float | None = None
    way: list[str] = field(default_factory=list)
    """Where it was handed over to."""

    def has(self, priority: Priority) -> bool:
        return priority == self.priority or (self.is_lowered and priority == Priority.EMERGENCY)


class People:
    """Who is who, by the capture; and who may do what, by the configuration."""

    def __init__(self, subjects: Subjects, config: Config | None) -> None:
        self.config = config
        self._subjects = subjects
        self._rows = {row.imsi: row for row in config.subscriber} if config else {}
        self._groups = {group.reference: group.id for group in config.group} if config else {}

    def imsi(self, party: Party | None) -> str | None:
        identity = self._subjects.imsi(party.identity) if party else None
        return identity if isinstance(identity, str) else None

    def name(self, party: Party) -> str:
        imsi = self.imsi(party)
        return str(self._rows.get(imsi or "") or imsi or party.identity or "an unnamed mobile")

    def has_right(self, party: Party | None, call: int | None, right: str) -> bool | None:
        """None if the configuration does not say."""
        row = self._rows.get(self.imsi(party) or "")
        if row is None or call not in self._groups:
            return None
        return right in row.rights.get(self._groups[call], ())
