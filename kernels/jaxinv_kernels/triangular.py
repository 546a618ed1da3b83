"""Cholesky factors and triangular solves that are safe under vmap.

JAX 0.10 shares a batched LAPACK call among a CPU's threads, and waits for them on one of those. Two such calls at once
can take all the threads, and then wait for ever. Here a CPU takes the matrices of a batch one by one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxinv_kernels.arrays import dot


def _one_by_one(function: Callable[..., Array]) -> Any:
    """A `function` of a matrix and perhaps of columns. A batch of columns alone takes one call."""
    safe = custom_vmap(function)

    @safe.def_vmap
    def batched(size: int, mapped: list[bool], matrix: Array, *columns: Array) -> tuple[Array, bool]:
        if not mapped[0]:
            batch = jnp.moveaxis(columns[0], 0, 1)
            return jnp.moveaxis(safe(matrix, batch.reshape(len(batch), -1)).reshape(batch.shape), 1, 0), True
        arrays = (
            matrix,
            *(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in zip(columns, mapped[1:])),
        )
        in_turn = functools.partial(lax.map, lambda each: safe(*each))
        return lax.platform_dependent(
            arrays, cpu=in_turn, default=lambda each: jax.vmap(function)(*each)
        ), True

    return safe


def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    options = {"left_side": True, "lower": True, "transpose_a": not transposed}
    return _one_by_one(lambda upper, rhs: lax.linalg.triangular_solve(upper.T, rhs, **options))


# LAPACK stores by columns, so transposes pass to it and back without a copy.
_cholesky = _one_by_one(lambda matrix: lax.linalg.cholesky(matrix.T, symmetrize_input=False).T)
_solves = _substitution(False), _substitution(True)


def solve(upper: Array, rhs: Array, transposed: bool = False) -> Array:
    """``upper⁻¹ rhs`` for columns `rhs`, or with the `upper` triangle `transposed`."""
    return lax.custom_linear_solve(
        lambda x: dot(upper.T if transposed else upper, x),
        rhs,
        lambda _, b: _solves[transposed](upper, b),
        lambda _, b: _solves[not transposed](upper, b),
    )


def solve_both(upper: Array, rhs: Array) -> Array:
    """``(upperᵀ upper)⁻¹ rhs``."""
    return solve(upper, solve(upper, rhs, transposed=True))


@jax.custom_jvp
def factor(matrix: Array) -> Array:
    """The upper triangle U with ``Uᵀ U = matrix``. It holds NaN if there is none."""
    return _cholesky(matrix)


@factor.defjvp
def _factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    upper = factor(primals[0])
    return upper, change_of_factor(upper, solve(upper, solve(upper, tangents[0], True).T, True))


def change_of_factor(upper: Array, change: Array) -> Array:
    """That of U, if ``U⁻ᵀ dA U⁻¹`` is the `change` of the matrix A."""
    return dot((jnp.triu(change) + jnp.triu(change, 1)) / 2, upper)
