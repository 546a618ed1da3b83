"""From a file's own axes to eastings and northings in metres, and back.

The metres are those of a map, whose CRS is exact for them. Its scale and its north are left to the caller.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError, argument
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids.rasters import Raster

_MULTIPLE = re.compile(r"(\d*\.?\d+(?:[eE][+-]?\d+)?)[\s*]+(\D.*)")
_SPELLINGS = {"footus": "ftUS", "internationalfoot": "ft", "internationalfeet": "ft", "usfoot": "ftUS"}
_CF_UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937}
_PLATE_CARREE = "PROJ eqc R="  # how the name of the method that `_plate_carree` defines starts
_SOUTH_ORIENTED = "Transverse Mercator (South Orientated)"


def axis_unit(spelling: str) -> units.Unit | None:
    """A unit as grids spell it. CF allows a multiple, such as "0.3048 metre"."""
    if (multiple := _MULTIPLE.fullmatch(spelling.strip())) and (base := units.unit(multiple[2])):
        return units.Unit(spelling, base.dimension, base.factor * float(multiple[1]))
    joined = "".join(units.words(spelling))
    if re.fullmatch(r"degrees?(e|east|n|north)", joined):
        return units.unit("deg")
    return units.unit(_SPELLINGS.get(joined, spelling))


def crs_unit(crs: "pyproj.CRS") -> units.Unit:
    """The unit of a CRS's horizontal axes, spelled as in CF."""
    factor = crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        factor = round(math.degrees(factor), 12)
        return units.Unit("deg" if factor == 1 else f"{factor!r} degree", "angle", factor)
    known = (symbol for symbol, size in _CF_UNITS.items() if math.isclose(size, factor, rel_tol=1e-12))
    return units.Unit(next(known, f"{factor!r} m"), "length", factor)


def vertical_part(crs: "pyproj.CRS | None") -> "pyproj.CRS | None":
    parts = [] if crs is None else crs.sub_crs_list
    unbound = (part.source_crs if part.is_bound and part.source_crs else part for part in parts)
    return next((part for part in unbound if part.is_vertical), None)


def could_be_degrees(raster: Raster) -> bool:
    return bool(np.abs(raster.x).max() <= 360 and np.abs(raster.y).max() <= 90)


def looks_like_degrees(raster: Raster) -> bool:
    """Cells this small are rare in metres and usual in degrees."""
    cell = max(np.ptp(raster.x) / raster.x.size, np.ptp(raster.y) / raster.y.size)
    return could_be_degrees(raster) and bool(raster.x.min() >= -180 and cell < 0.25)


def to_map(raster: Raster, name: str, *, crs_given: bool) -> dict[str, Any]:
    """The coordinates of a grid: easting, northing, crs and, where they differ from those, file_x and file_y.

    The raster's CRS is horizontal. `crs_given` says that it comes from the user, not from the file.
    """
    crs, unit, x, y = _in_one_unit(raster, name, crs_given=crs_given)
    if unit.dimension == "angle":
        x = (
            np.unwrap(x, period=360 / unit.factor) if np.ptp(np.sign(np.diff(x))) > 0 else x
        )  # past 180 degrees
    for nodes in (x, y):
        if not np.isfinite(nodes).all() or not ((np.diff(nodes) > 0).all() or (np.diff(nodes) < 0).all()):
            raise InputError(
                f"{name}: its coordinates must be finite, and must rise or fall along each axis."
            )
    original = {"crs_wkt": "" if crs is None else crs.to_wkt(), "units": unit.symbol}
    east, north = x * unit.factor, y * unit.factor
    if crs is not None and crs.is_geographic:
        east, north, crs = _plate_carree(east, north, crs, name)
    elif crs is not None:
        if not projection.points_east_and_north(crs):
            east, north, crs = -east, -north, _turned_east_and_north(crs, y, name)
        crs = _changed(crs, projection.in_metres) if projection.metres_per_unit(crs) != 1 else crs
    coordinates: dict[str, Any] = {
        "easting": ("easting", east, {"units": "m"}),
        "northing": ("northing", north, {"units": "m"}),
    }
    if not (np.array_equal(east, x) and np.array_equal(north, y)):
        coordinates |= {"file_x": ("easting", x, original), "file_y": ("northing", y)}
    if crs is not None:
        coordinates["crs"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    return coordinates


def _in_one_unit(
    raster: Raster, name: str, *, crs_given: bool
) -> "tuple[pyproj.CRS | None, units.Unit, np.ndarray, np.ndarray]":
    """Settle between the CRS and the units that the axes state: the CRS, the unit, and both axes in it."""
    crs, x, y = raster.crs, raster.x, raster.y
    unit, other = (axis_unit(stated) if stated else None for stated in raster.axis_units)
    if unit and other and unit.dimension == other.dimension:
        y = y * (other.factor / unit.factor)
    elif any(raster.axis_units):
        unit = None
    if unit is None or unit.dimension not in ("length", "angle"):
        named_by_crs = crs is not None and set(raster.axis_units) == {crs.axis_info[0].unit_name}
        if any(raster.axis_units) and not (crs_given or named_by_crs):
            stated = " and ".join(map(repr, dict.fromkeys(raster.axis_units)))
            raise InputError(f"{name}: the unit {stated} of its axes is not known. Pass {argument('crs')}.")
        unit = None
    if (
        unit
        and unit.dimension == "angle"
        and (crs is None or (crs.is_projected and could_be_degrees(raster)))
    ):
        if crs is not None and crs_given:
            raise InputError(
                f"{name} is in degrees, but {crs.name} is a map. Leave out {argument('crs')}, or name a "
                "geographic CRS."
            )
        crs = projection.geographic(crs)
    if crs is None:
        if not (unit or crs_given) and looks_like_degrees(raster):
            raise InputError(
                f"{name}: its coordinates could be degrees or metres. Pass {argument('crs', 'EPSG:4326')} or "
                f"{argument('crs', 'local')}, or put its CRS in a .prj file beside it."
            )
        return None, unit or units.Unit("m", "length", 1.0), x, y
    own = crs_unit(crs)
    # Files say "ft" for either kind of foot; the CRS knows which.
    if unit is None or unit.dimension != own.dimension or math.isclose(unit.factor, own.factor, rel_tol=1e-5):
        unit = own
    return crs, unit, x, y


def _changed(crs: "pyproj.CRS", change: "Callable[[pyproj.CRS], pyproj.CRS]") -> "pyproj.CRS":
    """Apply `change`, and keep the shift to another datum that a bound CRS carries."""
    if not crs.is_bound or crs.source_crs is None:
        return change(crs)
    return pyproj.CRS.from_json_dict(
        crs.to_json_dict() | {"source_crs": change(crs.source_crs).to_json_dict()}
    )


def _turned_east_and_north(crs: "pyproj.CRS", southings: np.ndarray, name: str) -> "pyproj.CRS":
    """For a map of westings and southings, the one whose eastings and northings are their negatives."""

    def turn(plain: "pyproj.CRS") -> "pyproj.CRS":
        description = plain.to_json_dict()
        conversion = description["conversion"]
        directions = [axis.direction for axis in plain.axis_info]
        if directions != ["west", "south"] or conversion["method"]["name"] != _SOUTH_ORIENTED:
            raise InputError(
                f"{name}: the axes of {plain.name} point {' and '.join(directions)}, so the grid may be mirrored. "
                "Convert it to a CRS of eastings and northings with gdalwarp; for Krovak, that is EPSG:5514."
            )
        if southings.max() < 0 and (plain.area_of_use is None or plain.area_of_use.north < 0):
            origin = next(p["value"] for p in conversion["parameters"] if p["name"].startswith("Latitude"))
            if origin == 0:
                raise InputError(
                    f"{name}: {plain.name} counts southings, but the grid's are negative, so they may be northings. "
                    f"If so, pass {argument('crs')} with a plain transverse Mercator projection."
                )
        for part in (description, conversion):
            part.pop("id", None)
        description["name"] += ", to the east and north"
        conversion["method"] = {"name": "Transverse Mercator", "id": {"authority": "EPSG", "code": 9807}}
        for parameter in conversion["parameters"]:
            if parameter["name"].lower().startswith("false"):
                parameter["value"] = -parameter["value"]
        for axis, direction in zip(description["coordinate_system"]["axis"], ("east", "north")):
            axis.update(
                name=f"{direction.title()}ing", abbreviation=direction[0].upper(), direction=direction
            )
        return pyproj.CRS.from_json_dict(description)

    return _changed(crs, turn)


def _plate_carree(
    lon: np.ndarray, lat: np.ndarray, crs: "pyproj.CRS", name: str
) -> "tuple[np.ndarray, np.ndarray, pyproj.CRS]":
    """Metres for a grid in degrees, true to scale at its middle. Its rows and columns stay straight."""
    if (crs.source_crs if crs.is_bound and crs.source_crs else crs).is_derived:
        raise InputError(
            f"{name} has a rotated pole. Resample it to a map projection, for example with gdalwarp."
        )
    if np.abs(lat).max() > 90 + 1e-6 or np.abs(lon).max() > 720:
        raise InputError(
            f"{name}: its latitudes pass 90 degrees, or its longitudes 360. Check {argument('crs')}."
        )
    lon0, lat0 = float(lon[0] + lon[-1]) / 2, float(lat[0] + lat[-1]) / 2
    middle = math.radians(lat0)
    ellipsoid = crs.get_geod() or pyproj.Geod(ellps="WGS84")
    squeeze = 1 - ellipsoid.es * math.sin(middle) ** 2
    meridian = ellipsoid.a * (1 - ellipsoid.es) / squeeze**1.5
    # The projection cannot stretch a parallel beyond the meridian, which costs up to 0.7 % near the equator.
    parallel = min(ellipsoid.a * math.cos(middle) / squeeze**0.5, meridian)
    true_at = math.degrees(math.acos(parallel / meridian))

    def project(base: "pyproj.CRS") -> "pyproj.CRS":
        # The radius belongs to the method, not to the datum, so the map keeps the grid's own datum.
        method = f"{_PLATE_CARREE}{meridian!r} lat_ts={true_at!r} lon_0={lon0!r} lat_0={lat0!r}"
        description = pyproj.CRS.from_epsg(32631).to_json_dict()
        return pyproj.CRS.from_json_dict(
            {
                "type": "ProjectedCRS",
                "name": f"{base.name} / Plate carree at longitude {lon0:.6g}, latitude {lat0:.6g}",
                "base_crs": base.to_json_dict(),
                "conversion": {"name": "Plate carree", "method": {"name": method}, "parameters": []},
                "coordinate_system": description["coordinate_system"],
            }
        )

    return parallel * np.radians(lon - lon0), meridian * np.radians(lat - lat0), _changed(crs, project)


def to_file(
    dataset: xr.Dataset, crs: "pyproj.CRS | None", *, states_unit: bool
) -> "tuple[xr.Dataset, pyproj.CRS | None, str]":
    """The grid with the axes that its file gets, the CRS that they are in, and their unit.

    Args:
        dataset: A grid, with or without the coordinates that `to_map` gives.
        crs: The caller's CRS, in place of the grid's own.
        states_unit: Whether the format can state the unit of axes that have no CRS.
    """
    x, y = dataset["easting"], dataset["northing"]
    unit = axis_unit(str(x.attrs.get("units", "")))
    system = crs or (
        pyproj.CRS.from_wkt(dataset["crs"].attrs["crs_wkt"]) if "crs" in dataset.coords else None
    )
    if "file_x" in dataset.coords and "file_y" in dataset.coords:
        wkt = dataset["file_x"].attrs["crs_wkt"]
        own = pyproj.CRS.from_wkt(wkt) if wkt else None
        if crs is None:
            restore = own is not None or states_unit
        else:  # the file's axes fit the caller's CRS if both are in degrees, or both in westings and southings
            restore = own is not None and _kind_of_axes(own) == _kind_of_axes(crs)
        if restore:
            x, y, system = dataset["file_x"], dataset["file_y"], crs or own
            unit = axis_unit(x.attrs["units"])
    if (
        system is not None and _PLATE_CARREE in system.to_wkt()
    ):  # no format holds this map, but all hold degrees
        degrees = _changed(system, lambda plate: plate.geodetic_crs or plate)
        back = pyproj.Transformer.from_crs(system, degrees, always_xy=True, force_over=True).transform
        x, y = x.copy(data=back(x.values, 0.0 * x.values)[0]), y.copy(data=back(0.0 * y.values, y.values)[1])
        system, unit = degrees, None
    wanted = crs_unit(system) if system else unit or units.Unit("m", "length", 1.0)
    # Axes that state no unit are in that of the CRS.
    factor = unit.factor / wanted.factor if unit and unit.dimension == wanted.dimension else 1.0
    factor = 1.0 if math.isclose(factor, 1, rel_tol=1e-12) else factor
    dataset = dataset.assign_coords(easting=x.values * factor, northing=y.values * factor)
    return dataset.drop_vars(["crs", "file_x", "file_y"], errors="ignore"), system, wanted.symbol


def _kind_of_axes(crs: "pyproj.CRS") -> tuple[bool, bool]:
    return crs.is_geographic, projection.points_east_and_north(crs)
