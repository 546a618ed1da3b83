"""Grids in and out, as xarray objects with the dimensions (northing, easting) in metres.

The CRS travels as the scalar coordinate "crs", and a vertical CRS as the attribute "vertical_crs". A file whose
axes are in degrees, kilometres or feet, or point west and south, keeps them as the coordinates "file_x" and
"file_y", and `write_grid` puts them back.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.files import replacing
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import esri, formats, gdal, netcdf, nodes, sidefiles, surfer
from jaxinv.io.grids.rasters import Raster
from jaxinv.io.netcdf import write_netcdf
from jaxinv.io.tables import cells

FORMATS = {".nc": "netCDF", ".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".grd": "Surfer", ".asc": "ESRI ASCII"}
"""The formats that are written, by extension."""


def read_grid(path: PathLike, *, variable: str | None = None, crs: str | None = None) -> xr.DataArray:
    """Read a netCDF, GeoTIFF, Geosoft, ER Mapper, Surfer, ESRI, GXF, SRTM or XYZ grid.

    Args:
        path: The file, compressed or not. Its content tells the format.
        variable: The variable, band or column, if there are several.
        crs: Overrides the file's CRS. "local" means metres with no place on the Earth.

    Returns:
        Values on (northing, easting) in metres, with NaN for blanks. They keep the file's unit, which is in
        ``attrs["units"]`` if the file states it. Either axis may rise or fall.

    Example:
        >>> read_grid("examples/data/anomaly.asc").dims
        ('northing', 'easting')
    """
    return load_grid(Path(path), variable=variable, crs=crs)


def load_grid(
    path: Path,
    *,
    variable: str | None = None,
    crs: str | None = None,
    assumed: "pyproj.CRS | None" = None,
    as_written: bool = False,
) -> xr.DataArray:
    """As `read_grid`. `assumed` is the CRS of a file that states none; with `as_written`, its axes may be degrees."""
    local = isinstance(crs, str) and crs.lower() == projection.LOCAL
    given = None if crs is None or local else projection.parse_crs(crs)
    with np.errstate(invalid="ignore", over="ignore"):  # damaged numbers are refused by name further on
        raster = formats.read_raster(path, variable, given or assumed)
        stated = text.hints().units
        raster = raster._replace(units=stated.get(path.name) or stated.get(raster.name, raster.units))
        vertical = nodes.vertical_part(raster.crs)
        if crs is None:
            raster = _with_own_crs(raster, str(path), assumed)
            vertical = nodes.vertical_part(raster.crs)
        else:
            raster = raster._replace(crs=given)
            vertical = (given and nodes.vertical_part(pyproj.CRS.from_user_input(crs))) or vertical
        return _as_array(
            raster,
            vertical,
            str(path),
            crs_given=crs is not None or (as_written and not any(raster.axis_units)),
        )


def adopt_grid(array: xr.DataArray, name: str, *, assumed: "pyproj.CRS | None" = None) -> xr.DataArray:
    """An array from xarray or rioxarray, laid out as by `read_grid`. One that is so already stays as it is."""
    in_metres = set(array.dims) == {"northing", "easting"} and all(
        axis in array.coords and array[axis].attrs.get("units", "m") == "m" for axis in array.dims
    )
    if in_metres and ("file_x" in array.coords or "vertical_crs" in array.attrs):
        if assumed is not None and assumed.is_projected and "crs" not in array.coords:
            wkt = projection.in_metres(projection.parse_crs(assumed)).to_wkt()
            array = array.assign_coords(crs=((), 0, {"crs_wkt": wkt}))
        return array.transpose("northing", "easting")
    label = str(array.name or "field")
    raster = netcdf.from_dataset(array.to_dataset(name="values"), name, "values")._replace(name=label)
    if in_metres:
        raster = raster._replace(axis_units=("m", "m"))
    raster = _with_own_crs(raster, name, assumed)
    return _as_array(raster, nodes.vertical_part(raster.crs), name, crs_given=False)


def _with_own_crs(raster: Raster, name: str, assumed: "pyproj.CRS | None") -> Raster:
    """The raster with the CRS that its file states or, failing that, with the assumed one if that can fit."""
    if raster.crs is not None and raster.crs.is_engineering:  # a local grid, which may still be in feet
        own = nodes.crs_unit(raster.crs).symbol
        raster = raster._replace(
            crs=None, axis_units=raster.axis_units if any(raster.axis_units) else (own, own)
        )
    if raster.crs is not None:
        return raster
    if raster.crs_fault:
        warn(f"{raster.crs_fault} Name it with {argument('crs')}, or in a .prj file.")
    if assumed is None:
        return raster
    if unit := nodes.axis_unit(raster.axis_units[0]):
        fits = (unit.dimension == "angle") == assumed.is_geographic
    else:
        fits = (
            nodes.could_be_degrees(raster) if assumed.is_geographic else not nodes.looks_like_degrees(raster)
        )
    return raster._replace(crs=assumed) if fits else raster


def _as_array(raster: Raster, vertical: "pyproj.CRS | None", name: str, *, crs_given: bool) -> xr.DataArray:
    if (crs := raster.crs) is not None:
        if not (crs.is_geographic or crs.is_projected):
            raise InputError(
                f"{name}: its CRS, {crs.name}, is neither geographic nor projected. Pass {argument('crs')}."
            )
        raster = raster._replace(crs=projection.parse_crs(crs))
    coordinates = nodes.to_map(raster, name, crs_given=crs_given)
    values = np.array(raster.values, order="C")
    declared = [text.to_float(word) for word in text.hints().dummies if cells.NUMBER.fullmatch(word)]
    values[cells.dummies(values, declared)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{name} holds only blank cells.")
    attrs = dict(raster.attrs)
    if raster.units:
        attrs["units"] = raster.units
    if vertical is not None:
        attrs["vertical_crs"] = vertical.to_wkt()
    return xr.DataArray(values, {**raster.extras, **coordinates}, ("northing", "easting"), raster.name, attrs)


def grid_crs(grid: xr.DataArray | xr.Dataset) -> "pyproj.CRS | None":
    """The CRS of the eastings and northings of a grid from `read_grid`."""
    return pyproj.CRS.from_wkt(grid.coords["crs"].attrs["crs_wkt"]) if "crs" in grid.coords else None


def write_grid(
    path: PathLike, grid: xr.DataArray | xr.Dataset, *, crs: "pyproj.CRS | str | None" = None
) -> None:
    """Write a grid in the format that the extension names.

    Args:
        path: Ends in .nc or .tif, which take several variables, or in .grd (Surfer) or .asc (ESRI), which take
            one and put the CRS in a .prj file. An older file is replaced only by a whole one.
        grid: Values on (northing, easting). The axes are written in the unit of the CRS, and are taken to be in
            that unit unless their attribute "units" names another.
        crs: By default the one that the grid carries.
    """
    path = Path(path)
    if (kind := FORMATS.get(path.suffix.lower())) is None:
        raise InputError(f"{path.name}: a grid's name must end in one of {', '.join(FORMATS)}.")
    dataset = grid.to_dataset(name=grid.name or "field") if isinstance(grid, xr.DataArray) else grid
    given = pyproj.CRS.from_user_input(crs) if crs else None
    dataset, system, unit = nodes.to_file(dataset.copy(), given, states_unit=kind == "netCDF")
    dataset = dataset.transpose(..., "northing", "easting")
    system = _with_vertical(system, dataset)
    if kind == "netCDF":
        write_netcdf(path, netcdf.with_cf_attributes(dataset, system, unit))
        return
    x, y = (dataset[axis].values.astype(np.float64) for axis in ("easting", "northing"))
    bands = [
        Raster(x, y, a.values.astype(np.float64), system, str(name), a.attrs.get("units", ""), attrs=a.attrs)
        for name, a in dataset.data_vars.items()
        if a.dims == ("northing", "easting")
    ]
    if not bands or (kind != "GeoTIFF" and len(bands) != 1):
        raise InputError(
            f"{path.name}: the {kind} format holds one variable, not {len(bands)}. Use .nc or .tif."
        )
    with replacing(path) as new:
        if kind == "GeoTIFF":
            gdal.write_geotiff(new, bands)
        else:
            (surfer.write if kind == "Surfer" else esri.write)(new, bands[0])
            if system is not None:
                sidefiles.write_prj(new, system)
        written = set(os.listdir(new.parent))
    sidefiles.clear_stale(path, has_crs=system is not None, keep=written)


def _with_vertical(crs: "pyproj.CRS | None", dataset: xr.Dataset) -> "pyproj.CRS | None":
    """The CRS joined with the vertical one that all the variables share, if they do."""
    stated = {array.attrs.get("vertical_crs") for array in dataset.data_vars.values()}
    if crs is None or len(crs.axis_info) > 2 or len(stated) != 1 or not (wkt := stated.pop()):
        return crs
    vertical = pyproj.CRS.from_wkt(wkt)
    return pyproj.CRS(pyproj.crs.CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())


def write_grids(path_of: Callable[[str], Path], grid: xr.Dataset, form: str) -> None:
    """Write every variable of a grid: to "grid.nc", or in another format to a file "<name>.<form>" for each.

    Args:
        path_of: Gives the path for a file's name.
        grid: Variables on (northing, easting). The heights of a draped grid, "upward", count as one.
        form: "nc", "tif", "grd" (Surfer) or "asc" (ESRI).
    """
    if f".{form}" not in FORMATS:
        raise InputError(f"{argument('--format', form)} is not known. Choose nc, tif, grd or asc.")
    if form == "nc":
        write_grid(path_of("grid.nc"), grid)
        return
    if "upward" in grid.coords and grid["upward"].ndim == 2:
        grid = grid.reset_coords("upward")
        grid["upward"] = grid["upward"].assign_attrs({"units": "m"} | grid["upward"].attrs)
    for name, array in grid.data_vars.items():
        if {"northing", "easting"} <= set(array.dims):
            for label, level in _levels(str(name), array):
                write_grid(path_of(f"{label}.{form}"), level)


def _levels(name: str, array: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    """A variable as two-dimensional arrays, with names for their files: "field_100" for its level at 100."""
    further = [dimension for dimension in array.dims if dimension not in ("northing", "easting")]
    if not further:
        return [(name, array)]
    labels = array[further[0]].values.tolist()
    names = [name] if len(labels) == 1 else [f"{name}_{str(label).removesuffix('.0')}" for label in labels]
    return [part for at, own in enumerate(names) for part in _levels(own, array.isel({further[0]: at}))]
