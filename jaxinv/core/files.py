"""Hidden folders in which outputs are written, and what removes them after a killed run."""

import contextlib
import os
import platform
import shutil
import signal
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxinv.core.errors import InputError
from jaxinv.core.types import PathLike

# Locks on folders do not reach across a network file system, so each machine sweeps only its own.
_PREFIX = f".jaxinv-partial-{zlib.crc32(platform.node().encode()):08x}-"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[bool | None]:
    """Hold a lock that dies with the process. Yields False if it is taken, and None if there are no locks."""
    if sys.platform == "win32":
        yield None
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        held: bool | None = True
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            held = False if isinstance(error, BlockingIOError) else None
        yield held
    finally:
        os.close(handle)


@contextlib.contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """An empty folder on the file system of `parent`. It is removed afterwards, unless it was moved."""
    parent.mkdir(parents=True, exist_ok=True)
    sweep(parent)
    try:
        outer = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(parent)) from error
    try:
        with locked(outer):
            # mkdtemp's own folder is private to its owner; this one follows the umask.
            (outer / "new").mkdir()
            yield outer / "new"
    finally:
        with uninterrupted():
            shutil.rmtree(outer, ignore_errors=True)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, and move its file to `path` if the block succeeds."""
    path = Path(path).absolute()
    if _PREFIX in str(path):  # it is staged already
        yield path
        return
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder, a device or a pipe. Give the name of an ordinary file.")
    with staging(path.parent) as folder:
        yield folder / path.name
        move_into_place(folder, path)


def move_into_place(folder: Path, path: Path) -> None:
    """Move the staged file for `path` out of `folder`, after its side files, such as a .prj."""
    with uninterrupted():
        for name in sorted(os.listdir(folder), key=lambda name: name == path.name):
            os.replace(folder / name, path.parent / name)


def sweep(parent: Path) -> None:
    """Remove the staging folders in `parent` whose processes are dead."""
    for name in os.listdir(parent):
        if name.startswith(_PREFIX):
            folder = parent / name
            with contextlib.suppress(OSError):
                # An empty one may be in the instant between its creation and its lock.
                if any(folder.iterdir()) or time.time() - folder.stat().st_mtime > 60:
                    with locked(folder) as held:
                        if held:
                            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the end of the block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    before = {n: signal.signal(n, lambda n, _: received.append(n)) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if received:
            signal.raise_signal(received[0])
