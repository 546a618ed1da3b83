"""Lavrentiev's method: a symmetric positive semi-definite system, shifted along its diagonal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.linalg.cholesky import cho_solve, cholesky
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.vectors import norm
from jaxinv.regularize._results import Solution
from jaxinv_kernels.arrays import dot


@traceable
def lavrentiev(A: Any, data: Any, *, alpha: Any, weights: Any = None) -> Solution:
    """Solve ``(A + α diag(weights)) x = data`` by one Cholesky factorization.

    For a symmetric positive semi-definite A this regularizes without squaring the condition number.
    The status is SINGULAR, and x is NaN, if the shifted matrix is not positive definite.

    Args:
        A: A symmetric matrix, N×N.
        data: N values, or many such rows, which share the factor.
        alpha: The shift, one number that is not negative.
        weights: N factors of the shift, such as the variances of the data. Ones by default.
    """
    if not any(isinstance(value, jax.Array) for value in (A, data)):
        A = finite(A, "A")
    A, data = floating(A), floating(data)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or data.shape[-1:] != A.shape[:1]:
        raise InputError(
            f"A must be N×N and data must end in N; their shapes are {A.shape} and {data.shape}."
        )
    if jnp.ndim(alpha) != 0 or jnp.shape(1 if weights is None else weights) not in ((), A.shape[:1]):
        raise InputError(f"alpha must be one number, and weights must hold {len(A)} values.")
    if not traced(alpha) and not alpha >= 0:
        raise InputError(f"alpha must not be negative, but it is {alpha}.")
    if not traced(A) and _lopsided(A):
        raise InputError("Lavrentiev's method needs a symmetric matrix. Use tikhonov for any other.")
    dtype = jnp.result_type(A, data)
    scales = jnp.asarray(1 if weights is None else weights, dtype)
    return _lavrentiev(A.astype(dtype), data.astype(dtype), jnp.asarray(alpha, dtype), scales)


@jax.jit
def _lopsided(A: Array) -> Array:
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
