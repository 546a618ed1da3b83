"""The field on and above a mesh, and where a point lies relative to it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.linalg.vectors import safe_sqrt
from jaxinv.potential._shape import Place
from jaxinv.potential._traced import anywhere, either
from jaxinv_kernels import boundary
from jaxinv_kernels.arrays import array_module, in_blocks

# In radii of a face, from its centroid to its farthest corner:
CONTACT = 1e-4  # a point this close counts as on the face
CLOSEST = 0.6  # below this height the steps in the density would show, so the field is interpolated
SLACK = 0.15  # a point of the curved surface that the mesh stands for may lie this far inside
FAR = 8.0  # three points stand for a face beyond this


class Faces(NamedTuple):
    """The `Exterior` of a mesh. Where the host has a k-d tree, this looks at every face."""

    vertices: Any
    faces: Any
    triangles: boundary.Triangle
    centres: Any  # (3, faces)
    bands: Any  # at each vertex, the height below which the field is interpolated
    radii: Any
    reach: Any  # from the centre of each face, to the top of the band above it
    nodes: Any  # three on each face: (3, 3 faces)
    clear: Any

    def doubtful(self, points: Array) -> Array:
        boxed = ((points >= self.vertices.min(0)) & (points <= self.vertices.max(0))).all(1)
        inside = lax.cond(anywhere(boxed), lambda: winding(self.triangles, points) > 0.5, lambda: boxed)
        return inside | boundary.within(points, self.centres, self.reach)

    def locate(self, points: Array) -> Place:
        def nearest(part: Array) -> tuple[Array, Array]:
            squares = boundary.squared_distance(list(part.T[..., None]), self.triangles)
            return squares.argmin(1), squares.min(1)

        still = lax.stop_gradient(points)
        face, square = in_blocks(nearest, still, max(1, 2**18 // len(self.faces)), recompute=False)
        corners = self.vertices[self.faces[face]]
        touching = square <= (CONTACT * self.radii[face]) ** 2
        # A point on an edge or a vertex counts as on the face, or it would have no derivative along the surface.
        weights = closest(points, corners, jnp.where(touching, 100 * CONTACT, 0)[:, None])
        foot = (weights[..., None] * corners).sum(1)
        square = ((points - foot) ** 2).sum(1)
        within = (winding(self.triangles, still) > 0.5) & ~touching
        anchor = self.faces[face], weights
        place = placed(points, foot, safe_sqrt(square), self.radii[face], self.bands, within, anchor)
        normal = jnp.stack(self.triangles.normal, 1)[face]
        band = (self.bands[self.faces[face]] * weights).sum(1)
        lifted = jnp.where(place.share[:, None] > 0, place.lifted, foot + band[:, None] * normal)
        return place._replace(lifted=lifted, rise=((points - foot) * normal).sum(1) / band)

    def on_surface(self, values: Array, place: Place) -> Array:
        corners, weights = place.anchor
        return interpolate(values, corners, weights, place.foot[:, None] - self.vertices[corners])

    def above(self, sources: Array, points: Array) -> Array:
        near = boundary.within(points, self.centres, FAR * self.radii.max())
        far = functools.partial(three_point, self.nodes, self.triangles.area, sources)
        return either(near, functools.partial(exact, self.triangles, sources), far, points)


def placed(points: Any, foot: Any, height: Any, radius: Any, bands: Any, within: Any, anchor: Any) -> Place:
    """From each point's `foot` on a face of this `radius`, its `height`, and whether it is `within` the mesh."""
    xp, (corners, weights) = array_module(points), anchor
    # Interpolated between the vertices, the band is the same for all faces that share the foot.
    band = (bands[corners] * weights).sum(1)
    share = xp.where(within | (height <= CONTACT * radius), 0, xp.minimum(height / band, 1))
    lifted = foot + (points - foot) / xp.where(share > 0, share, 1)[:, None]
    return Place(within & (height > SLACK * radius), foot, lifted, share, anchor)


def closest(points: Any, corners: Any, margin: Any = 0) -> Any:
    """The barycentric coordinates of the point of each triangle closest to its partner in `points`.

    Those that are negative by no more than `margin` stay so.
    """
    xp = array_module(points)
    rays, edges = corners - points[:, None], xp.roll(corners, -1, axis=1) - corners
    normal = xp.cross(edges[:, 0], edges[:, 1])[:, None]
    opposite = xp.roll((xp.cross(rays, edges) * normal).sum(2) / (normal**2).sum(2), -1, axis=1)
    along = xp.clip(-(rays * edges).sum(2) / (edges**2).sum(2), 0, 1)
    edge = xp.linalg.norm(rays + along[..., None] * edges, axis=2).argmin(1)
    share = xp.take_along_axis(along, edge[:, None], 1)
    unit = xp.eye(3, dtype=points.dtype)
    on_edge = (1 - share) * unit[edge] + share * unit[(edge + 1) % 3]
    return xp.where((opposite >= -margin).all(1, keepdims=True), opposite, on_edge)


@jax.jit
def interpolate(at_vertices: Array, corners: Array, weights: Array, offsets: Array) -> Array:
    values = at_vertices[corners]
    values = values.at[..., 0].add((values[..., 1:] * offsets).sum(2) / 2)  # exact for a quadratic
    return (weights[..., None] * values).sum(1)


@jax.jit
def winding(triangles: boundary.Triangle, points: Array) -> Array:
    return boundary.sum_at(boundary.solid_angle, points, triangles, 1) / (4 * np.pi)


@jax.jit
def exact(triangles: boundary.Triangle, density: Array, points: Array) -> Array:
    def term(point: Any, source: Any) -> list[Array]:
        return [source[1] * part for part in boundary.triangle_field(point, source[0])]

    return jnp.stack(boundary.sum_at(term, points, (triangles, density / (4 * np.pi)), 1), 1)


@jax.jit
def three_point(nodes: Array, areas: Array, density: Array, points: Array) -> Array:
    return boundary.point_field(points, nodes, jnp.repeat(areas * density / (12 * np.pi), 3))
