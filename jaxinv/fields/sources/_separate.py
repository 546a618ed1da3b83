"""Splits a fitted field into that of its deep layers and that of its shallow ones."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument, log
from jaxinv.core.precision import convenient
from jaxinv.fields.covariance import _drape
from jaxinv.fields.covariance._prior import constant
from jaxinv.fields.sources._arguments import single_field
from jaxinv.fields.sources._result import Separation

if TYPE_CHECKING:
    from jaxinv.fields._result import Model

_IDLE = 0.01  # the amplitude of a layer over that of the strongest, under which it holds nothing to speak of
_APART = 1.5  # the least ratio of two depths whose fields the data tell apart


@convenient
def separate(model: "Model", depth: float | None = None) -> Separation:
    """Split a fitted field into a regional and a residual part, by the depth of the model's layers.

    The regional field is that of the layers under `depth`, with the survey's mean level. The residual is the rest, so
    the two add up to the whole. This is matched filtering (Spector and Grant, 1970) for scattered stations, with the
    depths and amplitudes that the fit chose. A broad shallow body has the field of a deep one, and counts as regional.

    Args:
        model: From `fit` or `load`.
        depth: In metres under the stations' mean height. It must lie between two layers, and only which two matters.
            By default it parts the layers into the two most distinct groups.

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
    listed = ", ".join(f"{each:.4g}" for each in depths[active])
    refit = f"fit again with {argument('depths', flag='--depths')} on both sides of it"
    if depth is None:
        if (depth := _widest_split(depths[active], amplitudes[active])) is None:
            raise InputError(
                f"The fit found its sources at about one depth ({listed} m), so it has no regional field apart from "
                f"a residual one. To impose a split, choose a depth and {refit}."
            )
    elif not depths[active[0]] < (depth := float(positive(depth, "depth"))) <= depths[active[-1]]:
        side = "above" if depth <= depths[active[0]] else "under"
        raise InputError(
            f"The model has no layer {side} {argument('depth')} {depth:g} m. Its field comes from layers at {listed} m "
            f"under the stations. Choose a depth between two of them, or {refit}."
        )
    log.info("Splitting the layers, at %s m under the stations, at a depth of %.4g m", listed, depth)
    return Separation(depth, depths, amplitudes, model, _only(model, depths >= depth))


def _widest_split(depths: np.ndarray, amplitudes: np.ndarray) -> float | None:
    """The depth between rising `depths` that gives the most variance between the two groups' log depths (Otsu, 1979)."""
    logs = np.log(depths)

    def variance(at: int) -> float:
        upper, lower = (
            np.average(logs[part], weights=amplitudes[part] + 1e-300) for part in (np.s_[:at], np.s_[at:])
        )
        return amplitudes[:at].sum() * amplitudes[at:].sum() * (lower - upper) ** 2

    at = max(np.flatnonzero(np.diff(logs) >= np.log(_APART)) + 1, key=variance, default=None)
    return None if at is None else float(np.sqrt(depths[at - 1] * depths[at]))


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
