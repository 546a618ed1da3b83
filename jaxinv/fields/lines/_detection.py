"""Finds the lines of a survey that has no column for them, from the order of its rows."""

import numpy as np
from scipy import ndimage

from jaxinv.fields.covariance._patches import runs
from jaxinv.fields.covariance._prior import Stations
from jaxinv.fields.lines import _geometry

_REACH = 8  # steps over which a heading is measured
_SHORTEST = 20  # readings of a line
_LATTICE = 2.5  # the most distance to the next row of a lattice of stations, in steps
_ROWS = 6  # parallel and evenly spaced, that make a lattice


def detect(stations: Stations) -> np.ndarray | None:
    """The line of each reading, or -1 if it is on none. None if there are no lines, or only one profile."""
    if stations.east.size < 100:
        return None
    places = stations.east + 1j * stations.north
    steps = np.abs(np.diff(places))
    usual = ndimage.median_filter(steps, 2 * _REACH + 1, mode="mirror")
    usual = np.where(usual > 0, usual, np.median(steps))
    path = np.r_[0, np.cumsum(np.minimum(steps, 5 * usual))]
    steady = np.abs(places[_REACH:] - places[:-_REACH]) > 0.7 * (path[_REACH:] - path[:-_REACH])
    if steady.mean() < 0.04:  # too few for the tracks to hold a tenth of the rows
        return None
    piece = np.r_[0, np.cumsum(_breaks(places, steps > 5 * usual))]
    sizes = np.bincount(piece)
    track = (sizes >= _SHORTEST) & (np.bincount(piece, np.pad(steady, _REACH // 2, "edge")) > 0.5 * sizes)
    if sizes[track].sum() < 0.1 * places.size:
        return None
    on_tracks = _geometry.measured(stations._replace(line=np.where(track[piece], piece, -1)))
    along, across = _geometry.distances(on_tracks)
    rows = (across > 0) & (across < _LATTICE * along)
    ends = np.cumsum(sizes)[: along.size][rows]
    headings = np.angle(places[ends - 1] - places[ends - sizes[: along.size][rows]])
    even = rows.any() and np.sum(np.abs(across[rows] / np.median(across[rows]) - 1) < 0.1) >= _ROWS
    if even and abs(np.exp(2j * headings).mean()) > 0.9:
        track[: along.size] &= ~rows
    if sizes[track].sum() < 0.1 * places.size or not (np.isfinite(across) & track[: along.size]).any():
        return None
    return np.where(track[piece], np.cumsum(track)[piece] - 1, -1)


def _breaks(places: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """After which readings a line ends: at sharp turns, and at `gaps` unless the track goes straight on."""
    chords = places[_REACH:] - places[:-_REACH]
    piece, turning = np.r_[0, np.cumsum(gaps)], np.zeros(places.size, bool)
    turning[_REACH:-_REACH] = np.abs(np.angle(chords[_REACH:] * np.conj(chords[:-_REACH]))) > np.pi / 3
    turning[_REACH:-_REACH] &= piece[2 * _REACH :] == piece[: -2 * _REACH]
    starts, lengths = runs(turning)
    breaks, at = gaps.copy(), np.flatnonzero(gaps[_REACH:-_REACH]) + _REACH
    leap = np.conj(places[at + 1] - places[at])
    bends = np.abs(np.angle([chords[at - _REACH] * leap, chords[at + 1] * leap]))
    breaks[at] = bends.max(axis=0) > np.radians(25)
    for first, last in zip(starts[turning[starts]], (starts + lengths - 1)[turning[starts]]):
        # The step that belongs to neither leg joins them.
        steps, legs = np.diff(places[first : last + 2]), chords[[first - _REACH, last]] / _REACH
        breaks[first + np.abs(steps[:, None] - legs).min(axis=1).argmax()] = True
    return breaks
