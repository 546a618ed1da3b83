"""Products at full precision, and the padding and chunking that keep compiled shapes few."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

EVEN = 48
"""XLA's CPU loops lose their SIMD unless their length divides evenly among the threads."""

einsum = functools.partial(jnp.einsum, precision="highest")


def dot(a: Any, b: Any) -> Array:
    """``a @ b`` at full precision, which is not the default on a GPU."""
    return jnp.matmul(a, b, precision="highest")


def dot3(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The scalar product of vectors that are given as three arrays of components."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def array_module(*arrays: Any) -> Any:
    """jax.numpy if any of `arrays` is a JAX array, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def stored(tree: Any) -> Any:
    """`tree` as it is, computed once. XLA would repeat the work for each use, and might round it differently there.

    A barrier does not stop that on every version, but a branch does.
    """
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda tree: tree, lambda tree: jax.tree.map(jnp.zeros_like, tree), tree)


def row_count(tree: Any) -> int:
    """The length of the leading axis that the leaves of a pytree share."""
    return jax.tree.leaves(tree)[0].shape[0]


def bucket(size: int, *, steps: int = 4, least: int = 16) -> int:
    """Round `size` up to one of `steps` sizes in each octave, so that new data seldom compile again."""
    if size <= least:
        return least
    unit = max(1, 2 ** math.floor(math.log2(size - 1)) // steps)
    return -(-size // unit) * unit


def pad(tree: Any, size: int | None = None, *, multiple: int = 1, fill: Any = None, axis: int = 0) -> Any:
    """Lengthen one axis of each array of a pytree to `size`, or else to the next `multiple`.

    The new entries hold `fill`, or by default repeat the last one, which keeps the arithmetic on them finite.
    NumPy arrays stay NumPy arrays. An array that is long enough is returned as it is, without a copy.
    """

    def lengthen(leaf: Any) -> Any:
        widths = [(0, 0)] * leaf.ndim
        widths[axis] = (0, -leaf.shape[axis] % multiple if size is None else size - leaf.shape[axis])
        mode = {"mode": "edge"} if fill is None else {"constant_values": fill}
        return array_module(leaf).pad(leaf, widths, **mode) if widths[axis][1] > 0 else leaf

    return jax.tree.map(lengthen, tree)


def in_blocks(function: Callable[[Any], Any], rows: Any, most: int, *, recompute: bool = True) -> Any:
    """Apply `function` to equal blocks of about `most` rows of a pytree, and join the results.

    With `recompute`, a gradient runs each block again instead of storing its intermediate values.
    """
    count = row_count(rows)
    if count <= most:
        return function(rows)
    blocks = -(-count // most)
    size = -(-count // blocks)
    size += -size % EVEN * (size >= 20 * EVEN)
    split = jax.tree.map(lambda leaf: leaf.reshape(blocks, size, *leaf.shape[1:]), pad(rows, blocks * size))
    results = lax.map(jax.checkpoint(function) if recompute else function, split)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def in_cache_blocks(function: Callable[[Any], Any], rows: Any, most: int = 128) -> Any:
    """Apply `function` to all rows at once on a GPU, and on a CPU to blocks that stay in its cache."""
    if row_count(rows) <= most:
        return function(rows)
    in_turn = functools.partial(in_blocks, function, most=most, recompute=False)
    return lax.platform_dependent(rows, cpu=in_turn, default=function)
