"""Puts the arguments of a fit on a map, and makes the checks for arrays that the readers make for files."""

from typing import Any

import numpy as np

from jaxinv.core.checks import check_metres, coordinate_axes, finite
from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.pytrees import traced
from jaxinv.fields.reductions import _files as reduction_files
from jaxinv.fields.reductions._magnetic import holds_main_field
from jaxinv.fields.reductions._stage import is_absolute
from jaxinv.io.geo import projection
from jaxinv.io.geo.frame import Frame
from jaxinv.io.tables import cells

_REMEDY = "For longitudes and latitudes pass crs='EPSG:4326', and for metres crs='local'."


def heights_in(grid: Any, frame: Frame, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The heights in a grid of elevations, or its file, at points on the frame's map. NaN where it has none."""
    terrain = reduction_files.terrain(grid, frame, 0.0, "drape")
    if np.isnan(heights := terrain.ground(east, north)).all():
        raise InputError(
            f"{terrain.name} does not cover the survey. Check that both have a CRS or share one."
        )
    return heights


def check_values(values: np.ndarray, heights: Any, kind: str | None) -> None:
    """Warn of what `read_survey` and `reduce` would have mended: marks of missing data, and absolute gravity."""
    for name, array in (("values", values), ("heights", heights)):
        if not traced(array) and (found := array[cells.dummies(array, suspects=cells.HIGH_SUSPECTS)]).size:
            warn(
                f"{found.size} of the {name} look like marks of missing data, such as {found[0]:g}. "
                "Leave those stations out: the fit sets aside only those that stand out as blunders."
            )
    if kind != "magnetic" and not traced(values) and values.size and is_absolute(values):
        warn(
            "The values look like absolute gravity, which is not harmonic, but were fitted as they are. "
            "Subtract normal gravity first, or fit a survey from jaxinv.io.read_survey, which does so."
        )
    if kind == "magnetic" and not traced(values) and holds_main_field(values.ravel()):
        warn(
            "The values hold the Earth's main field, which spoils the components b_e, b_n and b_u, but were fitted as "
            "they are. Subtract fields.igrf first, or fit a survey from jaxinv.io.read_survey, which does so."
        )


def project_stations(coordinates: Any, crs: Any) -> tuple[Any, Frame]:
    """Stations that are given in `crs`, as metres on a map, and the frame of that map."""
    if crs is None:
        check_metres(coordinates, _REMEDY)
    if crs is None or _is_local(crs):
        return coordinates, Frame()
    from jaxinv.io.surveys.maps import locate
    from jaxinv.io.surveys.positions import Stated

    system, pair, up = _in_crs(coordinates, crs)
    if system.is_geographic:
        plane, _, frame, notes = locate(None, pair, Stated(system, system))
    else:
        check_metres(coordinates, _REMEDY)
        unit = projection.metres_per_unit(system)
        plane, _, frame, notes = locate((unit * pair[0], unit * pair[1]), None, Stated(system), unit)
    for note in notes:
        log.info("%s", note)
    return [*np.reshape(plane, (2, *up.shape)), up], frame


def project_points(coordinates: Any, crs: Any, target: Any, centre: Any, offsets: Any) -> Any:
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
    system, pair, up = _in_crs(coordinates, crs)
    if not np.isfinite(plane := projection.transform(system, target, *pair)).all():
        raise InputError(f"Some points lie outside the range of {target.name}. Check crs.")
    return [*np.reshape(plane, (2, *up.shape)), up]


def _is_local(crs: Any) -> bool:
    return isinstance(crs, str) and crs.strip().lower() == "local"


def _in_crs(coordinates: Any, crs: Any) -> tuple[Any, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The parsed CRS, the two horizontal coordinates flattened, and the heights in metres."""
    system = projection.parse_crs(crs)
    first, second, up = (finite(axis, "A coordinate in a CRS") for axis in coordinate_axes(coordinates))
    if system.is_geographic and ((np.abs(first) > 360) | (np.abs(second) > 90)).any():
        raise InputError(f"In {system.name}, coordinates must be (longitude, latitude, upward), in degrees.")
    return system, (first.ravel(), second.ravel()), up * (projection.vertical_unit(crs) or 1.0)
