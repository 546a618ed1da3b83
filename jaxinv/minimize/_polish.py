"""The last digits of a minimum, by Newton's method.

Values place a minimum only to the square root of their rounding error, and less closely if the objective has a large
offset or a narrow valley. Its gradient places it to full precision. Newton's last step is then an estimate of the
error, by which a float32 result is judged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, magnitude, safe_divide
from jaxinv.minimize.bounded import blocked
from jaxinv.minimize.refinement import ACCURACY
from jaxinv_kernels.arrays import dot

DENSE = 200
"""The most unknowns for which the Hessian is stored."""

_STEPS, _HALVINGS = 30, 10
Bounds = tuple[Array, Array]
Newton = Callable[[Array], tuple[Array, Array]]
"""Maps x to a step towards the minimum, and to whether the curvature that gave it is clear of rounding."""


def polish(
    objective: Linear, newton: Newton | None, x: Array, start: Array, bounds: Bounds
) -> tuple[Array, Array]:
    """A better x, and whether it is within `ACCURACY` of a minimum. Without `newton`, values alone decide."""
    eps = epsilon(x)
    floor = jnp.abs(jnp.where(start == 0, jnp.maximum(jnp.abs(start).max(), jnp.abs(x).max()), start)) / 30

    def scale(x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), jnp.where(floor > 0, floor, 1))

    if newton is None:
        return x, _rises_all_round(objective, x, scale(x), jnp.zeros_like(x), bounds)

    def length(move: Array, x: Array) -> Array:
        return jnp.abs((jnp.clip(x + move, *bounds) - x) / scale(x)).max()

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Try a share of the step from the best x so far. The first round only finds that step."""
        best, share, count, _, beyond = state
        x, value, move, _ = best
        trial = jnp.clip(x + share * move, *bounds)
        reached = trial, objective(trial), *newton(trial)
        before, after, rounding = length(move, x), length(reached[2], trial), 4 * eps * jnp.abs(value)
        # Where rounding hides the change of the value, a shorter next step shows the progress.
        closer = ((reached[1] <= value + rounding) & (after < before)) | (
            (reached[1] <= value + 1000 * rounding) & (after < before / 8)
        )
        accept = (count == 0) | (reached[1] < value - rounding) | closer
        done = jnp.where(
            accept, ~(after > 2 * eps), (share * before < ACCURACY / 10) | (share < 0.5**_HALVINGS)
        )
        # Beside the floor of a curved valley a step is short, and only the one after it shows how far is left.
        beyond = jnp.where(
            accept, jnp.where(after <= 2 * eps, 0, before), jnp.where(share == 1, after, beyond)
        )
        return tree_where(accept, reached, best), jnp.where(accept, 1, share / 4), count + 1, done, beyond

    zero = jnp.zeros((), x.dtype)
    first = (x, zero, jnp.zeros_like(x), jnp.asarray(True)), zero, 0, jnp.asarray(False), zero
    (x, _, move, clear), *_, beyond = jax.lax.while_loop(lambda s: ~s[3] & (s[2] < _STEPS), step, first)
    settled = clear & (length(move, x) + beyond <= ACCURACY)
    if x.dtype != jnp.float32 or x.size > DENSE:
        return x, settled
    return x, settled | _is_kink(objective, x, scale(x), move, bounds)


def _is_kink(objective: Linear, x: Array, scale: Array, move: Array, bounds: Bounds) -> Array:
    """Whether x is a minimum at which the gradient jumps, so that Newton's step means nothing."""
    gradient, move = jax.grad(objective), jnp.nan_to_num(move)
    wave = scale * jnp.cos(jnp.arange(x.size, dtype=x.dtype) ** 2)

    def change(width: float) -> Array:
        return inner(wave, gradient(x + width * wave) - gradient(x - width * wave))

    # Across a smooth minimum, the gradient would change by four times as much over four times the width.
    jumps = change(ACCURACY) > change(4 * ACCURACY) / 2
    return (jumps | ~jnp.isfinite(gradient(x)).all()) & _rises_all_round(objective, x, scale, move, bounds)


def _rises_all_round(objective: Linear, x: Array, scale: Array, move: Array, bounds: Bounds) -> Array:
    """Whether the objective is clearly higher on both sides of x, along each unknown and along `move`."""
    along = safe_divide(move, jnp.abs(move / scale).max())
    value = objective(x)

    def rises(k: Array) -> Array:
        axis = jnp.where(k // 2 == x.size, along, scale * (jnp.arange(x.size) == k // 2))
        trial = jnp.clip(x + jnp.where(k % 2, 2, -2) * ACCURACY * axis, *bounds)
        return (trial == x).all() | ~(objective(trial) <= value + 4 * epsilon(x) * jnp.abs(value))

    return jax.lax.map(rises, jnp.arange(2 * x.size + 2)).all()


def newton_step(objective: Linear, like: Array, bounds: Bounds) -> Newton | None:
    """Newton's step in the unknowns that no bound blocks. None if JAX cannot differentiate the objective twice."""
    gradient_of, eps = jax.grad(objective), epsilon(like)
    try:
        jax.eval_shape(lambda x: jax.jvp(gradient_of, (x,), (x,)), like)
    except (TypeError, ValueError, NotImplementedError):
        return None

    def step(x: Array) -> tuple[Array, Array]:
        gradient, curvature = jax.linearize(gradient_of, x)
        free = ~blocked(x, gradient, *bounds) | ((gradient == 0) & (x > bounds[0]) & (x < bounds[1]))
        gradient = jnp.where(free, gradient, 0)
        if x.size > DENSE:
            run = cg_solve(lambda v: free * curvature(free * v), -gradient, None, None, eps**0.5, 2000)
            return run.x, run.status == Status.OK
        hessian = jax.lax.map(curvature, jnp.eye(x.size, dtype=x.dtype))
        free &= (hessian != 0).any(axis=0) | (gradient != 0)  # an unknown that the objective ignores stays
        unit = free * safe_divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))), 1)
        values, vectors = lapack.eigh(unit[:, None] * hessian * unit + jnp.diag((~free).astype(x.dtype)))
        least = 4 * eps * jnp.abs(values).max()
        # Along a flat direction of a float64 problem, any x is as good, and the step would be all rounding.
        inverse = jnp.where(
            jnp.abs(values) > (least if x.dtype == jnp.float32 else 1e4 * least), 1 / jnp.abs(values), 0
        )
        return -unit * dot(vectors, inverse * dot(unit * gradient, vectors)), values[0] > least

    return step


def gauss_newton_step(residuals: Linear, bounds: Bounds) -> Newton:
    """The same for a sum of squares, from the Jacobian itself, whose condition number is not squared."""

    def step(x: Array) -> tuple[Array, Array]:
        jacobian, residual = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(x)
        unit = 1 / jax.vmap(magnitude, 1)(jacobian)
        jacobian *= unit
        free = ~blocked(x, dot(residual, jacobian), *bounds) & (jacobian != 0).any(axis=0)
        stack = jnp.vstack([jacobian * free, jnp.diag((~free).astype(x.dtype))])
        U, singular, Vt = lapack.svd(jnp.nan_to_num(stack, posinf=0, neginf=0))
        clear = singular > 30 * epsilon(x) * singular[0]
        move = dot(jnp.where(clear, dot(residual, U[: residual.size]) / singular, 0), Vt)
        return -unit * free * move, clear.all()

    return step
