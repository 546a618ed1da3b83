"""A grid as a table of stations, one for each node that has a value."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.surveys.positions import Placing, constant
from jaxinv.io.tables.layout import Layout, crs_comment
from jaxinv.io.tables.table import Table

if TYPE_CHECKING:
    import xarray as xr

_TABLES = (".csv", ".tsv", ".txt", ".xyz", ".dat", ".dfn", ".xlsx", ".parquet", ".obs", ".grv", ".mag")


def holds_grid(path: PathLike) -> bool:
    """Whether `read_survey` takes a file as a grid. A table of nodes counts as a table.

    Args:
        path: The file.

    Returns:
        True for netCDF that holds a grid, GeoTIFF, Geosoft, ER Mapper, Surfer, ESRI and GXF.

    Example:
        >>> from jaxinv import io
        >>> io.holds_grid("examples/data/anomaly.asc"), io.holds_grid("examples/data/survey.csv")
        (True, False)
    """
    if text.suffix(Path(path)) in _TABLES:  # so that a large table is not unpacked twice
        return False
    from jaxinv.io.grids.formats import is_grid

    return is_grid(Path(path))


def read(
    path: Path, placing: Placing, given: dict[str, str | None], stations: PathLike | None
) -> tuple[Table, Placing, dict[str, str | None]]:
    """The table of a grid's nodes, and the `placing` and the `given` columns that are left to apply to it."""
    from jaxinv.io.grids.grid import grid_crs, load_grid

    line = None if (given["line"] or "").lower() == "none" else given["line"]
    unused = {"east": placing.east, "north": placing.north, "datum": placing.datum}
    for name, choice in (unused | {"line": line, "stations": stations}).items():
        if choice is not None:
            raise InputError(f"{path.name} is a grid, so {argument(name)} does not apply to it.")
    grid = load_grid(path, variable=given["value"], crs=placing.crs)
    crs, known = grid_crs(grid), np.isfinite(grid.values)
    east, north = (axis[known] for axis in np.meshgrid(grid.easting.values, grid.northing.values))
    columns = [("easting", "m", east), ("northing", "m", north)]
    columns.append((str(grid.name), _unit(grid, path), grid.values[known]))
    chosen: dict[str, str | None] = {"value": "3", "sigma": "none", "line": "none"}
    if (given["sigma"] or "none").lower() != "none":
        errors = load_grid(path, variable=given["sigma"], crs=placing.crs)
        columns.append((str(errors.name), _unit(errors, path), errors.values[known]))
        chosen["sigma"] = "4"
    up = placing.up
    if up is None or Path(up).is_file():
        heights = _own_heights(grid, path)[known] if up is None else _draped(Path(up), crs, east, north)
        columns.append(("upward", "m", heights))
        up = str(len(columns))
    names, stated, arrays = map(list, zip(*columns))
    layout = Layout(names, [], np.flatnonzero(known) + 1, stated, comments=[crs_comment(crs)] if crs else [])
    layout.arrays = [array.astype(float) for array in arrays]
    layout.dropped = {} if known.all() else {"blank node": int((~known).sum())}
    table = Table(layout, str(path))
    if up == placing.up and constant(table, up) is None:
        raise InputError(
            f"{path.name} is a grid, so {argument('up', up)} must be one height with its unit, as in 120m, or the "
            "file of a grid of heights."
        )
    return table, Placing("1", "2", up, None if crs else "local"), chosen


def _unit(grid: "xr.DataArray", path: Path) -> str:
    """That which the grid states, if it is known. Variables often share a name, so the remedy names the file."""
    stated = str(grid.attrs.get("units", ""))
    if stated in ("", "data units") or units.unit(stated):
        return stated.removeprefix("data units")
    warn(
        f"{path.name}: {stated!r} is no known unit, so the values are read as mGal, Eötvös or nT. If that is wrong, "
        f"pass {text.unit_hint(path.name)}."
    )
    return ""


def _own_heights(grid: "xr.DataArray", path: Path) -> np.ndarray:
    """The height of each node in metres, as the file states it."""
    for name in ("upward", "height"):
        if name in grid.coords:
            stated = grid[name].attrs.get("units", "m")
            if (unit := units.unit(str(stated))) is None or unit.dimension != "length":
                raise InputError(f"{path.name}: its {name} is in {stated}. Pass {argument('up', '120m')}.")
            sign = -1 if grid[name].attrs.get("positive") == "down" else 1
            return sign * unit.factor * np.broadcast_to(grid[name].values, grid.shape)
    if isinstance(height := grid.attrs.get("height"), float | np.floating):  # as `jaxinv fit` writes it
        return np.full(grid.shape, height)
    raise InputError(
        f"{path.name} does not state the height of its nodes. Pass {argument('up', '120m')}, or there the file of a "
        "grid of heights."
    )


def _draped(path: Path, crs: "pyproj.CRS | None", east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The heights in a grid's file at these points of the map `crs`, by bilinear interpolation; NaN beyond it."""
    from scipy.interpolate import RegularGridInterpolator

    from jaxinv.io.grids.grid import grid_crs
    from jaxinv.io.meshes.topography import elevations_in

    frame = Frame(crs).around(east, north)
    grid = elevations_in(frame, path)
    axes = grid.northing.values, grid.easting.values
    places = np.column_stack(frame.into(grid_crs(grid), east, north)[::-1])
    for at, axis in zip(places.T, axes):  # a node stands for its whole cell
        near = np.clip(at, axis.min(), axis.max())
        at[:] = np.where(np.abs(near - at) <= np.ptp(axis) / (axis.size - 1) / 2, near, at)
    heights = RegularGridInterpolator(axes, grid.values, bounds_error=False)(places)
    if np.isnan(heights).all():
        raise InputError(f"{path.name} does not cover the data. Check that both have a CRS or share one.")
    return heights
