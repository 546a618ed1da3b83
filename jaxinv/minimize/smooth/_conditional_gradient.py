"""The conditional gradient (Frank-Wolfe) method on a polytope."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, first_status, iterate, iterate_with_memory
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.status import Status
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, safe_divide
from jaxinv.minimize._objective import conclude, flat_bounds, prepare
from jaxinv_kernels.arrays import dot


@traceable
def conditional_gradient(
    function: Callable[[Any], Any],
    x0: Any = None,
    *,
    vertices: Any = None,
    lower: Any = None,
    upper: Any = None,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize a smooth convex function on a box, or on the convex hull of `vertices`, with no projections.

    Each step moves weight from the worst vertex in use to the one that the gradient favours (the pairwise
    form of Lacoste-Julien and Jaggi, 2015). Unlike the plain method, this reaches a face exactly.

    Args:
        function: Maps the unknowns to one number.
        x0: The start, for a box. With `vertices` the start is the lowest vertex.
        vertices: One vertex to a row.
        lower, upper: Finite bounds: one number, or shaped like `x0`.
        rtol: Stop once the duality gap, which bounds the distance of the value from the minimum, is this
            fraction of its first size. The default is 2e-12 in float64 and 6e-6 in float32.
        max_steps: The status is NOT_CONVERGED if these do not suffice.
        history: Keep every iterate.
    """
    boxed = [item is not None for item in (x0, lower, upper)]
    if vertices is None and all(boxed):
        return _on_box(function, x0, lower, upper, rtol, max_steps, history)
    if vertices is None or any(boxed):
        raise InputError("conditional_gradient needs either vertices alone, or x0 with lower and upper.")
    vertices = floating(vertices)
    if vertices.ndim != 2:
        raise InputError(f"vertices must hold one vertex to a row, but its shape is {vertices.shape}.")
    objective, _, unravel = prepare(function, vertices[0])
    fixed, corners = stop_gradient((objective, vertices))

    def step(state: State) -> State:
        weights, first_gap = state.memory
        scores = dot(corners, jax.grad(fixed)(state.x))
        best, worst = jnp.argmin(scores), jnp.argmax(jnp.where(weights > 0, scores, -jnp.inf))
        share = weights[worst] * _descend(fixed, state.x, weights[worst] * (corners[best] - corners[worst]))
        weights = weights.at[worst].add(-share).at[best].add(share)
        x, gap = dot(weights, corners), scores[worst] - scores[best]
        first_gap = jnp.maximum(first_gap, gap)
        return State(x, fixed(x), (weights, first_gap), _closed(gap, first_gap, x, state.x, rtol))

    values = jax.vmap(fixed)(corners)
    weights = jax.nn.one_hot(jnp.nanargmin(values), len(corners), dtype=corners.dtype)
    first = State(dot(weights, corners), jnp.nanmin(values), (weights, jnp.zeros((), corners.dtype)))
    run, (weights, _) = iterate_with_memory(step, first, max_steps, history)
    if not traced(objective, vertices):
        return run
    objective, vertices = stop_gradient_unless(run.status <= Status.NOT_CONVERGED, (objective, vertices))
    parameters = (objective, vertices, weights)
    x = _mixture(implicit(_balanced, _pseudo_inverse, jnp.zeros_like(weights), parameters), parameters)
    return dataclasses.replace(run, x=unravel(x), value=objective(x))


def _mixture(change: Array, parameters: Any) -> Array:
    """The point whose weights differ by `change`, kept to the vertices in use and to a sum of one."""
    _, vertices, weights = parameters
    used = weights > 0
    return dot(weights + jnp.where(used, change - jnp.mean(change, where=used), 0), vertices)


def _balanced(change: Array, parameters: Any) -> Array:
    return jax.grad(lambda change: parameters[0](_mixture(change, parameters)))(change)


def _pseudo_inverse(jacobian: Linear, rhs: Array, _: Any) -> Array:
    return dot(jnp.linalg.pinv(jax.vmap(jacobian)(jnp.eye(rhs.size, dtype=rhs.dtype)), hermitian=True), rhs)


def _on_box(
    function: Any, x0: Any, lower: Any, upper: Any, rtol: Any, max_steps: int, history: bool
) -> Result:
    objective, start, unravel = prepare(function, x0)
    bounds = flat_bounds(lower, upper, start)
    fixed, (low, high) = stop_gradient((objective, bounds))

    def step(state: State) -> State:
        gradient = jax.grad(fixed)(state.x)
        # The best vertex less the worst one of the face that holds x.
        corner = jnp.where(gradient > 0, low, high)
        direction = jnp.where((state.x == corner) | (gradient == 0), 0, -jnp.sign(gradient) * (high - low))
        reach = jnp.where(direction == 0, jnp.inf, (corner - state.x) / direction)
        longest = jnp.minimum(reach.min(), 1)
        length = longest * _descend(fixed, state.x, longest * direction)
        x = jnp.where(reach <= length, corner, state.x + length * direction)
        gap = -inner(gradient, direction)
        first_gap = jnp.maximum(state.memory, gap)
        return State(x, fixed(x), first_gap, _closed(gap, first_gap, x, state.x, rtol))

    start = jnp.clip(start, low, high)
    status = first_status(
        ((low > high).any(), Status.INFEASIBLE), (~jnp.isfinite(high - low).all(), Status.NOT_FINITE)
    )
    run = iterate(step, State(start, fixed(start), jnp.zeros((), start.dtype), status), max_steps, history)
    return conclude(run, objective, unravel, bounds)


def _closed(gap: Array, first_gap: Array, x: Array, before: Array, rtol: float | None) -> Array:
    tolerance = epsilon(x) ** 0.75 if rtol is None else rtol
    stalled = (x == before).all() & (gap <= tolerance**0.5 * first_gap)
    return first_status(((gap <= tolerance * first_gap) | stalled, Status.OK))


def _descend(function: Linear, x: Array, direction: Array) -> Array:
    """The step in [0, 1] at which the slope vanishes, by false position: slopes resolve more than values."""

    def slope(t: Array) -> Array:
        return jax.jvp(function, (x + t * direction,), (direction,))[1]

    def refine(ends: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, left, fall, right, rise, count = ends
        t = jnp.where(
            count % 3 == 2, (left + right) / 2, left + (right - left) * safe_divide(fall, fall - rise)
        )
        value = slope(t)
        sides = jnp.where(value < 0, jnp.stack([t, value, right, rise]), jnp.stack([left, fall, t, value]))
        return (t, value, *sides, count + 1)

    zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
    fall, rise = slope(zero), slope(one)
    first: Any = (one, jnp.where(rise <= 0, 0, jnp.inf).astype(x.dtype), zero, fall, one, rise, 0)
    t = jax.lax.while_loop(lambda e: (jnp.abs(e[1]) > -1e-3 * fall) & (e[6] < 30), refine, first)[0]
    return jnp.where(fall < 0, t, 0)
