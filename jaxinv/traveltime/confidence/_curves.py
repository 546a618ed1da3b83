"""The extreme first-arrival curves that fit the picks, and the limits that they put on τ(p).

First arrivals give only the convex hull of τ(p). Behind each corner of their curve lies a range of slownesses,
a gap, whose rays arrive later. There τ is greatest if the speed is constant down to a discontinuity. So the
greatest τ at each slowness is that of the uniform layers under one of the curves with the sharpest corners.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.minimize.homotopy import extremes
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._errors import Errors
from jaxinv.traveltime.picks._polygon import Polygon
from jaxinv.traveltime.picks._stacks import SLOWEST, Stacks, layer_tau, stacks_of

# Degrees of freedom of the tests. A corner has a time and two slopes. At the ends of the curve and beside a
# crossover it may be straight, and there a concave fit gains a few more by bending toward the picks' errors.
_CORNER, _STRAIGHT = 3, 6
_SHARP = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """Polygons that fit the picks: the best one, those with the sharpest corner on each side, and a few more."""

    fit: Polygon
    slopes: np.ndarray  # (curves, sides)
    stacks: Stacks
    margin: float  # the standard errors by which a mean of picks may be late

    @property
    def first(self) -> float:
        """A slowness that the nearest pick's ray has at least."""
        return float(self.slopes[:, 1].min())

    @property
    def last(self) -> float:
        """A slowness that some ray is sure to fall to. The last pick alone may come from any depth."""
        return float(self.slopes[:, -2].max())

    @property
    def lids(self) -> np.ndarray:
        """For each step, the least and the greatest slowness just above its waveguide."""
        at = np.flatnonzero(self.fit.stepped)
        beyond = np.minimum(at + 2, self.slopes.shape[1] - 1)
        return np.c_[self.slopes[:, beyond].min(0), self.slopes[:, np.maximum(at - 2, 0)].max(0)]

    def limits(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest τ at each slowness."""
        tau = self.stacks.tau(p)
        # An outlier must not shut out the curves that fit.
        return np.minimum(self._earliest(p), tau.min(0)), np.where(p >= self.last, tau.max(0), np.inf)

    def before_step(self, p: np.ndarray, step: int) -> np.ndarray:
        """The least τ that the picks before a step allow."""
        fit = self.fit
        before = np.cumsum(fit.stepped) <= step
        best = (fit.predict(fit.knots) - p[:, None] * fit.knots)[:, before].max(1)
        return np.minimum(self._earliest(p, step), best)

    def _earliest(self, p: np.ndarray, steps: float = np.inf) -> np.ndarray:
        """No ray is earlier than the first arrival, so τ(p) >= T - p X for each pick, and for any mean of picks.
        That fails only if a waveguide lies between the two rays, with the pick's below it.

        Picks beyond so many `steps` are left out.
        """
        fit, size = self.fit, self.fit.knots.size
        part = np.cumsum(fit.stepped)
        limit = np.r_[np.inf, self.lids[:, 0]][part]
        lengths = np.unique(np.geomspace(1, size, 9).astype(int))
        start = np.concatenate([np.arange(0, size - n + 1, max(n // 4, 1)) for n in lengths])
        stop = np.concatenate([np.arange(n, size + 1, max(n // 4, 1)) for n in lengths])
        start, stop = (v[(part[start] == part[stop - 1]) & (part[start] <= steps)] for v in (start, stop))
        means = ((np.arange(size) >= start[:, None]) & (np.arange(size) < stop[:, None])) / np.diag(
            fit.covariance
        )
        means /= means.sum(1, keepdims=True)
        early = means @ fit.times - self.margin * np.sqrt(((means @ fit.covariance) * means).sum(1))
        lines = early[:, None] - p * (means @ fit.knots)[:, None]
        return lines.max(0, where=p <= limit[start, None], initial=0)

    def room(self, lid: np.ndarray, slowness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a waveguide of each `slowness` under each `lid`, hidden behind a corner: the greatest thickness, at
        which it gives all the intercept time of the corner's layer, and the least slowness that follows the gap."""
        stacks = self.stacks
        uniform = (stacks.thickness > 0) & (stacks.slowness == stacks.lid)
        uniform[:, 0] = False
        above, _, below, thickness = (v[uniform, None] for v in stacks)
        inside = (lid <= above) & (lid > below)
        equal = thickness * layer_tau(above, below) / np.maximum(layer_tau(slowness, below), 1e-300)
        ends = np.broadcast_to(below, inside.shape).min(0, where=inside, initial=np.inf)
        return equal.max(0, where=inside, initial=0), np.minimum(ends, lid)


class Objectives(NamedTuple):
    """One row for each extreme curve."""

    aims: np.ndarray  # what it maximizes, as factors on its weights
    replaced: np.ndarray  # the side that its corner replaces, or -1
    excess: np.ndarray  # the rise in χ² above the best fit's that a likelihood-ratio test lets pass


def _crossovers(fit: Polygon) -> list[int]:
    """The sides on which the best polygon makes a large share of all its turn."""
    slopes = fit.slopes(fit.weights)
    side = np.arange(3, slopes.size - 3)
    turn = (slopes[side - 1] - slopes[side + 1]) * ~(
        fit.stepped[side] | fit.stepped[side - 1] | fit.stepped[side + 1]
    )
    return side[turn > _SHARP * turn.sum() / 2].tolist()


def objectives(fit: Polygon, errors: Errors, confidence: float) -> Objectives:
    size = fit.knots.size
    falls, unit = ~fit.stepped, np.eye(size)
    sides = np.flatnonzero(falls[:-1])
    corners = unit[sides] + np.vstack([np.zeros(size), unit[sides[:-1]]])
    slope = np.triu(np.ones((size, size))) * falls
    rows = [(np.zeros(size), -1), (-slope[1], -1), (slope[-2], -1), (fit.design[1], 0), (slope[1], 0)]
    rows += [(slope[k], 0) for k in 2 ** np.arange(1, 5) if k < size / 4]
    intercept = fit.design - slope * fit.knots[:, None]
    for k in _crossovers(fit):
        rows += [
            (aim, k) for aim in (slope[k - 2], -slope[k + 2], intercept[k + 2], slope[k - 2] - slope[k + 2])
        ]
    straight = len(rows)
    rows += zip(corners, sides)
    rows += [(fit.design[k], -1) for k in range(size - 1, 1, -4)]
    for k in np.flatnonzero(fit.stepped).tolist():
        aims = slope[max(k - 2, 0)], -slope[min(k + 2, size - 1)], unit[k], fit.design[k]
        rows += [(aim, side) for aim in aims for side in (k - 1, k + 1)]
    freedom = np.where(np.arange(len(rows)) < straight, _STRAIGHT, _CORNER)
    excess = freedom * special.fdtri(freedom, min(errors.freedom, 1e6), confidence)
    return Objectives(np.array([aim for aim, _ in rows]), np.array([side for _, side in rows]), excess)


def extreme_curves(fit: Polygon, errors: Errors, terms: Terms) -> Curves:
    aims, replaced, excess = objectives(fit, errors, terms.confidence)
    weights = extremes(*fit.system, excess, aims)
    slopes = fit.slopes(weights)
    stacks = stacks_of(fit, weights, replaced, SLOWEST * slopes.max(), terms.slowest)
    return Curves(fit, slopes, stacks, errors.quantile((1 - terms.confidence) / fit.knots.size))
