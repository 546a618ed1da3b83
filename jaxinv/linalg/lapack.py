"""Dense factorizations and solves that take a batch of large matrices one by one on a CPU.

Two batched LAPACK calls at once can deadlock a CPU: see `jaxinv_kernels.triangular`. Small matrices stay in their
batch, where a loop would cost more than they do.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from jaxinv_kernels import triangular
from jaxinv_kernels.arrays import dot

_LARGE = 1024  # entries of a matrix


def is_large(matrix: Array) -> bool:
    return matrix.size >= _LARGE


def _looped(function: Callable[..., Any]) -> Any:
    """`function` of a matrix and other arrays, for which vmap loops if the matrix is mapped."""
    safe = custom_vmap(function)

    @safe.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if has else None for has in mapped])

        def one(members: list[Array | None]) -> Any:
            return safe(*(whole if member is None else member for member, whole in zip(members, arrays)))

        def loop(*arrays: Array) -> Any:
            return lax.map(one, [a if has else None for a, has in zip(arrays, mapped)])

        if mapped[0]:
            result = lax.platform_dependent(*arrays, cpu=loop, default=together)
        else:
            result = _looped(together)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return safe


def _guarded(function: Callable[..., Any], jvp: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """`function`, looped for large matrices. Without a `jvp`, its derivatives are JAX's own, which are batched."""
    safe = jax.custom_jvp(_looped(function).__call__)
    safe.defjvp(jvp or functools.partial(jax.jvp, function))
    return lambda matrix, *rest: (safe if is_large(matrix) else function)(matrix, *rest)


def solve_upper(upper: Array, rhs: Array, transposed: bool = False) -> Array:
    """``upper⁻¹ rhs`` for a vector or for columns, or with the `upper` triangle `transposed`."""
    if not is_large(upper):
        return solve_triangular(upper.T, rhs, lower=True, trans="N" if transposed else "T")
    return triangular.solve(upper, jnp.reshape(rhs, (len(rhs), -1)), transposed).reshape(rhs.shape)


def cho_solve(upper: Array, rhs: Array) -> Array:
    """``(Uᵀ U)⁻¹ rhs``, for a vector or for columns."""
    return solve_upper(upper, solve_upper(upper, rhs, transposed=True))


def cho_factor(matrix: Array) -> Array:
    """The upper triangle U with ``Uᵀ U = matrix``, which must be symmetric. It holds NaN if there is none."""
    if is_large(matrix):
        return triangular.factor(matrix)
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], ...]:
    q, r = qr(primals[0])
    change = solve_upper(r, tangents[0].T, transposed=True).T
    inner = dot(q.T, change)
    upper = jnp.triu(inner) + jnp.triu(inner.T, 1)  # dR R⁻¹
    return (q, r), (change - dot(q, upper), dot(upper, r))


def _triangle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (_, r), (_, change) = _qr_jvp(primals, tangents)
    return r, change


def _norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    U, singular, Vt = svd(primals[0])
    return singular[0], dot(U[:, 0], dot(tangents[0], Vt[0]))


qr = _guarded(lambda matrix: tuple(jnp.linalg.qr(matrix)), _qr_jvp)
qr_triangle = _guarded(lambda matrix: jnp.linalg.qr(matrix, mode="r"), _triangle_jvp)
svd = _guarded(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
spectral_norm = _guarded(lambda matrix: jnp.linalg.svdvals(matrix)[0], _norm_jvp)
eigh = _guarded(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
solve = _guarded(lambda matrix, rhs: jnp.linalg.solve(matrix, rhs))
