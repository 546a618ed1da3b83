"""A line as cells, and cells as numbers: decimal marks, digit groups, Fortran exponents, angles and dummies."""

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

import numpy as np

from jaxinv.io.text import hint

SEP = "\x1f"  # between the cells of a row; `text.decode` lets neither of these through
BREAK = "\x1e"  # a line break inside a cell
RULE = re.compile(r"[\s,;|+\x1f\"]*|(?=.*[=_-]{3})[\s,;|+:\x1f=_-]*")  # empty, or a line drawn under a header
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
BLANKS = frozenset(
    ("", "nan", "-nan", "na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "-", "--", "–", "—", "?", ".")
    + ("inf", "-inf", "+inf", "#div/0!", "#value!", "#num!", "#н/д", "1.#qnan", "-1.#ind")
    + tuple("*" * count for count in range(1, 25))
)
_EXPONENT = r"(?:[eEdD][+-]?\d{1,4})?"
NUMBER = re.compile(rf"[+\-–]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+){_EXPONENT}", re.ASCII)
GROUPED = re.compile(r"[+\-–]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+\-–]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)  # "1,234": a fraction or a thousand
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART}(?:(?:[°º:] ?| ){_PART}(?:(?:['′’:] ?| ){_PART})?)?[°º'′’\"″”]{{0,2}} ?([NSEW]?)",
    re.ASCII | re.IGNORECASE,
)
_DOTTED = re.compile(r"([+-]?\d{1,3})\.(\d\d?)\.(\d\d?(?:\.\d+)?)", re.ASCII)  # Geosoft's DEG.MM.SS.ss
_SHAPE = str.maketrans("23456789", "1" * 8)  # so that each pattern of digits is tested only once
_TO_PYTHON = str.maketrans({"d": "e", "D": "e", "–": "-", ",": "."})
_NINES = ["-" + "9" * digits + end for digits in range(4, 10) for end in ("", ".9", ".99", ".999", ".9999")]
_DUMMIES = np.array([*map(float, _NINES), -999.25])
_SUSPECTS = (-999.0, -999.9, -999.99, -999.999, -32767.0, -32768.0)
HIGH_SUSPECTS = (9999, 9999.9, 9999.99, 99999, 99999.9, 99999.99, 999999, 999999.9, 999999.99, 9999999)


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line or delimiter == SEP:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return line.split(delimiter)


def trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def datum(cell: str) -> bool:
    """Whether a cell is a number or marks a missing one."""
    return numeric(cell) or cell.casefold() in BLANKS


def numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell))


def marks(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that these cells prove to be decimal, and those that they prove to group digits."""
    decimal, grouping = set(), set()
    for cell in {cell.translate(_SHAPE) for cell in cells}:
        if _AMBIGUOUS.fullmatch(cell):
            continue
        if NUMBER.fullmatch(cell):
            decimal |= {mark for mark in ".," if mark in cell}
        elif grouped := GROUPED.fullmatch(cell):
            grouping.add(grouped[1])
            decimal |= {mark for mark in ".," if mark in cell and mark != grouped[1]}
    return decimal, grouping


def parse(
    pieces: Callable[[], Iterable[Sequence[str]]],
    sample: Sequence[str],
    *,
    fraction: dict[str, bool | None],
    blanks: frozenset[str],
    angles: bool,
    refuse: Callable[[int, str, str], NoReturn],
) -> np.ndarray:
    """The cells of a column, which ``pieces()`` gives some at a time, as float64 with NaN for blanks.

    ``fraction[mark]`` tells whether the rest of the file makes "1,234" or "1.234" a fraction, and is None if
    it cannot tell. The `sample` of the column's own cells comes first. `refuse` gets an index, a cell and a cause.
    """
    decimal, grouping = marks(sample)
    fraction = {m: False if m in grouping else True if m in decimal else fraction[m] for m in ".,"}

    def plain(cells: Sequence[str]) -> np.ndarray:
        joined = "\n".join(cells)
        if not all(fraction[m] or m not in joined for m in ".,") or not joined.isascii() or "_" in joined:
            raise ValueError("These cells need a closer look.")
        return np.array(joined.translate(_TO_PYTHON).split("\n"), dtype=np.float64)

    def number(index: int, cell: str) -> float:
        if cell.casefold() in blanks:
            return np.nan
        if (ambiguous := _AMBIGUOUS.fullmatch(cell)) and not fraction[ambiguous[1]]:
            if fraction[ambiguous[1]] is None:
                remedy = f"Pass {hint('decimal', 'point')} or {hint('decimal', 'comma')}"
                refuse(index, cell, f"may be a fraction or a thousand. {remedy}")
            cell = cell.replace(ambiguous[1], "")
        elif not NUMBER.fullmatch(cell):
            if grouped := GROUPED.fullmatch(cell):
                cell = cell.replace(grouped[1], "")
            elif angles and (degrees := _degrees(cell)) is not None:
                cell = repr(degrees)
            else:
                remedy = hint("dummies", [cell[:20]], flag=f"--dummy {cell[:20]!r}")
                refuse(index, cell, f"is not a number. If it marks a missing value, pass {remedy}")
        return float(cell.translate(_TO_PYTHON))

    with contextlib.suppress(ValueError):
        return np.concatenate([plain(cells) for cells in pieces()])
    return np.fromiter(itertools.starmap(number, enumerate(itertools.chain.from_iterable(pieces()))), float)


def _degrees(cell: str) -> float | None:
    dotted = _DOTTED.fullmatch(cell)
    match = ANGLE.fullmatch(":".join(dotted.groups()) if dotted else cell)
    if not match or (match[1] and match[5]):
        return None
    parts = [float(part.replace(",", ".")) for part in match.groups()[1:4] if part]
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    sign = -1 if (match[1] + match[5]).upper() in ("-", "S", "W") else 1
    return sign * sum(part / 60**place for place, part in enumerate(parts))


def dummies(values: np.ndarray, declared: Sequence[float] = (), suspects: Sequence[float] = ()) -> np.ndarray:
    """Where `values` hold no datum. A suspect such as -999 is a dummy only if it lies far from the rest."""
    found = ~((values > -1e30) & (values < 1e30))
    low = (values <= -999.25) & ~found
    # A dummy that went through single precision comes back as -9999.9004.
    found[low] = np.isin(values[low].astype(np.float32), _DUMMIES.astype(np.float32)) & (
        (values[low] > -1e5) | np.isin(values[low], _DUMMIES)
    )
    for value in declared:
        found |= values == value
    candidates = [value for value in (*_SUSPECTS, *suspects) if (values == value).any()]
    rest = values[~found & ~np.isin(values, candidates)] if candidates else values[:0]
    if rest.size >= 3:
        margin = 2 * np.ptp(rest)
        for value in candidates:
            if not rest.min() - margin <= value <= rest.max() + margin:
                found |= values == value
    return found
