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
_THREADED = 2_000  # the fewest targets on which more threads gain
_MERGES_LOOPS = jax.__version_info__ >= (0, 11)  # see `_keep_threads`


def pairwise_sum(
    term: Term, targets: Any, sources: Any, *, unroll: int = 8, form: Literal["scan", "tile"] | None = None
) -> Any:
    """For each target, the sum over the sources of ``term(target, source)``.

    `targets` and `sources` are pytrees of one-dimensional arrays; weights are leaves of `sources`. `term`
    works element by element, broadcasts, and returns an array or a pytree of arrays. `unroll` is the number
    of sources in one step on a CPU: lower it for a long `term`. `form` overrides the choice by platform.
    """
    targets, sources = jax.tree.map(jnp.asarray, (targets, sources))
    count = row_count(targets)
    keep_threads = _MERGES_LOOPS and count >= _THREADED
    scan = functools.partial(_sum, functools.partial(_unrolled, term), unroll, keep_threads=keep_threads)
    tile = functools.partial(_sum, functools.partial(_tiled, term), _TILE)

    def block(part: Any) -> Any:
        if form is not None:
            return {"scan": scan, "tile": tile}[form](part, sources)
        return lax.platform_dependent(part, sources, cpu=scan, default=tile)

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


def _keep_threads(part: Any, index: Any) -> Any:
    """`part` as it is, by way of a sort that depends on the loop's `index`.

    In JAX 0.12, XLA merges a CPU loop that reads little memory into one kernel on one thread, however much it
    computes. It cannot merge a sort. The compiler option that stops this is out of reach under a caller's `jit`.
    """
    always = lax.sort(jnp.stack([index + 1, index]))[0] == index
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, jnp.zeros_like(leaf)), part)


def _sum(group: Term, size: int, targets: Any, sources: Any, keep_threads: bool = False) -> Any:
    """Add up `group` over the sources, `size` at a time. Gradients recompute the terms, not store them."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1,), leaf.dtype), sources)
    total = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(group, targets, one))
    steps, rest = divmod(row_count(sources), size)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def terms(targets: Any, part: Any, index: Any) -> Any:
        return group(targets, part if index is None else _keep_threads(part, index))

    def step(total: Any, part: Any, index: Any = None) -> tuple[Any, None]:
        return _add(total, terms(targets, part, index)), None

    if steps:
        parts = jax.tree.map(lambda leaf: leaf[: steps * size].reshape(steps, size), sources)
        indices = jnp.arange(steps) if keep_threads else None
        total, _ = lax.scan(lambda total, row: step(total, *row), total, (parts, indices))
    if rest > 8:
        total, _ = step(total, _pick(sources, slice(steps * size, None)))
    elif rest:  # one at a time, which compiles the term once more instead of `rest` times
        total, _ = lax.scan(step, total, _pick(sources, (slice(steps * size, None), None)))
    return total
