"""Finds the lines of a survey from its geometry, and measures distances along and between them."""

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.fields.covariance._patches import first_distinct, lattice, pack, runs, sample, spacing
from jaxinv.fields.covariance._prior import Stations


def detect(east: np.ndarray, north: np.ndarray) -> np.ndarray | None:
    """Number the lines of a survey whose rows follow them. None if it is not made of lines."""
    if east.size < 100:
        return None
    position = east + 1j * north
    steps = np.abs(np.diff(position))
    step = float(np.median(steps))
    if not 0 < step < 3 * spacing(east, north):
        return None
    breaks = steps > 5 * step
    piece = np.r_[0, np.cumsum(breaks)]
    reach = 8  # a turn is where the heading over this many steps differs by 60° from that over the next
    chords = position[reach:] - position[:-reach]
    turning = np.zeros(east.size, bool)
    turning[reach:-reach] = np.abs(np.angle(chords[reach:] * np.conj(chords[:-reach]))) > np.pi / 3
    turning[reach:-reach] &= piece[2 * reach :] == piece[: -2 * reach]
    starts, lengths = runs(turning)
    middles = (starts + lengths // 2)[turning[starts]]
    breaks[middles[~breaks[middles - 1]] - 1] = True
    line = np.r_[0, np.cumsum(breaks)]
    sizes = np.bincount(line)
    if (sizes >= 20).sum() < 3 or sizes[sizes >= 20].sum() < 0.8 * east.size:
        return None
    return line if 2.5 * step < separation(east, north, line) < np.inf else None


def separation(east: np.ndarray, north: np.ndarray, line: np.ndarray) -> float:
    """The median distance from a reading to another line. Infinite if most have none nearby."""
    xy = np.stack([east, north], axis=1)
    along = np.argsort(line, kind="stable")
    for stride in 4 ** np.arange(6):  # thin the lines until 48 neighbours reach the next one
        kept = along[::stride]
        if kept.size > 300_000:
            continue
        sample = kept[:: max(kept.size // 2000, 1)]
        tree = cKDTree(xy[kept], balanced_tree=False)
        distance, near = tree.query(xy[sample], range(1, min(48, kept.size) + 1))
        found = np.where(line[kept[near]] != line[sample, None], distance, np.inf).min(axis=1)
        if np.isfinite(found).mean() > 0.75:
            return float(np.median(found))
    return np.inf


def positions(stations: Stations) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's distance along its line's main direction, from its first end, and across it."""
    line = stations.line + 1
    count = np.maximum(np.bincount(line), 1)
    x, y = (axis - (np.bincount(line, axis) / count)[line] for axis in (stations.east, stations.north))
    angle = np.arctan2(np.bincount(line, 2 * x * y), np.bincount(line, x * x - y * y) + 1e-30) / 2
    angle = np.where(angle < -1, angle + np.pi, angle)  # so that a line due north has one direction
    cosine, sine = np.cos(angle)[line], np.sin(angle)[line]
    along, first = x * cosine + y * sine, np.full(count.size, np.inf)
    np.minimum.at(first, line, along)
    return along - first[line], y * cosine - x * sine


def distances(stations: Stations) -> tuple[float, float]:
    """The usual distances between readings and between lines."""
    first = stations.kind == stations.kind.min()
    east, north, line = stations.east[first], stations.north[first], stations.line[first]
    return spacing(east, north), separation(east, north, line)


def dense_along(stations: Stations) -> bool:
    """Whether there are several lines, with points at least twice as dense along them as across."""
    if np.unique(stations.line[stations.kind == stations.kind.min()]).size < 4:
        return False
    along, across = distances(stations)
    return bool(2 * along <= across < np.inf)


def off_line(stations: Stations) -> np.ndarray:
    """Which readings lie nearer to where the next line runs than to the course of their own.

    The course is the median across the line of nine readings in a row. If over a tenth of the readings leave it,
    the labels do not describe lines that run side by side, and none is marked.
    """
    off = np.zeros(stations.line.size, bool)
    if np.unique(stations.line).size < 4:
        return off
    along, across = positions(stations)
    order = np.lexsort((along, stations.line))
    starts, lengths = runs(stations.line[order])
    first, last = starts.repeat(lengths), (starts + lengths - 1).repeat(lengths)
    window = np.clip(np.arange(order.size) - 4, first, np.maximum(last - 8, first))[:, None] + np.arange(9)
    course = np.median(across[order][np.minimum(window, last[:, None])], axis=1)
    off[order] = np.abs(across[order] - course) > distances(stations)[1] / 2
    off &= stations.line >= 0
    return off & (off.mean() <= 0.1)


def stretches(
    stations: Stations, values: np.ndarray, own: int, given: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A sample of about `count` patches, and their weights: `given` stations of other lines, then `own` of one."""
    xy = lattice(stations.east, stations.north)
    along = np.lexsort((positions(stations)[0], stations.line))
    along = along[(stations.line[along] >= 0) & (stations.kind[along] == stations.kind.min())]
    blocks = pack(along, runs(stations.line[along])[1], own)[0]
    seeds = xy[np.where(blocks >= 0, blocks, blocks[:, :1])]
    tree = cKDTree(xy, balanced_tree=False)
    around = tree.query(seeds.mean(axis=1), range(1, min(48, len(xy)) + 1), workers=-1)[1]
    weight = sample(xy, values, around, count)
    blocks, seeds = blocks[weight > 0], seeds[weight > 0]
    near = tree.query(seeds, range(1, min(2 * given, len(xy)) + 1))[1].mT.reshape(len(blocks), -1)
    others = np.where(stations.line[near] == stations.line[blocks[:, :1]], -1, near)
    return np.concatenate([first_distinct(others, given), blocks], axis=1), weight[weight > 0]
