"""Finds the Osmocom programs: in a Debian 13 root of their own, or else on the PATH."""

import os
import shutil
from pathlib import Path


def command(program: str) -> list[str] | None:
    """Return the command line for a program, with the Debian root's libraries if it is there."""
    root = Path(os.environ.get("VGCS_CACHE", "/var/cache/vgcs-msc"), "osmocom")
    binary = root / "usr/bin" / program
    loader = next(root.glob("usr/lib/*-linux-gnu/ld-linux*"), None)
    if loader and binary.exists():
        return [str(loader), "--library-path", str(loader.parent), str(binary)]
    return [found] if (found := shutil.which(program)) else None
