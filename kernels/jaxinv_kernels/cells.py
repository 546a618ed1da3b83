"""Fields of the cells of a tensor mesh, from one evaluation at each node, which eight cells share.

The differences between nodes lose (distance / cell)³ to cancellation, so these kernels want float64.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv_kernels.arrays import EVEN, pad
from jaxinv_kernels.elementary import angle, log1p_ratio

Terms = tuple[tuple[int, ...] | None, ...]
"""Derivatives of ∫ dV / R by their axes, as in `prisms.Prism`. None is the term that is 1 inside the cell."""


def at_node(x: Sequence[Array], terms: Terms, weights: Array) -> Array:
    """The function whose `difference` is the weighted sum of `terms`. `x` leads from observer to node.

    On a face, the limit is from the side of the larger coordinate.
    """
    tiny = float(jnp.finfo(x[0].dtype).eps) ** 3
    square = [part * part + tiny for part in x]
    r = jnp.sqrt(square[0] + square[1] + square[2])
    sign = [jnp.where(part > 0, 1, -1) for part in x]

    def line(axis: int) -> Array:
        """∫ dl / R from the foot of the perpendicular, as an inverse hyperbolic sine."""
        along, across = jnp.abs(x[axis]), square[axis - 1] + square[axis - 2]
        return 0.5 * sign[axis] * log1p_ratio(*jnp.broadcast_arrays(2 * along * (along + r), across))

    def face(axis: int) -> Array:
        return sign[axis] * angle(*jnp.broadcast_arrays(jnp.abs(x[axis]) * r, x[axis - 1] * x[axis - 2]))

    def term(axes: tuple[int, ...] | None) -> Array:
        if axes is None:
            return sign[0] * sign[1] * sign[2] * jnp.full_like(r, 0.125)
        if len(axes) == 1:
            a, b = (axes[0] + 1) % 3, (axes[0] + 2) % 3
            return x[axes[0]] * face(axes[0]) - x[a] * line(b) - x[b] * line(a)
        return -face(axes[0]) if axes[0] == axes[1] else line(3 - sum(axes))

    return sum((weights[index] * term(axes) for index, axes in enumerate(terms)), jnp.zeros((), r.dtype))


def distant(x: Sequence[Array], sides: Sequence[Array], terms: Terms, weights: Array) -> Array:
    """The weighted sum of `terms` for cells whose centres are at `x`, from their volume and second moments.

    The relative error is about 0.2 (longest side / distance)⁴, with no cancellation: float32 will do.
    """
    inverse = 1 / (x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
    moments = [side**2 / 8 for side in sides]
    trace, along = sum(moments), 5 * inverse * sum(moment * part**2 for moment, part in zip(moments, x))

    def term(i: int, j: int | None = None) -> Array:
        pull = 1 - inverse * (2 * moments[i] + trace - along)
        if j is None:
            return x[i] * pull
        bend = 3 - inverse * (10 * (moments[i] + moments[j]) + 5 * trace - 7 * along)
        return x[i] * x[j] * inverse * bend - int(i == j) * pull

    total = sum(weights[index] * term(*axes) for index, axes in enumerate(terms) if axes)
    return sides[0] * sides[1] * sides[2] * inverse * jnp.sqrt(inverse) * total


def difference(nodes: Array) -> Array:
    """From nodes to cells, along the last three axes."""
    return jnp.diff(jnp.diff(jnp.diff(nodes, axis=-1), axis=-2), axis=-3)


def spread(cells: Array) -> Array:
    """From cells to nodes: the transpose of `difference`."""
    return -difference(jnp.pad(cells, 1))


def tabulate(nodes: Sequence[Array], point: Sequence[Array], terms: Terms, weights: Array) -> Array:
    """`at_node` for nodes seen from a point, held in memory. The coordinates of both broadcast.

    XLA's fusion would else evaluate each node once for each of its cells.
    """
    return unfused(lambda point: at_node([a - b for a, b in zip(nodes, point)], terms, weights), point)


def unfused(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)`` in loops of its own. XLA does not fuse across a `cond`, whose test is a dummy."""
    result, first = jax.eval_shape(function, *arguments), jax.tree.leaves(arguments)[0]
    blank = functools.partial(jnp.full, result.shape, jnp.nan, result.dtype)
    return lax.cond(jnp.isnan(first.ravel()[0]), lambda *_: blank(), function, *arguments)


def flat_grid(axes: Sequence[Array]) -> list[Array]:
    """The coordinates of every point of the grid on `axes`, the first running fastest, padded for SIMD."""
    return [pad(grid.ravel(), multiple=EVEN) for grid in jnp.meshgrid(*axes[::-1], indexing="ij")[::-1]]


def unpadded(values: Array, shape: Sequence[int]) -> Array:
    """Cut the padding of `flat_grid` from the last axis, and give that axis this shape."""
    return values[..., : math.prod(shape)].reshape(*values.shape[:-1], *shape)
