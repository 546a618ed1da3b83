"""The height of the ground, from points or a grid, in the frame of a job."""

from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.types import PathLike
from jaxinv.io.geo import projection
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids.elevations import is_grid, read_elevations
from jaxinv.io.grids.grid import grid_crs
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
    """A grid of heights in metres. One that states no CRS may be written as the frame's own file was."""
    grid = read_elevations(source)
    if grid_crs(grid) is not None or frame.region is None or not frame.rewritten:
        return grid
    x, y = grid.easting.values[[0, -1]], grid.northing.values[[0, -1]]
    as_metres = frame.beyond(x.mean(keepdims=True), y.mean(keepdims=True))
    as_surveyed = frame.beyond(
        *frame.from_file(x.mean(keepdims=True) * frame.unit, y.mean(keepdims=True) * frame.unit)
    )
    if "file_x" in grid.coords or as_metres <= as_surveyed:
        return grid
    if frame.source is not None:
        return read_elevations(source, crs=frame.source)
    return grid.assign_coords(easting=grid.easting * frame.unit, northing=grid.northing * frame.unit)
