"""Conjugate gradients within bounds, and the pieces that other active-set methods share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.cg import cg_advance, cg_init
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm


def active_bounds(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which unknowns are free, and the bounds on which the others rest, with zero for the free ones."""
    return (x > lower) & (x < upper), jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, 0))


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
    zero, crossed = jnp.zeros((), b.dtype), (lower > upper).any()

    def begin(x: Array, residual: Array, release: Any) -> tuple[Any, ...]:
        inside = (x > lower) & (x < upper)
        movable = ~blocked(x, -residual, lower, upper)
        release |= norm(jnp.where(movable & ~inside, residual, 0)) > 3 * norm(jnp.where(inside, residual, 0))
        free = inside | (movable & release)
        return x, free, cg_init(apply, residual, None, restricted(precondition, free)), zero, zero

    def wrap(x: Array, residual: Array, memory: Any, singular: Any = False) -> State:
        remaining = norm(jnp.where(blocked(x, -residual, lower, upper), 0, residual))
        done = remaining <= rtol * jnp.maximum(norm(b / unit), norm(b / unit - residual))
        status = first_status((crossed, Status.INFEASIBLE), (done, Status.OK), (singular, Status.SINGULAR))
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
