"""Checks the arguments of `fit`, and lays them out as rows. Traced values are checked for shape only."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import all_positive, coordinate_axes, finite, finite_or_traced, standard_errors
from jaxinv.core.errors import InputError, argument
from jaxinv.core.pytrees import traced
from jaxinv.fields.covariance._prior import UNSET, Data, Parameters, Stations
from jaxinv.fields.derived._quantities import GRADIENTS

_LEAST = 8  # places, to choose parameters from


def survey(
    coordinates: Any,
    values: Any,
    sigma: Any,
    lines: Any,
    gradients: Mapping[str, Any] | None,
    main: str = "field",
) -> tuple[Any, Data, tuple[str, ...], tuple[Any, ...], np.ndarray, bool]:
    """The origin, the rows, their kinds, the lines' labels, where each row was given, and if values has columns.

    `sigma` belongs to the `main` quantity.
    """
    axes = coordinate_axes(coordinates)
    shape, count = axes[0].shape, axes[0].size
    if not count:
        raise InputError("There are no stations.")
    if unknown := set(gradients or ()) - set(GRADIENTS):
        raise InputError(f"gradients takes {', '.join(GRADIENTS)}, not {', '.join(map(repr, unknown))}.")
    measured = {"field": values} | {n: gradients[n] for n in GRADIENTS if gradients and n in gradients}
    names = ["values", *list(measured)[1:]]
    arrays = list(map(_with_gaps if gradients else finite_or_traced, measured.values(), names))
    columns = arrays[0].ndim > len(shape)
    for name, array in zip(names, arrays):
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

    # The origin is rounded to float32, so that centring loses nothing in either precision.
    centre = [jax.lax.stop_gradient(a.mean()) if traced(a) else float(np.float32(a.mean())) for a in axes]
    east, north, up = (axis.ravel()[at] - middle for axis, middle in zip(axes, centre))
    labels, line = _lines(lines, shape)
    line = np.where(line[at] >= 0, line[at] + kind * len(labels), -1)
    sigma = standard_errors(0.0 if sigma is None else sigma, shape, zero=True)
    variance = sigma.ravel()[at] ** 2 * (kind == list(measured).index(main))
    zero = np.zeros(at.size)
    stations = Stations(east, north, up, kind, line, variance, zero, zero + 1, zero, zero)
    origin = (jnp if traced(centre) else np).asarray(centre)
    return origin, Data(stations, stacked[given]), tuple(measured), labels, given, columns


def _with_gaps(array: Any, name: str) -> Any:
    """The numbers of a joint fit, in which NaN marks what a station did not measure."""
    if traced(array):
        return jnp.asarray(array)
    import pandas as pd

    missing = np.asarray(pd.isna(np.asarray(array))) | np.ma.getmaskarray(array)
    return np.where(missing, np.nan, finite(np.where(missing, 0, array), name))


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
    by_hand = {"depths": depths, "weights": weights, "noise": noise}
    fields = vars(given or UNSET) | {name: value for name, value in by_hand.items() if value is not None}
    drape = fields.pop("drape") if depths is None else ()  # depths given by hand are those of flat planes
    fields.pop("drape", None)
    strike = bool(fields.pop("strike"))
    for name, value in fields.items():
        if value is not None:
            fields[name] = value = all_positive(value, name, zero=name not in ("depths", "drift_length"))
            if name in ("noise", "level_error") and value.shape not in ((), (len(kinds),)):
                raise InputError(f"{name} must be one number, or one for each of: {', '.join(kinds)}.")
    for name in ("position_error", "drift", "drift_length"):
        if np.ndim(fields[name]):
            raise InputError(f"{name} must be one number.")
    if (fields["drift"] is None) != (fields["drift_length"] is None):
        raise InputError("drift and drift_length go together: give both, or neither.")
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
    flat = Parameters(**fields)
    return dataclasses.replace(flat, drape=_drape(drape, flat), strike=strike)


def _drape(spacings: Any, flat: Parameters) -> tuple[float, ...]:
    """The spacings of draped sources, checked against the depths. Empty if all planes are flat."""
    if not (spacings := all_positive(np.ravel(spacings), "drape", zero=True)).any():
        return ()
    if not is_complete(flat):
        raise InputError("drape needs the depths, the weights and the noise too.")
    if spacings.size != flat.depths.size or spacings.all():
        raise InputError("drape must hold a spacing for each plane, and zero for at least one that is flat.")
    if not traced(flat.depths) and (spacings > 1.5 * flat.depths).any():
        raise InputError("The sources of a draped layer must be spaced by less than 1.5 times its depth.")
    return tuple(spacings.tolist())


def is_complete(given: Parameters) -> bool:
    """Whether nothing is left to choose."""
    return all(field is not None for field in (given.depths, given.weights, given.noise))


def completed(given: Parameters) -> Parameters:
    """Where the planes and the noise are set by hand, the errors of line data are zero unless set too."""
    unset = [name for name in ("level_error", "position_error") if getattr(given, name) is None]
    return dataclasses.replace(given, **dict.fromkeys(unset, 0.0))  # type: ignore[arg-type]


def made_usable(given: Parameters, *others: Any) -> tuple[Any, Any]:
    """The arguments with a one for each traced number that is not finite, or depth that is not positive; and whether
    there was none."""
    if traced(given.depths):
        given = dataclasses.replace(given, depths=jnp.where(given.depths > 0, given.depths, jnp.nan))
    sound = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((given, others)) if traced(leaf)]
    usable = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 1) if traced(x) else x, (given, *others))
    return usable, jnp.stack(sound).all() if sound else np.True_


def misfit(limits: Any, data: Data, kinds: tuple[str, ...]) -> tuple[float, float] | None:
    if limits is None:
        return None
    pair = finite(limits, "The range of misfit")
    if pair.shape != (2,) or not 0 <= pair[0] < pair[1]:
        raise InputError(f"{argument('misfit', flag='--noise')} must be two numbers with 0 <= MIN < MAX.")
    if data.values.shape[1] > 1 or len(kinds) > 1:
        raise InputError("A range of misfit needs one column of values, and no gradients.")
    return float(pair[0]), float(pair[1])


def enough(stations: Stations) -> None:
    """Refuse a survey with too few distinct places to choose parameters from."""
    places = stations.east + 1j * stations.north
    if np.unique(places[:1000]).size < _LEAST and (count := np.unique(places).size) < _LEAST:
        raise InputError(f"Too few stations: a fit needs {_LEAST} different places, and there are {count}.")
