"""The attraction of a grid of columns: exact prisms near each station, and ever larger blocks farther out.

A column from the base level to the ground attracts as G ρ ∫ (1/R at its top − 1/R at its base) dA. A block of
columns is therefore two surfaces, and each is replaced by its mass, centroid and second moments. The Earth's
curvature is a small term that is added to each column and block.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.programs import program_for
from jaxinv.core.threads import on_all_cores
from jaxinv_kernels.arrays import pad
from jaxinv_kernels.elementary import fusible, log1p_ratio
from jaxinv_kernels.prisms import Prism

RADIUS = 6_371_000.0
"""Of the sphere that stands for the Earth, in metres."""

_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_STEP = 8  # stations in each step of the compiled loop
_PART = 256  # stations in each call of it
_STRIP = 32  # rows of the grid whose moments are summed at once, so that they stay in the cache

Covariance = dict[tuple[int, int], Array]


class Columns(NamedTuple):
    """A grid of columns that stand on the level 0. Its arrays run along (northing, easting)."""

    edges: list[np.ndarray]  # rising, in metres of the map
    heights: np.ndarray
    weights: np.ndarray  # the density that a column adds, or under the level 0 takes away


class Stations(NamedTuple):
    """Where the attraction is wanted. The last axis of each array runs over the stations."""

    point: Any  # easting and northing on the map, and height
    cell: Any  # the nearest column's index along easting and northing
    stretch: Any  # metres on the ground for each metre of the map, along easting and northing
    level: Any  # a height that stands in for that of the station's own column, or with `levelled` for all
    lifted: Any  # whether the station's own column takes that height


def attraction(
    stations: Stations,
    columns: Columns,
    reach: tuple[int, int],
    *,
    curved: bool = False,
    levelled: bool = False,
) -> np.ndarray:
    """The downward attraction of the columns, divided by G.

    A block counts as a whole once it lies more than `reach` of its widths from the station, along easting or
    northing. `levelled` is for columns of no height: each station sees them raised to its own `level`.
    """
    grid = jax.device_put((columns, *_pyramid(columns, reach)))
    # Stations in the order of their cells read nearly the same blocks, which then stay in the cache.
    order = np.lexsort(stations.cell)
    ordered = pad(jax.tree.map(lambda values: values[..., order], stations), multiple=_PART, axis=-1)

    def part(start: int) -> np.ndarray:
        some = jax.tree.map(lambda values: values[..., start : start + _PART], ordered)
        return np.asarray(_attraction(some, *grid, reach=reach, curved=curved, levelled=levelled))

    result = np.empty(len(order))
    result[order] = np.concatenate(on_all_cores(part, range(0, len(order), _PART)))[: len(order)]
    return result


def one_column(stations: Stations, edges: list[np.ndarray]) -> np.ndarray:
    """For G ρ = 1, the attraction of one prism that covers the grid, from the level 0 to each station's `level`."""
    # The formula is the plain sum over the corners. It needs no compiling, and so wide a prism loses few digits.
    x, y = ((edges[axis][[0, -1], None] - stations.point[axis]) * stations.stretch[axis] for axis in (0, 1))
    z = np.abs([stations.point[2], stations.level - stations.point[2]]) + 1e-12  # never exactly on a face
    total = np.zeros(len(stations.level))
    for i, j, k in itertools.product((0, 1), repeat=3):
        a, b, c = x[i], y[j], z[k]
        logarithms = a * np.arcsinh(b / np.hypot(a, c)) + b * np.arcsinh(a / np.hypot(b, c))
        total -= (-1) ** (i + j + k) * (logarithms - c * np.arctan2(a * b, c * np.sqrt(a**2 + b**2 + c**2)))
    return total


def _pyramid(columns: Columns, reach: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Blocks of 2, 4, 8, ... columns a side: a table of mass, centroid and covariance, and for each size its
    first entry in the table and its numbers of blocks along easting and northing.
    """
    counts = [(np.array(columns.heights.shape[::-1]) + 1) // 2]
    while (counts[-1] > 2 * np.array(reach)).any():
        counts.append((counts[-1] + 1) // 2)
    starts = np.cumsum([0, *np.prod(counts, axis=1)])
    table = np.empty((10, starts[-1]))
    sums = [
        table[:, start:end].reshape(10, *count[::-1]) for start, end, count in zip(starts, starts[1:], counts)
    ]

    def fill(row: int) -> None:
        sums[0][:, row // 2 : (row + _STRIP) // 2] = _moments(columns, slice(row, row + _STRIP))

    def centre(start: int) -> None:
        part = table[:, start : start + 2**14]
        part[1:] /= np.where(part[0] > 0, part[0], 1)
        part[4:] -= [part[1 + i] * part[1 + j] for i, j in _PAIRS]

    on_all_cores(fill, range(0, len(columns.heights), _STRIP))
    for fine, coarse in itertools.pairwise(sums):
        for moment in range(10):
            coarse[moment] = _halve(fine[moment])
    on_all_cores(centre, range(0, starts[-1], 2**14))
    return table, np.column_stack([starts[:-1], counts])


def _moments(columns: Columns, rows: slice) -> list[np.ndarray]:
    """Over some rows, the mass of the tops of each 2 × 2 columns, and its first and second moments."""
    x, y = ((edge[1:] + edge[:-1]) / 2 for edge in columns.edges)
    place = x, y[rows, None], columns.heights[rows]
    widths = np.diff(columns.edges[0]), np.diff(columns.edges[1])[rows, None], 0.0
    mass = columns.weights[rows] * widths[0] * widths[1]
    second = (place[i] * place[j] + widths[i] ** 2 / 12 if i == j else place[i] * place[j] for i, j in _PAIRS)
    return [_halve(mass * factor) for factor in (1.0, *place, *second)]


def _halve(values: np.ndarray) -> np.ndarray:
    """The sums of 2 × 2 entries. An odd row or column at the end stands alone."""
    rows = values[::2].copy()
    rows[: len(values) // 2] += values[1::2]
    result = rows[:, ::2].copy()
    result[:, : rows.shape[1] // 2] += rows[:, 1::2]
    return result


def _window(cell: Array, counts: Any, reach: tuple[int, int]) -> tuple[list[Array], Array]:
    """The blocks whose parents are within reach of the parent of `cell`: their indices, and which exist."""
    steps = [step.ravel() for step in np.meshgrid(*(np.arange(-2 * far, 2 * far + 2) for far in reach))]
    index = [(cell[axis] & ~1) + steps[axis] for axis in (0, 1)]
    exists = (index[0] >= 0) & (index[0] < counts[0]) & (index[1] >= 0) & (index[1] < counts[1])
    return [jnp.clip(part, 0, count - 1) for part, count in zip(index, counts)], exists


def _surface(x: list[Array], covariance: Covariance) -> Array:
    """The mean of 1 / R over a cloud whose centroid is at `x`, to second order."""
    square = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
    inverse = fusible(1 / jnp.where(square > 0, square, 1))
    along = sum((2 - (i == j)) * value * x[i] * x[j] for (i, j), value in covariance.items())
    trace = sum(value for (i, j), value in covariance.items() if i == j)
    return jnp.sqrt(inverse) * (1 + 0.5 * inverse * (3 * along * inverse - trace))


def _curvature(square: Array, base: Array, top: Array) -> Array:
    """What the sphere adds to the attraction of a thin column, for a unit of density and area, times the radius.

    `square` is the column's horizontal distance squared, and `base` and `top` are heights above the station. For
    mass at a height d and a distance R, Newton's law on a sphere exceeds that on a plane by
    (1/2R − d²/R³ − 3d⁴/2R⁵) / radius, to first order in d / radius. This is its integral over d.
    """
    low, high = fusible(jnp.sqrt(square + base**2)), fusible(jnp.sqrt(square + top**2))
    below, above = base + low, top + high
    logarithm = jnp.sign(top - base) * log1p_ratio(jnp.abs(above - below), jnp.minimum(above, below))
    lower, upper = fusible(base / low), fusible(top / high)
    return 2.5 * (upper - lower) + 0.5 * (upper**3 - lower**3) - 2 * logarithm


def _near(at: Stations, columns: Any, reach: tuple[int, int], curved: bool, levelled: bool) -> Array:
    """The attraction of each column in the window about each station, as a prism."""
    (i, j), exists = _window(at.cell, columns.heights.shape[::-1], reach)
    top, up = columns.heights[j, i], at.point[2]
    own = at.lifted & (i == at.cell[0]) & (j == at.cell[1]) & (top * at.level >= 0)
    top = jnp.where(own | levelled, at.level, top)
    west, east, south, north = (
        (columns.edges[axis][index + end] - at.point[axis]) * at.stretch[axis]
        for axis, index in enumerate((i, j))
        for end in (0, 1)
    )
    bounds = west, east, south, north, top.clip(max=0), top.clip(min=0)
    pull = -jnp.sign(top) * Prism([jnp.zeros_like(up), jnp.zeros_like(up), up], bounds).derivative((2,))
    if curved:
        # The column shrinks to a line. Under the station, that line is moved out to a typical distance of its mass.
        area = (east - west) * (north - south)
        square = jnp.maximum(((west + east) ** 2 + (south + north) ** 2) / 4, area / 9)
        pull += area * _curvature(square, -up, top - up) / (RADIUS + up)
    return jnp.where(exists, columns.weights[j, i] * pull, 0)


def _far(at: Stations, blocks: list[Array], curved: bool, levelled: bool) -> Array:
    """The attraction of blocks, given by their entries in the table, as two surfaces each."""
    mass, east, north, top, *moments = blocks
    up, stretch = at.point[2], [*at.stretch, 1.0]
    x, y = (east - at.point[0]) * stretch[0], (north - at.point[1]) * stretch[1]
    z = (top + at.level if levelled else top) - up
    covariance = {(i, j): value * (stretch[i] * stretch[j]) for (i, j), value in zip(_PAIRS, moments)}
    flat = {pair: value for pair, value in covariance.items() if 2 not in pair}
    pull = _surface([x, y, z], flat if levelled else covariance) - _surface([x, y, -up], flat)
    if curved:
        # The block shrinks to a line too, moved a little to allow for its width and for the slope of its top.
        square = x**2 + y**2 - (flat[0, 0] + flat[1, 1]) / 2
        square = jnp.where(square > 0, square, 1)
        slope = fusible((covariance[0, 2] * x + covariance[1, 2] * y) / square)
        pull += _curvature(square, -up, z - slope) / (RADIUS + up)
    return mass * (stretch[0] * stretch[1]) * pull


@program_for("pairwise on one core")
def _attraction(
    stations: Stations,
    columns: Any,
    table: Array,
    levels: Array,
    *,
    reach: tuple[int, int],
    curved: bool,
    levelled: bool,
) -> Array:
    def add(at: Stations, total: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        (first, *counts), block = level[0], at.cell >> level[1]
        (i, j), exists = _window(block, counts, reach)
        apart = (jnp.abs(i - block[0]) > reach[0]) | (jnp.abs(j - block[1]) > reach[1])
        blocks = [table[moment, first + j * counts[0] + i] for moment in range(10)]
        return total + jnp.where(exists & apart, _far(at, blocks, curved, levelled), 0), None

    def some(at: Stations) -> Array:
        if curved:  # horizontal distances count at the station's own height
            at = at._replace(stretch=at.stretch * (1 + at.point[2] / RADIUS))
        near = _near(at, columns, reach, curved, levelled)
        return lax.scan(functools.partial(add, at), near, (levels, 1 + jnp.arange(len(levels))))[0].sum(
            axis=1
        )

    steps = jax.tree.map(
        lambda rows: jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, _STEP, 1), -3, 0), stations
    )
    return lax.map(some, steps).ravel()
