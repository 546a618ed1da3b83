"""Preconditioned conjugate gradients, as one compiled loop or step by step from the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.status import Status
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm, safe_divide, scaled_norm


class CGState(NamedTuple):
    """All that CG needs to go on. ``norm(residual)`` measures its progress."""

    x: Array
    residual: Array  # b - A x
    direction: Array
    energy: Array  # the residual times its preconditioned self
    curvature: Array  # of the last direction; not positive if A is not positive definite


def cg_init(apply: Linear, b: Array, x0: Array | None = None, precondition: Linear | None = None) -> CGState:
    """The state before the first step. It costs one product with A only if `x0` is given."""
    x, residual = (jnp.zeros_like(b), b) if x0 is None else (x0, b - apply(x0))
    direction = residual if precondition is None else precondition(residual)
    return CGState(x, residual, direction, inner(residual, direction), jnp.ones((), b.dtype))


def cg_step(apply: Linear, state: CGState, precondition: Linear | None = None) -> CGState:
    """One step, for a host loop that shows progress. A step after exact convergence changes nothing."""
    return cg_advance(state, apply(state.direction), precondition)[0]


def cg_advance(state: CGState, product: Array, precondition: Linear | None) -> tuple[CGState, Array]:
    """The next state and the length of the step, given A times the current direction."""
    curvature = inner(state.direction, product)
    length = safe_divide(state.energy, jnp.maximum(curvature, 0))
    residual = state.residual - length * product
    smoothed = residual if precondition is None else precondition(residual)
    energy = inner(residual, smoothed)
    direction = smoothed + safe_divide(energy, state.energy) * state.direction
    return CGState(state.x + length * state.direction, residual, direction, energy, curvature), length


def cg_solve(
    apply: Linear,
    b: Array,
    x0: Array | None,
    precondition: Linear | None,
    rtol: Any,
    max_steps: int,
    history: bool = False,
) -> Result:
    """Iterate until ``‖b - A x‖ ≤ rtol ‖b‖``. No derivatives."""
    size = scaled_norm(b)
    unit = jnp.where(size > 0, size, 1)  # squares of small residuals would underflow in float32
    b = b / unit

    def wrap(cg: CGState) -> State:
        status = first_status((norm(cg.residual) <= rtol, Status.OK), (cg.curvature <= 0, Status.SINGULAR))
        return State(unit * cg.x, -unit * inner(unit * cg.x, b + cg.residual) / 2, cg, status)

    first = cg_init(apply, b, None if x0 is None else jnp.where(size > 0, x0 / unit, 0), precondition)
    return iterate(
        lambda state: wrap(cg_step(apply, state.memory, precondition)), wrap(first), max_steps, history
    )
