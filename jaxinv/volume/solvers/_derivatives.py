"""Derivatives of a solution, from its optimality conditions.

With the multiplier λ, and the cells that rest on a bound or at zero held there, the conditions are

    R y + slope × y / |y| = Aᵀ λ  in the free cells,        data − A y = α λ.

By the discrepancy principle α = noise / ‖λ‖, so the derivative of α is part of that of λ. The Jacobian is symmetric.
It is that of an inversion whose bounds are equalities, so the loops that found the solution also solve with it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import stop_gradient
from jaxinv.linalg.implicit import implicit
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.volume.solvers._iterations import WIDEST_GAP, Iterate, Rule, origin, smooth, split, unexplained
from jaxinv.volume.solvers._spectrum import Spectrum, without
from jaxinv.volume.solvers._system import CellTerms, System, amplitude, shrunk


class Target(NamedTuple):
    """What sets α."""

    noise: Array  # the norm of the residual to reach
    alpha: Array | None  # or a fixed α


class Solution(NamedTuple):
    y: Array
    multiplier: Array
    alpha: Array


class Held(NamedTuple):
    """The active set."""

    free: Array
    value: Array  # of y in the other cells
    slope: Array  # of the compact norm
    towards: Array  # the sign of y, or its unit vectors
    stiffness: Array  # slope / |y|, with which the norm resists the turning of a vector
    level: Array | None  # the unit vector of the data along which a level is free, or zeros


class _Parameters(NamedTuple):
    system: System
    spectra: tuple[Spectrum, ...]
    data: Array
    target: Target
    held: Held | None
    alpha: Array  # at the solution
    direction: Array  # of λ there if α follows the data, else zero


def differentiable(
    system: System,
    spectra: tuple[Spectrum, ...],
    data: Array,
    target: Target,
    solution: Solution,
    max_steps: int,
    held: Held | None = None,
) -> tuple[Array, Array]:
    """y and α of the `solution`, with derivatives."""
    y, multiplier, alpha = stop_gradient(solution)
    direction = safe_divide(multiplier, norm(multiplier)) * (target.alpha is None)
    parameters = _Parameters(system, spectra, data, target, held, alpha, direction)

    def inverse(_: Any, rhs: Array, parameters: _Parameters) -> Array:
        return _inverse(rhs, parameters, max_steps)

    unknowns = implicit(_conditions, inverse, _joined(y, multiplier), parameters)
    y, multiplier = _parted(unknowns, system)
    if held is not None:
        y = jnp.where(held.free, y, held.value)
    return y, jnp.where(jnp.isinf(alpha), jnp.inf, _alpha(target, multiplier))


def active_set(terms: CellTerms, x: Array, shift: float, level: Array | None) -> Held:
    """The cells that the proximal map of ADMM's last state x holds on a bound or at zero."""
    y = stop_gradient(shrunk(x, terms.slope / shift))
    low, high, size = y < terms.lower, y > terms.upper, amplitude(y)
    free = ~(low | high | ((size == 0) & (terms.slope > 0)))
    value = jnp.where(low, terms.lower, jnp.where(high, terms.upper, 0))
    return Held(
        free, value, terms.slope, safe_divide(y, size), stop_gradient(safe_divide(terms.slope, size)), level
    )


def _across(held: Held, y: Array) -> Array:
    """The part of each vector that is across the solution's. A number has none."""
    return y - held.towards * (held.towards * y).sum(axis=0) if y.ndim == 4 else jnp.zeros_like(y)


def _joined(y: Array, multiplier: Array) -> Array:
    return jnp.concatenate([y.ravel(), multiplier])


def _parted(unknowns: Array, system: System) -> tuple[Array, Array]:
    cells = system.columns
    return unknowns[: cells.size].reshape(cells.shape), unknowns[cells.size :]


def _alpha(target: Target, multiplier: Array) -> Array:
    return safe_divide(target.noise, norm(multiplier)) if target.alpha is None else target.alpha


def _conditions(unknowns: Array, p: _Parameters) -> Array:
    """Zero at the solution. With an infinite α the data take no part."""
    (given, multiplier), used = _parted(unknowns, p.system), jnp.isfinite(p.alpha)
    y = given if p.held is None else jnp.where(p.held.free, given, p.held.value)
    level = None if p.held is None else p.held.level
    multiplier = without(level, multiplier)
    balance = p.system.penalty.apply(y) - p.system.adjoint(jnp.where(used, multiplier, 0))
    if p.held is not None:
        force = p.held.slope * p.held.towards + p.held.stiffness * _across(p.held, y)
        balance = jnp.where(p.held.free, balance + force, 0)
    defect = without(level, p.data - p.system.forward(y)) - _alpha(p.target, multiplier) * multiplier
    return _joined(balance, jnp.where(used, defect, 0))


def _inverse(rhs: Array, p: _Parameters, max_steps: int) -> Array:
    """Solve with the Jacobian of the conditions. The answer is NaN if the iteration fails."""
    size = abs(rhs).max()  # keeps squares in the range of float32
    force, data = _parted(safe_divide(rhs, size), p.system)
    force, data = force if p.held is None else jnp.where(p.held.free, force, 0), -data
    system, spectrum = p.system, p.spectra[0]

    def error_of(iterate: Iterate, defect: Array) -> Array:
        """About the relative change that one more step would make to λ or y."""
        change = defect / (spectrum.gains + p.alpha)
        in_model = safe_divide(norm(jnp.sqrt(spectrum.gains) * change), iterate.size)
        return jnp.maximum(
            safe_divide(norm(change), norm(iterate.multiplier) + 1e-3 * iterate.size), in_model
        )

    def enough(iterate: Iterate, defect: Array) -> Array:
        return error_of(iterate, defect) < epsilon(rhs) ** 0.5

    rule, start = _linearized(spectrum, p), origin(system, spectrum, p.alpha, force)
    parts = unexplained(system, spectrum, data, start)
    found, _, defect = smooth(system, spectrum, rule, data, start, parts, enough, max_steps)
    y, multiplier, error = found.y, spectrum.synthesize(found.multiplier), error_of(found, defect)
    if (held := p.held) is not None:
        spectrum, needed = p.spectra[1], (~held.free.all() | (y.ndim == 4)) & (size > 0)
        rule, start = _linearized(spectrum, p), origin(system, spectrum, p.alpha, force)
        limits = 1e-6 if rhs.dtype == jnp.float64 else 3e-3, max_steps

        def proximal(x: Array) -> Array:
            return held.free * (x - held.stiffness / (held.stiffness + spectrum.shift) * _across(held, x))

        last = split(system, spectrum, rule, data, proximal, y, start, needed, *limits)
        y, error = proximal(last.x), jnp.where(needed, last.gap, error)
        multiplier = jnp.where(needed, spectrum.synthesize(last.iterate.multiplier), multiplier)
    return jnp.where(error < WIDEST_GAP, size * _joined(y, multiplier), jnp.nan)


def _linearized(spectrum: Spectrum, p: _Parameters) -> Rule:
    """(K + α − α n nᵀ)⁻¹ by Sherman and Morrison, where n is the direction of λ."""
    direction = spectrum.analyse(p.direction)
    damped = spectrum.solve(direction, p.alpha)
    alpha = jnp.where(jnp.isfinite(p.alpha), p.alpha, 0)
    weight = safe_divide(alpha, inner(direction, spectrum.times(damped)))

    def rule(_: Spectrum, parts: Array, alpha: Array) -> tuple[Array, Array]:
        return spectrum.solve(parts, p.alpha) + weight * inner(damped, parts) * damped, alpha

    return rule
