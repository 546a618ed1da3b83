"""The usual names of the columns of picks, and the arguments that give one value in place of a column."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument
from jaxinv.io.geo import units
from jaxinv.io.tables.table import ERROR_WORDS, Table


def _pairs(firsts: str, seconds: str) -> tuple[str, ...]:
    """Every name made of one word of each list, in either order."""
    pairs = [(first, second) for first in firsts.split() for second in seconds.split()]
    return tuple(name for first, second in pairs for name in (f"{first} {second}", f"{second} {first}"))


ANGLES = ("delta", "gcarc", "degrees", "deg")
DISTANCE = ("distance", "dist", "offset", "range", "x", *ANGLES, "расстояние")
TRAVEL_TIME = ("tt", "traveltime", "travel time", "first break", "fb")
TIME = ("time", "t", *TRAVEL_TIME, "pick", "arrival", "время")
SIGMA = (*sorted(ERROR_WORDS), "dt")

# The names below count only as a column's whole name, and the earlier ones first.
ARRIVAL = (*_pairs("arrival arr pick onset phase", "time"), "arrival", "onset", "atime")
_EVENT, _STATION = (
    "event source origin hypocentre hypocenter hypo eq ev src shot",
    "station sta st receiver rec",
)
_NUMBER, _ERROR = "id no number code name", "sigma error err uncertainty unc std sd"
OPTIONAL = {
    "source_depth": (*_pairs(f"{_EVENT} focal", "depth"), "evdp", "evdep", "depth", "dep", "глубина"),
    "event": (
        "event",
        "evid",
        *_pairs("event ev eq shot source", _NUMBER),
        "earthquake",
        "orid",
        "shot",
        "ffid",
    ),
    "station": ("station", "sta", "stn", *_pairs(f"{_STATION} geophone", _NUMBER), "receiver", "geophone"),
    "phase": ("phase", *_pairs("phase", "name type hint code"), "iphase", "iscphase", "pha", "wave", "фаза"),
    "origin_sigma": (*_pairs("origin origintime eventtime ot otime t0", _ERROR), "stime"),
    "origin": (*_pairs("origin event source shot", "time"), "otime", "ot", "origin", "t0"),
    "network": ("network", "net", "network code"),
    "event_longitude": (*_pairs(f"{_EVENT} epicentre epicenter", "longitude lon long"), "evlo"),
    "event_latitude": (*_pairs(f"{_EVENT} epicentre epicenter", "latitude lat"), "evla"),
    "station_longitude": (*_pairs(_STATION, "longitude lon long"), "stlo", "slon"),
    "station_latitude": (*_pairs(_STATION, "latitude lat"), "stla", "slat"),
    "longitude": ("longitude", "lon", "long"),
    "latitude": ("latitude", "lat"),
}


def named(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that bear one of these names, with or without a unit, in the order of the names."""
    rank = {"".join(units.words(name)): at for at, name in reversed(list(enumerate(names)))}
    spellings = (
        {"".join(units.words(n)), "".join(label.words)} for n, label in zip(table.names, table.labels)
    )
    return [
        at
        for _, at in sorted((rank[key], at) for at, own in enumerate(spellings) for key in own & rank.keys())
    ]


def one_sigma(sigma: str | float | None) -> float | None:
    """The error in seconds, if `sigma` is one value and not the name or the number of a column."""
    if not isinstance(sigma, str):
        return sigma
    m = re.fullmatch(r"(\d*\.\d+|\d+(?=\s*m?s)|\d+e-\d+)\s*(m?s)?", sigma.strip())
    return float(m[1]) * (1e-3 if m[2] == "ms" else 1) if m else None


def check_sigma(table: Table, sigma: np.ndarray, rows: np.ndarray) -> None:
    if (sigma <= 0).any():
        row, remedy = rows[sigma <= 0][0], argument("sigma", "none")
        raise InputError(f"{table.name}, row {row}: errors must be positive. To ignore them, pass {remedy}.")


def one_value(name: str, given: str | float | None, dimension: str) -> tuple[float, str] | None:
    """The number and the unit, which may be "", of an argument such as 11 or "11km". None if it is no value."""
    if given is None:
        return None
    if not isinstance(given, str):
        return positive(given, name, zero=True), ""
    m = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d_]*)", given.strip())
    if m is None:
        return None
    unit = units.unit(m[2])
    if m[2] and (unit is None or unit.dimension != dimension):
        raise InputError(f"{argument(name, given)}: {m[2]!r} is no unit of {dimension}.")
    return positive(float(m[1]), name, zero=True), unit.symbol if unit else ""
