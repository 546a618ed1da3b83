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
_RAYS = 200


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

    def tau(self, depth: np.ndarray, p: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """(depths, slownesses): τ from each depth up to the surface, with the slowness `factor` times as great."""
        crossed = np.clip(depth[:, None] - self.tops, 0, np.diff(self.tops, append=np.inf))
        return crossed @ layer_tau(factor * self.slowness[:, None], p) / 2


def move_up(
    picks: Observed, layers: Overburden, source: float, curve: Polygon | np.ndarray
) -> tuple[Observed, np.ndarray]:
    """The picks that the same rays would give from the depth `source`, and which of them are too steep to use.

    `curve` is the travel-time curve from that depth of the picks' phase, or else the slowness of each pick.
    """
    assert picks.source_depth is not None
    depths, which = np.unique(picks.source_depth, return_inverse=True)
    x, local = picks.distance, layers.at(depths)[which]
    p = np.union1d(np.linspace(0, layers.slowness[0], _RAYS), layers.slowness)
    if isinstance(curve, Polygon):
        slopes = curve.slopes(curve.weights)
        p = np.union1d(p, slopes[slopes < p[-1]])
    up = layers.tau(depths, p)
    extra = up - layers.tau(np.array([source]), p)
    doubt = (
        layers.tau(depths, p, 1 + _SPEED_ERROR) - layers.tau(np.array([source]), p, 1 + _SPEED_ERROR) - extra
    )
    # Each ray's distance grows by -dτ/dp, which is taken over a step as it is infinite for a level ray.
    less = np.maximum(p - 2 * p[-1] / _RAYS, 0)
    further = (layers.tau(depths, less) - layers.tau(np.array([source]), less) - extra) / np.maximum(
        p - less, 1e-300
    )
    excess, direct = np.zeros(x.size), np.zeros(x.size, bool)
    if isinstance(curve, Polygon):
        hull = np.maximum((curve.predict(curve.knots)[:, None] - p * curve.knots[:, None]).max(0), 0)
        ray = np.empty(x.size, int)
        for part in np.array_split(np.arange(x.size), 1 + x.size // 5000):
            leaves = p <= local[part, None]
            times = hull - extra[which[part]] + p * x[part, None]
            ray[part] = np.where(
                leaves & (p >= np.minimum(slopes[-1], local[part, None])), times, np.inf
            ).argmin(1)
            # A direct wave is later than the head wave along the source's level, to which it tends.
            rising = np.where(leaves, up[which[part]] + p * x[part, None], 0)
            level = rising[np.arange(part.size), ray[part]]
            direct[part] = p[ray[part]] == local[part]
            excess[part] = np.where(direct[part], rising.max(1) - level, 0)
    else:
        ray = np.clip(np.searchsorted(p, np.minimum(curve, local), "right") - 1, 0, p.size - 1)
    shift = np.where(
        direct, np.minimum(further[which, ray], 2 * STEEP * (depths[which] - source)), further[which, ray]
    )
    slowness = p[ray] if isinstance(curve, Polygon) else curve
    delay = extra[which, ray] - further[which, ray] * (slowness - p[ray]).clip(max=p[-1] / _RAYS)
    moved = dataclasses.replace(
        picks,
        distance=x + shift,
        time=picks.time + delay + slowness * shift - excess,
        depth_error=np.c_[np.where(direct, 0, doubt[which, ray]), _DIRECT_ERROR * excess],
    )
    return moved, (excess > 0) & (x < STEEP * picks.source_depth)
