"""Designs the lattice of a gridded sum: the coarsest that meets a stated error.

The error is estimated for weights that are independent of each other, as the coefficients of a fit nearly are.
Its variance is then an integral over the wavenumbers, of the squared spectrum times the squared relative error.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.fields.covariance._prior import Kernel
from jaxinv.fields.derived._quantities import Operator, operator
from jaxinv_kernels.arrays import bucket
from jaxinv_kernels.gridded import HEIGHTS, Lattice, Profiles
from jaxinv_kernels.layers import Planes

_ORDERS = (4, 6, 8)
_WAVES = 160  # wavenumbers of the integral
_LOWEST = 0.05  # the weight of the lowest point among the heights, as its error is the largest
_ROUNDING = 1.5e-7  # of a sum in float32, over the root of the sum of its squared terms
_CELL, _ENTRY = 25.0, 4.0  # nanoseconds for a cell of one padded lattice, and for an entry of a stencil


class Group(NamedTuple):
    """Points of one measured quantity."""

    rows: np.ndarray
    operator: Operator


class Design(NamedTuple):
    lattice: Lattice
    profiles: tuple[Profiles, Profiles]  # of the targets, and of the sources
    tolerance: float  # the error of a sum, over the root of the sum of its squared terms
    seconds: float  # roughly, for one sum on one core
    memory: float  # bytes


def groups(kernel: Kernel, targets: Any, sources: Any) -> tuple[list[Group], list[Group]]:
    """The targets and the sources by quantity."""

    def by_kind(kind: np.ndarray, names: tuple[str, ...]) -> list[Group]:
        present = np.flatnonzero(np.bincount(kind))
        return [Group(np.flatnonzero(kind == index), operator(names[index])) for index in present]

    wanted = [Group(np.arange(targets[0].size), kernel.wanted)] if kernel.wanted else None
    return wanted or by_kind(targets[3], kernel.kinds), by_kind(sources[3], kernel.sources or kernel.kinds)


def spectrum(planes: Planes, datum: Any, k: Any, xp: Any) -> Any:
    """The Fourier transform of the planes' covariance between two points at the `datum`."""
    level, width, simple, double = planes[:4]
    total = 0
    for i in range(len(level)):
        variance = simple[i] + (0 if double is None else double[i] / 6 * (width[i] * k) ** 2)
        total += variance * width[i] ** 2 * xp.exp(xp.clip(2 * k * (level[i] - datum), -60, 30))
    return 2 * np.pi * total


def design(kernel: Kernel, targets: Any, sources: Any, weights: Any, allowed: Any) -> Design | None:
    """For sums whose RMS error is `allowed` at each target, given `weights` of about this size at each source.

    Returns None if the lowest source and target are not, on average, above the planes. If they are the same
    points, the sum is symmetric.
    """
    datum = float(np.max(kernel.planes.level))
    lowest = (targets[2].min() + sources[2].min()) / 2 - datum  # only the sum of two heights matters
    if not lowest > 0:
        return None
    datums = [points[2].min() - lowest for points in (targets, sources)]
    low, high = (
        np.array([end([end(p[axis]) for p in (targets, sources)]) for axis in (1, 0)])
        for end in (np.min, np.max)
    )
    deepest = targets[2].max() + sources[2].max() - 2 * np.min(kernel.planes.level)
    sides = np.maximum(high - low, lowest)
    k = np.geomspace(0.3 / max(sides.max(), deepest), 20 / lowest, _WAVES)
    these, those = groups(kernel, targets, sources)
    allowed, weights = np.broadcast_to(allowed, targets[0].shape), np.broadcast_to(weights, sources[0].shape)
    seen = [_gain(group, k) * np.mean(allowed[_some(group.rows)] ** -2.0) for group in these]
    squares = [weights[group.rows] ** 2 for group in those]
    # Where a few weights stand out, so do the errors of the stencils around them. Those of rounding spread evenly.
    peaked = max(1.0, *(np.sqrt(np.mean(each**2) / 3) / (each.mean() or 1.0) for each in squares))
    given = [_gain(g, k) * peaked * each.mean() * _density(sources, g, k) for g, each in zip(those, squares)]
    falls = [_fall(points[2] - base, k) for points, base in zip((targets, sources), datums)]
    # Each wavenumber's part of the variance of a sum, over that of the allowed error.
    power = spectrum(kernel.planes, datum, k, np) ** 2 * np.max(seen, axis=0) * np.sum(given, axis=0)
    power *= k**2 * np.log(k[1] / k[0]) / (2 * np.pi)
    variance = power * falls[0] * falls[1]
    if not np.isfinite(size := max(np.sqrt(variance.sum()), 1.0)):
        return None
    first = _profiles(targets[2], datums[0], k, power * falls[1])
    profiles = first, first if targets is sources else _profiles(sources[2], datums[1], k, power * falls[0])
    dtype = "float32" if _ROUNDING * size / peaked**0.5 < 1 else "float64"
    digits = float(np.clip(np.ceil(np.log(3 * size)), 7, 30))

    def priced(order: int) -> tuple[float, float, int, float]:
        step = _step(k, variance, order, sides.max())
        cells = np.prod((sides + _padding(sides, step, digits)) / step + order) * np.dtype(dtype).itemsize / 4
        depths = [side.values.shape[1] for side in profiles]
        layers = depths[0] * len(these) + depths[1] * len(those)
        entries = order**2 * (depths[0] * targets[0].size + depths[1] * sources[0].size)
        memory = cells * (24 * layers + 56) + 12 * order**2 * depths[1] * sources[0].size
        return 1e-9 * (_CELL * cells * layers + _ENTRY * entries) / 2, memory, order, step

    seconds, memory, order, step = min(map(priced, _ORDERS))
    if memory > 1e12:
        return None
    padding = _padding(sides, step, digits)
    cells = [bucket(int(side / step) + order + 1, steps=16) for side in sides]
    padded = [_fast_length(count + padding / step) for count in cells]
    # The overlap of the bands is an error function, so the short waves' kernel dies away as a Gaussian.
    width = 2 * digits**0.5 / padding
    top, knee = 2 * digits**0.5 * width, 4 / sides.max()
    # The error of the innermost panel goes as a power of its size. A jump or a pole at zero lowers that power.
    rates = [
        min(g.operator.power + (len(g.operator.series) == 1 and not g.operator.power) for g in side)
        for side in (these, those)
    ]
    panels = max(np.log(knee * deepest), 0) + (digits - 3) / np.clip(1 + sum(rates), 1, 3)
    nodes = [_quadrature(top, min(knee, top / 8), side, digits, panels) for side in sides]
    pairs: Any = [tuple(pair) for pair in (nodes, cells, padded)]
    lattice = Lattice(
        low, np.float64(step), np.array([top / 2, width]), pairs[0], pairs[1], pairs[2], order, dtype
    )
    return Design(lattice, profiles, 1 / size, seconds, memory)


def _fast_length(least: float) -> int:
    """The next even number with no prime factor above 5."""
    odd = np.outer(3 ** np.arange(5), 5 ** np.arange(4))
    return int(np.min(odd * 2 ** np.maximum(np.ceil(np.log2(least / odd)), 1)))


def _some(rows: np.ndarray, count: int = 1000) -> np.ndarray:
    return rows[:: rows.size // count + 1]


def _gain(group: Group, k: np.ndarray) -> np.ndarray:
    """The mean square of a quantity's multiplier, over the azimuths."""
    return np.sum(np.abs(group.operator.series) ** 2) * k ** (2 * group.operator.power)


def _density(points: Any, group: Group, k: np.ndarray) -> np.ndarray:
    """The number of points in unit area within a wave's reach of a point. Where they cluster, that is high."""
    sample = _some(group.rows, 4000)
    xy, area = np.stack([points[0][sample], points[1][sample]], axis=1), np.pi * (2 / k) ** 2
    others = 4 ** np.arange(1, 7)
    if not (others := others[others < len(xy)]).size:
        return group.rows.size / area
    distances = cKDTree(xy, balanced_tree=False).query(xy[:: len(xy) // 40 + 1], others + 1)[0]
    discs = np.pi * np.quantile(distances, 0.3, axis=0) ** 2
    return (group.rows.size / len(xy) * others / np.maximum(discs, area[:, None])).max(axis=1) + 1 / area


def _fall(heights: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The mean of exp(-2 k height)."""
    usual = np.exp(-2 * k[:, None] * _some(heights, 200)).mean(axis=1)
    return (1 - _LOWEST) * usual + _LOWEST * np.exp(-2 * k * heights.min())


def _profiles(up: np.ndarray, datum: float, k: np.ndarray, power: np.ndarray) -> Profiles:
    """The fewest that span exp(-k height) for the waves that have `power`: its leading singular vectors."""
    low, high = np.log([up.min() - datum, up.max() - datum])
    middle, half = (high + low) / 2, max((high - low) / 2, 1e-3)
    waves = np.sqrt(power[:, None] / HEIGHTS.size) * np.exp(-k[:, None] * np.exp(middle + half * HEIGHTS))
    _, sizes, vectors = np.linalg.svd(waves, full_matrices=False)
    count = max(np.count_nonzero(sizes > max(0.5, 1e-15 * sizes[0])), 1)
    return Profiles(np.float64(datum), np.float64(middle), np.float64(half), vectors[:count].T.copy())


def _step(k: np.ndarray, variance: np.ndarray, order: int, extent: float) -> float:
    """The longest at which the splines' aliases, and the waves that are too short, stay within the error."""
    # For many digits, a spline needs steps that are shorter than any wave that counts.
    steps = np.pi / np.r_[np.geomspace(k[0], k[-1], 8 * _WAVES), k[-1] * np.geomspace(1.1, 30, 36)][:, None]
    ratio = np.minimum(k * steps / (2 * np.pi), 0.5)
    error = 1.5 * ((ratio / (1 - ratio)) ** (2 * order) * variance).sum(axis=1)
    return float(min(steps[min(int(np.count_nonzero(error > 0.5)), len(steps) - 1), 0], extent / 16))


def _padding(sides: np.ndarray, step: float, digits: float) -> float:
    """The empty margin of the FFT. A narrower one leaves more waves to the quadrature."""
    return float(max(np.sqrt(sides.prod()) / 5, sides.max() / 30, 2 * digits * step))


def _quadrature(top: float, knee: float, side: float, digits: float, panels: float) -> np.ndarray:
    """Nodes and weights from zero to `top`. Under the `knee`, panels shrink toward the spectrum's cusp at zero."""
    edges = np.r_[0, knee * 4.0 ** np.arange(-np.ceil(panels / np.log(4)), 1), top]
    counts = [int(np.ceil(digits / 2.2))] * (edges.size - 2)
    waves = max(top * side / 4 + digits, digits * max(np.sqrt(top / knee) / 4, 2.5))
    counts.append(bucket(int(waves) + sum(counts), steps=8) - sum(counts))
    parts = [
        [a + (b - a) * (x + 1) / 2, (b - a) * w / 2]
        for a, b, (x, w) in zip(edges, edges[1:], map(_gauss, counts))
    ]
    return np.concatenate(parts, axis=1)


_gauss = functools.cache(np.polynomial.legendre.leggauss)
