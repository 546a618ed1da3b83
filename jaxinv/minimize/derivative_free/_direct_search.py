"""Local methods that use values alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.minimize._objective import FlatProblem, Objective, flat_bounds, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum


def first_steps(step: Any, start: Array) -> Array:
    """The user's steps as a vector; by default a tenth of each unknown, or of the largest if it is zero."""
    if step is not None:
        return jnp.abs(stop_gradient(flat_bounds(step, None, start)[0]))
    largest = jnp.abs(start).max()
    return jnp.where(start != 0, jnp.abs(start), jnp.where(largest > 0, largest, 1)) / 10


@traceable
def coordinate_descent(
    function: Objective,
    x0: PyTree,
    *,
    step: PyTree = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize along each unknown in turn, which suits weakly coupled unknowns.

    One sweep over all unknowns counts as a step.

    Args:
        step: The first trial step: one number, or shaped like `x0`.
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    problem = FlatProblem(function, x0)
    objective, start, steps = problem.function, problem.start, first_steps(step, problem.start)
    negligible = step_test(steps, rtol)

    def along(x: Array, axis: Any) -> Any:
        direction, step = jnp.zeros_like(x).at[axis[0]].set(1), axis[1]
        length, value = line_minimum(objective, x, direction, step)
        return x + length * direction, (jnp.where(length == 0, step / 10, jnp.abs(length)), value)

    def sweep(state: State) -> State:
        x, (steps, values) = jax.lax.scan(along, state.x, (jnp.arange(start.size), state.memory))
        steps = jnp.maximum(steps, steps.max() * 1e-6)
        return State(x, values.min(), steps, first_status((negligible(x - state.x, x), Status.OK)))

    return problem.solve(sweep, State(start, objective(start), steps), max_steps, history)


@traceable
def hooke_jeeves(
    function: Objective,
    x0: PyTree,
    *,
    step: PyTree = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize by the pattern search of Hooke and Jeeves (1961).

    It probes each unknown, then extrapolates along the moves that descended.

    Args:
        step: The first probe: one number, or shaped like `x0`. It is halved whenever no probe descends, until
            it is below `rtol` of each unknown.
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    problem = FlatProblem(function, x0)
    objective, start, steps = problem.walled, problem.start, first_steps(step, problem.start)
    negligible = step_test(steps, rtol)

    def advance(state: State) -> State:
        pattern, steps = state.memory

        def probe(axis: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            x, value = best
            trials = jnp.stack([x.at[axis].add(steps[axis]), x.at[axis].add(-steps[axis])])
            values = jax.vmap(objective)(trials)
            return tree_where(values.min() < value, (trials[values.argmin()], values.min()), best)

        x, value = jax.lax.fori_loop(0, start.size, probe, (state.x + pattern, objective(state.x + pattern)))
        # A move of less than half a step is rounding, and would keep the step from shrinking.
        better = (value < state.value) & (jnp.abs(x - state.x) > steps / 2).any()
        exhausted = ~better & (pattern == 0).all()
        x, value = tree_where(better, (x, value), (state.x, state.value))
        status = first_status((exhausted & negligible(steps, x), Status.OK))
        return State(x, value, (x - state.x, jnp.where(exhausted, steps / 2, steps)), status)

    first = State(start, objective(start), (jnp.zeros_like(start), steps))
    return problem.solve(advance, first, max_steps, history)


@traceable
def nelder_mead(
    function: Objective,
    x0: PyTree,
    *,
    step: PyTree = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize by the simplex method of Nelder and Mead (1965).

    The coefficients are those of Gao and Han (2012). It stops once the simplex is narrower than `rtol` of
    each unknown.

    Args:
        step: The edges of the first simplex: one number, or shaped like `x0`.
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    problem = FlatProblem(function, x0)
    objective, start, steps = problem.walled, problem.start, first_steps(step, problem.start)
    negligible, n = step_test(steps, rtol), max(start.size, 2)
    expand, contract, shrink = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n

    def wrap(points: Array, values: Array) -> State:
        order = jnp.argsort(values)
        points, values = points[order], values[order]
        done = negligible(jnp.abs(points - points[0]).max(axis=0), points[0])
        return State(points[0], values[0], (points, values), first_status((done, Status.OK)))

    def advance(state: State) -> State:
        points, values = state.memory
        centre = points[:-1].mean(axis=0)
        away = centre - points[-1]
        reflected = objective(centre + away)
        factor = jnp.select([reflected < values[0], reflected < values[-1]], [expand, contract], -contract)
        trial = centre + factor.astype(away.dtype) * away
        other = objective(trial)
        keep_reflected = (reflected < values[-2]) & ((reflected >= values[0]) | (reflected <= other))
        point, value = tree_where(keep_reflected, (centre + away, reflected), (trial, other))

        def shrunk() -> tuple[Array, Array]:
            closer = points[0] + shrink * (points - points[0])
            return closer, jax.vmap(objective)(closer)

        accept = keep_reflected | ((other <= reflected) & (other < values[-1]))
        replaced = points.at[-1].set(point), values.at[-1].set(value)
        return wrap(*jax.lax.cond(accept, lambda: replaced, shrunk))

    simplex = jnp.vstack([start, start + jnp.diag(steps)])
    return problem.solve(advance, wrap(simplex, jax.vmap(objective)(simplex)), max_steps, history)
