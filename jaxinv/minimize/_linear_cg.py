"""Conjugate gradients for a symmetric positive definite system: plain, within bounds, or subject to equations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import History, Result, first_status
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.operators import Linear, as_linear
from jaxinv.linalg.vectors import inner, magnitude, norm, safe_divide, scaled_norm
from jaxinv.minimize._objective import flat_bounds
from jaxinv.minimize.bounded import active_bounds, blocked, bounded_cg, restricted
from jaxinv.minimize.refinement import refine
from jaxinv_kernels.arrays import dot


class _System(NamedTuple):
    """The checked arguments of a quadratic problem, in one dtype."""

    apply: Linear
    b: Array
    precondition: Linear | None
    start: Array | None
    rtol: Any

    @classmethod
    def of(cls, A: Any, b: Any, x0: Any, preconditioner: Any, rtol: float | None) -> "_System":
        b = floating(b)
        if not callable(A):
            b = b.astype(jnp.result_type(b, floating(A)))
            if b.ndim != 1 or jnp.shape(A) != (b.size, b.size):
                raise InputError(f"A must be N×N and b hold N values, not {jnp.shape(A)} and {b.shape}.")
        if preconditioner is not None:
            if not callable(preconditioner) and jnp.shape(preconditioner) == b.shape:
                preconditioner = Partial(jnp.multiply, jnp.asarray(preconditioner, b.dtype))
            preconditioner = stop_gradient(as_linear(preconditioner, b, "preconditioner"))
        start = None if x0 is None else stop_gradient(jnp.broadcast_to(jnp.asarray(x0, b.dtype), b.shape))
        return cls(as_linear(A, b), b, preconditioner, start, epsilon(b) ** 0.75 if rtol is None else rtol)

    def value(self, x: Array) -> Array:
        return inner(x, self.apply(x) / 2 - self.b)


@traceable
def linear_cg(
    A: ArrayLike | Linear,
    b: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    preconditioner: ArrayLike | Linear | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Result:
    """Solve ``A x = b``, that is, minimize ``x·Ax/2 - b·x``, by conjugate gradients.

    The status is SINGULAR if a direction shows that A is not positive definite.

    Args:
        A: A symmetric positive definite matrix, or a function that applies one to an array shaped like `b`.
        b: The right-hand side.
        x0: The start; zero by default.
        preconditioner: An approximate inverse of A: a function, a matrix, or its diagonal.
        rtol: Stop at ``‖b - A x‖ ≤ rtol ‖b‖``. The default is 2e-12 in float64. In float32 it is 6e-6, and x is
            then refined; the status is NOT_CONVERGED if it may still be off by 1 %.
        max_steps: By default ten times the number of unknowns.
        history: Keep every iterate.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.

    Example:
        >>> from jaxinv import minimize
        >>> minimize.linear_cg([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0]).x.round(6)
        array([1., 2.])
    """
    system = _System.of(A, b, x0, preconditioner, rtol)
    apply, rhs, precondition, start, tolerance = stop_gradient(system)
    limit = 10 * rhs.size if max_steps is None else max_steps
    result = cg_solve(apply, rhs, start, precondition, tolerance, limit, history)

    def corrected(x: Array) -> tuple[Array, Array]:
        run = cg_solve(apply, rhs - apply(x), None, precondition, tolerance, limit)
        return x + run.x, run.status

    result = _refined(result, corrected, system, rtol)
    return _with_derivatives(result, system, (-jnp.inf, jnp.inf), limit)


@traceable
def projected_cg(
    A: ArrayLike | Linear,
    b: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    equalities: tuple[ArrayLike, ArrayLike] | None = None,
    x0: ArrayLike | None = None,
    preconditioner: ArrayLike | Linear | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Result:
    """Minimize ``x·Ax/2 - b·x`` within bounds, or subject to ``C x = d``.

    Derivatives hold the active bounds fixed. The status is INFEASIBLE if no x meets the constraints.

    Args:
        lower, upper: Bounds: one number, or shaped like `b`. Infinite entries are allowed.
        equalities: The pair ``(C, d)``. Rows may repeat one another. It cannot be combined with bounds.
        rtol: Stop once the projected gradient is this small beside `b` and ``A x``.
        max_steps: A limit on the products with A; by default 50 times the number of unknowns.
        A, b, x0, preconditioner, history: As for `linear_cg`.

    Returns:
        The minimum `x`, its `value`, the number of `steps` and a `status`.
    """
    system = _System.of(A, b, x0, preconditioner, rtol)
    apply, rhs, precondition, start, tolerance = stop_gradient(system)
    limit = 50 * rhs.size if max_steps is None else max_steps
    if equalities is not None:
        if lower is not None or upper is not None:
            raise InputError("projected_cg takes bounds or equalities, not both.")
        return _on_plane(system, equalities, rtol, limit, history)
    low, high = (bound.reshape(rhs.shape) for bound in flat_bounds(lower, upper, rhs.ravel()))
    floor, ceiling = stop_gradient((low, high))
    result = bounded_cg(apply, rhs, floor, ceiling, start, precondition, tolerance, limit, history)

    def corrected(x: Array) -> tuple[Array, Array]:
        residual, below, above = rhs - apply(x), floor - x, ceiling - x
        # The push against the active bounds must not set the tolerance.
        share = safe_divide(
            scaled_norm(jnp.where(blocked(x, -residual, floor, ceiling), 0, residual)), scaled_norm(residual)
        )
        run = bounded_cg(apply, residual, below, above, None, precondition, share * tolerance, limit)
        return jnp.where(run.x <= below, floor, jnp.where(run.x >= above, ceiling, x + run.x)), run.status

    return _with_derivatives(_refined(result, corrected, system, rtol), system, (low, high), limit)


def _refined(
    result: Result, corrected: Callable[[Array], tuple[Array, Array]], system: _System, rtol: float | None
) -> Result:
    """In float32 the default residual can leave a large error. Remove it, or fail."""
    if rtol is not None or result.x.dtype != jnp.float32:
        return result
    x, status = refine(lambda x, _: (*corrected(x), False), result.x, solved=result.status)
    return dataclasses.replace(result, x=x, value=stop_gradient(system).value(x), status=status)


def _with_derivatives(result: Result, system: _System, bounds: Any, max_steps: int) -> Result:
    """Differentiate the minimum through ``A x = b`` in the free unknowns, with the active bounds held."""
    if not traced(system.apply, system.b, bounds):
        return result

    def condition(x: Array, parameters: Any) -> Array:
        system, free, held = parameters
        return jnp.where(free, system.apply(jnp.where(free, x, held)) - system.b, 0)

    def inverse(jacobian: Linear, rhs: Array, parameters: Any) -> Array:
        system, free, _ = parameters
        precondition = restricted(system.precondition, free)
        return cg_solve(jacobian, jnp.where(free, rhs, 0), None, precondition, system.rtol, max_steps).x

    system, bounds = stop_gradient_unless(result.status <= Status.NOT_CONVERGED, (system, bounds))
    free, held = active_bounds(result.x, *bounds)
    x = jnp.where(free, implicit(condition, inverse, result.x, (system, free, held)), held)
    return dataclasses.replace(result, x=x, value=system.value(x))


def _on_plane(
    system: _System, equalities: tuple[Any, Any], rtol: float | None, max_steps: int, history: bool
) -> Result:
    """CG in the null space of C, differentiated through the Karush-Kuhn-Tucker equations."""
    b, n = system.b, system.b.size
    C = jnp.atleast_2d(jnp.asarray(equalities[0], b.dtype))
    d = jnp.atleast_1d(jnp.asarray(equalities[1], b.dtype))
    if b.ndim != 1 or C.shape != (d.size, n):
        raise InputError(f"equalities need C of shape {(d.size, n)} and a vector d, but C is {C.shape}.")

    def solve(system: _System, C: Array, d: Array, pseudo: Array, history: bool) -> tuple[Result, Array]:
        """The run, and its minimum followed by the Lagrange multipliers."""
        apply, b, precondition, x0, rtol = system

        def project(v: Array) -> Array:
            return v - dot(pseudo, dot(C, v))

        base = dot(pseudo, d) + (0 if x0 is None else project(x0))
        image = apply(base)
        rhs = project(project(b - image))
        # What rounding leaves outside the plane cannot be reduced, so it must not set the tolerance.
        tolerance = rtol * safe_divide(jnp.maximum(scaled_norm(b), scaled_norm(image)), scaled_norm(rhs), 1)
        smooth = project if precondition is None else lambda r: project(precondition(project(r)))
        run = cg_solve(lambda v: project(apply(v)), rhs, None, smooth, tolerance, max_steps, history)
        past = run.history and History(run.history.x + base, run.history.value + inner(base, image / 2 - b))
        run = dataclasses.replace(run, x=run.x + base, history=past)
        return run, jnp.concatenate([run.x, dot(b - apply(run.x), pseudo)])

    def condition(both: Array, parts: Any) -> Array:
        system, C, d, _ = parts
        return jnp.concatenate([system.apply(both[:n]) - system.b + dot(both[n:], C), dot(C, both[:n]) - d])

    def inverse(_: Linear, rhs: Array, parts: Any) -> Array:
        return solve(parts[0]._replace(b=rhs[:n], start=None), parts[1], rhs[n:], parts[3], False)[1]

    units = jax.vmap(magnitude)(C)  # or the pseudo-inverse would drop an equation in a small unit
    C, d = C / units[:, None], d / units
    parts = (system, C, d, jnp.linalg.pinv(stop_gradient(C)))
    result, both = solve(*stop_gradient((*parts, history)))

    def corrected(x: Array) -> tuple[Array, Array]:
        system, C, d, pseudo = stop_gradient(parts)
        residual = system.b - system.apply(x)
        residual -= dot(pseudo, dot(C, residual))
        run = solve(system._replace(b=residual, start=None), C, d - dot(C, x), pseudo, False)[0]
        return x + run.x, run.status

    result = _refined(result, corrected, system, rtol)
    both = both.at[:n].set(result.x)
    reach = scaled_norm(d) + norm(C) * scaled_norm(result.x)
    apart = scaled_norm(dot(C, result.x) - d) > epsilon(b) ** 0.5 * reach
    status = first_status((apart, Status.INFEASIBLE), otherwise=result.status)
    parts = stop_gradient_unless(status <= Status.NOT_CONVERGED, parts)
    x = implicit(condition, inverse, both, parts)[:n]
    return dataclasses.replace(result, x=x, value=parts[0].value(x), status=status)
