"""A closed triangle mesh."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.spatial import KDTree

from jaxinv.core.errors import InputError, log
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import concrete
from jaxinv.potential._mesh import outside
from jaxinv.potential._mesh.panels import Panels, Sparse, corrections, matrices
from jaxinv.potential._mesh.topology import as_faces, close_pairs, closed, winding
from jaxinv.potential._shape import Evaluator, Place, Shape
from jaxinv_kernels import boundary
from jaxinv_kernels.arrays import array_module, bucket, pad

_NEAR = (
    4.0  # the one-point rules hold beyond this many radii of a face, from its centroid to its farthest corner
)


class Mesh(Shape):
    kind = "mesh"

    def __init__(self, points: np.ndarray, faces: np.ndarray) -> None:
        if points.ndim != 2:
            raise InputError(f"The vertices of a mesh must have the shape (n, 3), not {points.shape}.")
        self.points, self.given_faces = points, as_faces(faces, len(points))
        self._mesh = closed(points, self.given_faces)
        self.faces, self.origin = self._mesh.faces, self._mesh.vertices.mean(0)
        self.scale = float(np.linalg.norm(self._mesh.vertices - self.origin, axis=1).mean())
        self.vertices = (self._mesh.vertices - self.origin) / self.scale
        self._corners = self.vertices[self.faces]
        self._triangles = boundary.triangles(self._corners)
        self.nodes, self.areas = self._corners.mean(1), self._triangles.area
        self._radii = np.linalg.norm(self._corners - self.nodes[:, None], axis=2).max(1)
        self.node_normals, self._tree = np.stack(self._triangles.normal, 1), KDTree(self.nodes)
        log.info("Mesh of %d vertices and %d faces", len(self.vertices), len(self.faces))

    def operator(self, dense: bool) -> Any:
        count, offsets = len(self.faces), self._corners - self.nodes[:, None]
        if dense:
            check_memory(36.0 * count**2, f"A direct solve on {count} faces", "Choose the Krylov solver.")
        across = np.array(self._triangles.outward) * np.array(self._triangles.lengths)[:, None]
        spread = (offsets**2).sum((1, 2)) / 24
        arrays = self.vertices, self.faces, self.nodes, self.node_normals, self.areas, spread
        parts: list[Any] = [np.ascontiguousarray(array.T) for array in arrays]
        parts += [-np.roll(across, 1, axis=0) / (2 * self.areas), self._shares(offsets)]
        panels = Panels(*parts)
        by_centre = _entries(*close_pairs(self.nodes, _NEAR * self._radii, self._tree))
        by_vertex = _entries(*close_pairs(self.nodes, _NEAR * self._radii, KDTree(self.vertices))[::-1])
        panels = dataclasses.replace(panels, **corrections(panels, self._triangles, by_centre, by_vertex))
        return dataclasses.replace(panels, **matrices(panels)) if dense else panels

    def _around(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of `values` (face, corner, ...) over the corners that meet there."""
        columns = values.reshape(self.faces.size, -1).T
        sums = [np.bincount(self.faces.ravel(), column) for column in columns]
        return np.stack(sums, 1).reshape(-1, *values.shape[2:])

    @functools.cached_property
    def _vertex_normals(self) -> np.ndarray:
        # Max (1999): exact where the neighbours lie on a sphere.
        squares = np.array(self._triangles.lengths).T ** 2
        weights = self.areas[:, None] / (squares * np.roll(squares, -1, axis=1))
        normals = self._around(weights[..., None] * self.node_normals[:, None])
        return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)

    def _shares(self, offsets: np.ndarray) -> np.ndarray:
        """Weights of a local linear regression, which takes values from the centroids around a vertex to it."""
        up = self._vertex_normals[self.faces]
        level = offsets - (offsets * up).sum(2, keepdims=True) * up
        terms = np.concatenate([np.ones_like(level[..., :1]), level], axis=2)
        moments = self._around(terms[..., None] * terms[..., None, :])
        spread = np.trace(moments[:, 1:, 1:], axis1=1, axis2=2)[:, None, None]
        moments += 0.01 * spread * np.diag([0, 1, 1, 1])  # ridge damping of the slopes
        return np.ascontiguousarray((np.linalg.inv(moments)[:, 0][self.faces] * terms).sum(2).T)

    def stations(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Partial]:
        rows = self._mesh.face_rows
        if shape[-1:] == (len(self.points),):
            return self.points, Partial(_mean, self.given_faces[rows].T)
        if shape[-1:] == (len(self.given_faces),):
            return self.points[self.given_faces].mean(1), Partial(_mean, rows[None])
        raise InputError(
            f"The data need one value for each of the {len(self.points)} vertices or {len(self.given_faces)} faces, "
            f"but their shape is {shape}."
        )

    def normals(self) -> np.ndarray:
        return self._vertex_normals[KDTree(self._mesh.vertices).query(self.points)[1]]

    def contains(self, point: tuple[float, ...]) -> bool:
        local = (point - self.origin) / self.scale
        clear = (np.linalg.norm(self._corners - local, axis=2).min(1) > outside.SLACK * self._radii).all()
        return bool(clear and winding(self._corners, local) > 0.75)

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """At each vertex, the height below which the field is interpolated."""
        radii = np.repeat(self._radii[:, None], 3, axis=1)
        return outside.CLOSEST * self._around(radii) / self._around(np.ones_like(radii))

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        return self._radii + self._bands[self.faces].max(1)

    def locate(self, points: np.ndarray) -> Place:
        face, point = close_pairs(self.nodes, self._reach, KDTree(points))
        # Far from every face, any close one will do.
        face, point = np.r_[face, self._tree.query(points)[1]], np.r_[point, np.arange(len(points))]
        weights = outside.closest(points[point], self._corners[face])
        feet = np.einsum("nc,nck->nk", weights, self._corners[face])
        distances = np.linalg.norm(points[point] - feet, axis=1)
        order = np.lexsort((distances, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        face, foot, height = face[best], feet[best], distances[best]

        within = np.zeros(len(points), bool)
        boxed = ((points >= self.vertices.min(0)) & (points <= self.vertices.max(0))).all(1)
        if (doubt := np.flatnonzero(boxed & (height > outside.CONTACT * self._radii[face]))).size:
            with jax.enable_x64(True), concrete():
                windings = outside.winding(self._triangles, pad(points[doubt], bucket(len(doubt), least=32)))
            within[doubt] = np.asarray(windings)[: len(doubt)] > 0.5
        anchor = self.faces[face], weights[best]
        return outside.placed(points, foot, height, self._radii[face], self._bands, within, anchor)

    def on_surface(self, place: Place) -> Evaluator:
        corners, weights = place.anchor
        return outside.interpolate, (), [corners, weights, place.foot[:, None] - self.vertices[corners]]

    def above(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Evaluator]]:
        near = np.isfinite(self._tree.query(points, distance_upper_bound=outside.FAR * self._radii.max())[0])
        if near.any():
            yield near, (outside.exact, (self._triangles,), [points[near]])
        if not near.all():
            yield ~near, (outside.three_point, (self._gauss_nodes, self.areas), [points[~near]])

    @functools.cached_property
    def _gauss_nodes(self) -> np.ndarray:
        return ((self._corners + self.nodes[:, None]) / 2).reshape(-1, 3).T

    def exterior(self) -> Any:
        tables = (
            self.vertices,
            self.faces,
            self._triangles,
            self.nodes.T,
            self._bands,
            self._radii,
            self._reach,
        )
        return outside.Faces(*tables, self._gauss_nodes, np.array([0, 0, 2 * np.abs(self.vertices).max()]))


def _mean(taken: Any, data: Any) -> tuple[Any, Any]:
    return array_module(taken, data).asarray(data)[taken].mean(0), np.zeros((), data.dtype)


def _entries(rows: np.ndarray, columns: np.ndarray) -> Sparse:
    """Ones at these places, padded with zeros."""
    entries = Sparse(rows.astype(np.int32), columns.astype(np.int32), np.ones(len(rows)))
    return pad(entries, bucket(len(rows), steps=8), fill=0)
