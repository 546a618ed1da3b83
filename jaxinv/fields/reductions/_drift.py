"""A gravimeter's drift, from the stations that were visited again."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn

if TYPE_CHECKING:
    from jaxinv.io.surveys.record import Survey

_BREAK = 6.0  # hours without a reading, after which the meter may have been moved or shut down
_FASTEST = 0.3  # mGal an hour; a spring's drift and the tide together stay well under it
_SCATTER = 30.0  # metres by which a gravimeter's own receiver may misplace a station


def has_clock(times: np.ndarray) -> bool:
    """Whether every reading has a time, and these are more than dates."""
    days = times.astype("datetime64[D]")
    return not np.isnat(times).any() and np.unique(times).size > np.unique(days).size


def of(survey: "Survey", base: str | None, notes: list[str]) -> np.ndarray:
    """The drift at each reading: linear in time between the visits to a base, and zero at the first of them."""
    readings, timed = _readings(survey)
    visits = readings.groupby("visit").agg(
        site=("site", "first"),
        day=("day", "first"),
        name=("name", "first"),
        row=("row", "first"),
        hour=("hour", "mean"),
        level=("value", "median"),
    )
    repeats = visits[visits.groupby("site").site.transform("size") > 1]
    if base is not None:
        named = visits[visits.name.map(_key) == _key(base)]
        if named.empty:
            raise InputError(f"{argument('drift', base)} names no station of {survey.name}.")
        if (repeats := repeats[repeats.site == named.site.mode()[0]]).empty:
            raise InputError(f"The base station {base!r} was visited only once, so it gives no drift.")
    if repeats.empty:
        warn("No station was visited twice, so the gravimeter's drift was not corrected.")
        return np.zeros(survey.rows.size)
    if not timed:
        cause = survey._time_fault or f"Name their column with {argument('--time')}."
        if survey.times is not None and "time" in survey.columns:
            cause = f"Fill the blanks of {survey.columns['time']!r}."
        warn(
            f"Not all readings have a time, so the drift is spread evenly over the rows between visits. {cause}"
        )
    ties = repeats[repeats.site == repeats.site.mode()[0]]
    if _in_no_loop(visits, ties).sum() > _in_no_loop(visits, repeats).sum():  # the base was moved
        ties = repeats
    ties = ties.assign(drift=_at_ties(ties))
    drift = np.interp(readings.hour, ties.hour, ties.drift)
    for day, own in ties.groupby("day"):  # the meter may have jumped in a break
        rows = (readings.day == day).to_numpy()
        drift[rows] = np.interp(readings.hour[rows], own.hour, own.drift)
    _check(visits, ties, timed)
    bases = ", ".join(map(repr, ties.name.unique()[:5]))
    notes.append(
        f"A drift of up to {ties.drift.abs().max():.3g} mGal, from {len(ties)} visits to the base station {bases}, "
        "was subtracted."
    )
    return drift[np.argsort(readings.index)][: survey.rows.size]


def averaged(survey: "Survey") -> "Survey":
    """The survey with one value for each visit. Its readings share their height's error, so they are one datum."""
    readings = _readings(survey)[0].sort_index()[: survey.rows.size]
    _, first, visit, count = np.unique(
        readings.visit, return_index=True, return_inverse=True, return_counts=True
    )
    if count.max() == 1:
        return survey
    order = np.argsort(first)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(visit, values) / count)[order]

    changes: dict[str, Any] = {
        name: own[first[order]]
        for name in ("lines", "longitude", "latitude", "stations", "rows", "ground", "times")
        if (own := getattr(survey, name)) is not None
    }
    changes["coordinates"] = tuple(axis[first[order]] for axis in survey.coordinates)
    changes["values"] = readings.assign(value=survey.values).groupby("visit").value.median().to_numpy()[order]
    if survey.sigma is not None:
        changes["sigma"] = np.sqrt(mean(survey.sigma**2) / count[order])
    if survey._terrain is not None:
        changes["_terrain"] = survey._terrain[0], mean(survey._terrain[1])
    note = f"The {visit.size:,} readings were merged into {count.size:,} visits, each the median of its readings."
    return dataclasses.replace(survey, **changes, notes=(*survey.notes, note), _unplaced=None)


def _readings(survey: "Survey") -> tuple[Any, bool]:
    """A table of all readings in order of time, with their site, day and visit; and whether they have times.

    The survey's own are numbered first. Those without a position follow, since drift needs none.
    """
    import pandas as pd

    east, north, _ = survey.coordinates
    own = {"value": survey.values, "row": survey.rows, "station": survey.stations, "line": survey.lines}
    own |= {"time": survey.times, "place": east + 1j * north}
    parts = [{name: column for name, column in own.items() if column is not None}, survey._unplaced]
    table = pd.concat([pd.DataFrame(part) for part in parts if part], ignore_index=True)
    timed = "time" in table and has_clock(table.time.to_numpy())
    table["hour"] = (table.time - table.time.min()) / pd.Timedelta(1, "h") if timed else table.row.rank()
    table["name"] = table.station if "station" in table else "row " + table.row.astype(str)
    table["site"] = _sites(table)
    table = table.sort_values("hour", kind="stable")
    table["day"] = (table.hour.diff() > (_BREAK if timed else np.inf)).cumsum()
    table["visit"] = ((table.site.diff() != 0) | (table.day.diff() != 0)).cumsum()
    return table, timed


def _sites(table: Any) -> np.ndarray:
    """A number for each station: by its name, by its name and line, or by its place, whichever keeps places apart."""
    import pandas as pd

    places = table.place.to_numpy()
    placed = np.isfinite(places)
    if "station" in table:
        by_name = pd.factorize(table.station.map(_key))[0]
        by_line = (
            pd.factorize(by_name + 1j * pd.factorize(table.line.map(_key))[0])[0]
            if "line" in table
            else by_name
        )
        # Where each name on each line has one exact place, there is no scatter to allow for.
        exact = np.unique(np.c_[by_line, places][placed], axis=0).shape[0] == np.unique(by_line[placed]).size
        for site in (by_name, by_line):
            _, first, own = np.unique(site[placed], return_index=True, return_inverse=True)
            if np.abs(places[placed] - places[placed][first][own]).max() <= (0.5 if exact else _SCATTER):
                return site
    return pd.factorize(np.where(placed, np.round(places, 1), -1e12 - table.index))[0]


def _key(name: Any) -> object:
    try:
        return float(name)
    except ValueError:
        return name.strip().casefold()


def _in_no_loop(visits: Any, ties: Any) -> np.ndarray:
    """Which visits lie between no two of the `ties` to one station on their day."""
    closed = visits.index.isin(ties.index)
    for (day, _), hours in ties.groupby(["day", "site"]).hour:
        closed |= ((visits.day == day) & visits.hour.between(hours.min(), hours.max())).to_numpy()
    return ~closed


def _at_ties(ties: Any) -> np.ndarray:
    """The drift at each tie: its reading less the value of its base.

    The values of several bases are those that keep the rate of drift steadiest within each day.
    """
    site, day = (np.unique(ties[name], return_inverse=True)[1] for name in ("site", "day"))
    level, hours, within = ties.level.to_numpy(), np.maximum(np.diff(ties.hour), 1e-3), np.diff(day) == 0
    bases, days = np.eye(site.max() + 1)[site], np.eye(day.max() + 1)[day]
    weights = np.where(within, 1, 1e-3) / np.sqrt(hours)
    design = np.hstack([np.diff(bases, axis=0), days[1:] * (hours * within)[:, None]]) * weights[:, None]
    # A day whose ties cannot tell its rate from a difference between bases gets the least rate.
    design = np.vstack([design, 1e-4 * np.eye(design.shape[1])[bases.shape[1] :]])
    solution = np.linalg.lstsq(design, np.r_[np.diff(level) * weights, np.zeros(days.shape[1])])[0]
    drift = level - solution[site]
    return drift - drift[0]


def _check(visits: Any, ties: Any, timed: bool) -> None:
    """Warn of open loops, of days that share no base with the others, and of jumps."""
    if (loose := visits[_in_no_loop(visits, ties)]).size:
        warn(
            f"{len(loose):,} visit(s) lie in no closed loop from a base station, the first in row {loose.row.iloc[0]}. "
            "Their drift is only that of the nearest visits to one."
        )
    days = ties.groupby("site").day.agg(set).tolist()
    tied = {ties.day.iloc[0]}
    for _ in days:
        tied = tied.union(*(each for each in days if each & tied))
    if (apart := ties[~ties.day.isin(tied)]).size:
        warn(
            f"The readings from row {apart.row.iloc[0]} share no base station with the first day's, so any jump of "
            "the meter in between stays in the data."
        )
    change, hours = np.diff(ties.drift), np.maximum(np.diff(ties.hour), 0.5)
    if (
        timed
        and (jumps := np.flatnonzero((np.diff(ties.day) == 0) & (np.abs(change) > _FASTEST * hours))).size
    ):
        after = ties.iloc[jumps[0] + 1]
        warn(
            f"The base station {after['name']!r} changes by {change[jumps[0]]:.3g} mGal before row {after.row}, too "
            "fast for drift. Look for a tare or a wrong reading there."
        )
