"""A smooth surface through the stations' heights: the ground of a ground survey, or the drape of a flown one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, sparse

from jaxinv.core.pytrees import traced
from jaxinv.fields.covariance._patches import spacing

_MOST_NODES = 1e6
_MARGIN = 8  # nodes beyond the outermost stations


class Surface(NamedTuple):
    """Heights on a square lattice, by row (north) and column (east). Past its edge the surface is level."""

    corner: Any  # east and north of the first node
    step: Any
    heights: Any

    def at(self, east: Any, north: Any) -> Any:
        """The height at any points, by bilinear interpolation. Traceable."""
        xp = jnp if traced(self, east, north) else np
        heights = xp.asarray(self.heights)
        return sum(share * heights[node] for node, share in self._stencil(east, north, xp))

    def _stencil(self, east: Any, north: Any, xp: Any = np) -> list[tuple[Any, Any]]:
        """The four nodes around each point, and their weights."""
        axes = []
        for place, first, size in zip((north, east), self.corner[::-1], self.heights.shape):
            index = xp.clip((place - first) / self.step, 0, size - 1)
            low = xp.minimum(index.astype(int), size - 2)
            axes.append([(low, low + 1 - index), (low + 1, index - low)])
        return [((row, column), a * b) for row, a in axes[0] for column, b in axes[1]]

    def _matrix(self, east: np.ndarray, north: np.ndarray) -> sparse.csr_array:
        """`at` as a matrix on the flattened heights."""
        nodes, shares = zip(*self._stencil(east, north))
        columns = np.stack([row * self.heights.shape[1] + column for row, column in nodes], axis=1)
        entries = np.stack(shares, axis=1).ravel(), columns.ravel(), np.arange(0, columns.size + 1, 4)
        return sparse.csr_array(entries, shape=(east.size, self.heights.size))

    def nodes(self) -> list[np.ndarray]:
        rows, columns = (self.step * np.arange(size) for size in self.heights.shape)
        return list(np.meshgrid(self.corner[0] + columns, self.corner[1] + rows))


def through(east: np.ndarray, north: np.ndarray, up: np.ndarray, fineness: float = 1.0) -> Surface:
    """The surface on a lattice about as fine as the stations, or `fineness` times finer.

    It starts as a plane. On ever finer lattices, the smoothed misfit at the stations is added to it, so it
    bridges gaps of any width (compare Lee, Wolberg and Shin, 1997).
    """
    low, sides = np.array([east.min(), north.min()]), np.array([np.ptp(east), np.ptp(north)])
    step = max(spacing(east, north) / fineness, (sides.prod() / _MOST_NODES) ** 0.5, sides.max() / 2e4) or 1.0
    centred = np.c_[east - east.mean(), north - north.mean()]
    slope = np.linalg.lstsq(centred, up - up.mean(), rcond=0.03)[0]  # a profile has none across it
    surface = None
    for width in step * 2.0 ** np.arange(int(np.log2(max(sides.max() / step / 2, 1))), -1, -1):
        shape = (np.ceil(sides[::-1] / width) + 1 + 2 * _MARGIN).astype(int)
        finer = Surface(low - _MARGIN * width, np.float64(width), np.zeros(shape))
        x, y = finer.nodes()
        plane = up.mean() + slope[0] * (x - east.mean()) + slope[1] * (y - north.mean())
        surface = finer._replace(heights=plane if surface is None else surface.at(x, y))
        at = surface._matrix(east, north)
        density = ndimage.gaussian_filter((np.ones(up.size) @ at).reshape(shape), 1.0)
        for _ in range(2):
            misfit = ndimage.gaussian_filter(((up - at @ surface.heights.ravel()) @ at).reshape(shape), 1.0)
            surface.heights[...] += misfit / (density + 0.02)
    assert surface is not None
    return surface._replace(heights=np.clip(surface.heights, up.min(), up.max()))


def under(east: np.ndarray, north: np.ndarray, up: np.ndarray) -> Surface:
    """The surface `through` the stations, lowered until it touches them from below.

    Far from a station the true ground is unknown, so there the surface falls away at the survey's usual slope.
    """
    surface = through(east, north, up)
    above = up - surface.at(east, north)
    if (
        peak := above > max(8 * np.median(np.abs(above)), 0.1 * surface.step)
    ).any():  # a mast lifts no sources
        surface = through(east[~peak], north[~peak], up[~peak])
    at = surface._matrix(east, north)
    empty = (np.ones(up.size) @ at).reshape(surface.heights.shape) == 0
    slope = np.sqrt(np.mean(np.hypot(*np.gradient(surface.heights))[~empty] ** 2))  # for each step
    fall = np.minimum(slope * np.maximum(ndimage.distance_transform_edt(empty) - 1, 0), relief(up) / 2)
    surface.heights[...] -= ndimage.gaussian_filter(fall, 1.0)
    deficit = np.zeros(surface.heights.shape)
    np.maximum.at(deficit.reshape(-1), at.indices, np.repeat(at @ surface.heights.ravel() - up, 4))
    surface.heights[...] -= ndimage.gaussian_filter(ndimage.maximum_filter(deficit, 5), 1.5)
    surface.heights[...] += np.min(up - surface.at(east, north))
    return surface


def relief(up: np.ndarray) -> float:
    """The range of the heights, but for the odd ones."""
    return float(np.ptp(np.quantile(up, [0.01, 0.99])))
