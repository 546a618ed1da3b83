"""Steepest descent and nonlinear conjugate gradients, with exact line searches."""

import jax
import jax.numpy as jnp

from jaxinv.core.checks import one_of
from jaxinv.core.iteration import Result, State, as_status, first_status
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum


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
    problem = FlatProblem(function, x0)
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
