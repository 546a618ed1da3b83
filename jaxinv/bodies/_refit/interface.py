"""Occam's inversion for an interface as compiled code, with implicit derivatives.

The relief m minimizes ‖L m‖² within its bounds, among those whose weighted residuals r have ‖r‖² = N. With J the
Jacobian of r, the cells that are off the bounds then have Jᵀ r + α LᵀL m = 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.bodies._refit.precision import rounding, tolerance
from jaxinv.bodies.components import gravity_scale
from jaxinv.core.iteration import first_status
from jaxinv.core.pytrees import pytree, static, stop_gradient, stop_gradient_unless, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.vectors import inner, norm
from jaxinv.minimize.bounded import blocked
from jaxinv.regularize import tikhonov
from jaxinv_kernels.arrays import dot, in_blocks
from jaxinv_kernels.prisms import Prism

_SMOOTH = 4.0  # cells over which the relief is smooth
_MAX_STEPS = 25


@pytree
class Relief:
    """What an `Interface` keeps of its making. Heights count from the level, and places from the site's centre."""

    points: Any
    sides: Any  # west, east, south and north of each cell
    lowest: Any
    highest: Any
    scale: Any  # of the site
    heights: Any
    grid: tuple[int, int] = static()


def smoothness(grid: tuple[int, int]) -> np.ndarray:
    """A square matrix L such that ‖L relief‖² holds smallness and smoothness."""
    north, east = (np.diff(np.eye(count), axis=0) for count in grid)
    rough = np.kron(north.T @ north, np.eye(grid[1])) + np.kron(np.eye(grid[0]), east.T @ east)
    return np.linalg.cholesky(np.eye(len(rough)) + _SMOOTH**2 * rough).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cells(order: int, relief: Relief, heights: Array) -> Array:
    """g_z of each cell (columns) at each station, for unit density, differentiated `order` times in its height."""

    def block(part: Array) -> Array:
        def column(bottom: Array, top: Array) -> Array:
            return Prism(list(part.T[..., None]), [*relief.sides, bottom, top]).derivative((2,))

        if order == 0:  # from the level, not from a deep base, whose field would swamp it in float32
            return jnp.sign(heights) * column(jnp.minimum(heights, 0), jnp.maximum(heights, 0))
        field: Any = functools.partial(column, heights - relief.scale)
        for _ in range(order):
            field = functools.partial(lambda f, top: jax.jvp(f, (top,), (jnp.ones_like(top),))[1], field)
        return field(heights)

    return gravity_scale((2,)) * in_blocks(block, relief.points.T, 64, recompute=False)


@_cells.defjvp
def _cells_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _cells(order, *primals), _cells(order + 1, *primals) * tangents[1]


class Problem(NamedTuple):
    relief: Relief
    penalty: Any
    data: Any  # over their standard errors
    gain: Any  # the contrast over the standard error of each datum

    def residuals(self, heights: Array) -> Array:
        return self.gain * _cells(0, self.relief, heights).sum(1) - self.data

    def slopes(self, heights: Array, order: int = 1) -> Array:
        return self.gain[:, None] * _cells(order, self.relief, heights)

    def optimality(self, heights: Array, alpha: Array, boost: Any = 0) -> Array:
        """The gradient of the Lagrangian in the heights and in `boost`, which adds to the weight of the data."""
        residuals = self.residuals(heights)
        pull = (1 + boost) * dot(residuals, self.slopes(heights))
        gradient = pull + alpha * dot(dot(self.penalty, heights), self.penalty)
        return jnp.append(gradient, (inner(residuals, residuals) - len(residuals)) / 2)

    def whitening(self, heights: Array, alpha: Array, free: Any) -> Array:
        """W such that W Wᵀ is the inverse of the Gauss-Newton Hessian of the `free` cells; 1 for the others."""
        stack = jnp.vstack([self.slopes(heights), jnp.sqrt(alpha) * self.penalty])
        if free is not None:
            stack = jnp.vstack([stack * free, jnp.diag(~free)])
        return lapack.solve_upper(lapack.qr_triangle(stack), jnp.eye(len(heights), dtype=heights.dtype))

    def newton(self, heights: Array, alpha: Array, free: Array, rhs: Array) -> tuple[Array, Array]:
        """Solve with the Jacobian of `optimality`. Returns the solution, and its length in standard errors."""
        white, residuals = self.whitening(heights, alpha, free), self.residuals(heights)
        # A cell's field depends on its own height alone, so the rest of the true Hessian is diagonal.
        bend = free * dot(residuals, self.slopes(heights, 2))
        hessian = jnp.eye(len(white), dtype=white.dtype) + dot(white.T * bend, white)
        border = dot(free * dot(residuals, self.slopes(heights)), white)
        matrix = jnp.block([[hessian, border[:, None]], [jnp.append(border, 0)]])
        solution = lapack.solve(matrix, jnp.append(dot(rhs[:-1], white), rhs[-1]))
        return jnp.append(dot(white, solution[:-1]), solution[-1]), norm(solution)


@jax.jit
def solve(relief: Relief, penalty: Array, values: Array, sigma: Array, contrast: Array) -> tuple[Array, ...]:
    """From the `relief` to the fit of finite `values`: heights, errors, predicted data, χ² / N, α and status."""

    def posed(values: Array, sigma: Array, contrast: Array) -> Problem:
        return Problem(relief, penalty, values / sigma, contrast / sigma)

    fixed = stop_gradient(posed(values, sigma, contrast))
    flat = inner(fixed.data, fixed.data) <= len(values)
    heights, alpha, free, converged = _polish(fixed, *_occam(fixed, flat))
    heights = jnp.where(flat, 0, jnp.where(converged, heights, relief.heights))
    alpha, free = jnp.where(converged, alpha, 1 / relief.scale**2), free & converged
    moving = posed(*stop_gradient_unless(converged, (values, sigma, contrast)))
    point = implicit(_condition, _inverse, jnp.append(heights, 0), (moving, heights, alpha, free))
    point = stop_gradient_unless(converged, point)
    heights, alpha, problem = point[:-1], alpha / (1 + point[-1]), posed(values, sigma, contrast)
    error = jnp.linalg.norm(problem.whitening(heights, alpha, None), axis=1)
    predicted = contrast * _cells(0, relief, heights).sum(1)
    misfit = (((predicted - values) / sigma) ** 2).mean()
    status = first_status((flat, Status.NO_ROOT), (converged, Status.OK), otherwise=Status.NOT_CONVERGED)
    return heights, error, predicted, misfit, jnp.where(flat, jnp.inf, alpha), status


def _condition(point: Array, parameters: tuple[Problem, Array, Array, Array]) -> Array:
    problem, _, alpha, free = parameters
    free, still = jnp.append(free, free.any()), lax.stop_gradient(point)
    moved = jnp.where(free, point, still)
    return jnp.where(free, problem.optimality(moved[:-1], alpha, moved[-1]), point - still)


def _inverse(_: Any, rhs: Array, parameters: tuple[Problem, Array, Array, Array]) -> Array:
    problem, heights, alpha, free = parameters
    return jnp.where(free.any(), problem.newton(heights, alpha, free, rhs)[0], rhs)


def _occam(problem: Problem, skip: Array) -> tuple[Array, Array, Any]:
    """The iteration of `fit_interface`: heights, α, and whether they are close enough for Newton's method."""
    relief, noise = problem.relief, len(problem.data) ** 0.5
    shares = np.array([0.1, 0.5, 0.9], problem.data.dtype)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        heights, residuals, alpha, stage, _, count = state
        slopes, misfit = problem.slopes(heights), norm(residuals)
        # The target misfit falls in stages, and a stage that fails is tried again with a milder one.
        target = jnp.maximum(noise, jnp.asarray(shares)[stage] * misfit)
        options = {"penalty": problem.penalty, "upper": relief.highest, "guess": (heights, None)}
        solution = tikhonov(slopes, dot(slopes, heights) - residuals, noise=target, **options)
        goal = jnp.clip(solution.x, relief.lowest, relief.highest)

        def halve(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            length = trial[0] / 2
            moved = goal - (1 - length) * (goal - heights)
            return length, moved, problem.residuals(moved)

        def better(trial: tuple[Any, ...]) -> Array:
            return norm(trial[2]) < jnp.maximum(misfit, 1.1 * noise)

        first = jnp.full_like(misfit, 2), heights, jnp.full_like(residuals, jnp.inf)
        trial = lax.while_loop(lambda trial: ~better(trial) & (trial[0] > 2**-5), halve, first)
        good, (_, moved, left) = (solution.status == Status.OK) & better(trial), trial
        close = (jnp.abs(norm(left) / noise - 1) < 0.005) & (norm(moved - heights) < 0.01 * norm(moved))
        kept = tree_where(good, (moved, left, solution.alpha), (heights, residuals, alpha))
        return *kept, jnp.where(good, 0, stage + 1), good & close, count + 1

    def running(state: tuple[Any, ...]) -> Array:
        stage, close, count = state[3:]
        return ~skip & ~close & (stage < len(shares)) & (count < 2 * _MAX_STEPS)

    zero, start = jnp.int32(0), relief.heights
    first = start, problem.residuals(start), jnp.ones((), start.dtype), zero, False, zero
    heights, _, alpha, _, close, _ = lax.while_loop(running, step, first)
    return heights, alpha, close


def _polish(problem: Problem, heights: Array, alpha: Array, close: Array) -> tuple[Array, ...]:
    """Newton's method on the optimality conditions: heights, α, the free cells, and whether it converged."""
    bounds, blur = (problem.relief.lowest, problem.relief.highest), rounding(problem.data)
    goal = tolerance(heights) - blur

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        heights, alpha, _, before, _, count = state
        gradient = problem.optimality(heights, alpha)
        free = ~blocked(heights, gradient[:-1], *bounds)
        move, length = problem.newton(heights, alpha, free, -gradient * jnp.append(free, True))
        heights, alpha = jnp.clip(heights + move[:-1], *bounds), alpha / (1 + jnp.clip(move[-1], -0.5, 1))
        done = (length <= goal) & ((length**2 <= blur) | (length > before / 2))
        return heights, alpha, free, length, done | jnp.isnan(length), count + 1

    first = heights, alpha, jnp.ones(len(heights), bool), jnp.full_like(alpha, jnp.inf), ~close, jnp.int32(0)
    heights, alpha, free, length, *_ = lax.while_loop(lambda s: ~s[4] & (s[5] < _MAX_STEPS), step, first)
    return heights, alpha, free, length <= goal
