"""The patches of the preconditioner and of the likelihood, in code that can be traced.

Like those of `_patches`, they run from coarse to fine. Every shape follows from the number of stations alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.pytrees import stop_gradient, values_of
from jaxinv.fields.covariance._prior import Stations
from jaxinv.fields.solvers._preconditioner import BLOCK, GIVEN

_BITS = 15
_NEAR = 24  # earlier blocks, among whose stations those of a patch are chosen
_RINGS = 36  # stations of a patch that are chosen from coarser scales


def patches(stations: Stations) -> Any:
    """For each patch, `GIVEN` earlier stations and then a `BLOCK` of its own, padded with -1.

    They are the same whether or not the places are traced, and in either precision.
    """
    if (known := values_of(stations[:2])) is None:
        return _patches(jnp.stack(stop_gradient(stations[:2]), axis=1).astype(np.float32))
    with jax.core.eval_context():
        return np.asarray(_patches(np.stack(known, axis=1).astype(np.float32)))


def _hilbert(xy: Array) -> Array:
    """The place of each point along a Hilbert curve, on which points that follow each other are close."""
    xy = xy - xy.min(axis=0)
    cells = (xy * ((2**_BITS - 1) / jnp.maximum(xy.max(), 1e-30))).astype(np.int32)
    (x, y), place = cells.T, jnp.zeros(len(xy), np.int32)
    for bit in reversed(range(_BITS)):
        right, up = (x >> bit) & 1, (y >> bit) & 1
        place = 4 * place + ((3 * right) ^ up)
        x, y = jnp.where(up, x, y ^ -right), jnp.where(up, y, x ^ -right)
    return place


def _blocks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places along the curve in blocks, and the scale of each. A scale has a quarter of the points of the next."""
    places, parts = np.arange(count), list[np.ndarray]()
    while places.size > 2 * BLOCK:
        coarser = np.arange(places.size) % 4 == 2
        places, parts = places[coarser], [places[~coarser], *parts]
    parts = [np.r_[part, np.full(-part.size % BLOCK, -1)].reshape(-1, BLOCK) for part in [places, *parts]]
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))


@jax.jit
def _patches(xy: Array) -> Array:
    places, scales = _blocks(len(xy))
    blocks, scale = jnp.where(places >= 0, jnp.argsort(_hilbert(xy))[places], -1), jnp.asarray(scales)
    points = xy[jnp.where(blocks >= 0, blocks, blocks[:, :1])]
    low, high, centre = points.min(axis=1), points.max(axis=1), points.mean(axis=1)

    def best(distance: Array, usable: Array, count: int) -> tuple[Array, Array]:
        chosen = lax.top_k(jnp.where(usable, -distance, -jnp.inf), min(count, distance.size))[1]
        return chosen, usable[chosen]

    def patch(own: Array) -> Array:
        gap = jnp.maximum(jnp.maximum(low - high[own], low[own] - high), 0)
        reach = 0.25 ** jnp.clip(scale[own] - scale, 0, 3)  # a coarser scale counts as nearer
        distance = (gap**2 + 1e-3 * (centre - centre[own]) ** 2).sum(axis=1) * reach
        near, earlier = best(distance, jnp.arange(len(blocks)) < own, _NEAR)
        members = jnp.where(earlier[:, None], blocks[near], -1).ravel()
        around, reach = points[near].reshape(-1, 2), jnp.repeat(reach[near], BLOCK)
        # Rings of ever sparser stations around the block, and then the nearest to any of its own.
        rings, taken = best(
            ((around - centre[own]) ** 2).sum(axis=1) * reach, (members >= 0) & (reach < 1), _RINGS
        )
        nearest = ((around[:, None] - points[own]) ** 2).sum(axis=2).min(axis=1)
        chosen, usable = best(
            nearest.at[rings].set(jnp.where(taken, -1, nearest[rings])), members >= 0, GIVEN
        )
        given = jnp.pad(jnp.where(usable, members[chosen], -1), (0, GIVEN - chosen.size), constant_values=-1)
        return jnp.concatenate([given, blocks[own]]).astype(np.int32)

    return lax.map(patch, jnp.arange(len(blocks)), batch_size=64)
