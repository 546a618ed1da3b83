"""Plain arrays of numbers, from .npy files and from text."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.tables.table import Table, parse_table

_NPY = b"\x93NUMPY"


class Numbers(NamedTuple):
    values: np.ndarray
    names: tuple[str, ...] = ()  # of the columns of a table with a header
    is_text: bool = False

    def series(self) -> np.ndarray:
        """One series to a row. Those of a table are its columns, unless it is a single row."""
        values = self.values.T if self.is_text and len(self.values) > 1 else self.values
        return values[0] if values.ndim == 2 and len(values) == 1 else values


def read_array(path: Path, columns: list[str] | None = None, *, flag: str = "--column") -> Numbers:
    """Finite float64 values. A table has two axes, even with one column; `columns` picks from it."""
    content = text.read_bytes(path)
    if content.startswith(_NPY):
        if columns:
            raise InputError(f"{flag} picks from a table, but {path} is a .npy file.")
        return Numbers(finite(_from_npy(content, path), str(path)))
    table = parse_table(content, str(path))
    if table.dropped.keys() - {"commented out"}:
        # The position of a row is its meaning here, so a lost one would shift or shorten the array.
        raise InputError(
            f"{path} has a row that cannot be read ({', '.join(table.dropped)}). Mend or remove it."
        )
    if columns:
        picked = [table.index(name, flag) for name in columns]
        values = np.column_stack([_whole_column(table, at) for at in picked])
    else:
        picked = _without_row_numbers(table)
        values = table.matrix()[:, picked]
    if len(table.names) == 1 and len(set(gaps := np.diff(table.rows))) > 1:
        warn(
            f"{path}: the values go on after a gap at row {table.rows[gaps.argmax()] + 1}. Is one missing "
            "there?"
        )
    if not table.has_header and values.shape[1] > 2 and (values[0] == np.arange(values.shape[1])).all():
        warn(f"{path}: its first row is 0, 1, 2, ... and is read as values. If it is a header, remove it.")
    return Numbers(values, tuple(table.names[at] for at in picked) if table.has_header else (), True)


def _whole_column(table: Table, at: int) -> np.ndarray:
    values = table.numbers(at)
    if (missing := table.rows[~np.isfinite(values)]).size:
        raise InputError(f"{table.name}, row {missing[0]}, column {table.names[at]!r}: the value is missing.")
    return values


def _without_row_numbers(table: Table) -> list[int]:
    """The columns, less the unnamed first one in which pandas and R count the rows."""
    columns = list(range(len(table.names)))
    unnamed = table.has_header and table.names[0] == "1"
    if unnamed and len(columns) > 1 and (np.diff(table.numbers(0)) == 1).all():
        return columns[1:]
    return columns


def _from_npy(content: bytes, path: Path) -> np.ndarray:
    stream, npy = io.BytesIO(content), np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, by_columns, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise InputError(f"{path} is a damaged .npy file.") from error
    if dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers, not {dtype}.")
    if min(shape, default=0) <= 0:
        raise InputError(f"{path} must hold an array with some values, but its shape is {shape}.")
    if math.prod(shape) * dtype.itemsize > len(content) - stream.tell():
        raise InputError(f"{path} is cut off: it is too short for an array of shape {shape}.")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if by_columns else "C")
