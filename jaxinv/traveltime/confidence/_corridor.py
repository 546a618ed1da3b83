"""The least and the greatest τ(p) that the picks allow, and the room that they leave for waveguides."""

import dataclasses

import numpy as np
from scipy import special

from jaxinv.traveltime.confidence._curves import extreme_curves
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._branch import Branch
from jaxinv.traveltime.picks._errors import common_error, shared_terms
from jaxinv.traveltime.picks._polygon import Polygon
from jaxinv.traveltime.picks._rays import from_rays
from jaxinv.traveltime.picks._record import Observed
from jaxinv.traveltime.picks._sorting import Sorted
from jaxinv.traveltime.picks._stacks import layer_tau

_NODES = 72  # slownesses between the nearest ray and the farthest, the levels included
_RAYS = 400  # the most picks of known slowness that each get a node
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


def origin_shift(common: float, terms: Terms) -> float:
    """What is added to all times so that none is too early for the error of the origin times.

    A delay that all rays share is that of a thin, slow layer at the top, which changes no depth. So the shift
    costs the band almost nothing, where a corridor widened by the error would lose the shape of the curve.
    """
    return float(-special.ndtri((1 - terms.confidence) / 5) * common)


def shifted_polygon(branch: Branch, common: float, terms: Terms) -> Polygon:
    fit = branch.polygon(terms.waveguides)
    covariance = fit.covariance - min(common, branch.errors.common) ** 2
    return dataclasses.replace(fit, times=fit.times + origin_shift(common, terms), covariance=covariance)


def _nodes(required: np.ndarray, others: np.ndarray, spacing: float) -> np.ndarray:
    """The `required` slownesses, and those `others` that are not near one, in decreasing order."""
    apart = np.abs(others[:, None] - required).min(1) > 0.6 * spacing
    return np.unique(np.r_[required, others[apart]])[::-1]


def of_first_arrivals(picks: Sorted, levels: np.ndarray | None, terms: Terms) -> Corridor:
    """`levels` are slownesses that must be nodes."""
    assert picks.first is not None
    common = picks.first.errors.common
    main, *later = (
        extreme_curves(shifted_polygon(branch, common, terms), branch.errors, terms)
        for branch in (picks.first, *picks.later)
    )
    top, first, last = main.slopes[:, 1].max(), max(main.first, main.last), main.last
    even = np.linspace(last, first, _NODES)
    spacing = max(even[1] - even[0], 1e-4 * first)
    others = np.r_[even, np.geomspace(first, max(top, first), 8)[1:]]
    p = _nodes(np.r_[[] if levels is None else levels, last, main.lids.ravel()], others, spacing)
    p = p[p >= last]
    lower, upper = main.limits(p)
    if picks.source:  # rays of more slowness may turn above the source, and need not be later
        lower = np.where(p <= main.first, lower, 0)
    hidden = terms.hidden_slowness(p)
    thickness, until = main.room(p, hidden)
    for curves in later:
        own = (p <= curves.first) & (p >= curves.last) & ~curves.fit.stepped.any()
        low, high = curves.limits(p)
        lower, upper = np.where(own, np.maximum(lower, low), lower), np.minimum(upper, high)
        less, sooner = curves.room(p, hidden)
        narrower = own & (less < thickness)
        thickness, until = np.where(narrower, less, thickness), np.where(narrower, sooner, until)
    detected = picks.first.detected[: len(main.lids)]
    return Corridor(p, *_ordered(lower, upper), thickness, until, main.first, main.lids, detected, common)


def _ordered(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that chance has made cross are exchanged."""
    least = _FINEST * max(upper.max(), 1e-300)
    return np.minimum(lower, upper) - least, np.maximum(lower, upper) + least


def of_rays(picks: Observed, terms: Terms) -> Corridor:
    """The corridor of picks whose slownesses are known, each of which measures τ.

    τ rises between neighbours by about Δp times their distance, and by more at a waveguide. With the lesser
    distance taken, picks above a node bound its τ from below, and those beneath it from above. Each node takes
    the mean of as many as serves it best.
    """
    assert picks.slowness is not None
    curve, found = from_rays(picks), shared_terms(picks)
    common = 0.0 if found is None or (found[1] == 1).any() else common_error(picks, *found)
    order = np.lexsort((picks.distance, -picks.slowness))
    picks = picks.take(order)
    p, x, count = picks.slowness, picks.distance, order.size
    assert p is not None
    tau = picks.time - p * x + origin_shift(common, terms)
    sigma = picks.sigma * max(curve.noise / np.sqrt(np.mean(picks.sigma**2)), 1)
    shared = np.sqrt(np.maximum(shared_variance(picks) - common**2, 0))
    rise = -np.diff(p) * np.minimum(x[1:], x[:-1])
    known = np.r_[0, np.cumsum(np.where(rise < 2 * sigma[1:], rise, 0))]  # over a wide step X may dip
    scatter = tau - np.r_[0, np.cumsum(-np.diff(p) * (x[1:] + x[:-1]) / 2)]

    gaps = np.flatnonzero(curve.jump)
    lids = np.c_[curve.slowness[gaps + 2], curve.slowness[gaps]] if terms.waveguides else np.empty((0, 2))
    nodes = np.linspace(0, count - 1, min(count, _RAYS)).round().astype(int)
    nodes = np.union1d(nodes, np.flatnonzero(np.isin(p, lids)))
    nodes = nodes[np.r_[np.diff(p[nodes]) < 0, True]]
    margin = -special.ndtri((1 - terms.confidence) / (2 * nodes.size))
    lower, upper = np.zeros(nodes.size), np.full(nodes.size, np.inf)
    for size in 4 ** np.arange(1 + int(np.log(max(count / 8, 1)) / np.log(4))):
        mean, variance, slow = (_running_mean(v, size) for v in (tau - known, sigma**2, shared))
        # Errors that are correlated along the line show in the differences between neighbouring means.
        steps = np.diff((_running_mean(scatter, size) / np.sqrt(np.median(variance) / size))[::size])
        factor = max(1.05 * np.median(np.abs(steps)), 1) if size > 1 else 1
        error = margin * np.sqrt(factor**2 * variance / size + slow**2)
        low, high = (np.pad(v, size - 1, constant_values=np.nan) for v in (mean - error, mean + error))
        lower = np.fmax(lower, low[nodes] + known[nodes])
        upper = np.fmin(upper, high[nodes + size - 1] + known[nodes])
    lower, upper = _ordered(np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1].clip(0))
    p = p[nodes]
    room = (upper[1:] - lower[:-1]) / layer_tau(terms.hidden_slowness(p[:-1]), p[1:])
    return Corridor(p, lower, upper, np.r_[room, 0], p, float(p[0]), lids, np.ones(len(lids), bool), common)


def shared_variance(picks: Observed) -> np.ndarray:
    """The variance of each pick's errors that averaging may not reduce: of origin time and source depth."""
    origin = 0 * picks.time if picks.origin_sigma is None else np.nan_to_num(picks.origin_sigma) ** 2
    return origin if picks.depth_error is None else origin + (picks.depth_error**2).sum(1)


def _running_mean(values: np.ndarray, size: int) -> np.ndarray:
    total = np.r_[0, np.cumsum(values)]
    return values if size == 1 else (total[size:] - total[:-size]) / size
