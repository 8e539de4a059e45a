"""The faults that the audit can find, and its time limits in seconds."""

from enum import Enum

ANSWER_WINDOW = 1
"""If the MSC may discard a request, only a message within this time counts as the answer."""
REACTION_TIME = 3
"""The MSC has this long to inform or answer a BSS."""
MAX_TRANSIT = 7
"""After this time, no message is assumed to be still on its way."""
HANDOVER_TIME = 30
"""After this time, an MSC is not assumed to be still preparing a handover with another MSC."""

HIGHER_PRIORITY = "48.008 §3.1.24a.1"
"""The draft's clause that extends the published allocation to priorities above normal."""

_BSSMAP, _GCC = "GSM 08.08 v5.12.0 ", "TS 44.068 v17 "
_UPLINK, _ALLOCATION = _BSSMAP + "§3.1.24.1", _BSSMAP + "§3.1.24.1.1"
_RELEASE, _CLEARING = _BSSMAP + "§3.1.24.2", _BSSMAP + "§3.1.9.1"
_BSS_CLEARING, _RESPONSE = _BSSMAP + "§3.1.9.2", _BSSMAP + "§3.1.5.1.1"
_CALL_SETUP, _CELL_SETUP = _BSSMAP + "§3.1.21", _BSSMAP + "§3.1.22"
_BEARER, _TALKER_FLAG = _BSSMAP + "§3.2.1.1, §3.2.1.8", _BSSMAP + "§3.2.1.8"
_ORIGINATOR = "GSM 03.68 v5.1.0 §11.3.2"
_PRIORITY, _TERMINATION = "48.008 §3.1.24a.1.1.2", "43.068 §11.3.2.1"


class Rule(Enum):
    """Each value has the ID in docs/conformance.md, the clause, the rule's origin and a title."""

    TWO_TALKERS = "U4", _RELEASE, "published", "two talkers at once"
    NOT_HIGHER = "U4", _UPLINK, "published", "a grant at no higher priority"
    GRANTED_AGAIN = "U8", "", "ours", "a second grant to the BSS that holds the uplink"
    UNASKED = "U2", _ALLOCATION, "published", "a grant that nobody asked for"
    NOT_TOLD_BUSY = "U2", _ALLOCATION, "published", "a BSS was not told that the uplink is seized"
    NOT_TOLD_FREE = "U7", _RELEASE, "published", "a BSS was not told that the uplink is free"
    WRONG_PRIORITY = "U3", _PRIORITY, "draft", "a grant was announced with the wrong priority"
    NOT_PRE_EMPTED = "U3", _PRIORITY, "draft", "a pre-empted talker kept its connection"
    WRONG_REJECTED = "U4", "48.008 §3.1.24a.1.2", "draft", "a rejection named the wrong priority"
    NO_RIGHT = "U5", "48.008 §3.1.24a.1.2.2", "draft", "a priority was granted without the right"
    UNANSWERED = "U2", _UPLINK, "published", "an uplink request was never answered"
    ASKED_WHILE_BUSY = "U4", _UPLINK, "published", "a request for an uplink known as seized"
    UNGRANTED = "U2", _ALLOCATION, "published", "a talker was let on without a request"
    UNCONFIRMED = "U6", _ALLOCATION, "published", "a talker was never confirmed"
    MODE_NOT_SET = "E1", _PRIORITY, "draft", "emergency mode was not announced"
    MODE_NOT_REPEATED = "S7", "", "ours", "a BSS may not know of emergency mode"
    PRIORITY_NOT_TOLD = "S4", "", "ours", "a BSS that joined was not told the talker's priority"
    RESET_NOT_TOLD = "E2", "48.008 §3.1.24a.4", "draft", "a BSS was not told of an emergency reset"
    RESET_WRONGLY = "E2", "48.008 §3.1.24a.4.1", "draft", "an emergency reset was wrongly accepted"
    WRONG_TERMINATOR = "T3", _ORIGINATOR, "published", "a termination was wrongly accepted"
    NOT_THE_TALKER = (
        "T1",
        _ORIGINATOR,
        "published",
        "a termination without the uplink was accepted",
    )
    STALE_TERMINATION = "T2", _TERMINATION, "published", "a termination had the wrong priority"
    LOW_TERMINATION = "T5", _TERMINATION, "draft", "a termination was below the talker's priority"
    NOT_TERMINATED = "T4", _ORIGINATOR, "published", "the originator could not end the call"
    ENDED_UNANSWERED = "T4", _GCC + "§6.4.1", "published", "a call was cleared without TERMINATION"
    SETUP_UNANSWERED = "S5", _GCC + "§6.2.2", "published", "a mobile's set-up was never answered"
    BSS_SILENT = "S4", _CALL_SETUP, "published", "VGCS/VBS SETUP was never answered"
    CELL_SILENT = "S7", _CELL_SETUP, "published", "a cell's assignment was never answered"
    NOT_CLEARED = "T4", _CLEARING, "published", "a connection was never cleared"
    CLEAR_UNANSWERED = "T4", _CLEARING, "published", "CLEAR COMMAND was never answered"
    CLEAR_REQUEST_UNANSWERED = "T4", _BSS_CLEARING, "published", "CLEAR REQUEST was never answered"
    NO_BEARER = "S6", _BEARER, "published", "a speech request had no bearer"
    DROPPED_ON_JOIN = (
        "M2",
        _BSS_CLEARING,
        "published",
        "a talker that joined the group channel was dropped",
    )
    NO_TALKER_FLAG = "M2", _TALKER_FLAG, "published", "a talker was handed over as a listener"
    HANDOVER_UNANSWERED = "M2", _RESPONSE, "published", "HANDOVER REQUIRED got no outcome"
    NO_CAUSE = "", _BSSMAP + "§3.2.1", "published", "a message lacked its mandatory Cause"
    UNREADABLE = "", "", "ours", "a message could not be read"

    def __init__(self, id: str, clause: str, whose: str, title: str) -> None:
        self.id, self.clause, self.whose, self.title = id, clause, whose, title
