"""Guaranteed pointwise bounds: 2n cone programs, each certified by its dual."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import State, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import pytree, stop_gradient, traced, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.cholesky import cho_solve, cholesky_or_qr, damped_qr
from jaxinv.linalg.vectors import inner, norm
from jaxinv.regularize._arguments import build, on_one_thread, over_batch, sanitized
from jaxinv.regularize._problem import Problem, varying
from jaxinv.regularize.solvers._box import member_by_member
from jaxinv.regularize.solvers._polytope import inequalities, longest_step
from jaxinv_kernels.arrays import dot


@pytree
class Bounds:
    """Limits that every admissible x obeys at each point.

    With status NOT_CONVERGED they still hold, but may be wider than they need be. With status INFEASIBLE no x
    is admissible, and they are NaN.
    """

    lower: Array
    upper: Array
    status: Array


@traceable
def pointwise_bounds(
    A: Any,
    data: Any,
    *,
    noise: Any,
    lower: Any = None,
    upper: Any = None,
    constraint: Any = None,
    operator_error: Any = 0.0,
    weights: Any = None,
    shape: Any = None,
) -> Bounds:
    """The least and greatest value of each unknown over all x that meet the constraints and fit the data.

    An x fits if its misfit is at most ``noise + operator_error · C``, where C is the largest Euclidean norm
    within the bounds. So the truth lies inside if the stated errors and constraints are right. Each limit is
    the value of a feasible dual point, so an inexact solve can only widen it. The cost grows as n⁴: it suits
    up to a few hundred unknowns. Only first derivatives are provided.

    The arguments are those of `tikhonov`; finite lower and upper bounds are required.
    """
    limits = {"constraint": constraint, "lower": lower, "upper": upper}
    problem = build(
        A, data, noise=noise, operator_error=operator_error, weights=weights, shape=shape, **limits
    )
    if any(b is None or not (traced(b) or np.isfinite(b).all()) for b in (problem.lower, problem.upper)):
        raise InputError("Pointwise bounds need a bounded set: give a finite lower and upper bound.")
    if noise is None:
        raise InputError("Pointwise bounds need the noise level.")
    return on_one_thread(True, _batch, problem)


@jax.jit
def _batch(problem: Problem) -> Bounds:
    return over_batch(_bounds, problem)


class _Program(NamedTuple):
    """Minimize ``c·y`` subject to ``G y ≥ h`` and ``‖A y - b‖ ≤ 1``.

    y is x less the middle of the box, over its largest half-width, and ``|y| ≤ reach``.
    """

    G: Array
    h: Array
    A: Array
    b: Array
    reach: Array


def _bounds(problem: Problem) -> Bounds:
    problem, sound = sanitized(problem)
    lower, upper = problem.bounds
    sound &= jnp.isfinite(upper - lower).all()
    middle, unit = stop_gradient(((lower + upper) / 2, (upper - lower).max() / 2))
    unit = jnp.where(unit > 0, unit, 1)
    radius = problem.noise + 100 * epsilon(unit) * stop_gradient(norm(problem.target))  # type: ignore[operator]
    if problem.operator_error is not None:
        radius += problem.operator_error * norm(jnp.maximum(jnp.abs(lower), jnp.abs(upper)))
    radius = jnp.where(radius > 0, radius, epsilon(unit) * unit)
    G, h = inequalities(problem)
    program = _Program(
        G,
        (h - dot(G, middle)) / unit,
        problem.matrix() * unit / radius,
        -problem.residual(middle) / radius,
        (upper - lower) / 2 / unit,
    )
    identity = jnp.eye(middle.size, dtype=middle.dtype)
    solve = jax.vmap(lambda c: member_by_member(_minimize, stop_gradient(program), c))
    least, y, linear, conic, statuses = solve(jnp.vstack([identity, -identity]))
    status = first_status(
        (~sound, Status.NOT_FINITE),
        ((statuses == Status.INFEASIBLE).any() | (lower > upper).any(), Status.INFEASIBLE),
        ((statuses == Status.OK).all(), Status.OK),
        otherwise=Status.NOT_CONVERGED,
    )
    usable = status <= Status.NOT_CONVERGED
    y, linear, conic = (jnp.where(usable, jnp.nan_to_num(v), 0) for v in (y, linear, conic))
    # An optimal value moves as the Lagrangian does at the fixed optimum.
    lagrangian = (linear * (program.h - dot(y, G.T))).sum(1) + (
        conic * (program.b - dot(y, program.A.T))
    ).sum(1)
    low, high = (unit * least).reshape(2, -1)
    low, high = stop_gradient((jnp.maximum(middle + low, lower), jnp.minimum(middle - high, upper)))
    rise, fall = unit * varying(lagrangian).reshape(2, -1)
    low, high = (jnp.where(usable, v, jnp.nan).reshape(problem.grid) for v in (low + rise, high - fall))
    return Bounds(low, high, status)


def _minimize(program: _Program, c: Array) -> tuple[Array, ...]:
    """Mehrotra's method with the scaling of Nesterov and Todd. Returns the best certificate and its point."""
    G, h, A, b, reach = program
    p, eps = len(G), epsilon(c)
    F = jnp.vstack([G, jnp.zeros_like(c), A])
    f = jnp.concatenate([h, -jnp.ones(1, c.dtype), b])
    centre = (jnp.arange(f.size) <= p).astype(c.dtype)

    def certificate(z: Array) -> Array:
        """For z in the cone, ``c·y ≥ z·f + (c - Fᵀz)·y``, and the box limits the last term."""
        z = z.at[p].max(norm(z[p + 1 :])).at[:p].max(0)
        rounding = 8 * eps * (inner(jnp.abs(z), jnp.abs(f) + dot(jnp.abs(F), reach)) + 1)
        return inner(z, f) - inner(jnp.abs(c - dot(z, F)), reach) - rounding

    def product(u: Array, v: Array) -> Array:
        tail = u[p] * v[p + 1 :] + v[p] * u[p + 1 :]
        return jnp.concatenate([u[:p] * v[:p], inner(u[p:], v[p:])[None], tail])

    def quotient(v: Array, u: Array) -> Array:
        """The inverse of ``product(u, ·)``."""
        head = (u[p] * v[p] - inner(u[p + 1 :], v[p + 1 :])) / _lorentz(u[p:]) ** 2
        return jnp.concatenate([v[:p] / u[:p], head[None], (v[p + 1 :] - head * u[p + 1 :]) / u[p]])

    def longest(u: Array, *moves: Array) -> Array:
        size = _lorentz(u[p:])
        turned = [_boost(u[p:] / size, move[p:] / size, -1) for move in moves]
        cones = [(jnp.ones_like(size), v[0] - norm(v[1:])) for v in turned]
        return longest_step(*[(u[:p], move[:p]) for move in moves], *cones)

    def step(state: State) -> State:
        y, (s, z, best, _) = state.x, state.memory
        sizes = _lorentz(s[p:]), _lorentz(z[p:])
        s_unit, z_unit = s[p:] / sizes[0], z[p:] / sizes[1]
        w = (s_unit + z_unit.at[1:].multiply(-1)) / jnp.sqrt(2 + 2 * inner(s_unit, z_unit))

        def scale(v: Array, power: int) -> Array:
            linear = jnp.sqrt(s[:p] / z[:p]) ** power * v[:p]
            return jnp.concatenate([linear, jnp.sqrt(sizes[0] / sizes[1]) ** power * _boost(w, v[p:], power)])

        scaled = jax.vmap(lambda column: scale(column, -1), 1, 1)(F)
        upper = cholesky_or_qr(dot(scaled.T, scaled), lambda: damped_qr(scaled, jnp.asarray(False)), 0.6)
        u, unmet, unbalanced = scale(z, 1), dot(F, y) - f - s, dot(z, F) - c

        def newton(q: Array) -> tuple[Array, Array, Array]:
            dy, ds = jnp.zeros_like(y), scale(unmet, -1)
            for _ in range(2):
                correction = cho_solve(upper, dot(q - ds, scaled) + unbalanced)
                dy, ds = dy + correction, ds + dot(scaled, correction)
            return dy, ds, q - ds

        _, ds, dz = newton(-u)
        centring = jnp.maximum((1 - jnp.minimum(1, longest(u, ds, dz))) ** 3, 0.02) * inner(s, z) / (p + 1)
        dy, ds, dz = newton(quotient(centring * centre - product(ds, dz), u) - u)
        length = jnp.minimum(1, 0.95 * longest(u, ds, dz))
        y, s, z = y + length * dy, s + length * scale(ds, 1), z + length * scale(dz, -1)
        value = certificate(z)
        best = tree_where(value > state.value, (y, z), best)
        value = jnp.fmax(value, state.value)
        # The distance from the optimum, once the point is feasible.
        gap = jnp.fmax(inner(c, y) - value, (1 - length) * jnp.abs(unmet).max())
        gap = jnp.where(jnp.isfinite(y).all(), gap, state.memory[3])
        status = first_status(
            (value > inner(jnp.abs(c), reach), Status.INFEASIBLE), (gap <= eps**0.65, Status.OK)
        )
        return State(y, value, (s, z, best, gap), status)

    head = jnp.maximum(1, 2 * norm(b))
    y, s, z = jnp.zeros_like(c), centre.at[p].set(head), centre.at[p].set(1 / head)
    first = State(y, -inner(jnp.abs(c), reach) - 1, (s, z, (y, z), jnp.full((), jnp.inf, c.dtype)))
    run, (_, _, (y, z), gap) = iterate_with_memory(step, first, 60)
    status = first_status(
        (run.status == Status.INFEASIBLE, run.status), (gap <= eps**0.33, Status.OK), otherwise=run.status
    )
    return run.value, y, z[:p], z[p + 1 :], status


def _lorentz(v: Array) -> Array:
    return jnp.sqrt((v[0] - norm(v[1:])) * (v[0] + norm(v[1:])))


def _boost(w: Array, v: Array, sign: int) -> Array:
    """The hyperbolic rotation from the cone's axis to the unit vector w, or with sign -1 its inverse."""
    overlap = sign * inner(w[1:], v[1:])
    return jnp.concatenate(
        [(w[0] * v[0] + overlap)[None], v[1:] + sign * (v[0] + overlap / (1 + w[0])) * w[1:]]
    )
