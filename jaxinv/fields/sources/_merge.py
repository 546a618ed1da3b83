"""One answer for each source: chooses the index, joins the estimates along a 2-D source, and drops repeats."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.fields.sources._inversion import RADIUS, Estimate, narrowed
from jaxinv.fields.sources._windows import Area

_LOOSEST = 0.4  # the largest standard error of a depth, over that depth
_SHALLOWEST = 0.25  # the least depth, in gaps between the stations
_IDEAL = 0.95  # the prior probability that a source has a whole index
_NEARLY = 0.07  # the spread of the indices of nearly ideal sources, such as a dyke that has a bottom
_SAME = 0.75  # depths within which two answers are one source
# Along one 2-D source: how far an estimate may lie aside and from the next, in depths, and how far it may turn.
_ASIDE, _BREAK, _TURN = 0.5, 10.0, np.cos(np.radians(20))


class Source(NamedTuple):
    position: np.ndarray
    error: np.ndarray
    depth: float
    structural_index: float
    estimated_index: float
    estimated_index_error: float
    strike: np.ndarray
    length: float
    misfit: float
    windows: int


def merge(area: Area, found: list[Estimate], windows: list[int], limits: tuple[float, float]) -> list[Source]:
    """The distinct sources whose depth the data determine. `limits` are the least and the greatest ideal index."""
    singles = [_source(area, [each], count, limits) for each, count in zip(found, windows)]
    rows = [row for row, each in enumerate(singles) if _credible(area, each)]
    rows.sort(key=lambda row: singles[row].error[2] / singles[row].depth)
    sources = [singles[row] for row in rows if not singles[row].strike.any()]
    rows = [row for row in rows if singles[row].strike.any()]
    for members in _segments([singles[row] for row in rows]):
        chosen = [rows[member] for member in members]
        sources.append(
            _source(area, [found[row] for row in chosen], sum(windows[row] for row in chosen), limits)
        )
    return _distinct([each for each in sources if _credible(area, each)])


def _credible(area: Area, source: Source) -> bool:
    xy, determined = source.position[None, :2], source.error[2] < _LOOSEST * source.depth
    return bool(determined and source.depth > _SHALLOWEST * area.gap(xy)[0] and area.covers(xy)[0])


def _source(area: Area, members: list[Estimate], windows: int, limits: tuple[float, float]) -> Source:
    means, covariances, strikes, misfits = map(np.array, zip(*members))
    weight = 1 / (covariances[:, 2, 2] + 1e-200)
    weight /= weight.sum()
    mean, covariance = weight @ means, np.tensordot(weight, covariances, 1)
    strike, length, surface = strikes[0], 0.0, weight @ area.height(means[:, :2])
    if len(members) > 1:
        strike = np.linalg.eigh(strikes.T * weight @ strikes)[1][:, 1]
        offset = means - mean
        along = offset[:, :2] @ strike
        offset[:, :2] -= along[:, None] * strike
        mean[:2] += (along.min() + along.max()) / 2 * strike
        length = float(np.ptp(along))
        # Windows that overlap share their errors.
        apart = np.abs(along[:, None] - along) / (2 * RADIUS * abs(surface - mean[2]))
        share = weight @ np.maximum(1 - apart, 0) @ weight
        covariance = share * (covariance + offset.T * weight @ offset)
    position, error, index = _with_index(mean, covariance, narrowed(limits, strike))
    estimated = mean[3], covariance[3, 3] ** 0.5
    return Source(
        position, error, surface - position[2], index, *estimated, strike, length, weight @ misfits, windows
    )


def _with_index(
    mean: np.ndarray, covariance: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The position for the likeliest whole index, or for the estimated one if none fits; its error; and that index.

    The error is the RMS distance to the positions for all these indices, each weighted by its probability.
    """
    variance, spread = covariance[3, 3], np.diag(covariance)[:3]
    if not variance > 0:
        return mean[:3], np.sqrt(spread), mean[3]
    whole, slope = np.arange(limits[0], limits[1] + 1), covariance[:3, 3] / variance
    width = variance + _NEARLY**2
    density = np.exp(-((whole - mean[3]) ** 2) / width / 2) / np.sqrt(2 * np.pi * width)
    chance, indices = np.append(_IDEAL * density, 1 - _IDEAL), np.append(whole, mean[3])
    positions, best = mean[:3] + np.outer(indices - mean[3], slope), chance.argmax()
    variances = np.maximum(spread - np.outer(np.arange(indices.size) < whole.size, slope**2 * variance), 0)
    error = np.sqrt(chance @ (variances + (positions - positions[best]) ** 2) / chance.sum())
    return positions[best], error, indices[best]


def _segments(pieces: list[Source]) -> list[np.ndarray]:
    """The pieces along each straight 2-D source. The first one that is still free gathers those in line with it."""
    position, strikes = (
        np.array([each.position for each in pieces]),
        np.array([each.strike for each in pieces]),
    )
    free, segments = np.ones(len(pieces), bool), []
    for seed, piece in enumerate(pieces):
        if not free[seed]:
            continue
        rows = np.flatnonzero(free & (np.abs(strikes @ piece.strike) > _TURN))
        place, middle, strike = position[rows], piece.position, piece.strike
        for _ in range(4):
            offset = place - middle
            along = offset[:, :2] @ strike
            # The depth varies more than the line does, since it moves with the index.
            aside = np.hypot(offset[:, :2] @ [strike[1], -strike[0]], offset[:, 2] / 2)
            near = np.flatnonzero((aside < _ASIDE * piece.depth) | (rows == seed))
            near = near[np.argsort(along[near])]
            run = np.cumsum(np.diff(along[near], prepend=along[near[0]]) > _BREAK * piece.depth)
            near = near[run == run[rows[near] == seed]]
            if np.ptp(along[near]) > 3 * piece.depth:
                middle, strike = place[near].mean(axis=0), np.linalg.eigh(np.cov(place[near, :2].T))[1][:, 1]
        free[rows[near]] = False
        segments.append(rows[near])
    return segments


def _distinct(sources: list[Source]) -> list[Source]:
    """Of the answers that lie together, the one on which most windows agree. It inherits the others' windows."""
    if not sources:
        return []
    sources = sorted(sources, key=lambda each: -each.windows)
    position, depth = (
        np.array([each.position for each in sources]),
        np.array([each.depth for each in sources]),
    )
    long = np.array([each.length > RADIUS * each.depth for each in sources])  # these may cross another source
    tree, free, kept = cKDTree(position), np.ones(len(sources), bool), []
    for row, source in enumerate(sources):
        if not free[row]:
            continue
        half = source.length / 2 + 2 * source.depth * source.strike.any()
        near = np.array(tree.query_ball_point(source.position, half + 4 * source.depth))
        offset = position[near] - source.position
        offset[:, :2] -= np.clip(offset[:, :2] @ source.strike, -half, half)[:, None] * source.strike
        close = np.linalg.norm(offset, axis=1) < _SAME * np.maximum(depth[near], source.depth)
        near = near[(near == row) | (free[near] & close & ~long[near])]
        free[near] = False
        kept.append(source._replace(windows=sum(sources[each].windows for each in near)))
    return sorted(kept, key=lambda each: -each.windows)
