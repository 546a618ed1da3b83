"""The field of a model at many points: pair by pair, or by a fast sum that is checked against that."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import warn
from jaxinv.core.memory import memory_limit
from jaxinv.core.programs import program, program_for
from jaxinv.core.pytrees import traced
from jaxinv.core.threads import on_all_cores
from jaxinv.fields.covariance import _gridded, _lattice, _tree
from jaxinv.fields.covariance._prior import Kernel
from jaxinv_kernels import multipole
from jaxinv_kernels.arrays import bucket, dot, in_blocks, pad
from jaxinv_kernels.devices import spread
from jaxinv_kernels.pairwise import pairwise_sum

ACCURACY = 1e-4
"""The largest error of a fast prediction on the sample, over the largest value. Ten times more for a
quantity that divides by the magnetic field's direction."""

_DIRECT = 1.5e9, 4e8  # pairs that take about as long as compiling the multipole sum, and the gridded one
_PAIR, _MULTIPOLE = 2e-9, 5e-6  # seconds for a pair of a direct sum, and for a point of a multipole sum
_STRICT_MULTIPOLE = 3e-5  # the same for a station of a `strict` product
_SAMPLE = 64
_FEW = 2**24  # pairs


def strict(dtype: Any) -> float:
    """The tolerance where the weights are traced, so that no sample can check it."""
    return 1e-9 if dtype == np.float64 else 1e-6


def tolerances(guess: float) -> list[float]:
    """Of the kernel between distant cells. The next is tried when a sample shows that one is not enough."""
    first = float(np.clip(guess, 1e-11, 1e-4))
    return [first / 30**step for step in range(7) if first / 30**step > 1e-14]


@jax.jit
def direct(kernel: Kernel, targets: Any, sources: Any, weights: Array) -> Array:
    """Σ kernel · weights for each target and each column of `weights`."""
    if weights.shape[1] == 1:
        sums = pairwise_sum(lambda a, b: kernel(a, b[0]) * b[1], targets, (sources, weights[:, 0]), unroll=4)
        return sums[:, None]
    return tiled(kernel, targets, sources, weights, 2**22)


def tiled(kernel: Kernel, targets: Any, sources: Any, weights: Array, entries: int | None = None) -> Array:
    """`direct`, by matrix products with about so many `entries` of the kernel at a time."""
    most = max((entries or tile_side() ** 2) // len(weights), 16)
    return in_blocks(lambda rows: dot(kernel([a[:, None] for a in rows], sources), weights), targets, most)


def tile_side() -> int:
    """Of a piece of a matrix whose derivatives stay in a CPU's cache, or that keeps a GPU busy."""
    return 240 if jax.default_backend() == "cpu" else 2048


@program_for("pairwise")
def _direct_on_devices(kernel: Kernel, targets: Any, sources: Any, weights: Array) -> Array:
    common = (kernel, sources, weights)
    return spread(lambda common, part: direct(common[0], part, *common[1:]), common, targets)


def blocks(function: Any, points: Any, most: int, *, threads: bool = False) -> np.ndarray:
    """Apply `function` to blocks of NumPy points, of so few sizes that it seldom compiles.

    With `threads`, each core takes a block. Otherwise all are queued on the device before any result is awaited.
    """
    count = points[0].size
    size = min(bucket(count, steps=1, least=256), most)
    parts = list(zip(*(pad(np.asarray(axis), multiple=size).reshape(-1, size) for axis in points)))
    if threads:
        return np.concatenate(on_all_cores(lambda block: np.asarray(function(block)), parts))[:count]
    return np.concatenate([function(block) for block in parts])[:count]


def sample(kernel: Kernel, targets: Any, sources: Any, weights: Any, first: Any) -> tuple[np.ndarray, ...]:
    """Some rows spread over the targets, the `first` ones among them; the exact sums there, and their terms' norms."""
    rows = np.r_[first, np.random.default_rng(0).integers(targets[0].size, size=_SAMPLE)][:_SAMPLE]
    return rows, *jax.device_get(_exact_sums(kernel, [axis[rows] for axis in targets], sources, weights))


@program
def _exact_sums(kernel: Kernel, targets: Any, sources: Any, weights: Array) -> tuple[Array, Array]:
    def one(point: Any) -> tuple[Array, Array]:
        row = kernel(point, sources)[None]
        return dot(row, weights)[0], dot(row**2, weights**2)[0] ** 0.5

    return jax.lax.map(one, targets)


def plan(kernel: Kernel, targets: Any, sources: Any, tolerance: float | None) -> list[Any]:
    """What `fast` needs: a tree for each kind of target and each kind of source. With None, it sums all pairs."""
    if tolerance is None:
        return jax.device_put([(None, None, None, targets, sources)])
    groups = [[np.flatnonzero(p[3] == kind) for kind in np.unique(p[3])] for p in (targets, sources)]
    parts = []
    for rows, columns in itertools.product(*groups):
        these, those = [axis[rows] for axis in targets], [axis[columns] for axis in sources]
        parts.append((rows, columns, _tree.build(kernel, these, those, tolerance), these, those))
    return jax.device_put(parts)


_product = jax.jit(multipole.product)


def fast(kernel: Kernel, parts: list[Any], weights: Array, count: int) -> Array:
    """The sums at `count` targets for one vector of weights."""
    if parts[0][2] is None:
        return direct(kernel, *parts[0][3:], weights[:, None])[:, 0]
    if len(parts) == 1:
        return _product(kernel, *parts[0][2:], weights)
    total = jnp.zeros(count, weights.dtype)
    for rows, columns, *rest in parts:
        total = total.at[rows].add(_product(kernel, *rest, weights[columns]))
    return total


def designs(
    kernel: Kernel, targets: Any, sources: Any, weights: Any, allowed: Any
) -> Iterator[_lattice.Design]:
    """Ever finer lattices, while they fit in memory and are quicker than the multipole sum.

    Stations that are far apart for the depth of the planes would leave most cells empty.
    """
    rival = _MULTIPOLE * (targets[0].size + sources[0].size)
    for share in (1, 0.1, 0.01):
        design = _lattice.design(kernel, targets, sources, weights, share * allowed)
        if design is None or design.seconds > rival or design.memory > memory_limit() / 2:
            return
        yield design


def beats_others(design: _lattice.Design, count: int, trees: bool) -> bool:
    """Whether the lattice of `count` stations fits in memory, and beats all pairs and any `strict` `trees`."""
    rival = _STRICT_MULTIPOLE * count if trees else max(_PAIR * count**2, _MULTIPOLE * count)
    return design.seconds < rival and design.memory < memory_limit() / 8


def evaluate(
    kernel: Kernel, targets: Any, sources: Any, weights: Any, accuracy: float = ACCURACY, beside: Any = 0.0
) -> Any:
    """Σ kernel · weights, by whichever way is quicker. With traced points, that is the direct sum.

    The `accuracy` is a share of the largest sum, or of the largest of the values `beside`, to which they are added.
    """
    if traced(targets, sources):
        return direct(kernel, targets, sources, weights)
    count, terms = targets[0].size, len(kernel.wanted.series) if kernel.wanted else 1
    pairs = count * len(weights) * (1 + terms / 8) * (count >= 500 * weights.shape[1])
    if traced(kernel, weights):
        if pairs < _DIRECT[0]:
            return direct(kernel, targets, sources, weights)
        targets, sources = jax.tree.map(np.asarray, (targets, sources))
        parts = plan(kernel, targets, sources, strict(weights.dtype))
        return jax.lax.map(lambda column: fast(kernel, parts, column, count), weights.T).T
    if pairs > _DIRECT[1]:
        known = jax.tree.map(np.asarray, (kernel, targets, sources, weights))
        least = max(float(np.abs(beside).max()), 1e-300)
        sums = _checked(*known, accuracy * (10 if terms > 5 else 1), least, pairs)  # type: ignore[call-arg]
        if sums is not None:
            return sums
    most, size = 16_384, bucket(len(weights), steps=1, least=2048)
    if count * size <= _FEW:  # then very few shapes serve, since compiling takes far longer than the sum
        sources, weights, most = pad(sources, size), pad(weights, size, fill=0), 256
    common = jax.device_put((sources, weights))
    return blocks(lambda block: _direct_on_devices(kernel, block, *common), targets, most)


def _checked(
    kernel: Kernel,
    targets: Any,
    sources: Any,
    weights: np.ndarray,
    accuracy: float,
    least: float,
    pairs: float,
) -> np.ndarray | None:
    """The first fast sum that has this `accuracy` on a sample; None if the direct sum is the better way.

    The largest sum is taken to be no less than `least`.
    """
    strongest, (east, north) = np.abs(weights[:, 0]).argmax(), targets[:2]
    peak = ((east - sources[0][strongest]) ** 2 + (north - sources[1][strongest]) ** 2).argmin()
    _, exact, norms = sample(kernel, targets, sources, weights, int(peak))
    largest = np.maximum(np.abs(exact).max(axis=0), least)

    def error(sums: np.ndarray) -> float:
        hardest = [np.abs(sums[:, 0]).argmax(), peak, targets[2].argmin()]
        rows, exact, _ = sample(kernel, targets, sources, weights, hardest)
        return np.max(np.abs(sums[rows] - exact).max(axis=0) / np.maximum(np.abs(exact).max(axis=0), least))

    for design in designs(kernel, targets, sources, np.abs(weights / largest).max(axis=1), accuracy / 3):
        if design.seconds * weights.shape[1] > _PAIR * pairs:
            break
        if error(sums := _gridded.evaluate(kernel, design, targets, sources, weights)) <= accuracy:
            return sums
    if pairs < _DIRECT[0]:
        return None
    kept = np.min(largest / np.maximum(norms.max(axis=0), 1e-300))  # after cancellation
    for tolerance in tolerances(accuracy * kept / 10):
        parts = plan(kernel, targets, sources, tolerance)
        sums = np.stack([fast(kernel, parts, column, targets[0].size) for column in weights.T], axis=1)
        if (worst := error(sums)) <= accuracy:
            return sums
    warn(f"The fast sum is good to only {worst:.1g} of the largest value. Predict fewer points at a time.")
    return sums
