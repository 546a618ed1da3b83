"""From a survey file to the arguments of a fit: reductions, map projections, and the checks that readers make."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.checks import check_metres, coordinate_axes, finite, one_of
from jaxinv.core.errors import InputError, argument, log, recording, warn
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.types import PathLike
from jaxinv.fields.derived._quantities import UNITS
from jaxinv.io.geo import units
from jaxinv.io.tables import cells

if TYPE_CHECKING:
    import xarray as xr
    from pyproj import CRS

    from jaxinv.io.surveys.survey import Survey

_SLAB = 2 * np.pi * 6.6743e-11 * 1e5  # mGal for each metre of a slab of 1 kg/m³
_REMEDY = "For longitudes and latitudes pass crs='EPSG:4326', and for metres crs='local'."


@not_traceable
def reduce(
    survey: "Survey",
    method: str | None = None,
    *,
    density: float = 2670.0,
    terrain: "PathLike | xr.DataArray | None" = None,
) -> "Survey":
    """Reduce the gravity of a survey to a disturbance (a free-air anomaly) or to a Bouguer anomaly.

    Args:
        survey: From `jaxinv.io.read_survey`.
        method: "disturbance" subtracts WGS84 normal gravity at each station from absolute gravity. "bouguer"
            also subtracts a slab from sea level to the station. "none" keeps the values, and stops `fit` from
            reducing them. The default is "bouguer" with `terrain`, "disturbance" for absolute gravity, and
            otherwise "none".
        density: Of the slab or the terrain, in kg/m³.
        terrain: A grid of elevations in metres, or its file. Its attraction is subtracted in place of the
            slab's, which gives the complete Bouguer anomaly.

    Returns:
        The survey with the reduced `values` in mGal, and with `reduction`, `field_name`, `notes` and `warnings`
        to match.

    Example:
        >>> from jaxinv import fields, io
        >>> survey = fields.reduce(io.read_survey("examples/data/survey.csv"), "bouguer", density=2400)
        >>> survey.field_name, round(float(survey.values.mean()))
        ('Bouguer anomaly', -39)
    """
    if not hasattr(survey, "reduction"):
        raise InputError("reduce takes a survey from jaxinv.io.read_survey.")
    one_of(method, (None, "none", "disturbance", "bouguer"), "method")
    if terrain is not None:
        if method not in (None, "bouguer"):
            other = argument("method", method, flag=f"--reduce {method}")
            raise InputError(f"{argument('terrain')} gives a Bouguer anomaly, so it cannot go with {other}.")
        method = "bouguer"
    if survey.reduction and method in (None, "none"):
        return survey
    if survey.reduction == "bouguer":
        raise InputError(f"The survey is a {survey.field_name} already. Reduce the survey as it was read.")
    if survey.kind == "magnetic" or survey.component:
        if method not in (None, "none"):
            raise InputError("A reduction applies to gravity, not to magnetic or gradient data.")
        name = "total-field anomaly" if survey.kind == "magnetic" else "gravity"
        return dataclasses.replace(survey, reduction="none", field_name=name)
    if not 0 < density < 25_000 or (density < 25 and method == "bouguer"):
        raise InputError(f"{argument('density')} must be in kg/m³, such as 2670, not {density:g}.")
    with recording() as messages:
        reduced = _reduce_gravity(survey, method, density, terrain)
    return dataclasses.replace(reduced, warnings=(*survey.warnings, *messages))


def _reduce_gravity(survey: "Survey", method: str | None, density: float, terrain: Any) -> "Survey":
    values, height, notes = survey.values, survey.coordinates[2], []
    absolute = _is_absolute(values)
    method, name = method or ("disturbance" if absolute else "none"), "gravity disturbance"
    if method == "none":
        name = "absolute gravity" if absolute else survey.kind or "field"
    elif absolute:
        if survey.latitude is None:
            raise InputError(
                "The values are absolute gravity, and reducing them needs latitudes. "
                f"Pass {argument('crs to read_survey', flag='--crs')}, or "
                f"""{argument("fit fields.reduce(survey, 'none')", flag="--reduce none")}."""
            )
        values = disturbance(values, survey.latitude, height)
        notes.append(
            "The values are absolute gravity. WGS84 normal gravity at each station was subtracted, "
            "which leaves the disturbance."
        )
    elif method == "disturbance":
        warn("The values are not absolute gravity, so they were taken as a disturbance already.")
    if method == "bouguer":
        if survey.gradients:
            remedy = argument("gradients='none' to read_survey", flag="--no-gradients")
            raise InputError(f"A Bouguer reduction would leave the gradients unreduced. Pass {remedy}.")
        if terrain is None:
            attraction, name = _SLAB * density * height, "Bouguer anomaly"
            note = f"A slab of {density:g} kg/m³ from sea level to each station was subtracted: the {name}."
        else:
            (attraction, note), name = _topography(survey, terrain, density), "complete Bouguer anomaly"
        values, notes = values - attraction, [*notes, note]
    for note in notes:
        log.info("%s", note)
    all_notes = (*survey.notes, *notes)
    return dataclasses.replace(survey, values=values, reduction=method, field_name=name, notes=all_notes)


def _is_absolute(values: np.ndarray) -> bool:
    """Whether values in mGal are the whole of the Earth's gravity, not an anomaly."""
    return bool(9.6e5 < np.median(values) < 9.9e5)


def disturbance(gravity: np.ndarray, latitude: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Gravity less that of the WGS84 ellipsoid at the same point, in mGal.

    With heights above sea level instead of the ellipsoid, this is the free-air anomaly.
    """
    import boule

    def normal(height: np.ndarray) -> np.ndarray:
        return np.asarray(boule.WGS84.normal_gravity((None, latitude, height)))

    above = np.maximum(height, 0)  # the closed form holds outside the ellipsoid; continue it linearly inside
    return gravity - normal(above) - (height - above) * (normal(above + 1) - normal(above))


def _elevations(grid: Any, option: str, crs: Any, east: Any, north: Any) -> tuple[str, Any, Any, Any]:
    """The name of a grid of elevations or its file, that grid in metres, and points in `crs` on its map."""
    from jaxinv.io.geo import projection
    from jaxinv.io.grids.grid import grid_crs, read_grid

    name = f"the {option} grid"
    if isinstance(grid, str | os.PathLike):
        name, grid = Path(grid).name, read_grid(Path(grid))
    if hasattr(grid, "data_vars") or set(getattr(grid, "dims", ())) != {"easting", "northing"}:
        raise InputError(
            f"{option} must be a grid's file, or a DataArray over northing and easting in metres."
        )
    if (system := grid_crs(grid)) is not None and crs is not None and system != crs:
        east, north = projection.transform(crs, system, east, north)
    if grid.attrs.get("units", "m").lower() in ("ft", "feet", "foot"):
        grid = grid * 0.3048
    return name, grid, east, north


def heights_in(grid: Any, crs: Any, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The heights in a grid of elevations, or its file, at points in `crs`. NaN where it has none."""
    name, grid, east, north = _elevations(grid, "drape", crs, east, north)
    heights = grid.interp(easting=("at", east), northing=("at", north)).values
    if np.isnan(heights).all():
        raise InputError(f"{name} does not cover the survey. Check that both have a CRS or share one.")
    return heights


def _topography(survey: "Survey", grid: Any, density: float) -> tuple[np.ndarray, str]:
    """The attraction of a grid of elevations at the stations, and a note that says so."""
    from jaxinv.bodies import terrain

    name, grid, east, north = _elevations(grid, "terrain", survey.crs, *survey.coordinates[:2])
    up = survey.coordinates[2]
    ground = grid.interp(easting=("at", east), northing=("at", north), method="nearest").values
    if (outside := np.flatnonzero(np.isnan(ground))).size:
        raise InputError(
            f"There is no height in {name} at {outside.size} stations, the first in row {survey.rows[outside[0]]}. "
            "Check that it covers the survey, and that both have a CRS or share one."
        )
    cell = abs(float(grid.easting[1] - grid.easting[0]))
    on_ground = bool(abs(np.median(up - ground)) < min(20, cell / 4) and np.median(ground) > 0)
    note = f"The attraction of the topography in {name}, at {density:g} kg/m³, was subtracted."
    return terrain((east, north, up), grid, density=density, on_ground=on_ground), note


def in_usual_unit(grid: Any) -> tuple[Any, float]:
    """A DataArray in mGal or nT if it states another unit of gravity or magnetics, and the factor."""
    stated = units.unit(str(getattr(grid, "attrs", {}).get("units", "")))
    if stated is None or stated.dimension not in UNITS or hasattr(grid, "data_vars"):
        return grid, 1.0
    converted = grid.copy(data=grid.values * stated.factor)
    return converted.assign_attrs(units=UNITS[stated.dimension]), stated.factor


def check_values(values: np.ndarray, heights: Any, kind: str | None) -> None:
    """Warn of what `read_survey` and `reduce` would have mended: marks of missing data, and absolute gravity."""
    for name, array in (("values", values), ("heights", heights)):
        if not traced(array) and (found := array[cells.dummies(array, suspects=cells.HIGH_SUSPECTS)]).size:
            warn(
                f"{found.size} of the {name} look like marks of missing data, such as {found[0]:g}. "
                "Leave those stations out: the fit sets aside only those that stand out as blunders."
            )
    if kind != "magnetic" and not traced(values) and values.size and _is_absolute(values):
        warn(
            "The values look like absolute gravity, which is not harmonic, but were fitted as they are. "
            "Subtract normal gravity first, or fit a survey from jaxinv.io.read_survey, which does so."
        )


def project_stations(coordinates: Any, crs: Any) -> tuple[Any, "CRS | None", float]:
    """Stations that are given in `crs`, as metres on a map; that map's CRS; and its convergence in degrees."""
    if crs is None:
        check_metres(coordinates, _REMEDY)
    if crs is None or _is_local(crs):
        return coordinates, None, 0.0
    from jaxinv.io.geo import projection
    from jaxinv.io.surveys.positions import locate

    system, pair, up = _in_crs(coordinates, crs)
    if system.is_geographic:
        plane, degrees, system, note = locate(None, pair, system)
        log.info("%s", note)
    else:
        check_metres(coordinates, _REMEDY)
        east, north = projection.metres_per_unit(system) * np.array(pair)
        plane, degrees, system, _ = locate((east, north), None, projection.in_metres(system))
    assert degrees is not None and system is not None
    return [*np.reshape(plane, (2, *up.shape)), up], system, projection.convergence(system, *degrees)


def project_points(coordinates: Any, crs: Any, target: "CRS | None", centre: Any, offsets: Any) -> Any:
    """Points that are given in `crs`, on the map `target` of a survey whose stations lie at `offsets` from `centre`."""
    if crs is None and target is not None and not traced(coordinates, centre, offsets):
        east, north, _ = coordinate_axes(coordinates)
        if east.size and east.min() >= -180 and east.max() <= 360 and np.abs(north).max() <= 90:
            message = f"The points could be degrees, but the model is in metres of {target.name}. {_REMEDY}"
            if np.abs(centre[:2]).max() > 2 * np.abs(offsets).max():
                raise InputError(message)
            warn(message)
    if crs is None or _is_local(crs):
        return coordinates
    if target is None:
        raise InputError("The model has no CRS. Give the points in its metres, or fit again with crs.")
    from jaxinv.io.geo import projection

    system, pair, up = _in_crs(coordinates, crs)
    if not np.isfinite(plane := projection.transform(system, target, *pair)).all():
        raise InputError(f"Some points lie outside the range of {target.name}. Check crs.")
    return [*np.reshape(plane, (2, *up.shape)), up]


def _is_local(crs: Any) -> bool:
    return isinstance(crs, str) and crs.strip().lower() == "local"


def _in_crs(coordinates: Any, crs: Any) -> tuple[Any, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The parsed CRS, the two horizontal coordinates flattened, and the heights."""
    from jaxinv.io.geo.projection import parse_crs

    system = parse_crs(crs)
    first, second, up = (finite(axis, "A coordinate in a CRS") for axis in coordinate_axes(coordinates))
    if system.is_geographic and ((np.abs(first) > 360) | (np.abs(second) > 90)).any():
        raise InputError(f"In {system.name}, coordinates must be (longitude, latitude, upward), in degrees.")
    return system, (first.ravel(), second.ravel()), up
