"""Derivatives of U = ∫ dV / R over a rectangular prism, with respect to the observer.

The textbook sum over eight corners loses (distance / size)³ to cancellation, and divides zero by zero on
lines through the edges. Here the sum is regrouped into solid angles of faces and differences between
parallel edges, each in a form with no subtraction of near-equal numbers. The relative error grows only as
distance / size, and a component of attraction costs 4 logarithms and 2 arctangents instead of 16 and 8.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv_kernels.elementary import angle, fusible, log1p_ratio


def _others(axis: int) -> tuple[int, int]:
    return (axis + 1) % 3, (axis + 2) % 3


class Prism:
    """One prism as seen from one point. All arrays broadcast.

    `point` holds three coordinates, and `bounds` the lower and upper limit along each axis in turn.
    """

    def __init__(self, point: Sequence[Array], bounds: Sequence[Array]) -> None:
        self._point, self._bounds = tuple(point), tuple(bounds)
        self._x = [[bounds[2 * axis + end] - point[axis] for end in (0, 1)] for axis in range(3)]

    def derivative(self, axes: tuple[int, ...]) -> Array:
        """U, or its first or second derivative along `axes`. On a face, the limit from outside."""
        return _derivative(axes, self._point, self._bounds)

    def singular(self, axes: tuple[int, ...]) -> Array:
        """Whether the point is on an edge at which the derivative along `axes` has no limit."""
        found = jnp.asarray(False)
        if len(axes) < 2:
            return found
        for along in sorted(set(range(3)) - set(axes)):
            a, b = (self._x[axis] for axis in _others(along))
            low, high = self._x[along]
            found |= ((a[0] == 0) | (a[1] == 0)) & ((b[0] == 0) | (b[1] == 0)) & (low <= 0) & (high >= 0)
        x, y, z = (low < high for low, high in self._x)
        return found & x & y & z

    def inside(self) -> Array:
        """Whether the point is in the prism and not on its surface."""
        x, y, z = ((low < 0) & (high > 0) for low, high in self._x)
        return x & y & z


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(axes: tuple[int, ...], point: Sequence[Array], bounds: Sequence[Array]) -> Array:
    return _Integrals(point, bounds).volume(axes)


@_derivative.defjvp
def _derivative_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Any]:
    """Moving a face adds a thin sheet. Its field is mostly made of the same pieces as the prism's own."""
    integrals, (point, bounds) = _Integrals(*primals), tangents
    change = sum(
        (2 * end - 1) * integrals.face(axis, end, axes) * (bounds[2 * axis + end] - point[axis])
        for axis, end in itertools.product(range(3), (0, 1))
    )
    return integrals.volume(axes), change


class _Integrals:
    """Integrals over the prism, its faces and its edges. What is not asked for is never computed."""

    def __init__(self, point: Sequence[Array], bounds: Sequence[Array]) -> None:
        x = [[bounds[2 * axis + end] - point[axis] for end in (0, 1)] for axis in range(3)]
        tiny = float(jnp.finfo(x[0][0].dtype).eps) ** 2.5
        # Lengths are scaled to about 1, so that their eighth powers fit in float32.
        self._unit = lax.stop_gradient(sum(jnp.maximum(high, -low) for low, high in x) + tiny)
        scale = 1 / self._unit
        self._x = [[end * scale for end in ends] for ends in x]
        self._side = [(bounds[2 * axis + 1] - bounds[2 * axis]) * scale for axis in range(3)]
        self._square = [[end * end + tiny for end in ends] for ends in self._x]
        self._r = {
            (i, j, k): fusible(jnp.sqrt(self._square[0][i] + self._square[1][j] + self._square[2][k]))
            for i, j, k in itertools.product((0, 1), repeat=3)
        }
        self._edges: dict[frozenset[tuple[int, int]], tuple[Array, Array]] = {}

    def volume(self, axes: tuple[int, ...]) -> Array:
        if not axes:
            total = sum(
                self._side[axis] * self._face(axis, 1) + self._x[axis][0] * self._face_step(axis)
                for axis in range(3)
            )
            return 0.5 * self._unit**2 * total
        if len(axes) == 1:
            return -self._unit * self._face_step(axes[0])
        a, b = axes
        if a == b:
            total = self._solid_angle(a, 0, near=True) - self._solid_angle(a, 1, near=True)
        else:
            total = self._edge_step(a, b, 1) - self._edge_step(a, b, 0)
        # Several components of a magnetic field use this. XLA would compute it anew for each, but it never repeats
        # a division. So it is divided by 1, written in a way that XLA cannot simplify.
        return total / jnp.where(self._unit > 0, 1, self._unit)

    def face(self, axis: int, end: int, axes: tuple[int, ...]) -> Array:
        """∫ dS / R over a face, or its first or second derivative along `axes`."""
        if not axes:
            return self._unit * self._face(axis, end)
        if axes == (axis,):
            return self._solid_angle(axis, end, near=True)
        if len(axes) == 1:
            return -self._edge_step(axes[0], axis, end)
        if axes == (axis, axis):
            a, b = _others(axis)
            return -self.face(axis, end, (a, a)) - self.face(axis, end, (b, b))
        across, pull = axes if axes[0] != axis else axes[::-1]
        low, high = (self._edge_pull(3 - axis - across, {axis: end, across: k}, pull) for k in (0, 1))
        return (low - high) / self._unit

    def _distance(self, corner: dict[int, int]) -> Array:
        return self._r[corner[0], corner[1], corner[2]]

    def _ends(self, along: int, at: dict[int, int]) -> list[Array]:
        """The distances to the two ends of an edge."""
        return [self._distance({**at, along: end}) for end in (0, 1)]

    def _edge_pull(self, along: int, at: dict[int, int], axis: int) -> Array:
        """The derivative of ∫ dl / R over an edge, along `axis`."""
        x, r = self._x[along], self._ends(along, at)
        if axis == along:
            return self._side[along] * (x[0] + x[1]) / (r[0] * r[1] * (r[0] + r[1]))
        bisector = self._x[axis][at[axis]] * (1 / r[0] + 1 / r[1])
        return self._side[along] / self._edge(along, at)[1] * bisector

    def _edge(self, along: int, at: dict[int, int]) -> tuple[Array, Array]:
        """For the vectors A and B to the ends of an edge: |A| + |B| + length, and |A||B| + A·B."""
        key, r = frozenset(at.items()), self._ends(along, at)
        if key not in self._edges:
            across = sum(self._square[axis][end] for axis, end in at.items())
            product, dot = r[0] * r[1], self._x[along][0] * self._x[along][1]
            beside = dot < 0
            squares = across + self._square[along][0] + self._square[along][1]
            gap = jnp.where(beside, across * squares / (product + jnp.abs(dot)), product + dot)
            self._edges[key] = r[0] + r[1] + self._side[along], gap + across
        return self._edges[key]

    def _edge_step(self, axis: int, other: int, end: int) -> Array:
        """The change of ∫ dl / R between the lower and upper edge, along `axis`, of a face across `other`."""
        along = 3 - axis - other
        (sum0, gap0), (sum1, gap1) = (self._edge(along, {axis: k, other: end}) for k in (0, 1))
        low, high = (self._ends(along, {axis: k, other: end}) for k in (0, 1))
        p, q = low[0] + high[0], low[1] + high[1]
        shift = -self._side[axis] * (self._x[axis][0] + self._x[axis][1])
        nearer = shift > 0
        sign = jnp.where(nearer, 1, -1)
        above = sign * shift * self._side[along] * (p + q) * jnp.where(nearer, sum1, sum0)
        return sign * log1p_ratio(above, p * q * jnp.where(nearer, gap1 * sum0, gap0 * sum1))

    def _solid_angle(self, axis: int, end: int, *, near: bool = False) -> Array:
        """∫ z dS / R³ over a face, as two right triangles (Van Oosterom and Strackee, 1983).

        That form is poor just above the diagonal, unless it is multiplied by z. With `near`, points over the
        face add the angles of the four rectangles that meet below them instead.
        """
        a, b = _others(axis)
        x, y, z = self._x[a], self._x[b], self._x[axis][end]
        area = self._side[a] * self._side[b]
        r = {(i, j): self._distance({axis: end, a: i, b: j}) for i in (0, 1) for j in (0, 1)}
        gaps = [self._edge(a, {axis: end, b: k})[1] * self._edge(b, {axis: end, a: k})[1] for k in (0, 1)]
        real, imaginary = _times(*((gaps[k] - area * x[k] * y[k], area * z * r[k, k]) for k in (0, 1)))
        over = (x[0] < 0) & (x[1] > 0) & (y[0] < 0) & (y[1] > 0)
        sign = jnp.where(z > 0 if end else z >= 0, 1, -1)
        if not near:
            return jnp.where(over & (z == 0), 2 * jnp.pi * sign, 2 * angle(real, imaginary))
        quarter = {(i, j): (sign * z * r[i, j], (-1) ** (i + j) * x[i] * y[j]) for i, j in r}
        whole = _times(_times(quarter[0, 0], quarter[0, 1]), _times(quarter[1, 0], quarter[1, 1]))
        total = angle(jnp.where(over, whole[0], real), jnp.where(over, whole[1], imaginary))
        return jnp.where(over, sign * jnp.where(total > 0, total, total + 2 * jnp.pi), 2 * total)

    def _face(self, axis: int, side: int) -> Array:
        """∫ dS / R over the lower or upper face across `axis`."""
        total = -self._x[axis][side] * self._solid_angle(axis, side)
        for other, end in itertools.product(_others(axis), (0, 1)):
            along = 3 - axis - other
            length, gap = self._edge(along, {axis: side, other: end})
            total += (2 * end - 1) * self._x[other][end] * log1p_ratio(self._side[along] * length, gap)
        return total

    def _face_step(self, axis: int) -> Array:
        """The change of ∫ dS / R from the lower to the upper face across `axis`."""
        z = self._x[axis]
        total = z[0] * self._solid_angle(axis, 0) - z[1] * self._solid_angle(axis, 1)
        for other, end in itertools.product(_others(axis), (0, 1)):
            total += (2 * end - 1) * self._x[other][end] * self._edge_step(axis, other, end)
        return total


def _times(p: tuple[Array, Array], q: tuple[Array, Array]) -> tuple[Array, Array]:
    """The product of two complex numbers, which adds their angles."""
    return p[0] * q[0] - p[1] * q[1], p[0] * q[1] + p[1] * q[0]
