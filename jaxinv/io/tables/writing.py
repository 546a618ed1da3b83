"""Tables as CSV, with exact numbers and with text that no spreadsheet runs."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxinv.core.files import replacing
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.io.tables import digits

_SPECIAL = re.compile(r'[,"\n\r]|\0 *[=+@\t-]')
_HARMLESS = re.compile(r" *[+-](?:[\d.,][\d., ]*(?:[eEdD][+-]?\d+)?|inf)?")  # signed numbers, however spelled
_BLOCK_ROWS = 32_768
_FEW_ROWS = 500  # fewer are quicker to write cell by cell
_LONG_TEXT = 200  # bytes; a longer cell would make every cell of its column take that much memory


def write_table(path: PathLike, columns: Mapping[str, ArrayLike] | pd.DataFrame) -> None:
    """The work of `jaxinv.io.write_csv`."""
    frame = pd.DataFrame(columns, copy=False)
    with replacing(path) as new, new.open("wb") as file:
        file.write(_encode(",".join(_text_cell(str(name)) for name in frame.columns) + "\n"))
        for start in range(0, len(frame), _BLOCK_ROWS):
            block = [column for _, column in frame.iloc[start : start + _BLOCK_ROWS].items()]
            many = len(block) > 1 and len(block[0]) >= _FEW_ROWS
            file.writelines((many and _rows_by_column(block)) or [_rows_by_cell(block)])


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _rows_by_cell(columns: list[pd.Series]) -> bytes:
    """Any rows, by way of a Python string for each cell."""
    return _encode("\n".join(",".join(row) or '""' for row in zip(*map(_cells, columns))) + "\n")


def _rows_by_column(columns: list[pd.Series]) -> list[memoryview] | None:
    """The same text in pieces, by array operations that let other threads run. None if a cell is too long."""
    words: digits.Words = []
    for column in columns:
        if (spelled := _words(column)) is None:
            return None
        words += spelled
    count, pieces = len(columns[0]), []
    # The spare columns speed up the turning below: rows a power of two apart would compete in the processor's cache.
    stacked = np.stack(words, out=np.empty((len(words), count + 16), np.uint32)[:, :count])
    stacked[0].view(np.uint8)[::4] = ord("\n")  # a row's first comma ends the row before
    step = max(64, 100_000 // len(words))
    for start in range(0, count, step):
        characters = stacked[:, start : start + step].T.ravel().view(np.uint8)
        pieces.append(characters.compress(characters != digits.PAD).data)
    return [pieces[0][1:], *pieces[1:], memoryview(b"\n")]


def _words(column: pd.Series) -> digits.Words | None:
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else None
    if kind == "f" and column.dtype == np.float64:
        return digits.floats(column.to_numpy())
    if kind in ("i", "u"):
        return digits.integers(column.to_numpy())
    codes, distinct = _distinct(column)
    cells = list(map(_encode, _cells(distinct)))
    return None if max(map(len, cells)) > _LONG_TEXT else list(digits.pack(cells).take(codes, axis=1))


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """For each row an index into a column that has fewer repeats, and that column."""
    if column.dtype == bool:
        return column.to_numpy().astype(np.intp), pd.Series([False, True])
    if column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
        return np.arange(len(column)), column
    # Objects are told apart by their addresses, which are the bytes of their array. That is quicker than by their
    # values, and does not take 1, 1.0 and True for the same.
    objects = np.asarray(column.array, dtype=object)
    codes, addresses = pd.factorize(np.frombuffer(objects.tobytes(), np.intp))
    examples = np.empty(len(addresses), np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, column.iloc[examples]


def _cells(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, np.dtype) and (column.dtype.kind in "iub" or column.dtype == np.float64):
        cells = list(map(repr, column.tolist()))
    else:
        # With pyarrow installed, the string type of pandas refuses a file name that is not valid Unicode.
        values = (column if column.dtype == object else column.astype(str)).tolist()
        cells = [value.decode() if isinstance(value, bytes) else str(value) for value in values]
        if _SPECIAL.search("\0" + "\0".join(cells)):
            cells = list(map(_text_cell, cells))
    for index in np.flatnonzero(column.isna()):
        cells[index] = ""
    return cells


def _text_cell(text: str) -> str:
    if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not _HARMLESS.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\n\r') else text
