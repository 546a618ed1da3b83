"""What the readers of instruments' and agencies' text formats share."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.tables import cells
from jaxinv.io.tables.layout import Layout
from jaxinv.io.tables.rows import TOTAL
from jaxinv.io.tables.table import Table

Record = tuple[int, list[str]]  # a line of the file, from 1, and its cells
OPENING = 20_000  # the characters in which a format must show itself


def delimiter(heading: str) -> str:
    """What stands between the names in a row of headings. A spreadsheet may have changed the format's own."""
    return next((mark for mark in "\t;," if heading.count(mark) > 2), " ")


def without_cut_row(records: list[Record], content: str, name: str, dropped: dict[str, int]) -> list[Record]:
    """Leave out a last row that is shorter than all of those before it, if no line end follows it."""
    if len(records) < 2 or content.count("\n") >= records[-1][0]:
        return records
    *before, last = [(len(row), len(row[-1])) for _, row in records[-20:]]
    if last >= min(before):
        return records
    warn(f"{name}, row {records[-1][0]}: the last row is cut off and is left out.")
    dropped["cut-off last row"] = 1
    return records[:-1]


def leave_out(rows: list[int], cause: str, name: str, dropped: dict[str, int]) -> None:
    """Count these lines of the file among the `dropped`, and warn of them."""
    if rows:
        dropped[cause] = len(rows)
        warn(f"{name}: left out {len(rows)} row(s) {cause} (first: row {rows[0]}).")


def only_readings(found: list[Record], name: str, dropped: dict[str, int]) -> list[Record]:
    """Leave out the rows that someone has added in a spreadsheet: units, and totals."""
    added = [row for row, held in found if TOTAL.fullmatch(held[0]) or not re.search(r"\d", "".join(held))]
    leave_out(added, "of units or totals", name, dropped)
    unwanted = set(added)
    return [record for record in found if record[0] not in unwanted]


def check_width(record: Record, width: int, name: str, *, least: int | None = None) -> None:
    """Refuse a row with more than `width` cells, or with fewer than `least`, which is by default the same."""
    row, held = record
    if len(held) != width and not (least or width) <= len(held) <= width + held[width:].count(""):
        raise InputError(
            f"{name}, row {row}: {len(held)} cell(s) where the table has {width}: {' '.join(held)[:60]!r}. "
            "Mend or remove the row."
        )


def as_written(names: Sequence[str], records: Sequence[Record], name: str) -> Table:
    """The records under the format's own headings, to take numbers and times from. Short rows are filled."""
    if not records:
        raise InputError(f"{name} holds no rows of data.")
    blanks = [""] * len(names)
    lines = [cells.SEP.join((held + blanks)[: len(names)]) for _, held in records]
    return Table(Layout(list(names), lines, np.array([row for row, _ in records])), name, final=False)


def label(cell: str) -> str:
    """A station's or a line's label without idle zeros: "12" for "12.0000000", and "12N" for "012.000N"."""
    number = re.fullmatch(r"([+-]?\d{1,12}(?:[.,]\d*)?) ?([NSEW]?)", cell, re.I | re.ASCII)
    return f"{text.to_float(number[1]) + 0:.15g}{number[2].upper()}" if number else cell


def dated(moments: np.ndarray) -> dict[str, np.ndarray]:
    """The columns "date" and "time". The second holds the whole timestamp."""
    return {"date": moments.astype("datetime64[D]"), "time": moments}


def hours(values: np.ndarray) -> np.ndarray:
    """Hours as timedelta64[ms], with NaT for NaN."""
    return np.rint(values * 3.6e6).astype("timedelta64[ms]")


def survey_table(
    source: Table, columns: Mapping[str, np.ndarray], dropped: dict[str, int], comments: Sequence[str] = ()
) -> Table:
    """A table with the rows of `source`, of those `columns` that hold anything."""
    held = {
        heading: values
        for heading, values in columns.items()
        if (values != "" if values.dtype == object else ~np.isnan(values)).any()
    }
    if not held:
        raise InputError(f"{source.name} holds only blanks and dummies.")
    layout = Layout(list(held), [], source.rows, comments=list(comments), dropped=dropped)
    layout.arrays = list(held.values())
    return Table(layout, source.name)
