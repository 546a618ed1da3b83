"""Selects a model and the stations to set aside, each in the light of the other."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import log
from jaxinv.fields._arguments import completed, is_complete
from jaxinv.fields.checks import _snooping
from jaxinv.fields.choice import _contest
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, place

_ROUNDS = 6
_MATERIAL = 0.25  # chi-square of the stations that a round has changed, per station, to choose again
_DOUBTFUL = 8.0  # a score over the median one


class Selection(NamedTuple):
    parameters: Parameters
    ground: _surface.Surface | None  # if any layer is draped
    blunders: np.ndarray
    left_out: LeftOut | None  # of the other stations, if it was computed


def select(data: Data, kinds: tuple[str, ...], fixed: Parameters, solver: str, caution: Any) -> Selection:
    """Choose what is not `fixed`, and look for blunders unless `caution` is None.

    Blunders swell the noise, and the noise hides smaller ones. So the choice is made again without them, and
    all stations are tested again, until little changes.
    """
    found = unused = np.zeros(len(data.values), bool)
    left_out, doubted = None, is_complete(fixed)  # then only the mean is found again
    for _ in range(_ROUNDS):
        kept, mean = data.take(np.flatnonzero(~unused)).centred()
        if is_complete(fixed):
            chosen, ground = completed(fixed), _surface.under(*kept.stations[:3]) if fixed.drape else None
        else:
            log.info(
                "Choosing the planes and the noise%s",
                f" without {unused.sum()} suspects" if unused.any() else "",
            )
            chosen, ground = _contest.choose(kept, kinds, fixed, _contest.LEAST_NOISE[solver])
        if caution is None:
            break
        nearby, prior = (
            Neighbourhoods(data.stations.over(ground)),
            place(chosen, kept.stations.over(ground), kinds),
        )
        sizes, left_out = _screen(nearby, prior, data.less(mean), caution, found)
        found = sizes > 0
        square = np.where(found, sizes, left_out.score) ** 2
        # Blunders in a cluster can hide each other while they set the noise. So once the plain ones are gone, the
        # parameters are chosen one time without any station of a high score.
        high = ~found & (square > _DOUBTFUL**2 * np.maximum(np.median(square), 0.05) * caution**2)
        settled = square[found != unused].sum() < _MATERIAL * found.size
        if (
            (settled or unused.any())
            and found.any()
            and not doubted
            and 2 * square[high].sum() > square[~found].sum()
        ):
            unused, doubted = found | high, True
        elif settled:
            break
        else:
            unused = found
    if left_out is not None:
        left_out = LeftOut(*np.array(left_out)[:, ~found]) if data.values.shape[1] == 1 else None
    return Selection(chosen, ground, found, left_out)


def _screen(nearby: Neighbourhoods, prior: Prior, data: Data, caution: Any, earlier: Any) -> tuple[Any, Any]:
    """Each blunder's largest score in any column, or zero; and the first column's statistics without its own."""
    columns = [_snooping.blunders(nearby, prior, column, caution, earlier) for column in data.values.T]
    return np.max([sizes for sizes, _ in columns], axis=0), columns[0][1]
