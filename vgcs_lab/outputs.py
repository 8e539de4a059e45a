"""Writes the lab's output files. An earlier file is replaced only by a complete new one."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msc.config import ConfigError


class OutputError(ConfigError):
    """A file could not be written. That says nothing about the equipment under test."""


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(path, f"cannot write it: {error.strerror}") from None


def is_replaceable(path: Path) -> bool:
    """A pipe, a device and a file in a read-only folder can only be written in place."""
    if path.absolute().parent in (Path("/dev"), Path("/dev/fd")):
        return False  # It may stand for a file that is already open, as /dev/stdout does.
    return not path.exists() or (path.is_file() and os.access(path.resolve().parent, os.W_OK))


def _new_file_beside(target: Path) -> Path:
    partial = target.with_name(f".vgcs-{secrets.token_hex(4)}.partial")
    partial.touch(exist_ok=False)
    return partial


def check_writable(path: Path) -> None:
    """Raise OutputError if the file cannot be written. The file itself is not changed."""
    with _naming(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if not path.exists():
            _new_file_beside(Path(os.path.realpath(path))).unlink()
        elif not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def write(path: Path, chunks: Iterable[bytes]) -> None:
    with _naming(path):
        if not is_replaceable(path):
            with path.open("wb") as file:
                file.writelines(chunks)
            return
        target = Path(os.path.realpath(path))
        partial = _new_file_beside(target)
        try:
            with partial.open("wb") as file:
                file.writelines(chunks)
            if target.exists():
                shutil.copymode(target, partial)
            _move(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def _move(complete: Path, target: Path) -> None:
    try:
        complete.replace(target)
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EPERM):
            raise
        # The target is mounted into a container by itself, or belongs to another user.
        shutil.copyfile(complete, target)
