"""From picks to a curve of rays: slowness against distance, with the jumps of τ that waveguides cause."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression, nnls

from jaxinv.core.errors import InputError
from jaxinv.linalg.vectors import rms

_KNOTS = 120
_EVIDENCE = 25.0  # the fall in χ² that a jump must bring: five standard errors
_EVIDENCE_IN_SHADOW = 11.0  # less, where a hole in the picks singles the place out
_SIDE = 3  # distances on each side of a jump


@dataclasses.dataclass(frozen=True)
class Curve:
    """A polyline of rays by decreasing slowness. τ also rises by `jump` on leaving each node."""

    slowness: np.ndarray
    distance: np.ndarray
    jump: np.ndarray
    error: np.ndarray  # the standard error of τ at each node
    seen: np.ndarray  # the nodes at which there is a pick
    predicted: np.ndarray  # the time of each pick
    noise: float  # the root mean square of the picks' standard errors, as used
    misfit: float  # the root mean square of the residuals over the stated errors
    used: np.ndarray


def _with_jumps(
    gaps: Any, delays: np.ndarray, p: np.ndarray, x: np.ndarray, error: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of a `Curve`. Each gap gains one at its far end, with the slowness of its near end."""
    ends, jump = np.array(gaps, int) + 1, np.zeros(p.size)
    jump[gaps] = delays
    x, error = (np.insert(values, ends, values[ends]) for values in (x, error))
    return np.insert(p, ends, p[gaps]), x, np.insert(jump, ends, 0), error, np.insert(seen, ends, False)


def rounding(values: np.ndarray) -> float:
    """The standard error that comes of the last printed digit."""
    largest = np.abs(values).max()
    for step in 10.0 ** (np.floor(np.log10(largest)) - np.arange(1, 8)):
        if np.abs(values / step - np.round(values / step)).max() < 1e-6:
            return float(step / np.sqrt(12))
    return float(1e-8 * largest)


class _Weights(NamedTuple):
    weights: np.ndarray  # the fall of the slope in each interval, the last slope, then the delays
    misfit: float
    freedom: float  # the effective number of parameters


def _design(x: np.ndarray, knots: np.ndarray, gaps: list[int]) -> np.ndarray:
    """Times are sums, with weights >= 0, of ramps in slope, a straight line, and a step across each gap.

    Over a gap the slope holds and falls at the far end, which makes the delay the least possible.
    """
    start, width = knots[:-1], np.diff(knots)
    into = np.clip(x[:, None] - start, 0, width)
    rounded = np.where(np.isin(np.arange(width.size), gaps), 0, into**2 / (2 * width))
    ramps = np.minimum(x[:, None], knots[1:]) - rounded
    return np.column_stack([ramps, x, x[:, None] > start[gaps]])


def _solve(matrix: np.ndarray, data: np.ndarray, penalty: np.ndarray | None = None) -> _Weights:
    stacked = matrix if penalty is None else np.vstack([matrix, penalty])
    scale = np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)
    right = np.pad(data, (0, len(stacked) - len(data)))
    weights = nnls(stacked / scale, right, maxiter=100 * scale.size)[0] / scale
    free = weights > 0
    freedom = free.sum() if penalty is None else (np.linalg.qr(stacked[:, free])[0][: len(data)] ** 2).sum()
    return _Weights(weights, float(((matrix @ weights - data) ** 2).sum()), float(freedom))


class _ConcaveSpline:
    """Regression of picks, sorted by distance, on a concave quadratic spline, by non-negative least squares.

    A break is a step in time between two neighbouring distances, as across the shadow of a waveguide.
    """

    def __init__(self, x: np.ndarray, t: np.ndarray, sigma: np.ndarray) -> None:
        self.x, self.t, self.sigma = x, t, sigma
        self.places = np.unique(np.r_[0, x])
        spots = np.linspace(0, self.places.size - 1, min(self.places.size, _KNOTS))
        self.base = self.grid = self.places[np.round(spots).astype(int)]
        for _ in range(5):  # corners fall between knots, so halve the intervals that bend most
            bend = _solve(*self.system([])).weights[:-1] * np.diff(self.grid)
            sharp = np.argsort(-bend)[:8]
            sharp = sharp[bend[sharp] > 4 * np.median(sigma)]
            if not sharp.size:
                break
            self.grid = np.union1d(self.grid, (self.grid[sharp] + self.grid[sharp + 1]) / 2)

    def knots(self, breaks: list[int]) -> tuple[np.ndarray, list[int]]:
        """The knots, and the intervals that are gaps, for breaks after these places."""
        at = np.array(breaks, int)
        inside = ((self.grid[:, None] > self.places[at]) & (self.grid[:, None] < self.places[at + 1])).any(1)
        knots = np.union1d(self.grid[~inside], self.places[np.r_[at, at + 1]])
        return knots, np.searchsorted(knots, self.places[at]).tolist()

    def system(self, breaks: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The weighted problem, reduced to no more rows than it has columns, plus one."""
        knots, gaps = self.knots(breaks)
        reduced: Any = np.empty((0, knots.size + len(gaps) + 1))
        for part in np.array_split(np.arange(self.x.size), 1 + self.x.size // 20_000):
            rows = np.column_stack([_design(self.x[part], knots, gaps), self.t[part]])
            reduced = np.linalg.qr(np.vstack([reduced, rows / self.sigma[part, None]]), mode="r")
        return reduced[:, :-1], reduced[:, -1]

    def predict(self, breaks: list[int], fit: _Weights, x: np.ndarray) -> np.ndarray:
        parts = np.array_split(x, 1 + x.size // 20_000)
        return np.concatenate([_design(part, *self.knots(breaks)) @ fit.weights for part in parts])

    def variance(self, fit: _Weights) -> float:
        return fit.misfit / max(self.x.size - fit.freedom, 1)

    def find_breaks(self) -> list[int]:
        """Add delays one at a time, while each is significant."""
        breaks: list[int] = []
        fit = _solve(*self.system(breaks))
        place = np.searchsorted(self.places, self.x)
        while len(breaks) < 8:
            residual = self.t - self.predict(breaks, fit, self.x)
            mean = np.bincount(place, residual) / np.maximum(np.bincount(place), 1)
            free = np.arange(_SIDE, self.places.size - _SIDE)
            free = free[(np.abs(free[:, None] - np.array(breaks, int)) >= _SIDE).all(1)]
            total = np.r_[0, np.cumsum(mean)]
            scores = [np.diff(self.places)[free]] + [
                total[np.minimum(free + 1 + n, mean.size)]
                - 2 * total[free + 1]
                + total[np.maximum(free + 1 - n, 0)]
                for n in (1, 3, 10, 40)
            ]
            tried = {int(at) for score in scores for at in free[np.argsort(-score)[:2]]}
            trials = [(_solve(*self.system([*breaks, at])), at) for at in sorted(tried)]
            if not trials:
                break
            best, at = min(trials, key=lambda trial: trial[0].misfit)
            spare = self.x.size - best.freedom
            shadow = np.diff(self.places)[at] > 4 * np.median(np.diff(self.places)[max(at - 5, 0) : at + 6])
            evidence = _EVIDENCE_IN_SHADOW if shadow and free.size < 300 else _EVIDENCE
            needed = evidence * max(self.variance(best) * (1 + 25 / max(spare, 1)), 1.0)
            if best.weights[-1] == 0 or fit.misfit - best.misfit < needed:
                break
            breaks, fit = [*breaks, at], best
        return sorted(breaks)

    def smooth(self, breaks: list[int]) -> _Weights:
        """A smoothing spline whose weight is chosen by generalized cross-validation.

        The penalty is on changes of curvature, and is reweighted by the curvature so that corners survive.
        """
        knots, gaps = self.knots(breaks)
        matrix, data = self.system(breaks)
        width = np.diff(knots)
        rows = np.setdiff1d(np.arange(width.size - 1), [*gaps, *(gap - 1 for gap in gaps)])
        change = np.diff(np.eye(width.size, matrix.shape[1]) / width[:, None], axis=0)[rows]
        change /= np.sqrt(width[rows] + width[rows + 1])[:, None]
        weight = np.ones(rows.size)
        for _ in range(3):
            penalty = change * weight[:, None]
            unit = np.linalg.norm(matrix) / np.median(np.linalg.norm(penalty, axis=1))
            fits = [_solve(matrix, data, alpha * unit * penalty) for alpha in np.geomspace(1e-8, 1e1, 19)]
            fit = min(fits, key=lambda f: f.misfit / max(self.x.size - 1.2 * f.freedom, 0.5) ** 2)
            bend = fit.weights[: width.size] / width
            mean = fit.weights[: width.size].sum() / knots[-1]
            weight = 1 / (bend[rows] + bend[rows + 1] + 0.2 * mean + 1e-9 * self.t.max() / knots[-1] ** 2)
        return fit


def _blunders(picks: _ConcaveSpline, breaks: list[int]) -> np.ndarray:
    """Picks that lie far from both the curve and their neighbours' residuals."""
    residual = (picks.t - picks.predict(breaks, _solve(*picks.system(breaks)), picks.x)) / picks.sigma
    window = np.lib.stride_tricks.sliding_window_view(np.pad(residual, 2, "reflect"), 5)
    apart = np.minimum(np.abs(residual - np.median(window, axis=1)), np.abs(residual))
    spread = max(1.5 * np.median(np.abs(np.diff(residual))), np.quantile(np.abs(residual), 0.8), 1.0)
    return apart > max(8 * spread, 0.5 * apart.max())


def from_first_arrivals(x: np.ndarray, t: np.ndarray, sigma: np.ndarray | None) -> Curve:
    """The concave curve through the origin that fits first arrivals, broken where they show a delay."""
    stated = np.full(x.size, rounding(t)) if sigma is None else sigma
    order = np.lexsort((t, x))
    for attempt in range(12):
        picks = _ConcaveSpline(x[order], t[order], stated[order])
        breaks = picks.find_breaks()
        wrong = _blunders(picks, breaks)
        if not wrong.any() or attempt == 11 or order.size - wrong.sum() < max(0.9 * x.size, 10):
            break
        order = order[~wrong]
    fit = picks.smooth(breaks)
    knots, gaps = picks.knots(breaks)
    falls, last, delays = np.split(fit.weights, [knots.size - 1, knots.size])
    if last[0] <= 0:
        raise InputError(
            "The times stop rising with distance, which no profile explains. Check the columns, and that "
            "the times are not reduced."
        )
    slope = last + np.r_[np.cumsum(falls[::-1])[::-1], 0]
    misfit = np.sqrt(picks.variance(fit))
    scaled = picks.sigma * max(misfit, 1.0)
    error = np.bincount(np.maximum(np.searchsorted(picks.base, picks.x) - 1, 0), scaled**-2.0) ** -0.5
    error = np.interp(knots, picks.base, np.maximum(np.r_[error[0], error], np.r_[error, error[-1]]))
    nodes = _with_jumps(gaps, delays, slope, knots, error, np.isin(knots, picks.places))
    predicted, used = picks.predict(breaks, fit, x), np.isin(np.arange(x.size), order)
    return Curve(*nodes, predicted, rms(scaled), float(misfit) if sigma is not None else 1.0, used)


def from_rays(x: np.ndarray, t: np.ndarray, p: np.ndarray, sigma: np.ndarray | None) -> Curve:
    """The curve through picks of known slowness, on any branch. τ is made to rise as p falls."""
    stated = np.full(x.size, rounding(t)) if sigma is None else sigma
    stated = np.hypot(stated, rounding(p) * x)
    order = np.lexsort((x, -p))
    tau = np.maximum(isotonic_regression((t - p * x)[order], weights=stated[order] ** -2.0).x, 0)
    slowness, distance, error = p[order], x[order], stated[order]
    if distance[0] > 0:  # the ray that grazes the surface, with X linear in p up to it
        top = slowness[0] + 2 * tau[0] / distance[0]
        slowness, distance = np.r_[top, slowness], np.r_[0, distance]
        tau, error = np.r_[0, tau], np.r_[error[0], error]

    # Between two rays τ rises by the integral of X. Even thrice the greater X cannot explain a jump.
    fall, rise = -np.diff(slowness), np.diff(tau)
    far = np.maximum(distance[1:], distance[:-1])
    unexplained = rise - fall * (distance[1:] + distance[:-1]) / 2
    scatter = np.abs(np.diff((t - p * x)[order]) - (rise - unexplained)[1 - x.size :])
    misfit = 1.05 * float(np.median(scatter / stated[order][1:]))
    error = error * max(misfit, 1.0)
    gaps = np.flatnonzero(rise - 3 * fall * far > 5 * np.hypot(error[1:], error[:-1]))
    delays = (rise - fall * distance[1:])[gaps]
    nodes = _with_jumps(gaps, delays, slowness, distance, error, np.ones(slowness.size, bool))
    predicted = np.empty(x.size)
    predicted[order] = tau[-x.size :] + (p * x)[order]
    return Curve(*nodes, predicted, rms(error), misfit if sigma is not None else 1.0, np.ones(x.size, bool))
