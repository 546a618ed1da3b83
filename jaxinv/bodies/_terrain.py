"""The attraction of topography: the public call, its checks, and the slab that continues a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinv.bodies._columns import RADIUS, Columns, Stations, attraction, one_column
from jaxinv.bodies.components import G
from jaxinv.core.checks import all_positive, coordinate_axes, finite
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, instead
from jaxinv.core.types import ArrayLike, Coordinates

_NEAR = 1000.0  # metres: a blank node that is closer to a station may hide terrain that matters


@instead("Call it outside and scale its result by the density, or sum prisms with bodies.prism_gravity.")
@convenient
def terrain(
    coordinates: Coordinates,
    elevation: ArrayLike,
    *,
    axes: Sequence[ArrayLike] | None = None,
    density: ArrayLike = 2670.0,
    water_density: float = 1030.0,
    base: float = 0.0,
    on_ground: bool | ArrayLike = False,
    curvature: bool = False,
    scale: Sequence[ArrayLike] | None = None,
    slab: ArrayLike | None = None,
) -> np.ndarray:
    """The downward attraction of the topography, whose removal gives a complete Bouguer anomaly.

    Each node of the grid is a flat-topped column of rock that stands on `base`. Where the ground lies under
    `base`, water takes the place of rock. By default the Earth is flat, and nothing lies beyond the grid. The
    cost grows with the logarithm of the grid's size. The error is about 1e-5 of the result; a call with
    `curvature`, `scale` or `slab` groups the columns more coarsely, for speed, and is good to 0.02 mGal.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres.
        elevation: Heights in metres: an xarray grid along easting and northing (or x and y), or an array
            along (northing, easting) with `axes`. Blank (NaN) nodes hold no mass, unless `slab` is given.
        axes: (easting, northing) of the array's nodes, each rising or falling.
        density: Of the rock, in kg/m³: one number, or one for each node.
        water_density: 0 for dry land below `base`.
        base: The level from which heights count.
        on_ground: Whether the stations stand on the ground: one answer, or one for each. The column under such a
            station takes its height, so that a coarse grid neither buries it nor leaves it in the air.
        curvature: The columns stand on a sphere of radius 6,371 km, whose surface is `base`, and the attraction is
            along each station's own vertical. This is meant for stations on the ground or in aircraft.
        scale: (east, north): the metres of the map for each metre on the ground, as two numbers, or two arrays
            with a value for each station. Web Mercator has about (2, 2) at 60 degrees of latitude. Each station
            sees the whole grid at its own scale.
        slab: The height of the ground at each station. Beyond the grid and on its blank nodes, the ground then
            continues flat at that height, with the density of the station's nearest node. The result is the
            Bouguer slab, 2πGρ(slab − base), plus the attraction of the grid's departure from that level.
            With `curvature` the departure is curved, and the slab is not: a plateau of any size gives the slab.

    Returns:
        The attraction in mGal, in the shape of the coordinates.

    Example:
        A plateau of 1,000 m attracts as a Bouguer slab, however little of it the grid holds:

        >>> import numpy as np
        >>> from jaxinv import bodies
        >>> axis, plateau = np.linspace(-500, 500, 11), np.full((11, 11), 1000.0)
        >>> round(float(bodies.terrain((0, 0, 1000), plateau, axes=(axis, axis), slab=1000)), 1)
        112.0
    """
    points = np.array(coordinate_axes(coordinates))
    layout, points = points.shape[1:], points.reshape(3, -1)
    base, water = float(finite(base, "base")), float(finite(water_density, "water_density"))
    points[2] -= base
    lifted, stretch = _on_ground(on_ground, layout), _stretch(scale, layout)
    ground = None if slab is None else _each(finite(slab, "slab"), "slab", layout) - base
    if curvature and (points[2] <= -RADIUS / 2).any():
        raise InputError(
            f"A station lies {-points[2].min() / 1000:,.0f} km under the sphere. Check its height."
        )

    edges, heights, rock = _grid(elevation, axes, density)
    blank, heights = ~np.isfinite(heights), heights - base
    if blank.any() and ground is None:
        warn(f"{blank.sum():,} of {blank.size:,} nodes of the elevation grid are blank and hold no mass.")
    heights[blank] = 0
    weights = _weights(rock, water, heights)
    weights[blank] = 0
    if not points.size:
        return np.zeros(layout)

    cells = np.array([np.searchsorted(edge, row) - 1 for edge, row in zip(edges, points)])
    nearest = np.clip(cells, 0, np.array(heights.shape[::-1])[:, None] - 1)
    inside = (cells == nearest).all(axis=0)
    _check_cover(edges, inside, continued=ground is not None)
    if ground is None and not np.ndim(on_ground) and not on_ground:
        _check_burial((heights[nearest[1], nearest[0]] - points[2])[inside])

    centre = np.array([edges[0].mean(), edges[1].mean(), 0.0])
    edges, points = [edge - middle for edge, middle in zip(edges, centre)], points - centre[:, None]
    stations = Stations(points, nearest, stretch, points[2], inside & lifted)
    reach = _reach(edges, stretch) if curvature or scale is not None or slab is not None else (8, 8)
    total = attraction(stations, Columns(edges, heights, weights), reach, curved=bool(curvature))
    if ground is not None:
        contrast = _weights(rock[nearest[1], nearest[0]], water, ground)
        total += contrast * _slab_outside(
            stations._replace(level=ground), edges, blank, reach, bool(curvature)
        )
    return (1e5 * G * total).reshape(layout)[()]


def _each(values: np.ndarray, name: str, layout: tuple[int, ...]) -> np.ndarray:
    """`values` as a flat array with one entry for each station."""
    try:
        return np.broadcast_to(values, layout).ravel()
    except ValueError:
        raise InputError(
            f"{name} must be one value, or one for each station in the shape {layout}, not {values.shape}."
        ) from None


def _on_ground(on_ground: bool | ArrayLike, layout: tuple[int, ...]) -> np.ndarray:
    given = np.asarray(on_ground)
    if given.ndim and not np.isin(given, (0, 1)).all():
        raise InputError("on_ground must be True or False for each station.")
    return _each(given.astype(bool), "on_ground", layout)


def _stretch(scale: Any, layout: tuple[int, ...]) -> np.ndarray:
    """Metres on the ground for each metre of the map, along (east or north, station)."""
    try:
        east, north = (1.0, 1.0) if scale is None else scale
    except (TypeError, ValueError):
        raise InputError("scale must be a pair, (east, north), of numbers or of arrays.") from None
    return 1 / np.array([_each(all_positive(part, "scale"), "scale", layout) for part in (east, north)])


def _weights(rock: np.ndarray, water: float, heights: np.ndarray) -> np.ndarray:
    """The density of rock, less that of water where the ground is under the base."""
    weights = np.where(heights < 0, rock - water, rock)
    if (weights < 0).any() or (rock <= 0).any():
        raise InputError(f"The density must be positive and exceed that of water, not {rock.min():g} kg/m³.")
    return weights


def _reach(edges: list[np.ndarray], stretch: np.ndarray) -> tuple[int, int]:
    """How many blocks span three times a block's longer side on the ground, along easting and northing."""
    widths = np.array([np.diff(edge).mean() for edge in edges]) * np.median(stretch, axis=1)
    east, north = np.minimum(np.round(3 * widths.max() / widths), 32)
    return int(east), int(north)


def _slab_outside(
    stations: Stations, edges: list[np.ndarray], blank: np.ndarray, reach: tuple[int, int], curved: bool
) -> np.ndarray:
    """For G ρ = 1, the Bouguer slab of each station's `level`, less its part over the grid's known nodes."""
    slab = 2 * np.pi * stations.level
    if not (curved or blank.any()):  # that part is then one prism
        return slab - one_column(stations, edges)
    if blank.any():
        _check_blanks(stations, edges, blank)
    known = Columns(edges, np.zeros(blank.shape), (~blank).astype(float))
    return slab - attraction(stations, known, reach, curved=curved, levelled=True)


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


def _check_cover(edges: list[np.ndarray], inside: np.ndarray, *, continued: bool) -> None:
    if not inside.any():
        spans = " and ".join(f"{edge[0]:.8g} to {edge[-1]:.8g}" for edge in edges)
        warn(f"No station lies over the elevation grid, which spans {spans}. Check its coordinate system.")
    elif not inside.all() and not continued:
        warn(f"{(~inside).sum():,} station(s) lie beyond the elevation grid, so their terrain is incomplete.")


def _check_burial(depths: np.ndarray) -> None:
    if (depths > 1).any():
        warn(
            f"{(depths > 1).sum():,} station(s) lie up to {depths.max():.0f} m under the elevation grid. If they "
            "stand on the ground, pass on_ground=True, or an array that is True for those that do."
        )


def _check_blanks(stations: Stations, edges: list[np.ndarray], blank: np.ndarray) -> None:
    """Warn of stations that have a blank node in the square that reaches `_NEAR` to each side."""
    (west, east), (south, north) = (
        (np.searchsorted(edge[1:], centre - half), np.searchsorted(edge[:-1], centre + half))
        for edge, centre, half in zip(edges, stations.point, _NEAR / stations.stretch)
    )
    # Each entry counts the blanks to its south-west, so four of them give the count in a rectangle.
    before = np.pad(blank, (1, 0)).cumsum(axis=1, dtype=np.int32).cumsum(axis=0, dtype=np.int32)
    near = before[north, east] - before[north, west] - before[south, east] + before[south, west] > 0
    if near.any():
        warn(
            f"{near.sum():,} station(s) lie within {_NEAR / 1000:g} km of blank nodes of the elevation grid. The "
            "ground there was taken as flat, at its height at the station. Fill the blanks if it is not."
        )
