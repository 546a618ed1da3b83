"""The covariance of picks: their own errors, origin times, station delays, and errors correlated along the line."""

import dataclasses
import functools

import numpy as np
from scipy import sparse, special
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse.linalg import SuperLU, splu

from jaxinv.traveltime.picks._record import Observed

_CORRELATED = 2.0  # the fall in -2 log likelihood for which errors are taken as correlated along the line


@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """The error of a pick is the sum of three independent parts."""

    white: np.ndarray  # the standard error of its own part
    terms: sparse.csc_array | None = None  # (picks, terms): the effect of each shared term, of variance 1
    slow: float = 0.0  # the standard error of the part whose correlation is exp(-|Δ distance| / length)
    length: float = 1.0
    common: float = 0.0  # the standard error of the mean origin time, which is part of `terms`
    freedom: float = np.inf  # the degrees of freedom of the errors' size, if the scatter gave it

    @property
    def total(self) -> float:
        """The standard error of a typical pick, but for the shared terms."""
        return float(np.hypot(np.median(self.white), self.slow))

    @functools.cached_property
    def _normal_equations(self) -> tuple[sparse.csr_array, SuperLU]:
        """The weighted transpose of the shared terms, and the factors of their normal matrix."""
        assert self.terms is not None
        weighted = sparse.csr_array(self.terms.T * self.white**-2.0)
        normal = sparse.csc_array(weighted @ self.terms + sparse.identity(self.terms.shape[1]))
        return weighted, splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def fitted_terms(self, residual: np.ndarray) -> np.ndarray:
        """The best linear predictor of the shared terms, for one or more columns of residuals."""
        weighted, factors = self._normal_equations
        right = weighted @ residual
        return factors.solve(right.toarray() if sparse.issparse(right) else right)

    def shared(self, residual: np.ndarray) -> np.ndarray:
        """The part of each residual that the shared terms explain."""
        return 0 * residual if self.terms is None else self.terms @ self.fitted_terms(residual)

    def at_knots(self, x: np.ndarray, t: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times at the knots of the best polyline through the picks, and their covariance."""
        k = np.clip(np.searchsorted(knots, x, "right") - 1, 0, knots.size - 2)
        share = (x - knots[k]) / np.diff(knots)[k]
        entries = np.c_[1 - share, share].ravel(), np.c_[k, k + 1].ravel(), 2 * np.arange(x.size + 1)
        hats = sparse.csr_array(entries, (x.size, knots.size))
        weighted = sparse.csr_array(hats.T * self.white**-2.0)
        normal, right = (weighted @ hats).toarray(), weighted @ t
        if self.terms is not None:
            coupling = weighted @ self.terms
            normal -= coupling @ self.fitted_terms(hats)
            right -= coupling @ self.fitted_terms(t)
        covariance = cho_solve(cho_factor(normal), np.eye(knots.size))
        slow = self.slow**2 * correlation(knots, self.length) if self.slow else 0
        return covariance @ right, covariance + slow

    def quantile(self, chance: float) -> float:
        """The multiple of a standard error that an error exceeds, on one side, with this chance."""
        return float(-special.stdtrit(min(self.freedom, 1e6), chance))


def correlation(knots: np.ndarray, length: float) -> np.ndarray:
    return np.exp(-np.abs(knots[:, None] - knots) / length)


def shared_terms(picks: Observed) -> tuple[sparse.csc_array, np.ndarray] | None:
    """The effect of each shared term on the picks, and its kind: 0 if its size is known, 1 for an origin time
    of unknown error, and 2 for the delay of a station. Terms of unknown size have an effect of 1."""
    count, parts = picks.time.size, []
    event = np.zeros(count, int) if picks.event is None else picks.event
    origin = np.full(count, np.nan) if picks.origin_sigma is None else picks.origin_sigma
    if (origin > 0).any():
        parts.append((np.where(origin > 0, event, -1), origin, 0))
    if picks.depth_error is not None:
        parts += [(np.zeros(count, int), effect, 0) for effect in picks.depth_error.T if effect.any()]
    for labels, kind in (np.where(np.isnan(origin), event, -1), 1), (picks.station, 2):
        if labels is not None and labels.max() >= 0:
            sizes = np.bincount(labels[labels >= 0])
            if sizes.max() < count and (sizes > 1).sum() > 1:  # or nothing tells the terms from the rest
                parts.append((labels, np.ones(count), kind))
    columns, kinds = [], []
    for labels, effect, kind in parts:
        rows = np.flatnonzero(labels >= 0)
        distinct, column = np.unique(labels[rows], return_inverse=True)
        columns.append(sparse.csc_array((effect[rows], (rows, column)), (count, distinct.size)))
        kinds += [kind] * distinct.size
    return (sparse.csc_array(sparse.hstack(columns)), np.array(kinds)) if parts else None


def common_error(picks: Observed, terms: sparse.csc_array, kinds: np.ndarray) -> float:
    """The standard error of the weighted mean of the origin times, which is 0 if any of them is exact."""
    origin = np.full(picks.time.size, np.nan) if picks.origin_sigma is None else picks.origin_sigma
    if (kinds == 1).any():
        origin = np.where(np.isnan(origin), terms @ (kinds == 1), origin)
    if not (origin > 0).all():
        return 0.0
    event = np.zeros(origin.size, int) if picks.event is None else picks.event
    sizes = np.bincount(event)
    return float(((1 / (origin**2 * sizes[event])).sum()) ** -0.5)


def split_along_line(
    x: np.ndarray, t: np.ndarray, white: np.ndarray, knots: np.ndarray, design: np.ndarray
) -> tuple[float, float, float]:
    """Estimate the errors by restricted maximum likelihood (REML), for a curve that is `design` times any weights.

    Returns:
        A factor on `white`, and the standard error and correlation length of the slow part.
    """
    times, own = Errors(white).at_knots(x, t, knots)
    between = (((t - np.interp(x, knots, times)) / white) ** 2).sum()
    freedom = x.size - design.shape[1]
    columns = np.c_[np.linalg.qr(design)[0], times]

    def score(slow: float, length: float) -> tuple[float, float, float, float]:
        lower = np.linalg.cholesky(own + slow**2 * correlation(knots, length))
        whitened = solve_triangular(lower, columns, lower=True, check_finite=False)
        diagonal = np.r_[np.abs(np.diag(np.linalg.qr(whitened, mode="r"))), 0]
        misfit = max(diagonal[design.shape[1]] ** 2 + between, 1e-300)
        determinant = 2 * np.log(np.r_[np.diag(lower), diagonal[: design.shape[1]]]).sum()
        factor = np.sqrt(misfit / max(freedom, 1))
        return (
            determinant + freedom * np.log(misfit) + _CORRELATED * (slow > 0),
            factor,
            factor * slow,
            length,
        )

    trials = [score(0.0, 1.0)]
    if knots.size - design.shape[1] >= 10:
        span, typical = knots[-1] - knots[0], np.sqrt(np.median(np.diag(own)))
        sizes = np.geomspace(0.5 * typical, 4 * np.median(white), 5)
        lengths = np.geomspace(span / knots.size, span / 12, 3)
        trials += [score(slow, length) for slow in sizes for length in lengths]
    return min(trials)[1:]
