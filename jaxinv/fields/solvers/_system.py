"""One survey's linear system, behind either solver.

It is solved by the procedures of Yagola et al. (2014): two regularizers, averaged trial solutions and control points.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, SolveError, log
from jaxinv.core.memory import memory_limit
from jaxinv.core.status import require
from jaxinv.fields.covariance import _drape, _sums
from jaxinv.fields.covariance._drape import Drape
from jaxinv.fields.covariance._prior import Data, Kernel, Prior, Stations, constant, diagonal, errors
from jaxinv.fields.lines._errors import reading_errors
from jaxinv.fields.solvers import _dense, _fast
from jaxinv.linalg.vectors import rms

DENSE_LIMIT = 8192
_GRAM_LIMIT = 2e11  # stations squared times draped sources, up to which their matrix is quicker than CG


class Options(NamedTuple):
    """The arguments of `fit` that say how to solve."""

    misfit: tuple[float, float] | None
    regularizer: str
    precision: str
    average: float | None
    control: bool
    keep_suspects: bool
    strike: bool  # whether it may be followed


class _Trial(NamedTuple):
    coefficients: np.ndarray
    predicted: np.ndarray  # at the readings
    misfit: float


def choose_solver(solver: str, count: int, drape: Drape | None = None) -> str:
    """Settle "auto", and refuse a job that would not fit in memory."""
    if solver == "auto":
        room = _dense.memory(count) <= max(memory_limit(), _fast.memory(count))
        room &= drape is None or count**2 * drape.size <= _GRAM_LIMIT
        solver = "dense" if count <= DENSE_LIMIT and room else "fast"
    (_dense if solver == "dense" else _fast).check(count)
    return solver


class System:
    """Solves for the coefficients, as often as needed with other errors."""

    def __init__(
        self, prior: Prior, drape: Drape | None, data: Data, solver: str, precision: str, layout: Any = None
    ) -> None:
        self.prior, self.drape, self.data, self.solver = prior, drape, data, solver
        self._mixed = precision == "mixed"
        self._fast = _fast.Solver(prior, drape, data.stations, layout) if solver == "fast" else None
        self.facts: dict[str, Any] = self._fast.facts if self._fast else {}
        self.facts["precision"] = "double"
        self.upper: Any = None  # the dense factor with the model's own errors, once a solve has needed it
        if self._mixed and self._fast:
            log.info("The fast solver already works in float32 where it can")

    def prepare(self) -> None:
        """Build the fast solver's parts for the model's own errors, ahead of a `solve`."""
        if self._fast:
            self._fast.prepare(self.prior, self.data.stations)

    def solve(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and statuses when each station's whole error has this `variance`."""
        stations = self.data.stations._replace(variance=variance)
        prior = dataclasses.replace(self.prior, noise=0 * self.prior.noise, position=0 * self.prior.position)
        if self._fast:
            return self._fast.solve(prior, stations, self.data.values)
        padded = stations.padded(self.data.values)
        if self._mixed:
            coefficients, status = _dense.solve_mixed(prior, self.drape, *padded)
            self._mixed = not np.any(status)
            self.facts["precision"] = "mixed" if self._mixed else "double"
            if not self._mixed:
                log.info("The system is too ill-conditioned for float32; solving in float64")
        if not self._mixed:
            coefficients, status = self._factored(prior, *padded)
        return np.array(coefficients)[: variance.size], np.array(status)

    def _factored(self, prior: Prior, stations: Stations, values: np.ndarray) -> tuple[Any, Any]:
        own = np.array_equal(errors(self.prior, self.data.stations), stations.variance[stations.live > 0])
        if self.drape or not own:
            return _dense.solve(prior, self.drape, stations, values)
        if self.upper is None:
            self.upper, self._status = _dense.factor(prior, stations)
        return _dense.substitute(self.upper, values), np.full(values.shape[1], self._status)

    def less(self, field: np.ndarray) -> "System":
        """The same system, for what a `field` leaves of the values."""
        other = copy.copy(self)
        other.data = Data(self.data.stations, self.data.values - field)
        return other

    def layers(self, coefficients: np.ndarray) -> Drape | None:
        """The draped layers, with the strengths that the `coefficients` give their sources."""
        return self.drape and _drape.fitted(self.drape, self.prior.kinds, self.data.stations, coefficients)

    def predict(self, coefficients: np.ndarray, at: Stations) -> np.ndarray:
        """What one column of `coefficients` gives for other readings of the same lines, with their errors."""
        field = field_at(self.prior, self.data, coefficients, self.layers(coefficients), at)
        return field + reading_errors(self.prior, self.data.stations, coefficients, at)


def solve(system: System, readings: Data, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their statuses."""
    if options.misfit is None:
        coefficients, _, status = _regularized(system, 1.0, options.regularizer)
        return coefficients, status
    return _averaged(system, readings, options).coefficients, np.zeros(1, np.int32)


def field_at(prior: Prior, data: Data, coefficients: Any, layers: Drape | None, at: Stations) -> Any:
    """What the rows `at` measure of the field, for one column of `coefficients`."""
    stations, values = data
    # The fast solver has compiled its sums for the stations as they are.
    padded, weights = (
        stations.padded(coefficients) if len(values) <= DENSE_LIMIT else (stations, coefficients)
    )
    sums = _sums.evaluate(Kernel(prior.flat, prior.kinds), at.points, padded.points, weights, beside=values)
    if layers:
        sums = sums + _drape.evaluate(layers, prior.kinds, None, at.points)
    return sums[:, 0] + constant(at) * prior.offset * (constant(stations) @ coefficients[:, 0])


def _regularized(system: System, alpha: float, regularizer: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients, the values that they give, and statuses, with the errors' variances times `alpha`."""
    (stations, values), prior = system.data, system.prior
    shift, scale = alpha * np.asarray(errors(prior, stations)), 1.0
    if regularizer == "cholesky":
        # On a unit diagonal, (D + βI) + (1 - β)(A - D) is (1 - β) A + 2βI.
        own = diagonal(prior, stations)
        ratio = np.median(shift / own)
        shift, scale = shift / np.median(shift) * ratio * own, 1 + ratio / 2
    coefficients, status = system.solve(shift)
    return scale * coefficients, scale * (values - shift[:, None] * coefficients), status


def _averaged(system: System, readings: Data, options: Options) -> _Trial:
    """Rescale solutions for several α, average those whose misfit is in range, and rescale again."""
    assert options.misfit is not None
    (least, most), observed = options.misfit, readings.values[:, 0]
    trials: dict[float, _Trial] = {}

    def rescaled(coefficients: np.ndarray, fitted: np.ndarray) -> _Trial:
        factor = observed @ fitted / (fitted @ fitted or 1.0)
        return _Trial(factor * coefficients, factor * fitted, rms(observed - factor * fitted))

    def attempt(exponent: float) -> bool:
        coefficients, fitted, status = _regularized(system, 10**exponent, options.regularizer)
        if not trials:
            require(status, "The fit")
        if status.any():
            return False
        if len(fitted) != observed.size:
            fitted = system.predict(coefficients, readings.stations)[:, None]
        trials[exponent] = rescaled(coefficients, fitted[:, 0])
        log.info("Trial %d: misfit %.4g", len(trials), trials[exponent].misfit)
        return True

    attempt(0.0)
    for share in (0.5, 0.3, 0.7):
        target, band = least + share * (most - least), 0.19 * (most - least)
        while len(trials) < 25 and all(abs(trial.misfit - target) > band for trial in trials.values()):
            exponent = _next_exponent(sorted(trials), [trials[key].misfit for key in sorted(trials)], target)
            if exponent in trials or abs(exponent) > 12 or not attempt(exponent):
                break
    if not (kept := [trial for trial in trials.values() if least <= trial.misfit <= most]):
        nearest = min((trial.misfit for trial in trials.values()), key=lambda misfit: abs(misfit - least))
        raise SolveError(
            f"No solution has an RMS misfit between {least:g} and {most:g}; the nearest is {nearest:.4g}. "
            "Widen the range, or leave it out to let the data choose."
        )
    mean = rescaled(*(np.mean(part, axis=0) for part in list(zip(*kept))[:2]))
    if mean.misfit < least:  # a mean fits better than its parts, so it can leave the range
        mean, kept = kept[0], kept[:1]
    system.facts["trials_averaged"] = len(kept)
    return mean


def _next_exponent(exponents: list[float], misfits: list[float], target: float) -> float:
    """Where the misfit, which rises with α, should meet the target."""
    above = int(np.searchsorted(np.maximum.accumulate(misfits), target))
    if above in (0, len(misfits)):
        return exponents[0] - 1 if above == 0 else exponents[-1] + 1
    share = np.log(target / misfits[above - 1]) / np.log(misfits[above] / misfits[above - 1])
    return float(exponents[above - 1] + np.clip(share, 0.1, 0.9) * (exponents[above] - exponents[above - 1]))


def control(system: System, mean: float, options: Options) -> dict[str, Any]:
    """RMS misfits without the fifth of the stations of least |value|, then without the worst tenth of those."""
    stations, values = system.data
    facts: dict[str, Any] = {}
    if values.shape[1] > 1 or len(system.prior.kinds) > 1 or len(values) < 10:
        raise InputError("Control points need one column of values, no gradients and at least 10 stations.")
    withheld = np.argsort(np.abs(values[:, 0] + mean), kind="stable")[: len(values) // 5]
    for name in ("I", "II"):
        log.info("Fitting without %d control points of type %s", withheld.size, name)
        kept = np.setdiff1d(np.arange(len(values)), withheld)
        data = system.data.take(kept)
        part = System(system.prior, system.drape, data, system.solver, options.precision)
        coefficients, status = solve(part, data, options)
        require(status, "The fit without control points")
        residuals = values[:, 0] - part.predict(coefficients, stations)
        facts |= {
            f"control_{name}_points": withheld.size,
            f"control_{name}_rms_fitted": rms(residuals[kept]),
            f"control_{name}_rms_withheld": rms(residuals[withheld]),
        }
        withheld = withheld[np.argsort(-np.abs(residuals[withheld]))[: max(withheld.size // 10, 1)]]
    return facts
