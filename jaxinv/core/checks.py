"""Checks of arguments, shared by every domain. Each raises an `InputError` that names the argument."""

import re
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.core.pytrees import traced
from jaxinv_kernels.arrays import array_module


def finite(values: Any, name: str, *, ndim: int | None = None) -> np.ndarray:
    """Return `values` as a float64 array, or name the first entry that is not a finite number."""
    if traced(values):
        raise InputError(f"{name} cannot be traced. Pass a NumPy value, or close over it.")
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


def finite_or_traced(values: Any, name: str) -> Any:
    """`finite`, unless `values` is traced and so cannot be looked at."""
    return jnp.asarray(values) if traced(values) else finite(values, name)


def all_positive(values: Any, name: str, *, zero: bool = False) -> Any:
    """`finite_or_traced`, with every value above zero or, with `zero`, not below it."""
    array = finite_or_traced(values, name)
    if not traced(array) and (wrong := np.flatnonzero(array < 0 if zero else array <= 0)).size:
        where = f" at index {wrong[0]}" if array.ndim else ""
        rule = "not be negative" if zero else "be positive"
        raise InputError(f"{name} must {rule}, but it is {array.flat[wrong[0]]:g}{where}.")
    return array


def positive(value: Any, name: str, *, zero: bool = False) -> float:
    """`value` as one number above zero or, with `zero`, not below it."""
    return float(all_positive(finite(value, name, ndim=0), name, zero=zero))


def one_of(value: Any, options: Collection[Any], name: str) -> None:
    """Refuse a `value` that is not among the `options`."""
    if value not in list(options):
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def standard_errors(sigma: Any, shape: tuple[int, ...], *, zero: bool = False) -> Any:
    """`sigma`, given as one number or one for each datum, checked and broadcast to `shape`."""
    sigma = all_positive(sigma, "sigma", zero=zero)
    if sigma.shape not in ((), shape):
        raise InputError(f"sigma must be one number or have the shape {shape}, not {sigma.shape}.")
    return array_module(sigma).broadcast_to(sigma, shape)


def coordinate_axes(coordinates: Any) -> list[Any]:
    """Easting, northing and upward, of one shape. Those that are not traced are checked, and in float64."""
    if not hasattr(coordinates, "__len__") or len(coordinates) != 3 or hasattr(coordinates, "columns"):
        raise InputError("coordinates must be three arrays, (easting, northing, upward), not rows of points.")
    axes = [
        finite_or_traced(axis, name) for axis, name in zip(coordinates, ("easting", "northing", "upward"))
    ]
    try:
        shape = np.broadcast_shapes(*(axis.shape for axis in axes))
    except ValueError:
        shapes = ", ".join(str(axis.shape) for axis in axes)
        raise InputError(f"The coordinates' shapes differ: {shapes}.") from None
    return [array_module(axis).broadcast_to(axis, shape) for axis in axes]


def check_metres(coordinates: Any, remedy: str) -> None:
    """Refuse the stations of a survey that are surely in degrees, and warn of those that may be.

    They surely are if their columns are named so, or if in metres they would spread over a map ten times
    narrower than their relief. They may be if they form a small patch far from the origin, because the grid of
    a small site starts near it.
    """
    east, north, up = axes = coordinate_axes(coordinates)
    if traced(axes) or east.size < 2 or east.min() < -180 or east.max() > 360 or np.abs(north).max() > 90:
        return
    named = any(
        re.match(r"(?i)(lon|lat)(g?itude|g)?(\b|_)", str(getattr(a, "name", ""))) for a in coordinates
    )
    extent = max(np.ptp(east), np.ptp(north))
    spread = np.linalg.matrix_rank(np.cov([east.ravel(), north.ravel()]), rtol=1e-3) == 2  # unlike a borehole
    if named or (spread and np.ptp(up) > 10 * extent):
        raise InputError(
            f"The coordinates look like longitudes and latitudes, but must be in metres. {remedy}"
        )
    if 0 < extent < max(np.abs(east).min(), np.abs(north).min(), np.ptp(up)):
        warn(f"The coordinates could be degrees, but were taken as metres, {extent:.3g} m across. {remedy}")


def on_ground(coordinates: Any, scale: tuple[float, float]) -> Any:
    """(easting, northing, upward) on a map of this `scale`, as metres on the ground."""
    if scale == (1.0, 1.0):
        return coordinates
    return [coordinates[0] / scale[0], coordinates[1] / scale[1], coordinates[2]]
