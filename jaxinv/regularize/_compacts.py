"""Solutions that need no α: the pseudo-solution, quasi-solutions on compact sets, and extending compacts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxinv.core.checks import all_positive
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import norm, safe_sqrt
from jaxinv.regularize._arguments import Constraint, Operator, Shape, build, over_batch, sanitized
from jaxinv.regularize._diagnosis import explain_failure, is_numpy_call
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import CompactSolution, Solution
from jaxinv.regularize._tikhonov import tikhonov
from jaxinv_kernels.arrays import dot


@traceable
def pseudo_solution(
    A: Operator,
    data: ArrayLike,
    *,
    prior: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shape: Shape = None,
) -> Solution:
    """The normal pseudo-solution: of all least-squares solutions, the one nearest to `prior` (or to zero).

    Its ``misfit`` is the incompatibility measure μ, the least misfit that any x can reach. Singular values at
    the level of rounding count as zero. It is unstable for an ill-posed problem: use `tikhonov` on measured
    data. Derivatives assume that the rank stays the same.

    Args:
        A, data, prior, weights, shape: As for `tikhonov`.

    Returns:
        The solution, with an `alpha` of zero.
    """
    return tikhonov(A, data, alpha=0.0, prior=prior, weights=weights, shape=shape, method="direct")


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
    return tikhonov(A, data, alpha=0.0, weights=weights, shape=shape, method="direct", **limits)


@traceable
def extending_compacts(
    A: Operator,
    B: ArrayLike,
    data: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    step: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
) -> CompactSolution:
    """Solve for ``x = B v``, growing the ball ``‖v‖ ≤ step, 2 step, ...`` until the misfit reaches `noise`.

    The a-posteriori estimate ``error`` bounds the Euclidean distance to the true x once the true v lies in
    the final ball, which it does for all small enough noise (Yagola et al., 2014, section 25). At larger
    noise the ball may be too small, and the estimate with it.

    Args:
        A: A matrix or a linear function.
        B: The smoothing matrix through which the solution is known to be represented.
        data: The measurements; many sets go along leading axes.
        sigma, noise: As for `tikhonov`; one is required, and must be positive.
        step: The growth of the radius.
        weights: One factor for each datum.

    Returns:
        The solution `x`, the final `radius`, the bound `error`, the `misfit` and a `status`.
    """
    if np.ndim(B) != 2:
        raise InputError(f"B must be a matrix, but its shape is {np.shape(B)}.")
    if sigma is None and noise is None:
        raise InputError("Extending compacts need the noise level: sigma or noise.")
    problem = build(A, data, sigma=sigma, noise=noise, weights=weights, shape=np.shape(B)[0])
    result = _extend(problem, *(jnp.asarray(v, problem.data.dtype) for v in (B, all_positive(step, "step"))))
    if is_numpy_call(result, A, B, data):
        explain_failure(result, problem.data)
    return result


@jax.jit
def _extend(problem: Problem, B: Array, step: Array) -> CompactSolution:
    return over_batch(lambda one: _extend_one(one, B, step), problem)


def _extend_one(problem: Problem, B: Array, step: Array) -> CompactSolution:
    problem, sound = sanitized(problem)
    C, data, noise = dot(problem.matrix(), B), problem.target, jnp.asarray(problem.noise)
    least = tikhonov(C, data, noise=noise, method="direct")
    v, found = jnp.nan_to_num(least.x), (least.status == Status.OK) | jnp.isinf(least.alpha)
    radius = step * jnp.maximum(jnp.ceil(stop_gradient(norm(v) / step)), 1)
    identity = jnp.eye(v.size, dtype=v.dtype)

    def bound(alpha: Array) -> Array:
        """Every solution has ``‖C v - data‖² + α‖v‖² ≤ δ² + α radius²``: an ellipsoid of known size."""
        Q, R = jnp.linalg.qr(jnp.vstack([C, jnp.sqrt(alpha) * identity]))
        centre = solve_triangular(R, dot(data, Q[: data.size]))
        room = noise**2 + alpha * radius**2 - norm(dot(C, centre) - data) ** 2 - alpha * norm(centre) ** 2
        stretch = jnp.linalg.svdvals(solve_triangular(R, B.T, trans="T"))[0]
        return norm(dot(B, centre - v)) + safe_sqrt(room) * stretch

    natural = jnp.where(noise > 0, noise / radius, 1) ** 2
    alphas = natural * 2 ** jnp.arange(-10, 11, dtype=v.dtype)
    alphas = jnp.append(alphas, jnp.where(least.status == Status.OK, least.alpha, natural))
    error = bound(alphas[jnp.nanargmin(stop_gradient(jax.lax.map(bound, stop_gradient(alphas))))])
    status = first_status(
        (~sound | ~jnp.isfinite(B).all(), Status.NOT_FINITE),
        (found, Status.OK),
        (least.status == Status.NO_ROOT, Status.INFEASIBLE),
        otherwise=least.status,
    )
    x, radius, error = tree_where(status == Status.OK, (dot(B, v), radius, error), (jnp.nan,) * 3)
    return CompactSolution(x, radius, error, jnp.where(sound, least.misfit, jnp.nan), status)
