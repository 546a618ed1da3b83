"""Functions of one variable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import History, Result, State, first_status, iterate, iterate_with_memory
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import pytree, stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective, nan_as_infinity

_GOLDEN = (3 - 5**0.5) / 2  # the smaller part of a golden section


@pytree
class Bracket:
    """An interval that holds a minimum.

    Attributes:
        lower, upper: Its ends.
        x: A point inside, at which the function is no higher than at the ends.
        status: A `jaxinv.Status` code.
    """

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

    first = wrap(behind, x0, values[1], ahead, next_value)
    run, (behind, ahead, _) = iterate_with_memory(advance, first, max_steps)
    return Bracket(jnp.minimum(behind, ahead), run.x, jnp.maximum(behind, ahead), run.status)


def shrink(function: Linear, around: Bracket, rtol: Any, steps: int, history: bool, brent: bool) -> Result:
    """Golden sections of a bracket; with `brent`, the vertex through the three best points when that is safe."""
    lower, x, upper = around.lower, around.x, around.upper
    floor = rtol * (upper - lower)

    def wrap(points: Array, values: Array, lower: Array, upper: Array, moves: Any) -> State:
        done = upper - lower <= 4 * rtol * (jnp.abs(points[0]) + floor)
        memory = (points, values, lower, upper, moves)
        return State(points[0], values[0], memory, first_status((done, Status.OK)))

    def advance(state: State) -> State:
        points, values, lower, upper, (last, older) = state.memory
        x, least = state.x, rtol * (jnp.abs(state.x) + floor)
        room = jnp.where(upper - x > x - lower, upper - x, lower - x)
        move = _GOLDEN * room
        if brent:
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
    return iterate(advance, first, steps, history)


def _along(function: Linear, x: Array, direction: Any) -> Linear:
    return lambda t: nan_as_infinity(function(x + t * direction))


def line_minimum(function: Linear, x: Array, direction: Array, step: Array) -> tuple[Array, Array]:
    """The multiple of `direction` that minimizes `function` from x, and the value. `step` is a guess."""
    along = _along(function, x, direction)
    found = find_bracket(along, jnp.zeros_like(step), step, 200)
    run = shrink(along, found, epsilon(x) ** 0.5, 100, False, True)
    return run.x, jnp.where(found.status == Status.OK, run.value, -jnp.inf)


@traceable
def bracket(function: Objective, x0: ArrayLike, *, step: ArrayLike = 1.0, max_steps: int = 100) -> Bracket:
    """Find an interval around a minimum, by walking downhill in steps that double.

    Args:
        function: Maps one number to one number.
        x0: The start.
        step: The first step.
        max_steps: The status is NOT_CONVERGED if the function has not risen again after these.

    Returns:
        The interval. Its points move with `x0` and `step`, but have no derivatives with respect to `function`.
    """
    origin = floating(x0)
    unit, zero = jnp.asarray(step, origin.dtype), jnp.zeros_like(origin)
    problem = FlatProblem(function, origin)
    along = _along(problem.function, problem.start, stop_gradient(unit))
    found = find_bracket(along, zero, zero + 1, max_steps)
    if origin.dtype == jnp.float32:
        found = _beyond_rounding(along, found, max_steps)
    ends = origin + unit * found.lower, origin + unit * found.upper
    return Bracket(jnp.minimum(*ends), origin + unit * found.x, jnp.maximum(*ends), found.status)


def _beyond_rounding(function: Linear, found: Bracket, max_steps: int) -> Bracket:
    """Widen a bracket until its ends are higher than x by more than rounding, which could have made them so."""

    def advance(state: State) -> State:
        ends = state.memory
        values, rounding = jax.lax.map(function, ends), 4 * epsilon(ends) * jnp.abs(state.value)
        higher, k = values > state.value + rounding, jnp.argmin(values)
        x, value = tree_where(values[k] < state.value, (ends[k], values[k]), (state.x, state.value))
        wider = ends + jnp.where(higher, 0, jnp.array([-1, 1], x.dtype) * (ends[1] - ends[0]))
        return State(x, value, wider, first_status((higher.all(), Status.OK)))

    status = jnp.where(found.status == Status.OK, first_status(), found.status)
    first = State(found.x, function(found.x), jnp.stack([found.lower, found.upper]), status)
    run, ends = iterate_with_memory(advance, first, min(max_steps, 40))
    return Bracket(ends[0], run.x, ends[1], run.status)


def _on_interval(function: Objective, ends: Any, rtol: Any, steps: int, history: bool, brent: bool) -> Result:
    ends = jnp.stack([floating(end) for end in ends])
    problem, (low, high) = FlatProblem(function, ends[0], *ends, rtol=rtol), stop_gradient(ends)
    scalar = _along(problem.function, jnp.zeros_like(problem.start), 1)
    around = Bracket(low, low + _GOLDEN * (high - low), high, first_status())
    run = shrink(scalar, around, epsilon(low) ** 0.5 if rtol is None else rtol, steps, history, brent)
    # The search only approaches a minimum at an end.
    points = jnp.stack([run.x, low, high])
    values = jax.lax.map(scalar, points)
    best = jnp.argmin(values)
    status = first_status((low > high, Status.INFEASIBLE), otherwise=run.status)
    past = run.history and History(run.history.x[:, None], run.history.value)
    return problem.finish(Result(points[best][None], values[best], run.steps, status, past))


@traceable
def golden_section(
    function: Objective,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize a function of one number on an interval, which each step shrinks by 0.618.

    Args:
        function: Maps one number to one number.
        lower, upper: The ends of the interval.
        rtol: The relative width at which to stop; by default the square root of the machine precision.
        max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    return _on_interval(function, (lower, upper), rtol, max_steps, history, False)


@traceable
def quadratic_interpolation(
    function: Objective,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize a function of one number on an interval by Brent's method.

    It steps to the vertex of a parabola whenever that is safe, and else takes a golden section (Brent, 1973).

    Args:
        function, lower, upper, rtol, max_steps, history: As for `golden_section`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    return _on_interval(function, (lower, upper), rtol, max_steps, history, True)
