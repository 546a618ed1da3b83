"""When each reading was taken, and the record of a magnetic base station."""

import dataclasses
import re
from collections.abc import Iterable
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
    notes: list[str] = dataclasses.field(default_factory=list)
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
    if (
        clock.times is not None
        and np.nanmin(moments) < np.datetime64("1800")
        and (days := _days(clock.times)).any()
    ):
        clock.times = clock.times + 86.4e6 * days
        clock.notes.append(
            f"The clock starts over {days[-1]} time(s), each of which is taken to begin the next day."
        )
    return clock


def _days(times: np.ndarray) -> np.ndarray:
    """For times of day alone: the day of each row, where the clock runs through the same hours again."""
    days, known = np.zeros(times.size, int), np.flatnonzero(np.isfinite(times))
    restarts = np.flatnonzero(np.diff(times[known]) < -3.6e6) + 1
    if restarts.size > max(1, known.size / 20):  # rows in no order
        return days
    seen: list[np.ndarray] = []
    for rows in np.split(known, restarts):
        own = times[rows]
        # Lines of one day that are merely listed out of order share no hours.
        if any(
            min(own.max(), other.max()) - max(own.min(), other.min()) > 0.5 * np.ptp(own)
            and _interleaved(own, other)
            for other in seen
        ):
            days[rows[0] :] += 1
            seen = []
        seen.append(own)
    return days


def _interleaved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether most of the `first` times lie among the `second`, and not in its gaps."""
    ordered = np.sort(second)
    after = np.clip(np.searchsorted(ordered, first), 1, ordered.size - 1)
    usual = max(np.quantile(np.diff(ordered), 0.9), 1e3) if ordered.size > 1 else 0
    return bool(np.mean(ordered[after] - ordered[after - 1] <= 3 * usual) > 0.5)


def base_columns(table: Table, taken: Iterable[int]) -> list[int]:
    """The columns, but for those `taken`, that are named as a base station's field."""
    spelled = (re.sub(r"[\W_]|nt$", "", "".join(label.words)) for label in table.labels)
    named = [
        at
        for at, name in enumerate(spelled)
        if re.fullmatch(r"(mag|tmi)?(base|diurnal)(station)?(mag|tmi|field)?", name)
    ]
    return [
        at
        for at in named
        if at not in taken and table.is_numeric(at) and "magdiurnal" not in "".join(table.labels[at].words)
    ]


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
    found = base_columns(table, clock.columns.values())[:1] or roles.values(table, free, "magnetic")
    found = found or [at for at in free if roles.kind(table, at) == "magnetic" or words[at] & {"base", "f"}]
    index = table.only(
        found or roles.leftovers(table, free), "base station's field", None, example="total_field"
    )
    assert index is not None
    values = table.numbers(index, "nT", suspects=cells.HIGH_SUSPECTS)
    # A magnetometer that has lost its lock writes zeros or nonsense, and no storm moves the field so far.
    values[np.abs(values - np.nanmedian(values[values != 0] if values.any() else values)) > 3000] = np.nan
    keep, _ = table.complete({table.names[index]: values, "time": clock.times})
    if keep.sum() < 2:
        raise InputError(f"{table.name}: a {argument('base')} record needs at least two readings.")
    times, order = clock.times[keep], np.argsort(clock.times[keep], kind="stable")
    return times[order].astype(np.int64).astype("datetime64[ms]"), values[keep][order]
