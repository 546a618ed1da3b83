"""Conjugate gradients within bounds, or on the solutions of linear equations."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.cg import cg_advance, cg_init, cg_solve
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm
from jaxinv.minimize._linear_cg import as_preconditioner, linear_system
from jaxinv.minimize._objective import flat_bounds
from jaxinv_kernels.arrays import dot


@traceable
def projected_cg(
    A: Any,
    b: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    equalities: tuple[Any, Any] | None = None,
    x0: Any = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Result:
    """Minimize ``x·Ax/2 - b·x`` within bounds, or subject to ``C x = d``.

    Derivatives hold the active bounds fixed. The status is INFEASIBLE if no x meets the constraints.

    Args:
        lower, upper: Bounds: one number, or shaped like `b`. Infinite entries are allowed.
        equalities: The pair ``(C, d)``. Rows may repeat one another. It cannot be combined with bounds.
        rtol: Stop once the projected gradient is this small beside `b` and ``A x``.
        max_steps: A limit on the products with A; by default 50 times the number of unknowns.

    The other arguments are those of `linear_cg`.
    """
    apply, b, start = linear_system(A, b, x0)
    precondition = as_preconditioner(preconditioner, b)
    tolerance = epsilon(b) ** 0.75 if rtol is None else rtol
    limit = 50 * b.size if max_steps is None else max_steps
    if equalities is not None:
        if lower is not None or upper is not None:
            raise InputError("projected_cg takes bounds or equalities, not both.")
        return _on_plane(apply, b, equalities, start, precondition, tolerance, limit, history)
    low, high = (bound.reshape(b.shape) for bound in flat_bounds(lower, upper, b.ravel()))
    fixed, rhs, floor, ceiling = stop_gradient((apply, b, low, high))
    result = bounded_cg(fixed, rhs, floor, ceiling, start, precondition, tolerance, limit, history)
    if not traced(apply, b, low, high):
        return result

    def condition(x: Array, parameters: Any) -> Array:
        apply, b, free, held = parameters[:4]
        return jnp.where(free, apply(jnp.where(free, x, held)) - b, 0)

    def inverse(jacobian: Linear, rhs: Array, parameters: Any) -> Array:
        _, _, free, _, precondition, tolerance = parameters
        return cg_solve(
            jacobian, jnp.where(free, rhs, 0), None, restricted(precondition, free), tolerance, limit
        ).x

    apply, b, low, high = stop_gradient_unless(result.status <= Status.NOT_CONVERGED, (apply, b, low, high))
    free = (result.x > low) & (result.x < high)
    held = jnp.where(free, 0, jnp.where(result.x <= low, low, high))
    x = implicit(condition, inverse, result.x, (apply, b, free, held, precondition, tolerance))
    x = jnp.where(free, x, held)
    return dataclasses.replace(result, x=x, value=inner(x, apply(x) / 2 - b))


def restricted(precondition: Linear | None, free: Array) -> Linear:
    """A preconditioner for the free unknowns alone."""
    if precondition is None:
        return lambda r: jnp.where(free, r, 0)
    return lambda r: jnp.where(free, precondition(jnp.where(free, r, 0)), 0)


def blocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Where descent would cross a bound."""
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))


def first_bound(x: Array, direction: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The longest step up to 1 before an unknown reaches a bound that it is not on, and the point there."""
    wall = jnp.where(direction > 0, upper, lower)
    reach = jnp.where((direction != 0) & (wall != x), (wall - x) / direction, jnp.inf)
    length = jnp.minimum(reach.min(), 1)
    return length, jnp.where(reach <= length, wall, jnp.clip(x + length * direction, lower, upper))


def bounded_cg(
    apply: Linear,
    b: Array,
    lower: Array,
    upper: Array,
    x0: Array | None,
    precondition: Linear | None,
    rtol: Any,
    max_steps: int,
    history: bool = False,
) -> Result:
    """Bound-constrained CG after Moré and Toraldo (1991), with one product by A to a step. No derivatives.

    CG runs on the free unknowns, past their bounds if it likes, for as long as it makes good progress.
    A search along the projection of that path then fixes many unknowns at once. Unknowns are released
    when their gradient outweighs that of the free ones.
    """
    x = jnp.clip(jnp.zeros_like(b) if x0 is None else x0, lower, upper)
    product = apply(x)
    unit = jnp.maximum(norm(b), norm(product))
    unit = jnp.where(unit > 0, unit, 1)
    zero = jnp.zeros((), b.dtype)

    def begin(x: Array, residual: Array, release: Any) -> tuple[Any, ...]:
        inside = (x > lower) & (x < upper)
        movable = ~blocked(x, -residual, lower, upper)
        release |= norm(jnp.where(movable & ~inside, residual, 0)) > 3 * norm(jnp.where(inside, residual, 0))
        free = inside | (movable & release)
        return x, free, cg_init(apply, residual, None, restricted(precondition, free)), zero, zero

    def wrap(x: Array, residual: Array, memory: Any, singular: Any = False) -> State:
        remaining = norm(jnp.where(blocked(x, -residual, lower, upper), 0, residual))
        done = remaining <= rtol * jnp.maximum(norm(b / unit), norm(b / unit - residual))
        status = first_status(
            ((lower > upper).any(), Status.INFEASIBLE), (done, Status.OK), (singular, Status.SINGULAR)
        )
        return State(x, -inner(x, b + unit * residual) / 2, (residual, memory), status)

    def step(state: State) -> State:
        # CG holds the move away from the anchor. `length` is positive during a search towards its iterate.
        residual, (anchor, free, cg, best, length) = state.memory
        searching = length > 0
        path = anchor + unit * cg.x - state.x
        shortest, corner = first_bound(state.x, path, lower, upper)
        trial = jnp.where(length == shortest, corner, jnp.clip(state.x + length * path, lower, upper))
        move = (trial - state.x) / unit
        product = apply(jnp.where(searching, move, cg.direction))
        slope = inner(residual, move)
        descends = (slope > 0) & (inner(move, product) / 2 <= 0.99 * slope)

        ahead, stride = cg_advance(cg, product, restricted(precondition, free))
        gain, point = stride * cg.energy, anchor + unit * ahead.x
        feasible = ((point >= lower) & (point <= upper)).all()
        unsolved = norm(jnp.where(free, ahead.residual, 0))
        waiting = norm(jnp.where(free | blocked(point, -ahead.residual, lower, upper), 0, ahead.residual))
        slow = (gain <= 0.25 * best) | (unsolved <= rtol)

        moved = jnp.where(searching, descends, feasible)
        reached = tree_where(searching, (trial, residual - product), (point, ahead.residual))
        x, residual = tree_where(moved, reached, (state.x, residual))
        restart = jnp.where(searching, descends | (length < epsilon(b)), feasible & (waiting > 3 * unsolved))
        shorter = jnp.where((length > shortest) & (length / 4 < shortest), shortest, length / 4)
        length = jnp.where(searching, shorter, jnp.where(~feasible & slow, 1, 0))
        going = (anchor, free, tree_where(searching, cg, ahead), jnp.maximum(best, gain), length)
        memory = tree_where(restart, begin(x, residual, ~searching), going)
        return wrap(x, residual, memory, ~searching & (ahead.curvature <= 0))

    residual = (b - product) / unit
    return iterate(step, wrap(x, residual, begin(x, residual, True)), max_steps, history)


def _on_plane(
    apply: Any,
    b: Array,
    equalities: tuple[Any, Any],
    x0: Array | None,
    precondition: Any,
    rtol: Any,
    max_steps: int,
    history: bool,
) -> Result:
    C = jnp.atleast_2d(jnp.asarray(equalities[0], b.dtype))
    d = jnp.atleast_1d(jnp.asarray(equalities[1], b.dtype))
    if b.ndim != 1 or C.shape != (d.size, b.size):
        raise InputError(
            f"equalities need C of shape {(d.size, b.size)} and a vector d, but C has shape {C.shape}."
        )
    n = b.size

    def solve(
        parts: Any, force: Array, target: Array, x0: Array | None, history: bool
    ) -> tuple[Result, Array]:
        """The minimum with `force` for b and `target` for d, and its multipliers."""
        apply, _, C, _, pseudo, precondition, rtol = parts

        def project(v: Array) -> Array:
            return v - dot(pseudo, dot(C, v))

        base = dot(pseudo, target) + (0 if x0 is None else project(x0))
        pull = apply(base)
        rhs = project(project(force - pull))
        # What rounding leaves outside the plane cannot be reduced, so it must not set the tolerance.
        tolerance = (
            rtol * jnp.maximum(norm(force), norm(pull)) / jnp.maximum(norm(rhs), jnp.finfo(rhs.dtype).tiny)
        )
        smooth = project if precondition is None else lambda r: project(precondition(project(r)))
        run = cg_solve(lambda v: project(apply(v)), rhs, None, smooth, tolerance, max_steps, history)
        offset = inner(base, pull / 2 - force)
        trail = run.history and dataclasses.replace(
            run.history, x=run.history.x + base, value=run.history.value + offset
        )
        run = dataclasses.replace(run, x=run.x + base, value=run.value + offset, history=trail)
        return run, dot(force - apply(run.x), pseudo)

    def condition(both: Array, parts: Any) -> Array:
        apply, b, C, d = parts[:4]
        return jnp.concatenate([apply(both[:n]) - b + dot(both[n:], C), dot(C, both[:n]) - d])

    def inverse(_: Linear, rhs: Array, parts: Any) -> Array:
        run, multipliers = solve(parts, rhs[:n], rhs[n:], None, False)
        return jnp.concatenate([run.x, multipliers])

    parts = (apply, b, C, d, jnp.linalg.pinv(stop_gradient(C)), precondition, rtol)
    result, multipliers = solve(stop_gradient(parts), stop_gradient(b), stop_gradient(d), x0, history)
    apart = norm(dot(C, result.x) - d) > epsilon(b) ** 0.5 * (norm(d) + norm(C) * norm(result.x))
    status = first_status((jax.lax.stop_gradient(apart), Status.INFEASIBLE), otherwise=result.status)
    parts = stop_gradient_unless(status <= Status.NOT_CONVERGED, parts)
    x = implicit(condition, inverse, jnp.concatenate([result.x, multipliers]), parts)[:n]
    return dataclasses.replace(result, x=x, value=inner(x, parts[0](x) / 2 - parts[1]), status=status)
