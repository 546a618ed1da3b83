"""Where a point lies relative to a smooth surface, and the field there if the point is traced."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree
from jaxinv.potential._shape import Place
from jaxinv.potential._traced import either
from jaxinv_kernels import boundary, harmonics
from jaxinv_kernels.arrays import array_module


class Margins(NamedTuple):
    """Heights as shares of the surface's radius."""

    slack: Any  # a point this far below it is inside
    contact: Any  # up to this, it is on the surface
    closest: Any  # up to this, the field is interpolated


def locate(points: Any, radius_at: Callable[[Any], Any], margins: Margins) -> Place:
    """`radius_at` gives the surface's radius, as a column, for rows of unit vectors."""
    xp = array_module(points)
    square = (points**2).sum(1, keepdims=True)
    distance = xp.sqrt(xp.where(square > 0, square, 1))
    up = xp.where(square > 0, points / distance, np.array([0, 0, 1], points.dtype))
    distance, radius = distance * (square > 0), radius_at(up)
    height = (distance / radius - 1)[:, 0]
    share = xp.where(height <= margins.contact, 0, xp.minimum(height / margins.closest, 1))
    lifted = xp.maximum(distance, radius * (1 + margins.closest)) * up
    return Place(height < -margins.slack, radius * up, lifted, share, up, height / margins.closest)


@pytree
class Series:
    """The `Exterior` of a surface close to a sphere, whose sources are multipoles."""

    radius: Any  # its coefficients
    margins: Margins
    ceiling: Any  # a distance from the origin beyond which every point is clear of the surface
    clear: Any

    def doubtful(self, points: Array) -> Array:
        return (points**2).sum(1) < self.ceiling**2

    def _closest(self) -> Any:
        return self.margins.closest

    def locate(self, points: Array) -> Place:
        margins = Margins(self.margins.slack + 8 * epsilon(points), self.margins.contact, self._closest())
        return locate(points, functools.partial(harmonics.solid, self.radius[None]), margins)

    def on_surface(self, values: Array, place: Place) -> Array:
        return harmonics.solid(values, place.anchor)

    def above(self, sources: Any, points: Array) -> Array:
        return harmonics.exterior(sources, points)


@pytree
class Quadrature(Series):
    """The `Exterior` of any other, whose sources are the coefficients of the mass, and its share at each node."""

    rule: boundary.Polar
    nodes: Any  # (3, nodes)
    reach: Any  # beyond this distance from them, the plain sum holds

    def _closest(self) -> Any:
        # In float32, the rounding of the radius would show in the quadrature any lower.
        return jnp.maximum(self.margins.closest, 16_000 * epsilon(self.radius))

    def above(self, sources: Any, points: Array) -> Array:
        near = functools.partial(boundary.smooth_field, self.rule, self.radius, sources[0])
        far = functools.partial(boundary.point_field, sources=self.nodes, masses=sources[1])
        return either(boundary.within(points, self.nodes, self.reach), near, far, points)
