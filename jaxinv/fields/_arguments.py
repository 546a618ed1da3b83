"""Checks the arguments of `fit`, and lays them out as rows. Traced values are checked for shape only."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import traced
from jaxinv.fields._covariance import UNSET, Parameters, Stations
from jaxinv.fields._model import Data, read_coordinates
from jaxinv.fields._quantities import GRADIENTS

_LEAST = 8  # places, to choose parameters from
_CHOICES = {
    "kind": (None, "gravity", "magnetic"),
    "regularizer": ("lavrentiev", "cholesky"),
    "solver": ("auto", "dense", "fast"),
    "precision": ("double", "mixed"),
}


def choices(**given: Any) -> None:
    for name, value in given.items():
        if value not in _CHOICES[name]:
            raise InputError(f"{name} must be one of {', '.join(map(repr, _CHOICES[name]))}, not {value!r}.")


def survey(
    coordinates: Any, values: Any, sigma: Any, lines: Any, gradients: Mapping[str, Any] | None
) -> tuple[Any, Data, tuple[str, ...], tuple[Any, ...], np.ndarray, bool]:
    """The origin, the rows, their kinds, the lines' labels, where each row was given, and if values has columns."""
    axes = read_coordinates(coordinates)
    shape, count = axes[0].shape, axes[0].size
    if not count:
        raise InputError("There are no stations.")
    if unknown := set(gradients or ()) - set(GRADIENTS):
        raise InputError(f"gradients takes {', '.join(GRADIENTS)}, not {', '.join(map(repr, unknown))}.")
    measured = {"field": values} | {
        name: gradients[name] for name in GRADIENTS if gradients and name in gradients
    }
    arrays = [
        _numbers(array, "values" if name == "field" else name, len(measured) > 1)
        for name, array in measured.items()
    ]
    columns = arrays[0].ndim > len(shape)
    for name, array in zip(["values", *list(measured)[1:]], arrays):
        if array.shape[: array.ndim - columns] != shape or array.shape != arrays[0].shape or not array.size:
            raise InputError(f"The shape of {name} is {array.shape}, but that of the coordinates is {shape}.")
    xp = jnp if traced(arrays) else np
    stacked = xp.concatenate([array.reshape(count, -1) for array in arrays])
    given = np.concatenate(
        [np.full(count, True) if traced(a) else ~np.isnan(a).reshape(count, -1).any(axis=1) for a in arrays]
    ).nonzero()[0]
    if not given.size:
        raise InputError("All the values and gradients are NaN.")
    kind, at = np.divmod(given, count)

    # Whole numbers that float32 holds exactly, so that centring loses nothing in either precision.
    centre = [jax.lax.stop_gradient(a.mean()) if traced(a) else float(np.float32(a.mean())) for a in axes]
    east, north, up = (axis.ravel()[at] - middle for axis, middle in zip(axes, centre))
    labels, line = _lines(lines, shape)
    line = np.where(line[at] >= 0, line[at] + kind * len(labels), -1)
    variance = _variance(sigma, shape)[at] * (kind == 0)
    stations = Stations(east, north, up, kind, line, variance, np.zeros(at.size), np.ones(at.size))
    origin = (jnp if traced(centre) else np).asarray(centre)
    return origin, Data(stations, stacked[given]), tuple(measured), labels, given, columns


def _numbers(array: Any, name: str, gaps: bool) -> Any:
    if traced(array):
        return jnp.asarray(array)
    if not gaps:
        return finite(array, name)
    import pandas as pd

    missing = np.asarray(pd.isna(np.asarray(array))) | np.ma.getmaskarray(array)
    return np.where(missing, np.nan, finite(np.where(missing, 0, array), name))


def _variance(sigma: Any, shape: tuple[int, ...]) -> Any:
    sigma = _numbers(0.0 if sigma is None else sigma, "sigma", False)
    if sigma.shape not in ((), shape):
        raise InputError(f"sigma must be one number or have the shape {shape}, not {sigma.shape}.")
    if not traced(sigma) and (sigma < 0).any():
        raise InputError(f"sigma must not be negative, but it is at index {int(np.argmax(sigma < 0))}.")
    return (sigma**2 + np.zeros(shape, sigma.dtype)).ravel()


def _lines(lines: Any, shape: tuple[int, ...]) -> tuple[tuple[Any, ...], np.ndarray]:
    if lines is None or lines is False:
        return (), np.full(shape, -1).ravel()
    if traced(lines) or np.shape(lines) != shape:
        raise InputError(
            f"lines must hold one label, not traced, for each station: its shape must be {shape}."
        )
    import pandas as pd

    codes, labels = pd.factorize(np.ravel(lines))
    return tuple(np.asarray(labels).tolist()), codes


def parameters(
    given: Parameters | None, depths: Any, weights: Any, noise: Any, kinds: tuple[str, ...]
) -> Parameters:
    """The parameters that are set, checked; None for the others."""
    if given is not None and not isinstance(given, Parameters):
        raise InputError("parameters must be a jaxinv.fields.Parameters.")
    base = given or UNSET
    fields = {
        "depths": depths,
        "weights": weights,
        "noise": noise,
        "level_error": None,
        "position_error": None,
    }
    for name, value in fields.items():
        value = getattr(base, name) if value is None else value
        fields[name] = value = None if value is None else _numbers(value, name, False)
        if (
            value is not None
            and not traced(value)
            and ((value < 0) | (value == 0) & (name == "depths")).any()
        ):
            raise InputError(f"{name} must be positive, but it holds {value.min():g}.")
        if value is not None and name in ("noise", "level_error") and value.shape not in ((), (len(kinds),)):
            raise InputError(f"{name} must be one number, or one for each of: {', '.join(kinds)}.")
    if np.ndim(fields["position_error"]):
        raise InputError("position_error must be one number.")
    if (depths := fields["depths"]) is not None:
        fields["depths"] = depths = depths.reshape(-1)
        if not depths.size:
            raise InputError("depths must hold at least one depth.")
    if (weights := fields["weights"]) is not None:
        if weights.size % 2 or not weights.size or (depths is not None and weights.size != 2 * depths.size):
            raise InputError("weights must hold two numbers for each plane: its simple and its double layer.")
        if not traced(weights) and not weights.any():
            raise InputError("At least one of the weights must be above zero.")
        fields["weights"] = weights.reshape(-1, 2)
    return Parameters(**fields)


def misfit(limits: Any, data: Data, kinds: tuple[str, ...]) -> tuple[float, float] | None:
    if limits is None:
        return None
    pair = finite(limits, "The range of misfit")
    if pair.shape != (2,) or not 0 <= pair[0] < pair[1]:
        raise InputError("The range of misfit (--noise) must be two numbers with 0 <= MIN < MAX.")
    if data.values.shape[1] > 1 or len(kinds) > 1:
        raise InputError("A range of misfit needs one column of values, and no gradients.")
    return float(pair[0]), float(pair[1])


def enough(stations: Stations) -> None:
    """Refuse a survey with too few distinct places to choose parameters from."""
    places = stations.east + 1j * stations.north
    if np.unique(places[:1000]).size < _LEAST and (count := np.unique(places).size) < _LEAST:
        raise InputError(f"Too few stations: a fit needs {_LEAST} different places, and there are {count}.")
