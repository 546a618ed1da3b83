"""The change of the covariance matrix, summed with weights over its entries. The likelihood's derivative is such a sum.

The prior's few numbers are taken forward, since each touches one plane. On a CPU, reverse mode takes twice as long.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxinv.core.pytrees import moving_jvp
from jaxinv.fields.covariance import _drape
from jaxinv.fields.covariance._prior import Prior, Stations, signal
from jaxinv.fields.traced._covariance import Covariance
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.layers import Planes


def moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def weighted_change(
    covariance: Covariance, tangents: Covariance, weights: Array, side: int | None = None
) -> Array:
    """Σ weights · dK, for symmetric `weights` of which only the lower triangle is read. `side` is that of a tile."""
    side = side or covariance.side
    padded = jnp.pad(weights, (0, -len(weights) % side))

    def tile(i: Array, j: Array) -> Array:
        part = lax.dynamic_slice(padded, (i * side, j * side), (side, side))
        return jnp.where(i == j, jnp.tril(part) + jnp.tril(part, -1), 2 * part)

    def slopes(total: Any, rows: Stations, columns: Stations, i: Array, j: Array) -> Any:
        return jax.tree.map(jnp.add, total, _prior_slopes(covariance.flat, rows, columns, tile(i, j)))

    def of_stations(stations: Stations) -> Array:
        def term(total: Array, rows: Stations, columns: Stations, i: Array, j: Array) -> Array:
            return total + (signal(covariance.flat, rows, columns) * tile(i, j)).sum()

        return dataclasses.replace(covariance, stations=stations).over_tiles(
            term, jnp.zeros_like(padded[0, 0]), side
        )

    def rest(moved: Covariance) -> Array:
        total = dot(moved.errors, jnp.diagonal(weights))
        if moved.sources:
            whole = jnp.tril(weights) + jnp.tril(weights, -1).T
            total += (_drape.gram(moved.sources, moved.prior.kinds, moved.stations) * whole).sum()
        if moves(tangents.prior):
            gradient = covariance.over_tiles(slopes, jax.tree.map(jnp.zeros_like, covariance.flat), side)
            total += sum((a * b).sum() for a, b in zip(*map(jax.tree.leaves, (gradient, moved.flat))))
        return total + of_stations(moved.stations) if moves(tangents.stations.points) else total

    return moving_jvp(rest, (covariance,), (tangents,))


def _prior_slopes(prior: Prior, rows: Stations, columns: Stations, weights: Array) -> Prior:
    """The gradient of Σ weights · `signal` in the prior."""
    numbers, structure = jax.tree.flatten(_with_planes(prior, list))

    def slope(index: int) -> Array:
        def matrix(number: Array) -> Array:
            return signal(
                jax.tree.unflatten(structure, [*numbers[:index], number, *numbers[index + 1 :]]),
                rows,
                columns,
            )

        def along(direction: Array) -> Array:
            change = jax.jvp(matrix, (numbers[index],), (direction.reshape(numbers[index].shape),))[1]
            return dot(change * weights, jnp.ones(len(weights), weights.dtype)).sum()  # quicker than one sum

        return jnp.stack([along(each) for each in jnp.eye(numbers[index].size, dtype=weights.dtype)])

    idle = [prior.planes.draped, prior.noise, prior.position]
    found = [
        jnp.zeros_like(number) if any(number is each for each in idle) else slope(index).reshape(number.shape)
        for index, number in enumerate(numbers)
    ]
    gradient = jax.tree.unflatten(structure, found)
    return _with_planes(gradient, jnp.stack)


def _with_planes(prior: Prior, change: Any) -> Prior:
    """The prior with a `change` of each field of its planes that holds parameters."""
    level, width, simple, double = map(change, prior.planes[:4])
    return dataclasses.replace(prior, planes=Planes(level, width, simple, double, prior.planes.draped))
