"""The nearest least-squares minimum of a few bodies, with implicit derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.bodies._estimates import Minimum, fit_at
from jaxinv.bodies._problem import Problem, predict, rank_cutoff
from jaxinv.bodies._refit.precision import rounding, tolerance
from jaxinv.bodies._result import Fit
from jaxinv.bodies.anomaly import Anomaly
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.implicit import implicit, symmetric_inverse
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv_kernels.arrays import dot

_MAX_STEPS = 1000


class _Iterate(NamedTuple):
    """A geometry with its best linear unknowns, and the Gauss-Newton model about it."""

    x: Array
    linear: Array
    value: Array  # χ² / 2
    jacobian: Array  # weighted, in all unknowns
    held: Array  # which geometric unknowns press against a bound
    size: Array  # the length of each one's column
    singular: Array  # this and the next are from the SVD of those columns, scaled, less their linear part
    directions: Array
    shares: Array  # of the residuals along each direction; their norm is the way left, in standard errors


@jax.jit
def solve(start: Minimum, data: Anomaly) -> Fit:
    """Descend from `start` to the fit of `data`, which must be finite."""

    def posed(data: Anomaly) -> Problem:
        weights = start.problem.weights if data.sigma is None else 1 / data.sigma
        return dataclasses.replace(start.problem, values=data.values, weights=weights)

    # Without errors, the unit of the residuals is the spread of the first data.
    last, converged = _descend(stop_gradient(posed(data)), start.x, 1e-3 if data.sigma is None else 1.0)
    problem = posed(stop_gradient_unless(converged, data))
    free = np.array(problem.free) & jnp.pad(~last.held, (0, len(last.linear)), constant_values=True)
    size = jnp.linalg.norm(last.jacobian, axis=0)
    _, singular, directions = _svd((last.jacobian * safe_divide(free, size))[:, np.array(problem.free)])
    # In these coordinates the Gauss-Newton part of the Hessian is the identity, so float32 can invert it.
    whitening = jnp.zeros((len(size), len(singular)), size.dtype)
    whitening = whitening.at[np.flatnonzero(problem.free)].set(directions.T * safe_divide(1, singular))
    whitening *= safe_divide(free, size)[:, None]
    point = jnp.concatenate([last.x, last.linear])
    # Under vmap, this zero must be batched as its derivative is.
    zero = jnp.zeros_like(singular) * converged
    move = implicit(_stationary, symmetric_inverse, zero, (problem, point, whitening))
    x, linear = jnp.split(point + dot(whitening, move), [len(last.x)])
    result = fit_at(problem, data, x, linear, *predict(*problem.slopes(x), linear), Status.OK)
    # Float32 cannot tell a direction that the data determine only weakly from one that they leave open.
    lost = (result._state.rank < start.rank) & (size.dtype == jnp.float32)
    status: Any = first_status(
        (lost, Status.SINGULAR), (~converged, Status.NOT_CONVERGED), otherwise=result.status
    )
    state = result._state._replace(rank=jnp.where(lost, start.rank, result._state.rank))
    return dataclasses.replace(result, status=status, _state=state)


def _stationary(move: Array, parameters: tuple[Problem, Array, Array]) -> Array:
    """The gradient of χ² / 2 at ``point + whitening @ move``."""
    problem, point, whitening = parameters

    def objective(move: Array) -> Array:
        x, linear = jnp.split(point + dot(whitening, move), [len(point) - len(problem.known)])
        residuals = (problem.values - dot(linear, problem.responses(x))) * problem.weights
        return inner(residuals, residuals) / 2

    return jax.grad(objective)(move)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The SVD of columns no longer than 1, with zeros for the directions that are lost in rounding."""
    left, singular, directions = lapack.svd(matrix)
    seen = singular > rank_cutoff(matrix) * jnp.maximum(singular[0], 1)
    return left * seen, singular * seen, directions


def _iterate_at(problem: Problem, x: Array, bounds: np.ndarray) -> _Iterate:
    """Variable projection, with the Jacobian of Kaufman (1975)."""
    slopes, responses = problem.slopes(x)
    rows, rest, known, scale = problem.linear_system(responses)
    span, singular, directions = _svd(rows.T)
    linear, residuals = known, rest
    for _ in range(2):  # the second pass removes the rounding error of the first
        change = dot(safe_divide(dot(residuals, span), singular), directions)
        linear, residuals = linear + scale * change, residuals - dot(change, rows)
    jacobian = predict(slopes, responses, linear)[1] * problem.weights[:, None]
    columns = jacobian[:, : len(x)]
    size = jnp.linalg.norm(columns, axis=0)
    columns -= dot(span, dot(span.T, columns))
    descent = dot(residuals, columns)
    held = ((x <= bounds[0]) & (descent <= 0)) | ((x >= bounds[1]) & (descent >= 0))
    left, singular, directions = _svd(columns * safe_divide(~held, size))
    value = inner(residuals, residuals) / 2
    return _Iterate(x, linear, value, jacobian, held, size, singular, directions, dot(residuals, left))


def _descend(problem: Problem, start: Array, least_error: float) -> tuple[_Iterate, Array]:
    """Levenberg-Marquardt to the limit of rounding: the last iterate, and whether it is at the minimum.

    Unlike `minimize.levenberg_marquardt`, this does not square the condition number, which float32 could not
    bear for a body whose size and property trade off. It also goes on once χ² is too flat to judge a step.
    """
    bounds, blur = problem.bounds().astype(start.dtype), rounding(problem.values * problem.weights)

    def near(at: _Iterate) -> Array:
        error = jnp.maximum(jnp.sqrt(2 * at.value / problem.freedom), least_error)
        return norm(at.shares) + blur <= tolerance(start) * error

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        old, damping, growth, count = state
        move = dot(old.shares * old.singular / (old.singular**2 + damping), old.directions)
        x = jnp.clip(old.x + safe_divide(~old.held, old.size) * move, *bounds)
        new = _iterate_at(problem, x, bounds)
        explained = old.singular * dot(old.directions, (x - old.x) * old.size)
        promised = inner(explained, old.shares - explained / 2)
        noise = 100 * (blur * jnp.sqrt(old.value) + epsilon(x) * old.value)
        nearer = (norm(new.shares) < norm(old.shares)) & (new.value <= old.value + noise)
        flat = promised <= noise
        lower = (new.value < old.value) & ~(flat & near(old))
        accept = (lower | (flat & nearer)) & jnp.isfinite(new.shares).all()
        gain = jnp.where(flat, 1, jnp.clip(safe_divide(old.value - new.value, promised), 0, 1))
        relaxed = jnp.maximum(damping * jnp.maximum(1 / 3, 1 - (2 * gain - 1) ** 3), epsilon(x) ** 2)
        taken = new, relaxed, jnp.full_like(growth, 2)  # the damping follows Nielsen (1999)
        return *tree_where(accept | (count == 0), taken, (old, damping * growth, 2 * growth)), count + 1

    def running(state: tuple[Any, ...]) -> Array:
        at, damping, _, count = state
        return (count == 0) | ((norm(at.shares) > blur) & (damping < 1e4) & (count < _MAX_STEPS))

    # The first step has no length, and fills in the iterate. So the kernels are compiled only once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: _iterate_at(problem, x, bounds), start))
    first = blank._replace(x=start), *jnp.array([1e-4, 2], start.dtype), jnp.int32(0)
    last = lax.while_loop(running, step, first)[0]
    return last, near(last)
