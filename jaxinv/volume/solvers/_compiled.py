"""One inversion as one compiled function, with derivatives and a status."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import inner, norm
from jaxinv.volume.solvers import _level
from jaxinv.volume.solvers._derivatives import Solution, Target, active_set, differentiable
from jaxinv.volume.solvers._iterations import (
    LEAST_ALPHA,
    WIDEST_GAP,
    Rule,
    discrepancy,
    fixed_alpha,
    origin,
    smooth,
    split,
)
from jaxinv.volume.solvers._spectrum import Spectrum
from jaxinv.volume.solvers._system import Fit, Problem

_ROUNDING = 0.02  # the most that rounding may add to the residual or the model, as a fraction of each


@jax.jit
def fit(
    problem: Problem,
    spectra: tuple[Spectrum, ...],
    values: Array,
    misfit: Array,
    alpha: Array | None,
    prior: dict[str, Any],
) -> Fit:
    """The model for the values, in their precision.

    `spectra` are those without a shift and, if there are bounds or a compact norm, with ADMM's. `prior` replaces the
    problem's reference or bounds.
    """
    # Behind the barrier, XLA does not fold the arrays of a plan that the caller closed over, which takes minutes.
    problem, spectra = _in_precision(lax.optimization_barrier((problem, spectra)), values.dtype)
    misfit, alpha, prior = _in_precision((misfit, alpha, prior), values.dtype)
    inputs, usable = _usable(problem, values, misfit, alpha, prior)

    rounding = 10 * epsilon(values) * norm(stop_gradient(inputs[0]) * problem.system.rows)
    level = _level_in(*_posed(problem, *inputs)[:2], spectra[0]) if problem.fits_level else 0 * rounding
    inputs, first_level = (inputs[0] - level, *inputs[1:]), stop_gradient(level)

    # The loops run first and with no derivatives. Only a solve that succeeded then gets them.
    fixed, data, target = _posed(problem, *stop_gradient(inputs))
    free = found = _unconstrained(fixed, spectra[0], data, target, rounding)
    along = None
    if len(spectra) > 1:
        y = free.solution.y
        needed = (fixed.terms(y).proximal(y, spectra[1].shift) != y).any() & (free.status == Status.OK)
        if problem.fits_level:  # a level that was found is fitted anew, with the bounds
            along = (needed & (level != 0)) * problem.system.rows / norm(problem.system.rows)
            spectra = spectra[0], replace(spectra[1], level=spectra[1].analyse(along))
        found, x = _constrained(fixed, spectra[1], data, target, free, needed)
    # Rounding spoils the model in proportion to the root of the condition number, 1 / α.
    noisy = (epsilon(data) / jnp.sqrt(found.solution.alpha) > _ROUNDING) | (rounding > 0.2 * target.noise)
    status = first_status(
        (~usable, Status.NOT_FINITE),
        (found.status == Status.POOR_FIT, Status.POOR_FIT),
        (noisy, Status.SINGULAR),
        otherwise=found.status,
    )

    inputs, level = stop_gradient_unless(status == Status.OK, (inputs, level))
    problem, data, target = _posed(problem, *inputs)
    system, steps = problem.system, problem.max_steps
    y, alpha = differentiable(system, spectra, data, target, free.solution, steps)
    if len(spectra) > 1:  # the smooth solution matters only through the slope of the compact norm
        held = active_set(problem.terms(y), x, spectra[1].shift, along)
        y, alpha = differentiable(system, spectra, data, target, found.solution, steps, held)
    explained = system.forward(y)
    if along is not None:
        moved = inner(along, data - explained)
        level, data = level + moved / norm(system.rows), data - moved * along

    def known(value: Array) -> Array:
        return jnp.where(usable, value, jnp.nan)

    return Fit(
        model=known(problem.model(y)),
        predicted=known((explained + problem.offset) / system.rows + level),
        misfit=known(jnp.mean((data - explained) ** 2)),
        alpha=known(alpha * problem.unit),
        status=status,
        least=found.least**2 / len(data),
        level=known(level),
        first_level=first_level,
        smooth_range=fixed.extremes(free.solution.y),
    )


def _level_in(problem: Problem, data: Array, spectrum: Spectrum) -> Array:
    rows = problem.system.rows

    def damped(vector: Array) -> Array:
        parts = spectrum.analyse(vector) / (spectrum.gains + _level.DAMPING)
        return problem.system.to_model(spectrum.synthesize(parts), 0.0)

    rest = data - _level.mean_level(data, rows) * rows
    return _level.fitted_level(data, rows, damped(rest), damped(rows), problem.root_volume)


class _Found(NamedTuple):
    solution: Solution
    least: Array  # the least norm of a residual on the way
    status: Array


def _rule(target: Target) -> Rule:
    return discrepancy(target.noise) if target.alpha is None else fixed_alpha


def _unconstrained(
    problem: Problem, spectrum: Spectrum, data: Array, target: Target, rounding: Array
) -> _Found:
    system, alpha = (
        problem.system,
        jnp.full_like(target.noise, 1e-4) if target.alpha is None else target.alpha,
    )
    start = origin(system, spectrum, alpha), spectrum.analyse(data)
    last, residual, defect = smooth(
        system,
        spectrum,
        _rule(target),
        data,
        *start,
        lambda _, left: norm(left) <= rounding,
        problem.max_steps,
    )
    status = first_status(
        ((target.alpha is None) & (last.alpha < 2 * LEAST_ALPHA), Status.POOR_FIT),
        (norm(defect) <= _ROUNDING * residual + rounding, Status.OK),
        otherwise=Status.NOT_CONVERGED,
    )
    return _Found(Solution(last.y, spectrum.synthesize(last.multiplier), last.alpha), residual, status)


def _constrained(
    problem: Problem, spectrum: Spectrum, data: Array, target: Target, free: _Found, needed: Array
) -> tuple[_Found, Array]:
    """The solution with the bounds and the compact norm, from that without, and ADMM's last state."""
    system, (y, _, alpha) = problem.system, free.solution
    proximal = functools.partial(problem.terms(y).proximal, shift=spectrum.shift)
    limits = 1e-8 if data.dtype == jnp.float64 else 5e-4, problem.max_steps
    start = origin(system, spectrum, alpha)
    last = split(system, spectrum, _rule(target), data, proximal, y, start, needed, *limits)
    # A misfit that stays far too large and hardly falls is the sign of bounds that cannot be met.
    stalled = (target.alpha is None) & (last.steps < problem.max_steps) & (last.misfit > 1.05 * target.noise)
    status = first_status(
        (stalled, Status.INFEASIBLE), (last.gap < WIDEST_GAP, Status.OK), otherwise=Status.NOT_CONVERGED
    )
    solution = Solution(proximal(last.x), spectrum.synthesize(last.iterate.multiplier), last.iterate.alpha)
    return tree_where(needed, _Found(solution, last.misfit, status), free), last.x


def _in_precision(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            return leaf.astype(jnp.result_type(dtype, jnp.complex64))
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def _usable(
    problem: Problem, values: Array, misfit: Array, alpha: Array | None, prior: dict[str, Any]
) -> tuple[tuple[Any, ...], Array]:
    """The inputs, with harmless ones in their place if any is impossible, and whether none is."""
    inside = problem.root_volume > 0
    own = {name: getattr(problem, name) for name in ("reference", "lower", "upper")}
    prior = {name: jnp.where(inside, given, own[name]) for name, given in prior.items()}
    reference, lower, upper = (own | prior).values()
    usable = jnp.isfinite(values).all() & (misfit > 0) & jnp.isfinite(misfit)
    if prior:
        usable &= (jnp.isfinite(reference) & (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)).all()
    if alpha is not None:
        usable &= (alpha > 0) & jnp.isfinite(alpha)
        alpha = jnp.where(usable, alpha, problem.unit)
    prior = {name: jnp.where(usable, given, own[name]) for name, given in prior.items()}
    return (jnp.where(usable, values, 0), jnp.where(usable, misfit, 1), alpha, prior), usable


def _posed(
    problem: Problem, values: Array, misfit: Array, alpha: Array | None, prior: dict[str, Any]
) -> tuple[Problem, Array, Target]:
    """The problem with the caller's prior, what y must explain in units of sigma, and what sets α."""
    problem = replace(problem, **prior)
    if "reference" in prior:
        problem = replace(problem, offset=problem.system.forward(problem.reference * problem.scale))
    data = problem.detrended(values)[0] * problem.system.rows - problem.offset
    return (
        problem,
        data,
        Target(jnp.sqrt(misfit * len(data)), None if alpha is None else alpha / problem.unit),
    )
