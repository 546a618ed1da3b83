"""What each column of a survey table holds, judged by its name and unit.

The rules work on the meanings of a name's words, which `names` lists. A wrong choice is worse than a question, so a
column in doubt is left out, or offered beside the others.
"""

import functools
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.io.geo import units
from jaxinv.io.surveys import names
from jaxinv.io.surveys.names import NUMERAL, UNKNOWN
from jaxinv.io.tables.table import Table

Meanings = frozenset[str]


def cite(table: Table, index: int) -> str:
    """A file and one of its columns, to open a message."""
    return f"{table.name}: {table.names[index]!r}"


def _set(text: str) -> Meanings:
    return frozenset(text.split())


_HEIGHT = _set("height elevation altitude")
_GROUND = _set("dem topography terrain ground surface")
_ABOVE_GROUND = _set("radar clearance instrument")
_GRAVITY = _set("gravity bouguer free-air isostatic")
_MEASURED = _GRAVITY | {"magnetic"}
_GENERIC = _set("value anomaly field observed reading")
_BOOKKEEPING = _set("label counter time date calendar flight station zone")
# Words that may stand beside a lone letter, as in "UTM_E" or "h_wgs84".
_FRAME = _set("map frame position zone gps ellipsoid sea raw final") | {NUMERAL}
# Words of columns that describe the instrument or the processing. They have no role.
_AUXILIARY = _set("correction reference difference gradient component tilt motion angle property quality")
# Words of what is taken from a measurement. Beside its name they may mean the result, as in "mag_diurnal".
_REMOVED = _set("corr tc terrain topography diurnal igrf side latitude")
_NOT_A_PLACE = _AUXILIARY | _MEASURED | _set("corr tc diurnal igrf side base g density time date")
_AXES = _set("x y z e n h east north")
_KINDS = ("gravity", "magnetic")
_COMPONENTS = {"ee", "nn", "zz", "en", "ez", "nz", "uv"}
_TENSOR = re.compile(r"([gtvwab])([enzdxy]{2}|uv)")
_USUAL_LINES = _set("line lineno linenumber linenum lineid linename flightline fltline surveyline")
_USUAL_LINES |= _set("profile traverse профиль маршрут линия")


@functools.lru_cache(maxsize=4096)
def _read(name: str, label: units.Label) -> Meanings:
    """The meanings in a name, with those that only two words have together."""
    if label.unit and label.stated and not re.search("(?i)above|agl", label.stated):
        name = re.sub(rf"(?<=[(\[{{,;]){re.escape(label.stated)}(?=[)\]}},;])", " ", name)
    name = re.sub(r"(?i)((?:utm|zone)[\W_]?\d\d?)n(?![a-z])", r"\1", name)  # the N of "UTM10N" is no northing
    ordered = [word for word in names.meanings(name) if word != "unit"]
    if label.unit and label.unit.dimension == "length" and ordered[-1:] == ["meter"]:
        ordered.pop()
    own = set(ordered)
    if label.unit:
        own -= {"mgal", "nt"}
    if label.unit and re.search(r"(?i)\bagl\b|above (the )?(ground|terrain)", label.stated):
        own.add("clearance")
    spoken = [word for word in ordered if word not in (NUMERAL, "mgal", "nt")]
    if "spread" in (*spoken[:1], *spoken[-1:]):
        own.add("error")
    for pair, meaning in (
        ({"free", "air"}, "free-air"),
        ({"total", "field"}, "magnetic"),
        ({"meter", "reading"}, "gravity"),
        ({"g", "z"}, "gravity"),
        ({"g", "observed"}, "gravity"),
        ({"g", "absolute"}, "gravity"),
        ({"g", "anomaly"}, "gravity"),
        ({"main", "field"}, "igrf"),
        ({"elevation", "modelled"}, "dem"),
        ({"iso", "anomaly"}, "isostatic"),
        ({"iso", "gravity"}, "isostatic"),
        ({"rad", "altitude"}, "radar"),
        ({"meter", "height"}, "instrument"),
        ({"res", "magnetic"}, "anomaly"),
        ({"res", "gravity"}, "anomaly"),
        ({"level", "magnetic"}, "levelled"),
    ):
        if pair <= own:
            own.add(meaning)
    if own == {"iso"}:
        own.add("isostatic")
    if own & {"above", "over"} and own & _GROUND and own & (_HEIGHT | {"h", "z"}):
        own.add("clearance")
    return frozenset(own)


def _means(table: Table, index: int) -> Meanings:
    return _read(table.names[index], table.labels[index])


def _columns(table: Table) -> list[Meanings]:
    return list(map(_read, table.names, table.labels))


def _key(table: Table, index: int) -> str:
    return "".join(table.labels[index].words)


def _apart(table: Table, index: int) -> Meanings:
    """The meanings of those words that punctuation sets apart, which are surer than glued ones."""
    return frozenset(m for word in table.labels[index].words for m in names.WORDS.get(word, ()))


def _sample(table: Table, index: int) -> np.ndarray:
    """Some of a column's numbers, for the few names that mean two things."""
    try:
        numbers = table.parse(index, angles=False)[:: max(1, len(table) // 1000)]
    except InputError:  # text, which is reported if the column is used
        return np.empty(0)
    return numbers[np.isfinite(numbers)]


def dimension(table: Table, index: int) -> str | None:
    label = table.labels[index]
    doubtful = label.unit and not label.stated and label.unit.symbol in ("Eötvös", "T", "s")
    return label.unit.dimension if label.unit and not doubtful else None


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


def kind(table: Table, index: int) -> str | None:
    """Whether a column is gravity or magnetic, by its unit or else its name."""
    if (found := dimension(table, index)) in _KINDS:
        return found
    own = _means(table, index)
    gravity = bool(own & _GRAVITY) or "mgal" in own or units.words(table.names[index]) == ("g",)
    magnetic = "magnetic" in own or own == {"nt"}
    return None if gravity == magnetic else "gravity" if gravity else "magnetic"


@functools.lru_cache(maxsize=4096)
def _tensor(name: str, label: units.Label) -> tuple[str, str, bool] | None:
    """A gradient's first letter and axes, and whether its name holds nothing else."""
    in_eotvos = bool(label.unit and label.unit.dimension == "gradient")

    def match(text: str) -> re.Match[str] | None:
        is_word = text in ("ten", "wed", "ted", "and", "add", "bed", "ben", "bey", "any", "axe", "bye", "wen")
        return None if is_word and not in_eotvos else _TENSOR.fullmatch(text)

    def axes(found: re.Match[str]) -> str:
        return "".join(sorted(found[2].replace("d", "z")))

    for key in ("".join(label.words), "".join(units.words(name))):
        if (found := match(key)) and found[1] not in "ab":
            return found[1], axes(found), True
    own = _read(name, label)
    barred = (_AUXILIARY - {"gradient", "component"}) | _set("error magnetic corr modelled nt")
    if own & barred or (label.unit and label.stated and not in_eotvos):
        return None
    if "terrain" in own and not own & {"tc", "corrected"}:  # the terrain's own gradient
        return None
    words = [part.casefold() for part in names.parts(name)]
    for text in (*words, *(a + b for a, b in zip(words, words[1:]) if len(a) == 1 and len(b) == 2)):
        # A and B are Falcon's two instruments, which measure only NE and UV.
        if (found := match(text)) and (found[1] in "gt" or (found[1] in "ab" and found[2] in ("ne", "uv"))):
            return found[1], axes(found), False
    return None


def _own_tensor(table: Table, index: int) -> tuple[str, str, bool] | None:
    """As `_tensor`, but for T_NE, T_UV and T_DD beside Falcon's channels: those are the terrain's gradients."""
    found = _tensor(table.names[index], table.labels[index])
    if found and table.names[index][:2].casefold() == "t_":
        others = filter(None, map(_tensor, table.names, table.labels))
        return None if any(axes == "uv" and letter != "t" for letter, axes, _ in others) else found
    return found


def gradient(table: Table, index: int) -> str | None:
    """The name "g_zz" for Gzz, T_dd or TC_Tzz_100, "g_uv" for GUV, and so on. x and y stay: files differ on them."""
    found = _own_tensor(table, index)
    return f"g_{found[1]}" if found else None


def gradients(table: Table) -> tuple[dict[str, list[int]], list[int]]:
    """The gradient columns by component, best first, and those whose x and y could be either east or north."""
    found = {at: own for at in range(len(table.names)) if (own := _own_tensor(table, at))}

    def rank(at: int) -> tuple[bool, ...]:
        own = _means(table, at)
        return found[at][0] in "ab", "raw" in own, "free-air" in own, "final" not in own

    known: dict[str, list[int]] = {}
    plain = {axes for _, axes, alone in found.values() if alone}
    for at in sorted(found, key=rank):
        _, axes, alone = found[at]
        if axes in _COMPONENTS and (alone or axes not in plain):
            known.setdefault(f"g_{axes}", []).append(at)
    return known, [at for at, (_, axes, _) in found.items() if axes not in _COMPONENTS]


def stage(table: Table, index: int) -> str | None:
    """What a value's name says has been done to it, if it says.

    One of "meter" (a relative gravimeter's reading), "observed", "free-air", "bouguer", "complete" (a Bouguer anomaly
    with the terrain correction, or an isostatic one) and "anomaly" (any other; for magnetics, without the main field).
    """
    own = _means(table, index)
    if kind(table, index) == "magnetic":
        if "anomaly" in own or ("igrf" in own and _is_less_igrf(table, index)):
            return "anomaly"
        return "observed" if own & {"raw", "observed", "reading"} and not is_levelled(table, index) else None
    terrain = bool(own & {"terrain", "topography"}) and not own & {"without", "label"}  # "label": "no_tc"
    if "isostatic" in own or ("complete" in own and own & {"bouguer", "anomaly"}):
        return "complete"
    if terrain and own & {"bouguer", "tc", "corrected", "corr", "free"}:
        return "complete"
    if own & {"bouguer", "free-air"}:
        return "bouguer" if "bouguer" in own else "free-air"
    # Contractors write the density of their terrain correction as "2p67", and "0p0" for none.
    if density := re.search(r"(?i)(?<![a-z\d])([0-3])p\d+(?![a-z\d])", table.names[index]):
        return "free-air" if density[1] == "0" else "complete"
    if "anomaly" in own:
        return "anomaly"
    if "absolute" in own:
        return "observed"
    reading = "reading" in own and (kind(table, index) or "other" not in own)  # "TOP_RDG" is a magnetometer's
    if reading or own & {"relative", "meter"} or _key(table, index) in ("corrgrav", "rawgrav"):
        return "meter"
    return "observed" if "observed" in own else None


def _is_less_igrf(table: Table, index: int) -> bool:
    """Whether "mag_igrf" is the measurement less the IGRF. The IGRF itself is nowhere under 20,000 nT."""
    if _means(table, index) & {"corrected", "anomaly"}:
        return True
    numbers = _sample(table, index)
    unit = table.labels[index].unit
    factor = unit.factor if unit and unit.dimension == "magnetic" else 1.0
    return bool(numbers.size and np.median(np.abs(numbers)) * factor < 15_000)


def is_levelled(table: Table, index: int) -> bool:
    """Whether a value's name says that the diurnal variation has been removed."""
    own = _means(table, index)
    corrected = own & {"diurnal", "base"} and own & {"corrected", "corr"}
    return bool(corrected or own & {"levelled", "final"}) and "raw" not in own


def _is_side_column(table: Table, index: int) -> bool:
    """Whether a name or its unit rules a column out as the measured field."""
    own, stated = _means(table, index), dimension(table, index)
    barred = (_AUXILIARY | {"error", "normal"}) - {"component"}
    if "corrected" in own and own & _MEASURED:  # "mag_heading_corrected"
        barred -= {"motion", "tilt", "property"}
    if stated not in (None, *_KINDS) or own & barred:
        return True
    if _tensor(table.names[index], table.labels[index]):
        return True
    done = own & {"corrected", "anomaly"}
    if own & (_AXES | {"component"}):  # of the three components, only gravity's vertical one is a value
        sideways = own & {"x", "y", "east", "north"} or own in ({"g", "e"}, {"g", "n"})
        if sideways or re.search(r"(?i)horiz|(?<![a-z])g[xy](?![a-z])", table.names[index]):
            return True
        if kind(table, index) != "gravity" and not (own & {"e", "n", "h"} and len(own) > 2):
            return True
    if "base" in own and "corrected" not in own:
        return True
    # "mag_height" and "bouguer_density" are no fields, but "gravity_at_height" and "bouguer_density_267" are.
    qualified = stated or done or "at" in own or {"density", NUMERAL} <= own
    if not qualified and own & (_HEIGHT | _ABOVE_GROUND | _set("depth density time date longitude")):
        return True
    if "corr" in own and own & _GRAVITY and not own & _set("gravity anomaly terrain complete"):
        return True  # "bouguer_corr" is the correction, though "mag_corr" is the corrected field
    return bool(own & _REMOVED) and not (done or own & _MEASURED)


def _merit(table: Table, index: int) -> tuple[bool, int]:
    """A key that is greater for a value that has been processed further."""
    own, step = _means(table, index), stage(table, index)
    if kind(table, index) == "magnetic":
        levelled = is_levelled(table, index)
        # Each sign outweighs all those after it.
        signs = ["final" in own, step == "anomaly", "micro" in own, "levelled" in own, levelled]
        signs += [bool(own & {"corr", "corrected"}), "lag" in own, "compensated" in own, step != "observed"]
        doubtful = ("diurnal" in own and not levelled) or ("igrf" in own and step != "anomaly")
        return not doubtful and "transformed" not in own, sum(sign << n for n, sign in enumerate(signs[::-1]))
    steps = ["meter", None, "observed", "anomaly", "free-air", "bouguer", "complete"]
    polished = bool(own & {"final", "levelled", "level"})
    score = 4 * steps.index(step) - ("isostatic" in own) - ("raw" in own) + polished
    return "transformed" not in own and kind(table, index) is not None, score


def values(table: Table, free: Iterable[int], wanted: str | None) -> list[int]:
    """Candidates for the measured field among the `free` columns, best first, of the `wanted` kind if one is given."""
    columns, dates = _columns(table), _date(table)
    found = [at for at in free if (kind(table, at) or columns[at] & _GENERIC) and at not in dates]
    # A GEM magnetometer writes "nT", and "cor-nT", which holds zeros until a base station's record is applied.
    beside_nt = [
        at for at in found if {"nt"} in columns and columns[at] == {"corr"} and _sample(table, at).any()
    ]
    found = [at for at in found if at in beside_nt or not _is_side_column(table, at)]
    found = [at for at in found if wanted is None or kind(table, at) in (wanted, None)]
    found = [at for at in found if kind(table, at) or not columns[at] & _BOOKKEEPING]
    found = [at for at in found if dimension(table, at) or not _ends_in_bookkeeping(table, at)]
    found = [at for at in found if table.is_numeric(at)]
    # A model's prediction, and a general word glued into a name, count only where there is nothing else.
    found = [at for at in found if kind(table, at) or _apart(table, at) & _GENERIC] or found
    found = [
        at for at in found if "modelled" not in columns[at] or columns[at] & _GRAVITY - {"gravity"}
    ] or found
    magnetic = [at for at in found if kind(table, at) == "magnetic"]
    # Contractors write magnetic channels in the order of processing, so the later of two equals comes first.
    found.sort(key=lambda at: (_merit(table, at), at if at in magnetic else -at), reverse=True)
    final = [at for at in magnetic if "final" in columns[at] and _merit(table, at)[0]]
    if len(final) == 1:
        found = [at for at in found if at in final or at not in magnetic]
    if len(found) == 1 and "igrf" in columns[found[0]] and not _is_less_igrf(table, found[0]):
        return []
    return found


def _ends_in_bookkeeping(table: Table, index: int) -> bool:
    return not _BOOKKEEPING.isdisjoint(names.meanings(table.names[index])[-1:])


def leftovers(table: Table, free: Iterable[int]) -> list[int]:
    """Columns of numbers that their names do not rule out as the measured field."""
    barred = _BOOKKEEPING | _REMOVED | _GROUND | _set("geoid baro drape line picket utc gps bathymetry")
    taken = {at for role in _FINDERS for at in named(table, role)}
    found = [at for at in free if at not in taken and not _means(table, at) & barred]
    found = [at for at in found if not (dimension(table, at) or _is_side_column(table, at))]
    return [at for at in found if not _key(table, at).isdigit() and table.is_numeric(at)]


def sigmas(table: Table, free: Iterable[int], value: int) -> list[int]:
    """Candidates for the standard error of the column `value`."""
    own, words = _means(table, value) - {UNKNOWN}, set(table.labels[value].words)
    allowed = own | _GENERIC | _set("error spread other g mgal nt") | {NUMERAL}
    allowed |= {"gravity"} if kind(table, value) == "gravity" else set()
    expected = dimension(table, value) or kind(table, value)

    def fits(at: int) -> bool:
        rest = [word for word in table.labels[at].words if word not in words]
        numbered = any(part.isdigit() and part != "1" for word in rest for part in names.parts(word))
        return not numbered and all(set(names.meanings(word)) <= allowed | {"unit"} for word in rest)

    found = [at for at in free if "error" in _means(table, at) and fits(at)]
    found = [at for at in found if not expected or dimension(table, at) in (None, expected)]
    found = [at for at in found if dimension(table, at) not in ("length", "angle") and table.is_numeric(at)]
    return [at for at in found if words & set(table.labels[at].words)] or found
