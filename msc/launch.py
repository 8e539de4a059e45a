"""Starts the three commands. Loading one takes a moment, and Ctrl-C then shows no traceback."""

import gc
import signal
from importlib import import_module


def _launch(module: str) -> None:
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # Loading makes little garbage, and the search for it takes a fifth of the time.
    main = import_module(module).main
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, handler)
    main()


def vgcs_msc() -> None:
    _launch("msc.cli")


def vgcs_bss() -> None:
    _launch("bss_stub.cli")


def vgcs_lab() -> None:
    _launch("vgcs_lab.cli")
