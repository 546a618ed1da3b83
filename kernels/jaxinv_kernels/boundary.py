"""Singular integrals of a single layer, T = (1/4π) ∫ δ ds / |x - ξ|, on flat triangles and smooth surfaces.

A smooth surface is r(u) u for unit vectors u, and its layer is a mass for each solid angle. Turning the
target to the pole cancels the singularity against the area element (Graham and Sloan, 2002).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels import harmonics
from jaxinv_kernels.arrays import dot3, einsum, in_blocks
from jaxinv_kernels.elementary import angle, log1p_ratio
from jaxinv_kernels.harmonics import Grid, Rotations
from jaxinv_kernels.pairwise import pairwise_sum

Vector = Sequence[Any]


def _minus(a: Vector, b: Vector) -> Vector:
    return [p - q for p, q in zip(a, b)]


def _inverse_root(square: Array) -> Array:
    # XLA would turn 1 / sqrt into its rsqrt, which takes three times as long in float64 on a CPU.
    return jnp.sqrt(square) / square if square.dtype == jnp.float64 else lax.rsqrt(square)


class Triangle(NamedTuple):
    """Flat triangles, as nested tuples of arrays with one entry for each."""

    corners: Any  # three vectors, anticlockwise around the normal
    normal: Any
    outward: Any  # in the plane, across the edge that ends at each corner
    lengths: Any
    area: Any


def triangles(corners: np.ndarray) -> Triangle:
    """From an array indexed by triangle, corner and axis."""
    edges = corners - np.roll(corners, 1, axis=1)
    lengths = np.linalg.norm(edges, axis=2)
    normal = np.cross(edges[:, 0], edges[:, 1])
    area = np.linalg.norm(normal, axis=1) / 2
    normal /= 2 * area[:, None]
    outward = np.cross(edges, normal[:, None]) / lengths[..., None]

    def nested(array: np.ndarray) -> Any:
        return array.copy() if array.ndim == 1 else tuple(nested(array[:, i]) for i in range(3))

    return Triangle(*map(nested, (corners, normal, outward, lengths, area)))


def solid_angle(point: Vector, face: Triangle) -> Array:
    """Positive from behind the face (Van Oosterom and Strackee, 1983)."""
    rays = [_minus(corner, point) for corner in face.corners]
    r = [jnp.sqrt(dot3(ray, ray)) for ray in rays]
    below = r[0] * r[1] * r[2] + sum(r[i] * dot3(rays[i - 1], rays[i - 2]) for i in range(3))
    return 2 * angle(below, 2 * face.area * dot3(rays[0], face.normal))


def triangle_field(point: Vector, face: Triangle) -> list[Array]:
    """∫ ds / |x - ξ| and the three components of its gradient. On an edge only the first has a meaning."""
    rays = [_minus(corner, point) for corner in face.corners]
    r = [jnp.sqrt(dot3(ray, ray)) for ray in rays]
    seen = solid_angle(point, face)
    field = [-dot3(rays[0], face.normal) * seen, *(component * seen for component in face.normal)]
    for i, (length, outward) in enumerate(zip(face.lengths, face.outward)):
        gap = jnp.maximum(r[i] + r[i - 1] - length, jnp.finfo(seen.dtype).eps * length)
        line = log1p_ratio(jnp.broadcast_to(2 * length, gap.shape), gap)
        parts = [dot3(rays[i], outward), *(-x for x in outward)]
        field = [total + line * part for total, part in zip(field, parts)]
    return field


def squared_distance(point: Vector, face: Triangle) -> Array:
    """To the closest point of the face."""
    rays = [_minus(corner, point) for corner in face.corners]
    over, squares = jnp.asarray(True), []
    for i, (length, outward) in enumerate(zip(face.lengths, face.outward)):
        over &= dot3(rays[i], outward) >= 0
        edge = _minus(face.corners[i - 1], face.corners[i])
        along = jnp.clip(-dot3(rays[i], edge) / length**2, 0, 1)
        ray = [start + along * step for start, step in zip(rays[i], edge)]
        squares.append(dot3(ray, ray))
    return jnp.where(
        over, dot3(rays[0], face.normal) ** 2, jnp.minimum(jnp.minimum(*squares[:2]), squares[2])
    )


def far_flux(centre: Vector, normal: Vector, floor: Array, point: Vector) -> Array:
    """The one-point rule for `solid_angle`, over the area. `floor` bounds the squared distance."""
    ray = _minus(centre, point)
    square = jnp.maximum(dot3(ray, ray), floor)
    return dot3(ray, normal) / (square * jnp.sqrt(square))


def far_potential(point: Vector, centre: Vector, spread: Array) -> Array:
    """The one-point rule for ∫ ds / |x - ξ|, over the area.

    `spread` is the face's variance along an axis in its plane. Without it, the errors of the many faces that
    lie nearly in the plane of the point would add up to first order in the mesh size.
    """
    ray = _minus(centre, point)
    return _inverse_root(jnp.maximum(dot3(ray, ray) - spread, spread))


def sum_at(term: Any, points: Array, sources: Any, unroll: int) -> Any:
    """`pairwise_sum` at `points` (n, 3). Too few to fill a CPU's vectors, they work along the sources instead."""
    return pairwise_sum(
        term, tuple(points.T), sources, unroll=unroll, form="tile" if len(points) < 32 else None
    )


def within(points: Array, centres: Array, reach: Array) -> Array:
    """Whether each of `points` (n, 3) lies within `reach` of any of `centres` (3, k): one distance, or k."""

    def term(point: Vector, source: Vector) -> Array:
        ray = _minus(source, point)
        return (dot3(ray, ray) < source[3] ** 2).astype(points.dtype)

    return (
        sum_at(term, lax.stop_gradient(points), (*centres, jnp.broadcast_to(reach, centres.shape[1:])), 8) > 0
    )


@jax.jit
def point_field(points: Array, sources: Array, masses: Array) -> Array:
    """Σ mass / |x - ξ| and its gradient at `points` (n, 3), for `sources` (3, k). Returns (n, 4)."""

    def term(point: Vector, source: Vector) -> list[Array]:
        ray = _minus(source, point)
        inverse = _inverse_root(dot3(ray, ray))
        pull = source[3] * inverse**3
        return [source[3] * inverse, *(pull * x for x in ray)]

    return jnp.stack(sum_at(term, points, (*sources, masses), 4), 1)


class Polar(NamedTuple):
    """A quadrature rule around the pole, with the tables that turn any direction to it."""

    colatitude: Any
    weights: Any  # of one node in each ring; all nodes add up to 1
    table: Any  # Legendre functions by order, degree and ring
    waves: Any
    rotations: Rotations

    def synthesize(self, coefficients: Array) -> Array:
        """From (2, degree, order, n) to (azimuth, ring, n)."""
        return einsum("smb,msan->ban", self.waves, einsum("mla,slmn->msan", self.table, coefficients))

    def integrate(self, values: Array) -> Array:
        """The mean of `values` times each harmonic: the weighted transpose of `synthesize`."""
        rings = einsum("smb,ban->msan", self.waves, values)
        return einsum("mla,msan->slmn", self.table * self.weights, rings)

    def rays(self, distance: Array, radius: Array) -> list[Array]:
        """The vectors from a point at `distance` on the polar axis to the nodes at `radius`."""
        across = radius * jnp.sin(self.colatitude)[:, None]
        drop = radius * (2 * jnp.sin(self.colatitude / 2) ** 2)[:, None]
        return [*(across * wave[1, :, None, None] for wave in self.waves), radius - distance - drop]


def polar_rule(turning: Rotations, closest: float | None = None) -> Polar:
    """A rule for targets on the surface or, graded towards the pole, down to a relative height `closest`."""
    degree = turning.values.shape[-1] - 1
    ends = [0.0]
    while closest is not None and (end := closest * 4 ** (len(ends) - 1)) < 0.5:
        ends.append(end)
    nodes, weights = [], []
    for low, high in zip(ends, [*ends[1:], np.pi]):
        x, w = np.polynomial.legendre.leggauss(10 + round(degree * (high - low) / np.pi))
        nodes.append(low + (high - low) * (x + 1) / 2)
        weights.append(w * (high - low) / 2)
    colatitude, count = np.concatenate(nodes), max(2 * degree + 2, 48)
    return Polar(
        colatitude,
        np.concatenate(weights) * np.sin(colatitude) / (2 * count),
        harmonics.by_order(degree, np.cos(colatitude), np.sin(colatitude)),
        harmonics.waves(degree, np.arange(count) * 2 * np.pi / count),
        turning,
    )


@jax.jit
def smooth_matrices(grid: Grid, rule: Polar, radius: Array) -> tuple[Array, Array]:
    """Galerkin matrices of the layer on the surface whose radius has the coefficients `radius`.

    They map the packed coefficients of the mass for each solid angle to those of the potential, and to those
    of its inward flux for each solid angle, from outside. The work grows as the fifth power of the degree.
    """
    size = radius.shape[-1]
    turns, count = grid.waves[:size].swapaxes(0, 1), grid.waves.shape[-1]
    spun = harmonics.spin(radius[..., None], turns)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=radius.dtype), (2, size, size, size))
    degrees = np.arange(size, dtype=radius.dtype)
    on_axis, beside = np.sqrt(2 * degrees + 1), np.sqrt((2 * degrees + 1) * degrees * (degrees + 1) / 2)
    index = np.flatnonzero(harmonics.present(size - 1))

    def ring(colatitude: Array) -> tuple[Array, ...]:
        tilt = rule.rotations.tilt(identity, colatitude[None])
        local = einsum("slkm,slmn->slkn", tilt, spun)
        here, slope = einsum("l,ln->n", on_axis, local[0, :, 0]), einsum("l,sln->sn", beside, local[:, :, 1])
        ray = rule.rays(here, rule.synthesize(local))
        inverse = _inverse_root(dot3(ray, ray))

        def rows(kernel: Array) -> Array:
            turned = einsum("slkm,slkn->slmn", tilt, rule.integrate(kernel))
            whole = harmonics.spin(turned, jnp.stack([turns[0], -turns[1]]))
            return einsum("smn,cn->msc", turns, whole.reshape(-1, count)[index])

        return rows(inverse), rows(here * dot3([*slope, -here], ray) * inverse**3)

    def project(rings: Array) -> Array:
        weighted = grid.table[:size, :size] * grid.weights
        return einsum("mlr,rmsc->slmc", weighted, rings).reshape(-1, size**2)[index]

    potential, flux = map(project, lax.map(ring, jnp.arctan2(grid.sine, grid.cosine)))
    return potential, flux + jnp.eye(size**2, dtype=radius.dtype) / 2


@jax.jit
def smooth_field(rule: Polar, radius: Array, mass: Array, points: Array) -> Array:
    """The layer's potential and gradient at `points` (n, 3) close above a smooth surface. Returns (n, 4)."""

    def block(part: Array) -> Array:
        # The nodes are constants to autodiff, which keeps the poles regular. The points move among them.
        still = lax.stop_gradient(part)
        colatitude, longitude = harmonics.angles(still)
        turns = harmonics.waves(radius.shape[-1] - 1, longitude)
        cosine, sine, (c, s) = jnp.cos(colatitude), jnp.sin(colatitude), turns[:, 1]
        frame = (
            (cosine * c, cosine * s, -sine),
            (-s, c, 0 * c),
            (sine * c, sine * s, cosine),
        )  # south, east, up

        def around(coefficients: Array) -> Array:
            spun = harmonics.spin(coefficients[..., None], turns)
            return rule.synthesize(rule.rotations.tilt(spun, colatitude))

        moved = [dot3(axis, list((part - still).T)) for axis in frame]
        ray = _minus(rule.rays(jnp.linalg.norm(still, axis=1), around(radius)), moved)
        inverse = _inverse_root(dot3(ray, ray))
        pull = around(mass) * rule.weights[:, None] * inverse
        local = [(pull * inverse**2 * x).sum((0, 1)) for x in ray]
        return jnp.stack([pull.sum((0, 1)), *(dot3(axis, local) for axis in zip(*frame))], 1)

    return in_blocks(block, points, 32)
