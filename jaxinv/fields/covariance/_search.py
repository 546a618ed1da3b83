"""The nearest stations to points that lie much closer together than the stations do, as a fine grid's nodes can."""

import numpy as np
from scipy.spatial import cKDTree

_SIDE = 0.8  # of a tile, over the usual distance to the last neighbour
_SLOTS = 64  # the most candidates, whose numbers go into the last bits of their distances
_SHARED = 5  # points in a tile, from which it pays


def in_tiles(tree: cKDTree, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances from `points` to `count` of their nearest in the `tree`, in order, and their numbers.

    The points of one square tile choose among the neighbours of its centre. Those that could have a nearer one
    elsewhere ask the tree themselves.
    """

    def asked(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, near = tree.query(points, range(1, count + 1))
        return distance**2, near

    wide = 3 * count
    if len(points) < 1000 or wide > min(tree.n, _SLOTS):
        return asked(points)
    if not (side := _SIDE * np.median(asked(points[:: len(points) // 16])[0][:, -1]) ** 0.5) > 0:
        return asked(points)
    column, row = np.minimum((points - points.min(axis=0)) / side, 2**30).astype(np.int64).T
    _, tile, sizes = np.unique(column + (row << 32), return_inverse=True, return_counts=True)
    if sizes.mean() < _SHARED:
        return asked(points)
    centres = np.stack([np.bincount(tile, axis) / sizes for axis in points.T], axis=1)
    reach, candidates = tree.query(centres, wide)
    own = points - centres[tile]
    offsets = ((tree.data[candidates] - centres[:, None]) / side).astype(np.float32)
    east, north = (offsets[tile, :, at] - (own[:, at, None] / side).astype(np.float32) for at in (0, 1))
    # Positive floats sort as their bits do. Only distances that agree to five digits can change places.
    keys = (east * east + north * north).view(np.int32) & -_SLOTS | np.arange(wide, dtype=np.int32)
    near = candidates.ravel()[tile[:, None] * wide + np.sort(keys, axis=1)[:, :count] % _SLOTS]
    square = np.add(*((tree.data.ravel()[2 * near + at] - points[:, at, None]) ** 2 for at in (0, 1)))
    unsure = np.sqrt(square[:, -1]) + np.hypot(*own.T) > reach[tile, -1]
    square[unsure], near[unsure] = asked(points[unsure])
    return square, near
