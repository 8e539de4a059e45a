"""Drive a lab from Python. The names in `__all__` are the public API; see docs/python.md.

They are imported on first use, so that `vgcs-lab` can take over Ctrl-C before it loads anything.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(_MODULES.get(name, "msc.codec.bssmap"))
        return getattr(module, "UplinkSeizedCommand" if name == "UplinkSeized" else name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]


_MODULES = {
    "ExpectationError": "vgcs_lab.lab.journal",
    "Lab": "vgcs_lab.lab.lab",
    "OperationError": "msc.control.operation",
    "Priority": "msc.codec.base",
}
"""Where each name is defined. The names that are not listed here are BSSMAP messages."""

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
