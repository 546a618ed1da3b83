"""Savings that are safe only where a command has the process to itself, and ends with it."""

import contextlib
import contextvars
import gc
import sys
from collections.abc import Iterator

OWN_PROCESS = contextvars.ContextVar("own_process", default=False)
"""Whether this is the jaxinv program, and not a call of `main` from Python."""
# xarray imports these wherever they are installed, which takes half a second. Only a batch has a use for them.
_UNUSED = ("dask", "distributed")


@contextlib.contextmanager
def short_lived() -> Iterator[None]:
    """Spare the block needless imports and searches for garbage, and spare the exit that follows the latter."""
    hidden = [name for name in _UNUSED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None marks a module as not installed
    # Imports make half a million lasting objects, and by default Python searches for garbage after every 700.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, 20, 10)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)
        for name in hidden:
            sys.modules.pop(name, None)
