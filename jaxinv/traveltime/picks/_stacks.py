"""Stacks of uniform layers whose head waves are the sides of a polygon of first arrivals.

Here and in the confidence band, lengths are flattened and in the unit of distance: degrees, on a sphere.
"""

from typing import NamedTuple

import numpy as np

from jaxinv.traveltime.picks._polygon import Polygon

SLOWEST = 1e4  # the slowness of a layer with no floor, over that above it. Such a layer is a pure delay.


def layer_tau(slowness: np.ndarray, p: np.ndarray | float) -> np.ndarray:
    """What a layer of unit thickness adds to τ(p), down and up. It is 0 for a ray that cannot enter it."""
    return 2 * np.sqrt(np.maximum((slowness - p) * (slowness + p), 0))


class Stacks(NamedTuple):
    """One stack in each row, padded with layers of no thickness."""

    lid: np.ndarray  # the least slowness down to each layer. Rays of greater slowness turn above it.
    slowness: np.ndarray  # its own, which is greater in a waveguide
    below: np.ndarray  # that of the head wave along its base
    thickness: np.ndarray

    def tau(self, p: np.ndarray) -> np.ndarray:
        """τ of each stack at each slowness."""
        stack, layer = np.nonzero(self.thickness)
        lid, slowness, _, thickness = (v[stack, layer, None] for v in self)
        total = np.zeros((len(self.lid), p.size))
        if (first := np.flatnonzero(np.diff(stack, prepend=-1))).size:
            total[stack[first]] = np.add.reduceat(thickness * layer_tau(slowness, p) * (p <= lid), first)
        return total


def stacks_of(
    fit: Polygon, weights: np.ndarray, replaced: np.ndarray, top: float, slowest: float = np.inf
) -> Stacks:
    """The layers under each polygon, by the method of intercept times. Under a step lies a waveguide.

    Args:
        fit, weights: The polygons, one for each row of weights.
        replaced: For each polygon, a side to leave out, or -1. The sides before and after then meet in a corner.
        top: The slowness of the layer above the first side's head wave.
        slowest: The greatest slowness in a waveguide.
    """
    slopes, times = fit.slopes(weights), weights @ fit.design.T
    exists = ~fit.stepped & (np.arange(fit.knots.size) != replaced[:, None])
    exists[:, -1] = True
    curve, side = np.nonzero(exists)
    slope, first = slopes[curve, side], np.diff(curve, prepend=-1) > 0
    stepped = np.diff(np.cumsum(fit.stepped)[side], prepend=0) > 0
    turns = first | stepped | (np.diff(slope, prepend=0) < -1e-12 * slope)
    curve, side, slope, first, stepped = (v[turns] for v in (curve, side, slope, first, stepped))
    lid = np.where(first, top, np.roll(slope, 1))
    own = np.where(stepped, np.clip(slowest, lid * (1 + 1e-6), lid * SLOWEST), lid)

    layer = np.arange(curve.size) - np.flatnonzero(first)[curve]
    stacks = Stacks(*np.zeros((4, len(weights), layer.max() + 1)))
    for array, values in zip(stacks, (lid, own, slope, times[curve, side] - slope * fit.knots[side])):
        array[curve, layer] = values
    left = stacks.thickness  # at first the intercept times, from which each layer takes its part
    for k in range(layer.max() + 1):
        parts = layer_tau(stacks.slowness[:, k, None], stacks.below[:, k:])
        left[:, k] = np.maximum(left[:, k], 0) / np.where(parts[:, 0] > 0, parts[:, 0], np.inf)
        left[:, k + 1 :] -= left[:, k, None] * parts[:, 1:]
    return stacks
