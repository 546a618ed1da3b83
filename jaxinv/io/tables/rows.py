"""Splits the rows of a table into cells, and mends, drops or refuses those of another length."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io.tables.cells import NUMBER, SEP, numeric, split, trimmed
from jaxinv.io.tables.lines import Lines

_DELIMITER_NAMES = {SEP: "cells", "\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|mean|average|итого|всего")
_LAST_ROWS = 200  # tell whether the very last is cut off


@dataclasses.dataclass
class Splitter:
    """Puts `SEP` between the cells of one table."""

    name: str  # for messages
    delimiter: str
    width: int
    numbers: list[int]  # the columns that hold numbers
    complete: bool  # whether the file ends with a line end
    labels: list[dict[int, str]]  # further columns: the cell for the rows below each of these lines
    first: int = 1  # the number of the line at index zero, for messages
    cut: bool = False  # set if the last row was cut off and left out
    joined: bool = False  # set once the surplus words of a row have been taken for a remark

    def split(self, lines: Sequence[str], keep: np.ndarray) -> Sequence[str]:
        """The `lines` at the indices `keep`, less any footer and a cut-off row at their end."""
        while len(keep) > 1 and self._is_footer(lines[keep[-1]]):
            warn(f"{self.name}, row {keep[-1] + self.first}: the text below the table is left out.")
            keep = keep[:-1]
        if isinstance(lines, Lines) and len(keep):
            return Lines.of(self._pieces(lines, keep))
        source = [lines[index] for index in keep.tolist()]
        return self._split_each(source, keep, quoted='"' in "".join(source), last=True)

    def _pieces(self, lines: Lines, keep: np.ndarray) -> Iterator[bytes]:
        """A long table, piece by piece. Only the last and the irregular pieces are looked at row by row."""
        end = max(0, len(keep) - _LAST_ROWS)
        pieces = np.split(keep, [*range(lines.step, end, lines.step), end] if end else [])
        quoted = b'"' in lines.data and any(b'"' in lines.joined(piece) for piece in pieces)
        for piece in pieces:
            data, last = lines.joined(piece), piece is pieces[-1]
            if not (last or quoted or self.labels) and self._is_regular(data, len(piece)):
                yield data.replace(self.delimiter.encode(), SEP.encode())
            else:
                source = data.decode().split("\n")
                yield "\n".join(self._split_each(source, piece, quoted=quoted, last=last)).encode()

    def _is_regular(self, data: bytes, count: int) -> bool:
        """Whether each of the `count` rows has just the delimiters that it should, and no remark."""
        mark = self.delimiter.encode()
        others = bytes(set(range(256)) - set(mark + b"\n#!" + SEP.encode()))
        expected = (mark * (self.width - 1) + b"\n") * count
        return mark != b" " and data.translate(None, others) + b"\n" == expected

    def _split_each(self, source: list[str], keep: np.ndarray, *, quoted: bool, last: bool) -> list[str]:
        """`quoted` tells that some row of the table holds a quote, and `last` that these rows end it."""
        delimiter, width, name = self.delimiter, self.width, self.name
        whole = "\n".join(source)
        if quoted:
            lines = [SEP.join(split(line, delimiter)) for line in source]
        elif delimiter == " ":
            lines = list(map(SEP.join, map(str.split, source)))
        else:
            lines = whole.replace(delimiter, SEP).split("\n") if source else []
        odd = np.fromiter(map(str.count, lines, itertools.repeat(SEP)), int, len(lines)) != width - 1
        if "#" in whole or "!" in whole:  # remarks at the ends of rows
            odd |= ["#" in line or "!" in line for line in lines]
        del whole
        self.cut = last and not self.complete and _last_number_is_cut(lines)
        needed = max(self.numbers, default=0) + 1
        for at in np.flatnonzero(odd):
            row = split(re.split(r"(?<=[\d.])\s+[#!]", source[at])[0], delimiter)
            if lines[at].count(SEP) == width - 1 and (len(row) != width or needed < width):
                continue
            if len(row) > width:
                row = trimmed(row) + [""] * width
                if any(row[width:]) and delimiter == " " and needed < width:  # a remark in the last column
                    row = [*row[: width - 1], " ".join(trimmed(row[width - 1 :]))]
                    if not self.joined:
                        warn_joined(f"{name}, row {keep[at] + self.first}", width, row[-1])
                    self.joined = True
            if len(row) < needed and last and at == len(lines) - 1 and at > 0:
                self.cut = True
            elif len(row) < needed or any(row[width:]):
                raise InputError(
                    f"{name}, row {keep[at] + self.first}: {len(trimmed(row))} cell(s) where the table has {width}, "
                    f"split at {_DELIMITER_NAMES[delimiter]}: {source[at][:60].replace(SEP, ' ')!r}."
                )
            lines[at] = SEP.join((row + [""] * width)[:width])
        if self.cut:
            warn(f"{name}, row {keep[-1] + self.first}: the last row is cut off and is left out.")
            lines.pop()
        if not lines:
            raise InputError(f"{name} holds no rows of data.")
        for labels in self.labels:
            cells = [SEP, *(SEP + label for label in labels.values())]
            which = np.searchsorted(list(labels), keep).tolist()
            lines = [line + cells[at] for line, at in zip(lines, which)]
        return lines

    def _is_footer(self, line: str) -> bool:
        row = split(line, self.delimiter)
        if row and TOTAL.fullmatch(row[0]):
            return True
        return len(self.numbers) > 1 and not any(numeric(row[at]) for at in self.numbers if at < len(row))


def warn_joined(where: str, width: int, remark: str) -> None:
    """Say that a row has more words than the table has columns, which a shifted row has too."""
    warn(
        f"{where}: more than {width} cells, so {remark[:40]!r} is taken as one text in the last column, as in "
        "any such row below. If a cell before it is split in two, put that in quotes or remove its blank."
    )


def _last_number_is_cut(lines: list[str]) -> bool:
    """Whether a file with no final line end stops inside a number, judged by the rows before."""
    *before, last = (line.rpartition(SEP)[2].strip() for line in lines[-_LAST_ROWS:] or [""])
    if len(before) < 5 or not all(map(NUMBER.fullmatch, before)):
        return False
    if re.fullmatch(r"[+-]|[+-]?[\d.,]+[eEdD][+-]?", last):
        return True
    if len(before) < 20 or not re.fullmatch(r"[+-]?\d+[.,]?\d*", last):
        return False
    parts = [re.split("[.,]", cell.lstrip("+-") + ".")[:2] for cell in [*before, last]]
    whole, fraction = ([len(part[side]) for part in parts] for side in (0, 1))
    fixed = len(set(fraction[:-1])) == 1 and fraction[-1] < fraction[0]
    return fixed or (fraction[-1] == 0 and whole[-1] < min(whole[:-1]) and min(whole[:-1]) > 3)
