"""Moving between the geometry, which is known in float64 on the host, and the data, which may be traced."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core import precision
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import floating
from jaxinv.core.pytrees import traced
from jaxinv_kernels.arrays import array_module

P = ParamSpec("P")
T = TypeVar("T")


def positions(points: Any) -> Any:
    """An array (..., 3), from such an array or from a tuple (x, y, z). It is NumPy's unless it is traced."""
    is_tuple = isinstance(points, tuple) and len(points) == 3
    array: Any
    try:
        if traced(points):
            array = floating(jnp.broadcast_arrays(*map(jnp.asarray, points)) if is_tuple else points)
        else:
            array = finite(points, "points")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be an array of numbers: {error}") from error
    if is_tuple:
        array = array_module(array).moveaxis(array, 0, -1)
    if array.ndim == 0 or array.shape[-1] != 3:
        raise InputError(f"points must hold x, y and z along its last axis, but its shape is {array.shape}.")
    return array


def measured_from(origin: Any, points: Any) -> Any:
    """``points - origin``. An origin in float64 is subtracted in two parts, so float32 points lose nothing."""
    if isinstance(points, np.ndarray):
        return points - origin
    coarse = np.asarray(origin, points.dtype)
    return jax.lax.optimization_barrier(points - coarse) - (np.asarray(origin) - coarse).astype(points.dtype)


def at_once(function: Callable[P, T]) -> Callable[P, T]:
    """With no traced argument, compute at once even inside a caller's `jit`, where the result is a constant."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with precision.at_once(args, kwargs):
            return function(*args, **kwargs)

    return wrapper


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
