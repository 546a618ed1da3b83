"""Dense problems within bounds: a cheap guess at the active ones, then a primal active-set method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import State, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.cholesky import cholesky, cholesky_or_qr, damped_qr
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize.admm import admm
from jaxinv.minimize.bounded import blocked, first_bound
from jaxinv.regularize._problem import BoxFace, Minimum, Problem
from jaxinv_kernels.arrays import dot

_PIVOTED = 128  # unknowns up to which a tableau stays in the cache
_GROUP = 4  # tableaux that advance together on a CPU
_ADMM_STEPS = 100
_STALLS = 5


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
            A = lapack.qr_triangle(A)
        return cls(A, L, dot(A.T, A), dot(L.T, L), scale)

    def stack(self, alpha: Array) -> Array:
        """A matrix whose Gram matrix is the Hessian."""
        return jnp.vstack([self.A, jnp.sqrt(alpha) * self.L])

    def curvature(self, alpha: Array, v: Array) -> Array:
        """The Hessian times v."""
        return dot(self.AtA, v) + alpha * dot(self.LtL, v)

    def lengths(self, alpha: Array) -> Array:
        """The norms of the columns of `stack`."""
        return jnp.sqrt(jnp.diag(self.AtA) + alpha * jnp.diag(self.LtL))

    def rounding(self, problem: Problem, alpha: Array, x: Array) -> Array:
        """The rounding error in each entry of the gradient at the minimum on a face.

        The residual itself has a far larger error, but that is like a change of the data in their last digit. It
        does no harm if the gradient is updated along with the last correction of x, and not computed anew.
        """
        eps, lengths = epsilon(x), self.lengths(alpha)
        terms = norm(problem.target) + norm(lengths * x)
        return (
            eps * lengths * (4 * problem.stacked_norm(alpha, x) / problem.data.size**0.5 + 100 * eps * terms)
        )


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
        """A start near the minimum, on or beyond the bounds that seem to be active."""
        hessian, b = self.AtA + alpha * self.LtL, -problem.gradient(alpha, problem.zero)
        scale, (lower, upper) = safe_divide(1, jnp.sqrt(jnp.diag(hessian)), 1), problem.bounds
        scaled = scale[:, None] * hessian * scale, scale * b, lower / scale, upper / scale
        y = _by_pivoting(*scaled) if b.size <= _PIVOTED else _by_admm(*scaled)
        return jnp.nan_to_num(jnp.where(y <= scaled[2], lower, jnp.where(y >= scaled[3], upper, scale * y)))

    def solve(self, problem: Problem, alpha: Array, warm: Array) -> Minimum:
        x, status, firm = member_by_member(_active_set, self, problem, alpha, warm)
        return Minimum(x, BoxFace.of(x, *problem.bounds), status, firm)

    def firm_face(self, problem: Problem, minimum: Minimum) -> BoxFace:
        return BoxFace(minimum.face.at_lower & minimum.firm, minimum.face.at_upper & minimum.firm)

    def inverse(self, problem: Problem, alpha: Array, face: BoxFace, rhs: Array) -> Array:
        return face.project(lapack.cho_solve(self.triangle(alpha, face.free), face.project(rhs)))

    def triangle(self, alpha: Array, free: Array) -> Array:
        """A factor of the Hessian of the free unknowns: by Cholesky, or by QR where that loses too much."""
        identity = jnp.eye(free.size, dtype=alpha.dtype)
        matrix = jnp.where(free[:, None] & free, self.AtA + alpha * self.LtL, identity)
        return cholesky_or_qr(matrix, lambda: damped_qr(self.stack(alpha) * free, ~free))


class _FaceMinimum(NamedTuple):
    """The last minimum on a face that lay within the bounds."""

    x: Array
    free: Array
    firm: Array
    stalls: Array  # how often a release has moved x by no more than rounding


def _active_set(box: Box, problem: Problem, alpha: Array, start: Array) -> tuple[Array, Array, Array]:
    """Take Newton's step in the free unknowns, until the bounds that are held are the right ones.

    If the step stays within the bounds, release those whose multipliers have the wrong sign. Lawson and Hanson
    (1974) release the worst alone; this releases all within `release_share` of the worst, and that share shrinks
    whenever a step leaves the bounds. Such a step is projected back, and fixes the unknowns that it stops.
    """
    (lower, upper), lengths = problem.bounds, box.lengths(alpha)
    fractions = 0.25 ** jnp.arange(8, dtype=start.dtype)

    def step(state: State) -> State:
        x, (free, gradient, last, release_share) = state.x, state.memory
        upper_triangle = box.triangle(alpha, free)

        def newton(gradient: Array) -> Array:
            return -lapack.cho_solve(upper_triangle, jnp.where(free, gradient, 0)) * free

        direction = newton(gradient)
        left = problem.gradient(alpha, x + direction)
        correction = newton(left)  # refinement, from the true residual
        direction += correction
        point = x + direction

        def release_bounds() -> State:
            gradient = left + box.curvature(alpha, correction)
            gradient += box.curvature(alpha, newton(gradient))
            rounding = box.rounding(problem, alpha, point)
            held = ~free & blocked(point, gradient, lower, upper)
            release = ~free & ~held & (jnp.abs(gradient) > rounding)
            violation = jnp.where(release, safe_divide(jnp.abs(gradient), lengths), 0)
            stalls = last.stalls + (jnp.abs(point - last.x).max() <= 4 * jnp.abs(correction).max())
            done = ~release.any() | (free == last.free).all() | (stalls >= _STALLS)
            release &= violation >= (1 - release_share) * violation.max()
            firm = (held & (jnp.abs(gradient) > rounding)) | (lower == upper)
            reached = _FaceMinimum(point, free, firm, stalls)
            memory = (free | release, gradient, reached, jnp.minimum(2 * release_share, 1))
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
            memory = (free & ~stuck, problem.gradient(alpha, new), last, release_share / 4)
            return State(new, state.value, memory, first_status())

        return jax.lax.cond(((point >= lower) & (point <= upper)).all(), release_bounds, projected_search)

    x = jnp.clip(start, lower, upper)
    free = (x > lower) & (x < upper)
    none_yet = _FaceMinimum(x + jnp.inf, ~free, ~free, jnp.int32(0))
    memory = (free, problem.gradient(alpha, x), none_yet, jnp.ones_like(alpha))
    first = State(x, inner(x, x), memory, first_status(((lower > upper).any(), Status.INFEASIBLE)))
    run, (_, _, last, _) = iterate_with_memory(step, first, 30 * x.size + 100)
    return run.x, run.status, last.firm


def _by_admm(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Some ADMM steps on ``x·Hx/2 - b·x``. With one Hessian for a batch, a step is one matrix product."""

    def inverse(shift: Any) -> Array:
        return lapack.cho_solve(
            cholesky(hessian, shift, one_by_one=lapack.is_large(hessian))[0], jnp.eye(b.size, dtype=b.dtype)
        )

    # The best shift is near the geometric mean of the eigenvalues' mean (1) and their harmonic mean.
    shift = 1.5 * jnp.sqrt(b.size / jnp.trace(inverse(epsilon(b) ** 0.4)))
    resolvent = inverse(shift)
    start, clip = dot(b, resolvent), functools.partial(jnp.clip, min=lower, max=upper)
    return admm(clip, lambda x: start + dot(x, shift * resolvent), start, _ADMM_STEPS)


def _pivot(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Free or fix one unknown a step, as Lawson and Hanson (1974) do, by exchanges in a tableau.

    A step costs n² whatever the condition number. Every argument has a first axis of problems, which advance
    together; one that has finished stands still, and so needs no mask on its tableau.
    """
    x = jnp.clip(jnp.zeros_like(b), lower, upper)
    v = jax.vmap(dot)(hessian, x) - b
    unit = safe_divide(epsilon(b), jnp.abs(v).max(axis=1))  # makes every gain smaller than 1

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tableau, going = jax.vmap(_exchange)(state[0], lower, upper, unit)
        return tableau, going.any(), state[2] + 1

    first = _Tableau(hessian, jax.vmap(jnp.diag)(hessian), x, v, jnp.zeros(b.shape, bool))
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < 6 * b.shape[1]), step, (first, True, 0))[0].x


class _Tableau(NamedTuple):
    matrix: Array  # maps the gradient of the free unknowns and the values of the fixed ones to v
    pivots: Array  # its diagonal
    x: Array  # a feasible point
    v: Array  # at the minimum on the face: the values of the free unknowns, and the gradient of the others
    free: Array


def _exchange(tableau: _Tableau, lower: Array, upper: Array, unit: Array) -> tuple[_Tableau, Array]:
    matrix, pivots, x, v, free = tableau
    eps, wall = epsilon(x), jnp.clip(v, lower, upper)
    movable = ~free & jnp.where(v < 0, x < upper, x > lower) & (pivots > eps**0.75)
    # The first free unknown to meet a bound on the way to v comes first, then the fixed one that gains most.
    score = jnp.where(movable, (unit * v) ** 2 / pivots, 0)
    score = jnp.where(free & (wall != v), 1 + (wall - v) / (x - v), score)
    k, best = jnp.argmax(score), score.max()
    going, fixing = best > (100 * eps * eps) ** 2, best >= 1
    at = (jnp.arange(x.size) == k) & going
    moves = jnp.where(free, wall, 0) - v
    row, pivot, change, side = (a.at[k].get(mode="promise_in_bounds") for a in (matrix, pivots, moves, free))
    reciprocal = jnp.where(going, 1 / pivot, 0)
    x = jnp.where(at & free, wall, jnp.where(free, x + jnp.where(fixing, 2 - best, 1) * (v - x), x))
    # The matrix is symmetric, but for the sign of the entries between a free and a fixed unknown.
    column = jnp.where(at, 1, jnp.where(free == side, row, -row))
    v = jnp.where(at, jnp.where(free, 0, x), v) + change * reciprocal * column
    row = jnp.where(at, -1, row) * reciprocal
    keep = 1 - at.astype(x.dtype)
    matrix = keep[:, None] * keep * matrix - column[:, None] * row
    return _Tableau(matrix, keep * pivots - column * row, x, v, free ^ at), going


@jax.custom_batching.custom_vmap
def _by_pivoting(hessian: Array, b: Array, lower: Array, upper: Array) -> Array:
    return _pivot(hessian[None], b[None], lower[None], upper[None])[0]


@_by_pivoting.def_vmap
def _by_pivoting_batch(size: int, batched: list[bool], *problem: Array) -> tuple[Array, bool]:
    def in_groups(members: int) -> Array:
        def solve(rows: Array) -> Array:
            parts = zip(problem, batched)
            return _pivot(*(a[rows] if own else jnp.broadcast_to(a, (members, *a.shape)) for a, own in parts))

        rows = jnp.minimum(jnp.arange(size + -size % members), size - 1).reshape(-1, members)
        return jax.lax.map(solve, rows).reshape(rows.size, -1)[:size]

    few, whole = functools.partial(in_groups, min(size, _GROUP)), functools.partial(in_groups, size)
    return jax.lax.platform_dependent(cpu=few, default=whole), True
