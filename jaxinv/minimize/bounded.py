"""Conjugate gradients within bounds, and the pieces that other active-set methods share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.cg import cg_advance, cg_init
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm, scaled_norm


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


class BoundedCG(NamedTuple):
    """Bound-constrained CG after Moré and Toraldo (1991), with one product by A to a step. No derivatives.

    CG runs on the free unknowns, past their bounds if it likes, for as long as it makes good progress.
    A search along the projection of that path then fixes many unknowns at once. Unknowns are released
    when their gradient outweighs that of the free ones.

    The caller makes the products, so they may come from the host: ``advance(state, A @ direction(state))``.
    """

    b: Array
    lower: Array
    upper: Array
    precondition: Linear | None
    rtol: Any
    unit: Array  # of the residuals

    def start(self, x: Array, product: Array) -> State:
        """The state at an x within the bounds, given ``A x``."""
        residual = (self.b - product) / self.unit
        return self._state(x, residual, self._begin(x, residual, True))

    def direction(self, state: State) -> Array:
        """The vector whose product the next step needs."""
        _, _, cg, _, length = state.memory[1]
        return jnp.where(length > 0, (self._trial(state)[1] - state.x) / self.unit, cg.direction)

    def advance(self, state: State, product: Array) -> State:
        # CG holds the move away from the anchor. `length` is positive during a search towards its iterate.
        _, lower, upper, precondition, rtol, unit = self
        residual, (anchor, free, cg, best, length) = state.memory
        searching, (shortest, trial) = length > 0, self._trial(state)
        move = (trial - state.x) / unit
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
        restart = jnp.where(searching, descends | (length < epsilon(x)), feasible & (waiting > 3 * unsolved))
        shorter = jnp.where((length > shortest) & (length / 4 < shortest), shortest, length / 4)
        length = jnp.where(searching, shorter, jnp.where(~feasible & slow, 1, 0))
        going = (anchor, free, tree_where(searching, cg, ahead), jnp.maximum(best, gain), length)
        memory = tree_where(restart, self._begin(x, residual, ~searching), going)
        return self._state(x, residual, memory, ~searching & (ahead.curvature <= 0))

    def _trial(self, state: State) -> tuple[Array, Array]:
        """How far the search can go before it meets a bound, and the point that it tries."""
        anchor, _, cg, _, length = state.memory[1]
        path = anchor + self.unit * cg.x - state.x
        shortest, corner = first_bound(state.x, path, self.lower, self.upper)
        projected = jnp.clip(state.x + length * path, self.lower, self.upper)
        return shortest, jnp.where(length == shortest, corner, projected)

    def _begin(self, x: Array, residual: Array, release: Any) -> tuple[Any, ...]:
        inside, zero = (x > self.lower) & (x < self.upper), jnp.zeros((), x.dtype)
        movable = ~blocked(x, -residual, self.lower, self.upper)
        release |= norm(jnp.where(movable & ~inside, residual, 0)) > 3 * norm(jnp.where(inside, residual, 0))
        free = inside | (movable & release)
        return x, free, cg_init(lambda v: v, residual, None, restricted(self.precondition, free)), zero, zero

    def _state(self, x: Array, residual: Array, memory: Any, singular: Any = False) -> State:
        b, lower, upper, _, rtol, unit = self
        remaining = norm(jnp.where(blocked(x, -residual, lower, upper), 0, residual))
        done = remaining <= rtol * jnp.maximum(norm(b / unit), norm(b / unit - residual))
        crossed = (lower > upper).any()
        status = first_status((crossed, Status.INFEASIBLE), (done, Status.OK), (singular, Status.SINGULAR))
        return State(x, -inner(x, b + unit * residual) / 2, (residual, memory), status)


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
    """Minimize ``x·Ax/2 - b·x`` within bounds by `BoundedCG`, in one compiled loop."""
    x = jnp.clip(jnp.zeros_like(b) if x0 is None else x0, lower, upper)
    product = apply(x)
    unit = jnp.maximum(scaled_norm(b), scaled_norm(product))
    method = BoundedCG(b, lower, upper, precondition, rtol, jnp.where(unit > 0, unit, 1))

    def step(state: State) -> State:
        return method.advance(state, apply(method.direction(state)))

    return iterate(step, method.start(x, product), max_steps, history)
