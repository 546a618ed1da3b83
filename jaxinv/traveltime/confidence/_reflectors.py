"""What the picks of a reflection ask of the layers above its interface."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.traveltime.confidence._corridor import origin_shift, shared_error
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._errors import Errors
from jaxinv.traveltime.picks._record import Observed
from jaxinv.traveltime.picks._reflections import fit_moveout

_RAYS = 48  # the most that a mean of picks is computed from


class Reflector(NamedTuple):
    """The weighted means of τ(p) of the layers above it lie between `lower` and `upper`."""

    slowness: np.ndarray
    means: np.ndarray  # (means, slownesses); the first is that of all the picks
    lower: np.ndarray
    upper: np.ndarray
    grazing: float  # no layer above it has less slowness
    vertical: float


def reflector(picks: Observed, errors: Errors | None, common: float, terms: Terms) -> Reflector:
    """A ray's time is τ(p) + p X, which is stationary in p. So the slownesses of a smooth fit will do.

    `errors` are those of the first arrivals, whose correlation along the line is taken to hold here too.
    """
    picks = picks.take(np.argsort(picks.distance))
    x, fit = picks.distance, fit_moveout(picks)
    groups = [
        part for count in (1, 2, 6) if x.size >= count for part in np.array_split(np.arange(x.size), count)
    ]
    margin = -special.stdtrit(max(x.size - 2, 4), (1 - terms.confidence) / (2 * len(groups)))
    doubt = 2 * fit.slowness_error
    # How much later a pick may be than the tangent of a slightly wrong slope.
    slack = np.minimum(doubt**2 / (2 * np.maximum(fit.curvature, 1e-300)), doubt * x)
    rays = np.linspace(0, x.size - 1, min(x.size, _RAYS)).round().astype(int)
    ray = np.abs(np.arange(x.size)[:, None] - rays).argmin(1)
    tau = picks.time - fit.time + (fit.time - fit.slowness * x)[rays[ray]] + origin_shift(common, terms)
    shared = shared_error(picks, common)
    means, lower, upper = [], [], []
    for group in groups:
        weight = fit.sigma[group] ** -2.0
        variance, weight = 1 / weight.sum(), weight / weight.sum()
        if picks.event is not None and picks.event.max() > picks.event.min():  # each event counts as one pick
            variance *= group.size / np.unique(picks.event[group]).size
        if errors is not None and errors.slow:
            variance += errors.slow**2 * min(1, 2 * errors.length / max(np.ptp(x[group]), 1e-300))
        error = margin * np.sqrt(variance + (weight @ shared[group]) ** 2) + weight @ slack[group]
        means.append(np.bincount(ray[group], weight, rays.size))
        lower.append(weight @ tau[group] - error)
        upper.append(weight @ tau[group] + error)
    grazing = float((fit.slowness - 2 * doubt).max() * 0.99)
    return Reflector(
        fit.slowness[rays], np.array(means), np.array(lower), np.array(upper), grazing, fit.vertical
    )
