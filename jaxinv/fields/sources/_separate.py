"""Splits a fitted field into that of its deep layers and that of its shallow ones."""

import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.precision import convenient
from jaxinv.fields.covariance import _drape, _surface
from jaxinv.fields.covariance._prior import constant
from jaxinv.fields.sources._arguments import single_field
from jaxinv.fields.sources._result import Separation

if TYPE_CHECKING:
    from jaxinv.fields._result import Model

_IDLE = 0.01  # the amplitude of a layer over that of the strongest, under which it holds nothing to speak of
_APART = 1.5  # the least ratio of two depths whose fields the data tell apart
_CLEAR = 2.0  # and the least at which a default split passes without a warning


@convenient
def separate(model: "Model", depth: float | None = None) -> Separation:
    """Split a fitted field into a regional and a residual part, by the depth of the model's layers.

    The regional field is that of the layers under `depth`, with the survey's mean level. The residual is the rest, so
    the two add up to the whole. This is matched filtering (Spector and Grant, 1970) for scattered stations, with the
    depths and amplitudes that the fit chose. A broad shallow body has the field of a deep one, and counts as regional.

    Args:
        model: From `fit` or `load`.
        depth: In metres under the stations' mean height. It must lie between two layers, and only which two matters.
            By default it lies between the two whose depths differ by the largest factor.

    Returns:
        The two fields, to predict at any points or on a grid, in the unit of the data.

    Example:
        >>> from jaxinv import fields
        >>> east, north = np.random.default_rng(0).uniform(-3000, 3000, (2, 200))
        >>> gravity = sum(peak * (1 + (east**2 + north**2) / z**2) ** -1.5 for peak, z in [(2, 500), (10, 4000)])
        >>> parts = fields.separate(fields.fit((east, north, 0), gravity))
        >>> regional, residual = parts.predict((0, 0, 0))
        >>> print(f"{regional:.0f} + {residual:.0f} mGal")
        10 + 2 mGal
    """
    model = single_field(model, "A regional and a residual field")
    depths = np.asarray(model._prior.planes.width) / 2
    amplitudes = np.linalg.norm(model.parameters.weights, axis=1)
    active = np.flatnonzero(amplitudes >= _IDLE * amplitudes.max())
    active = active[np.argsort(depths[active])]
    listed = ", ".join(f"{_metres(each)}" for each in depths[active])
    refit = f"fit again with {argument('depths', flag='--depths')} on both sides of it"
    if depth is None:
        if (depth := _widest_split(depths[active], _surface.spacing(*model._data.stations[:2]))) is None:
            raise InputError(
                f"The fit found its sources at about one depth ({listed} m), so it has no regional field apart from "
                f"a residual one. To impose a split, choose a depth and {refit}."
            )
        upper, lower = depths[active][np.searchsorted(depths[active], depth) + np.array([-1, 0])]
        if lower < _CLEAR * upper:
            warn(
                f"The layers beside the split, at {_metres(upper)} and {_metres(lower)} m, have much the same "
                "wavelengths, so the residual can hold much of the regional field. For a sharper split, fit again "
                f"with {argument('depths', flag='--depths')} at the shallow and the deep sources."
            )
    elif not depths[active[0]] < (depth := float(positive(depth, "depth"))) <= depths[active[-1]]:
        side = "above" if depth <= depths[active[0]] else "under"
        raise InputError(
            f"The model has no layer {side} {argument('depth')} {depth:g} m. Its field comes from layers at {listed} m "
            f"under the stations. Choose a depth between two of them, or {refit}."
        )
    log.info("Splitting the layers, at %s m under the stations, at a depth of %s m", listed, _metres(depth))
    return Separation(depth, depths, amplitudes, model, _only(model, depths >= depth))


def _metres(depth: float) -> str:
    return np.format_float_positional(depth, 4, fractional=False, trim="-")


def _widest_split(depths: np.ndarray, spacing: float) -> float | None:
    """The middle of the widest ratio between rising `depths`; None if all are close.

    A layer shallower than half the stations' `spacing` holds little but noise, so it alone is the last choice of a
    residual.
    """
    pairs = [(upper, lower) for upper, lower in itertools.pairwise(depths) if lower >= _APART * upper]
    widest = max(pairs, key=lambda pair: (pair[0] > spacing / 2, pair[1] / pair[0]), default=None)
    return widest and float(np.sqrt(widest[0] * widest[1]))


def _only(model: "Model", kept: np.ndarray) -> "Model":
    """The part of a model's field that comes from the `kept` layers and its level. It serves only to predict.

    The sources that follow the strike fill the gaps between lines, so they are left to the residual.
    """
    parameters = dataclasses.replace(model.parameters, weights=model.parameters.weights * kept[:, None])
    part = dataclasses.replace(model, parameters=parameters, _strike=None, _layers=None)
    prior, stations, layers = part._prior, model._data.stations, None
    if model._layers:
        sources = _drape.build(prior, stations, model._layers.ground, parameters.drape)
        if sources.present():
            layers = _drape.fitted(sources, prior.kinds, stations, model._coefficients)
    # The variance of the level is that of all the layers, so it has shrunk too.
    level = model._mean + (model._prior.offset - prior.offset) * (constant(stations) @ model._coefficients)
    return dataclasses.replace(part, _mean=np.asarray(level), _layers=layers)
