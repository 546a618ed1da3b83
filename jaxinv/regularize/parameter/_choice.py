"""Choose α for one problem and solve it. Nothing here has derivatives: see _derivatives.py."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm, safe_divide, safe_sqrt
from jaxinv.minimize.roots import ABOVE, BELOW, Root, find_root
from jaxinv.regularize._problem import BoxFace, Minimum, Problem
from jaxinv.regularize.parameter import _derivatives, _rules
from jaxinv.regularize.solvers._box import Box
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._polytope import Polytope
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
    """An α, the minimum for it, and how the search ended."""

    alpha: Array
    minimum: Minimum
    status: Array  # of the search: a Status, BELOW or ABOVE
    floor: Any = None  # a _derivatives.Floor, for the rules that need one
    misfit: Array | None = None  # if the search has found it
    pinned: Any = False  # whether α sits at the end of its range, where it has no derivative

    def outcome(self, problem: Problem, sound: Array) -> Array:
        """The status of the whole solve, whose input was `sound` or not."""
        return first_status(
            (~sound, Status.NOT_FINITE),
            (problem.count == 0, Status.TOO_FEW_DATA),
            (self.minimum.status != Status.OK, self.minimum.status),
            ((self.status == ABOVE) | (self.status == BELOW), Status.NO_ROOT),
            otherwise=self.status,
        )


def solve_at(problem: Problem, solvers: Solvers, alpha: Array, warm: Array | None) -> Minimum:
    """The minimum for a given α, from the start `warm` if there is one."""
    if isinstance(solvers.full, Polytope):
        return solvers.full.solve(problem, alpha, solvers.full.blank(problem))
    if warm is None:
        warm = solvers.full.guess(problem, alpha) if isinstance(solvers.full, Box) else problem.origin
    return solvers.full.solve(problem, alpha, warm)


def choose(problem: Problem, solvers: Solvers, rule: str, guess: tuple[Any, Any]) -> Choice:
    """Find α by `rule`. `guess` holds a start for x and one for α; either may be None."""
    scale = solvers.full.scale
    if rule in _rules.HEURISTIC_RULES:
        root = _heuristic(problem, solvers.free, rule)
        alpha = scale * jnp.exp(jnp.where(root.status == ABOVE, span(scale)[1], root.t))
        return Choice(alpha, solve_at(problem, solvers, alpha, guess[0]), root.status)

    floor = None if rule == "discrepancy" else _floor(problem, solvers, rule)
    target = _rules.NoiseRule(rule, problem.noise, problem.operator_error, floor and floor.value)
    root = _search(problem, solvers, target.gap, guess)
    alpha, (minimum, misfit), status = scale * jnp.exp(root.t), root.carry, root.status
    # With exact data the root is the limit of small α. The rules with a floor always have a root.
    pinned = status == BELOW
    if floor is None:
        pinned &= misfit <= 100 * epsilon(scale) * norm(problem.target)
    status = first_status((pinned, Status.OK), otherwise=status)
    if floor is not None:
        status = jnp.where(floor.minimum.status == Status.OK, status, floor.minimum.status)
    return Choice(alpha, minimum, status, floor, misfit, pinned)


def search_modes(modes: Modes, scale: Array, gap: Any, *, table: bool = True, misfit: bool = False) -> Root:
    """The root of ``gap(alpha, point)`` on a diagonal problem. If asked, its carry is the `misfit`."""

    def function(t: Array, _: Any, modes: Modes = modes) -> tuple[Array, Any]:
        point = modes.point(t)
        value = gap(scale * jnp.exp(t), point._replace(size=point.size / jnp.sqrt(scale)))
        return value, point.misfit if misfit else None

    start, known = jnp.full_like(scale, -6), None
    if table:
        squares = dataclasses.replace(modes, coefficients=None)  # so that a batch's table is a matrix product
        start, known = tabulated_start(lambda t: function(t, None, squares)[0], scale)
    carry, tolerance = jnp.zeros_like(scale) if misfit else None, epsilon(scale) ** 0.6
    return find_root(function, start, carry, span(scale), tolerance=tolerance, known=known, loose=True)


def _search(problem: Problem, solvers: Solvers, gap: Any, guess: tuple[Any, Any]) -> Root:
    """The root of ``gap(alpha, point)``, which rises with α, with the Minimum and the misfit there as its carry."""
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

    def function(t: Array, minimum: Minimum) -> tuple[Array, Minimum]:
        alpha = scale * jnp.exp(t)
        minimum = solver.solve(problem, alpha, minimum if isinstance(solver, Polytope) else minimum.x)
        value = gap(alpha, _rules.Point(norm(problem.residual(minimum.x)), problem.size(minimum.x)))
        # An unfinished solve that already fits too well shows the way; any other failure ends the search.
        usable = (minimum.status == Status.OK) | ((minimum.status == Status.NOT_CONVERGED) & (value < 0))
        return jnp.where(usable, value, jnp.nan), minimum

    x = problem.origin if warm is None else warm
    face = BoxFace.of(x, *problem.bounds) if problem.constrained else None
    first = Minimum(x, face, as_status(0), jnp.zeros(x.size, bool) if isinstance(solver, Box) else None)
    if isinstance(solver, Polytope):
        first = solver.blank(problem)
    start = jnp.where(jnp.isfinite(start), start, -2)
    root = find_root(function, start, first, (low, span(scale)[1]), tolerance=tolerance)
    return root._replace(carry=(root.carry, norm(problem.residual(root.carry.x))))


def _floor(problem: Problem, solvers: Solvers, rule: str) -> _derivatives.Floor:
    """The least of ``h‖x‖ + ‖A x - data‖``, with h = 0 for the generalized rule."""
    problem = dataclasses.replace(problem, prior=None)
    h = problem.operator_error if rule == "incompatible" else None
    if h is None:
        tiny = 0.0 if not problem.constrained else epsilon(problem.data) ** 1.4
        alpha = tiny * solvers.full.scale
        minimum, t = solve_at(problem, solvers, alpha, None), jnp.full_like(alpha, span(alpha)[0])
    else:
        root = _search(problem, solvers, _rules.floor_gap(h), (None, None))
        minimum, t = root.carry[0], root.t
    residual = problem.residual(minimum.x)
    if isinstance(solvers.full, Spectrum):  # A x would drown in rounding when x is huge
        residual = solvers.full.residual(problem, jnp.exp(t))
    value = norm(residual) + (0 if h is None else h * problem.size(minimum.x))
    doubt: Any = 0.0
    if isinstance(solvers.full, Spectrum) and h is None:  # modes below rounding may not be zero
        doubt = value - safe_sqrt(solvers.full.modes(problem).outside)
    elif h is None:  # the tiny α keeps x smooth, and the true minimum may be all spikes
        gain = alpha * problem.size(minimum.x) ** 2 * minimum.x.size**0.5 / 2
        doubt = value - safe_sqrt(value**2 - gain)
    direction = safe_divide(residual, norm(residual))
    if h is not None and not problem.on_host:
        exact = norm(residual) <= 100 * epsilon(residual) * norm(problem.target)
        slope = functools.partial(_slope_of_exact_fit, problem, solvers.full, t, minimum)
        direction = jax.lax.cond(exact, slope, lambda: direction)
    return _derivatives.Floor(value, minimum, direction, doubt)


def _slope_of_exact_fit(problem: Problem, solver: Any, t: Array, minimum: Minimum) -> Array:
    """The misfit has a kink at zero. Its slope there is not a unit vector, but the one that balances ``h‖x‖``."""
    if isinstance(solver, Spectrum):
        limit = solver.multipliers(problem)  # of the residual over α
    else:
        alpha = solver.scale * jnp.exp(t)
        limit = -problem.forward(solver.inverse(problem, alpha, minimum.face, problem.stiffness(minimum.x)))
    return safe_divide(jnp.asarray(problem.operator_error) * limit, problem.size(minimum.x))


def _heuristic(problem: Problem, solver: Any, rule: str) -> Root:
    """GCV and the L-curve, which look at the problem without its constraints."""
    scale, eps = solver.scale, epsilon(solver.scale)
    if isinstance(solver, Spectrum):
        return solver.modes(problem).heuristic_root(rule, 0.25, together=True)
    problem = _derivatives.unconstrained(problem)

    def criterion(t: Array) -> tuple[Array, Array]:
        alpha = scale * jnp.exp(t)
        minimum = solver.solve(problem, jax.lax.stop_gradient(alpha), problem.origin)
        terms = _derivatives.criterion(rule, problem, solver, alpha, minimum)
        return jax.tree.map(lambda term: term * jnp.where(minimum.status == Status.OK, 1, jnp.nan), terms)

    grid = jnp.arange(0.6 * math.log(eps), 6.0, 1.0, dtype=scale.dtype)
    return _rules.best_minimum(rule, criterion, grid, solver.rtol**0.5, together=False)
