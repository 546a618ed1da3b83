"""A fast multipole sum on a quadtree, for any kernel that is smooth between cells that do not touch.

Within a cell the kernel is a Chebyshev polynomial in east, north and height (Fong and Darve, 2009). Sources
give moments, moments pass up the tree, across to distant cells and down again, and touching leaves are summed
pair by pair. The tree itself is built by the caller.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv_kernels.arrays import dot, einsum, in_blocks
from jaxinv_kernels.devices import spread
from jaxinv_kernels.pairwise import pairwise_sum


class Side(NamedTuple):
    """The targets or the sources, in chunks of equal size that each lie in one leaf."""

    members: Array  # (chunks, size); -1 pads
    leaf: Array  # (chunks,); the cells of all levels are numbered together, the leaves first
    local: Array  # (chunks, 3, size): positions in the leaf, from -1 to 1
    terms: Array  # (rank,): the kept entries of the table of polynomials in east by `pairs`
    pairs: Array  # (2, count): degrees in north and height
    sizes: Array  # empty; its shape is (0, cells, polynomials in east or north, polynomials in height)


class Links(NamedTuple):
    """Steps that each add ``values[start] @ matrices[matrix]`` to the cells `to`. A huge `to` pads."""

    to: Array  # (steps, pairs)
    start: Array
    matrix: Array  # (steps,)
    matrices: Array


class Tree(NamedTuple):
    targets: Side
    sources: Side
    far: tuple[Links, Links, Links] | None  # up, across and down
    near_chunk: Array  # (tasks,): a chunk of targets ...
    near_sources: Array  # (tasks, size): ... and some of the sources in touching leaves; -1 pads
    slot: Array  # the place of each target in its flattened chunks


def product(
    kernel: Callable[[Any, Any], Array], tree: Tree, targets: Any, sources: Any, weights: Array
) -> Array:
    """For each target, Σ kernel(target, source) · weight. `kernel` must be a pytree."""
    weights = jnp.append(weights, 0)
    total = _near(kernel, tree, targets, sources, weights)
    if tree.far is not None:
        total += _far(tree.targets, tree.sources, *tree.far, weights)
    return total.ravel()[tree.slot]


def _near(kernel: Any, tree: Tree, targets: Any, sources: Any, weights: Array) -> Array:
    def tasks(shared: Any, rows: Any) -> Array:
        kernel, chunks, sources, weights = shared

        def task(chunk: Array, index: Array) -> Array:
            mine, theirs = [axis[chunk] for axis in chunks], [axis[index] for axis in sources]
            return pairwise_sum(lambda a, b: kernel(a, b[0]) * b[1], mine, (theirs, weights[index]), unroll=4)

        return in_blocks(lambda block: jax.vmap(task)(*block), rows, 2048)

    chunks = [axis[tree.targets.members] for axis in targets]
    sums = spread(tasks, (kernel, chunks, sources, weights), (tree.near_chunk, tree.near_sources))
    return jax.ops.segment_sum(sums, tree.near_chunk, len(tree.targets.leaf), indices_are_sorted=True)


def _far(targets: Side, sources: Side, up: Links, across: Links, down: Links, weights: Array) -> Array:
    def gather(block: Any) -> Array:
        east, rest = _polynomials(sources, block[0])
        table = einsum("bni,bnj->bij", east * weights[block[1]][..., None], rest)
        return table.reshape(len(table), -1)[:, sources.terms]

    by_chunk = in_blocks(gather, (sources.local, sources.members), 256)
    moments = jax.ops.segment_sum(by_chunk, sources.leaf, sources.sizes.shape[1], indices_are_sorted=True)
    blank = jnp.zeros((targets.sizes.shape[1], targets.terms.size), weights.dtype)
    expansions = _translate(down, _translate(across, blank, _translate(up, moments)))
    shape = (targets.sizes.shape[2], targets.pairs.shape[1])
    term = jnp.full(shape[0] * shape[1], -1).at[targets.terms].set(jnp.arange(targets.terms.size))

    def evaluate(block: Any) -> Array:
        east, rest = _polynomials(targets, block[0])
        table = jnp.pad(expansions[block[1]], [(0, 0), (0, 1)])[:, term].reshape(-1, *shape)
        partial = einsum("bnj,bij->bni", rest, table) * east
        return dot(partial, jnp.ones(shape[0], partial.dtype))

    return in_blocks(evaluate, (targets.local, targets.leaf), 256)


def _polynomials(side: Side, local: Array) -> tuple[Array, Array]:
    wide, high = side.sizes.shape[2:]
    east, north, up = (_chebyshev(local[:, axis], count) for axis, count in enumerate((wide, wide, high)))
    return east, north[..., side.pairs[0]] * up[..., side.pairs[1]]


def _chebyshev(x: Array, count: int) -> Array:
    _, terms = lax.scan(lambda t, _: ((t[1], 2 * x * t[1] - t[0]), t[0]), (jnp.ones_like(x), x), length=count)
    return jnp.moveaxis(terms, 0, -1)


def _translate(links: Links, total: Array, values: Array | None = None) -> Array:
    """Add the links to `total`. Without `values`, they start from `total` itself."""

    def step(total: Array, link: Any) -> tuple[Array, None]:
        to, start, matrix = link
        moved = dot((total if values is None else values)[start], links.matrices[matrix])
        return total.at[to].add(moved, mode="drop"), None

    return lax.scan(step, total, links[:3])[0]
