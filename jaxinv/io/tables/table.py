"""The one table reader: delimited text, Geosoft XYZ, ASEG-GDF2, Excel and Parquet, compressed or not.

    picked = read_table(path).take(
        depth=Column(("depth", "z"), flag="--depth", given=depth, unit="km", position=0),
        sigma=Column(("sigma", "std"), flag="--sigma", given=sigma, required=False),
    )
    picked["depth"], picked.get("sigma"), picked.rows, picked.dropped, picked.names

The flags --encoding, --decimal, --sheet, --dummy and --unit reach this reader through `text.hints`.
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.tables import cells, gdf2, xlsx
from jaxinv.io.tables.binary import parquet
from jaxinv.io.tables.binary.columns import Columns
from jaxinv.io.tables.body import Body
from jaxinv.io.tables.cells import SEP
from jaxinv.io.tables.layout import Layout, find_layout
from jaxinv.io.tables.lines import split_lines

_ERROR_WORDS = "sigma std stdev stddev sd err error errors uncertainty unc accuracy acc"
ERROR_WORDS = frozenset(_ERROR_WORDS.split())
_DECLARED_DUMMY = re.compile(
    r"(?i)\b(?:dummy|dummies|null|no[ _-]?data|(?:missing|fill)(?=[ _-]?(?:value|data)|\s*=))"
    r"(?:[ _-]?(?:values?|data))?\s*(?:is|are|[:=,;]|\s)\s*"
    r"(-?\d+(?:\.\d*)?(?:[ed][+-]?\d+)?)[\s,;.]*(?:$|[,;)])"
)


@dataclasses.dataclass(frozen=True)
class Column:
    """A column that a command wants."""

    aliases: Sequence[str]  # its usual names; case, punctuation and units in the file's name do not matter
    flag: str | None = None  # the flag that names it, for messages
    given: str | None = None  # that flag's value: a name, or a number from 1
    unit: str | None = None  # convert to this unit; a column that states none is taken to be in it
    required: bool = True
    position: int | None = None  # its index from 0 in a file without a header
    text: bool = False  # labels, not numbers; an empty one drops no row


class Selection(dict[str, np.ndarray]):
    """The arrays that `Table.take` found, for the rows in which none of them is missing."""

    rows: np.ndarray  # the line of the file for each row, from 1
    kept: np.ndarray  # the index of each row in the table
    dropped: dict[str, int]  # counts by cause
    names: dict[str, str]  # the file's name for each column
    units: dict[str, str | None]  # the unit that the file states for each column


class Table:
    """Columns of text, converted on demand. A column is addressed by its index from 0, or by its name."""

    def __init__(self, layout: Layout, name: str, *, final: bool = True) -> None:
        """`final` is false for a table that a reader makes another from, so that --unit does not apply to it."""
        self.name = name
        self.names = tuple(layout.names)
        self.rows = layout.rows
        self.has_header = layout.header != "none"
        self.comments = tuple(layout.comments)  # the lines above the data
        self.dropped = dict(layout.dropped)
        self._positional = layout.header != "row"
        self._title = layout.title[:60]
        self._nulls = layout.nulls
        self._body = Columns(layout.arrays) if layout.arrays else Body(layout.lines, len(self.names))
        step = max(1, len(self.rows) * len(self.names) // (5000 if "," in self._body else 300))
        sample = [cell for row in self._body.rows(step) for cell in row]
        self._fraction = _decimal_marks(sample, layout.delimiter, name)
        declared = [*text.hints().dummies, *(d for c in self.comments for d in _DECLARED_DUMMY.findall(c))]
        self._blanks = cells.BLANKS | {word.strip().casefold() for word in text.hints().dummies}
        self._dummies = [text.to_float(word) for word in declared if cells.NUMBER.fullmatch(word)]
        stated = layout.units + [""] * (len(self.names) - len(layout.units))
        self.labels = [units.label(*pair) for pair in zip(self.names, stated)]
        for column, spelling in text.hints().units.items() if final else ():
            found = self._named(column)
            for index in found:
                self.labels[index] = units.label(self.names[index], spelling)
            if not found and not re.search(
                r"\.[a-zA-Z]\w{1,3}$", column
            ):  # a file's name stands for a grid's values
                warn(f"{name} has no column {column!r}, so its unit {spelling} does not apply to it.")

    def __len__(self) -> int:
        return len(self.rows)

    def index(self, column: int | str, flag: str | None = None) -> int:
        """The index of the column that the user names, by name or by its number from 1."""
        if not isinstance(column, str):
            return column
        found = self._named(column)
        if len(found) == 1:
            return found[0]
        asked = argument(flag, column) if flag else repr(column)
        if found:
            numbers = " or ".join(str(index + 1) for index in found)
            raise InputError(f"{self.name}: {asked} fits several columns. Give its number: {numbers}.")
        raise InputError(f"{self.name} has no column for {asked}. {self.listing()}")

    def _named(self, column: str) -> list[int]:
        exact = [at for at, name in enumerate(self.names) if name == column]
        if not exact and re.fullmatch(r"[0-9]{1,6}", column) and 1 <= int(column) <= len(self.names):
            return [int(column) - 1]
        key = "".join(units.words(column))
        whole = [at for at, name in enumerate(self.names) if key and "".join(units.words(name)) == key]
        return exact or whole or [at for at, label in enumerate(self.labels) if "".join(label.words) == key]

    def listing(self, indices: Iterable[int] | None = None) -> str:
        """The names of some columns, or a sentence about all of them, for a message."""
        if indices is None and not self.has_header:
            cause = f"{self._title!r} does not fit as its header" if self._title else "It has no header"
            return f"{cause}, so its columns go by number, 1 to {len(self.names)}."
        names = [repr(self.names[at][:60]) for at in (range(len(self.names)) if indices is None else indices)]
        listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
        return f"Its columns are {listed}." if indices is None else listed

    def matches(self, aliases: Sequence[str]) -> list[int]:
        """The columns that bear one of these names or, failing that, hold one as a word."""
        keys = {"".join(units.words(alias)) for alias in aliases}
        exact = [
            at
            for at, (name, label) in enumerate(zip(self.names, self.labels))
            if keys & {"".join(units.words(name)), "".join(label.words)}
        ]
        long = {key for key in keys if len(key) >= 4 or key in ERROR_WORDS}
        barred = frozenset() if keys & ERROR_WORDS else ERROR_WORDS
        words = [set(label.words) for label in self.labels]
        return exact or [at for at, own in enumerate(words) if long & own and not barred & own]

    def find(self, what: str, column: Column) -> int | None:
        """The index of a wanted column; None if it is absent and not required. `what` is for messages."""
        if column.given is not None:
            return self.index(column.given, column.flag)
        found = self.matches(column.aliases)
        by_position = self._positional and not found
        if by_position and column.position is not None and column.position < len(self.names):
            if self._title:
                warn(f"{self.name}: {self._title!r} does not fit the columns, so they are taken in order.")
            return column.position
        return self.only(found, what, column.flag, required=column.required, example=column.aliases[0])

    def only(
        self, found: Sequence[int], what: str, flag: str | None, *, required: bool = True, example: str = ""
    ) -> int | None:
        """The one index in `found`, or the message for too many or too few."""
        if len(found) > 1:
            remedy = f"Choose one with {argument(flag)}." if flag else "Rename or remove all but one."
            raise InputError(f"{self.name}: the {what} could be any of {self.listing(found)}. {remedy}")
        if not found and required:
            remedy = f"Name it with {argument(flag)}." if flag else f"Head it {example!r}."
            raise InputError(f"{self.name}: no column is recognised as the {what}. {self.listing()} {remedy}")
        return found[0] if found else None

    def unit(self, column: int | str) -> str | None:
        """The unit that the file or --unit states, such as "km", "deg", "mGal" or "km/s"."""
        found = self.labels[self.index(column)].unit
        return found.symbol if found else None

    def numbers(
        self, column: int | str, unit: str | None = None, *, suspects: Sequence[float] = ()
    ) -> np.ndarray:
        """A column as float64, in `unit`, with NaN for dummies. Text in it is an error that names the row."""
        index = self.index(column)
        values = self.parse(index, angles=unit == "deg")
        declared = [*self._dummies, *([self._nulls[index]] if index in self._nulls else [])]
        values[cells.dummies(values, declared, suspects)] = np.nan
        if unit is not None:
            values *= self.factor(index, unit)
        return values

    def is_numeric(self, column: int | str) -> bool:
        """Whether numbers make up most of what a column holds."""
        index = self.index(column)
        if (values := self._body.numbers(index)) is not None:
            return not np.isnan(values).all()
        sample = [cell for cell in self._body.sample(index, 200) if cell.casefold() not in self._blanks]
        return 2 * sum(map(cells.numeric, sample)) > len(sample)

    def text(self, column: int | str) -> np.ndarray:
        """A column as the file spells it: an array of str objects."""
        return np.concatenate(list(self._text(self.index(column))))

    def sample(self, index: int) -> list[str]:
        """Up to a few thousand evenly spread cells of a column, as the file spells them."""
        return self._body.column(index, range(0, len(self), max(1, len(self) // 2000)))

    def is_blank(self, cell: str) -> bool:
        """Whether a cell marks a missing value."""
        if cell.casefold() in self._blanks:
            return True
        number = [text.to_float(cell.replace("–", "-"))] if cells.NUMBER.fullmatch(cell) else []
        return bool(cells.dummies(np.array(number), self._dummies).any())

    def timestamps(self, index: int) -> np.ndarray | None:
        """A column that a binary file stores as moments, as datetime64[ms]. None for any other."""
        if isinstance(self._body, Columns) and self._body.arrays[index].dtype.kind == "M":
            return self._body.arrays[index]
        return None

    def _text(self, index: int) -> Iterator[np.ndarray]:
        return (frame[index].to_numpy(dtype=object) for frame in self._body.strings([index]))

    def _coded(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """For each row an index into the distinct cells of a column, and those."""
        known: dict[str, int] = {}
        pieces = []
        for piece in self._text(index):
            codes, distinct = pd.factorize(piece)
            pieces.append(
                np.array([known.setdefault(cell, len(known)) for cell in distinct], np.int32)[codes]
            )
        return np.concatenate(pieces), np.array(list(known), object)

    def identifiers(self, index: int, keep: np.ndarray | slice) -> np.ndarray:
        """The rows `keep` of a column of labels: integers if every one is, else strings."""
        values = self._body.numbers(index)
        if values is not None and values.dtype == np.int64:  # which saves reading the table again as text
            return values[keep]
        self._body.forget_numbers()  # labels are read last, and as strings they need the room
        codes, spelled = self._coded(index)
        codes, used = codes[keep], np.zeros(len(spelled), bool)
        used[codes] = True
        names = np.where(used, spelled, "0")  # the labels of dropped rows have no say in the type
        try:
            numbers = np.array([float(name.replace(",", ".")) for name in names])
        except ValueError:
            return names.astype(str)[codes]
        whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        return (numbers.astype(np.int64) if whole else names.astype(str))[codes]

    def frame(self) -> pd.DataFrame:
        """Every column as the file spells it, to pass through to an output."""
        return pd.concat(self._body.strings(None)).set_axis(list(self.names), axis=1)

    def matrix(self) -> np.ndarray:
        """All columns as one array of rows by columns. A missing value is an error; -9999 is a number."""
        values = np.column_stack([self.parse(at, angles=False) for at in range(len(self.names))])
        missing = ~np.isfinite(values) | np.isin(values, self._dummies)
        if missing.any():
            row, column = np.argwhere(missing)[0]
            raise InputError(f"{self.name}, row {self.rows[row]}, column {column + 1}: the value is missing.")
        return values

    def take(self, **wanted: Column) -> Selection:
        """Find, convert and check several columns. Rows with a dummy are dropped, counted and warned of."""
        given = {self.index(c.given, c.flag) for c in wanted.values() if c.given is not None}
        found: dict[str, int] = {}
        for key, column in wanted.items():
            index = self.find(key.replace("_", " "), column)
            if index is None or (index in given and column.given is None and not column.required):
                continue
            if twin := next((other for other in found if found[other] == index), None):
                flags = " or ".join(argument(flag) for flag in (wanted[twin].flag, column.flag) if flag)
                remedy = f" Name another with {flags}." if flags else ""
                clash = f"{self.names[index]!r} cannot be both {twin} and {key}"
                raise InputError(f"{self.name}: {clash}.{remedy}")
            found[key] = index
        arrays = {}
        for key, at in list(found.items()):
            column = wanted[key]
            arrays[key] = self.text(at) if column.text else self.numbers(at, column.unit)
            if not (column.required or column.text) and column.given is None and np.isnan(arrays[key]).all():
                del arrays[key], found[key]
        numeric = {self.names[at]: arrays[key] for key, at in found.items() if not wanted[key].text}
        keep, dropped = self.complete(numeric)
        selection = Selection({key: array[keep] for key, array in arrays.items()})
        selection.rows, selection.kept, selection.dropped = self.rows[keep], np.flatnonzero(keep), dropped
        selection.names = {key: self.names[at] for key, at in found.items()}
        selection.units = {key: self.unit(at) for key, at in found.items()}
        return selection

    def complete(self, arrays: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
        """The mask of rows with no NaN in these named arrays, and the counts of dropped rows by cause."""
        keep, dropped = np.ones(len(self), bool), dict(self.dropped)
        for name, array in arrays.items():
            missing = np.isnan(array) & keep
            keep &= ~missing
            if not keep.any():
                raise InputError(
                    f"{self.name}: no row is left, as {name!r} holds only dummies or blanks there."
                )
            if count := int(missing.sum()):
                dropped[f"missing {name}"] = count
                first = self.rows[missing][0]
                warn(f"{self.name}: dropped {count:,} row(s) with no value of {name!r} (first: row {first}).")
        return keep, dropped

    def parse(self, index: int, *, angles: bool) -> np.ndarray:
        """A column as float64, with no unit converted and no number taken for a dummy."""
        values = self._body.numbers(index)
        stored = isinstance(self._body, Columns)
        if values is not None and (stored or values.dtype == np.int64 or self._fraction["."]):
            return values.astype(np.float64)

        def refuse(at: int, cell: str, why: str) -> NoReturn:
            where = f"{self.name}, row {self.rows[at]}, column {self.names[index][:60]!r}"
            raise InputError(f"{where}: {cell[:40]!r} {why}.")

        return cells.parse(
            lambda: (piece.tolist() for piece in self._text(index)),
            self.sample(index),
            fraction=self._fraction,
            blanks=self._blanks,
            angles=angles,
            refuse=refuse,
        )

    def factor(self, index: int, symbol: str) -> float:
        """What turns a column into the unit `symbol`. A unit of another dimension is an error."""
        wanted, label, name = units.unit(symbol), self.labels[index], self.names[index]
        if wanted is None:
            raise ValueError(f"Unknown unit {symbol!r}")
        if label.unit and label.unit.dimension == wanted.dimension:
            return label.unit.factor / wanted.factor
        if label.unit and label.unit.symbol == "ms" and wanted.dimension == "speed":  # "vp_ms"
            return 1 / wanted.factor
        if wanted.dimension == "angle" and label.stated.upper() in ("N", "S", "E", "W"):  # "Longitude (W)"
            return 1 / wanted.factor
        remedy = f"If that is wrong, pass {text.unit_hint(name)}."
        # The last letter of "MGA_E" or "v_s", and the "min" of "depth_min", are seldom units.
        if label.unit and (label.stated or label.unit.symbol not in ("Eötvös", "T", "s", "min")):
            raise InputError(
                f"{self.name}: {name!r} is in {label.unit.symbol}, but {symbol} is needed. {remedy}"
            )
        if label.stated:
            warn(f"{self.name}: {label.stated!r} is no known unit; {name!r} is read as {symbol}. {remedy}")
        return 1.0


def _decimal_marks(sample: list[str], delimiter: str, name: str) -> dict[str, bool | None]:
    """For each mark, whether "1.234" or "1,234" is a fraction in this file; None if it cannot be told."""
    if (said := text.hints().decimal) is not None:
        return {".": said == "point", ",": said == "comma"}
    decimal, grouping = cells.marks(sample)
    if grouping & {".", ","}:
        return {mark: mark not in grouping for mark in ".,"}
    if "," in decimal:
        return {".": True if "." in decimal else None, ",": True}
    if "." in decimal:
        return {".": True, ",": False if delimiter == "," else None}
    if delimiter == ";" and (cell := next((c for c in sample if "." in c and cells.numeric(c)), None)):
        remedy = f"If its point marks thousands, pass {text.hint('decimal', 'comma')}."
        warn(f"{name}: {cell} is taken as a fraction. {remedy}")
    return {".": True, ",": True if delimiter == ";" else None}


def read_table(path: Path | str) -> Table:
    """Read any table. Bad input raises `InputError`, with the cause, the row and the flag that settles it."""
    text.require_file(path)
    layout = gdf2.read_package(Path(path))
    return Table(layout, str(path)) if layout else parse_table(text.read_bytes(path), str(path))


def parse_table(content: bytes | str, name: str) -> Table:
    """The table in what `text.read_bytes` or `text.read_text` gave. `name` is for messages."""
    if isinstance(content, bytes) and parquet.is_parquet(content):
        return Table(parquet.read_layout(content, name), name)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        layout = gdf2.read_zipped(content, name)
        return Table(layout or find_layout(xlsx.read_lines(content, name), name, delimiter=SEP), name)
    lines = split_lines(content if isinstance(content, str) else text.decode(content, name))
    return Table(find_layout(lines, name), name)
