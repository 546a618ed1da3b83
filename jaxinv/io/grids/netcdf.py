"""netCDF grids: those that follow the CF or COARDS conventions, and GMT's classic layout."""

import contextlib
import io
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import rasters
from jaxinv.io.grids.nodes import axis_unit
from jaxinv.io.grids.rasters import Raster
from jaxinv.io.netcdf import has_endless_heap

_KEPT = ("long_name", "kind", "quantity", "inclination", "declination", "height", "positive", "standard_name")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_BOUNDS = ("bnds", "bounds")  # the endings of the variables that hold the edges of cells
_AXES = {
    "X": ("x", "easting", "east", "lon", "long", "longitude", "projection_x_coordinate"),
    "Y": ("y", "northing", "north", "lat", "latitude", "projection_y_coordinate"),
}
_CLASSIC = {"x_range", "y_range", "spacing", "dimension", "z"}
_CRS_TEXTS = ("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params")


@contextlib.contextmanager
def _opened(data: bytes, name: str) -> Iterator[xr.Dataset]:
    """The file's variables as they are stored. xarray would ignore valid ranges and default fill values."""
    plain: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    fault = f"{name} is a damaged or cut-off netCDF file"
    if has_endless_heap(data):
        raise InputError(f"{fault}.")
    with text.refuse_errors(fault):  # the back ends raise many kinds
        # The netCDF library reads zeros past the end of a cut-off classic file; SciPy refuses it.
        if data[:4] in (b"CDF\x01", b"CDF\x02"):
            opened = xr.open_dataset(io.BytesIO(data), engine="scipy", **plain)
        else:
            import netCDF4

            store = xr.backends.NetCDF4DataStore(netCDF4.Dataset("grid", memory=data))
            opened = xr.open_dataset(store, create_default_indexes=False, **plain)
        with opened as dataset:
            yield dataset


def read(data: bytes, name: str, variable: str | None) -> Raster:
    with _opened(data, name) as dataset:
        return _classic(dataset, name) if _is_classic(dataset) else from_dataset(dataset, name, variable)


def holds_grid(data: bytes, name: str) -> bool:
    """False for a file of points or lines."""
    with _opened(data, name) as dataset:
        planes = (dataset[key].squeeze() for key in _planes(dataset))
        return _is_classic(dataset) or any(_axes(plane).keys() == {"X", "Y"} for plane in planes)


def _is_classic(dataset: xr.Dataset) -> bool:
    return set(dataset.variables) >= _CLASSIC and dataset["z"].ndim == 1


def _classic(dataset: xr.Dataset, name: str) -> Raster:
    """GMT's first layout: the limits of the axes, and the values in one run from the top left."""
    columns, rows = dataset["dimension"].values.tolist()
    shape = rasters.check_shape(rows, columns, name)
    pixels = int(dataset["z"].attrs.get("node_offset", dataset.attrs.get("node_offset", 0)))
    axes = []
    for axis, count, step in zip("xy", shape[::-1], dataset["spacing"].values):
        low, high = dataset[f"{axis}_range"].values.astype(np.float64)
        cell = (high - low) / (count - 1 + pixels)  # with pixel registration the limits are the cells' edges
        if not abs(cell - step) * count <= 0.5 * step:
            raise InputError(
                f"{name}: its range, spacing and registration disagree along {axis}. See gmt grdedit."
            )
        axes.append(rasters.axis(low + pixels * cell / 2, cell, count, name))
    values = rasters.shaped(_unpacked(dataset["z"], name), shape, name)[::-1]
    east, north, unit = (_classic_unit(dataset, f"{axis}_range") for axis in "xyz")
    unit = unit or _classic_unit(dataset, "z")
    return Raster(axes[0], axes[1], values, None, "z", unit, (east, north), _kept(dataset["z"].attrs))


def _classic_unit(dataset: xr.Dataset, key: str) -> str:
    """GMT's "units" are free text, such as "longitude [degrees_east]" or "user_x_unit"."""
    stated = str(dataset[key].attrs.get("units", "")).strip("\0 ") if key in dataset else ""
    if bracketed := re.search(r"\[(.*)\]", stated):
        return bracketed[1]
    if stated.lower() in ("longitude", "latitude"):
        return "deg"
    return stated if axis_unit(stated) else ""


def _planes(dataset: xr.Dataset) -> list[str]:
    return [
        str(key)
        for key, array in dataset.data_vars.items()
        if array.dtype.kind in "fiu" and array.squeeze().ndim == 2 and not str(key).endswith(_BOUNDS)
    ]


def _axes(array: xr.DataArray) -> dict[str | None, Hashable]:
    """The dimensions that have coordinates, by the axis that each one is."""
    return {_axis_of(array[dimension]): dimension for dimension in array.dims if dimension in array.coords}


def _axis_of(coordinate: xr.DataArray) -> str | None:
    attrs = coordinate.attrs
    if angle := re.fullmatch(r"degrees?_?(e|east|n|north)", str(attrs.get("units")).lower()):
        return "X" if angle[1][0] == "e" else "Y"
    if str(attrs.get("axis")) in _AXES:
        return str(attrs["axis"])
    # The standard name goes first: where X is the northing, the bare name misleads.
    for word in (str(attrs.get("standard_name")), *units.label(str(coordinate.name)).words[:1]):
        for axis, names in _AXES.items():
            if word in names:
                return axis
    return None


def from_dataset(dataset: xr.Dataset, name: str, variable: str | None) -> Raster:
    if not (planes := _planes(dataset)):
        raise InputError(
            f"{name} holds no two-dimensional variable. Select one level of a stack or, for points along lines, "
            "use jaxinv fit."
        )
    if variable is None:
        fields = [
            key for key in planes if key not in ("std", "upward", "height", "mask", "lon", "lat")
        ] or planes
        variable = "field" if "field" in planes else fields[0] if len(fields) == 1 else None
    if variable not in planes:
        raise InputError(
            f"{name} holds the grids {', '.join(planes[:30])}. Choose one with {argument('variable')}."
        )
    array = dataset[variable].squeeze()
    rasters.check_shape(array.shape[0], array.shape[1], name)
    if set(axes := _axes(array)) != {"X", "Y"}:
        raise InputError(
            f"{name}: the dimensions {array.dims} need coordinates named easting and northing, or x and y."
        )
    array = array.transpose(axes["Y"], axes["X"])
    x, y = (dataset[axes[axis]] for axis in "XY")
    east, north = (str(a.attrs.get("units") or (units.label(str(a.name)).unit or [""])[0]) for a in (x, y))
    unit = axis_unit(east)
    if str(x.name).lower().startswith("lon") and not (unit and unit.dimension == "angle"):
        east = north = "deg"
    extras = {
        str(key): (
            ("northing", "easting")[: coordinate.ndim],
            _unpacked(coordinate, name),
            {k: v for k, v in coordinate.attrs.items() if k not in (*_PACKING, *_LIMITS)},
        )
        for key, coordinate in array.coords.items()
        if key in ("upward", "height") and coordinate.ndim in (0, 2)
    }
    crs, readable = _crs(dataset, array, axis_unit(east))
    return Raster(
        _nodes(x, name),
        _nodes(y, name),
        _unpacked(array, name),
        crs,
        str(variable),
        str(array.attrs.get("units", "")),
        (east or north, north or east),
        _kept({**dataset.attrs, **array.attrs}),
        extras,
        "" if readable else f"{name} holds no CRS that can be read.",
    )


def _kept(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key in _KEPT}


def _nodes(coordinate: xr.DataArray, name: str) -> np.ndarray:
    nodes = _unpacked(coordinate, name, masked=False)
    if (
        coordinate.dtype.kind == "f" and coordinate.dtype.itemsize == 4
    ):  # its rounding makes even nodes uneven
        even = np.linspace(nodes[0], nodes[-1], nodes.size)
        if np.abs(even - nodes).max() <= np.spacing(np.float32(np.abs(nodes).max())):
            return even
    return nodes


def _unpacked(array: xr.DataArray, name: str, *, masked: bool = True) -> np.ndarray:
    """A variable's values in float64, scaled, and with NaN wherever the conventions say that there is none."""
    from netCDF4 import default_fillvals

    stored, attrs = np.asarray(array.values), array.attrs
    dtype = stored.dtype
    unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"

    def widened(numbers: Any) -> np.ndarray:
        """Stored numbers, or an attribute that is compared with them, in float64."""
        wide = np.array(numbers, np.float64)
        if dtype.kind == "f":
            return wide.astype(dtype).astype(np.float64)
        return np.where(wide < 0, wide + 256.0**dtype.itemsize, wide) if unsigned else wide

    raw = widened(stored)
    scale, offset = (np.float64(attrs.get(*pair)).item() for pair in (("scale_factor", 1), ("add_offset", 0)))
    values = np.asarray(raw * scale + offset)
    if not masked:
        return values
    # Cells that were never written hold the default fill value. Bytes have too few values to spare one.
    fill = attrs.get("_FillValue", default_fillvals.get(dtype.str[1:], ()) if dtype.itemsize > 1 else ())
    values[np.isin(raw, widened(fill)) | np.isin(raw, widened(attrs.get("missing_value", ())))] = np.nan
    if "scale_factor" in array.encoding or "add_offset" in array.encoding:  # xarray has unpacked it already
        return values
    outside = np.zeros(values.shape, bool)
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if isinstance(limits, str):
        limits = re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", limits)
    for limit, beyond in zip(
        np.atleast_1d(limits) if "valid_range" in attrs else limits, (np.less, np.greater)
    ):
        if limit is not None:
            # Limits are in packed units, but some writers give floating-point ones for integers, in real units.
            real = dtype.kind != "f" and np.asarray(limit).dtype.kind == "f"
            outside |= beyond(values, limit) if real else beyond(raw, widened(limit))
    outside &= ~np.isnan(values)
    if np.unique(values[outside]).size > 3:  # marks for missing data are few
        warn(
            f"{name}: {outside.sum():,} values of {array.name!r} lie outside its stated valid range, and are left "
            "blank. If they are data, remove valid_range, valid_min and valid_max from the file."
        )
    values[outside] = np.nan
    return values


def _crs(
    dataset: xr.Dataset, array: xr.DataArray, unit: units.Unit | None
) -> "tuple[pyproj.CRS | None, bool]":
    """The CRS, and False if one is stated that cannot be read."""
    # The long form is "name: x y", and may list a second mapping for the longitudes and latitudes.
    stated = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    listed = re.findall(r"(\S+):([^:]*?)(?=\S+:|$)", stated)
    own = next((key for key, axes in listed if set(axes.split()) & set(array.dims)), stated.strip())
    key = next((key for key in (own, "crs", "spatial_ref", "grid_mapping") if key in dataset.variables), None)
    mapping = dict(dataset[key].attrs) if key else {}
    texts = [
        str(attrs[k]) for attrs in (mapping, array.attrs, dataset.attrs) for k in _CRS_TEXTS if k in attrs
    ]
    for candidate in texts:
        with contextlib.suppress(pyproj.exceptions.ProjError):
            return pyproj.CRS.from_user_input(candidate), True
    if "grid_mapping_name" in mapping:
        with contextlib.suppress(pyproj.exceptions.ProjError, KeyError, ValueError):
            for shift in {"false_easting", "false_northing"} & set(mapping):  # these are in the axes' unit
                mapping[shift] = float(mapping[shift]) * (unit.factor if unit else 1)
            built = pyproj.CRS.from_cf({k: v for k, v in mapping.items() if k not in _CRS_TEXTS})
            return pyproj.CRS(built.to_wkt()), True  # pyproj's own subclasses fail in `to_2d`
    return None, not (stated or key or texts)


def with_cf_attributes(dataset: xr.Dataset, crs: "pyproj.CRS | None", unit: str) -> xr.Dataset:
    """A dataset on (northing, easting), ready to be written. `unit` is that of its axes."""
    degrees = crs is not None and crs.is_geographic
    reversed_axes = crs is not None and crs.axis_info[0].direction == "west"
    for dimension, axis, angle, opposite in (
        ("easting", "X", "longitude", "westing"),
        ("northing", "Y", "latitude", "southing"),
    ):
        standard = f"projection_{axis.lower()}_coordinate"
        attrs = {
            "standard_name": standard,
            "long_name": opposite if reversed_axes else dimension,
            "units": unit,
        }
        if degrees:
            angles = f"degrees_{dimension[:-3]}" if unit == "deg" else unit
            attrs = {"standard_name": angle, "long_name": angle, "units": angles}
        values = dataset[dimension].values.astype(np.float64)
        dataset = dataset.assign_coords({dimension: (dimension, values, {**attrs, "axis": axis})})
    for array in dataset.data_vars.values():
        array.encoding = {}
        if array.dtype.kind == "f" and (known := array.values[np.isfinite(array.values)]).size:
            array.attrs["actual_range"] = [known.min(), known.max()]  # GMT takes its colour scale from it
        array.attrs.pop("grid_mapping", None)
        array.attrs.pop("vertical_crs", None)  # it is part of `crs`
        if crs is not None and {"northing", "easting"} <= set(array.dims):
            array.attrs["grid_mapping"] = "crs"
    if crs is not None:
        # As a coordinate it is no data variable to xarray, and GDAL still finds it.
        dataset = dataset.assign_coords(crs=((), np.int32(0), {**crs.to_cf(), "spatial_ref": crs.to_wkt()}))
    dataset.attrs = {**dataset.attrs, "Conventions": "CF-1.8"}
    for attributes in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        # Other text than ASCII, such as the ° in a CRS's area, would get a type that GMT cannot read.
        attributes |= {
            key: item.encode()
            for key, item in attributes.items()
            if isinstance(item, str) and not item.isascii()
        }
    if reversed_axes:
        return dataset.rename(easting="x", northing="y")
    return dataset.rename(easting="longitude", northing="latitude") if degrees else dataset
