"""Statistics from the stations near a place: leave-one-out, and whole-line validation.

This is kriging in a moving neighbourhood. A patch holds the nearest stations, and sparser ones farther out.
"""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxinv.core.programs import program_for
from jaxinv.core.threads import on_all_cores, serial_blas
from jaxinv.fields.covariance import _patches
from jaxinv.fields.covariance._prior import Data, Prior, Stations, matrix, without_idle
from jaxinv.linalg.cholesky import cho_solve, cholesky, whiten
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.devices import each

_BLOCK, SIZE = 64, 192
SMALL = 64
"""The size of a patch around one station."""
_SPARSE = 8  # stations that a patch takes from each of three thinned copies of the survey
_BATCH = 32  # patches in one call


class LeftOut(NamedTuple):
    """For each station, how well the others predict it."""

    residual: Any  # its value minus its prediction from all the others
    variance: Any  # of that
    gain: Any  # the variance of that residual if the values were white noise of unit variance
    across: Any  # its standardized residual when the stretch of line around it is left out too

    @property
    def score(self) -> Any:
        return self.residual / np.sqrt(self.variance)


class Withheld(NamedTuple):
    """How well the last stations of each patch are predicted from its others. Rows are padded with -1."""

    given: np.ndarray
    own: np.ndarray
    weight: np.ndarray  # of each patch
    miss: np.ndarray  # value less prediction
    variance: np.ndarray  # of that

    def mean(self, each: np.ndarray) -> float:
        """The weighted mean of a number for each withheld station."""
        return float(np.average(each, weights=self.weight[:, None] * (self.own >= 0)))

    @property
    def score(self) -> np.ndarray:
        return self.miss / np.sqrt(self.variance)

    @property
    def error(self) -> float:
        return self.mean(self.miss**2) ** 0.5


class Neighbourhoods:
    """Cuts a survey into compact blocks, and finds the stations around any points."""

    def __init__(self, stations: Stations) -> None:
        self.stations = stations
        self.xy = np.stack([stations.east, stations.north], axis=1)
        self.blocks = _patches.split(_patches.lattice(*self.xy.T), np.arange(len(self.xy)), _BLOCK)
        ordered = self.blocks[self.blocks >= 0]
        self._pools = [ordered[:: 8**level] for level in range(4)]
        self.trees = [cKDTree(self.xy[pool], balanced_tree=False) for pool in self._pools]

    def over(self, stations: Stations) -> "Neighbourhoods":
        """The same for `stations` at the same places."""
        other = copy.copy(self)
        other.stations = stations
        return other

    def nearest(self, level: int, seeds: np.ndarray, count: int) -> np.ndarray:
        """For each row of `seeds`, the `count` nearest to each seed among every 8**level-th station, by rank."""
        pool = self._pools[level]
        found = self.trees[level].query(seeds, range(1, min(count, pool.size) + 1), workers=-1)[1]
        return pool[found].transpose(0, 2, 1).reshape(len(seeds), -1)

    def around(self, own: np.ndarray, size: int = SIZE) -> np.ndarray:
        """For each row of stations `own`, a patch that starts with them, padded with -1."""
        seeds = self.xy[np.where(own >= 0, own, own[:, :1])[:, ::2]]
        centre = seeds.mean(axis=1, keepdims=True)
        sparse = [self.nearest(level, centre, _SPARSE) for level in (3, 2, 1) if size == SIZE]
        others = np.hstack([*sparse, self.nearest(0, seeds, 32), self.nearest(0, centre, size)])
        marked = np.where(own >= 0, own, len(self.xy) + np.arange(own.shape[1]))  # padding keeps its place
        patch = _patches.first_distinct(np.concatenate([marked, others], axis=1), size)
        return np.where(patch < len(self.xy), patch, -1)

    @functools.cached_property
    def patches(self) -> np.ndarray:
        """The patch of each block."""
        return np.vstack(list(map(self.around, np.array_split(self.blocks, -(-len(self.blocks) // 512)))))

    def leave_one_out(
        self, prior: Prior, values: np.ndarray, absent: np.ndarray | None = None, before: Any = None
    ) -> LeftOut:
        """The statistics without the `absent` stations, whose own entries are meaningless.

        `before` is an earlier call's `absent` and result. Only the patches that have changed are then redone.
        """
        absent = np.zeros(len(values), bool) if absent is None else absent
        index = np.where(absent[self.patches], -1, self.patches)
        result, redo = np.empty((len(LeftOut._fields), len(values) + 1)), np.ones(len(index), bool)
        if before is not None:
            result[:, :-1], redo = before[1], np.append(before[0] != absent, False)[self.patches].any(axis=1)
        parts = each_patch(_leave_one_out, prior, self.stations, index[redo], values[index[redo]])
        result[:, self.blocks[redo]] = parts.swapaxes(0, 1)
        return LeftOut(*result[:, :-1])


def matrices(prior: Prior, stations: Stations, index: np.ndarray) -> np.ndarray:
    """The covariance matrix of each patch."""
    return each_patch(_matrix, prior, stations, index, None)


def withhold(prior: Prior, data: Data, index: np.ndarray, count: int, weight: Any = 1.0) -> Withheld:
    """Predict the last `count` values of each patch from its others."""
    values, full = data.values[index, 0] * (index >= 0), matrices(prior, data.stations, index)
    cross = full[:, :-count, -count:]
    with serial_blas():
        kriging = np.linalg.solve(full[:, :-count, :-count], cross)
    miss = values[:, -count:] - np.einsum("pgo,pg->po", kriging, values[:, :-count])
    variance = np.einsum("pii->pi", full)[:, -count:] - (kriging * cross).sum(axis=1)
    return Withheld(index[:, :-count], index[:, -count:], weight * np.ones(len(index)), miss, variance)


def each_patch(
    function: Any, prior: Prior, stations: Stations, index: np.ndarray, extra: Any, **static: Any
) -> np.ndarray:
    """``function(prior, stations, extra, **static)`` for each patch, with its row of `extra`."""

    prior = dataclasses.replace(prior, planes=without_idle(prior.planes))

    def batch(at: int) -> np.ndarray:
        rows = np.minimum(np.arange(at, at + _BATCH), len(index) - 1)
        members = (stations.take(index[rows]), jax.tree.map(lambda leaf: leaf[rows], extra))
        return np.asarray(
            _each(prior, members, np.arange(at, at + _BATCH) < len(index), function=function, **static)
        )

    with serial_blas():
        return np.concatenate(on_all_cores(batch, range(0, len(index), _BATCH)))[: len(index)]


@program_for("one core")
def _each(prior: Prior, rows: Any, needed: Array, *, function: Any, **static: Any) -> Array:
    return each(functools.partial(function, **static), prior, rows, needed)


def _matrix(prior: Prior, stations: Stations, _: None) -> Array:
    return matrix(prior, stations)


def _leave_one_out(prior: Prior, stations: Stations, values: Array) -> Array:
    """The rows of `LeftOut` for the patch's own block, from that corner of the precision matrix."""
    stations, values = jax.tree.map(jnp.flip, (stations, values * stations.live))  # its own block last
    upper = cholesky(matrix(prior, stations), 0.0)[0]
    identity = jnp.eye(_BLOCK)
    corner = whiten(upper[-_BLOCK:, -_BLOCK:], identity)
    precision, weighted = dot(corner.T, corner), dot(whiten(upper, values)[-_BLOCK:], corner)
    own, line = jnp.diagonal(precision), stations.line[-_BLOCK:]
    together = ((line[:, None] == line) & (line >= 0)) | (identity > 0)
    covariance = cho_solve(cholesky(precision * together, 0.0)[0], identity)
    across = dot(covariance, weighted) / jnp.sqrt(jnp.diagonal(covariance))
    return jnp.stack([weighted / own, 1 / own, dot(precision**2, jnp.ones(_BLOCK)) / own**2, across])[:, ::-1]
