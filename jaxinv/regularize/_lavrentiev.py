"""Lavrentiev's method: a symmetric positive semi-definite system, shifted along its diagonal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg import lapack
from jaxinv.linalg.cholesky import cholesky
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.vectors import scaled_norm
from jaxinv.minimize.refinement import ACCURACY, refine
from jaxinv.regularize._arguments import Matrix
from jaxinv.regularize._results import Solution, explain_failure, is_numpy_call
from jaxinv.regularize.foreign._operator import HostOperator, checked_operator, is_foreign, is_small
from jaxinv.regularize.foreign._solver import host_cg
from jaxinv_kernels.arrays import dot


@traceable
def lavrentiev(A: Matrix, data: ArrayLike, *, alpha: ArrayLike, weights: ArrayLike | None = None) -> Solution:
    """Solve ``(A + α diag(weights)) x = data`` by one Cholesky factorization.

    For a symmetric positive semi-definite A this regularizes without squaring the condition number.
    The status is SINGULAR, and x is NaN, if the shifted matrix is not positive definite. In float32 it is
    NOT_CONVERGED if rounding may have changed x by 1 %.

    Args:
        A: A symmetric matrix, N×N. A large sparse matrix or operator of SciPy or PyLops is not factored: conjugate
            gradients solve with it on the host, which cannot be traced.
        data: N values, or many such rows, which share the factor.
        alpha: The shift, one number that is not negative.
        weights: N factors of the shift, such as the variances of the data. Ones by default.

    Returns:
        The solution. Its `misfit` is the norm of ``A x - data``, and its `norm` that of x.
    """
    matrix: Any = A if is_foreign(A) else floating(finite(A, "A") if is_numpy_call(None, A, data) else A)
    rows = floating(data)
    given = rows.shape
    if is_foreign(A) and len(dims := tuple(getattr(A, "dims", ()))) > 1 and rows.shape[-len(dims) :] == dims:
        rows = rows.reshape(*rows.shape[: -len(dims)], -1)
        weights = floating(weights).ravel() if np.ndim(weights) else weights  # type: ignore[arg-type]
    if len(matrix.shape) != 2 or tuple(matrix.shape) != rows.shape[-1:] * 2:
        raise InputError(f"A must be N×N and data end in N, but they are {matrix.shape} and {rows.shape}.")
    if np.ndim(alpha) != 0 or np.shape(1 if weights is None else weights) not in ((), rows.shape[-1:]):
        raise InputError(f"alpha must be one number, and weights must hold {rows.shape[-1]} values.")
    if not traced(alpha) and not np.asarray(alpha) >= 0:
        raise InputError(f"alpha must not be negative, but it is {alpha!s}.")
    weights = 1 if weights is None else weights
    if is_foreign(A):
        matrix = checked_operator(A, "A", symmetric=True)
        if is_small(matrix.shape):
            matrix = jnp.asarray(matrix.dense("A"), rows.dtype)
        elif traced(rows, alpha, weights, jnp.negative(0)):  # the last is traced in a jit
            raise InputError(
                "A is too large to store, and a solve with it on the host cannot be traced by jit, vmap or grad. "
                "Pass a function written with jax.numpy to minimize.linear_cg, or solve outside with NumPy data."
            )
    elif not traced(matrix) and _asymmetric(matrix):
        raise InputError("Lavrentiev's method needs a symmetric matrix. Use tikhonov for any other.")
    if isinstance(matrix, HostOperator):
        solution = _on_host(matrix, rows, alpha, weights)
    else:
        dtype = jnp.result_type(matrix, rows)
        solution = _lavrentiev(*(jnp.asarray(value, dtype) for value in (matrix, rows, alpha, weights)))
    if rows.ndim != len(given):
        solution = dataclasses.replace(solution, x=solution.x.reshape(given))
    if is_numpy_call(solution, A, data):
        singular = "the shifted matrix is not positive definite; raise alpha, or use tikhonov"
        explain_failure(solution, rows, singular=singular)
    return solution


def _on_host(operator: HostOperator, data: Array, alpha: Any, weights: Any) -> Solution:
    shift, size = np.asarray(alpha, float) * np.asarray(weights, float), data.shape[-1]
    rtol = max(operator.precision**0.75, 1e-10)

    def apply(x: Any) -> np.ndarray:
        return operator.matvec(np.asarray(x)) + shift * np.asarray(x)

    def solve(b: np.ndarray) -> tuple[Any, Any]:
        def improve(x: Any, _: Any) -> Any:
            move, status = host_cg(apply, b - apply(x), 0 * b, None, rtol, 20_000)
            x = x + move
            return x, status, np.linalg.norm(b - apply(x)) <= ACCURACY * shift.min() * np.abs(x).max()

        return refine(improve, 0 * b) if np.isfinite(b + shift).all() else (b, Status.NOT_FINITE)  # type: ignore[arg-type]

    with jax.enable_x64(True), jax.disable_jit():
        x, status = map(np.array, zip(*map(solve, np.asarray(data, float).reshape(-1, size))))
    x = np.where(status[:, None] <= Status.NOT_CONVERGED, x, np.nan).reshape(data.shape)
    fields = x, np.full(x.shape[:-1], alpha), np.linalg.norm(shift * x, axis=-1), np.linalg.norm(x, axis=-1)
    values, alpha, misfit, length = (jnp.asarray(field, data.dtype) for field in fields)
    return Solution(values, alpha, misfit, length, as_status(status.reshape(x.shape[:-1])))


@jax.jit
def _asymmetric(A: Array) -> Array:
    """A test by one probe vector, which needs no transposed copy."""
    probe = jnp.cos(jnp.arange(len(A), dtype=A.dtype) ** 2)
    left, right = dot(probe, A), dot(A, probe)
    return scaled_norm(left - right) > epsilon(A) ** 0.4 * scaled_norm(A)


@jax.jit
def _lavrentiev(A: Array, data: Array, alpha: Array, weights: Array) -> Solution:
    shift = alpha * weights
    upper, status = cholesky(*stop_gradient((A, shift)), one_by_one=lapack.is_large(A))
    sound = status == Status.OK
    columns = data.reshape(-1, len(A)).T
    known = jnp.isfinite(columns).all(axis=0)
    columns = jnp.where(known & sound, columns, 0)
    shift = jnp.broadcast_to(jnp.where(sound, shift, 0), len(A))[:, None]

    def inverse(_: Any, rhs: Array, parameters: Any) -> Array:
        return jnp.where(parameters[4], lapack.cho_solve(parameters[3], rhs), 0)

    def condition(x: Array, parameters: Any) -> Array:
        A, shift, columns = parameters[:3]
        return dot(A, x) + shift * x - columns

    parameters = (A, shift, columns, upper, sound)
    x = inverse(None, stop_gradient(columns), parameters)
    if A.dtype == jnp.float32:  # a step of iterative refinement shows what rounding does
        error = jnp.abs(inverse(None, condition(x, stop_gradient(parameters)), parameters)).max(axis=0)
        doubtful = sound & ~(error <= ACCURACY * jnp.abs(x).max(axis=0))
        status = first_status((doubtful, Status.NOT_CONVERGED), otherwise=status)
    x = implicit(condition, inverse, x, parameters)
    status = first_status((~known | ~jnp.isfinite(alpha + jnp.trace(A)), Status.NOT_FINITE), otherwise=status)
    good, batch = status <= Status.NOT_CONVERGED, data.shape[:-1]
    misfit, size = (
        jnp.where(good, jax.vmap(scaled_norm, 1)(v), jnp.nan).reshape(batch) for v in (shift * x, x)
    )
    x = jnp.where(good, x, jnp.nan).T.reshape(data.shape)
    return Solution(x, jnp.broadcast_to(alpha, batch), misfit, size, status.reshape(batch))
