"""Solves (K + α) λ = data for a run of similar data, in one subspace that grows as they need it."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from jaxinv.core.status import Status
from jaxinv.linalg.threads import serial_blas
from jaxinv.minimize.roots import ABOVE, BELOW, Root
from jaxinv.regularize.parameter._choice import search_modes
from jaxinv.regularize.parameter._rules import excess
from jaxinv.regularize.solvers._spectrum import Modes
from jaxinv_kernels.arrays import bucket

_TOLERANCE = 0.02  # on the residual of the system, as a fraction of the misfit
_MOST_VECTORS = 1200
_MOST_PRODUCTS = 5000  # in one solve


class Rule(NamedTuple):
    noise: float  # the norm of the misfit to reach
    alpha: float | None  # or a fixed α
    precision: float  # of the products with K


class Krylov:
    """A Galerkin method for a symmetric positive semi-definite K, given as a matrix or as a function.

    With `complete`, a matrix is diagonalized at once, which pays if many solves follow.
    """

    def __init__(
        self,
        K: Callable[[np.ndarray], np.ndarray] | np.ndarray,
        size: int,
        rule: Rule,
        complete: bool = False,
    ) -> None:
        self._apply = K if callable(K) else K.__matmul__
        self._rule, self._used, self._first, self.products = rule, 0, 0, 0
        self.image = np.zeros(size)  # K λ for the last solution
        self._values = np.zeros(0)
        self._matrix, self._factor, self._shift = None if callable(K) else K, None, np.inf
        if not callable(K) and (complete or size <= 100):
            with serial_blas():
                self._values, vectors = np.linalg.eigh(K)
            self._basis, self._images, self._used = vectors.T, self._values[:, None] * vectors.T, size
            self._vectors = None
        else:
            capacity = min(size, _MOST_VECTORS)
            self._basis, self._images = np.zeros((capacity, size)), np.zeros((capacity, size))
            self._projected, self._vectors = np.zeros((capacity, capacity)), np.zeros((0, 0))

    def solve(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        """λ, α and a status. α is infinite if λ = 0 already fits the data."""
        with serial_blas():
            return self._solve(data)

    def _solve(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        if self._rule.alpha is None and np.linalg.norm(data) <= self._rule.noise:
            self.image = np.zeros_like(data)
            return np.zeros_like(data), np.inf, Status.OK
        start, residual, dual = self.products, data, np.zeros_like(data)
        while True:
            if self._used:
                dual, alpha, status = self._solve_within(data)
                residual = data - self.image - min(alpha, 1e300) * dual
                settled = np.linalg.norm(residual) <= _TOLERANCE * np.linalg.norm(data - self.image)
                if settled or self._used == len(data):
                    self._first = self._first or self._used
                    return dual, alpha, status
                if self.products - start >= _MOST_PRODUCTS:
                    return dual, alpha, Status.NOT_CONVERGED
            room = min(len(self._basis), 2 * self._first + 100) if self._first else len(self._basis)
            if self._used >= room:
                self._shrink(room // 2, dual)
            steps = max(2, (self.products - start) // 4) if self._first else max(10, self._used // 5)
            if self._matrix is not None and self._used:
                steps = 4
                self._factorize(alpha)
                residual = self._invert(residual)
            if not self._extend(residual, min(steps, room - self._used)):
                return (dual, alpha, status) if self._used else (dual, np.nan, Status.NOT_FINITE)

    def _solve_within(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        basis = self._basis[: self._used]
        parts = basis @ data if self._vectors is None else (basis @ data) @ self._vectors
        alpha, status = self._choose(parts)
        parts = parts / (np.maximum(self._values, 0) + alpha)
        parts = parts if self._vectors is None else self._vectors @ parts
        self.image = parts @ self._images[: self._used]
        return parts @ basis, alpha, status

    def _factorize(self, alpha: float) -> None:
        """Keep a Cholesky factor of K + shift with the shift near α. Its inverse gives better directions."""
        if self._shift / 100 < alpha < self._shift * 100:
            return
        # Early estimates of α are too large, and rounding may have left K slightly indefinite.
        self._shift, self._factor = alpha / 10, None
        for shift in self._shift * np.array([1, 1e2, 1e4]):
            shifted = np.array(self._matrix)
            shifted[np.diag_indices(len(shifted))] += shift
            with contextlib.suppress(np.linalg.LinAlgError):
                self._factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)[0]
                return

    def _invert(self, vector: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return vector
        return dtrsv(self._factor, dtrsv(self._factor, vector, lower=1), lower=1, trans=1)

    def _extend(self, vector: np.ndarray, steps: int) -> int:
        """Add Lanczos vectors that start from `vector`, and return how many."""
        first = self._used
        for k in range(first, first + steps):
            size = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (self._basis[:k] @ vector) @ self._basis[:k]
            if not np.linalg.norm(vector) > 1e-12 * size:
                break
            self._basis[k] = vector / np.linalg.norm(vector)
            self._images[k] = self._apply(self._basis[k])
            vector = self._images[k] if self._factor is None else self._invert(self._basis[k])
            self._used, self.products = k + 1, self.products + 1
        self._diagonalize(first)
        return self._used - first

    def _shrink(self, keep: int, dual: np.ndarray) -> None:
        """Keep the leading Ritz vectors and the present solution."""
        used = self._used
        assert self._vectors is not None  # a complete basis never shrinks
        mix = np.linalg.qr(np.column_stack([self._vectors[:, -keep:], self._basis[:used] @ dual]))[0].T
        self._used = len(mix)
        self._basis[: len(mix)], self._images[: len(mix)] = (
            mix @ self._basis[:used],
            mix @ self._images[:used],
        )
        self._diagonalize(0)

    def _diagonalize(self, first: int) -> None:
        used = self._used
        self._projected[first:used, :used] = self._images[first:used] @ self._basis[:used].T
        self._values, self._vectors = np.linalg.eigh(self._projected[:used, :used], UPLO="L")

    def _choose(self, parts: np.ndarray) -> tuple[float, Status]:
        """α by the discrepancy principle, for data with these coefficients in the Ritz vectors."""
        if self._rule.alpha is not None:
            return self._rule.alpha, Status.OK
        largest, padding = self._values.max(), (0, max(_MOST_VECTORS, bucket(len(parts))) - len(parts))
        if not largest > 0:
            return 1.0, Status.SINGULAR
        gains = np.pad(np.maximum(self._values / largest, 0), padding)
        root = jax.device_get(_discrepancy(gains, np.pad(parts**2, padding), self._rule.noise))
        if root.status == ABOVE:
            return np.inf, Status.OK
        if root.status == BELOW or root.t < np.log(self._rule.precision):
            return largest * self._rule.precision, Status.NO_ROOT
        return float(largest * np.exp(root.t)), Status(int(root.status))


@jax.jit
def _discrepancy(gains: jax.Array, power: jax.Array, noise: jax.Array) -> Root:
    modes = Modes(gains, 1.0, power)
    return search_modes(
        modes, jnp.ones_like(gains[0]), lambda _, point: excess(point.misfit, noise), table=False
    )
