"""Coordinate reference systems: the user's, and one that suits a survey in longitude and latitude."""

import functools

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.io.geo.library import pyproj

LOCAL = "local"  # the value of --crs for metres with no place on the Earth
Pair = tuple[np.ndarray, np.ndarray]
_PIECE = 32_768  # points whose intermediate arrays fit the processor's cache


def parse_crs(text: "str | pyproj.CRS", option: str = "crs") -> "pyproj.CRS":
    """The horizontal CRS that an EPSG code, a PROJ string or WKT names. `option` is for messages."""
    try:
        crs = pyproj.CRS.from_user_input(text)
        crs = (crs.sub_crs_list[0] if crs.is_compound else crs).to_2d()
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{argument(option)} {str(text)[:80]!r} is not known. Give a code such as EPSG:32735, a PROJ string, "
            f"or {LOCAL}."
        ) from None
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{argument(option)} {crs.name!r} is neither geographic nor projected.")
    return crs


def vertical_unit(text: "str | pyproj.CRS") -> float | None:
    """Metres in the unit of heights of a compound or 3-D CRS, negative for depths. None if it has no such axis."""
    axes = pyproj.CRS.from_user_input(text).axis_info
    if len(axes) < 3:
        return None
    return axes[2].unit_conversion_factor * (-1 if axes[2].direction == "down" else 1)


def describe(crs: "pyproj.CRS | None") -> str:
    """A short name for a report."""
    if crs is None:
        return "local metres"
    code = crs.to_json_dict().get("id")
    return f"{crs.name} ({code['authority']}:{code['code']})" if code else crs.name


def metres_per_unit(crs: "pyproj.CRS") -> float:
    return crs.axis_info[0].unit_conversion_factor


def in_metres(crs: "pyproj.CRS") -> "pyproj.CRS":
    """The same projection, with its axes in metres."""
    if metres_per_unit(crs) == 1.0:
        return crs
    description = (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_json_dict()
    description.pop("id", None)
    description["name"] += ", in metres"
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return pyproj.CRS.from_json_dict(description)


def points_east_and_north(crs: "pyproj.CRS") -> bool:
    """False for the westings and southings of South Africa's Lo systems or of Krovak."""
    return "west" not in {axis.direction for axis in crs.axis_info}


def x_runs_north(crs: "pyproj.CRS") -> bool:
    """Whether the axis that the CRS calls X runs north or south, as in Gauss-Krüger systems."""
    along = {axis.abbrev.upper(): axis.direction for axis in crs.axis_info}
    return along.get("X") in ("north", "south") and along.get("Y") in ("east", "west")


def _north_first(crs: "pyproj.CRS") -> bool:
    """Whether PROJ keeps the north-south axis first even when it is asked for x and y, as it does for Krovak."""
    first, second = (axis.direction for axis in crs.axis_info[:2])
    return first in ("north", "south") and second == "west"


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(source: "pyproj.CRS", target: "pyproj.CRS", first: np.ndarray, second: np.ndarray) -> Pair:
    """Convert pairs whose first member runs east or west. Points that cannot be converted are infinite."""
    try:
        transformer = _transformer(source.srs, target.srs)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no way from {source.name} to {target.name}. Check {argument('crs')}."
        ) from error
    if _north_first(source):
        first, second = second, first
    # Padded, because pyproj takes one point as a scalar.
    first, second = transformer.transform(
        np.append(first, first[:1]), np.append(second, second[:1]), inplace=True
    )
    return (second[:-1], first[:-1]) if _north_first(target) else (first[:-1], second[:-1])


def geographic(crs: "pyproj.CRS | None") -> "pyproj.CRS":
    """The longitudes and latitudes that go with `crs`, in degrees from Greenwich. WGS 84 if it is unknown."""
    base = crs.geodetic_crs if crs is not None else None
    if base is None or base.prime_meridian is None or base.prime_meridian.longitude != 0:
        return parse_crs("EPSG:4326")
    return base if base.axis_info[0].unit_name == "degree" else parse_crs("EPSG:4326")


def centre(longitude: np.ndarray, latitude: np.ndarray) -> tuple[float, float, float]:
    """Longitude and latitude of the middle of the points, and the largest angle from it, in degrees."""
    vectors = np.empty((3, len(longitude)))
    for at in range(0, len(longitude), _PIECE):
        lon, lat = np.radians(longitude[at : at + _PIECE]), np.radians(latitude[at : at + _PIECE])
        across = np.cos(lat)
        vectors[:, at : at + _PIECE] = across * np.cos(lon), across * np.sin(lon), np.sin(lat)
    middle = mean if (mean := vectors.mean(axis=1)).any() else vectors[:, 0]
    middle = middle / np.linalg.norm(middle)
    angle = np.arctan2(middle[1], middle[0])
    east = np.array([-np.sin(angle), np.cos(angle), 0.0])
    tangents = np.stack([east, np.cross(middle, east)])
    offsets = tangents @ vectors  # dense stations bias the mean, so move to the centre of their bounding box
    middle = middle + (offsets.min(axis=1) + offsets.max(axis=1)) / 2 @ tangents
    middle = middle / np.linalg.norm(middle)
    radius = np.arccos(np.clip((middle @ vectors).min(), -1, 1))
    angles = np.degrees([np.arctan2(middle[1], middle[0]), np.arcsin(np.clip(middle[2], -1, 1)), radius])
    return float(angles[0]), float(angles[1]), float(angles[2])


def _zone(longitude: float) -> int:
    return int((longitude + 180) // 6) % 60 + 1


def _utm(zone: int, south: bool) -> "pyproj.CRS":
    return pyproj.CRS.from_epsg((32700 if south else 32600) + zone)


def automatic(longitude: np.ndarray, latitude: np.ndarray) -> "pyproj.CRS":
    """A conformal projection: UTM for a survey that fits a zone, else a stereographic one centred on it."""
    lon, lat, radius = centre(longitude, latitude)
    if radius > 60:
        raise InputError(
            f"The stations lie up to {radius:.0f} degrees from their centre, too far for one map. "
            "Look for a wrong coordinate, or split the survey."
        )
    zone = _zone(lon)
    offset = np.abs((longitude - (6 * zone - 183) + 180) % 360 - 180)
    if offset.max() <= 4 and np.abs(latitude).max() <= 80:
        return _utm(zone, lat < 0)
    lon, lat = round(lon, 2), round(lat, 2)
    # The scale grows from the centre as sec^2(angle / 2); this factor shares the error with the rim.
    scale = 2 / (1 + np.cos(np.radians(radius) / 2) ** -2)
    definition = f"+proj=stere +lon_0={lon} +lat_0={lat} +k_0={scale:.6f} +datum=WGS84 +units=m"
    description = pyproj.CRS.from_proj4(definition).to_json_dict()
    description["name"] = f"WGS 84 / Stereographic at longitude {lon:g}, latitude {lat:g}"
    return pyproj.CRS.from_json_dict(description)


def identify(plane: Pair, degrees: Pair) -> "pyproj.CRS | None":
    """The UTM zone in which a file's two kinds of coordinates agree to 2 m, if there is one."""
    step = max(1, len(plane[0]) // 1000)
    east, north, lon, lat = (values[::step] for values in (*plane, *degrees))
    middle = centre(lon, lat)
    for shift in (0, -6, 6):
        for south in (middle[1] < 0, middle[1] >= 0):
            crs = _utm(_zone(middle[0] + shift), south)
            x, y = transform(geographic(None), crs, lon, lat)
            if np.median(np.hypot(x - east, y - north)) < 2:
                return crs
    return None


def consistent(plane: Pair, degrees: Pair) -> bool:
    """Whether `plane` is a map of `degrees` in metres: not mirrored, not in kilometres or feet."""
    x, y = transform(geographic(None), automatic(*degrees), *degrees)
    true, given = x + 1j * y, plane[0] + 1j * plane[1]
    true, given = true - true.mean(), given - given.mean()
    size = np.vdot(true, true).real
    factor = np.vdot(true, given) / size if size else 1.0
    return bool(abs(abs(factor) - 1) < 0.05 and abs(np.angle(factor)) < np.radians(15))


def local_axes(crs: "pyproj.CRS", east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scales and the true azimuths of a map's two axes at some of its points, each as two rows.

    A scale is the metres on the map for each metre on the ground.
    """
    earth, own = pyproj.Geod(ellps="WGS84"), crs.get_geod()
    # A sphere that stands in for the Earth, as in Web Mercator, takes the ellipsoid's latitudes unchanged.
    body = earth if own is None or abs(own.a / earth.a - 1) < 0.01 else own
    base, step = geographic(crs), 10.0
    start = transform(crs, base, east, north)
    ends = (transform(crs, base, east + step, north), transform(crs, base, east, north + step))
    # Padded, because pyproj takes one point as a scalar.
    pairs = [[np.append(part, 0.0) for part in (*start, *end)] for end in ends]
    lines = [body.inv(lon, lat, end_lon, end_lat) for lon, lat, end_lon, end_lat in pairs]
    azimuths, _, lengths = np.array(lines)[..., :-1].swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return step / lengths, azimuths


def outside_area(crs: "pyproj.CRS", east: float, north: float) -> float:
    """The degrees of arc by which a point in the CRS's own unit lies outside its area of use.

    Zero if it states none, and infinite if the point has no place on the Earth.
    """
    lon, lat = (value[0] for value in transform(crs, geographic(crs), np.array([east]), np.array([north])))
    if not np.isfinite(lon + lat):
        return np.inf
    if (area := crs.area_of_use) is None:
        return 0.0
    width = (area.east - area.west) % 360 or 360
    across = max(abs((lon - area.west - width / 2 + 180) % 360 - 180) - width / 2, 0)
    return float(np.hypot(across * np.cos(np.radians(lat)), max(area.south - lat, lat - area.north, 0)))
