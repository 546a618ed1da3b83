"""UBC-GIF observation files of gravity, gravity gradients and the total magnetic field."""

import dataclasses
import itertools
import re

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.surveys.formats.records import OPENING
from jaxinv.io.tables import cells
from jaxinv.io.tables.layout import Layout, find_layout
from jaxinv.io.tables.table import Table

_PLACE = ("easting (m)", "northing (m)", "upward (m)")
_COMPONENTS = re.compile(r"(?:[ \t]*(?:[!#].*)?\n)*[ \t]*datacomp[ \t]*=([^!#\n]*)", re.I)
# In these names x points north, y east and z down, though each row gives its easting first.
_GRADIENTS = {"xx": "g_nn", "xy": "g_en", "xz": "g_nz", "yy": "g_ee", "yz": "g_ez", "zz": "g_zz"}
_GRADIENTS |= {"ne": "g_en", "uv": "g_uv"}  # Falcon's; uv is (g_nn - g_ee) / 2


@dataclasses.dataclass(frozen=True)
class Field:
    """The inducing field: degrees down from the horizontal, degrees east of north, and nT."""

    inclination: float
    declination: float
    intensity: float


def states_count(opening: str) -> bool:
    """Whether a text may be such a file."""
    return any(len(numbers) == 1 for _, numbers in _head(opening))


def _head(content: str) -> list[tuple[int, list[float]]]:
    """The first four lines that hold more than a comment, as their indices and leading numbers."""
    head = []
    for index, line in enumerate(content[:OPENING].split("\n")):
        if words := re.split("[!#]", line)[0].replace(", ", " ").split():
            numbers = itertools.takewhile(cells.NUMBER.fullmatch, words)
            head.append((index, list(map(text.to_float, numbers))))
    return head[:4]


def read(content: str, name: str) -> tuple[Table, Field | None] | None:
    """The stations, and the inducing field of a magnetic file. None if the text is no such file."""
    if components := _COMPONENTS.match(content, 0, OPENING):
        return _gradients(content, components, name), None
    head = _head(content)
    sizes = [len(numbers) for _, numbers in head]
    if len(sizes) == 4 and sizes[0] == 3 and sizes[1] in (2, 3) and sizes[2] == 1 and sizes[3] >= 3:
        field, (last, (count,)) = Field(*head[0][1]), head[2]
    elif len(sizes) >= 2 and sizes[0] == 1 and 3 <= sizes[1] <= 5:
        field, (last, (count,)) = None, head[0]
    else:
        return None
    if count < 1 or count % 1:
        return None
    layout = _rows_below(content, last, name)
    names = [*_PLACE, "gravity (mGal)", "sigma (mGal)"]
    if field:
        names[3:] = ["magnetic (nT)", "sigma (nT)"]
        _check_direction(field, head[1][1], len(layout.names), name)
    if len(layout.names) > len(names):
        return None
    return _table(layout, names, count, last, name), field


def _gradients(content: str, components: re.Match[str], name: str) -> Table:
    """A row holds a position, a value for each component, and then a standard error for each."""
    row = content.count("\n", 0, components.end()) + 1
    listed = re.findall(r"\w+", components[1].lower())
    if not listed or set(listed) - set(_GRADIENTS):
        raise InputError(
            f"{name}, row {row}: datacomp may list {', '.join(_GRADIENTS)}, not {components[1].strip()[:40]!r}. "
            "Turn components along and across the line (ka, kc) to north and east first."
        )
    head = _head(content)[1:]
    if not head or len(head[0][1]) != 1:
        raise InputError(f"{name}: the number of stations must follow the datacomp of row {row}. Add it.")
    last, (count,) = head[0]
    layout = _rows_below(content, last, name)
    values = [f"{_GRADIENTS[component]} (Eotvos)" for component in listed]
    if len(layout.names) not in (3, 3 + len(values), 3 + 2 * len(values)):
        raise InputError(
            f"{name}, row {layout.rows[0]}: {len(layout.names)} cells, where the {len(values)} component(s) of "
            f"datacomp need {3 + len(values)}, or {3 + 2 * len(values)} with their errors. Correct row {row}."
        )
    return _table(layout, [*_PLACE, *values, *(f"sigma_{value}" for value in values)], count, last, name)


def _rows_below(content: str, last: int, name: str) -> Layout:
    """The table that follows the line with the index `last`."""
    lines = content.split("\n")
    lines[: last + 1] = [""] * (last + 1)
    if "!" in content:
        lines = [line.partition("!")[0] for line in lines]
    return find_layout(lines, name)


def _table(layout: Layout, names: list[str], count: float, last: int, name: str) -> Table:
    """Name the columns, and compare the rows with the `count` on the line with the index `last`."""
    layout.names, layout.units, layout.header = names[: len(layout.names)], [], "row"
    found = len(layout.lines) + sum(layout.dropped.values())
    if found != count:
        cause = " The file may be cut off." if found < count else ""
        warn(f"{name}, row {last + 1}: declares {count:,.0f} stations, but {found:,} follow.{cause}")
    return Table(layout, name)


def _check_direction(field: Field, anomaly: list[float], width: int, name: str) -> None:
    if abs(field.inclination) > 90 or field.intensity < 0:
        raise InputError(
            f"{name}: its first row must hold the field's inclination, declination and intensity."
        )
    if width > 5:
        raise InputError(f"{name} gives each reading its own direction. Only total-field data can be read.")
    turned = abs((anomaly[1] - field.declination + 180) % 360 - 180) > 1 and abs(field.inclination) < 89
    if abs(anomaly[0] - field.inclination) > 1 or turned:
        warn(
            f"{name} holds the component along inclination {anomaly[0]:g} and declination {anomaly[1]:g}, not "
            "along the field. Results that need the field's direction take it for a total-field anomaly."
        )
