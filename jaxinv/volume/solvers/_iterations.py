"""The compiled loops of a solve. They have no derivatives, and their memory does not grow with their steps.

Both minimize ½ yᵀ R y − force·y plus a term in the residual, data − A y. A `Rule` stands for that term: a misfit
to reach, a fixed α, or the linearization of either. So the same loops give the solution and its derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize.roots import ABOVE, find_root
from jaxinv.volume.solvers._spectrum import Spectrum
from jaxinv.volume.solvers._system import System
from jaxinv_kernels.arrays import dot

Rule = Callable[[Spectrum, Array, Array], tuple[Array, Array]]
"""From the data's coefficients in a spectrum and the last α, to those of the multiplier λ and the new α."""

LEAST_ALPHA = 1e-15  # beside a largest gain of 1
WIDEST_GAP = 0.01  # at which ADMM still counts as converged
_CYCLE = 10  # steps of ADMM between two extrapolations
_RELAXATION = 1.8
_PATIENCE = 40  # steps without progress, after which rounding is taken to have stopped an iteration


def discrepancy(noise: Array) -> Rule:
    """The α that leaves a residual of the norm `noise`. It is infinite if the data are no larger than that."""

    def rule(spectrum: Spectrum, parts: Array, last: Array) -> tuple[Array, Array]:
        def excess(log_alpha: Array, _: None) -> tuple[Array, None]:
            return jnp.log(norm(spectrum.shrink(parts / noise, jnp.exp(-log_alpha)))), None

        span = jnp.log(LEAST_ALPHA), -jnp.log(epsilon(parts))
        start = jnp.where(jnp.isfinite(last), jnp.log(last), 0)
        root = find_root(excess, start, None, span, tolerance=epsilon(parts) ** 0.6, first_slope=0.1)
        alpha = jnp.where((root.status == ABOVE) | (norm(parts) <= noise), jnp.inf, jnp.exp(root.t))
        return spectrum.solve(parts, alpha), alpha

    return rule


def fixed_alpha(spectrum: Spectrum, parts: Array, alpha: Array) -> tuple[Array, Array]:
    """The rule that keeps α."""
    return spectrum.solve(parts, alpha), alpha


class Iterate(NamedTuple):
    """A model y that balances its multiplier: (R + shift) y = force + Aᵀ λ."""

    y: Array
    multiplier: Array  # the coefficients of λ in the spectrum
    alpha: Array

    @property
    def size(self) -> Array:
        """The norm of y, with a share of λ. In some derivatives, such as that of the misfit, y itself is zero."""
        return norm(self.y) + 0.1 * jnp.sqrt(jnp.minimum(self.alpha, 1)) * norm(self.multiplier)

    @property
    def residual(self) -> Array:
        """The coefficients of α λ, which is zero here if α is infinite."""
        return jnp.where(jnp.isinf(self.alpha), 0, self.alpha) * self.multiplier


def _update(system: System, spectrum: Spectrum, rule: Rule, old: Iterate, parts: Array) -> Iterate:
    """Add only the change to y, so that each update also corrects the rounding of the earlier ones."""
    multiplier, alpha = rule(spectrum, parts, old.alpha)
    change = system.to_model(spectrum.synthesize(multiplier - old.multiplier), spectrum.shift)
    return Iterate(old.y + change, multiplier, alpha)


def unexplained(system: System, spectrum: Spectrum, data: Array, at: Iterate) -> Array:
    """The coefficients of the data that λ has to explain, plus the spectrum's error at this λ."""
    return spectrum.analyse(data - system.forward(at.y)) + spectrum.times(at.multiplier)


class _Refinement(NamedTuple):
    iterate: Iterate
    parts: Array
    ahead: Array  # the parts, with momentum
    defect: Array
    least: Array
    idle: Array  # steps since the least defect
    run: Array  # steps since the momentum was dropped
    steps: Array
    done: Array


def smooth(
    system: System,
    spectrum: Spectrum,
    rule: Rule,
    data: Array,
    start: Iterate,
    parts: Array,
    enough: Callable[[Iterate, Array], Array],
    max_steps: int,
) -> tuple[Iterate, Array, Array]:
    """The minimum without bounds, the norm of its residual, and the coefficients of the defect, data − A y − α λ.

    With a complete spectrum the first step is exact, and any others are iterative refinement. Otherwise this is
    FISTA on the dual problem, in the metric of the spectrum, with the restarts of O'Donoghue and Candès (2015).
    `parts` are the `unexplained` ones at the start. It ends when the defect is small beside the residual, or no
    longer falls, or when ``enough(iterate, defect)``.
    """
    tolerance, patience = epsilon(data) ** 0.6, 1 if spectrum.complete else _PATIENCE

    def step(old: _Refinement) -> _Refinement:
        new = _update(system, spectrum, rule, old.iterate, old.ahead)
        parts = unexplained(system, spectrum, data, new)
        defect = parts - old.ahead
        size, residual = norm(defect), norm(old.ahead - spectrum.times(new.multiplier))
        uphill = inner(defect, new.multiplier - old.iterate.multiplier) < 0
        run = jnp.where(uphill | spectrum.complete, 0, old.run + 1)
        ahead = parts + (run / (run + 3)).astype(data.dtype) * (parts - old.parts)
        idle = jnp.where(size < (0.5 if spectrum.complete else 1) * old.least, 0, old.idle + 1)
        done = ~(size > tolerance * residual) | enough(new, defect) | (idle >= patience + old.steps // 4)
        least = jnp.minimum(size, old.least)
        return _Refinement(new, parts, ahead, defect, least, idle, run, old.steps + 1, done)

    least, zero = jnp.full_like(data[0], jnp.inf), jnp.int32(0)
    first = _Refinement(start, parts, parts, parts, least, zero, zero, zero, jnp.bool_(False))
    last = lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), step, first)
    return last.iterate, norm(last.parts - spectrum.times(last.iterate.multiplier)), last.defect


def origin(system: System, spectrum: Spectrum, alpha: Array, force: Array | None = None) -> Iterate:
    """The iterate whose multiplier is zero."""
    y = jnp.zeros_like(system.columns) if force is None else system.penalty.solve(force, spectrum.shift)
    return Iterate(y, jnp.zeros_like(spectrum.gains), alpha)


class Split(NamedTuple):
    """The state of ADMM. Its solution is the proximal map of `x`."""

    x: Array
    iterate: Iterate  # of the quadratic term
    pull: Array  # the point to which that was drawn
    gap: Array  # between the solutions of the two terms, in the model or in the misfit, as a fraction
    misfit: Array  # the least so far
    mark: Array  # the gap when it last fell by a twentieth
    idle: Array  # steps since then
    trusted: Array  # whether to extrapolate: not just after that did harm
    steps: Array
    done: Array


def split(
    system: System,
    spectrum: Spectrum,
    rule: Rule,
    data: Array,
    proximal: Callable[[Array], Array],
    x: Array,
    start: Iterate,
    needed: Array,
    tolerance: float,
    max_steps: int,
) -> Split:
    """The minimum with a term that acts on each cell alone, by ADMM from x, unless it is not `needed`.

    It ends when the gap is within `tolerance` or no longer falls. The error of y is some ten times less than the gap.
    """
    rounding = 4 * epsilon(data) * norm(data)

    def step(state: tuple[Array, Iterate, Array], _: None) -> tuple[tuple[Array, Iterate, Array], Array]:
        x, iterate, last_pull = state
        point = proximal(x)
        pull = 2 * point - x
        iterate = iterate._replace(y=iterate.y + system.centre(pull - last_pull, spectrum.shift))
        parts = unexplained(system, spectrum, data, iterate)
        if spectrum.complete:
            iterate = _update(system, spectrum, rule, iterate, parts)
        else:  # an inexact step, which leaves a small share of its first defect
            slack = 0.03 * norm(parts - spectrum.times(iterate.multiplier) - iterate.residual)
            problem = system, spectrum, rule, data, iterate, parts
            iterate = smooth(*problem, lambda _, defect: norm(defect) <= slack, max_steps)[0]
        change = _RELAXATION * (iterate.y - point)
        return (x + change, iterate, pull), change.ravel()

    def cycle(old: Split) -> Split:
        (x, iterate, pull), changes = lax.scan(step, (old.x, old.iterate, old.pull), length=_CYCLE - 1)
        x = jnp.where(old.trusted, x - _overshoot(changes).reshape(x.shape), x)
        (x, iterate, pull), change = step((x, iterate, pull), None)
        misfit, wanted = (norm(spectrum.analyse(data - system.forward(y))) for y in (proximal(x), iterate.y))
        gap = jnp.maximum(
            safe_divide(spectrum.shift / _RELAXATION * norm(change), iterate.size + 1e-3 * norm(x)),
            safe_divide(
                abs(misfit - wanted) - rounding, jnp.maximum(wanted, norm(iterate.residual)) + rounding
            ),
        )
        mark, idle = tree_where(gap < 0.95 * old.mark, (gap, 0), (old.mark, old.idle + _CYCLE))
        steps = old.steps + _CYCLE
        patience = jnp.where(gap < 6 * tolerance, _CYCLE, 3 * _PATIENCE)
        done = ~(gap > tolerance) | (idle >= patience) | (steps >= max_steps)
        trusted = norm(change) < 2 * norm(changes[-1])  # plain steps never lengthen the change
        return Split(x, iterate, pull, gap, jnp.minimum(misfit, old.misfit), mark, idle, trusted, steps, done)

    gap, zero = jnp.where(needed, jnp.inf, 0).astype(x.dtype), jnp.int32(0)
    first = Split(x, start, jnp.zeros_like(x), gap, gap, gap, zero, needed, zero, ~needed)
    return lax.while_loop(lambda state: ~state.done, cycle, first)


def _overshoot(changes: Array) -> Array:
    """Reduced rank extrapolation: from the mean of the iterates whose change is least, to the last iterate."""
    gram = dot(changes, changes.T)
    ridge = 1e-6 + 10 * epsilon(gram) * safe_divide(jnp.diag(gram), gram[-1, -1])
    gram = safe_divide(gram, gram[-1, -1]) + jnp.diag(ridge)
    weights = jnp.linalg.solve(gram, jnp.ones_like(gram[0]))
    return dot((jnp.cumsum(weights) - weights) / weights.sum(), changes)
