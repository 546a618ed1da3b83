"""The height of the ground, from points or a grid."""

import numpy as np
import pyproj

from jaxinv.core.errors import InputError
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.grids.grid import FORMATS, grid_crs, read_grid
from jaxinv.io.surveys.survey import read_points


def read_topography(path: PathLike, *, target: pyproj.CRS | str | None = None) -> tuple[np.ndarray, ...]:
    """Read points on the ground from a UBC topography file, a table or a grid.

    Args:
        path: The file. The blank nodes of a grid are left out.
        target: The CRS to convert to, such as ``survey.crs``. By default the coordinates stay as they are.

    Returns:
        Easting, northing and upward in metres.
    """
    if text.suffix(str(path)) not in FORMATS:
        return read_points(path, target=target).coordinates
    grid = read_grid(path)
    stated = units.unit(grid.attrs.get("units", "m"))
    if stated is not None and stated.dimension != "length":
        raise InputError(f"{path} is in {stated.symbol}, so it cannot hold heights.")
    known = np.isfinite(grid.values)
    east, north = (axis[known] for axis in np.meshgrid(grid.easting, grid.northing))
    if (own := grid_crs(grid)) is not None and target is not None:
        east, north = projection.transform(own, projection.parse_crs(target), east, north)
    return east, north, grid.values[known] * (stated.factor if stated else 1.0)
