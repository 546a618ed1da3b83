"""Averages the readings along lines.

Readings along a line are much denser than the lines, and their errors are correlated. Fitted one by one, they
teach the model detail that it then invents between the lines.
"""

import numpy as np

from jaxinv.fields.covariance._prior import Stations
from jaxinv.fields.lines._geometry import distances, positions

_SHARE = 1 / 3  # of the distance between lines: the length of an average


def default_length(stations: Stations) -> float:
    """The length to average over; zero if the readings are not much denser than the lines."""
    along, across = distances(stations)
    return _SHARE * across if 2 * along <= _SHARE * across < np.inf else 0.0


def average(stations: Stations, values: np.ndarray, length: float) -> tuple[Stations, np.ndarray, np.ndarray]:
    """Average the readings over `length`. Returns the averages, their values, and each reading's average."""
    along, across = positions(stations)
    step = np.floor(along / length + 1e-3).astype(np.int64)
    keys = (stations.line.astype(np.int64) + 1) * (step.max() + 1) + step
    keys = np.where(stations.line >= 0, keys, keys.max() + 1 + np.arange(keys.size))
    group = np.unique(keys, return_inverse=True)[1]
    aside = across - (np.bincount(group, across) / np.bincount(group))[group]
    if np.abs(aside).max() > length:  # a line that doubles back, or readings that lie off it
        by_side = np.lexsort((across, group))
        gaps = (np.diff(group[by_side]) > 0) | (np.diff(across[by_side]) > length)
        group[by_side] = np.r_[0, np.cumsum(gaps)]
    usual = np.median(stations.variance)
    weight = 1 / (stations.variance + usual if usual > 0 else 1 + stations.variance / (np.var(values) or 1))
    weight /= np.bincount(group, weight)[group]

    def mean(column: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * column)

    member = np.empty(group.max() + 1, int)
    member[group] = np.arange(group.size)
    east, north, up, variance = map(mean, (*stations[:3], weight * stations.variance))
    averages = stations.take(member)._replace(east=east, north=north, up=up, variance=variance)
    centre = mean(along)
    means = np.stack([mean(column) for column in values.T], axis=1)
    moment = mean((along - centre[group]) ** 2)
    scatter = mean(((values - means[group]) ** 2).mean(axis=1))
    before, after = (
        np.where(np.roll(averages.line, i) == averages.line, np.roll(scatter, i), scatter) for i in (1, -1)
    )
    averages = averages._replace(slope=(before + scatter + after) / 3 * 12 / length**2)
    return averages, means - moment[:, None] / 2 * _curvature(averages, centre, means, length), group


def _curvature(averages: Stations, centre: np.ndarray, values: np.ndarray, length: float) -> np.ndarray:
    """The second derivative along the line, by which an average differs from the value at its centre."""
    gap = np.diff(centre)
    joined = (np.diff(averages.line) == 0) & (gap > length / 2)
    joined &= np.hypot(np.diff(averages.east), np.diff(averages.north)) < 1.6 * length
    gap = np.where(joined, gap, 1)[:, None]
    result = np.zeros_like(values)
    slopes = np.diff(values, axis=0) / gap
    result[1:-1] = (joined[1:] & joined[:-1])[:, None] * 2 * np.diff(slopes, axis=0) / (gap[1:] + gap[:-1])
    return result
