"""Primal-dual interior-point methods for small dense problems, by the predictor and corrector of Mehrotra (1992).

Throughout, s holds the slacks of the constraints and z their Lagrange multipliers. Both stay inside a cone
while their product falls to zero. Nothing here has derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import State, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.linalg import lapack
from jaxinv.linalg.cholesky import cholesky_or_qr, damped_qr
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv_kernels.arrays import dot

_Move = tuple[Array, Array, Array]  # the changes of the unknowns, of s and of z


def longest_step(*pairs: tuple[Array, Array]) -> Array:
    """The longest step that keeps positive vectors, each paired with its direction, from turning negative.

    It divides by the vectors, never by the directions: XLA may round a direction once for a test of its sign
    and again, to zero, for the quotient.
    """
    fastest = jnp.stack([(-move / value).max() for value, move in pairs]).max()
    return 1 / jnp.maximum(fastest, epsilon(fastest))


class _Cone(NamedTuple):
    """Vectors whose first `p` entries are positive, and whose others, if any, lie in a second-order cone."""

    p: int
    least_centring: float  # a step aims at no less than this share of the present duality gap
    boundary_share: float  # and goes no further than this share of the way to the boundary

    def identity(self, like: Array) -> Array:
        """The vector by which `product` changes nothing."""
        return (jnp.arange(like.size) <= self.p).astype(like.dtype)

    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product, which is the ordinary one on the positive entries."""
        if (p := self.p) == u.size:
            return u * v
        tail = u[p] * v[p + 1 :] + v[p] * u[p + 1 :]
        return jnp.concatenate([u[:p] * v[:p], inner(u[p:], v[p:])[None], tail])

    def limits(self, u: Array, move: Array) -> list[tuple[Array, Array]]:
        """The pairs for `longest_step` that keep u inside along `move`."""
        if (p := self.p) == u.size:
            return [(u, move)]
        size = _lorentz(u[p:])
        turned = _boost(u[p:] / size, move[p:] / size, -1)
        return [(u[:p], move[:p]), (jnp.ones_like(size), turned[0] - norm(turned[1:]))]

    def mehrotra(self, newton: Callable[[Array], _Move], s: Array, z: Array) -> tuple[Array, _Move]:
        """The length and direction of a step. ``newton(target)`` is Newton's step towards ``s∘z = target``.

        The predictor aims at zero. The further it gets, the less the corrector pulls towards the central path.
        """

        def length(ds: Array, dz: Array, share: float) -> Array:
            return jnp.minimum(1, share * longest_step(*self.limits(s, ds), *self.limits(z, dz)))

        gap, identity = inner(s, z), self.identity(s)
        _, ds, dz = newton(jnp.zeros_like(s))
        reach = length(ds, dz, 1)
        # The share of the gap that the predictor leaves, and the weight of its second-order term. With a
        # second-order cone, the first pair makes some runs stall.
        left = inner(s + reach * ds, z + reach * dz) / gap
        left, weight = (left, reach) if self.p == s.size else (1 - reach, 1)
        centring = jnp.maximum(left**3, self.least_centring) * gap / identity.sum()
        dx, ds, dz = newton(centring * identity - weight * self.product(ds, dz))
        return length(ds, dz, self.boundary_share), (dx, ds, dz)


def quadratic_program(triangle: Array, gradient: Linear, G: Array, h: Array) -> tuple[Array, Array, Array]:
    """Minimize a convex quadratic subject to ``G x ≥ h``.

    Args:
        triangle: R, such that ``Rᵀ R`` is the Hessian.
        gradient: The gradient as a function of x, which the caller can evaluate more accurately than R does.
        G, h: The constraints. A row of zeros in G stands for no constraint.

    Returns:
        The minimum, a mask of the active constraints, and a status.
    """
    n, eps, cone = G.shape[1], epsilon(G), _Cone(len(G), 1e-4, 0.99)
    real, zero, curvature = (G != 0).any(axis=1), jnp.zeros(n, G.dtype), inner(triangle, triangle)
    # The units in which x and the multipliers are about 1.
    unit = jnp.maximum(safe_divide(norm(gradient(zero)), curvature) / n**0.5, jnp.max(h, initial=0))
    unit = jnp.where(unit > 0, unit, 1)
    z_unit = unit * jnp.where(curvature > 0, curvature, 1) / n
    h = jnp.where(real, h, -unit)

    def step(state: State) -> State:
        x, (s, z, _) = state.x, state.memory
        upper = damped_qr(jnp.vstack([triangle, jnp.sqrt(z / s)[:, None] * G]), jnp.zeros(n, bool))
        primal_residual, dual_residual, gap = dot(G, x) - h - s, gradient(x) - dot(z, G), (s * z).mean()

        def newton(target: Array) -> _Move:
            dx = lapack.cho_solve(upper, dot((target - s * z - z * primal_residual) / s, G) - dual_residual)
            ds = dot(G, dx) + primal_residual
            return dx, ds, (target - s * z - z * ds) / s

        length, (dx, ds, dz) = cone.mehrotra(newton, s, z)
        active = ds / s < dz / z  # the indicator of Tapia: the slack falls faster than its multiplier
        x, s, z = x + length * dx, s + length * ds, z + length * dz
        size = jnp.maximum(jnp.abs(x).max(), unit)
        feasible = jnp.abs(primal_residual).max() <= eps**0.75 * size
        settled = (jnp.abs(dx).max() <= eps**0.7 * size) & (gap <= eps**0.7 * size * z_unit)
        status = first_status(
            (feasible & (settled | (gap <= eps**1.5 * size * z_unit)), Status.OK),
            (~feasible & (z.max() * eps**0.75 > z_unit * size / unit), Status.INFEASIBLE),
        )
        return State(x, gap, (s, z, active), status)

    s = jnp.maximum(-h, unit)
    run, memory = iterate_with_memory(step, State(zero, unit * z_unit, (s, unit * z_unit / s, ~real)), 100)
    return run.x, memory[2] & real, run.status


class ConeProgram(NamedTuple):
    """The constraints ``G y ≥ h`` and ``‖A y - b‖ ≤ 1``. The first must imply ``|y| ≤ reach``, which is about 1."""

    G: Array
    h: Array
    A: Array
    b: Array
    reach: Array


def cone_program(program: ConeProgram, c: Array) -> tuple[Array, ...]:
    """Minimize ``c·y``, with the scaling of Nesterov and Todd (1997).

    Returns:
        A lower bound on the minimum, which duality proves however the iteration ended; the y at which it was
        found; the multipliers of ``G y ≥ h`` and of ``A y - b`` there; how far the bound may
        lie below the minimum; and a status.
    """
    G, h, A, b, reach = program
    p, eps, cone = len(G), epsilon(c), _Cone(len(G), 0.02, 0.95)
    # All constraints together: F y - f lies in the cone.
    F, f = jnp.vstack([G, jnp.zeros_like(c), A]), jnp.concatenate([h, -jnp.ones(1, c.dtype), b])

    def lower_bound(z: Array) -> Array:
        """For z in the cone, ``c·y ≥ z·f + (c - Fᵀz)·y``, and `reach` limits the last term."""
        z = z.at[p].max(norm(z[p + 1 :])).at[:p].max(0)
        rounding = 8 * eps * (inner(jnp.abs(z), jnp.abs(f) + dot(jnp.abs(F), reach)) + 1)
        return inner(z, f) - inner(jnp.abs(c - dot(z, F)), reach) - rounding

    def step(state: State) -> State:
        y, (s, z, best, last_gap) = state.x, state.memory
        sizes = _lorentz(s[p:]), _lorentz(z[p:])
        s_unit, z_unit = s[p:] / sizes[0], z[p:] / sizes[1]
        w = (s_unit + z_unit.at[1:].multiply(-1)) / jnp.sqrt(2 + 2 * inner(s_unit, z_unit))

        def scale(v: Array, power: int) -> Array:
            """The scaling W or its inverse. It maps s and z to one point, ``u = W z = W⁻¹ s``."""
            linear = jnp.sqrt(s[:p] / z[:p]) ** power * v[:p]
            return jnp.concatenate([linear, jnp.sqrt(sizes[0] / sizes[1]) ** power * _boost(w, v[p:], power)])

        scaled = jax.vmap(lambda column: scale(column, -1), 1, 1)(F)
        upper = cholesky_or_qr(dot(scaled.T, scaled), lambda: damped_qr(scaled, jnp.asarray(False)), 0.6)
        u, primal_residual, dual_residual = scale(z, 1), dot(F, y) - f - s, dot(z, F) - c

        def newton(target: Array) -> _Move:
            # ds + dz is the Jordan quotient of the target by u, less u.
            head = (u[p] * target[p] - inner(u[p + 1 :], target[p + 1 :])) / _lorentz(u[p:]) ** 2
            tail = (target[p + 1 :] - head * u[p + 1 :]) / u[p]
            total = jnp.concatenate([target[:p] / u[:p], head[None], tail]) - u
            dy, ds = jnp.zeros_like(y), scale(primal_residual, -1)
            for _ in range(2):  # the second pass is iterative refinement
                correction = lapack.cho_solve(upper, dot(total - ds, scaled) + dual_residual)
                dy, ds = dy + correction, ds + dot(scaled, correction)
            return dy, ds, total - ds

        length, (dy, ds, dz) = cone.mehrotra(newton, u, u)
        y, s, z = y + length * dy, s + length * scale(ds, 1), z + length * scale(dz, -1)
        value = lower_bound(z)
        best, value = tree_where(value > state.value, (y, z), best), jnp.fmax(value, state.value)
        # The distance from the optimum, once the point is feasible.
        gap = jnp.fmax(inner(c, y) - value, (1 - length) * jnp.abs(primal_residual).max())
        gap = jnp.where(jnp.isfinite(y).all(), gap, last_gap)
        status = first_status((value > greatest, Status.INFEASIBLE), (gap <= eps**0.65, Status.OK))
        return State(y, value, (s, z, best, gap), status)

    head, greatest = jnp.maximum(1, 2 * norm(b)), inner(jnp.abs(c), reach)
    y, s, z = jnp.zeros_like(c), cone.identity(f).at[p].set(head), cone.identity(f).at[p].set(1 / head)
    first = State(y, -greatest - 1, (s, z, (y, z), jnp.full((), jnp.inf, c.dtype)))
    run, (_, _, (y, z), gap) = iterate_with_memory(step, first, 60)
    close = (gap <= eps**0.33) & (run.status != Status.INFEASIBLE)
    return run.value, y, z[:p], z[p + 1 :], gap, first_status((close, Status.OK), otherwise=run.status)


def _lorentz(v: Array) -> Array:
    """``√(v₀² - ‖v₁‖²)``, which is positive inside the second-order cone."""
    return jnp.sqrt((v[0] - norm(v[1:])) * (v[0] + norm(v[1:])))


def _boost(w: Array, v: Array, sign: int) -> Array:
    """The hyperbolic rotation from the cone's axis to the unit vector w, or with sign -1 its inverse."""
    overlap = sign * inner(w[1:], v[1:])
    tail = v[1:] + sign * (v[0] + overlap / (1 + w[0])) * w[1:]
    return jnp.concatenate([(w[0] * v[0] + overlap)[None], tail])
