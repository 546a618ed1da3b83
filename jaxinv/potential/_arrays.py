"""Moving between the geometry, which is known in float64 on the host, and the data, which may be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import traced
from jaxinv_kernels.arrays import array_module, bucket


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute at once and in float64, even while a caller is being traced."""
    staging = traced(jax.device_put(np.float32(0)))
    with jax.enable_x64(True), jax.ensure_compile_time_eval() if staging else contextlib.nullcontext():
        yield


def positions(points: Any, name: str = "points") -> np.ndarray:
    """An array (..., 3), from such an array or from a tuple (x, y, z)."""
    array = finite(points, name)
    if isinstance(points, tuple) and len(points) == 3:
        array = np.moveaxis(array, 0, -1)
    if array.ndim == 0 or array.shape[-1] != 3:
        raise InputError(f"{name} must hold x, y and z along its last axis, but its shape is {array.shape}.")
    return array


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with `dtype` for its floats and int32 for the rest. NumPy arrays stay NumPy arrays."""

    def convert(leaf: Any) -> Any:
        return array_module(leaf).asarray(
            leaf, dtype if np.dtype(getattr(leaf, "dtype", type(leaf))).kind == "f" else np.int32
        )

    return jax.tree.map(convert, tree)


def over_batch(function: Callable[[Any], Any], tree: Any, shape: tuple[int, ...]) -> Any:
    """Apply `function` to each member of a pytree whose leaves start with the axes `shape`."""
    for _ in shape:
        function = jax.vmap(function)
    return function(tree)


def padded(rows: np.ndarray) -> np.ndarray:
    """`rows` repeated up to a common size, so that other points seldom compile again."""
    return rows[np.arange(bucket(len(rows), least=32)) % len(rows)]
