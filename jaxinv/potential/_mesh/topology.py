"""Checks that triangles bound a body, and turns them to face outwards."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxinv.core.errors import InputError, log

_COUNTING = "(counting from 0)"


class ClosedMesh(NamedTuple):
    """A sound mesh: coincident vertices are merged, and unused ones and collapsed faces are dropped."""

    vertices: np.ndarray
    faces: np.ndarray
    vertex_rows: np.ndarray  # where each vertex and each face stood in the input
    face_rows: np.ndarray


def as_faces(faces: Any, count: int) -> np.ndarray:
    """`faces` as rows of three indices below `count`."""
    if faces.ndim != 2 or faces.shape[1] != 3 or (faces != np.round(faces)).any():
        raise InputError(f"faces must be rows of three vertex indices, but its shape is {faces.shape}.")
    if (bad := np.flatnonzero(((faces < 0) | (faces >= count)).any(1))).size:
        raise InputError(
            f"Face {bad[0]} names the vertices {faces[bad[0]].astype(int).tolist()}, but indices run from 0 "
            f"to {count - 1}."
        )
    return faces.astype(np.int64)


def close_pairs(centres: np.ndarray, reach: np.ndarray, tree: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) for which point j of `tree` lies within `reach[i]` of `centres[i]`."""
    classes, pairs = np.floor(3 * np.log2(reach / reach.min())), []
    for level in np.unique(classes):
        members = np.flatnonzero(classes == level)
        own = KDTree(centres[members])
        found = own.sparse_distance_matrix(tree, reach[members].max(), output_type="ndarray")
        rows = members[found["i"]]
        keep = found["v"] <= reach[rows]
        pairs.append(np.stack([rows[keep], found["j"][keep]]))
    return tuple(np.concatenate(pairs, axis=1))


def closed(points: np.ndarray, faces: np.ndarray) -> ClosedMesh:
    """Refuse a mesh that is open, branches, crosses itself or has a cavity."""
    twins = KDTree(points).query_pairs(1e-12 * np.ptp(points, axis=0).max(), output_type="ndarray")
    label = _components(len(points), *twins.T)
    merged = np.unique(label, return_index=True)[1][label][faces]
    face_rows = np.flatnonzero((merged != np.roll(merged, 1, axis=1)).all(1))
    if len(face_rows) < 4:
        raise InputError(f"The mesh is open: it has {len(face_rows)} proper faces, and needs at least 4.")
    vertex_rows, kept = np.unique(merged[face_rows], return_inverse=True)
    vertices = points[vertex_rows]
    mesh = ClosedMesh(vertices - vertices.mean(0), kept.reshape(-1, 3), vertex_rows, face_rows)
    a, b, c = mesh.vertices[mesh.faces].transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    areas = np.linalg.norm(normals, axis=1)
    if (flat := np.flatnonzero(areas <= 1e-10 * (_inner(b - a, b - a) + _inner(c - a, c - a)))).size:
        raise InputError(f"Face {face_rows[flat[0]]} {_COUNTING} has no area: its corners lie on one line.")
    normals /= areas[:, None]

    left, right, opposed = _neighbours(mesh)
    count = len(face_rows)
    # The orientation double cover: each face appears as given and turned. An orientable part gives two sheets.
    partners = np.r_[right + count * ~opposed, right + count * opposed]
    sheet = _components(2 * count, np.r_[left, left + count], partners)
    folded = np.flatnonzero(_inner(normals[left], normals[right]) * np.where(opposed, 1, -1) < -1 + 1e-12)
    crossing = (left[folded[0]], right[folded[0]]) if folded.size else _crossing(mesh, normals)
    if crossing is not None:
        first, second = sorted(face_rows[list(crossing)])
        raise InputError(f"The mesh intersects itself at faces {first} and {second} {_COUNTING}.")
    if (sheet[:count] == sheet[count:]).any():
        raise InputError("The mesh has only one side, so it intersects itself and bounds no body.")
    part = np.unique(np.minimum(sheet[:count], sheet[count:]), return_inverse=True)[1]
    sign = np.where(sheet[:count] < sheet[count:], 1, -1)
    sign = sign * np.sign(np.bincount(part, sign * _inner(a, normals) * areas))[part]
    if (sign < 0).any():
        log.info("Turned %d of %d faces to face outwards", (sign < 0).sum(), count)
    turned = np.where(sign[:, None] < 0, mesh.faces[:, ::-1], mesh.faces)
    corners = mesh.vertices[turned]
    for first in np.unique(part, return_index=True)[1]:
        if winding(corners[part != part[first]], corners[first].mean(0)) > 0.5:
            raise InputError(
                f"The part of the mesh with face {face_rows[first]} {_COUNTING} lies inside another. Keep "
                "only the outer surface."
            )
    return ClosedMesh(vertices, turned, vertex_rows, face_rows)


def winding(corners: np.ndarray, point: np.ndarray) -> float:
    """1 if outward-facing triangles enclose `point`, and 0 if they do not."""
    rays = corners - point
    a, b, c = (rays / np.linalg.norm(rays, axis=2, keepdims=True)).transpose(1, 0, 2)
    halves = np.arctan2(_inner(a, np.cross(b, c)), 1 + _inner(a, b) + _inner(b, c) + _inner(c, a))
    return float(halves.sum() / (2 * np.pi))


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def _neighbours(mesh: ClosedMesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two faces at each edge, and whether they run along it in opposite directions, as they should."""
    start, end = mesh.faces.ravel(), np.roll(mesh.faces, -1, axis=1).ravel()
    keys = np.minimum(start, end) * len(mesh.vertices) + np.maximum(start, end)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    for bad, fault, remedy in (
        (counts == 1, "is open: {} edges belong to one face only", "Close its holes."),
        (counts > 2, "branches: {} edges belong to more than two faces", "Remove repeated and inner faces."),
    ):
        if bad.any():
            edge = first[bad].min()
            ends = mesh.vertex_rows[[start[edge], end[edge]]]
            raise InputError(
                f"The mesh {fault.format(bad.sum())}, the first between vertices {ends[0]} and {ends[1]} "
                f"{_COUNTING}. {remedy}"
            )
    one, other = np.argsort(keys).reshape(-1, 2).T
    return one // 3, other // 3, start[one] != start[other]


def _crossing(mesh: ClosedMesh, normals: np.ndarray) -> tuple[int, int] | None:
    """Two faces of which one has an edge that meets the other away from their common vertices."""
    corners = mesh.vertices[mesh.faces]
    centres = corners.mean(1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
    i, j = close_pairs(centres, 2 * radii, KDTree(centres))
    gap = centres[i] - centres[j]
    once = (radii[i] > radii[j]) | ((radii[i] == radii[j]) & (i < j))
    keep = once & (_inner(gap, gap) <= (radii[i] + radii[j]) ** 2)
    i, j = np.r_[i[keep], j[keep]], np.r_[j[keep], i[keep]]
    heights = _inner(corners[i], normals[j, None]) - _inner(centres, normals)[j, None]
    heights[np.abs(heights) < 1e-9 * radii[j, None]] = 0
    own, other = mesh.faces[i], mesh.faces[j]
    free = (own != other[:, :1]) & (own != other[:, 1:2]) & (own != other[:, 2:])
    following = np.roll(heights, -1, axis=1)
    pierces = (heights * following <= 0) & (heights != following)
    pair, k = np.nonzero(pierces & free & np.roll(free, -1, axis=1))
    i, j, share = i[pair], j[pair], heights[pair, k] / (heights - following)[pair, k]
    hit = corners[i, k] + share[:, None] * (corners[i, (k + 1) % 3] - corners[i, k])
    rays = corners[j] - hit[:, None]
    sides = _inner(np.cross(rays, np.roll(rays, -1, axis=1)), normals[j, None])
    found = np.flatnonzero((sides >= -1e-12 * radii[j, None] ** 2).all(1))
    return (i[found[0]], j[found[0]]) if found.size else None
