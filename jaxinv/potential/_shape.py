"""What every kind of surface offers, and the field of its layer at any point on or above it."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv._errors import InputError
from jaxinv.potential._arrays import by_parts, on_host


class Place(NamedTuple):
    """Points relative to the surface. Too close for quadrature, a point lies between `foot` and `lifted`."""

    inside: np.ndarray
    foot: np.ndarray
    lifted: np.ndarray
    share: np.ndarray  # of the way from `foot` to `lifted`: 0 on the surface, 1 clear of it
    anchor: Any = None  # what `Shape.on_surface` needs beside `foot`


class Shape(abc.ABC):
    """The geometry on the host. Apart from `points`, lengths count from `origin` in units of `scale`."""

    kind: str
    degree: int | None = None
    points: np.ndarray  # as given
    origin: np.ndarray
    scale: float
    nodes: np.ndarray
    areas: np.ndarray
    facing: np.ndarray  # outward unit normals at the nodes

    @abc.abstractmethod
    def stations(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
        """The positions to which data of `shape` belong, and `Panels.taken` for them."""

    @abc.abstractmethod
    def normals(self) -> np.ndarray:
        """Outward unit normals at `points`."""

    @abc.abstractmethod
    def locate(self, points: np.ndarray) -> Place: ...

    @abc.abstractmethod
    def on_surface(self, skin: Array, place: Place, index: np.ndarray) -> Array:
        """The potential and its gradient, (n, 4), at the feet `index` of `place`."""

    @abc.abstractmethod
    def above(self, sources: Array, points: np.ndarray) -> Array:
        """The potential and its gradient, (n, 4), at points clear of the surface."""

    @abc.abstractmethod
    def contains(self, point: tuple[float, ...]) -> bool:
        """Whether a point, in metres, lies inside the body."""

    def place(self, points: np.ndarray) -> Place:
        """`locate`, for points in metres."""
        with on_host():
            return self.locate((points - self.origin) / self.scale)

    def field(self, state: tuple[Array, Array], points: np.ndarray, place: Place) -> Array:
        """The potential and its gradient, (n, 4), in SI units, from what an operator's `finish` returns."""
        if place.inside.any():
            first = place.inside.argmax()
            depth = np.linalg.norm((points[first] - self.origin) - place.foot[first] * self.scale)
            raise InputError(
                f"{place.inside.sum()} of {len(points)} points lie inside the body, the first at index {first}, "
                f"about {depth:.3g} m below the surface. The field is known only on and above the surface. "
                "Check that the points are in metres."
            )
        skin, sources = state
        local, share = (points - self.origin) / self.scale, place.share[:, None]
        low = by_parts(len(points), skin.dtype, (place.share < 1, lambda i: self.on_surface(skin, place, i)))
        high = by_parts(
            len(points), skin.dtype, (place.share > 0, lambda i: self.above(sources, place.lifted[i]))
        )
        # Half of each Taylor step makes the blend exact for a quadratic.
        steps = (
            np.where(share > 0, (1 - share) / 2, 1) * (local - place.foot),
            share / 2 * (local - place.lifted),
        )
        total = jnp.zeros_like(low)
        for part, weight, step in zip((low, high), (1 - share, share), steps):
            total += weight.astype(skin.dtype) * part
            total = total.at[:, 0].add((step.astype(skin.dtype) * part[:, 1:]).sum(1))
        return total * np.array([self.scale, 1, 1, 1], skin.dtype)
