"""What the name of a column means, and its dimension."""

import functools
import re

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.io.geo import units
from jaxinv.io.surveys.roles import names
from jaxinv.io.surveys.roles.names import NUMERAL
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
# Words of columns that describe the instrument or the processing. They have no role.
_AUXILIARY = _set("correction reference difference gradient component tilt motion angle property quality")
_KINDS = ("gravity", "magnetic")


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


def kind(table: Table, index: int) -> str | None:
    """Whether a column is gravity or magnetic, by its unit or else its name."""
    if (found := dimension(table, index)) in _KINDS:
        return found
    own = _means(table, index)
    gravity = bool(own & _GRAVITY) or "mgal" in own or units.words(table.names[index]) == ("g",)
    magnetic = "magnetic" in own or own == {"nt"}
    return None if gravity == magnetic else "gravity" if gravity else "magnetic"
