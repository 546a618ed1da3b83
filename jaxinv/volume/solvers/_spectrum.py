"""The eigenvectors of the data-space matrix K = A (R + shift)⁻¹ Aᵀ, which a plan finds once for all its solves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.memory import check_memory
from jaxinv.core.pytrees import pytree, static
from jaxinv.linalg.vectors import inner, safe_divide
from jaxinv.volume.solvers._covariance import covariances
from jaxinv.volume.solvers._system import System
from jaxinv_kernels.arrays import dot, pad

_MOST_COMPLETE = 5000  # stations up to which K is diagonalized whole
_RANK = 1000  # of the approximation past that
_BLOCK = 2**21  # cells in all the models that are held at once


@pytree
class Spectrum:
    """K, or a matrix that is nowhere smaller, as a diagonal of `gains` between `analyse` and `synthesize`.

    If there are fewer `vectors` (rows) than data, the part of the data outside them follows as further
    coefficients, which share one gain. With a `level`, the unit vector of a constant's coefficients or else zeros, that
    part of the data is ignored.
    """

    vectors: Array
    gains: Array
    shift: float = static()
    level: Array | None = None

    @property
    def complete(self) -> bool:
        return len(self.vectors) == self.vectors.shape[1]

    def analyse(self, data: Array) -> Array:
        parts = dot(self.vectors, data)
        parts = parts if self.complete else jnp.concatenate([parts, data - dot(parts, self.vectors)])
        return without(self.level, parts)

    def times(self, parts: Array) -> Array:
        """``K parts``."""
        return without(self.level, self.gains * parts)

    def shrink(self, parts: Array, inverse_alpha: Array) -> Array:
        """``α (K + α)⁻¹ parts``, which is the residual that α leaves."""
        return self._filtered(parts, 1 / (1 + self.gains * inverse_alpha))

    def solve(self, parts: Array, alpha: Array) -> Array:
        """``(K + α)⁻¹ parts``."""
        return self._filtered(parts, 1 / (self.gains + alpha))

    def _filtered(self, parts: Array, factors: Array) -> Array:
        if self.level is None:
            return factors * parts
        weights = factors * self.level
        return factors * (parts - safe_divide(inner(weights, parts), inner(weights, self.level)) * self.level)

    def synthesize(self, parts: Array) -> Array:
        rank = len(self.vectors)
        data = dot(parts[:rank], self.vectors)
        return data if self.complete else data + parts[rank:]


def without(direction: Array | None, vector: Array) -> Array:
    """The part of a vector across a unit vector."""
    return vector if direction is None else vector - inner(direction, vector) * direction


def spectrum(system: System, shift: float) -> Spectrum:
    """All of K's eigenvectors if the data are few enough, and else its leading ones. Needs float64."""
    count = system.operator.count
    rank = count if count <= _MOST_COMPLETE else _RANK
    check_memory(40.0 * count * rank, f"A plan for {count:,} stations", "Use fewer stations, or invert.")
    if rank < count:
        vectors, gains = _nystrom(system, shift, rank)
    else:
        (matrix,) = covariances(system, [shift])
        gains, columns = np.linalg.eigh(
            _products(system, shift, np.eye(count)) if callable(matrix) else matrix
        )
        vectors = columns.T
    return Spectrum(jnp.asarray(vectors), jnp.asarray(np.maximum(gains, 0)), shift)


def _nystrom(system: System, shift: float, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The randomized Nyström approximation of Frangella, Tropp and Udell (2023), plus a bound on what it misses."""
    count, random = system.operator.count, np.random.default_rng(0)
    probes = np.linalg.qr(random.normal(size=(count, rank)))[0].T
    images = _products(system, shift, probes)
    jitter = np.sqrt(count) * np.finfo(float).eps * np.linalg.norm(images)
    images += jitter * probes
    factor = np.linalg.solve(np.linalg.cholesky(images @ probes.T), images)
    _, singular, vectors = np.linalg.svd(factor, full_matrices=False)
    gains, vector = singular**2, random.normal(size=count)
    for _ in range(20):  # power iteration on the rest of K
        vector /= np.linalg.norm(vector)
        vector = (
            np.asarray(system.forward(system.to_model(vector, shift))) - gains * (vectors @ vector) @ vectors
        )
    return vectors, np.pad(gains, (0, count)) + 1.2 * np.linalg.norm(vector)


def _products(system: System, shift: float, rows: np.ndarray) -> np.ndarray:
    """K times each of the rows."""
    size = int(np.clip(_BLOCK // system.columns.size, 1, len(rows)))
    blocks = pad(rows, multiple=size).reshape(-1, size, rows.shape[1])
    return np.concatenate([system.covariance_times(block, shift) for block in blocks])[: len(rows)]
