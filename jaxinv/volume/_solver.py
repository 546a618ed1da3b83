"""The least penalty at a given misfit, found in the space of the data.

Without bounds, y = R⁻¹ Aᵀ λ with (A R⁻¹ Aᵀ + α) λ = data: N unknowns however many cells there are, and one
Krylov space serves every α. Bounds and the compact norm act on each cell alone, so ADMM splits them off and
repeats that solve as its quadratic proximal step. α is chosen anew in each step, so there is no outer loop over it.

With u = weight × (model − reference), the penalty is ∫ u² + Σ (length ∂u/∂axis)² dV. Its matrix is a Kronecker
sum, so three small eigendecompositions invert it exactly. u is zero beyond the sides and the bottom, so the
model does not pile up there. Cells in the air are free: smooth, but unseen.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.errors import log
from jaxinv.core.memory import memory_limit
from jaxinv.core.pytrees import pytree
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.admm import admm_residual, anderson_init, anderson_step, soft_threshold
from jaxinv.regularize.hybrid import HybridLanczos, ParameterChoice
from jaxinv.volume._mesh import Mesh
from jaxinv.volume._operators import Operator, Stored
from jaxinv_kernels.arrays import dot

_MOST_EXPLICIT = 5000  # stations up to which forming A R⁻¹ Aᵀ costs less than iterating with A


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
    def to_model(self, coefficients: Array, shift: float) -> Array:
        """``(R + shift)⁻¹ Aᵀ coefficients``."""
        return self.penalty.solve(self.columns * self.operator.adjoint(self.rows * coefficients), shift)

    @jax.jit
    def centre(self, pull: Array, shift: float) -> Array:
        """The y that minimizes the penalty plus ``shift ‖y - pull‖²``."""
        return shift * self.penalty.solve(pull, shift)

    def covariance(self, shift: float) -> Callable[[np.ndarray], np.ndarray] | np.ndarray:
        """``A (R + shift)⁻¹ Aᵀ``, as a matrix if that is cheaper, else as a function."""
        stored = self.operator
        fits = isinstance(stored, Stored) and 2.5 * stored.matrix.nbytes < memory_limit()
        if fits and stored.count <= _MOST_EXPLICIT:
            factor, rows = _whitened(self, shift)
            if factor.device.platform == "cpu":
                view = np.asarray(factor)  # NumPy sees that the product is symmetric, and halves the work
                return np.outer(rows, rows) * (view @ view.T)
            return np.outer(rows, rows) * np.asarray(dot(factor, factor.T))
        return lambda coefficients: np.asarray(self.forward(self.to_model(coefficients, shift)))


@jax.jit
def _whitened(system: System, shift: float) -> tuple[Array, Array]:
    """A factor of the covariance in the precision of the stored matrix, and the scale of its rows."""
    matrix = system.operator.matrix  # type: ignore[attr-defined]
    columns = jnp.where(system.operator.active, system.columns, 0)
    size = jnp.abs(columns.ravel() * matrix[0]).max() + 1e-30  # keeps the squares in the range of float32
    scale = (columns / size).astype(matrix.dtype)
    damping = ((system.penalty.eigenvalues + shift) ** -0.5).astype(matrix.dtype)

    def whiten(row: Array) -> Array:
        return (damping * system.penalty.analyse(row.reshape(scale.shape) * scale)).ravel()

    return lax.map(whiten, matrix), system.rows * size


class Solution(NamedTuple):
    y: Array
    alpha: float
    misfit: float
    status: Status


def unconstrained(system: System, data: np.ndarray, choice: ParameterChoice) -> Solution:
    space = HybridLanczos(system.covariance(0.0), len(data), choice)
    y, coefficients, target = jnp.zeros_like(system.columns), np.zeros_like(data), data
    for _ in range(8):  # iterative refinement, which undoes the rounding of a float32 matrix
        new, alpha, status = space.solve(target)
        y, coefficients = y + system.to_model(new - coefficients, 0.0), new
        residual = data - np.asarray(system.forward(y))
        defect = residual - (target - space.image)
        if status != Status.OK or np.linalg.norm(defect) <= 0.02 * np.linalg.norm(residual):
            break
        target = target + defect
    else:
        status = Status.NOT_CONVERGED
    return Solution(y, alpha, float(np.linalg.norm(residual)), status)


@pytree
class CellTerms:
    """What acts on each cell alone: bounds on y, and the slope of the compact norm."""

    lower: Array
    upper: Array
    slope: Array

    @jax.jit
    def proximal(self, y: Array, shift: float) -> Array:
        return jnp.clip(soft_threshold(y, self.slope / shift), self.lower, self.upper)


def constrained(
    system: System, data: np.ndarray, choice: ParameterChoice, terms: CellTerms, start: Array, max_steps: int
) -> Solution:
    """ADMM in its Douglas-Rachford form. The result keeps the bounds exactly."""
    shift = 3 * float(np.sqrt(np.median(system.penalty.eigenvalues)))
    space = HybridLanczos(system.covariance(shift), len(data), choice, complete=True)
    target, alpha, status = data, np.inf, Status.OK

    def quadratic(pull: Array) -> Array:
        """The proximal map of the penalty under the constraint on the misfit, which sets α."""
        nonlocal target, alpha, status
        centre = system.centre(pull, shift)
        target = data - np.asarray(system.forward(centre))
        coefficients, alpha, status = space.solve(target)
        return centre + system.to_model(coefficients, shift)

    x, memory, last, best, shown = start, anderson_init(start), np.inf, [np.inf], time.monotonic()
    for step in range(1, max_steps + 1):
        change = admm_residual(lambda y: terms.proximal(y, shift), quadratic, x)
        gap = float(norm(change))
        if step % 10 == 0 or status != Status.OK:
            z = terms.proximal(x, shift)
            misfit = float(np.linalg.norm(data - np.asarray(system.forward(z))))
            wanted = np.linalg.norm(target - space.image)
            best.append(min(best[-1], misfit))
            settled = gap * shift <= 0.01 * norm(z) and abs(misfit - wanted) <= 0.005 * wanted
            if settled or status != Status.OK:
                return Solution(z, alpha, misfit, status)
            # A misfit that stays far too large and hardly falls is the sign of bounds that cannot be met.
            stalled = len(best) > 15 and best[-11] - best[-1] < 0.05 * (best[-1] - wanted)
            if stalled and best[-1] > 1.1 * wanted:
                return Solution(z, alpha, best[-1], Status.INFEASIBLE)
            if time.monotonic() > shown + 5:
                shown = time.monotonic()
                log.info("Step %d: χ²/N = %.4g", step, misfit**2 / len(data))
        if gap > 2 * last:
            memory = anderson_init(start)
        last = gap
        memory, x = anderson_step(memory, x, change)
    return Solution(terms.proximal(x, shift), alpha, best[-1], Status.NOT_CONVERGED)
