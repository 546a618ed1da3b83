"""Tries the kinds of model on a survey: by likelihood or by withheld lines, with a drift, and draped."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jaxinv.fields.choice import _likelihood
from jaxinv.fields.choice._likelihood import Choice
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import SMALL, Neighbourhoods, predict_last
from jaxinv.fields.covariance._prior import Data, Parameters, place
from jaxinv.fields.lines import _geometry
from jaxinv.linalg.vectors import rms

LEAST_NOISE = {"dense": 1e-5, "fast": 1e-3}
"""The least noise that is chosen, over the values' spread. Less would need more precision than the solver has."""
_GAIN = 0.03  # the share by which a richer model must lower the error of prediction
_EVIDENCE = 4.0  # and its least gain in log likelihood
_BETWEEN = 0.55  # the weight of the error on withheld lines, which double the gap, beside that along them
_SAMPLE = 1500  # stations that are left out
# On flight lines of more points than this, cross-validation has no rival if its scores have a fair RMS.
_THOROUGH, _FAIR = 5000, (0.25, 1.5)
_CROSSOVERS = 6  # to measure a drift


class _Contest:
    """Tries models on one survey, from the plainest up, and keeps the best."""

    def __init__(self, data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float) -> None:
        self.data, self.kinds, self.fixed, self.least_noise = data, kinds, fixed, least_noise
        self.drift = 0.0
        self.ground: _surface.Surface | None = None
        self.lines = _likelihood.stretches(data) if _geometry.parallel(data.stations) else None
        if self.lines is not None and len(data.values) > _THOROUGH:
            self.patches, self.best = self.lines, self._choose(self.lines)
            misses, variances = self._left_out(self.best)
            if _FAIR[0] < rms(misses / np.sqrt(variances)) < _FAIR[1]:
                return
        self.patches = _likelihood.blocks(data)
        self.best = self._choose(self.patches)

    def _choose(self, patches: _likelihood.Patches, draped: int = 0, drift: float = 0.0) -> Choice:
        least = max(self.least_noise, LEAST_NOISE["fast"] * (draped > 0))
        drift = 0.0 if patches.withheld else drift or self.drift
        return _likelihood.choose(self.data, self.kinds, self.fixed, patches, least, draped, drift)

    def _line_error(self, choice: Choice) -> float:
        """The RMS error on withheld lines."""
        assert self.lines is not None
        prior = place(choice.parameters, self.data.stations, self.kinds)
        misses = predict_last(prior, self.data, self.lines.members, _likelihood.STRETCH)[0]
        return float(np.sqrt(self.lines.weight @ (misses**2).mean(axis=1) / self.lines.weight.sum()))

    def _left_out(self, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """The errors with each station of a sample left out, and their variances."""
        return predict_last(
            place(choice.parameters, self.data.stations, self.kinds), self.data, self._stations, 1
        )

    def _station_error(self, choice: Choice) -> float:
        return rms(self._left_out(choice)[0])

    @functools.cached_property
    def _stations(self) -> np.ndarray:
        """Patches that each end with one station of a sample."""
        sample = np.arange(len(self.data.values))[:: -(-len(self.data.values) // _SAMPLE), None]
        return Neighbourhoods(self.data.stations).around(sample, SMALL)[:, ::-1]

    def _spoils_lines(self, choice: Choice) -> bool:
        return self.lines is not None and self._line_error(choice) > (1 + _GAIN) * self._line_error(self.best)

    def try_cross_validation(self) -> bool:
        """On flight lines, the likelihood may reward detail along them at the cost of the map between them."""
        if self.lines is not None and not self.patches.withheld:
            trial = self._choose(self.lines)
            after, before = (
                np.hypot(_BETWEEN * self._line_error(choice), self._station_error(choice))
                for choice in (trial, self.best)
            )
            few = len(self.data.values) <= _THOROUGH  # and so easily overfitted
            if after < (1 - 2 * _GAIN if few else 1 + _GAIN) * before:
                self.best, self.patches = trial, self.lines
                return True
        return False

    def try_drift(self) -> None:
        """Crossovers measure a drift. On flight lines it could also be geology that strikes across them, so there
        it must lower the error between the lines."""
        if self.patches.withheld or self.fixed.noise is not None or self.fixed.drift is not None:
            return
        before = self._line_error(self.best) if self.lines else 0.0
        if not (limit := _drift_limit(self.data) or before):
            return
        trial = self._choose(self.patches, drift=limit)
        likelier = trial.loss < self.best.loss - 1  # a drift that is left out turns into false gradients
        if likelier and (not self.lines or self._line_error(trial) < (1 - _GAIN) * before):
            self.best, self.drift = trial, limit

    def try_drape(self) -> None:
        if self.fixed.depths is not None or self.fixed.weights is not None:
            return
        stations, flat = self.data.stations, self.best
        relief, shallowest = _surface.relief(stations.up), flat.parameters.depths.min()
        if 3 * relief <= min(shallowest, 2 * _geometry.resolution(stations)):
            return
        self.ground = self.ground or _surface.under(*stations[:3])
        self.data = Data(stations.over(self.ground), self.data.values)
        # A shallow flat plane makes the field rough in the valleys and smooth on the hills. That can be likely by
        # chance, and still predict badly, so there the errors decide.
        doubtful = 3 * shallowest < relief and not self.patches.withheld
        draped = self._choose(self.patches, 1)
        if doubtful or draped.loss < flat.loss:
            trial = self._choose(self.patches, 2)
            draped = trial if trial.loss < draped.loss - _EVIDENCE else draped
        needed = _GAIN * (2 * _likelihood.LINES if self.patches.withheld else self.patches.stations)
        if not (won := draped.loss < flat.loss - max(needed, _EVIDENCE)) and doubtful:
            won = self._station_error(draped) < (1 + _GAIN) * self._station_error(flat)
        if won and not self._spoils_lines(draped):
            self.best = draped


def choose(
    data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float
) -> tuple[Parameters, Any]:
    """The parameters, and the ground if they drape a layer. What is set by hand rules out its rivals."""
    contest = _Contest(data, kinds, fixed, least_noise)
    contest.try_drift()
    contest.try_drape()
    if contest.try_cross_validation():
        contest.try_drape()
    return contest.best.parameters, contest.ground if contest.best.parameters.drape else None


def _drift_limit(data: Data) -> float:
    """The largest drift that the misfits at crossovers allow; zero if too few show it."""
    stations, values = data
    if stations.line.max() < 0:
        return 0.0
    along = np.append(_geometry.distances(stations)[0], 0)[stations.line]
    first, second = _geometry.crossovers(stations, float(np.median(along[stations.line >= 0])))
    if first.size < _CROSSOVERS:
        return 0.0
    misfits, pairs = values[first, 0] - values[second, 0], np.arange(first.size)
    lines = np.unique(stations.line[np.r_[first, second]], return_inverse=True)[1]
    if first.size < 2 * (count := lines.max() + 1):
        return rms(misfits)
    design = sparse.csr_array((np.repeat([1.0, -1.0], first.size), (np.r_[pairs, pairs], lines)))
    return float(lsqr(design, misfits)[3] / np.sqrt(first.size - count))  # less the lines' levels
