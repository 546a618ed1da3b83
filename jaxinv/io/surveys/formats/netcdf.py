"""Points and lines in netCDF: CF's discrete sampling geometries, and Geoscience Australia's layout."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.netcdf import has_endless_heap
from jaxinv.io.tables.layout import Layout, crs_comment
from jaxinv.io.tables.table import Table

MAGIC = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
Variable = Any  # of the package netCDF4, which is imported late
Dimensions = tuple[str, ...]

# Headings for CF's standard names and roles.
_HEADINGS = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "easting",
    "projection_y_coordinate": "northing",
    "altitude": "upward",
    "height_above_mean_sea_level": "upward",
    "height_above_geopotential_datum": "upward",
    "height_above_reference_ellipsoid": "ellipsoidal_height",
    "surface_altitude": "terrain",
    "time": "time",
    "trajectory_id": "line",
    "timeseries_id": "station",
}
_EAST = ("longitude", "lon", "long", "easting", "east", "x")
_NORTH = ("latitude", "lat", "northing", "north", "y")


def read(data: bytes, name: str) -> Table:
    """One row for each point. What the file states once for a line is repeated along it."""
    import netCDF4

    fault = f"{name} is a damaged or cut-off netCDF file"
    remedy = "Copy or download it again."
    if has_endless_heap(data):
        raise InputError(f"{fault}. {remedy}")
    with (
        text.refuse_errors(fault, remedy=remedy),
        netCDF4.Dataset("survey", memory=data) as dataset,
    ):
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        groups = [(group, found) for group in _groups(dataset) if (found := _point_dimensions(group))]
        if len(groups) > 1:
            paths = ", ".join(group.path for group, _ in groups[:10])
            raise InputError(f"{name} holds several tables ({paths}). Save the one to read by itself.")
        if not groups:
            raise InputError(
                f"{name} holds no points or lines. If it is a grid, give it to jaxinv transform or io.read_grid."
            )
        return Table(_layout(*groups[0], name), name)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _said(variable: Variable, attribute: str) -> str:
    return str(vars(variable).get(attribute, "")).strip()


def _dimensions(variable: Variable) -> Dimensions:
    """Without the one that runs along the characters of a text."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _point_dimensions(group: Any) -> Dimensions | None:
    """The dimensions that count the points: one, or that of the lines and that along them."""
    variables = [each for each in group.variables.values() if _dimensions(each) and each.size]
    for variable in variables:  # CF's ragged arrays
        if along := _said(variable, "sample_dimension"):
            return (along,)
        if _said(variable, "instance_dimension"):
            return variable.dimensions
    east, north = (
        {each.dimensions: each.size for each in variables if _heading(each).lower() in names}
        for names in (_EAST, _NORTH)
    )
    if shared := [dimensions for dimensions in east if dimensions in north]:
        return max(shared, key=east.__getitem__)
    rows = [each for each in variables if len(_dimensions(each)) == 1]
    largest = max(rows, key=lambda each: each.shape[0], default=None)
    if (
        largest is None
        or (east and north)
        or sum(_dimensions(each) == _dimensions(largest) for each in rows) < 2
    ):
        return None
    return _dimensions(largest)


def _heading(variable: Variable) -> str:
    """A name that says what the variable's attributes say of it."""
    name, unit, standard = variable.name, _said(variable, "units"), _said(variable, "standard_name")
    if direction := re.fullmatch(r"(?i)degrees?_?(e|east|n|north)", unit):
        if name.lower() in (*_EAST, *_NORTH) or not re.search("(?i)lon|lat", name):
            return "longitude" if direction[1][0] in "eE" else "latitude"
        return name  # such as "lon_gda94", which says more
    if standard.startswith("sea_floor_depth"):
        return "water_depth"
    if known := _HEADINGS.get(_said(variable, "cf_role")) or _HEADINGS.get(standard):
        return known
    found = units.unit(unit)
    if found.dimension == "length" if found else not unit:
        described = f"{name} {_said(variable, 'long_name')}".lower()
        if re.search("bathy|water.?depth|sea.?floor", described):
            return "water_depth" if _is_down(variable) else name
        if re.search("alt|height", name.lower()) and re.search(
            "above (the )?ground|radar|clearance", described
        ):
            return f"{name}_agl"
        if _said(variable, "axis").upper() == "Z" or (_is_down(variable) and (found or name.lower() == "z")):
            return "upward"
    return "time" if " since " in unit and "date" not in name.lower() else name


def _is_down(variable: Variable) -> bool:
    return _said(variable, "positive").lower() == "down" or _said(variable, "standard_name") == "depth"


def _values(variable: Variable) -> np.ndarray:
    """Text, or numbers that are unpacked and have NaN for what is missing or invalid."""
    import netCDF4

    raw, stated = np.asarray(variable[...]), vars(variable)
    if raw.dtype == "S1" and raw.ndim:
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]
    if raw.dtype.kind == "S":
        return np.char.strip(np.char.decode(raw, "utf-8", "replace")).astype(object)
    if raw.dtype.kind not in "iuf":
        return raw.astype(str).astype(object)
    fill = stated.get("_FillValue", netCDF4.default_fillvals[raw.dtype.str[1:]] if raw.itemsize > 1 else [])
    marks = [np.ravel(mark) for mark in (fill, stated.get("missing_value", [])) if not isinstance(mark, str)]
    missing = np.isin(raw, np.concatenate([[], *marks]).astype(raw.dtype if raw.dtype.kind == "f" else float))
    if _said(variable, "_Unsigned").lower() == "true" and raw.dtype.kind == "i":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    packed = "scale_factor" in stated or "add_offset" in stated
    values = (
        raw * float(stated.get("scale_factor", 1)) + float(stated.get("add_offset", 0)) if packed else raw
    )
    limits = stated.get("valid_range", [stated.get("valid_min"), stated.get("valid_max")])
    for limit, beyond in zip(limits, (np.less, np.greater)):
        if isinstance(limit, np.number):
            # Limits apply to the stored numbers, unless their type is that of the unpacked ones.
            unpacked = limit.dtype.kind == "f" and raw.dtype.kind != "f"
            own_type = limit.dtype.kind == raw.dtype.kind == "f" or limit.itemsize == raw.itemsize
            missing |= (
                beyond(values, limit)
                if unpacked
                else beyond(raw, limit.astype(raw.dtype) if own_type else limit)
            )
    return np.where(missing, np.nan, values.astype(float)) if missing.any() else values


def _take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The values at `indices`, and a blank where the index is missing or out of range."""
    known = (indices >= 0) & (indices < len(values))
    taken = values[np.where(known, indices, 0).astype(np.intp)]
    return taken if known.all() else np.where(known, taken, "" if values.dtype == object else np.nan)


def _links(group: Any, points: Dimensions) -> tuple[dict[str, np.ndarray], set[str]]:
    """For each dimension its index at every point, and the variables that serve only to give those."""
    shape = [len(group.dimensions[dimension]) for dimension in points]
    links = dict(zip(points, np.indices(shape).reshape(len(shape), -1)))
    variables, used = group.variables, set()
    for _ in range(2):  # a line may in turn point to its flight
        for name, variable in variables.items():
            if len(variable.dimensions) != 1 or name in used:
                continue
            (own,) = variable.dimensions
            table = variables.get(_said(variable, "lookup") or name.removesuffix("_index"), variable)
            looked_up = _dimensions(table)[0] if _dimensions(table) else own
            target = _said(variable, "instance_dimension") or looked_up
            if (_said(variable, "sample_dimension") or name == "index_count") and len(points) == 1:
                counts = np.nan_to_num(_values(variable)).astype(int)
                if counts.min() < 0 or counts.sum() > shape[0]:
                    raise ValueError(f"{name} counts more points than there are")
                indices = np.repeat(np.arange(len(counts)), counts)
                links.setdefault(own, np.r_[indices, np.full(shape[0] - len(indices), -1)])
                used |= {name, "index_line"}
            elif target != own and own in links:
                links.setdefault(target, _take(_values(variable), links[own]))
                used.add(name)
    return links, used


def _layout(group: Any, points: Dimensions, name: str) -> Layout:
    count = int(np.prod([len(group.dimensions[dimension]) for dimension in points], dtype=float))
    variables = group.variables
    if 8 * count * (1 + sum(each.dimensions == points for each in variables.values())) > text.MAX_FILE_BYTES:
        raise InputError(f"{name} has {count:,} points, past the limit of {text.MAX_FILE_BYTES / 1e9:g} GB.")
    links, used = _links(group, points)
    coordinates = {word for each in variables.values() for word in _said(each, "coordinates").split()}
    columns: list[tuple[Variable, np.ndarray]] = []
    for key, variable in variables.items():
        dimensions = _dimensions(variable)
        if key in used or not (variable.dtype is str or isinstance(variable.datatype, np.dtype)):
            continue
        if dimensions == points:
            columns.append((variable, _values(variable).ravel()))
        elif len(dimensions) == 1 and dimensions[0] in links and not key.endswith(("_first", "_last")):
            columns.append((variable, _take(_values(variable), links[dimensions[0]])))
        elif not dimensions and key in coordinates and _heading(variable) in ("upward", "time"):
            columns.append((variable, np.repeat(_values(variable), count)))
    if not count or not columns:
        raise InputError(f"{name} holds no rows of data.")

    # Lines of unequal length are filled up to the longest with points that have no position.
    real = np.ones(count, bool)
    for variable, values in columns if len(points) > 1 else ():
        if _heading(variable).lower() in _EAST and values.dtype.kind == "f" and not np.isnan(values).all():
            real &= ~np.isnan(values)
    layout = Layout([], [], np.flatnonzero(real) + 1, comments=_crs(group, name))
    arrays = []
    headings = [_heading(variable) for variable, _ in columns]
    errors = {
        other: key for key, each in variables.items() for other in _said(each, "ancillary_variables").split()
    }
    for (variable, values), heading in zip(columns, headings):
        unit = _said(variable, "units")
        if heading == "upward" and _is_down(variable):
            values = -values.astype(float)
        if headings.count(heading) > 1 and heading != variable.name:
            heading = f"{heading}_{variable.name}"
        if _said(variable, "standard_name").endswith(" standard_error") and variable.name in errors:
            heading = f"sigma_{errors[variable.name]}"
        if " since " in unit and values.dtype != object:
            values, unit = _moments(variable, values, name), ""
        unit = "deg" if unit.lower().startswith("degree") else unit
        layout.names.append(heading)
        layout.units.append("" if unit.lower() in ("1", "none", "unitless", "not_defined") else unit)
        arrays.append(values if real.all() else values[real])
    added = {}
    if len(points) > 1 and "line" not in layout.names:
        added["line"] = links[points[0]][real] + 1
    start = re.match(r"\d{4}-\d\d-\d\d", _said(group, "time_coverage_start"))
    if start and not any(
        each.dtype.kind == "M" or "date" in key.lower() for key, each in zip(layout.names, arrays)
    ):
        added["date"] = np.full(len(layout.rows), start[0], object)
    layout.names += added
    layout.arrays = [*arrays, *added.values()]
    return layout


def _moments(variable: Variable, values: np.ndarray, name: str) -> np.ndarray:
    """Times such as "seconds since 2019-05-21" as datetime64[ms]."""
    import netCDF4

    known = np.isfinite(values)
    moments = np.full(len(values), "NaT", "datetime64[ms]")
    if not known.any():
        return moments
    unit, calendar = _said(variable, "units"), _said(variable, "calendar") or "standard"
    if unit.startswith(
        "nanoseconds"
    ):  # xarray writes these, and the library for calendars does not know them
        values, unit = values // 1000, unit.replace("nano", "micro")
    middle = int(np.median(values[known]))
    try:
        if calendar.lower() not in ("standard", "gregorian", "proleptic_gregorian"):
            raise ValueError("not the calendar of real days")
        pair: Any = netCDF4.num2date([middle, middle + 1], unit, calendar)
        origin, later = pair
        offsets = (values[known].astype(float) - middle) * (later - origin).total_seconds() * 1e3
        moments[known] = np.datetime64(origin.isoformat(), "ms") + np.rint(offsets).astype("timedelta64[ms]")
    except (ValueError, OverflowError):
        warn(
            f"{name}: the times of {variable.name!r}, in {unit} of the {calendar} calendar, are not understood "
            f"and are left blank. If a date is needed, pass {argument('--date')}."
        )
    return moments


def _crs(group: Any, name: str) -> list[str]:
    """A comment that states the CRS of the grid mapping, if there is one."""
    variables = group.variables
    named = [word.rstrip(":") for each in variables.values() for word in _said(each, "grid_mapping").split()]
    keys = ("crs_wkt", "spatial_ref", "grid_mapping_name", "epsg_code")
    mappings = [key for key, each in variables.items() if set(keys) & set(vars(each))]
    systems = []
    for key in [key for key in mappings if key in named] or mappings:
        stated = vars(variables[key])
        try:
            if not set(keys[:2]) & set(stated) and (
                code := re.search(r"\d+", str(stated.get("epsg_code", "")))
            ):
                systems.append(pyproj.CRS.from_epsg(code[0]))
            else:
                systems.append(pyproj.CRS.from_cf(stated))
        except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError):
            warn(
                f"{name}: the grid mapping {key!r} is not understood, so it is not used. Pass {argument('--crs')}."
            )
    comments = {crs_comment(crs) for crs in [crs for crs in systems if crs.is_projected] or systems}
    if len(comments) > 1:
        warn(f"{name} has several grid mappings, so none is used. Pass {argument('--crs')}.")
        return []
    return list(comments)
