"""Problems too large to store, by conjugate gradients on the normal equations."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxinv.core.pytrees import pytree, static
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize.bounded import bounded_cg, restricted
from jaxinv.regularize._problem import BoxFace, Minimum, Problem


@pytree
class Iterative:
    preconditioner: Any  # a Partial of (residual, alpha), or None
    rtol: Array
    scale: Array
    max_steps: int = static()

    @classmethod
    def of(cls, problem: Problem, max_steps: int, preconditioner: Any, rtol: Array) -> "Iterative":
        """The scale is the α at which the two terms curve alike along the first gradient."""
        v = problem.adjoint(problem.residual(problem.origin))
        v = jnp.where(norm(v) > 0, v / norm(v), jnp.cos(jnp.arange(v.size, dtype=v.dtype)))
        scale = safe_divide(norm(problem.forward(v)), problem.size(v)) ** 2
        return cls(preconditioner, rtol, jnp.where(scale > 0, scale, 1), max_steps)

    def solve(self, problem: Problem, alpha: Array, warm: Array) -> Minimum:
        origin = problem.origin
        b = -problem.adjoint(problem.residual(origin))
        options = (warm - origin, self._precondition(problem, alpha), self.rtol, self.max_steps)
        if not problem.constrained:
            run = cg_solve(lambda v: problem.hessian(alpha, v), b, *options)
            return Minimum(origin + run.x, None, run.status)
        lower, upper = (bound - origin for bound in problem.bounds)
        run = bounded_cg(lambda v: problem.hessian(alpha, v), b, lower, upper, *options)
        face = BoxFace.of(run.x, lower, upper)
        return Minimum(face.place(problem, jnp.clip(origin + run.x, *problem.bounds)), face, run.status)

    def inverse(self, problem: Problem, alpha: Array, face: BoxFace | None, rhs: Array) -> Array:
        keep = restricted(None, jnp.asarray(True) if face is None else face.free)
        smooth = self._precondition(problem, alpha) or keep
        options = (None, lambda r: keep(smooth(r)), self.rtol, self.max_steps)
        return cg_solve(lambda v: keep(problem.hessian(alpha, v)), keep(rhs), *options).x

    def _precondition(self, problem: Problem, alpha: Array) -> Any:
        if self.preconditioner is None:
            return None
        return lambda r: self.preconditioner(r.reshape(problem.grid), alpha).ravel().astype(r.dtype)
