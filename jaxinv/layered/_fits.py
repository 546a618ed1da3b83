"""Candidate media, how they are fitted in a growing window, and how they are compared."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from scipy import ndimage, optimize

from jaxinv.layered import _project
from jaxinv.layered._records import CORNER, INDEPENDENT, WIDTH, Records
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import bucket

LAYER_COST = 30.0  # penalties as in an information criterion: the fall in χ² that one more layer must bring
TAP_COST = 2.5  # and one more sample of the wavelet


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A trial medium `x` (see `_project`), the span of its wavelet, its residual, and its score: lower is better."""

    x: np.ndarray
    start: int
    taps: int
    residual: np.ndarray
    score: float

    @property
    def arrivals(self) -> np.ndarray:
        """The time from the direct wave to the reflection from the top of each layer."""
        return 2 * np.cumsum(np.exp(self.x[:, 1])) - 2 * np.exp(self.x[0, 1])


class Fitter:
    """Fits media to one set of records."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.count, self.period = records.count, records.period
        self.time = np.arange(records.values.shape[1])
        self.everything = (self.time < self.count).astype(float)
        self.work = 0  # calls of `refine`
        self._line = reflectivity.laplace_line(2 * self.time.size, _project.WRAP)
        shared = reflectivity.lowpass(2 * self.time.size, _project.WRAP, CORNER, WIDTH)
        self._filter = shared * records.gain[:, None] / records.gain.max()

    def pack(
        self, x: np.ndarray, start: int, taps: int, weight: np.ndarray, rows: int = 0
    ) -> tuple[Any, Any]:
        """The arguments of the compiled steps, padded to a few shapes."""
        records = self.records
        padded = np.zeros((7 * bucket(math.ceil(max(len(x), rows) / 7), steps=1, least=1), 3))
        padded[: len(x)] = x
        numbers = np.abs(records.wavenumbers) / np.abs(records.wavenumbers).max()
        free = (np.arange(bucket(taps, steps=1, least=64)) < taps).astype(float)
        shaping = self._filter * np.exp(-self._line * start)
        return padded, _project.Problem(*cast(Any, (records.values, shaping, numbers, weight, free, len(x))))

    def window(self, end: float) -> np.ndarray:
        """Weights that fall to zero in the period before `end`."""
        return self.everything * np.sin(np.pi / 2 * np.clip((end - self.time) / self.period, 0, 1))

    def _power(self, residual: np.ndarray) -> np.ndarray:
        return np.mean(residual[:, : self.count] ** 2, axis=0)

    def weights(self, fit: Trial) -> np.ndarray:
        """Full weight as far as `fit` explains the records, and little after that: the growing window."""
        power = ndimage.uniform_filter1d(self._power(fit.residual), int(2 * self.period) + 1, mode="constant")
        variance = np.maximum.accumulate(np.maximum(power / 1.5, 1.0))
        floor = variance[min(self.records.peak, self.count - 1)]
        weight = np.zeros(self.time.size)
        weight[: self.count] = (np.maximum(variance, floor) * np.clip(variance / floor, 1, 4)) ** -0.5
        return weight

    def score(self, x: np.ndarray, start: int, taps: int, weight: np.ndarray) -> Trial:
        """Score a medium by its penalized likelihood, with a variance that may only rise with time.

        Echoes from below the known layers act as noise once they arrive, so the variance is fitted to the residual
        by isotonic regression. The loss is χ² near the noise level and saturates far above it. A medium that is
        right down to some depth therefore scores better than one that is roughly right everywhere.
        """
        model = np.asarray(_project.evaluate(*self.pack(x, start, taps, weight)))
        residual = (self.records.values - model) * self.everything
        power = self._power(residual)
        if not np.isfinite(power).all():
            return Trial(x, start, taps, self.records.values, np.inf)
        variance = np.maximum(optimize.isotonic_regression(power).x, 1.0)
        excess = np.log(variance)
        loss = np.log1p(excess) + 2 * excess**2 / (4 + excess**2) + power / variance
        # A tap counts in full only where the records are explained, or the wavelet would be cut short early.
        span = np.clip(start + np.arange(taps), 0, self.count - 1)
        cost = LAYER_COST * len(x) + TAP_COST * np.sum(1 / (1 + excess[span]))
        return Trial(x, start, taps, residual, INDEPENDENT * len(residual) * loss.sum() + cost)

    def refine(
        self, x: np.ndarray, start: int, taps: int, weight: np.ndarray, *, rtol: float = 0.03,
        hold_source: bool = False,
    ) -> Trial:  # fmt: skip
        """One weighted least-squares fit."""
        self.work += 1
        padded, problem = self.pack(x, start, taps, weight)
        free = np.ones_like(padded)
        free[0, 1] = not hold_source
        found = np.asarray(_project.refine(padded, free, problem, np.float64(rtol)))
        return self.score(found[: len(x)], start, taps, weight)

    def settle(self, fit: Trial, rounds: int = 4) -> Trial:
        """Refit in the window that the fit itself explains, while that helps."""
        for _ in range(rounds):
            trial = self.refine(fit.x, fit.start, fit.taps, self.weights(fit), rtol=0.015)
            gain, fit = fit.score - trial.score, min(fit, trial, key=lambda fit: fit.score)
            if not gain > 5:
                break
        return fit

    def front(self, fit: Trial) -> int:
        """The time at which the residual rises above its early level for good."""
        variance = np.maximum(optimize.isotonic_regression(self._power(fit.residual)).x, 1.0)
        return int(np.sum(variance < 2.5 * variance[min(self.records.peak, self.count - 1)]))
