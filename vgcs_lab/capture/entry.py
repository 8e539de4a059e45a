"""One entry of a trace: the time, the ends and the text of a message."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """A message from `source` to `target`.

    A running lab also makes notes, which have no target, and headings, which have neither end.
    """

    time: float
    source: str | None
    target: str | None
    title: str
    detail: str = ""
    octets: bytes = b""
    frame: int | None = None
    """The number of the message's packet in a capture, counted from 1."""

    def with_text(self, title: str, detail: str) -> "Entry":
        return Entry(self.time, self.source, self.target, title, detail, self.octets, self.frame)
