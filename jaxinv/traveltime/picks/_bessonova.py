"""The Herglotz-Wiechert profile of a curve of rays, with bounds on depth after Bessonova and others (1974)."""

from typing import NamedTuple

import numpy as np

from jaxinv.traveltime._forward import turning_depths
from jaxinv.traveltime.picks._rays import Curve
from jaxinv_kernels.arrays import bucket, pad

_LEVELS = 400
_SIGMAS = 3.0  # the half-width of τ's corridor, in standard errors


class Profile(NamedTuple):
    """One entry for each ray, by decreasing slowness. Depths are flattened."""

    slowness: np.ndarray
    distance: np.ndarray
    tau: np.ndarray
    tau_lower: np.ndarray
    tau_upper: np.ndarray
    jumps: np.ndarray  # the sum of τ's jumps above the ray
    depth: np.ndarray
    shallowest: np.ndarray
    deepest: np.ndarray


def bounded_profile(curve: Curve, scale: float) -> Profile:
    """`scale` is the length of one unit of distance."""
    p, reach, error, jumps = _sample(curve)
    smooth = _tau(curve, p)
    line = pad((curve.slowness, curve.distance * scale), bucket(curve.slowness.size, steps=1, least=256))
    phi = np.asarray(turning_depths(*line, pad(p, bucket(p.size, steps=1, least=1024)), None))
    phi = np.maximum.accumulate(phi[: p.size])
    low, high = _corridor(curve, p, phi / scale, smooth, error)
    tau_lower, tau_upper = low + jumps - _unseen(curve, p, jumps), high + jumps
    shallow = _bounds(p / scale, low, high)[0]
    deep = np.full(p.size, np.inf)
    if (sure := np.count_nonzero(p >= _surely_reached(curve))) > 1:
        deep[:sure] = _bounds(*(v[:sure] for v in (p / scale, tau_lower, tau_upper)))[1]
    depths = phi, np.minimum(shallow, phi), np.maximum(deep, phi)
    return Profile(p, reach, smooth + jumps, tau_lower, tau_upper, jumps, *depths)


def _sample(curve: Curve) -> tuple[np.ndarray, ...]:
    """Slowness, distance, error and the sum of the jumps above, on a finer grid. A jump has two nodes."""
    line, guides = curve.slowness, curve.slowness[curve.jump > 0]
    close = guides[:, None] * np.sqrt(1 - np.geomspace(1e-3, 0.3, 40) ** 2)
    p = np.r_[line[:: 1 + line.size // _LEVELS], np.linspace(line[0], line[-1], _LEVELS), close.ravel()]
    p = np.unique(p[p >= line[-1]])[::-1]
    p = p[np.r_[True, np.diff(p) < -1e-9 * p[1:]] & (np.abs(p[:, None] / guides - 1) > 1e-9).all(1)]
    p = np.sort(np.r_[p, guides, guides])[::-1]
    p = p if p.size > 1 else np.repeat(p, 2)
    second = np.r_[False, np.diff(p) == 0]
    past = (p[:, None] < guides) | (second[:, None] & (p[:, None] == guides))
    # Of the rays that share a slowness, the nearest; but the farthest just under a waveguide.
    at = -p * np.where(second, 1 - 1e-15, 1 + 1e-15)
    distance, error = (np.interp(at, -line, values) for values in (curve.distance, curve.error))
    return p, distance, error, past @ curve.jump[curve.jump > 0]


def _tau(curve: Curve, p: np.ndarray) -> np.ndarray:
    """The integral of X from p up, without the jumps."""
    line, x = curve.slowness, curve.distance
    total = np.r_[0, np.cumsum(-np.diff(line) * (x[1:] + x[:-1]) / 2)]
    k = np.clip(np.searchsorted(-line, -p, "right") - 1, 0, line.size - 2)
    into = line[k] - p
    return total[k] + into * (x[k] + np.diff(x)[k] * into / np.maximum(-2 * np.diff(line)[k], 1e-300))


def _corridor(
    curve: Curve, p: np.ndarray, phi: np.ndarray, tau: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on τ without its jumps: the errors, and the triplications that could hide behind the picks.

    Where the picks cannot tell the curve from a corner, the speed may jump instead of rising, and τ bulges.
    """
    middle = (p[1:] + p[:-1]) / 2
    legs = 2 * np.diff(phi)[:, None] * np.sqrt(np.maximum(middle[:, None] ** 2 - p**2, 0))
    above = np.vstack([np.zeros(p.size), np.cumsum(legs, axis=0)])  # τ of the layers above each node
    seen = curve.slowness[curve.seen]
    bulge = np.zeros(p.size)
    for a in range(p.size - 1):
        following = seen[min(np.searchsorted(-seen, -p[a], "right") + 1, seen.size - 1)]
        rest = np.arange(a + 1, p.size)
        half = np.interp(-(p[a] + p[rest]) / 2, -p, tau)
        corner = (np.abs((tau[a] + tau[rest]) / 2 - half) <= _SIGMAS * error[a]) | (p[rest] >= following)
        b = a + max(int(np.argmin(np.r_[corner, False])), 1)
        if p[b] < p[a]:
            share = np.sqrt((p[a] - p[a:b]) * (p[a] + p[a:b]) / ((p[a] - p[b]) * (p[a] + p[b])))
            extra = (above[-1, b] - above[a, b]) * share - (above[-1] - above[a])[a:b]
            bulge[a:b] = np.maximum(bulge[a:b], extra)
    bulge[:-1] = np.maximum(bulge[:-1], bulge[1:])  # it grows as a square root, so round it up a node
    # The Legendre transform of the picks alone: τ if the travel-time curve were straight between them.
    tangents = (_tau(curve, seen) + (seen - p[:, None]) * curve.distance[curve.seen]).max(1)
    return np.maximum(np.minimum(tau, tangents) - _SIGMAS * error, 0), tau + bulge + _SIGMAS * error


def _surely_reached(curve: Curve) -> float:
    """The least slowness that some ray must have, by the mean value theorem.

    That is the least slope, within the errors, of a chord of the travel-time curve to the last pick.
    """
    p, x = curve.slowness, curve.distance
    time = _tau(curve, p) + p * x
    nearer = x < x[-1]
    slack = _SIGMAS * (curve.error[-1] + curve.error[nearer])
    return float(((time[-1] - time[nearer] + slack) / (x[-1] - x[nearer])).min(initial=p[0]))


def _unseen(curve: Curve, p: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The part of each jump that may instead belong to rays between it and the next one observed."""
    total, before = np.zeros(p.size), 0.0
    for k in np.flatnonzero(curve.jump):
        total += curve.jump[k] * ((jumps > before + curve.jump[k] / 2) & (p > curve.slowness[k + 2]))
        before += curve.jump[k]
    return total


def _bounds(p: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest flattened depth of each slowness, for any τ between `low` and `high`.

    The mean of the depth over an interval of p² is a linear functional of τ. As depth never falls, the mean
    over any interval above bounds it from one side, and the mean over any interval below from the other.
    """
    root = np.sqrt(np.maximum(p**2 - p[:, None] ** 2, 0))
    upper, lower = root[:, :-1], root[:, 1:]
    share = (upper + 2 * lower) / np.maximum(3 * (upper + lower), 1e-300)

    def partial(tau: np.ndarray) -> np.ndarray:
        """[i, j]: the integral of Y p dp down to p[i], counting only τ above p[j]."""
        cells = (upper - lower) * (share * tau[:-1] + (1 - share) * tau[1:]) / np.pi
        return np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))

    least, most = partial(low), partial(high)
    span = (p**2 - p[:, None] ** 2) / 2
    usable = span > 1e-3 * (p[0] ** 2 - p[-1] ** 2)
    span = np.where(usable, span, 1)
    small = (np.diag(least)[:, None] - least + most - np.diag(most)) / span
    large = (np.diag(most)[:, None] - most + least - np.diag(least)) / span
    shallow = np.maximum.accumulate(np.where(usable, small, 0).max(1))
    return shallow, np.minimum.accumulate(np.where(usable, large, np.inf).min(0)[::-1])[::-1]
