"""Triangular factors of positive definite matrices, and solves with them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.triangular import factor

_BAND, _BANDS = 160, 16  # the fewest rows in a band of a factor, and the most bands


def cholesky(A: Array, shift: Any, *, one_by_one: bool = False) -> tuple[Array, Array]:
    """The upper triangle U with ``Uᵀ U = A + diag(shift)``, and a status: SINGULAR if there is none.

    A must be symmetric. Build it inside the same `jax.jit` (or donate it), and the peak is two N×N arrays.
    With `one_by_one` it is safe under vmap beside other factorizations: see `jaxinv_kernels.triangular`.
    """
    index = jnp.arange(A.shape[0])
    shifted = A + jnp.where(index[:, None] == index, shift, 0).astype(A.dtype)
    # LAPACK stores by columns, so transposes pass to it and back without a copy.
    upper = factor(shifted) if one_by_one else jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False).T
    pivots = jnp.diagonal(upper) ** 2
    sound = (pivots > 4 * epsilon(A) * (jnp.diagonal(A) + shift)).all()
    return upper, first_status((sound, Status.OK), otherwise=Status.SINGULAR)


def whiten(upper: Array, rhs: Array) -> Array:
    """``U⁻ᵀ rhs``, for a vector or for columns. Its squared norm is ``rhs·(Uᵀ U)⁻¹ rhs``."""
    return solve_triangular(upper.T, rhs, lower=True)


def cho_solve(upper: Array, rhs: Array) -> Array:
    """``(Uᵀ U)⁻¹ rhs``, for a vector or for columns."""
    return solve_triangular(upper.T, whiten(upper, rhs), lower=True, trans="T")


def repeated_solver(upper: Array) -> Callable[[Array], Array]:
    """`cho_solve` for many vectors, one after another.

    LAPACK would repack the factor for each of them, on one core. Here it is cut once into bands of rows, and their
    diagonal blocks are inverted, so that a solve is only products of a matrix and a vector.
    """
    count = len(upper)
    if count < 6 * _BAND:
        return functools.partial(cho_solve, upper)
    size = max(_BAND, -(-count // _BANDS))
    edges = [(first, min(first + size, count)) for first in range(0, count, size)]
    identity = jnp.eye(size, dtype=upper.dtype)
    corners = jnp.stack([identity.at[: b - a, : b - a].set(upper[a:b, a:b]) for a, b in edges])
    # One after another: under vmap these are batched solves, and two of those at once can deadlock a CPU.
    inverses = jax.lax.map(lambda corner: whiten(corner, identity), corners)
    bands = [(inverse[: b - a, : b - a], upper[a:b, b:]) for inverse, (a, b) in zip(inverses, edges)]
    bands = jax.lax.optimization_barrier(bands)  # or XLA would cut them anew in each solve

    def solve(rest: Array) -> Array:
        parts = []
        for inverse, beside in bands:
            parts.append(dot(inverse, rest[: len(inverse)]))
            rest = rest[len(inverse) :] - dot(parts[-1], beside)
        for (inverse, beside), part in zip(bands[::-1], parts[::-1]):
            rest = jnp.concatenate([dot(part - dot(beside, rest), inverse), rest])
        return rest

    return solve


def rank_tolerance(matrix: Array) -> float:
    """Singular values below this fraction of the largest are rounding error."""
    return 4 * max(matrix.shape) ** 0.5 * epsilon(matrix)


def damped_qr(stack: Array, idle: Array) -> Array:
    """The triangle of a QR factorization, kept invertible by damping at the level of rounding.

    `idle` marks columns that are zero; they get a unit pivot.
    """
    lengths = jnp.linalg.norm(stack, axis=0)
    damping = jnp.where(idle | (lengths == 0), 1, rank_tolerance(stack) * lengths)
    return lapack.qr_triangle(jnp.vstack([stack, jnp.diag(damping)]))


def cholesky_or_qr(matrix: Array, by_qr: Callable[[], Array], digits: float = 0.5) -> Array:
    """The Cholesky triangle of a Gram matrix, unless a pivot has lost more than that share of its digits."""
    upper = lapack.cho_factor(matrix)
    sound = (jnp.diag(upper) ** 2 > epsilon(matrix) ** digits * jnp.diag(matrix)).all()
    return jax.lax.cond(sound, lambda: upper, by_qr)
