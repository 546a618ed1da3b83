"""Direct searches in many unknowns. The random ones draw from an explicit key, and evaluate in batches."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.minimize._objective import FlatProblem, Objective, flat_bounds, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum


def _first_steps(step: Any, start: Array) -> Array:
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
    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start, steps = problem.function, problem.start, _first_steps(step, problem.start)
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
    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start, steps = problem.walled, problem.start, _first_steps(step, problem.start)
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
    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start, steps = problem.walled, problem.start, _first_steps(step, problem.start)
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


@traceable
def random_search(
    function: Objective,
    x0: PyTree,
    *,
    key: Array,
    step: PyTree = None,
    lower: PyTree = None,
    upper: PyTree = None,
    population: int = 32,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize by moving to the best of a cloud of random trials.

    The cloud grows after a success and shrinks otherwise.

    Args:
        key: A `jax.random.key`.
        step: The first standard deviation of the cloud: one number, or shaped like `x0`.
        lower, upper: Bounds, like `step`.
        population: The trials in a step.
        rtol: Stop once the cloud is narrower than this fraction of each unknown.
        function, x0, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    problem = FlatProblem(function, x0, lower, upper, rtol=rtol)
    objective, start, steps = problem.walled, problem.start, _first_steps(step, problem.x0)
    negligible = step_test(steps, rtol)

    def advance(state: State) -> State:
        key, steps = state.memory
        key, draw = jax.random.split(key)
        cloud = steps * jax.random.normal(draw, (population, start.size), start.dtype)
        trials = jnp.clip(state.x + cloud, problem.low, problem.high)
        values = jax.vmap(objective)(trials)
        better = values.min() < state.value
        x, value = tree_where(better, (trials[values.argmin()], values.min()), (state.x, state.value))
        status = first_status((~better & negligible(steps, x), Status.OK))
        return State(x, value, (key, jnp.where(better, 1.5 * steps, 0.75 * steps)), status)

    return problem.solve(advance, State(start, objective(start), (key, steps)), max_steps, history)


@traceable
def genetic(
    function: Objective,
    lower: PyTree,
    upper: PyTree,
    *,
    key: Array,
    population: int = 128,
    mutation: float = 0.1,
    rtol: float | None = None,
    max_steps: int = 2000,
    history: bool = False,
) -> Result:
    """Search a box for the global minimum with a real-coded genetic algorithm.

    Parents win tournaments, children are drawn along and around the line through their parents, and the
    best of both generations survive. OK means that the population has gathered, not that no lower minimum
    exists.

    Args:
        function: Maps the unknowns to one number.
        lower, upper: The finite corners of the box. `lower` gives the structure of the unknowns.
        key: A `jax.random.key`.
        population: The number of individuals.
        mutation: The share of children in which one unknown is drawn afresh from its whole range.
        rtol: Stop once the population is narrower than this fraction of each unknown.
        max_steps: A limit on the generations.
        history: Keep the best individual of every generation.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    if population < 4:
        raise InputError(f"population must be at least 4, not {population}.")
    problem = FlatProblem(function, lower, lower, upper, rtol=rtol)
    objective, start, low, high = problem.walled, problem.start, problem.low, problem.high
    negligible, shape = step_test(high - low, rtol), (population, start.size)

    def uniform(key: Array, shape: tuple[int, ...], low: Any = 0.0, high: Any = 1.0) -> Array:
        return jax.random.uniform(key, shape, start.dtype, low, high)

    def survivors(key: Array, points: Array, values: Array) -> State:
        best = jnp.argsort(values)[:population]
        points, values = points[best], values[best]
        level = values[-1] - values[0] <= 4 * epsilon(start) * jnp.abs(values[0])
        done = level | negligible(jnp.abs(points - points[0]).max(axis=0), points[0])
        return State(points[0], values[0], (key, points, values), first_status((done, Status.OK)))

    def breed(state: State) -> State:
        key, points, values = state.memory
        key, *keys = jax.random.split(key, 7)
        # The population is sorted, so the lower of two ranks wins a tournament.
        mother, father = points[jax.random.randint(keys[0], (2, 2, population), 0, population).min(axis=0)]
        off_line = uniform(keys[2], shape, -0.5, 0.5) * (jnp.arange(population)[:, None] % 2)
        blend = uniform(keys[1], (population, 1), -1.0, 2.0) + off_line
        gene = jax.random.randint(keys[3], (population, 1), 0, start.size) == jnp.arange(start.size)
        mutant = gene & (uniform(keys[4], (population, 1)) < mutation)
        children = jnp.where(mutant, uniform(keys[5], shape, low, high), mother + blend * (father - mother))
        children = jnp.clip(children, low, high)
        clone = (mother == father).all(axis=1) & ~mutant.any(axis=1)
        scores = jnp.where(clone, jnp.inf, jax.vmap(objective)(children))
        return survivors(key, jnp.vstack([points, children]), jnp.concatenate([values, scores]))

    key, draw = jax.random.split(key)
    points = uniform(draw, shape, low, high)
    return problem.solve(breed, survivors(key, points, jax.vmap(objective)(points)), max_steps, history)
