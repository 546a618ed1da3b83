"""The fit without its matrix: CG with a gridded or a multipole product, preconditioned by a sparse inverse factor."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import log
from jaxinv.core.memory import check_memory
from jaxinv.core.programs import program
from jaxinv.core.status import Status
from jaxinv.core.threads import together
from jaxinv.fields.covariance import _drape, _gridded, _sums
from jaxinv.fields.covariance._prior import Kernel, Prior, Stations, constant, diagonal, errors
from jaxinv.fields.lines._errors import line_errors
from jaxinv.fields.solvers._preconditioner import Preconditioner, build_preconditioner, layout
from jaxinv.linalg.cg import CGState, cg_advance
from jaxinv.linalg.vectors import rms

_BYTES = 3500  # for each station
_RESIDUAL, _PRODUCT, _MISFIT = 0.02, 0.05, 0.5  # the usual `Tolerances`
_STEPS = 500


class Tolerances(NamedTuple):
    """All are RMS, over the noise."""

    residual: float  # of the equations, at which the iteration stops
    product: float  # the error of a product with the solution
    misfit: float  # what the solution is expected to leave of the values, which sets its size


def memory(count: int) -> float:
    """Bytes at the peak of a solve."""
    return 2e8 + _BYTES * count


def check(count: int) -> None:
    check_memory(memory(count), f"A fit of {count:,} stations", "Average or thin the stations.")


@program
def _other_terms(prior: Prior, stations: Stations, weights: Array) -> Array:
    """All of the product but the layers': the constant, and the errors of the lines and the stations."""
    ones, shared = constant(stations), line_errors(prior, stations, weights)
    return errors(prior, stations) * weights + shared + prior.offset * ones * (ones * weights).sum()


def by_trees(kernel: Kernel, parts: Any, weights: Array) -> Array:
    return _sums.fast(kernel, parts, weights, weights.size)


_by_lattice = program(_gridded.Product.__call__, "fft")


class Layers(NamedTuple):
    """The layers' covariance matrix, as products."""

    flat: Partial
    draped: list[Any]

    def terms(self, prior: Prior, stations: Stations, weights: Array) -> list[Array]:
        """Their sum is the whole matrix of the system times `weights`."""
        draped = [_drape.product(self.draped, weights)] if self.draped else []
        return [self.flat(weights), *draped, _other_terms(prior, stations, weights)]


@program
def _advance(state: CGState, terms: list[Any], precondition: Preconditioner) -> tuple[Array, ...]:
    return tuple(cg_advance(state, sum(terms[1:], terms[0]), precondition)[0])


class Solver:
    """Solves for one survey and one set of planes, with any values and any errors.

    `index` is the stations' `layout`, if that is known.
    """

    def __init__(
        self,
        prior: Prior,
        drape: _drape.Drape | None,
        stations: Stations,
        index: np.ndarray | None = None,
        tolerances: Tolerances | None = None,
    ) -> None:
        check(stations.east.size)
        self._kernel, self._stations, self._drape = Kernel(prior.flat, prior.kinds), stations, drape
        self._index = layout(stations) if index is None else index
        self._goal, self._allowed, self._misfit = tolerances or (_RESIDUAL, _PRODUCT, _MISFIT)
        self._finer: Iterator[Layers] = iter(())
        self._layers: Any = None
        self._noise = np.zeros(0)  # for which the preconditioner was built
        self.facts: dict[str, Any] = {"iterations": 0}

    def _draped(self, tolerance: float) -> list[Any]:
        return _drape.plan(self._drape, self._kernel.kinds, self._stations, tolerance) if self._drape else []

    def _trees(self, tolerance: float) -> Layers:
        points = self._stations.points
        flat = Partial(by_trees, self._kernel, _sums.plan(self._kernel, points, points, tolerance))
        return Layers(flat, self._draped(tolerance))

    def _products(self, prior: Prior, stations: Stations) -> Iterator[Layers]:
        """Ever more accurate ones: on lattices where these are quicker, and then by multipoles."""
        kernel, points = jax.tree.map(np.asarray, (self._kernel, self._stations.points))
        noise = np.sqrt(np.asarray(errors(prior, stations)))
        some = np.arange(0, noise.size, noise.size // 1000 + 1)
        # The multipoles' error goes as their tolerance times (signal / noise)².
        tolerances = _sums.tolerances(
            self._allowed / (40 * np.median(diagonal(prior, stations.take(some)) / noise[some] ** 2))
        )
        designs = _sums.designs(kernel, points, points, self._misfit / noise, self._allowed * noise)
        for design, tolerance in zip(designs, tolerances):
            self.facts |= {"product": "gridded", "tolerance": design.tolerance}
            yield Layers(
                Partial(_by_lattice, _gridded.product(kernel, design, points)), self._draped(tolerance)
            )
        for tolerance in tolerances:
            self.facts |= {"product": "multipole", "tolerance": tolerance}
            yield self._trees(tolerance)

    def prepare(self, prior: Prior, stations: Stations) -> None:
        """Build what a `solve` with these errors still lacks. That takes all cores, and the iteration does not."""
        noise = np.sqrt(np.asarray(errors(prior, stations)))

        def preconditioner() -> None:
            if not np.array_equal(noise, self._noise):
                self._noise, self._precondition = noise, build_preconditioner(prior, stations, self._index)

        def product() -> None:
            if self._layers is None:
                self._finer = self._products(prior, stations)
                self._layers = next(self._finer)

        together(preconditioner, product)

    def solve(self, prior: Prior, stations: Stations, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of each column of `values`, and a status for each."""
        self.prepare(prior, stations)
        (prior, stations), noise = jax.device_put((prior, stations)), self._noise
        results = [self._column(prior, stations, self._precondition, noise, column) for column in values.T]
        return np.stack([x for x, _ in results], axis=1), np.array([status for _, status in results])

    def _column(
        self, prior: Prior, stations: Stations, precondition: Preconditioner, noise: np.ndarray, b: np.ndarray
    ) -> tuple[Any, Status]:
        x = zero = np.zeros_like(b)
        while True:
            terms = functools.partial(self._layers.terms, prior, stations)
            residual = b - np.sum(terms(x), axis=0) if x.any() else b
            # A step of no length only preconditions the residual, so starting needs no program of its own.
            idle = CGState(*jax.device_put((x, residual, zero, zero[0], zero[0])))
            state = CGState(*_advance(idle, [idle.direction] * (2 + bool(self._drape)), precondition))
            state, status = self._iterate(terms, precondition, state, noise)
            x = np.asarray(state.x)
            if status == Status.NOT_FINITE:
                return x, Status.SINGULAR
            largest, points = int(np.abs(x).argmax()), self._stations.points
            rows, exact, _ = _sums.sample(self._kernel, points, points, x[:, None], largest)
            if self._drape:
                exact = exact + _drape.sampled(
                    self._layers.draped, self._drape, self._stations, state.x, largest
                )
            true = b[rows] - np.asarray(_other_terms(prior, stations, state.x))[rows] - exact[:, 0]
            self.facts["product_error"] = rms((true - np.asarray(state.residual)[rows]) / noise[rows])
            if status != Status.SINGULAR and self.facts["product_error"] <= self._allowed:
                return x, status
            if (finer := next(self._finer, None)) is None:
                return x, Status.SINGULAR
            log.info(
                "The fast product erred by %.2g of the noise; going on with a finer one",
                self.facts["product_error"],
            )
            self._layers, x = finer, zero if status == Status.SINGULAR else x

    def _iterate(
        self, terms: Any, precondition: Preconditioner, state: CGState, noise: np.ndarray
    ) -> tuple[CGState, Status]:
        history: list[tuple[float, float]] = []
        shown = time.monotonic()
        for step in range(1, _STEPS + 1):
            scaled = np.asarray(state.residual) / noise
            residual, now = max(rms(scaled), np.abs(scaled).max() / 20), time.monotonic()
            self.facts["residual"] = rms(scaled)
            if not np.isfinite(residual) or (step > 1 and float(state.curvature) <= 0):
                return state, Status.SINGULAR if np.isfinite(residual) else Status.NOT_FINITE
            if residual <= self._goal:
                return state, Status.OK
            history.append((now, np.log(residual)))
            if now > shown + 2 and step > 3:
                then, earlier = history[step // 2 - 1]
                rate = max(earlier - np.log(residual), 0.1) / (now - then)
                left = np.log(residual / self._goal) / rate
                log.info(f"Step {step}: residual {residual:.3g} of the noise, about {left:.0f} s left")
                shown = now
            state = CGState(*_advance(state, terms(state.direction), precondition))
            self.facts["iterations"] += 1
        return state, Status.NOT_CONVERGED
