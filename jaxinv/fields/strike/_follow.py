"""Finds the strike of a survey, and the harmonic field that carries it across the gaps between the lines.

Stretched covariances are not harmonic, so they only serve as guides. On a lattice over the survey, their weighted
prediction less the isotropic one is fitted by point sources. The model then fits what these leave of the data.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from jaxinv.core.errors import argument, log
from jaxinv.core.memory import check_memory
from jaxinv.core.status import require
from jaxinv.fields.covariance import _surface
from jaxinv.fields.covariance._drape import Layer
from jaxinv.fields.covariance._patches import first_distinct
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, Stations
from jaxinv.fields.lines import _errors, _geometry
from jaxinv.fields.solvers import _fast, _system
from jaxinv.fields.strike import _candidates
from jaxinv.fields.strike._candidates import ANGLES, STRETCHES, WINDOW, Survey
from jaxinv.fields.strike._layer import Strike
from jaxinv_kernels.layers import Planes

GAIN = 0.03
"""The share by which following the strike must lower the mean miss on withheld lines."""
_CERTAIN = 2.0  # standard errors of that gain. Over a few compact anomalies, a strike can gain by chance.
_PROBE, _SQUARE = 12_000, 16  # stations that are scored first, in squares of so many gaps
_TILE = 2.2  # gaps: the side of a square of guides that share one patch of stations
_GIVEN, _KEPT = 96, 6  # those stations, and the candidates that are tried on them
_REACH = 2.0  # gaps from the nearest station, within which there are guides
_DAMPING = 0.03  # the error allowed at a guide, over the deviation of the layer
_DENSE = 4000  # guides, from which the fast solver fits them
_LOOSE = _fast.Tolerances(1.0, 4.0, 1.5)  # any sources are harmonic, and the model fits what they leave
_SMOOTH = 0.5  # the fineness of the surface on which the guides lie
_LEAST_TRUST = 0.25
_MOST_TILES = 2e6  # in the rectangle around the survey


def applies(system: _system.System, fixed: Parameters, options: _system.Options) -> bool:
    """Whether to look for a strike: in one field on parallel lines, over flat planes that were not set by hand."""
    asked = fixed.strike or (options.strike and fixed.depths is None and fixed.weights is None)
    plain = options.misfit is None and system.drape is None and system.prior.kinds == ("field",)
    return asked and plain and system.data.values.shape[1] == 1 and _geometry.in_blocks(system.data.stations)


def refit(
    system: _system.System, coefficients: np.ndarray, options: _system.Options, always: bool
) -> tuple[Strike | None, np.ndarray, dict[str, Any]]:
    """From the `coefficients` of the isotropic fit: the strike, the coefficients that go with it, and the facts."""
    prior, (stations, values) = system.prior, system.data
    levelled = Data(
        stations, values - _errors.reading_errors(prior, stations, coefficients, stations)[:, None]
    )
    strike, gain = _find(prior, levelled, always)
    if strike:
        rest = system.less(strike.evaluate(prior.kinds, None, stations.points, beside=values))
        coefficients, status = _system.solve(rest, rest.data, options)
        require(status, "The fit")
    return strike, coefficients, {"strike_gain": gain}


def _find(prior: Prior, data: Data, always: bool) -> tuple[Strike | None, float | None]:
    """The strike of levelled line `data` if it gains enough, or `always`; and that gain, if it was measured."""
    survey = Survey(prior, data)
    tiles = np.prod(np.ptp(survey.xy, axis=0) / (_TILE * survey.gap) + 1)
    if tiles > _MOST_TILES or (survey.trust < _LEAST_TRUST and not always):
        return None, None
    rows, first = survey.rows, _probe(survey)
    misses = np.empty((rows.size, len(STRETCHES)))
    misses[first] = survey.misses(rows[first])
    gain, doubt = _candidates.gain(survey, rows[first], misses[first])
    if not first.all() and (always or gain > GAIN / 2):
        misses[~first] = survey.misses(rows[~first])
        gain, doubt = _candidates.gain(survey, rows, misses)
    if not (always or gain > max(GAIN, _CERTAIN * doubt)):
        return None, gain
    log.info("Following the strike, which lowers the error on withheld lines by %.0f %%", 100 * gain)
    scores, step = _Scores(survey, misses), _spacing(prior, survey)
    centres, guides, change = _guides(survey, scores, step)
    if (layer := _sources(prior, guides, change, step)) is None:
        return None, gain
    turn = _candidates.weights(scores.at(centres))[:, 1:] @ np.exp(2j * ANGLES)
    return Strike(layer, centres, (90 - np.angle(turn, deg=True) / 2) % 180, np.abs(turn)), gain


def _probe(survey: Survey) -> np.ndarray:
    """Which rows lie in a sample of squares. A large survey that shows no strike there is spared the rest."""
    if survey.rows.size <= 2 * _PROBE:
        return np.ones(survey.rows.size, bool)
    xy = survey.xy[survey.rows]
    square = np.unique((xy - xy.min(axis=0)) // (_SQUARE * survey.gap) @ [1, 1j], return_inverse=True)[1]
    count, steps = np.bincount(square), np.abs(np.diff(survey.values[survey.rows], append=0))
    by_roughness = np.argsort(-np.bincount(square, steps) / count)
    return np.isin(square, by_roughness[:: survey.rows.size // _PROBE])


class _Scores:
    """The mean miss of each candidate in a moving window, but for a common factor."""

    def __init__(self, survey: Survey, misses: np.ndarray) -> None:
        self._step = WINDOW * survey.gap / 1.5
        self._corner = survey.xy.min(axis=0) - 4 * self._step
        cells = np.round((survey.xy[survey.rows] - self._corner) / self._step).astype(int)
        shape = cells.max(axis=0) + 5
        index = np.ravel_multi_index(tuple(cells.T), shape)
        sums = (np.bincount(index, np.abs(column), shape.prod()).reshape(shape) for column in misses.T)
        self._maps = [ndimage.gaussian_filter(each, 1.4, mode="constant") for each in sums]

    def at(self, xy: np.ndarray) -> np.ndarray:
        places = np.moveaxis((xy - self._corner) / self._step, -1, 0)
        return np.stack([ndimage.map_coordinates(each, places, order=1) for each in self._maps], axis=-1)


def _spacing(prior: Prior, survey: Survey) -> float:
    """Of the guides: close enough for the shortest waves that reach the stations from the highest plane."""
    height = np.quantile(survey.stations.up, 0.1) - np.max(prior.planes.level)
    return float(np.clip(2 * height / 3, survey.gap / 4, survey.gap / 2))


def _square(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)


def _guides(survey: Survey, scores: _Scores, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres of the tiles; the guides' east, north and height; and what the strike adds to the field there.

    Neighbouring tiles share two rows of guides, across which they are blended.
    """
    count, corner = round(_TILE * survey.gap / step), survey.xy.min(axis=0) - survey.gap
    shape = np.ceil((np.ptp(survey.xy, axis=0) + 2 * survey.gap) / step).astype(int)
    firsts = _square(*(np.arange(0, size, count) for size in shape))
    centres = corner + step * (firsts + (count + 1) / 2)
    near = survey.tree.query(centres, workers=-1)[0] < _REACH * survey.gap
    nodes = firsts[near, None] + _square(*[np.arange(count + 2)] * 2)
    columns = shape[0] + count + 2
    distinct, node = np.unique(nodes @ [1, columns], return_inverse=True)
    east, north = corner[0] + step * (distinct % columns), corner[1] + step * (distinct // columns)
    guides = np.stack([east, north, _surface.through(*survey.stations[:3], _SMOOTH).at(east, north)])
    weights, node = _candidates.weights(scores.at(guides[:2].T)), node.reshape(nodes.shape[:2])
    parts = np.array_split(node, -(-len(node) // 2048))
    change = np.concatenate([_change(survey, guides[:, part], weights[part]) for part in parts])
    ramp = np.r_[0.25, 0.75, np.ones(count - 2), 0.75, 0.25]
    share = np.tile(np.outer(ramp, ramp).ravel(), len(node))
    blended = np.bincount(node.ravel(), share * change.ravel()) / np.bincount(node.ravel(), share)
    return centres[near], guides, survey.trust * np.nan_to_num(blended)


def _change(survey: Survey, guides: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each tile of guides, the weighted prediction of its best candidates less the isotropic one."""
    kept = np.insert(1 + np.argsort(-weights[..., 1:].sum(axis=1))[:, :_KEPT], 0, 0, axis=1)
    weights = np.take_along_axis(weights.mT, kept[..., None], axis=1)
    seeds = guides[:2].mean(axis=2).T[:, None] + _TILE * survey.gap / 4 * _square(*[np.array([-1, 1])] * 2)
    points = *guides, np.zeros(guides.shape[1:], int), 0 * guides[0]
    fields = survey.predict(first_distinct(survey.nearest(seeds, _GIVEN), _GIVEN), points, STRETCHES[kept])
    return (weights * (fields - fields[:, :1])).sum(axis=1) / (weights.sum(axis=1) + 1e-300)


def _sources(prior: Prior, guides: np.ndarray, change: np.ndarray, step: float) -> Layer | None:
    """Point sources whose field at the `guides` is the `change`; None if the solver fails.

    They are the guides' mirror images in a plane. All lie under the model's highest plane, and deep enough that
    none shows on its own.
    """
    check_memory(_fast.memory(change.size), "Following the strike", f"Pass {argument('strike', 'off')}.")
    (east, north, up), zero = guides, np.zeros(change.size)
    level = min((up.min() + np.max(prior.planes.level) - step / 2) / 2, up.min() - 0.75 * step)
    width, size = 2 * (np.median(up) - level), np.mean(change**2) or 1.0
    one: Any = np.ones(1)
    plane = Planes(level * one, width * one, size * one, None)
    own = Prior(plane, 1e-9 * size * one[0], size * _DAMPING**2 * one, 0 * one, 0 * one[0], None, prior.kinds)
    kind = np.zeros(change.size, int)
    stations = Stations(east, north, up, kind, kind - 1, zero, zero, zero + 1, zero, zero)
    if change.size < _DENSE:
        system = _system.System(own, None, Data(stations, change[:, None]), "dense", "double")
        coefficients, status = system.solve(zero + own.noise[0])
    else:
        coefficients, status = _fast.Solver(own, None, stations, tolerances=_LOOSE).solve(
            own, stations, change[:, None]
        )
    if status.any():
        return None
    return Layer((east, north, up - 2 * level, kind), size * width**2 * coefficients)
