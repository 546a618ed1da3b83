"""Picks of buried sources, moved to one depth.

Rays that leave a source downward cross the rock above it once, and all else twice. So their times are those of a
surface source over the same profile with that rock half as thick. For one depth this is exact, and needs no model.
Picks of deeper sources are first moved up along their rays, through layers fitted to the picks themselves.
"""

import dataclasses

import numpy as np

from jaxinv.traveltime.picks._polygon import Polygon
from jaxinv.traveltime.picks._record import Observed
from jaxinv.traveltime.picks._stacks import layer_tau, stacks_of

STEEP = 4.0  # nearer than so many depths of its source, a direct wave is too steep to tell of deeper rock
_SPEED_ERROR = 0.04  # the relative standard error of the speeds through which picks are moved
_DIRECT_ERROR = 0.5  # that of the correction of a direct wave, which depends on the gradient at the source
_RAYS = 100  # among which a direct wave is sought


def true_depth(depth: np.ndarray, source: float) -> np.ndarray:
    """The depth in the real profile of a depth in the one with its top halved. All are flattened."""
    return depth + np.minimum(depth, source / 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Overburden:
    """Uniform layers, of which the last has no end."""

    tops: np.ndarray
    slowness: np.ndarray

    @classmethod
    def of(cls, fit: Polygon, direct: np.ndarray, source: float) -> "Overburden":
        """The layers under first arrivals from the depth `source`. `direct` holds mean slownesses above sources."""
        whole = dataclasses.replace(fit, stepped=fit.stepped & False)
        top = np.median(direct) if direct.size else 0
        top = max(top, 1.02 * whole.slopes(whole.weights)[1], whole.slopes(whole.weights)[0])
        stack = stacks_of(whole, whole.weights[None], np.zeros(1, int), top)
        tops = true_depth(np.r_[0, np.cumsum(stack.thickness[0])], source)
        return cls(tops, np.r_[stack.slowness[0], stack.below[0, -1]])

    def at(self, depth: np.ndarray) -> np.ndarray:
        return self.slowness[np.maximum(np.searchsorted(self.tops, depth) - 1, 0)]

    def crossed(self, depth: np.ndarray | float) -> np.ndarray:
        """The thickness of each layer above each depth."""
        return np.clip(np.asarray(depth)[..., None] - self.tops, 0, np.diff(self.tops, append=np.inf))

    def tau(self, p: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """(rays, layers): one way through unit thickness, with the slowness `factor` times as great."""
        return layer_tau(factor * self.slowness, p[:, None]) / 2

    def distance(self, p: np.ndarray) -> np.ndarray:
        """Likewise. A layer in which the ray runs level counts for nothing."""
        return p[:, None] / np.where(self.slowness > p[:, None] * (1 + 1e-9), self.tau(p), np.inf)


def _first_rays(
    picks: Observed, layers: Overburden, source: float, curve: Polygon
) -> tuple[np.ndarray, np.ndarray]:
    """The slowness of the earliest wave to each pick, among the head waves that are the curve's sides and the
    direct wave. The latter counts as the head wave along its source's level, and is later than it by an excess."""
    assert picks.source_depth is not None
    slopes = curve.slopes(curve.weights)
    sides = np.flatnonzero(np.diff(slopes, prepend=np.inf) < 0)
    p, intercept = slopes[sides], (curve.design @ curve.weights - slopes * curve.knots)[sides]
    slowness, excess = np.empty((2, picks.time.size))
    for part in np.array_split(np.arange(slowness.size), 1 + slowness.size // 5000):
        x, depth = picks.distance[part, None], picks.source_depth[part]
        crossed, local = layers.crossed(depth), layers.at(depth)
        critical = (2 * layers.crossed(layers.tops[-1]) - crossed) @ layers.distance(p).T
        heads = intercept - (crossed - layers.crossed(source)) @ layers.tau(p).T + p * x
        heads = np.where((p < local[:, None] * (1 - 1e-9)) & (x >= critical), heads, np.inf)
        level, direct = np.empty((2, part.size))
        for value in np.unique(local):
            own, fan = local == value, value * np.cos(np.linspace(0, 1, _RAYS) ** 2 * np.pi / 2)
            rising = crossed[own] @ layers.tau(fan).T + fan * x[own]
            level[own], direct[own] = rising[:, 0], rising.max(1)
        # A phase that is faster than the rock at the source is no direct wave, even where that comes first.
        is_direct = np.isinf(heads.min(1)) | ((direct <= heads.min(1)) & (local <= 1.05 * p[0]))
        slowness[part] = np.where(is_direct, local, p[heads.argmin(1)])
        excess[part] = np.where(is_direct, direct - level, 0)
    return slowness, excess


def move_up(
    picks: Observed, layers: Overburden, source: float, curve: Polygon | np.ndarray
) -> tuple[Observed, np.ndarray]:
    """The picks that the same rays would give from the depth `source`, and which of them are of no use.

    `curve` is the travel-time curve from that depth of the picks' phase, or else the slowness of each pick.
    """
    assert picks.source_depth is not None
    p, excess = (
        _first_rays(picks, layers, source, curve) if isinstance(curve, Polygon) else (curve, 0 * curve)
    )
    between = layers.crossed(picks.source_depth) - layers.crossed(source)
    delay, slower, further = (
        (between * v).sum(1) for v in (layers.tau(p), layers.tau(p, 1 + _SPEED_ERROR), layers.distance(p))
    )
    x, time = picks.distance + further, picks.time + delay + p * further - excess
    errors = np.c_[slower - delay, _DIRECT_ERROR * excess]
    useless = (excess > 0) & (picks.distance < STEEP * picks.source_depth)
    if isinstance(curve, Polygon):  # from higher up, a ray may be overtaken
        hull = np.r_[0, curve.knots], np.r_[0, curve.predict(curve.knots)]
        rays, ray = np.unique(p, return_inverse=True)
        behind = (hull[1] - rays[:, None] * hull[0]).max(1)[ray] + p * x - np.interp(x, *hull)
        useless |= (behind > picks.sigma) & (x < curve.knots[-1]) & (picks.source_depth > source)
    return dataclasses.replace(picks, distance=x, time=time, depth_error=errors), useless
