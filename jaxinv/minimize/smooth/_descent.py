"""First-order methods: steepest descent, nonlinear conjugate gradients, L-BFGS, and any optax optimizer."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxinv.core.checks import one_of
from jaxinv.core.iteration import Result, State, as_status, first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum

if TYPE_CHECKING:
    import optax


@traceable
def steepest_descent(
    function: Objective,
    x0: PyTree,
    *,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize along the gradient with exact line searches, which is slow in narrow valleys.

    Args:
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    return nonlinear_cg(function, x0, restart=1, rtol=rtol, max_steps=max_steps, history=history)


@traceable
def nonlinear_cg(
    function: Objective,
    x0: PyTree,
    *,
    formula: str = "polak-ribiere",
    restart: int | None = None,
    rtol: float | None = None,
    max_steps: int = 2000,
    history: bool = False,
) -> Result:
    """Minimize a smooth function along conjugate directions.

    Args:
        formula: "polak-ribiere" or "fletcher-reeves".
        restart: Return to the gradient after this many steps; by default one more than there are unknowns.
            A direction that does not descend also restarts.
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    one_of(formula, ("polak-ribiere", "fletcher-reeves"), "formula")
    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start, negligible = problem.function, problem.start, step_test(problem.start, rtol)
    period = start.size + 1 if restart is None else restart

    def step(state: State) -> State:
        gradient, direction, age, trial_step, short_steps = state.memory
        heading = safe_divide(direction, norm(direction))
        length, value = line_minimum(objective, state.x, heading, trial_step)
        x = state.x + length * heading
        new = jax.grad(objective)(x)
        change = new - gradient if formula == "polak-ribiere" else new
        beta = jnp.maximum(safe_divide(inner(new, change), inner(gradient, gradient)), 0)
        conjugate = beta * direction - new
        short = negligible(length * heading, x)
        # A short step along the gradient proves little in a narrow valley; the conjugate one after it does.
        restarts = (age + 1 >= period) | (inner(conjugate, new) >= 0) | (short & (age > 0))
        trial_step = jnp.where(length == 0, trial_step / 10, jnp.abs(length))
        direction, age = tree_where(restarts, (-new, 0), (conjugate, age + 1))
        memory = (new, direction, age, trial_step, short * (short_steps + 1))
        done = short & (short_steps >= 2)
        status = first_status((~jnp.isfinite(new).all(), Status.NOT_FINITE), (done, Status.OK))
        return State(x, value, memory, status)

    value, gradient = jax.value_and_grad(objective)(start)
    trial_step = jnp.where(norm(start) > 0, norm(start), 1) / 100
    first = State(start, value, (gradient, -gradient, as_status(0), trial_step, as_status(0)))
    return problem.solve(step, first, max_steps, history)


@traceable
def lbfgs(
    function: Objective,
    x0: PyTree,
    *,
    memory: int = 10,
    rtol: float | None = None,
    max_steps: int = 500,
    history: bool = False,
) -> Result:
    """Minimize a smooth function by L-BFGS with a Wolfe line search.

    This is the first method to try (Liu and Nocedal, 1989).

    Args:
        function: Maps the unknowns to one number. It may return NaN or infinity outside its domain.
        x0: The start: an array or a pytree of arrays.
        memory: The number of past steps that model the curvature.
        rtol: Stop once two steps in a row change every unknown by less than this fraction.
            The default is the square root of the machine precision, and Newton steps then polish the minimum.
            In float32 they also check it: the status is NOT_CONVERGED if x may be off by 1 %.
        max_steps: The status is NOT_CONVERGED if these do not suffice.
        history: Keep every iterate.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`. `x` and `value` are differentiable
        with respect to whatever `function` closes over.

    Example:
        >>> from jaxinv import minimize
        >>> result = minimize.lbfgs(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1.0])
        >>> result.x.round(4)
        array([1., 1.])
    """
    import optax

    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start = problem.function, problem.start
    value, gradient = jax.value_and_grad(objective)(start)
    unit = safe_divide(1, norm(gradient), 1)  # so that the line search does not see the objective's unit
    negligible, eps = step_test(start, rtol), epsilon(start)
    optimizer = optax.lbfgs(memory_size=memory)
    initial = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), optimizer.init(start))

    def scaled(x: Array) -> Array:
        return unit * problem.walled(x)

    def step(state: State) -> State:
        opt_state, slope, was_stalled, had_failed = state.memory
        level = unit * state.value
        move, opt_state = _update(optimizer, scaled, state.x, level, slope, opt_state)
        opt_state = jax.tree.map(lambda new, old: new.astype(old.dtype), opt_state, initial)
        search = opt_state[-1]
        better = (search.value <= level + 100 * eps * jnp.abs(level)) & jnp.isfinite(search.grad).all()
        failed = ~better | ~(jnp.maximum(search.info.decrease_error, search.info.curvature_error) <= 0)
        short = negligible(move, state.x) | (jnp.abs(inner(slope, move)) <= eps * jnp.abs(level))
        stalled = short | ~better
        reached = state.x + move, search.value / unit, search.grad
        x, value, slope = tree_where(better, reached, (state.x, state.value, slope))
        # A search also fails at a minimum, where rounding hides any further descent.
        flat = (norm(slope) <= eps**0.25) | (norm(slope * x) <= eps**0.33 * jnp.abs(level))
        status = first_status(
            ((slope == 0).all(), Status.OK),
            (stalled & was_stalled & (flat | ~(failed | had_failed)), Status.OK),
            (stalled & was_stalled & failed & had_failed, Status.NOT_CONVERGED),
        )
        opt_state = tree_where(failed & stalled, initial, opt_state)  # forget the curvature, and try again
        return State(x, value, (opt_state, slope, stalled, failed), status)

    no = jnp.asarray(False)
    finite, stationary = jnp.isfinite(gradient).all(), (gradient == 0).all()
    status = first_status((~finite, Status.NOT_FINITE), (stationary, Status.OK))
    first = State(start, value, (initial, unit * gradient, no, no), status)
    return problem.solve(step, first, max_steps, history)


@traceable
def with_optax(
    function: Objective,
    x0: PyTree,
    optimizer: "optax.GradientTransformation",
    *,
    rtol: float | None = None,
    max_steps: int = 1000,
    history: bool = False,
) -> Result:
    """Minimize with any optax optimizer.

    Args:
        optimizer: Such as ``optax.adam(0.01)``. It sees the unknowns with the structure of `x0`.
        rtol: Stop once a step changes every unknown by less than this fraction and the gradient has fallen to
            ``sqrt(rtol)`` of its first size.
        function, x0, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    import optax

    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start, unravel = problem.function, problem.start, problem.unravel
    optimizer = optax.with_extra_args_support(optimizer)
    value, gradient = jax.value_and_grad(objective)(start)
    negligible = step_test(start, rtol)
    flat = (epsilon(start) ** 0.5 if rtol is None else rtol) ** 0.5 * norm(gradient)

    def step(state: State) -> State:
        slope, opt_state = state.memory
        move, opt_state = _update(optimizer, objective, state.x, state.value, slope, opt_state, unravel)
        value, slope = jax.value_and_grad(objective)(state.x + move)
        done = negligible(move, state.x) & (norm(slope) <= flat)
        return State(state.x + move, value, (slope, opt_state), first_status((done, Status.OK)))

    first = State(start, value, (gradient, optimizer.init(unravel(start))))
    return problem.solve(step, first, max_steps, history)


def _update(
    optimizer: Any,
    function: Linear,
    x: Array,
    value: Array,
    slope: Array,
    opt_state: Any,
    unravel: Any = None,
) -> tuple[Array, Any]:
    """The optimizer's step from x, as a vector, and its new state. It sees the unknowns through `unravel`."""
    x, gradient = (x, slope) if unravel is None else (unravel(x), unravel(slope))
    extras = {"value": value, "grad": gradient, "value_fn": lambda x: function(ravel_pytree(x)[0])}
    updates, opt_state = optimizer.update(gradient, opt_state, x, **extras)
    return ravel_pytree(updates)[0].astype(slope.dtype), opt_state
