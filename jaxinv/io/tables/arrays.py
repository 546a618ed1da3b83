"""Plain arrays of numbers, from .npy files and from text."""

import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.checks import all_positive, finite
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.io import text
from jaxinv.io.tables.table import Table, parse_table

if TYPE_CHECKING:
    import pandas as pd

_NPY = b"\x93NUMPY"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Numbers:
    """An array from a file. Its methods shape it as the solvers of `jaxinv.regularize` take it.

    Attributes:
        values: The array as the file holds it.
        names: The names of the columns of a table with a header.
        is_text: Whether the file is a table of text, not a .npy file.
        source: The file, for messages.
        sigma: The standard errors, if a column of them was named.
    """

    values: np.ndarray
    names: tuple[str, ...] = ()
    is_text: bool = False
    source: str = ""
    sigma: np.ndarray | None = None
    _picked: bool = False  # whether the user named the columns
    __repr__ = short_repr

    def series(self, length: int | None = None) -> np.ndarray:
        """The values with one series to a row.

        The series of a table are its columns, unless it is a single row.

        Args:
            length: The number of data that each series must hold, which is the number of rows of the matrix.
                An array with no header is transposed if need be.

        Returns:
            A vector for one series, else an array with a row for each.
        """
        values = self.values.T if self.is_text and len(self.values) > 1 else self.values
        values = values[0] if values.ndim == 2 and len(values) == 1 else values
        if length is None:
            return values
        if values.ndim == 2 and values.shape[1] != length and not self.names:
            values = values.T if values.shape[1] > 1 else values[:, 0]
        if values.ndim > 2 or values.shape[-1] != length:
            raise InputError(f"The matrix needs {length} data, but {self.source} is {self.values.shape}.")
        if self._named(values) and not self._picked:
            warn(
                f"Each of the {len(values)} columns of {self.source} is solved as data. To leave some out, "
                f"pass {argument('columns', flag='--column')}."
            )
        return values

    def vector(self, length: int) -> np.ndarray:
        """The values as one vector of `length` unknowns, such as a prior, from a row or a column."""
        if (values := self.series()).shape != (length,):
            raise InputError(f"{self.source} must hold {length} values, one per unknown, not {values.shape}.")
        return values

    def kernel(self) -> np.ndarray:
        """The values as the kernel of a convolution, in which a single row or column of text is a vector."""
        return self.series() if self.is_text and 1 in self.values.shape else self.values

    def blurred(self, kernel: np.ndarray) -> np.ndarray:
        """The values as the data of a deconvolution.

        Args:
            kernel: The kernel. One that reaches beyond the data is refused, since the files were probably swapped.

        Returns:
            The series if the kernel is a vector, else the image or volume as it is.
        """
        values = self.series() if kernel.ndim == 1 else self.values
        if kernel.ndim == 1 and values.ndim == 2:
            values = values[:, 0] if values.shape[1] == 1 else self.series(values.shape[1])
        reaches = zip(values.shape[::-1], kernel.shape[::-1])
        if kernel.ndim > min(values.ndim, 3) or any(size <= taps // 2 for size, taps in reaches):
            raise InputError(
                f"A kernel of shape {kernel.shape} does not suit {self.source}, of shape {values.shape}. DATA "
                "comes first, then KERNEL: at most 3 axes, and no table of times and values."
            )
        return values

    def tabulate(self, x: ArrayLike, **more: ArrayLike) -> "pd.DataFrame":
        """A table of the solutions for these series, a column each.

        Args:
            x: One solution, which is headed ``x``, or a row for each series. Those are headed by the names of
                the series, or else ``x1``, ``x2`` and so on.
            more: Arrays like `x`, to follow each of its columns: ``lower=`` adds ``x_lower``.

        Returns:
            The table, for `write_csv`.
        """
        import pandas as pd

        rows = np.asarray(x)
        numbered = ["x"] if rows.ndim == 1 else [f"x{at + 1}" for at in range(len(rows))]
        suffixes = ["", *(f"_{key}" for key in more)]
        names = [name + suffix for name in self._named(rows) or numbered for suffix in suffixes]
        interleaved = np.stack([rows, *more.values()], axis=-2)
        return pd.DataFrame(interleaved.reshape(len(names), -1).T, columns=names)

    def _named(self, rows: np.ndarray) -> tuple[str, ...]:
        return self.names if rows.ndim == 2 and len(rows) == len(self.names) else ()


def read_array(path: PathLike, columns: Sequence[str] | None = None, *, sigma: str | None = None) -> Numbers:
    """Read an array of numbers from a .npy file or a table of text.

    Args:
        path: The file. No value may be missing.
        columns: The columns of a table to read, by name or by number from 1; by default all.
        sigma: The column that holds the standard error of each row. It is left out of the values.

    Returns:
        The numbers, in float64. A table has two axes, even with one column.

    Example:
        >>> from jaxinv import io
        >>> io.read_array("examples/data/readings.txt").series().shape
        (40,)
    """
    path, flag = Path(path), argument("columns", flag="--column")
    content = text.read_bytes(path)
    if content.startswith(_NPY):
        if columns or sigma:
            raise InputError(f"{path} is a .npy file, and has no named columns to pick from.")
        return Numbers(finite(_from_npy(content, path), str(path)), source=str(path))
    table = parse_table(content, str(path))
    if table.dropped.keys() - {"commented out"}:
        # The position of a row is its meaning here, so a lost one would shift or shorten the array.
        raise InputError(f"{path}: a row cannot be read ({', '.join(table.dropped)}). Mend or remove it.")
    picked = [table.index(name, flag) for name in columns] if columns else _without_row_numbers(table)
    errors = None
    if sigma is not None:
        if not table.has_header:
            raise InputError(f"{argument('sigma', sigma)} is no number, and {path} has no named columns.")
        column = table.index(sigma, argument("sigma"))
        errors, picked = _column(table, column), [at for at in picked if at != column]
        all_positive(errors, f"{path}: the errors in column {sigma!r}")
        if not picked:
            raise InputError(f"{path}: {sigma!r} cannot be both the data and their errors.")
    values = np.stack([_column(table, at) for at in picked], 1) if columns else table.matrix()[:, picked]
    if len(table.names) == 1 and len(set(gaps := np.diff(table.rows))) > 1:
        row = table.rows[gaps.argmax()] + 1
        warn(f"{path}: the values go on after a gap at row {row}. Is one missing there?")
    if not table.has_header and values.shape[1] > 2 and (values[0] == np.arange(values.shape[1])).all():
        warn(f"{path}: its first row is 0, 1, 2, ... and is read as values. If it is a header, remove it.")
    names = tuple(table.names[at] for at in picked) if table.has_header else ()
    return Numbers(values, names, True, str(path), errors, bool(columns))


def _column(table: Table, at: int) -> np.ndarray:
    values = table.numbers(at)
    if (missing := table.rows[~np.isfinite(values)]).size:
        raise InputError(f"{table.name}, row {missing[0]}, column {table.names[at]!r}: the value is missing.")
    return values


def _without_row_numbers(table: Table) -> list[int]:
    """The columns, less the unnamed first one in which pandas and R count the rows."""
    unnamed = table.has_header and table.names[0] == "1" and len(table.names) > 1
    first = 1 if unnamed and (np.diff(table.numbers(0)) == 1).all() else 0
    return list(range(first, len(table.names)))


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
