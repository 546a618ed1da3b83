"""Sums over all pairs of targets and sources, in bounded memory.

The shape of the loop decides the speed. A CPU is fastest when a few sources at a time are added into a vector
of targets; a GPU, when a whole tile is reduced. Both forms give the same sums and derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax

from jaxinv_kernels.arrays import EVEN, in_blocks, pad, row_count

Term = Callable[[Any, Any], Any]

_TARGETS = 32_768  # in one block: its coordinates and sums stay in the CPU's cache
_TILE = 1_024  # sources in one GPU tile


def pairwise_sum(
    term: Term, targets: Any, sources: Any, *, unroll: int = 8, form: Literal["scan", "tile"] | None = None
) -> Any:
    """For each target, the sum over the sources of ``term(target, source)``.

    `targets` and `sources` are pytrees of one-dimensional arrays; weights are leaves of `sources`. `term`
    works element by element, broadcasts, and returns an array or a pytree of arrays. `unroll` is the number
    of sources in one step on a CPU: lower it for a long `term`. `form` overrides the choice by platform.
    """
    targets, sources = jax.tree.map(jnp.asarray, (targets, sources))
    scan = functools.partial(_sum, functools.partial(_unrolled, term), unroll)
    tile = functools.partial(_sum, functools.partial(_tiled, term), _TILE)

    def block(part: Any) -> Any:
        if form is not None:
            return {"scan": scan, "tile": tile}[form](part, sources)
        return lax.platform_dependent(part, sources, cpu=scan, default=tile)

    count = row_count(targets)
    if count < 20 * EVEN:
        return block(targets)
    even = pad(targets, multiple=EVEN)
    return jax.tree.map(lambda leaf: leaf[:count], in_blocks(block, even, _TARGETS))


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _unrolled(term: Term, targets: Any, sources: Any) -> Any:
    return functools.reduce(_add, (term(targets, _pick(sources, j)) for j in range(row_count(sources))))


def _tiled(term: Term, targets: Any, sources: Any) -> Any:
    tile = term(_pick(targets, (slice(None), None)), _pick(sources, None))
    return jax.tree.map(lambda leaf: leaf.sum(axis=1), tile)


def _sum(group: Term, size: int, targets: Any, sources: Any) -> Any:
    """Add up `group` over the sources, `size` at a time. Gradients recompute the terms, not store them."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1,), leaf.dtype), sources)
    total = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(group, targets, one))
    steps, rest = divmod(row_count(sources), size)

    def step(total: Any, part: Any) -> tuple[Any, None]:
        return _add(total, jax.checkpoint(group, prevent_cse=False)(targets, part)), None

    if steps:
        parts = jax.tree.map(lambda leaf: leaf[: steps * size].reshape(steps, size), sources)
        total, _ = lax.scan(step, total, parts)
    if rest > 8:
        total, _ = step(total, _pick(sources, slice(steps * size, None)))
    elif rest:  # one at a time, which compiles the term once more instead of `rest` times
        total, _ = lax.scan(step, total, _pick(sources, (slice(steps * size, None), None)))
    return total
