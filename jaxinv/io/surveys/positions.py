"""The coordinate columns of a table: which they are, and in what units and CRS."""

import contextlib
import dataclasses
import re

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import LOCAL, Pair
from jaxinv.io.surveys import plausible, roles
from jaxinv.io.surveys.angles import is_angle_part, read_angles
from jaxinv.io.surveys.questions import Questions
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables.table import Table

PLANE, DEGREES = ("east", "north"), ("longitude", "latitude")
_PLAIN_HEIGHTS = (("height",), ("altitude",), ("alt",), ("elevation",), ("z",), ("h",))


@dataclasses.dataclass(frozen=True)
class Placing:
    """What the user says of a file's coordinates. See `read_survey`."""

    east: str | None = None
    north: str | None = None
    up: str | None = None
    crs: str | None = None
    datum: str | None = None


@dataclasses.dataclass(frozen=True)
class Stated:
    """What a file or the user states of the coordinates' system."""

    crs: "pyproj.CRS | None" = None  # horizontal, in its own unit
    datum: "pyproj.CRS | None" = None  # of longitudes and latitudes
    vertical: float | None = None  # metres in the unit of heights of a compound CRS
    local: bool = False

    @property
    def projected(self) -> "pyproj.CRS | None":
        return self.crs if self.crs is not None and self.crs.is_projected else None


@dataclasses.dataclass
class Positions:
    """Coordinates with NaN for dummies. At least one of the two pairs is there."""

    plane: Pair | None  # in metres, along the axes of the stated CRS
    degrees: Pair | None
    columns: dict[str, int]
    stated: Stated
    unit: float  # metres in the unit of the plane's columns
    labelled: bool  # whether those state their unit
    bare: bool  # whether they were taken for being named just x and y


def find_columns(questions: Questions, placing: Placing) -> tuple[dict[str, int], Stated]:
    """The columns of the position and the height, by role. What is left open goes to `questions`."""
    table = questions.table
    stated = _stated(table, placing)
    plane, degrees = _pairs(questions, placing.east, placing.north)
    is_geographic = stated.crs is not None and stated.crs.is_geographic
    if plane[1:] and not degrees and (is_geographic or roles.dimension(table, plane[0]) == "angle"):
        plane, degrees = [], plane
    if degrees and not plane and (stated.local or roles.dimension(table, degrees[0]) == "length"):
        plane, degrees = degrees, []
    columns = dict(zip(PLANE, plane)) | dict(zip(DEGREES, degrees))
    if degrees and stated.datum is None and (named := roles.datum(table, degrees[0])):
        stated = dataclasses.replace(stated, datum=projection.parse_crs(named))
    if (up := _height_column(questions, placing.up, columns)) is not None:
        columns["up"] = up
    return columns, stated


def read_positions(
    questions: Questions, columns: dict[str, int], stated: Stated, placing: Placing, *, follows: bool = False
) -> Positions:
    """Convert the horizontal coordinates. A file that `follows` a survey takes from it what it leaves unsaid."""
    table, plane, unit, labelled, bare = questions.table, None, 1.0, False, False
    if indices := [columns[role] for role in PLANE if role in columns]:
        said = [table.unit(at) if roles.dimension(table, at) else None for at in indices]
        if (said[0] or "m") != (said[-1] or "m") and not all(said):
            raise InputError(
                f"{table.name}: only one of {table.listing(indices)} states its unit. "
                f"Pass {text.unit_hint('COLUMN')}."
            )
        labelled = any(said)
        own = projection.metres_per_unit(stated.projected) if stated.projected else 1.0
        given = table.factor(indices[0], "m") if labelled else 1.0
        # "ft" in a name means the CRS's own foot. The two feet put a state plane coordinate 4 m apart.
        unit = given if labelled and abs(given / own - 1) > 1e-5 else own
        x, *rest = (table.numbers(at, "m") for at in indices)
        plane = x, rest[0] if rest else np.full(len(table), constant(table, placing.north) or 0.0)
        plane = plane if unit == given else (plane[0] * (unit / given), plane[1] * (unit / given))
        bare = (
            placing.east is None
            and placing.north is None
            and table.labels[indices[0]].words[:1] in (("x",), ("х",))
        )
        if rest and stated.projected and not projection.points_east_and_north(stated.projected):
            plane, bare = _as_westings(table, indices, plane, stated.projected, bare)
        elif rest and stated.projected and unit != own:
            _refuse_wrong_unit(table, indices, plane, stated.projected, unit)
        elif rest and not stated.projected and not follows and placing.east is None:
            plane = _without_westings(table, indices, plane)
        if rest and "longitude" not in columns:
            _ask_of_plane(questions, indices, plane, stated, doubtful=not (labelled or follows), bare=bare)
    degrees = read_angles(table, [columns[role] for role in DEGREES]) if "latitude" in columns else None
    return Positions(plane, degrees, columns, stated, unit, labelled, bare)


def _outside(crs: "pyproj.CRS", plane: Pair) -> float:
    """The degrees by which the middle of a pair in metres lies outside the CRS's area."""
    east, north = (plausible.middle(axis) / projection.metres_per_unit(crs) for axis in plane)
    return projection.outside_area(crs, east, north)


def _as_westings(
    table: Table, columns: list[int], plane: Pair, crs: "pyproj.CRS", bare: bool
) -> tuple[Pair, bool]:
    """In a CRS of westings and southings, GIS programs write the pair negated or in the other order.

    Returns the pair as the CRS counts it, and whether the order of its bare names is still in doubt.
    """
    x, y = plane
    ways = {"in the other order": (y, x), "negated": (-x, -y), "negated and in the other order": (-y, -x)}
    how = min(ways, key=lambda name: _outside(crs, ways[name]))
    if _outside(crs, plane) < 0.5 or _outside(crs, ways[how]) > 0.1 or (bare and how == "in the other order"):
        return plane, bare
    warn(
        f"{table.name}: {table.listing(columns)} lie in the area of {crs.name} only when {how}, and are read so."
    )
    return ways[how], False


def _without_westings(table: Table, columns: list[int], plane: Pair) -> Pair:
    """Columns that are headed westing or southing, on no known map, as eastings and northings."""
    signs = [-1 if {"westing", "southing"} & set(table.labels[at].words) else 1 for at in columns]
    if -1 not in signs:
        return plane
    warn(
        f"{table.name}: westings and southings are negated, to give eastings and northings. See {argument('--crs')}."
    )
    return signs[0] * plane[0], signs[1] * plane[1]


def _refuse_wrong_unit(table: Table, columns: list[int], plane: Pair, crs: "pyproj.CRS", unit: float) -> None:
    """Refuse coordinates that state one unit, as a UBC file's metres do, and fit the CRS only in its own."""
    factor = projection.metres_per_unit(crs) / unit
    if (
        _outside(crs, plane) > plausible.OUTSIDE
        and _outside(crs, (factor * plane[0], factor * plane[1])) == 0
    ):
        own = "m" if factor * unit == 1 else "ft"
        remedy = " ".join(text.unit_hint(str(at + 1), own) for at in columns)
        raise InputError(
            f"{table.name}: {table.listing(columns)} lie in the area of {crs.name} only if they are in its own unit. "
            f"If they are, pass {remedy}, and likewise for the heights."
        )


def _stated(table: Table, placing: Placing) -> Stated:
    projected, geographic = _in_comments(table)
    crs = placing.crs or projected
    local = crs is not None and crs.strip().lower() == LOCAL
    system = None if crs is None or local else projection.parse_crs(crs)
    datum = system if system is not None and system.is_geographic else geographic
    if placing.datum is not None:
        datum = projection.parse_crs(placing.datum, "datum")
        datum = datum if datum.is_geographic else projection.geographic(datum)
    return Stated(system, datum, projection.vertical_unit(crs) if crs and system else None, local)


def _in_comments(table: Table) -> "tuple[str | None, pyproj.CRS | None]":
    """The one projected CRS, and the one geographic CRS, that stand above the table."""
    named = {line.partition("CRS:")[2].strip() for line in table.comments if re.match(r"\W*CRS: ?\S", line)}
    found: dict[str, pyproj.CRS] = {}
    codes = r"(?i)EPSG\W{0,3}(\d{4,5}(?:\+\d{4,5})?)\b"
    for texts in (named, {f"EPSG:{n}" for line in table.comments for n in re.findall(codes, line)}):
        for each in () if found else sorted(texts):
            with contextlib.suppress(InputError):
                found[each] = projection.parse_crs(each)
    projected = [each for each, crs in found.items() if crs.is_projected]
    geographic = [crs for crs in found.values() if crs.is_geographic]
    return projected[0] if len(projected) == 1 else None, geographic[0] if len(geographic) == 1 else None


def constant(table: Table, given: str | None) -> float | None:
    """The metres that a flag such as ``--up 120m`` gives to all rows; None if it names a column."""
    match = re.fullmatch(r"([+-]?\d+(?:\.\d*)?) ?(m|km|ft)", given or "")
    if match and given not in table.names and (unit := units.unit(match[2])):
        return float(match[1]) * unit.factor
    return None


def _pairs(questions: Questions, east: str | None, north: str | None) -> tuple[list[int], list[int]]:
    """The columns of (easting, northing) and of (longitude, latitude). A profile has an easting alone."""
    table = questions.table
    found = {role: roles.named(table, role) for role in (*PLANE, *DEGREES)}
    for flat, round_ in zip(PLANE, DEGREES):
        angular = [at for at in found[flat] if roles.dimension(table, at) == "angle" or at in found[round_]]
        found[round_] = [at for at in found[round_] or angular if not is_angle_part(table, at)]
        found[flat] = [at for at in found[flat] if at not in angular]
    plain = {role: roles.plainest(table, indices, role) for role, indices in found.items()}
    degrees = plain["longitude"] + plain["latitude"]
    degrees = degrees if len(plain["longitude"]) == len(plain["latitude"]) == 1 else []
    if east is None and north is None and degrees:
        paired = len(plain["east"]) == len(plain["north"]) == 1 and plain["east"] != plain["north"]
        return (plain["east"] + plain["north"] if paired else []), degrees
    level = constant(table, north) is not None
    first = None if east is None else table.index(east, "--east")
    second = None if north is None or level else table.index(north, "--north")
    if first in found["latitude"] or second in found["longitude"]:
        rule = f"{argument('--east')} takes the longitude and {argument('--north')} the latitude"
        raise InputError(f"{table.name}: {rule}; they are swapped.")
    angular_pair = first in found["longitude"] or second in found["latitude"]
    if east is None and north is None and not (plain["east"] and plain["north"]):
        angular_pair = bool(plain["longitude"] or plain["latitude"])
    across, along = (plain[role] for role in (DEGREES if angular_pair else PLANE))
    distances = [] if along or angular_pair or second is not None else roles.named(table, "distance")
    if first is None:
        first = questions.choose(across or distances, "easting or longitude", "east")
    if first is None:
        questions.lacks("easting or longitude", "east", "COLUMN" if table.has_header else "1")
    if level or first in distances:
        return [] if first is None else [first], []
    if second is None:
        second = questions.choose(along, "northing or latitude", "north")
    if second is None:
        other_way = (
            "" if angular_pair or first is None else f", or for a profile pass {argument('north', '0m')}"
        )
        alone = other_way and len(table.names) <= 3  # which leaves only the height and the value
        answer = "0m" if alone else "COLUMN" if table.has_header else "2"
        questions.lacks("northing or latitude", "north", answer, other_way)
    if first is None or second is None:
        return [at for at in (first, second) if at is not None], []
    if first == second:
        raise InputError(
            f"{table.name}: the easting and the northing are the same column, {table.names[first]!r}."
        )
    return ([], [first, second]) if angular_pair else ([first, second], degrees)


def _ask_of_plane(
    questions: Questions, columns: list[int], plane: Pair, stated: Stated, *, doubtful: bool, bare: bool
) -> None:
    """Ask whether small numbers are degrees, and whether X is the northing where the CRS calls it that."""
    table, crs = questions.table, stated.projected
    listed = table.listing(columns)
    if doubtful and stated.crs is None and not stated.local and could_be_degrees(table, columns[0], plane):
        questions.ask(
            f"{listed} could be degrees or metres. Pass {argument('crs', 'EPSG:4326')} for longitude and latitude, "
            f"{argument('crs', LOCAL)} for metres, or {text.unit_hint('COLUMN', 'km')} for kilometres.",
            crs=LOCAL if min(map(np.nanmin, plane)) == 0 or max(map(np.nanstd, plane)) > 8 else "EPSG:4326",
        )
    if bare and crs is not None and projection.x_runs_north(crs):
        x, y = (plausible.middle(axis) / projection.metres_per_unit(crs) for axis in plane)
        as_named, swapped = projection.outside_area(crs, x, y), projection.outside_area(crs, y, x)
        # Where only the order of a GIS puts the data inside the CRS's area, there is no doubt.
        if swapped <= max(plausible.OUTSIDE, as_named):
            east, north = map(questions.spelling, columns[::-1])
            questions.ask(
                f"{crs.name} calls its north-south axis X, but many programs write the easting there, so {listed} "
                f"can be read in two ways. Name them with {argument('--east')} and {argument('--north')}.",
                east=east,
                north=north,
            )
    unplaced = bare and doubtful and stated.crs is None and not stated.local
    if unplaced and plausible.check_order(plane, f"{table.name}: {listed}"):
        questions.suggest(east=questions.spelling(columns[1]), north=questions.spelling(columns[0]))


def could_be_degrees(table: Table, east: int, pair: Pair) -> bool:
    """Whether a pair of columns without a unit, of which `east` is the first, may hold degrees."""
    x, y = (values[np.isfinite(values)] for values in pair)
    if not (x.size and y.size) or x.min() < -180 or x.max() > 360 or np.abs(y).max() > 90:
        return False
    # A site grid headed "easting" starts near its origin; degrees are a small patch far from theirs.
    spelled = table.labels[east].words[:1] in (("easting",), ("east",))
    return not (spelled and max(np.ptp(x), np.ptp(y)) >= max(np.abs(x).min(), np.abs(y).min()))


def _height_column(questions: Questions, up: str | None, columns: dict[str, int]) -> int | None:
    table = questions.table
    if constant(table, up) is not None:
        return None
    if up is not None:
        index = table.index(up, "--up")
        if index in columns.values():
            raise InputError(
                f"{cite(table, index)} cannot be both a height and a position. See {argument('--up')}."
            )
        return index
    found = [at for at in roles.heights(table) if at not in columns.values()]
    found = [at for at in found if table.is_numeric(at)] or found
    if found[1:] and all(np.array_equal(table.text(at), table.text(found[0])) for at in found[1:]):
        found = found[:1]
    if not found:  # a name that says "height" outright, and only in its unit that this is over the ground
        found = [at for at in roles.named(table, "clearance") if table.labels[at].words in _PLAIN_HEIGHTS][:1]
        if found:
            warn(f"{cite(table, found[0])} is a height above the ground, so the ground is taken to be level.")
    if not found:
        answer = "0m" if table.has_header or len(table.names) < 4 else "3"
        questions.lacks("height", "up", answer, f", or give one for all, as in {argument('up', '120m')}")
    return questions.choose(found, "height", "up")
