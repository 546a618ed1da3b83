"""Overlapping patches of stations, from coarse to fine.

Stations are ordered from a sparse, even cover of the survey down to the last gaps, and cut into compact
blocks. The probability of the data is the product of that of each block given all earlier ones, and the
nearest earlier stations are nearly as good as all (Vecchia, 1988). So one set of patches gives both a
likelihood and a sparse inverse factor of the covariance matrix.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.core.recent import remembered

_BITS = 24
_MANY = 200_000  # stations
_NEAR = 32  # neighbours of each station, among which those of its block are chosen


class Order(NamedTuple):
    """Blocks of station numbers, padded with -1, and the scale to which each belongs."""

    xy: np.ndarray
    blocks: np.ndarray
    scale: np.ndarray


def lattice(east: Any, north: Any) -> np.ndarray:
    """Positions as whole numbers below 2**24, so that no choice depends on the origin or the unit."""
    xy = np.stack([east, north], axis=1).astype(float)
    xy -= xy.min(axis=0)
    return np.floor(xy * (0.9871 * 2**_BITS / (xy.max() or 1.0)) + 0.3183)


def morton(column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Interleave the bits of two cell numbers below 2**31, the column's lowest."""

    def spread(bits: np.ndarray) -> np.ndarray:
        bits = bits.astype(np.int64)
        for shift in (16, 8, 4, 2, 1):
            bits = (bits | (bits << shift)) & ((2**64 - 1) // (2**shift + 1))
        return bits

    return spread(column) | (spread(row) << 1)


def runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the runs of equal keys."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return starts, np.diff(np.r_[starts, keys.size])


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of ``range(start, start + length)``."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def pack(items: np.ndarray, counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Consecutive groups of `counts` items as rows of `size` padded with -1, and the group of each row."""
    rows = -(-counts // size)
    packed = np.full(rows.sum() * size, -1, np.int32)
    packed[ranges((np.cumsum(rows) - rows) * size, counts)] = items
    return packed.reshape(-1, size), np.repeat(np.arange(counts.size, dtype=np.int32), rows)


def split(xy: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
    """Cut `members` into compact blocks of `size`. Only the last is padded."""
    members, (east, north) = members.copy(), xy.T.copy()
    starts, lengths = np.array([0]), np.array([members.size])
    while (long := lengths > size).any():  # halve all parts at once, across their longer sides
        starts, lengths = starts[long], lengths[long]
        cuts = size * (-(-lengths // size) // 2)
        for length, first in zip(*np.unique(lengths, return_index=True)):
            places = starts[lengths == length, None] + np.arange(length)
            parts = members[places]
            x, y = east[parts], north[parts]
            along = np.where((np.ptp(x, axis=1) >= np.ptp(y, axis=1))[:, None], x, y)
            members[places] = np.take_along_axis(parts, np.argpartition(along, cuts[first], axis=1), axis=1)
        starts, lengths = np.r_[starts, starts + cuts], np.r_[cuts, lengths - cuts]
    return np.r_[members, np.full(-members.size % size, -1)].reshape(-1, size)


def order(east: Any, north: Any, size: int) -> Order:
    """Order the stations from coarse to fine, in blocks of `size`."""
    xy = lattice(east, north)
    keys = morton(*xy.T)
    by_key = np.argsort(keys, kind="stable")
    keys, sorted_xy = keys[by_key], xy[by_key]
    taken = np.zeros(len(xy), bool)
    scales: list[np.ndarray] = []
    waiting = np.zeros(0, int)
    for bit in range(_BITS - 2, -1, -1):  # each empty cell of a quadtree takes its most central station
        starts, lengths = runs(keys >> (2 * bit))
        off_centre = ((sorted_xy % 2**bit - 2**bit / 2) ** 2).sum(axis=1)
        central = np.flatnonzero(off_centre == np.repeat(np.minimum.reduceat(off_centre, starts), lengths))
        chosen = central[np.searchsorted(central, starts)][~np.logical_or.reduceat(taken, starts)]
        taken[chosen] = True
        waiting = np.r_[waiting, by_key[chosen]]
        earlier = sum(map(len, scales))
        crowded = lengths[lengths > 8].sum()  # a dense part of the survey needs finer scales than the rest
        if len(xy) - earlier <= 3 * max(earlier, size) and crowded <= len(xy) // 50:
            break
        if waiting.size >= size:
            whole = waiting.size // size * size
            scales, waiting = [*scales, waiting[:whole]], waiting[whole:]
    if (rest := np.r_[waiting, by_key[~taken]]).size:
        scales.append(rest)
    blocks = [split(xy, members, size) for members in scales]
    return Order(xy, np.concatenate(blocks), np.repeat(np.arange(len(blocks)), list(map(len, blocks))))


def patches(ordered: Order, given: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """For each of the `chosen` blocks, `given` earlier stations and then its own. Padded with -1.

    The earlier ones are the nearest, and some from each of three coarser scales: where noise swamps the
    differences between neighbours, only a wider ring pins the field down.
    """
    xy, blocks, scale = ordered
    chosen = np.arange(len(blocks)) if chosen is None else chosen
    owner = np.empty(len(xy) + 1, int)
    owner[blocks] = np.arange(len(blocks))[:, None]
    result = np.concatenate([np.full((len(chosen), given), -1), blocks[chosen]], axis=1)

    @functools.lru_cache(maxsize=4)
    def pool(level: int) -> tuple[np.ndarray, cKDTree]:
        members = blocks[(scale <= level)[:, None] & (blocks >= 0)]
        return members, cKDTree(xy[members], balanced_tree=False)

    def around(level: int, seeds: np.ndarray, count: int) -> np.ndarray:
        members, tree = pool(level)
        found = tree.query(seeds, range(1, min(count, members.size) + 1), workers=-1)[1]
        return members[found].transpose(0, 2, 1).reshape(len(seeds), -1)

    for level in np.unique(scale[chosen]):
        rows = np.flatnonzero(scale[chosen] == level)
        for part in np.array_split(rows, -(-rows.size // 1024)):
            own = blocks[chosen[part]]
            seeds = xy[np.where(own >= 0, own, own[:, :1])]
            centre = seeds.mean(axis=1, keepdims=True)
            rings = [around(coarser, centre, given // 5) for coarser in range(max(level - 3, 0), level)]
            near = np.concatenate([*rings, around(level, seeds, _NEAR)], axis=1)
            result[part, :given] = first_distinct(np.where(owner[near] < chosen[part, None], near, -1), given)
    return result


def first_distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """The first `count` distinct entries of each row that are not -1, padded with -1."""
    rows = np.pad(rows, [(0, 0), (0, max(count - rows.shape[1], 0))], constant_values=-1).astype(np.int64)
    packed = np.sort((rows << 20) | np.arange(rows.shape[1]), axis=1)
    values, places = packed >> 20, packed & (2**20 - 1)
    useless = values < 0
    useless[:, 1:] |= values[:, 1:] == values[:, :-1]
    packed = np.sort(np.where(useless, 2**60, (places << 32) | values), axis=1)[:, :count]
    return np.where(packed < 2**60, packed & (2**32 - 1), -1)


def roughness(xy: np.ndarray, values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each block, the sum of squares that a quadratic surface leaves of its values."""
    members = np.where(blocks >= 0, blocks, blocks[:, :1])
    x, y = np.moveaxis(xy[members] - xy[members].mean(axis=1, keepdims=True), -1, 0)
    x, y = (axis / (np.abs(axis).max(axis=1, keepdims=True) + 1e-30) for axis in (x, y))
    trend, near = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1), values[members]
    fitted = trend.mT @ np.linalg.solve(trend @ trend.mT + 1e-10 * np.eye(6), trend @ near)
    return ((near - fitted) ** 2).sum(axis=(1, 2))


def sample(blocks: int, count: int, measure: Callable[[], np.ndarray]) -> np.ndarray:
    """Weights that make about `count` of so many `blocks` stand for all; zero for the others.

    A few sharp anomalies can decide a sum of squares, so a block is the likelier to be taken the rougher it is.
    `measure` gives their `roughness`.
    """
    if count >= blocks:
        return np.ones(blocks)
    rough = measure()
    share = rough + (rough.mean() or 1.0)
    chance = share / share.sum() * count
    for _ in range(10):
        sure = chance >= 1
        chance = np.where(sure, 1, share * (count - sure.sum()) / share[~sure].sum())
    chance = np.clip(chance, 1e-9, 1)
    return (np.diff(np.floor(np.r_[0, np.cumsum(chance)] + 0.4817)) > 0) / chance


def nearest(xy: np.ndarray, points: np.ndarray, ranks: range) -> tuple[np.ndarray, np.ndarray]:
    """For each of the `points`, the distances to its neighbours of these `ranks` among `xy`, and their numbers.

    Rows in no order would miss the processor's cache at each step, so they are searched in order of place.
    """
    tree = cKDTree(xy, 16 if len(points) > len(xy) / 20 else 512, compact_nodes=False, balanced_tree=False)
    if len(points) < _MANY / 4 or np.abs(np.diff(points[:1000], axis=0)).mean() < np.ptp(points[:, 0]) / 20:
        return tree.query(points, ranks, workers=-1)
    order = np.argsort(morton(*(lattice(*points.T) // 2**12).T))
    distance, near = np.empty((len(points), len(ranks))), np.empty((len(points), len(ranks)), int)
    distance[order], near[order] = tree.query(points[order], ranks, workers=-1)
    return distance, near


def spacing(east: Any, north: Any) -> float:
    """The median distance from a station to its nearest neighbour elsewhere; zero if there is none."""
    return remembered("spacing", (east, north), lambda: _spacing(east, north))


def _spacing(east: Any, north: Any) -> float:
    if east.size > _MANY:  # then every tenth of many strips of the map stands for all
        axis = max(east, north, key=np.ptp)
        edges = np.quantile(axis[:: axis.size // 5000], np.linspace(0, 1, 81))
        kept = np.searchsorted(edges, axis) % 10 == 5
        east, north = (east[kept], north[kept]) if kept.sum() > _MANY / 100 else (east, north)
    xy = np.stack([east, north], axis=1)
    sample = xy[:: max(len(xy) // 2000, 1)]
    distances = cKDTree(xy, balanced_tree=False).query(sample, range(1, min(len(xy), 16) + 1))[0]
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    nearest = nearest[np.isfinite(nearest)]
    return float(np.median(nearest)) if nearest.size else float(np.ptp(xy, axis=0).max() / len(xy) ** 0.5)
