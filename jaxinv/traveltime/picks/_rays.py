"""From picks to a curve of rays: slowness against distance, with the jumps of τ that waveguides cause."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from jaxinv.core.errors import InputError
from jaxinv.linalg.vectors import rms
from jaxinv.minimize.homotopy import nonnegative_fit
from jaxinv.traveltime.picks._branch import Branch
from jaxinv.traveltime.picks._record import Observed, rounding

_KNOTS = 120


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
    weights = nonnegative_fit(stacked, np.pad(data, (0, len(stacked) - len(data))))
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


def from_first_arrivals(observed: Observed, branch: Branch, main: np.ndarray) -> Curve:
    """The smooth concave curve through the origin that fits a branch, broken where it shows a waveguide.

    `main` numbers the first arrivals, blunders included.
    """
    own, shared = branch.picks, np.zeros(observed.time.size)
    shared[branch.kept] = branch.shared_errors()
    picks = _ConcaveSpline(own.distance, own.time - shared[branch.kept], own.sigma)
    breaks = np.searchsorted(picks.places, branch.steps[branch.detected, 0]).tolist()
    fit = picks.smooth(breaks)
    knots, gaps = picks.knots(breaks)
    falls, last, delays = np.split(fit.weights, [knots.size - 1, knots.size])
    slope = last + np.r_[np.cumsum(falls[::-1])[::-1], 0]
    level = knots[slope <= 0]
    if level.size and level[0] > 0.9 * knots[-1] and own.time[-1] > np.median(own.time):
        steady = slope[np.searchsorted(knots, 0.9 * knots[-1]) - 1]
        slope = np.maximum(slope, steady / 2)  # chance has made the last few picks level
    elif level.size:
        raise InputError(
            "The times stop rising with distance, which no profile explains. Check the columns, and that "
            "the times are not reduced."
        )
    misfit = np.sqrt(picks.variance(fit))
    scaled = picks.sigma * max(misfit, 1.0)
    error = np.bincount(np.maximum(np.searchsorted(picks.base, picks.x) - 1, 0), scaled**-2.0) ** -0.5
    error = np.interp(knots, picks.base, np.maximum(np.r_[error[0], error], np.r_[error, error[-1]]))
    error = np.hypot(error, branch.errors.common)
    nodes = _with_jumps(gaps, delays, slope, knots, error, np.isin(knots, picks.places))
    x = observed.distance[main]
    predicted, used = picks.predict(breaks, fit, x) + shared[main], np.isin(main, branch.kept) | (x == 0)
    return Curve(*nodes, predicted, rms(scaled), float(misfit) if own.stated else 1.0, used)


def from_rays(picks: Observed) -> Curve:
    """The curve through picks of known slowness, on any branch. τ is made to rise as p falls."""
    x, t, p = picks.distance, picks.time, picks.slowness
    assert p is not None
    stated = np.hypot(picks.sigma, rounding(p) * x)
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
    return Curve(*nodes, predicted, rms(error), misfit if picks.stated else 1.0, np.ones(x.size, bool))
