"""What each column of a survey table holds, judged by its name and unit."""

import re
from collections.abc import Iterable

from jaxinv.io.geo import units
from jaxinv.io.tables.table import ERROR_WORDS, Table


def cite(table: Table, index: int) -> str:
    """A file and one of its columns, to open a message."""
    return f"{table.name}: {table.names[index]!r}"


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# For each role: whole names, then words that may stand anywhere in a name.
_NAMES = {
    "longitude": ("lon long lng", "longitude lon long lng долгота longitud länge laenge"),
    "latitude": ("lat", "latitude lat широта latitud breite"),
    "east": ("x e х utmx utme xutm mgae xcoord", "easting eastings westing east x rechtswert восток este"),
    "north": ("y n у utmy utmn yutm mgan ycoord", "northing northings southing north y hochwert север norte"),
    "up": (
        "z h up ahd rl hae zcoord gpsz",
        "upward height heights elevation elev altitude alt ht hgt gpsalt galt gpsht gpsheight "
        "высота отметка höhe hoehe altura cota hauteur elevación elevacion altitud élévation",
    ),
    "line": (
        "line lineno linenumber linenum lineid linename flightline fltline surveyline profile traverse "
        "профиль маршрут линия",
        "",
    ),
    "date": ("", "date yyyymmdd"),
    "time": ("utc", "time timestamp datetime"),
    "ground": ("", "terrain dem dtm srtm topo topography ground"),
    "clearance": ("", "radar radalt laser clearance agl"),
    "water_depth": ("", "bathymetry bathy waterdepth"),
    "distance": ("offset position", "distance dist chainage"),
    "station": (
        "station stationid stationname stationno stationnumber stn site name id point pointid пункт пикет",
        "",
    ),
}
_ABOVE_GROUND = _set("radar radalt laser lidar clearance agl geoid undulation instrument tripod antenna")
_GROUND = _set("terrain dem dtm srtm topo topography ground surface")
_SENSOR = _set("gps gnss sensor flight aircraft gpsalt galt gpsht gpsheight")
_ELLIPSOID = _set("ellipsoid ellipsoidal geometric ell hae wgs84 grs80")
_KINDS = {
    "gravity": _set(
        "gravity grav gravimetry gz gd dg δg gobs obsg obsgrav sgrav bouguer bouger freeair faa fa ba"
    )
    | _set("cba sba disturbance isostatic буге тяжести schwere gravedad gravité"),
    "magnetic": _set("magnetic magnetics mag tmi tma tfa rmi totalfield δt deltat magnetometer магнитное"),
}
_GENERIC = _set(
    "value values anomaly anom field data obs observed observation reading residual аномалия значение"
)
_CORRECTIONS = _set("tc corr correction drift tide diurnal base ref normal theoretical serial flag")
_REFERENCE = _set("correction base ref normal theoretical serial flag")
_BOOKKEEPING = _set(
    "id index no number num fid fiducial time date year day flight station stn zone point row"
)
_COMPONENTS = {"ee", "nn", "zz", "en", "ez", "nz", "uv"}


def _key(table: Table, index: int) -> str:
    return "".join(table.labels[index].words)


def _words(table: Table, index: int) -> set[str]:
    """The words of a name, those of "ObsGravity" apart too, and each pair of neighbours joined."""
    plain = table.labels[index].words
    camel = units.words(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", table.names[index]))
    return {*plain, *(w for w in camel if w in "".join(plain)), *(a + b for a, b in zip(plain, plain[1:]))}


def dimension(table: Table, index: int) -> str | None:
    label = table.labels[index]
    doubtful = label.unit and not label.stated and label.unit.symbol in ("Eötvös", "T", "s")
    return label.unit.dimension if label.unit and not doubtful else None


def _is_error(table: Table, index: int) -> bool:
    words = table.labels[index].words
    ends = {*words[:1], *words[-1:], "".join(words[:2]), "".join(words[-2:])}
    return bool(ends & (ERROR_WORDS | {"σ", "standarddeviation", "noise", "погрешность", "ошибка", "ско"}))


def named(table: Table, role: str) -> list[int]:
    """The columns whose names fit `role`, a key of `_NAMES`."""
    whole, words = map(_set, _NAMES[role])
    found = []
    for at, name in enumerate(table.names):
        spelled = {_key(table, at), "".join(units.words(name))}
        if (spelled & whole or _words(table, at) & words) and not _is_error(table, at):
            found.append(at)
    if role in ("line", "station", "date", "time"):
        return found
    found = [at for at in found if dimension(table, at) in (None, "length", "angle")]
    return [at for at in found if not _words(table, at) & (_CORRECTIONS | _KINDS["gravity"] | {"mag", "g"})]


def plainest(table: Table, found: list[int], role: str) -> list[int]:
    """Prefer "easting" to "east_offset"."""
    whole, words = map(_set, _NAMES[role])
    return [at for at in found if _key(table, at) in whole | words] or found


def heights(table: Table) -> list[int]:
    """Candidates for the sensor's height: its own before the ground's, and ellipsoidal ones first."""
    found = [at for at in named(table, "up") if not _words(table, at) & _ABOVE_GROUND]
    found = [at for at in found if not _words(table, at) & _GROUND] or found
    for preferred in (_SENSOR, _ELLIPSOID):
        found = [at for at in found if _words(table, at) & preferred] or found
    return found


def is_ground(table: Table, index: int) -> bool:
    """Whether a height's name says that it is the terrain's."""
    return bool(_words(table, index) & _GROUND)


def kind(table: Table, index: int) -> str | None:
    """Whether a column is gravity or magnetic, by its unit or else its name."""
    if (found := dimension(table, index)) in _KINDS:
        return found
    kinds = [name for name, words in _KINDS.items() if _words(table, index) & words]
    return "gravity" if units.words(table.names[index]) == ("g",) else kinds[0] if len(kinds) == 1 else None


def gradient(table: Table, index: int) -> str | None:
    """The name "g_zz" for Gzz, T_dd or g_zz (E), and so on. x and y stay: files differ on them."""
    if _words(table, index) & {"guv", "tuv", "uv"}:
        return "g_uv"
    for key in (_key(table, index), "".join(units.words(table.names[index]))):
        if match := re.fullmatch(r"[gtvw]([enzdxy]{2})", key):
            pair = "".join(sorted(match[1].replace("d", "z")))
            if key not in ("ten", "wed", "ted") or dimension(table, index) == "gradient":
                return f"g_{pair}"
    return None


def gradients(table: Table) -> tuple[dict[str, list[int]], list[int]]:
    """The gradient columns by component, and those whose axes x and y could be either east or north."""
    known: dict[str, list[int]] = {}
    unclear = []
    for at in range(len(table.names)):
        if (name := gradient(table, at)) and name[2:] in _COMPONENTS:
            known.setdefault(name, []).append(at)
        elif name:
            unclear.append(at)
    return known, unclear


def values(table: Table, free: Iterable[int], wanted: str | None) -> list[int]:
    """Candidates for the measured field among the `free` columns, of the `wanted` kind if one is given."""
    found = [at for at in free if kind(table, at) or _words(table, at) & _GENERIC]
    found = [at for at in found if dimension(table, at) in (None, *_KINDS) and not _is_error(table, at)]
    found = [at for at in found if not gradient(table, at) and table.is_numeric(at)]
    found = [at for at in found if wanted is None or kind(table, at) in (wanted, None)]
    found = [at for at in found if kind(table, at) or not _words(table, at) & _BOOKKEEPING]
    found = [at for at in found if dimension(table, at) or table.labels[at].words[-1] not in _BOOKKEEPING]
    # "diurnal" is a correction, but "mag_diurnal" may be the corrected field.
    side = _CORRECTIONS | {"igrf", "terrain"}
    measured = _KINDS["gravity"] | _KINDS["magnetic"]
    words = {at: _words(table, at) for at in found}
    return [at for at, own in words.items() if not own & side or (own & measured and not own & _REFERENCE)]


def leftovers(table: Table, free: Iterable[int]) -> list[int]:
    """Columns of numbers that their names do not rule out as the measured field."""
    barred = _BOOKKEEPING | _CORRECTIONS | _ABOVE_GROUND | _GROUND | {"depth", "igrf"}
    taken = {at for role in _NAMES for at in named(table, role)}
    found = [at for at in free if at not in taken and not _words(table, at) & barred]
    found = [at for at in found if not (_is_error(table, at) or gradient(table, at) or dimension(table, at))]
    return [at for at in found if not _key(table, at).isdigit() and table.is_numeric(at)]


def sigmas(table: Table, free: Iterable[int], value: int) -> list[int]:
    """Candidates for the standard error of the column `value`."""
    own = set(table.labels[value].words)
    allowed = ERROR_WORDS | _GENERIC | own | {"σ", "standard", "deviation", "dev", "noise", "of", "1", "g"}
    allowed |= _set("погрешность ошибка ско")
    allowed |= _set("gravity grav" if kind(table, value) == "gravity" else "")
    expected = dimension(table, value) or kind(table, value)
    found = [at for at in free if _is_error(table, at) and set(table.labels[at].words) <= allowed]
    found = [at for at in found if not expected or dimension(table, at) in (None, expected)]
    found = [at for at in found if dimension(table, at) not in ("length", "angle") and table.is_numeric(at)]
    return [at for at in found if own & set(table.labels[at].words)] or found


def stage(table: Table, index: int) -> str | None:
    """What a value's name says has been done to it."""
    words = _words(table, index)
    if words & _set("cba isostatic") or (words & _set("bouguer ba") and words & _set("complete tc")):
        return "complete"
    for name, signs in (
        ("bouguer", "bouguer ba sba"),
        ("free-air", "freeair faa fa disturbance"),
        ("anomaly", "anomaly residual tfa rmi"),
        ("meter", "reading corrgrav relative"),
        ("observed", "observed obs absolute raw"),
    ):
        if words & _set(signs):
            return name
    return None


def is_levelled(table: Table, index: int) -> bool:
    """Whether a value's name says that the diurnal variation has been removed."""
    return bool(_words(table, index) & _set("diurnal levelled leveled microlevelled final"))


def datum(table: Table, index: int) -> str | None:
    """The geographic CRS, such as "EPSG:4326", that a longitude's name states."""
    codes = {"gda94": 4283, "gda2020": 7844, "nad27": 4267, "nad83": 4269, "wgs84": 4326, "gps": 4326}
    return next((f"EPSG:{code}" for word, code in codes.items() if word in _words(table, index)), None)
