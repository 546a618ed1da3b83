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
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.operators import closure_convert
from jaxinv.regularize import _arguments
from jaxinv.regularize._arguments import Constraint, Operator, Shape, check_levels, level, numbers, over_batch
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import Solution, check_magnification, explain_failure, is_numpy_call
from jaxinv.regularize._solve import solve_batch
from jaxinv.regularize.foreign._operator import is_foreign, is_small
from jaxinv.regularize.foreign._solver import solve_on_host
from jaxinv.regularize.parameter import _rules

_SMALL_FUNCTION = 256  # unknowns up to which a function is stored as a matrix
_HOST_RTOL = 1e-10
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
        A: A matrix; a linear function of the unknowns written with JAX, whose adjoint is found by
            transposition; or a sparse matrix or linear operator of SciPy or PyLops. Small ones of those are made
            dense. A large operator is applied on the host, and cannot be traced.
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
        penalty: An L of any kind that A may be, to use ``‖L x‖`` as the norm instead of `order` and `spacing`.
        shape: The shape of the unknowns. For a function it defaults to that of `prior`, else to the data's
            length. For an operator of PyLops it defaults to its ``dims``.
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
    one_of(method, ("auto", "direct", "iterative"), "method")
    if preconditioner is not None and (is_foreign(preconditioner) or not callable(preconditioner)):
        raise InputError("preconditioner must be a function f(r, alpha), written with jax.numpy.")
    problem = _arguments.build(
        A, data, shape=shape, method=method, alpha=alpha, **errors, **limits, **smoothing
    )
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
        if rtol is None:
            rtol = max(problem.precision**0.75, _HOST_RTOL * problem.on_host)
        iteration = preconditioner, jnp.asarray(rtol, dtype)
    steps = min(50 * n, 20_000) if max_steps is None else max_steps
    extras = stop_gradient(((start, level(alpha0, "guess", dtype)), iteration))
    small = iteration is None and n <= _SMALL_FUNCTION
    given = level(alpha, "alpha", dtype)
    if problem.on_host:
        solution = _in_float64_on_host(problem, given, *extras, rule, steps)
    else:
        solution = _arguments.on_one_thread(small, solve_batch, problem, given, *extras, rule, steps)
    if is_numpy_call(solution, A, data):
        singular = "A and the penalty both ignore some direction of x; use a penalty that sees it"
        explain_failure(solution, problem.data, rule, problem.noise, singular * (penalty is not None))
        # A path of α spans bad ones too.
        if isinstance(problem.operator, Array) and (alpha is None or np.size(alpha) == 1):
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
    return tikhonov(A, data, alpha=0.0, prior=prior, weights=weights, shape=shape, method=exact_method(A))


def exact_method(A: Any) -> str:
    """The method for α = 0: direct, unless A is another library's operator and too large to store."""
    return "iterative" if is_foreign(A) and not is_small(A.shape) else "direct"


def _in_float64_on_host(problem: Problem, alpha: Any, guess: Any, iteration: Any, *options: Any) -> Solution:
    def cast(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(
            lambda v: v.astype(dtype) if isinstance(v, Array) and v.dtype.kind == "f" else v, tree
        )

    dtype = problem.data.dtype
    # A JAX function was traced for the precision of the data, and keeps it.
    wide = (
        dtype
        if any(isinstance(f, Partial) for f in (problem.operator, problem.penalty, iteration[0]))
        else float
    )
    with jax.enable_x64(True):
        problem, alpha, guess, iteration = cast((problem, alpha, guess, iteration), wide)
        solve = functools.partial(
            solve_on_host, guess=guess, iteration=iteration, rule=options[0], steps=options[1]
        )
        return cast(over_batch(solve, problem, alpha, in_turn=True), dtype)


def _direct(problem: Problem, method: str, preconditioner: Any) -> bool:
    m, n = problem.data.shape[-1], math.prod(problem.grid)
    thin = problem.penalty is None and problem.order == 0 and not problem.constrained
    if method == "iterative" and problem.shapes:
        raise InputError(f"The constraint {problem.shapes[0]} needs the direct method.")
    if problem.on_host:
        return False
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
