"""The conditional gradient (Frank-Wolfe) method on a polytope."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, as_status, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike, PyTree
from jaxinv.linalg import lapack
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, magnitude, safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective
from jaxinv.minimize.refinement import ACCURACY
from jaxinv_kernels.arrays import dot


@traceable
def conditional_gradient(
    function: Objective,
    x0: PyTree = None,
    *,
    vertices: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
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

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    boxed = [item is not None for item in (x0, lower, upper)]
    if vertices is None and all(boxed):
        return _on_box(FlatProblem(function, x0, lower, upper, rtol=rtol), rtol, max_steps, history)
    if vertices is None or any(boxed):
        raise InputError("conditional_gradient needs either vertices alone, or x0 with lower and upper.")
    hull = floating(vertices)
    if hull.ndim != 2:
        raise InputError(f"vertices must hold one vertex to a row, but its shape is {hull.shape}.")
    problem = FlatProblem(function, hull[0])
    fixed, corners = problem.function, stop_gradient(hull)

    def step(state: State) -> State:
        weights, first_gap = state.memory
        scores = dot(corners, jax.grad(fixed)(state.x))
        best, worst = jnp.argmin(scores), jnp.argmax(jnp.where(weights > 0, scores, -jnp.inf))
        direction = weights[worst] * (corners[best] - corners[worst])
        share = weights[worst] * _line_search(fixed, state.x, direction)
        weights = weights.at[worst].add(-share).at[best].add(share)
        x, gap = dot(weights, corners), scores[worst] - scores[best]
        first_gap = jnp.maximum(first_gap, gap)
        return State(x, fixed(x), (weights, first_gap), _gap_status(gap, first_gap, x, state.x, rtol))

    values = jax.vmap(fixed)(corners)
    weights = jax.nn.one_hot(jnp.nanargmin(values), len(corners), dtype=corners.dtype)
    first = State(dot(weights, corners), jnp.nanmin(values), (weights, jnp.zeros((), corners.dtype)))
    run, (weights, _) = iterate_with_memory(step, first, max_steps, history)
    if corners.dtype == jnp.float32 and rtol is None:
        doubtful = (run.status == Status.OK) & ~_is_accurate(fixed, corners, weights)
        run = dataclasses.replace(
            run, status=jnp.where(doubtful, as_status(Status.NOT_CONVERGED), run.status)
        )
    if not traced(problem.objective, hull):
        return run
    objective, hull = stop_gradient_unless(run.status <= Status.NOT_CONVERGED, (problem.objective, hull))
    parameters = (objective, hull, weights)
    x = _mixture(implicit(_weight_gradient, _pseudo_inverse, jnp.zeros_like(weights), parameters), parameters)
    return dataclasses.replace(run, x=problem.unravel(x), value=objective(x))


def _is_accurate(function: Linear, vertices: Array, weights: Array) -> Array:
    """Whether Newton's step is short, among the vertices in use and those that the gradient likes as well."""
    x = dot(weights, vertices)
    gradient, curvature = jax.linearize(jax.grad(function), x)
    edges = vertices - x
    scores = dot(edges, gradient)
    edges *= ((weights > 0) | (scores <= jnp.max(scores, where=weights > 0, initial=0)))[:, None]
    _, singular, axes = lapack.svd(edges)
    spanned = singular > 1e-5 * jnp.abs(vertices).max()
    axes *= spanned[:, None]
    hessian = dot(jax.lax.map(curvature, axes), axes.T)
    values, vectors = lapack.eigh(hessian / magnitude(hessian) + jnp.diag((~spanned).astype(x.dtype)))
    move = dot(dot(vectors, dot(dot(axes, gradient) / magnitude(hessian), vectors) / values), axes)
    size = jnp.maximum(jnp.abs(x).max(), jnp.abs(vertices).max() / 30)
    return (values[0] > 4 * epsilon(x) * values[-1]) & (jnp.abs(move).max() <= ACCURACY * size)


def _mixture(change: Array, parameters: Any) -> Array:
    """The point whose weights differ by `change`, kept to the vertices in use and to a sum of one."""
    _, vertices, weights = parameters
    used = weights > 0
    return dot(weights + jnp.where(used, change - jnp.mean(change, where=used), 0), vertices)


def _weight_gradient(change: Array, parameters: Any) -> Array:
    return jax.grad(lambda change: parameters[0](_mixture(change, parameters)))(change)


def _pseudo_inverse(jacobian: Linear, rhs: Array, _: Any) -> Array:
    return dot(jnp.linalg.pinv(jax.vmap(jacobian)(jnp.eye(rhs.size, dtype=rhs.dtype)), hermitian=True), rhs)


def _on_box(problem: FlatProblem, rtol: Any, max_steps: int, history: bool) -> Result:
    fixed, start, low, high = problem.function, problem.start, problem.low, problem.high

    def step(state: State) -> State:
        gradient = jax.grad(fixed)(state.x)
        # The best vertex less the worst one of the face that holds x.
        corner = jnp.where(gradient > 0, low, high)
        direction = jnp.where((state.x == corner) | (gradient == 0), 0, -jnp.sign(gradient) * (high - low))
        reach = jnp.where(direction == 0, jnp.inf, (corner - state.x) / direction)
        longest = jnp.minimum(reach.min(), 1)
        length = longest * _line_search(fixed, state.x, longest * direction)
        x = jnp.where(reach <= length, corner, state.x + length * direction)
        gap = -inner(gradient, direction)
        first_gap = jnp.maximum(state.memory, gap)
        return State(x, fixed(x), first_gap, _gap_status(gap, first_gap, x, state.x, rtol))

    status = first_status((~jnp.isfinite(high - low).all(), Status.NOT_FINITE))
    first = State(start, fixed(start), jnp.zeros((), start.dtype), status)
    return problem.solve(step, first, max_steps, history)


def _gap_status(gap: Array, first_gap: Array, x: Array, before: Array, rtol: float | None) -> Array:
    tolerance = epsilon(x) ** 0.75 if rtol is None else rtol
    stalled = (x == before).all() & (gap <= tolerance**0.5 * first_gap)
    return first_status(((gap <= tolerance * first_gap) | stalled, Status.OK))


def _line_search(function: Linear, x: Array, direction: Array) -> Array:
    """The step in [0, 1] at which the slope vanishes, by false position, which rounding hurts less than values."""

    def slope(t: Array) -> Array:
        return jax.jvp(function, (x + t * direction,), (direction,))[1]

    def refine(ends: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, left, fall, right, rise, count = ends
        share = jnp.where(count % 3 == 2, 0.5, safe_divide(fall, fall - rise))  # every third step bisects
        t = left + (right - left) * share
        value = slope(t)
        sides = jnp.where(value < 0, jnp.stack([t, value, right, rise]), jnp.stack([left, fall, t, value]))
        return (t, value, *sides, count + 1)

    zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
    fall, rise = slope(zero), slope(one)
    first: Any = (one, jnp.where(rise <= 0, 0, jnp.inf).astype(x.dtype), zero, fall, one, rise, 0)
    t = jax.lax.while_loop(lambda e: (jnp.abs(e[1]) > -1e-3 * fall) & (e[6] < 30), refine, first)[0]
    return jnp.where(fall < 0, t, 0)
