"""The time of a lab's events. It looks like the time of day, but it never steps.

It is the host's monotonic clock plus an offset that is taken once. A lab passes its offset to the
nodes that it starts, so that their times can be compared. A node that runs by itself uses the time
of day instead, as the logs of the equipment beside it do.
"""

import os
import time
from collections.abc import Callable

_VARIABLE = "_VGCS_LAB_CLOCK_OFFSET"
_OFFSET = float(os.environ.get(_VARIABLE) or time.time() - time.monotonic())
FOR_CHILDREN = {_VARIABLE: repr(_OFFSET)}
"""The environment that gives a child process the same `now`."""


def now() -> float:
    return time.monotonic() + _OFFSET


def clock_of_process() -> Callable[[], float]:
    return now if _VARIABLE in os.environ else time.time
