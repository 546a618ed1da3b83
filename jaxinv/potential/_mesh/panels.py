"""The single layer on flat triangles, with one density on each.

The equation holds in the mean over each face, with the other faces' masses at their centroids (Tausch, Wang
and White, 2001). The mean is then a solid angle, and the potential converges with second order; imposed at the
centroids instead, the equation would give first order only.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.pytrees import pytree, static
from jaxinv.potential._solvers import Response
from jaxinv_kernels import boundary
from jaxinv_kernels.arrays import dot, in_blocks
from jaxinv_kernels.pairwise import pairwise_sum


class Sparse(NamedTuple):
    """Entries of a matrix. Repeated ones add up."""

    rows: Any
    columns: Any
    values: Any

    def add_to(self, total: Array, x: Array) -> Array:
        return total.at[self.rows].add(self.values * x[self.columns])


def _flux(face: Any, centre: Any) -> Array:
    return boundary.far_flux(face[:3], face[3:6], face[6], centre[:3])


def _potential(vertex: Any, face: Any) -> Array:
    return boundary.far_potential(vertex, face[:3], face[3])


@pytree
class Panels:
    """Far faces count as points; sparse corrections make the near ones exact. Fluxes count inwards."""

    vertices: Any  # (3, vertices)
    faces: Any  # this and the rest have the faces along their last axis
    centres: Any
    normals: Any
    areas: Any
    spread: Any  # see `boundary.far_potential`
    slopes: Any  # the gradient of each corner's linear function: (corner, axis, face)
    shares: Any  # what each face gives to the gradient at each of its corners
    near_flux: Any = None
    near_potential: Any = None
    diagonal: Any = None
    matrix: Any = None  # the two sums as dense matrices, if they are stored
    potential_matrix: Any = None
    single: bool = static(default=False)  # sum over the far faces in float32

    def weights(self) -> Array:
        return self.areas

    def project(self, values: Array) -> Array:
        return values

    def expand(self, vector: Array) -> Array:
        return vector

    def approximate(self) -> Self:
        return dataclasses.replace(self, single=True)

    def flux_pairs(self) -> tuple[Any, Any]:
        return (*self.centres, *self.normals, self.spread), (*self.centres,)

    def potential_pairs(self) -> tuple[Any, Any]:
        return (*self.vertices,), (*self.centres, self.spread)

    def _sum(self, kernel: Any, pairs: Any, near: Sparse, density: Array) -> Array:
        masses = self.areas * density / (4 * np.pi)
        dtype = jnp.float32 if self.single else density.dtype
        targets, sources = jax.tree.map(lambda x: x.astype(dtype), (pairs[0], (*pairs[1], masses)))
        far = pairwise_sum(lambda target, source: kernel(target, source) * source[-1], targets, sources)
        return near.add_to(far.astype(density.dtype), masses)

    def flux(self, density: Array) -> Array:
        if self.matrix is not None:
            return dot(self.matrix, density)
        return self._sum(_flux, self.flux_pairs(), self.near_flux, density) + self.diagonal * density

    def respond(self, density: Array) -> Response:
        if self.potential_matrix is not None:
            potential = dot(self.potential_matrix, density)
        else:
            potential = self._sum(_potential, self.potential_pairs(), self.near_potential, density)
        # The flux gives the normal derivative, jump included; the potential at the vertices gives the rest.
        along = (self.slopes * potential[self.faces][:, None]).sum(0)
        mass = dot(self.areas, density) / (4 * np.pi)
        return Response(potential, along - self.normals * self.flux(density), density, mass)

    def finish(self, response: Response) -> tuple[Array, Array]:
        """The potential and its gradient at the vertices, (vertices, 4), and the density."""
        parts = self.shares[..., None] * response.gradient.T
        gradient = jnp.zeros((len(response.potential), 3), parts.dtype).at[self.faces].add(parts)
        return jnp.column_stack([response.potential, gradient]), response.sources


def _take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@jax.jit
def corrections(panels: Panels, triangles: boundary.Triangle, by_centre: Sparse, by_vertex: Sparse) -> Any:
    """`near_flux`, `near_potential` and `diagonal`. The pairs come with values of 1, or 0 for padding."""

    def flux(pairs: Sparse) -> Array:
        face, centre = (_take(tree, index) for tree, index in zip(panels.flux_pairs(), pairs))
        exact = boundary.solid_angle(centre, _take(triangles, pairs.rows)) / panels.areas[pairs.rows]
        return jnp.where(pairs.rows == pairs.columns, 0, exact - _flux(face, centre)) * pairs.values

    def potential(pairs: Sparse) -> Array:
        vertex, face = (_take(tree, index) for tree, index in zip(panels.potential_pairs(), pairs))
        exact = boundary.triangle_field(vertex, _take(triangles, pairs.columns))[0]
        return (exact / panels.areas[pairs.columns] - _potential(vertex, face)) * pairs.values

    near_flux = by_centre._replace(values=in_blocks(flux, by_centre, 16384))
    near_potential = by_vertex._replace(values=in_blocks(potential, by_vertex, 16384))
    # By Gauss's law the whole flux of each face's mass is known. That fixes the singular entry.
    faces, centres = panels.flux_pairs()
    seen = pairwise_sum(lambda centre, face: _flux(face, centre) * face[-1], centres, (*faces, panels.areas))
    seen = Sparse(near_flux.columns, near_flux.rows, near_flux.values).add_to(seen, panels.areas)
    return {"near_flux": near_flux, "near_potential": near_potential, "diagonal": 1 - seen / (4 * np.pi)}


@jax.jit
def matrices(panels: Panels) -> dict[str, Any]:
    """`matrix` and `potential_matrix`."""

    def dense(kernel: Any, pairs: Any, near: Sparse) -> Array:
        far = kernel([x[:, None] for x in pairs[0]], pairs[1])
        return far.at[near.rows, near.columns].add(near.values) * panels.areas / (4 * np.pi)

    flux = dense(_flux, panels.flux_pairs(), panels.near_flux) + jnp.diag(panels.diagonal)
    potential = dense(_potential, panels.potential_pairs(), panels.near_potential)
    return {"matrix": flux, "potential_matrix": potential}
