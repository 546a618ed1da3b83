"""The preconditioner of the fast solver: a sparse inverse Cholesky factor from overlapping patches.

The error that a whole line shares reaches beyond any patch, so it is added exactly, by Woodbury's identity.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree
from jaxinv.core.threads import on_all_cores, serial_blas
from jaxinv.fields.covariance import _patches
from jaxinv.fields.covariance._local import each_patch
from jaxinv.fields.covariance._prior import Prior, Stations, matrix
from jaxinv.linalg.cholesky import cholesky
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.devices import each, spread
from jaxinv_kernels.triangular import solve, solve_both

BLOCK, GIVEN = 32, 96
_JITTER = 3e-6  # of the diagonal, without which float32 may find no factor of a patch
_LINES = 4000  # the longest lines; the levels of any others are left to the iteration


@pytree
class Preconditioner:
    """Applies UᵀU / scale², where U has one block of `rows` for each patch in `index`."""

    index: Array
    rows: Array
    scale: Array
    line: Array | None = None  # of each station, or -1
    coupling: Array | None = None  # between the lines

    @jax.jit
    def __call__(self, residual: Array) -> Array:
        result = self._sparse(residual)
        if self.line is None or self.coupling is None:
            return result
        sums = jnp.zeros(len(self.coupling) + 1, result.dtype).at[self.line].add(result)[:-1]
        return result - self._sparse(jnp.append(dot(self.coupling, sums), 0)[self.line])

    def _sparse(self, vector: Array) -> Array:
        def patch(one: tuple[Array, Array]) -> Array:
            return dot(dot(one[0].astype(vector.dtype), one[1]), one[0].astype(vector.dtype))

        parts = spread(lambda _, patches: jax.lax.map(patch, patches), None, (self.rows, vector[self.index]))
        return jnp.zeros_like(vector).at[self.index].add(parts) / self.scale**2


def layout(stations: Stations) -> np.ndarray:
    """The stations of each patch."""
    ordered = _patches.order(stations.east, stations.north, BLOCK)
    return _patches.patches(ordered, GIVEN).astype(np.int32)


def without(index: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A `layout` for the stations that are not `absent`."""
    return np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1).astype(np.int32)[index]


def build_preconditioner(prior: Prior, stations: Stations, index: np.ndarray) -> Preconditioner:
    """An approximate inverse of the covariance matrix. The arguments must not be traced."""
    scale = np.sqrt(prior.offset)
    with concrete():
        levelled = dataclasses.replace(prior, level=0 * prior.level)
        rows = each_patch(_rows, levelled, stations, index, np.full(len(index), scale))
        inverse = Preconditioner(*jax.device_put((index, rows, scale)))
    variance = np.zeros(stations.line.max() + 2)
    variance[stations.line] = np.asarray(prior.level)[stations.kind]
    sizes = np.bincount(stations.line + 1)[1:] * (variance[:-1] > 0)
    kept = np.argsort(-sizes)[: min(np.count_nonzero(sizes), _LINES)]
    if not kept.size:
        return inverse
    number = np.full(variance.size, -1)
    number[kept] = np.arange(kept.size)
    line = number[stations.line]
    gram = _gram(rows, line[index], kept.size) / scale**2 + np.diag(1 / variance[kept])
    coupling = linalg.inv(gram, check_finite=False)
    return dataclasses.replace(inverse, line=jax.device_put(line), coupling=jax.device_put(coupling))


@functools.partial(jax.jit, static_argnums=3)
def in_compiled_code(prior: Prior, stations: Stations, index: Array, lines: int) -> Preconditioner:
    """`build_preconditioner` for traced arguments, with so many `lines`."""
    lines, scale = lines * (lines <= _LINES), jnp.sqrt(prior.offset)
    levelled = dataclasses.replace(prior, level=0 * prior.level) if lines else prior
    members = stations.take(index), jnp.full(len(index), scale)
    rows = each(_rows, levelled, members, (index >= 0).any(axis=1))
    if not lines:
        return Preconditioner(index, rows, scale)

    def add(gram: Array, patch: tuple[Array, Array]) -> tuple[Array, None]:
        part, line = patch[0].astype(gram.dtype), patch[1]
        return gram.at[line[:, None], line].add(dot(part.T, part)), None

    blank = jnp.zeros((lines + 1, lines + 1), scale.dtype)
    gram = jax.lax.scan(add, blank, (rows, stations.line[index]))[0][:-1, :-1]
    deviation = blank[0].at[stations.line].set(jnp.sqrt(prior.level)[stations.kind])[:-1]
    # Scaled so that a line may have no level error at all.
    upper, _ = cholesky(deviation[:, None] / scale * gram * deviation / scale, 1.0, one_by_one=True)
    coupling = deviation[:, None] * solve_both(upper, jnp.diag(deviation))
    return Preconditioner(index, rows, scale, stations.line, coupling)


def _rows(prior: Prior, members: Stations, scale: Array) -> Array:
    full = matrix(prior, members)
    upper, _ = cholesky(
        full, _JITTER * jnp.diagonal(full) if full.dtype == np.float32 else 0.0, one_by_one=True
    )
    rows = solve(upper, jnp.asarray(np.eye(len(upper))[:, -BLOCK:], upper.dtype)).T
    return (rows * members.live * scale).astype(jnp.float32)


def _gram(rows: np.ndarray, line: np.ndarray, count: int) -> np.ndarray:
    """(U Z)ᵀ (U Z), where Z marks the stations of each line."""
    gram = np.zeros((count + 1, count + 1))  # the last is for the stations on no line

    def products(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A patch touches few lines, so each gets a slot in it. Returns places in the matrix, and terms."""
        order = np.argsort(line[part], axis=1)
        lines = np.take_along_axis(line[part], order, axis=1)
        rank = np.cumsum(np.diff(lines, axis=1, prepend=lines[:, :1]) != 0, axis=1)
        patch, label = np.arange(part.size)[:, None], np.full((part.size, rank.max() + 1), -1)
        marks = np.zeros((*order.shape, label.shape[1]), rows.dtype)
        label[patch, rank], marks[patch, order, rank] = lines, 1
        sums = (rows[part] @ marks).astype(float)
        label %= len(gram)
        return (label[:, :, None] * len(gram) + label[:, None]).ravel(), (sums.mT @ sums).ravel()

    parts = np.array_split(np.arange(len(rows)), -(-len(rows) // 256))
    with serial_blas():
        for first in range(0, len(parts), 16):  # so that few products are in memory
            for places, terms in on_all_cores(products, parts[first : first + 16]):
                np.add.at(gram.reshape(-1), places, terms)
    return gram[:-1, :-1]
