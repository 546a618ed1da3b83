"""The covariance of the data under the prior, K = A (R + shift)⁻¹ Aᵀ, as a matrix where that pays."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array, lax

from jaxinv.core.memory import memory_limit
from jaxinv.core.programs import on_one_cpu
from jaxinv.core.threads import cores, on_all_cores, serial_blas
from jaxinv.volume.operators._forms import Components, Stored
from jaxinv.volume.solvers._system import System
from jaxinv_kernels.arrays import dot

_MOST_EXPLICIT = 5000  # stations up to which forming K costs less than iterating with A
_BLOCK = 2**17  # entries of the matrix that stay in a core's cache while they are transformed

Covariance = Callable[[np.ndarray], np.ndarray] | np.ndarray


def covariances(system: System, shifts: Sequence[float]) -> list[Covariance]:
    """K for each shift: a matrix if that is cheaper, else a function."""
    parts = [system]
    if isinstance(system.operator, Components):
        columns = np.asarray(system.columns)
        parts = [
            replace(system, operator=one, columns=own) for one, own in zip(system.operator.parts, columns)
        ]
    stored = parts[0].operator
    fits = isinstance(stored, Stored) and (len(parts) + 1.5) * stored.matrix.nbytes < memory_limit()
    if not fits or stored.count > _MOST_EXPLICIT:
        return [functools.partial(_product, system, shift) for shift in shifts]
    return [functools.reduce(np.add, each) for each in zip(*(_explicit(part, shifts) for part in parts))]


def across(free: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The data, along the last axis, less their part along the orthonormal rows of `free`."""
    return data - data @ free.T @ free if len(free) else data


def projected(free: np.ndarray, covariance: Covariance) -> Covariance:
    """That of the data `across` those rows."""
    if callable(covariance):
        return lambda vector: across(free, covariance(across(free, vector)))
    return across(free, across(free, covariance).T)


def _product(system: System, shift: float, coefficients: np.ndarray) -> np.ndarray:
    return np.asarray(system.forward(system.to_model(coefficients, shift)))


def _explicit(system: System, shifts: Sequence[float]) -> list[np.ndarray]:
    """F Fᵀ, where F holds the rows of A in the penalty's eigenvectors, in the precision of the stored matrix."""
    matrix = system.operator.matrix  # type: ignore[attr-defined]
    on_cpu = on_one_cpu()
    matrix = np.asarray(matrix) if on_cpu else matrix
    columns = np.where(system.operator.active, system.columns, 0)
    size = (
        np.abs(columns.ravel() * np.asarray(matrix[0])).max() + 1e-30
    )  # keeps the squares in the range of float32
    scale, rows = (columns / size).astype(matrix.dtype), np.asarray(system.rows) * size
    dampings = [
        ((np.asarray(system.penalty.eigenvalues) + shift) ** -0.5).astype(matrix.dtype) for shift in shifts
    ]
    if on_cpu:
        grams = _on_cores(
            matrix, scale, [np.asarray(basis, matrix.dtype) for basis in system.penalty.bases], dampings
        )
    else:
        grams = [np.asarray(_on_device(system, scale, damping)) for damping in dampings]
    return [gram * rows * rows[:, None] for gram in grams]


@jax.jit
def _on_device(system: System, scale: Array, damping: Array) -> Array:
    def whiten(row: Array) -> Array:
        return (damping * system.penalty.analyse(row.reshape(scale.shape) * scale)).ravel()

    factor = lax.map(whiten, system.operator.matrix, batch_size=16)  # type: ignore[attr-defined]
    return dot(factor, factor.T)


def _on_cores(
    matrix: np.ndarray, scale: np.ndarray, bases: list[np.ndarray], dampings: list[np.ndarray]
) -> list[np.ndarray]:
    """NumPy sees that the product is symmetric, and halves the work. Each core runs BLAS on a part of its own."""
    (east, north, up), factor = bases, np.empty_like(matrix)
    size = max(_BLOCK // scale.size, 1)
    ratios = [(new / old).ravel() for old, new in itertools.pairwise(dampings)]

    def whiten(part: slice) -> None:
        for start in range(part.start, part.stop, size):
            rows = slice(start, min(start + size, part.stop))
            block = (matrix[rows] * scale.ravel()).reshape(-1, len(east)) @ east
            block = north.T @ block.reshape(-1, len(north), len(east))
            block = up.T @ block.reshape(-1, len(up), len(north) * len(east))
            np.multiply(block.reshape(-1, scale.size), dampings[0].ravel(), out=factor[rows])

    def grams(part: slice) -> list[np.ndarray]:
        view = factor[:, part]
        found = [view @ view.T]
        for ratio in ratios:
            view *= ratio[part]
            found.append(view @ view.T)
        return found

    with serial_blas():
        on_all_cores(whiten, _shares(len(matrix)))
        return [functools.reduce(np.add, each) for each in zip(*on_all_cores(grams, _shares(scale.size)))]


def _shares(count: int) -> list[slice]:
    ends = np.linspace(0, count, min(cores(), 8) + 1).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]
