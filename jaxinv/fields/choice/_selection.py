"""Selects a model: its criterion, flat or draped layers, a drift along lines, and the stations to set aside."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import log
from jaxinv.fields._arguments import completed, is_complete
from jaxinv.fields.checks import _snooping
from jaxinv.fields.choice import _likelihood
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Parameters, Stations, place
from jaxinv.fields.lines import _geometry
from jaxinv.linalg.vectors import rms

# The least noise that is chosen, over the values' spread. Less would need more precision than the solver has.
_LEAST_NOISE = {"dense": 1e-5, "fast": 1e-3}
_ROUNDS = 4
_MATERIAL = 0.25  # chi-square of the stations that a round has changed, per station, to choose again
_GAIN = 0.03  # the share by which a richer model must lower the error of prediction
_EVIDENCE = 4.0  # and the least gain in log likelihood
_CROSSOVERS = 6  # to measure a drift


class Selection(NamedTuple):
    parameters: Parameters
    ground: _surface.Surface | None  # if any layer is draped
    blunders: np.ndarray
    left_out: LeftOut | None  # of the other stations, if it was computed


def select(data: Data, kinds: tuple[str, ...], fixed: Parameters, solver: str, caution: Any) -> Selection:
    """Choose what is not `fixed`, and look for blunders unless `caution` is None.

    Blunders swell the noise, and the noise hides smaller ones. So the choice is made again without them, and
    all stations are tested again, until little changes.
    """
    found, left_out = np.zeros(len(data.values), bool), None
    for _ in range(_ROUNDS):
        kept, mean = data.take(np.flatnonzero(~found)).centred()
        if is_complete(fixed):
            chosen, ground = completed(fixed), _surface.under(*kept.stations[:3]) if fixed.drape else None
        else:
            log.info(
                "Choosing the planes and the noise" + bool(found.any()) * f" without {found.sum()} suspects"
            )
            chosen, ground = _choose(kept, kinds, fixed, _LEAST_NOISE[solver])
        if caution is None:
            break
        nearby, before = Neighbourhoods(data.stations.over(ground)), found
        prior = place(chosen, kept.stations.over(ground), kinds)
        columns = [_snooping.blunders(nearby, prior, column, caution) for column in data.less(mean).values.T]
        found, left_out = np.any([column[0] > 0 for column in columns], axis=0), columns[0][1]
        new = sum(np.sum(column[0][~before] ** 2) for column in columns)
        if is_complete(fixed) or (new < _MATERIAL * found.size and np.mean(before & ~found) < 0.01):
            break
    reusable = left_out is not None and len(columns) == 1
    return Selection(chosen, ground, found, LeftOut(*np.array(left_out)[:, ~found]) if reusable else None)


def _choose(
    data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float
) -> tuple[Parameters, Any]:
    """The parameters, and the ground if they drape a layer."""
    stations = data.stations
    flown = _geometry.dense_along(stations) and os.environ.get("CRIT") != "l"
    patches = _likelihood.stretches(data) if flown else _likelihood.blocks(data)
    best = _likelihood.choose(data, kinds, fixed, patches, least_noise)
    count = (patches.members[:, -24:] >= 0).sum(axis=1) @ patches.weight
    needed = 2 * _likelihood.LINES * _GAIN if flown else max(_GAIN * count, _EVIDENCE)
    drift = 0.0
    if not flown and fixed.noise is None and fixed.drift is None and (limit := _drift_limit(data)):
        trial = _likelihood.choose(data, kinds, fixed, patches, least_noise, drift=limit)
        if trial.loss < best.loss - _EVIDENCE:
            best, drift = trial, limit
    if fixed.depths is not None or fixed.weights is not None or not _steep(stations, best.parameters):
        return best.parameters, None
    ground = _surface.under(*stations[:3])
    data = Data(stations.over(ground), data.values)
    for draped in (1, 2):
        trial = _likelihood.choose(
            data, kinds, fixed, patches, max(least_noise, _LEAST_NOISE["fast"]), draped, drift
        )
        if os.environ.get("DBG"):
            print("draped", draped, best.loss - trial.loss, needed, trial.parameters.depths)
        if not trial.loss < best.loss - needed:
            break
        best = trial
    return best.parameters, ground if best.parameters.drape else None


def _steep(stations: Stations, flat: Parameters) -> bool:
    """Whether the relief exceeds the depth of the shallowest sources that the stations show, or could show."""
    relief = np.ptp(np.quantile(stations.up, [0.01, 0.99]))
    return bool(relief > min(flat.depths.min(), 2 * _geometry.resolution(stations)))


def _drift_limit(data: Data) -> float:
    """The largest drift that the misfits at crossovers allow; zero if too few show it.

    Without them a drift could not be told from the field, and would take some of it.
    """
    stations, values = data
    if stations.line.max() < 0:
        return 0.0
    along = np.append(_geometry.distances(stations)[0], 0)[stations.line]
    first, second = _geometry.crossovers(stations, float(np.median(along[stations.line >= 0])))
    return rms(values[first] - values[second]) if first.size >= _CROSSOVERS else 0.0
