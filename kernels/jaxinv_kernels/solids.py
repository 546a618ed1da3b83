"""Derivatives of U = ∫ dm / R for points, spheres, rods and vertical cylinders, with respect to the observer.

Each class has the interface of `prisms.Prism`. `axes` lists the directions to differentiate along.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.arrays import dot3
from jaxinv_kernels.elementary import log1p_ratio, rsqrt


def positive(value: Array) -> Array:
    """`value` with 1 in place of 0: keeps a singular point from spoiling the gradients of the others."""
    return jnp.where(value > 0, value, 1)


def _point(x: Sequence[Array], inverse: Array, axes: tuple[int, ...]) -> Array:
    """Derivatives of 1 / R, where `x` leads from the observer to the source and `inverse` is 1 / R."""
    if not axes:
        return inverse
    if len(axes) == 1:
        return x[axes[0]] * inverse**3
    return (3 * (x[axes[0]] * inverse) * (x[axes[1]] * inverse) - int(axes[0] == axes[1])) * inverse**3


class Point:
    """A unit mass at (x, y, z)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        self._x = [body[axis] - point[axis] for axis in range(3)]
        self._square = dot3(self._x, self._x)

    def derivative(self, axes: tuple[int, ...]) -> Array:
        return _point(self._x, rsqrt(positive(self._square)), axes)

    def singular(self, axes: tuple[int, ...]) -> Array:
        return self._square == 0

    def inside(self) -> Array:
        return jnp.asarray(False)


class Sphere(Point):
    """A ball of unit density: (x, y, z, radius)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        super().__init__(point, body)
        self._radius = body[3]

    def derivative(self, axes: tuple[int, ...]) -> Array:
        if not axes:
            inside = 1.5 * self._radius**2 - 0.5 * self._square
        else:
            inside = (
                self._x[axes[0]] if len(axes) == 1 else -jnp.ones_like(self._square) * (axes[0] == axes[1])
            )
        outside = self._radius**3 * super().derivative(axes)
        return 4 * np.pi / 3 * jnp.where(self.inside(), inside, outside)

    def inside(self) -> Array:
        return self._square < self._radius**2

    def singular(self, axes: tuple[int, ...]) -> Array:
        return jnp.asarray(False)


class Rod:
    """A straight line of unit mass per length, from (x, y, z) to (x, y, z)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        a, b = ([body[start + axis] - point[axis] for axis in range(3)] for start in (0, 3))
        along = [body[3 + axis] - body[axis] for axis in range(3)]
        self._length = jnp.sqrt(positive(dot3(along, along))) * (dot3(along, along) > 0)
        self._inverse = [rsqrt(positive(dot3(end, end))) for end in (a, b)]
        self._units = [[x * inverse for x in end] for end, inverse in zip((a, b), self._inverse)]
        self._sum = 1 / self._inverse[0] + 1 / self._inverse[1]
        self._bisector = [p + q for p, q in zip(*self._units)]
        # |A||B| + A·B, which is half of (|A| + |B|)² - length². Beside the rod it comes from |A × B|².
        cross = [a[i - 2] * along[i - 1] - a[i - 1] * along[i - 2] for i in range(3)]
        product, dot = 1 / (self._inverse[0] * self._inverse[1]), dot3(a, b)
        self._on = (dot3(cross, cross) == 0) & (dot <= 0)
        self._gap = positive(jnp.where(dot < 0, dot3(cross, cross) / (product + jnp.abs(dot)), product + dot))

    def derivative(self, axes: tuple[int, ...]) -> Array:
        if not axes:
            return log1p_ratio(self._length * (self._sum + self._length), self._gap)
        slope = self._length / self._gap
        if len(axes) == 1:
            return slope * self._bisector[axes[0]]
        i, j = axes
        bend = sum((int(i == j) - u[i] * u[j]) * inverse for u, inverse in zip(self._units, self._inverse))
        return slope * (self._sum / self._gap * self._bisector[i] * self._bisector[j] - bend)

    def singular(self, axes: tuple[int, ...]) -> Array:
        return self._on & (self._length > 0)

    def inside(self) -> Array:
        return jnp.asarray(False)


def _floor(bottom: Array, top: Array, reach: Array) -> Array:
    """A stand-in for a bottom at -inf, so deep that the rest is lost in rounding from `reach` away."""
    deep = lax.stop_gradient(top - (reach + 1e-6) / jnp.finfo(top.dtype).eps)
    return jnp.where(jnp.isinf(bottom), deep, bottom)


class VerticalRod(Rod):
    """(x, y, bottom, top). With a bottom at -inf, U itself is infinite."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        x, y, bottom, top = body
        reach = jnp.abs(x - point[0]) + jnp.abs(y - point[1]) + jnp.abs(top - point[2])
        super().__init__(point, (x, y, top, x, y, _floor(bottom, top, reach)))
        self._endless = jnp.isinf(bottom)

    def singular(self, axes: tuple[int, ...]) -> Array:
        return super().singular(axes) | (self._endless & (not axes))


class VerticalCylinder:
    """A cylinder of unit density: (x, y, bottom, top, radius). With a bottom at -inf, U itself is infinite.

    Gauss's theorem leaves one integral round the rim. Its nodes crowd towards the observer (a sinh map), so
    that it holds about ten digits up to the wall. They are constants to autodiff, which keeps the axis smooth.
    That integral cancels as distance over radius. In float32, a distant cylinder is a bundle of rods instead.
    """

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        x, y, radius, bottom, top = jnp.broadcast_arrays(
            body[0] - point[0], body[1] - point[1], body[4], body[2] - point[2], body[3] - point[2]
        )
        self._endless = jnp.isinf(bottom)
        bottom = _floor(bottom, top, jnp.abs(x) + jnp.abs(y) + jnp.abs(top) + radius)
        offset, beyond = jnp.hypot(x, y), jnp.maximum(jnp.maximum(bottom, -top), 0)
        self._inside = (offset < radius) & (bottom < 0) & (top > 0)
        self._on = (offset == radius) & (beyond == 0) & (radius > 0) & (top > bottom)
        nearness = jnp.hypot(offset - radius, beyond) / jnp.sqrt(positive(offset * radius))
        width = lax.stop_gradient(jnp.clip(nearness, 1e-9, 10))[..., None]
        nodes, weights = (part.astype(x.dtype) for part in np.polynomial.legendre.leggauss(32))
        span = jnp.arcsinh(np.pi / width)
        stretch = span * np.concatenate([-1 - nodes, 1 + nodes]) / 2
        azimuth = lax.stop_gradient(jnp.arctan2(-y, -x))[..., None] + width * jnp.sinh(stretch)
        x, y, radius, bottom, top = (part[..., None] for part in (x, y, radius, bottom, top))
        self._arc = radius * width * span * jnp.cosh(stretch) * np.tile(weights, 2) / 2
        self._normal = jnp.cos(azimuth), jnp.sin(azimuth)
        self._rim = x + radius * self._normal[0], y + radius * self._normal[1]
        self._outward = x * self._normal[0] + y * self._normal[1] + radius
        self._levels = bottom, top
        self._wall = Rod([jnp.zeros((), x.dtype)] * 3, (*self._rim, top, *self._rim, bottom))
        self._axis, self._distant = (x, y, radius), jnp.hypot(offset, beyond) > 5 * radius[..., 0]

    def derivative(self, axes: tuple[int, ...]) -> Array:
        near = self._round_rim(axes)
        return jnp.where(self._distant, self._as_rods(axes), near) if near.dtype == np.float32 else near

    def _as_rods(self, axes: tuple[int, ...]) -> Array:
        """Two rings of eight, at the Gauss nodes in the squared radius: exact for polynomials of degree 7."""
        (x, y, radius), (bottom, top) = self._axis, self._levels
        rings = np.sqrt(0.5 + np.array([-1, 1]) / np.sqrt(12))
        nodes = np.outer(rings, np.exp(0.25j * np.pi * np.arange(8))).ravel().astype(np.complex64)
        # A point that is not distant might lie on a rod, so it is moved well aside.
        place = (
            jnp.where(self._distant[..., None], x, 9 * radius) + radius * nodes.real,
            y + radius * nodes.imag,
        )
        rods = Rod([jnp.zeros((), x.dtype)] * 3, (*place, top, *place, bottom))
        return np.pi * (radius**2 * rods.derivative(axes)).mean(-1)

    def _round_rim(self, axes: tuple[int, ...]) -> Array:
        if axes == (2, 2):
            return -self._round_rim((0, 0)) - self._round_rim((1, 1)) - 4 * np.pi * self._inside
        if axes and axes != (2,):
            first, *rest = sorted(axes)
            return -(self._arc * self._normal[first] * self._wall.derivative(tuple(rest))).sum(-1)
        bottom, top = self._levels
        square = self._rim[0] ** 2 + self._rim[1] ** 2
        # The slope of |z| on a cap is that of the outside.
        low = 1 / (jnp.sqrt(positive(square + bottom**2)) + jnp.where(bottom >= 0, bottom, -bottom))
        high = 1 / (jnp.sqrt(positive(square + top**2)) + jnp.where(top > 0, top, -top))
        terms = low - high if axes else 0.5 * (self._wall.derivative(()) + top * high - bottom * low)
        return (self._arc * self._outward * terms).sum(-1)

    def singular(self, axes: tuple[int, ...]) -> Array:
        return (self._on & (len(axes) == 2)) | (self._endless & (not axes))

    def inside(self) -> Array:
        return self._inside
