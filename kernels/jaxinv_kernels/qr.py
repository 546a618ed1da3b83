"""A QR factorization that is safe under vmap, where two batched LAPACK calls at once can deadlock a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxinv_kernels.arrays import dot


@jax.custom_jvp
@sequential_vmap
def orthonormalize(matrix: Array) -> tuple[Array, Array]:
    """Q and W = R⁻¹ of a tall matrix Q R of full rank. W Wᵀ is the inverse of its Gram matrix.

    A batch is factored one by one, and solves and derivatives need only products.
    """
    q, r = jnp.linalg.qr(matrix)
    return q, solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))


@orthonormalize.defjvp
def _orthonormalize_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    q, w = orthonormalize(primals[0])
    change = dot(tangents[0], w)
    inner = dot(q.T, change)
    upper = jnp.triu(inner) + jnp.triu(inner.T, 1)  # dR R⁻¹
    return (q, w), (change - dot(q, upper), -dot(w, upper))
