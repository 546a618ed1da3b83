"""The field of a model at many points: pair by pair, or by a fast sum that is checked against that."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import warn
from jaxinv.core.pytrees import traced
from jaxinv.fields.covariance import _tree
from jaxinv.fields.covariance._prior import Kernel
from jaxinv_kernels import multipole
from jaxinv_kernels.arrays import bucket, dot, in_blocks, pad
from jaxinv_kernels.devices import spread
from jaxinv_kernels.pairwise import pairwise_sum

STRICT = 1e-9
"""The tolerance where the weights are traced, so that no sample can check it."""
ACCURACY = 1e-4
"""The largest error of a fast prediction on the sample, over the largest value. Ten times more for a
quantity that divides by the magnetic field's direction."""

_DIRECT = 1.5e9  # pairs that take about as long as compiling the fast sum
_SAMPLE = 64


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
    most = max(2**22 // len(weights), 16)
    return in_blocks(lambda rows: dot(kernel([a[:, None] for a in rows], sources), weights), targets, most)


@jax.jit
def _direct_on_devices(kernel: Kernel, targets: Any, sources: Any, weights: Array) -> Array:
    common = (kernel, sources, weights)
    return spread(lambda common, part: direct(common[0], part, *common[1:]), common, targets)


def blocks(function: Any, points: Any, most: int) -> np.ndarray:
    """Apply `function` to blocks of NumPy points, of so few sizes that it seldom compiles."""
    count = points[0].size
    size = min(bucket(count, steps=1, least=256), most)
    padded = [pad(np.asarray(axis), multiple=size).reshape(-1, size) for axis in points]
    return np.concatenate([function(block) for block in zip(*padded)])[:count]


def sample(kernel: Kernel, targets: Any, sources: Any, weights: Any, first: int) -> tuple[np.ndarray, ...]:
    """Some rows spread over the targets, `first` among them; the exact sums there, and their terms' norms."""
    rows = np.r_[first, np.random.default_rng(0).integers(targets[0].size, size=_SAMPLE - 1)]
    return rows, *jax.device_get(_exact_sums(kernel, [axis[rows] for axis in targets], sources, weights))


@jax.jit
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


def evaluate(kernel: Kernel, targets: Any, sources: Any, weights: Any, accuracy: float = ACCURACY) -> Any:
    """Σ kernel · weights, by whichever way is quicker. Only the direct sum has derivatives in the geometry."""
    if traced(kernel, targets, sources):
        return direct(kernel, targets, sources, weights)
    count, terms = targets[0].size, len(kernel.wanted.series) if kernel.wanted else 1
    if count * len(weights) * (1 + terms / 8) < _DIRECT or count < 500 * weights.shape[1]:
        if traced(weights):
            return direct(kernel, targets, sources, weights)
        common = jax.device_put((sources, weights))
        return blocks(lambda block: _direct_on_devices(kernel, block, *common), targets, 16_384)
    targets, sources = jax.tree.map(np.asarray, (targets, sources))
    if traced(weights):
        parts = plan(kernel, targets, sources, STRICT)
        return jax.lax.map(lambda column: fast(kernel, parts, column, count), weights.T).T
    allowed = accuracy * (10 if terms > 5 else 1)
    _, exact, norms = sample(kernel, targets, sources, weights, 0)
    kept = np.min(np.abs(exact).max(axis=0) / np.maximum(norms.max(axis=0), 1e-300))  # after cancellation
    for tolerance in tolerances(allowed * kept / 10):
        parts = plan(kernel, targets, sources, tolerance)
        sums = np.stack([fast(kernel, parts, column, count) for column in weights.T], axis=1)
        rows, exact, _ = sample(kernel, targets, sources, weights, int(np.abs(sums[:, 0]).argmax()))
        error = np.max(np.abs(sums[rows] - exact).max(axis=0) / np.maximum(np.abs(exact).max(axis=0), 1e-300))
        if error <= allowed:
            return sums
    warn(f"The fast sum is good to only {error:.1g} of the largest value. Predict fewer points at a time.")
    return sums
