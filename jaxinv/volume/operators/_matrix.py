"""The matrix of a stored operator: the field of every cell at every station."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.programs import on_one_cpu, program_for
from jaxinv.core.threads import on_all_cores
from jaxinv.volume._mesh import Mesh
from jaxinv_kernels import cells
from jaxinv_kernels.arrays import pad
from jaxinv_kernels.cells import Terms

_NEAR = 8  # longest sides of a cell, within which even a float32 matrix takes the exact kernel
_BLOCK = 2**20  # entries that a core computes in one call
_ALIGNMENT = 64  # bytes, at which JAX takes NumPy's memory without a copy


def matrices(
    mesh: Mesh, edges: Any, points: Any, weights: np.ndarray, terms: Terms, dtype: Any
) -> list[Array]:
    """One matrix for each row of `weights`. `edges` and `points` are those of the mesh and the stations, centred."""
    dtype, window, count = np.dtype(dtype), _window(mesh), len(points[0])
    windowed = dtype == np.float32 and 2 * np.prod(window) < mesh.size
    rows = functools.partial(_rows, terms=terms, dtype=dtype.name, window=window if windowed else None)
    if not on_one_cpu():
        return list(rows(edges, points, weights))
    size = int(np.clip(_BLOCK // (mesh.size * len(weights)), 1, 32))
    padded = pad(points, multiple=size)
    filled = [_aligned((count, mesh.size), dtype) for _ in weights]

    def fill(start: int) -> None:
        blocks = rows(edges, tuple(axis[start : start + size] for axis in padded), weights)
        for matrix, block in zip(filled, blocks):
            matrix[start : start + size] = np.asarray(block)[: count - start]

    on_all_cores(fill, range(0, count, size))
    return [jax.device_put(matrix, may_alias=True) for matrix in filled]


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _window(mesh: Mesh) -> tuple[int, ...]:
    """The most cells along easting, northing and upward that are near one station."""
    span = 2 * _NEAR * max(np.diff(edges).max() for edges in mesh.edges)
    centres = [part.ravel() for part in mesh.centres]
    return tuple(int((part.searchsorted(part + span) - np.arange(len(part))).max()) for part in centres)


@program_for("pairwise on one core")
def _rows(edges: Any, points: Any, weights: Array, *, terms: Terms, dtype: str, window: Any) -> list[Array]:
    """With a `window`, the exact kernel is taken only in so many cells round each station, and the moments beyond."""
    sides, centres = [jnp.diff(edge) for edge in edges], [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    reach = _NEAR * jnp.concatenate(sides).max()

    def narrow(axes: list[Array]) -> list[Array]:
        return _planes([axis.astype(np.float32) for axis in axes])

    def row(point: Any) -> list[Array]:
        if window is None:
            return [part.astype(dtype).ravel() for part in _exact(edges, point, terms, weights)]
        x = [centre - at for centre, at in zip(centres, point)]
        starts = [jnp.minimum((part <= -reach).sum(), len(part) - size) for part, size in zip(x, window)]
        nodes = [lax.dynamic_slice_in_dim(edge, at, n + 1) for edge, at, n in zip(edges, starts, window)]

        def joined(near: Array, weights: Array) -> Array:
            moments = functools.partial(cells.distant, terms=terms, weights=weights.astype(np.float32))
            far = cells.unpadded(cells.unfused(moments, narrow(x), narrow(sides)), (len(x[1]), len(x[0])))
            return cells.unfused(
                lambda near: lax.dynamic_update_slice(far, near, starts[::-1]), near.astype(dtype)
            ).ravel()

        return list(map(joined, _exact(nodes, point, terms, weights), weights))

    return lax.map(row, points)


def _planes(axes: Any) -> list[Array]:
    """Coordinates that broadcast to a 3-D grid: one flat plane and a column of levels, which fit in the cache."""
    return [*cells.flat_grid(axes[:2]), axes[2][:, None]]


def _exact(edges: Any, point: Any, terms: Terms, weights: Array) -> list[Array]:
    """The fields of the cells for each row of weights. Several rows share the work of each term."""
    if len(weights) == 1:
        sums = [cells.tabulate(_planes(edges), point, terms, weights[0])]
    else:
        each = [cells.tabulate(_planes(edges), point, (term,), jnp.ones(1)) for term in terms]
        sums = [
            cells.unfused(lambda row: functools.reduce(jnp.add, map(jnp.multiply, row, each)), row)
            for row in weights
        ]
    return [cells.difference(cells.unpadded(values, (len(edges[1]), len(edges[0])))) for values in sums]
