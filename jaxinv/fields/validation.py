"""Scores one equivalent layer on withheld stations, for sweeps over its depth and damping."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError, argument
from jaxinv.core.memory import check_memory
from jaxinv.core.status import Status
from jaxinv.fields import _arguments
from jaxinv.fields.covariance._prior import Data, Parameters, cross, place, signal
from jaxinv.fields.derived._quantities import operator
from jaxinv.linalg.cholesky import cholesky, repeated_solver
from jaxinv.linalg.krylov import shifted_solves
from jaxinv_kernels.arrays import dot

# One factorization serves dampings within this factor of its own, to about 1e-6 in this many Lanczos steps.
_REACH, _STEPS = 35.0, 44


def withhold(count: int, lines: Any, seed: int) -> np.ndarray:
    """A random fifth of the stations, or of the lines: readings along a line share their errors."""
    groups = np.arange(count) if lines is None else np.unique(lines, return_inverse=True)[1]
    if groups.max() < 4:
        remedy = argument("line='none' to read_survey", flag="--line none")
        raise InputError(f"Validation needs at least 5 stations, or 5 lines. To ignore lines, pass {remedy}.")
    return np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % 5 == 4


def layer_scorer(coordinates: Any, values: Any, held: np.ndarray, dampings: Any, sigma: Any = None) -> Any:
    """A function of depth and damping that fits one layer to the stations not `held`, and scores it on both sets.

    The depth is below the lowest fitted station. The damping is the variance of the noise over that of the layer's
    field; `sigma` only shares it out among the stations.
    """
    check_memory(28.0 * (~held).sum() ** 2, "This sweep", "Thin the survey, or let jaxinv fit choose.")
    data = _arguments.survey(coordinates, values, sigma, False, None)[1]
    centred = Data(data.stations, data.values[:, 0] - data.values[~held, 0].mean())
    fitted, withheld = (centred.take(np.flatnonzero(rows)) for rows in (~held, held))
    variance = fitted.stations.variance
    scale = np.ones(variance.size) if sigma is None else np.sqrt(np.median(variance) / variance)
    low, high = np.log([np.min(dampings), np.max(dampings)])
    count = max(1, math.ceil((high - low) / (2 * math.log(_REACH))))
    anchors = np.exp(low + (high - low) * (np.arange(count) + 0.5) / count)
    return Partial(_score, fitted, withheld, scale, anchors)


def _score(
    fitted: Data, withheld: Data, scale: Array, anchors: Array, depth: Array, damping: Array
) -> dict[str, Array]:
    """Only the small last step depends on the damping, so a sweep shares all the rest among its dampings."""
    parameters = Parameters(depth[None], jnp.array([[1.0, 0.0]]), *jnp.zeros(3))
    prior = place(parameters, fitted.stations, ("field",))
    matrix = scale[:, None] * signal(prior, fitted.stations) * scale

    def near(anchor: Array) -> tuple[Array, Array]:
        # With B = (A + anchor)⁻¹ and s = 1 / (damping - anchor), the solution is s (B + s)⁻¹ B b.
        upper, status = cholesky(matrix, anchor)
        shift = 1 / jnp.where(damping == anchor, 1e-14 * anchor, damping - anchor)
        solve = repeated_solver(upper)
        rows, left = shifted_solves(solve, solve(scale * fitted.values), shift[None], _STEPS)
        unfinished = (status == Status.OK) & ~(left[0] < 1e-4)
        return shift * rows[0], jnp.where(unfinished, Status.NOT_CONVERGED, status)

    nearest = jnp.argmin(jnp.abs(jnp.log(anchors / damping)))
    solution, status = (choices[nearest] for choices in jax.lax.map(near, anchors))
    covariance = cross(prior, operator("field"), fitted.stations, withheld.stations.points)
    predicted = dot(covariance, scale * solution)
    errors = {"withheld_rms": predicted - withheld.values, "fitted_rms": damping * solution / scale}
    good = status == Status.OK
    scores = {name: jnp.where(good, jnp.sqrt((e**2).mean()), jnp.nan) for name, e in errors.items()}
    return {**scores, "status": status}
