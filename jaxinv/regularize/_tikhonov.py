"""Tikhonov regularization, and the pseudo-solution that is its limit as α falls to zero."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.implicit import with_derivatives_of
from jaxinv.linalg.operators import closure_convert
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.roots import ABOVE
from jaxinv.regularize import _arguments
from jaxinv.regularize._accuracy import is_accurate
from jaxinv.regularize._arguments import Constraint, Operator, Shape, check_levels, level, numbers, over_batch
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import Solution, check_magnification, explain_failure, is_numpy_call
from jaxinv.regularize._units import Units, over
from jaxinv.regularize.parameter import _derivatives, _rules
from jaxinv.regularize.parameter._choice import Choice, Solvers, choose, solve_at
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._spectrum import Spectrum

_SMALL_FUNCTION = 256  # unknowns up to which a function is stored as a matrix
_LARGE_MATRIX = 3000  # unknowns above which a matrix is iterated on, unless one thin SVD will do


@traceable
def tikhonov(
    A: Operator,
    data: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    operator_error: ArrayLike = 0.0,
    alpha: ArrayLike | None = None,
    rule: str = "discrepancy",
    order: int = 0,
    constraint: Constraint = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    spacing: ArrayLike = 1.0,
    penalty: Operator | None = None,
    shape: Shape = None,
    method: str = "auto",
    preconditioner: Callable[[Array, Array], Array] | None = None,
    guess: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve ``A x = data`` by Tikhonov regularization, with α given or chosen by a rule.

    It minimizes ``‖weights (A x - data)‖² + α ‖x - prior‖²``. The rules are those of Yagola et al. (2014).
    Any consistent units will do.

    The result has implicit derivatives with respect to every array argument, and to whatever A and `penalty`
    close over. Leading axes of `data`, `noise`, `operator_error`, `alpha`, `prior`, `weights` and the bounds
    make a batch that shares one factorization, so an array of α gives a whole path. Check ``.status``:
    a failed solve does not raise. With NumPy input it warns, and names the cause.

    Args:
        A: A matrix, or a linear function of the unknowns written with JAX. Its adjoint is found by
            transposition.
        data: The measurements. NaN is allowed where the weight is zero.
        sigma: The standard error of one datum: one number, or one for each datum. One number stands for
            ``noise=sigma * √m`` with m data. Several stand for ``weights=1 / sigma, noise=√m``, so `misfit` is
            then in standard errors.
        noise: δ, the norm of the whole weighted error of one set of data, in place of `sigma`.
        operator_error: h, a bound on the norm of the error of the weighted A.
        alpha: Use this α and no rule.
        rule: "discrepancy" asks for a misfit of ``δ + h‖x‖``, which is Morozov's rule if h is 0.
            "generalized" adds the least possible misfit in quadrature, and "incompatible" suits equations
            that have no exact solution. "gcv" and "lcurve" need no noise level and promise no convergence;
            they choose α without the constraints.
        order: The norm of x holds its derivatives up to this order: 0 for L2, 1 for W₂¹, or 2.
        constraint: "nonnegative", "increasing", "decreasing", "concave" or "convex"; several, as in
            "decreasing,concave"; or a pair of bounds.
        lower, upper: Bounds on x, which may be infinite and may join any constraint.
        prior: The model that x is drawn towards; zero by default.
        weights: One factor for each datum, usually 1/σ.
        spacing: The step of the regular grid of unknowns, or one for each axis. The norm is the integral over
            it.
        penalty: A matrix or linear function L, to use ``‖L x‖`` as the norm instead of `order` and `spacing`.
        shape: The shape of the unknowns. For a function it defaults to that of `prior`, else to the data's
            length.
        method: "direct" stores and factors A. "iterative" uses conjugate gradients and stores no matrix.
            "auto" chooses by size.
        preconditioner: For "iterative": ``f(r, alpha)``, an approximate inverse of ``AᵀA + α LᵀL`` applied to
            r.
        guess: A pair ``(x, alpha)`` to start from; either may be None.
        rtol: For "iterative": the relative residual at which CG stops. α is found to about its square root.
        max_steps: For "iterative": the limit on CG steps for each α.

    Returns:
        The solution `x`, its `alpha`, `misfit` and `norm`, and a `status`.

    Example:
        >>> from jaxinv import io, regularize
        >>> A = io.read_array("examples/data/matrix.txt").values
        >>> data = io.read_array("examples/data/readings.txt").series()
        >>> regularize.tikhonov(A, data, sigma=0.01, order=1)
        Solution(x=<30>, alpha=0.1131, misfit=0.06325, norm=3.548, status=OK)
    """
    errors: dict = {"sigma": sigma, "noise": noise, "operator_error": operator_error, "weights": weights}
    limits: dict = {"constraint": constraint, "lower": lower, "upper": upper}
    smoothing: dict = {"prior": prior, "order": order, "spacing": spacing, "penalty": penalty}
    problem = _arguments.build(A, data, shape=shape, **errors, **limits, **smoothing)
    dtype, n = problem.data.dtype, math.prod(problem.grid)
    rule = _rules.rule_name(rule)
    check_levels(rule, problem.noise, alpha, problem.data.shape[-1:] if problem.data.ndim == 1 else None)
    x0, alpha0 = guess or (None, None)
    start = None if x0 is None else jnp.nan_to_num(numbers(x0, "guess").astype(dtype).reshape(n))
    iteration = None
    if not _direct(problem, method, preconditioner):
        if preconditioner is not None and not isinstance(preconditioner, Partial):
            examples = problem.zero.reshape(problem.grid), jnp.ones((), dtype)
            preconditioner = closure_convert(preconditioner, *examples)
        rtol = epsilon(problem.data) ** 0.75 if rtol is None else rtol
        iteration = preconditioner, jnp.asarray(rtol, dtype)
    steps = min(50 * n, 20_000) if max_steps is None else max_steps
    extras = stop_gradient(((start, level(alpha0, "guess", dtype)), iteration))
    small = iteration is None and n <= _SMALL_FUNCTION
    given = level(alpha, "alpha", dtype)
    solution = _arguments.on_one_thread(small, _batch, problem, given, *extras, rule, steps)
    if is_numpy_call(solution, A, data):
        singular = "A and the penalty both ignore some direction of x; use a penalty that sees it"
        explain_failure(solution, problem.data, rule, problem.noise, singular * (penalty is not None))
        if not callable(A) and (alpha is None or np.size(alpha) == 1):  # a path of α spans bad ones too
            check_magnification(solution, problem.data, lambda x: x @ np.abs(problem.operator).T)
    return solution


@traceable
def pseudo_solution(
    A: Operator,
    data: ArrayLike,
    *,
    prior: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shape: Shape = None,
) -> Solution:
    """The normal pseudo-solution: of all least-squares solutions, the one nearest to `prior` (or to zero).

    Its ``misfit`` is the incompatibility measure μ, the least misfit that any x can reach. Singular values at
    the level of rounding count as zero. It is unstable for an ill-posed problem: use `tikhonov` on measured
    data. Derivatives assume that the rank stays the same.

    Args:
        A, data, prior, weights, shape: As for `tikhonov`.

    Returns:
        The solution, with an `alpha` of zero.
    """
    return tikhonov(A, data, alpha=0.0, prior=prior, weights=weights, shape=shape, method="direct")


def _direct(problem: Problem, method: str, preconditioner: Any) -> bool:
    m, n = problem.data.shape[-1], math.prod(problem.grid)
    thin = problem.penalty is None and problem.order == 0 and not problem.constrained
    one_of(method, ("auto", "direct", "iterative"), "method")
    if method == "iterative" and problem.shapes:
        raise InputError(f"The constraint {problem.shapes[0]} needs the direct method.")
    if method != "auto" or problem.shapes:
        direct = method != "iterative"
    elif callable(problem.operator):
        direct = preconditioner is None and n <= _SMALL_FUNCTION and m <= 100 * _SMALL_FUNCTION
    else:
        direct = preconditioner is None and (min(m, n) if thin else n) <= _LARGE_MATRIX
    if direct:
        words = 4 * m * n + (4 * min(m, n) ** 2 if thin else 16 * n * n)
        check_memory(words * problem.data.dtype.itemsize, "The direct method", 'Use method="iterative".')
    return direct


@functools.partial(jax.jit, static_argnums=(4, 5))
def _batch(problem: Problem, alpha: Any, guess: Any, iteration: Any, rule: str, steps: int) -> Solution:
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


def blank_failures(raw: Solution, found: Array) -> Solution:
    """Blank out what a failed solve did not find. `found` is the status of the search for α."""
    rootless = raw.status == Status.NO_ROOT
    prior_fits = rootless & (found == ABOVE)
    usable = raw.status <= Status.NOT_CONVERGED
    return Solution(
        x=jnp.where(usable | prior_fits, raw.x, jnp.nan),
        alpha=jnp.where(usable, raw.alpha, jnp.where(prior_fits, jnp.inf, jnp.nan)),
        misfit=jnp.where(usable | rootless, raw.misfit, jnp.nan),
        norm=jnp.where(usable | prior_fits, raw.norm, jnp.nan),
        status=raw.status,
    )
