"""Unconstrained problems in the basis that makes them diagonal: one factorization for all α and data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.cholesky import rank_tolerance
from jaxinv.linalg.vectors import inner, norm, safe_divide, safe_sqrt
from jaxinv.minimize.roots import Root
from jaxinv.regularize._problem import Minimum, Problem
from jaxinv.regularize.parameter import _rules
from jaxinv_kernels.arrays import dot


@pytree
class Modes:
    """Independent scalar problems, from an SVD or a Fourier transform. α is ``exp(t)``."""

    gain: Array  # the squared response of the operator; the largest is about 1
    stiffness: Any  # the squared response of the penalty
    power: Array  # the squared coefficients of the data less the prior's image
    outside: Any = 0.0  # the squared misfit that no mode can reach
    spare: Any = 0.0  # the number of data less the number of modes
    repeats: Any = 1.0  # how many modes each entry stands for
    prior_overlap: Any = None  # for each mode, the cross term of prior and solution in the norm of x
    prior_square: Any = 0.0
    coefficients: Array | None = None  # the roots of `power`, if at hand: sums of their squares are faster

    def point(self, t: Array) -> _rules.Point:
        """The misfit and the norm of the solution at t."""
        damped = jnp.exp(t) * self.stiffness
        response = 1 / (self.gain + damped)
        square = inner(self.power, self.stiffness * self.gain * response * response)
        if self.prior_overlap is not None:
            square += self.prior_square + 2 * inner(self.prior_overlap, response)
        if self.coefficients is None:
            misfit = inner(self.power, (damped * response) ** 2)
        else:
            misfit = inner(*[self.coefficients * damped / (self.gain + damped)] * 2)
        return _rules.Point(safe_sqrt(misfit + self.outside), safe_sqrt(square))

    def criterion(self, rule: str, t: Array) -> tuple[Array, Array]:
        damped = jnp.exp(t) * self.stiffness
        kept, lost = self.gain / (self.gain + damped), damped / (self.gain + damped)  # the filter factors
        misfit = inner(self.power, lost**2) + self.outside
        if rule == "gcv":
            return _rules.gcv(misfit, self.spare + (self.repeats * lost).sum())
        penalty = inner(self.power, lost * kept)
        decay = safe_divide(2 * inner(self.power, lost**2 * kept), penalty)
        return _rules.lcurve(safe_divide(penalty, misfit), decay)

    def heuristic_root(self, rule: str, step: float, *, together: bool) -> Root:
        """The t that GCV or the L-curve chooses, from samples `step` apart that are evaluated `together` or in turn."""
        low, high = span(self.gain)
        grid, tolerance = jnp.arange(low, high / 2, step, dtype=self.gain.dtype), epsilon(self.gain) ** 0.75
        return _rules.best_minimum(rule, lambda t: self.criterion(rule, t), grid, tolerance, together)


def span(like: Array) -> tuple[float, float]:
    """The range of t outside which a solution no longer changes."""
    return 2 * float(np.log(epsilon(like))), -float(np.log(epsilon(like)))


@pytree
class Spectrum:
    """The generalized SVD: ``A X = √scale U diag(singular)``, and the columns of ``L X`` are orthogonal."""

    U: Array
    singular: Array
    X: Array
    stiffness: Any  # the squared norms of those columns
    whitener: Array  # T with ``(T X)ᵀ T X = I``: a triangle, or one number
    scale: Array
    status: Array

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum":
        A, sound = problem.matrix(), jnp.asarray(True)
        if problem.penalty is None and problem.order == 0:
            T = jnp.sqrt(problem.spacing.prod())
        else:
            L = problem.penalty_matrix()
            # A little of A makes up for the null space that a user's penalty may have.
            stack = L if problem.penalty is None else jnp.vstack([L, A * safe_divide(norm(L), 8 * norm(A))])
            T = lapack.qr_triangle(jnp.pad(stack, ((0, max(0, A.shape[1] - len(stack))), (0, 0))))
            sound = (jnp.abs(jnp.diag(T)) > rank_tolerance(stack) * jnp.linalg.norm(stack, axis=0)).all()
            T = jnp.where(sound, T, jnp.eye(len(T), dtype=T.dtype))
        U, singular, Vt = lapack.svd(_divide(T, A.T, "T").T)
        X = _divide(T, Vt.T, "N")
        largest = jnp.where(singular[0] > 0, singular[0], 1)
        singular = jnp.where(singular > rank_tolerance(A) * largest, singular / largest, 0)
        stiffness = 1.0 if problem.penalty is None else (dot(L, X) ** 2).sum(axis=0)
        status = first_status((sound, Status.OK), otherwise=Status.SINGULAR)
        return cls(U, singular, X, stiffness, T, largest**2, status)

    def coefficients(self, problem: Problem) -> tuple[Array, Array]:
        """The data less the prior's image, and its coefficients in U."""
        rest = problem.target if problem.prior is None else -problem.residual(problem.prior)
        return rest, dot(rest, self.U)

    def modes(self, problem: Problem) -> Modes:
        """The diagonal form of `problem`. Its norm of x is ``√scale`` times the true one."""
        rest, beta = self.coefficients(problem)
        tall = self.U.shape[0] > self.U.shape[1]
        outside = ((rest - dot(beta, self.U.T)) ** 2).sum() if tall else 0.0
        overlap, square = None, 0.0
        if problem.prior is not None and problem.operator_error is not None:
            stiff = problem.stiffness(problem.prior)
            overlap = jnp.sqrt(self.scale) * dot(stiff, self.X) * self.singular * beta
            square = self.scale * inner(stiff, problem.prior)  # type: ignore[assignment]
        spare = problem.count - beta.size
        return Modes(self.singular**2, self.stiffness, beta**2, outside, spare, 1.0, overlap, square, beta)

    def solve(self, problem: Problem, alpha: Array, warm: Any = None) -> Minimum:
        filters = safe_divide(self.singular, self.singular**2 + alpha / self.scale * self.stiffness)
        x = dot(filters / jnp.sqrt(self.scale) * self.coefficients(problem)[1], self.X.T)
        return Minimum(x if problem.prior is None else x + problem.prior, None, self.status)

    def misfit(self, problem: Problem, alpha: Array) -> Array:
        """The misfit of `solve`, with no product by A."""
        relative = jnp.maximum(alpha / self.scale, epsilon(alpha) ** 2 / 1e4)
        return self.modes(problem).point(jnp.log(relative)).misfit

    def residual(self, problem: Problem, relative_alpha: Array) -> Array:
        rest, beta = self.coefficients(problem)
        kept = safe_divide(self.singular**2, self.singular**2 + relative_alpha * self.stiffness)
        return dot(self.U, kept * beta) - rest

    def inverse(self, problem: Problem, alpha: Array, face: Any, rhs: Array) -> Array:
        """Solve with the Hessian. At α = 0 this leaves out what the data do not see."""
        eigenvalues = self.scale * self.singular**2 + alpha * self.stiffness
        seen = dot(self.X, safe_divide(dot(rhs, self.X), eigenvalues))
        if self.X.shape[0] == self.X.shape[1]:
            return seen
        return seen + safe_divide(self.null_space_solve(rhs, True), alpha)

    def null_space_solve(self, rhs: Array, keep: Any) -> Array:
        """Solve with ``Lᵀ L`` in the directions that are orthogonal to the modes in `keep`."""
        V = (self.whitener * self.X if self.whitener.ndim == 0 else dot(self.whitener, self.X)) * keep
        white = _divide(self.whitener, rhs, "T")
        for _ in range(2):  # the second pass removes what rounding leaves, which 1/α would magnify
            white = white - dot(V, dot(white, V))
        return _divide(self.whitener, white, "N")

    def multipliers(self, problem: Problem) -> Array:
        """The limit of the residual over α as α falls to zero, within the range of A."""
        beta = self.coefficients(problem)[1]
        return -dot(self.U, safe_divide(beta * self.stiffness, self.scale * self.singular**2))


def _divide(T: Array, rhs: Array, trans: str) -> Array:
    return rhs / T if T.ndim == 0 else lapack.solve_upper(T, rhs, trans == "T")


def tabulated_start(function: Any, like: Array) -> tuple[Array, tuple[Array, Array]]:
    """A close start for the root of a rising function of t, and a point beside it, from a table.

    In a batch the table is one matrix product, which costs less than the steps that it saves.
    """
    grid = jnp.arange(round(0.45 * span(like)[0]), 5.0, dtype=like.dtype)
    values = jax.vmap(function)(grid)
    index = jnp.clip((values < 0).sum(), 2, grid.size - 2)
    before, left, right, after = jax.lax.dynamic_slice_in_dim(values, index - 2, 4)
    # Newton's method on the cubic through these four, from the root of the chord.
    quadratic, cubic = (before + right) / 2 - left, (after - before) / 6 + (left - right) / 2
    linear, share = right - left - quadratic - cubic, safe_divide(-left, right - left)
    for _ in range(2):
        value = left + share * (linear + share * (quadratic + share * cubic))
        slope = linear + share * (2 * quadratic + 3 * share * cubic)
        share = jnp.clip(share - safe_divide(value, slope), 1e-3, 1 - 1e-3)
    share = jnp.where(left >= 0, -2, jnp.where(right < 0, 3, share))
    nearer = (grid[index - 1], left), (grid[index], right)
    return grid[index - 1] + share, tree_where(share < 0.5, *nearer)
