"""Selects a model: its criterion, flat or draped layers, a drift along lines, and the stations to set aside."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import log
from jaxinv.fields._arguments import completed, is_complete
from jaxinv.fields.checks import _snooping
from jaxinv.fields.choice import _likelihood
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods, predict_last
from jaxinv.fields.covariance._prior import Data, Parameters, place
from jaxinv.fields.lines import _geometry
from jaxinv.linalg.vectors import rms

# The least noise that is chosen, over the values' spread. Less would need more precision than the solver has.
_LEAST_NOISE = {"dense": 1e-5, "fast": 1e-3}
_ROUNDS = 4
_MATERIAL = 0.25  # chi-square of the stations that a round has changed, per station, to choose again
_GAIN = 0.03  # the share by which a richer model must lower the error of prediction
_OVERFIT = 0.04  # the same for parameters that were tuned on the very lines that judge them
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
    stations, patches, drift = data.stations, _likelihood.blocks(data), 0.0
    best = _likelihood.choose(data, kinds, fixed, patches, least_noise)
    needed = max(_GAIN * patches.stations, _EVIDENCE)
    if _geometry.parallel(stations):
        lines = _likelihood.stretches(data)
        trial = _likelihood.choose(data, kinds, fixed, lines, least_noise)
        misses = [_error(data, kinds, choice.parameters, lines) for choice in (trial, best)]
        if os.environ.get("DBG"):
            print("cv", misses)
        if misses[0] < (1 - _OVERFIT) * misses[1]:
            best, patches, needed = trial, lines, 2 * _likelihood.LINES * _GAIN
    if not patches.withheld and fixed.noise is None and fixed.drift is None and (limit := _drift_limit(data)):
        trial = _likelihood.choose(data, kinds, fixed, patches, least_noise, drift=limit)
        if os.environ.get("DBG"):
            print("drift", best.loss - trial.loss, limit, trial.parameters.drift)
        if trial.loss < best.loss - _EVIDENCE:
            best, drift = trial, limit
    relief, shallowest = _surface.relief(stations.up), best.parameters.depths.min()
    if fixed.depths is not None or fixed.weights is not None:
        return best.parameters, None
    if 3 * relief <= min(shallowest, 2 * _geometry.resolution(stations)):
        return best.parameters, None
    ground = _surface.under(*stations[:3])
    data, least_noise = Data(stations.over(ground), data.values), max(least_noise, _LEAST_NOISE["fast"])
    draped = _likelihood.choose(data, kinds, fixed, patches, least_noise, 1, drift)
    if os.environ.get("DBG"):
        print(
            "draped1",
            best.loss - draped.loss,
            needed,
            draped.parameters.depths,
            best.parameters.depths,
            relief,
        )
    # A shallow flat plane makes the field rough in the valleys and smooth on the hills. That can be likely by
    # chance, and still predict badly, so there the errors decide.
    suspect = 3 * shallowest < relief and not patches.withheld
    if suspect or draped.loss < best.loss:
        trial = _likelihood.choose(data, kinds, fixed, patches, least_noise, 2, drift)
        if os.environ.get("DBG"):
            print("draped2", best.loss - trial.loss, needed, trial.parameters.depths)
        draped = trial if trial.loss < draped.loss - _EVIDENCE else draped
    if draped.loss < best.loss - needed:
        best = draped
    elif suspect:
        nearby = Neighbourhoods(data.stations)
        priors = [place(choice.parameters, data.stations, kinds) for choice in (best, draped)]
        misses = [rms(nearby.leave_one_out(prior, data.values[:, 0]).residual) for prior in priors]
        if os.environ.get("DBG"):
            print("loo", misses)
        best = draped if misses[1] < (1 + _GAIN) * misses[0] else best
    return best.parameters, ground if best.parameters.drape else None


def _error(data: Data, kinds: tuple[str, ...], chosen: Parameters, patches: _likelihood.Patches) -> float:
    """The RMS error on the stations that end the `patches`."""
    misses = predict_last(place(chosen, data.stations, kinds), data, patches.members, _likelihood.STRETCH)[0]
    return float(np.sqrt(patches.weight @ (misses**2).mean(axis=1) / patches.weight.sum()))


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
