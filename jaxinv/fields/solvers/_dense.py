"""The exact Gaussian process, by one Cholesky factorization: coefficients, standard errors, leave-one-out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import argument
from jaxinv.core.memory import check_memory
from jaxinv.core.programs import program
from jaxinv.fields.covariance._drape import Drape, gram
from jaxinv.fields.covariance._kriging import kriging_variance
from jaxinv.fields.covariance._prior import Prior, Stations, errors, signal
from jaxinv.fields.derived._quantities import Operator
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.cholesky import cho_solve, cholesky, whiten
from jaxinv.regularize import lavrentiev
from jaxinv_kernels.arrays import dot, in_blocks


def memory(count: int) -> float:
    """Bytes at the peak of a solve."""
    return 2.2 * 8 * float(count) ** 2


def check(count: int) -> None:
    check_memory(memory(count), f"A dense solve of {count:,} stations", f"Pass {argument('solver', 'fast')}.")


def materialized(prior: Prior, stations: Stations, drape: Drape | None = None) -> Array:
    """`signal`, inside a `cond` so that XLA fuses it into one array. Otherwise it stores one for each plane too.

    With a `drape`, its sources take the place of the draped planes.
    """
    if drape is not None:
        flat = dataclasses.replace(prior, planes=prior.flat, draped=())
        return materialized(flat, stations) + gram(drape, prior.kinds, stations)
    blank = jax.eval_shape(signal, prior, stations)
    return jax.lax.cond(stations.live.any(), signal, lambda *_: jnp.zeros_like(blank), prior, stations)


@program
def solve(prior: Prior, drape: Drape | None, stations: Stations, values: Array) -> tuple[Array, Array]:
    """The coefficients of each column of `values`, and a status for each."""
    weights = errors(prior, stations)
    solution = lavrentiev(materialized(prior, stations, drape), values.T, alpha=1.0, weights=weights)
    return solution.x.T, solution.status


@program
def solve_mixed(prior: Prior, drape: Drape | None, stations: Stations, values: Array) -> tuple[Array, Array]:
    """`solve` with a float32 factor, refined to float64 by CG. Ill conditioning gives a bad status."""
    full = materialized(prior, stations, drape) + jnp.diag(errors(prior, stations))
    upper, status = cholesky(full.astype(jnp.float32), 0.0)

    def rough(residual: Array) -> Array:
        return cho_solve(upper, residual.astype(jnp.float32)).astype(full.dtype)

    results = jax.lax.map(lambda b: cg_solve(lambda x: dot(full, x), b, None, rough, 1e-12, 30), values.T)
    return results.x.T, jnp.maximum(results.status, status)


@program
def factor(prior: Prior, stations: Stations) -> tuple[Array, Array]:
    """The upper Cholesky factor of the data's covariance matrix, and a status."""
    return cholesky(materialized(prior, stations), errors(prior, stations))


substitute = program(cho_solve)


@program
def uncertainty(
    prior: Prior, stations: Stations, upper: Array, points: Any, *, wanted: Operator, single: bool = False
) -> Array:
    """`kriging_variance`, in bounded memory."""
    return in_blocks(
        lambda block: kriging_variance(prior, stations, upper, block, wanted, single), points, 2048
    )


@program
def leave_one_out(upper: Array, values: Array) -> tuple[Array, Array]:
    """Each value minus its prediction from the others, and the variance of that."""
    count = len(upper)
    edges = np.linspace(0, count, 2 + min(count // 1000, 5)).astype(int)
    parts: list[Array] = []
    for first, last in zip(edges, edges[1:]):
        upper, parts = jax.lax.optimization_barrier((upper, parts))  # one band in memory, not all
        columns = whiten(upper[first:, first:], jnp.eye(count - first, last - first, dtype=upper.dtype))
        parts.append(dot(columns.T**2, jnp.ones(count - first, upper.dtype)))
    precision = jnp.concatenate(parts)  # the diagonal of the inverse
    return cho_solve(upper, values) / precision, 1 / precision
