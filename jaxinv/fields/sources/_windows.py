"""Windows over a fitted survey, and Euler's equation in each of them.

A field f that is homogeneous of degree -N about a source at p satisfies (x - p)·∇f + N f = 0. A background that is
linear in x adds a linear function to the right-hand side, so the plane of best fit is removed from every term.
Lengths here are metres on the ground, about the model's origin.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.core.errors import InputError
from jaxinv.fields import _grid
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.covariance import _surface
from jaxinv.fields.derived import _quantities

RADIUS = 4
"""Of a window, in steps between its nodes."""
_SQUARE = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1).T
NODES = _SQUARE[np.hypot(*_SQUARE.T) <= RADIUS]
"""Steps east and north from the centre of a window."""
DETREND = np.linalg.svd(np.c_[np.ones(len(NODES)), NODES])[0][:, 3:]
"""An orthonormal basis for the values at the nodes, less their plane of best fit."""
_ELONGATED = 0.1  # the power of the gradient along a strike over that across it, under which a source is 2-D
_MOST_NODES = 1e6


class Area:
    """Where a survey has stations, and the model's field above them.

    Attributes:
        low, high: The corners of the rectangle around the stations.
        step: The shortest distance between nodes that the stations can fill with detail.
    """

    def __init__(self, model: Posterior) -> None:
        self.model, stations, scale = model, model._data.stations, np.array(model._metadata.frame.scale)
        xy, gaps, usual = _grid._footprint(model, every=False)
        xy, self._gaps = xy / scale - model._origin[:2], gaps / scale.mean()
        usual /= scale.mean()
        if (
            len(xy) < 3
            or np.linalg.svd(xy - xy.mean(axis=0), compute_uv=False)[1] < 0.3 * usual * len(xy) ** 0.5
        ):
            raise InputError(
                "Euler's equation needs the gradients in all directions, and these stations lie along a profile "
                "or are too few. Fit a survey that covers an area."
            )
        self._tree, self._beyond = cKDTree(xy), _grid._outline(xy)
        self._surface = _surface.through(*stations[:3])
        self.low, self.high = xy.min(axis=0), xy.max(axis=0)
        self.step = max(usual / 3, (np.prod(self.high - self.low) / _MOST_NODES) ** 0.5)

    def covers(self, xy: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which points lie among the stations, or within `margin` of that area."""
        distance, nearest = self._tree.query(xy)
        return (distance <= self._gaps[nearest] + margin) & (self._beyond(xy) <= margin)

    def gap(self, xy: np.ndarray) -> np.ndarray:
        """The width of the gaps between the stations around each point."""
        return self._gaps[self._tree.query(xy)[1]]

    def height(self, xy: np.ndarray) -> np.ndarray:
        """Of the surface through the stations."""
        return self._surface.at(xy[..., 0], xy[..., 1])

    def above(self, xy: np.ndarray, lift: np.ndarray | float) -> np.ndarray:
        """Points `lift` above that surface, and never among the model's own layers."""
        lowest = self.model._data.stations.up.min()
        floor = (
            np.maximum(self.model._ground(xy[..., 0], xy[..., 1]), lowest) if self.model._layers else lowest
        )
        return np.concatenate([xy, (np.maximum(self.height(xy), floor) + lift)[..., None]], axis=-1)

    def field(self, points: np.ndarray) -> np.ndarray:
        """Columns of the three derivatives and the field, for rows of east, north and up."""
        east, north, up = points.T
        flat = east, north, up, np.zeros(up.size, int), self.model._ground(east, north)
        operators = map(_quantities.operator, (*_quantities.DERIVATIVES, "field"))
        return np.hstack([self.model._linear(operator, flat) for operator in operators])


class Solutions(NamedTuple):
    """A row for each window. All but the strike have a column for each index."""

    shift: np.ndarray  # east, north and up from the window's centre to the source
    residual: np.ndarray  # the norm of the equation's
    misfit: np.ndarray  # that over the norm of its vertical term: zero for an ideal source
    strike: np.ndarray  # a horizontal unit vector along a 2-D source; zero for the others


def deconvolve(points: np.ndarray, field: np.ndarray, indices: np.ndarray) -> Solutions:
    """Euler deconvolution for each of the `indices`, from the `points` of windows and `Area.field` there.

    The equation says nothing of where a 2-D source lies along its strike, so it is put abreast of the window's centre
    (Mushayandebvu et al., 2004).
    """
    offset, gradient = points - points[:, len(NODES) // 2, None], field[..., :3]
    moment, terms = (offset * gradient).sum(axis=-1) @ DETREND, DETREND.T @ field
    power, axes = np.linalg.eigh(terms[..., :2].mT @ terms[..., :2])  # the first axis is the strike
    elongated = power[:, 0] < _ELONGATED * power[:, 1]
    design = np.concatenate([terms[..., :2] @ axes, terms[..., 2:3]], axis=-1)
    design[elongated, :, 0] = 0
    targets = moment[..., None] + terms[..., 3:] * indices
    unknowns = least_squares(design, targets)
    residual = np.linalg.norm(targets - design @ unknowns, axis=1)
    vertical = np.linalg.norm(design[..., 2:], axis=1) * np.abs(unknowns[:, 2])
    shift = np.concatenate([axes @ unknowns[:, :2], unknowns[:, 2:]], axis=1).mT
    return Solutions(shift, residual, residual / (vertical + 1e-200), axes[..., 0] * elongated[:, None])


def least_squares(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients of each matrix of `columns` for each column of `values`; zero for a column of zeros."""
    normal = columns.mT @ columns
    normal += (1e-12 * normal + 1e-200) * np.eye(normal.shape[-1])
    return np.linalg.solve(normal, columns.mT @ values)
