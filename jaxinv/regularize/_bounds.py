"""Guaranteed pointwise bounds: 2n cone programs, each certified by its dual."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.interior_point import ConeProgram, cone_program
from jaxinv.regularize._arguments import (
    Constraint,
    Operator,
    Shape,
    build,
    on_one_thread,
    over_batch,
    sanitized,
)
from jaxinv.regularize._diagnosis import is_numpy_call
from jaxinv.regularize._problem import Problem, varying
from jaxinv.regularize._results import Bounds
from jaxinv.regularize.solvers._box import member_by_member
from jaxinv.regularize.solvers._polytope import inequalities
from jaxinv_kernels.arrays import dot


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
    band = on_one_thread(True, _batch, problem)
    if is_numpy_call(band, A, data):
        lead = "There are no bounds" if np.isnan(band.lower).all() else "Some bounds are missing"
        for code in set(map(Status, np.ravel(band.status))) - {Status.OK}:
            loose = code == Status.NOT_CONVERGED
            warn("Some bounds may be wider than they need be." if loose else f"{lead}: {code.advice}.")
    return band


@jax.jit
def _batch(problem: Problem) -> Bounds:
    return over_batch(_bounds, problem)


def _bounds(problem: Problem) -> Bounds:
    """Minimize each entry of y and of -y, where y is x less the middle of the box, over its largest half-width."""
    problem, sound = sanitized(problem)
    lower, upper = problem.bounds
    sound &= jnp.isfinite(upper - lower).all()
    middle, unit = stop_gradient(((lower + upper) / 2, (upper - lower).max() / 2))
    unit = jnp.where(unit > 0, unit, 1)
    radius = problem.noise + 100 * epsilon(unit) * stop_gradient(norm(problem.target))  # type: ignore[operator]
    if problem.operator_error is not None:
        radius += problem.operator_error * problem.size(jnp.maximum(jnp.abs(lower), jnp.abs(upper)))
    radius = jnp.where(radius > 0, radius, epsilon(unit) * unit)
    G, h = inequalities(problem)
    A, b = problem.matrix() * unit / radius, -problem.residual(middle) / radius
    program = ConeProgram(G, (h - dot(G, middle)) / unit, A, b, (upper - lower) / 2 / unit)
    identity = jnp.eye(middle.size, dtype=middle.dtype)
    solve = jax.vmap(lambda c: member_by_member(cone_program, stop_gradient(program), c))
    least, y, linear, conic, statuses = solve(jnp.vstack([identity, -identity]))
    status = first_status(
        (~sound, Status.NOT_FINITE),
        ((statuses == Status.INFEASIBLE).any() | (lower > upper).any(), Status.INFEASIBLE),
        ((statuses == Status.OK).all(), Status.OK),
        otherwise=Status.NOT_CONVERGED,
    )
    usable = status <= Status.NOT_CONVERGED
    y, linear, conic = (jnp.where(usable, jnp.nan_to_num(v), 0) for v in (y, linear, conic))
    # The envelope theorem: an optimal value has the derivatives of the Lagrangian at the fixed optimum.
    lagrangian = (linear * (program.h - dot(y, G.T))).sum(1) + (conic * (b - dot(y, A.T))).sum(1)
    low, high = (unit * least).reshape(2, -1)
    low, high = stop_gradient((jnp.maximum(middle + low, lower), jnp.minimum(middle - high, upper)))
    rise, fall = unit * varying(lagrangian).reshape(2, -1)
    low, high = (jnp.where(usable, v, jnp.nan).reshape(problem.grid) for v in (low + rise, high - fall))
    return Bounds(low, high, status)
