"""Dense problems within bounds, by a primal active-set method with a projected line search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import State, first_status, iterate
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree
from jaxinv.core.status import Status
from jaxinv.linalg.cholesky import cho_solve, cholesky_or_qr, damped_qr
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize.bounded import blocked, first_bound
from jaxinv.regularize._problem import BoxFace, Minimum, Problem
from jaxinv.regularize.solvers._guess import first_guess
from jaxinv_kernels.arrays import dot


@pytree
class DenseSystem:
    """A and L as matrices, with their Gram matrices."""

    A: Array
    L: Array
    AtA: Array
    LtL: Array
    scale: Array

    @classmethod
    def of(cls, problem: Problem, scale: Array) -> Any:
        A, L = problem.matrix(), problem.penalty_matrix()
        if A.shape[0] > 2 * A.shape[1]:
            A = jnp.linalg.qr(A, mode="r")
        return cls(A, L, dot(A.T, A), dot(L.T, L), scale)

    def stack(self, alpha: Array) -> Array:
        """A matrix whose Gram matrix is the Hessian."""
        return jnp.vstack([self.A, jnp.sqrt(alpha) * self.L])


def member_by_member(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`; under vmap on a CPU, for one member after another.

    A batch takes every branch and runs as long as its slowest member, which pays only on a GPU.
    """
    in_turn = jax.custom_batching.sequential_vmap(function)
    return jax.lax.platform_dependent(*arguments, cpu=in_turn, default=function)


@pytree
class Box(DenseSystem):
    """The solver for bounds alone."""

    def guess(self, problem: Problem, alpha: Array) -> Array:
        """A start that has nearly the right unknowns on their bounds."""
        hessian = self.AtA + alpha * self.LtL
        return first_guess(hessian, -problem.gradient(alpha, problem.zero), *problem.bounds)

    def solve(self, problem: Problem, alpha: Array, warm: Array) -> Minimum:
        x, status = member_by_member(_active_set, self, problem, alpha, warm)
        return Minimum(x, BoxFace.of(x, *problem.bounds), status)

    def inverse(self, problem: Problem, alpha: Array, face: BoxFace, rhs: Array) -> Array:
        return face.project(cho_solve(self.triangle(alpha, face.free), face.project(rhs)))

    def triangle(self, alpha: Array, free: Array) -> Array:
        """A factor of the Hessian of the free unknowns: by Cholesky, or by QR where that loses too much."""
        identity = jnp.eye(free.size, dtype=alpha.dtype)
        matrix = jnp.where(free[:, None] & free, self.AtA + alpha * self.LtL, identity)
        return cholesky_or_qr(matrix, lambda: damped_qr(self.stack(alpha) * free, ~free))


def _active_set(box: Box, problem: Problem, alpha: Array, start: Array) -> tuple[Array, Array]:
    """Take Newton's step in the free unknowns, until the bounds that are held are the right ones.

    If the step stays within the bounds, release those whose multipliers have the wrong sign. Lawson and Hanson
    (1974) release the worst alone; this releases all within `release_share` of the worst, and that share shrinks
    whenever a step leaves the bounds. Such a step is projected back, and fixes the unknowns that it stops.
    """
    lower, upper = problem.bounds
    lengths = jnp.sqrt(jnp.diag(box.AtA) + alpha * jnp.diag(box.LtL))
    eps = epsilon(start)
    fractions = 0.25 ** jnp.arange(8, dtype=start.dtype)

    def step(state: State) -> State:
        x, (free, gradient, last_face, release_share) = state.x, state.memory
        upper_triangle = box.triangle(alpha, free)

        def newton(gradient: Array) -> Array:
            return -cho_solve(upper_triangle, jnp.where(free, gradient, 0)) * free

        direction = newton(gradient)
        direction += newton(problem.gradient(alpha, x + direction))  # refinement, from the true residual
        point = x + direction

        def release_bounds() -> State:
            gradient = problem.gradient(alpha, point)
            rounding = 4 * eps * (norm(problem.target) + norm(lengths * point))
            optimal = free | blocked(point, gradient, lower, upper)
            violation = jnp.where(optimal, 0, safe_divide(jnp.abs(gradient), lengths))
            done = (violation.max() <= rounding) | (free == last_face).all()
            release = (violation > rounding) & (violation >= (1 - release_share) * violation.max())
            memory = (free | release, gradient, free, jnp.minimum(2 * release_share, 1))
            return State(point, state.value, memory, first_status((done, Status.OK)))

        def projected_search() -> State:
            outward = ((x <= lower) & (direction < 0)) | ((x >= upper) & (direction > 0))
            corner = first_bound(x, direction, lower, upper)[1]
            trials = jnp.vstack([x, corner, jnp.clip(x + fractions[:, None] * direction, lower, upper)])
            moves = trials - x
            curvature = (dot(moves, box.A.T) ** 2).sum(1) + alpha * (dot(moves, box.LtL) * moves).sum(1)
            change = dot(moves, gradient) + curvature / 2
            # Staying put is progress only if it fixes an unknown.
            best = jnp.argmin(change.at[0].set(jnp.where(outward.any(), 0, jnp.inf)))
            new = trials[best]
            stuck = ((new <= lower) & (direction < 0)) | ((new >= upper) & (direction > 0))
            memory = (free & ~stuck, problem.gradient(alpha, new), last_face, release_share / 4)
            return State(new, state.value, memory, first_status())

        return jax.lax.cond(((point >= lower) & (point <= upper)).all(), release_bounds, projected_search)

    x = jnp.clip(start, lower, upper)
    free = (x > lower) & (x < upper)
    memory = (free, problem.gradient(alpha, x), ~free, jnp.ones_like(alpha))
    first = State(x, inner(x, x), memory, first_status(((lower > upper).any(), Status.INFEASIBLE)))
    run = iterate(step, first, 30 * x.size + 100, False)
    return run.x, run.status
