"""Grids in and out, as xarray objects with the dimensions (northing, easting) in metres.

The CRS travels as the scalar coordinate "crs". A file whose axes are in degrees, kilometres or feet keeps
them as the coordinates "file_x" and "file_y", and `write_grid` puts them back.
"""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.files import replacing
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import rasters
from jaxinv.io.netcdf import write_netcdf
from jaxinv.io.tables import cells

FORMATS = {".nc": "netCDF", ".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".grd": "Surfer", ".asc": "ESRI ASCII"}
_KEPT_ATTRIBUTES = (
    "long_name",
    "kind",
    "quantity",
    "inclination",
    "declination",
    "height",
    "positive",
    "standard_name",
)
_Variable = tuple[rasters.Raster, list[str], dict, dict]  # values, axes' units, scalar coords, attributes
_BOUNDS = ("bnds", "bounds")  # the endings of the variables that hold the edges of cells
_AXES = {
    "X": ("x", "easting", "east", "lon", "long", "longitude", "projection_x_coordinate"),
    "Y": ("y", "northing", "north", "lat", "latitude", "projection_y_coordinate"),
}


def read_grid(path: PathLike, *, variable: str | None = None, crs: str | None = None) -> xr.DataArray:
    """Read a netCDF, GeoTIFF, Surfer or ESRI ASCII grid, whose format is told by its content.

    Args:
        path: The file, compressed or not.
        variable: The variable or band, if there are several.
        crs: Overrides the file's CRS. "local" means metres with no place on the Earth.

    Returns:
        Values on (northing, easting) in metres, with NaN for blanks. They keep the file's unit, which is in
        ``attrs["units"]`` if the file states it, and the axes keep their direction.

    Example:
        >>> read_grid("examples/data/anomaly.asc").dims
        ('northing', 'easting')
    """
    path = Path(path)
    name, data = str(path), text.read_bytes(path)
    axis_units = ["", ""]
    extras: dict[str, Any] = {}
    attrs: dict[str, Any] = {}
    if data.startswith((b"CDF", b"\x89HDF")):
        raster, axis_units, extras, attrs = _read_netcdf(data, name, variable)
    elif data.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        raster = rasters.read_geotiff(data, name, variable)
    elif data.startswith((b"DSBB", b"DSRB")):
        raster = rasters.read_surfer_binary(data, name)
    else:
        raster = _read_text(data, name)
    if crs is not None:
        raster = raster._replace(crs=None if crs.lower() == projection.LOCAL else projection.parse_crs(crs))
    elif (found := raster.crs or rasters.sidecar_crs(path)) is not None:
        raster = raster._replace(crs=projection.parse_crs(found) if not found.is_engineering else None)
    for axis in raster[:2]:
        steps = np.diff(axis)
        if not np.isfinite(axis).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{name}: its coordinates must be finite, and must rise or fall along each axis."
            )
    values = np.array(raster.values, order="C")
    declared = [text.to_float(word) for word in text.hints().dummies if cells.NUMBER.fullmatch(word)]
    values[cells.dummies(values, declared)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{name} holds only blank cells.")
    stated = text.hints().units.get(raster.name, raster.units)
    attrs = {**attrs, "units": stated} if stated else attrs
    coordinates = _coordinates(raster, axis_units, name, crs_given=crs is not None)
    return xr.DataArray(values, {**extras, **coordinates}, ("northing", "easting"), raster.name, attrs)


def load_grid(
    path: Path, *, variable: str | None = None, assumed: "pyproj.CRS | None" = None
) -> xr.DataArray:
    grid = read_grid(path, variable=variable)
    return (
        grid
        if "crs" in grid.coords or assumed is None
        else read_grid(path, variable=variable, crs=assumed.to_wkt())
    )


def adopt_grid(array: xr.DataArray, name: str, *, assumed: "pyproj.CRS | None" = None) -> xr.DataArray:
    return array.transpose("northing", "easting")


def write_grids(path_of: Callable[[str], Path], grid: xr.Dataset, form: str) -> None:
    if form == "nc":
        write_grid(path_of("grid.nc"), grid)
        return
    if "upward" in grid.coords and grid["upward"].ndim == 2:
        grid = grid.reset_coords("upward")
    for name, array in grid.data_vars.items():
        write_grid(path_of(f"{name}.{form}"), array)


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
        grid: Values on (northing, easting).
        crs: By default the one that the grid carries.
    """
    path = Path(path)
    if (kind := FORMATS.get(path.suffix.lower())) is None:
        raise InputError(f"{path.name}: a grid's name must end in one of {', '.join(FORMATS)}.")
    dataset = grid.to_dataset(name=grid.name or "field") if isinstance(grid, xr.DataArray) else grid.copy()
    system = pyproj.CRS.from_user_input(crs) if crs else grid_crs(dataset)
    unit = "m"
    if "file_x" in dataset.coords:
        wkt, unit = dataset["file_x"].attrs["crs_wkt"], dataset["file_x"].attrs["units"]
        system = pyproj.CRS.from_wkt(wkt) if wkt else None
        if kind == "netCDF" or system is not None:
            dataset = dataset.assign_coords(easting=dataset.file_x.values, northing=dataset.file_y.values)
    dataset = dataset.drop_vars(["crs", "file_x", "file_y"], errors="ignore")
    dataset = dataset.transpose(..., "northing", "easting")
    if kind == "netCDF":
        write_netcdf(path, _with_cf_attributes(dataset, system, unit))
        return
    x, y = (dataset[axis].values.astype(np.float64) for axis in ("easting", "northing"))
    bands = [
        rasters.Raster(x, y, array.values.astype(np.float64), system, str(name), array.attrs.get("units", ""))
        for name, array in dataset.data_vars.items()
        if array.dims == ("northing", "easting")
    ]
    if kind != "GeoTIFF" and len(bands) != 1:
        raise InputError(
            f"{path.name}: the {kind} format holds one variable, not {len(bands)}. Use .nc or .tif."
        )
    with replacing(path) as new:
        if kind == "GeoTIFF":
            rasters.write_geotiff(new, bands)
        else:
            (rasters.write_surfer if kind == "Surfer" else rasters.write_esri)(new, bands[0])


def _with_cf_attributes(dataset: xr.Dataset, crs: "pyproj.CRS | None", unit: str) -> xr.Dataset:
    degrees = crs is not None and crs.is_geographic
    for dimension, axis, angle in (("easting", "X", "longitude"), ("northing", "Y", "latitude")):
        standard = f"projection_{axis.lower()}_coordinate"
        attrs = {"standard_name": standard, "long_name": dimension, "units": unit}
        if degrees:
            attrs = {"standard_name": angle, "long_name": angle, "units": f"degrees_{dimension[:-3]}"}
        values = dataset[dimension].values.astype(np.float64)
        dataset = dataset.assign_coords({dimension: (dimension, values, {**attrs, "axis": axis})})
    for array in dataset.data_vars.values():
        array.encoding = {}
        array.attrs.pop("grid_mapping", None)
        if crs is not None and {"northing", "easting"} <= set(array.dims):
            array.attrs["grid_mapping"] = "crs"
    if crs is not None:
        # As a coordinate it is no data variable to xarray, and GDAL still finds it.
        dataset = dataset.assign_coords(crs=((), np.int32(0), {**crs.to_cf(), "spatial_ref": crs.to_wkt()}))
    dataset.attrs = {**dataset.attrs, "Conventions": "CF-1.8"}
    return dataset.rename(easting="longitude", northing="latitude") if degrees else dataset


def _read_text(data: bytes, name: str) -> rasters.Raster:
    try:
        content = text.decode(data, name)
    except InputError:
        if len(data) < 512 or text.hints().encoding:
            raise
        content = ""
    if re.match(r"\s*DSAA", content):
        return rasters.read_surfer_text(content, name)
    if re.match(r"(?i)\s*(ncols|nrows)\s", content):
        return rasters.read_esri(content, name)
    raise InputError(
        f"{name} is not a netCDF, GeoTIFF, Surfer or ESRI ASCII grid. For a table of points, use jaxinv fit."
    )


def _axis_of(dataset: xr.Dataset, dimension: Any) -> str | None:
    attrs = dataset[dimension].attrs
    names = {*units.label(str(dimension)).words[:1], str(attrs.get("standard_name"))}
    stated = {"degrees_east": "X", "degrees_north": "Y"}.get(str(attrs.get("units")), str(attrs.get("axis")))
    return stated if stated in _AXES else next((axis for axis in _AXES if names & set(_AXES[axis])), None)


def _read_netcdf(data: bytes, name: str, variable: str | None) -> _Variable:
    with text.refuse_errors(f"{name} is a damaged or cut-off netCDF file"):  # the back ends raise many kinds
        # The netCDF library reads zeros past the end of a cut-off classic file; SciPy refuses it.
        if data[:4] in (b"CDF\x01", b"CDF\x02"):
            opened = xr.open_dataset(io.BytesIO(data), engine="scipy", decode_times=False)
        else:
            import netCDF4

            store = xr.backends.NetCDF4DataStore(netCDF4.Dataset("grid", memory=data))
            opened = xr.open_dataset(store, decode_times=False, create_default_indexes=False)
        with opened as dataset:
            return _from_dataset(dataset, name, variable)


def _from_dataset(dataset: xr.Dataset, name: str, variable: str | None) -> _Variable:
    numeric = {str(key): array for key, array in dataset.data_vars.items() if array.dtype.kind in "fiu"}
    planes = [key for key in numeric if numeric[key].squeeze().ndim == 2 and not key.endswith(_BOUNDS)]
    if not planes:
        raise InputError(f"{name} holds no two-dimensional variable.")
    if variable is None:
        fields = [key for key in planes if key not in ("std", "upward", "height", "mask", "lon", "lat")]
        variable = "field" if "field" in planes else fields[0] if len(fields) == 1 else None
    if variable not in planes:
        raise InputError(
            f"{name} holds the grids {', '.join(planes[:30])}. Choose one with {argument('variable')}."
        )
    array = dataset[variable].squeeze()
    rasters.check_shape(array.shape[0], array.shape[1], name)
    axes = {_axis_of(dataset, dimension): dimension for dimension in array.dims}
    if set(axes) != {"X", "Y"} or any(dimension not in dataset.coords for dimension in array.dims):
        raise InputError(
            f"{name}: the dimensions {array.dims} need coordinates named easting and northing, or x and y."
        )
    array = array.transpose(axes["Y"], axes["X"])
    x, y = (dataset[axes[axis]] for axis in "XY")
    stated = [str(a.attrs.get("units") or (units.label(str(a.name)).unit or [""])[0]) for a in (x, y)]
    if str(x.name).lower().startswith("lon"):
        stated = ["deg", "deg"]
    mapping_name = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping", "crs")
    mapping = dataset.variables.get(mapping_name)
    try:
        crs = None if mapping is None else pyproj.CRS.from_cf(mapping.attrs)
    except (pyproj.exceptions.ProjError, KeyError):
        warn(f"{name} holds no CRS that can be read. Name it with {argument('crs')}.")
        crs = None
    attrs = {k: v for k, v in {**dataset.attrs, **array.attrs}.items() if k in _KEPT_ATTRIBUTES}
    extras = {
        str(key): (("northing", "easting")[: coordinate.ndim], coordinate.values, coordinate.attrs)
        for key, coordinate in array.coords.items()
        if key in ("upward", "height") and coordinate.ndim in (0, 2)
    }
    east, north, values = (part.values.astype(np.float64) for part in (x, y, array))
    raster = rasters.Raster(east, north, values, crs, variable, str(array.attrs.get("units", "")))
    return raster, stated, extras, attrs


def _coordinates(raster: rasters.Raster, stated: list[str], name: str, *, crs_given: bool) -> dict[str, Any]:
    x, y, crs = raster.x, raster.y, raster.crs
    unit = units.unit(stated[0]) if stated[0] else None
    if stated[0] and unit is None and not crs_given:
        raise InputError(f"{name}: the unit {stated[0]!r} of its axes is not known. Pass {argument('crs')}.")
    if unit and unit.dimension == "angle" and crs is None:
        crs = projection.geographic(None)
    original = {"crs_wkt": "" if crs is None else crs.to_wkt(), "units": stated[0] or "m"}
    if crs is not None and crs.is_geographic:
        east, north, crs = _plate_carree(x, y, name)
    else:
        # Cells this small are rare in metres and usual in degrees.
        small = x.min() >= -180 and x.max() <= 360 and np.abs(y).max() <= 90
        if small and max(np.ptp(x) / x.size, np.ptp(y) / y.size) < 0.25 and not (unit or crs or crs_given):
            raise InputError(
                f"{name}: its coordinates could be degrees or metres. "
                f"Pass {argument('crs', 'EPSG:4326')} or {argument('crs', 'local')}."
            )
        scale = unit.factor if unit else 1.0 if crs is None else projection.metres_per_unit(crs)
        if not unit and crs is not None:
            original["units"] = crs.axis_info[0].unit_name
        east, north, crs = x * scale, y * scale, crs and projection.in_metres(crs)
    coordinates: dict[str, Any] = {
        "easting": ("easting", east, {"units": "m"}),
        "northing": ("northing", north, {"units": "m"}),
    }
    if not np.array_equal(east, x):
        coordinates |= {"file_x": ("easting", x, original), "file_y": ("northing", y)}
    if crs is not None:
        coordinates["crs"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    return coordinates


def _plate_carree(lon: np.ndarray, lat: np.ndarray, name: str) -> "tuple[np.ndarray, np.ndarray, pyproj.CRS]":
    """Metres for a grid in degrees, true to scale at its middle. Its rows and columns stay straight."""
    if np.abs(lat).max() > 90:
        raise InputError(f"{name}: its latitudes pass 90 degrees. Check {argument('crs')}.")
    middle = np.radians((lat[0] + lat[-1]) / 2)
    if (error := np.abs(np.cos(np.radians(lat)) / np.cos(middle) - 1).max()) > 0.02:
        warn(f"{name} is in degrees: east-west distances are off by up to {error:.0%}. Project it first.")
    ellipsoid = pyproj.Geod(ellps="WGS84")
    squeeze = 1 - ellipsoid.es * np.sin(middle) ** 2
    meridian = ellipsoid.a * (1 - ellipsoid.es) / squeeze**1.5
    parallel = ellipsoid.a * np.cos(middle) / squeeze**0.5
    lon0, lat0 = (lon[0] + lon[-1]) / 2, np.degrees(middle)
    true_at = np.degrees(np.arccos(min(parallel / meridian, 1.0)))
    plate = pyproj.CRS.from_proj4(f"+proj=eqc +R={meridian} +lat_ts={true_at} +lon_0={lon0} +lat_0={lat0}")
    return min(parallel, meridian) * np.radians(lon - lon0), meridian * np.radians(lat - lat0), plate
