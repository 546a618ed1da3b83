"""Averages the readings along lines.

Readings along a line are much denser than the lines, and their errors are correlated. Fitted one by one, they
teach the model detail that it then invents between the lines.
"""

from typing import Any

import numpy as np

from jaxinv.fields.covariance._prior import Data, Stations
from jaxinv.fields.lines._geometry import distances, in_order, positions

_SHARE = 1 / 3  # of the distance between lines: the longest average
_LOSS = 0.03  # of the spread of the values: the signal that averages may miss, where the noise is less
_SHARP = 50.0  # a squared step between readings over the median one, beyond which it is not noise


def default_lengths(data: Data, readings: Stations, labels: int) -> np.ndarray:
    """For each of the `readings`, the length to average over; zero if its line is not much denser than its neighbours.

    Lines of a like spacing share a length. It is shortened until the averages hold the signal of the readings.
    """
    stations, values = data  # the readings that can be trusted
    along, across = (np.append(part, np.inf)[stations.line] for part in distances(stations))
    order, lengths = in_order(stations), np.zeros(len(values))
    if not (order := order[(2 * along[order] <= _SHARE * across[order]) & np.isfinite(across[order])]).size:
        return np.zeros(readings.line.size)
    family = np.round(np.log(across[order] / np.median(across[order])) / np.log(3))
    for rows in (order[family == member] for member in np.unique(family)):
        length, shortest = _SHARE * np.median(across[rows]), 2 * np.median(along[rows])
        while length >= shortest and not _keeps_signal(stations.take(rows), values[rows, 0], length):
            length /= 2**0.5
        lengths[rows] = length * (length >= shortest)
    by_label = np.zeros(labels)  # the gradients on a line follow its values
    by_label[stations.line[order] % labels] = lengths[order]
    return np.where(readings.line >= 0, by_label[readings.line % labels], 0)


def _keeps_signal(stations: Stations, values: np.ndarray, length: float) -> bool:
    """Whether a parabola through each three averages leaves little but white noise. The rows are `in_order`."""
    place = stations.along / length
    group = np.r_[0, np.cumsum((np.diff(np.floor(place)) != 0) | (np.diff(stations.line) != 0))]
    counts = np.bincount(group)
    centre, square, mean = (np.bincount(group, column) / counts for column in (place, place**2, values))
    gap = np.diff(centre)
    joined = (gap > 0.5) & (gap < 1.5)
    slope = np.diff(mean) / np.where(joined, gap, 1)
    inner, rise = np.pad(joined[1:] & joined[:-1], 1)[group], np.pad(slope[1:] + slope[:-1], 1)[group] / 2
    x, bend = place - centre[group], np.pad(np.diff(slope), 1)[group] / 2
    missed = (values - mean[group] - rise * x - bend * (x**2 - (square - centre**2)[group]))[inner]
    if missed.size < 10:
        return False
    # In a white series, neighbours that have had their mean removed are correlated by -1 / count.
    squares = np.diff(missed) ** 2 / 2
    noise = np.mean(np.minimum(squares, _SHARP * np.median(squares)))
    lost = np.mean(missed[1:] * missed[:-1]) + noise * counts.size / values.size
    sharp = (np.mean(squares) - noise) * (np.median(squares) > 0)  # anomalies that span only a few readings
    return bool(lost + sharp <= max((_LOSS * values.std()) ** 2, noise / 4))


def average(stations: Stations, values: np.ndarray, lengths: np.ndarray) -> tuple[Stations, Any, np.ndarray]:
    """Average each reading over its length. Returns the averages, their values, and each reading's average."""
    along, across, joins = stations.along, positions(stations)[1], (lengths > 0) & (stations.line >= 0)
    length = np.where(joins, lengths, np.inf)
    step = np.floor(along / length + 1e-3).astype(np.int64)
    keys = (stations.line.astype(np.int64) + 1) * (step.max() + 1) + step
    keys = np.where(joins, keys, keys.max() + 1 + np.arange(keys.size))
    group = np.unique(keys, return_inverse=True)[1]
    aside = across - (np.bincount(group, across) / np.bincount(group))[group]
    if (np.abs(aside) > length).any():  # a line that doubles back, or readings that lie off it
        by_side = np.lexsort((across, group))
        gaps = (np.diff(group[by_side]) > 0) | (np.diff(across[by_side]) > length[by_side][1:])
        group[by_side] = np.r_[0, np.cumsum(gaps)]
    usual = np.median(stations.variance)
    weight = 1 / (stations.variance + usual if usual > 0 else 1 + stations.variance / (np.var(values) or 1))
    weight /= np.bincount(group, weight)[group]

    def mean(column: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * column)

    member = np.empty(group.max() + 1, int)
    member[group] = np.arange(group.size)
    east, north, up, variance = map(mean, (*stations[:3], weight * stations.variance))
    centre, length = mean(along), length[member]
    averages = stations.take(member)._replace(east=east, north=north, up=up, variance=variance, along=centre)
    means = np.stack([mean(column) for column in values.T], axis=1)
    moment = mean((along - centre[group]) ** 2)
    scatter = mean(((values - means[group]) ** 2).mean(axis=1))
    before, after = (
        np.where(np.roll(averages.line, i) == averages.line, np.roll(scatter, i), scatter) for i in (1, -1)
    )
    averages = averages._replace(slope=(before + scatter + after) / 3 * 12 / length**2)
    return averages, means - moment[:, None] / 2 * _curvature(averages, centre, means, length), group


def _curvature(averages: Stations, centre: np.ndarray, values: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The second derivative along the line, by which an average differs from the value at its centre."""
    gap = np.diff(centre)
    joined = (np.diff(averages.line) == 0) & (gap > length[1:] / 2)
    joined &= np.hypot(np.diff(averages.east), np.diff(averages.north)) < 1.6 * length[1:]
    gap = np.where(joined, gap, 1)[:, None]
    result = np.zeros_like(values)
    slopes = np.diff(values, axis=0) / gap
    result[1:-1] = (joined[1:] & joined[:-1])[:, None] * 2 * np.diff(slopes, axis=0) / (gap[1:] + gap[:-1])
    return result
