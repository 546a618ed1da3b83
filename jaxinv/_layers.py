"""What the traceable and the convenient layer of every domain are built from."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxinv._errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as fixed at trace time. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX transformations can take and return."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def convenient(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in float64 and mark it as not traceable.

    Every public function without this mark is tested under jit, vmap, grad and CUDA lowering.
    Return NumPy arrays: a float64 JAX array is truncated once it is used outside the call.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    wrapper._convenient = True  # type: ignore[attr-defined]
    return wrapper


def traced(*arguments: Any) -> bool:
    """Whether any leaf of `arguments` is being traced, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def concrete() -> Any:
    """A context in which known values are computed at once, even inside a caller's `jit`.

    Outside one it does nothing: JAX's own context would also fold large arrays into the compiled code.
    """
    staging = traced(jax.lax.full((), 0) + 0)
    return jax.ensure_compile_time_eval() if staging else contextlib.nullcontext()


def dual(function: Callable[P, T]) -> Callable[P, T]:
    """Let one public name serve both layers.

    If any argument holds a JAX array, the call is traceable and follows its inputs' dtype. Otherwise it
    runs in float64 and returns NumPy arrays. `function` validates what is not `traced`.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((args, kwargs))):
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper


def to_numpy(tree: T) -> T:
    """Replace the concrete JAX arrays of a pytree by writable NumPy arrays."""
    return jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) and not traced(x) else x, tree)


def finite(values: Any, name: str, *, ndim: int | None = None) -> np.ndarray:
    """Return `values` as a float64 array, or name the first entry that is not a finite number."""
    try:
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimension(s), but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        index = ", ".join(map(str, bad[0]))
        raise InputError(f"{name} holds {len(bad)} NaN or infinite value(s), the first at index {index}.")
    return np.asarray(array)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def bucket(size: int, *, steps: int = 4, least: int = 16) -> int:
    """Round `size` up to one of `steps` sizes in each octave, so that new data seldom compile again."""
    if size <= least:
        return least
    unit = max(1, 2 ** math.floor(math.log2(size - 1)) // steps)
    return -(-size // unit) * unit


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> Any:
    """A context for batches of small factorizations, which BLAS threads slow a hundredfold on a busy machine.

    Wait for the results inside it.
    """
    return _blas().limit(limits=1, user_api="blas")


def memory_limit() -> float:
    """Bytes that a job may use: JAXINV_MEMORY_GB if set, else 80 % of the machine or its container."""
    if given := os.environ.get("JAXINV_MEMORY_GB"):
        try:
            return float(given) * 1e9
        except ValueError:
            raise InputError(f"JAXINV_MEMORY_GB must be a number, not {given!r}.") from None
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        total = min(total, int(text))
    return 0.8 * total


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, a job that needs more than `memory_limit` bytes."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB are available. "
            f"{remedy}"
        )
