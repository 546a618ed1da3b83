"""A hybrid Lanczos method: solves (K + α) λ = data, and chooses α on the projected problem.

Unlike the textbook method, it recycles its subspace over a run of similar data, extends
it from the residual, and restarts thickly when it is full. If K is a matrix, the new vectors come from
shift-and-invert, and else from a preconditioner if there is one.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.minimize.roots import ABOVE, BELOW, Root
from jaxinv.regularize.parameter._choice import search_modes
from jaxinv.regularize.parameter._rules import excess
from jaxinv.regularize.solvers._spectrum import Modes
from jaxinv_kernels.arrays import bucket, pad

_TOLERANCE = 0.02  # on the residual of the system, as a fraction of the misfit
_MOST_VECTORS = 1200
_MOST_PRODUCTS = 5000  # in one solve
_PLAIN_PRODUCTS = 20  # before a preconditioner is worth its making


class ParameterChoice(NamedTuple):
    """How α is chosen: by the discrepancy principle, unless it is fixed."""

    noise: float  # the norm of the misfit to reach
    alpha: float | None  # or a fixed α
    precision: float  # of the products with K


class HybridLanczos:
    """The recycled subspace of a symmetric positive semi-definite K, given as a matrix or as a function.

    With `complete`, a matrix is diagonalized at once, which pays if many solves follow. `precondition` is
    roughly (K + α)⁻¹ times a vector, as a function of both.
    """

    def __init__(
        self,
        K: Callable | np.ndarray,
        size: int,
        choice: ParameterChoice,
        complete: bool = False,
        precondition: Callable[[np.ndarray, float], np.ndarray] | None = None,
    ) -> None:
        self._precondition = precondition
        self._apply = K if callable(K) else K.__matmul__
        self._choice, self._used, self._first_size, self.products = choice, 0, 0, 0
        self.image = np.zeros(size)  # K λ for the last solution
        self._ritz_values = np.zeros(0)
        self._matrix, self._factor, self._shift = None if callable(K) else K, None, np.inf
        if not callable(K) and (complete or size <= 100):
            with serial_blas():
                self._ritz_values, vectors = np.linalg.eigh(K)
            self._basis, self._images, self._used = vectors.T, self._ritz_values[:, None] * vectors.T, size
            self._ritz_vectors = None
        else:
            capacity = min(size, _MOST_VECTORS)
            self._basis, self._images = np.zeros((capacity, size)), np.zeros((capacity, size))
            self._projected, self._ritz_vectors = np.zeros((capacity, capacity)), np.zeros((0, 0))

    def solve(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        """λ, α and a status. α is infinite if λ = 0 already fits the data."""
        with serial_blas():
            return self._solve(data)

    def damped(self, vectors: Sequence[np.ndarray], alpha: float) -> list[np.ndarray]:
        """λ for each of the vectors at a large α, which needs no factorization. Later solves reuse the subspace."""
        kept = self._choice, self._matrix
        self._choice, self._matrix = self._choice._replace(alpha=alpha), None
        found = []
        for vector in vectors:
            found.append(self.solve(vector)[0])
            self._first_size = 0
        self._choice, self._matrix = kept
        return found

    def _solve(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        if self._choice.alpha is None and np.linalg.norm(data) <= self._choice.noise:
            self.image = np.zeros_like(data)
            return np.zeros_like(data), np.inf, Status.OK
        start, residual, coefficients = self.products, data, np.zeros_like(data)
        while True:
            if self._used:
                coefficients, alpha, status = self._solve_projected(data)
                residual = data - self.image - min(alpha, 1e300) * coefficients
                settled = np.linalg.norm(residual) <= _TOLERANCE * np.linalg.norm(data - self.image)
                if settled or self._used == len(data):
                    self._first_size = self._first_size or self._used
                    return coefficients, alpha, status
                if self.products - start >= _MOST_PRODUCTS:
                    return coefficients, alpha, Status.NOT_CONVERGED
            room = min(len(self._basis), 2 * self._first_size + 100) if self._first_size else len(self._basis)
            if self._used >= room:
                self._restart(room // 2, coefficients)
            steps = max(2, (self.products - start) // 4) if self._first_size else max(10, self._used // 5)
            if self._matrix is not None and self._used:
                steps = 4
                self._factorize(alpha)
                residual = self._invert(residual)
            elif self._precondition and self.products >= _PLAIN_PRODUCTS and np.isfinite(alpha):
                steps, residual = 1, self._precondition(residual, alpha)
            if not self._extend(residual, min(steps, room - self._used)):
                break
        return (coefficients, alpha, status) if self._used else (coefficients, np.nan, Status.NOT_FINITE)

    def _solve_projected(self, data: np.ndarray) -> tuple[np.ndarray, float, Status]:
        basis = self._basis[: self._used]
        parts = basis @ data if self._ritz_vectors is None else (basis @ data) @ self._ritz_vectors
        alpha, status = self._choose_alpha(parts)
        parts = parts / (np.maximum(self._ritz_values, 0) + alpha)
        parts = parts if self._ritz_vectors is None else self._ritz_vectors @ parts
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
        self._rayleigh_ritz(first)
        return self._used - first

    def _restart(self, keep: int, coefficients: np.ndarray) -> None:
        """Thick restart: keep the leading Ritz vectors and the present solution."""
        used = self._used
        assert self._ritz_vectors is not None  # a complete basis never shrinks
        kept = np.column_stack([self._ritz_vectors[:, -keep:], self._basis[:used] @ coefficients])
        mix = np.linalg.qr(kept)[0].T
        self._used = len(mix)
        for rows in (self._basis, self._images):
            rows[: len(mix)] = mix @ rows[:used]
        self._rayleigh_ritz(0)

    def _rayleigh_ritz(self, first: int) -> None:
        used = self._used
        self._projected[first:used, :used] = self._images[first:used] @ self._basis[:used].T
        self._ritz_values, self._ritz_vectors = np.linalg.eigh(self._projected[:used, :used], UPLO="L")

    def _choose_alpha(self, parts: np.ndarray) -> tuple[float, Status]:
        """α by the discrepancy principle, for data with these coefficients in the Ritz vectors."""
        if self._choice.alpha is not None:
            return self._choice.alpha, Status.OK
        largest, size = self._ritz_values.max(), max(_MOST_VECTORS, bucket(len(parts)))
        if not largest > 0:
            return 1.0, Status.SINGULAR
        gains, power = pad((np.maximum(self._ritz_values / largest, 0), parts**2), size, fill=0)
        root = jax.device_get(_discrepancy(gains, power, self._choice.noise))
        if root.status == ABOVE:
            return np.inf, Status.OK
        if root.status == BELOW or root.t < np.log(self._choice.precision):
            return largest * self._choice.precision, Status.NO_ROOT
        return float(largest * np.exp(root.t)), Status(int(root.status))


@jax.jit
def _discrepancy(gains: jax.Array, power: jax.Array, noise: jax.Array) -> Root:
    modes, one = Modes(gains, 1.0, power), jnp.ones_like(gains[0])
    return search_modes(modes, one, lambda _, point: excess(point.misfit, noise), table=False)
