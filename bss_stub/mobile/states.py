"""The mobile's side of group call control (TS 44.068 §6), as tables."""

from enum import Enum, auto

from msc.codec import gcc
from msc.codec.gcc import Attributes, State

U0, U1, U2SL, U3, U4, U5, U0P, U2WR, U2R, U2WS, U2SR, U2NC = State
U2 = U2SL, U2WR, U2R, U2WS, U2SR, U2NC
ORIG, COMM, U_ATT, D_ATT = Attributes
NONE = Attributes(0)

ON_ENTRY = {
    # The parameters that are set, and those that keep their value. The others are cleared.
    U0: (NONE, NONE),  # §6.1.2.1.2
    U0P: (ORIG, NONE),  # §6.1.2.1.3
    U1: (ORIG | COMM, NONE),  # §6.1.2.1.4
    U3: (NONE, NONE),  # §6.1.2.1.6
    U4: (NONE, NONE),  # §6.1.2.1.7
    U5: (ORIG | COMM | D_ATT | U_ATT, NONE),  # §6.1.2.1.8
    U2SL: (COMM | D_ATT | U_ATT, ORIG),  # §6.1.2.1.9.1
    U2WR: (COMM | D_ATT, ORIG),  # §6.1.2.1.9.2
    U2R: (D_ATT, ORIG),  # §6.1.2.1.9.3
    U2WS: (D_ATT | U_ATT, ORIG),  # §6.1.2.1.9.4
    U2SR: (D_ATT | U_ATT, ORIG | COMM),  # §6.1.2.1.9.5
    U2NC: (D_ATT | U_ATT, ORIG),  # §6.1.2.1.9.6
}

TIMERS = {
    # Table 6.1. Each runs from the entry to its state, and its expiry aborts the call.
    U2NC: ("T(no channel)", 3),
    U0P: ("T(MM-est)", 7),
    U1: ("T(MM-est)", 7),  # Only after an immediate set-up.
    U5: ("T(term)", 10),
    U4: ("T(conn req)", 10),
}

INCONSISTENT = {
    # The parameters that SET PARAMETER may not set in each state (§6.1.2.1.11).
    U0: COMM,
    U3: ORIG | COMM,
    U4: ORIG | COMM,
    U2R: COMM,
    U2NC: COMM,
}


class Input(Enum):
    # From higher layers
    SET_UP = auto()
    IMMEDIATE_SET_UP = auto()
    JOIN = auto()
    TALK = auto()
    RELEASE_UPLINK = auto()
    TERMINATE = auto()
    # From lower layers
    MM_ESTABLISHED = auto()
    NOTIFICATION = auto()
    RR_IDLE = auto()
    RR_RECEIVE = auto()
    RR_TRANSMIT = auto()
    RR_DEDICATED = auto()
    # From the network
    CONNECT = auto()
    # TERMINATION, a timer's expiry, an abort or a release
    CLEAR = auto()


TRANSITIONS = {
    # The states in which an input counts, and the state that it leads to.
    Input.SET_UP: ((U0,), U0P),  # §6.2.2
    Input.MM_ESTABLISHED: ((U0P,), U1),  # §6.2.2
    Input.IMMEDIATE_SET_UP: ((U0,), U1),  # §6.2.2
    Input.CONNECT: ((U0P, U1), U2SL),  # §6.2.2
    Input.NOTIFICATION: ((U0,), U3),  # §6.2.3
    Input.JOIN: ((U3,), U4),  # §6.2.3
    Input.RELEASE_UPLINK: ((U2SL, U2SR), U2WR),  # §6.3.1.1
    Input.TALK: ((U2R, U2WR), U2WS),  # §6.3.1.1
    Input.RR_IDLE: ((U4, *U2), U2NC),  # §6.2.3, table 6.2
    Input.RR_RECEIVE: ((U4, *U2), U2R),
    Input.RR_TRANSMIT: ((U4, *U2), U2SR),
    Input.RR_DEDICATED: ((U4, *U2), U2SL),
    # §6.4.1, once COMM is set. TERMINATION REJECT undoes it.
    Input.TERMINATE: ((U0P, U1, *U2), U5),
    Input.CLEAR: (tuple(State), U0),  # §6.2.2.2, §6.4.1, §6.4.2
}

_IN_A_CALL = U0P, U1, *U2, U3, U4, U5
MESSAGES: dict[type[gcc.GroupControl], tuple[State, ...]] = {
    # What the network may send, and the states that it is compatible with (§7.4).
    gcc.Connect: (U0P, U1),  # §6.2.2
    gcc.Termination: _IN_A_CALL,  # §6.4.1
    gcc.TerminationReject: (U5,),  # §6.4.1
    gcc.GetStatus: _IN_A_CALL,  # §6.5.1.1
    gcc.SetParameter: _IN_A_CALL,  # §6.5.1.2
}
