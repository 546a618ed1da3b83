"""The preconditioner of the fast solver: a sparse inverse Cholesky factor from overlapping patches.

The error that a whole line shares reaches beyond any patch, so it is added exactly, by Woodbury's identity.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree
from jaxinv.fields.covariance import _patches
from jaxinv.fields.covariance._local import each_patch
from jaxinv.fields.covariance._prior import Prior, Stations, matrix
from jaxinv.linalg.cholesky import cholesky
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.devices import spread

_BLOCK, _GIVEN = 32, 96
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
    return _patches.patches(_patches.order(stations.east, stations.north, _BLOCK), _GIVEN).astype(np.int32)


def build_preconditioner(prior: Prior, stations: Stations, index: np.ndarray) -> Preconditioner:
    """An approximate inverse of the covariance matrix. The arguments must not be traced."""
    scale = np.sqrt(prior.offset)
    with concrete():
        levelled = dataclasses.replace(prior, level=0 * prior.level)
        rows = each_patch(_rows, levelled, stations, index, np.full(len(index), scale))
        inverse = jax.device_put(Preconditioner(index, rows, scale))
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


def _rows(prior: Prior, members: Stations, scale: Array) -> Array:
    upper, _ = cholesky(matrix(prior, members), 0.0)
    own = np.eye(len(upper))[:, -_BLOCK:]
    rows = jax.scipy.linalg.solve_triangular(upper.T, own, lower=True, trans="T").T
    return (rows * members.live * scale).astype(jnp.float32)


def _gram(rows: np.ndarray, line: np.ndarray, count: int) -> np.ndarray:
    """(U Z)ᵀ (U Z), where Z marks the stations of each line."""
    gram = np.zeros((count, count))
    for part in np.array_split(np.arange(len(rows)), -(-len(rows) // 2048)):
        member = line[part].ravel()
        known = np.flatnonzero(member >= 0)
        pairs, pair = np.unique(known // line.shape[1] * count + member[known], return_inverse=True)
        add = sparse.csr_array((np.ones(known.size), (pair, known)), shape=(pairs.size, member.size))
        sums = add @ rows[part].transpose(0, 2, 1).reshape(member.size, -1).astype(float)
        down = (pairs // count)[:, None] * _BLOCK + np.arange(_BLOCK)
        places = down.ravel(), np.repeat(pairs % count, _BLOCK)
        both = sparse.csr_array((sums.ravel(), places), shape=(part.size * _BLOCK, count))
        gram += (both.T @ both).toarray()
    return gram
