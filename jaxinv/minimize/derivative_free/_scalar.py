"""Functions of one variable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status, iterate, iterate_with_memory
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import pytree, stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import safe_divide
from jaxinv.minimize._objective import conclude, prepare

_GOLDEN = (3 - 5**0.5) / 2  # the smaller part of a golden section


@pytree
class Bracket:
    """An interval with a point `x` inside that is no higher than its ends, so that it holds a minimum."""

    lower: Array
    x: Array
    upper: Array
    status: Array


def find_bracket(function: Linear, x0: Array, step: Array, max_steps: int) -> Bracket:
    behind, ahead = x0 - step, x0 + step
    values = jax.lax.map(function, jnp.stack([behind, x0, ahead]))
    flip = values[0] < values[2]
    behind, ahead, next_value = tree_where(flip, (ahead, behind, values[0]), (behind, ahead, values[2]))

    def wrap(behind: Array, x: Array, value: Array, ahead: Array, next_value: Array) -> State:
        return State(x, value, (behind, ahead, next_value), first_status((next_value >= value, Status.OK)))

    def advance(state: State) -> State:
        _, x, value = state.memory
        ahead = x + 2 * (x - state.x)
        return wrap(state.x, x, value, ahead, function(ahead))

    run, (behind, ahead, _) = iterate_with_memory(
        advance, wrap(behind, x0, values[1], ahead, next_value), max_steps
    )
    return Bracket(jnp.minimum(behind, ahead), run.x, jnp.maximum(behind, ahead), run.status)


def shrink(
    function: Linear,
    lower: Array,
    x: Array,
    upper: Array,
    rtol: Any,
    max_steps: int,
    history: bool,
    parabolic: bool,
) -> Result:
    """Golden sections around x; if `parabolic`, the vertex through the three best points when safe."""
    floor = rtol * (upper - lower)

    def wrap(points: Array, values: Array, lower: Array, upper: Array, moves: Any) -> State:
        done = upper - lower <= 4 * rtol * (jnp.abs(points[0]) + floor)
        return State(
            points[0], values[0], (points, values, lower, upper, moves), first_status((done, Status.OK))
        )

    def advance(state: State) -> State:
        points, values, lower, upper, (last, older) = state.memory
        x, least = state.x, rtol * (jnp.abs(state.x) + floor)
        room = jnp.where(upper - x > x - lower, upper - x, lower - x)
        move = _GOLDEN * room
        if parabolic:
            (a, b), (fa, fb) = points[1:] - x, values[1:] - state.value
            vertex = safe_divide(a * a * fb - b * b * fa, 2 * (a * fb - b * fa), jnp.inf)
            safe = (x + vertex > lower + least) & (x + vertex < upper - least) & (jnp.abs(vertex) < older / 2)
            move = jnp.where(safe, vertex, move)
        move = jnp.where(jnp.abs(move) < least, jnp.sign(room) * least, move)
        value = function(x + move)
        better = value < state.value
        end = jnp.where(better, x, x + move)
        lower, upper = tree_where(better == (move > 0), (end, upper), (lower, end))
        points, values = jnp.append(points, x + move), jnp.append(values, value)
        best = jnp.argsort(values)[:3]
        return wrap(points[best], values[best], lower, upper, (jnp.abs(move), last))

    values = jnp.full(3, jnp.inf, x.dtype).at[0].set(function(x))
    first = wrap(jnp.full(3, x), values, lower, upper, (upper - lower, upper - lower))
    return iterate(advance, first, max_steps, history)


def walled(function: Linear) -> Linear:
    """`function`, with NaN read as infinity, so that searches turn back from outside its domain."""

    def call(x: Array) -> Array:
        value = function(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return call


def line_minimum(function: Linear, x: Array, direction: Array, step: Array) -> tuple[Array, Array]:
    """The multiple of `direction` that minimizes `function` from x, and the value. `step` is a guess."""
    along = walled(lambda t: function(x + t * direction))
    found = find_bracket(along, jnp.zeros_like(step), step, 200)
    run = shrink(along, found.lower, found.x, found.upper, epsilon(x) ** 0.5, 100, False, True)
    return run.x, jnp.where(found.status == Status.OK, run.value, -jnp.inf)


@traceable
def bracket(function: Callable[[Any], Any], x0: Any, *, step: Any = 1.0, max_steps: int = 100) -> Bracket:
    """Walk downhill from `x0` in steps that double, until the function rises again.

    The status is NOT_CONVERGED if it never does. The points do not depend smoothly on the function,
    and have no derivatives with respect to it; they move with `x0` and `step`.
    """
    x0 = floating(x0)
    objective, _, _ = prepare(function, x0)
    step = jnp.asarray(step, x0.dtype)
    fixed, origin, unit = stop_gradient((objective, x0, step))
    zero = jnp.zeros_like(x0)
    found = find_bracket(walled(lambda t: fixed((origin + t * unit)[None])), zero, zero + 1, max_steps)
    ends = x0 + step * found.lower, x0 + step * found.upper
    return Bracket(jnp.minimum(*ends), x0 + step * found.x, jnp.maximum(*ends), found.status)


def _on_interval(
    function: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    rtol: Any,
    max_steps: int,
    history: bool,
    parabolic: bool,
) -> Result:
    lower, upper = jnp.stack([floating(lower), floating(upper)])
    objective, _, unravel = prepare(function, lower)
    fixed, low, high = stop_gradient((objective, lower, upper))
    scalar = walled(lambda t: fixed(t[None]))
    tolerance = epsilon(low) ** 0.5 if rtol is None else rtol
    run = shrink(scalar, low, low + _GOLDEN * (high - low), high, tolerance, max_steps, history, parabolic)
    # The search only approaches a minimum at an end.
    points = jnp.stack([run.x, low, high])
    values = jax.lax.map(scalar, points)
    best = jnp.argmin(values)
    run = dataclasses.replace(
        run,
        x=points[best][None],
        value=values[best],
        status=first_status((low > high, Status.INFEASIBLE), otherwise=run.status),
        history=run.history and dataclasses.replace(run.history, x=run.history.x[:, None]),
    )
    return conclude(run, objective, unravel, (lower[None], upper[None]))


@traceable
def golden_section(
    function: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize a function of one number on an interval, which each step shrinks by 0.618.

    `rtol` is the relative width at which to stop; by default the square root of the machine precision.
    """
    return _on_interval(function, lower, upper, rtol, max_steps, history, False)


@traceable
def quadratic_interpolation(
    function: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Like `golden_section`, but step to the vertex of a parabola whenever that is safe (Brent, 1973)."""
    return _on_interval(function, lower, upper, rtol, max_steps, history, True)
