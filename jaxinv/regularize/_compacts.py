"""Solutions on compact sets, which need no α, and bounds on their error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import all_positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, traced, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg import lapack
from jaxinv.linalg.vectors import magnitude, norm, safe_sqrt, scaled_norm
from jaxinv.minimize.interior_point import ConeProgram, cone_program
from jaxinv.minimize.refinement import ACCURACY
from jaxinv.regularize import _arguments
from jaxinv.regularize._arguments import Constraint, Matrix, Operator, Shape, build, over_batch, sanitized
from jaxinv.regularize._problem import Problem, varying
from jaxinv.regularize._results import Bounds, CompactSolution, Solution, explain_failure, is_numpy_call
from jaxinv.regularize._tikhonov import exact_method, tikhonov
from jaxinv.regularize.foreign._operator import checked_operator, is_foreign
from jaxinv.regularize.solvers._box import member_by_member
from jaxinv.regularize.solvers._polytope import inequalities
from jaxinv_kernels.arrays import dot


@traceable
def quasi_solution(
    A: Operator,
    data: ArrayLike,
    *,
    constraint: Constraint = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shape: Shape = None,
) -> Solution:
    """The x of least misfit among those that meet the constraints, which needs neither α nor a noise level.

    It converges to the truth as the noise falls if the set is compact: bounded, and monotone, concave or
    convex. With ``constraint="nonnegative"`` alone this is non-negative least squares.

    Args:
        A, data, constraint, lower, upper, weights, shape: As for `tikhonov`.

    Returns:
        The solution, with an `alpha` of zero.
    """
    if constraint is None and lower is None and upper is None:
        raise InputError("A quasi-solution needs a constraint or bounds. Without any, use pseudo_solution.")
    limits: dict = {"constraint": constraint, "lower": lower, "upper": upper}
    method = "direct" if _arguments.constraints(constraint, lower, upper)[0] else exact_method(A)
    return tikhonov(A, data, alpha=0.0, weights=weights, shape=shape, method=method, **limits)


@traceable
def extending_compacts(
    A: Operator,
    B: Matrix,
    data: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    operator_error: ArrayLike = 0.0,
    step: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
) -> CompactSolution:
    """Solve for ``x = B v``, growing the ball ``‖v‖ ≤ step, 2 step, ...`` until it holds a v that fits the data.

    A v fits if its misfit is at most ``noise + operator_error · ‖B‖ · radius``, as that of the true v is.
    The a-posteriori estimate ``error`` bounds the Euclidean distance to the true x once the true v lies in
    the final ball, which it does for all small enough noise (Yagola et al., 2014, section 25). At larger
    noise the ball may be too small, and the estimate with it.

    Args:
        A: As for `tikhonov`. It is stored as a matrix.
        B: The smoothing matrix through which the solution is known to be represented.
        data: The measurements; many sets go along leading axes.
        sigma, noise: As for `tikhonov`; one is required, and must be positive.
        operator_error: h, a bound on the spectral norm of the error of the weighted A. B is taken as exact.
        step: The growth of the radius.
        weights: One factor for each datum.

    Returns:
        The solution `x`, the final `radius`, the bound `error`, the `misfit` and a `status`.
    """
    smoother: Any = checked_operator(B, "B").dense("B") if is_foreign(B) else B
    if np.ndim(smoother) != 2:
        raise InputError(f"B must be a matrix, but its shape is {np.shape(smoother)}.")
    if sigma is None and noise is None:
        raise InputError("Extending compacts need the noise level: sigma or noise.")
    errors: dict = {"sigma": sigma, "noise": noise, "operator_error": operator_error, "weights": weights}
    problem = build(A, data, shape=np.shape(smoother)[0], **errors)
    smoother, dtype = _arguments.numbers(smoother, "B"), problem.data.dtype
    result = _extend(problem, smoother.astype(dtype), jnp.asarray(all_positive(step, "step"), dtype))
    if is_numpy_call(result, A, B, data):
        explain_failure(result, problem.data)
    return result


@jax.jit
def _extend(problem: Problem, B: Array, step: Array) -> CompactSolution:
    return over_batch(lambda one: _extend_one(one, B, step), problem)


def _extend_one(problem: Problem, B: Array, step: Array) -> CompactSolution:
    problem, sound = sanitized(problem)
    unit = magnitude(problem.target)  # keeps the squares within the range of float32
    C, data, noise = dot(problem.matrix() / unit, B), problem.target / unit, jnp.asarray(problem.noise) / unit
    h: Any = 0.0  # bounds the error of C
    if problem.operator_error is not None:
        h = problem.operator_error / unit * lapack.spectral_norm(jnp.nan_to_num(B))
    # The least ball that holds a fit has this solution on its boundary.
    least = tikhonov(C, data, noise=noise, operator_error=h, method="direct")
    v, found = jnp.nan_to_num(least.x), (least.status == Status.OK) | jnp.isinf(least.alpha)
    radius = step * jnp.maximum(jnp.ceil(stop_gradient(norm(v) / step)), 1)
    rounding = 2 * epsilon(data) * stop_gradient(norm(data))
    noise += h * radius + rounding
    identity = jnp.eye(v.size, dtype=v.dtype)

    def bound(alpha: Array) -> Array:
        """Every solution has ``‖C v - data‖² + α‖v‖² ≤ δ² + α radius²``: an ellipsoid of known size."""
        Q, R = lapack.qr(jnp.vstack([C, jnp.sqrt(alpha) * identity]))
        centre = lapack.solve_upper(R, dot(data, Q[: data.size]))
        room = noise**2 + alpha * radius**2 - norm(dot(C, centre) - data) ** 2 - alpha * norm(centre) ** 2
        stretch = lapack.spectral_norm(lapack.solve_upper(R, B.T, transposed=True))
        return scaled_norm(dot(B, centre - v)) + safe_sqrt(room) * stretch

    natural = jnp.where(noise > 0, noise / radius, 1) ** 2
    alphas = natural * 2 ** jnp.arange(-10, 11, dtype=v.dtype)
    alphas = jnp.append(alphas, jnp.where(least.status == Status.OK, least.alpha, natural))
    error = bound(alphas[jnp.nanargmin(stop_gradient(jax.lax.map(bound, stop_gradient(alphas))))])
    status = first_status(
        (~sound | ~jnp.isfinite(B).all(), Status.NOT_FINITE),
        (found & (data.dtype == jnp.float32) & (rounding > 5 * ACCURACY * noise), Status.NOT_CONVERGED),
        (found, Status.OK),
        (least.status == Status.NO_ROOT, Status.INFEASIBLE),
        otherwise=least.status,
    )
    x, radius, error = tree_where(status <= Status.NOT_CONVERGED, (dot(B, v), radius, error), (jnp.nan,) * 3)
    return CompactSolution(x, radius, error, jnp.where(sound, unit * least.misfit, jnp.nan), status)


@traceable
def pointwise_bounds(
    A: Operator,
    data: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraint: Constraint = None,
    operator_error: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    shape: Shape = None,
    spacing: ArrayLike = 1.0,
) -> Bounds:
    """The least and greatest value of each unknown over all x that meet the constraints and fit the data.

    An x fits if its misfit is at most ``noise + operator_error · C``, where C is the largest norm of an x
    within the bounds. So the truth lies inside if the stated errors and constraints are right. Each limit is
    the value of a feasible dual point, so an inexact solve can only widen it. The cost grows as n⁴: it suits
    up to a few hundred unknowns. Only first derivatives are provided.

    Args:
        sigma, noise: As for `tikhonov`; one is required. The guarantee needs `noise` to be at least the norm
            of the errors, and random errors exceed ``sigma * √m`` about half the time: allow a margin.
        lower, upper: Finite bounds on x; both are required.
        spacing: The step of the grid of unknowns. C, like the norm in `tikhonov`, is an integral over it.
        A, data, constraint, operator_error, weights, shape: As for `tikhonov`.

    Returns:
        The limits `lower` and `upper`, and a `status`.

    Example:
        >>> from jaxinv import regularize
        >>> band = regularize.pointwise_bounds([[1.0, 1.0]], [1.5], noise=0.1, lower=0, upper=1)
        >>> band.lower.round(3), band.upper.round(3)
        (array([0.4, 0.4]), array([1., 1.]))
    """
    errors: dict = {"sigma": sigma, "noise": noise, "operator_error": operator_error, "weights": weights}
    limits: dict = {"constraint": constraint, "lower": lower, "upper": upper}
    problem = build(A, data, shape=shape, spacing=spacing, **errors, **limits)
    if any(b is None or not (traced(b) or np.isfinite(b).all()) for b in (problem.lower, problem.upper)):
        raise InputError("Pointwise bounds need a bounded set: give a finite lower and upper bound.")
    if problem.noise is None:
        raise InputError(f"Bounds need the noise level: {argument('sigma')} or {argument('noise')}.")
    band = _arguments.on_one_thread(True, _batch_bounds, problem)
    if is_numpy_call(band, A, data):
        lead = "There are no bounds" if np.isnan(band.lower).all() else "Some bounds are missing"
        for code in set(map(Status, np.ravel(band.status))) - {Status.OK}:
            loose = code == Status.NOT_CONVERGED
            warn("Some bounds may be wider than they need be." if loose else f"{lead}: {code.advice}.")
    return band


@jax.jit
def _batch_bounds(problem: Problem) -> Bounds:
    return over_batch(_bounds, problem)


def _bounds(problem: Problem) -> Bounds:
    """Solve 2n cone programs, each certified by its dual.

    They minimize each entry of y and of -y, where y is x less the middle of the box, over its largest half-width.
    """
    problem, sound = sanitized(problem)
    lower, upper = problem.bounds
    sound &= jnp.isfinite(upper - lower).all()
    middle, unit = stop_gradient(((lower + upper) / 2, (upper - lower).max() / 2))
    unit = jnp.where(unit > 0, unit, 1)
    # A margin for the rounding of the data. In float32 it can be a noticeable share of the noise.
    margin = (
        (4 if unit.dtype == jnp.float32 else 100) * epsilon(unit) * stop_gradient(scaled_norm(problem.target))
    )
    radius = jnp.asarray(problem.noise) + margin
    if problem.operator_error is not None:
        radius += (
            problem.operator_error * unit * problem.size(jnp.maximum(jnp.abs(lower), jnp.abs(upper)) / unit)
        )
    radius = jnp.where(radius > 0, radius, epsilon(unit) * unit)
    G, h = inequalities(problem)
    A, b = problem.matrix() * (unit / radius), -problem.residual(middle) / radius
    program = ConeProgram(G, (h - dot(G, middle)) / unit, A, b, (upper - lower) / 2 / unit)
    identity = jnp.eye(middle.size, dtype=middle.dtype)
    solve = jax.vmap(lambda c: member_by_member(cone_program, stop_gradient(program), c))
    least, y, linear, conic, gaps, statuses = solve(jnp.vstack([identity, -identity]))
    low, high = (unit * least).reshape(2, -1)
    low, high = stop_gradient((jnp.maximum(middle + low, lower), jnp.minimum(middle - high, upper)))
    # How much too wide they may be. It counts against the limits themselves, because the box may be far wider.
    excess = unit * gaps.max() + (margin / radius * (high - low).max() if unit.dtype == jnp.float32 else 0)
    size = jnp.maximum(jnp.abs(jnp.stack([low, high])).max(), 1e-6 * unit)
    status = first_status(
        (~sound, Status.NOT_FINITE),
        ((statuses == Status.INFEASIBLE).any() | (lower > upper).any(), Status.INFEASIBLE),
        ((statuses == Status.OK).all() & (excess <= 5 * ACCURACY * size), Status.OK),
        otherwise=Status.NOT_CONVERGED,
    )
    usable = status <= Status.NOT_CONVERGED
    y, linear, conic = (jnp.where(usable, jnp.nan_to_num(v), 0) for v in (y, linear, conic))
    # The envelope theorem: an optimal value has the derivatives of the Lagrangian at the fixed optimum.
    lagrangian = (linear * (program.h - dot(y, G.T))).sum(1) + (conic * (b - dot(y, A.T))).sum(1)
    rise, fall = unit * varying(lagrangian).reshape(2, -1)
    low, high = (jnp.where(usable, v, jnp.nan).reshape(problem.grid) for v in (low + rise, high - fall))
    return Bounds(low, high, status)
