"""Words what the checks of a fit have found, with the likely cause and the remedy."""

from typing import Any

import numpy as np

from jaxinv.core.errors import argument, warn
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.checks._gross import CAUSES
from jaxinv.fields.covariance._prior import Parameters
from jaxinv.fields.lines import _errors, _geometry

_NAMED = 10  # rows in a message, for each cause
_LEAST = 30  # points, for a check to mean anything
_BEATEN = (1.25, 3.0)  # the error over the spline's
_UNRESOLVED = 0.75  # the error on withheld data over the values' spread
_SCORES = 3.0  # the factor by which the RMS of the scores may miss 1
_COVERAGE = 0.8
_FEW, _LONE = 3, 8.0  # points that must not rule the scores, and the largest score from which they may
_SHAPING = 0.25  # a level error over the values' spread, from which it shapes the map


def warn_of_suspects(model: Posterior, rows: np.ndarray | None) -> None:
    """Name the readings that were set aside: by `rows` of the file, or else by index."""
    readings = model._readings
    if readings is None or readings.cause is None or not readings.cause.any():
        return
    station, parts = readings.given % readings.count, []
    for code in np.unique(readings.cause[readings.cause > 0]):
        named = np.unique(station[readings.cause == code])
        listed = ", ".join(map(str, (named if rows is None else rows[named])[:_NAMED]))
        more = f" and {named.size - _NAMED:,} more" * (named.size > _NAMED)
        parts.append(f"the {CAUSES[code]} {'at index' if rows is None else 'in row'} {listed}{more}")
    count = np.unique(station[readings.cause > 0]).size
    warn(
        f"{count:,} of {readings.count:,} stations look like blunders and were set aside: {'; '.join(parts)}. "
        f"The residuals mark them all. To fit them too, pass {argument('keep_suspects', True)}."
    )


def warn_of_faults(model: Any, fixed: Parameters) -> None:
    """Warn where the self-check contradicts the fit. `fixed` holds what was set by hand."""
    if model._metadata.columns or model.fitted_points < _LEAST:
        return
    check = model._self_check
    if not check.error > 1e-6 * check.spread > 0:
        return
    if fixed.level_error is None and model._metadata.lines:
        _warn_of_untied_levels(model, check.spread)
    by_hand = [name for name in ("depths", "weights", "noise") if getattr(fixed, name) is not None]
    miss = f"Withheld {check.withheld} are predicted to {check.error:.3g}"
    # One who sets all the parameters may be trying them out, and is told only of a gross failure.
    limit, chosen = _BEATEN[len(by_hand) == 3], len(by_hand) < 3
    if check.error > max(limit * check.spline_error, 0.01 * check.spread):
        usual = (
            "Check the heights and their unit. If parts of the survey differ much in scale, fit them apart."
        )
        warn(
            f"{miss}, but a thin-plate spline reaches {check.spline_error:.3g}. {_cause(model, by_hand) or usual}"
        )
    elif chosen and check.error > _UNRESOLVED * check.spread:
        kept = _cause(model, []) if model._readings.cause is None and model._residuals.suspect.any() else None
        usual = f"The {check.withheld} lie too far apart for this field, or the values are mostly noise."
        warn(
            f"{miss}, while the values spread by {check.spread:.3g}, so the map says little. {kept or usual}"
        )
    elif chosen and (
        check.coverage < _COVERAGE or (check.withheld == "stations" and not _normal(check.score_rms))
    ):
        advice = "" if model._metadata.lines else ": name the lines, if there are any"
        usual = f"The errors of neighbouring readings may be correlated{advice}."
        warn(
            f"The leave-one-out scores have an RMS of {check.score_rms:.2g} where 1 is expected, and the 95 % "
            f"intervals hold {100 * check.coverage:.0f} % of the withheld values. {_cause(model, by_hand) or usual}"
        )
    elif chosen:
        _warn_of_lone_scores(model)


def _warn_of_lone_scores(model: Any) -> None:
    """A few points that hold most of the squared scores have set the noise, and so smoothed the whole map."""
    square, stations = np.nan_to_num(model._left_out.score) ** 2, model._data.stations
    if square[at := square.argmax()] > _LONE**2 and 2 * np.sort(square)[-_FEW:].sum() > square.sum():
        east, north = model._mapped((stations.east[at], stations.north[at]))
        usual = "It is an anomaly that the stations hardly resolve, or a blunder beside one: check it."
        warn(
            f"A few readings hold most of the misfit and may smooth the whole map. The worst, at east {east:.8g} and "
            f"north {north:.8g}, has a score of {square[at] ** 0.5:.0f}. {_cause(model, []) or usual}"
        )


def _warn_of_untied_levels(model: Posterior, spread: float) -> None:
    """No withheld data can test the level of a line that meets no other."""
    stations, labels = model._data.stations, model._metadata.lines
    levels = np.abs(_errors.levels(model._prior, stations, model._coefficients, len(labels))[: len(labels)])
    if not (lines := np.flatnonzero(levels > _SHAPING * spread)).size:
        return
    if (lines := lines[~_geometry.tied(stations, lines)]).size:
        no_lines = argument("lines", False, flag="--line none")
        worst = lines[levels[lines].argmax()]
        warn(
            f"Large level errors were taken off {lines.size:,} of {len(labels):,} lines that no other crosses: up to "
            f"{levels[worst]:.3g} on line {labels[worst]}, while the values spread by {spread:.3g}. An anomaly that "
            f"runs along the lines looks the same. If they are level already, pass {no_lines}."
        )


def _normal(score_rms: float) -> bool:
    return 1 / _SCORES < score_rms < _SCORES


def _cause(model: Any, by_hand: list[str]) -> str | None:
    """What the caller did that could explain a poor fit."""
    if by_hand:
        return f"The {', '.join(by_hand)} set by hand may not suit this survey: let the fit choose."
    if model._readings.cause is None:
        return f"Blunders may shape the fit: try it without {argument('keep_suspects', True)}."
    if model._data.stations.variance.any() and model._self_check.score_rms < 0.5:
        return f"The stated {argument('sigma')} far exceeds the values' scatter, and smooths the map: check its unit."
    return None


def warn_of_overshoot(model: Posterior, field: np.ndarray, lowered: bool) -> None:
    """Warn of a gridded `field` far outside the range of the values. If it was `lowered`, it may well be."""
    stations, values = model._data
    known, field = values[stations.kind == 0, 0] + model._mean[0], field[np.isfinite(field)]
    if not (known.size and field.size and np.ptp(known)):
        return
    if max(field.max() - known.max(), known.min() - field.min()) > (3 if lowered else 0.5) * np.ptp(known):
        cause = (
            "Sources are shallow beside the gaps, or neighbouring readings disagree by more than the noise"
        )
        if lowered:
            cause = "Continuing the field downward magnifies its noise: raise the grid"
        warn(
            f"The grid spans {field.min():.6g} to {field.max():.6g}, far outside the values' {known.min():.6g} to "
            f"{known.max():.6g}. {cause}. Trust it only where its standard error is small."
        )
