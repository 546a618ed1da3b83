"""The coordinates of a table's stations: which columns, in what units, on which map."""

import contextlib
import dataclasses
import re

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import LOCAL, Pair
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table


@dataclasses.dataclass
class Positions:
    """Coordinates as the file gives them, with NaN for dummies. At least one of the two pairs is there."""

    plane: Pair | None  # metres
    degrees: Pair | None
    upward: np.ndarray
    crs: "pyproj.CRS | None"  # what --crs says; in metres if it is projected
    columns: dict[str, int]


def find_positions(
    table: Table, east: str | None, north: str | None, up: str | None, crs: str | None, *, local: bool = False
) -> Positions:
    """Find and convert the coordinate columns. With `local`, small numbers are metres without a word."""
    crs = crs or _stated_crs(table)
    said_local = crs is not None and crs.strip().lower() == LOCAL
    system = None if crs is None or said_local else projection.parse_crs(crs)
    is_geographic = system is not None and system.is_geographic
    plane, degrees = _pairs(table, east, north)
    if plane and not degrees and (is_geographic or roles.dimension(table, plane[0]) == "angle"):
        plane, degrees = None, plane
    if degrees and not plane and (said_local or roles.dimension(table, degrees[0]) == "length"):
        plane, degrees = degrees, None
    columns = dict(zip(("east", "north"), plane or ())) | dict(zip(("longitude", "latitude"), degrees or ()))
    metres = None
    if plane:
        scale = projection.metres_per_unit(system) if system is not None and system.is_projected else 1.0
        east_unit, north_unit = (table.unit(at) if roles.dimension(table, at) else None for at in plane)
        x, y = (table.numbers(at, "m") for at in plane)
        if (east_unit or "m") != (north_unit or "m") and not (east_unit and north_unit):
            raise InputError(
                f"{table.name}: only one of {table.listing(plane)} states its unit. Pass {text.unit_hint('COLUMN')}."
            )
        metres = (x, y) if east_unit or north_unit else (x * scale, y * scale)
        if not (degrees or east_unit or north_unit or crs or local):
            _refuse_if_degrees(table, plane, metres)
    angles = _angles(table, degrees) if degrees else None
    upward = _heights(table, up, columns)
    if system is not None and system.is_projected:
        system = projection.in_metres(system)
    return Positions(metres, angles, upward, system, columns)


def _pairs(table: Table, east: str | None, north: str | None) -> tuple[list[int] | None, list[int] | None]:
    """The columns of (easting, northing) and of (longitude, latitude)."""
    found = {role: roles.named(table, role) for role in ("east", "north", "longitude", "latitude")}
    for flat, round_ in (("east", "longitude"), ("north", "latitude")):
        angular = [at for at in found[flat] if roles.dimension(table, at) == "angle" or at in found[round_]]
        found[round_] = [at for at in found[round_] or angular if not _is_angle_part(table, at)]
        found[flat] = [at for at in found[flat] if at not in angular]
    plain = {role: roles.plainest(table, indices, role) for role, indices in found.items()}
    degrees = plain["longitude"] + plain["latitude"]
    degrees = degrees if len(plain["longitude"]) == len(plain["latitude"]) == 1 else []
    if east is None and north is None and degrees:
        paired = len(plain["east"]) == len(plain["north"]) == 1 and plain["east"] != plain["north"]
        return (plain["east"] + plain["north"] if paired else None), degrees
    first = None if east is None else table.index(east, "--east")
    second = None if north is None else table.index(north, "--north")
    if first in found["latitude"] or second in found["longitude"]:
        rule = f"{argument('--east')} takes the longitude and {argument('--north')} the latitude"
        raise InputError(f"{table.name}: {rule}; they are swapped.")
    angular_pair = first in found["longitude"] or second in found["latitude"]
    if east is None and north is None and not (plain["east"] and plain["north"]):
        angular_pair = bool(plain["longitude"] or plain["latitude"])
    keys = ("longitude", "latitude") if angular_pair else ("east", "north")
    if first is None:
        every = argument("east='1', north='2', up='3', value='4'", flag="--east 1 --north 2 --up 3 --value 4")
        hint = "" if table.has_header else f", and the others likewise: {every}"
        first = table.only(plain[keys[0]], "easting or longitude", argument("--east") + hint)
    if second is None:
        second = table.only(plain[keys[1]], "northing or latitude", argument("--north"))
    assert first is not None and second is not None
    if first == second:
        raise InputError(
            f"{table.name}: the easting and the northing are the same column, {table.names[first]!r}."
        )
    if angular_pair:
        return None, [first, second]
    return [first, second], degrees or None


def _is_angle_part(table: Table, index: int) -> bool:
    """Whether a column holds the minutes, seconds or hemisphere of an angle."""
    words = units.words(table.names[index])
    return not {"min", "minutes", "sec", "seconds", "hem", "hemisphere", "dir"}.isdisjoint(words)


def _refuse_if_degrees(table: Table, columns: list[int], pair: Pair) -> None:
    x, y = (values[np.isfinite(values)] for values in pair)
    if not (x.size and y.size) or x.min() < -180 or x.max() > 360 or np.abs(y).max() > 90:
        return
    # A site grid headed "easting" starts near its origin; degrees are a small patch far from theirs.
    spelled = table.labels[columns[0]].words[:1] in (("easting",), ("east",))
    if spelled and max(np.ptp(x), np.ptp(y)) >= max(np.abs(x).min(), np.abs(y).min()):
        return
    raise InputError(
        f"{table.name}: {table.listing(columns)} could be degrees or metres. Pass {argument('crs', 'EPSG:4326')} "
        f"for longitude and latitude, {argument('crs', LOCAL)} for metres, "
        f"or {text.unit_hint('COLUMN', 'km')} for kilometres."
    )


def _angle(table: Table, index: int, negative: str) -> np.ndarray:
    """Degrees, with the minutes, seconds and hemisphere that may follow in columns of their own."""
    values = table.numbers(index, "deg")
    at = index + 1
    for divisor, pattern in ((60, "min(utes?)?"), (3600, "sec(onds?)?")):
        name = table.names[at] if at < len(table.names) else ""
        if not re.search(rf"(?i)(^|lat|lon|long|[\W_]){pattern}\)?$", name):
            break
        if divisor == 60 and (np.nan_to_num(values) % 1).any():  # minutes go with whole degrees only
            break
        values = np.copysign(np.abs(values) + np.abs(table.numbers(at)) / divisor, values)
        at += 1
    if at < len(table.names) and not table.is_numeric(at):
        letters, written = ["E", "W"] if negative == "west" else ["N", "S"], table.text(at)
        if all(cell.upper() in (*letters, "") for cell in set(written)):
            opposite = np.char.upper(written.astype(str)) == letters[1]
            return np.where(opposite, -np.abs(values), values)
    spelled = {*units.words(table.names[index]), *units.words(table.labels[index].stated)}
    if spelled & {negative, negative[0], f"deg{negative[0]}"} and not (values < 0).any():
        warn(f"{cite(table, index)} is taken as degrees {negative}, so its sign is changed.")
        return -values
    return values


def _stated_crs(table: Table) -> str | None:
    """The one projected CRS whose EPSG code stands above the table."""
    codes = {f"EPSG:{n}" for line in table.comments for n in re.findall(r"(?i)EPSG\W{0,3}(\d{4,5})\b", line)}
    projected = []
    for code in codes:
        with contextlib.suppress(InputError):
            projected += [code] if projection.parse_crs(code).is_projected else []
    return projected[0] if len(projected) == 1 else None


def _angles(table: Table, columns: list[int]) -> Pair:
    longitude, latitude = (_angle(table, at, side) for at, side in zip(columns, ("west", "south")))
    for values, at, limit in ((latitude, columns[1], 90), (longitude, columns[0], 360)):
        if (wrong := np.flatnonzero((values > limit) | (values < -limit))).size:
            raise InputError(
                f"{table.name}, row {table.rows[wrong[0]]}, column {table.names[at]!r}: "
                f"{values[wrong[0]]:.10g} is beyond {limit} degrees. Check {argument('--east')} and "
                f"{argument('--north')}, or pass {argument('crs', LOCAL)} if these are metres."
            )
    lost = (longitude == 0) & (latitude == 0)  # what a receiver logs without a fix
    if 0 < lost.mean() < 0.5 and not (np.hypot((longitude + 180) % 360 - 180, latitude)[~lost] < 5).any():
        longitude[lost] = np.nan
    return longitude, latitude


def _heights(table: Table, up: str | None, columns: dict[str, int]) -> np.ndarray:
    constant = re.fullmatch(r"([+-]?\d+(?:\.\d*)?) ?(m|km|ft)", up or "")
    if constant and up not in table.names and (unit := units.unit(constant[2])):
        return np.full(len(table), float(constant[1]) * unit.factor)
    if up is not None:
        index = table.index(up, "--up")
    else:
        found = [at for at in roles.heights(table) if at not in columns.values()]
        found = [at for at in found if table.is_numeric(at)] or found
        if found[1:] and all(np.array_equal(table.text(at), table.text(found[0])) for at in found[1:]):
            found = found[:1]
        hint = "" if found else f", or give one for all, as in {argument('up', '120m')}"
        chosen = table.only(found, "height", argument("--up") + hint)
        assert chosen is not None
        index = chosen
        if roles.is_ground(table, index):
            warn(f"{cite(table, index)} is taken as the height of the sensor. See {argument('--up')}.")
    if index in columns.values():
        raise InputError(
            f"{cite(table, index)} cannot be both a height and a position. See {argument('--up')}."
        )
    columns["up"] = index
    upward = table.numbers(index, "m", suspects=cells.HIGH_SUSPECTS)
    if {"depth", "глубина"} & set(table.labels[index].words):
        warn(f"{cite(table, index)} is taken as positive down, so its sign is changed.")
        return -upward
    return upward


def locate(
    plane: Pair | None, degrees: Pair | None, crs: "pyproj.CRS | None"
) -> "tuple[Pair, Pair | None, pyproj.CRS | None, str]":
    """Choose the map of a survey whose coordinates are all present.

    Returns its metres, its degrees, the map's CRS, and a note for the report.
    """
    projected = crs if crs is not None and crs.is_projected else None
    if plane is not None and degrees is None and projected is None:
        return plane, None, None, ""
    datum, remedy = projection.geographic(crs), f"Check {argument('--crs')}."
    if crs is not None and degrees is not None and projected is None:
        degrees = projection.transform(crs, datum, *degrees)
    if plane is not None and projected is not None:
        degrees = projection.transform(projected, datum, *plane) if degrees is None else degrees
        if not np.isfinite(degrees).all():
            raise InputError(f"The coordinates lie outside the range of {projected.name}. {remedy}")
        if projection.points_east_and_north(projected):
            return plane, degrees, projected, ""
    elif plane is not None and degrees is not None:
        if found := projection.identify(plane, degrees):
            return plane, degrees, found, f"The file's two kinds of coordinates agree in {found.name}."
        if projection.consistent(plane, degrees):
            note = f"The file's eastings and northings have no CRS; {argument('--crs')} names it."
            return plane, degrees, None, note
        warn(
            "The eastings and northings are no map of the longitudes and latitudes in metres; those are used."
        )
    assert degrees is not None
    if projected is None or not projection.points_east_and_north(projected):
        projected = projection.automatic(*degrees)
    plane = projection.transform(datum, projected, *degrees)
    if not np.isfinite(plane).all():
        raise InputError(f"The stations lie outside the range of {projected.name}. {remedy}")
    return plane, degrees, projected, f"Coordinates were projected to {projection.describe(projected)}."
