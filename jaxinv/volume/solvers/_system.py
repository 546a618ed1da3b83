"""The pieces of the minimization that every solver shares: the scaled operator, the penalty and the bounds.

With u = weight × (model − reference), the penalty is ∫ u² + Σ (length ∂u/∂axis)² dV. Its matrix is a Kronecker
sum, so three small eigendecompositions invert it exactly. u is zero beyond the sides and the bottom, so the
model does not pile up there. Cells in the air are free: smooth, but unseen. A model of vectors has a first axis of
three components, each with that penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.pytrees import pytree, static
from jaxinv.linalg.vectors import safe_sqrt
from jaxinv.minimize.admm import soft_threshold
from jaxinv.volume._mesh import Mesh
from jaxinv.volume.operators._forms import Operator
from jaxinv_kernels.arrays import array_module, dot


@pytree
class Penalty:
    """The matrix R of the penalty, for the variable y = sqrt(volume) × u, in which smallness is ‖y‖²."""

    bases: tuple[Array, ...]  # eigenvectors along easting, northing and upward
    eigenvalues: Array

    def analyse(self, y: Array) -> Array:
        """The coefficients of y in the eigenvectors."""
        return _along_axes(y, *(basis.astype(y.dtype) for basis in self.bases))

    def apply(self, y: Array) -> Array:
        """``R y``."""
        return self._synthesize(self.analyse(y) * self.eigenvalues.astype(y.dtype))

    @jax.jit
    def solve(self, y: Array, shift: float | Array) -> Array:
        """``(R + shift)⁻¹ y``."""
        return self._synthesize(self.analyse(y) / (self.eigenvalues + shift).astype(y.dtype))

    def colour(self, white: Array) -> Array:
        """From white noise to a model of the covariance R⁻¹."""
        return self._synthesize(white * lax.rsqrt(self.eigenvalues).astype(white.dtype))

    @jax.jit
    def variances(self) -> Array:
        """The diagonal of R⁻¹."""
        return _along_axes(1 / self.eigenvalues, *(basis.T**2 for basis in self.bases))

    def _synthesize(self, parts: Array) -> Array:
        return _along_axes(parts, *(basis.T.astype(parts.dtype) for basis in self.bases))


def _along_axes(y: Array, east: Array, north: Array, up: Array) -> Array:
    if y.ndim == 4:
        return jnp.stack([_along_axes(component, east, north, up) for component in y])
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


@pytree
class System:
    """A = diag(rows) × operator × diag(columns), and the penalty R."""

    operator: Operator
    rows: Array
    columns: Array
    penalty: Penalty

    @jax.jit
    def forward(self, y: Array) -> Array:
        return self.rows * self.operator.forward(self.columns * y)

    @jax.jit
    def adjoint(self, coefficients: Array) -> Array:
        return self.columns * self.operator.adjoint(self.rows * coefficients)

    @jax.jit
    def to_model(self, coefficients: Array, shift: float) -> Array:
        """``(R + shift)⁻¹ Aᵀ coefficients``."""
        return self.penalty.solve(self.adjoint(coefficients), shift)

    @jax.jit
    def centre(self, pull: Array, shift: float) -> Array:
        """The y that minimizes the penalty plus ``shift ‖y - pull‖²``."""
        return shift * self.penalty.solve(pull, shift)

    @jax.jit
    def covariance_times(self, rows: Array, shift: float) -> Array:
        """``A (R + shift)⁻¹ Aᵀ`` times each of the rows."""
        return jax.vmap(lambda row: self.forward(self.to_model(row, shift)))(rows)


def amplitude(y: Any) -> Any:
    """The size of each cell's number or vector. Its derivative at zero is zero."""
    if y.ndim == 3:
        return abs(y)
    square = (y * y).sum(axis=0)
    return safe_sqrt(square) if isinstance(y, Array) else np.sqrt(square)


def shrunk(y: Array, threshold: Array) -> Array:
    """The proximal map of the sum of the cells' amplitudes."""
    if y.ndim == 3:
        return soft_threshold(y, threshold)
    size = amplitude(y)
    return y * jnp.where(size > threshold, 1 - threshold / jnp.where(size > threshold, size, 1), 0)


@pytree
class CellTerms:
    """What acts on each cell alone: bounds on y, and the slope of the compact norm."""

    lower: Array
    upper: Array
    slope: Array

    @jax.jit
    def proximal(self, y: Array, shift: float) -> Array:
        return jnp.clip(shrunk(y, self.slope / shift), self.lower, self.upper)


@pytree
class Problem:
    """What a plan fixes. The unknown is y = scale × (model − reference). The arrays are NumPy's or JAX's."""

    system: System
    scale: Any
    reference: Any
    lower: Any
    upper: Any
    offset: Any  # the field of the reference, in units of sigma
    root_volume: Any  # of each cell over that of the smallest; zero in the air
    trend: Any  # a row for each term of the regional field
    detrend: Any  # from the values to those terms
    unit: Any  # the user's α over that of this system
    compact: float = static()
    max_steps: int = static()
    bounded: bool = static()
    fits_level: bool = static()

    @property
    def constrains(self) -> bool:
        """Whether anything acts on single cells."""
        return self.bounded or bool(self.compact)

    def detrended(self, values: Any) -> tuple[Any, Any]:
        """The values less their regional field, and its terms."""
        product = dot if isinstance(values, Array) else np.matmul
        terms = product(self.detrend, values)
        return values - product(terms, self.trend), terms

    def terms(self, smooth: Any) -> CellTerms:
        """The bounds on y, and the slope of the compact norm, which follows the peak of the `smooth` solution."""
        peak = self.peak(smooth) if self.compact else 0
        lower, upper = ((bound - self.reference) * self.scale for bound in (self.lower, self.upper))
        return CellTerms(lower, upper, self.compact * 3 * peak * self.root_volume)

    def peak(self, y: Any) -> Any:
        """The largest amplitude of u."""
        heights = amplitude(y) / array_module(y).where(self.root_volume > 0, self.root_volume, np.inf)
        return heights.ravel()[heights.argmax()]

    def extremes(self, y: Any) -> tuple[Any, Any]:
        """The least and the greatest value of the model in the ground, heeding no bound."""
        model = (self.reference + y / self.scale) * (self.root_volume > 0)
        return model.min(), model.max()

    def model(self, y: Any) -> Any:
        """In kg/m³ or SI, within the bounds to the last digit, and zero in the air."""
        model = self.reference + y / self.scale
        if isinstance(y, Array):
            return jnp.where(self.root_volume > 0, _rounded_into(model, self.lower, self.upper), 0)
        return np.where(self.root_volume > 0, np.clip(model, self.lower, self.upper), 0)


@jax.custom_jvp
def _rounded_into(model: Array, lower: Array, upper: Array) -> Array:
    """A clip that only undoes rounding. The derivative of `jnp.clip` would depend on the last digit at a bound."""
    return jnp.clip(model, lower, upper)


_rounded_into.defjvps(lambda tangent, result, *_: jnp.broadcast_to(tangent, result.shape), None, None)


class Fit(NamedTuple):
    """What a solver returns."""

    model: Any
    predicted: Any
    misfit: Any
    alpha: Any
    status: Any
    least: Any  # χ²/N of the best model that a failed solve met
    level: Any  # which was fitted, and is part of `predicted`
    first_level: Any  # as it was before the bounds
    smooth_range: Any  # the least and the greatest value of the model without them
