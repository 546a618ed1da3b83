"""From a total field to its anomaly: the variation at a base station, and the main field."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.fields.reductions import _files, _igrf
from jaxinv.fields.reductions._drift import has_clock

if TYPE_CHECKING:
    from jaxinv.io.surveys.record import Survey

_WEAKEST, _STRONGEST = 18_000, 75_000  # nT; the main field at the surface lies well within
_FAR = 2000.0  # nT. Crustal fields seldom move the median of a whole survey so far from the IGRF.
_DATED = np.datetime64("1800")  # times of day without a date fall before it
_DAY = np.timedelta64(86_400, "s")
_GAP = 600.0  # seconds of a base record over which the variation may be interpolated


def holds_main_field(values: np.ndarray) -> bool:
    """Whether values in nT are the whole of the Earth's field, not an anomaly."""
    sample = values[:: max(1, values.size // 10_000)]
    if not (sample := sample[np.isfinite(sample)]).size:
        return False
    low, middle = np.quantile(sample, [0.25, 0.5])
    return bool(_WEAKEST < middle < _STRONGEST and low > 0.7 * middle)


def reduce(survey: "Survey", method: str | None, base: Any) -> "Survey":
    """See `jaxinv.fields.reduce`."""
    values, notes, dates = survey.values, list[str](), _dates(survey)
    if base is not None:
        if survey._levelled:
            raise InputError(
                f"The diurnal variation is out of {survey.columns['value']!r} already, by its name or by an earlier "
                f"reduction. Leave {argument('base')} out, or choose the raw readings with {argument('--value')}."
            )
        variation, note = _variation(survey, base)
        values, notes = values - variation, [note]
    elif (
        survey._base_column
        and not survey._levelled
        and survey.stage != "anomaly"
        and holds_main_field(values)
    ):
        warn(
            f"{survey._base_column!r} looks like a base station's record, and is not subtracted. If the values still "
            f"hold the daily variation, pass {argument('base', survey.name)}."
        )
    whole, placed = holds_main_field(values), survey.latitude is not None
    if method is None and whole:
        # Archives often add a constant back to an anomaly. It holds no trend of the IGRF any more.
        method = "igrf" if placed and dates is not None and survey.stage != "anomaly" else "level"
        if method == "level":
            cause = _no_igrf(survey, dates) or f"by its name, {survey.columns['value']!r} has lost it already"
            warn(
                f"The values, near {np.median(values):,.0f} nT, hold the Earth's main field. Their median was "
                f"subtracted, not the IGRF: {cause}."
            )
    elif method == "igrf" and not whole:
        warn(
            f"The values, near {np.median(values):,.0f} nT, hold no main field, so the IGRF was not subtracted."
        )
        method = "none"
    if method == "igrf":
        if cause := _no_igrf(survey, dates):
            raise InputError(f"The IGRF cannot be subtracted: {cause}.")
        main = _igrf.intensity(survey.longitude, survey.latitude, survey.coordinates[2], dates)  # type: ignore
        values = values - main
        notes.append(
            f"The values hold the Earth's main field. The IGRF of {_day(dates)}, {main.min():,.0f} to "
            f"{main.max():,.0f} nT, was subtracted."
        )
        if abs(left := float(np.median(values))) > _FAR:
            warn(
                f"The values differ from the IGRF by {left:,.0f} nT. Check the date and the CRS. If a constant was "
                f"added to an anomaly, pass {_flag('level')}."
            )
    elif method == "level":
        values = values - (level := float(np.median(values)))
        notes.append(f"A level of {level:,.1f} nT, the median, was subtracted for the Earth's main field.")
    field = survey.field
    if field is None and placed and dates is not None and (found := _main_field(survey, dates)):
        field, notes = found[0], [*notes, found[1]]
    reduced = method in ("igrf", "level")
    return dataclasses.replace(
        survey,
        values=values,
        kind="magnetic",
        unit="nT",
        field=field,
        reduction=method if reduced else survey.reduction or "none",
        stage="anomaly" if reduced else survey.stage,
        field_name="total field" if whole and not reduced else "total-field anomaly",
        notes=(*survey.notes, *notes),
        _levelled=survey._levelled or base is not None,
    )


def _flag(method: str) -> str:
    return argument(f"fields.reduce(survey, {method!r})", flag=f"--reduce {method}")


def _dates(survey: "Survey") -> np.ndarray | None:
    """The date of each reading, with the survey's middle for blanks; None if there are no dates."""
    if survey.times is None or not (known := survey.times[survey.times > _DATED]).size:
        return None
    return np.where(survey.times > _DATED, survey.times, _middle(known))


def _middle(dates: np.ndarray) -> np.datetime64:
    sample = np.sort(dates[:: max(1, dates.size // 1000)])
    return sample[sample.size // 2]


def _day(dates: Any) -> str:
    return str(_middle(dates).astype("datetime64[D]"))


def _no_igrf(survey: "Survey", dates: Any) -> str:
    """What is lacking for the IGRF; empty if nothing is."""
    lacking = {"place": "--crs"} if survey.latitude is None else {}
    lacking |= {"date": "--date"} if dates is None else {}
    if not lacking:
        return ""
    flags = " and ".join(argument(flag) for flag in lacking.values())
    fault = f" ({survey._time_fault})" if dates is None and survey._time_fault else ""
    where = argument(" to read_survey", flag=" ").rstrip()
    return f"that needs the survey's {' and '.join(lacking)}; pass {flags}{where}{fault}"


def _main_field(survey: "Survey", dates: np.ndarray) -> tuple[Any, str] | None:
    """The IGRF in the middle of the survey, and a note. None for dates that it does not cover."""
    assert survey.longitude is not None and survey.latitude is not None
    east, north, up = survey.coordinates
    step = max(1, east.size // 10_000)
    places = east[::step] + 1j * north[::step]
    at = step * int(np.argmin(np.abs(places - complex(np.median(places.real), np.median(places.imag)))))
    try:
        found = _igrf.igrf(survey.longitude[at], survey.latitude[at], np.median(up[::step]), _middle(dates))
    except InputError as error:
        warn(f"The field's direction is not taken from the IGRF. {error}")
        return None
    intensity, inclination, declination = map(float, found)
    note = (
        f"Unless another is given, the main field is the IGRF of {_day(dates)}: {intensity:,.0f} nT, inclination "
        f"{inclination:.2f}°, declination {declination:.2f}° from true north."
    )
    return _files.field(inclination, declination - survey.convergence, intensity), note


def _variation(survey: "Survey", base: Any) -> tuple[np.ndarray, str]:
    """The base station's departure from its median at the time of each reading, and a note."""
    name, moments, record = _files.base_record(base)
    times = survey.times
    if times is None or not has_clock(times):
        cause = survey._time_fault or f"Name their column with {argument('--time')}."
        if times is not None and np.isnat(times).any():
            cause = f"Row {survey.rows[np.isnat(times)][0]} has none."
        raise InputError(f"A base station's record needs the time of every reading. {cause}")
    if "date" not in survey.columns and np.ptp(times) < _DAY and (np.diff(times) < -_DAY / 24).any():
        warn(
            "The survey's clock goes back, and all its readings are taken to be of one day. If not, add their dates."
        )
    if min(times.min(), moments[0]) < _DATED:
        moments = _on_same_days(moments, times, name)
    at, known = ((each - moments[0]) / np.timedelta64(1, "s") for each in (times, moments))
    after = np.clip(np.searchsorted(known, at), 1, known.size - 1)
    step = float(np.median(np.diff(np.unique(known)))) if known[-1] else 0.0
    nearest = np.minimum(np.abs(at - known[after - 1]), np.abs(at - known[after]))
    if (outside := np.flatnonzero(nearest > max(_GAP / 2, step))).size:
        spans = [" to ".join(_clock(end) for end in (each.min(), each.max())) for each in (moments, times)]
        raise InputError(
            f"{name} has no record at the time of {outside.size:,} of {at.size:,} readings, the first in row "
            f"{survey.rows[outside[0]]}. It runs from {spans[0]}, and the survey from {spans[1]}. Check that both "
            "clocks keep one time zone, or leave those readings out."
        )
    record = _without_spikes(record, name)
    _warn_of_steps(record, moments, name)
    variation = np.interp(at, known, record) - (level := np.median(record))
    span = f"{variation.min():.1f} to {variation.max():.1f} nT"
    return (
        variation,
        f"The variation in {name} about its median of {level:,.1f} nT, {span}, was subtracted. "
        "Its clock is taken to be the survey's.",
    )


def _clock(moment: np.datetime64) -> str:
    return str(moment.astype("datetime64[s]"))[0 if moment > _DATED else 11 :]


def _on_same_days(moments: np.ndarray, times: np.ndarray, name: str) -> np.ndarray:
    """The `moments` of a base record moved to the days of a survey's `times`, where one of them has no dates."""
    if max(np.ptp(times), np.ptp(moments)) > _DAY and (
        moments[0] > _DATED or abs(np.ptp(times) - np.ptp(moments)) > _DAY
    ):
        dated = moments[0] > _DATED
        remedy = f"Pass {argument('--date')}, or give the survey" if dated else "Give both"
        raise InputError(f"The days of {name} cannot be matched to the survey's. {remedy} a column of dates.")
    start = times.min().astype("datetime64[D]") - moments[0].astype("datetime64[D]")
    options = [moments + start + days * _DAY for days in (0, -1, 1)]
    return max(options, key=lambda each: np.count_nonzero((times >= each[0]) & (times <= each[-1])))


def _warn_of_steps(record: np.ndarray, moments: np.ndarray, name: str) -> None:
    """A base that was moved shifts its record. The field itself changes gradually, and little from day to day."""
    change, minutes = np.abs(np.diff(record)), np.diff(moments) / np.timedelta64(60, "s")
    limit = np.where(minutes > 60, 100, np.maximum(20 + 2 * minutes, 20 * np.median(change)))
    if (steps := np.flatnonzero(change > limit)).size:
        warn(
            f"{name} steps by {np.diff(record)[steps[0]]:.0f} nT at {_clock(moments[steps[0] + 1])}. If the base was "
            "moved or disturbed, level its record first: the step goes into the anomaly."
        )


def _without_spikes(record: np.ndarray, name: str) -> np.ndarray:
    """A dropout or a passing car at the base would otherwise be printed into the survey."""
    from scipy.ndimage import median_filter

    smooth = median_filter(record, 5, mode="mirror")
    spikes = np.abs(record - smooth) > max(5.0, 10 * np.median(np.abs(np.diff(record))))
    if spikes.any():
        warn(f"{name}: {spikes.sum():,} spike(s) were replaced by the median of their neighbours.")
    return np.where(spikes, smooth, record)
