"""Newton's method."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import one_of
from jaxinv.core.errors import warn
from jaxinv.core.iteration import Result, State, first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective, step_test
from jaxinv_kernels.arrays import dot


@traceable
def newton(
    function: Objective,
    x0: PyTree,
    *,
    variant: str = "damped",
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize by Newton's method, with the Hessian from automatic differentiation.

    The status is SINGULAR if the iteration ends at a saddle or a maximum, or meets a Hessian with no inverse.

    Args:
        variant: "plain" takes full steps, and converges quadratically from a close start. "damped" turns
            negative curvature round and halves the step until it descends, so any start will do.
            "kantorovich" keeps the Hessian of the start: cheap steps, linear convergence.
        function, x0, rtol, max_steps, history: As for `lbfgs`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    one_of(variant, ("plain", "damped", "kantorovich"), "variant")
    problem = FlatProblem(function, x0)
    objective, start = problem.function, problem.start
    negligible, eps = step_test(start, rtol), epsilon(start)

    def curvature(x: Array) -> tuple[Array, Array]:
        """The eigenvalues of the Hessian scaled to a unit diagonal, and its eigenvectors scaled back."""
        hessian = jax.hessian(objective)(x)
        scale = safe_divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1)
        values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale)
        return values, scale[:, None] * vectors

    def step(state: State) -> State:
        values, vectors = state.memory if variant == "kantorovich" else curvature(state.x)
        gradient = jax.grad(objective)(state.x)
        least = start.size * eps * jnp.maximum(jnp.abs(values).max(), 1)
        divisors = jnp.maximum(jnp.abs(values), least) if variant == "damped" else values
        singular = (jnp.abs(divisors) < least).any() & (gradient != 0).any()
        move = jnp.where(singular, 0, -dot(vectors, safe_divide(dot(gradient, vectors), divisors)))
        done = negligible(move, state.x) | (jnp.abs(inner(gradient, move)) <= eps * jnp.abs(state.value))
        if variant == "damped":
            rounding = 4 * eps * jnp.abs(state.value)

            def too_long(move: Array) -> Array:
                descends = objective(state.x + move) <= state.value + 1e-4 * inner(gradient, move) + rounding
                return ~descends & (norm(move) > 0) & jnp.isfinite(move).all()

            move = jax.lax.while_loop(too_long, lambda move: move / 2, move)
        saddle = done & (values[0] < -(eps**0.5))
        status = first_status((singular | saddle, Status.SINGULAR), (done, Status.OK))
        return State(state.x + move, objective(state.x + move), state.memory, status)

    first = State(start, objective(start), curvature(start) if variant == "kantorovich" else None)
    result = problem.solve(step, first, max_steps, history)
    if not traced(result) and result.status == Status.SINGULAR:
        warn("newton met a saddle, a maximum or a singular Hessian. Try another x0, or variant='damped'.")
    return result
