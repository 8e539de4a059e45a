"""The faults that the audit can find, and its time limits in seconds."""

from enum import Enum

ANSWER_WINDOW = 1
"""If the MSC may discard a request, only a message within this time counts as the answer."""
REACTION_TIME = 3
"""The MSC has this long to inform or answer a BSS."""
MAX_TRANSIT = 7
"""After this time, no message is assumed to be still on its way."""

_ALLOCATION, _PRIORITY = "48.008 §3.1.24.1.1", "48.008 §3.1.24a.1.1.2"
_TERMINATION, _CLEARING = "43.068 §11.3.2.1", "48.008 §3.1.9"


class Rule(Enum):
    """Each value has the ID in docs/conformance.md, the clause, the rule's origin and a title."""

    TWO_TALKERS = "U4", "48.008 §3.1.24a.1", "draft", "two talkers at once"
    NOT_HIGHER = "U4", "48.008 §3.1.24a.1", "draft", "a grant at no higher priority"
    GRANTED_AGAIN = "U8", "", "ours", "a second grant to the BSS that holds the uplink"
    UNASKED = "U2", _ALLOCATION, "draft", "a grant that nobody asked for"
    NOT_TOLD_BUSY = "U2", _ALLOCATION, "draft", "a BSS was not told that the uplink is seized"
    NOT_TOLD_FREE = "U7", "48.008 §3.1.24.2", "draft", "a BSS was not told that the uplink is free"
    WRONG_PRIORITY = "U3", _PRIORITY, "draft", "a grant was announced with the wrong priority"
    NOT_PRE_EMPTED = "U3", _PRIORITY, "draft", "a pre-empted talker kept its connection"
    NO_RIGHT = "U5", "48.008 §3.1.24a.1.2.2", "draft", "a priority was granted without the right"
    UNANSWERED = "U2", "48.008 §3.1.24.1", "draft", "an uplink request was never answered"
    ASKED_WHILE_BUSY = "U4", "48.008 §3.1.24a.1", "draft", "a request for an uplink known as seized"
    UNGRANTED = "U2", _ALLOCATION, "draft", "a talker was let on without a request"
    UNCONFIRMED = "U6", _ALLOCATION, "draft", "a talker was never confirmed"
    MODE_NOT_SET = "E1", _PRIORITY, "draft", "emergency mode was not announced"
    MODE_NOT_REPEATED = "S7", "", "ours", "a BSS may not know of emergency mode"
    PRIORITY_NOT_TOLD = "S4", "", "ours", "a BSS that joined was not told the talker's priority"
    RESET_NOT_TOLD = "E2", "48.008 §3.1.24a.4", "draft", "a BSS was not told of an emergency reset"
    RESET_WRONGLY = "E2", "48.008 §3.1.24a.4.1", "draft", "an emergency reset was wrongly accepted"
    WRONG_TERMINATOR = "T3", _TERMINATION, "published", "a termination was wrongly accepted"
    NOT_THE_TALKER = (
        "T1",
        _TERMINATION,
        "published",
        "a termination without the uplink was accepted",
    )
    STALE_TERMINATION = "T2", _TERMINATION, "published", "a termination had the wrong priority"
    LOW_TERMINATION = "T5", _TERMINATION, "draft", "a termination was below the talker's priority"
    NOT_TERMINATED = "T4", _TERMINATION, "published", "the originator could not end the call"
    ENDED_UNANSWERED = "T4", "44.068 §6.4.1", "published", "a call was cleared without TERMINATION"
    SETUP_UNANSWERED = "S5", "44.068 §6.2.2", "published", "a mobile's set-up was never answered"
    BSS_SILENT = "S4", "48.008 §3.1.21", "published", "VGCS/VBS SETUP was never answered"
    CELL_SILENT = "S7", "", "ours", "a cell's assignment was never answered"
    NOT_CLEARED = "T4", _CLEARING, "published", "a connection was never cleared"
    CLEAR_UNANSWERED = "T4", _CLEARING, "published", "CLEAR COMMAND was never answered"
    UNREADABLE = "", "", "ours", "a message could not be read"

    def __init__(self, id: str, clause: str, whose: str, title: str) -> None:
        self.id, self.clause, self.whose, self.title = id, clause, whose, title
