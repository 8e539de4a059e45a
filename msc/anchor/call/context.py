"""What each part of a call is given to work with."""

from dataclasses import dataclass, field

from msc.anchor.register.vlr import VisitorLocationRegister
from msc.config import model
from msc.events import Events
from msc.timers import Timer, Timers


@dataclass(frozen=True, slots=True)
class Context:
    settings: model.Msc
    timeouts: model.Timeouts
    timers: Timers
    events: Events
    vlr: VisitorLocationRegister
    emergencies: set[int] = field(default_factory=set)
    """The references of the calls in emergency mode."""

    def timer(self) -> Timer:
        return Timer(self.timers)

    def back_off(self, failures: int) -> float:
        """S7: the wait before the next try doubles with each failure."""
        return min(self.timeouts.retry * (1 << min(failures - 1, 20)), self.timeouts.retry_max)
