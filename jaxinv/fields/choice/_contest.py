"""Tries the kinds of model on a survey: by likelihood or by withheld lines, with a drift, and draped."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jaxinv.core.threads import together
from jaxinv.fields.choice import _likelihood
from jaxinv.fields.choice._likelihood import Patches
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import SMALL, Neighbourhoods, Withheld, withhold
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, place
from jaxinv.fields.lines import _geometry
from jaxinv.fields.lines._between import midway_share
from jaxinv.linalg.vectors import rms

LEAST_NOISE = {"dense": 1e-5, "fast": 1e-3}
"""The least noise that is chosen, over the values' spread. Less would need more precision than the solver has."""
_GAIN = 0.03  # the share by which a richer model must lower the error of prediction
_EVIDENCE = 4.0  # and its least gain in log likelihood
_LEVEL_EVIDENCE = 10.0  # the same for level errors, which a field that runs along the lines can mimic
_BETWEEN = 0.55  # the weight of the error on withheld lines, which double the gap, beside that along them
_SAMPLE = 1500  # stations that are left out
# On flight lines of more points than this, cross-validation has no rival if it is not `shallow`, and
# its scores have a fair RMS.
_THOROUGH, _FAIR = 5000, (0.25, 1.5)
_HEAVY_TAILS = 5.0  # the kurtosis of the scores, which is 3 if they are normal
_NO_LEVEL = 1e-9  # of a level error that is ruled out. With zero, a later fit would not look for the lines.
_CROSSOVERS = 6  # to measure a drift


class _Contest:
    """Tries models on one survey, from the plainest up, and keeps the best."""

    best: "_Trial"

    def __init__(self, data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float) -> None:
        self.data, self.kinds, self.fixed, self.least_noise = data, kinds, fixed, least_noise
        self.drift, self.large = 0.0, len(data.values) > _THOROUGH
        self.may_drape = fixed.depths is None and fixed.weights is None
        self.ground: _surface.Surface | None = None
        self.lines = _likelihood.validation_sample(data) if _geometry.parallel(data.stations) else None

    def trial(self, patches: Patches, draped: int = 0, drift: float = 0.0, goal: float = np.inf) -> "_Trial":
        least = max(self.least_noise, LEAST_NOISE["fast"] * (draped > 0))
        drift = 0.0 if patches.withheld else drift or self.drift
        choice = _likelihood.choose(self.data, self.kinds, self.fixed, patches, least, draped, drift, goal)
        return _Trial(self, patches, draped, *choice)

    @functools.cached_property
    def stations(self) -> np.ndarray:
        """Patches that each end with one station of a sample."""
        sample = np.arange(len(self.data.values))[:: -(-len(self.data.values) // _SAMPLE), None]
        return Neighbourhoods(self.data.stations).around(sample, SMALL)[:, ::-1]

    def prepare(self) -> None:
        """Compute, beside the first trial, what the later steps are sure to ask for. It takes only one core."""
        self.stations  # noqa: B018
        stations = self.data.stations
        if self.may_drape and 3 * _surface.relief(stations.up) > 2 * _geometry.resolution(stations):
            self.ground = _surface.under(*stations[:3])

    def run(self) -> None:
        """On flight lines, the likelihood may reward detail along them at the cost of the map between them. So
        cross-validation is the first choice on a large survey of them. It easily overfits a small one, and is tried
        there only if the scores show that the field is not the Gaussian one that the likelihood assumes."""
        validated = None
        if self.large and (lines := self.lines):
            validated = together(lambda: self.trial(lines), self.prepare)[0]
        if not (validated and _FAIR[0] < validated.score_rms < _FAIR[1] and not validated.shallow):
            self.best = self.trial(_likelihood.blocks(self.data))
            self.try_without_levels()
            self.try_drift()
            self.try_drape()
            if self.best.draped:  # the levels may have stood in for the relief
                self.try_without_levels()
            if self.lines and not self.large and self.best.kurtosis > _HEAVY_TAILS:
                validated = self.trial(self.lines)
            margin = 1 + _GAIN if self.large else 1 - 2 * _GAIN
            if not validated:
                return
            # Where the lines resolve the field, a withheld line says little of the map.
            between = min(_BETWEEN, midway_share(self.best.prior, self.data.stations))
            if not validated.map_error(between) < margin * self.best.map_error(between):
                return
        self.best = validated
        self.try_drape()

    def try_without_levels(self) -> None:
        """With no ties, a false level error takes real field from between the lines. So it needs evidence."""
        level, noise = self.best.parameters.level_error, self.best.parameters.noise
        if self.fixed.level_error is None and not self.large and np.any(level > noise):
            free, self.fixed = self.fixed, dataclasses.replace(self.fixed, level_error=_NO_LEVEL * level)
            trial = self.trial(self.best.patches, self.best.draped)
            if trial.loss < self.best.loss + _LEVEL_EVIDENCE:
                self.best = trial
            else:
                self.fixed = free

    def try_drift(self) -> None:
        """Only crossovers tell a drift from geology. On flight lines it must also lower the error between them."""
        if self.fixed.noise is not None or self.fixed.drift is not None:
            return
        if not (limit := _drift_limit(self.data)):
            return
        trial = self.trial(self.best.patches, drift=limit)
        likelier = trial.loss < self.best.loss - 1  # a drift that is left out turns into false gradients
        if likelier and trial.line_error <= (1 - _GAIN) * self.best.line_error:
            self.best, self.drift = trial, limit

    def try_drape(self) -> None:
        if not self.may_drape:
            return
        stations, flat, patches = self.data.stations, self.best, self.best.patches
        relief, shallowest = _surface.relief(stations.up), flat.parameters.depths.min()
        if 3 * relief <= min(shallowest, 2 * _geometry.resolution(stations)):
            return
        self.ground = self.ground or _surface.under(*stations[:3])
        self.data = Data(stations.over(self.ground), self.data.values)
        doubtful = flat.shallow and not patches.withheld  # then the errors decide
        goal = flat.loss - max(
            _GAIN * (2 * _likelihood.LINES if patches.withheld else patches.stations), _EVIDENCE
        )
        draped = self.trial(patches, 1, goal=np.inf if doubtful else goal)
        if doubtful or draped.loss < flat.loss:
            trial = self.trial(patches, 2, goal=np.inf if doubtful else goal)
            draped = trial if trial.loss < draped.loss - _EVIDENCE else draped
        if not (won := draped.loss < goal) and doubtful:
            won = draped.left_out.error < (1 + _GAIN) * flat.left_out.error
        if won and not (self.lines and draped.map_error() > (1 + _GAIN) * flat.map_error()):
            self.best = draped


@dataclasses.dataclass
class _Trial:
    """One model of a contest, and its errors on withheld data."""

    contest: _Contest
    patches: Patches  # on which it was chosen
    draped: int  # how many layers follow the ground
    parameters: Parameters
    loss: float

    @property
    def prior(self) -> Prior:
        return place(self.parameters, self.contest.data.stations, self.contest.kinds)

    def _withhold(self, *patches: Any) -> Withheld:
        return withhold(self.prior, self.contest.data, *patches)

    @functools.cached_property
    def line_error(self) -> float:
        """The RMS error on withheld flight lines; zero if the survey has none."""
        lines = self.contest.lines
        return self._withhold(lines.members, _likelihood.STRETCH, lines.weight).error if lines else 0.0

    @functools.cached_property
    def left_out(self) -> Withheld:
        """With each station of a sample left out."""
        return self._withhold(self.contest.stations, 1)

    @property
    def shallow(self) -> bool:
        """Whether a plane lies far shallower than the relief. That makes the field rough in the valleys and smooth
        on the hills, which can score well by chance and still predict badly."""
        return bool(3 * self.parameters.depths.min() < _surface.relief(self.contest.data.stations.up))

    @property
    def score_rms(self) -> float:
        return rms(self.left_out.score)

    @property
    def kurtosis(self) -> float:
        return float(np.mean((self.left_out.score / (self.score_rms or 1.0)) ** 4))

    def map_error(self, between: float = _BETWEEN) -> float:
        """An estimate of the error over the whole map, along the lines and between them."""
        return float(np.hypot(between * self.line_error, self.left_out.error))


def choose(
    data: Data, kinds: tuple[str, ...], fixed: Parameters, least_noise: float
) -> tuple[Parameters, Any]:
    """The parameters, and the ground if they drape a layer. What is set by hand rules out its rivals."""
    contest = _Contest(data, kinds, fixed, least_noise)
    contest.run()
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
