"""One inversion, steered from the host: the least penalty at a given misfit, found in the space of the data.

Without bounds, y = R⁻¹ Aᵀ λ with (A R⁻¹ Aᵀ + α) λ = data: N unknowns however many cells there are, and one
Krylov space serves every α. Bounds and the compact norm act on each cell alone, so ADMM splits them off and
repeats that solve as its quadratic proximal step. α is chosen anew in each step, so there is no outer loop over it.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import log
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.admm import admm_residual, anderson_init, anderson_step
from jaxinv.regularize.hybrid import HybridLanczos, ParameterChoice
from jaxinv.volume.operators._forms import Stored
from jaxinv.volume.solvers._system import CellTerms, Fit, Problem, System


class Solution(NamedTuple):
    y: Array
    alpha: float
    misfit: float
    status: Status


def fit(problem: Problem, values: np.ndarray, misfit: float, alpha: float | None) -> Fit:
    """The model for the values, to about 1 %, in NumPy arrays."""
    system, errors = jax.device_put(problem.system), 1 / np.asarray(problem.system.rows)
    values = problem.detrended(values)[0]
    data = values / errors - problem.offset
    stored = system.operator
    rounding = np.finfo(stored.matrix.dtype if isinstance(stored, Stored) else np.float64).eps
    fixed = None if alpha is None else alpha / float(problem.unit)
    choice = ParameterChoice(float(np.sqrt(misfit * len(data))), fixed, max(float(rounding) / 100, 1e-15))

    solution = unconstrained(system, data, choice)
    y, status = np.asarray(solution.y), solution.status
    if status != Status.OK:
        status = (
            Status.POOR_FIT if status == Status.NO_ROOT or solution.misfit > 1.01 * choice.noise else status
        )
    else:
        terms = problem.terms(y)
        if (problem.compact and y.any()) or (y < terms.lower).any() or (y > terms.upper).any():
            terms = jax.device_put(terms)
            solution = constrained(system, data, choice, terms, solution.y, problem.max_steps)
            status = Status.INFEASIBLE if solution.status == Status.NO_ROOT else solution.status
    model = problem.model(np.asarray(solution.y))
    predicted = np.asarray(system.forward(model * problem.scale)) * errors
    reached = np.mean(((values - predicted) / errors) ** 2)
    return Fit(
        model, predicted, reached, solution.alpha * problem.unit, status, solution.misfit**2 / len(data)
    )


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
