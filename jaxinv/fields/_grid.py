"""A model on a grid, level or draped, which is blank far from the stations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, cKDTree

from jaxinv.core.checks import on_ground
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.fields._posterior import Posterior, check_restorable
from jaxinv.fields.checks._findings import warn_of_overshoot
from jaxinv.fields.covariance import _surface
from jaxinv.fields.derived import _notes, _quantities
from jaxinv.fields.lines import _geometry

_DEFAULT_CELLS, _MOST_CELLS = 1e6, 1e8
_NEIGHBOUR = 8  # the distance to this neighbour measures the density of stations
# In usual gaps: how far the grid reaches between the stations, and beyond them all.
_FILLED, _MARGIN = 1.5, 0.5
# The largest share of stations that the grid leaves above it, where a wide gap parts their heights.
_ALOFT = 0.05
_STRAY = 0.02  # the largest share of stations that count as strays, and not as a sparse part of the survey


class Layout(NamedTuple):
    """The arguments of `Model.grid` that place its nodes."""

    spacing: Any
    height: Any
    max_distance: Any
    drape: Any
    clearance: Any


def is_own(drape: Any) -> bool:
    """Whether `drape` names the surface through the stations."""
    return isinstance(drape, str) and drape == "survey"


def check(names: list[str], kind: str | None, directions: Any, layout: Layout, terrain: Any) -> None:
    """Refuse what is wrong whatever the stations and their values."""
    for name in ("spacing", "max_distance"):
        if (length := getattr(layout, name)) is not None and not length > 0:
            raise InputError(f"{argument(name)} must be above zero, not {length:g}.")
    if layout.drape is not None and layout.height is not None:
        raise InputError(
            f"{argument('height')} gives a level grid, so it cannot go with {argument('drape')}. "
            f"To raise a drape, pass {argument('clearance')}."
        )
    if layout.clearance is not None and (layout.drape is None or not np.isfinite(layout.clearance)):
        raise InputError(f"{argument('clearance')} must be a finite height above a {argument('drape')}.")
    for name in names:
        _quantities.check(name, kind)
        _quantities.operators(name, *directions)
        check_restorable(name, terrain)


def grid(
    model: Posterior, names: list[str], layout: Layout, errors: bool, heights_in: Callable[..., np.ndarray]
) -> Any:
    """The Dataset of `Model.grid`. `heights_in` samples a grid of elevations."""
    import xarray as xr

    metadata, stations, origin = model._metadata, model._data.stations, model._origin
    if metadata.columns:
        raise InputError("A grid needs a model of one column of values.")
    check(names, metadata.kind, (metadata.direction, metadata.magnetization), layout, metadata.terrain)
    _notes.log_induced(names, metadata.magnetization)
    spacing, east, north, near = _nodes(model, layout, len(names))
    x, y = np.meshgrid(east, north)
    coordinates: dict[str, Any] = {"easting": ("easting", east, {"units": "m"})}
    coordinates["northing"] = ("northing", north, {"units": "m"})
    if layout.drape is None:
        height = _default_height(model, spacing) if layout.height is None else layout.height
        floor = model._floor(x[near], y[near]).min(initial=float(model.lowest))
        if not floor < height < np.inf:
            raise InputError(
                f"The grid's height, {height:g} m, must lie above the model's highest plane at {floor:.6g} m."
            )
        up, facts, where = np.full(near.shape, height), {"height": height}, f"at height {height:g} m"
    else:
        if own := is_own(layout.drape):
            x0, y0, _ = on_ground((x, y, 0), metadata.frame.scale)
            up = origin[2] + _surface.through(*stations[:3], fineness=2).at(x0 - origin[0], y0 - origin[1])
        else:
            up = heights_in(layout.drape, metadata.frame, x.ravel(), y.ravel()).reshape(near.shape)
        facts = {"drape": "survey" if own else "ground", "clearance": float(layout.clearance or 0)}
        up, where = up + facts["clearance"], f"at {facts['clearance']:g} m above the {facts['drape']}"
        coordinates["upward"] = (("northing", "easting"), up, {"units": "m"})
    near = _reachable(model, x, y, up, near)
    standing = None
    if metadata.terrain is not None:
        # The surface through the stations of a ground survey is the ground, whatever the grid of elevations says.
        standing = (
            layout.drape is not None and not layout.clearance and (not own or metadata.terrain.reach >= 0)
        )
        if layout.drape is None:
            near = _above(metadata.terrain, x, y, up, near)
    points = (x[near], y[near], up[near])
    log.info("Gridding %d by %d cells of %g m %s", east.size, north.size, spacing, where)

    def variable(values: np.ndarray, name: str, long_name: str) -> xr.Variable:
        full = np.full(near.shape, np.nan)
        full[near] = values
        attributes = {"long_name": long_name, "units": _quantities.unit(name, metadata.kind)}
        return xr.Variable(("northing", "easting"), full, attributes)

    titles = {name: name.replace("_", " ") for name in names} | {"field": metadata.field_name}
    variables = {
        name: variable(model._expected(points, name, standing=standing), name, titles[name]) for name in names
    }
    if errors:
        variance = functools.partial(model._variance_on_grid, spacing if layout.drape is None else None)
        deviation = model._deviation(points, names[0], variance_of=variance)
        variables["std"] = variable(deviation, names[0], f"standard error of {names[0]}")
    if "field" in names and near.any() and metadata.terrain is None:
        lowered = np.median(points[2]) - origin[2] < np.quantile(stations.up, 0.25) - spacing
        warn_of_overshoot(model, variables["field"].values, bool(lowered))
    crs = {"crs": ((), 0, {"crs_wkt": metadata.frame.crs.to_wkt()})} if metadata.frame.crs else {}
    return xr.Dataset(variables, coordinates | crs, facts | {"spacing": spacing})


def default_spacing(model: Posterior) -> float:
    xy, _, usual = _footprint(model, every=False)
    return _spacing(xy, usual)


def _spacing(xy: np.ndarray, usual: float) -> float:
    sides = np.ptp(xy, axis=0)
    return _rounded(max(usual / 4, (sides.prod() / _DEFAULT_CELLS) ** 0.5, sides.max() / 1e4))


def _nodes(
    model: Posterior, layout: Layout, variables: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The spacing, the eastings and northings, and which nodes the survey covers."""
    xy, gap, usual = _footprint(model, every=layout.max_distance is not None)
    spacing = _spacing(xy, usual) if layout.spacing is None else layout.spacing
    first, last = np.floor(xy.min(axis=0) / spacing), np.ceil(xy.max(axis=0) / spacing)
    last = np.maximum(last, first + 1)
    if not (cells := np.prod(last - first + 1)) <= _MOST_CELLS:
        raise InputError(
            f"A spacing of {spacing:g} m gives {cells:.3g} cells; the limit is {_MOST_CELLS:.0e}."
        )
    remedy = f"Use a larger {argument('spacing')}."
    check_memory(cells * (400 + 8 * variables), f"A grid of {cells:.3g} cells", remedy)
    east, north = (spacing * np.arange(a, b + 1) for a, b in zip(first, last))
    nodes = np.stack(np.meshgrid(east, north), axis=-1)
    if layout.max_distance is not None:
        distance = cKDTree(xy, balanced_tree=False).query(nodes, workers=-1)[0]
        return spacing, east, north, distance <= layout.max_distance
    return spacing, east, north, _covered(xy, gap, nodes, spacing)


def _covered(xy: np.ndarray, gap: np.ndarray, nodes: np.ndarray, spacing: float) -> np.ndarray:
    """Which `nodes` lie close to a station, or in a gap inside the survey's outline."""
    tree, beyond = cKDTree(xy, balanced_tree=False), _outline(xy)
    margins = np.maximum(_MARGIN * gap, 1.5 * spacing)  # so that each station lies among four nodes
    # Most squares of nodes are settled by their first corner.
    side = int(gap.min() / spacing / 2) + 1
    corners, diagonal = nodes[::side, ::side], 1.42 * (side - 1) * spacing
    distance = tree.query(corners, workers=-1)[0]
    inside = (distance + diagonal <= _FILLED * gap.min()) & (beyond(corners) + diagonal <= margins.min())
    far = distance - diagonal > max(_FILLED * gap.max(), margins.max())
    squares = np.ix_(*(np.arange(size) // side for size in nodes.shape[:2]))
    near, doubtful = inside[squares], ~(inside | far)[squares]
    distance, nearest = tree.query(nodes := nodes[doubtful], workers=-1)
    fringe = (distance <= _FILLED * gap[nearest]) & (beyond(nodes) <= margins[nearest])
    near[doubtful] = (distance <= margins[nearest]) | fringe
    return near


def _footprint(model: Posterior, every: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The places of the stations, the width of the gaps around each, and the usual distance to a `_NEIGHBOUR`.

    Unless `every` place is wanted, those that lie alone outside the survey are left out. One reading makes no map.
    """
    stations = model._data.stations
    east, north = model._mapped(stations[:2])
    places, row = np.unique(east + 1j * north, return_index=True)
    xy = np.stack([places.real, places.imag], axis=1)
    ranks = range(1, min(_NEIGHBOUR + 1, len(xy)) + 1)
    apart, beside = cKDTree(xy, balanced_tree=False).query(xy, ranks, workers=-1)
    theirs = np.median(apart[beside, -1], axis=1)
    reach = np.minimum(apart[:, -1], 2 * theirs)  # a lone station reaches less
    usual = float(np.median(reach)) or 1.0
    across = np.append(np.nan_to_num(_geometry.distances(stations)[1], posinf=0), 0)[stations.line[row]]
    least = np.maximum(across * max(model._metadata.frame.scale), usual)
    stray = apart[:, :2].max(axis=1) > np.maximum(theirs, least)
    if every or stray.mean() > _STRAY:
        stray[:] = False
    if stray.any():
        stray[stray] = _outline(xy[~stray])(xy[stray]) > _MARGIN * np.maximum(theirs, least)[stray]
    return xy[~stray], np.maximum(reach, least)[~stray], usual


def _outline(xy: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function for how far points lie beyond the edges of the convex hull of `xy`; negative inside it."""
    centre, size = xy.mean(axis=0), 1e-6 * np.ptp(xy, axis=0).max() or 1.0
    corners = xy[0] - centre + size * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])  # give a profile an area
    edges = ConvexHull(np.r_[xy - centre, corners]).equations
    edges[:, 2] -= edges[:, :2] @ centre
    return lambda points: functools.reduce(np.maximum, (points @ edge[:2] + edge[2] for edge in edges))


def _default_height(model: Posterior, spacing: float) -> float:
    """That of the highest station, but for a few that stand far above the rest, rounded up to suit the spacing."""
    stations = model._data.stations
    distinct = np.unique(stations.east + 1j * stations.north, return_index=True)[1]
    up = np.sort(stations.up[distinct]) + model._origin[2]
    high = up[-min(max(3, up.size // 200), up.size)]
    above = (up[1:] > high + (high - np.median(up)) / 2 + 1e-9 * spacing) | (
        (np.diff(up) > up[:-1] - up[0] + spacing / 10) & (np.arange(1, up.size) > (1 - _ALOFT) * up.size)
    )
    height = up[np.append(above, True).argmax()]
    if model._layers:
        height = max(height, model.lowest + model._cover / 2)
    digits = max(-int(np.floor(np.log10(spacing / 20))), 0)
    return float(np.ceil(height * 10**digits - 1e-3) / 10**digits) + 0.0  # not minus zero


def _reachable(
    model: Posterior, x: np.ndarray, y: np.ndarray, up: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """The `near` nodes that have a height, above the model's sources. Warns of the others."""
    if blank := np.count_nonzero(near & np.isnan(up)):
        warn(f"The grid of elevations has no height for {blank:,} of {near.sum():,} cells, which are blank.")
    under = near & (up <= model._floor(x, y))
    remedy = f"Raise the grid: the model holds everywhere above {model.lowest:.6g} m."
    if under.any() and not (near & (up > model._floor(x, y))).any():
        raise InputError(f"The whole grid lies under the model's highest sources. {remedy}")
    if under.any():
        warn(
            f"{under.sum():,} of {near.sum():,} cells lie under the model's highest sources, and are blank. {remedy}"
        )
    return near & ~under & ~np.isnan(up)


def _above(terrain: Any, x: np.ndarray, y: np.ndarray, up: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The `near` nodes that lie above a terrain which is restored. Warns of the others."""
    buried = near & (up < terrain.ground(x.ravel(), y.ravel()).reshape(x.shape))
    if buried.any():
        warn(f"{buried.sum():,} cells lie under the terrain, and are blank. Raise the grid, or drape it.")
    return near & ~buried


def _rounded(length: float) -> float:
    """The next of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(length))
    return float(next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= length))
