"""Loads and runs a command. Loading takes a moment, during which Ctrl-C shows no traceback."""

import gc
import signal
from importlib import import_module


def launch(module: str) -> None:
    """Import `module` and call its `main`. The caller must not have imported anything large."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # Imports make little garbage, and collecting takes a fifth of their time.
    main = import_module(module).main
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, handler)
    main()
