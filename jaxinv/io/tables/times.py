"""Dates and times of day in a table, in the forms that instruments, agencies and spreadsheets write."""

import contextlib
import dataclasses
import datetime
import re
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxinv.core.errors import InputError, argument
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.tables.table import Table

NO_DATE = np.datetime64("1677-12-01", "ms")
"""The day given to times that have no date."""

# Everything here is float64 milliseconds, from 1970 or from midnight, with NaN for blanks.
_HOUR, _DAY = 3_600_000.0, 86_400_000.0
_EXCEL_1970, _JULIAN_1970 = 25_569, 2_440_587.5  # the first day of 1970 in these counts of days
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ORDERS = {"ymd": "year/month/day", "dmy": "day/month/year", "mdy": "month/day/year"}
_SCALES = {"ms": 1.0, "s": 1e3, "min": 6e4, "h": _HOUR, "day": _DAY}
_FORM_WORDS = {
    "h": "hour hours hr hrs dechour dechours",
    "s": "sec secs second seconds sod",
    "unix": "unixtime posix",
    "year": "decyear decimalyear",
}

# These match the shape of a cell: its text in lower case, with 0 for each digit.
_CLOCK = (
    r"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?)(?:[.,](?P<fraction>0+))?)? ?(?P<half>[ap]m)?"
    r" ?(?:z|ut|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?)?"
)
_DATES = (
    r"(?P<a>0{1,4})[-/. ](?P<b>00?)[-/. ](?P<c>0{1,4})",
    r"(?P<day>00?)[-/. ]*(?P<name>[a-z]{3,9})[-/., ]*(?P<year>0000|00)",
    r"(?P<name>[a-z]{3,9})[-/. ]+(?P<day>00?)[-/, ]+(?P<year>0000|00)",
    r"(?P<year>0000)[-/. ]*(?P<name>[a-z]{3,9})[-/. ]*(?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
)
_SHAPES = (
    *(rf"{date}(?:(?:t|,? +|_){_CLOCK})?" for date in _DATES),
    rf"{_DATES[-1]}[t_ ](?P<hour>00)(?P<minute>00)(?P<second>00)(?:\.(?P<fraction>0+))?z?",
    _CLOCK,
    r"(?P<hour>00?)\.(?P<minute>00)\.(?P<second>00)\.(?P<fraction>0+)",
)
_WIDEST = 48  # characters, in any of these shapes


@dataclasses.dataclass
class _Column:
    """A column of a table, and the form that its name, its unit or the user states."""

    table: Table
    index: int

    @property
    def form(self) -> str | None:
        """One of `text.TIME_FORMS`."""
        label = self.table.labels[self.index]
        named = units.words(self.table.names[self.index])
        for words in (units.words(label.stated), named):
            letters = re.sub(r"(.)\1+", r"\1", "".join(words))  # "dd/mm/yyyy" becomes "dmy"
            if order := next((order for order in _ORDERS if order in letters), None):
                return order
            if clock := re.search("hhmm(ss)?", "".join(words)):
                return clock[0]
            for form in ("unix", "excel", *text.TIME_FORMS):
                if {form, *_FORM_WORDS.get(form, "").split()} & set(words):
                    return form
        return label.unit.symbol if label.unit and label.unit.symbol in _SCALES else None

    def is_padded(self, digits: int) -> bool:
        """Whether leading zeros fill its numbers to so many digits."""
        wholes = [re.split("[.,]", cell)[0] for cell in self.table.sample(self.index) if cell[:1].isdigit()]
        return {len(whole) for whole in wholes} == {digits} and any(whole[0] == "0" for whole in wholes)

    def refuse(self, at: int, why: str) -> NoReturn:
        table, cell = self.table, self.table.text(self.index)[at]
        where = f"{table.name}, row {table.rows[at]}, column {table.names[self.index][:60]!r}"
        raise InputError(f"{where}: {cell[:40]!r} {why}.")

    def ask(self, at: int, meanings: dict[str, str]) -> NoReturn:
        """Refuse a cell that has several meanings, each under the form that selects it."""
        hints = " or ".join(text.unit_hint(self.table.names[self.index], form) for form in meanings)
        self.refuse(at, f"may be {' or '.join(meanings.values())}. Say which with {hints}")

    def require(self, good: np.ndarray, why: str) -> None:
        if not good.all():
            self.refuse(int(np.argmin(good)), why)


def read_times(table: Table, date: int | None, time: int | None) -> np.ndarray:
    """The moment of each row as datetime64[ms], with NaT for blanks. Times with a zone become UTC.

    `date` and `time` are indices of columns, and either may hold whole timestamps. A time of day without a date
    falls on `NO_DATE`, or on the following days once it has passed midnight.
    """
    if date is None and time is None:
        raise ValueError("Give a date column, a time column or both.")
    days = clock = None
    if time is not None:
        days, clock = _read(_Column(table, time), is_date=date == time, dated=date is not None)
    if days is None and date is not None:
        days, own_clock = _read(_Column(table, date), is_date=True, dated=True)
        if clock is None or np.isnan(clock).all():
            clock = own_clock
        elif days is not None:
            # Field sheets give the date on a day's first row only.
            last = np.maximum.accumulate(np.where(np.isnan(days), 0, np.arange(days.size)))
            days = np.where(np.isnan(clock), days, days[last])
            clock = _past_midnight(clock, days)
    if days is None:
        assert clock is not None
        total = _past_midnight(clock, None) + NO_DATE.astype(np.int64)
    else:
        total = days if clock is None else days + clock
    moments = np.rint(np.nan_to_num(total)).astype(np.int64).astype("datetime64[ms]")
    moments[np.isnan(total)] = np.datetime64("NaT", "ms")
    return moments


def parse_date(value: str | float | datetime.date | np.datetime64) -> np.datetime64:
    """A date that the user gives, as datetime64[ms]. A month or a whole year stands for its middle."""
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    given = str(value).strip()
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"[12]\d{3}[.,]\d+", given):
            return np.datetime64(round(_years(np.array([text.to_float(given)]))[0]), "ms")
        spelled = re.sub(r"\b(\d)\b", r"0\1", given.replace("/", "-")) if len(given) <= 10 else given
        if re.fullmatch(r"[12]\d{3}(-\d\d)?", spelled):
            period = np.datetime64(spelled)
            following = period + (np.timedelta64(1, "M") if "-" in spelled else np.timedelta64(1, "Y"))
            start, end = period.astype("datetime64[ms]"), following.astype("datetime64[ms]")
            return start + (end - start) // 2
        moment = datetime.datetime.fromisoformat(spelled)
        if moment.tzinfo:
            moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
        return np.datetime64(moment, "ms")
    raise InputError(
        f"{argument('date', given)} is not a date. Write it as 2019-05-21, 2019-05, 2019 or 2019.4."
    )


_Parts = tuple[np.ndarray | None, np.ndarray | None]  # midnights, and times from them; None if there are none


def _read(column: _Column, *, is_date: bool, dated: bool) -> _Parts:
    """`is_date` tells that the column is given as the date, and `dated` that some column is."""
    table, index = column.table, column.index
    if (moments := table.timestamps(index)) is not None:
        return _split(np.where(np.isnat(moments), np.nan, moments.astype(np.int64)))
    if not table.is_numeric(index):
        return _spelled(column, is_date)
    values = table.numbers(index)
    if np.isnan(values).all():
        return (values, None) if is_date else (None, values)
    stated = f"{table.labels[index].stated} {table.names[index]}"
    if since := re.search(r"(?i)\b(millisec|sec|min|hour|day)\w*[ _]since[ _](\d{4}-[\d:T. -]+)", stated):
        scale = {"millisec": 1.0, "sec": 1e3, "min": 6e4, "hour": _HOUR, "day": _DAY}[since[1].lower()]
        with text.refuse_errors(f"{table.name}: {since[0]!r} names no date", (ValueError,)):
            return _split(values * scale + pd.Timestamp(since[2]).as_unit("ms").asm8.astype(np.int64))
    if is_date or column.form in ("unix", "excel", "year", *_ORDERS) or np.nanmedian(values) > 1e8:
        return _split(_numbered_dates(column, values))
    return None, _numbered_clock(column, values, dated)


def _split(moments: np.ndarray) -> _Parts:
    days = np.floor(moments / _DAY) * _DAY
    return days, moments - days


def _past_midnight(clock: np.ndarray, days: np.ndarray | None) -> np.ndarray:
    """Add a day wherever the clock starts again, unless the dates do that themselves."""
    known = np.flatnonzero(~np.isnan(clock if days is None else clock + days))
    steps = np.diff(clock[known])
    runs = [(0, len(known))]
    if days is not None:
        # A flight keeps the date of its start. Only a step of under an hour across midnight shows that.
        crossings, changes = steps < _HOUR - _DAY, np.diff(days[known])
        if (changes[crossings] == _DAY).any():
            return clock
        edges = np.r_[0, np.flatnonzero(changes) + 1, len(known)]
        crossed = np.unique(np.searchsorted(edges, np.flatnonzero(crossings & (changes == 0)), "right"))
        runs = [(edges[run - 1], edges[run]) for run in crossed]
    turns = (steps < -_DAY / 2).astype(int) - (steps > _DAY / 2)
    clock = clock.copy()
    for start, stop in runs:
        passed = np.cumsum(turns[start : stop - 1])
        clock[known[start + 1 : stop]] += _DAY * (passed - np.minimum.accumulate(np.minimum(passed, 0)))
    return clock


def _calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each day; NaN if there is no such day. Two-digit years run from 1950 to 2049."""
    year = np.where(year < 50, year + 2000, np.where(year < 100, year + 1900, year))
    good = (year >= 1700) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("1700-01", "2200-02", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
    months = np.where(good, (year - 1700) * 12 + month - 1, 0).astype(int)
    days = firsts[months] + day - 1
    return np.where(good & (days < firsts[months + 1]), days * _DAY, np.nan)


def _years(values: np.ndarray) -> np.ndarray:
    """Decimal years."""
    whole, one = np.floor(values), np.ones_like(values)
    start, end = _calendar(whole, one, one), _calendar(whole + 1, one, one)
    return start + (values - whole) * (end - start)


def _in_order(order: str, parts: list[np.ndarray]) -> np.ndarray:
    return _calendar(*(parts[order.index(letter)] for letter in "ymd"))


def _choose_order(column: _Column, options: dict[str, np.ndarray], present: np.ndarray) -> np.ndarray:
    """The days under the one order of day, month and year that fits all the rows `present`."""
    if (form := column.form) in options:
        options = {form: options[form]}
    valid = {order: days for order, days in options.items() if not np.isnan(days[present]).any()}
    if not valid:
        best = min(options, key=lambda order: np.isnan(options[order]).sum())
        wrong = np.isnan(options[best]) & present
        column.refuse(int(wrong.argmax()), f"is not a date in the order {_ORDERS[best]}. Correct it")
    first, *others = valid.values()
    for other in others:
        if (differ := (first != other) & present).any():
            column.ask(int(differ.argmax()), {order: _ORDERS[order] for order in valid})
    return first


def _digit_groups(values: np.ndarray, *lengths: int) -> list[np.ndarray]:
    """Cut numbers into a leading part and groups of so many digits. The last keeps any fraction."""
    groups = []
    for length in reversed(lengths):
        leading = np.floor(values / 10**length)
        groups.append(values - leading * 10**length)
        values = leading
    return [values, *reversed(groups)]


def _numbered_dates(column: _Column, values: np.ndarray) -> np.ndarray:
    """Dates and timestamps that are written as one number, told apart by their size."""
    values = np.where(values == 0, np.nan, values)  # as loggers write before they know the date
    present, form = ~np.isnan(values), column.form
    if not present.any():
        return values
    usual, whole = np.median(values[present]), not (values[present] % 1).any()
    if form == "excel":
        moments = (values - _EXCEL_1970) * _DAY
    elif form == "year" or (1700 <= usual < 2200 and form not in _ORDERS):
        moments = _years(values + 0.5 * whole)
    elif form != "unix" and (1.9e13 < usual < 2.1e13 or 1.9e11 < usual < 2.1e11):
        *date, hour, minute, second = _digit_groups(values * (100 if usual < 1e12 else 1), 2, 2, 2, 2, 2)
        moments = _calendar(*date) + _clock(hour, minute, second)
    elif form == "unix" or usual > 1e8:  # in seconds, milliseconds, microseconds or nanoseconds
        if "gps" in column.table.names[column.index].lower() and form != "unix" and usual < 1.6e9:
            remedy = (
                f"If they count from 1970, pass {text.unit_hint(column.table.names[column.index], 'unix')}"
            )
            why = "may be seconds from 1970 or from 1980. If from 1980, head it 'seconds since 1980-01-06'"
            column.refuse(int(present.argmax()), f"{why}. {remedy}")
        moments = values * next((scale for scale in (1e3, 1.0, 1e-3) if usual * scale < 5e12), 1e-6)
    elif 2.4e6 < usual < 2.5e6:
        moments = (values - _JULIAN_1970) * _DAY
    elif 1.9e6 < usual < 2.1e6 and form not in _ORDERS and (values[present] % 1000 < 367).all():
        year, day = _digit_groups(values, 3)
        moments = _years(year) + (day - 1) * _DAY
    elif usual > 1e6:
        day, fraction = np.floor(values), values % 1
        options = {o: _in_order(o, _digit_groups(day, 2, 2 if o == "ymd" else 4)) for o in _ORDERS}
        moments = _choose_order(column, options, present) + fraction * _DAY
    else:
        moments = _short_dates(column, values, whole)
    plausible = (moments > -8.5e12) & (moments < 7.2e12)  # from 1700 to 2200
    column.require(plausible | ~present, "is not a date in the form of the other rows. Correct it")
    return moments


def _short_dates(column: _Column, values: np.ndarray, whole: bool) -> np.ndarray:
    """Numbers of up to six digits: yymmdd, or Excel's count of days."""
    present = ~np.isnan(values)
    first, known = int(present.argmax()), values[present]
    options = {order: _in_order(order, _digit_groups(values, 2, 2)) for order in _ORDERS}
    if column.form in _ORDERS:
        return _choose_order(column, options, present)
    fits = [order for order, days in options.items() if whole and not np.isnan(days[present]).any()]
    padded = column.is_padded(6)
    if known.min() > 10_000 and known.max() < 55_000 and not padded:  # from 1927 to 2050
        if "ymd" in fits:
            column.ask(first, {"ymd": "yymmdd", "excel": "a date of Excel"})
        return (values - _EXCEL_1970) * _DAY
    if not whole or (known.max() < 10_000 and not padded):
        column.refuse(first, "is not a date. Write dates as 2019-05-21")
    if "ymd" not in fits:
        return _choose_order(column, options, present)
    # Successive days of ddmmyy, as satellite receivers write it, would be read as successive years.
    spans = {order: np.ptp(options[order][present]) for order in fits}
    if rivals := [order for order in fits if 10 * spans[order] < spans["ymd"] > 300 * _DAY]:
        column.ask(first, {order: _ORDERS[order] for order in ("ymd", *rivals)})
    return options["ymd"]


def _clock(hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The time from midnight; NaN if it is none. Some clocks run on past 24, and 59.96 s is rounded to 60."""
    good = (hour >= 0) & (hour < 48) & (minute < 60) & (second <= 60)
    return np.where(good, hour * _HOUR + minute * 6e4 + second * 1e3, np.nan)


def _numbered_clock(column: _Column, values: np.ndarray, dated: bool) -> np.ndarray:
    """Times of day that are written as one number."""
    present = ~np.isnan(values)
    form = column.form or _clock_form(column, values)
    if form in _SCALES:
        clock = values * _SCALES[form]
    else:
        clock = _clock(*_digit_groups(values * (100 if form == "hhmm" else 1), 2, 2))
    good = (clock >= 0) & (clock < 2 * _DAY) if dated else np.abs(clock) < 3650 * _DAY
    remedy = f"If that is not its form, pass {text.unit_hint(column.table.names[column.index], 'FORM')}"
    column.require(good | ~present, f"is not a time of day in {form}. {remedy} with hhmmss, hhmm, s or h")
    return clock


def _clock_form(column: _Column, values: np.ndarray) -> str:
    """The form that the values themselves prove."""
    first, known = int(np.isnan(values).argmin()), values[~np.isnan(values)]
    low, high, whole = known.min(), known.max(), not (known % 1).any()
    if column.is_padded(6) and not np.isnan(_clock(*_digit_groups(known, 2, 2))).any():
        return "hhmmss"
    if high <= 1:
        column.ask(first, {"day": "a fraction of the day", "h": "hours", "s": "seconds"})
    if high < 30:
        if whole or low == 0:
            column.ask(first, {"h": "hours", "s": "seconds"})
        return "h"
    finer_than_milliseconds = np.abs(known * 1e3 - np.rint(known * 1e3)).max() > 0.01
    if finer_than_milliseconds and high - low < 400 and (1900 < low < 2100 or 10_000 < low < 55_000):
        rival = {"year": "a decimal year"} if low < 2100 else {"excel": "a date of Excel"}
        column.ask(first, rival | {"s": "seconds"})
    # Of seconds that are taken for hhmmss, two in three have 60 or more in the minutes or the seconds.
    distinct = pd.unique(np.floor(known))
    fitting = np.mean(~np.isnan(_clock(*_digit_groups(distinct, 2, 2))))
    minutes = len(pd.unique(distinct // 100))
    enough = minutes >= 12 or (minutes > 1 and len(distinct) > 61)
    if fitting < (0.95 if enough else 1):
        return "s"
    if high < 2400 and whole:
        column.ask(first, {"hhmm": "hhmm", "hhmmss": "hhmmss", "s": "seconds"})
    if not enough and high < 100_000:
        column.ask(first, {"hhmmss": "hhmmss", "s": "seconds of the day"})
    return "hhmmss"


def _spelled(column: _Column, is_date: bool) -> _Parts:
    """Dates and times with separators."""
    fields, present = _fields(column)
    blank = np.full(len(present), np.nan)
    if not present.any():
        return (blank, None) if is_date else (None, blank)
    days = clock = None
    if "year" in fields:
        days = _calendar(fields["year"], fields["month"], fields["day"])
    if "a" in fields:
        parts = [fields[key] for key in "abc"]
        options = {order: _in_order(order, parts) for order in _ORDERS}
        for order in ("dmy", "mdy"):  # a year of four digits in front leaves no doubt
            options[order] = np.where(parts[0] > 99, options["ymd"], options[order])
        may_be_clock = not is_date and "hour" not in fields and column.form not in _ORDERS
        if may_be_clock and np.nanmax(parts) < 61 and "." in "".join(column.table.sample(column.index)):
            fields = dict(zip(("hour", "minute", "second"), parts))  # "10.15.30"
        else:
            ordered = _choose_order(column, options, ~np.isnan(parts[0]))
            days = ordered if days is None else np.where(np.isnan(ordered), days, ordered)
    if days is not None or is_date:
        column.require(~np.isnan(blank if days is None else days) | ~present, "is not a date. Correct it")
    if "hour" in fields:
        timed = ~np.isnan(fields["hour"])
        hour, minute, second, fraction, zone = (
            np.nan_to_num(fields[key]) if key in fields else np.zeros(len(timed))
            for key in ("hour", "minute", "second", "fraction", "zone")
        )
        clock = _clock(hour, minute, second) + 1e3 * fraction - zone
        column.require(~np.isnan(clock), "is not a time of day. Correct it")
        if days is None:
            clock[~timed] = np.nan
    return days, clock


def _fields(column: _Column) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The numbers in each cell under the names that `_SHAPES` gives them, and which cells are not blank.

    Cells of one shape have their digits in the same places, so a pattern is matched only once for all of them.
    """
    cells = column.table.text(column.index)
    try:
        encoded = cells.astype(f"S{_WIDEST}")
    except UnicodeEncodeError:
        encoded = np.array([cell.encode("ascii", "replace") for cell in cells], f"S{_WIDEST}")
    characters = encoded.view(np.uint8).reshape(len(cells), _WIDEST)
    digits = characters - np.uint8(ord("0"))
    shapes = characters - digits * (digits < 10)
    hashes = shapes.view(np.uint64) @ np.random.default_rng(0).integers(
        2**62, size=_WIDEST // 8, dtype=np.uint64
    )
    codes, distinct = pd.factorize(hashes)
    fields: dict[str, np.ndarray] = {}
    present = np.ones(len(cells), bool)
    for code in range(len(distinct)):
        rows = np.flatnonzero(codes == code)
        shape = shapes[rows[0]].tobytes().rstrip(b"\0").decode().lower()
        match = next(filter(None, (re.fullmatch(pattern, shape) for pattern in _SHAPES)), None)
        found = _numbers(match, digits if len(distinct) == 1 else digits[rows]) if match else None
        if found is None:
            present[rows] = False
            for cell in pd.unique(cells[rows]):
                if not (column.table.is_blank(cell) or cell == "NaT"):
                    remedy = text.hint("dummies", [cell[:20]], flag=f"--dummy {cell[:20]!r}")
                    why = "is not a date or a time such as 2019-05-21 or 13:05:20"
                    column.refuse(int((cells == cell).argmax()), f"{why}. If it marks a blank, pass {remedy}")
        for key, values in (found or {}).items():
            if key not in fields:
                fields[key] = np.full(len(cells), np.nan)
            fields[key][rows] = values
    return fields, present


def _numbers(match: re.Match[str], digits: np.ndarray) -> dict[str, np.ndarray] | None:
    """The fields of the cells that have the shape of `match`. None if its month is not known."""
    groups = {key: part for key, part in match.groupdict().items() if part}
    found = {}
    for key, part in groups.items():
        if part[0] == "0":
            found[key] = digits[:, slice(*match.span(key))] @ 10.0 ** np.arange(len(part))[::-1]
    if "name" in groups:
        months = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(groups["name"])]
        if not months:
            return None
        found["month"] = np.full(len(digits), months[0])
    if "fraction" in groups:
        found["fraction"] /= 10.0 ** len(groups["fraction"])
    if "half" in groups:
        found["hour"] = found["hour"] % 12 + 12 * (groups["half"] == "pm")
    if "sign" in groups:
        offset = found.pop("zone_hour") * _HOUR + found.pop("zone_minute", 0) * 6e4
        found["zone"] = offset if groups["sign"] == "+" else -offset
    return found
