"""Conjugate gradients for a symmetric positive definite system."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import Result
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.status import Status
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.operators import Linear, as_linear
from jaxinv.linalg.vectors import inner


def as_preconditioner(preconditioner: Any, like: Array) -> Any:
    """A function, a matrix or a diagonal shaped like the unknowns, as a pytree that can be called."""
    if preconditioner is None:
        return None
    if not callable(preconditioner) and jnp.shape(preconditioner) == like.shape:
        return Partial(jnp.multiply, stop_gradient(jnp.asarray(preconditioner, like.dtype)))
    return stop_gradient(as_linear(preconditioner, like, "preconditioner"))


def linear_system(A: Any, b: Any, x0: Any) -> tuple[Any, Array, Array | None]:
    """The arguments of a quadratic problem, checked and in one dtype."""
    b = floating(b)
    if not callable(A):
        b = b.astype(jnp.result_type(b, floating(A)))
        if b.ndim != 1 or jnp.shape(A) != (b.size, b.size):
            raise InputError(
                f"A must be square and b a vector to match; their shapes are {jnp.shape(A)} and {b.shape}."
            )
    start = None if x0 is None else stop_gradient(jnp.broadcast_to(jnp.asarray(x0, b.dtype), b.shape))
    return as_linear(A, b), b, start


@traceable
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
    result = cg_solve(stop_gradient(apply), stop_gradient(b), start, precondition, tolerance, limit, history)
    if not traced(apply, b):
        return result

    def inverse(jacobian: Linear, rhs: Array, parameters: Any) -> Array:
        return cg_solve(jacobian, rhs, None, parameters[2], parameters[3], limit).x

    apply, b = stop_gradient_unless(result.status <= Status.NOT_CONVERGED, (apply, b))
    x = implicit(lambda x, p: p[0](x) - p[1], inverse, result.x, (apply, b, precondition, tolerance))
    return dataclasses.replace(result, x=x, value=inner(x, apply(x) / 2 - b))
