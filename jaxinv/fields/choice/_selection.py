"""Selects a model and the stations to set aside, each in the light of the other."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import log
from jaxinv.core.threads import together
from jaxinv.fields._arguments import completed, is_complete
from jaxinv.fields.checks import _gross, _snooping
from jaxinv.fields.choice import _contest
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, place

_ROUNDS = 6
_MATERIAL = 0.25  # chi-square of the stations that a round has changed, per station, to choose again
_DOUBTFUL = 8.0  # a score over the median one
_LEAST_SQUARE = 0.05  # of the median squared score, which is 0.45 where the model suits the data


class Selection(NamedTuple):
    parameters: Parameters
    ground: _surface.Surface | None  # if any layer is draped
    blunders: np.ndarray
    left_out: LeftOut | None  # of the other stations, if it was computed
    nearby: Neighbourhoods | None  # likewise


def select(data: Data, kinds: tuple[str, ...], fixed: Parameters, solver: str, caution: Any) -> Selection:
    """Choose what is not `fixed`, and look for blunders unless `caution` is None.

    Blunders swell the noise, and the noise hides smaller ones. So the choice is made again without them, and
    all stations are tested again, until little changes.
    """
    found = np.zeros(len(data.values), bool)
    # The parameters are chosen without the `unused`. A few huge blunders in a valley could pass for a shallow plane.
    unused = found if caution is None else _gross.outlying(data) & (caution <= 1)
    kept, mean = data.only(np.flatnonzero(~unused)).centred()
    if caution is None:
        return Selection(*_model(kept, kinds, fixed, solver), found, None, None)
    (chosen, ground), nearby = together(lambda: _model(kept, kinds, fixed, solver), lambda: _patched(data))
    may_doubt = not is_complete(fixed)
    for rounds_left in reversed(range(_ROUNDS)):
        nearby = nearby.over(data.stations.over(ground))
        prior = place(chosen, kept.stations.over(ground), kinds)
        sizes, left_out = _screen(nearby, prior, data.less(mean), caution, found | unused)
        found = sizes > 0
        square = np.where(found, sizes, left_out.score) ** 2
        settled = square[found != unused].sum() < _MATERIAL * found.size
        hidden = _hidden(square, found, caution) & may_doubt & (settled or unused.any())
        if not rounds_left or (settled and not hidden.any()):
            break
        unused, may_doubt = found | hidden, may_doubt and not hidden.any()
        log.info("Trying again without the suspects: %d", unused.sum())
        kept, mean = data.take(np.flatnonzero(~unused)).centred()
        chosen, ground = _model(kept, kinds, fixed, solver)
    rest = LeftOut(*np.array(left_out)[:, ~found]) if data.values.shape[1] == 1 else None
    return Selection(chosen, ground, found, rest, None if found.any() else nearby)


def _patched(data: Data) -> Neighbourhoods:
    nearby = Neighbourhoods(data.stations)
    nearby.patches  # noqa: B018  (computes them)
    return nearby


def _model(data: Data, kinds: tuple[str, ...], fixed: Parameters, solver: str) -> tuple[Parameters, Any]:
    """The parameters, and the ground if they drape a layer."""
    if is_complete(fixed):
        return completed(fixed), _surface.under(*data.stations[:3]) if fixed.drape else None
    log.info("Choosing the planes and the noise")
    return _contest.choose(data, kinds, fixed, _contest.LEAST_NOISE[solver])


def _hidden(square: np.ndarray, found: np.ndarray, caution: Any) -> np.ndarray:
    """The stations of a high squared score, if they hold most of the sum of squares that the `found` leave.

    Blunders in a cluster can hide each other while they set the noise. So once the plain ones are gone, the
    parameters are chosen one time without these.
    """
    high = ~found & (square > _DOUBTFUL**2 * max(np.median(square), _LEAST_SQUARE) * caution**2)
    return high & found.any() & (2 * square[high].sum() > square[~found].sum())


def _screen(nearby: Neighbourhoods, prior: Prior, data: Data, caution: Any, earlier: Any) -> tuple[Any, Any]:
    """Each blunder's largest score in any column, or zero; and the first column's statistics without its own."""
    columns = [_snooping.blunders(nearby, prior, column, caution, earlier) for column in data.values.T]
    return np.max([sizes for sizes, _ in columns], axis=0), columns[0][1]
