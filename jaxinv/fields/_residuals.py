"""How each reading fits its model, which readings are suspect, and the level error of each line."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient
from jaxinv.core.results import short_repr
from jaxinv.fields import _readings
from jaxinv.fields._posterior import Posterior, Readings
from jaxinv.fields.checks._gross import CAUSES
from jaxinv.fields.covariance._prior import constant
from jaxinv.fields.lines import _errors
from jaxinv.fields.solvers import _dense, _system


@dataclasses.dataclass(frozen=True, repr=False)
class Residuals:
    """How each reading fits a model, in the data's unit.

    There is one entry for each reading, in the order given. In a joint fit the gradients follow the values.

    Attributes:
        station: The reading's index among the stations.
        quantity: What it measured: "field", or a gradient.
        line: The label of its line; None without lines.
        observed: Its value.
        predicted: The model's field there. For a suspect height or position, at the nearest station's height.
        level_error: The error of its line: a constant, and the drift at the reading if the model has one.
        residual: observed - predicted - level_error.
        leave_one_out: The same, with the reading (or the average that it is part of) left out of the fit.
        score: `leave_one_out` over its standard error.
        suspect: Whether it looks like a blunder. Unless `keep_suspects` was passed, it was not fitted.
        lines: The constant error of each line of the field, by label.
        line_validation: The RMS error on stretches of line when their whole line is left out; None without lines.
        cause: What is suspect: "value", "height" or "position"; "none" for the other readings.
    """

    station: np.ndarray
    quantity: np.ndarray
    line: np.ndarray | None
    observed: np.ndarray
    predicted: np.ndarray
    level_error: np.ndarray
    residual: np.ndarray
    leave_one_out: np.ndarray
    score: np.ndarray
    suspect: np.ndarray
    lines: dict[Any, float]
    line_validation: float | None
    cause: Any = None

    _shown = ("residual", "suspect", "line_validation")
    __repr__ = short_repr


@convenient
def observations(model: Posterior) -> Residuals:
    """The fields that need no prediction at the readings. The others are None."""
    if model._coefficients.shape[1] != 1:
        raise InputError("Residuals need a model of one column of values.")
    prior, (stations, values), readings = model._prior, model._data, _readings_of(model)
    labels, at, cause = model._metadata.lines, readings.data.stations, readings.cause
    if cause is None:
        cause = _readings.suspects(readings, model._nearby, prior, values[:, 0])
    line = np.where(at.line >= 0, at.line % max(len(labels), 1), -1)
    levels = _errors.levels(prior, stations, model._coefficients, len(labels) * len(prior.kinds))
    absent: Any = dict.fromkeys(("predicted", "level_error", "residual", "leave_one_out", "score"))
    return Residuals(
        station=readings.given % readings.count,
        quantity=np.array(prior.kinds, object)[at.kind],
        line=np.array([*labels, None], object)[line] if labels else None,
        observed=readings.data.values[:, 0] + constant(at) * model._mean[0],
        suspect=cause > 0,
        lines=dict(zip(labels, levels[at.kind[0] * len(labels) :].tolist())),
        line_validation=_line_validation(model) if len(labels) > 2 else None,
        cause=np.array(CAUSES, object)[cause],
        **absent,
    )


@convenient
def with_misfits(model: Posterior, observed: Residuals) -> Residuals:
    """The `observations` of a model, completed."""
    prior, stations, coefficients = model._prior, model._data.stations, model._coefficients
    readings = _readings_of(model)
    at, row, aside = readings.data.stations, readings.row.copy(), np.flatnonzero(readings.row < 0)
    if aside.size:
        row[aside] = model._nearby.nearest(0, np.c_[at.east[aside], at.north[aside]][:, None], 1)[:, 0]
        # A station that was set aside may lie under the model's sources.
        up, safe = at.up.copy(), stations.up[row[aside]]
        up[aside] = np.where(observed.cause[aside] == "value", np.maximum(up[aside], stations.up.min()), safe)
        at = at._replace(up=up)
    field = _system.field_at(prior, model._data, coefficients, model._layers, at)
    if model._strike:
        field = field + model._strike.evaluate(prior.kinds, None, at.points, beside=field)[:, 0]
    shared = _errors.reading_errors(prior, stations, coefficients, at)
    residual = readings.data.values[:, 0] - field - shared
    left_out, variance = (part[row] for part in _leave_one_out(model))
    left_out[aside] = residual[aside]
    return dataclasses.replace(
        observed,
        predicted=field + constant(at) * model._mean[0],
        level_error=shared,
        residual=residual,
        leave_one_out=left_out,
        score=left_out / np.sqrt(variance),
    )


def _readings_of(model: Posterior) -> Readings:
    every = np.arange(len(model._data.values))
    return model._readings or Readings(model._data, every, every, every.size, None)


def _leave_one_out(model: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Each value minus its prediction from the others, and the variance of that."""
    stations, values = model._data
    if model._metadata.solver != "dense" or model._layers:
        residual, variance = model._left_out[:2]
    else:
        padded = _dense.leave_one_out(model._upper, stations.padded(values)[1][:, 0])
        residual, variance = (np.asarray(part)[: len(values)] for part in padded)
    return residual, variance


def _line_validation(model: Any) -> float | None:
    return None if model._data.stations.line.max() < 0 else model._withheld_lines.error
