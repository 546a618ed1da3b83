"""Measures a fit on withheld stations or lines, beside a thin-plate spline on the same ones."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.precision import convenient
from jaxinv.core.threads import on_all_cores, serial_blas
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.choice._likelihood import STRETCH, stretches
from jaxinv.fields.covariance import _roughness
from jaxinv.fields.covariance._local import SIZE, LeftOut, Withheld, withhold
from jaxinv.fields.covariance._prior import Data, Prior
from jaxinv.fields.lines import _geometry
from jaxinv.linalg.vectors import rms

_SAMPLE, _AROUND = 1000, 24  # withheld stations, and the neighbours from which the spline predicts each
_LOCAL = 56  # the most neighbours for the spline and for the errors' scale, which gain nothing from far ones
_OFF_LINES = 0.2  # the share of stations on no line, from which withheld lines would leave too much untested
_SMOOTHINGS = (1e-8, 1e-3, 1e-1)  # of the spline, for a patch of unit radius; it gets the best


class SelfCheck(NamedTuple):
    """Errors are RMS, in the unit of the first measured quantity."""

    withheld: str  # "stations", or "lines" where these are dense or repeat each other
    error: float
    spline_error: float
    coverage: float  # the share of the withheld values inside the 95 % intervals
    score_rms: float  # of the leave-one-out scores, before any local scaling
    spread: float  # of the values


@convenient
def self_check(model: Any) -> SelfCheck:
    stations, values = model._data.stations, model._data.values[:, 0]
    first = np.flatnonzero(stations.kind == stations.kind.min())
    along, across = _geometry.usual_distances(stations)
    flown = _geometry.dense_along(stations) or across < 0.7 * along  # or repeats, which share a smooth error
    flown &= np.mean(stations.line[first] < 0) < _OFF_LINES
    held = model._withheld_lines if flown else _withheld_stations(model, first)
    given = held.given[:, : _LOCAL * len(model._metadata.kinds)]
    given = np.where(stations.kind[given] == stations.kind.min(), given, -1)
    splines = _spline_misses(np.stack(stations[:2], axis=1), values, given, held.own)
    return SelfCheck(
        "lines" if flown else "stations",
        held.error,
        min(held._replace(miss=miss).error for miss in splines),
        held.mean(held.miss**2 <= 1.96**2 * held.variance),
        rms(model._left_out.score[first]),
        float(values[first].std()),
    )


def _withheld_stations(model: Posterior, rows: np.ndarray) -> Withheld:
    own, left_out = rows[:: -(-rows.size // _SAMPLE), None], model._left_out
    variance = left_out.variance[own]
    if (roughness := model._roughness) is not None:
        variance = np.maximum(variance * roughness.factor[own], roughness.noise)
    given = model._nearby.around(own, 1 + _AROUND * len(model._metadata.kinds))[:, 1:]
    return Withheld(given, own, np.ones(len(own)), left_out.residual[own], variance)


def withheld_lines(prior: Prior, data: Data, left_out: LeftOut | None) -> Withheld:
    """A sample of stretches, each predicted from other lines. With `left_out`, those lines scale its variances."""
    index, weight, _ = stretches(data, SIZE)
    held = withhold(prior, data, index, STRETCH, weight)
    if left_out is None:
        return held
    xy, scores = np.stack(data.stations[:2], axis=1), left_out.across**2
    others = np.repeat(np.where(held.given >= 0, held.given, held.given[:, :1])[:, :_LOCAL], STRETCH, axis=0)
    square = ((xy[others] - xy[held.own.reshape(-1, 1)]) ** 2).sum(axis=-1)
    order = np.argsort(square, axis=1)
    factor = _roughness.local_factor(
        *(np.take_along_axis(part, order, 1) for part in (square, scores[others]))
    )
    shared = prior.line_variance
    return held._replace(variance=(held.variance - shared) * factor.reshape(held.own.shape) + shared)


def _spline_misses(xy: np.ndarray, values: np.ndarray, given: np.ndarray, own: np.ndarray) -> list[Any]:
    """For each smoothing, the values at `own` less the spline through those at `given`. Rows are padded with -1."""
    live, count = given >= 0, given.shape[1]
    places = (xy[np.hstack([given, own])] - xy[own[:, :1]]) @ [1, 1j]
    places /= (np.abs(places[:, :count]) * live).max(axis=1, keepdims=True) + 1e-30
    square = np.abs(places[:, :, None] - places[:, None, :count]) ** 2
    radial = square * np.log(square + 1e-300) / 2 * live[:, None]
    rows = np.concatenate(
        [radial, np.stack([np.ones(places.shape), places.real, places.imag], axis=-1)], axis=-1
    )
    system = np.zeros((len(own), count + 3, count + 3))
    system[:, :count] = rows[:, :count] * live[..., None]
    system[:, count:, :count] = system[:, :count, count:].mT
    data, diagonal = np.pad(values[given] * live, [(0, 0), (0, 3)]), np.arange(count + 3)

    def misses(smoothing: float) -> np.ndarray:
        smoothed = system.copy()
        # The last three hold the plane's slope across a profile at zero.
        smoothed[:, diagonal, diagonal] = np.hstack(
            [np.where(live, smoothing, 1), np.tile([-1e-12, -1e-4, -1e-4], (len(own), 1))]
        )
        return values[own] - (rows[:, count:] @ np.linalg.solve(smoothed, data[..., None]))[..., 0]

    with serial_blas():
        return on_all_cores(misses, _SMOOTHINGS)
