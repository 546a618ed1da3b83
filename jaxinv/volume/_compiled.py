"""One inversion as one compiled function, with derivatives and a status."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import norm
from jaxinv.volume._derivatives import Target, active_set, differentiable
from jaxinv.volume._iterations import LEAST_ALPHA, WIDEST_GAP, discrepancy, fixed_alpha, origin, smooth, split
from jaxinv.volume._spectrum import Spectrum
from jaxinv.volume._system import Fit, Problem

_ROUNDING = 0.02  # the most that rounding may add to the residual or the model, as a fraction of each


@jax.jit
def fit(
    problem: Problem,
    spectra: tuple[Spectrum, ...],
    values: Array,
    misfit: Array,
    alpha: Array | None,
    prior: dict[str, Array],
) -> Fit:
    """The model for the values, in their precision.

    `spectra` are those without a shift and, if there are bounds or a compact norm, with ADMM's. `prior` replaces the
    problem's reference or bounds.
    """
    # Behind the barrier, XLA does not fold the arrays of a plan that the caller closed over, which takes minutes.
    problem, spectra = _in_precision(lax.optimization_barrier((problem, spectra)), values.dtype)
    misfit, alpha, prior = _in_precision((misfit, alpha, prior), values.dtype)
    inputs, usable = _usable(problem, values, misfit, alpha, prior)

    # The loops run first and with no derivatives. Only a solve that succeeded then gets them.
    fixed, data, target = _posed(problem, *stop_gradient(inputs))
    system, steps = problem.system, problem.max_steps
    rule = discrepancy(target.noise) if alpha is None else fixed_alpha
    first = jnp.full_like(misfit, 1e-4) if alpha is None else target.alpha
    free, residual, defect = smooth(system, spectra[0], rule, data, origin(system, spectra[0], first), steps)
    found, floor = free, 10 * epsilon(data) * norm(stop_gradient(inputs[0]) * system.rows)
    least, converged, stalled = residual, norm(defect) <= _ROUNDING * residual + floor, False
    unfit = (alpha is None) & (free.alpha < 2 * LEAST_ALPHA)
    if len(spectra) > 1:
        terms, shift = fixed.terms(free.y), spectra[1].shift
        needed = (terms.proximal(free.y, shift) != free.y).any() & ~unfit
        start = origin(system, spectra[1], free.alpha)
        tolerance = 1e-8 if data.dtype == jnp.float64 else 5e-4
        last = split(
            system,
            spectra[1],
            rule,
            data,
            lambda x: terms.proximal(x, shift),
            free.y,
            start,
            needed,
            tolerance,
            steps,
        )
        least, converged = jnp.where(needed, last.misfit, least), converged & (last.gap < WIDEST_GAP)
        stalled = (
            needed & (alpha is None) & (last.count < steps) & (last.misfit**2 > 1.1 * misfit * len(data))
        )
        multiplier = jnp.where(
            needed, spectra[1].synthesize(last.iterate.multiplier), spectra[0].synthesize(free.multiplier)
        )
        found = last.iterate._replace(alpha=jnp.where(needed, last.iterate.alpha, free.alpha))
    noisy = (epsilon(data) / jnp.sqrt(found.alpha) > _ROUNDING) | (
        floor > 10 * _ROUNDING * jnp.sqrt(misfit * len(data))
    )
    status = first_status(
        (~usable, Status.NOT_FINITE),
        (unfit, Status.POOR_FIT),
        (stalled, Status.INFEASIBLE),
        (noisy, Status.SINGULAR),
        (~converged, Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )

    problem, data, target = _posed(problem, *stop_gradient_unless(status == Status.OK, inputs))
    solution = free.y, spectra[0].synthesize(free.multiplier), free.alpha
    y, weight = differentiable(system, spectra, data, target, solution, steps)
    if len(spectra) > 1:
        held = active_set(problem.terms(y), last.x, shift)
        solution = terms.proximal(last.x, shift), multiplier, found.alpha
        y, weight = differentiable(system, spectra, data, target, solution, steps, held)
    model = problem.model(y)
    explained = system.forward(y)
    parts = (
        model,
        (explained + problem.offset) / system.rows,
        jnp.mean((data - explained) ** 2),
        weight * problem.unit,
    )
    numbers = (jnp.where(usable, part, jnp.nan) for part in parts)
    return Fit(*numbers, status, least**2 / len(data))


def _in_precision(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            return leaf.astype(jnp.result_type(dtype, jnp.complex64))
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def _usable(
    problem: Problem, values: Array, misfit: Array, alpha: Array | None, prior: dict[str, Array]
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
    problem: Problem, values: Array, misfit: Array, alpha: Array | None, prior: dict[str, Array]
) -> tuple[Problem, Array, Target]:
    """The problem with the caller's prior, what y must explain in units of sigma, and what sets α."""
    problem = replace(problem, **prior)
    if "reference" in prior:
        problem = replace(problem, offset=problem.system.forward(problem.reference * problem.scale))
    data = problem.detrended(values)[0] * problem.system.rows - problem.offset
    if alpha is None:
        return problem, data, Target(jnp.sqrt(misfit * len(data)), None)
    return problem, data, Target(None, alpha / problem.unit)
