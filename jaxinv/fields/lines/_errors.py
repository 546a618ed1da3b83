"""The errors that the readings of a line share: a constant level, and a drift along it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.fields.covariance._prior import Data, Prior, Stations
from jaxinv.fields.lines._geometry import in_order, tied

_OVERSTATED = 3.0  # a line's sigma over the scatter of its readings, from which it describes the whole line
_LINES = 8  # the fewest whose levels show how widely levels spread


def line_errors(prior: Prior, stations: Stations, weights: Array) -> Array:
    """The covariance matrix of these errors times `weights`. With a fit's coefficients, that estimates them."""
    sums = jnp.zeros(weights.size + 1, weights.dtype).at[stations.line].add(weights)[stations.line]
    shared = prior.level[stations.kind] * sums
    if prior.drift is not None:
        shared += _drift(prior.drift, stations.line, stations.along, weights) * (stations.kind == 0)
    return jnp.where(stations.line >= 0, shared, 0)


@jax.jit
def _drift(drift: tuple[Array, Array], line: Array, along: Array, weights: Array) -> Array:
    """The Matérn covariance times `weights`, by one recurrence forward along each line and one backward.

    Each carries the sums of weight · lagⁿ · exp(-lag) for n = 0, 1 and 2.
    """
    order = jnp.lexsort((along, line))
    own, lag = weights[order], jnp.abs(jnp.diff(along[order])) / drift[1]
    decay = jnp.where(jnp.diff(line[order]) == 0, jnp.exp(-lag), 0)

    def step(sums: Any, term: Any) -> tuple[Any, Array]:
        (a, b, c), (x, decay, weight) = sums, term
        a, b, c = decay * a + weight, decay * (b + x * a), decay * (c + 2 * x * b + x * x * a)
        return (a, b, c), a + b + c / 3

    def sweep(back: bool) -> Array:
        terms = *(jnp.pad(part, (0, 1) if back else (1, 0)) for part in (lag, decay)), own
        return jax.lax.scan(step, (jnp.zeros((), own.dtype),) * 3, terms, reverse=back)[1]

    return jnp.zeros_like(own).at[order].set(drift[0] * (sweep(False) + sweep(True) - own))


def levels(prior: Prior, stations: Stations, coefficients: np.ndarray, count: int) -> np.ndarray:
    """The constant error of each of `count` lines, and a last zero for readings that are on none."""
    weighted = np.asarray(prior.level)[stations.kind] * coefficients[:, 0]
    return np.append(np.bincount(stations.line + 1, weighted, count + 1)[1:], 0)


def level_shortfall(prior: Prior, stations: Stations, coefficients: np.ndarray) -> float:
    """The factor by which the standard deviation of the level errors should rise; 1 if it is large enough.

    A withheld line cannot show its own level, so cross-validation may choose too small a one. That draws all levels
    toward zero and leaves stripes. Estimates spread less than a true prior does, so a wider spread gives it away.
    It must hold for most lines, since a few may have taken up a mistie on a steep anomaly. And most must be tied,
    since the levels of the others may have taken up a trend of the field.
    """
    present, chosen = np.unique(stations.line[stations.line >= 0]), float(prior.level[0]) ** 0.5
    if present.size < _LINES or not chosen > 0 or len(prior.kinds) > 1 or coefficients.shape[1] > 1:
        return 1.0
    found = levels(prior, stations, coefficients, present[-1] + 1)[present] / chosen
    spread = min(found.std(), np.median(np.abs(found)) / 0.6745)  # both are 1 for a standard normal
    return 1.3 * float(spread) if spread > 1.2 and 2 * tied(stations, present).sum() > present.size else 1.0


def reading_errors(prior: Prior, stations: Stations, coefficients: np.ndarray, at: Stations) -> np.ndarray:
    """The error of its line at each of the readings `at`, for one column of `coefficients`."""
    shared = levels(prior, stations, coefficients, at.line.max() + 1)[at.line]
    if prior.drift is not None:
        both = [np.r_[a, b] for a, b in ((at.line, stations.line), (at.along, stations.along))]
        drift = _drift(prior.drift, *both, np.r_[0 * shared, coefficients[:, 0]])
        shared += np.asarray(drift)[: shared.size] * (at.line >= 0) * (at.kind == 0)
    return shared


def white_variances(data: Data) -> tuple[Any, int]:
    """The stated variances, less what whole lines share; and the number of lines to which that applies.

    A sigma far above the scatter from one reading to the next is the accuracy of the line, as archives state it
    for a cruise. The line's usual variance is taken off, and left to its level error and the noise.
    """
    stations = data.stations
    if not stations.variance.any() or (order := in_order(stations)).size < 3:
        return stations.variance, 0
    import pandas as pd

    line = stations.line[order]
    inner = line[2:] == line[:-2]
    bends = np.diff(data.values[order, 0], 2)[inner] ** 2 / 6
    table = pd.DataFrame({"bend": bends, "stated": stations.variance[order][1:-1][inner]})
    groups = table.groupby(line[1:-1][inner])
    middle, shared = groups.median()[groups.size() >= 10], np.zeros(stations.line.max() + 2)
    overstated = middle.stated > _OVERSTATED**2 * middle.bend / 0.455  # the median of a chi-square
    shared[middle.index[overstated]] = middle.stated[overstated]
    return np.maximum(stations.variance - shared[stations.line], 0), int(overstated.sum())
