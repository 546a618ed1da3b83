"""Fields of the cells of a tensor mesh, from one evaluation at each node, which eight cells share.

The differences between nodes lose (distance / cell)³ to cancellation, so these kernels want float64.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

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


def difference(nodes: Array) -> Array:
    """From nodes to cells, along the last three axes."""
    return jnp.diff(jnp.diff(jnp.diff(nodes, axis=-1), axis=-2), axis=-3)


def spread(cells: Array) -> Array:
    """From cells to nodes: the transpose of `difference`."""
    return -difference(jnp.pad(cells, 1))


def tabulate(nodes: Sequence[Array], point: Sequence[Array], terms: Terms, weights: Array) -> Array:
    """`at_node` for nodes seen from a point, held in memory. The coordinates of both broadcast.

    The branch is a wall to XLA's fusion, which would else evaluate each node once for each of its cells.
    """
    shape = jnp.broadcast_shapes(*(part.shape for part in (*nodes, *point)))
    return lax.cond(
        jnp.isfinite(point[0]).all(),
        lambda: at_node([a - b for a, b in zip(nodes, point)], terms, weights),
        lambda: jnp.full(shape, jnp.nan, nodes[0].dtype),
    )


def flat_grid(axes: Sequence[Array]) -> list[Array]:
    """The coordinates of every point of the grid along x, y and z, with x running fastest, `padded`."""
    return [padded(grid, "edge") for grid in jnp.meshgrid(*axes[::-1], indexing="ij")[::-1]]


def padded(values: Array, mode: str = "constant") -> Array:
    """`values`, flat and with a length that threads can share evenly. Else XLA's CPU loops use no SIMD."""
    return jnp.pad(values.ravel(), (0, -values.size % 48), mode)


def unpadded(values: Array, shape: Sequence[int]) -> Array:
    """The inverse of `padded`."""
    return values[: math.prod(shape)].reshape(shape)
