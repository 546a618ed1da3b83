"""Builds the quadtree of a fast multipole sum: its depth, its polynomials and its links."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from jaxinv.core.memory import check_memory
from jaxinv.core.pytrees import values_of
from jaxinv.fields.covariance._patches import morton, pack, ranges, runs
from jaxinv.fields.covariance._prior import Kernel
from jaxinv_kernels.multipole import Links, Side, Tree

_CHUNK, _TASK = 16, 64  # targets and sources in one near task
_BITS = 20  # the deepest tree
_RATE = np.log(3 + 8**0.5)  # each horizontal degree divides the error by e to this power
_PAIR, _CHUNK_TERM = 40.0, 200.0  # cost of a near pair, and of one polynomial on a chunk, in multiply-adds
_OFFSETS = [step for step in itertools.product(range(-3, 4), repeat=2) if max(map(abs, step)) > 1]


_Group = tuple[np.ndarray, np.ndarray, int]  # cells to add to, cells to start from, and their matrix


class _Basis(NamedTuple):
    degrees: np.ndarray  # (rank, 3)
    nodes: np.ndarray  # (rank, 3): where the kernel is sampled
    inverse: np.ndarray  # from values at the nodes to coefficients
    children: np.ndarray  # (4, rank, rank): from a child's moments to its parent's


class _Cells(NamedTuple):
    """The occupied cells of one level, in Morton order."""

    key: np.ndarray
    column: np.ndarray
    row: np.ndarray
    first: int = 0  # the number of the first among the cells of all levels

    def parents(self) -> "_Cells":
        starts = runs(self.key >> 2)[0]
        first = self.first + self.key.size
        return _Cells(self.key[starts] >> 2, self.column[starts] >> 1, self.row[starts] >> 1, first)

    def find(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The number of each cell, or -1 if it is empty."""
        key = morton(np.maximum(column, 0), np.maximum(row, 0))
        at = np.minimum(np.searchsorted(self.key, key), self.key.size - 1)
        return np.where((self.key[at] == key) & (column >= 0) & (row >= 0), self.first + at, -1)


def build(kernel: Kernel, targets: Any, sources: Any, tolerance: float) -> Tree:
    """A tree whose polynomials keep the terms above `tolerance` of the kernel between distant cells.

    Points are (east, north, up, kind) in NumPy arrays, and each of the two sets is of one kind.
    """
    sets = (targets, sources)
    corner = np.array([min(points[axis].min() for points in sets) for axis in (0, 1)])
    extent = 1.000001 * max(points[axis].max() - corner[axis] for points in sets for axis in (0, 1)) or 1.0
    level = values_of(kernel.planes.level)  # if it is not known, the tree must serve planes at any depth
    gap = 0.0 if level is None else targets[2].min() + sources[2].min() - 2 * np.max(level)
    order = int(np.ceil(-np.log(tolerance) / _RATE))

    def shapes(leaf: float) -> list[tuple[int, ...]]:
        # Draped sources can lie above distant targets. At worst, one is level with the middle of a cell.
        reliefs = [np.ptp(points[2]) for points in sets]
        return [_shape(order, relief, complex(max(gap, -relief / 2), leaf)) for relief in reliefs]

    leaf, depth = _size(sets, corner, extent, shapes)
    bases = [_basis(shape) for shape in shapes(leaf)]
    to, cells, _, _ = _side(targets, corner, leaf, bases[0], depth)
    start, source_cells, by_leaf, counts = _side(sources, corner, leaf, bases[1], depth)
    near = _near(to.leaf, cells[0], source_cells[0], by_leaf, counts)
    far = None
    if depth > 1:
        ranks = [len(basis.nodes) for basis in bases]
        needed = 16.0 * len(_OFFSETS) * (depth - 1) * ranks[0] * ranks[1]
        check_memory(needed, "The fast sum", "Split the points into groups of similar height.")
        widths = leaf * 2.0 ** np.arange(depth - 1)
        across = [_matrices(kernel, *(_placed(p, b, w) for p, b in zip(sets, bases)), w) for w in widths]
        size = int(np.clip(min(cells[0].key.size, source_cells[0].key.size) // 16, 8, 256))
        down = [(children, parents, corner) for parents, children, corner in _family(cells)[::-1]]
        far = (
            _links(_family(source_cells), bases[1].children, size),
            _links(_across(cells, source_cells), jnp.concatenate(across), size),
            _links(down, bases[0].children.transpose(0, 2, 1), size),
        )
    slot = np.empty(targets[0].size + 1, np.int32)
    slot[to.members.ravel()] = np.arange(to.members.size)
    return jax.device_put(Tree(to, start, far, *near, slot[:-1]))  # type: ignore[arg-type]


def _shape(order: int, relief: float, nearest: complex) -> tuple[int, ...]:
    """For each degree in height, the highest total degree in east and north that is still needed."""
    if relief < 1e-13 * abs(nearest):
        return (order,)
    pole = 1 + 2 * nearest / relief  # the singularity, seen from the interval -1..1
    rate = np.log(abs(pole + np.sqrt(pole - 1) * np.sqrt(pole + 1)))
    return tuple(int(degree) for degree in np.arange(order + 0.5, 0, -max(rate / _RATE, 0.02)))


def _size(sets: Any, corner: np.ndarray, extent: float, shapes: Any) -> tuple[float, int]:
    """The leaf's width and the tree's depth that cost least."""
    options = []
    for box in (extent, extent * 2**0.5):
        keys = [np.sort(morton(*((p[a] - corner[a]) * (2**_BITS / box) for a in (0, 1)))) for p in sets]
        counts = [np.ones(key.size, int) for key in keys]
        table = []
        for depth in range(_BITS, -1, -1):
            starts = [runs(key)[0] for key in keys]
            keys = [key[first] for key, first in zip(keys, starts)]
            counts = [np.add.reduceat(count, first) for count, first in zip(counts, starts)]
            at = np.minimum(np.searchsorted(keys[1], keys[0]), keys[1].size - 1)
            beside = np.where(keys[1][at] == keys[0], counts[1][at], 0) * min(9, 4**depth)
            chunks = [-(-count // _CHUNK) for count in counts]
            pairs = float(chunks[0] @ (beside + _TASK // 2)) * _CHUNK
            table.append((depth, pairs, min(k.size for k in keys), [c.sum() for c in chunks]))
            keys = [key >> 2 for key in keys]
        links = 0.0
        for depth, pairs, cells, sizes in table[::-1]:
            ranks = [sum((n + 1) * (n + 2) // 2 for n in shape) for shape in shapes(box / 2**depth)]
            links += (27 * cells + 1500) * (depth > 1)  # 1500 is the cost of making a level's matrices
            far = links * ranks[0] * ranks[1] + _CHUNK_TERM * np.dot(sizes, ranks) * (depth > 1)
            options.append((_PAIR * pairs + far, box / 2**depth, depth))
    return min(options)[1:]


@functools.lru_cache(maxsize=16)
def _basis(shape: tuple[int, ...]) -> _Basis:
    kept = [(i, j, k) for k, top in enumerate(shape) for i in range(top + 1) for j in range(top + 1 - i)]
    degrees = np.array(kept)

    def values(points: np.ndarray) -> np.ndarray:
        return np.prod([chebvander(x, degree.max())[:, degree] for x, degree in zip(points.T, degrees.T)], 0)

    axes = [np.cos(np.pi * (np.arange(n) + 0.5) / n) for n in (shape[0] + 2, shape[0] + 2, len(shape))]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    nodes = grid[linalg.qr(values(grid).T, mode="r", pivoting=True)[1][: len(degrees)]]  # well spread out
    inverse = np.linalg.inv(values(nodes))
    corners = [(x, y, 0) for y in (-0.5, 0.5) for x in (-0.5, 0.5)]
    children = np.stack([inverse @ values(nodes * [0.5, 0.5, 1] + corner) for corner in corners])
    return _Basis(degrees, nodes, inverse, children)


def _placed(points: Any, basis: _Basis, width: float) -> tuple[list[Any], np.ndarray]:
    """The nodes of a cell about its centre, and the basis's inverse."""
    x, y, z = basis.nodes.T
    up = points[2].min() + (z + 1) / 2 * np.ptp(points[2])
    return [x * width / 2, y * width / 2, up, points[3][:1]], basis.inverse


@jax.jit
def _matrices(kernel: Kernel, targets: Any, sources: Any, width: float) -> jax.Array:
    def one(offset: jax.Array) -> jax.Array:
        x, y, z, kind = (axis[:, None] for axis in sources[0])
        sampled = kernel(targets[0], (x + offset[0] * width, y + offset[1] * width, z, kind))
        return jnp.linalg.multi_dot([sources[1], sampled, targets[1].T], precision="highest")

    return jax.lax.map(one, jnp.asarray(_OFFSETS))


def _side(
    points: Any, corner: np.ndarray, leaf: float, basis: _Basis, depth: int
) -> tuple[Side, Any, Any, Any]:
    """The chunks, the cells of each level, the points leaf by leaf, and each leaf's number of points."""
    x, y = ((points[axis] - corner[axis]) / leaf for axis in (0, 1))
    column, row = x.astype(np.int64), y.astype(np.int64)
    key = morton(column, row)
    by_leaf = np.argsort(key).astype(np.int32)
    starts, counts = runs(key[by_leaf])
    index, owner = pack(by_leaf, counts, _CHUNK)
    z = (points[2] - points[2].min()) / (np.ptp(points[2]) or 1.0)
    local = 2 * np.stack([(x - column)[index], (y - row)[index], z[index]], axis=1) - 1
    pairs, which = np.unique(basis.degrees[:, 1:], axis=0, return_inverse=True)
    terms = basis.degrees[:, 0] * len(pairs) + which.ravel()
    levels = [_Cells(*(axis[by_leaf[starts]] for axis in (key, column, row)))]
    for _ in range(depth - 2):
        levels.append(levels[-1].parents())
    sizes = np.zeros((0, sum(level.key.size for level in levels), *(basis.degrees.max(axis=0)[1:] + 1)))
    return Side(index, owner, local, terms, pairs.T, sizes), levels, by_leaf, counts  # type: ignore[arg-type]


def _near(
    leaf: Any, cells: _Cells, sources: _Cells, by_leaf: np.ndarray, counts: np.ndarray
) -> tuple[Any, Any]:
    """The tasks of the near field: a chunk of targets, and a list of sources in the leaves that touch its own."""
    steps = itertools.product((-1, 0, 1), repeat=2)
    beside = np.stack([sources.find(cells.column + i, cells.row + j) for i, j in steps], axis=1)
    lengths = np.where(beside >= 0, counts[beside], 0)
    totals = lengths.sum(axis=1)
    rows = -(-totals // _TASK)
    check_memory(8.0 * _TASK * rows[leaf].sum(), "The fast sum", "Average the stations that nearly coincide.")
    neighbours = by_leaf[ranges((np.cumsum(counts) - counts)[beside].ravel(), lengths.ravel())]
    lists, _ = pack(neighbours, totals, _TASK)
    chunk = np.repeat(np.arange(leaf.size, dtype=np.int32), rows[leaf])
    tasks = lists[ranges((np.cumsum(rows) - rows)[leaf], rows[leaf])]
    return (chunk, tasks) if chunk.size else (np.zeros(1, np.int32), np.full((1, _TASK), -1, np.int32))


def _across(targets: list[_Cells], sources: list[_Cells]) -> list[_Group]:
    """For each level and offset, the pairs of cells that do not touch although their parents do."""
    groups: list[_Group] = []
    for (cells, others), (i, j) in itertools.product(zip(targets, sources), _OFFSETS):
        column, row = cells.column + i, cells.row + j
        related = (abs((column >> 1) - (cells.column >> 1)) < 2) & (abs((row >> 1) - (cells.row >> 1)) < 2)
        found = np.where(related, others.find(column, row), -1)
        groups.append((cells.first + np.flatnonzero(found >= 0), found[found >= 0], len(groups)))
    return groups


def _family(levels: list[_Cells]) -> list[_Group]:
    """Parents and their children in each corner, from the leaves up."""
    groups = []
    for (cells, parents), corner in itertools.product(zip(levels, levels[1:]), range(4)):
        own = np.flatnonzero(cells.key & 3 == corner)
        groups.append((parents.find(cells.column[own] >> 1, cells.row[own] >> 1), cells.first + own, corner))
    return groups


def _links(groups: list[_Group], matrices: Any, size: int) -> Links:
    groups = [*groups, (np.array([-1]), np.array([0]), 0)]  # so that there is a step
    counts = np.array([group[0].size for group in groups])
    (to, which), (start, _) = (pack(np.concatenate([g[i] for g in groups]), counts, size) for i in (0, 1))
    return Links(np.where(to < 0, 2**30, to), start, np.array([g[2] for g in groups])[which], matrices)  # type: ignore[arg-type]
