"""Newton's method, and its damped Gauss-Newton form for least squares."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import one_of
from jaxinv.core.errors import warn
from jaxinv.core.iteration import Result, State, first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import traced, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg import lapack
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
    problem = FlatProblem(function, x0, rtol=rtol)
    objective, start = problem.function, problem.start
    negligible, eps = step_test(start, rtol), epsilon(start)

    def curvature(x: Array) -> tuple[Array, Array]:
        """The eigenvalues of the Hessian scaled to a unit diagonal, and its eigenvectors scaled back."""
        hessian = jax.hessian(objective)(x)
        scale = safe_divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1)
        values, vectors = lapack.eigh(scale[:, None] * hessian * scale)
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
        damped = "" if variant == "damped" else ", or variant='damped'"
        warn(f"newton met a saddle, a maximum or a singular Hessian. Try another x0{damped}.")
    return result


@traceable
def levenberg_marquardt(
    residuals: Objective,
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    rtol: float | None = None,
    max_steps: int = 200,
    history: bool = False,
) -> Result:
    """Minimize a sum of squares by the Levenberg-Marquardt method, within optional bounds.

    The damping follows Nielsen (1999) and is scaled by the columns of the Jacobian, so the units of the
    unknowns do not matter. Each step evaluates the residuals and their Jacobian once. A trial point with a
    NaN residual is rejected like any other that does not descend.

    Args:
        residuals: Maps the unknowns to an array or a pytree of arrays.
        x0: The start: an array or a pytree of arrays. It is moved inside the bounds.
        lower, upper: Bounds: one number, or shaped like `x0`.
        rtol: Stop once a step changes every unknown by less than this fraction, or promises to lower the
            objective by less than its square. The default is the square root of the machine precision.
        max_steps: The status is NOT_CONVERGED if these do not suffice. Rejected steps count.
        history: Keep every iterate.

    Returns:
        The minimum `x`, its `value` ``‖residuals(x)‖² / 2``, the number of `steps` and a `status`.

    Example:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> from jaxinv import minimize
        >>> t = np.linspace(0, 4, 9)
        >>> data = 3 * np.exp(-0.5 * t)
        >>> minimize.levenberg_marquardt(lambda p: p[0] * jnp.exp(-p[1] * t) - data, [1.0, 1.0]).x.round(4)
        array([3. , 0.5])
    """
    problem = FlatProblem(residuals, x0, lower, upper, least_squares=True, rtol=rtol)
    start, low, high = problem.start, problem.low, problem.high
    negligible, eps = step_test(start, rtol), epsilon(start)
    least_decrease = eps if rtol is None else rtol**2

    def model(x: Array) -> tuple[Array, Array, Array]:
        jacobian, residual = jax.jacfwd(lambda x: (problem.function(x),) * 2, has_aux=True)(x)
        return inner(residual, residual) / 2, dot(residual, jacobian), dot(jacobian.T, jacobian)

    def step(state: State) -> State:
        gradient, curvature, columns, damping, growth, at_edge = state.memory
        held = ((state.x <= low) & (gradient > 0)) | ((state.x >= high) & (gradient < 0))
        columns = jnp.maximum(columns / 2, jnp.diag(curvature))
        scale = jnp.where(held, 0, safe_divide(1, jnp.sqrt(columns)))
        matrix = scale[:, None] * curvature * scale + damping * jnp.eye(start.size, dtype=start.dtype)
        direction = -scale * lapack.cho_solve(lapack.cho_factor(matrix), scale * gradient)
        trial = jnp.clip(state.x + direction, low, high)
        move = trial - state.x
        predicted = -inner(move, gradient + dot(curvature, move) / 2)
        value, new_gradient, new_curvature = model(trial)
        finite = jnp.isfinite(value) & jnp.isfinite(new_curvature).all()
        small = negligible(direction, state.x) | (-inner(direction, gradient) <= least_decrease * state.value)
        accept = finite & (value < state.value + jnp.where(small, 8 * eps * state.value, 0))
        gain = jnp.clip(safe_divide(state.value - value, predicted), 0, 1)
        relaxed = jnp.maximum(damping * jnp.maximum(1 / 3, 1 - (2 * gain - 1) ** 3), 10 * eps)
        # Steps that are short only because longer ones leave the function's domain prove nothing.
        at_edge = ~finite | (at_edge & (damping > 1))
        x, value, gradient, curvature, damping, growth = tree_where(
            accept,
            (trial, value, new_gradient, new_curvature, relaxed, jnp.full_like(growth, 2)),
            (state.x, state.value, gradient, curvature, damping * growth, 2 * growth),
        )
        status = first_status(((value == 0) | (small & ~at_edge), Status.OK), (small, Status.NOT_CONVERGED))
        return State(x, value, (gradient, curvature, columns, damping, growth, at_edge), status)

    value, gradient, curvature = model(start)
    damping, growth = jnp.asarray([1e-3, 2], start.dtype)
    memory = (gradient, curvature, jnp.diag(curvature), damping, growth, jnp.asarray(False))
    status = first_status((~jnp.isfinite(curvature).all(), Status.NOT_FINITE))
    return problem.solve(step, State(start, value, memory, status), max_steps, history)
