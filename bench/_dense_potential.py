"""The equations of `jaxinv.potential` on a mesh, solved densely in NumPy and SciPy: one LU for all steps."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.spatial import KDTree


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def _solid_angle(rays: np.ndarray, r: np.ndarray) -> np.ndarray:
    a, b, c = (rays / np.maximum(r, 1e-300)[..., None]).transpose(1, 0, 2)
    return 2 * np.arctan2(_inner(a, np.cross(b, c)), 1 + _inner(a, b) + _inner(b, c) + _inner(c, a))


def _close(centres: np.ndarray, reach: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lists = KDTree(points).query_ball_point(centres, reach, workers=-1)
    return np.repeat(np.arange(len(centres)), [len(found) for found in lists]), np.concatenate(lists).astype(
        int
    )


def _lifted(points: np.ndarray, shift: float | np.ndarray = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Two factors with which one matrix product gives squared distances, less `shift`."""
    square, one = _inner(points, points), np.ones(len(points))
    return np.column_stack([points, square, one]), np.vstack([-2 * points.T, one, square - shift])


def recover(
    vertices: np.ndarray, faces: np.ndarray, gravity: np.ndarray, normal_gravity, rtol: float
) -> np.ndarray:
    """The disturbing potential at the vertices of a mesh that is star-shaped about the origin."""
    faces = np.where(np.linalg.det(vertices[faces])[:, None] > 0, faces, faces[:, ::-1])
    corners, count = vertices[faces], len(faces)
    centres, edges = corners.mean(1), corners - np.roll(corners, 1, axis=1)
    normals, lengths = np.cross(edges[:, 0], edges[:, 1]), np.linalg.norm(edges, axis=2)
    areas = np.linalg.norm(normals, axis=1) / 2
    normals /= 2 * areas[:, None]
    across, squares = np.cross(edges, normals[:, None]), ((corners - centres[:, None]) ** 2).sum(2)
    reach, spread = 4 * np.sqrt(squares.max(1)), squares.sum(1) / 24

    # The unknowns are the faces' masses over 4π. Blocks of rows stay in the cache.
    flux, potential = np.empty((count, count)), np.empty((len(vertices), count))
    (left, right), targets, sources = _lifted(centres), _lifted(vertices)[0], _lifted(centres, spread)[1]
    planes, points = (
        np.column_stack([-normals, _inner(centres, normals)]),
        np.vstack([centres.T, np.ones(count)]),
    )
    with np.errstate(all="ignore"):  # the singular entries are replaced below
        for rows in (slice(start, start + 8) for start in range(0, count, 8)):
            square = left[rows] @ right
            square *= np.sqrt(square)
            np.divide(planes[rows] @ points, square, out=flux[rows])
            np.divide(1, np.sqrt(targets[rows] @ sources), out=potential[rows])
    i, j = _close(centres, reach, centres)
    rays = corners[i] - centres[j, None]
    flux[i, j] = np.where(i == j, 0, _solid_angle(rays, np.sqrt(_inner(rays, rays))) / areas[i])
    flux[np.diag_indices(count)] = (4 * np.pi - areas @ flux) / areas
    j, i = _close(centres, reach, vertices)
    rays = corners[j] - vertices[i, None]
    r = np.sqrt(_inner(rays, rays))
    lines = np.log1p(2 * lengths[j] / np.maximum(r + np.roll(r, 1, axis=1) - lengths[j], 1e-16 * lengths[j]))
    exact = (_inner(rays, across[j]) / lengths[j] * lines).sum(1) - _inner(
        rays[:, 0], normals[j]
    ) * _solid_angle(rays, r)
    potential[i, j] = exact / areas[j]

    factors = lu_factor(flux.T, overwrite_a=True, check_finite=False)
    normal, slopes = normal_gravity(centres), -np.roll(across, 1, axis=1) / (2 * areas[:, None, None])
    disturbance = (gravity - np.linalg.norm(normal_gravity(vertices), axis=1))[faces].mean(1)
    measured = np.linalg.norm(normal, axis=1) + disturbance
    total, found = normal, np.zeros(len(vertices))
    while np.linalg.norm(measured - (size := np.linalg.norm(total, axis=1))) > rtol * np.linalg.norm(
        disturbance
    ):
        inward = _inner(normals, normal - total * (measured / size)[:, None])
        found = potential @ lu_solve(factors, inward, trans=1, check_finite=False)
        total = normal + np.einsum("fc,fck->fk", found[faces], slopes) - normals * inward[:, None]
    return found
