"""A grid as a table of stations, one for each node that has a value."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.surveys.positions import Placing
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
    if text.suffix(path) in _TABLES:  # which spares a large table the readers of grids, and unpacking twice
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
    known = np.isfinite(grid.values)
    east, north = np.meshgrid(grid.easting.values, grid.northing.values)
    columns = [("easting", "m", east), ("northing", "m", north)]
    if placing.up is None:
        columns.append(("upward", "m", np.broadcast_to(_own_heights(grid, path), grid.shape)))
    value = len(columns) + 1
    columns.append((str(grid.name), str(grid.attrs.get("units", "")), grid.values))
    sigma = "none"
    if given["sigma"] is not None and given["sigma"].lower() != "none":
        errors = load_grid(path, variable=given["sigma"], crs=placing.crs)
        columns.append((sigma := str(errors.name), str(errors.attrs.get("units", "")), errors.values))
    names, units, arrays = map(list, zip(*columns))
    crs = grid_crs(grid)
    layout = Layout(names, [], np.flatnonzero(known) + 1, units, comments=[crs_comment(crs)] if crs else [])
    layout.arrays = [array[known].astype(float) for array in arrays]
    layout.dropped = {} if known.all() else {"blank node": int((~known).sum())}
    placing = dataclasses.replace(placing, east="1", north="2", crs=None if crs else "local")
    return Table(layout, str(path)), placing, {"value": str(value), "sigma": sigma, "line": "none"}


def _own_heights(grid: "xr.DataArray", path: Path) -> np.ndarray:
    """The height of the nodes in metres, as the file states it."""
    for name in ("upward", "height"):
        if name in grid.coords:
            return grid[name].broadcast_like(grid).values
    raise InputError(f"{path.name} does not state the height of its nodes. Pass {argument('up', '120m')}.")
