"""The attraction of topography: exact prisms near each station, and ever larger blocks farther out.

A column from the base level to the ground attracts as G ρ ∫ (1/R at its top − 1/R at its base) dA. A block of
columns is therefore two surfaces, and each is replaced by its mass, centroid and second moments.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.bodies.components import G
from jaxinv.core.checks import coordinate_axes, finite
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import convenient
from jaxinv.core.types import ArrayLike, Coordinates
from jaxinv_kernels.arrays import bucket, pad
from jaxinv_kernels.prisms import Prism

_REACH = 8  # a block counts as a whole once it lies more than this many of its widths from the station
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_STATIONS = 16  # in each step of the compiled loop


@convenient
def terrain(
    coordinates: Coordinates,
    elevation: ArrayLike,
    *,
    axes: Sequence[ArrayLike] | None = None,
    density: ArrayLike = 2670.0,
    water_density: float = 1030.0,
    base: float = 0.0,
    on_ground: bool = False,
) -> np.ndarray:
    """The downward attraction of the topography, whose removal gives a complete Bouguer anomaly.

    Each node of the grid is a flat-topped column of rock that stands on `base`. Where the ground lies under
    `base`, water takes the place of rock. The Earth is flat, and nothing lies beyond the grid. The cost grows
    with the logarithm of the grid's size; the error is about 1e-5 of the result.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres.
        elevation: Heights in metres: an xarray grid along easting and northing (or x and y), or an array
            along (northing, easting) with `axes`. Blank (NaN) nodes hold no mass.
        axes: (easting, northing) of the array's nodes, each rising or falling.
        density: Of the rock, in kg/m³: one number, or one for each node.
        water_density: 0 for dry land below `base`.
        base: The level from which heights count.
        on_ground: The stations stand on the ground. The column under each then takes its height, so that a
            coarse grid neither buries it nor leaves it in the air.

    Returns:
        The attraction in mGal, in the shape of the coordinates.
    """
    points = np.array(coordinate_axes(coordinates))
    layout, points = points.shape[1:], points.reshape(3, -1)
    points[2] -= float(finite(base, "base"))
    edges, heights, rock = _grid(elevation, axes, density)
    known, heights = np.isfinite(heights), heights - base
    if not known.all():
        warn(f"{(~known).sum():,} of {known.size:,} nodes of the elevation grid are blank and hold no mass.")
    heights = np.where(known, heights, 0)
    weights = np.where(known, rock - float(finite(water_density, "water_density")) * (heights < 0), 0)
    if (weights < 0).any() or (rock <= 0).any():
        raise InputError(f"The density must be positive and exceed that of water, not {rock.min():g} kg/m³.")
    cells = np.array([np.searchsorted(edge, row) - 1 for edge, row in zip(edges, points)])
    nearest = np.clip(cells, 0, np.array(heights.shape[::-1])[:, None] - 1)
    inside = (cells == nearest).all(axis=0)
    _check_cover(edges, inside, (heights[nearest[1], nearest[0]] - points[2])[inside], on_ground)

    centre = np.array([edges[0].mean(), edges[1].mean(), 0.0])
    edges, points = [edge - middle for edge, middle in zip(edges, centre)], points - centre[:, None]
    if not (count := len(inside)):
        return np.zeros(layout)
    at = pad((points, nearest, inside & on_ground), bucket(count, steps=8, least=128), axis=-1)
    total = _attraction(at, edges, heights, weights, *_pyramid(edges, heights, weights))
    return 1e5 * G * np.asarray(total)[:count].reshape(layout)


def _grid(elevation: Any, axes: Any, density: Any) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The rising edges of the columns, and their heights and densities along (northing, easting)."""
    if axes is None:
        dimensions = set(getattr(elevation, "dims", ()))
        names = ("y", "x") if dimensions == {"y", "x"} else ("northing", "easting")
        if set(names) != dimensions or not set(names) <= set(elevation.coords):
            raise InputError(
                "elevation must be an xarray grid along easting and northing in metres, or an array with "
                "axes=(easting, northing)."
            )
        elevation, axes = elevation.transpose(*names), [elevation[name] for name in names[::-1]]
        density = density.transpose(*names) if hasattr(density, "dims") else density
    heights, rock = np.ma.filled(np.ma.asarray(elevation, np.float64), np.nan), finite(density, "density")
    nodes = [finite(axis, "Each axis of the elevation grid", ndim=1) for axis in axes]
    if heights.shape != tuple(len(axis) for axis in nodes[::-1]) or rock.shape not in ((), heights.shape):
        raise InputError(
            f"The axes (easting, northing) have {[len(axis) for axis in nodes]} nodes, but elevation has the "
            f"shape {heights.shape} and density {rock.shape}. Grids run along (northing, easting)."
        )
    rock, edges = np.broadcast_to(rock, heights.shape), []
    for index, axis in enumerate(nodes):
        if len(axis) > 1 and axis[0] > axis[-1]:
            axis, heights, rock = axis[::-1], np.flip(heights, 1 - index), np.flip(rock, 1 - index)
        if len(axis) < 2 or (np.diff(axis) <= 0).any():
            raise InputError("Each axis of the elevation grid needs two or more nodes, in order.")
        outer = np.pad(axis, 1, "reflect", reflect_type="odd")
        edges.append((outer[1:] + outer[:-1]) / 2)
    return edges, heights, rock


def _check_cover(edges: Any, inside: np.ndarray, buried: np.ndarray, on_ground: bool) -> None:
    if inside.size and not inside.any():
        spans = " and ".join(f"{edge[0]:.8g} to {edge[-1]:.8g}" for edge in edges)
        warn(f"No station lies over the elevation grid, which spans {spans}. Check its coordinate system.")
    elif not inside.all():
        warn(f"{(~inside).sum():,} station(s) lie beyond the elevation grid, so their terrain is incomplete.")
    if not on_ground and (buried > 1).any():
        warn(
            f"{(buried > 1).sum():,} station(s) lie up to {buried.max():.0f} m under the elevation grid. If they "
            f"stand on the ground, use {argument('on_ground', True, flag='the heights of the grid')}."
        )


def _pyramid(edges: Any, heights: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blocks of 2, 4, 8, ... columns a side: a table of mass, centroid and covariance, and for each size its
    first row in the table and its numbers of blocks along easting and northing.
    """
    x, y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
    place, widths = (x, y[:, None], heights), (np.diff(edges[0]), np.diff(edges[1])[:, None], 0.0)
    mass = weights * widths[0] * widths[1]
    factors = [1.0, *place, *(place[i] * place[j] + (i == j) * widths[i] ** 2 / 12 for i, j in _PAIRS)]
    sums = np.stack([_halve(mass * factor) for factor in factors], axis=-1)
    tables: list[np.ndarray] = []
    levels = []
    while True:
        levels.append((sum(map(len, tables)), sums.shape[1], sums.shape[0]))
        table = sums.reshape(-1, 10).copy()
        table[:, 1:] /= np.where(table[:, :1] > 0, table[:, :1], 1)
        table[:, 4:] -= np.column_stack([table[:, 1 + i] * table[:, 1 + j] for i, j in _PAIRS])
        tables.append(table)
        if max(sums.shape[:2]) <= 2 * _REACH:
            return np.concatenate(tables).T.copy(), np.array(levels)
        sums = _halve(sums)


def _halve(values: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis=axis)
    return values


def _window(cell: Array, counts: Any) -> tuple[list[Array], Array]:
    """The blocks whose parents are within reach of the parent of `cell`: their indices, and which exist."""
    steps = np.mgrid[-2 * _REACH : 2 * _REACH + 2, -2 * _REACH : 2 * _REACH + 2].reshape(2, -1)[::-1]
    index = [(cell[axis] & ~1)[:, None] + steps[axis] for axis in (0, 1)]
    exists = (index[0] >= 0) & (index[0] < counts[0]) & (index[1] >= 0) & (index[1] < counts[1])
    return [jnp.clip(part, 0, count - 1) for part, count in zip(index, counts)], exists


def _surface(x: list[Array], covariance: dict[tuple[int, int], Array]) -> Array:
    """The mean of 1 / R over a cloud whose centroid is at `x`, to second order."""
    square = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
    inverse = 1 / jnp.where(square > 0, square, 1)
    along = sum((2 - (i == j)) * value * x[i] * x[j] for (i, j), value in covariance.items())
    trace = sum(value for (i, j), value in covariance.items() if i == j)
    return jnp.sqrt(inverse) * (1 + 0.5 * inverse * (3 * along * inverse - trace))


@jax.jit
def _attraction(at: Any, edges: Any, heights: Array, weights: Array, table: Array, levels: Array) -> Array:
    def some(part: tuple[Array, Array, Array]) -> Array:
        point, cell, lifted = part[0][..., None], part[1], part[2][0, :, None]
        (i, j), exists = _window(cell, heights.shape[::-1])
        own = lifted & (i == cell[0, :, None]) & (j == cell[1, :, None]) & (heights[j, i] * point[2] >= 0)
        top = jnp.where(own, point[2], heights[j, i])
        bounds = edges[0][i], edges[0][i + 1], edges[1][j], edges[1][j + 1], top.clip(max=0), top.clip(min=0)
        density = jnp.where(exists, jnp.sign(top) * weights[j, i], 0)
        near = -density * Prism(list(point), bounds).derivative((2,))

        def add(state: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], None]:
            total, block = state
            (i, j), exists = _window(block, level[1:])
            apart = jnp.maximum(jnp.abs(i - block[0, :, None]), jnp.abs(j - block[1, :, None])) > _REACH
            mass, *rest = (column[level[0] + j * level[1] + i] for column in table)
            x, covariance = [rest[axis] - point[axis] for axis in range(3)], dict(zip(_PAIRS, rest[3:]))
            flat = {pair: value for pair, value in covariance.items() if 2 not in pair}
            step = _surface(x, covariance) - _surface([x[0], x[1], -point[2]], flat)
            return (total + jnp.where(exists & apart, mass * step, 0), block >> 1), None

        return lax.scan(add, (near, cell >> 1), levels)[0][0].sum(axis=1)

    parts = jax.tree.map(lambda rows: rows.reshape(-1, len(at[2]) // _STATIONS, _STATIONS).swapaxes(0, 1), at)
    return lax.map(some, parts).ravel()
