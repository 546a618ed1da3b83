"""Finds candidate sources: Euler deconvolution in moving windows of every size, and the clusters of its solutions."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.fields.sources._windows import NODES, RADIUS, Area, deconvolve

_STRIDE = 2  # nodes between the centres of windows
_DISTANCES = 1.3, 6.0  # steps from a window down to the sources that it is trusted with
_MISFIT = 0.35
_LEAST_WINDOWS = 3
_ACROSS, _ALONG = 0.6, 1.5  # the reach of a cluster in depths, and that along a strike
_CHUNK = 8192  # windows at a time


class Candidates(NamedTuple):
    position: np.ndarray
    structural_index: np.ndarray
    strike: np.ndarray  # a unit vector; zero unless the source is 2-D
    misfit: np.ndarray
    windows: np.ndarray  # how many agree on it

    def take(self, rows: np.ndarray) -> "Candidates":
        return Candidates(*(column[rows] for column in self))


def scan(area: Area, indices: np.ndarray) -> Candidates:
    """One candidate for each cluster of solutions, found with whichever of the `indices` suits each window."""
    width = (area.high - area.low).min()
    sizes = 1 + max(int(np.log2(width / (1.5 * RADIUS * area.step))), 0)
    parts = [part for size in range(sizes) for part in _solutions(area, area.step * 2**size, indices)]
    none = Candidates(np.zeros((0, 3)), np.zeros(0), np.zeros((0, 2)), np.zeros(0), np.zeros(0, int))
    return _clusters(area, Candidates(*map(np.concatenate, zip(none, *parts))))


def _solutions(area: Area, step: float, indices: np.ndarray) -> list[Candidates]:
    """Those of the windows of one size. Larger windows lie higher, where shallow sources have faded."""
    counts = np.ceil((area.high - area.low) / step).astype(int) + 1
    cells = np.mgrid[: counts[0] : _STRIDE, : counts[1] : _STRIDE].reshape(2, -1).T
    cells = cells[area.covers(area.low + step * cells, step)]
    shape = tuple(counts + 2 * RADIUS)
    first = np.ravel_multi_index(tuple(cells.T + RADIUS), shape)
    offsets, needed = NODES @ [shape[1], 1], np.zeros(np.prod(shape), bool)
    for offset in offsets:
        needed[first + offset] = True
    if not needed.any():
        return []
    points = area.above(area.low + step * (np.argwhere(needed.reshape(shape)) - RADIUS), step)
    field, row, found = area.field(points), np.cumsum(needed) - 1, []
    for start in range(0, len(first), _CHUNK):
        nodes = row[first[start : start + _CHUNK, None] + offsets]
        shift, residual, misfit, strike = deconvolve(points[nodes], field[nodes], indices)
        good = (np.hypot(shift[..., 0], shift[..., 1]) < RADIUS * step) & (misfit < _MISFIT)
        good &= (-shift[..., 2] > _DISTANCES[0] * step) & (-shift[..., 2] < _DISTANCES[1] * step)
        best = np.arange(len(nodes)), np.where(good, residual, np.inf).argmin(axis=1)
        position = points[nodes[:, len(NODES) // 2]] + shift[best]
        solutions = Candidates(position, indices[best[1]], strike, misfit[best], np.ones(len(nodes), int))
        found.append(solutions.take(good[best]))
    return found


def _clusters(area: Area, found: Candidates) -> Candidates:
    """The solution of least misfit gathers those around it, then the best of the rest does, and so on."""
    found = found.take(np.argsort(found.misfit))
    found = found.take(area.covers(found.position[:, :2]))
    depth = np.maximum(area.height(found.position[:, :2]) - found.position[:, 2], area.step)
    tree, free = cKDTree(found.position), np.ones(len(depth), bool)
    windows = np.zeros(len(depth), int)
    for seed, (position, strike) in enumerate(zip(found.position, found.strike)):
        if not free[seed]:
            continue
        near = np.array(tree.query_ball_point(position, (_ALONG if strike.any() else _ACROSS) * depth[seed]))
        offset = found.position[near] - position
        across = (offset**2).sum(axis=1) - (offset[:, :2] @ strike) ** 2
        near = near[free[near] & (across <= (_ACROSS * depth[seed]) ** 2)]
        if near.size >= _LEAST_WINDOWS:
            free[near], windows[seed] = False, near.size
    return found._replace(windows=windows).take(windows > 0)
