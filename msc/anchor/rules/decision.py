"""The result of applying a rule."""

from typing import NamedTuple


class Decision(NamedTuple):
    is_accepted: bool
    rule: str
    """The rule's name in docs/conformance.md."""
    reason: str
    cause: int | None = None
    """The cause value in the answer to a refused message. None means that the message gets no
    answer, except for UPLINK REQUEST, which then gets the cause "call control".
    """


def accept(rule: str, reason: str) -> Decision:
    return Decision(True, rule, reason)


def refuse(rule: str, reason: str, cause: int | None = None) -> Decision:
    return Decision(False, rule, reason, cause)


Rights = tuple[str, ...]
"""The rights of a subscriber or a dispatcher in one group. An unknown subscriber has None."""
