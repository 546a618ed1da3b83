"""Statistics from the stations near a place: standard errors, leave-one-out, and whole-line validation.

This is kriging in a moving neighbourhood. A patch holds the nearest stations, and sparser ones farther out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import cKDTree

from jaxinv.fields.covariance import _patches
from jaxinv.fields.covariance._prior import Prior, Stations, cross, errors, matrix, signal, variance
from jaxinv.fields.derived._quantities import Operator
from jaxinv.linalg.cholesky import cho_solve, cholesky, serial_blas, whiten
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.devices import each

_BLOCK, _SIZE = 64, 192
_SPARSE = 8  # stations that a patch takes from each of three thinned copies of the survey
_RINGS = (32, 16, 16)  # the same, for standard errors
_LIFT = 0.13  # the rise of a ring, over the distance between a ring's stations
_BATCH = 32  # patches in one call
THRESHOLD = 4.5
"""Robust standard deviations beyond which a station is suspect."""
MAD = 1.4826
"""The standard deviation of a normal variable over its median magnitude."""


class Neighbourhoods:
    """Cuts a survey into compact blocks, and finds the stations around any points."""

    def __init__(self, stations: Stations) -> None:
        self.stations = stations
        self._xy = np.stack([stations.east, stations.north], axis=1)
        self.blocks = _patches.split(_patches.lattice(*self._xy.T), np.arange(len(self._xy)), _BLOCK)
        ordered = self.blocks[self.blocks >= 0]
        self._pools = [ordered[:: 8**level] for level in range(4)]
        self._trees = [cKDTree(self._xy[pool], balanced_tree=False) for pool in self._pools]

    def _nearest(self, level: int, seeds: np.ndarray, count: int) -> np.ndarray:
        pool = self._pools[level]
        found = self._trees[level].query(seeds, range(1, min(count, pool.size) + 1), workers=-1)[1]
        return pool[found].transpose(0, 2, 1).reshape(len(seeds), -1)

    def around(self, seeds: np.ndarray, own: np.ndarray) -> np.ndarray:
        """For each row of `seeds`, a patch that starts with the stations `own`, padded with -1."""
        centre = seeds.mean(axis=1, keepdims=True)
        sparse = [self._nearest(level, centre, _SPARSE) for level in (3, 2, 1)]
        others = np.hstack([*sparse, self._nearest(0, seeds, 32), self._nearest(0, centre, _SIZE)])
        marked = np.where(own >= 0, own, len(self._xy) + np.arange(own.shape[1]))  # padding keeps its place
        patch = _patches.first_distinct(np.concatenate([marked, others], axis=1), _SIZE)
        return np.where(patch < len(self._xy), patch, -1)

    @functools.cached_property
    def patches(self) -> np.ndarray:
        """The patch of each block."""
        parts = np.array_split(self.blocks, -(-len(self.blocks) // 512))
        return np.vstack([self.around(self._xy[np.where(p >= 0, p, p[:, :1])[:, ::2]], p) for p in parts])

    def variance(self, prior: Prior, wanted: Operator, points: Any) -> np.ndarray:
        """The variance of a quantity at `points`."""
        xy = np.stack(points[:2], axis=1)
        owner = self._by_station(np.arange(len(self.blocks))[:, None])
        block = owner[self._pools[0][self._trees[0].query(xy, workers=-1)[1]]]
        by_block = np.lexsort((_patches.morton(*_patches.lattice(*xy.T).T), block))
        counts = _patches.runs(block[by_block])[1]
        chunks, _ = _patches.pack(by_block, counts, 16 if counts.mean() < 24 else 128)
        chunks = np.where(chunks >= 0, chunks, chunks[:, :1])
        result = np.empty(len(xy))
        for part in np.array_split(chunks, -(-len(chunks) // 512)):
            index, *stand_in = self._rings(xy[part[:, :: part.shape[1] // 16]])
            extra = ([axis[part] for axis in points[:3]], *stand_in)
            result[part] = self._map(_variance_of(wanted), prior, index, extra)
        return result

    def _rings(self, seeds: np.ndarray) -> tuple[np.ndarray, ...]:
        """A patch for each row of `seeds`; for its stations, a factor on the error variance, and a rise in height.

        A station of an outer ring represents the mean of those that were thinned out beside it. A mean has a
        smaller error, and it is as smooth as the field continued upward, so the station is raised.
        """
        centre, covered = seeds.mean(axis=1, keepdims=True), _SIZE - sum(_RINGS)
        near = np.concatenate([self._nearest(0, seeds, 32), self._nearest(0, centre, covered)], axis=1)
        index = _patches.first_distinct(near, covered)
        lift = np.zeros((len(index), _SIZE))
        for level, count in enumerate(_RINGS, 1):
            inner = covered // 8**level
            ring = self._nearest(level, centre, inner + count)[:, inner:]
            ring = np.where((ring[..., None] == index[:, None]).any(axis=2), -1, ring)
            if ring.size:
                apart = self._trees[level].query(self._xy[ring], [min(4, self._pools[level].size)])[0]
                lift[:, index.shape[1] :][:, : ring.shape[1]] = _LIFT * apart[..., 0]
            index = np.c_[index, ring, np.full((len(ring), count - ring.shape[1]), -1)]
            covered += count * 8**level
        counts = np.minimum(8.0 ** np.arange(4), len(self._xy))
        return index, np.tile(np.repeat(1 / counts, [_SIZE - sum(_RINGS), *_RINGS]), (len(index), 1)), lift

    def leave_one_out(self, prior: Prior, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each station's value minus its prediction from the others, and the variance of that."""
        both = self._map(_leave_one_out, prior, self.patches, values[self.patches])
        return self._by_station(both[:, 0]), self._by_station(both[:, 1])

    def suspects(self, prior: Prior, values: np.ndarray, scores: np.ndarray, scale: float) -> np.ndarray:
        """Which stations stand out. One bad station spoils its neighbours' `scores`, so patches with a high
        score drop their worst station, one at a time, until none stands out."""
        busy = (np.append(np.abs(scores), 0)[self.blocks] > THRESHOLD * scale).any(axis=1)
        dropped = np.zeros(self.blocks.shape, bool)
        if busy.any():
            index = self.patches[busy]
            dropped[busy] = self._map(_screen, prior, index, (values[index], np.full(len(index), scale)))
        return self._by_station(dropped)

    def withheld_lines(self, prior: Prior, values: np.ndarray) -> np.ndarray:
        """Residuals of stretches of line, each predicted with its whole line left out, all over the survey."""
        index = self.patches[:: max(len(self.patches) // 256, 1)]
        line = np.where(index >= 0, self.stations.line[index], -1)
        withheld = (line == line[:, :1]) & (line >= 0)
        residuals = self._map(_withhold, prior, index, (values[index], withheld))
        return residuals[:, :_BLOCK][(withheld & (self.stations.kind[index] == 0))[:, :_BLOCK]]

    def _by_station(self, blocks: np.ndarray) -> np.ndarray:
        result = np.empty(len(self._xy) + 1, blocks.dtype)
        result[self.blocks] = blocks
        return result[:-1]

    def _map(self, function: Any, prior: Prior, index: np.ndarray, extra: Any) -> np.ndarray:
        results = []
        with serial_blas():
            for at in range(0, len(index), _BATCH):
                rows = np.minimum(np.arange(at, at + _BATCH), len(index) - 1)
                batch = (self.stations.take(index[rows]), jax.tree.map(lambda leaf, r=rows: leaf[r], extra))
                results.append(_each(function, prior, batch, np.arange(at, at + _BATCH) < len(index)))
            return np.concatenate(results)[: len(index)]


_each = jax.jit(each, static_argnums=0)


@functools.lru_cache(maxsize=64)
def _variance_of(wanted: Operator) -> Callable[..., Array]:
    def function(prior: Prior, stations: Stations, extra: tuple[Any, ...]) -> Array:
        points, share, lift = extra
        stations = stations._replace(up=stations.up + lift)
        upper = cholesky(signal(prior, stations), share * errors(prior, stations))[0]
        white = whiten(upper, cross(prior, wanted, stations, points).T).T
        return variance(prior, wanted, points[2]) - dot(white**2, jnp.ones(_SIZE))

    return function


def _leave_one_out(prior: Prior, stations: Stations, values: Array) -> Array:
    stations, values = jax.tree.map(jnp.flip, (stations, values * stations.live))  # its own block last
    upper = cholesky(matrix(prior, stations), 0.0)[0]
    corner = whiten(upper[-_BLOCK:, -_BLOCK:], jnp.eye(_BLOCK))
    precision = dot(jnp.ones(_BLOCK), corner**2)
    return jnp.stack([dot(whiten(upper, values)[-_BLOCK:], corner) / precision, 1 / precision])[:, ::-1]


def _screen(prior: Prior, stations: Stations, extra: tuple[Array, Array]) -> Array:
    """Baarda's data snooping: drop the worst leave-one-out score, downdate the precision matrix, and repeat."""
    values, scale = extra

    def worst(precision: Array, kept: Array) -> tuple[Array, Array]:
        scaling = lax.rsqrt(jnp.where(kept, jnp.diagonal(precision), 1))
        scores = jnp.where(kept, jnp.abs(dot(precision, values * kept)) * scaling, 0)
        nearby = MAD * jnp.sort(scores)[_SIZE - 1 - kept.sum() // 2]  # rough ground has larger residuals
        return scores.argmax(), scores.max() > THRESHOLD * jnp.maximum(scale, nearby)

    def drop(state: Any) -> Any:
        precision, kept, at, _ = state
        precision -= jnp.outer(precision[at], precision[at] / precision[at, at])
        kept = kept.at[at].set(False)
        return precision, kept, *worst(precision, kept)

    precision = cho_solve(cholesky(matrix(prior, stations), 0.0)[0], jnp.eye(_SIZE))
    live = stations.live > 0
    state = (precision, live, *worst(precision, live))
    kept = lax.while_loop(lambda state: state[3] & (3 * state[1].sum() > 2 * live.sum()), drop, state)[1]
    return (live & ~kept)[:_BLOCK]


def _withhold(prior: Prior, stations: Stations, extra: tuple[Array, Array]) -> Array:
    values, withheld = extra
    full, known = matrix(prior, stations), stations.live * ~withheld
    upper = cholesky(full * known * known[:, None], 1 - known)[0]
    return values - dot(full, known * cho_solve(upper, values * known))
