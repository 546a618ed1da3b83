"""Whether a Tikhonov solution is right: an estimate of its error, from the problem and not from the solver's steps.

The error for a given α is Newton's step from x, along every direction that no constraint firmly blocks, with random
errors of the size of rounding added to the gradient (Kenney and Laub, 1994). The error of α adds to it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.linalg.cholesky import rank_tolerance
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize.bounded import blocked
from jaxinv.minimize.refinement import ACCURACY
from jaxinv.regularize._problem import Minimum, Problem
from jaxinv.regularize.parameter import _rules
from jaxinv.regularize.parameter._choice import Choice
from jaxinv.regularize.solvers._box import Box, DenseSystem, member_by_member
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._spectrum import Spectrum

_PROBES = 3


def is_accurate(problem: Problem, solver: Any, choice: Choice, rule: str | None) -> Any:
    """Whether the estimated error of x is within `ACCURACY`. `rule` is None if α was given.

    In float64 the SVD needs no check, and CG makes its own.
    """
    x, alpha, single = choice.minimum.x, choice.alpha, problem.data.dtype == jnp.float32
    if not (single or isinstance(solver, DenseSystem)):
        return jnp.asarray(True)
    # Where x is zero, the first step of steepest descent gives it a scale.
    pull = problem.adjoint(problem.residual(problem.origin))
    natural = safe_divide(jnp.abs(pull).max() * norm(pull), norm(problem.hessian(alpha, pull)))
    allowed = ACCURACY * jnp.stack([jnp.abs(x).max(), jnp.abs(problem.origin).max(), 1e-3 * natural]).max()
    if single and rule in _rules.NOISE_RULES:
        error: Any = functools.partial(_error_from_rule, rule=rule)
        if isinstance(solver, DenseSystem):
            error = functools.partial(member_by_member, error)
        allowed -= error(problem, solver, choice)
    if isinstance(solver, Iterative):
        return allowed >= 0
    if isinstance(solver, Spectrum):
        steps = _newton_steps(problem, solver, alpha, x, None)
        return (jnp.abs(steps).max() <= allowed) & ((alpha > 0) | _rank_is_clear(problem, solver))
    return member_by_member(_constrained_is_accurate, problem, solver, alpha, choice.minimum, allowed)


def _constrained_is_accurate(
    problem: Problem, solver: Any, alpha: Array, minimum: Minimum, allowed: Array
) -> Array:
    x = minimum.x

    def estimated() -> Array:
        steps = _newton_steps(problem, solver, alpha, x, solver.firm_face(problem, minimum))
        accurate = jnp.abs(steps).max() <= allowed
        if x.dtype == jnp.float32:
            return accurate
        # Without a penalty only A x is unique. Any x that gives it will do.
        change = norm(problem.forward(steps[0]))
        fitted = change <= 10 * ACCURACY * norm(problem.residual(x)) + epsilon(x) ** 0.5 * norm(
            problem.target
        )
        return accurate | ((alpha == 0) & fitted)

    if not isinstance(solver, Box):
        return estimated()
    # The projected gradient over the least curvature is a bound that costs no factorization.
    gradient = problem.gradient(alpha, x)
    left = norm(jnp.where(blocked(x, gradient, *problem.bounds), 0, gradient))
    left += epsilon(x) * norm(solver.lengths(alpha)) * norm(problem.target)
    return jax.lax.cond(
        left < allowed * alpha * problem.least_stiffness, lambda: jnp.asarray(True), estimated
    )


def _newton_steps(problem: Problem, solver: Any, alpha: Array, x: Array, face: Any) -> Array:
    """As rows: the step for the gradient itself, and one for each sample of its rounding error."""
    eps, residual, rng = epsilon(x), problem.residual(x), np.random.default_rng(0)
    # The factorizations are damped at the level of rounding. This much shows the directions that they hide.
    hidden = 100 * eps * jnp.abs(problem.target)

    def rounding(columns: Array, rows: Array) -> Array:
        """With random signs in it, a product has the size of the rounding error of its sums, over eps."""
        in_residual = jnp.abs(problem.forward(columns[0] * x)) + jnp.abs(problem.target)
        in_gradient = problem.adjoint(rows[0] * (jnp.abs(residual) + hidden))
        return 2 * eps * (problem.adjoint(rows[1] * in_residual) + columns[1] * in_gradient)

    signs: Any = (rng.choice([-1, 1], (_PROBES, 2, size)).astype(x.dtype) for size in (x.size, residual.size))
    gradients = jnp.vstack([problem.gradient(alpha, x), jax.vmap(rounding)(*signs)])
    return jax.vmap(lambda gradient: solver.inverse(problem, alpha, face, gradient))(gradients)


def _error_from_rule(problem: Problem, solver: Any, choice: Choice, rule: str) -> Array:
    """How far x moves over the α that meet the rule to within rounding."""
    x, alpha = choice.minimum.x, choice.alpha
    pull = alpha * problem.stiffness(x - problem.origin)
    drift = solver.inverse(problem, alpha, choice.minimum.face, pull)  # minus the derivative of x in log α
    misfit, floor = norm(problem.residual(x)), choice.floor
    target = _rules.NoiseRule(rule, problem.noise, problem.operator_error, floor and floor.value)
    point = _rules.Point(misfit, problem.size(x))
    doubt = target.doubt(point, norm(problem.target), problem.data.size, floor and floor.doubt)
    doubt += jnp.abs(target.discrepancy(point))
    return jnp.abs(drift).max() * _rules.spread(misfit, doubt, inner(drift, pull))


def _rank_is_clear(problem: Problem, spectrum: Spectrum) -> Array:
    """Whether the singular values that count as zero stand apart, and not through the units of rows or columns."""
    A, kept = jnp.abs(problem.matrix()), spectrum.singular > 0
    gap = 100 * rank_tolerance(A)
    sizes = jnp.concatenate([A.max(axis=0), A.max(axis=1)])
    apart = (~kept | (spectrum.singular > gap)).all() & ((sizes == 0) | (sizes > gap * A.max())).all()
    return kept.all() | apart
