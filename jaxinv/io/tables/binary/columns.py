"""The cells of a table whose columns are already arrays."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd


class Columns:
    """Stands in for `Body`. Each array holds numbers (NaN if missing), datetime64 or str objects."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays = [_usual_type(np.asarray(array)) for array in arrays]

    def __contains__(self, mark: str) -> bool:
        return False  # asked only to size a sample of the cells

    def rows(self, step: int) -> list[list[str]]:
        """The text cells of every `step`-th row. Stored numbers say nothing about decimal marks."""
        return [list(row) for row in zip(*(array[::step] for array in self.arrays if array.dtype == object))]

    def column(self, column: int, rows: Iterable[int]) -> list[str]:
        """A few cells of a column."""
        return _spelled(self.arrays[column][list(rows)]).tolist()

    def sample(self, column: int, count: int) -> list[str]:
        """About `count` evenly spread cells of a column, without the empty ones."""
        array = self.arrays[column]
        rows = np.flatnonzero(array != "" if array.dtype == object else ~np.isnan(array))
        return self.column(column, rows[:: max(1, len(rows) // count)])

    def numbers(self, column: int) -> np.ndarray | None:
        """A column of numbers as int64 or float64, not to be written to. None if it holds anything else."""
        return self.arrays[column] if self.arrays[column].dtype.kind in "if" else None

    def forget_numbers(self) -> None:
        """Nothing can be freed, as there is no text to parse again."""

    def strings(self, columns: list[int] | None) -> Iterator[pd.DataFrame]:
        """Some columns, or all, as text."""
        wanted = range(len(self.arrays)) if columns is None else columns
        yield pd.DataFrame({at: pd.Series(_spelled(self.arrays[at]), dtype=object) for at in wanted})


def _usual_type(array: np.ndarray) -> np.ndarray:
    kind = array.dtype.kind
    if kind == "S":
        return np.char.strip(np.char.decode(array, "utf-8", "replace")).astype(object)
    types = {"b": "int64", "i": "int64", "u": "int64", "f": "float64", "M": "datetime64[ms]"}
    return array.astype(types.get(kind, "object"), copy=False)


def _spelled(array: np.ndarray) -> np.ndarray:
    """An array of str objects, empty where a value is missing."""
    if array.dtype == object:
        return array
    codes, distinct = pd.factorize(array)  # a missing value gets the code -1
    if array.dtype.kind == "M":
        ticks = distinct.astype(np.int64)
        unit: Literal["D", "s", "ms"] = (
            "ms" if (ticks % 1000).any() else "s" if (ticks % 86_400_000).any() else "D"
        )
        cells = np.datetime_as_string(distinct, unit).tolist()
    else:
        cells = [repr(value).removesuffix(".0") for value in distinct.tolist()]
    return np.array([*cells, ""], object)[codes]
