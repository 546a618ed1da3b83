"""Finds blunders in the values by data snooping (Baarda, 1968), and tells them from sharp anomalies.

A station is tested by its leave-one-out score, against those that its neighbours have once it is set aside. A
blunder leaves them as quiet as the wider surroundings. A real source disturbs them too.
"""

from typing import Any

import numpy as np

from jaxinv.fields.covariance._local import SMALL, LeftOut, Neighbourhoods, matrices
from jaxinv.fields.covariance._prior import Prior
from jaxinv.linalg.cholesky import serial_blas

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


def blunders(
    nearby: Neighbourhoods, prior: Prior, values: np.ndarray, caution: np.ndarray, earlier: Any = False
) -> tuple[np.ndarray, LeftOut]:
    """The score of each blunder and zero elsewhere, and the statistics of the other stations.

    `caution` multiplies each station's limit. The stations that an `earlier` search found start out
    aside if their scores leave no doubt.
    """
    found, sizes = np.zeros(len(values), bool), np.zeros(len(values))
    left_out = nearby.leave_one_out(prior, values)
    if (certain := earlier & (np.abs(left_out.score) > _CERTAIN)).any():
        sizes[certain], before = np.abs(left_out.score[certain]), (found, left_out)
        found, left_out = certain, nearby.leave_one_out(prior, values, certain, before)

    def excess(rows: np.ndarray) -> np.ndarray:
        usual = MAD * float(np.median(np.nan_to_num(np.abs(left_out.score[~found]))))
        parts = np.array_split(rows, -(-rows.size // 512))
        return np.concatenate([_excess(nearby, prior, values, found, part, usual) for part in parts])

    tested = np.full(len(values), np.nan)  # the score at which each station last passed
    for _ in range(_ROUNDS if len(values) >= 20 else 0):
        score = np.where(found, 0, np.nan_to_num(np.abs(left_out.score)))
        usual = MAD * float(np.median(score))
        high = (score > 0.8 * _LIMITS[0] * _floor(usual) * caution) & ~(np.abs(score - tested) < 0.01)
        high = _candidates(nearby, values, left_out, score, np.flatnonzero(high))
        if not high.size:
            break
        tested[high], failed = score[high], high[excess(high) > caution[high]]
        if not failed.size or found.sum() + failed.size > len(values) / 5:
            break
        before = found.copy(), left_out
        found[failed], sizes[failed] = True, score[failed]
        left_out = nearby.leave_one_out(prior, values, found, before)
        tested[nearby.nearest(0, nearby.xy[failed, None], SMALL)] = np.nan
    # A good station between blunders can fail with them. So each is tested again without the others.
    rows = np.flatnonzero(found)
    if rows.size > 1 and (cleared := rows[excess(rows) < _CLEAR * caution[rows]]).size:
        before = found.copy(), left_out
        found[cleared], sizes[cleared] = False, 0
        left_out = nearby.leave_one_out(prior, values, found, before)
    return sizes, left_out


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
) -> np.ndarray:
    """Each tested station's score over its limit.

    Blunders side by side hide each other, so its worst neighbours are set aside with it, one by one, as in
    Rosner's (1983) test.
    """
    # The more blunders a survey has shown, the likelier it is that one lies on rough ground by chance.
    trust = 1 / (1 + (absent.sum() / (absent.size + _FEW) / _COMMON) ** 2)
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
