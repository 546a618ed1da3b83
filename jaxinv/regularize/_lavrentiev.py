"""Lavrentiev's method: a symmetric positive semi-definite system, shifted along its diagonal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxinv._errors import InputError
from jaxinv._layers import dual, finite, traced
from jaxinv._status import Status
from jaxinv.minimize._implicit import Linear, frozen, implicit
from jaxinv.minimize._loop import dot, epsilon, floating, norm, ratio, verdict
from jaxinv.regularize._solution import Solution


def factor(A: Array, shift: Any) -> tuple[Array, Array]:
    """The upper triangle U with ``Uᵀ U = A + diag(shift)``, and a status: SINGULAR if there is none.

    A must be symmetric. Build it inside the same `jax.jit` (or donate it), and the peak is two N×N arrays.
    """
    index = jnp.arange(A.shape[0])
    shifted = A + jnp.where(index[:, None] == index, shift, 0).astype(A.dtype)
    # LAPACK stores by columns, so transposes pass to it and back without a copy.
    upper = jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False).T
    pivots = jnp.diagonal(upper) ** 2
    sound = (pivots > 4 * epsilon(A) * (jnp.diagonal(A) + shift)).all()
    return upper, verdict((sound, Status.OK), otherwise=Status.SINGULAR)


def whiten(upper: Array, rhs: Array) -> Array:
    """``U⁻ᵀ rhs``, for a vector or for columns. Its squared norm is ``rhs·(Uᵀ U)⁻¹ rhs``."""
    return solve_triangular(upper.T, rhs, lower=True)


def solve_factored(upper: Array, rhs: Array) -> Array:
    """``(Uᵀ U)⁻¹ rhs``, for a vector or for columns."""
    return solve_triangular(upper.T, whiten(upper, rhs), lower=True, trans="T")


def log_determinant(upper: Array) -> Array:
    """``log det(Uᵀ U)``."""
    return 2 * jnp.log(jnp.diagonal(upper)).sum()


def shifted_solves(apply: Linear, b: Array, alphas: Array, steps: int) -> tuple[Array, Array]:
    """Solve ``(A + αI) x = b`` for every α from one Lanczos basis of `steps` vectors. No derivatives.

    Returns the solutions as rows, and for each the norm of its equation's residual over ``‖b‖``.
    The misfit ``b - A x`` of a converged row is ``α x``. Small α need more steps.
    """
    steps = min(steps, b.size)

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        product = apply(basis[k])
        overlaps = dot(basis, product)
        rest = product - dot(overlaps, basis)
        rest = rest - dot(dot(basis, rest), basis)  # twice is enough to keep the basis orthogonal
        size = norm(rest)
        size = jnp.where(size > epsilon(b) * norm(product), size, 0)
        return basis.at[k + 1].set(ratio(rest, size)), jnp.stack([overlaps[k], size])

    start = jnp.zeros((steps + 1, b.size), b.dtype).at[0].set(ratio(b, norm(b)))
    basis, tridiagonal = jax.lax.scan(extend, start, jnp.arange(steps))
    diagonal, beside = tridiagonal.T
    below, above = jnp.pad(beside[:-1], (1, 0)), jnp.pad(beside[:-1], (0, 1))
    first = jnp.zeros((steps, 1), b.dtype).at[0].set(1)
    weights = jax.vmap(lambda alpha: jax.lax.linalg.tridiagonal_solve(below, diagonal + alpha, above, first))(
        jnp.asarray(alphas, b.dtype)
    )[..., 0]
    return norm(b) * dot(weights, basis[:-1]), jnp.abs(beside[-1] * weights[:, -1])


@dual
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
    upper, status = factor(*frozen((A, shift)))
    sound = status == Status.OK
    columns = data.reshape(-1, len(A)).T
    known = jnp.isfinite(columns).all(axis=0)
    columns = jnp.where(known & sound, columns, 0)
    shift = jnp.broadcast_to(jnp.where(sound, shift, 0), len(A))[:, None]

    def inverse(_: Any, rhs: Array, parameters: Any) -> Array:
        return jnp.where(parameters[4], solve_factored(parameters[3], rhs), 0)

    def condition(x: Array, parameters: Any) -> Array:
        A, shift, columns = parameters[:3]
        return dot(A, x) + shift * x - columns

    parameters = (A, shift, columns, upper, sound)
    x = implicit(condition, inverse, inverse(None, frozen(columns), parameters), parameters)
    status = verdict((~known | ~jnp.isfinite(alpha + jnp.trace(A)), Status.NOT_FINITE), otherwise=status)
    good, batch = status == Status.OK, data.shape[:-1]
    misfit, size = (jnp.where(good, jax.vmap(norm, 1)(v), jnp.nan).reshape(batch) for v in (shift * x, x))
    x = jnp.where(good, x, jnp.nan).T.reshape(data.shape)
    return Solution(x, jnp.broadcast_to(alpha, batch), misfit, size, status.reshape(batch))
