"""Averages runs of successive readings, so that a survey which is too large for memory fits in it."""

import numpy as np

Columns = dict[str, np.ndarray]
"""Arrays by role. The first two are the horizontal coordinates."""

_LABELS = ("line", "station", "row")  # a run takes those of its first reading
_GAP = 5.0  # a step over the usual one, at which a run ends
_REACH = 8  # steps over which a track runs straight


def _places(columns: Columns) -> np.ndarray:
    first, second, *_ = columns.values()
    return first + 1j * second


def on_tracks(columns: Columns) -> bool:
    """Whether the rows follow each other along lines, so that their averages lose little."""
    places = _places(columns)
    path = np.r_[0, np.cumsum(np.abs(np.diff(places)))]
    straight = np.abs(places[_REACH:] - places[:-_REACH]) >= 0.7 * (path[_REACH:] - path[:-_REACH])
    if "line" in columns:
        straight &= columns["line"][_REACH:] == columns["line"][:-_REACH]
        straight &= columns["line"][1 : 1 - _REACH] == columns["line"][:-_REACH]
    return bool(straight.size and straight.mean() > 0.5)


def averaged(columns: Columns, count: int) -> Columns:
    """The means of runs of `count` readings. A run ends early with its line, or at a gap."""
    steps = np.abs(np.diff(_places(columns)))
    # Positions that are rounded, or logged less often than the values, advance in fits.
    ends = steps > _GAP * np.median(steps[steps > 0]) if steps.any() else steps > 0
    if "line" in columns:
        ends |= columns["line"][1:] != columns["line"][:-1]
    index = np.arange(steps.size + 1)
    along = index - np.maximum.accumulate(index * np.r_[True, ends])
    starts = np.flatnonzero(along % count == 0)

    def mean(role: str, values: np.ndarray) -> np.ndarray:
        if role in _LABELS:
            return values[starts]
        known = np.isfinite(values)
        sizes, values = np.add.reduceat(known, starts, dtype=float), np.where(known, values, 0)
        total = (
            np.add.reduceat(values**2, starts) ** 0.5 if role == "sigma" else np.add.reduceat(values, starts)
        )
        return total / np.where(sizes > 0, sizes, np.nan)

    return {role: mean(role, values) for role, values in columns.items()}


def joined(pieces: list[Columns]) -> Columns:
    """The pieces end to end. Labels become text if they are text in any. A role that any lacks is left out."""
    shared = [role for role in pieces[0] if all(role in piece for piece in pieces)]
    return {role: np.concatenate([piece[role] for piece in pieces]) for role in shared}
