"""Kriging with a covariance that is stretched along a trial strike, and how well each trial predicts the lines.

The likelihood is no guide to the strike: it takes the smoothing of readings along a line for geology. So each
candidate is scored on lines that it has not seen.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxinv.fields.covariance._local import each_patch
from jaxinv.fields.covariance._patches import first_distinct, pack, runs
from jaxinv.fields.covariance._prior import Data, Prior, Stations, cross, matrix
from jaxinv.fields.derived._quantities import operator
from jaxinv.fields.lines import _geometry
from jaxinv.fields.lines._between import midway_share
from jaxinv.linalg.cholesky import cho_solve, cholesky
from jaxinv_kernels.arrays import dot

WINDOW = 2.2
"""The standard deviation of the Gaussian window in which misses are averaged, in gaps between lines."""
ANGLES = np.tile(np.arange(8) * np.pi / 8, 2)
"""Of the candidates after the first, which is isotropic. They turn from east to north."""
_RATIOS = np.repeat([2.5, 7.0], 8)  # of the correlation lengths along and across the strike
_ALONG = 0.25  # the power of the ratio by which the first grows. The second shrinks by the rest.
_SHARPNESS = 9  # the weight of a candidate falls as this power of its mean miss
_RESOLVED = 0.12  # the error midway between lines over that on a withheld one, at which the trust is a half
_OWN, _GIVEN = 12, 44  # stations of a withheld stretch, and of other lines to predict it from


def _stretches() -> np.ndarray:
    cos, sin = np.cos(ANGLES), np.sin(ANGLES)
    rows = (
        np.stack([cos, sin], 1) * _RATIOS[:, None] ** -_ALONG,
        np.stack([-sin, cos], 1) * _RATIOS[:, None] ** (1 - _ALONG),
    )
    return np.concatenate([np.eye(2)[None], np.stack(rows, axis=1)])


STRETCHES = _stretches()
"""For each candidate, the linear map of (east, north) after which its covariance is isotropic."""


class Survey:
    """Levelled line data, ready for local predictions."""

    def __init__(self, prior: Prior, data: Data) -> None:
        self.gap = _geometry.usual_distances(data.stations)[1]
        self.trust = trust(prior, data.stations)
        self.rows, pool = _geometry.thinned(data.stations)
        self.stations, self.values = data.stations, data.values[:, 0]
        self.xy = np.stack(self.stations[:2], axis=1)
        self._pool, self.tree = pool, cKDTree(self.xy[pool], balanced_tree=False)
        self._prior = dataclasses.replace(prior, level=0 * prior.level, drift=None)

    def nearest(self, seeds: np.ndarray, count: int) -> np.ndarray:
        """For each row of `seeds`, the `count` stations nearest to each seed, by rank."""
        found = self.tree.query(seeds, range(1, min(count, self._pool.size) + 1), workers=-1)[1]
        return self._pool[found].mT.reshape(len(seeds), -1)

    def predict(self, given: np.ndarray, points: Any, stretches: np.ndarray) -> np.ndarray:
        """For each patch of `given` stations and each of its `stretches`, the field at its row of `points`."""
        return each_patch(
            _predict, self._prior, self.stations, given, (self.values[given], points, stretches)
        )

    def misses(self, rows: np.ndarray) -> np.ndarray:
        """How far each candidate (columns) misses each of the `rows` without its line. They are `in_order`."""
        blocks = pack(rows, runs(self.stations.line[rows])[1], _OWN)[0]
        own, misses = np.where(blocks >= 0, blocks, blocks[:, :1]), []
        for part in np.array_split(own, -(-len(own) // 4096)):
            near = self.nearest(self.xy[part[:, 1::3]], _GIVEN)
            given = first_distinct(
                np.where(_geometry.same_pass(self.stations, near, part[:, :1]), -1, near), _GIVEN
            )
            every = np.broadcast_to(STRETCHES, (len(part), *STRETCHES.shape))
            predicted = self.predict(given, self.stations.take(part).points, every)
            misses.append((self.values[part][:, None] - predicted).mT)
        return np.nan_to_num(np.concatenate(misses)[blocks >= 0])


def _predict(prior: Prior, stations: Stations, extra: tuple[Any, ...]) -> Array:
    values, points, stretches = extra

    def stretched(stretch: Array) -> Array:
        east, north = (a * stations.east + b * stations.north for a, b in stretch)
        at = *(a * points[0] + b * points[1] for a, b in stretch), *points[2:]
        given, at = jax.lax.optimization_barrier((stations._replace(east=east, north=north), at))
        upper = cholesky(matrix(prior, given), 0.0)[0]
        return dot(cross(prior, operator("field"), given, at), cho_solve(upper, values * stations.live))

    return jax.lax.map(stretched, stretches)


def weights(scores: np.ndarray) -> np.ndarray:
    """Of the candidates, from their mean misses on the last axis. Where there are none, the isotropic one has all."""
    weight = (scores.min(axis=-1, keepdims=True) / np.maximum(scores, 1e-300)) ** _SHARPNESS
    weight[..., 0] += weight.sum(axis=-1) == 0
    return weight / weight.sum(axis=-1, keepdims=True)


def trust(prior: Prior, stations: Stations) -> float:
    """The share of the candidates' correction that is applied.

    They are scored across two gaps and used across one. Where that halving alone removes nearly all the error, the
    lines resolve the field, and a stretched covariance would add more error than it finds.
    """
    share = midway_share(prior, stations)
    return share**4 / (share**4 + _RESOLVED**4)


def gain(survey: Survey, rows: np.ndarray, misses: np.ndarray) -> tuple[float, float]:
    """The share by which the weighted candidates lower the mean miss, when only other lines set their weights; and
    its standard error, from how much it differs among the lines."""
    xy, line = survey.xy[rows], survey.stations.line[rows]
    # An even sample of the misses of all sizes.
    tested = np.argsort(np.abs(misses).mean(axis=1))[:: -(len(rows) // 6000 + 1)]
    distance, near = cKDTree(xy, balanced_tree=False).query(
        xy[tested], range(1, min(160, len(rows)) + 1), workers=-1
    )
    window = np.exp(-0.5 * (distance / (WINDOW * survey.gap)) ** 2) * (line[near] != line[tested, None])
    scores = np.stack([(window * np.abs(column)[near]).sum(axis=1) for column in misses.T], axis=1)
    plain = misses[tested, 0]
    followed = plain + survey.trust * ((weights(scores) * misses[tested]).sum(axis=1) - plain)
    member = np.unique(line[tested], return_inverse=True)[1]
    saved = np.bincount(member, np.abs(plain) - np.abs(followed)) / (np.abs(plain).sum() or 1.0)
    return float(saved.sum()), float(saved.std() * saved.size**0.5)
