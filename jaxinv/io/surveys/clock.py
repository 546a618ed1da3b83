"""When each reading was taken, and the record of a magnetic base station."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.core.types import PathLike
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.observations import read_stations
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table
from jaxinv.io.tables.times import parse_date, read_times


@dataclasses.dataclass
class Clock:
    """The times of a table's rows, as milliseconds from 1970 with NaN for blanks; None if it has none."""

    times: np.ndarray | None = None
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    fault: str = ""  # why a column that looked like times was not read
    given: Any = None  # one date for the whole survey


def read_clock(table: Table, date: Any, time: str | None) -> Clock:
    """Columns that were only recognised may fail without an error, since most fits need no times."""
    clock, named = Clock(), {}
    if date is not None and str(date).lower() != "none":
        # A year is no column's number.
        if isinstance(date, str) and not (date[:4].isdigit() and date not in table.names):
            named["date"] = table.index(date, "--date")
        else:
            clock.given = parse_date(date)
    if time is not None and time.lower() != "none":
        named["time"] = table.index(time, "--time")
    found = {
        role: roles.named(table, role) for role, said in (("date", date), ("time", time)) if said is None
    }
    every = {role: indices[0] for role, indices in found.items() if indices} | named
    dates_alone = {role: at for role, at in every.items() if role == "date" or role in named}
    for columns in (every, dates_alone, named):
        if not columns:
            continue
        try:
            moments = read_times(table, columns.get("date"), columns.get("time"))
        except InputError as error:
            if columns == named:
                raise
            clock.fault = clock.fault or str(error)
            continue
        if not np.isnat(moments).all():
            clock.times, clock.columns = (
                np.where(np.isnat(moments), np.nan, moments.astype(np.int64)),
                columns,
            )
        break
    return clock


def moments(times: np.ndarray | None, given: Any, count: int) -> np.ndarray | None:
    """The milliseconds of a `Clock` as datetime64. A `given` date becomes the first day."""
    if times is None or np.isnan(times).all():
        return None if given is None else np.full(count, given)
    result = np.nan_to_num(times).astype(np.int64).astype("datetime64[ms]")
    result[np.isnan(times)] = np.datetime64("NaT", "ms")
    if given is not None:
        result += given.astype("datetime64[D]") - np.nanmin(result).astype("datetime64[D]")
    return result


def read_base(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The times and the total field in nT of a base station or an observatory, in order of time."""
    table = read_stations(Path(path))[0]
    clock = read_clock(table, None, None)
    if clock.times is None or "time" not in clock.columns and np.unique(clock.times).size < len(table) / 2:
        raise InputError(
            clock.fault
            or f"{table.name}: a base station's record needs a column headed 'time'. {table.listing()}"
        )
    free = [at for at in range(len(table.names)) if at not in clock.columns.values()]
    words = [set(label.words) for label in table.labels]
    found = roles.values(table, free, "magnetic") or [
        at for at in free if roles.kind(table, at) == "magnetic" or words[at] & {"base", "diurnal", "f"}
    ]
    index = table.only(
        found or roles.leftovers(table, free), "base station's field", None, example="total_field"
    )
    assert index is not None
    values = table.numbers(index, "nT", suspects=cells.HIGH_SUSPECTS)
    keep, _ = table.complete({table.names[index]: values, "time": clock.times})
    if keep.sum() < 2:
        raise InputError(f"{table.name}: a {argument('base')} record needs at least two readings.")
    times, order = clock.times[keep], np.argsort(clock.times[keep], kind="stable")
    return times[order].astype(np.int64).astype("datetime64[ms]"), values[keep][order]
