"""Distances along and between the lines of a survey."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

from jaxinv.core.pytrees import traced
from jaxinv.core.recent import remembered
from jaxinv.fields.covariance._patches import first_distinct, lattice, pack, roughness, runs, sample, spacing
from jaxinv.fields.covariance._prior import Stations

_SAMPLE, _MOST_SAMPLED = 24, 12_000  # readings of each line, and of all, at which distances are measured


def measured(stations: Stations) -> Stations:
    """The stations with their distances along their lines.

    That is the distance in the line's main direction or, for a line that wanders, the path in the rows' order.
    Traced coordinates always give that path.
    """
    if stations.line.max() < 0:
        return stations
    if traced(stations.east, stations.north):
        steps = jnp.diff(stations.east) ** 2 + jnp.diff(stations.north) ** 2
        return stations._replace(along=jnp.cumsum(jnp.sqrt(jnp.pad(steps, (1, 0)) + 1e-12)))
    along, line = positions(stations)[0], stations.line + 1
    places = stations.east + 1j * stations.north

    def path(order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.r_[0, np.abs(np.diff(places[order])) * (np.diff(line[order]) == 0)]
        return np.cumsum(steps), np.bincount(line[order], steps)

    by_row = np.argsort(line, kind="stable")
    walked, length = path(by_row)
    span = np.zeros(length.size)
    np.maximum.at(span, line, along)
    if (length > 1.2 * span)[1:].any():
        wanders = (length > 1.2 * span) & (length < 1.05 * path(along_lines(line, along))[1])
        walked -= (np.cumsum(length) - length)[line[by_row]]
        along[by_row] = np.where(wanders[line[by_row]], walked, along[by_row])
    return stations._replace(along=along)


def along_lines(line: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The order of the rows by line, and then along it. One key sorts readings that are nearly in order at once."""
    return np.argsort(line * (2 * np.ptp(along) + 1) + along, kind="stable")


def in_order(stations: Stations) -> np.ndarray:
    """The rows of the first measured quantity that are on lines, line by line and along each."""
    order = along_lines(stations.line, stations.along)
    return order[(stations.line[order] >= 0) & (stations.kind[order] == stations.kind.min())]


def same_pass(stations: Stations, first: Any, second: Any) -> np.ndarray:
    """Whether two rows are of one pass: on the same line, which does not loop back between them."""
    east, north, along = (axis[first] - axis[second] for axis in (*stations[:2], stations.along))
    same = (stations.line[first] == stations.line[second]) & (stations.line[first] >= 0)
    return same & (np.abs(along) <= 3 * np.hypot(east, north) + 1e-9 * np.abs(stations.along[first]))


def distances(stations: Stations) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the usual distance between its readings, and that to another pass beside it.

    The second is infinite if there is none: pieces that lie end to end are not side by side. A tie line
    takes that of the lines that it crosses.
    """
    return remembered(
        "distances", (*stations[:2], *stations[3:5], stations.along), lambda: _distances(stations)
    )


def _distances(stations: Stations) -> tuple[np.ndarray, np.ndarray]:
    order, count = in_order(stations), stations.line.max() + 1
    if not order.size:
        return np.zeros(count), np.full(count, np.inf)
    starts, lengths = runs(stations.line[order])
    each = int(np.clip(_MOST_SAMPLED // starts.size, 4, 10 * _SAMPLE if starts.size < 8 else _SAMPLE))
    starts, lengths = starts[:, None], lengths[:, None]
    at = starts + ((np.arange(each) + 0.5) / each * lengths).astype(int)
    places = stations.east + 1j * stations.north
    back, ahead = np.maximum(at - 2, starts), np.minimum(at + 2, starts + lengths - 1)
    chord = places[order[ahead]] - places[order[back]]
    step = np.median(np.abs(chord) / np.maximum(ahead - back, 1), axis=1)
    gap, other = _beside(stations, order, order[at].ravel(), chord.ravel())
    labels, along, across = stations.line[order[starts[:, 0]]], np.zeros(count), np.full(count + 1, np.inf)
    along[labels], across[labels] = step, np.quantile(gap.reshape(at.shape), 0.5, axis=1, method="lower")
    theirs = np.quantile(across[other].reshape(at.shape), 0.5, axis=1, method="lower")
    across[labels] = np.where(np.isfinite(theirs), np.maximum(across[labels], theirs), across[labels])
    return along, across[:-1]


def _beside(stations: Stations, order: np.ndarray, rows: np.ndarray, heading: np.ndarray) -> tuple[Any, Any]:
    """The distance from `rows` to the nearest other pass that is not straight ahead or behind, and its line."""
    xy = np.stack([stations.east, stations.north], axis=1)
    gap, other = np.full(rows.size, np.inf), np.full(rows.size, -1)
    for stride in 4 ** np.arange(6):  # thin the lines until 48 neighbours reach the next one
        kept, left = order[::stride], np.flatnonzero(np.isinf(gap))
        if left.size <= rows.size // 20 or (stride > 1 and kept.size < 12):
            break
        if kept.size > 300_000:
            continue
        tree, here = cKDTree(xy[kept], balanced_tree=False), rows[left, None]
        distance, near = tree.query(xy[rows[left]], range(1, min(48, kept.size) + 1), workers=-1)
        near, chord = kept[near], heading[left, None]
        offset = ((xy[near] - xy[here]) @ [1, 1j]) * np.conj(chord)
        ahead = (np.abs(offset.imag) < 0.5 * np.abs(offset.real)) & (distance > np.abs(chord) / 4)
        distance = np.where(ahead | same_pass(stations, here, near), np.inf, distance)
        gap[left] = distance.min(axis=1)
        nearest = near[np.arange(left.size), distance.argmin(axis=1)]
        other[left] = np.where(np.isfinite(gap[left]), stations.line[nearest], -1)
    return gap, other


def usual_distances(stations: Stations) -> tuple[float, float]:
    """The medians of `distances` over the readings. Those that are on no line have no pass beside them."""
    line = stations.line[stations.kind == stations.kind.min()]
    along, across = (np.append(part, np.inf)[line] for part in distances(stations))
    return float(np.quantile(along, 0.5, method="lower")), float(np.quantile(across, 0.5, method="lower"))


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


def resolution(stations: Stations) -> float:
    """The usual distance between stations, where repeats of a line count once."""
    first = stations.kind == stations.kind.min()
    near = spacing(stations.east[first], stations.north[first])
    along = usual_distances(stations)[0]
    return max(near, 0.9 * along) if along < 20 * near else near


def dense_along(stations: Stations) -> bool:
    """Whether there are several lines, with points at least twice as dense along them as across."""
    if np.unique(stations.line[stations.kind == stations.kind.min()]).size < 4:
        return False
    along, across = usual_distances(stations)
    return bool(2 * along <= across < np.inf)


def parallel(stations: Stations) -> bool:
    """Whether the survey is `dense_along` lines of which most share one heading, as flight lines do."""
    if not dense_along(stations):
        return False
    headings = _headings(stations)
    return bool(
        np.mean(np.cos(headings - np.angle(np.exp(1j * headings).sum())) > np.cos(np.radians(30))) > 0.6
    )


def in_blocks(stations: Stations) -> bool:
    """Whether the survey is `parallel`, or nearly all of it is blocks of such lines at two headings."""
    if not dense_along(stations):
        return False
    left = _headings(stations)
    count, trials = left.size, np.linspace(-np.pi, np.pi, 24, endpoint=False)[:, None]
    for _ in range(2):
        along = np.cos(left[:: count // 5000 + 1] - trials) > np.cos(np.radians(30))
        left = left[np.cos(left - trials[along.sum(axis=1).argmax()]) <= np.cos(np.radians(30))]
    return left.size < 0.15 * count or parallel(stations)


def _headings(stations: Stations) -> np.ndarray:
    """Twice the angle of each step along a line, so that opposite directions agree."""
    order = in_order(stations)
    return 2 * np.angle(
        np.diff((stations.east + 1j * stations.north)[order])[np.diff(stations.line[order]) == 0]
    )


def off_line(stations: Stations) -> np.ndarray:
    """Which readings lie nearer to where the next line runs than to the course of their own.

    The course is the median across the line of nine readings in a row. If over a tenth of the readings leave it,
    the labels do not describe lines that run side by side, and none is marked.
    """
    off = np.zeros(stations.line.size, bool)
    if np.unique(stations.line).size < 4:
        return off
    along, across = positions(stations)
    order = along_lines(stations.line, along)
    starts, lengths = runs(stations.line[order])
    first, last = starts.repeat(lengths), (starts + lengths - 1).repeat(lengths)
    window = np.clip(np.arange(order.size) - 4, first, np.maximum(last - 8, first))[:, None] + np.arange(9)
    course = np.median(across[order][np.minimum(window, last[:, None])], axis=1)
    off[order] = (
        np.abs(across[order] - course) > np.append(distances(stations)[1], np.inf)[stations.line[order]] / 2
    )
    off &= stations.line >= 0
    return off & (off.mean() <= 0.1)


def thinned(stations: Stations) -> tuple[np.ndarray, np.ndarray]:
    """The rows `in_order`, and those with the rows that are not among them. Very dense lines are thinned, or a
    patch would not reach the next one."""
    rows, (along, across) = in_order(stations), usual_distances(stations)
    rows = rows[:: max(int(across / along / 5), 1) if 0 < along < across < np.inf else 1]
    kept = (stations.line < 0) | (stations.kind > stations.kind.min())
    kept[rows] = True
    return rows, np.flatnonzero(kept)


def stretches(
    stations: Stations, values: np.ndarray, own: int, given: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A sample of about `count` patches, and their weights: `given` stations of other lines, then `own` of one."""
    rows, pool = thinned(stations)
    xy = lattice(stations.east, stations.north)
    blocks = pack(rows, runs(stations.line[rows])[1], own)[0]
    seeds = xy[np.where(blocks >= 0, blocks, blocks[:, :1])]
    tree = cKDTree(xy[pool], balanced_tree=False)

    def rough() -> np.ndarray:
        found = tree.query(seeds.mean(axis=1), range(1, min(48, pool.size) + 1), workers=-1)[1]
        return roughness(xy, values, pool[found])

    weight = sample(len(blocks), count, lambda: remembered("stretches", (xy, values, blocks, pool), rough))
    blocks, seeds = blocks[weight > 0], seeds[weight > 0]
    ranks = range(1, min(2 * given, given + 64, pool.size) + 1)
    near = pool[tree.query(seeds, ranks, workers=-1)[1].mT.reshape(len(blocks), -1)]
    others = np.where(same_pass(stations, near, blocks[:, :1]), -1, near)
    return np.concatenate([first_distinct(others, given), blocks], axis=1), weight[weight > 0]


def crossovers(stations: Stations, along: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows where two passes cross or repeat each other. `along` is the distance between rows."""
    rows = in_order(stations)
    xy = np.stack([stations.east[rows], stations.north[rows]], axis=1)
    tree, ranks = cKDTree(xy, balanced_tree=False), range(1, min(4, rows.size) + 1)
    distance, near = tree.query(xy, ranks, distance_upper_bound=0.7 * along, workers=-1)
    found = np.nonzero(distance < 0.7 * along)
    first, second = rows[found[0]], rows[near[found]]
    close = (first < second) & ~same_pass(stations, first, second)
    return first[close], second[close]


def tied(stations: Stations, lines: np.ndarray) -> np.ndarray:
    """Whether each of the `lines` meets another pass."""
    crossing = crossovers(stations, 1.1 * distances(stations)[0][lines].max())
    return np.isin(lines, stations.line[np.concatenate(crossing)])
