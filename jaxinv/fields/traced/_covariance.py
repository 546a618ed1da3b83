"""The covariance matrix of the data as an operator, and how much precision it needs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.errors import warn
from jaxinv.core.precision import on_host
from jaxinv.core.pytrees import pytree, traced, with_floats
from jaxinv.fields.covariance import _drape, _sums, _surface
from jaxinv.fields.covariance._drape import Drape
from jaxinv.fields.covariance._prior import Parameters, Prior, Stations, diagonal, errors, place, signal
from jaxinv.fields.covariance._surface import Surface
from jaxinv.fields.lines import _geometry
from jaxinv_kernels.arrays import dot, pad

ROUNDING = 1e-7
"""Of a sum in float32, over the root of the sum of its squared terms."""


@pytree
class Covariance:
    """That of the layers, the lines' errors and the stations' own. `sources` stand for the draped planes."""

    prior: Prior
    sources: Drape | None
    stations: Stations

    @property
    def flat(self) -> Prior:
        """The prior without the planes that the `sources` stand for."""
        return (
            dataclasses.replace(self.prior, planes=self.prior.flat, draped=()) if self.sources else self.prior
        )

    @property
    def errors(self) -> Array:
        return errors(self.prior, self.stations)

    def layers(self, coefficients: Array) -> Drape | None:
        """The draped layers with the strengths that the `coefficients` stand for, summed pair by pair."""
        kinds, stations = self.prior.kinds, self.stations
        return self.sources and _drape.fitted(self.sources, kinds, stations, coefficients, _sums.tiled)

    def times(self, weights: Array) -> Array:
        """The matrix times columns of `weights`. Neither it nor its derivatives are ever stored."""
        side = self.side
        rows = pad(weights, multiple=side, fill=0).reshape(-1, side, weights.shape[1])

        def term(total: Array, these: Stations, those: Stations, i: Array, j: Array) -> Array:
            tile = signal(self.flat, these, those) * jnp.where(i == j, 0.5, 1)
            return total.at[i].add(dot(tile, rows[j])).at[j].add(dot(tile.T, rows[i]))

        total = self.over_tiles(term, jnp.zeros_like(rows), side).reshape(-1, weights.shape[1])[
            : len(weights)
        ]
        total += self.errors[:, None] * weights
        if layers := self.layers(weights):
            total += _drape.tiled(layers, self.prior.kinds, self.stations.points)
        return total

    @property
    def side(self) -> int:
        """Of the equal tiles into which the matrix is cut."""
        count = self.stations.east.size
        return -(-count // -(-count // _sums.tile_side()))

    def over_tiles(self, term: Callable[..., Any], start: Any, side: int) -> Any:
        """Apply ``term(total, rows, columns, i, j)`` to the stations and the place of each tile with i >= j."""
        stations = self.stations
        padded = pad(stations, multiple=side)._replace(live=pad(stations.live, multiple=side, fill=0))
        parts = Stations(*(jnp.reshape(column, (-1, side)) for column in padded))

        @jax.checkpoint
        def step(total: Any, at: Any) -> tuple[Any, None]:
            return term(total, *(Stations(*(column[index] for column in parts)) for index in at), *at), None

        return lax.scan(step, start, [each.astype(np.int32) for each in np.tril_indices(len(parts.east))])[0]


def without_untraceable(parameters: Parameters, stations: Stations) -> Parameters:
    """The parameters without a drape that cannot follow these stations, with a warning."""
    if parameters.drape and traced(stations[:3]):
        warn("Layers cannot be draped under traced coordinates, so they lie flat, under the lowest station.")
        return dataclasses.replace(parameters, drape=())
    return parameters


def covariance_of(
    parameters: Parameters,
    stations: Stations,
    kinds: tuple[str, ...],
    dtype: Any,
    ground: Surface | None = None,
) -> Covariance:
    """Put the layers under the stations. The `ground` that draped ones follow is found, unless it is given."""
    if not parameters.drape:
        ground = None
    elif ground is None:
        stations = stations.over(ground := _surface.under(*stations[:3]))
    if parameters.drift is not None and not traced(stations.along) and not stations.along.any():
        stations = _geometry.measured(stations)
    parameters, stations, ground = with_floats((parameters, stations, ground), dtype)
    prior = place(parameters, stations, kinds)
    sources = ground and _drape.build(prior, stations, ground, parameters.drape)
    return with_floats(Covariance(prior, sources, stations), dtype)


def rounding(prior: Prior, stations: Stations) -> float:
    """The error that plain float32 would leave in a prediction, over the noise. Infinite if a value is traced.

    A coefficient is about one over the noise, so each term of a prediction is the field's variance over the noise.
    The terms cancel, and their rounding errors do not.
    """
    if traced(prior, stations):
        return np.inf
    with on_host(), np.errstate(all="ignore"):
        prior, stations = with_floats((prior, stations), np.float64)
        some = stations.take(np.arange(0, stations.east.size, stations.east.size // 1000 + 1))
        ratio = diagonal(prior, some) / errors(prior, some)
    return float(np.nan_to_num(ROUNDING * ratio.max() * stations.east.size**0.5, nan=np.inf, posinf=np.inf))
