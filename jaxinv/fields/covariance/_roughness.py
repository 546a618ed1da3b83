"""Scales the kriging variance to the roughness of the field at each place.

The model has one amplitude for the whole survey. Where the field is rougher than that, the stations are predicted
worse than it expects, and the mean square of their leave-one-out scores says by how much. So few scores
are an uncertain guide, and the variance of the values nearby is a second one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

from jaxinv.core.pytrees import traced
from jaxinv.core.threads import on_all_cores
from jaxinv.fields.covariance._local import LeftOut
from jaxinv.fields.covariance._prior import Data, Prior, Stations, constant, errors
from jaxinv.fields.covariance._search import in_tiles
from jaxinv.fields.lines import _geometry

_SCORED = 16  # neighbours whose scores are averaged at a station
_SCORED_ON_LINES = 8  # the same, for each point that a line has in the width of a gap
_BLEND = 12  # stations between which a point interpolates
_BLOCK = 8192  # points at a time, which stay in the cache
_CONTRAST = 0.15
_SWING = 8.0  # the most by which the values' own variation raises a factor
_LEAST = 1e-4
_ROUGH = 4.0  # a factor over the median one, which a uniform field seldom reaches by chance
_LOOSEST = 100.0  # the most by which the variance of the noise rises at a crossover


class Roughness(NamedTuple):
    factor: Any  # on the variance, at each station
    noise: Any  # the variance of the noise that even the quietest part of the survey shows

    def scaled(self, data: Data, points: Any, noise: Any, field: Any) -> tuple[Any, Any, Any]:
        """The factor on the variance at `points`, the variance of a reading's own error there, and what the
        `_regional` gradient adds to that of the field.

        `noise` is the model's variance of that error, and `field` is its variance of the field, or a function
        that computes it.
        """
        xp, stations = jnp if traced(self, data, points) else np, data.stations
        factor, lift = self._around(stations, points, xp)
        # A quiet field does not quieten the instrument. About one reading's noise stays in a prediction.
        missing = xp.maximum(self.noise - factor * noise, 0)
        own = factor * noise + missing
        if xp is jnp or missing.any():
            factor = factor + missing / xp.maximum(field() if callable(field) else field, noise + 1e-30)
        return factor, own, _regional(data, xp) * lift

    def _around(self, stations: Stations, points: Any, xp: Any) -> tuple[Any, Any]:
        """The factor at `points`, and the square of their height above or below the stations around them."""
        search = _nearest(stations, traced(stations[:2], points[:2]))

        def mean(weight: Any, each: Any) -> Any:
            return (weight * each).sum(axis=1) if xp is jnp else np.einsum("pn,pn->p", weight, each)

        def blended(points: Any) -> Any:
            square, near = search(points, _BLEND + 1)
            weight, rise = taper(square, xp), points[2][:, None] - xp.asarray(stations.up)[near]
            factor = mean(weight, xp.asarray(self.factor)[near])
            height = mean(weight, rise) ** 2
            # High above the stations, the field feels all of them.
            factor *= (self.factor.mean() / factor) ** (height / (height + 4 * square[:, -1] + 1e-30))
            scatter = mean(weight, rise**2) - height  # of the heights around, which the point must leave
            return xp.stack([factor, xp.maximum(height - 2 * scatter, 0)])

        if xp is jnp:
            return tuple(blended(points))
        parts = [[axis[at : at + _BLOCK] for axis in points[:3]] for at in range(0, points[0].size, _BLOCK)]
        return tuple(np.hstack(on_all_cores(blended, parts)))


def _regional(data: Data, xp: Any) -> Any:
    """The variance of the vertical gradient of anomalies wider than the survey.

    The data show these only as a constant, which the model continues upward unchanged. Their gradient is about the
    spread of the values over the width of the survey.
    """
    stations, field = data.stations, constant(data.stations)
    width = xp.maximum(xp.ptp(stations.east), xp.ptp(stations.north))
    return (field * data.values[:, 0] ** 2).sum() / xp.maximum(field.sum() * width**2, 1e-30)


def local_factor(square: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """From the squared distances to a row of neighbours, in order, and their squared scores."""
    weight = taper(square, np) / (square + square[:, min(3, square.shape[1] - 1), None] + 1e-30) ** 0.5
    return np.maximum((weight * scores).sum(axis=1) / weight.sum(axis=1), _LEAST)


def estimate(prior: Prior, data: Data, left_out: LeftOut) -> Roughness:
    """A station's factor leaves out its own value, so that the two can be checked against each other."""
    stations, flown = data.stations, _geometry.dense_along(data.stations)
    count = _SCORED
    if flown:  # the same area, however closely the points lie along the lines
        along, across = _geometry.usual_distances(stations)
        count = round(_SCORED_ON_LINES * np.clip(across / (along or across), 3, 8))
    xy = np.c_[stations.east, stations.north]
    tree, ranks = cKDTree(xy, compact_nodes=False, balanced_tree=False), range(2, min(count + 1, len(xy)) + 1)
    # Between dense lines, what counts is how well one line predicts the next.
    scores = np.nan_to_num(left_out.across if flown else left_out.score, nan=1) ** 2
    whitened = left_out.residual**2 / left_out.gain
    factor, variation, white = np.empty((3, len(xy)))

    def fill(rows: np.ndarray) -> None:
        distance, near = tree.query(xy[rows], ranks)
        factor[rows], white[rows] = local_factor(distance**2, scores[near]), whitened[near].mean(axis=1)
        variation[rows] = data.values[near[:, :_BLEND], 0].var(axis=1) + 1e-300

    on_all_cores(fill, np.array_split(tree.indices, len(xy) // _BLOCK + 1))  # which are in order of place
    if len(prior.kinds) == 1:
        swing = np.minimum(np.median(factor / variation) * variation / factor, _SWING)
        factor *= np.maximum(swing, 0.7) if flown else 0.8 + 0.2 * np.minimum(swing, _SWING / 2)
    if flown:  # an average over several lines flattens the contrast that a gap between two of them sees
        factor *= np.maximum(factor / np.median(factor), 0.5) ** _CONTRAST
    return Roughness(factor, min(np.quantile(white, 0.1), np.median(errors(prior, stations))))


def with_loose_ties(prior: Prior, stations: Stations, roughness: Roughness) -> Stations:
    """The stations with more noise where lines cross or repeat each other on rough ground.

    On a steep anomaly, a small error of position or height makes a large mistie. With the noise of the quiet parts,
    the fit would answer it by shifting a whole line.
    """
    contrast = roughness.factor / np.median(roughness.factor) / _ROUGH
    if not (np.any(prior.level) and contrast.max() > 1 and _geometry.parallel(stations)):
        return stations
    rows = np.concatenate(_geometry.crossovers(stations, 1.5 * _geometry.usual_distances(stations)[0]))
    added = np.zeros(contrast.size)
    added[rows] = np.clip(contrast[rows] ** 2, 1, _LOOSEST) - 1
    return stations._replace(variance=stations.variance + added * prior.noise[stations.kind])


def taper(square: Any, xp: Any) -> Any:
    """Weights that fall to zero at the last neighbour, so that nothing jumps when the neighbours change."""
    weight = (1 - square / (square[:, -1:] + 1e-30)) ** 2 + 1e-12
    return weight / weight.sum(axis=1, keepdims=True)


def _nearest(stations: Stations, traceable: bool) -> Callable[[Any, int], tuple[Any, Any]]:
    """A search for the squared distances from points to a count of their nearest stations, and their numbers."""
    tree = None if traceable else cKDTree(np.c_[stations.east, stations.north], balanced_tree=False)

    def search(points: Any, count: int) -> tuple[Any, Any]:
        count = min(count, stations.east.size)
        if tree is not None:
            return in_tiles(tree, np.c_[points[0], points[1]], count)
        square = (points[0][:, None] - stations.east) ** 2 + (points[1][:, None] - stations.north) ** 2
        negative, near = jax.lax.top_k(-square, count)
        return -negative, near

    return search
