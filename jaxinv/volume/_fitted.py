"""Data at the resolution of a mesh, from the fitted model of a survey of any size.

One station stands over each column of cells that the survey covers. It is never lower than the readings, nor than a
quarter of the column's width above the ground: upward continuation is an anti-alias filter that the cells' own fields
obey too. The detail that is still too fine for the cells counts as error.
"""

import dataclasses
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeGuard

import numpy as np

from jaxinv.bodies.anomaly import station_array
from jaxinv.bodies.components import UNITS
from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument, log, recording, warn
from jaxinv.core.memory import check_memory, memory_limit
from jaxinv.core.precision import convenient
from jaxinv.core.types import Array, ArrayLike, Coordinates, PathLike
from jaxinv.volume import _mesh
from jaxinv.volume._files import topography_from
from jaxinv.volume._mesh import ON_GRID, Mesh, MeshLike, Topography
from jaxinv.volume._site import given_mesh
from jaxinv.volume.operators._build import FIELDS, _find_grids

if TYPE_CHECKING:
    import xarray as xr
    from pyproj import CRS

    from jaxinv.io.geo.frame import Frame
    from jaxinv.io.surveys.observations import Field
    from jaxinv.io.surveys.record import Survey

_LIFT = 0.25  # the least height of a station over the ground, in widths of its column
_LEVELS = 8  # the most level grids that stand in for a draped surface
_FLOOR = 0.005  # the least error, as a share of the spread of the data
_GAP = 3.0  # gaps up to this many times the usual one are filled
_FEW = 5000  # stations, which are always inverted one by one
_ENTRIES = 1e9  # of the largest matrix that is worth storing
_FFT_CELLS = 2e7  # of the largest mesh that is designed under a grid of stations


class Fitted(Protocol):
    """A model from `jaxinv.fields.fit` or `jaxinv.fields.load`."""

    @property
    def frame(self) -> "Frame": ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def predict(self, coordinates: Coordinates, quantity: str = ...) -> Array: ...

    def standard_error(self, coordinates: Coordinates, quantity: str = ...) -> Array: ...

    def to_xarray(self) -> "xr.Dataset": ...


def is_fitted(source: object) -> TypeGuard[Fitted]:
    """Whether `source` is a fitted model, and not a survey or coordinates."""
    return hasattr(source, "standard_error") and hasattr(source, "predict")


@dataclasses.dataclass(frozen=True, repr=False)
class Supplied:
    """What a fitted model supplies. The inversions read it as they do a `jaxinv.io.Survey`, which names its fields."""

    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray
    sigma: np.ndarray
    frame: "Frame"
    kind: str | None
    component: str | None
    field: "Field | None"
    name: str
    read_as: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    reduction: str = "none"
    rows: None = None
    gradients: tuple[()] = ()

    @property
    def crs(self) -> "CRS | None":
        return self.frame.crs


class _Contents(NamedTuple):
    points: np.ndarray  # that were fitted, on the map, as three rows
    kind: str | None
    measured: tuple[str, ...]  # "field" and any gradients of gravity


def supplied(
    source: Fitted,
    *,
    mesh: MeshLike | None = None,
    topography: Topography | PathLike | None = None,
    cell: float | None = None,
    depth: float | None = None,
    clearance: float = 0.0,
    sigma: ArrayLike | None = None,
    field: str | None = None,
) -> tuple[Supplied, Mesh, Topography]:
    """The survey that a fitted model supplies to a mesh, that mesh, and the ground.

    The arguments are those of `invert`. `cell`, `depth` and `clearance` are used up: the stations come at their true
    heights, so go on with None, None and 0. Pass the mesh and the ground on to put a second model on them.
    """
    points, kind, measured = _contents(source)
    clearance = float(finite(clearance, argument("clearance"), ndim=0))
    if sigma is not None:
        if np.ndim(sigma):
            raise InputError("A fitted model chooses its own stations, so sigma must be one number.")
        sigma = positive(sigma, argument("sigma", flag="--error"))
    quantity = (
        "field"  # whatever was measured. Only a fit to gradients knows what they are, and gives any other.
    )
    if measured != ("field",) and field != "g_z":
        quantity = field if field in FIELDS else "field" if "field" in measured else "g_zz"

    with recording() as messages:
        surface = topography_from(topography, source.frame)
        if mesh is None:
            if surface is None and kind == "magnetic" and not clearance:
                remedy = f"For airborne data, pass {argument('topography')}."
                warn(f"The ground is taken to pass through the stations. {remedy}")
            mesh = given_mesh(_designed(points, surface, cell, depth), None, None, None)
        else:
            mesh = given_mesh(mesh, cell, depth, source.frame)
        _mesh.require_overlap(mesh, points, "stations")
        ground = _mesh.surface(mesh, points if surface is None else _mesh.topography_array(surface))
        sensors = points + [[0], [0], [clearance]]
        stations, widths, raised = _stations(mesh, sensors, np.minimum(ground, mesh.upward[-1]))

        east, north, up = stations[0], stations[1], stations[2] - clearance
        values, unresolved = _sampled(source, quantity, (east, north, up), widths)
        unit = UNITS.get(quantity) or {"gravity": "mGal", "magnetic": "nT"}.get(kind or "", "")
        if sigma is None:
            own = np.asarray(source.standard_error((east, north, up), quantity))
            errors = np.sqrt(own**2 + unresolved**2 + (_FLOOR * values.std()) ** 2)
            how = "join the model's standard error with the detail that the cells cannot hold"
        else:
            errors, how = np.full(values.size, sigma), "were given"
            if (lost := float(np.sqrt(np.mean(unresolved**2)))) > sigma:
                warn(
                    f"The cells are too wide for detail of {lost:.2g} {unit}, which exceeds the error that was given "
                    f"and may appear as false shallow bodies. Leave out {argument('sigma', flag='--error')}, or use "
                    "smaller cells."
                )
    note = (
        f"A model fitted to {points.shape[1]:,} points supplied {values.size:,} data, about {np.median(widths):.4g} m "
        f"apart and {np.median(raised):.3g} m above the readings. Their errors, with a median of "
        f"{np.median(errors):.3g} {unit}, {how}."
    )
    log.info("%s", note)
    component = None if quantity == "field" else quantity
    read = getattr(source, "_survey", None)  # which a model keeps until it is saved
    notes = (*(read.notes if read else ()), note)
    survey = Supplied(
        coordinates=tuple(stations),
        values=values,
        sigma=errors,
        frame=source.frame,
        kind=kind,
        component=component,
        field=read.field if read else None,
        name=read.name if read else "a fitted model",
        read_as=read.read_as if read else "Read a fitted model.",
        notes=notes,
        warnings=(*source.warnings, *messages),
    )
    if surface is None:
        surface = tuple(np.ravel(axis) for axis in np.broadcast_arrays(*mesh.centres[:2], ground))
    return survey, mesh, surface


def _contents(source: Fitted) -> _Contents:
    """What the model was fitted to, from its stored form."""
    stored = source.to_xarray()
    about = json.loads(stored.attrs["about"])
    if about["columns"] or stored["origin"].ndim > 1:
        raise InputError(
            "The model holds several fits (columns of values, or a batch). Fit the one to invert."
        )
    points = np.array([stored[axis].values for axis in ("east", "north", "up")])
    points = (points + stored["origin"].values[:, None]) * np.array([*source.frame.scale, 1])[:, None]
    return _Contents(points, about["kind"], tuple(about["kinds"][at] for at in np.unique(stored["kind"])))


def _designed(points: np.ndarray, surface: Any, cell: float | None, depth: float | None) -> Mesh:
    """The mesh for a level grid over the points, whose columns have one width as the FFT operator needs."""
    low, extent = points[:2].min(axis=1), np.ptp(points[:2], axis=1)
    if extent.max() == 0:
        raise InputError("All stations lie at one place, so no mesh can be designed for them.")
    cell = _mesh._cell_for(points) if cell is None else positive(cell, argument("cell"))
    check_memory(2000 * np.prod(extent / cell + 9), "The mesh", f"Pass a larger {argument('cell')}.")
    counts = np.maximum(np.ceil(extent / cell - ON_GRID), 2)
    axes = [at + cell * (np.arange(n) - (n - 1) / 2) for at, n in zip(low + extent / 2, counts)]
    nodes = (*np.meshgrid(*axes), 0.0)
    ground = tuple(points) if surface is None else surface
    return _mesh.design_mesh(nodes, topography=ground, cell=cell, depth=depth)


def _stations(mesh: Mesh, sensors: np.ndarray, ground: np.ndarray) -> tuple[np.ndarray, ...]:
    """The stations as three rows, the width that each stands for, and how far it lies above the readings."""
    sides = [np.diff(edges) for edges in mesh.edges[:2]]
    uniform = all(np.ptp(side) <= ON_GRID * side.min() for side in sides)
    east, north, widths = np.broadcast_arrays(*mesh.centres[:2], np.maximum(sides[0], sides[1][:, None]))
    inside = np.all([(edges[0] <= at) & (at <= edges[-1]) for edges, at in zip(mesh.edges[:2], sensors)], 0)
    column, row = _mesh.column_of(mesh, sensors[:, inside])
    highest = np.full(ground.shape, -np.inf)
    np.maximum.at(highest, (row, column), sensors[2, inside])
    covered = np.isfinite(highest)
    covered[~covered] = _in_gaps(sensors[:2], east[~covered], north[~covered], float(widths.min()))
    if not covered.any():
        raise InputError(
            "The survey has no data over the mesh. They must be in one coordinate system, in metres."
        )
    # Without the FFT the matrix is stored, so a large mesh gets a station over every second or third column.
    stride = 1 if uniform else int(np.ceil(np.sqrt(covered.sum() / max(_most_entries() / mesh.size, 1000))))
    row, column = np.nonzero(covered)
    if (kept := ((row - row[0]) % stride == 0) & ((column - column[0]) % stride == 0)).any():
        row, column = row[kept], column[kept]
    east, north, widths = east[row, column], north[row, column], stride * widths[row, column]
    flown = np.maximum(_mesh.ground_at(sensors, east, north, widths.min() / 2), highest[row, column])
    # The top of the column's highest cell, where that stands above the ground.
    layers = np.searchsorted(mesh.centres[2].ravel(), ground[row, column])
    up = np.maximum(flown, np.maximum(mesh.upward[layers], ground[row, column]) + _LIFT * widths)
    up = _on_levels(up, widths.min() / 4) if uniform else up
    return np.array([east, north, up]), widths, up - flown


def _in_gaps(places: np.ndarray, east: np.ndarray, north: np.ndarray, width: float) -> np.ndarray:
    """Which nodes lie between stations that are not unusually far apart, such as those of adjacent lines."""
    from scipy.spatial import Delaunay, QhullError

    low = places.min(axis=1, keepdims=True)
    squares = np.floor((places - low) / max(width, np.ptp(places, axis=1).max() / 300))
    corners = (places - low)[:, np.unique(squares[0] + 1j * squares[1], return_index=True)[1]].T
    try:
        triangles = Delaunay(corners)
    except QhullError:  # too few stations, or a profile
        return np.zeros(east.shape, bool)
    ends = corners[triangles.simplices]
    longest = np.linalg.norm(ends - np.roll(ends, 1, axis=1), axis=2).max(axis=1)
    found = triangles.find_simplex(np.column_stack([east, north]) - low.T)
    return (found >= 0) & (longest[found] <= _GAP * np.median(longest))


def _on_levels(heights: np.ndarray, tolerance: float) -> np.ndarray:
    """Each height raised to the next of a few levels. Levels are added until the mean rise is within `tolerance`."""
    ordered = np.sort(heights)
    levels = ordered[-1:]
    while True:
        above = np.searchsorted(levels, ordered)
        rise = levels[above] - ordered
        if rise.mean() <= tolerance or levels.size == _LEVELS:
            return levels[np.searchsorted(levels, heights)]
        # A new level at one of the heights lowers all that lie between it and the level under it.
        lowered = np.arange(1, ordered.size + 1) - np.searchsorted(above, above)
        levels = np.sort(np.append(levels, ordered[np.argmax(rise * lowered)]))


def _sampled(
    source: Fitted, quantity: str, stations: Sequence[np.ndarray], widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values at the stations, and the local RMS of their part that varies within about two columns.

    A step up by h multiplies the wavenumber k by exp(-k h), so the sixth difference in height is the high-pass
    filter (1 - exp(-k h))⁶. It passes over a third at the columns' Nyquist wavenumber, and a twentieth at half of that.
    """
    from scipy.spatial import KDTree

    east, north, up = stations
    column = np.asarray(source.predict((east, north, up + 0.6 * widths * np.arange(7)[:, None]), quantity))
    if not np.isfinite(column).all():
        raise InputError(
            "The fitted model has no value at some stations over the mesh. Check that its fit succeeded."
        )
    places = np.column_stack([east, north])
    near = KDTree(places).query(places, range(1, min(9, east.size) + 1))[1]
    return column[0], np.sqrt(np.mean(np.diff(column, 6, axis=0)[0][near] ** 2, axis=1))


def _most_entries() -> float:
    """Of a matrix in float32, which may take half of the memory."""
    return min(_ENTRIES, memory_limit() / 8)


@convenient
def too_large(
    survey: "Survey",
    *,
    mesh: MeshLike | None = None,
    cell: float | None = None,
    depth: float | None = None,
) -> bool:
    """Whether a survey has too many readings to invert one by one, so that `invert` should get its fitted model.

    That is so past 5,000 readings if the FFT operator does not serve them, and the matrix would have over 10⁹ entries
    or fill half of the memory.

    Args:
        survey: From `jaxinv.io.read_survey`.
        mesh, cell, depth: As in `invert`.

    Returns:
        True if ``invert(fields.fit(survey))`` is the better call.

    Example:
        >>> from jaxinv import io, volume
        >>> volume.too_large(io.read_survey("examples/data/block-gravity.csv"))
        False
    """
    points = station_array(survey)
    if points.shape[1] <= _FEW:
        return False
    if mesh is None:
        width = cell or min(_mesh._grid_step(axis) or np.inf for axis in points[:2])
        columns = np.prod(np.ptp(points[:2], axis=1) / width + 1)
        if not cell and _FFT_CELLS / 50 < columns <= 4 * points.shape[1]:
            return True  # a grid whose own mesh would be too large to design
        mesh = _mesh.design_mesh(points, topography=float(points[2].min()), cell=cell, depth=depth)
    return _exceeds(_mesh.as_mesh(mesh), points)


def _exceeds(mesh: Mesh, points: np.ndarray) -> bool:
    count = points.shape[1]
    return count > _FEW and count * mesh.size > _most_entries() and isinstance(_find_grids(mesh, points), str)


def warn_if_too_large(mesh: Mesh, points: np.ndarray, method: str = "auto") -> None:
    """Name `fields.fit` before a long inversion of these stations (three rows). A chosen `method` means it."""
    if method == "auto" and _exceeds(mesh, points):
        remedy = argument("volume.invert(fields.fit(survey))", flag="the folder that jaxinv fit writes")
        warn(
            f"Inverting {points.shape[1]:,} readings one by one for {mesh.size:,} cells will be slow. A fitted model "
            f"supplies the data at the resolution of the mesh: use {remedy}."
        )
