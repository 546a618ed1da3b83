"""The linear programmes of a confidence band. The unknowns are the thicknesses of uniform layers.

Each layer has a slowness of its own, and lies under a lid: the least slowness above it. A ray that passes the lid
adds 2 sqrt(slowness² - p²) to τ for each unit of thickness. The depth of a speed is the sum of the layers whose
lids are slower. Both are linear, and thicknesses >= 0 are the Cauchy-kernel condition of a waveguide.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxinv.minimize.simplex import Optima, Polytope
from jaxinv.traveltime.confidence._corridor import Corridor
from jaxinv.traveltime.confidence._reflectors import Reflector
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._stacks import SLOWEST, layer_tau

ORDINARY, HIDDEN = -1, -2
_ABOVE = np.array([SLOWEST, 10, 3, 1.7, 1.3, 1.15, 1.07, 1.03, 1.01])  # times the greatest slowness of a ray
_LIDS = 8  # places tried for each waveguide
_LAYERS = 96  # in each, over all its places


class Layers(NamedTuple):
    lid: np.ndarray
    slowness: np.ndarray
    waveguide: np.ndarray  # its number among the corridor's lids, or ORDINARY or HIDDEN

    def tau(self, p: np.ndarray) -> np.ndarray:
        """(slownesses, layers)."""
        return layer_tau(self.slowness, p[:, None]) * (p[:, None] < self.lid)


def _joined(parts: list[Layers]) -> Layers:
    return Layers(*map(np.concatenate, zip(*parts)))


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """lower <= matrix thickness <= upper."""

    layers: Layers
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    node: np.ndarray  # for each row, the corridor's node at which it limits τ of the ordinary layers, or -1

    def with_rows(
        self, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray, node: np.ndarray | int = -1
    ) -> "Programme":
        old, new = (
            (self.matrix, self.lower, self.upper, self.node),
            (matrix, lower, upper, np.full(len(matrix), node)),
        )
        return Programme(self.layers, *map(np.concatenate, zip(old, new)))

    def objectives(self, levels: np.ndarray) -> np.ndarray:
        """The deep edge of each of the decreasing slownesses, then minus the shallow edges on the way back."""
        return np.r_[
            1.0 * (self.layers.lid >= levels[:, None]), -1.0 * (self.layers.lid > levels[::-1, None])
        ]

    def solve(self, objectives: np.ndarray) -> Optima | None:
        """None if no profile meets the conditions."""
        polytope = Polytope(self.matrix, self.lower, self.upper)
        return None if polytope.empty else polytope.maximize(objectives)


def programme(corridor: Corridor, levels: np.ndarray, terms: Terms, radius: float | None) -> Programme:
    """The programme of the turning rays. Each of the slownesses `levels` gets a layer."""
    p = corridor.slowness
    own = np.union1d(p, levels)[::-1]
    own = np.r_[own[0] * _ABOVE, own[own > p[-1]]]
    parts = [Layers(own, own, np.full(own.size, ORDINARY))]
    for number, ((least, most), slowest) in enumerate(
        zip(corridor.lids, terms.slowest_in(corridor.detected))
    ):
        lids = p[(p >= least) & (p <= most) & (p > p[-1]) & (p < slowest)]
        lids = lids[np.unique(np.linspace(0, lids.size - 1, min(lids.size, _LIDS)).astype(int))]
        for lid in lids:
            count = min(_LAYERS // lids.size, 48)
            greatest = min(slowest / lid, SLOWEST) ** 2 - 1  # as s = (slowness / lid)² - 1
            s = np.geomspace(min(0.05 / count, greatest / 4), min(count / 2, greatest / 1.2), count - 1)
            parts.append(
                Layers(np.full(count, lid), lid * np.sqrt(1 + np.r_[s, greatest]), np.full(count, number))
            )
    layers = _joined(parts)
    result = Programme(layers, layers.tau(p), corridor.lower, corridor.upper, np.arange(p.size))
    result = _with_hidden(result, corridor, terms)
    for number, least in enumerate(corridor.shadowed):
        at, layers = np.flatnonzero(least > 0), result.layers
        jump = layer_tau(layers.slowness, layers.lid) * (layers.waveguide == number)
        rows = np.maximum(result.matrix[at] - jump, 0)
        result = result.with_rows(rows, np.minimum(least[at], corridor.lower[at]), corridor.upper[at], at)
    return result if terms.gradient is None else _with_gradient(result, corridor, terms, radius)


def _with_hidden(old: Programme, corridor: Corridor, terms: Terms) -> Programme:
    """Add one waveguide, anywhere. Of several, each may have only its share of its greatest thickness."""
    p, slowness = corridor.slowness, terms.hidden_slowness(corridor.slowness)
    exists = (slowness > p) & (corridor.hidden_thickness > 0) & (p > p[-1])
    if not exists.any():
        return old
    hidden = Layers(p[exists], slowness[exists], np.full(exists.sum(), HIDDEN))
    # In its gap no first arrival tells it from an ordinary layer with the same intercept time at the gap's end.
    # The corridor was drawn around such layers, so it counts as one there.
    until = corridor.hidden_until[exists]
    ratio = layer_tau(hidden.slowness, until) / np.maximum(layer_tau(hidden.lid, until), 1e-300)
    tau = np.where(p[:, None] > until, ratio * layer_tau(hidden.lid, p[:, None]), hidden.tau(p))
    share = np.r_[0 * old.layers.lid, 1 / corridor.hidden_thickness[exists]]
    both = dataclasses.replace(old, layers=_joined([old.layers, hidden]), matrix=np.c_[old.matrix, tau])
    return both.with_rows(share[None], np.zeros(1), np.ones(1))


def _with_gradient(old: Programme, corridor: Corridor, terms: Terms, radius: float | None) -> Programme:
    """Each range of speed that the profile is sure to pass through takes up some least depth."""
    assert terms.gradient is not None
    layers = old.layers
    passed = np.flatnonzero((layers.waveguide == ORDINARY) & (layers.lid <= corridor.first))
    speed = terms.scale / np.r_[layers.lid[passed], corridor.slowness[-1]]
    # Flattening adds speed / radius to a gradient.
    half = np.diff(speed) / (terms.gradient + speed[1:] / (radius or np.inf)) / (2 * terms.scale)
    least = half + np.r_[0, half[:-1]]
    rows = np.eye(layers.lid.size)[passed] / least[:, None]
    return old.with_rows(rows, np.ones(passed.size), np.full(passed.size, np.inf))


def with_reflectors(old: Programme, reflectors: list[Reflector], last: float) -> Programme | None:
    """Add the rows of reflections, or return None if no profile fits the turning rays alone.

    A reflection crosses only the layers above its interface. The turning rays give the least and the greatest
    time down to each lid, and so place most layers surely above or surely below. Each of the others is split.
    """
    reflectors = sorted(reflectors, key=lambda reflector: reflector.vertical)
    # A reflector may lie under the last turning ray, beneath layers of any speed.
    unseen = last * np.r_[SLOWEST, np.geomspace(3, 0.3, 40)]
    layers = _joined([old.layers, Layers(np.full(unseen.size, last), unseen, np.full(unseen.size, HIDDEN))])
    lids = np.unique(layers.lid)[::-1]
    lids = lids[np.unique(np.linspace(0, lids.size - 1, 48).astype(int))]
    times = [
        reflector.means @ layer_tau(layers.slowness, reflector.slowness[:, None]) for reflector in reflectors
    ]
    above, below = [], []
    for reflector, time in zip(reflectors, times):
        known = time[0, : old.layers.lid.size]
        if (found := old.solve(old.objectives(lids) * known)) is None:
            return None
        most, least = found.bound[: lids.size], -found.bound[lids.size :][::-1]
        over = lids[(most < reflector.lower[0]) & (lids > last)].min(initial=np.inf)
        under = lids[least > reflector.upper[0]].max(initial=0)
        below.append((layers.lid <= under) | (np.minimum(layers.lid, layers.slowness) < reflector.grazing))
        above.append((layers.lid >= over) & ~below[-1])

    # Copy k of a layer lies under the first k reflectors and over the rest.
    is_over = np.arange(len(reflectors))[:, None] >= np.arange(len(reflectors) + 1)
    barred = np.where(is_over[..., None], np.array(below)[:, None], np.array(above)[:, None])
    allowed = barred.sum(0) == 0
    allowed[-1, old.layers.lid.size :] = False
    copy, layer = np.nonzero(allowed)
    matrix = np.pad(old.matrix, ((0, 0), (0, unseen.size)))[:, layer]
    result = dataclasses.replace(old, layers=Layers(*(v[layer] for v in layers)), matrix=matrix)
    for number, (reflector, time) in enumerate(zip(reflectors, times)):
        result = result.with_rows(time[:, layer] * is_over[number, copy], reflector.lower, reflector.upper)
    return result
