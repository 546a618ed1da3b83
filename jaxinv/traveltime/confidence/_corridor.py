"""The least and the greatest τ(p) that the picks allow, and the room that they leave for waveguides."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxinv.traveltime.confidence._curves import Curves, extreme_curves
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._branch import Branch
from jaxinv.traveltime.picks._errors import common_error, shared_terms
from jaxinv.traveltime.picks._polygon import Polygon
from jaxinv.traveltime.picks._rays import from_rays
from jaxinv.traveltime.picks._record import Observed
from jaxinv.traveltime.picks._sorting import Sorted
from jaxinv.traveltime.picks._stacks import layer_tau

_NODES = 72  # slownesses between the nearest ray and the farthest, the levels included
_RAYS = 300  # the most picks of known slowness that each get a node
_AROUND = np.r_[0, np.outer([0.25, 0.1, 0.5, 1.5, 0.03, 2.5], [1, -1]).ravel()]  # in spacings of those nodes
_UNDER_SOURCE = 0.95  # times the nearest ray's slowness. Corrected direct waves leave that a little in doubt.
_FINEST = 1e-6  # the least width of a corridor, over the greatest τ


@dataclasses.dataclass(frozen=True, eq=False)
class Corridor:
    """The first five arrays have one entry for each node. Some ray is sure to reach the last."""

    slowness: np.ndarray  # decreasing
    lower: np.ndarray
    upper: np.ndarray
    hidden_thickness: np.ndarray  # the greatest of a waveguide that is hidden just under the node
    hidden_until: np.ndarray  # the least slowness of the next first arrival under it
    first: float  # a slowness that the nearest pick's ray has at least
    lids: np.ndarray  # (places, 2): the least and greatest slowness above each waveguide, seen or suspected
    detected: np.ndarray  # whether it is seen
    common: float  # the standard error of the mean origin time
    shadowed: np.ndarray  # (places, nodes): the least τ without that waveguide's jump, or 0


def origin_shift(common: float, terms: Terms) -> float:
    """What is added to all times so that none is too early for the error of the origin times.

    A delay that all rays share is that of a thin, slow layer at the top, which changes no depth. So the shift
    costs the band almost nothing, where a corridor widened by the error would lose the shape of the curve.
    """
    return float(-special.ndtri((1 - terms.confidence) / 5) * common)


def _shifted(branch: Branch, common: float, terms: Terms) -> Polygon:
    fit = branch.polygon(terms.waveguides)
    covariance = fit.covariance - min(common, branch.errors.common) ** 2
    return dataclasses.replace(fit, times=fit.times + origin_shift(common, terms), covariance=covariance)


def _nodes(required: np.ndarray, others: np.ndarray, spacing: float) -> np.ndarray:
    """The `required` slownesses, and those `others` that are not near one, in decreasing order."""
    apart = np.abs(others[:, None] - required).min(1) > 0.6 * spacing
    return np.unique(np.r_[required, others[apart]])[::-1]


def corridor_for(picks: Sorted, terms: Terms) -> tuple[float, float, Callable[[np.ndarray], Corridor]]:
    """The greatest slowness that the nearest ray may have, one that some ray is sure to fall to, and a function
    that gives the corridor with nodes at given slownesses."""
    if picks.first is None:
        rays = picks.picks.take(picks.main)
        assert rays.slowness is not None
        return rays.slowness.max(), rays.slowness.min(), functools.partial(_of_rays, rays, terms)
    branches, common = (picks.first, *picks.later), picks.first.errors.common
    curves = [extreme_curves(_shifted(branch, common, terms), branch.errors, terms) for branch in branches]
    return (
        curves[0].slopes[:, 1].max(),
        curves[0].last,
        functools.partial(_of_first_arrivals, picks, curves, terms),
    )


def _of_first_arrivals(picks: Sorted, all_curves: list[Curves], terms: Terms, levels: np.ndarray) -> Corridor:
    assert picks.first is not None
    (main, *later), common = all_curves, picks.first.errors.common
    top, first, last = main.slopes[:, 1].max(), max(main.first, main.last), main.last
    nearest = main.first * (_UNDER_SOURCE if picks.source else 1)
    even = np.linspace(last, first, _NODES)
    spacing = max(even[1] - even[0], 1e-4 * first)
    others = np.r_[even, np.geomspace(first, max(top, first), 8)[1:]]
    p = _nodes(np.r_[levels, last, main.lids.ravel()], others, spacing)
    p = p[p >= last]
    lower, upper = main.limits(p)
    if picks.source:  # rays of more slowness may turn above the source, and need not be later
        lower = np.where(p <= nearest, lower, 0)
    hidden = terms.hidden_slowness(p)
    thickness, until = main.room(p, hidden)
    for curves in later:
        own = (p <= curves.first) & (p >= curves.last)
        low, high = curves.limits(p)
        lower, upper = np.where(own, np.maximum(lower, low), lower), np.minimum(upper, high)
        less, sooner = curves.room(p, hidden)
        narrower = own & (less < thickness)
        thickness, until = np.where(narrower, less, thickness), np.where(narrower, sooner, until)
    lids, shadowed = main.lids, np.zeros((len(main.lids), p.size))
    # A waveguide casts a shadow only if the rays under it come up beyond the picks before the hole. Then τ rises
    # at least as fast as those picks ask, jump or no jump.
    for k in np.flatnonzero(picks.first.hole[: len(lids)]).tolist():
        within = (p >= lids[k, 0]) & (p <= min(lids[k, 1], nearest))
        shadowed[k, within] = main.before_step(p[within], k)
    detected = picks.first.detected[: len(lids)]
    return Corridor(p, *_ordered(lower, upper), thickness, until, nearest, lids, detected, common, shadowed)


def _ordered(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that chance has made cross are exchanged."""
    least = _FINEST * max(upper.max(), 1e-300)
    return np.minimum(lower, upper) - least, np.maximum(lower, upper) + least


def _of_rays(picks: Observed, terms: Terms, levels: np.ndarray) -> Corridor:
    """The corridor of picks whose slownesses are known, each of which measures τ."""
    assert picks.slowness is not None
    curve, found = from_rays(picks), shared_terms(picks)
    common = 0.0 if found is None or (found[1] == 1).any() else common_error(picks, *found)
    picks = picks.take(np.lexsort((picks.distance, -picks.slowness)))
    rays = picks.slowness
    assert rays is not None
    sigma = picks.sigma * max(curve.noise / np.sqrt(np.mean(picks.sigma**2)), 1)
    known, lower, upper = _limits_at_rays(dataclasses.replace(picks, sigma=sigma), common, terms)

    gaps = np.flatnonzero(curve.jump)
    lids = np.c_[curve.slowness[gaps + 2], curve.slowness[gaps]] if terms.waveguides else np.empty((0, 2))
    p = np.r_[rays[np.linspace(0, rays.size - 1, min(rays.size, _RAYS)).round().astype(int)], lids.ravel()]
    distinct = np.unique(p)  # an edge is as sharp as the nodes around its level are close
    spacing = np.interp(levels, distinct, np.diff(distinct, prepend=distinct[0]))
    p = np.r_[p, (levels[:, None] + spacing[:, None] * _AROUND[: max(_RAYS // levels.size // 2, 1)]).ravel()]
    p = np.unique(p[(p >= rays[-1]) & (p <= rays[0])])[::-1]
    above = np.searchsorted(-rays, -p, "right") - 1
    beneath = np.searchsorted(-rays, -p)
    rise = np.interp(-p, -rays, known)
    lower, upper = _ordered(np.maximum(lower[above] + rise, 0), np.maximum(upper[beneath] + rise, 0))
    room = np.maximum(upper[1:] - lower[:-1] - np.diff(rise), 0)
    room = np.r_[room / layer_tau(terms.hidden_slowness(p[:-1]), p[1:]), 0]
    return Corridor(
        p, lower, upper, room, p, float(p[0]), lids, np.ones(len(lids), bool), common, np.zeros((0, p.size))
    )


def _limits_at_rays(
    picks: Observed, common: float, terms: Terms
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A part of τ that the distances give, and limits on the rest, at picks by decreasing slowness.

    Between close rays τ rises by at least Δp times the lesser distance. So the rest never falls, and the picks
    above a ray bound it from below, and those beneath from above. Each takes the mean of as many as serves it best.
    """
    p, x, sigma = picks.slowness, picks.distance, picks.sigma
    assert p is not None
    tau, fall = picks.time - p * x + origin_shift(common, terms), -np.diff(p)
    rise = fall * np.minimum(x[1:], x[:-1])
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(fall, 4, "edge"), 9), axis=1)
    close = ((fall < 3 * usual) | (rise < 2 * sigma[1:])) & (np.diff(tau) > rise - 6 * sigma[1:])
    known = np.r_[0, np.cumsum(np.where(close, rise, 0))]
    scatter = tau - np.r_[0, np.cumsum(fall * (x[1:] + x[:-1]) / 2)]
    shared = shared_error(picks, common)
    margin = -special.ndtri((1 - terms.confidence) / (2 * p.size))
    lower, upper = np.full(p.size, -np.inf), np.full(p.size, np.inf)
    for size in (4**k for k in range(1 + int(np.log(max(p.size / 8, 1)) / np.log(4)))):
        mean, variance, slow = (_running_mean(v, size) for v in (tau - known, sigma**2, shared))
        # Errors that are correlated along the line show in the differences between neighbouring means.
        steps = np.diff((_running_mean(scatter, size) / np.sqrt(np.median(variance) / size))[::size])
        factor = max(1.05 * np.median(np.abs(steps)), 1) if size > 1 else 1
        error = margin * np.sqrt(factor**2 * variance / size + slow**2)
        lower[size - 1 :] = np.maximum(lower[size - 1 :], mean - error)
        upper[: mean.size] = np.minimum(upper[: mean.size], mean + error)
    return known, np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]


def shared_error(picks: Observed, common: float) -> np.ndarray:
    """Each pick's errors of origin time and source depth, which averaging may not reduce, less the `common` part."""
    origin = 0 * picks.time if picks.origin_sigma is None else np.nan_to_num(picks.origin_sigma) ** 2
    depth = 0 if picks.depth_error is None else (picks.depth_error**2).sum(1)
    return np.sqrt(np.maximum(origin + depth - common**2, 0))


def _running_mean(values: np.ndarray, size: int) -> np.ndarray:
    total = np.r_[0, np.cumsum(values)]
    return values if size == 1 else (total[size:] - total[:-size]) / size
