"""Tikhonov regularization."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.implicit import with_derivatives_of
from jaxinv.linalg.operators import closure_convert
from jaxinv.linalg.vectors import norm
from jaxinv.minimize.roots import ABOVE, BELOW
from jaxinv.regularize._arguments import build, level, numbers, on_one_thread, over_batch, sanitized
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import Solution
from jaxinv.regularize.parameter import _derivatives
from jaxinv.regularize.parameter._choice import Choice, Solvers, choose, misfit_of, solve_at
from jaxinv.regularize.parameter._rules import NOISE_RULES, rule_name
from jaxinv.regularize.solvers._iterative import Iterative
from jaxinv.regularize.solvers._spectrum import Spectrum

_SMALL_FUNCTION = 256  # unknowns up to which a function is stored as a matrix
_LARGE_MATRIX = 3000  # unknowns above which a matrix is iterated on, unless one thin SVD will do


@traceable
def tikhonov(
    A: Any,
    data: Any,
    *,
    noise: Any = None,
    operator_error: Any = 0.0,
    alpha: Any = None,
    rule: str = "discrepancy",
    order: int = 0,
    constraint: Any = None,
    lower: Any = None,
    upper: Any = None,
    prior: Any = None,
    weights: Any = None,
    spacing: Any = 1.0,
    penalty: Any = None,
    shape: Any = None,
    method: str = "auto",
    preconditioner: Any = None,
    guess: tuple[Any, Any] | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Minimize ``‖weights (A x - data)‖² + α ‖x - prior‖²``, with α given or chosen by a rule.

    The result has implicit derivatives with respect to every array argument, and to whatever A and `penalty`
    close over. Leading axes of `data`, `noise`, `operator_error`, `alpha`, `prior`, `weights` and the bounds
    make a batch that shares one factorization, so an array of α gives a whole path. Check ``.status``:
    a failed solve does not raise.

    Args:
        A: A matrix, or a linear function of the unknowns written with JAX. Its adjoint is found by
            transposition.
        data: The measurements. NaN is allowed where the weight is zero.
        noise: δ, the norm of the weighted error of the data: ``σ √m`` for m errors of size σ.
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
    """
    problem = build(
        A,
        data,
        noise=noise,
        operator_error=operator_error,
        order=order,
        constraint=constraint,
        lower=lower,
        upper=upper,
        prior=prior,
        weights=weights,
        spacing=spacing,
        penalty=penalty,
        shape=shape,
    )
    dtype, n = problem.data.dtype, math.prod(problem.grid)
    rule = rule_name(rule)
    check_levels(rule, noise, alpha, problem.data.shape[-1:] if problem.data.ndim == 1 else None)
    x0, alpha0 = guess or (None, None)
    start = None if x0 is None else jnp.nan_to_num(numbers(x0, "guess").astype(dtype).reshape(n))
    iteration = None
    if not _direct(problem, method, preconditioner):
        if preconditioner is not None and not isinstance(preconditioner, Partial):
            preconditioner = closure_convert(
                preconditioner, jnp.zeros(problem.grid, dtype), jnp.ones((), dtype)
            )
        iteration = (
            preconditioner,
            jnp.asarray(epsilon(problem.data) ** 0.75 if rtol is None else rtol, dtype),
        )
    steps = min(50 * n, 20_000) if max_steps is None else max_steps
    extras = stop_gradient(((start, level(alpha0, "guess", dtype)), iteration))
    small = iteration is None and n <= _SMALL_FUNCTION
    return on_one_thread(small, solve_batch, problem, level(alpha, "alpha", dtype), *extras, rule, steps)


def check_levels(rule: str, noise: Any, alpha: Any, single: tuple[int, ...] | None) -> None:
    """`single` is the shape of the data if they are one set."""
    if alpha is None and noise is None and rule in NOISE_RULES:
        raise InputError(f'The {rule} rule needs the noise level. Give noise, or alpha, or use rule="gcv".')
    if single is not None and math.prod(single) > 1 and np.shape(noise) == single:
        raise InputError(
            "noise is the norm of the whole error, not one value for each datum. "
            "For errors sigma, pass weights=1/sigma and noise=sqrt(number of data)."
        )


def _direct(problem: Problem, method: str, preconditioner: Any) -> bool:
    m, n = problem.data.shape[-1], math.prod(problem.grid)
    thin = problem.penalty is None and problem.order == 0 and not problem.constrained
    if method not in ("auto", "direct", "iterative"):
        raise InputError(f"method must be auto, direct or iterative, not {method!r}.")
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
def solve_batch(
    problem: Problem, alpha: Array | None, guess: Any, iteration: Any, rule: str, steps: int
) -> Solution:
    return over_batch(lambda one, alpha: _solve(one, alpha, guess, iteration, rule, steps), problem, alpha)


def _solve(
    problem: Problem, alpha: Array | None, guess: Any, iteration: Any, rule: str, steps: int
) -> Solution:
    problem, sound = sanitized(problem)
    fixed = stop_gradient(problem)
    solvers = (
        Solvers.direct(fixed) if iteration is None else Solvers(*[Iterative.of(fixed, steps, *iteration)] * 2)
    )
    given = alpha is not None
    if alpha is not None:
        sound &= (alpha >= 0) & jnp.isfinite(alpha)
        alpha = jnp.where((alpha >= 0) & jnp.isfinite(alpha), alpha, 1)
        choice = Choice(
            stop_gradient(alpha),
            solve_at(fixed, solvers, stop_gradient(alpha), guess[0]),
            as_status(Status.OK),
        )
    else:
        choice = choose(fixed, solvers, rule, guess)
    fit, found = choice.fit, choice.status
    status = first_status(
        (~sound, Status.NOT_FINITE),
        (fixed.count == 0, Status.TOO_FEW_DATA),
        (fit.status != Status.OK, fit.status),
        ((found == ABOVE) | (found == BELOW), Status.NO_ROOT),
        otherwise=found,
    )
    if not isinstance(solvers.full, Spectrum):
        choice = jax.tree.map(jnp.nan_to_num, choice)
    if alpha is None:
        alpha = _derivatives.chosen_alpha(
            problem, solvers, rule, choice, (status == Status.OK) & ~jnp.asarray(choice.pinned)
        )
    x = _derivatives.solution(problem, solvers.full, alpha, choice.fit)
    if given and isinstance(solvers.full, Spectrum):
        x += _derivatives.null_space_drift(problem, solvers.full, alpha, x)
    misfit = (
        misfit_of(fixed, solvers.full, choice.alpha, choice.fit.x) if choice.misfit is None else choice.misfit
    )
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
