"""Methods that keep an orthogonal Krylov basis: Lanczos for many shifts of a symmetric matrix, and GMRES."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.precision import epsilon
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv_kernels.arrays import dot

_BASIS = 60  # vectors after which GMRES restarts


def _arnoldi_step(basis: Array, k: Array, image: Array) -> tuple[Array, Array, Array]:
    """Orthogonalize `image` against the rows of `basis`, and make it row k + 1.

    Returns the new basis, the overlaps with the old rows, and the norm of the rest, which is zero if it is all
    rounding. Two passes of Gram-Schmidt are enough to keep the basis orthogonal.
    """
    rest, overlaps = image, jnp.zeros(len(basis), image.dtype)
    for _ in range(2):
        shares = dot(basis, rest)
        rest, overlaps = rest - dot(shares, basis), overlaps + shares
    size = jnp.where(norm(rest) <= epsilon(image) * norm(image), 0, norm(rest))
    return basis.at[k + 1].set(safe_divide(rest, size)), overlaps, size


def shifted_solves(apply: Linear, b: Array, alphas: Array, steps: int) -> tuple[Array, Array]:
    """Solve ``(A + αI) x = b`` for every α from one Lanczos basis of `steps` vectors. No derivatives.

    Returns the solutions as rows, and for each the norm of its equation's residual over ``‖b‖``.
    The misfit ``b - A x`` of a converged row is ``α x``. Small α need more steps.
    """
    steps = min(steps, b.size)

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        basis, overlaps, size = _arnoldi_step(basis, k, apply(basis[k]))
        return basis, jnp.stack([overlaps[k], size])

    start = jnp.zeros((steps + 1, b.size), b.dtype).at[0].set(safe_divide(b, norm(b)))
    basis, tridiagonal = jax.lax.scan(extend, start, jnp.arange(steps))
    diagonal, beside = tridiagonal.T
    below, above = jnp.pad(beside[:-1], (1, 0)), jnp.pad(beside[:-1], (0, 1))
    first = jnp.zeros((steps, 1), b.dtype).at[0].set(1)
    weights = jax.vmap(lambda alpha: jax.lax.linalg.tridiagonal_solve(below, diagonal + alpha, above, first))(
        jnp.asarray(alphas, b.dtype)
    )[..., 0]
    return norm(b) * dot(weights, basis[:-1]), jnp.abs(beside[-1] * weights[:, -1])


def gmres(apply: Linear, b: Array, rtol: Any, cycles: Any = 1) -> tuple[Array, Array]:
    """Restarted GMRES from zero: the solution and its relative residual. `apply` is traced only once."""
    size, most = norm(b), min(_BASIS, b.size)

    def extend(state: Any) -> Any:
        k, basis, upper, turns = state
        basis, column, rest = _arnoldi_step(basis, k, apply(basis[k]))
        column = dot(turns, column)  # Givens rotations keep the Hessenberg matrix triangular
        pivot = jnp.hypot(column[k], rest)
        c, s = safe_divide(column[k], pivot, 1), safe_divide(rest, pivot)
        this, following = turns[k], turns[k + 1]
        turns = turns.at[k].set(c * this + s * following).at[k + 1].set(c * following - s * this)
        upper = upper.at[:, k].set(column.at[k].set(pivot))
        return k + 1, basis, upper, turns

    def cycle(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, residual = state
        length, eye = norm(residual), jnp.eye(most + 1, dtype=b.dtype)
        basis = jnp.zeros((most + 1, b.size), b.dtype).at[0].set(safe_divide(residual, length))
        first = jnp.int32(0), basis, eye, eye
        k, basis, upper, turns = lax.while_loop(
            lambda s: (s[0] < most) & (length * jnp.abs(s[3][s[0], 0]) > rtol), extend, first
        )
        reached = jnp.where(jnp.arange(most + 1) < k, length * turns[:, 0], 0)
        x = x + dot(jax.scipy.linalg.solve_triangular(upper, reached), basis)
        return count + 1, x, length * turns[k, 0] * dot(turns[k], basis)

    _, x, residual = lax.while_loop(
        lambda s: (s[0] < cycles) & (norm(s[2]) > rtol), cycle, (0, jnp.zeros_like(b), safe_divide(b, size))
    )
    return size * x, norm(residual)


def gmres_solve(apply: Linear, b: Array, precondition: Linear, rtol: Any) -> Array:
    """Solve by GMRES, with implicit derivatives. The result is NaN if GMRES stalls."""

    def solve(smooth: Linear, matvec: Linear, rhs: Array) -> Array:
        y, left = gmres(lambda v: matvec(smooth(v)), rhs, rtol, cycles=10)
        return jnp.where(left <= 10 * rtol, smooth(y), jnp.nan)

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(precondition, v)(v)[0]

    return lax.custom_linear_solve(
        apply, b, functools.partial(solve, precondition), functools.partial(solve, transposed)
    )
