"""Lavrentiev's method: a symmetric positive semi-definite system, shifted along its diagonal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.cholesky import cho_solve, cholesky
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.vectors import norm
from jaxinv.regularize._results import Solution, explain_failure, is_numpy_call
from jaxinv_kernels.arrays import dot


@traceable
def lavrentiev(
    A: ArrayLike, data: ArrayLike, *, alpha: ArrayLike, weights: ArrayLike | None = None
) -> Solution:
    """Solve ``(A + α diag(weights)) x = data`` by one Cholesky factorization.

    For a symmetric positive semi-definite A this regularizes without squaring the condition number.
    The status is SINGULAR, and x is NaN, if the shifted matrix is not positive definite.

    Args:
        A: A symmetric matrix, N×N.
        data: N values, or many such rows, which share the factor.
        alpha: The shift, one number that is not negative.
        weights: N factors of the shift, such as the variances of the data. Ones by default.

    Returns:
        The solution. Its `misfit` is the norm of ``A x - data``, and its `norm` that of x.
    """
    matrix, rows = floating(finite(A, "A") if is_numpy_call(None, A, data) else A), floating(data)
    if matrix.ndim != 2 or matrix.shape != rows.shape[-1:] * 2:
        raise InputError(f"A must be N×N and data end in N, but they are {matrix.shape} and {rows.shape}.")
    if np.ndim(alpha) != 0 or np.shape(1 if weights is None else weights) not in ((), matrix.shape[:1]):
        raise InputError(f"alpha must be one number, and weights must hold {len(matrix)} values.")
    if not traced(alpha) and not np.asarray(alpha) >= 0:
        raise InputError(f"alpha must not be negative, but it is {alpha!s}.")
    if not traced(matrix) and _asymmetric(matrix):
        raise InputError("Lavrentiev's method needs a symmetric matrix. Use tikhonov for any other.")
    arguments = matrix, rows, alpha, 1 if weights is None else weights
    solution = _lavrentiev(*(jnp.asarray(value, jnp.result_type(matrix, rows)) for value in arguments))
    if is_numpy_call(solution, A, data):
        singular = "the shifted matrix is not positive definite; raise alpha, or use tikhonov"
        explain_failure(solution, rows, singular=singular)
    return solution


@jax.jit
def _asymmetric(A: Array) -> Array:
    """A test by one probe vector, which needs no transposed copy."""
    probe = jnp.cos(jnp.arange(len(A), dtype=A.dtype) ** 2)
    left, right = dot(probe, A), dot(A, probe)
    return norm(left - right) > epsilon(A) ** 0.4 * norm(A)


@jax.jit
def _lavrentiev(A: Array, data: Array, alpha: Array, weights: Array) -> Solution:
    shift = alpha * weights
    upper, status = cholesky(*stop_gradient((A, shift)))
    sound = status == Status.OK
    columns = data.reshape(-1, len(A)).T
    known = jnp.isfinite(columns).all(axis=0)
    columns = jnp.where(known & sound, columns, 0)
    shift = jnp.broadcast_to(jnp.where(sound, shift, 0), len(A))[:, None]

    def inverse(_: Any, rhs: Array, parameters: Any) -> Array:
        return jnp.where(parameters[4], cho_solve(parameters[3], rhs), 0)

    def condition(x: Array, parameters: Any) -> Array:
        A, shift, columns = parameters[:3]
        return dot(A, x) + shift * x - columns

    parameters = (A, shift, columns, upper, sound)
    x = implicit(condition, inverse, inverse(None, stop_gradient(columns), parameters), parameters)
    status = first_status((~known | ~jnp.isfinite(alpha + jnp.trace(A)), Status.NOT_FINITE), otherwise=status)
    good, batch = status == Status.OK, data.shape[:-1]
    misfit, size = (jnp.where(good, jax.vmap(norm, 1)(v), jnp.nan).reshape(batch) for v in (shift * x, x))
    x = jnp.where(good, x, jnp.nan).T.reshape(data.shape)
    return Solution(x, jnp.broadcast_to(alpha, batch), misfit, size, status.reshape(batch))
