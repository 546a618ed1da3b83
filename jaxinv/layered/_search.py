"""Finds a medium with no starting model: a best-first search that adds one interface at a time."""

import operator
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from jaxinv.core.errors import InputError, log
from jaxinv.layered import _project
from jaxinv.layered._fits import LAYER_COST, Fitter, Trial

_DELAYS = 32  # scanned by one compiled call, half a sample apart
_score = operator.attrgetter("score")


class Search:
    """Keeps every distinct medium that it has fitted, and always extends the best one not yet extended."""

    def __init__(self, fitter: Fitter, most_layers: int) -> None:
        self.fitter, self.most_layers = fitter, most_layers
        self.pool: list[Trial] = []
        self.done: list[Trial] = []

    def best(self) -> Trial:
        return min(self.pool, key=_score)

    def run(self, accept: Callable[[Trial], bool], effort: float) -> None:
        """Search until the best medium is accepted and no move improves it, or `effort` fits are spent."""
        fitter, records = self.fitter, self.fitter.records
        start = records.onset - 5
        rise = records.peak - records.onset
        taps = int(min(5 + 2 * rise + 1.5 * records.period, records.count - start))
        for attempt, stretch in enumerate((1.0, 1.7, 0.7, 3.0)):
            earlier, self.pool = self.pool, []
            self._begin(start, max(int(min(taps * stretch, records.count - start)), 4), attempt)
            self._explore(accept, effort, 4 + attempt)
            self.pool += earlier
            if fitter.work >= effort or accept(self.best()):
                return

    def resume(self, fit: Trial, accept: Callable[[Trial], bool], effort: float) -> None:
        """Search on from a medium that was found with other weights on the records."""
        fitter = self.fitter
        self._keep(fitter.settle(fitter.score(fit.x, fit.start, fit.taps, fitter.everything)))
        self._explore(accept, effort, 3)

    def force(self, layers: int) -> Trial:
        """The best medium with exactly this many layers, whether or not the records favour the number."""
        fitter, fit = self.fitter, self.best()
        while len(fit.x) != layers:
            if len(fit.x) > layers:
                trials = sorted(self._removals(fit), key=_score)[:3]
            else:
                trials = self._grow(fit, fitter.weights(fit), fitter.count, 3, 2)
            if not trials:
                raise InputError(f"The record is too short to hold the reflections of {layers} layers.")
            self._keep(fit := min(map(fitter.settle, trials), key=_score))
        return min((other for other in [fit, *self.pool] if len(other.x) == layers), key=_score)

    def _explore(self, accept: Callable[[Trial], bool], effort: float, patience: int) -> None:
        """Extend the best open medium, until `patience` extensions in a row bring no gain."""
        stale = 0
        while stale < patience and self.fitter.work < effort:
            leader = self.best()
            fit = min((fit for fit in self.pool if fit not in self.done), key=_score, default=None)
            if fit is None or (fit is not leader and accept(leader)):
                return
            self._extend(fit)
            best = self.best()
            stale = 0 if best.score < leader.score - LAYER_COST / 2 else stale + 1
            if len(best.x) > len(leader.x):
                share = 100 * self.fitter.front(best) / self.fitter.count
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
            and np.abs(np.exp(a.x[:, 1]) - np.exp(b.x[:, 1])).max() < self.fitter.period / 16
            and np.abs(a.x[:-1, 0] - b.x[:-1, 0]).max(initial=0) < 0.1
        )

    def _begin(self, start: int, taps: int, attempt: int) -> None:
        """Half-spaces for a range of source depths, each with its best first interface."""
        fitter, records, period = self.fitter, self.fitter.records, self.fitter.period
        early = fitter.window(records.peak + (1.5 + 0.5 * attempt) * period)
        count = int(np.clip(records.peak / period * 4, 4, 16))
        sources = records.peak * (np.arange(count) + (0.5, 0.15, 0.85, 0.35)[attempt]) / count
        speeds = np.log(2 * np.pi / period * np.geomspace(0.02, 2.5, 24))

        def misfit(fit: Trial) -> float:
            return float(np.sum((fit.residual * early) ** 2))

        spaces: list[Trial] = []
        for index, source in enumerate(np.log(sources)):
            tried = speeds if index % 4 == 0 else spaces[-1].x[0, :1]
            trials = (fitter.score(np.array([[speed, source, 0.0]]), start, taps, early) for speed in tried)
            spaces.append(fitter.refine(min(trials, key=misfit).x, start, taps, early, hold_source=True))
        best = fitter.refine(min(spaces, key=misfit).x, start, taps, early)
        self._keep(fitter.settle(best))
        self.done += self.pool
        if self.most_layers == 1:
            return
        weight, limit = fitter.weights(best), fitter.front(best) + 6 * period
        ranked = []
        for index, space in enumerate([best, *sorted(spaces, key=misfit)[: 8 + 4 * attempt]]):
            ranked += self._grow(space, weight, limit, 1 + (index < 2), 1, index < 2)
            if index < 4 + 4 * attempt:
                short = fitter.window(limit - 2 * period) * weight[records.peak]
                ranked += self._grow(space, short, limit, 1, 1, False)
        for fit in sorted(ranked, key=_score)[:4]:
            self._keep(fitter.settle(fit))

    def _extend(self, fit: Trial) -> None:
        """Add a medium's neighbours to the pool: with a layer fewer, a layer more, or another start."""
        fitter = self.fitter
        self.done.append(fit)
        if len(fit.x) > 1:
            better = self._fit_span(min([fit, *self._removals(fit)], key=_score))
            if better is not fit:
                self._keep(fit := fitter.settle(better))
                self.done.append(fit)
        if len(fit.x) < self.most_layers:
            trials = self._grow(fit, fitter.weights(fit), fitter.count, 3, 2)
            for rank, trial in enumerate(sorted(trials, key=_score)):
                self._keep(fitter.settle(trial, 4 if rank < 2 or trial is trials[0] else 0))
        if min(map(_score, self.pool)) > fit.score - 3 * LAYER_COST:
            for trial in sorted(self._restarts(fit), key=_score)[:2]:
                self._keep(fitter.settle(trial))

    def _fit_span(self, fit: Trial) -> Trial:
        """Move the ends of the wavelet to where the score is least."""
        fitter, weight = self.fitter, self.fitter.weights(fit)
        step = max(int(fitter.period / 3), 2)
        for _ in range(8):
            spans = [(fit.start + move, fit.taps - move) for move in (-step, step)]
            # A long wavelet would soak up reflections, so it grows only while the fit fails near its end.
            front = fitter.front(fit)
            cut = front < fit.start + fit.taps + fitter.period
            longer = (1, 3) if front > 0.9 * fitter.count else (1,)
            moves = (1, 3, 8) if cut else (-8, -3, -1, *longer)
            spans += [(fit.start, fit.taps + move * step) for move in moves]
            trials = [
                fitter.score(fit.x, start, taps, weight)
                for start, taps in spans
                if start >= -12 and 4 <= taps <= min(fitter.count - start, max(128, fit.taps))
            ]
            best = min([fit, *trials], key=_score)
            if best is fit:
                break
            fit = best
        return fit

    def _removals(self, fit: Trial) -> Iterator[Trial]:
        """`fit` without each of its interfaces, not refitted."""
        fitter, weight = self.fitter, self.fitter.weights(fit)
        for k in range(1, len(fit.x)):
            x = np.delete(fit.x, k, axis=0)
            if k < len(x):
                above, below = np.exp(fit.x[k : k + 2, 1])
                x[k, 1] = np.log(above + below)
                x[k - 1, 0] = (above * fit.x[k - 1, 0] + below * fit.x[k, 0]) / (above + below)
                if below < fitter.period / 4:
                    x[k, 2] += fit.x[k, 2]
                elif above < fitter.period / 4 and k > 1:
                    x[k - 1, 2] += fit.x[k, 2]
            yield fitter.score(x, fit.start, fit.taps, weight)

    def _restarts(self, fit: Trial) -> Iterator[Trial]:
        """Refit without the weakest interfaces, and with other speeds in the half-space."""
        weight = self.fitter.weights(fit)
        fewer = sorted(self._removals(fit), key=lambda trial: np.sum((trial.residual * weight) ** 2))
        starts = [trial.x for trial in fewer[:2]]
        for change in (-0.3, 0.3):
            starts.append(fit.x.copy())
            starts[-1][-1, 0] += change
        for x in starts:
            yield self.fitter.refine(x, fit.start, fit.taps, weight)

    def _grow(
        self,
        fit: Trial,
        weight: np.ndarray,
        limit: float,
        places: int,
        speeds: int,
        prefer_front: bool = True,
    ) -> list[Trial]:
        """Fit media with one more interface, at the `places` whose echo best matches the residual."""
        fitter, period = self.fitter, self.fitter.period
        layer, delay, fall, eta = self._scan(fit, weight, limit)
        if not delay.size:
            return []
        arrival = fitter.records.peak + fit.arrivals[layer] + 2 * delay
        best = fall.max(axis=1)
        peaks = np.flatnonzero((best == ndimage.maximum_filter1d(best, int(period / 2) | 1)) & (best > 0))
        peaks = peaks[np.argsort(-best[peaks])]
        if not peaks.size:
            return []
        # The strongest echo of all may lie behind a weaker one, whose layer would then be missed.
        strong = peaks[best[peaks] > 0.25 * best[peaks[0]]]
        early = strong[arrival[strong] < arrival[strong].min() + period][0]
        rise = fitter.records.peak - fitter.records.onset
        near = peaks[np.abs(arrival[peaks] - fitter.front(fit) - rise / 2) < rise / 2 + period]
        first = near[0] if near.size and prefer_front else early
        chosen = list(dict.fromkeys([first, *([early] if places > 2 else []), *strong, *near[1:2]]))[:places]
        trials = []
        for index in chosen:
            k = layer[index]
            order = np.argsort(-fall[index])
            others = [step for step in order if abs(step - order[0]) > 1]
            for step in [order[0], others[0]][: speeds if index == first else 1]:
                speed = fit.x[k, 0] + np.log(_project.SPEED_STEPS[step])
                row = speed, np.log(delay[index]), np.arctanh(np.clip(eta[index, step], -0.8, 0.8))
                x = np.insert(fit.x, k + 1, row, axis=0)
                end = arrival[index] + 2 * np.exp(x[0, 1]) + 2.5 * period
                if k + 2 < len(x):
                    x[k + 2, 1] = np.log(np.exp(x[k + 2, 1]) - delay[index])
                    trials.append(fitter.refine(x, fit.start, fit.taps, weight))
                    if index != first:
                        continue
                    x = x[: k + 2]
                trials.append(fitter.refine(x, fit.start, fit.taps, weight * fitter.window(end)))
        return trials

    def _scan(self, fit: Trial, weight: np.ndarray, limit: float) -> tuple[np.ndarray, ...]:
        """For every place in every layer: the layer, the delay into it, and `_project.scan`'s results."""
        fitter, rows = self.fitter, len(fit.x) + 1
        padded, problem = fitter.pack(fit.x, fit.start, fit.taps, weight, rows)
        linear, slopes, _ = _project.linearize(padded, problem)
        projection = _project.projection(problem, linear, slopes)
        last = min(limit, fitter.count - fitter.period / 2) - fitter.records.peak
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
