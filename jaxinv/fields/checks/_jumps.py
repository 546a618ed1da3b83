"""Spikes, dropouts and dead readings: blunders that show in the series of readings itself."""

import numpy as np
from scipy import ndimage

from jaxinv.fields.checks._snooping import quantum
from jaxinv.fields.covariance._patches import ranges, runs, spacing

_JUMP = 8.0  # local standard deviations of the steps between readings
_SHARP = 12.0  # a jump over the steps beside it. A source one step deep gives about 6.
_BESIDE = np.array([-2, -1, 1, 2])
_BURST = 50  # readings
_TRACK = 10  # readings in a row, each near the last


def dead(values: np.ndarray, most: float) -> np.ndarray:
    """Copies of one value that lies far from all the others, such as zeros in a total field. At most `most`."""
    distinct, counts = np.unique(values, return_counts=True)
    found = np.zeros(values.size, bool)
    if distinct.size < _TRACK:
        return found
    for end, inner in ((0, 1), (-1, -2)):
        rest = np.delete(distinct, end)
        if 1 < counts[end] <= most and abs(distinct[end] - distinct[inner]) > 2 * np.ptp(
            np.quantile(rest, [0.02, 0.98])
        ):
            found |= values == distinct[end]
    return found


def jumps(places: np.ndarray, values: np.ndarray, line: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Runs of readings on a track that a sharp jump, of more than `least`, cuts off from the rest.

    A run ends with the jump's return or with the track. It holds at most 50 readings, unless they are all equal.
    """
    found = np.zeros(values.size, bool)
    ends = (np.diff(line) != 0) | (np.abs(np.diff(places)) > 5 * spacing(places.real, places.imag))
    starts, lengths = runs(piece := np.r_[0, np.cumsum(ends)])
    ends |= lengths[piece[1:]] < _TRACK
    if ends.all():
        return found
    change, at, flanks, limit = _sharp_changes(values, ends, least)

    def sharp(jump: np.ndarray, partner: np.ndarray) -> np.ndarray:
        beside = at[jump, None] + _BESIDE
        return np.where(beside == at[partner, None], 0, flanks[jump]).max(axis=1) < limit[jump]

    first, last = np.arange(at.size)[:-1], np.arange(at.size)[1:]
    paired = (
        (piece[at[first]] == piece[at[last]])
        & (np.diff(at) <= _BURST)
        & sharp(first, last)
        & sharp(last, first)
    )
    paired &= np.abs(change[at[first]] + change[at[last]]) < 0.3 * np.abs(change[at[first]])
    used = np.zeros(at.size, bool)
    for pair in np.flatnonzero(paired):  # the return of one run is not the start of the next
        paired[pair] = not used[pair]
        used[pair : pair + 2] |= paired[pair]
    found[ranges(at[first[paired]] + 1, np.diff(at)[paired])] = True
    lone = at[~used & (flanks.max(axis=1) < limit)]
    flat = np.r_[0, np.cumsum((np.diff(values) != 0) | ends)]  # numbers the runs of equal values
    sizes = np.bincount(flat)
    # Where values seldom repeat, a stuck run gives itself away even on a steep flank.
    edges = at if sizes.size > 0.9 * values.size else lone
    for side, other in ((flat[edges], flat[edges + 1]), (flat[edges + 1], flat[edges])):
        found |= np.isin(flat, side[(sizes[side] >= 3) & (sizes[other] == 1)])
    lone = lone[~found[lone] & ~found[lone + 1]]
    slope = np.diff(values)[lone] - change[lone]
    lone = lone[np.abs(change[lone]) > 6 * np.abs(slope)]  # or it could be a few missing readings
    before, length = lone + 1 - starts[piece[lone]], lengths[piece[lone]]
    short = np.minimum(before, length - before)
    near_end = (short <= _BURST) & (4 * short < length)
    found[ranges(np.where(short == before, lone + 1 - before, lone + 1)[near_end], short[near_end])] = True
    return found


def _sharp_changes(values: np.ndarray, ends: np.ndarray, least: float) -> tuple[np.ndarray, ...]:
    """The changes between readings, less the local slope; where they stand far out; the sizes of the changes
    beside each of those; and the size under which these leave it sharp."""
    raw = np.where(ends, 0, np.diff(values))
    slope = ndimage.median_filter(raw, 7, mode="mirror")
    change = np.where(ends, 0, raw - slope)
    size = np.abs(change)
    floor = max(np.quantile(size[~ends], 0.75), quantum(values))
    at = np.flatnonzero(size > max(_JUMP * floor, least))
    around = np.pad(size, 12)[at[:, None] + np.arange(25)]
    noise = np.maximum(np.quantile(around, 0.7, axis=1), floor)
    at, noise = (part[size[at] > _JUMP * noise] for part in (at, noise))
    # Against their own medians, the changes on a smooth flank would all be zero, and its steepest look sharp.
    beside = at[:, None] + _BESIDE + 2
    flanks = np.abs(np.pad(raw, 2)[beside] - slope[at, None]) * np.pad(~ends, 2)[beside]
    return change, at, flanks, np.maximum(size[at] / _SHARP, 3 * noise)
