"""Monotone, concave and convex solutions: an interior-point method, finished on the face that it finds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.iteration import State, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.cholesky import cho_solve, damped_qr, rank_tolerance
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.regularize._problem import Minimum, Problem, varying
from jaxinv.regularize.solvers._box import DenseSystem
from jaxinv_kernels.arrays import dot

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
"""The order of the difference that each shape constrains, and its sign."""


def shape_rows(shapes: tuple[str, ...], n: int) -> np.ndarray:
    """G such that ``G x ≥ 0`` for the x with these shapes on a regular grid."""
    rows = {name: SHAPES[name][1] * np.diff(np.eye(n), SHAPES[name][0], axis=0) for name in shapes}
    for slope in {"increasing", "decreasing"} & set(shapes):
        for bend in {"concave", "convex"} & set(shapes):
            # The slope is monotone, so only its sign at one end needs saying.
            last = (slope == "increasing") == (bend == "concave")
            rows[slope] = rows[slope][-1:] if last else rows[slope][:1]
    return np.vstack([np.zeros((0, n)), *rows.values()])


def inequalities(problem: Problem) -> tuple[Array, Array]:
    """G and h of ``G x ≥ h``. An infinite bound leaves a row of zeros with h = 0."""
    n, dtype = problem.zero.size, problem.data.dtype
    G = [jnp.asarray(shape_rows(problem.shapes, n), dtype)]
    h = [jnp.zeros(len(G[0]), dtype)]
    for sign, bound in ((1, problem.lower), (-1, problem.upper)):
        if bound is not None:
            real = jnp.isfinite(problem.zero + bound)
            G.append(sign * jnp.diag(real.astype(dtype)))
            h.append(jnp.where(real, sign * bound, 0))
    return jnp.vstack(G), jnp.concatenate(h)


def longest_step(*pairs: tuple[Array, Array]) -> Array:
    """The longest step that keeps positive vectors, each paired with its direction, from turning negative.

    It divides by the vectors, never by the directions: XLA may round a direction once for a test of its sign
    and again, to zero, for the quotient.
    """
    fastest = jnp.stack([(-move / value).max() for value, move in pairs]).max()
    return 1 / jnp.maximum(fastest, epsilon(fastest))


@pytree
class Face:
    """The active constraints as a basis of the directions that keep them; other columns are zero."""

    basis: Array
    lift: Array  # the pseudo-inverse of the active rows of G
    point: Array

    def project(self, v: Array) -> Array:
        return dot(self.basis, dot(v, self.basis))

    def place(self, problem: Problem, x: Array) -> Array:
        return self.point + self.project(x - self.point) + dot(self.lift, varying(inequalities(problem)[1]))


@pytree
class Polytope(DenseSystem):
    def solve(self, problem: Problem, alpha: Array, warm: Any) -> Minimum:
        """The face is only the mask of active rows until `finish`."""
        G, h = inequalities(problem)
        real = (G != 0).any(axis=1)
        triangle = jnp.linalg.qr(self.stack(alpha), mode="r")
        curvature = inner(triangle, triangle)
        # The units in which x and the multipliers are about 1.
        reach = norm(problem.gradient(alpha, problem.zero))
        unit = jnp.maximum(safe_divide(reach, curvature) / G.shape[1] ** 0.5, jnp.max(h, initial=0))
        unit = jnp.where(unit > 0, unit, 1)
        force = unit * jnp.where(curvature > 0, curvature, 1) / G.shape[1]
        eps, idle = epsilon(alpha), jnp.zeros(G.shape[1], bool)
        h = jnp.where(real, h, -unit)

        def step(state: State) -> State:
            x, (slack, dual, _) = state.x, state.memory
            upper = damped_qr(jnp.vstack([triangle, jnp.sqrt(dual / slack)[:, None] * G]), idle)
            unbalanced = problem.gradient(alpha, x) - dot(dual, G)
            unmet = dot(G, x) - h - slack

            def newton(centring: Array) -> tuple[Array, Array, Array]:
                move = cho_solve(upper, dot((centring - dual * unmet) / slack, G) - unbalanced)
                slack_move = dot(G, move) + unmet
                return move, slack_move, (centring - dual * slack_move) / slack

            # Mehrotra's predictor and corrector.
            gap = (slack * dual).mean()
            _, ds, dd = newton(-slack * dual)
            length = jnp.minimum(1, longest_step((slack, ds), (dual, dd)))
            hope = ((slack + length * ds) * (dual + length * dd)).mean() / gap
            dx, ds, dd = newton(jnp.maximum(hope**3, 1e-4) * gap - slack * dual - length * ds * dd)
            length = jnp.minimum(1, 0.99 * longest_step((slack, ds), (dual, dd)))
            x, active = x + length * dx, ds / slack < dd / dual
            slack, dual = slack + length * ds, dual + length * dd
            size = jnp.maximum(jnp.abs(x).max(), unit)
            met = jnp.abs(unmet).max() <= eps**0.75 * size
            still = (jnp.abs(dx).max() <= eps**0.7 * size) & (gap <= eps**0.7 * size * force)
            status = first_status(
                (met & (still | (gap <= eps**1.5 * size * force)), Status.OK),
                (~met & (dual.max() * eps**0.75 > force * size / unit), Status.INFEASIBLE),
            )
            return State(x, gap, (slack, dual, active), status)

        slack = jnp.maximum(-h, unit)
        first = State(problem.zero, unit * force, (slack, unit * force / slack, ~real))
        run, memory = iterate_with_memory(step, first, 100)
        return Minimum(run.x, memory[2] & real, run.status)

    def finish(self, problem: Problem, alpha: Array, fit: Minimum) -> Minimum:
        """Solve exactly on the active constraints, and keep that answer unless it is worse."""
        G, h = inequalities(problem)
        rows = jnp.pad(G * fit.face[:, None], ((0, max(0, G.shape[1] - len(G))), (0, 0)))
        U, singular, Vt = jnp.linalg.svd(rows, full_matrices=False)
        binding = singular > rank_tolerance(rows)
        lift = dot(Vt.T * safe_divide(binding, singular), U[: len(G)].T) * fit.face
        face = Face(Vt.T * ~binding, lift, fit.x)
        x = fit.x + dot(lift, h - dot(G, fit.x))
        triangle = self._triangle(alpha, face)
        for _ in range(2):
            x -= dot(face.basis, cho_solve(triangle, dot(problem.gradient(alpha, x), face.basis)))

        def objective(x: Array) -> Array:
            return jnp.hypot(norm(problem.residual(x)), jnp.sqrt(alpha) * problem.size(x - problem.origin))

        slop = epsilon(x) ** 0.75
        feasible = (dot(G, x) - h >= -slop * jnp.abs(fit.x).max()).all()
        better = feasible & (objective(x) <= objective(fit.x) + slop * norm(problem.target))
        x = stop_gradient(jnp.clip(jnp.where(better, x, fit.x), *problem.bounds))
        return Minimum(x, Face(face.basis, lift, x), fit.status)

    def inverse(self, problem: Problem, alpha: Array, face: Face, rhs: Array) -> Array:
        return dot(face.basis, cho_solve(self._triangle(alpha, face), dot(rhs, face.basis)))

    def _triangle(self, alpha: Array, face: Face) -> Array:
        return damped_qr(dot(self.stack(alpha), face.basis), (face.basis == 0).all(axis=0))
