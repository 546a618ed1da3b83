"""Selects a model: its criterion, flat or draped layers, a drift along lines, and the stations to set aside."""

import os
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jaxinv.core.errors import log
from jaxinv.fields._arguments import completed, is_complete
from jaxinv.fields.checks import _snooping
from jaxinv.fields.choice import _likelihood
from jaxinv.fields.choice._likelihood import Choice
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
        columns = [
            _snooping.blunders(nearby, prior, column, caution, before) for column in data.less(mean).values.T
        ]
        found, left_out = np.any([column[0] > 0 for column in columns], axis=0), columns[0][1]
        new = sum(np.sum(column[0][~before] ** 2) for column in columns)
        back = np.sum(left_out.score[before & ~found] ** 2)
        if is_complete(fixed) or new + back < _MATERIAL * found.size:
            break
    reusable = left_out is not None and len(columns) == 1
    return Selection(chosen, ground, found, LeftOut(*np.array(left_out)[:, ~found]) if reusable else None)


class _Contest:
    """Tries models on one survey, from the plainest up, and keeps the best."""

    def __init__(self, data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float) -> None:
        self.data, self.kinds, self.fixed, self.least_noise = data, kinds, fixed, least_noise
        self.patches, self.drift = _likelihood.blocks(data), 0.0
        self.lines = _likelihood.stretches(data) if _geometry.parallel(data.stations) else None
        self.best = self._choose(self.patches)

    def _choose(self, patches: _likelihood.Patches, draped: int = 0, drift: float = 0.0) -> Choice:
        least = max(self.least_noise, _LEAST_NOISE["fast"] * (draped > 0))
        return _likelihood.choose(
            self.data, self.kinds, self.fixed, patches, least, draped, drift or self.drift
        )

    def _line_error(self, choice: Choice) -> float:
        """The RMS error on withheld lines."""
        assert self.lines is not None
        prior = place(choice.parameters, self.data.stations, self.kinds)
        misses = predict_last(prior, self.data, self.lines.members, _likelihood.STRETCH)[0]
        return float(np.sqrt(self.lines.weight @ (misses**2).mean(axis=1) / self.lines.weight.sum()))

    def _spoils_lines(self, choice: Choice) -> bool:
        return self.lines is not None and self._line_error(choice) > (1 + _GAIN) * self._line_error(self.best)

    def try_cross_validation(self) -> None:
        """On flight lines, the likelihood may reward detail along them at the cost of the map between them."""
        if self.lines is not None:
            trial = self._choose(self.lines)
            if os.environ.get("DBG"):
                print("cv", self._line_error(trial), self._line_error(self.best))
            if self._line_error(trial) < (1 - _OVERFIT) * self._line_error(self.best):
                self.best, self.patches = trial, self.lines

    def try_drift(self) -> None:
        """Crossovers measure a drift. Without them it could be geology, so it must earn its place between lines."""
        limit = measured = _drift_limit(self.data)
        if not measured and self.lines is not None:
            limit = self._line_error(self.best)
        if self.patches.withheld or not limit:
            return
        trial = self._choose(self.patches, drift=limit)
        if os.environ.get("DBG"):
            print("drift", self.best.loss - trial.loss, limit, trial.parameters.drift)
        likelier = trial.loss < self.best.loss - _EVIDENCE
        if likelier and (measured or self._line_error(trial) < (1 - _GAIN) * limit):
            self.best, self.drift = trial, limit

    def try_drape(self) -> _surface.Surface | None:
        """Returns the ground, if layers that follow it have won."""
        stations, flat = self.data.stations, self.best
        relief, shallowest = _surface.relief(stations.up), flat.parameters.depths.min()
        if 3 * relief <= min(shallowest, 2 * _geometry.resolution(stations)):
            return None
        ground = _surface.under(*stations[:3])
        self.data = Data(stations.over(ground), self.data.values)
        # A shallow flat plane makes the field rough in the valleys and smooth on the hills. That can be likely by
        # chance, and still predict badly, so there the errors decide.
        doubtful = 3 * shallowest < relief and not self.patches.withheld
        draped = self._choose(self.patches, 1)
        if doubtful or draped.loss < flat.loss:
            trial = self._choose(self.patches, 2)
            draped = trial if trial.loss < draped.loss - _EVIDENCE else draped
        needed = _GAIN * (2 * _likelihood.LINES if self.patches.withheld else self.patches.stations)
        if os.environ.get("DBG"):
            print(
                "draped",
                flat.loss - draped.loss,
                needed,
                draped.parameters.depths,
                flat.parameters.depths,
                relief,
            )
        if not (won := draped.loss < flat.loss - max(needed, _EVIDENCE)) and doubtful:
            nearby, values = Neighbourhoods(self.data.stations), self.data.values[:, 0]
            priors = [place(choice.parameters, self.data.stations, self.kinds) for choice in (flat, draped)]
            before, after = (rms(nearby.leave_one_out(prior, values).residual) for prior in priors)
            won = after < (1 + _GAIN) * before
        if won and not self._spoils_lines(draped):
            self.best = draped
        return ground if self.best.parameters.drape else None


def _choose(
    data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float
) -> tuple[Parameters, Any]:
    """The parameters, and the ground if they drape a layer. What is set by hand rules out its rivals."""
    contest = _Contest(data, kinds, fixed, least_noise)
    contest.try_cross_validation()
    if fixed.noise is None and fixed.drift is None:
        contest.try_drift()
    ground = contest.try_drape() if fixed.depths is None and fixed.weights is None else None
    return contest.best.parameters, ground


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
