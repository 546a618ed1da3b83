"""Draws from a model's posterior: its mean, plus what a fit misses of a field that is drawn from its prior."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import at_once, on_host
from jaxinv.core.pytrees import traced, with_floats
from jaxinv.core.status import Status, require
from jaxinv.fields._posterior import FIELD, Posterior
from jaxinv.fields.covariance._prior import Data
from jaxinv.fields.derived import _quantities
from jaxinv.fields.derived._quantities import Operator
from jaxinv.fields.inference import _draws
from jaxinv.fields.solvers._system import System
from jaxinv.fields.traced._covariance import Covariance
from jaxinv.fields.traced._solve import Solving, solve
from jaxinv.linalg.vectors import safe_sqrt
from jaxinv_kernels.arrays import array_module


def sample(model: Posterior, key: Any, coordinates: Any, count: int, quantity: str, directions: Any) -> Any:
    """As `Model.sample`, for coordinates on the model's map."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count must be a whole number above zero that is not traced, not {count!r}.")
    _check_key(key)
    original, columns = model, model._mean.shape[-1]
    shape = (int(count), columns) if model._metadata.columns else (int(count),)

    def work(model: Posterior, points: Any, operators: list[Operator]) -> Any:
        rows = points[0].size + model._data.stations.east.size + 2 * _draws.WAVES
        check_memory(
            40.0 * rows * count * columns, f"Drawing {count:,} fields", "Draw fewer, with several keys."
        )
        keys = jax.random.split(key if np.ndim(key) or _is_key(key) else jax.random.key(key), 3)
        covariance = model._covariance()
        drawn = _draws.fields(keys[0], covariance, int(count) * columns)
        lines = len(model._metadata.lines) * len(model._metadata.kinds)
        fitted = _fitted(model, covariance, _draws.readings(keys[1], covariance, drawn, lines))
        factor, regional = _scales(model if traced(model, points) else original._double, points)
        dtype = model._coefficients.dtype
        tilt = jax.random.normal(keys[2], (int(count) * columns,), np.float32).astype(dtype)
        parts = []
        for wanted in operators:
            missed = drawn.at(covariance.prior.kinds, wanted, points) - fitted._linear(wanted, points)
            missed *= jnp.sqrt(jnp.asarray(factor, dtype).reshape(-1, 1))
            if wanted == FIELD:
                missed += safe_sqrt(jnp.asarray(regional, dtype).reshape(-1, 1)) * tilt
            with at_once(model, points):
                mean = model._linear(wanted, points)
            parts.append(mean[:, None] + missed.reshape(-1, count, columns))
        return _quantities.combine(quantity, *parts).reshape(-1, *shape)

    result = model._at(work, coordinates, quantity, directions, key, shape)
    return model._with_terrain(array_module(result).moveaxis(result, -len(shape), 0), coordinates)


def _scales(model: Posterior, points: Any) -> tuple[Any, Any]:
    """The factor by which `standard_error` scales the variance at `points`, and what it adds to that of the field."""
    known = not traced(model, points)
    points = with_floats(points, np.float64) if known else points
    with on_host() if known else contextlib.nullcontext():
        return model._local_scale(points, functools.partial(model._variance, FIELD, points))[::2]


def _is_key(key: Any) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def _check_key(key: Any) -> None:
    if _is_key(key):
        usable = key.shape == ()
    else:  # a seed, or a key from jax.random.PRNGKey
        array = key if isinstance(key, jax.Array) else np.asarray(key)
        usable = (array.shape == () and array.dtype.kind in "iu") or (array.shape, array.dtype) == (
            (2,),
            np.uint32,
        )
    if not usable:
        raise InputError("key must be one key from jax.random.key, or a whole number as its seed.")


def _fitted(model: Posterior, covariance: Covariance, values: Any) -> Posterior:
    """The model of other columns of `values`, with no mean taken off them."""
    solver, mean = model._metadata.solver, np.zeros(values.shape[1], values.dtype)
    coefficients: Any
    status: Any
    if traced(covariance, values):
        coefficients, status, layers, solving = solve(covariance, values, solver)
        mean = jnp.where(status == Status.OK, mean, jnp.nan)  # type: ignore[assignment]
    else:
        values = np.asarray(values)
        system = System(
            covariance.prior, covariance.sources, Data(covariance.stations, values), solver, "double"
        )
        coefficients, status = system.solve(np.asarray(covariance.errors))
        require(status, "Drawing fields")
        layers, solving = system.layers(coefficients), Solving()
    data = Data(covariance.stations, values)
    return dataclasses.replace(
        model,
        _data=data,
        _mean=mean,
        _coefficients=coefficients,
        _layers=layers,
        _strike=None,
        _solving=solving,
    )
