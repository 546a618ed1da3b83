"""Finds blunders in the values by data snooping (Baarda, 1968), and tells them from sharp anomalies.

A station is tested by its leave-one-out score, against those that its neighbours have once it is set aside. A
blunder leaves them as quiet as the wider surroundings. A real source disturbs them too.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.threads import serial_blas
from jaxinv.fields.covariance._local import SMALL, LeftOut, Neighbourhoods, matrices
from jaxinv.fields.covariance._patches import runs
from jaxinv.fields.covariance._prior import Prior

MAD = 1.4826
"""The standard deviation of a normal variable over its median magnitude."""
_NEAR, _RING = 8, 16  # stations that count as next to the tested one, and as around those
_LIMITS = (5.5, 9.0, 14.0, 25.0, 40.0)  # on a score over its neighbours', for one or more set aside together
_CLEAR = 0.8  # the share of its limit under which a station is taken back
_CERTAIN = 50.0  # a score
_DISTURBED = 0.8  # the neighbours' scores over those of the ring, from which the limit rises
_MOST_RISE = 15.0
_COMMON = 0.005  # the share of blunders at which the rise falls to its square root
_FEW = 2000  # stations that are added to steady that share
_LEAST_SCALE = 0.05  # of the scores: a smaller deviation cannot shape the map
_ROUNDS = 8
_REPEATED = 2.0  # the factor on the limit where readings at one place agree
_LEAST = 20  # stations; fewer do not show what is usual


def blunders(
    nearby: Neighbourhoods, prior: Prior, values: np.ndarray, caution: np.ndarray, earlier: Any = False
) -> tuple[np.ndarray, LeftOut]:
    """The score of each blunder and zero elsewhere, and the statistics of the other stations.

    `caution` multiplies each station's limit. The stations that were suspected `earlier` start out aside if their
    scores leave no doubt.
    """
    search = _Search(nearby, prior, values, nearby.leave_one_out(prior, values), np.zeros(len(values)))
    if len(values) >= _LEAST:
        search = search.aside(np.flatnonzero(earlier & (search.score > _CERTAIN))).extended(caution)
        search = search.with_repeats(caution)
        # A good station between blunders can fail with them. So each is tested again without the others.
        if (rows := np.flatnonzero(search.sizes)).size > 1:
            search = search.aside(rows[search.excess(rows) < _CLEAR * caution[rows]], 0.0)
    return search.sizes, search.left_out


class _Search(NamedTuple):
    """The state of a search: the score of each station that is set aside, and the statistics of the others."""

    nearby: Neighbourhoods
    prior: Prior
    values: np.ndarray
    left_out: LeftOut
    sizes: np.ndarray
    unseen: Any = False  # stations that are absent without being suspect

    @property
    def absent(self) -> np.ndarray:
        return (self.sizes > 0) | self.unseen

    @property
    def score(self) -> np.ndarray:
        return np.where(self.absent, 0, np.nan_to_num(np.abs(self.left_out.score)))

    @property
    def usual(self) -> float:
        return MAD * float(np.median(self.score[~self.absent]))

    def changed(self, **fields: Any) -> "_Search":
        new, before = self._replace(**fields), (self.absent, self.left_out)
        if (new.absent == self.absent).all():
            return new
        return new._replace(left_out=self.nearby.leave_one_out(self.prior, self.values, new.absent, before))

    def aside(self, rows: np.ndarray, size: Any = None) -> "_Search":
        """With `rows` set aside at their scores, or at a given `size`. Zero takes them back."""
        sizes = self.sizes.copy()
        sizes[rows] = self.score[rows] if size is None else size
        return self.changed(sizes=sizes)

    def excess(self, rows: np.ndarray) -> np.ndarray:
        # The more blunders a survey has shown, the likelier it is that one lies on rough ground by chance.
        trust = 1 / (1 + (np.count_nonzero(self.sizes) / (self.sizes.size + _FEW) / _COMMON) ** 2)
        parts, absent, usual = np.array_split(rows, -(-rows.size // 512)), self.absent, self.usual
        return np.concatenate([_excess(*self[:3], absent, part, usual, trust) for part in parts])

    def extended(self, caution: np.ndarray) -> "_Search":
        """With all the stations that fail set aside, in rounds."""
        search, tested = (
            self,
            np.full(len(self.values), np.nan),
        )  # the score at which each station last passed
        for _ in range(_ROUNDS):
            score = search.score
            high = (score > 0.8 * _LIMITS[0] * _floor(search.usual) * caution) & ~(
                np.abs(score - tested) < 0.01
            )
            high = _candidates(self.nearby, self.values, search.left_out, score, np.flatnonzero(high))
            if not high.size:
                break
            tested[high], failed = score[high], high[search.excess(high) > caution[high]]
            if not failed.size or np.count_nonzero(search.sizes) + failed.size > score.size / 5:
                break
            search = search.aside(failed)
            tested[self.nearby.nearest(0, self.nearby.xy[failed, None], SMALL)] = np.nan
        return search

    def with_repeats(self, caution: np.ndarray) -> "_Search":
        """Repeats of a wrong station vouch for each other. So each place is also tested by its first reading."""
        first, kept = _first_readings(self.nearby, np.flatnonzero(~self.absent)), ~self.absent
        if not (later := first != np.arange(first.size)).any():
            return self
        limit = np.where(np.isin(np.arange(first.size), first[later]), _REPEATED * caution, np.inf)
        alone = self.changed(unseen=later).extended(limit)
        rows = np.flatnonzero(kept & (alone.sizes[first] > 0))
        return self.aside(rows, alone.sizes[first[rows]])


def _first_readings(nearby: Neighbourhoods, rows: np.ndarray) -> np.ndarray:
    """For each station, the first of `rows` that measured the same quantity at the same place; or else itself."""
    stations, first = nearby.stations, np.arange(len(nearby.xy))
    keys = [column[rows] for column in (stations.east, stations.north, stations.kind)]
    order = np.lexsort(keys)
    starts, lengths = runs(np.r_[0, np.cumsum(np.any([np.diff(key[order]) != 0 for key in keys], axis=0))])
    first[rows[order]] = rows[order[starts]].repeat(lengths)
    return first


def _floor(usual: float) -> float:
    """The least scale of the scores anywhere, given their `usual` one."""
    return max(0.7 * usual, _LEAST_SCALE)


def _candidates(
    nearby: Neighbourhoods, values: np.ndarray, left_out: LeftOut, score: np.ndarray, rows: Any
) -> Any:
    """Those of `rows` that are worth a test. Neither rounding nor the noise around them explains their residual,
    and they have the highest score of their place: a blunder spoils its neighbours', but by less than its own."""
    rows = rows[np.abs(left_out.residual[rows]) > 2.5 * quantum(values)]
    if not rows.size:
        return rows
    near = nearby.nearest(0, nearby.xy[rows, None], SMALL)
    white = np.abs(left_out.residual) / np.sqrt(left_out.gain)
    loud = white[rows] > _LIMITS[0] * MAD * np.median(white[near], axis=1)
    return rows[loud & (score[rows] >= score[near[:, :_NEAR]].max(axis=1))]


def quantum(values: np.ndarray) -> float:
    """The step to which values were rounded, or else a number too small to matter."""
    steps = np.diff(np.unique(values[:: len(values) // 5000 + 1]))
    steps = steps[steps > 1e-9 * np.abs(values).max()]
    return float(steps.min()) if steps.size > 1 else 0.0


def _excess(
    nearby: Neighbourhoods,
    prior: Prior,
    values: np.ndarray,
    absent: np.ndarray,
    tested: np.ndarray,
    usual: float,
    trust: float,
) -> np.ndarray:
    """Each tested station's score over its limit, whose rise near a disturbance is taken to the power `trust`.

    Blunders side by side hide each other, so its worst neighbours are set aside with it, one by one, as in
    Rosner's (1983) test.
    """
    index = nearby.around(tested[:, None], SMALL)
    kept = (index >= 0) & (~absent[index] | (index == tested[:, None]))
    with serial_blas():
        precision = np.linalg.inv(matrices(prior, nearby.stations, np.where(kept, index, -1)))
    rows, values = np.arange(len(index)), values[index] * kept
    aside, least, excess = 0 * rows, np.inf, np.zeros(len(index))

    def without(column: np.ndarray, where: Any = True) -> np.ndarray:
        """Set one station of each patch aside, `where` asked, and score the others."""
        row = precision[rows, column]
        precision[...] -= row[:, :, None] * (row * np.reshape(where / row[rows, column], (-1, 1)))[:, None]
        kept[rows, column] &= ~np.asarray(where)
        own = np.where(kept, np.einsum("pii->pi", precision), np.nan)
        return np.abs(np.einsum("pij,pj->pi", precision, values)) / np.sqrt(np.abs(own) + 1e-300)

    score = without(aside, False)
    for limit in _LIMITS:
        least = np.minimum(least, score[rows, aside])
        score, near = without(aside), kept & (np.cumsum(kept, axis=1) <= _NEAR)
        worst = np.nan_to_num(score).argmax(axis=1)  # another blunder farther off disturbs the neighbours too
        score = without(worst, ~near[rows, worst] & (score[rows, worst] > _LIMITS[0] * _floor(usual)))
        close = np.sqrt(np.where(near, score**2, 0).sum(axis=1) / _NEAR)
        wide = MAD * np.sort(score, axis=1)[rows, kept.sum(axis=1) // 2]
        ring = kept & ~near & (np.cumsum(kept, axis=1) <= _NEAR + _RING)
        disturbance = close / (np.sqrt(np.where(ring, score**2, 0).sum(axis=1) / _RING) + 1e-30) / _DISTURBED
        scale = (
            np.maximum(np.maximum(close, wide), _floor(usual)) * np.clip(disturbance, 1, _MOST_RISE) ** trust
        )
        excess = np.fmax(excess, least / scale / limit)
        aside = np.where(near, score, -1).argmax(axis=1)
    return excess
