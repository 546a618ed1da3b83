"""Implicit derivatives of a Tikhonov solution: through the active constraints, and through the rule for α."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.pytrees import stop_gradient
from jaxinv.linalg.implicit import implicit, with_derivatives_of
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.regularize._problem import Minimum, Problem, varying
from jaxinv.regularize.parameter import _rules
from jaxinv.regularize.solvers._spectrum import Spectrum

_PROBES = 16  # random vectors that estimate the trace for GCV when no matrix is stored


class Floor(NamedTuple):
    """The least of ``h‖x‖ + ‖A x - data‖``, where it is reached, and the slope of the misfit in the residual there."""

    value: Array
    minimum: Minimum
    direction: Array
    doubt: Any = 0.0  # how much lower it could be with more precision


def unconstrained(problem: Problem) -> Problem:
    return dataclasses.replace(problem, lower=None, upper=None, shapes=())


def solution(problem: Problem, solver: Any, alpha: Array, minimum: Minimum) -> Array:
    """``minimum.x`` as a function of the problem and of α."""
    x = implicit(_stationary, _inverse, minimum.x, (problem, alpha, minimum.face, solver))
    return x if minimum.face is None else minimum.face.place(problem, x)


def _stationary(x: Array, parameters: Any) -> Array:
    problem, alpha, face, _ = parameters
    if face is None:
        return problem.gradient(alpha, x)
    return face.project(problem.gradient(alpha, face.place(problem, x)))


def _inverse(_: Linear, rhs: Array, parameters: Any) -> Array:
    problem, alpha, face, solver = parameters[:4]
    return solver.inverse(problem, alpha, face, rhs)


def null_space_drift(problem: Problem, spectrum: Spectrum, alpha: Array, x: Array) -> Array:
    """Zero, with the derivative that x has at α = 0 in the directions that the data do not see."""

    def drift(problem: Problem, spectrum: Spectrum, alpha: Array, x: Array) -> Array:
        multipliers = spectrum.multipliers(stop_gradient(problem))
        gradient = problem.stiffness(x - problem.origin) + problem.adjoint(multipliers)
        return jnp.where(alpha == 0, -spectrum.null_space_solve(gradient, spectrum.singular > 0), 0)

    return with_derivatives_of(drift, jnp.zeros_like(x), problem, spectrum, *stop_gradient((alpha, x)))


def implicit_alpha(condition: Any, alpha: Array, moves: Array, parameters: Any) -> Array:
    """α as the root of ``condition(alpha, parameters)``, or as a constant unless it `moves`."""

    def in_logs(t: Array, packed: Any) -> Array:
        return condition(packed[0] * jnp.exp(t), packed[2])

    def inverse(jacobian: Linear, rhs: Array, packed: Any) -> Array:
        return rhs * jnp.where(packed[1], safe_divide(1, jacobian(jnp.ones_like(rhs))), 0)

    return alpha * jnp.exp(implicit(in_logs, inverse, jnp.zeros_like(alpha), (alpha, moves, parameters)))


def chosen_alpha(problem: Problem, solvers: Any, rule: str, choice: Any, moves: Array) -> Array:
    """``choice.alpha`` as a function of the problem."""
    condition: Any = _discrepancy
    parameters: Any = (problem, solvers.full, choice.minimum, choice.floor)
    if rule not in _rules.NOISE_RULES:
        condition, parameters = _criterion_slope, (unconstrained(problem), solvers.free)
    return implicit_alpha(functools.partial(condition, rule), choice.alpha, moves, parameters)


def _discrepancy(rule: str, alpha: Array, parameters: Any) -> Array:
    problem, solver, minimum, floor = parameters
    x, least = solution(problem, solver, alpha, minimum), None
    if floor is not None:
        # The envelope theorem: differentiate the objective at the fixed minimizer, which follows only the bounds.
        at, face = floor.minimum.x, floor.minimum.face
        at = at if face is None else face.place(problem, at)
        objective = inner(floor.direction, problem.residual(at))
        if rule == "incompatible" and problem.operator_error is not None:
            objective += problem.operator_error * problem.size(at)
        least = floor.value + varying(objective)
    point = _rules.Point(norm(problem.residual(x)), problem.size(x))
    return _rules.NoiseRule(rule, problem.noise, problem.operator_error, least).discrepancy(point)


def _criterion_slope(rule: str, alpha: Array, parameters: Any) -> Array:
    problem, solver = parameters
    minimum = solver.solve(*stop_gradient((problem, alpha, problem.origin)))
    zero = jnp.zeros_like(alpha)
    return _rules.slope(lambda t: criterion(rule, problem, solver, alpha * jnp.exp(t), minimum), zero)


def criterion(
    rule: str, problem: Problem, solver: Any, alpha: Array, minimum: Minimum
) -> tuple[Array, Array]:
    """The terms of GCV or of the L-curve's curvature, from solves alone."""
    x = solution(problem, solver, alpha, minimum)
    misfit = inner(problem.residual(x), problem.residual(x))

    def hessian_solve(rhs: Array) -> Array:
        parameters = (problem, alpha, None, solver, rhs)
        start = _inverse(lambda v: v, stop_gradient(rhs), stop_gradient(parameters))
        return implicit(lambda v, p: p[0].hessian(p[1], v) - p[4], _inverse, start, parameters)

    if rule == "lcurve":
        stiff = problem.stiffness(x - problem.origin)
        square = inner(stiff, x - problem.origin)
        decay = safe_divide(2 * alpha * inner(stiff, hessian_solve(stiff)), square)
        return _rules.lcurve(safe_divide(alpha * square, misfit), decay)
    if isinstance(solver, Spectrum):
        rows = problem.matrix()
    else:
        signs = jax.random.rademacher(jax.random.key(0), (_PROBES, problem.data.size), x.dtype)
        rows = jax.vmap(problem.adjoint)(signs) / _PROBES**0.5
    return _rules.gcv(misfit, problem.count - inner(rows, jax.vmap(hessian_solve)(rows)))
