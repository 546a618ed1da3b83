"""Monotone, concave and convex solutions: an interior-point method, finished by a primal active-set method.

A face of a shape holds piecewise constant or piecewise linear functions. Its basis comes from those pieces, because
a factorization of the differences would lose n² times the rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.iteration import State, as_status, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.cholesky import damped_qr, rank_tolerance
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize.interior_point import quadratic_program
from jaxinv.regularize._problem import Minimum, Problem, varying
from jaxinv.regularize.solvers._box import DenseSystem, member_by_member
from jaxinv_kernels.arrays import dot

_NEAR = 0.2  # the change of log α up to which the last minimum is a better start than an interior point
_STALLS = 5

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
"""The order of the difference that each shape constrains, and its sign."""


def shape_rows(shapes: tuple[str, ...], n: int) -> np.ndarray:
    """G such that ``G x ≥ 0`` for the x with these shapes on a regular grid. The highest differences come first."""
    rows = {name: SHAPES[name][1] * np.diff(np.eye(n), SHAPES[name][0], axis=0) for name in shapes}
    for slope in {"increasing", "decreasing"} & set(shapes):
        for bend in {"concave", "convex"} & set(shapes):
            # The slope is monotone, so only its sign at one end needs saying.
            last = (slope == "increasing") == (bend == "concave")
            rows[slope] = rows[slope][-1:] if last else rows[slope][:1]
    return np.vstack([np.zeros((0, n)), *(rows[name] for name in sorted(rows, key=SHAPES.__getitem__)[::-1])])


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


class _Rows(NamedTuple):
    """``G x ≥ h``. The first rows are so many `differences` of this `order`; the others are bounds, or one slope."""

    G: Array
    h: Array
    order: int
    sign: int
    differences: int

    @classmethod
    def of(cls, problem: Problem) -> "_Rows":
        """Bounds that the shape implies become rows of zeros. They would make the multipliers ambiguous."""
        (G, h), (order, sign) = inequalities(problem), max(SHAPES[name] for name in problem.shapes)
        needed = [jnp.ones(len(shape_rows(problem.shapes, G.shape[1])), bool)]
        for side, bound in ((1, problem.lower), (-1, problem.upper)):
            if bound is not None:
                needed.append(~_implied(side * (problem.zero + bound), side, problem.shapes))
        keep = jnp.concatenate(needed)
        return cls(G * keep[:, None], h * keep, order, sign, G.shape[1] - order)

    def interpolation(self, active: Array) -> Array:
        """The matrix that keeps x at the knots, which the active differences leave, and fills in between them."""
        n, dtype = self.G.shape[1], self.G.dtype
        index, knots = (
            jnp.arange(n),
            jnp.pad(~active[: self.differences], (1, self.order - 1), constant_values=True),
        )
        left = jax.lax.cummax(jnp.where(knots, index, 0))
        if self.order == 1:
            return (index == left[:, None]).astype(dtype)
        right = jax.lax.cummin(jnp.where(knots, index, n), reverse=True)
        share = ((index - left).astype(dtype) / jnp.maximum(right - left, 1).astype(dtype))[:, None]
        return (index == left[:, None]) * (1 - share) + (index == right[:, None]) * share

    def face(self, active: Array, x: Array, alpha: Array) -> "Face":
        """The face of the `active` rows, with its point nearest to x."""
        pieces, others = self.interpolation(active), (self.G * active[:, None])[self.differences :]
        used = jnp.diag(pieces) > 0
        first = jnp.argsort(~used)
        basis = lapack.qr(pieces[:, first])[0] * used[first]
        x = dot(pieces, x)
        pseudo_inverse = jnp.zeros(others.T.shape, x.dtype)
        if len(others):
            # The unit rows mark the columns that are zero, so that no direction mixes with them.
            rows = jnp.vstack([dot(others, basis), jnp.diag(~used[first]).astype(x.dtype)])
            U, singular, Vt = lapack.svd(rows)
            binding, basis = singular > rank_tolerance(rows) / 4, dot(basis, Vt.T)
            pseudo_inverse = (
                dot(basis * safe_divide(binding, singular), U[: len(others)].T) * active[self.differences :]
            )
            basis *= ~binding
            x += dot(pseudo_inverse, (self.h - dot(self.G, x))[self.differences :])
        return Face(basis, jnp.pad(pseudo_inverse, ((0, 0), (self.differences, 0))), x, active, alpha)

    def releases(self, face: "Face") -> Array:
        """For each active row, the move that raises it by 1 and keeps the others. Its slope is the multiplier."""
        n, dtype = self.G.shape[1], self.G.dtype
        beyond = jnp.maximum(jnp.arange(n)[:, None] - jnp.arange(self.differences) - (self.order - 1), 0)
        ramps = self.sign * (beyond > 0 if self.order == 1 else beyond).astype(dtype)
        local = jnp.pad(
            ramps - dot(self.interpolation(face.active), ramps), ((0, 0), (0, len(self.G) - self.differences))
        )
        return (local - dot(dot(face.pseudo_inverse, self.G), local) + face.pseudo_inverse) * face.active


def _implied(floor: Array, side: int, shapes: tuple[str, ...]) -> Array:
    """Where ``side * x ≥ floor`` follows from the shapes and from that bound at other points."""
    implied = jnp.zeros(floor.size, bool)
    for order, sign in map(SHAPES.__getitem__, shapes):
        before = jnp.pad(jax.lax.cummax(floor)[:-1], (1, 0), constant_values=-jnp.inf)
        after = jnp.pad(jax.lax.cummax(floor, reverse=True)[1:], (0, 1), constant_values=-jnp.inf)
        if order == 1:
            return floor <= (before if sign == side else after)
        if sign != side:
            implied = (floor <= before) & (floor <= after)
    return implied


@pytree
class Face:
    """The active constraints as an orthonormal basis of the directions that keep them; other columns are zero."""

    basis: Array
    pseudo_inverse: Array  # how the face moves with h
    point: Array
    active: Array
    alpha: Array  # for which it was found

    def project(self, v: Array) -> Array:
        return dot(self.basis, dot(v, self.basis))

    def place(self, problem: Problem, x: Array) -> Array:
        shift = dot(self.pseudo_inverse, varying(inequalities(problem)[1]))
        return self.point + self.project(x - self.point) + shift


@pytree
class Polytope(DenseSystem):
    """The solver for shapes, with or without bounds."""

    def blank(self, problem: Problem) -> Minimum:
        """What `solve` starts from when nothing is known."""
        G, x = inequalities(problem)[0], problem.zero
        none = jnp.zeros(len(G), bool)
        return Minimum(x, Face(jnp.diag(x), 0 * G.T, x, none, x[0] + jnp.nan), as_status(Status.OK), none)

    def solve(self, problem: Problem, alpha: Array, last: Minimum) -> Minimum:
        return member_by_member(_minimize, self, problem, alpha, last)

    def firm_face(self, problem: Problem, minimum: Minimum) -> Face:
        return _Rows.of(problem).face(minimum.firm, minimum.x, minimum.face.alpha)

    def inverse(self, problem: Problem, alpha: Array, face: Face, rhs: Array) -> Array:
        return dot(face.basis, lapack.cho_solve(_triangle(self.stack(alpha), face), dot(rhs, face.basis)))


def _triangle(stack: Array, face: Face) -> Array:
    return damped_qr(dot(stack, face.basis), (face.basis == 0).all(axis=0))


def _minimize(system: Polytope, problem: Problem, alpha: Array, last: Minimum) -> Minimum:
    rows, triangle = _Rows.of(problem), lapack.qr_triangle(system.stack(alpha))
    x, active, status = jax.lax.cond(
        (jnp.abs(jnp.log(alpha / last.face.alpha)) < _NEAR) & (last.status == Status.OK),
        lambda: (last.x, last.face.active, last.status),
        lambda: quadratic_program(triangle, lambda x: problem.gradient(alpha, x), rows.G, rows.h),
    )
    eps, size = epsilon(x), jnp.abs(x).max()
    real, shaped = (rows.G != 0).any(axis=1), jnp.arange(len(rows.G)) < rows.differences
    # Of many x that fit exactly, the interior point is the smoothest.
    exact = (alpha == 0) & (status == Status.OK) & (norm(problem.residual(x)) <= 7e-11 * norm(problem.target))

    def step(state: State) -> State:
        """Go towards the minimum on the face. Add the first row in the way; or, once there, release some."""
        x, (_, active, _, reached, stalls) = state.x, state.memory
        face = rows.face(active, x, alpha)
        upper = _triangle(triangle, face)

        def newton(gradient: Array) -> Array:
            return -dot(face.basis, lapack.cho_solve(upper, dot(gradient, face.basis)))

        target = face.point + newton(problem.gradient(alpha, face.point))
        gradient = problem.gradient(alpha, target)
        correction = newton(gradient)
        target += correction
        gradient += system.curvature(alpha, correction)
        gradient += system.curvature(alpha, newton(gradient))

        slack, ahead = jnp.maximum(dot(rows.G, x) - rows.h, 0), dot(rows.G, target) - rows.h
        tolerance = jnp.where(shaped, 0, 30 * eps * jnp.maximum(size, jnp.abs(target).max()))
        unmet = active & ~shaped & (jnp.abs(ahead) > 10 * tolerance)  # active rows that contradict each other
        room = jnp.where(~active & (ahead < -tolerance), slack / (slack - ahead), jnp.inf)
        blocked = jnp.isfinite(room.min())
        stopping = jnp.arange(room.size) == jnp.argmin(jnp.where(room == room.min(), ahead, jnp.inf))

        releases = rows.releases(face)
        rounding = jnp.linalg.norm(system.rounding(problem, alpha, target)[:, None] * releases, axis=0)
        margin = jnp.where(active, safe_divide(dot(gradient, releases), rounding), jnp.inf)
        # Wrong multipliers come in runs of neighbours. Releasing the worst of each run is enough.
        beside = jnp.pad(margin, 1, constant_values=jnp.inf)
        release = (margin < -1) & (margin <= beside[:-2]) & (margin <= beside[2:])
        arrived = ~blocked & ~unmet.any()
        stalls += arrived & (jnp.abs(target - reached).max() <= 4 * jnp.abs(correction).max())
        done = exact | (arrived & (~release.any() | (stalls >= _STALLS)))
        new, following = tree_where(
            blocked, (x + room.min() * (target - x), active | stopping), (target, active & ~release)
        )
        new, following = tree_where(unmet.any(), (x, active & ~unmet), (new, following))
        memory = (face, following, active & (margin > 1), jnp.where(arrived, target, reached), stalls)
        return State(jnp.where(exact & ~arrived, x, new), norm(new), memory, first_status((done, Status.OK)))

    hopeless = first_status((status == Status.INFEASIBLE, Status.INFEASIBLE))
    first = State(x, norm(x), (last.face, active & real, active, x + jnp.inf, jnp.int32(0)), hopeless)
    run, (face, _, firm, _, _) = iterate_with_memory(step, first, 5 * x.size + 100)
    x = jnp.clip(run.x, *problem.bounds)
    return Minimum(x, Face(face.basis, face.pseudo_inverse, x, face.active, alpha), run.status, firm)
