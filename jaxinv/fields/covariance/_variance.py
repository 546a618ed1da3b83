"""The kriging variance from the stations near each place, without seams.

The map is cut into cells of a few dozen stations, whatever the points that are asked for. Each cell has its own
patch of stations. Neighbouring cells overlap, and their results are blended by a partition of unity.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import ndimage

from jaxinv.fields.covariance import _patches
from jaxinv.fields.covariance._kriging import kriging_variance, suits_float32
from jaxinv.fields.covariance._local import SIZE, Neighbourhoods, each_patch
from jaxinv.fields.covariance._prior import Prior, Stations, errors, signal
from jaxinv.fields.derived._quantities import Operator
from jaxinv.linalg.cholesky import cholesky

_FULL = 100  # stations in the circle through a cell's corners, from which it is split
_OVERLAP = 0.2  # how far a cell's window reaches past its edge, over half its side
_RINGS = (32, 16, 16)  # stations that a patch takes from each of three thinned copies of the survey
_LIFT = 0.13  # the rise of a ring, over the distance between a ring's stations
_CHUNKS = (32, 64, 96, 128, 192, 256, 320, 384)  # points that share one factorization
_FACTORING = 140  # its cost, in points
_SMOOTH = 0.6  # the widest step of a coarser grid, over its height above the sources
_MANY = 40_000  # its fewest nodes
_RUNS, _RUN = 64, 32  # of the nodes at which the interpolation is tried, and their length
_BORDER = 3  # its nodes around those that are interpolated


def local_variance(
    nearby: Neighbourhoods, prior: Prior, wanted: Operator, points: Any, rough: bool
) -> np.ndarray:
    """The variance of a quantity at `points`. With `rough`, very many of them may be computed in float32."""
    centres, halves = _cells(nearby)
    xy = np.clip(np.stack(points[:2], axis=1), (centres - halves).min(axis=0), (centres + halves).max(axis=0))
    members, counts = _covered(xy, centres, (1 + _OVERLAP) * halves)
    cell = np.repeat(np.arange(len(centres)), counts)
    inward = np.clip(
        (1 + _OVERLAP - np.abs(xy[members] - centres[cell]) / halves[cell]) / (2 * _OVERLAP), 0, 1
    )
    weight = (inward**2 * (3 - 2 * inward) / halves[cell]).prod(axis=1)  # a small cell knows its place better
    size = min(_CHUNKS, key=lambda size: (-(-counts // size)).sum() * (_FACTORING + size))
    chunks, owner = _patches.pack(np.arange(members.size), counts, size)
    chunks = np.where(chunks >= 0, chunks, chunks[:, :1])
    lattice = np.stack(np.meshgrid(*[np.linspace(-1, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    result = np.empty(members.size)
    single = rough and size > 128 and members.size > _MANY and suits_float32(prior, nearby.stations)
    for part in np.array_split(np.arange(len(chunks)), -(-len(chunks) // 512)):
        cells, which = np.unique(owner[part], return_inverse=True)
        seeds = centres[cells, None] + halves[cells, None] * lattice
        index, *stand_in = (array[which] for array in _rings(nearby, seeds))
        extra = ([axis[members[chunks[part]]] for axis in points], *stand_in)
        found = each_patch(_variance, prior, nearby.stations, index, extra, wanted=wanted, single=single)
        if (lost := np.flatnonzero(np.isnan(found).any(axis=1) & single)).size:
            extra = jax.tree.map(itemgetter(lost), extra)
            found[lost] = each_patch(
                _variance, prior, nearby.stations, index[lost], extra, wanted=wanted, single=False
            )
        result[chunks[part]] = found
    return np.bincount(members, weight * np.maximum(result, 0)) / np.bincount(members, weight)


def on_grid(
    at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    east: np.ndarray,
    north: np.ndarray,
    spacing: float,
    height: float,
) -> np.ndarray:
    """The variance `at` nodes of a level grid, which is this `height` above the sources.

    Its waves fall off as exp(-k height), like those of the field, so a large grid can often do with a coarser one.
    But it is the small difference of two large terms, in which faint waves show. So that is tried on a sample first.
    """
    stride = int(min(_SMOOTH * height / spacing, (east.size / _MANY) ** 0.5))
    if stride < 2:
        return at(east, north)
    step, corner = stride * spacing, np.array([[north.min()], [east.min()]])

    def interpolated(nodes: Any) -> np.ndarray:
        places = (np.array([north[nodes], east[nodes]]) - corner) / step + _BORDER
        needed = np.zeros(places.max(axis=1).astype(int) + _BORDER + 2, bool)
        needed[tuple(places.astype(int))] = True
        needed, logs = ndimage.maximum_filter(needed, 2 * _BORDER + 1), np.zeros(needed.shape)
        logs[needed] = np.log(at(*(corner + step * (np.array(np.nonzero(needed)) - _BORDER))[::-1]) + 1e-300)
        nearest = ndimage.distance_transform_edt(~needed, return_distances=False, return_indices=True)
        return np.exp(ndimage.map_coordinates(logs[tuple(nearest)], places, order=3, mode="nearest"))

    probe = (np.random.default_rng(0).integers(east.size - _RUN, size=(_RUNS, 1)) + np.arange(_RUN)).ravel()
    misses = np.abs(np.log(interpolated(probe) / (at(east[probe], north[probe]) + 1e-300))) / 2
    return interpolated(slice(None)) if np.quantile(misses, 0.995) < np.log(1.1) else at(east, north)


def _cells(nearby: Neighbourhoods) -> tuple[np.ndarray, np.ndarray]:
    """The centres and half sides of cells that tile a square around the survey, halved east and north in turn."""
    low, high = nearby.xy.min(axis=0), nearby.xy.max(axis=0)
    centres, half = (low + high)[None] / 2, np.full(2, 0.6 * (high - low).max() or 1.0)
    leaves = []
    for level in range(40):
        inside = nearby.trees[0].query_ball_point(centres, np.hypot(*half), workers=-1, return_length=True)
        split = (inside >= _FULL) & (level < 39)
        leaves.append(np.hstack(np.broadcast_arrays(centres[~split], half)))
        if not split.any():
            break
        shift = half / 2 * np.eye(2)[level % 2]
        centres, half = np.vstack([centres[split] - shift, centres[split] + shift]), half - shift
    return tuple(np.hsplit(np.vstack(leaves), 2))  # type: ignore[return-value]


def _covered(xy: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points inside each box, box after box, and how many each holds."""
    long = int(np.ptp(xy, axis=0).argmax())
    order = np.argsort(xy[:, long], kind="stable")
    along, across = xy[order, long], xy[order, 1 - long]
    first, last = (np.searchsorted(along, (centres + sign * halves)[:, long]) for sign in (-1, 1))
    strips = zip(first, last, centres[:, 1 - long], halves[:, 1 - long])
    inside = [order[a:b][np.abs(across[a:b] - middle) < half] for a, b, middle, half in strips]
    return np.concatenate(inside), np.array(list(map(len, inside)))


def _rings(nearby: Neighbourhoods, seeds: np.ndarray) -> tuple[np.ndarray, ...]:
    """A patch for each row of `seeds`; for its stations, a factor on the error variance, and a rise in height.

    A station of an outer ring represents the mean of those that were thinned out beside it. A mean has a
    smaller error, and it is as smooth as the field continued upward, so the station is raised.
    """
    centre, covered = seeds.mean(axis=1, keepdims=True), SIZE - sum(_RINGS)
    near = np.concatenate([nearby.nearest(0, seeds, 32), nearby.nearest(0, centre, covered)], axis=1)
    index = _patches.first_distinct(near, covered)
    lift = np.zeros((len(index), SIZE))
    for level, count in enumerate(_RINGS, 1):
        inner, tree = covered // 8**level, nearby.trees[level]
        ring = nearby.nearest(level, centre, inner + count)[:, inner:]
        ring = np.where((ring[..., None] == index[:, None]).any(axis=2), -1, ring)
        if ring.size:
            distinct, which = np.unique(ring, return_inverse=True)
            apart = tree.query(nearby.xy[distinct], [min(4, tree.n)])[0][:, 0]
            lift[:, index.shape[1] :][:, : ring.shape[1]] = _LIFT * apart[which.reshape(ring.shape)]
        index = np.c_[index, ring, np.full((len(ring), count - ring.shape[1]), -1)]
        covered += count * 8**level
    counts = np.minimum(8.0 ** np.arange(4), len(nearby.xy))
    return index, np.tile(np.repeat(1 / counts, [SIZE - sum(_RINGS), *_RINGS]), (len(index), 1)), lift


def _variance(
    prior: Prior, stations: Stations, extra: tuple[Any, ...], wanted: Operator, single: bool
) -> Array:
    points, share, lift = extra
    stations = stations._replace(up=stations.up + lift)
    upper = cholesky(signal(prior, stations), share * errors(prior, stations))[0]
    return kriging_variance(prior, stations, upper, points, wanted, single)
