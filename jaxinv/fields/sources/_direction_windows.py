"""Finds the strongest anomalies of a survey, each with a window around it, by a search of scale space."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import cKDTree

from jaxinv.core.errors import InputError

_MOST_NODES = 256  # along the longer side of the map that is searched
_MOST_PEAKS, _MOST_WINDOWS = 12, 4
_WEAKEST = 0.25  # of the strongest anomaly, for another to count
_ALIKE = 0.5  # of an anomaly, for a neighbour to widen its window
_OUTLINE = 0.3  # of an anomaly's peak gradient, where it ends
_MARGIN = 1.7  # heights of continuation, by which a window reaches beyond that
_FEWEST = 100  # stations in a window
_CELLS = 26  # along each side of a square window, in which the data are averaged


class Window(NamedTuple):
    """The data around one anomaly."""

    points: np.ndarray  # rows of easting, northing and upward
    values: np.ndarray
    peak: np.ndarray  # easting and northing
    strength: float  # against that of the strongest anomaly
    roundness: float  # the variance of the field's slope along the strike, over that across it
    strike: float  # in degrees east of north
    cut: bool  # whether its middle reaches the edge of the data


def windows(points: np.ndarray, values: np.ndarray, power: float) -> list[Window]:
    """The anomalies of `values` at the rows of `points`, from the strongest down.

    An anomaly is a peak, over place and height h, of h^(1 + power) times the total gradient of the field continued
    up by h. That hardly depends on the direction of magnetization, and h follows the anomaly's width. Peaks of like
    strength that lie close together share a window.
    """
    nodes, grid, covered, step = _gridded(points, values)
    heights = step * 1.4 ** np.arange(max(1, int(np.log(max(grid.shape) / 6) / np.log(1.4)) + 1))
    gradients = _gradients(grid, step, heights)
    strength = np.linalg.norm(gradients, axis=1) * heights[:, None, None] ** (1 + power) * covered
    if not np.abs(grid).max() > 1e-10 * np.abs(values).max():
        raise InputError("There is no anomaly to estimate the magnetization from: the values lie on a plane.")
    strength /= strength.max()
    edge = covered & ~ndimage.binary_erosion(covered)
    peaks = np.argwhere((strength == ndimage.maximum_filter(strength, 3)) & (strength >= _WEAKEST))
    found: list[Window] = []
    boxes: list[np.ndarray] = []  # the least and the greatest easting and northing of each window
    for level, row, column in peaks[np.argsort(-strength[tuple(peaks.T)])][:_MOST_PEAKS]:
        share, peak = float(strength[level, row, column]), nodes[row, column]
        labels = ndimage.label(strength[level] > _OUTLINE * share)[0]
        outline = labels == labels[row, column]
        margin = _MARGIN * heights[level] + 2 * step
        box = np.array([nodes[outline].min(axis=0) - margin, nodes[outline].max(axis=0) + margin])
        shared = [at for at, old in enumerate(found) if within(peak, boxes[at]) or within(old.peak, box)]
        if shared and share >= _ALIKE * found[at := shared[0]].strength:
            boxes[at] = np.array([np.minimum(box, boxes[at])[0], np.maximum(box, boxes[at])[1]])
        elif not shared and len(found) < _MOST_WINDOWS:
            slopes = gradients[level, :2][:, outline]
            variances, axes = np.linalg.eigh(slopes @ slopes.T)
            shape = variances[0] / variances[1], np.degrees(np.arctan2(*axes[:, 0])) % 180
            cut = bool((strength[level][outline & edge] > 0.7 * share).any())
            found.append(Window(points, values, peak, share, *shape, cut))
            boxes.append(box)
    data = [_averaged(points[rows], values[rows]) for rows in (_enough(points, box) for box in boxes)]
    return [window._replace(points=own[0], values=own[1]) for window, own in zip(found, data)]


def covers_area(points: np.ndarray) -> bool:
    """Whether the rows of `points` are more than a profile."""
    across, along = np.linalg.eigvalsh(np.cov(points[:, :2].T))
    return bool(across > 0.03**2 * along)


def _enough(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Which points lie in the `box`, once it is wide enough to hold a map."""
    while not (inside := within(points[:, :2], box)).all():
        if inside.sum() >= _FEWEST and covers_area(points[inside]):
            break
        box = box + 0.1 * (box - box[::-1])
    return inside


def within(places: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether `places` lie between the two corners that are the rows of `box`."""
    return ((places >= box[0]) & (places <= box[1])).all(axis=-1)


def _means(cell: np.ndarray, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean point and value in each cell that holds any. `cell` numbers them."""
    counts = np.bincount(cell)
    means = np.array([np.bincount(cell, row)[counts > 0] for row in (*points.T, values)]) / counts[counts > 0]
    return means[:3].T, means[3]


def _cell_numbers(points: np.ndarray, size: float) -> np.ndarray:
    east, north = ((points[:, :2] - points[:, :2].min(axis=0)) / size + 0.25).astype(int).T
    return east * (north.max() + 1) + north


def _averaged(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(values) <= _CELLS**2:
        return points, values
    return _means(_cell_numbers(points, np.ptp(points[:, :2], axis=0).prod() ** 0.5 / _CELLS), points, values)


def _gridded(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Nodes, a rough map on them of the values less their plane, which have data nearby, and their spacing."""
    low, sides = points[:, :2].min(axis=0), np.ptp(points[:, :2], axis=0)
    step = max((sides.prod() / len(values)) ** 0.5, sides.max() / _MOST_NODES)
    points, values = _means(_cell_numbers(points, step), points, values)
    plane = np.c_[np.ones(len(values)), (points[:, :2] - low) / sides]
    values = values - plane @ np.linalg.lstsq(plane, values, rcond=None)[0]
    nodes = low + step * np.stack(np.meshgrid(*(np.arange(side / step + 0.5) for side in sides)), axis=-1)
    distance, nearest = cKDTree(points[:, :2]).query(nodes, 6)
    weights = (distance + step / 10) ** -3.0
    grid = (weights * values[nearest]).sum(axis=-1) / weights.sum(axis=-1)
    return nodes, grid, distance[..., 0] <= max(3 * step, 2 * np.median(distance[..., 0])), step


def _gradients(grid: np.ndarray, step: float, heights: np.ndarray) -> np.ndarray:
    """For each height, the derivatives to the east, north and down. The grid is mirrored at its edges."""
    mirrored = np.pad(grid, [(0, size) for size in grid.shape], mode="symmetric").astype(np.float32)
    north = 2 * np.pi * fft.fftfreq(mirrored.shape[0], step)[:, None]
    east = 2 * np.pi * fft.rfftfreq(mirrored.shape[1], step)
    k = np.hypot(east, north)
    spectra = fft.rfft2(mirrored) * np.array(np.broadcast_arrays(1j * east, 1j * north, k))
    return np.array([fft.irfft2(spectra * np.exp(-k * h))[:, : len(grid), : grid.shape[1]] for h in heights])
