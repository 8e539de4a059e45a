"""Drive a lab from Python. What this module exports is the offered surface; see docs/python.md."""

from msc.codec.base import Priority
from msc.codec.bssmap import (
    ClearCommand,
    EmergencyResetCommand,
    EmergencyResetIndication,
    UplinkRejectCommand,
    UplinkReleaseCommand,
    UplinkReleaseIndication,
    UplinkRequest,
    UplinkRequestAcknowledge,
    UplinkRequestConfirmation,
)
from msc.codec.bssmap import UplinkSeizedCommand as UplinkSeized
from msc.control.operation import OperationError
from vgcs_lab.lab.journal import ExpectationError
from vgcs_lab.lab.lab import Lab

__all__ = [
    "ClearCommand",
    "EmergencyResetCommand",
    "EmergencyResetIndication",
    "ExpectationError",
    "Lab",
    "OperationError",
    "Priority",
    "UplinkRejectCommand",
    "UplinkReleaseCommand",
    "UplinkReleaseIndication",
    "UplinkRequest",
    "UplinkRequestAcknowledge",
    "UplinkRequestConfirmation",
    "UplinkSeized",
]
