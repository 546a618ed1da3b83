"""Blunders that need no model to be seen: stray positions, lone heights, and jumps in the values."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from jaxinv.core.recent import remembered
from jaxinv.fields.checks._jumps import dead, jumps
from jaxinv.fields.covariance._patches import nearest, runs, spacing
from jaxinv.fields.covariance._prior import Data, Stations
from jaxinv.fields.lines._geometry import along_lines

CAUSES = ("none", "value", "height", "position")
"""Why a reading is suspect. Arrays of causes hold indices into this."""
VALUE, HEIGHT, POSITION = 1, 2, 3
_LEAST = 20  # stations; fewer do not show what is usual
_RUN = 10  # odd stations in a row that are a second survey, not blunders
_MANY = 20_000  # stations
_OFF = 4.0  # a height's departure from the slope around it, over the scatter there
_FAR_OUT = 4.0  # a value's distance from the median, over that of nine in ten
_DROPOUT = 3  # readings in a row. Two can be the flat top of a source that lies midway between them.


def wrong_positions(stations: Stations) -> np.ndarray:
    """Which rows lie where they cannot."""
    wrong, places = np.zeros(stations.east.size, bool), stations.east + 1j * stations.north
    for rows in _by_kind(stations):
        wrong[rows] = _remote(places[rows]) | _off_track(places[rows])
    return wrong


def misplaced(stations: Stations, wrong: np.ndarray | None = None) -> np.ndarray:
    """The cause for each row whose position or height cannot be right, and zero for the others.

    `wrong` are the `wrong_positions`, if they are known.
    """
    wrong = wrong_positions(stations) if wrong is None else wrong
    cause, places = (POSITION * wrong).astype(np.int8), stations.east + 1j * stations.north
    for rows in _by_kind(stations):
        rows = rows[~wrong[rows]]
        cause[rows[_lone_heights(places[rows], stations.up[rows])]] = HEIGHT
    return cause


def _by_kind(stations: Stations) -> list[np.ndarray]:
    """The rows of each quantity that has enough of them."""
    return [
        np.flatnonzero(stations.kind == kind) for kind in np.flatnonzero(np.bincount(stations.kind) >= _LEAST)
    ]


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
    at = 4 + np.flatnonzero(np.minimum(steps[3:-4], steps[4:-3]) > 3 * np.abs(places[5:-3] - places[3:-5]))
    beside = steps[np.add.outer(at, [-4, -3, -2, 1, 2, 3])]
    usual = np.median(beside, axis=1)
    even = (np.abs(beside - usual[:, None]) < 0.3 * usual[:, None]).sum(axis=1) >= 5
    at = at[even & (np.abs(np.abs(places[at + 1] - places[at - 1]) - 2 * usual) < 0.6 * usual)]
    return np.bincount(at, minlength=places.size) > 0


def _lone_heights(places: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Heights that depart from their neighbours' slope far more than those do, and more steeply than hills do."""
    near, lone = spacing(places.real, places.imag), np.zeros(up.size, bool)
    odd, rise, scatter, distance = _departures(places, up, near)
    lone[odd] = rise > np.minimum(
        np.maximum(distance, _OFF * scatter), np.maximum(distance / 3, 15 * scatter)
    )
    lone &= ~_second_survey(lone, up)
    lone[odd] &= ~_like_their_rows(up, odd, rise / 2)
    copies = dead(up, max(10, 0.03 * up.size)) & (np.abs(up - np.median(up)) > near / 3)
    return lone | copies | _in_runs(jumps(places, up, np.zeros(up.size), least=3 * near), 2)


def _like_their_rows(up: np.ndarray, rows: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Whether each height is like those of the rows before or after it, as on the ground under a flown survey."""
    beside = rows[:, None, None] + np.outer([-1, 1], np.arange(1, _RUN + 1))
    apart = np.abs(up[beside % up.size] - up[rows, None, None])
    like = (apart > 0) & (apart < tolerance[:, None, None])  # copies vouch for nothing
    return (like.sum(axis=2) >= _RUN - 1).any(axis=1)


def off_ground(stations: Stations) -> np.ndarray:
    """Which stations stand clear of their neighbours' slope, if they are few. They may be right, or misplaced."""
    off = np.zeros(stations.up.size, bool)
    if off.size >= _LEAST:
        odd, rise, scatter, _ = _departures(
            stations.east + 1j * stations.north, stations.up, spacing(*stations[:2])
        )
        off[odd] = rise > _OFF * scatter
    return off & ~_second_survey(off, stations.up)


def _departures(places: np.ndarray, up: np.ndarray, near: float) -> tuple[np.ndarray, ...]:
    """The stations whose height stands out. For each, how far it lies from the plane through its neighbours, their
    own scatter about that plane, and the distance to them. `near` is the usual distance between stations."""
    return remembered("departures", (places, up, near), lambda: _measure_departures(places, up, near))


def _measure_departures(places: np.ndarray, up: np.ndarray, near: float) -> tuple[np.ndarray, ...]:
    unlike = np.abs(up - ndimage.median_filter(up, 7, mode="mirror")) > near / 4
    in_order = up.size > _MANY and unlike.mean() < 0.1  # then only the rows that break the series need a test
    odd = np.flatnonzero(unlike | (not in_order))
    if not odd.size:
        return (odd,) * 4
    xy = np.c_[places.real, places.imag]
    distance, beside = nearest(xy, xy[odd], range(2, 14))
    apart = np.abs(up[odd] - np.median(up[beside], axis=1)) > distance[:, 3] / 6
    odd, distance, beside = odd[apart], distance[apart], beside[apart]
    offsets = (xy[beside] - xy[odd, None]) / (distance[:, -1:, None] + 1e-30)
    above = up[beside] - up[odd, None]
    inner = np.abs(above - np.median(above, axis=1, keepdims=True))
    inner = (inner <= np.quantile(inner, 0.8, axis=1, keepdims=True))[..., None]  # no other blunders
    design = np.concatenate([offsets, np.ones_like(offsets[..., :1])], axis=-1) * inner
    normal = design.mT @ design + np.diag([0.05, 0.05, 0])  # which holds the slope across a line at zero
    slope = np.linalg.solve(normal, design.mT @ above[..., None])[:, :2]
    low, middle, high = np.quantile(above - (offsets @ slope)[..., 0], [0.15, 0.5, 0.85], axis=1)
    return odd, np.abs(middle), high - low, distance[:, 3]


def _second_survey(odd: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """The `odd` stations that follow each other in the file without being copies, or all if they are many."""
    if odd.sum() > max(10, 0.05 * odd.size):
        return odd
    starts, lengths = runs(near := ndimage.binary_dilation(odd, iterations=2))
    together = np.zeros(odd.size, bool)
    for rows in map(slice, starts[near[starts]], (starts + lengths)[near[starts]]):
        together[rows] = odd[rows].sum() >= _RUN and np.unique(traits[rows][odd[rows]]).size > 1
    return together


def jumped(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Which readings are dead or in a dropout, and which are in short spikes along a track, in any column."""
    stations, sure, lone = data.stations, *np.zeros((2, len(data.values)), bool)
    for rows in _by_kind(stations):
        rows = rows[along_lines(stations.line[rows], (stations.along * (stations.line >= 0))[rows])]
        places = stations.east[rows] + 1j * stations.north[rows]
        for column in data.values[rows].T:
            alive = ~dead(column, 0.4 * rows.size)
            found = jumps(places[alive], column[alive], stations.line[rows[alive]])
            sure[np.r_[rows[~alive], rows[alive][_in_runs(found, _DROPOUT)]]] = True
            lone[rows[alive][found]] = True
    return sure, lone & ~sure


def outlying(data: Data) -> np.ndarray:
    """Values that lie far outside the spread of the survey, and from their neighbours'. They may still be real."""
    stations, found = data.stations, np.zeros(len(data.values), bool)
    for rows in _by_kind(stations):
        size = np.abs(data.values[rows] - np.median(data.values[rows], axis=0))
        odd, column = np.nonzero(size > _FAR_OUT * np.quantile(size, 0.9, axis=0))
        if odd.size:
            xy = np.c_[stations.east, stations.north][rows]
            beside = cKDTree(xy, balanced_tree=False).query(xy[odd], range(2, 8))[1]
            apart = np.abs(
                data.values[rows[beside], column[:, None]] - data.values[rows[odd], column][:, None]
            )
            found[rows[odd[np.median(apart, axis=1) > 0.9 * size[odd, column]]]] = True
    return found


def _in_runs(found: np.ndarray, least: int) -> np.ndarray:
    """Those `found` of which at least so many follow each other."""
    lengths = runs(found)[1]
    return found & (lengths.repeat(lengths) >= least)
