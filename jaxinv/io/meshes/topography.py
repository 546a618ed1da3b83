"""The height of the ground, from points or a grid, in the frame of a job."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import log, warn
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids.elevations import as_heights, is_grid, read_elevations
from jaxinv.io.grids.grid import grid_crs, load_grid
from jaxinv.io.surveys import plausible
from jaxinv.io.surveys.points import frame_of, read_points

if TYPE_CHECKING:
    import xarray as xr


def read_topography(
    path: PathLike, *, target: "Frame | pyproj.CRS | str | None" = None
) -> tuple[np.ndarray, ...]:
    """Read points on the ground from a UBC topography file, a table or a grid.

    Args:
        path: The file. The blank nodes of a grid are left out.
        target: The `frame` of a survey, or a CRS, as for `read_points`. By default the coordinates stay as they are.

    Returns:
        Easting, northing and upward in metres.
    """
    frame = frame_of(target)
    if not is_grid(path):
        return read_points(path, target=frame).coordinates
    grid = elevations_in(frame, path)
    known = np.isfinite(grid.values)
    east, north = (axis[known] for axis in np.meshgrid(grid.easting, grid.northing))
    if (own := grid_crs(grid)) is not None and frame.crs is not None:
        east, north = projection.transform(own, frame.crs, east, north)
    plausible.check_reach(frame, (east, north), str(path))
    return east, north, grid.values[known]


def elevations_in(frame: Frame, source: "PathLike | xr.DataArray") -> "xr.DataArray":
    """A grid of heights in metres. A file that states no CRS may be written as the frame's own was, or in degrees."""
    if not isinstance(source, str | os.PathLike):
        return read_elevations(source)
    path = Path(source)
    grid = load_grid(path, as_written=True)
    if grid_crs(grid) is not None or "file_x" in grid.coords or frame.region is None:
        return as_heights(grid, path)
    x, y = grid.easting.values, grid.northing.values
    corners = np.array(np.meshgrid(x[[0, -1]], y[[0, -1]])).reshape(2, -1)
    ways = {"the map's metres": (corners[0], corners[1])}
    if frame.rewritten:
        ways = {"the survey's own coordinates": frame.from_file(*corners * frame.unit)} | ways
    datum = frame.crs and (frame.datum or projection.geographic(frame.crs))
    if datum and frame.crs and np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
        ways["longitude and latitude"] = projection.transform(datum, frame.crs, corners[0], corners[1])
    shares = {name: _share_covered(frame, *way) for name, way in ways.items()}
    best, *others = sorted(ways, key=lambda name: -round(shares[name], 1))
    if others and shares[others[0]] > 0.9:
        warn(
            f"{path.name} states no CRS, and is read in {best}, not in {others[0]}. A .prj file would settle it."
        )
    elif others and shares[best]:
        log.info("%s is read in %s", path.name, best)
    if best == "longitude and latitude":
        grid = load_grid(path, assumed=datum)
    elif best != "the map's metres" and shares[best]:
        grid = _as_surveyed(grid, frame, path)
    as_surveyed = best == "the survey's own coordinates" or (
        best == "the map's metres" and not frame.rewritten
    )
    if abs(frame.vertical) != 1 and not grid.attrs.keys() & {"units", "vertical_crs"}:
        own = units.length_name(abs(frame.vertical))
        taken, other = (
            (own, "m") if as_surveyed and abs(frame.unit / frame.vertical - 1) < 1e-3 else ("m", own)
        )
        warn(
            f"{path.name} states no unit, and its heights are taken to be in {taken}. "
            f"If they are in {other}, pass {text.unit_hint(path.name, other)}."
        )
        grid.attrs["units"] = taken
    elif not grid.attrs.keys() & {"units", "vertical_crs"} and frame.unit != 1:
        grid.attrs["units"] = "m"  # like the survey's heights
    return as_heights(grid, path)


def _share_covered(frame: Frame, east: np.ndarray, north: np.ndarray) -> float:
    """How much of the frame's region lies in the box around these corners, along its less covered axis."""
    assert frame.region is not None
    spans = np.reshape(frame.region, (2, 2))
    along = (np.linspace(low, high, 21) for low, high in spans)
    return min(
        float(np.mean((at >= axis.min()) & (at <= axis.max()))) for at, axis in zip(along, (east, north))
    )


def _as_surveyed(grid: "xr.DataArray", frame: Frame, path: Path) -> "xr.DataArray":
    """A grid whose axes are in the unit and the CRS of the survey's file."""
    if frame.reprojected:
        return load_grid(path, assumed=frame.source)
    return grid.assign_coords(
        {axis: (axis, grid[axis].values * frame.unit, {"units": "m"}) for axis in grid.dims}
    )
