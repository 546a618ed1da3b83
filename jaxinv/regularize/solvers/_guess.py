"""Cheap guesses at which unknowns of a bounded quadratic rest on their bounds. An exact method follows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.linalg.cholesky import cho_solve, cholesky
from jaxinv.linalg.vectors import safe_divide
from jaxinv.minimize.admm import admm
from jaxinv_kernels.arrays import dot

_PIVOTED = 128  # unknowns up to which a tableau stays in the cache
_GROUP = 4  # tableaux that advance together on a CPU
_ADMM_STEPS = 100


def first_guess(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    """A point near the minimum of ``x·Hx/2 - b·x``, on or beyond the bounds that seem to be active."""
    scale = safe_divide(1, jnp.sqrt(jnp.diag(hessian)), 1)
    scaled = scale[:, None] * hessian * scale, scale * b, lower / scale, upper / scale
    y = _by_pivoting(*scaled) if b.size <= _PIVOTED else _by_admm(*scaled)
    return jnp.nan_to_num(jnp.where(y <= scaled[2], lower, jnp.where(y >= scaled[3], upper, scale * y)))


def _by_admm(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    """A fixed number of ADMM steps. With one Hessian for a batch, a step is one matrix product."""

    def inverse(shift: Any) -> Array:
        return cho_solve(cholesky(hessian, shift)[0], jnp.eye(b.size, dtype=b.dtype))

    # The best shift is near the geometric mean of the eigenvalues' mean (1) and their harmonic mean.
    shift = 1.5 * jnp.sqrt(b.size / jnp.trace(inverse(epsilon(b) ** 0.4)))
    resolvent = inverse(shift)
    start, clip = dot(b, resolvent), functools.partial(jnp.clip, min=lower, max=upper)
    return admm(clip, lambda x: start + dot(x, shift * resolvent), start, _ADMM_STEPS)


def _pivot(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Free or fix one unknown a step, as Lawson and Hanson (1974) do, by exchanges in a tableau.

    A step costs n² whatever the condition number. Every argument has a first axis of problems, which advance
    together; one that has finished stands still, and so needs no mask on its tableau.
    """
    x = jnp.clip(jnp.zeros_like(b), lower, upper)
    v = jax.vmap(dot)(hessian, x) - b
    unit = safe_divide(epsilon(b), jnp.abs(v).max(axis=1))  # makes every gain smaller than 1

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tableau, going = jax.vmap(_exchange)(state[0], lower, upper, unit)
        return tableau, going.any(), state[2] + 1

    first = _Tableau(hessian, jax.vmap(jnp.diag)(hessian), x, v, jnp.zeros(b.shape, bool))
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < 6 * b.shape[1]), step, (first, True, 0))[0].x


class _Tableau(NamedTuple):
    matrix: Array  # maps the gradient of the free unknowns and the values of the fixed ones to v
    pivots: Array  # its diagonal
    x: Array  # a feasible point
    v: Array  # at the minimum on the face: the values of the free unknowns, and the gradient of the others
    free: Array


def _exchange(tableau: _Tableau, lower: Array, upper: Array, unit: Array) -> tuple[_Tableau, Array]:
    matrix, pivots, x, v, free = tableau
    eps, wall = epsilon(x), jnp.clip(v, lower, upper)
    movable = ~free & jnp.where(v < 0, x < upper, x > lower) & (pivots > eps**0.75)
    # The first free unknown to meet a bound on the way to v comes first, then the fixed one that gains most.
    score = jnp.where(movable, (unit * v) ** 2 / pivots, 0)
    score = jnp.where(free & (wall != v), 1 + (wall - v) / (x - v), score)
    k, best = jnp.argmax(score), score.max()
    going, fixing = best > (100 * eps * eps) ** 2, best >= 1
    at = (jnp.arange(x.size) == k) & going
    moves = jnp.where(free, wall, 0) - v
    row, pivot, change, side = (a.at[k].get(mode="promise_in_bounds") for a in (matrix, pivots, moves, free))
    reciprocal = jnp.where(going, 1 / pivot, 0)
    x = jnp.where(at & free, wall, jnp.where(free, x + jnp.where(fixing, 2 - best, 1) * (v - x), x))
    # The matrix is symmetric, but for the sign of the entries between a free and a fixed unknown.
    column = jnp.where(at, 1, jnp.where(free == side, row, -row))
    v = jnp.where(at, jnp.where(free, 0, x), v) + change * reciprocal * column
    row = jnp.where(at, -1, row) * reciprocal
    keep = 1 - at.astype(x.dtype)
    matrix = keep[:, None] * keep * matrix - column[:, None] * row
    return _Tableau(matrix, keep * pivots - column * row, x, v, free ^ at), going


@jax.custom_batching.custom_vmap
def _by_pivoting(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    return _pivot(hessian[None], b[None], lower[None], upper[None])[0]


@_by_pivoting.def_vmap
def _by_pivoting_batch(size: int, batched: list[bool], *problem: Array) -> tuple[Array, bool]:
    def in_groups(members: int) -> Array:
        def solve(rows: Array) -> Array:
            parts = zip(problem, batched)
            return _pivot(*(a[rows] if own else jnp.broadcast_to(a, (members, *a.shape)) for a, own in parts))

        rows = jnp.minimum(jnp.arange(size + -size % members), size - 1).reshape(-1, members)
        return jax.lax.map(solve, rows).reshape(rows.size, -1)[:size]

    few, whole = functools.partial(in_groups, min(size, _GROUP)), functools.partial(in_groups, size)
    return jax.lax.platform_dependent(cpu=few, default=whole), True
