"""What every kind of surface offers, and the field of its layer at any point on or above it."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.potential._arrays import cast, over_batch
from jaxinv_kernels.arrays import array_module, bucket, pad

Evaluator = tuple[Callable[..., Array], Any, Any]
"""(function, tables, rows): ``function(*tables, layer, *rows)`` is a potential and gradient for each row."""


class Place(NamedTuple):
    """Points relative to the surface.

    Quadrature fails just above it. There the field is interpolated between a point's `foot` on the surface and
    the point `lifted` to a safe height.
    """

    inside: Any
    foot: Any
    lifted: Any
    share: Any  # of the way from `foot` to `lifted`: 0 on the surface, 1 clear of it
    anchor: Any = None  # what `Shape.on_surface` needs beside `foot`
    rise: Any = None  # for traced points: the height along the normal, in units of that of `lifted`


class Shape(abc.ABC):
    """The geometry on the host. Apart from `points`, lengths count from `origin` in units of `scale`."""

    kind: str
    degree: int | None = None
    points: np.ndarray  # as given
    origin: np.ndarray
    scale: float
    nodes: np.ndarray
    areas: np.ndarray
    node_normals: np.ndarray  # outward unit normals at the nodes

    @abc.abstractmethod
    def stations(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Partial]:
        """The positions to which data of `shape` belong, and a function of one such data set.

        It returns the data at the nodes, and the share of their RMS that is too fine for the nodes.
        """

    @abc.abstractmethod
    def normals(self) -> np.ndarray:
        """Outward unit normals at `points`."""

    @abc.abstractmethod
    def locate(self, points: np.ndarray) -> Place: ...

    @abc.abstractmethod
    def on_surface(self, place: Place) -> Evaluator:
        """How the field at the feet follows from its values on the surface."""

    @abc.abstractmethod
    def above(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Evaluator]]:
        """How the field at points clear of the surface follows from the sources, with a mask for each way."""

    @abc.abstractmethod
    def contains(self, point: tuple[float, ...]) -> bool:
        """Whether a point, in metres, lies inside the body."""

    @abc.abstractmethod
    def exterior(self) -> Any:
        """The tables for traced points: an `Exterior` in float64 NumPy."""

    def sources(self, sources: Any) -> Any:
        """The layer's sources in the form that the `exterior` takes."""
        return sources

    def place(self, points: np.ndarray) -> Place:
        """`locate`, for points in metres."""
        return self.locate((points - self.origin) / self.scale)

    def field(self, state: Any, batch: tuple[int, ...], points: np.ndarray) -> Any:
        """The potential and its gradient, (*batch, n, 4), in SI units, from an operator's `finish`."""
        place = self.place(points)
        if place.inside.any():
            first = place.inside.argmax()
            depth = np.linalg.norm((points[first] - self.origin) - place.foot[first] * self.scale)
            raise InputError(
                f"{place.inside.sum()} of {len(points)} points lie inside the body, the first at index {first}, "
                f"about {depth:.3g} m below the surface. The field is known only on and above the surface. "
                "Check that the points are in metres."
            )
        (on_surface, sources), xp = state, array_module(*state)
        local, share, dtype = (points - self.origin) / self.scale, place.share[:, None], sources.dtype

        def part(index: np.ndarray, evaluator: Evaluator, layer: Any, weight: Any, step: Any) -> Any:
            """`weight` times the field of `evaluator`, whose rows are the points `index`, plus a Taylor step."""
            function, tables, rows = evaluator
            tables, rows = cast((tables, pad(rows, bucket(len(index), least=32))), dtype)
            found = xp.asarray(over_batch(lambda one: function(*tables, one, *rows), layer, batch))
            row, used = np.zeros(len(points), int), np.zeros((len(points), 1))
            row[index], used[index] = np.arange(len(index)), 1
            found, (weight, step) = found[..., row, :], cast((used * weight, used * step), dtype)
            return weight * found + (step * found[..., 1:]).sum(-1, keepdims=True) * np.eye(4, dtype=dtype)[0]

        # Just above the surface, blend linearly between the foot and the lifted point. Adding half of the
        # Taylor step from each makes the blend exact for a quadratic.
        total = 0
        if (low := np.flatnonzero(share < 1)).size:
            function, tables, rows = self.on_surface(place)
            step = np.where(share > 0, (1 - share) / 2, 1) * (local - place.foot)
            total += part(low, (function, tables, [r[low] for r in rows]), on_surface, 1 - share, step)
        if (high := np.flatnonzero(share > 0)).size:
            for mask, evaluator in self.above(place.lifted[high]):
                total += part(high[mask], evaluator, sources, share, share / 2 * (local - place.lifted))
        return total * np.array([self.scale, 1, 1, 1], dtype)
