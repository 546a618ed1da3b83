"""Choose α for one problem and solve it. Nothing here has derivatives: see _derivatives.py."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize.roots import ABOVE, BELOW, Root, find_root
from jaxinv.regularize._problem import BoxFace, Minimum, Problem
from jaxinv.regularize.parameter import _derivatives, _rules
from jaxinv.regularize.solvers._box import Box
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._polytope import Polytope, inequalities
from jaxinv.regularize.solvers._spectrum import Modes, Spectrum, span, tabulated_start


class Solvers(NamedTuple):
    """`free` solves the problem without its constraints, and `full` with them. They may be one object."""

    free: Any
    full: Any

    @classmethod
    def direct(cls, problem: Problem) -> "Solvers":
        spectrum = Spectrum.of(problem)
        if not problem.constrained:
            return cls(spectrum, spectrum)
        return cls(spectrum, (Polytope if problem.shapes else Box).of(problem, spectrum.scale))


class Choice(NamedTuple):
    alpha: Array
    fit: Minimum
    status: Array  # of the search: a Status, BELOW or ABOVE
    floor: Any = None  # a _derivatives.Floor, for the rules that need one
    misfit: Array | None = None  # if the search has found it
    pinned: Any = False  # whether α sits at the end of its range, where it has no derivative


def solve_at(problem: Problem, solvers: Solvers, alpha: Array, warm: Array | None) -> Minimum:
    if warm is None:
        warm = problem.origin
        if isinstance(solvers.full, Box):
            warm = solvers.full.guess(problem, alpha)
    return _finish(problem, solvers.full, alpha, solvers.full.solve(problem, alpha, warm))


def choose(problem: Problem, solvers: Solvers, rule: str, guess: tuple[Any, Any]) -> Choice:
    """`guess` holds a start for x and one for α; either may be None."""
    scale = solvers.full.scale
    if rule in _rules.BLIND_RULES:
        root = _blind(problem, solvers.free, rule)
        alpha = scale * jnp.exp(jnp.where(root.status == ABOVE, span(scale)[1], root.t))
        return Choice(alpha, solve_at(problem, solvers, alpha, guess[0]), root.status)

    floor = None if rule == "discrepancy" else _floor(problem, solvers, rule)

    def gap(alpha: Array, point: _rules.Point) -> Array:
        least = None if floor is None else floor.value
        allowed = _rules.allowed_misfit(rule, problem.noise, problem.operator_error, point.size, least)
        return _rules.excess(point.misfit, allowed)

    root = _search(problem, solvers, gap, guess)
    alpha, (fit, misfit), status = scale * jnp.exp(root.t), root.carry, root.status
    if floor is not None:
        # These rules always have a root. With exact data it is the limit of small α.
        pinned = status == BELOW
        status = first_status(
            (floor.status != Status.OK, floor.status), (pinned, Status.OK), otherwise=status
        )
    else:
        slop = 100 * epsilon(scale) * norm(problem.target)
        pinned = (status == BELOW) & (misfit <= slop)
        status = first_status((pinned, Status.OK), otherwise=status)
    return Choice(alpha, fit, status, floor, misfit, pinned)


def misfit_of(problem: Problem, solver: Any, alpha: Array, x: Array) -> Array:
    return solver.misfit(problem, alpha) if isinstance(solver, Spectrum) else norm(problem.residual(x))


def search_modes(modes: Modes, scale: Array, gap: Any, *, table: bool = True, misfit: bool = False) -> Root:
    """The root of ``gap(alpha, point)`` on a diagonal problem. If asked, its carry is the `misfit`."""

    def function(t: Array, _: Any, modes: Modes = modes) -> tuple[Array, Any]:
        point = modes.point(t)
        value = gap(scale * jnp.exp(t), point._replace(size=point.size / jnp.sqrt(scale)))
        return value, point.misfit if misfit else None

    start, known = jnp.full_like(scale, -6), None
    if table:
        start, known = tabulated_start(
            lambda t: function(t, None, dataclasses.replace(modes, coefficients=None))[0], scale
        )
    carry, tolerance = jnp.zeros_like(scale) if misfit else None, epsilon(scale) ** 0.6
    return find_root(function, start, carry, span(scale), tolerance=tolerance, known=known, loose=True)


def _search(problem: Problem, solvers: Solvers, gap: Any, guess: tuple[Any, Any]) -> Root:
    """The root of ``gap(alpha, point)``, which rises with α, with the Fit and the misfit there as its carry."""
    solver, scale = solvers.full, solvers.full.scale
    eps, (warm, alpha) = epsilon(scale), guess
    start = jnp.full_like(scale, -2) if alpha is None else jnp.log(alpha / scale)
    if isinstance(solver, Iterative):
        low, tolerance = math.log(eps), solver.rtol**0.5 / 10
    else:
        root = search_modes(solvers.free.modes(problem), scale, gap, misfit=isinstance(solver, Spectrum))
        if isinstance(solver, Spectrum):
            return root._replace(carry=(solver.solve(problem, scale * jnp.exp(root.t)), root.carry))
        low, tolerance = 1.4 * math.log(eps), eps**0.6
        if alpha is None:
            start = jnp.where(root.status == BELOW, low / 2, root.t)
        if warm is None and isinstance(solver, Box):
            warm = solver.guess(problem, scale * jnp.exp(jnp.maximum(start, low)))

    def function(t: Array, fit: Minimum) -> tuple[Array, Minimum]:
        alpha = scale * jnp.exp(t)
        fit = solver.solve(problem, alpha, fit.x)
        value = gap(alpha, _rules.Point(norm(problem.residual(fit.x)), problem.size(fit.x)))
        # An unfinished solve that already fits too well shows the way; any other failure ends the search.
        usable = (fit.status == Status.OK) | ((fit.status == Status.NOT_CONVERGED) & (value < 0))
        return jnp.where(usable, value, jnp.nan), fit

    x = problem.origin if warm is None else warm
    face: Any = BoxFace.of(x, *problem.bounds) if problem.constrained else None
    if isinstance(solver, Polytope):
        face = inequalities(problem)[1] > 0
    start = jnp.where(jnp.isfinite(start), start, -2)
    root = find_root(
        function, start, Minimum(x, face, as_status(0)), (low, span(scale)[1]), tolerance=tolerance
    )
    fit = _finish(problem, solver, scale * jnp.exp(root.t), root.carry)
    return root._replace(carry=(fit, norm(problem.residual(fit.x))))


def _finish(problem: Problem, solver: Any, alpha: Array, fit: Minimum) -> Minimum:
    return solver.finish(problem, alpha, fit) if isinstance(solver, Polytope) else fit


def _floor(problem: Problem, solvers: Solvers, rule: str) -> _derivatives.Floor:
    """The least of ``h‖x‖ + ‖A x - data‖``, with h = 0 for the generalized rule."""
    problem = dataclasses.replace(problem, prior=None)
    h = problem.operator_error if rule == "incompatible" else None
    if h is None:
        tiny = 0.0 if not problem.constrained else epsilon(problem.data) ** 1.4
        alpha = tiny * solvers.full.scale
        fit, t = solve_at(problem, solvers, alpha, None), jnp.full_like(alpha, span(alpha)[0])
    else:
        # The minimum is the Tikhonov solution with α‖x‖ = h‖A x - data‖.
        root = _search(problem, solvers, lambda a, p: _rules.excess(a * p.size, h * p.misfit), (None, None))
        fit, t = root.carry[0], root.t
    residual = problem.residual(fit.x)
    if isinstance(solvers.full, Spectrum):  # A x would drown in rounding when x is huge
        residual = solvers.full.residual(problem, jnp.exp(t))
    value = norm(residual) + (0 if h is None else h * problem.size(fit.x))
    return _derivatives.Floor(value, fit, safe_divide(residual, norm(residual)), fit.status)


def _blind(problem: Problem, solver: Any, rule: str) -> Root:
    """GCV and the L-curve, which look at the problem without its constraints."""
    scale, eps = solver.scale, epsilon(solver.scale)
    if isinstance(solver, Spectrum):
        modes = solver.modes(problem)
        grid = jnp.arange(span(scale)[0], span(scale)[1] / 2, 0.25, dtype=scale.dtype)
        return _rules.best_minimum(rule, lambda t: modes.criterion(rule, t), grid, eps**0.75, together=True)

    problem = _derivatives.unconstrained(problem)

    def criterion(t: Array) -> tuple[Array, Array]:
        alpha = scale * jnp.exp(t)
        fit = solver.solve(problem, jax.lax.stop_gradient(alpha), problem.origin)
        terms = _derivatives.criterion(rule, problem, solver, alpha, fit)
        return jax.tree.map(lambda term: term * jnp.where(fit.status == Status.OK, 1, jnp.nan), terms)

    grid = jnp.arange(0.6 * math.log(eps), 6.0, 1.0, dtype=scale.dtype)
    return _rules.best_minimum(rule, criterion, grid, solver.rtol**0.5, together=False)
