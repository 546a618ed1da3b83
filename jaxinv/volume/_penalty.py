"""Smallness and smoothness on a tensor mesh, and the weights that offset the decay of the kernel.

With u = weight × (model − reference), the penalty is ∫ u² + Σ (length ∂u/∂axis)² dV. Its matrix is a Kronecker
sum, so three small eigendecompositions invert it exactly. u is zero beyond the sides and the bottom, so the
model does not pile up there. Cells in the air are free: smooth, but unseen.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.pytrees import pytree
from jaxinv.volume._mesh import Mesh, column_of
from jaxinv_kernels.arrays import dot


@pytree
class Penalty:
    """The matrix R of the penalty, for the variable y = sqrt(volume) × u, in which smallness is ‖y‖²."""

    bases: tuple[Array, ...]  # eigenvectors along easting, northing and upward
    eigenvalues: Array

    def analyse(self, y: Array) -> Array:
        """The coefficients of y in the eigenvectors."""
        return _along_axes(y, *(basis.astype(y.dtype) for basis in self.bases))

    def solve(self, y: Array, shift: float | Array) -> Array:
        """``(R + shift)⁻¹ y``."""
        return _along_axes(self.analyse(y) / (self.eigenvalues + shift), *(basis.T for basis in self.bases))


def _along_axes(y: Array, east: Array, north: Array, up: Array) -> Array:
    # Each product contracts the first axis and appends the new one, so none needs a transposed copy.
    shape = y.shape
    for basis in (up, north, east):
        y = dot(y.reshape(len(basis), -1).T, basis)
    return y.reshape(shape)


def penalty(mesh: Mesh, lengths: np.ndarray) -> Penalty:
    bases, values = [], []
    for axis, (edges, length) in enumerate(zip(mesh.edges, lengths)):
        widths = np.diff(edges)
        outer = np.pad(widths, 1)
        slopes = np.diff(np.diag(widths**-0.5), axis=0, prepend=0, append=0)
        slopes = (slopes / np.sqrt((outer[1:] + outer[:-1]) / 2)[:, None])[: -1 if axis == 2 else None]
        roughness, basis = np.linalg.eigh(slopes.T @ slopes)
        bases.append(basis)
        values.append(length**2 * np.maximum(roughness, 0))
    total = 1 + values[0] + values[1][:, None] + values[2][:, None, None]
    return Penalty(tuple(map(jnp.asarray, bases)), jnp.asarray(total))


def depth_weights(mesh: Mesh, ground: np.ndarray, points: np.ndarray, decay: int) -> np.ndarray:
    """(depth + z₀) ** (−decay / 2), after Li and Oldenburg (1996). z₀ follows the height of the stations."""
    column, row = column_of(mesh, points, "left")
    clearance = max(float(np.median(points[2] - ground[row, column])), 0.0)
    width = np.sqrt(np.diff(mesh.easting).min() * np.diff(mesh.northing).min())
    return (np.maximum(ground - mesh.centres[2], 0) + clearance + width / 2) ** (-decay / 2)


def sensitivity_weights(mesh: Mesh, sensitivity: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The square root of the sensitivity per volume, after Li and Oldenburg (2000)."""
    density = sensitivity / mesh.volumes
    return np.sqrt(np.where(active, np.maximum(density / density.max(), 1e-8), 1.0))
