"""How each reading fits its model, which readings are suspect, and the level error of each line."""

import dataclasses
from typing import Any

import numpy as np
from scipy import ndimage

from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient
from jaxinv.core.results import short_repr
from jaxinv.fields import _likelihood
from jaxinv.fields._posterior import Posterior, Readings
from jaxinv.fields.covariance._local import MAD, THRESHOLD
from jaxinv.fields.covariance._prior import UNSET, Data, Parameters, constant, place
from jaxinv.fields.lines import _geometry
from jaxinv.fields.solvers import _dense, _system

_LEAST_SPREAD = 0.5  # a robust spread of the scores below this means that outliers set the noise
_SPIKE = 8.0  # local standard deviations, for one reading inside an average


@dataclasses.dataclass(frozen=True, repr=False)
class Residuals:
    """How each reading fits a model, in the data's unit.

    There is one entry for each reading, in the order given. In a joint fit the gradients follow the values.

    Attributes:
        station: The reading's index among the stations.
        quantity: What it measured: "field", or a gradient.
        line: The label of its line; None without lines.
        observed: Its value.
        predicted: The model's field there.
        level_error: The constant error of its line.
        residual: observed - predicted - level_error.
        leave_one_out: The same, with the reading (or the average that it is part of) left out of the fit.
        score: `leave_one_out` over its standard error.
        suspect: Whether it stands out from the readings around it.
        lines: The level error of each line of the field, by label.
        line_validation: The RMS error on stretches of line when their whole line is left out; None without lines.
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

    _shown = ("residual", "suspect", "line_validation")
    __repr__ = short_repr


@convenient
def residuals(model: Posterior) -> Residuals:
    if model._coefficients.shape[1] != 1:
        raise InputError("Residuals need a model of one column of values.")
    prior, (stations, values), coefficients = model._prior, model._data, model._coefficients
    labels = model._metadata.lines
    every = np.arange(len(values))
    readings = model._readings or Readings(model._data, every, every, every.size)
    at, observed = readings.data.stations, readings.data.values[:, 0]
    levels = _system.level_errors(prior, stations, coefficients[:, 0])
    residual = observed - _system.predicted(prior, stations, coefficients, at)
    left_out, score = _leave_one_out(model, model.parameters)
    suspect = _suspects(model, score)[readings.row]
    if observed.size > len(values):
        suspect |= _spikes(readings.data, residual)
    withheld = model._nearby.withheld_lines(prior, values[:, 0]) if len(labels) > 2 else np.zeros(0)
    observed = observed + constant(at) * model._mean[0]
    line = np.where(at.line >= 0, at.line % max(len(labels), 1), -1)
    return Residuals(
        station=readings.given % readings.count,
        quantity=np.array(prior.kinds, object)[at.kind],
        line=np.array([*labels, None], object)[line] if labels else None,
        observed=observed,
        predicted=observed - residual - levels[at.line],
        level_error=levels[at.line],
        residual=residual,
        leave_one_out=left_out[readings.row],
        score=score[readings.row],
        suspect=suspect,
        lines=dict(zip(labels, levels[at.kind[0] * len(labels) :].tolist())),
        line_validation=float(np.sqrt(np.mean(withheld**2))) if withheld.size else None,
    )


def _leave_one_out(model: Posterior, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Each value minus its prediction from the others, and that over its standard error."""
    stations, values = model._data
    if model._metadata.solver != "dense" or parameters is not model.parameters:
        prior = place(parameters, stations.up, model._metadata.kinds)
        residual, variance = model._nearby.leave_one_out(prior, values[:, 0])
    else:
        padded = _dense.leave_one_out(model._upper, stations.padded(values)[1][:, 0])
        residual, variance = (np.asarray(part)[: len(values)] for part in padded)
    return residual, residual / np.sqrt(variance)


def _suspects(model: Posterior, score: np.ndarray) -> np.ndarray:
    """Where gross errors have swollen the noise, choose the parameters again without them and look again."""
    (stations, values), prior = model._data, model._prior
    for _ in range(3):
        scale = MAD * float(np.median(np.abs(score)))
        if scale >= _LEAST_SPREAD or len(values) < 100 or _geometry.dense_along(stations):
            break
        kept = np.flatnonzero(~model._nearby.suspects(prior, values[:, 0], score, scale))
        if kept.size == len(values):
            break
        chosen = _likelihood.choose(model._data.take(kept), prior.kinds, UNSET, 1e-3)
        prior = place(chosen, stations.up, prior.kinds)
        score = _leave_one_out(model, chosen)[1]
    scale = max(MAD * float(np.median(np.abs(score))), _LEAST_SPREAD)
    return model._nearby.suspects(prior, values[:, 0], score, scale)


def _spikes(readings: Data, residual: np.ndarray) -> np.ndarray:
    """Readings whose residual jumps away from those beside them on their line."""
    stations = readings.stations
    order = np.lexsort((_geometry.positions(stations)[0], stations.line))
    along, line = residual[order], stations.line[order]
    steps = np.abs(np.diff(along, append=along[-1]))
    rough = np.maximum(ndimage.median_filter(steps, 21), np.percentile(steps, 75))
    jumps = np.abs(along - ndimage.median_filter(along, 5))
    inside = (np.roll(line, 2) == line) & (np.roll(line, -2) == line)
    spikes = np.empty(order.size, bool)
    sharp = jumps > _SPIKE * MAD / 2**0.5 * rough
    spikes[order] = inside & sharp & (jumps > THRESHOLD * np.median(np.abs(along)))
    return spikes
