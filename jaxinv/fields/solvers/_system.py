"""One survey's linear system, behind either solver."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.errors import log
from jaxinv.core.memory import memory_limit
from jaxinv.fields.covariance._prior import Data, Prior
from jaxinv.fields.solvers import _dense, _fast

DENSE_LIMIT = 8192


def choose_solver(solver: str, count: int) -> str:
    """Settle "auto", and refuse a job that would not fit in memory."""
    if solver == "auto":
        room = _dense.memory(count) <= max(memory_limit(), _fast.memory(count))
        solver = "dense" if count <= DENSE_LIMIT and room else "fast"
    (_dense if solver == "dense" else _fast).check(count)
    return solver


class System:
    """Solves for the coefficients, as often as needed with other errors."""

    def __init__(self, prior: Prior, data: Data, solver: str, precision: str) -> None:
        self.prior, self.data, self.solver = prior, data, solver
        self._mixed = precision == "mixed"
        self._fast = _fast.Solver(prior, data.stations) if solver == "fast" else None
        self.facts: dict[str, Any] = self._fast.facts if self._fast else {}
        self.facts["precision"] = "double"
        if self._mixed and self._fast:
            log.info("The fast solver already keeps its factors in float32; its sums need float64")

    def solve(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and statuses when each station's whole error has this `variance`."""
        stations = self.data.stations._replace(variance=variance)
        prior = dataclasses.replace(self.prior, noise=0 * self.prior.noise, position=0 * self.prior.position)
        if self._fast:
            return self._fast.solve(prior, stations, self.data.values)
        padded = stations.padded(self.data.values)
        if self._mixed:
            coefficients, status = _dense.solve_mixed(prior, *padded)
            self._mixed = not np.any(status)
            self.facts["precision"] = "mixed" if self._mixed else "double"
            if not self._mixed:
                log.info("The system is too ill-conditioned for float32; solving in float64")
        if not self._mixed:
            coefficients, status = _dense.solve(prior, *padded)
        return np.array(coefficients)[: variance.size], np.array(status)
