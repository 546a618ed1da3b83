"""Which of the lines above a table's data names its columns, and which gives their units."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxinv.core.errors import InputError, warn
from jaxinv.io.geo import units
from jaxinv.io.tables.cells import BLANKS, BREAK, RULE, datum, numeric, split, trimmed

Shape = tuple[int, list[int]]  # the number of cells in a row, and the columns that hold numbers
_USUAL = frozenset(
    ("x", "y", "z", "g", "h", "t", "lon", "long", "longitude", "lat", "latitude", "east", "easting", "north")
    + ("northing", "upward", "height", "elevation", "elev", "alt", "altitude", "depth", "time", "distance")
    + ("offset", "station", "id", "line", "fid", "value", "sigma", "std", "gravity", "bouguer", "mag", "tmi")
    + ("vp", "vs", "velocity", "density", "wavelength", "amplitude", "высота", "широта", "долгота", "глубина")
)


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    kind: str  # "row", "comment" or "none"
    end: int  # the index of the last line that is not data; -1 if there is none
    title: str = ""  # the text just above a table without a header, which may have been meant as one


def _familiar(row: list[str]) -> float:
    """The share of cells that are usual names of columns."""
    labels = [units.label(cell) for cell in row[:100]]
    return sum(bool(label.unit) or "".join(label.words) in _USUAL for label in labels) / max(len(labels), 1)


def plain_header(lines: list[str]) -> int:
    """The index of the first line that is plainly a header, whatever the delimiter; 0 if there is none."""
    for at, line in enumerate(lines):
        if len(line) < 2000 and not re.search(r"(?<![\w(.^-])-?\d", line):
            found = [word for word in units.words(line) if not units.unit(word) or word in _USUAL]
            if len(found) >= 3 and sum(word in _USUAL for word in found) >= 0.7 * len(found):
                return at
    return 0


def is_numbered(rows: list[list[str]], numbers: list[int]) -> bool:
    """Whether the first row is a header such as "date,440,500,675"."""
    first, rest = rows[0], [row for row in rows[1:] if row]
    words = sum(first[at][:1].isalpha() and not datum(first[at]) for at in numbers if at < len(first))
    if rest and words > 1:
        return not datum(first[0])
    return (
        bool(rest and first)
        and first[0].casefold() not in BLANKS
        and not any(map(str.isdigit, first[0]))
        and all(any(map(str.isdigit, row[0])) for row in rest)
        and all(cell.isdigit() or not numeric(cell) for cell in first[1:])
    )


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    row = trimmed(split(line, delimiter))
    if len(row) == width:
        return row
    options = [row]
    if delimiter in " \t" and '"' not in line:  # names that hold spaces, or a header typed in another way
        bracketed = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)
        options += [re.split(r"\s*\t\s*", line.strip()), re.split(r"\s{2,}|\t", line.strip()), bracketed]
        options += [[line.strip()]] if width == 1 else [split(line, ","), split(line, ";")]
    elif len(row) == 1:
        options.append(line.split())
    return next((option for option in options if len(option) == width), row)


def _is_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell.strip("-") not in ("", "1")]  # both say that there is no unit
    known = [cell for cell in filled if units.unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell)]
    return bool(known) and 2 * len(known) >= len(filled) and not any(map(numeric, filled))


def find_header(
    lines: Sequence[str], above: list[int], comments: list[int], delimiter: str, shape: Shape, name: str
) -> Header:
    """Choose among the plain lines `above` the first row of numbers and the `comments` there, by index."""
    width, numbers = shape
    plain = set(above)
    rows = {}
    for index in sorted([*above[-30:], *comments[-60:]]):
        line = lines[index] if index in plain else lines[index].lstrip(" \t#/%!")
        line = re.sub(r"(?i)^\s*(units?|columns?|fields?)\s*[:=]\s*", "", line)
        if not RULE.fullmatch(line) and not all(map(datum, row := _header_cells(line, delimiter, width))):
            rows[index] = row
    fits = [
        index
        for index, row in rows.items()
        if (len(row) == width or (len(row) > width > 1 and delimiter != " "))
        and 2 * sum(map(bool, row)) >= len(row)
        and (not any(map(numeric, row)) or (index in above[-1:] and not datum(row[0])))
    ]
    fits = [index for index in fits if index == fits[0] or not _is_units(rows[index])]
    # Prose can have as many words as the table has columns, so familiar names count first.
    known = {index: _familiar(rows[index]) for index in fits}
    fits = [index for index in fits if known[index] >= 0.5 or index in plain or index in list(rows)[-3:]]
    if not fits:
        return _headerless(lines, above, delimiter, width, name)
    chosen = max(fits, key=lambda index: (known[index] > 0.5, index in plain, known[index], index))
    names = [cell.replace(BREAK, " ") or str(at + 1) for at, cell in enumerate(rows[chosen])]
    stated: list[str] = []
    end = chosen
    for index in [index for index in rows if index > chosen]:
        row = rows[index]
        if not stated and _is_units(row) and (index in plain or len(row) in (width, len(numbers))):
            stated = _units_by_column(row, len(names), delimiter, numbers, f"{name}, row {index + 1}")
            end = index
        elif index in plain and not any(map(numeric, row)):
            if chosen in plain:
                warn(f"{name}, row {index + 1}: holds no number, and is taken as part of the header.")
            end = index
        elif index in plain:
            break
    return Header(names, stated, "row" if chosen in plain else "comment", end)


def _headerless(lines: Sequence[str], above: list[int], delimiter: str, width: int, name: str) -> Header:
    # Lines of several numbers above the data are faulty rows, which must not be passed over as titles.
    row: list[str] = []
    end = -1
    for end in [*reversed(above), -1]:
        row = trimmed(split(lines[end], delimiter)) if end >= 0 else []
        if not (row and datum(row[0]) and 2 * sum(map(datum, row)) >= len(row) and (row[1:] or width == 1)):
            break
    wordy = len(row) > 1 and not any(map(numeric, row))
    if wordy and delimiter != " " and all(row) and width > 1:
        hint = " If commas are also its decimal marks, save it with semicolons." if delimiter == "," else ""
        raise InputError(
            f"{name}, row {end + 1}: the header has {len(row)} names, but rows have {width} cells.{hint}"
        )
    return Header([str(at + 1) for at in range(width)], [], "none", end, " ".join(row) if wordy else "")


def _units_by_column(row: list[str], width: int, delimiter: str, numbers: list[int], where: str) -> list[str]:
    if delimiter != " " or len(row) == width:
        return (row + [""] * width)[:width]
    if len(row) != len(numbers):
        raise InputError(f"{where}: {len(row)} units for {width} columns. Write - for a column without one.")
    return [row[numbers.index(at)] if at in numbers else "" for at in range(width)]
