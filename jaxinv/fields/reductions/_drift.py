"""A gravimeter's drift, from the repeated readings at a base station."""

from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError, argument, warn

if TYPE_CHECKING:
    from jaxinv.io.surveys.record import Survey

_BREAK = 6.0  # hours without a reading, after which the meter may have been moved or shut down
_FASTEST = 0.3  # mGal an hour; a spring's drift and the tide together stay well under it


def has_clock(times: np.ndarray) -> bool:
    """Whether every reading has a time, and these are more than dates."""
    days = times.astype("datetime64[D]")
    return not np.isnat(times).any() and np.unique(times).size > np.unique(days).size


def of(survey: "Survey", base: str | None, notes: list[str]) -> np.ndarray:
    """The drift at each reading: linear in time between the visits to the base, and zero at the first visit."""
    hours, timed = np.arange(survey.rows.size, dtype=float), False
    if survey.times is not None and has_clock(survey.times):
        hours, timed = (survey.times - survey.times.min()) / np.timedelta64(1, "h"), True
    order = np.argsort(hours, kind="stable")
    hours, values, site = hours[order], survey.values[order], _sites(survey)[order]
    session = np.cumsum(np.r_[False, np.diff(hours) > (_BREAK if timed else np.inf)])
    starts = np.flatnonzero(np.r_[True, (np.diff(site) != 0) | (np.diff(session) != 0)])
    visits = np.bincount(site[starts])
    chosen = int(site[starts][np.argmax(visits[site[starts]])]) if base is None else _named(survey, base)
    if visits[chosen] < 2:
        if base is not None:
            raise InputError(f"The base station {base!r} was visited only once, so it gives no drift.")
        warn("No station was visited twice, so the gravimeter's drift was not corrected.")
        return np.zeros(hours.size)
    first = order[np.argmax(site == chosen)]
    name = f"row {survey.rows[first]}" if survey.stations is None else repr(str(survey.stations[first]))
    if not timed:
        cause = survey._time_fault or f"Name their column with {argument('--time')}."
        warn(
            f"The readings have no times, so the drift is spread evenly over the rows between visits. {cause}"
        )
    spans = [part for part in np.split(np.arange(hours.size), starts[1:]) if site[part[0]] == chosen]
    when, level = (
        np.array([middle(array[part]) for part in spans])
        for middle, array in ((np.mean, hours), (np.median, values))
    )
    level, day = level - level[0], session[[part[0] for part in spans]]
    drift = np.interp(hours, when, level)
    loose = np.zeros(hours.size, bool)
    for each in np.unique(session):
        own, rows = day == each, session == each
        # The meter may have jumped in a break, so a day's readings hang on its own visits if it has any.
        if own.any():
            drift[rows] = np.interp(hours[rows], when[own], level[own])
        ends = (when[own][0], when[own][-1]) if own.any() else (np.inf, -np.inf)
        loose |= rows & (site != chosen) & ((hours < ends[0]) | (hours > ends[1]))
    if loose.any():
        warn(
            f"{loose.sum():,} reading(s) lie in no closed loop from the base station {name}, the first in row "
            f"{survey.rows[order[loose][0]]}. Their drift is only that of the nearest visits."
        )
    jumps = (np.diff(day) == 0) & (np.abs(np.diff(level)) > _FASTEST * np.maximum(np.diff(when), 0.5))
    if timed and jumps.any():
        at = int(np.argmax(jumps))
        warn(
            f"The base station {name} changes by {level[at + 1] - level[at]:.3g} mGal before row "
            f"{survey.rows[order[spans[at + 1][0]]]}, too fast for drift. Look for a tare or a wrong reading there."
        )
    notes.append(
        f"A drift of up to {np.abs(level).max():.3g} mGal, from {len(spans)} visits to the base station {name}, "
        "was subtracted."
    )
    return drift[np.argsort(order)]


def _sites(survey: "Survey") -> np.ndarray:
    """A number for each station. Names tell stations apart, unless one name is used at several places."""
    import pandas as pd

    east, north, _ = survey.coordinates
    places = east + 1j * north
    if survey.stations is None:
        return pd.factorize(np.round(places, 1))[0]
    names = pd.factorize(survey.stations)[0]
    # A gravimeter's own receiver scatters by some metres, while lines that share their numbers lie farther apart.
    first = np.unique(names, return_index=True)[1]
    if survey.lines is not None and (np.abs(places - places[first][names]) > 30).any():
        return pd.factorize(names + names.size * pd.factorize(survey.lines)[0])[0]
    if (
        survey.lines is not None
        and np.unique(places).size == np.unique(names + 1j * pd.factorize(survey.lines)[0]).size
    ):
        return pd.factorize(places)[0]
    return names


def _named(survey: "Survey", base: str) -> int:
    """The number of the station of this name. Of namesakes on several lines, the one with most readings."""

    def key(name: str) -> object:
        try:
            return float(name)
        except ValueError:
            return name.strip().casefold()

    found = [] if survey.stations is None else [key(name) == key(str(base)) for name in survey.stations]
    if not any(found):
        raise InputError(f"{argument('drift', base)} names no station of {survey.name}.")
    return int(np.argmax(np.bincount(_sites(survey)[found])))
