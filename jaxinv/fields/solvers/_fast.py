"""The fit without its matrix: CG with a fast multipole product, preconditioned by a sparse inverse factor."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import log
from jaxinv.core.memory import check_memory
from jaxinv.core.status import Status
from jaxinv.fields.covariance import _drape, _sums
from jaxinv.fields.covariance._prior import Kernel, Prior, Stations, constant, diagonal, errors
from jaxinv.fields.lines._errors import line_errors
from jaxinv.fields.solvers._preconditioner import Preconditioner, build_preconditioner, layout
from jaxinv.linalg.cg import CGState, cg_advance, cg_init
from jaxinv.linalg.vectors import rms
from jaxinv.minimize import linear_cg

_BYTES = 3500  # for each station
_RESIDUAL, _PRODUCT = 0.02, 0.05  # RMS of the equations' residual and of the product's error, over the noise
_STEPS = 500


def memory(count: int) -> float:
    """Bytes at the peak of a solve."""
    return 2e8 + _BYTES * count


def check(count: int) -> None:
    check_memory(memory(count), f"A fit of {count:,} stations", "Average or thin the stations.")


@jax.jit
def _other_terms(prior: Prior, stations: Stations, weights: Array) -> Array:
    """All of the product but the layers': the constant, and the errors of the lines and the stations."""
    ones, shared = constant(stations), line_errors(prior, stations, weights)
    return errors(prior, stations) * weights + shared + prior.offset * ones * (ones * weights).sum()


def _apply(prior: Prior, stations: Stations, parts: Any, weights: Array) -> Array:
    layers = _sums.fast(Kernel(prior.flat, prior.kinds), parts[0], weights, weights.size)
    return layers + _drape.product(parts[1], weights) + _other_terms(prior, stations, weights)


@jax.jit
def _advance(state: CGState, product: Array, precondition: Preconditioner) -> CGState:
    return cg_advance(state, product, precondition)[0]


class Solver:
    """Solves for one survey and one set of planes, with any values and any errors."""

    def __init__(self, prior: Prior, drape: _drape.Drape | None, stations: Stations) -> None:
        check(stations.east.size)
        self._kernel, self._stations, self._drape = Kernel(prior.flat, prior.kinds), stations, drape
        self._index = layout(stations)
        self._tolerances: list[float] = []
        self._parts: Any = None
        self.facts: dict[str, Any] = {"iterations": 0}

    def _plan(self, tolerance: float) -> Any:
        """The trees of the flat planes, and those of the draped layers."""
        kernel, stations, drape = self._kernel, self._stations, self._drape
        draped = _drape.plan(drape, kernel.kinds, stations, tolerance) if drape else []
        return _sums.plan(kernel, stations.points, stations.points, tolerance), draped

    def _refine(self) -> None:
        self._parts = None  # frees the old trees first
        self.facts["tolerance"] = self._tolerances.pop(0)
        self._parts = self._plan(self.facts["tolerance"])

    def traceable(self, prior: Prior, stations: Stations, values: Array) -> tuple[Array, Array]:
        """`solve` with derivatives in the values. Nothing adapts, so its tolerances are strict."""
        apply = Partial(_apply, prior, stations, self._plan(_sums.STRICT))
        precondition = Partial(Preconditioner.__call__, build_preconditioner(prior, stations, self._index))
        results = jax.lax.map(
            lambda b: linear_cg(apply, b, preconditioner=precondition, rtol=1e-8, max_steps=_STEPS), values.T
        )
        return results.x.T, results.status

    def solve(self, prior: Prior, stations: Stations, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of each column of `values`, and a status for each."""
        precondition = build_preconditioner(prior, stations, self._index)
        if self._parts is None:  # the product's error goes as the tolerance times (signal / noise)²
            some = stations.take(np.arange(0, len(values), len(values) // 1000 + 1))
            ratio = np.median(diagonal(prior, some) / np.asarray(errors(prior, some)))
            self._tolerances = _sums.tolerances(_PRODUCT / (40 * ratio))
            self._refine()
        prior, stations = jax.device_put((prior, stations))
        results = [self._column(prior, stations, precondition, column) for column in values.T]
        return np.stack([x for x, _ in results], axis=1), np.array([status for _, status in results])

    def _column(
        self, prior: Prior, stations: Stations, precondition: Preconditioner, b: np.ndarray
    ) -> tuple[Any, Status]:
        noise = np.sqrt(np.asarray(errors(prior, stations)))
        x = None
        while True:
            apply = Partial(_apply, prior, stations, self._parts)
            state = cg_init(apply, jnp.asarray(b), x, precondition)
            state, status = self._iterate(apply, precondition, state, noise)
            if status == Status.NOT_FINITE:
                return np.asarray(state.x), Status.SINGULAR
            x = state.x
            largest = int(np.abs(x).argmax())
            points = self._stations.points
            rows, exact, _ = _sums.sample(self._kernel, points, points, x[:, None], largest)
            if self._drape:
                exact = exact + _drape.sampled(self._parts[1], self._drape, self._stations, x, largest)
            true = b[rows] - np.asarray(_other_terms(prior, stations, x))[rows] - exact[:, 0]
            self.facts["product_error"] = rms((true - np.asarray(state.residual)[rows]) / noise[rows])
            if status != Status.SINGULAR and self.facts["product_error"] <= _PRODUCT:
                return np.asarray(x), status
            if not self._tolerances:
                return np.asarray(x), Status.SINGULAR
            self._refine()
            x = None if status == Status.SINGULAR else x

    def _iterate(
        self, apply: Any, precondition: Preconditioner, state: CGState, noise: np.ndarray
    ) -> tuple[CGState, Status]:
        history: list[tuple[float, float]] = []
        shown = time.monotonic()
        for step in range(1, _STEPS + 1):
            scaled = np.asarray(state.residual) / noise
            residual, now = max(rms(scaled), np.abs(scaled).max() / 20), time.monotonic()
            self.facts["residual"] = rms(scaled)
            if not np.isfinite(residual) or state.curvature <= 0:
                return state, Status.SINGULAR if np.isfinite(residual) else Status.NOT_FINITE
            if residual <= _RESIDUAL:
                return state, Status.OK
            history.append((now, np.log(residual)))
            if now > shown + 2 and step > 3:
                then, earlier = history[step // 2 - 1]
                rate = max(earlier - np.log(residual), 0.1) / (now - then)
                left = np.log(residual / _RESIDUAL) / rate
                log.info(f"Step {step}: residual {residual:.3g} of the noise, about {left:.0f} s left")
                shown = now
            state = _advance(state, apply(state.direction), precondition)
            self.facts["iterations"] += 1
        return state, Status.NOT_CONVERGED
