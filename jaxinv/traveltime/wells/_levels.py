"""The levels of a well: the noise of their times, their blunders, and which of them bound the intervals."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxinv.linalg.vectors import rms

_BLUNDER = 5.0  # standard errors


class Levels(NamedTuple):
    """The distinct depths of the receivers, from the top down."""

    depth: np.ndarray
    of_pick: np.ndarray  # the level of each pick
    mean: sparse.csr_array  # takes the weighted mean of each level's picks
    sigma: np.ndarray  # the standard error of that mean


def group(depth: np.ndarray, sigma: np.ndarray) -> Levels:
    distinct, level = np.unique(depth, return_inverse=True)
    total = np.bincount(level, sigma**-2.0)
    mean = sparse.csr_array((sigma**-2.0 / total[level], (level, np.arange(depth.size))))
    return Levels(distinct, level, mean, total**-0.5)


def _off_line(depth: np.ndarray, time: np.ndarray, sigma: np.ndarray, stride: int = 1) -> np.ndarray:
    """How many standard errors each inner level lies off the line through those `stride` above and below."""
    above, own, below = slice(-2 * stride), slice(stride, -stride), slice(2 * stride, None)
    share = (depth[own] - depth[above]) / (depth[below] - depth[above])
    spread = np.sqrt(sigma[own] ** 2 + ((1 - share) * sigma[above]) ** 2 + (share * sigma[below]) ** 2)
    return (time[own] - (1 - share) * time[above] - share * time[below]) / spread


def _scale(values: np.ndarray) -> float:
    """The root mean square, without the outliers."""
    typical = 1.4826 * np.median(np.abs(values))
    return float(rms(values[np.abs(values) <= _BLUNDER * typical]))


def scatter(depth: np.ndarray, time: np.ndarray) -> float:
    """An upper estimate of the standard error of one pick, from five or more levels.

    It is the roughness of the curve (Gasser, Sroka and Jennen-Steinmetz, 1986), to which the geology adds.
    Student's factor allows for few levels.
    """
    levels = group(depth, np.ones(depth.size))
    off = _off_line(levels.depth, levels.mean @ time, levels.sigma)
    return _scale(off) * float(special.stdtrit((off.size + 1) / 2, 0.975) / special.ndtri(0.975))


def excess(levels: Levels, time: np.ndarray, sigma: np.ndarray) -> float:
    """The factor by which the picks prove `sigma` too small, or 1.

    Repeated picks prove it by their spread. Many levels prove it by a roughness that does not grow with the
    stride between them, as that of geology does: the nugget of a variogram.
    """
    variances = [1.0]
    if spare := time.size - levels.depth.size:
        misfit = (((time - (levels.mean @ time)[levels.of_pick]) / sigma) ** 2).sum()
        variances += [misfit / spare] * bool(misfit > special.chdtri(spare, 0.01))
    if (count := levels.depth.size) >= 30:
        curve = levels.depth, levels.mean @ time, levels.sigma
        near, far = (_scale(_off_line(*curve, stride)) ** 2 for stride in (1, 3))
        margin = np.exp(5 / count**0.5)  # about the 99 % limit of such a variance, or of their ratio
        variances += [near] * bool((3 * near - far * margin) / 2 > margin)
    return float(max(variances) ** 0.5)


def blunders(depth: np.ndarray, time: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Which picks to set aside so that, within the errors, no vertical time is earlier than one above it."""
    aside = np.zeros(depth.size, bool)
    order = np.lexsort((time, depth))
    while True:
        z, t, error = depth[order], time[order], sigma[order]
        fall = -np.diff(t) / np.hypot(error[1:], error[:-1])
        if not fall.size or fall.max() <= _BLUNDER:
            return aside
        # Of the two, the blunder is the one that is further from the trend of the picks around them.
        pair = fall.argmax() + np.arange(2)
        near = np.setdiff1d(np.arange(max(pair[0] - 3, 0), min(pair[1] + 4, z.size)), pair)
        zs, ts = np.r_[0, z[near]], np.r_[0, t[near]]
        beyond = np.maximum(z[pair] - zs[-1], 0) * ts[-1] / (zs[-1] or 1)
        worst = pair[np.abs(t[pair] - np.interp(z[pair], zs, ts) - beyond).argmax()]
        aside[order[worst]], order = True, np.delete(order, worst)


def spikes(levels: Levels, time: np.ndarray) -> np.ndarray:
    """The levels that stand out from a curve which is smooth without them. A change of speed does not."""
    if levels.depth.size < 8:
        return np.array([], int)
    off = np.abs(_off_line(levels.depth, time, levels.sigma))
    found = []
    for k in np.flatnonzero(off > _BLUNDER * max(_scale(off), 1)) + 1:
        rest = _off_line(np.delete(levels.depth, k), np.delete(time, k), np.delete(levels.sigma, k))
        if np.abs(rest[max(k - 2, 0) : k]).max() < off[k - 1] / 3:
            found.append(k)
    return np.array(found, int)


def boundaries(levels: Levels, time: np.ndarray, precision: float) -> np.ndarray:
    """The levels that end the thinnest intervals whose speeds have about the relative error `precision`.

    The choice rests on slopes over five steps. A level's own time would favour those that are late by chance.
    """
    z, t, sigma = (np.r_[0, values] for values in (levels.depth, time, levels.sigma))
    step = np.arange(z.size - 1)
    above, below = np.maximum(step - 2, np.minimum(step, 1)), np.minimum(step + 3, z.size - 1)
    smooth = np.r_[0, np.cumsum(np.diff(z) * (t[below] - t[above]) / (z[below] - z[above]))]

    def thick(top: int, bottom: int) -> bool:
        error = np.hypot(sigma[top], sigma[bottom])
        return bool(precision * (smooth[bottom] - smooth[top]) >= error and t[bottom] - t[top] >= 5 * error)

    chosen, last = [0], z.size - 1
    for k in range(1, last):
        if thick(chosen[-1], k):
            chosen.append(k)
    while len(chosen) > 1 and not thick(chosen[-1], last):
        chosen.pop()
    return np.array([*chosen[1:], last]) - 1
