"""One concave curve of picks: its blunders, its errors, and its evidence of waveguides."""

import dataclasses

import numpy as np

from jaxinv.traveltime.picks._errors import Errors
from jaxinv.traveltime.picks._polygon import Polygon, choose_knots, fit_errors, fit_terms, robust_polygon
from jaxinv.traveltime.picks._record import Observed

# The fall in χ² that a step must bring, with the errors' correlation allowed for:
_DETECTED = 25.0  # five standard errors
_DETECTED_IN_SHADOW = 11.0  # less, where a hole in the picks singles the place out
_SUSPECTED = 14.0
_SIDE = 3  # distances on each side of a step
_HOLE = 4.0  # times the second widest spacing nearby. One random spacing in a thousand is as wide.
_NARROWEST = 0.03  # of a hole, over its distance
FEWEST = 12  # distances whose scatter can tell a step from an error of unknown size
_MOST = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Picks, and the places at which their curve may step up."""

    picks: Observed  # by distance, without the blunders
    kept: np.ndarray  # their indices among those given
    errors: Errors
    knots: np.ndarray
    steps: np.ndarray  # (places, 2): the distances on either side of each hole or suspected step
    detected: np.ndarray  # whether the step is sure, and so shows a waveguide
    hole: np.ndarray  # whether the picks leave a hole there, as a shadow does

    def polygon(self, steps: bool = True) -> Polygon:
        return Polygon.of(self.picks, self.errors, self.knots, self.steps[: None if steps else 0])

    def shared_errors(self) -> np.ndarray:
        """The fitted origin-time error and station delay of each pick."""
        if self.errors.terms is None:
            return np.zeros(self.kept.size)
        return self.errors.shared(self.picks.time - self.polygon().predict(self.picks.distance))


def fit_branch(picks: Observed, chosen: np.ndarray) -> Branch:
    """Fit the `chosen` picks, and set blunders aside, the worst first."""
    kept = chosen[np.lexsort((picks.time[chosen], picks.distance[chosen]))]
    ordered, recalled = kept, False
    for attempt in range(13):
        own = picks.take(kept)
        knots, places = choose_knots(own), np.unique(own.distance)
        holes = _holes(places)
        at, terms = _propose_steps(own, knots, holes)
        fit = robust_polygon(own, terms, knots, _pairs(places, at))
        residual = own.time - fit.predict(own.distance)
        wrong = _blunders((residual - terms.shared(residual)) / own.sigma)
        if places.size > fit.knots.size:  # between its knots, the polygon itself is wrong
            wrong &= np.abs(residual) > np.interp(own.distance, fit.knots, fit.sag())
        if recalled or attempt == 12:
            break
        if wrong.any() and kept.size - wrong.sum() >= max(0.85 * chosen.size, 10):
            kept = kept[~wrong]
            continue
        # A blunder can take its neighbours with it. They come back if they fit the final curve.
        apart = np.abs(picks.time - fit.predict(picks.distance))[ordered]
        again = ordered[np.isin(ordered, kept) | (apart < 3 * picks.sigma[ordered])]
        if again.size == kept.size:
            break
        kept, recalled = again, True
    # The errors are judged with the steps in place, or a step would pass for a correlated error.
    while True:
        steps = _pairs(places, at)
        errors = fit_errors(own, terms, knots, steps)
        fit = Polygon.of(own, errors, knots, steps)
        evidence = np.array([fit.evidence(far) for far in steps[:, 1]]) / (1 + _DETECTED / 2 / errors.freedom)
        if own.depth_error is not None:  # moving the sources can itself make a small step
            evidence *= fit.weights[fit.stepped] > 2 * np.quantile(
                np.linalg.norm(own.depth_error, axis=1), 0.9
            )
        weakest = np.where(np.isin(at, holes), np.inf, evidence)
        if weakest.min(initial=np.inf) >= _SUSPECTED:
            break
        at = np.delete(at, weakest.argmin())
    hole = np.isin(at, holes)
    evidence *= own.stated or places.size >= FEWEST
    return Branch(
        own, kept, errors, knots, steps, evidence >= np.where(hole, _DETECTED_IN_SHADOW, _DETECTED), hole
    )


def _pairs(places: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.c_[places[at], places[at + 1]]


def _propose_steps(picks: Observed, knots: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, Errors]:
    """To the steps after the distances numbered `at`, add those that would count if the errors were independent."""
    places, place = np.unique(picks.distance, return_inverse=True)
    terms = fit_terms(picks, knots, _pairs(places, at))
    for _ in range(_MOST):
        residual = picks.time - Polygon.of(picks, terms, knots, _pairs(places, at)).predict(picks.distance)
        own = residual - terms.shared(residual)
        trials = [
            (Polygon.of(picks, terms, knots, _pairs(places, np.r_[at, k])).evidence(places[k + 1]), k)
            for k in _likely_places(places, np.bincount(place, own) / np.bincount(place), at)
        ]
        gain, k = max(trials, default=(0.0, 0))
        if gain < _SUSPECTED * max((((own / terms.white) ** 2).sum() - gain) / own.size, 1):
            break
        at = np.sort(np.r_[at, k])
        terms = fit_terms(picks, knots, _pairs(places, at))
    return at, terms


def _likely_places(places: np.ndarray, residual: np.ndarray, taken: np.ndarray) -> list[int]:
    """The widest spacings, and those across which the mean residual rises most, over several lengths."""
    free = np.arange(_SIDE - 1, places.size - _SIDE)
    free = free[(np.abs(free[:, None] - taken) >= _SIDE).all(1)]
    total = np.r_[0, np.cumsum(residual)]
    scores = [np.diff(places)[free]] + [
        total[np.minimum(free + 1 + n, residual.size)]
        - 2 * total[free + 1]
        + total[np.maximum(free + 1 - n, 0)]
        for n in (1, 3, 10, 40)
    ]
    return sorted({int(k) for score in scores for k in free[np.argsort(-score)[:2]]})


def _holes(places: np.ndarray) -> np.ndarray:
    """The spacings that are far wider than those around them, but for any too close to the ends."""
    spacing = np.diff(places)
    if spacing.size < 2 * _SIDE:
        return np.empty(0, int)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(spacing, 8), 17)
    usual = np.sort(np.delete(around, 8, axis=1))[:, -2]
    holes = np.flatnonzero(spacing > np.maximum(_HOLE * usual, _NARROWEST * places[1:]))
    return holes[(holes >= _SIDE - 1) & (holes <= spacing.size - _SIDE)]


def _blunders(residual: np.ndarray) -> np.ndarray:
    """Picks that lie far from both the curve and their neighbours, by residuals in standard errors."""
    window = np.lib.stride_tricks.sliding_window_view(np.pad(residual, 4, "reflect"), 9)
    apart = np.minimum(np.abs(residual - np.median(window, axis=1)), np.abs(residual))
    spread = max(1.5 * np.median(np.abs(np.diff(residual))), np.quantile(np.abs(residual), 0.8), 1.0)
    return apart > max(8 * spread, 0.5 * apart.max())
