"""Nonlinear least squares."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxinv.core.iteration import Result, State, first_status
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg.vectors import inner, safe_divide
from jaxinv.minimize._objective import FlatProblem, Objective, step_test
from jaxinv_kernels.arrays import dot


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
    problem = FlatProblem(residuals, x0, lower, upper, least_squares=True)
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
        direction = -scale * cho_solve((jnp.linalg.cholesky(matrix), True), scale * gradient)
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
