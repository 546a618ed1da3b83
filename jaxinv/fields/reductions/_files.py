"""The further files of a reduction: a grid of elevations, and a base station's record."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.fields.reductions._terrain import Terrain

if TYPE_CHECKING:
    from jaxinv.io.geo.frame import Frame
    from jaxinv.io.surveys.observations import Field


def terrain(source: Any, frame: "Frame", density: float, option: str = "terrain") -> Terrain:
    """A grid of elevations or its file, in the frame of a survey. `option` names it in messages."""
    from jaxinv.io.grids.grid import grid_crs
    from jaxinv.io.meshes.topography import elevations_in

    is_file = isinstance(source, str | os.PathLike)
    if not is_file and (hasattr(source, "data_vars") or len(getattr(source, "dims", ())) != 2):
        raise InputError(
            f"{option} must be a grid's file, or a DataArray over northing and easting in metres."
        )
    grid, name = elevations_in(frame, source), Path(source).name if is_file else f"the {option} grid"
    return Terrain(
        grid.easting.values, grid.northing.values, grid.values, grid_crs(grid), frame, density, name
    )


def base_record(path: Any) -> tuple[str, np.ndarray, np.ndarray]:
    """The name of a base station's file, its times and its total field."""
    from jaxinv.io.surveys.clock import read_base

    return Path(path).name, *read_base(path)


def field(inclination: float, declination: float, intensity: float) -> "Field":
    """The main field, as a survey holds it."""
    from jaxinv.io.surveys.observations import Field

    return Field(inclination, declination, intensity)
