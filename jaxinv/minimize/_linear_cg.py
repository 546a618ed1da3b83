"""Conjugate gradients for a symmetric positive definite system."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv._errors import InputError
from jaxinv._layers import dual, traced
from jaxinv._status import Status
from jaxinv.minimize._implicit import Linear, as_linear, frozen, implicit, shielded
from jaxinv.minimize._loop import Result, State, epsilon, floating, inner, iterate, norm, ratio, verdict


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
    length = ratio(state.energy, jnp.maximum(curvature, 0))
    residual = state.residual - length * product
    smoothed = residual if precondition is None else precondition(residual)
    energy = inner(residual, smoothed)
    direction = smoothed + ratio(energy, state.energy) * state.direction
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
    size = norm(b)
    unit = jnp.where(size > 0, size, 1)  # squares of small residuals would underflow in float32
    b = b / unit

    def wrap(cg: CGState) -> State:
        status = verdict((norm(cg.residual) <= rtol, Status.OK), (cg.curvature <= 0, Status.SINGULAR))
        return State(unit * cg.x, -(unit**2) * inner(cg.x, b + cg.residual) / 2, cg, status)

    first = cg_init(apply, b, None if x0 is None else jnp.where(size > 0, x0 / unit, 0), precondition)
    return iterate(
        lambda state: wrap(cg_step(apply, state.memory, precondition)), wrap(first), max_steps, history
    )


def as_preconditioner(preconditioner: Any, like: Array) -> Any:
    """A function, a matrix or a diagonal shaped like the unknowns, as a pytree that can be called."""
    if preconditioner is None:
        return None
    if not callable(preconditioner) and jnp.shape(preconditioner) == like.shape:
        return Partial(jnp.multiply, frozen(jnp.asarray(preconditioner, like.dtype)))
    return frozen(as_linear(preconditioner, like, "preconditioner"))


def linear_system(A: Any, b: Any, x0: Any) -> tuple[Any, Array, Array | None]:
    """The arguments of a quadratic problem, checked and in one dtype."""
    b = floating(b)
    if not callable(A):
        b = b.astype(jnp.result_type(b, floating(A)))
        if b.ndim != 1 or jnp.shape(A) != (b.size, b.size):
            raise InputError(
                f"A must be square and b a vector to match; their shapes are {jnp.shape(A)} and {b.shape}."
            )
    start = None if x0 is None else frozen(jnp.broadcast_to(jnp.asarray(x0, b.dtype), b.shape))
    return as_linear(A, b), b, start


@dual
def linear_cg(
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Result:
    """Solve ``A x = b``, that is, minimize ``x·Ax/2 - b·x``, by conjugate gradients.

    The status is SINGULAR if a direction shows that A is not positive definite.

    Args:
        A: A symmetric positive definite matrix, or a function that applies one to an array shaped like `b`.
        b: The right-hand side.
        x0: The start; zero by default.
        preconditioner: An approximate inverse of A: a function, a matrix, or its diagonal.
        rtol: Stop at ``‖b - A x‖ ≤ rtol ‖b‖``. The default is 2e-12 in float64 and 6e-6 in float32.
        max_steps: By default ten times the number of unknowns.
        history: Keep every iterate.
    """
    apply, b, start = linear_system(A, b, x0)
    precondition = as_preconditioner(preconditioner, b)
    tolerance = epsilon(b) ** 0.75 if rtol is None else rtol
    limit = 10 * b.size if max_steps is None else max_steps
    result = cg_solve(frozen(apply), frozen(b), start, precondition, tolerance, limit, history)
    if not traced(apply, b):
        return result

    def inverse(jacobian: Linear, rhs: Array, parameters: Any) -> Array:
        return cg_solve(jacobian, rhs, None, parameters[2], parameters[3], limit).x

    apply, b = shielded(result.status <= Status.NOT_CONVERGED, (apply, b))
    x = implicit(lambda x, p: p[0](x) - p[1], inverse, result.x, (apply, b, precondition, tolerance))
    return dataclasses.replace(result, x=x, value=inner(x, apply(x) / 2 - b))
