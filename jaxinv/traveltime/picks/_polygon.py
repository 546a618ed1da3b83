"""First arrivals as a concave polygon through the origin, which steps up where a waveguide delays them."""

import dataclasses
import functools

import numpy as np
from scipy.linalg import solve_triangular

from jaxinv.minimize.homotopy import nonnegative_fit
from jaxinv.traveltime.picks._errors import Errors, common_error, shared_terms, split_along_line
from jaxinv.traveltime.picks._record import Observed

_KNOTS = 100
_CLOSE = 1e-3  # relative differences of distance that need no knot of their own


@dataclasses.dataclass(frozen=True, eq=False)
class Polygon:
    """Generalized least squares on weights >= 0, one for each knot.

    Side i ends at knot i. Weight i is the fall of the slope at that knot, and the last is the last slope. But
    where side i is `stepped`, it has the slope of the next side, and weight i is the step.
    """

    knots: np.ndarray
    stepped: np.ndarray
    times: np.ndarray  # at the knots, free of the polygon's shape
    covariance: np.ndarray

    @classmethod
    def of(cls, picks: Observed, errors: Errors, knots: np.ndarray, steps: np.ndarray) -> "Polygon":
        """`steps` are pairs of neighbouring distances, of shape (steps, 2)."""
        for near, far in steps:
            knots = knots[
                (knots < near * (1 - _CLOSE / 2))
                | (knots > far * (1 + _CLOSE / 2))
                | np.isin(knots, knots[[0, -1]])
            ]
        knots = np.union1d(knots, steps)
        return cls(knots, np.isin(knots, steps[:, 1]), *errors.at_knots(picks.distance, picks.time, knots))

    @functools.cached_property
    def design(self) -> np.ndarray:
        """The times at the knots that each weight adds."""
        x = self.knots[:, None]
        return np.where(self.stepped, x >= self.knots, np.minimum(x, self.knots))

    @functools.cached_property
    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """The design and the times, scaled to independent errors of variance 1."""
        lower = np.linalg.cholesky(self.covariance)
        both = solve_triangular(lower, np.c_[self.design, self.times], lower=True, check_finite=False)
        return both[:, :-1], both[:, -1]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return nonnegative_fit(*self.system)

    @property
    def misfit(self) -> float:
        matrix, data = self.system
        return float(((matrix @ self.weights - data) ** 2).sum())

    def predict(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.knots, self.design @ self.weights)

    def sag(self) -> np.ndarray:
        """How far a concave curve with the polygon's slopes may lie from it, beside each knot."""
        slopes = np.pad(self.slopes(self.weights), 1, "edge")
        sides = (slopes[:-2] - slopes[2:]) * np.diff(self.knots, prepend=self.knots[0]) / 4 * ~self.stepped
        return np.maximum(sides, np.r_[sides[1:], 0])

    def evidence(self, far: float) -> float:
        """The fall in χ² that the step before the knot `far` brings."""
        return dataclasses.replace(self, stepped=self.stepped & (self.knots != far)).misfit - self.misfit

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """The slope of each side, for each row of weights."""
        return np.cumsum(np.where(self.stepped, 0, weights)[..., ::-1], axis=-1)[..., ::-1]


def robust_polygon(picks: Observed, errors: Errors, knots: np.ndarray, steps: np.ndarray) -> Polygon:
    """A fit that is reweighted until blunders move it little. Its covariance means nothing."""
    for _ in range(6):
        fit = Polygon.of(picks, errors, knots, steps)
        residual = picks.time - fit.predict(picks.distance)
        apart = np.abs(residual - errors.shared(residual))
        scatter = picks.sigma * max(1.5 * np.median(apart / picks.sigma), 1)
        errors = dataclasses.replace(errors, white=np.hypot(scatter, apart / 2))
        if (apart < 4 * scatter).all():
            break
    return fit


def choose_knots(picks: Observed) -> np.ndarray:
    """Some of the picks' distances: an even share of them, and more around the sharp corners."""
    places = np.unique(picks.distance)
    cell = np.floor(np.log(places[-1] / places) / _CLOSE)
    apart = places[np.r_[np.diff(cell) < 0, True]]
    apart = apart[np.r_[np.diff(np.log(apart)) > _CLOSE / 2, True]]
    places = np.r_[places[0], apart[1:]] if apart.size >= min(places.size, 10) else places
    chosen = np.unique(np.linspace(0, places.size - 1, min(places.size, _KNOTS)).round().astype(int))
    for _ in range(6):
        if np.diff(chosen).max() == 1:
            break
        fit = Polygon.of(picks, Errors(picks.sigma), places[chosen], np.empty((0, 2)))
        scatter = max(np.median(np.abs(picks.time - fit.predict(picks.distance)) / picks.sigma), 1)
        fall = fit.weights[:-1] + np.r_[fit.weights[1:-1], 0]
        sag = fall * np.diff(fit.knots) / 4 / np.sqrt(np.diag(fit.covariance)[1:]) * (np.diff(chosen) > 1)
        sharp = np.argsort(-sag)[:8]
        if not (sharp := sharp[sag[sharp] > scatter]).size:
            break
        chosen = np.union1d(chosen, (chosen[sharp] + chosen[sharp + 1]) // 2)
    return places[chosen]


def fit_terms(picks: Observed, knots: np.ndarray, steps: np.ndarray) -> Errors:
    """The sizes of the origin times' errors and the stations' delays, where the picks do not state them.

    Each round sets a variance to the sum of its fitted terms' squares over their effective number (Schall 1991).
    """
    if (found := shared_terms(picks)) is None:
        return Errors(picks.sigma)
    effects, kinds = found
    x, t = picks.distance, picks.time
    residual = t - Polygon.of(picks, Errors(picks.sigma), knots, steps).predict(x)
    factor = max(np.sqrt(np.mean((residual / picks.sigma) ** 2)), 1)
    sizes = np.array([1, *[factor * np.median(picks.sigma)] * 2])
    for _ in range(8):
        errors = Errors(picks.sigma * factor, (effects * sizes[kinds]).tocsc())
        fit = Polygon.of(picks, errors, knots, steps)
        residual = t - fit.predict(x)
        terms = errors.fitted_terms(residual)
        assert errors.terms is not None
        effective = 1 - 1 / (1 + errors.white**-2.0 @ errors.terms.power(2))
        freedom = x.size - effective.sum() - np.count_nonzero(fit.weights)
        own = ((residual - errors.terms @ terms) / picks.sigma) ** 2
        before, factor = np.r_[sizes, factor], max(np.sqrt(own.sum() / max(freedom, 1)), 1)
        for kind in 1, 2:
            if (these := kinds == kind).any():
                change = np.sqrt((terms[these] ** 2).sum() / max(effective[these].sum() - 1, 0.5))
                sizes[kind] = np.clip(
                    sizes[kind] * change, 0.05 * picks.sigma.min(), 1e3 * errors.white.min()
                )
        if np.allclose(before, np.r_[sizes, factor], rtol=0.05, atol=0):
            break
    scaled = (effects * sizes[kinds]).tocsc()
    return Errors(picks.sigma * factor, scaled, common=common_error(picks, scaled, kinds), freedom=freedom)


def fit_errors(picks: Observed, terms: Errors, knots: np.ndarray, steps: np.ndarray) -> Errors:
    """All the errors, from the shared `terms` and the scatter that is left. They are never less than stated."""
    fit = Polygon.of(picks, terms, knots, steps)
    x, bends = picks.distance, int(np.count_nonzero(fit.weights))
    t = picks.time - terms.shared(picks.time - fit.predict(x))
    factor, slow, length = split_along_line(x, t, picks.sigma, fit.knots, fit.design[:, fit.weights > 0])
    spare = max(x.size - bends, 1)
    # The shared terms have taken some of the scatter, and so has the choice of the polygon's corners.
    freedom = max(min(terms.freedom, spare) - bends / 2, min(spare, 2))
    total = np.hypot(factor, slow / np.median(picks.sigma))
    if not total > 1e-6:
        return dataclasses.replace(terms, white=picks.sigma, freedom=np.inf)
    scale = max(np.sqrt(spare / freedom), 1 / total)
    # Stated errors stand, with no doubt about their size, unless the scatter is clearly greater.
    known = scale * total < 1 + (2 if picks.stated else 0.01) / np.sqrt(2 * freedom)
    return dataclasses.replace(
        terms,
        white=picks.sigma * factor * scale,
        slow=slow * scale,
        length=length,
        freedom=np.inf if known else max(freedom, 4),
    )
