"""Monotone, concave and convex solutions: an interior-point method, finished on the face that it finds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, stop_gradient
from jaxinv.linalg.cholesky import cho_solve, damped_qr, rank_tolerance
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize.interior_point import quadratic_program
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


@pytree
class Face:
    """The active constraints as a basis of the directions that keep them; other columns are zero."""

    basis: Array
    pseudo_inverse: Array  # of the active rows of G
    point: Array

    def project(self, v: Array) -> Array:
        return dot(self.basis, dot(v, self.basis))

    def place(self, problem: Problem, x: Array) -> Array:
        shift = dot(self.pseudo_inverse, varying(inequalities(problem)[1]))
        return self.point + self.project(x - self.point) + shift


@pytree
class Polytope(DenseSystem):
    """The solver for shapes, with or without bounds."""

    def solve(self, problem: Problem, alpha: Array, warm: Any) -> Minimum:
        """The face is only the mask of active rows until `finish`."""
        triangle = jnp.linalg.qr(self.stack(alpha), mode="r")
        G, h = inequalities(problem)
        return Minimum(*quadratic_program(triangle, lambda x: problem.gradient(alpha, x), G, h))

    def finish(self, problem: Problem, alpha: Array, rough: Minimum) -> Minimum:
        """Solve exactly on the active constraints, and keep that answer unless it is worse."""
        G, h = inequalities(problem)
        rows = jnp.pad(G * rough.face[:, None], ((0, max(0, G.shape[1] - len(G))), (0, 0)))
        U, singular, Vt = jnp.linalg.svd(rows, full_matrices=False)
        binding = singular > rank_tolerance(rows)
        pseudo_inverse = dot(Vt.T * safe_divide(binding, singular), U[: len(G)].T) * rough.face
        face = Face(Vt.T * ~binding, pseudo_inverse, rough.x)
        x = rough.x + dot(pseudo_inverse, h - dot(G, rough.x))
        triangle = self._triangle(alpha, face)
        for _ in range(2):
            x -= dot(face.basis, cho_solve(triangle, dot(problem.gradient(alpha, x), face.basis)))

        def objective(x: Array) -> Array:
            return jnp.hypot(norm(problem.residual(x)), jnp.sqrt(alpha) * problem.size(x - problem.origin))

        tolerance = epsilon(x) ** 0.75
        feasible = (dot(G, x) - h >= -tolerance * jnp.abs(rough.x).max()).all()
        better = feasible & (objective(x) <= objective(rough.x) + tolerance * norm(problem.target))
        x = stop_gradient(jnp.clip(jnp.where(better, x, rough.x), *problem.bounds))
        return Minimum(x, Face(face.basis, pseudo_inverse, x), rough.status)

    def inverse(self, problem: Problem, alpha: Array, face: Face, rhs: Array) -> Array:
        return dot(face.basis, cho_solve(self._triangle(alpha, face), dot(rhs, face.basis)))

    def _triangle(self, alpha: Array, face: Face) -> Array:
        return damped_qr(dot(self.stack(alpha), face.basis), (face.basis == 0).all(axis=0))
