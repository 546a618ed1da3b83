"""Vertical times from those of an offset source, by rays that bend through layers of constant speed.

Depths are measured from the source.
"""

from typing import NamedTuple

import numpy as np

from jaxinv.core.errors import SolveError
from jaxinv.traveltime.wells._levels import Levels

TOP_CONTRAST = 0.25  # the assumed relative spread of slowness above the first boundary, which no pick shows


class Paths(NamedTuple):
    """Direct rays, as arrays of picks by layers."""

    height: np.ndarray  # the vertical extent of the ray in the layer
    secant: np.ndarray  # of its angle from the vertical
    time: np.ndarray  # one for each pick


class Vertical(NamedTuple):
    """The vertical time of each level, whose error is ``own * a + shared @ b`` for standard normal a and b."""

    time: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    of_pick: np.ndarray  # the vertical time of each pick
    slowness: np.ndarray  # of each layer


def heights(bottoms: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """How much of each layer (columns) lies above each depth (rows)."""
    return np.diff(np.minimum(np.r_[0, bottoms], depth[:, None]))


def direct_rays(height: np.ndarray, slowness: np.ndarray, offset: np.ndarray) -> Paths:
    """The rays that cover `offset` while they cross `height`.

    The offset is concave in the tangent of the ray's angle in its fastest layer, so Newton's method from zero
    converges to that tangent from below.
    """
    ratio = np.where(height > 0, 1 / slowness, 0)
    ratio /= ratio.max(1, keepdims=True)
    tangent = np.zeros((offset.size, 1))
    for _ in range(100):
        root = np.sqrt(1 + tangent**2 * (1 - ratio**2))
        step = (offset - (height * ratio * tangent / root).sum(1)) / (height * ratio / root**3).sum(1)
        tangent += step[:, None]
        if (np.abs(step) <= 1e-12 * (1 + tangent[:, 0])).all():
            break
    secant = np.sqrt((1 + tangent**2) / (1 + tangent**2 * (1 - ratio**2)))
    return Paths(height, secant, (height * secant) @ slowness)


def _strip_layers(
    levels: Levels, ends: np.ndarray, offset: np.ndarray, time: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The slownesses that fit the times at the layers' bottoms, found from the top down.

    Each time is concave and rising in the slowness of its last layer, which suits Newton's method.
    """
    bottoms, slowness = levels.depth[ends], start.copy()
    for k, level in enumerate(ends):
        row = levels.mean[[level]]
        picks, weights = row.indices, row.data
        height = np.tile(np.diff(bottoms[: k + 1], prepend=0), (picks.size, 1))
        for _ in range(50):
            paths = direct_rays(height, slowness[: k + 1], offset[picks])
            step = weights @ (time[picks] - paths.time) / (weights @ (height * paths.secant)[:, k])
            slowness[k] = max(slowness[k] + step, slowness[k] / 2)
            if abs(step) <= 1e-10 * slowness[k]:
                break
        else:
            raise SolveError(
                f"No direct ray is early enough for the time at {bottoms[k]:g} under the source. Check that "
                "pick, those above it, and the offsets."
            )
    return slowness


def contrasts(slowness: np.ndarray) -> np.ndarray:
    """The range of slowness over each layer and its two neighbours."""
    padded = np.pad(slowness, 1, "edge")
    return np.ptp([padded[:-2], slowness, padded[2:]], axis=0)


def vertical_times(
    levels: Levels, ends: np.ndarray, offset: np.ndarray, time: np.ndarray, straight: np.ndarray
) -> Vertical:
    """Correct the picks with the layers that end at the levels `ends`. `straight` is the straight-ray result.

    A pick keeps its residual, times the cosine of its ray at the receiver. So the layers serve only for the
    correction, and smooth nothing.
    """
    bottoms, depth = levels.depth[ends], levels.depth[levels.of_pick]
    start = np.diff((levels.mean @ straight)[ends], prepend=0) / np.diff(bottoms, prepend=0)
    slowness = _strip_layers(levels, ends, offset, time, start) if offset.any() else start
    height, secant, predicted = direct_rays(heights(bottoms, depth), slowness, offset)
    cosine = 1 / secant[np.arange(depth.size), np.searchsorted(bottoms, depth)]
    of_pick = height @ slowness + cosine * (time - predicted)
    height, length, cosine = levels.mean @ height, levels.mean @ (height * secant), levels.mean @ cosine
    vertical = height @ slowness + cosine * (levels.mean @ (time - predicted))

    # Beds within a layer make a slanting ray earlier, by this much to second order. It counts as an error.
    spread = contrasts(slowness) / 2
    spread[0] = max(spread[0], TOP_CONTRAST * slowness[0])
    lead = levels.mean @ (heights(bottoms, depth) * secant * (secant**2 - 1)) * spread**2 / (2 * slowness)
    errors = np.zeros((levels.depth.size, ends.size))
    errors[ends, np.arange(ends.size)] = levels.sigma[ends]
    errors = np.hstack([errors, lead])
    moved = np.linalg.solve(length[ends], errors[ends])  # the slownesses' response
    shared = cosine[:, None] * errors + (height - cosine[:, None] * length) @ moved
    own = cosine * levels.sigma
    own[ends] = 0
    return Vertical(vertical, own, shared, of_pick, slowness)


def head_wave_times(
    bottoms: np.ndarray, slowness: np.ndarray, depth: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """The earliest wave at each receiver that comes up from a faster layer below it; infinity if there is none."""
    earliest = np.full(depth.size, np.inf)
    crossed = 2 * np.diff(bottoms, prepend=0) - heights(bottoms, depth)
    for k in np.flatnonzero(slowness[1:] < np.minimum.accumulate(slowness)[:-1]) + 1:
        vertical = np.sqrt(slowness[:k] ** 2 - slowness[k] ** 2)
        exists = (depth <= bottoms[k - 1]) & (offset >= crossed[:, :k] @ (slowness[k] / vertical))
        time = offset * slowness[k] + crossed[:, :k] @ vertical
        earliest = np.where(exists, np.minimum(earliest, time), earliest)
    return earliest
