"""Threads for work that a CPU would leave on one core: small factorizations, compiling, and writing files."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_MOST = 8  # more would only wait for the interpreter's lock


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> Any:
    """A context for batches of small factorizations, which BLAS threads slow a hundredfold on a busy machine.

    Wait for the results inside it. The limit holds for the whole process.
    """
    return _blas().limit(limits=1, user_api="blas")


def in_this_context(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to run in another thread with the precision, the device and the settings of this one."""
    x64, device, context = jax.enable_x64.value, jax.default_device.value, contextvars.copy_context()

    def run(*arguments: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device) if device else contextlib.nullcontext():
            return context.copy().run(function, *arguments)

    return run


def on_all_cores(function: Callable[[Any], T], items: Sequence[Any], most: int = _MOST) -> list[T]:
    """`function` of each item, in at `most` so many threads. It must wait for its results."""
    if (count := min(cores(), most, len(items))) < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(in_this_context(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def together(*functions: Callable[[], Any]) -> list[Any]:
    """The results of functions that do not depend on each other. The first runs in this thread.

    BLAS has one thread meanwhile. None of the functions may factor a batch of matrices in one XLA operation: two of
    those at once can deadlock a CPU.
    """
    with serial_blas():
        if cores() < 2:
            return [function() for function in functions]
        pool, interrupted = ThreadPoolExecutor(len(functions)), False
        try:
            others = [pool.submit(in_this_context(function)) for function in functions[1:]]
            return [functions[0](), *(other.result() for other in others)]
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            pool.shutdown(wait=not interrupted)
