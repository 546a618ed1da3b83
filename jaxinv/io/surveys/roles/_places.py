"""The columns that tell where and when a reading was taken."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxinv.io.geo import units
from jaxinv.io.surveys.roles import names
from jaxinv.io.surveys.roles._words import (
    _ABOVE_GROUND,
    _AUXILIARY,
    _GROUND,
    _HEIGHT,
    _MEASURED,
    Meanings,
    _apart,
    _columns,
    _key,
    _means,
    _sample,
    _set,
    dimension,
    kind,
)
from jaxinv.io.surveys.roles.names import NUMERAL, UNKNOWN
from jaxinv.io.tables.table import Table

# Words that may stand beside a lone letter, as in "UTM_E" or "h_wgs84".
_FRAME = _set("map frame position zone gps ellipsoid sea raw final") | {NUMERAL}
_NOT_A_PLACE = _AUXILIARY | _MEASURED | _set("corr tc diurnal igrf side base g density time date")
_USUAL_LINES = _set("line lineno linenumber linenum lineid linename flightline fltline surveyline")
_USUAL_LINES |= _set("profile traverse профиль маршрут линия")


def _is_place(table: Table, index: int, allowed: Iterable[str] = ()) -> bool:
    """Whether nothing in a name or its unit speaks against a coordinate."""
    barred = (_means(table, index) & _NOT_A_PLACE).difference(allowed) or "error" in _means(table, index)
    return not barred and dimension(table, index) in (None, "length", "angle")


def _has_letter(own: Meanings, letter: str) -> bool:
    """Whether a name is this letter, alone or with its frame: "E" and "UTM_E", but not "E2" or "N_VAL"."""
    rest = own - {letter}
    return letter in own and rest <= _FRAME and rest != {NUMERAL}


def _angles(table: Table, role: str) -> list[int]:
    found = [at for at, own in enumerate(_columns(table)) if role in own and _is_place(table, at)]
    return [at for at in found if not _means(table, at) & {"normal", "levelled", "level"}]


def _axis(table: Table, role: str, letter: str, initial: str) -> list[int]:
    columns = _columns(table)
    # A CG-6 gravimeter heads its two tilts X and Y.
    tilts = {"tilt", "corr"} in columns and {"raw", "gravity"} in columns
    found = []
    for at, own in enumerate(columns):
        if own & {"longitude", "latitude", "normal", "picket"} or (tilts and own == {letter}):
            continue
        spelled = role in own or (letter in own and letter in _apart(table, at))
        if (spelled or _has_letter(own, letter) or _has_letter(own, initial)) and _is_place(table, at):
            found.append(at)
    return found


def _up(table: Table) -> list[int]:
    found = []
    for at, own in enumerate(_columns(table)):
        letter = any(_has_letter(own, letter) for letter in ("z", "h", "up")) or own == {"z", "observed"}
        datum_only = _key(table, at) in ("ahd", "msl", "amsl", "masl")
        if not (own & _HEIGHT or letter or datum_only or {"drape", "surface"} <= own):
            continue
        if own & {"offset", "water", "bathymetry"} or not _is_place(table, at):
            continue
        if letter and "map" in own and _is_zone(table, at):
            continue
        found.append(at)
    return found


def _is_zone(table: Table, index: int) -> bool:
    """Whether "UTM_Z" holds the number of the zone, not a height."""
    numbers = _sample(table, index)
    plain = "z" in _means(table, index) and _key(table, index) != "zcoord" and not dimension(table, index)
    return plain and bool(numbers.size and np.isin(numbers, range(1, 61)).all() and np.ptp(numbers) <= 2)


def _is_length(table: Table, index: int, allowed: Iterable[str] = ()) -> bool:
    return _is_place(table, index, allowed) and dimension(table, index) != "angle"


def _ground(table: Table) -> list[int]:
    columns, found = _columns(table), []
    for at, own in enumerate(columns):
        if not own & _GROUND or own & _set("clearance drape depth water geoid distance x y east north"):
            continue
        if not _is_length(table, at) or ("modelled" in own and not own & (_HEIGHT | {"dem"})):
            continue
        # "surface" alone is often the height at which the pilot was to fly.
        if own & (_HEIGHT | {"dem", "level", "z", "h"}) or (dimension(table, at) and "surface" not in own):
            found += [at] if "dem" in own or not own & _ABOVE_GROUND else []
        elif own - _FRAME <= {"topography", "ground"} or (own == {"terrain"} and _terrain_is_height(table)):
            found.append(at)
    return found


def _terrain_is_height(table: Table) -> bool:
    """In a table of land gravity, a column headed only "terrain" is the terrain correction."""
    every = frozenset().union(*_columns(table))
    flown = every & _set("radar clearance flight aircraft altitude") and not every & {"side", "tilt"}
    return bool(flown) or not any(kind(table, at) == "gravity" for at in range(len(table.names)))


def _clearance(table: Table) -> list[int]:
    columns, found = _columns(table), []
    # Brazilian airborne files give the radar's height as "altura", beside other heights.
    flown = any(own & {"dem", "baro"} for own in columns)
    for at, own in enumerate(columns):
        ranged = "radar" in own and not own & (
            _GROUND | _set("elevation gps x y east north longitude latitude")
        )
        ranged = ranged and (UNKNOWN not in own or bool(own & _HEIGHT))
        if ("clearance" in own or ranged or (flown and own == {"height", "altura"})) and _is_length(
            table, at
        ):
            found.append(at)
    return sorted(found, key=lambda at: "raw" in columns[at])


def _water_depth(table: Table) -> list[int]:
    return [
        at
        for at, own in enumerate(_columns(table))
        if ("bathymetry" in own or {"water", "depth"} <= own or own == {"corr", "depth"})
        and not own & _HEIGHT
        and _is_length(table, at, {"corr"} if "depth" in own else ())
    ]


def _distance(table: Table) -> list[int]:
    columns = _columns(table)
    sure = [at for at, own in enumerate(columns) if "distance" in own and not own & (_GROUND | _ABOVE_GROUND)]
    plain = [at for at, own in enumerate(columns) if own - {"line"} in ({"offset"}, {"position"})]
    pegs = [at for at, own in enumerate(columns) if own == {"station"} and dimension(table, at)]
    sure.sort(key=lambda at: len(columns[at]))
    return [at for at in sure + plain + pegs if _is_length(table, at)]


def _moments(table: Table) -> dict[int, Meanings]:
    """The columns that may tell when a reading was taken."""
    barred = _AUXILIARY | _set("corr base office error zone offset lag side")
    return {
        at: own
        for at, own in enumerate(_columns(table))
        if not own & barred
        and not ("corrected" in own and own & _MEASURED)
        and dimension(table, at) in (None, "time")
    }


def _date(table: Table) -> list[int]:
    moments = _moments(table)
    found = [at for at, own in moments.items() if "date" in own and "time" not in own]
    keys = [_key(table, at) for at in moments]
    if not found and "hora" in keys:  # in Portuguese, "data" is the date
        found = [at for at, key in zip(moments, keys) if key == "data"]
    return sorted(found, key=lambda at: len(moments[at]))


def _time(table: Table) -> list[int]:
    moments = _moments(table)

    def rank(at: int) -> tuple[bool, ...]:
        own = moments[at]
        # A count from the instrument's start or from some epoch says less than a clock.
        counted = bool(own & {"decimal", NUMERAL}) or table.unit(at) in ("ms", "µs")
        whole = bool(own & {"date", "stamp"})
        return counted, not whole, "utc" not in own, "clock" not in own, UNKNOWN in own, own != {"time"}

    found = [at for at, own in moments.items() if "time" in own or (own and own <= {"utc", "clock", "gps"})]
    return sorted((at for at in found if moments[at] != {"gps"}), key=rank)


def _line(table: Table) -> list[int]:
    allowed = _set("line label flight other")
    found = [at for at, own in enumerate(_columns(table)) if "line" in own and own <= allowed]
    found = [at for at in found if "tie" not in _key(table, at) and not dimension(table, at)]
    return [at for at in found if _key(table, at) in _USUAL_LINES] or found


def _station(table: Table) -> list[int]:
    return [
        at
        for at, own in enumerate(_columns(table))
        if ("station" in own and own <= {"station", "label"}) or _key(table, at) in ("name", "id")
    ]


_FINDERS: dict[str, Callable[[Table], list[int]]] = {
    "longitude": lambda table: _angles(table, "longitude"),
    "latitude": lambda table: _angles(table, "latitude"),
    "east": lambda table: _axis(table, "east", "x", "e"),
    "north": lambda table: _axis(table, "north", "y", "n"),
    "up": _up,
    "ground": _ground,
    "clearance": _clearance,
    "water_depth": _water_depth,
    "distance": _distance,
    "date": _date,
    "time": _time,
    "line": _line,
    "station": _station,
}


def named(table: Table, role: str) -> list[int]:
    """The columns whose names fit `role`, a key of `_FINDERS`. Dates, times and distances come best first."""
    return _FINDERS[role](table)


def plainest(table: Table, found: list[int], role: str) -> list[int]:
    """Prefer "easting" to "east_offset", and that to "amg84east"."""
    words = {role} | {"east": {"x", "e"}, "north": {"y", "n"}, "up": _HEIGHT | {"z", "h"}}.get(role, set())

    def is_plain(own: Meanings) -> bool:
        return len(own - {"map"}) == 1 and bool(own & words) and not {role, "map"} <= own

    plain = [at for at in found if is_plain(_means(table, at))]
    return plain or [at for at in found if _apart(table, at) & (words - {"e", "n"})] or found


def heights(table: Table) -> list[int]:
    """Candidates for the sensor's height, best first: its own before the ground's, then ellipsoidal ones."""
    columns, clearances = _columns(table), _clearance(table)
    found = [at for at in _up(table) if at not in clearances and not columns[at] & _ABOVE_GROUND]
    found = [at for at in found if "geoid" not in columns[at] or "above" in columns[at]]
    if any("hdop" in _key(table, at) for at in range(len(columns))):
        # Loggers of a GPS receiver's GGA sentence give this name to the height of the geoid.
        found = [at for at in found if not {"over", "ellipsoid"} <= columns[at]]
    if found[1:]:
        found = [at for at in found if table.is_numeric(at)] or found
    aloft = [at for at in found if not is_ground(table, at)]
    if not aloft:
        # "baro" without a unit could be a pressure.
        aloft = [at for at, own in enumerate(columns) if own == {"baro"} and dimension(table, at) == "length"]
    # Failing the sensor's own height, the ground's serves: with the clearance on top, if the table has one.
    found = aloft or found or (_ground(table) if clearances else [])
    found = [at for at in found if "raw" not in columns[at]] or found
    if any(columns[at] & {"z", "altitude"} and "baro" not in columns[at] for at in found):
        found = [at for at in found if "baro" not in columns[at]]
    # A height typed in by the user, or that of the surface to which data were continued, may beat the receiver's.
    rivals = [at for at in found if "user" in columns[at] or {"drape", "surface"} <= columns[at]]
    for preferred in (_set("gps sensor flight aircraft"), {"ellipsoid"}):
        # "sensor_height" is as often the length of a pole, so it displaces nothing.
        best = [at for at in found if columns[at] & preferred and columns[at] != {"sensor", "height"}]
        found = best or found

    def rank(at: int) -> tuple[bool, ...]:
        own = columns[at]
        return own == {"sensor", "height"}, "baro" in own, UNKNOWN in own

    return sorted(dict.fromkeys(rivals + found), key=rank)


def is_ground(table: Table, index: int) -> bool:
    """Whether a height's name says that it is the terrain's."""
    own = _means(table, index)
    return bool(own & _GROUND) and not own & {"drape", "clearance"}


def datum(table: Table, index: int) -> str | None:
    """The geographic CRS, such as "EPSG:4326", that the name of a longitude or latitude states."""
    own = _means(table, index)
    if own & {"frame", "ellipsoid"}:
        spelled = "".join(units.words(table.names[index]))
        if code := next((code for name, code in names.DATUMS.items() if name in spelled), None):
            return f"EPSG:{code}"
    # "GPS_Long_GDA" is in some datum that is not known for sure.
    return "EPSG:4326" if "gps" in own and "frame" not in own else None
