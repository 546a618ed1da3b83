"""The rules for α, on any family of solutions. Searches run in ``t = log(α / scale)``."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import safe_divide
from jaxinv.minimize.roots import ABOVE, BELOW, Root, find_root

NOISE_RULES = ("discrepancy", "generalized", "incompatible")
HEURISTIC_RULES = ("gcv", "lcurve")

Criterion = Callable[[Array], tuple[Array, Array]]
"""Maps t to two terms. A heuristic rule, which needs no noise level, minimizes the first less the second."""


def rule_name(rule: str) -> str:
    name = str(rule).lower().replace("-", "").replace("_", "")
    if name not in NOISE_RULES + HEURISTIC_RULES:
        raise InputError(f"Unknown rule {rule!r}. Choose from: {', '.join(NOISE_RULES + HEURISTIC_RULES)}.")
    return name


class Point(NamedTuple):
    """What the noise rules need to know of one solution."""

    misfit: Array
    size: Any  # the norm of x, which the operator's error multiplies


@pytree
class NoiseRule:
    """A discrepancy principle: (27.9), (27.3) or (28.8) of Yagola et al. (2014).

    `floor` is the least of ``‖A x - data‖`` for the generalized rule, and of ``h‖x‖ + ‖A x - data‖`` for the
    incompatible one.
    """

    name: str = static()
    noise: Any
    operator_error: Any
    floor: Any

    def allowed(self, point: Point) -> Array:
        """The misfit that the rule asks of this solution."""
        error = self.noise if self.operator_error is None else self.noise + self.operator_error * point.size
        if self.name == "generalized":
            return jnp.hypot(error, self.floor)
        return error + self.noise + self.floor if self.name == "incompatible" else error

    def gap(self, alpha: Any, point: Point) -> Array:
        """The function whose root in α is searched for."""
        return excess(point.misfit, self.allowed(point))

    def discrepancy(self, point: Point) -> Array:
        """A function with the same root, through which α is differentiated."""
        return point.misfit - self.allowed(point)

    def doubt(self, point: Point, data_norm: Array, count: int, floor_error: Any) -> Array:
        """By how much rounding may let this solution miss the rule, if the floor may be too high by `floor_error`."""
        eps = epsilon(point.misfit)
        rounding = eps * point.misfit + 2 * eps * data_norm * (
            count**-0.5 + safe_divide(eps * data_norm, point.misfit)
        )
        if self.floor is None or floor_error is None:
            return rounding
        lowest = dataclasses.replace(self, floor=self.floor - floor_error)
        return rounding + self.allowed(point) - lowest.allowed(point)


def spread(misfit: Array, doubt: Array, rise: Array) -> Array:
    """The relative change of α that changes the misfit by `doubt`. `rise` is half the slope of its square in log α.

    If α grows by a factor f, the squared misfit grows by about (f² - 1) `rise`.
    """
    return jnp.sqrt(1 + safe_divide(doubt * (2 * misfit + doubt), jnp.abs(rise))) - 1


def floor_gap(h: Array) -> Callable[[Array, Point], Array]:
    """Has its root at the least ``h‖x‖ + ‖A x - data‖``: the Tikhonov solution with ``α‖x‖ = h‖A x - data‖``."""
    return lambda alpha, point: excess(alpha * point.size, h * point.misfit)


def excess(actual: Array, allowed: Array) -> Array:
    """``log(actual / allowed)``, kept finite. It is nearly linear in t, which suits the secant method."""
    tiny = jnp.finfo(actual.dtype).tiny
    return jnp.log(jnp.maximum(actual, tiny) / jnp.maximum(allowed, tiny)).clip(-80, 80)


def gcv(misfit_square: Array, freedom: Array) -> tuple[Array, Array]:
    """`freedom` is the number of data less the trace of the influence matrix."""
    return _log(misfit_square), 2 * _log(freedom)


def lcurve(balance: Array, decay: Array) -> tuple[Array, Array]:
    """Minus the curvature of log norm against log misfit.

    `balance` is α norm² / misfit², and `decay` is minus the derivative of log norm² in t.
    """
    shared = 2 * balance / jnp.hypot(1, balance) ** 3
    return shared * (1 + balance), safe_divide(shared, decay)


def _log(value: Array) -> Array:
    return jnp.log(jnp.where(value <= 0, 1, value))


def slope(criterion: Criterion, t: Array) -> Array:
    first, second = jax.jvp(criterion, (t,), (jnp.ones_like(t),))[1]
    return first - second


def best_minimum(rule: str, criterion: Criterion, grid: Array, tolerance: Any, together: bool) -> Root:
    """The lowest local minimum inside `grid`. An end of the grid never counts as one."""

    def sample(t: Array) -> Any:
        return jax.jvp(criterion, (t,), (jnp.ones_like(t),))

    (first, second), (rise, fall) = jax.vmap(sample)(grid) if together else jax.lax.map(sample, grid)
    values, slopes = first - second, rise - fall
    rounding = 30 * epsilon(grid) * (jnp.abs(rise) + jnp.abs(fall))
    dips = (slopes[:-1] < 0) & (slopes[1:] >= 0) & (jnp.diff(slopes) > rounding[1:])
    depth = jnp.minimum(values[:-1], values[1:])
    if rule == "lcurve":
        dips &= depth < 0  # a corner bends towards the origin
    # A chance dip among the last few modes would magnify the noise ten million times: it is the last resort.
    moderate = dips & (grid[:-1] > -32)
    dips = jnp.where(moderate.any(), moderate, dips)
    best = jnp.argmin(jnp.where(dips, depth, jnp.inf))
    unit = jnp.where(dips.any(), slopes[best + 1] - slopes[best], jnp.nan)
    ends, known = (grid[best], grid[best + 1]), (grid[best], slopes[best] / unit)
    root = find_root(
        lambda t, _: (slope(criterion, t) / unit, None), ends[1], None, ends, tolerance=tolerance, known=known
    )
    lowest = jnp.where(dips.any(), depth[best], jnp.nanmin(values))
    only_noise = (rule == "gcv") & (values[-1] <= lowest + rounding.max())  # the largest α is best
    found = (root.status == Status.OK) | (root.status == ABOVE)
    status = jnp.where(found, Status.OK, Status.NOT_CONVERGED)
    return Root(root.t, None, first_status((only_noise, ABOVE), (~dips.any(), BELOW), otherwise=status))
