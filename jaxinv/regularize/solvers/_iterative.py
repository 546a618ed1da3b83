"""Problems too large to store, by conjugate gradients on the normal equations."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.pytrees import pytree, static
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize.bounded import blocked, bounded_cg, restricted
from jaxinv.minimize.refinement import ACCURACY, refine
from jaxinv.regularize._problem import BoxFace, Minimum, Problem


@pytree
class Iterative:
    preconditioner: Any  # a Partial of (residual, alpha), or None
    rtol: Array
    scale: Array
    max_steps: int = static()
    precision: float = static()  # of the products

    @classmethod
    def of(cls, problem: Problem, max_steps: int, preconditioner: Any, rtol: Array) -> Any:
        """The scale is the α at which the two terms curve alike along the first gradient."""
        v = problem.adjoint(problem.residual(problem.origin))
        v = jnp.where(norm(v) > 0, v / norm(v), jnp.cos(jnp.arange(v.size, dtype=v.dtype)))
        scale = safe_divide(norm(problem.forward(v)), problem.size(v)) ** 2
        return cls(preconditioner, rtol, jnp.where(scale > 0, scale, 1), max_steps, problem.precision)

    def solve(self, problem: Problem, alpha: Array, warm: Array) -> Minimum:
        """CG, refined until the gradient bounds the error or a correction shows that it is small."""
        origin, (lower, upper) = problem.origin, problem.bounds
        least_curvature = alpha * problem.least_stiffness
        # Without a penalty, many x may be as good. Only float32 must then show that it has the same one.
        any_will_do = (alpha == 0) & (warm.dtype == jnp.float64)

        def unbalanced(x: Array, gradient: Array) -> Array:
            return norm(jnp.where(blocked(x, gradient, lower, upper), 0, gradient))

        def improve(x: Array, count: Array) -> tuple[Array, Array, Array]:
            anchor = jnp.where(count == 0, origin, x)
            b = -problem.gradient(alpha, anchor)
            enough = 0.3 * ACCURACY * least_curvature * jnp.abs(x).max()
            enough = jnp.maximum(enough, self.precision**0.75 * unbalanced(x, -b))
            rtol = jnp.where(count == 0, self.rtol, safe_divide(enough, norm(b)))
            move, status = self.minimize(
                problem, alpha, b, (lower - anchor, upper - anchor), x - anchor, rtol
            )
            x = anchor + move
            if problem.constrained:
                x = BoxFace.of(move, lower - anchor, upper - anchor).place(problem, jnp.clip(x, lower, upper))
            bounded = (
                unbalanced(x, problem.gradient(alpha, x)) <= ACCURACY * least_curvature * jnp.abs(x).max()
            )
            return x, status, bounded | any_will_do

        x, status = refine(improve, warm, jnp.abs(origin).max())
        return Minimum(x, BoxFace.of(x, lower, upper) if problem.constrained else None, status)

    def minimize(
        self, problem: Problem, alpha: Array, b: Array, bounds: tuple[Array, Array], start: Array, rtol: Array
    ) -> tuple[Array, Array]:
        """The minimum of ``v·Hv/2 - b·v``, within `bounds` if the problem has any, and a status."""
        options: Any = (start, self._precondition(problem, alpha), rtol, self.max_steps)
        if problem.constrained:
            run = bounded_cg(lambda v: problem.hessian(alpha, v), b, *bounds, *options)
        else:
            run = cg_solve(lambda v: problem.hessian(alpha, v), b, *options)
        return run.x, run.status

    def inverse(self, problem: Problem, alpha: Array, face: BoxFace | None, rhs: Array) -> Array:
        keep = restricted(None, jnp.asarray(True) if face is None else face.free)
        smooth = self._precondition(problem, alpha) or keep
        options = (None, lambda r: keep(smooth(r)), self.rtol, self.max_steps)
        return cg_solve(lambda v: keep(problem.hessian(alpha, v)), keep(rhs), *options).x

    def _precondition(self, problem: Problem, alpha: Array) -> Any:
        if self.preconditioner is None:
            return None
        return Partial(_preconditioned, self.preconditioner, alpha, problem.zero.reshape(problem.grid))


def _preconditioned(preconditioner: Partial, alpha: Array, like: Array, residual: Array) -> Array:
    return preconditioner(residual.reshape(like.shape), alpha).ravel().astype(residual.dtype)
