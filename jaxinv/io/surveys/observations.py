"""UBC-GIF gravity and magnetic observation files."""

import dataclasses
import itertools
import re
from pathlib import Path

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.tables import cells, gdf2
from jaxinv.io.tables.layout import find_layout
from jaxinv.io.tables.lines import split_lines
from jaxinv.io.tables.table import Table, parse_table


@dataclasses.dataclass(frozen=True)
class Field:
    """The inducing field: degrees down from the horizontal, degrees east of north, and nT."""

    inclination: float
    declination: float
    intensity: float


def read_stations(path: Path | str) -> tuple[Table, Field | None]:
    """Any table of stations. A UBC file gets column names, and gives its inducing field."""
    text.require_file(path)
    name = str(path)
    if layout := gdf2.read_package(Path(path)):
        return Table(layout, name), None
    data = text.read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return parse_table(data, name), None
    content = text.decode(data, name)
    del data
    if observations := _ubc(content, name):
        return observations
    lines = split_lines(content)
    del content  # so that no more than two copies of a large file are in memory at once
    return Table(find_layout(lines, name), name), None


def is_plain_table(path: Path, opening: bytes) -> bool:
    """Whether a file that starts with `opening` is neither of UBC-GIF, which states a count, nor of ASEG-GDF2."""
    counted = any(len(numbers) == 1 for _, numbers in _head(opening.decode("latin-1")))
    return not counted and not (text.suffix(path) in (".dat", ".dfn") and gdf2.partner(path, ".dfn"))


def _head(content: str) -> list[tuple[int, list[float]]]:
    """The first four lines that hold more than a comment, as their indices and leading numbers."""
    head = []
    for index, line in enumerate(content[:20_000].split("\n")):
        if words := re.split("[!#]", line)[0].replace(", ", " ").split():
            numbers = itertools.takewhile(cells.NUMBER.fullmatch, words)
            head.append((index, list(map(text.to_float, numbers))))
    return head[:4]


def _ubc(content: str, name: str) -> tuple[Table, Field | None] | None:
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
    lines = content.split("\n")
    lines[: last + 1] = [""] * (last + 1)
    if "!" in content:
        lines = [line.partition("!")[0] for line in lines]
    layout = find_layout(lines, name)
    names = ["easting (m)", "northing (m)", "upward (m)", "gravity (mGal)", "sigma (mGal)"]
    if field:
        names[3:] = ["magnetic (nT)", "sigma (nT)"]
        _check_direction(field, head[1][1], len(layout.names), name)
    if len(layout.names) > len(names):
        return None
    layout.names, layout.units, layout.header = names[: len(layout.names)], [], "row"
    found = len(layout.lines) + sum(layout.dropped.values())
    if found != count:
        cause = " The file may be cut off." if found < count else ""
        warn(f"{name}, row {last + 1}: declares {count:,.0f} stations, but {found:,} follow.{cause}")
    return Table(layout, name), field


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
