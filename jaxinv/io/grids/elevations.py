"""Grids of the ground's height, brought to metres and positive up."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import formats
from jaxinv.io.grids.grid import adopt_grid, load_grid
from jaxinv.io.grids.nodes import axis_unit

LOWEST, HIGHEST = -12_000.0, 10_000.0  # metres; the deepest trench and the highest summit lie within
_DATUM = re.compile(r"[\s,(]+[A-Z]{3}[\w ]*\)?$")  # after the unit, as in "m AHD" or "feet (NAVD88)"


def is_grid(path: PathLike) -> bool:
    """Whether a file is in one of the grid formats. XYZ text counts as a table of points."""
    return formats.is_grid(Path(path))


def read_elevations(
    source: PathLike | xr.DataArray, *, crs: "pyproj.CRS | None" = None, variable: str | None = None
) -> xr.DataArray:
    """Read a grid of heights or depths.

    The unit is the values' own or, failing that, the unit of the vertical CRS. With neither it is metres, or feet
    (with a warning) on a map in feet. The values are depths if the attribute "positive", the standard name, the
    vertical CRS or the variable's name says so.

    Args:
        source: A grid file, or an array from `read_grid`, xarray or rioxarray.
        crs: The CRS to assume if the grid states none.
        variable: The variable or band, if the file has several.

    Returns:
        Heights in metres, positive up, laid out as by `read_grid`.
    """
    if isinstance(source, xr.DataArray):
        return as_heights(adopt_grid(source, "The elevation grid", assumed=crs), None)
    return as_heights(load_grid(Path(source), variable=variable, assumed=crs), Path(source))


def as_heights(grid: xr.DataArray, path: Path | None) -> xr.DataArray:
    """The second half of `read_elevations`, for a grid from `load_grid`. Its `path` is for messages."""
    name, restate = "The elevation grid", "set its attribute 'units' to 'm', 'ft' or the like"
    if path is not None:
        name, restate = str(path), f"state the unit of its heights, as in {text.unit_hint(path.name, 'm')}"
    wkt = grid.attrs.get("vertical_crs")
    vertical = pyproj.CRS.from_wkt(wkt) if wkt else None
    factor = _metres_per_unit(grid, vertical, name, restate)
    depths = _holds_depths(grid, vertical, name)
    heights = grid.values * (-factor if depths else factor)
    if not LOWEST <= (median := float(np.nanmedian(heights))) <= HIGHEST:
        raise InputError(
            f"{name} has a median height of {median:,.0f} m, which no ground has. "
            f"Check that it is an elevation grid, or {restate}."
        )
    attrs = {"units": "m", "positive": "up"} | ({"vertical_datum": vertical.name} if vertical else {})
    return xr.DataArray(heights, grid.coords, grid.dims, grid.name, attrs)


def _metres_per_unit(grid: xr.DataArray, vertical: "pyproj.CRS | None", name: str, restate: str) -> float:
    stated = str(grid.attrs.get("units", "")).strip()
    if stated.lower() in ("", "unknown", "unspecified", "none"):
        named = [units.label(str(label)).unit for label in (grid.name, grid.attrs.get("long_name"))]
        stated = next((unit.symbol for unit in named if unit), "")  # "elevation (ft)"
    if stated:
        unit = axis_unit(stated) or axis_unit(_DATUM.sub("", stated))
        if unit is None or unit.dimension != "length":
            raise InputError(
                f"{name} is in {stated}, so it cannot hold heights. Give an elevation grid, or {restate}."
            )
        return unit.factor
    if vertical is not None:
        return projection.metres_per_unit(vertical)
    across = axis_unit(grid["file_x"].attrs["units"]) if "file_x" in grid.coords else None
    if across is not None and across.dimension == "length" and abs(across.factor - 0.3048) < 1e-3:
        warn(
            f"{name} states no unit for its heights. They are taken as feet, like its map coordinates. "
            f"If that is wrong, {restate}."
        )
        return across.factor
    return 1.0


def _holds_depths(grid: xr.DataArray, vertical: "pyproj.CRS | None", name: str) -> bool:
    if (positive := str(grid.attrs.get("positive", "")).strip().lower()) in ("up", "down"):
        return positive == "down"
    if "depth" in units.words(str(grid.attrs.get("standard_name", ""))):
        return True
    if vertical is not None:
        return vertical.axis_info[0].direction == "down"
    # A mere name is weak evidence: many grids called "depth" hold negative heights.
    if "depth" in units.words(str(grid.name)) and np.nanmedian(grid.values) > 0:
        warn(
            f"{name}: {grid.name!r} is taken as depth below sea level. If it holds heights, rename it, "
            f"or choose another with {argument('variable')}."
        )
        return True
    return False
