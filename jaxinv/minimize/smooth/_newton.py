"""Newton's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import conclude, prepare, step_test
from jaxinv_kernels.arrays import dot


@traceable
def newton(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    variant: str = "damped",
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize with the Hessian, which comes from autodiff.

    The status is SINGULAR if the iteration ends at a saddle or a maximum, or meets a Hessian with no inverse.

    Args:
        variant: "plain" takes full steps, and converges quadratically from a close start. "damped" turns
            negative curvature round and halves the step until it descends, so any start will do.
            "kantorovich" keeps the Hessian of the start: cheap steps, linear convergence.

    The other arguments are those of `lbfgs`.
    """
    if variant not in ("plain", "damped", "kantorovich"):
        raise InputError(f"variant must be plain, damped or kantorovich, not {variant!r}.")
    objective, start, unravel = prepare(function, x0)
    fixed, negligible, eps = stop_gradient(objective), step_test(start, rtol), epsilon(start)

    def curvature(x: Array) -> tuple[Array, Array]:
        """The eigenvalues of the Hessian scaled to a unit diagonal, and its eigenvectors scaled back."""
        hessian = jax.hessian(fixed)(x)
        scale = safe_divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1)
        values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale)
        return values, scale[:, None] * vectors

    def step(state: State) -> State:
        values, vectors = state.memory if variant == "kantorovich" else curvature(state.x)
        gradient = jax.grad(fixed)(state.x)
        least = start.size * eps * jnp.maximum(jnp.abs(values).max(), 1)
        divisors = jnp.maximum(jnp.abs(values), least) if variant == "damped" else values
        singular = (jnp.abs(divisors) < least).any() & (gradient != 0).any()
        move = jnp.where(singular, 0, -dot(vectors, safe_divide(dot(gradient, vectors), divisors)))
        done = negligible(move, state.x) | (jnp.abs(inner(gradient, move)) <= eps * jnp.abs(state.value))
        if variant == "damped":
            rounding = 4 * eps * jnp.abs(state.value)

            def too_long(move: Array) -> Array:
                descends = fixed(state.x + move) <= state.value + 1e-4 * inner(gradient, move) + rounding
                return ~descends & (norm(move) > 0) & jnp.isfinite(move).all()

            move = jax.lax.while_loop(too_long, lambda move: move / 2, move)
        status = first_status(
            (singular | (done & (values[0] < -(eps**0.5))), Status.SINGULAR), (done, Status.OK)
        )
        return State(state.x + move, fixed(state.x + move), state.memory, status)

    first = State(start, fixed(start), curvature(start) if variant == "kantorovich" else None)
    return conclude(iterate(step, first, max_steps, history), objective, unravel)
