"""Moving between the geometry, which is known in float64 on the host, and the data, which may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv_kernels.arrays import array_module


def positions(points: Any) -> np.ndarray:
    """An array (..., 3), from such an array or from a tuple (x, y, z)."""
    array = finite(points, "points")
    if isinstance(points, tuple) and len(points) == 3:
        array = np.moveaxis(array, 0, -1)
    if array.ndim == 0 or array.shape[-1] != 3:
        raise InputError(f"points must hold x, y and z along its last axis, but its shape is {array.shape}.")
    return array


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with `dtype` for its floats and int32 for the rest. NumPy arrays stay NumPy arrays."""

    def convert(leaf: Any) -> Any:
        is_float = np.dtype(getattr(leaf, "dtype", type(leaf))).kind == "f"
        return array_module(leaf).asarray(leaf, dtype if is_float else np.int32)

    return jax.tree.map(convert, tree)


def over_batch(function: Callable[[Any], Any], tree: Any, shape: tuple[int, ...]) -> Any:
    """Apply `function` to each member of a pytree whose leaves start with the axes `shape`."""
    for _ in shape:
        function = jax.vmap(function)
    return function(tree)
