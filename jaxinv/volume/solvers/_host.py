"""One inversion, steered from the host: the least penalty at a given misfit, found in the space of the data.

Without bounds, y = R⁻¹ Aᵀ λ with (A R⁻¹ Aᵀ + α) λ = data: N unknowns however many cells there are, and one
Krylov space serves every α. Bounds and the compact norm act on each cell alone, so ADMM splits them off and
repeats that solve as its quadratic proximal step. α is chosen anew in each step, so there is no outer loop over it.
"""

import functools
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import log
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.admm import Proximal, anderson_init, anderson_step
from jaxinv.regularize.hybrid import HybridLanczos, ParameterChoice
from jaxinv.volume.solvers import _level
from jaxinv.volume.solvers._cosine import Preconditioner, cosine_preconditioner
from jaxinv.volume.solvers._covariance import Covariance, across, covariances, projected
from jaxinv.volume.solvers._system import Fit, Problem

LOOSE = 0.005  # ADMM's tolerance for vector and joint models, as a fraction of the model


class DataSet:
    """One set of values, with its level and its smooth model, and then its part in ADMM.

    Attributes:
        data: What y must explain, in units of sigma.
        level: What was taken from the values for that.
        covariance: A R⁻¹ Aᵀ.
        precondition: For solves with it, if that helps.
        largest: Its largest eigenvalue, roughly.
        y, alpha, status: The latest solution.
        smooth_alpha, smooth_penalty: α and yᵀ R y without bounds or a compact norm.
        least: The least norm of a residual on the way.
    """

    def __init__(
        self,
        problem: Problem,
        stations: np.ndarray,
        values: np.ndarray,
        misfit: float,
        alpha: float | None,
        joint: bool = False,
    ) -> None:
        self.stations = stations
        self.problem, self.system = problem, jax.device_put(problem.system)
        self.rows, self._values = np.asarray(problem.system.rows), problem.detrended(values)[0]
        self.data, self.level = self._values * self.rows - problem.offset, 0.0
        fixed = None if alpha is None else alpha / float(problem.unit)
        precision = max(problem.system.operator._rounding / 100, 1e-15)
        self.choice = ParameterChoice(float(np.sqrt(misfit * len(self.data))), fixed, precision)
        # ADMM's weight. A strong compact norm converges sooner with more.
        self.shift = (9 if joint else 3) * float(np.sqrt(np.median(problem.system.penalty.eigenvalues)))
        self.covariance, *self._shifted = covariances(
            self.system, [0.0, self.shift][: 1 + bool(joint or problem.compact)]
        )
        self.precondition = self._preconditioner(self.covariance)
        space = HybridLanczos(self.covariance, len(self.data), self.choice, precondition=self.precondition)
        if problem.fits_level:
            self.level = self._fitted_level(space)
            self.data = self.data - self.level * self.rows
        self._solve_smooth(space)

    def _preconditioner(self, covariance: Covariance) -> Preconditioner | None:
        return cosine_preconditioner(covariance, self.stations, self.rows) if callable(covariance) else None

    @functools.cached_property
    def largest(self) -> float:
        vector = self.rows * np.random.default_rng(0).normal(1, 1, len(self.rows))
        for _ in range(3):
            vector = _product(self.covariance)(vector / (np.linalg.norm(vector) or 1))
        return float(np.linalg.norm(vector)) or 1.0

    def _fitted_level(self, space: HybridLanczos) -> float:
        rest = self.data - _level.mean_level(self.data, self.rows) * self.rows
        damped = space.damped([rest, self.rows], _level.DAMPING * self.largest)
        models = (self.system.to_model(coefficients, 0.0) for coefficients in damped)
        return float(_level.fitted_level(self.data, self.rows, *models, self.problem.root_volume))

    def _solve_smooth(self, space: HybridLanczos) -> None:
        system, data = self.system, self.data
        y, coefficients, target = np.zeros(system.columns.shape), np.zeros_like(data), data
        for _ in range(8):  # iterative refinement, which undoes the rounding of a float32 matrix
            new, alpha, status = space.solve(target)
            y, coefficients = y + np.asarray(system.to_model(new - coefficients, 0.0)), new
            residual = data - np.asarray(system.forward(y))
            defect = residual - (target - space.image)
            if status != Status.OK or np.linalg.norm(defect) <= 0.02 * np.linalg.norm(residual):
                break
            target = target + defect
        else:
            status = Status.NOT_CONVERGED
        self.y, self.alpha, self._extremes = y, alpha, self.problem.extremes(y)
        self.smooth_alpha, self.smooth_penalty = alpha, float(coefficients @ (data - residual))
        self.least, self._residual = float(np.linalg.norm(residual)), residual
        poor = status == Status.NO_ROOT or (status != Status.OK and self.least > 1.01 * self.choice.noise)
        self.status = Status.POOR_FIT if poor else status

    @property
    def levels(self) -> np.ndarray:
        """The data of a level, if the values had one, as zero or one rows of unit length."""
        return (self.rows / np.linalg.norm(self.rows))[None][: bool(self.level)]

    def start(self) -> None:
        """Get ready for the steps of ADMM, in which a level is fitted anew."""
        (covariance,) = self._shifted or covariances(self.system, [self.shift])
        precondition = self._preconditioner(covariance)
        self._space = HybridLanczos(
            projected(self.levels, covariance), len(self.data), self.choice, True, precondition
        )
        self.least, self._residual = np.inf, None

    def correction(self, y: Array) -> Array:
        """The least change to y, in the norm of R + shift, that meets the misfit. It sets α."""
        target = across(self.levels, self.data - np.asarray(self.system.forward(y)))
        coefficients, self.alpha, self.status = self._space.solve(target)
        self.wanted = float(np.linalg.norm(target - self._space.image))
        return self.system.to_model(across(self.levels, coefficients), self.shift)

    def misfit_of(self, y: Array) -> float:
        """The norm of the residual of y, which becomes the solution."""
        self.y = np.asarray(y)
        misfit = float(np.linalg.norm(across(self.levels, self.data - np.asarray(self.system.forward(y)))))
        self.least = min(self.least, misfit)
        return misfit

    def fit(self) -> Fit:
        """The latest solution in the user's units."""
        problem, residual, level = self.problem, self._residual, self.level
        if residual is None:
            whole = self.data - np.asarray(self.system.forward(self.y))
            residual = across(self.levels, whole)
            level += (whole - residual)[0] / self.rows[0]
        status = Status.INFEASIBLE if self.status == Status.NO_ROOT else self.status
        numbers = np.mean(residual**2), self.alpha * problem.unit, status, self.least**2 / len(residual)
        return Fit(
            problem.model(np.asarray(self.y)),
            self._values - residual / self.rows,
            *numbers,
            level,
            self.level,
            self._extremes,
        )


def _product(covariance: Covariance) -> Callable[[np.ndarray], np.ndarray]:
    return covariance if callable(covariance) else covariance.__matmul__


def constrain(data: DataSet) -> None:
    """Go on from the smooth solution to that with the bounds and the compact norm, to about 1 %."""
    problem, y = data.problem, data.y
    if data.status != Status.OK or not problem.constrains:
        return
    terms = problem.terms(y)
    if (problem.compact and y.any()) or (y < terms.lower).any() or (y > terms.upper).any():
        terms, shift = jax.device_put(terms), data.shift
        data.start()

        def quadratic(pull: Array) -> Array:
            centre = data.system.centre(pull, shift)
            return centre + data.correction(centre)

        limits = 0.01 / shift if y.ndim == 3 else LOOSE, problem.max_steps
        simple = functools.partial(terms.proximal, shift=shift)
        split([data], simple, quadratic, lambda z: [z], jnp.asarray(y), *limits, exact=y.ndim == 3)


def split(
    sets: Sequence[DataSet],
    simple: Proximal,
    quadratic: Proximal,
    models: Callable[[Array], Sequence[Array]],
    x: Array,
    tolerance: float,
    max_steps: int,
    *,
    exact: bool,
    relaxation: float | None = None,
) -> None:
    """ADMM in its Douglas-Rachford form, from x. The solution stays in the `sets`.

    `models` gives the y of each set from a solution. It ends when the two proximal maps agree within `tolerance`, and
    each misfit is met. If `exact`, the solution is that of the `simple` map, with its bounds and zeros. Else it is that
    of the other, which meets the misfit far sooner where the data are precise.

    Maps that keep a state need a fixed `relaxation`, since they mislead Anderson's acceleration.
    """
    memory, last, history, shown = None, np.inf, [], time.monotonic()
    for step in range(1, max_steps + 1):
        z = simple(x)
        fitting = quadratic(2 * z - x)
        change = fitting - z
        gap, failed = float(norm(change)), any(one.status != Status.OK for one in sets)
        if step % 10 == 0 or step == max_steps or failed:
            misfits = np.array([one.misfit_of(y) for one, y in zip(sets, models(z if exact else fitting))])
            wanted, least = np.array([(one.wanted, one.least) for one in sets]).T
            if failed or (gap <= tolerance * norm(z) and (abs(misfits - wanted) <= 0.005 * wanted).all()):
                return
            # A misfit that stays far too large and hardly falls is the sign of bounds that cannot be met.
            history.append(least)
            stalled = (len(history) >= 15) & (history[-11:][0] - least < 0.05 * (least - wanted))
            if (stalled := stalled & (least > 1.1 * wanted)).any():
                sets[int(stalled.argmax())].status = Status.INFEASIBLE
                return
            if time.monotonic() > shown + 5:
                shown = time.monotonic()
                reached = (f"{misfit**2 / len(one.data):.4g}" for one, misfit in zip(sets, misfits))
                log.info("Step %d: χ²/N = %s", step, ", ".join(reached))
        if relaxation:
            x = x + relaxation * change
            continue
        if memory is None or gap > 2 * last:
            memory = anderson_init(x)
        last = gap
        memory, x = anderson_step(memory, x, change)
    sets[int((misfits / wanted).argmax())].status = Status.NOT_CONVERGED
