"""The files of ``jaxinv volume``: topography and prior models in, the model and its data out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.grids.grid import FORMATS, grid_crs, read_grid
from jaxinv.io.meshes import ubc, vtk
from jaxinv.io.netcdf import write_netcdf
from jaxinv.io.surveys.survey import read_points
from jaxinv.volume import Inversion, Mesh

FORMAT_VERSION = 1
_AXES = ("easting", "northing", "upward")
_GRAM_PER_CC = 1000.0  # in kg/m³: UBC files hold density in it


def number(word: str) -> float | None:
    """The number that an option spells; None if it must be the name of a file."""
    try:
        return float(word)
    except ValueError:
        return None


def read_topography(source: str, crs: pyproj.CRS | None) -> Any:
    """A height, or points on the ground in `crs`, from a UBC topography file, a table or a grid."""
    if (height := number(source)) is not None:
        return height
    if text.suffix(source) not in FORMATS:
        return read_points(source, target=crs).coordinates
    grid = read_grid(source)
    stated = units.unit(grid.attrs.get("units", "m"))
    if stated is not None and stated.dimension != "length":
        raise InputError(f"{source} is in {stated.symbol}, so it cannot hold heights.")
    known = np.isfinite(grid.values)
    east, north = (axis[known] for axis in np.meshgrid(grid.easting, grid.northing))
    if (own := grid_crs(grid)) is not None and crs is not None:
        east, north = projection.transform(own, crs, east, north)
    return east, north, grid.values[known] * (stated.factor if stated else 1.0)


def read_property(source: str, name: str, mesh: Mesh, magnetic: bool) -> Any:
    """A reference or a bound in kg/m³ or SI: a number, a UBC model file, or an earlier model.nc."""
    if (value := number(source)) is not None:
        if not magnetic and 0 < abs(value) < 5:
            warn(f"--{name} {source} is read as kg/m³. If it is in g/cm³, pass {1000 * value:g}.")
        return value
    if text.suffix(source) == ".nc":
        model = _read_netcdf(source, mesh, "susceptibility" if magnetic else "density")
    else:
        model = ubc.read_model(source, mesh) * (1 if magnetic else _GRAM_PER_CC)
        if (np.abs(model[np.isfinite(model)]) > 25 * _GRAM_PER_CC).any():
            raise InputError(f"{source} holds values above 25. A UBC model is in g/cm³, not in kg/m³.")
    return np.where(np.isnan(model), {"lower": -np.inf, "upper": np.inf}.get(name, 0.0), model)


def _read_netcdf(path: str, mesh: Mesh, variable: str) -> np.ndarray:
    text.require_file(path)
    try:
        with xr.open_dataset(path, engine="netcdf4") as stored:
            model = stored[variable].transpose(*_AXES[::-1]).load()
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is no model of {variable} from jaxinv volume.") from None
    centres = zip(_AXES, mesh.centres)
    if model.shape != mesh.shape or any(np.abs(model[key] - at.ravel()).max() > 0.01 for key, at in centres):
        raise InputError(f"{path} lies on another mesh. Pass the mesh.msh beside it as --mesh.")
    return model.values


def write_model(
    path: Callable[[str], Path], result: Inversion, magnetic: bool, crs: pyproj.CRS | None
) -> None:
    """Write netCDF, VTK and UBC files. `path` gives the place for each name."""
    mesh, model = result.mesh, np.where(result.active, result.model, np.nan)
    name, unit = ("susceptibility", "1") if magnetic else ("density", "kg m-3")
    dataset = xr.Dataset(
        {name: (_AXES[::-1], model, {"units": unit, "long_name": f"{name} contrast"})},
        attrs={"format_version": FORMAT_VERSION, "Conventions": "CF-1.8", "chi_squared": result.misfit},
    )
    for key, letter, centres, edges in zip(_AXES, "XYZ", mesh.centres, mesh.edges):
        dataset.coords[key] = key, centres.ravel(), {"units": "m", "axis": letter, "bounds": f"{key}_bounds"}
        dataset.coords[f"{key}_bounds"] = (key, "limit"), np.column_stack([edges[:-1], edges[1:]])
    dataset["upward"].attrs["positive"] = "up"
    if crs is not None:
        dataset["crs"] = (), 0, crs.to_cf()
        dataset[name].attrs["grid_mapping"] = "crs"
    write_netcdf(path("model.nc"), dataset)
    vtk.write_vtr(path("model.vtr"), mesh, {name: model, "active": result.active})
    ubc.write_mesh(path("mesh.msh"), mesh)
    ubc.write_model(path("model.sus" if magnetic else "model.den"), model / (1 if magnetic else _GRAM_PER_CC))
    ubc.write_points(path("topography.topo"), *mesh.centres[:2], mesh.upward[result.active.sum(axis=0)])


def write_data(
    path: Callable[[str], Path],
    points: Any,
    observed: Any,
    predicted: Any,
    sigma: Any,
    field: str,
    inducing: Any,
) -> None:
    """Write UBC observation files. The format has no room for gradients."""
    if suffix := {"g_z": "grv", "total": "mag"}.get(field):
        for name, values in (("observed", observed), ("predicted", predicted)):
            ubc.write_points(path(f"{name}.{suffix}"), *points, values, sigma, inducing=inducing)
