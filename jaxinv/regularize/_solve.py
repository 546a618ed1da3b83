"""The compiled Tikhonov solve: α, the minimum, its status and its derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.implicit import with_derivatives_of
from jaxinv.linalg.vectors import norm
from jaxinv.regularize import _arguments
from jaxinv.regularize._accuracy import is_accurate
from jaxinv.regularize._arguments import over_batch
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import (
    Solution,
    blank_failures,
)
from jaxinv.regularize._units import Units, over
from jaxinv.regularize.parameter import _derivatives
from jaxinv.regularize.parameter._choice import Choice, Solvers, choose, solve_at
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._spectrum import Spectrum


@functools.partial(jax.jit, static_argnums=(4, 5))
def solve_batch(problem: Problem, alpha: Any, guess: Any, iteration: Any, rule: str, steps: int) -> Solution:
    return over_batch(lambda one, alpha: _solve(one, alpha, guess, iteration, rule, steps), problem, alpha)


def _solve(problem: Problem, alpha: Any, guess: Any, iteration: Any, rule: str, steps: int) -> Solution:
    problem, sound = _arguments.sanitized(problem)
    if problem.data.dtype != jnp.float32:
        return _solve_sound(problem, sound, alpha, guess, iteration, rule, steps)
    units = Units.of(problem)
    guess = over(guess[0], units.x), units.alpha(guess[1])
    if iteration and iteration[0] is not None:
        iteration = Partial(_in_units, iteration[0], units.operator), iteration[1]
    scaled = _solve_sound(units.problem(problem), sound, units.alpha(alpha), guess, iteration, rule, steps)
    return units.restored(scaled)


def _in_units(preconditioner: Partial, unit: Array, residual: Array, alpha: Array) -> Array:
    return unit * preconditioner(unit * residual, alpha * unit * unit)


def _solve_sound(
    problem: Problem, sound: Array, alpha: Any, guess: Any, iteration: Any, rule: str, steps: int
) -> Solution:
    """Solve without derivatives, then attach them from the optimality conditions."""
    fixed = stop_gradient(problem)
    iterative = iteration and Iterative.of(fixed, steps, *iteration)
    solvers = Solvers(iterative, iterative) if iteration else Solvers.direct(fixed)
    solver, given = solvers.full, alpha is not None
    if given:
        valid = (alpha >= 0) & jnp.isfinite(alpha)
        sound, alpha = sound & valid, jnp.where(valid, alpha, 1)
        minimum = solve_at(fixed, solvers, stop_gradient(alpha), guess[0])
        choice = Choice(stop_gradient(alpha), minimum, as_status(Status.OK))
    else:
        choice = choose(fixed, solvers, rule, guess)
    found, status = choice.status, choice.outcome(fixed, sound)
    accurate = is_accurate(fixed, solver, choice, None if given else rule)
    status = first_status(((status == Status.OK) & ~accurate, Status.NOT_CONVERGED), otherwise=status)
    if not isinstance(solver, Spectrum):
        choice = jax.tree.map(jnp.nan_to_num, choice)
    if not given:
        moves = (status == Status.OK) & ~jnp.asarray(choice.pinned)
        alpha = _derivatives.chosen_alpha(problem, solvers, rule, choice, moves)
    x, misfit = _derivatives.solution(problem, solver, alpha, choice.minimum), choice.misfit
    if given and isinstance(solver, Spectrum):
        x += _derivatives.null_space_drift(problem, solver, alpha, x)
    if misfit is None and isinstance(solver, Spectrum):
        misfit = solver.misfit(fixed, choice.alpha)
    elif misfit is None:
        misfit = norm(fixed.residual(choice.minimum.x))
    misfit = with_derivatives_of(lambda problem, x: norm(problem.residual(x)), misfit, problem, x)
    size = problem.size(x - problem.origin)
    return blank_failures(Solution(x.reshape(problem.grid), alpha, misfit, size, status), found)
