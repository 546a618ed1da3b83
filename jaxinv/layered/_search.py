"""Finds a medium with no starting model: a best-first search that adds one interface at a time."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from scipy import ndimage, optimize

from jaxinv.core.errors import InputError, log
from jaxinv.layered import _project
from jaxinv.layered._records import CORNER, INDEPENDENT, WIDTH, Records
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import bucket

LAYER_COST = 30.0  # penalties as in an information criterion: the fall in χ² that one more layer must bring
TAP_COST = 2.5  # and one more sample of the wavelet
_DELAYS = 32  # scanned by one compiled call, half a sample apart
_score = operator.attrgetter("score")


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
    """Fits media to one set of records, in a growing window, and scores them."""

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
            gain, fit = fit.score - trial.score, min(fit, trial, key=_score)
            if not gain > 5:
                break
        return fit

    def front(self, fit: Trial) -> int:
        """The time at which the residual rises above its early level for good."""
        variance = np.maximum(optimize.isotonic_regression(self._power(fit.residual)).x, 1.0)
        return int(np.sum(variance < 2.5 * variance[min(self.records.peak, self.count - 1)]))


class Search(Fitter):
    """Keeps every distinct medium that it has fitted, and always extends the best one not yet extended."""

    def __init__(self, records: Records, most_layers: int) -> None:
        super().__init__(records)
        self.most_layers = most_layers
        self.pool: list[Trial] = []
        self.done: list[Trial] = []

    def best(self) -> Trial:
        return min(self.pool, key=_score)

    def run(self, accept: Callable[[Trial], bool], effort: float) -> None:
        """Search until the best medium is accepted and no move improves it, or `effort` fits are spent."""
        records = self.records
        start = records.onset - 5
        rise = records.peak - records.onset
        taps = int(min(5 + 2 * rise + 1.5 * records.period, records.count - start))
        for attempt, stretch in enumerate((1.0, 1.7, 0.7, 3.0)):
            earlier, self.pool = self.pool, []
            self._begin(start, max(int(min(taps * stretch, records.count - start)), 4), attempt)
            self._explore(accept, effort, 4 + attempt)
            self.pool += earlier
            if self.work >= effort or accept(self.best()):
                return

    def resume(self, fit: Trial, accept: Callable[[Trial], bool], effort: float) -> None:
        """Search on from a medium that was found with other weights on the records."""
        self._keep(self.settle(self.score(fit.x, fit.start, fit.taps, self.everything)))
        self._explore(accept, effort, 3)

    def force(self, layers: int) -> Trial:
        """The best medium with exactly this many layers, whether or not the records favour the number."""
        fit = self.best()
        while len(fit.x) != layers:
            if len(fit.x) > layers:
                trials = sorted(self._removals(fit), key=_score)[:3]
            else:
                trials = self._grow(fit, self.weights(fit), self.count)
            if not trials:
                raise InputError(f"The record is too short to hold the reflections of {layers} layers.")
            self._keep(fit := min(map(self.settle, trials), key=_score))
        return min((other for other in [fit, *self.pool] if len(other.x) == layers), key=_score)

    def _explore(self, accept: Callable[[Trial], bool], effort: float, patience: int) -> None:
        """Extend the best open medium, until `patience` extensions in a row bring no gain."""
        stale = 0
        while stale < patience and self.work < effort:
            leader = self.best()
            fit = min((fit for fit in self.pool if fit not in self.done), key=_score, default=None)
            if fit is None or (fit is not leader and accept(leader)):
                return
            self._extend(fit)
            best = self.best()
            stale = 0 if best.score < leader.score - LAYER_COST / 2 else stale + 1
            if len(best.x) > len(leader.x):
                share = 100 * self.front(best) / self.count
                log.info("%d layers explain %.0f %% of the record", len(best.x), share)

    def _keep(self, fit: Trial) -> None:
        """Add a medium to the pool, or let it replace a worse one that is nearly the same."""
        for index, other in enumerate(self.pool):
            if self._alike(fit, other):
                if fit.score < other.score:
                    self.pool[index] = fit
                    if other in self.done and fit.score > other.score - LAYER_COST:
                        self.done.append(fit)
                return
        self.pool.append(fit)

    def _alike(self, a: Trial, b: Trial) -> bool:
        return (
            len(a.x) == len(b.x)
            and np.abs(np.exp(a.x[:, 1]) - np.exp(b.x[:, 1])).max() < self.period / 16
            and np.abs(a.x[:-1, 0] - b.x[:-1, 0]).max(initial=0) < 0.1
        )

    def _begin(self, start: int, taps: int, attempt: int) -> None:
        """Half-spaces for a range of source depths, each with its best first interface."""
        records, period = self.records, self.period
        early = self.window(records.peak + (1.5 + 0.5 * attempt) * period)
        count = int(np.clip(records.peak / period * 4, 4, 16))
        sources = records.peak * (np.arange(count) + (0.5, 0.15, 0.85, 0.35)[attempt]) / count
        speeds = np.log(2 * np.pi / period * np.geomspace(0.02, 2.5, 24))

        def misfit(fit: Trial) -> float:
            return float(np.sum((fit.residual * early) ** 2))

        spaces: list[Trial] = []
        for index, source in enumerate(np.log(sources)):
            tried = speeds if index % 4 == 0 else spaces[-1].x[0, :1]
            trials = (self.score(np.array([[speed, source, 0.0]]), start, taps, early) for speed in tried)
            spaces.append(self.refine(min(trials, key=misfit).x, start, taps, early, hold_source=True))
        best = self.refine(min(spaces, key=misfit).x, start, taps, early)
        self._keep(self.settle(best))
        self.done += self.pool
        weight, limit = self.weights(best), self.front(best) + 6 * period
        ranked = []
        for index, space in enumerate([best, *sorted(spaces, key=misfit)[: 8 + 4 * attempt]]):
            ranked += self._grow(space, weight, limit, 1 + (index < 2), index < 2)
            if index < 4 + 4 * attempt:
                short = self.window(limit - 2 * period) * weight[records.peak]
                ranked += self._grow(space, short, limit, 1, False)
        for fit in sorted(ranked, key=_score)[:4]:
            self._keep(self.settle(fit))

    def _extend(self, fit: Trial) -> None:
        """Add a medium's neighbours to the pool: with a layer fewer, a layer more, or another start."""
        self.done.append(fit)
        if len(fit.x) > 1:
            better = self._fit_span(min([fit, *self._removals(fit)], key=_score))
            if better is not fit:
                self._keep(fit := self.settle(better))
                self.done.append(fit)
        if len(fit.x) < self.most_layers:
            trials = self._grow(fit, self.weights(fit), self.count)
            for rank, trial in enumerate(sorted(trials, key=_score)):
                self._keep(self.settle(trial, 4 if rank < 2 or trial is trials[0] else 0))
        if min(map(_score, self.pool)) > fit.score - 3 * LAYER_COST:
            for trial in sorted(self._restarts(fit), key=_score)[:2]:
                self._keep(self.settle(trial))

    def _fit_span(self, fit: Trial) -> Trial:
        """Move the ends of the wavelet to where the score is least."""
        weight = self.weights(fit)
        step = max(int(self.period / 3), 2)
        for _ in range(8):
            spans = [(fit.start + move, fit.taps - move) for move in (-step, step)]
            # A long wavelet would soak up reflections, so it grows only while the fit fails near its end.
            front = self.front(fit)
            cut = front < fit.start + fit.taps + self.period
            longer = (1, 3) if front > 0.9 * self.count else (1,)
            moves = (1, 3, 8) if cut else (-8, -3, -1, *longer)
            spans += [(fit.start, fit.taps + move * step) for move in moves]
            trials = [
                self.score(fit.x, start, taps, weight)
                for start, taps in spans
                if start >= -12 and 4 <= taps <= min(self.count - start, max(128, fit.taps))
            ]
            best = min([fit, *trials], key=_score)
            if best is fit:
                break
            fit = best
        return fit

    def _removals(self, fit: Trial) -> Iterator[Trial]:
        """`fit` without each of its interfaces, not refitted."""
        weight = self.weights(fit)
        for k in range(1, len(fit.x)):
            x = np.delete(fit.x, k, axis=0)
            if k < len(x):
                above, below = np.exp(fit.x[k : k + 2, 1])
                x[k, 1] = np.log(above + below)
                x[k - 1, 0] = (above * fit.x[k - 1, 0] + below * fit.x[k, 0]) / (above + below)
                if below < self.period / 4:
                    x[k, 2] += fit.x[k, 2]
                elif above < self.period / 4 and k > 1:
                    x[k - 1, 2] += fit.x[k, 2]
            yield self.score(x, fit.start, fit.taps, weight)

    def _restarts(self, fit: Trial) -> Iterator[Trial]:
        """Refit without the weakest interfaces, and with other speeds in the half-space."""
        weight = self.weights(fit)
        fewer = sorted(self._removals(fit), key=lambda trial: np.sum((trial.residual * weight) ** 2))
        starts = [trial.x for trial in fewer[:2]]
        for change in (-0.3, 0.3):
            starts.append(fit.x.copy())
            starts[-1][-1, 0] += change
        for x in starts:
            yield self.refine(x, fit.start, fit.taps, weight)

    def _grow(
        self, fit: Trial, weight: np.ndarray, limit: float, places: int = 3, prefer_front: bool = True
    ) -> list[Trial]:
        """Fit media with one more interface, at the `places` whose echo best matches the residual."""
        records, period = self.records, self.period
        layer, delay, fall, eta = self._scan(fit, weight, limit)
        arrival = records.peak + fit.arrivals[layer] + 2 * delay
        best = fall.max(axis=1)
        peaks = np.flatnonzero((best == ndimage.maximum_filter1d(best, int(period / 2) | 1)) & (best > 0))
        peaks = peaks[np.argsort(-best[peaks])]
        if not peaks.size:
            return []
        # The strongest echo of all may lie behind a weaker one, whose layer would then be missed.
        strong = peaks[best[peaks] > 0.25 * best[peaks[0]]]
        early = strong[arrival[strong] < arrival[strong].min() + period][0]
        rise = records.peak - records.onset
        near = peaks[np.abs(arrival[peaks] - self.front(fit) - rise / 2) < rise / 2 + period]
        first = near[0] if near.size and prefer_front else early
        chosen = list(dict.fromkeys([first, *([early] if places > 2 else []), *strong, *near[1:2]]))[:places]
        trials = []
        for index in chosen:
            k = layer[index]
            order = np.argsort(-fall[index])
            others = [step for step in order if abs(step - order[0]) > 1]
            for step in [order[0], others[0]][: 2 if places > 2 and index == first else 1]:
                speed = fit.x[k, 0] + np.log(_project.SPEED_STEPS[step])
                row = speed, np.log(delay[index]), np.arctanh(np.clip(eta[index, step], -0.8, 0.8))
                x = np.insert(fit.x, k + 1, row, axis=0)
                end = arrival[index] + 2 * np.exp(x[0, 1]) + 2.5 * period
                if k + 2 < len(x):
                    x[k + 2, 1] = np.log(np.exp(x[k + 2, 1]) - delay[index])
                    trials.append(self.refine(x, fit.start, fit.taps, weight))
                    if index != first:
                        continue
                    x = x[: k + 2]
                trials.append(self.refine(x, fit.start, fit.taps, weight * self.window(end)))
        return trials

    def _scan(self, fit: Trial, weight: np.ndarray, limit: float) -> tuple[np.ndarray, ...]:
        """For every place in every layer: the layer, the delay into it, and `_project.scan`'s results."""
        padded, problem = self.pack(fit.x, fit.start, fit.taps, weight, len(fit.x) + 1)
        linear, slopes, _ = _project.linearize(padded, problem)
        projection = _project.projection(problem, linear, slopes)
        last = min(limit, self.count - self.period / 2) - self.records.peak
        bounds = np.minimum(np.append(fit.arrivals, np.inf), last)
        parts = [(np.zeros(0, int), np.zeros(0), *np.zeros((2, 0, _project.SPEED_STEPS.size)))]
        for k, span in enumerate(np.diff(bounds) / 2):
            delays = np.arange(0.5, span - 0.25, 0.5)
            gamma, shapes = _project.echoes(padded, problem._replace(layers=k + 1), linear.pulse)
            for first in range(0, delays.size, _DELAYS):
                part = delays[first : first + _DELAYS]
                found = _project.scan(_project.passages(gamma, np.resize(part, _DELAYS)), shapes, *projection)
                parts.append((np.full(part.size, k), part, *(np.nan_to_num(a)[: part.size] for a in found)))
        return tuple(np.concatenate(column) for column in zip(*parts))
