"""Finds the table in a text: its delimiter, header, units row, comments, line markers and rows."""

import bisect
import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io.geo import units
from jaxinv.io.tables import header
from jaxinv.io.tables.cells import ANGLE, BREAK, NUMBER, RULE, SEP, datum, numeric, split, trimmed
from jaxinv.io.tables.lines import Lines
from jaxinv.io.tables.rows import Splitter

if TYPE_CHECKING:
    import pyproj

MAX_COLUMNS = 50_000
_COMMENT = ("#", "/", "%", "!")
MARKER = re.compile(r"(line|tie|trend|random|base|test|special)[ \t]*([a-z]?-?\d[\w.:-]*)[\s,;]*", re.I)
FLIGHT = re.compile(r"//[ \t]*(?:date[ \t]+(\d[\d/.-]+)|flight[ \t]+[\w.-]+)[\s,;]*", re.I)  # Geosoft's too


@dataclasses.dataclass
class Layout:
    """A table as text. Each of `lines` holds as many cells as there are `names`, joined by `SEP`."""

    names: list[str]
    lines: Sequence[str]
    rows: np.ndarray  # the line of the file on which each row starts, from 1
    units: list[str] = dataclasses.field(default_factory=list)
    header: str = "row"  # "row", "comment" or "none"
    title: str = ""  # the text just above a table without a header, which may have been meant as one
    delimiter: str = SEP
    comments: list[str] = dataclasses.field(default_factory=list)
    nulls: dict[int, float] = dataclasses.field(default_factory=dict)
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)
    arrays: Sequence[np.ndarray] = ()  # in place of `lines`, the columns of a table that is not text


def crs_comment(crs: "pyproj.CRS") -> str:
    """The comment by which a reader states a table's CRS."""
    code = crs.to_json_dict().get("id", {})
    return f"EPSG:{code['code']}" if code.get("authority") == "EPSG" else f"CRS: {crs.to_wkt()}"


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    # Excel's error values start as comments do.
    return start.startswith(_COMMENT) and start[:4].casefold() not in ("#n/a", "#div", "#val")


def find_layout(
    lines: list[str] | Lines, name: str, *, delimiter: str | None = None, skipped: int = 0
) -> Layout:
    """Find the table in `lines`, a file split at its line ends, but for `skipped` lines below its header."""
    complete = not lines[-1].strip()
    if declared := re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0]):  # Excel's own hint
        delimiter = declared[1]
    # `Lines` cannot be changed, so a quoted cell that may span lines calls for a list.
    if isinstance(lines, Lines) and any(_opens_quote(lines[index]) for index in lines.with_odd_quotes()):
        lines = lines.data.decode().split("\n")
    if declared and isinstance(lines, Lines):
        lines = Lines(lines.data[len(lines[0].encode()) :])
    elif declared and isinstance(lines, list):
        lines[0] = ""
    if delimiter != SEP and isinstance(lines, list):
        _join_quoted(lines)
    comments, markers, keep = _classify(lines)
    if not len(keep):
        raise InputError(f"{name} holds no rows of data.")
    first = header.plain_header([lines[index] for index in keep[: min(300, len(keep) - 1)]])
    preamble, keep = keep[:first].tolist(), keep[first:]  # facts about the survey, which may hold numbers too
    budget = max(3, min(60, 200_000 // (len(lines[keep[-1]]) + len(lines[keep[len(keep) // 2]]) + 1)))
    sample = [lines[index] for index in keep[:: -max(1, len(keep) // budget)]]
    delimiter = delimiter or _delimiter(sample, lines[keep[0]])
    width, numbers = _shape([split(line, delimiter) for line in sample], name)

    is_data = (_is_data(split(lines[index], delimiter), numbers) for index in keep)
    start = next((at for at, found in enumerate(is_data) if found), 0)
    start = _past_sparse_rows(lines, keep, start, delimiter, (width, numbers))
    headed = start > 0 and len(trimmed(split(lines[keep[start - 1]], delimiter))) >= width
    if start > 1 and width > 1 and set(split(lines[keep[start - 1]], delimiter)) - {""} == {"-"}:
        start -= 1
        keep = np.delete(keep, start)  # a row of units that states none
    opening = [split(lines[index], delimiter) for index in keep[start : start + 20]]
    start += not headed and header.is_numbered(opening, numbers)
    above = [index for index in comments if index < keep[start]]
    head = header.find_header(lines, keep[:start].tolist(), above, delimiter, (width, numbers), name)
    used = bisect.bisect_right(keep, head.end)
    layout = Layout(head.names, [], np.empty(0, int), head.units, head.kind, head.title, delimiter)
    layout.comments = [lines[index].replace(SEP, " ") for index in sorted([*preamble, *keep[:used], *above])]
    repeats = {lines[index] for index in keep[:used]}
    keep = _without(lines, keep[used:], repeats)
    if len(layout.names) > MAX_COLUMNS:
        raise InputError(f"{name} has {len(layout.names):,} columns; the limit is {MAX_COLUMNS:,}.")
    if markers and any(units.words(column) == ("line",) for column in layout.names):
        markers = {}
    dates = _dates(lines, comments, keep)
    if dates and any("date" in column.casefold() for column in layout.names):
        dates = {}
    added = {column: labels for column, labels in (("line", markers), ("date", dates)) if labels}
    splitter = Splitter(name, delimiter, len(layout.names), numbers, complete, [*added.values()], skipped + 1)
    layout.lines = splitter.split(lines, keep)
    layout.rows = keep[: len(layout.lines)] + skipped + 1
    if splitter.cut:
        layout.dropped["cut-off last row"] = 1
    below = [index for index in comments if index > head.end]
    for cause, indices in (("above the header", preamble), ("commented out", below)):
        if hidden := [index for index in indices if _looks_like_row(lines[index], layout, numbers)]:
            layout.dropped[cause] = len(hidden)
            row = hidden[0] + 1 + skipped * (indices is below)
            warn(f"{name}: left out {len(hidden)} row(s) {cause} (first: row {row}).")
    layout.names += added
    return layout


def _past_sparse_rows(
    lines: Sequence[str], keep: np.ndarray, start: int, delimiter: str, shape: header.Shape
) -> int:
    """Where the data start if the rows between the header and `start` are mostly empty, as before a GPS fix."""
    width, numbers = shape
    for at in range(start - 1, -1, -1) if delimiter != " " else ():
        row = split(lines[keep[at]], delimiter)
        held = [row[column] for column in numbers if column < len(row)]
        if len(row) < width or not any(map(numeric, held)) or not all(map(datum, held)):
            return at + 1 if 2 * sum(map(bool, row)) > width else start
    return start


def _dates(lines: Sequence[str], comments: list[int], keep: np.ndarray) -> dict[int, str]:
    """Geosoft's "//Date" lines by index. A new "//Flight" without one has no date."""
    dates: dict[int, str] = {}
    flight, last = None, -1
    for index in comments:
        if found := FLIGHT.fullmatch(lines[index].strip()):
            if found[1]:
                dates[index], last = found[1], index
                continue
            rows_between = np.searchsorted(keep, index) > np.searchsorted(keep, last)
            if dates and rows_between and found[0] != flight:
                dates[index] = ""
            flight = found[0]
    return dates


def _without(lines: Sequence[str], keep: np.ndarray, texts: set[str]) -> np.ndarray:
    """The indices `keep`, less those of the lines that are among `texts`."""
    if not texts:
        return keep
    if not isinstance(lines, Lines):
        return keep[np.array([lines[index] not in texts for index in keep.tolist()], bool)]
    wanted = np.ones(len(lines), bool)
    wanted[lines.equal_to(texts)] = False
    return keep[wanted[keep]]


def _opens_quote(line: str) -> bool:
    """Whether a line ends inside a quoted cell."""
    return bool(line.count('"') % 2 and not _is_comment(line) and re.search(r'(^|[,;\t])"([^"]|"")*$', line))


def _join_quoted(lines: list[str]) -> None:
    """Put a quoted cell that spans lines on its first line, and blank the others."""
    for index in [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        line = lines[index]
        if _opens_quote(line):
            for end in range(index + 1, min(index + 20, len(lines))):
                as_wide = any(lines[end].count(mark) >= line.count(mark) > 1 for mark in ",;\t")
                before_quote = re.split(r"\s*[,;\t]\s*", lines[end].partition('"')[0])
                if as_wide and sum(map(numeric, before_quote)) >= 2:
                    break  # the next row, so the quote is a stray one
                if lines[end].count('"') % 2:
                    if re.match(r'([^"]|"")*"([,;\t]|$)', lines[end]):
                        lines[index : end + 1] = [BREAK.join(lines[index : end + 1])] + [""] * (end - index)
                    break


def _classify(lines: Sequence[str]) -> tuple[list[int], dict[int, str], np.ndarray]:
    """Indices of comments, of Geosoft's line markers with their labels, and of all else that is not blank."""
    comments, markers = [], {}
    keep = np.ones(len(lines), bool)
    for index in _unlike_rows(lines):
        line = lines[index].strip()
        if _is_comment(line):
            comments.append(index)
        elif marker := MARKER.fullmatch(line):
            kind = marker[1].capitalize()
            markers[index] = marker[2] if kind == "Line" else f"{kind} {marker[2]}"
        elif not RULE.fullmatch(line):
            continue
        keep[index] = False
    if markers and not keep[min(markers) :].any():  # rows such as "Base 12.5" are data, not markers
        keep[list(markers)], markers = True, {}
    return comments, markers, np.flatnonzero(keep)


def _unlike_rows(lines: Sequence[str]) -> Iterable[int]:
    if isinstance(lines, Lines):
        return lines.unlike_rows()
    digits = frozenset("0123456789")
    return [index for index, line in enumerate(lines) if line.lstrip(' -"')[:1] not in digits]


def _delimiter(sample: list[str], first: str) -> str:
    """The delimiter that puts most digits into numbers, in rows of equal length."""

    def score(delimiter: str) -> float:
        test = NUMBER.fullmatch if delimiter == " " else numeric
        digits: collections.Counter[int] = collections.Counter()
        for line in sample:
            row = split(line, delimiter)
            if delimiter == " " or len(row) > 1:
                good = (c for c in row if test(c) and not (delimiter == "," and " " in c and '"' not in line))
                digits[len(row)] += sum(sum(map(str.isdigit, cell)) for cell in good)
        return max(digits.values(), default=0) * 0.05 + digits.total()

    present = [mark for mark in "\t;,|" if 2 * sum(mark in line for line in sample) >= len(sample)]
    scores = {mark: score(mark) for mark in [*present, " "]}
    best = max(scores, key=lambda mark: scores[mark])
    if best == "," and scores[" "] >= scores[","]:  # "12,5": two columns, or one with a decimal comma
        headed = not any(map(numeric, split(first, ",")))
        if ("," not in first and headed) or any(re.search(r",0\d|^\s*-0,", line) for line in sample):
            return ";"
    if best == " ":  # spaces inside names and dates can look like columns of numbers
        for mark in present:
            counts = {len(split(line, mark)) for line in [first, *sample]}
            if len(counts) == 1 and scores[mark] and not any(map(numeric, split(first, mark))):
                named = len(split(first, " ")) == len(split(sample[0], " "))
                return " " if named and mark == "," else mark
    return best


def _shape(sample: list[list[str]], name: str) -> tuple[int, list[int]]:
    """The usual number of cells in a row, and the columns that hold numbers."""
    rows = [row for row in sample if any(numeric(c) or ANGLE.fullmatch(c) for c in row[:200])]
    if not rows:
        raise InputError(f"{name} holds no rows of numbers.")
    weights: collections.Counter[int] = collections.Counter()
    for row in rows:
        weights[len(row)] += 1 + sum(map(numeric, row[:200]))
    width = weights.most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
    rows = [row for row in rows if len(row) == width]
    columns = zip(*rows)
    mostly_data = [any(map(numeric, cells)) and 2 * sum(map(datum, cells)) >= len(cells) for cells in columns]
    return max(len(trimmed(row)) for row in rows), np.flatnonzero(mostly_data).tolist()


def _is_data(row: list[str], numbers: list[int]) -> bool:
    present = [row[at] for at in numbers if at < len(row) and row[at]]
    found = sum(map(numeric, present))
    return found > 0 and 2 * len(present) > len(numbers) and 2 * sum(map(datum, present)) > len(present)


def _looks_like_row(line: str, layout: Layout, numbers: list[int]) -> bool:
    row = split(line.lstrip(" \t#/%!"), layout.delimiter)
    return len(row) == len(layout.names) and _is_data(row, numbers) and all(datum(row[at]) for at in numbers)
