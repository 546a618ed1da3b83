"""Steepest descent and nonlinear conjugate gradients, with exact line searches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, as_status, first_status, iterate
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import conclude, prepare, step_test
from jaxinv.minimize.derivative_free._scalar import line_minimum


@traceable
def steepest_descent(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    rtol: float | None = None,
    max_steps: int = 10_000,
    history: bool = False,
) -> Result:
    """Minimize along the gradient, again and again. Slow in narrow valleys. Arguments as for `lbfgs`."""
    return nonlinear_cg(function, x0, restart=1, rtol=rtol, max_steps=max_steps, history=history)


@traceable
def nonlinear_cg(
    function: Callable[[Any], Any],
    x0: Any,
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

    The other arguments are those of `lbfgs`.
    """
    if formula not in ("polak-ribiere", "fletcher-reeves"):
        raise InputError(f"formula must be polak-ribiere or fletcher-reeves, not {formula!r}.")
    objective, start, unravel = prepare(function, x0)
    fixed, negligible = stop_gradient(objective), step_test(start, rtol)
    period = start.size + 1 if restart is None else restart

    def step(state: State) -> State:
        gradient, direction, age, reach, was_still = state.memory
        heading = safe_divide(direction, norm(direction))
        length, value = line_minimum(fixed, state.x, heading, reach)
        x = state.x + length * heading
        new = jax.grad(fixed)(x)
        change = new - gradient if formula == "polak-ribiere" else new
        beta = jnp.maximum(safe_divide(inner(new, change), inner(gradient, gradient)), 0)
        conjugate = beta * direction - new
        still = negligible(length * heading, x)
        # A short step along the gradient proves little in a narrow valley; the conjugate one after it does.
        fresh = (age + 1 >= period) | (inner(conjugate, new) >= 0) | (still & (age > 0))
        reach = jnp.where(length == 0, reach / 10, jnp.abs(length))
        memory = (
            new,
            jnp.where(fresh, -new, conjugate),
            jnp.where(fresh, 0, age + 1),
            reach,
            still * (was_still + 1),
        )
        status = first_status(
            (~jnp.isfinite(new).all(), Status.NOT_FINITE), (still & (was_still >= 2), Status.OK)
        )
        return State(x, value, memory, status)

    value, gradient = jax.value_and_grad(fixed)(start)
    reach = jnp.where(norm(start) > 0, norm(start), 1) / 100
    first = State(start, value, (gradient, -gradient, as_status(0), reach, as_status(0)))
    return conclude(iterate(step, first, max_steps, history), objective, unravel)
