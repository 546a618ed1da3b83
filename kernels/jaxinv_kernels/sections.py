"""Derivatives of the logarithmic potential U = -2 ∫ ln R dm of bodies that are endless along their strike.

Each class has the interface of `prisms.Prism`. A body starts with (x, y, z), a point on it, and ends with its
strike in degrees, clockwise from y. Its section lies in the plane of `u`, to the right of the strike, and z.
In that plane, axis 0 is u and axis 1 is z.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.elementary import angle, cos_sin, log1p_ratio
from jaxinv_kernels.solids import positive

Pair = tuple[Array, Array]


def _line(x: Pair, axes: tuple[int, ...]) -> Array:
    """Derivatives of -2 ln R, where `x` leads from the observer to the source."""
    square = positive(x[0] ** 2 + x[1] ** 2)
    if not axes:
        return -jnp.log(square)
    if len(axes) == 1:
        return 2 * x[axes[0]] / square
    return (4 * x[axes[0]] * x[axes[1]] / square - 2 * int(axes[0] == axes[1])) / square


class _Segment:
    """A line of unit density in the section, from `start` along the unit vector `tangent`.

    If `length` is infinite, only the attraction across the line and the second derivatives are complete; the
    attraction along it lacks an infinite constant. On the line, the limit is from the left of `tangent`.
    """

    def __init__(self, start: Pair, tangent: Pair, length: Array) -> None:
        self._tangent, self._normal = tangent, (tangent[1], -tangent[0])
        self._endless = jnp.isinf(length)
        self._length = jnp.where(self._endless, 1, length)
        self._near = start[0] * tangent[0] + start[1] * tangent[1]
        self._far = self._near + self._length
        self.height = start[0] * self._normal[0] + start[1] * self._normal[1]
        self._squares = [end**2 + self.height**2 for end in (self._near, self._far)]
        self.at_end = (self._squares[0] == 0) | ((self._squares[1] == 0) & ~self._endless)

    def derivative(self, axes: tuple[int, ...]) -> Array:
        h, t, n = self.height, self._tangent, self._normal
        first, last = (positive(square) for square in self._squares)
        if len(axes) == 2:
            i, j = axes
            scale = jnp.where(self._endless, 2, 2 * self._length / last) / first
            along = jnp.where(self._endless, self._near, self._near * self._far - h * h)
            mixed = jnp.where(self._endless, h, h * (self._near + self._far))
            return scale * (along * (t[i] * t[j] - n[i] * n[j]) + mixed * (t[i] * n[j] + n[i] * t[j]))
        seen = angle(jnp.where(self._endless, self._near, self._near * self._far + h * h), h * self._length)
        growth = jnp.where(self.at_end, last - first, self._length * (self._near + self._far))
        sign = jnp.where(growth > 0, 1, -1)
        logarithm = sign * log1p_ratio(sign * growth, jnp.where(growth > 0, first, last))
        if axes:
            return jnp.where(self._endless, -jnp.log(first), logarithm) * t[axes[0]] + 2 * seen * n[axes[0]]
        return self._length * (2 - jnp.log(last)) - self._near * logarithm - 2 * h * seen


class InfiniteRod:
    """A horizontal line of unit mass per length: (x, y, z, strike)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        cos, sin = cos_sin(body[-1])
        self._right = cos, -sin
        self._x = (body[0] - point[0]) * cos - (body[1] - point[1]) * sin, body[2] - point[2]
        self._square = self._x[0] ** 2 + self._x[1] ** 2
        self._found: dict[tuple[int, ...], Array] = {}

    def derivative(self, axes: tuple[int, ...]) -> Array:
        turn = math.prod(self._right[axis] for axis in axes if axis < 2)
        planar = tuple(axis // 2 for axis in axes)
        if planar == (1, 1):
            return -self._planar((0, 0)) - 4 * np.pi * self.inside()
        return turn * self._planar(planar)

    def _planar(self, axes: tuple[int, ...]) -> Array:
        if axes not in self._found:
            self._found[axes] = self._in_section(axes)
        return self._found[axes]

    def _in_section(self, axes: tuple[int, ...]) -> Array:
        return _line(self._x, axes)

    def singular(self, axes: tuple[int, ...]) -> Array:
        return self._square == 0

    def inside(self) -> Array:
        return jnp.asarray(False)


class HorizontalCylinder(InfiniteRod):
    """A cylinder of unit density: (x, y, z, radius, strike)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        super().__init__(point, body)
        self._limit = body[3] ** 2

    def _in_section(self, axes: tuple[int, ...]) -> Array:
        if not axes:
            inside = self._limit * (1 - jnp.log(positive(self._limit))) - self._square
        else:
            inside = 2 * (
                self._x[axes[0]] if len(axes) == 1 else -jnp.ones_like(self._square) * (axes[0] == axes[1])
            )
        return np.pi * jnp.where(self.inside(), inside, self._limit * _line(self._x, axes))

    def singular(self, axes: tuple[int, ...]) -> Array:
        return jnp.asarray(False)

    def inside(self) -> Array:
        return self._square < self._limit


class ThinSheet(InfiniteRod):
    """A sheet of unit mass per area: (x, y, z) on its upper edge, length down the dip, dip, strike.

    It dips to the right of the strike. The length may be infinite.
    """

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        super().__init__(point, body)
        cos, sin = cos_sin(body[4])
        self._segment = _Segment(self._x, (cos, -sin), body[3])
        self._endless, self._level = jnp.isinf(body[3]), sin == 0

    def _in_section(self, axes: tuple[int, ...]) -> Array:
        return self._segment.derivative(axes)

    def singular(self, axes: tuple[int, ...]) -> Array:
        infinite = self._endless & (len(axes) < 2) & ~(self._level & (axes == (2,)))
        return infinite | (self._segment.at_end & bool(axes))


class Strip(ThinSheet):
    """A horizontal sheet of unit mass per area: (x, y, z) on its midline, width, strike."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        x, y, z, width, strike = body
        cos, sin = cos_sin(strike)
        edge = x - point[0] - width / 2 * cos, y - point[1] + width / 2 * sin, z - point[2]
        super().__init__([jnp.zeros_like(z)] * 3, (*edge, width, jnp.zeros_like(z), strike))


class HalfPlane(ThinSheet):
    """A horizontal sheet of unit mass per area, to the right of its edge: (x, y, z, strike)."""

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        x, y, z, strike = body
        super().__init__(point, (x, y, z, jnp.full_like(z, np.inf), jnp.zeros_like(z), strike))


class ThickSheet(InfiniteRod):
    """A parallelogram of unit density: (x, y) on the midline of its top, bottom, top, width, dip, strike.

    The width is horizontal. With a bottom at -inf only the second derivatives are finite.
    """

    def __init__(self, point: Sequence[Array], body: Sequence[Array]) -> None:
        x, y, bottom, top, width, dip, strike = body
        super().__init__(point, (x, y, top, strike))
        (u, z), (cos, sin), one = self._x, cos_sin(dip), jnp.ones_like(top)
        self._endless = jnp.isinf(bottom)
        height = jnp.where(self._endless, 1, top - bottom)
        length = jnp.where(self._endless, np.inf, height / sin)
        self._width, self._height, self._shift = width, height, height * cos / sin
        self._length = jnp.where(self._endless, 1, length)

        def sides(*parts: Any) -> Array:
            return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)

        # Top, base, right and left. Each has the body on its right, so that the limit on it is from outside.
        # The left side is the mirror image of such a one, as an endless line can only start at the top.
        edge = u + width / 2
        start = sides(edge - width, edge + self._shift, edge, width - edge), sides(z, z - height, z, z)
        tangent = sides(one, -one, cos, -cos), sides(0 * one, 0 * one, -sin, -sin)
        self._sides = _Segment(start, tangent, sides(width, width, length, length))
        self._real = sides(True, ~self._endless, True, True)
        self._normal = sides(0 * one, 0 * one, sin, -sin), sides(one, -one, cos, -cos)

    def _in_section(self, axes: tuple[int, ...]) -> Array:
        if not axes:
            near = self._width * self._height - (self._sides.height * self._sides.derivative(())).sum(-1) / 2
        else:
            terms = jnp.where(self._real, self._normal[axes[0]] * self._sides.derivative(axes[1:]), 0)
            near = -(terms * np.array([1, 1, 1, -1 if axes[1:] == (0,) else 1], terms.dtype)).sum(-1)
        # Far away the sides cancel, and three Gauss nodes each way are exact to rounding.
        rule = [(-math.sqrt(0.15), 5 / 18), (0.0, 8 / 18), (math.sqrt(0.15), 5 / 18)]
        a, b, weight = np.array([(p, q + 0.5, v * w) for (p, v), (q, w) in itertools.product(rule, rule)]).T
        section = *self._x, self._width, self._height, self._shift
        u, z, width, height, shift = (part[..., None] for part in section)
        a, b, weight = (part.astype(u.dtype) for part in (a, b, weight))
        far = (weight * width * height * _line((u + a * width + b * shift, z - b * height), axes)).sum(-1)
        reach = (3 if u.dtype == np.float32 else 30) * (self._width + self._length)
        distant = lax.stop_gradient(self._square > reach**2) & ~self._endless
        return jnp.where(distant, far, near)

    def singular(self, axes: tuple[int, ...]) -> Array:
        corner = (self._sides.at_end & self._real).any(-1)
        return corner if len(axes) == 2 else self._endless

    def inside(self) -> Array:
        return ((self._sides.height < 0) | ~self._real).all(-1)
