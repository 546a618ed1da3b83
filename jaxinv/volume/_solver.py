"""The least penalty at a given misfit, found in the space of the data.

Without bounds, y = R⁻¹ Aᵀ λ with (A R⁻¹ Aᵀ + α) λ = data: N unknowns however many cells there are, and one
Krylov space serves every α. Bounds and the compact norm act on each cell alone, so ADMM splits them off and
repeats that solve about a moving centre. α is chosen anew in each step, so there is no outer loop over it.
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
from jaxinv.minimize.admm import anderson_init, anderson_step
from jaxinv.regularize.hybrid import Krylov, Rule
from jaxinv.volume._operators import Operator, Stored
from jaxinv.volume._penalty import Penalty
from jaxinv_kernels.arrays import dot

_MOST_EXPLICIT = 5000  # stations up to which forming A R⁻¹ Aᵀ costs less than iterating with A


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
    def lift(self, dual: Array, shift: float) -> Array:
        """``(R + shift)⁻¹ Aᵀ dual``."""
        return self.penalty.solve(self.columns * self.operator.adjoint(self.rows * dual), shift)

    @jax.jit
    def centre(self, pull: Array, shift: float) -> Array:
        """The y that minimizes the penalty plus ``shift ‖y - pull‖²``."""
        return shift * self.penalty.solve(pull, shift)

    def covariance(self, shift: float) -> Callable[[np.ndarray], np.ndarray] | np.ndarray:
        """``A (R + shift)⁻¹ Aᵀ``, as a matrix if that is cheaper, else as a function."""
        stored = self.operator
        fits = isinstance(stored, Stored) and 2.5 * stored.matrix.nbytes < memory_limit()
        if fits and stored.count <= _MOST_EXPLICIT:
            return _covariance(self, shift)
        return lambda dual: np.asarray(self.forward(self.lift(dual, shift)))


def _covariance(system: System, shift: float) -> np.ndarray:
    factor, rows = _whitened(system, shift)
    if factor.device.platform == "cpu":  # NumPy sees that the product is symmetric, and halves the work
        view = np.asarray(factor)
        product = view @ view.T
    else:
        product = np.asarray(dot(factor, factor.T))
    return np.outer(rows, rows) * product


@jax.jit
def _whitened(system: System, shift: float) -> tuple[Array, Array]:
    """A factor of the covariance in the precision of the stored matrix, and the scale of its rows."""
    matrix = system.operator.matrix  # type: ignore[attr-defined]
    columns = jnp.where(system.operator.active, system.columns, 0)
    size = jnp.abs(columns.ravel() * matrix[0]).max() + 1e-30  # keeps the squares in the range of float32
    scale, damping = (
        part.astype(matrix.dtype) for part in (columns / size, (system.penalty.eigenvalues + shift) ** -0.5)
    )

    def whiten(row: Array) -> Array:
        return (damping * system.penalty.analyse(row.reshape(scale.shape) * scale)).ravel()

    return lax.map(whiten, matrix), system.rows * size


class Outcome(NamedTuple):
    y: Array
    alpha: float
    misfit: float
    steps: int
    status: Status


def unconstrained(system: System, data: np.ndarray, rule: Rule) -> Outcome:
    space = Krylov(system.covariance(0.0), len(data), rule)
    y, dual, target = jnp.zeros_like(system.columns), np.zeros_like(data), data
    for _ in range(8):  # more than once only to undo the rounding of a float32 matrix
        new, alpha, status = space.solve(target)
        y, dual = y + system.lift(new - dual, 0.0), new
        residual = data - np.asarray(system.forward(y))
        defect = residual - (target - space.image)
        if status != Status.OK or np.linalg.norm(defect) <= 0.02 * np.linalg.norm(residual):
            break
        target = target + defect
    else:
        status = Status.NOT_CONVERGED
    return Outcome(y, alpha, float(np.linalg.norm(residual)), space.products, status)


@pytree
class Limits:
    """What acts on each cell alone: bounds on y, and the slope of the compact norm."""

    lower: Array
    upper: Array
    slope: Array

    @jax.jit
    def nearest(self, y: Array, shift: float) -> Array:
        return jnp.clip(y - jnp.clip(y, -self.slope / shift, self.slope / shift), self.lower, self.upper)


def constrained(
    system: System, data: np.ndarray, rule: Rule, limits: Limits, start: Array, max_steps: int
) -> Outcome:
    """ADMM in its Douglas-Rachford form. The result keeps the bounds exactly."""
    shift = 3 * float(np.sqrt(np.median(system.penalty.eigenvalues)))
    space = Krylov(system.covariance(shift), len(data), rule, complete=True)
    x, memory, last, best, shown = start, anderson_init(start), np.inf, [np.inf], time.monotonic()
    for step in range(1, max_steps + 1):
        z = limits.nearest(x, shift)
        centre = system.centre(2 * z - x, shift)
        target = data - np.asarray(system.forward(centre))
        dual, alpha, status = space.solve(target)
        change = centre + system.lift(dual, shift) - z
        gap = float(norm(change))
        if step % 10 == 0 or status != Status.OK:
            misfit = float(np.linalg.norm(data - np.asarray(system.forward(z))))
            wanted = np.linalg.norm(target - space.image)
            best.append(min(best[-1], misfit))
            if status != Status.OK or (
                gap * shift <= 0.01 * norm(z) and abs(misfit - wanted) <= 0.005 * wanted
            ):
                return Outcome(z, alpha, misfit, step, status)
            # A misfit that stays far too large and hardly falls is the sign of bounds that cannot be met.
            if (
                len(best) > 15
                and best[-1] > 1.1 * wanted
                and best[-11] - best[-1] < 0.05 * (best[-1] - wanted)
            ):
                return Outcome(z, alpha, best[-1], step, Status.INFEASIBLE)
            if time.monotonic() > shown + 5:
                shown = time.monotonic()
                log.info("Step %d: χ²/N = %.4g", step, misfit**2 / len(data))
        if gap > 2 * last:
            memory = anderson_init(start)
        last = gap
        memory, x = anderson_step(memory, x, change)
    return Outcome(z, alpha, best[-1], max_steps, Status.NOT_CONVERGED)
