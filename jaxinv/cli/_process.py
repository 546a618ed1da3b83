"""Savings that are safe only where a command has the process to itself, and ends with it."""

import contextlib
import ctypes
import gc
import importlib
import mmap
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib.machinery import PathFinder
from typing import Any

from jaxinv import memory_limit

FOR_REPORT = ("matplotlib.figure", "matplotlib.backends.backend_agg")  # for `importing`
# xarray imports these wherever they are installed, which takes half a second. Only a batch has a use for them.
_UNUSED = ("dask", "distributed")
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # glibc's options for malloc
_HEAP = 768 << 20  # bytes that are set aside. They take no memory until they are used.
_POPULATE_WRITE, _HUGE_PAGE = 23, 2 << 20  # Linux's advice to back pages with memory now, and their size
_PER_BYTE = 14  # bytes of heap that a fit usually takes, for each byte of its file


class _WithoutUnused(PathFinder):
    """Python's own search for modules, as it would be if the `_UNUSED` were not installed."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        return None if fullname in _UNUSED else super().find_spec(fullname, path, target)


def _swap_finder(old: Any, new: Any) -> None:
    sys.meta_path[:] = [new if finder is old else finder for finder in sys.meta_path]


def _reuse_memory(needed: int) -> None:
    """Have glibc keep freed arrays for the next ones. It would return them to the system, which clears them again.

    The heap gets huge pages, since XLA does not ask for them, and a fault on every small page is slow. The bytes that
    are `needed` are cleared on another core, while this one imports.
    """
    if sys.platform != "linux" or not hasattr(libc := ctypes.CDLL(None), "mallopt"):
        return
    libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
    libc.mallopt(_TRIM_THRESHOLD, _HEAP + (64 << 20))
    libc.mallopt(_ARENA_MAX, 1)
    libc.mallopt(_MMAP_MAX, 0)  # so that this one block extends the heap
    libc.valloc.restype = ctypes.c_void_p
    if block := ctypes.c_void_p(libc.valloc(ctypes.c_size_t(_HEAP))):
        libc.madvise(block, ctypes.c_size_t(_HEAP), getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL))
        libc.free(block)
        if needed >= _HUGE_PAGE:
            threading.Thread(
                target=_populate, args=(libc, block.value, min(needed, _HEAP)), daemon=True
            ).start()
    libc.mallopt(_MMAP_MAX, 65536)  # the default


def _populate(libc: Any, start: int, size: int) -> None:
    """Back a range with memory, which changes no content. In small steps, since each holds up any mmap."""
    for address in range(start, start + size - _HUGE_PAGE, _HUGE_PAGE):
        if libc.madvise(ctypes.c_void_p(address), ctypes.c_size_t(_HUGE_PAGE), _POPULATE_WRITE):
            return  # before Linux 5.14, or the heap has shrunk


def heap_needed(words: Sequence[str]) -> int:
    """The bytes to make ready for the command with these `words`; zero if its needs are not known.

    A file can be large for its unused columns, so this is never much of the memory that there is.
    """
    try:
        size = os.path.getsize(words[1]) if words[0] == "fit" else 0
        return int(min(_PER_BYTE * size, memory_limit() / 8))
    except (IndexError, OSError, ValueError):  # the command will say what is wrong
        return 0


@contextlib.contextmanager
def short_lived(*, needs_dask: bool, heap: int = 0) -> Iterator[None]:
    """Spare the block needless imports and searches for garbage, and spare the exit that follows the latter.

    `heap` is the `heap_needed`.
    """
    if not needs_dask:
        _swap_finder(PathFinder, _WithoutUnused)
    # Imports make half a million lasting objects, and by default Python searches for garbage after every 700.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, 20, 10)
    # A thread that comes back from NumPy or XLA would wait 5 ms for the interpreter.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(5e-4)
    _reuse_memory(heap)
    # After each call, OpenBLAS's idle threads would spin for a tenth of a second. This is 2**20 cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    try:
        yield
    finally:
        gc.freeze()
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)
        _swap_finder(_WithoutUnused, PathFinder)


@contextlib.contextmanager
def importing(*modules: str) -> Iterator[None]:
    """Import `modules` that will be needed later, while the block waits for compiled code. It must not import them."""

    def load() -> None:
        with contextlib.suppress(Exception):  # the import that needs it will say why
            for name in modules:
                importlib.import_module(name)

    thread = threading.Thread(target=load, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()
