"""Threads for work that a CPU would leave on one core: small factorizations, compiling, and writing files."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_MOST = 8  # more would only wait for the interpreter's lock


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_context(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to run in another thread with the precision, the device and the settings of this one."""
    x64, device, context = jax.enable_x64.value, jax.default_device.value, contextvars.copy_context()

    def run(*arguments: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device) if device else contextlib.nullcontext():
            return context.copy().run(function, *arguments)

    return run


def on_all_cores(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function` of each item. It must wait for its results. The first item goes alone, so that it compiles once."""
    first, *rest = items
    results = [function(first)]
    if (count := min(cores(), _MOST, len(rest))) < 2:
        return results + list(map(function, rest))
    pool = ThreadPoolExecutor(count)
    try:
        return results + list(pool.map(in_this_context(function), rest))
    finally:
        pool.shutdown(cancel_futures=True)
