"""The cells of a table, as pandas parses them. It gets some rows at a time, or it would need ten times their size."""

import csv
import functools
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxinv.io.tables.cells import BREAK, SEP
from jaxinv.io.tables.lines import Lines

PIECE_CELLS, LEAST_PIECE_ROWS = 250_000, 5000
# From pandas 3.1 the default parser rounds correctly, and this option is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_NUMBERS = {"na_values": ["", "*", "NaN", "nan", "NA"], **_EXACT}


class Body:
    """Rows of `width` cells each, joined by `SEP`."""

    def __init__(self, lines: Sequence[str], width: int) -> None:
        self._lines, self._width = lines, width
        self._data = lines.data if isinstance(lines, Lines) else "\n".join(lines).encode("utf-8", "replace")
        if not lines[-1]:  # pandas sees an empty last row only if a line end follows it
            self._data += b"\n"

    def __contains__(self, mark: str) -> bool:
        return mark.encode() in self._data

    def rows(self, step: int) -> list[list[str]]:
        """The cells of every `step`-th row."""
        return [[cell.strip() for cell in line.split(SEP)] for line in self._lines[::step]]

    def column(self, column: int, rows: Iterable[int]) -> list[str]:
        """A few cells of a column."""
        if (
            len(self._lines) < LEAST_PIECE_ROWS
        ):  # splitting the rows again for each column of a wide table is slow
            return [self._cells[row][column] for row in rows]
        return [self._lines[row].split(SEP, column + 1)[column].strip() for row in rows]

    def sample(self, column: int, count: int) -> list[str]:
        """About `count` evenly spread cells of a column of text, without the usual marks of missing values."""
        rows = np.flatnonzero(self._parsed[column])
        return self.column(column, rows[:: max(1, len(rows) // count)])

    def numbers(self, column: int) -> np.ndarray | None:
        """A column of plain numbers as int64 or float64, not to be written to. None if it holds anything else."""
        return None if self._parsed[column].dtype == bool else self._parsed[column]

    def forget_numbers(self) -> None:
        """Free their memory. They are parsed again if they are asked for."""
        vars(self).pop("_parsed", None)

    def strings(self, columns: list[int] | None) -> Iterator[pd.DataFrame]:
        """Some columns, or all, as the file spells them, piece by piece."""
        padded = any(mark in self for mark in (" ", "\t", BREAK))
        for frame in self._read(dtype=object, na_filter=False, usecols=columns):
            yield frame.apply(_stripped).astype(object) if padded else frame

    @functools.cached_property
    def _cells(self) -> list[list[str]]:
        return self.rows(1)

    def _read(self, **options: Any) -> Iterator[pd.DataFrame]:
        with pd.read_csv(
            io.BytesIO(self._data),
            sep=SEP,
            names=range(self._width),
            index_col=False,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            keep_default_na=False,
            lineterminator="\n",
            low_memory=False,
            chunksize=max(LEAST_PIECE_ROWS, PIECE_CELLS // self._width),
            **options,
        ) as pieces:
            yield from pieces

    @functools.cached_property
    def _parsed(self) -> list[np.ndarray]:
        """For each column its numbers or, if it holds other things too, a mask of the cells that are not missing."""
        try:
            return self._gather(self._read(**_NUMBERS))
        except OverflowError:  # an integer of hundreds of digits
            return self._gather(self._read(dtype=object))

    def _gather(self, frames: Iterator[pd.DataFrame]) -> list[np.ndarray]:
        columns: list[np.ndarray] = []
        mixed, start = set(), 0
        for frame in frames:
            for at, (_, series) in enumerate(frame.items()):
                part = series.to_numpy() if series.dtype.kind in "if" else series.notna().to_numpy()
                if not start:
                    columns.append(np.empty(len(self._lines), part.dtype))
                if bool in (part.dtype, columns[at].dtype):
                    part, columns[at] = _present(part), _present(columns[at])
                elif part.dtype != columns[at].dtype:
                    mixed.add(at)
                    columns[at] = columns[at].astype(np.float64, copy=False)
                columns[at][start : start + len(part)] = part
            start += len(frame)
        assert start == len(self._lines), "pandas counts the rows differently"
        # Where a piece of a column of floats was read as integers, any "-0" in it has lost its sign.
        again = [at for at in sorted(mixed) if columns[at].dtype != bool and (columns[at] == 0).any()]
        if again and "-0" in self:
            for frame in self._read(usecols=again, dtype=np.float64, **_NUMBERS):
                for at in again:
                    columns[at][frame.index] = frame[at]
        return columns


def _present(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == bool else ~np.isnan(values)


def _stripped(column: pd.Series) -> pd.Series:
    """Cells without the blanks around them. Equal ones stay one object, which keeps labels small."""
    codes, distinct = pd.factorize(column.to_numpy())
    cells = np.array([cell.strip().replace(BREAK, "\n") for cell in distinct], object)
    return pd.Series(cells[codes], column.index, object)
