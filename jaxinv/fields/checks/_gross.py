"""Blunders that need no model to be seen: stray positions, lone heights, and jumps along a track."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from jaxinv.fields.checks._snooping import quantum
from jaxinv.fields.covariance._patches import ranges, runs, spacing
from jaxinv.fields.covariance._prior import Stations

CAUSES = ("none", "value", "height", "position")
"""Why a reading is suspect. Arrays of causes hold indices into this."""
VALUE, HEIGHT, POSITION = 1, 2, 3
_LEAST = 20  # stations; fewer do not show what is usual
_RUN = 5  # odd stations in a row that are a second survey, not blunders
_JUMP = 8.0  # local standard deviations of the steps between readings
_SHARP = 12.0  # a jump over the steps beside it. A source one step deep gives about 6.
_BURST = 50  # readings


def misplaced(stations: Stations) -> np.ndarray:
    """The cause for each row whose position or height cannot be right, and zero for the others."""
    cause = np.zeros(stations.east.size, np.int8)
    for kind in np.unique(stations.kind):
        rows = np.flatnonzero(stations.kind == kind)
        if rows.size < _LEAST:
            continue
        places = stations.east[rows] + 1j * stations.north[rows]
        wrong = _remote(places) | _off_track(places)
        cause[rows[wrong]] = POSITION
        rows, places = rows[~wrong], places[~wrong]
        cause[rows[_lone_heights(places, stations.up[rows])]] = HEIGHT
    return cause


def _remote(places: np.ndarray) -> np.ndarray:
    """Stations that lie alone, outside the survey by a good part of its width."""
    xy, remote = np.c_[places.real, places.imag], np.zeros(places.size, bool)
    low, high = np.quantile(xy[:: len(xy) // 20_000 + 1], [0.03, 0.97], axis=0)
    far = 0.3 * np.hypot(*(high - low))
    if far and (outside := np.flatnonzero(((xy < low - far / 2) | (xy > high + far / 2)).any(axis=1))).size:
        distinct = np.unique(places)
        tree = cKDTree(np.c_[distinct.real, distinct.imag], balanced_tree=False)
        remote[outside] = tree.query(xy[outside], [4], workers=-1)[0][:, 0] > far
    return remote & ~_second_survey(remote, places)


def _off_track(places: np.ndarray) -> np.ndarray:
    """Readings that leap away from a track of even steps, and leave a hole in it."""
    steps = np.abs(np.diff(places))
    at = np.arange(4, places.size - 4)
    at = at[np.minimum(steps[at - 1], steps[at]) > 3 * np.abs(places[at + 1] - places[at - 1])]
    beside = steps[at[:, None] + [-4, -3, -2, 1, 2, 3]]
    usual = np.median(beside, axis=1)
    even = (np.abs(beside - usual[:, None]) < 0.3 * usual[:, None]).sum(axis=1) >= 5
    at = at[even & (np.abs(np.abs(places[at + 1] - places[at - 1]) - 2 * usual) < 0.6 * usual)]
    return np.isin(np.arange(places.size), at)


def _lone_heights(places: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Heights that depart from their neighbours' slope far more than those do, and more steeply than hills do."""
    xy, lone = np.c_[places.real, places.imag], np.zeros(up.size, bool)
    near = spacing(places.real, places.imag)
    odd = np.flatnonzero(np.abs(up - ndimage.median_filter(up, 7, mode="mirror")) > near / 4)
    if odd.size:
        distance, beside = cKDTree(xy, balanced_tree=False).query(xy[odd], range(2, 14), workers=-1)
        apart = np.abs(up[odd] - np.median(up[beside], axis=1)) > distance[:, 3] / 6
        odd, distance, beside = odd[apart], distance[apart], beside[apart]
    if odd.size:
        offsets = (xy[beside] - xy[odd, None]) / (distance[:, -1:, None] + 1e-30)
        above = up[beside] - up[odd, None]
        inner = np.abs(above - np.median(above, axis=1, keepdims=True))
        inner = (inner <= np.quantile(inner, 0.8, axis=1, keepdims=True))[..., None]  # no other blunders
        design = np.concatenate([offsets, np.ones_like(offsets[..., :1])], axis=-1) * inner
        normal = design.mT @ design + np.diag([0.05, 0.05, 0])  # which holds the slope across a line at zero
        slope = np.linalg.solve(normal, design.mT @ above[..., None])[:, :2]
        low, middle, high = np.quantile(above - (offsets @ slope)[..., 0], [0.15, 0.5, 0.85], axis=1)
        steep = np.maximum(distance[:, 3], 4 * (high - low))
        lone[odd] = np.abs(middle) > np.minimum(steep, np.maximum(distance[:, 3] / 3, 15 * (high - low)))
    lone &= ~_second_survey(lone, up)
    return lone | jumps(places, up, np.zeros(up.size), 2, least=3 * near, gaps=False)


def _second_survey(odd: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """The `odd` stations that follow each other in the file without being copies, or all if they are many."""
    if odd.sum() > max(10, 0.05 * odd.size):
        return odd
    starts, lengths = runs(near := ndimage.binary_dilation(odd, iterations=2))
    together = np.zeros(odd.size, bool)
    for rows in map(slice, starts[near[starts]], (starts + lengths)[near[starts]]):
        together[rows] = odd[rows].sum() >= _RUN and np.unique(traits[rows][odd[rows]]).size > 1
    return together


def jumps(
    places: np.ndarray,
    values: np.ndarray,
    line: np.ndarray,
    shortest: int,
    least: float = 0,
    gaps: bool = True,
) -> np.ndarray:
    """Spikes and dropouts in readings that follow a track: runs between a sharp jump and its return.

    A run has at least `shortest` readings, and its jumps exceed `least`. With `gaps`, a short run may also
    end where the track does.
    """
    found = np.zeros(values.size, bool)
    if values.size < _LEAST:
        return found
    steps = np.abs(np.diff(places))
    ends = (np.diff(line) != 0) | (steps > 5 * spacing(places.real, places.imag))
    if ends.mean() > 0.5:  # the rows are in no order
        return found
    change = np.where(ends, 0, np.diff(values))
    change = np.where(ends, 0, change - ndimage.median_filter(change, 7, mode="mirror"))
    size = np.abs(change)
    floor = max(np.quantile(size[~ends], 0.75), quantum(values))
    at = np.flatnonzero(size > max(_JUMP * floor, least))
    around = size[np.clip(at[:, None] + np.arange(-12, 13), 0, size.size - 1)]
    noise = np.maximum(np.quantile(around, 0.7, axis=1), floor)
    at, noise = (part[size[at] > _JUMP * noise] for part in (at, noise))
    piece, padded = np.r_[0, np.cumsum(ends)], np.pad(size, 2)

    def sharp(jump: np.ndarray, partner: np.ndarray, noise: np.ndarray) -> np.ndarray:
        beside = jump[:, None] + [-2, -1, 1, 2]
        flank = np.where(beside == partner[:, None], 0, padded[beside + 2]).max(axis=1)
        return flank < np.maximum(size[jump] / _SHARP, 3 * noise)

    first, last = at[:-1], at[1:]
    paired = (piece[first] == piece[last]) & (last - first <= _BURST)
    paired &= np.abs(change[first] + change[last]) < 0.3 * size[first]
    paired &= sharp(first, last, noise[:-1]) & sharp(last, first, noise[1:])
    used = np.zeros(at.size, bool)
    for pair in np.flatnonzero(paired):  # the return of one run is not the start of the next
        paired[pair] = not used[pair]
        used[pair : pair + 2] |= paired[pair]
    paired &= last - first >= shortest
    found[ranges(first[paired] + 1, (last - first)[paired])] = True
    if gaps and shortest == 1:
        lone = at[~used & sharp(at, at, noise)]
        opens, closes = np.r_[True, ends], np.r_[ends, True]
        found[np.r_[lone[opens[lone]], lone[closes[lone + 1]] + 1]] = True
    return found
