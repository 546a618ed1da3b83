"""Tell first arrivals from later ones, by the names of their phases or by their slownesses."""

import numpy as np
from scipy.ndimage import median_filter

from jaxinv.traveltime.picks._errors import Errors
from jaxinv.traveltime.picks._polygon import Polygon, choose_knots, robust_polygon
from jaxinv.traveltime.picks._record import Observed

LEAST = 4  # distances that make a curve


def places(picks: Observed, group: np.ndarray) -> int:
    """How many distances, other than 0, the picks numbered in `group` have."""
    return int(np.count_nonzero(np.unique(picks.distance[group])))


def rough_curve(picks: Observed, group: np.ndarray) -> Polygon:
    """A polygon that blunders move little."""
    own = picks.take(group[picks.distance[group] > 0])
    return robust_polygon(own, Errors(own.sigma), choose_knots(own), np.empty((0, 2)))


def late_phases(picks: Observed, turning: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Whether the curve of some other phase comes clearly before that of each pick's own."""
    x, late = picks.distance, np.zeros(picks.time.size, bool)
    turning = turning[np.argsort(x[turning])]
    groups = [turning[phase[turning] == code] for code in np.unique(phase[turning])]
    if len(groups) < 2:
        return late
    own, alone, curves = picks.time.copy(), np.ones(x.size, bool), []
    for group in groups:
        if places(picks, group) >= LEAST:
            fit = rough_curve(picks, group)
            residual = picks.time[group] - fit.predict(x[group])
            local = median_filter(residual, 7, mode="mirror")  # one name may cover several branches
            own[group], alone[group] = fit.predict(x[group]) + local, False
            scatter = max(1.7 * np.median(np.abs(residual - local)), np.median(picks.sigma[group]))
            curves.append((group, fit, local, scatter))
    for group, fit, local, scatter in curves:
        onward = fit.slopes(fit.weights)[-3] * np.maximum(x - fit.knots[-1], 0)
        behind = (
            own > fit.predict(x) + onward + np.interp(x, x[group], local) + np.where(alone, 3, 1) * scatter
        )
        within = (x >= fit.knots[0]) & (x <= fit.knots[-1])
        late |= within & behind
        for (
            other
        ) in groups:  # a slower phase that was overtaken stays late past the last pick of the faster one
            if (within & behind)[other].any() and behind[other[-1]]:
                late[other] |= (behind & (onward > 0))[other]
    return late & np.isin(np.arange(x.size), turning)


def convex(picks: Observed) -> bool:
    """Whether a parabola through the picks curves clearly upward, as a retrograde branch does."""
    x = (picks.distance - picks.distance.mean()) / np.ptp(picks.distance)
    coefficients, covariance = np.polyfit(x, picks.time, 2, w=1 / picks.sigma, cov=True)
    return bool(coefficients[0] > 3 * np.sqrt(covariance[0, 0]) and coefficients[0] > 4 * picks.sigma.min())


def noisy_slownesses(picks: Observed) -> bool:
    """Whether distance zigzags as slowness falls. With exact slownesses it turns only at the cusps."""
    assert picks.slowness is not None
    which = np.unique(picks.slowness, return_inverse=True)[1]
    change = np.diff(np.bincount(which, picks.distance) / np.bincount(which))
    turns = change[1:] * change[:-1] < 0
    return bool((turns[1:] & turns[:-1]).sum() >= max(3, 0.03 * change.size))


def late_rays(picks: Observed) -> np.ndarray:
    """Whether each pick lies clearly after the tangent of one a little farther away, as no first arrival does."""
    assert picks.slowness is not None
    kept = np.lexsort((-picks.time, picks.distance))
    for _ in range(50):
        x, t, p, sigma = (v[kept] for v in (picks.distance, picks.time, picks.slowness, picks.sigma))
        other = np.minimum(np.arange(x.size - 1)[:, None] + np.arange(1, 7), x.size - 1)
        apart, ahead = x[other] - x[:-1, None], t[other] - t[:-1, None]
        # The errors show against the likest of the next three picks, which is on the same branch.
        doubt = 2.5 * np.median(np.abs(p[other] - p[:-1, None])[:, :3].min(1))
        scatter = np.maximum(sigma[:-1], 2 * np.median(np.abs(ahead - p[other] * apart)[:, :3].min(1)))
        late = np.r_[(ahead - (p[other] - 3 * doubt) * apart < -5 * scatter[:, None]).any(1), False]
        kept = kept[~late]
        if not late.any() or kept.size < LEAST:
            break
    return ~np.isin(np.arange(picks.time.size), kept)
