"""What a grid's file says of it: its unit, its map, and whether it holds the Earth's main field."""

from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.fields.derived._quantities import MAGNETIC, UNITS, Direction, directions
from jaxinv.fields.reductions import _igrf
from jaxinv.fields.reductions._magnetic import holds_main_field
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj


def in_usual_unit(grid: Any) -> tuple[Any, float]:
    """A DataArray in mGal or nT if it states another unit of gravity or magnetics, and the factor."""
    stated = units.unit(str(getattr(grid, "attrs", {}).get("units", "")))
    if stated is None or stated.dimension not in UNITS or hasattr(grid, "data_vars"):
        return grid, 1.0
    converted = grid.copy(data=grid.values * stated.factor)
    return converted.assign_attrs(units=UNITS[stated.dimension]), stated.factor


def restating_unit() -> str:
    """How the caller would correct a grid's unit."""
    return f"If that is wrong, {argument('set its attribute units', flag='pass --unit FILE=UNIT, as in a.nc=gu')}."


def frame_of(grid: Any, north: np.ndarray, east: np.ndarray) -> Frame:
    """The frame of a DataArray with these axes, by the CRS that `read_grid` or rioxarray gave it."""
    stated = [
        grid.coords[name].attrs.get("crs_wkt") for name in ("crs", "spatial_ref") if name in grid.coords
    ]
    if not any(stated):
        return Frame()
    crs = pyproj.CRS.from_wkt(next(filter(None, stated)))
    if not crs.is_projected:
        return Frame()
    nodes = np.meshgrid(*(np.linspace(axis[0], axis[-1], 11) for axis in (east, north)))
    frame = Frame(projection.in_metres(projection.parse_crs(crs))).around(*map(np.ravel, nodes))
    for note in frame.notes:
        log.info("%s", note)
    return frame


def kind_of(grid: Any) -> str | None:
    """Whether a DataArray in its usual unit holds "gravity" or "magnetic" data; None if it does not say."""
    if unit := str(grid.attrs.get("units", "")):
        return {"mgal": "gravity", "nt": "magnetic"}.get(unit.lower())
    return grid.attrs["kind"] if grid.attrs.get("kind") in ("gravity", "magnetic") else None


def field_of(grid: Any, frame: Frame, given: Any, date: Any) -> Direction | None:
    """The direction of the Earth's field from the grid's north: as given, from the IGRF, or from its attributes."""
    if date is not None and kind_of(grid) == "gravity":
        raise InputError(f"{argument('date')} gives the Earth's magnetic field, but the grid holds gravity.")
    if date is not None and given is None:
        given = main_field(frame, date)
    if given is None and {"inclination", "declination"} <= set(grid.attrs):  # from the grid's north already
        return directions((grid.attrs["inclination"], grid.attrs["declination"]), None)[0]
    return directions(given, None, frame.convergence)[0]


def main_field(frame: Frame, date: Any) -> tuple[float, float]:
    """The inclination and the true declination of the IGRF in the middle of a grid."""
    from jaxinv.io.tables.times import parse_date

    if frame.crs is None or frame.region is None:
        raise InputError(
            f"{argument('date')} gives the IGRF, which needs the grid's place too. Pass {argument('--crs')}."
        )
    middle = np.reshape(frame.region, (2, 2)).mean(axis=1, keepdims=True)
    place = projection.transform(frame.crs, projection.geographic(frame.crs), *middle)
    _, inclination, declination = _igrf.igrf(place[0][0], place[1][0], 0.0, parse_date(date))
    log.info("The IGRF has the inclination %.2f° and the declination %.2f° there", inclination, declination)
    return float(inclination), float(declination)


def without_main_field(
    values: np.ndarray, axes: Any, frame: Frame, date: Any, names: list[str]
) -> np.ndarray:
    """A magnetic grid along the `axes` (northing, easting), less the main field where that matters."""
    if not holds_main_field(values.ravel()):
        return values
    said = f"The grid, near {np.nanmedian(values):,.0f} nT, holds the Earth's main field."
    if date is not None and frame.crs is not None:
        from jaxinv.io.tables.times import parse_date

        east, north = map(np.ravel, np.meshgrid(*axes[::-1]))
        place = projection.transform(frame.crs, projection.geographic(frame.crs), east, north)
        warn(f"{said} The IGRF at sea level was subtracted.")
        return values - _igrf.intensity(*place, 0.0, parse_date(date)).reshape(values.shape)
    if set(names) & set(MAGNETIC):
        warn(f"{said} Its median was subtracted; with {argument('date')} and a CRS, the IGRF would be.")
        return values - np.nanmedian(values)
    warn(f"{said} It is kept; with {argument('date')} and a CRS, the IGRF would be subtracted.")
    return values
