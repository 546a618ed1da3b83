"""Local methods that use values alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.minimize._objective import conclude, flat_bounds, prepare, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum, walled


def first_steps(step: Any, start: Array) -> Array:
    """The user's steps as a vector; by default a tenth of each unknown, or of the largest if it is zero."""
    if step is not None:
        return jnp.abs(stop_gradient(flat_bounds(step, None, start)[0]))
    largest = jnp.abs(start).max()
    return jnp.where(start != 0, jnp.abs(start), jnp.where(largest > 0, largest, 1)) / 10


@traceable
def coordinate_descent(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    step: Any = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize along each unknown in turn; one such sweep is a step. It suits weakly coupled unknowns.

    `step` is the first trial step: one number, or shaped like `x0`. The other arguments are those of `lbfgs`.
    """
    objective, start, unravel = prepare(function, x0)
    fixed, steps = stop_gradient(objective), first_steps(step, start)
    negligible = step_test(steps, rtol)

    def along(x: Array, axis: Any) -> tuple[Array, Array]:
        direction = jnp.zeros_like(x).at[axis[0]].set(1)
        length, value = line_minimum(fixed, x, direction, axis[1])
        return x + length * direction, jnp.stack(
            [jnp.where(length == 0, axis[1] / 10, jnp.abs(length)), value]
        )

    def sweep(state: State) -> State:
        x, trail = jax.lax.scan(along, state.x, (jnp.arange(start.size), state.memory))
        steps, values = trail.T
        steps = jnp.maximum(steps, steps.max() * 1e-6)
        return State(x, values.min(), steps, first_status((negligible(x - state.x, x), Status.OK)))

    return conclude(iterate(sweep, State(start, fixed(start), steps), max_steps, history), objective, unravel)


@traceable
def hooke_jeeves(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    step: Any = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """The pattern search of Hooke and Jeeves (1961): probe each unknown, then leap along what worked.

    `step` is the first probe: one number, or shaped like `x0`. It is halved whenever no probe descends,
    until it is below `rtol` of each unknown. The other arguments are those of `lbfgs`.
    """
    objective, start, unravel = prepare(function, x0)
    fixed, steps = walled(stop_gradient(objective)), first_steps(step, start)
    negligible = step_test(steps, rtol)

    def advance(state: State) -> State:
        leap, steps = state.memory

        def probe(axis: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            x, value = best
            trials = jnp.stack([x.at[axis].add(steps[axis]), x.at[axis].add(-steps[axis])])
            values = jax.vmap(fixed)(trials)
            return tree_where(values.min() < value, (trials[values.argmin()], values.min()), best)

        x, value = jax.lax.fori_loop(0, start.size, probe, (state.x + leap, fixed(state.x + leap)))
        # A move of less than half a step is rounding, and would keep the step from shrinking.
        better = (value < state.value) & (jnp.abs(x - state.x) > steps / 2).any()
        exhausted = ~better & (leap == 0).all()
        x, value = tree_where(better, (x, value), (state.x, state.value))
        status = first_status((exhausted & negligible(steps, x), Status.OK))
        return State(x, value, (x - state.x, jnp.where(exhausted, steps / 2, steps)), status)

    first = State(start, fixed(start), (jnp.zeros_like(start), steps))
    return conclude(iterate(advance, first, max_steps, history), objective, unravel)


@traceable
def nelder_mead(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    step: Any = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """The simplex method of Nelder and Mead (1965), with the coefficients of Gao and Han (2012).

    `step` gives the edges of the first simplex: one number, or shaped like `x0`. It stops once the simplex is
    narrower than `rtol` of each unknown. The other arguments are those of `lbfgs`.
    """
    objective, start, unravel = prepare(function, x0)
    fixed, steps = walled(stop_gradient(objective)), first_steps(step, start)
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
        mirror = fixed(centre + away)
        factor = jnp.select([mirror < values[0], mirror < values[-1]], [expand, contract], -contract).astype(
            away.dtype
        )
        other = fixed(centre + factor * away)
        keep_mirror = (mirror < values[-2]) & ((mirror >= values[0]) | (mirror <= other))
        point, value = tree_where(keep_mirror, (centre + away, mirror), (centre + factor * away, other))

        def shrunk() -> tuple[Array, Array]:
            closer = points[0] + shrink * (points - points[0])
            return closer, jax.vmap(fixed)(closer)

        accept = keep_mirror | ((other <= mirror) & (other < values[-1]))
        return wrap(
            *jax.lax.cond(accept, lambda: (points.at[-1].set(point), values.at[-1].set(value)), shrunk)
        )

    simplex = jnp.vstack([start, start + jnp.diag(steps)])
    run = iterate(advance, wrap(simplex, jax.vmap(fixed)(simplex)), max_steps, history)
    return conclude(run, objective, unravel)
