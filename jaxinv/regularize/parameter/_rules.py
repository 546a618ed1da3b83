"""The rules for α, on any family of solutions. t is log α, less the log of a scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import safe_divide
from jaxinv.minimize.roots import ABOVE, BELOW, Root, find_root

NOISE_RULES = ("discrepancy", "generalized", "incompatible")
BLIND_RULES = ("gcv", "lcurve")

Criterion = Callable[[Array], tuple[Array, Array]]
"""Maps t to two terms. A blind rule minimizes the first less the second."""


def rule_name(rule: str) -> str:
    name = str(rule).lower().replace("-", "").replace("_", "")
    if name not in NOISE_RULES + BLIND_RULES:
        raise InputError(f"Unknown rule {rule!r}. Choose from: {', '.join(NOISE_RULES + BLIND_RULES)}.")
    return name


class Point(NamedTuple):
    """What the noise rules need to know of one solution."""

    misfit: Array
    size: Any  # the norm of x, which the operator's error multiplies


def allowed_misfit(rule: str, noise: Any, operator_error: Array | None, size: Any, floor: Any) -> Array:
    """The misfit that a rule asks for: (27.9), (27.3) or (28.8) of Yagola et al. (2014).

    `floor` is the least of ``‖A x - data‖`` for the generalized rule, and of ``h‖x‖ + ‖A x - data‖`` for the
    incompatible one.
    """
    error = noise if operator_error is None else noise + operator_error * size
    if rule == "generalized":
        return jnp.hypot(error, floor)
    return error + noise + floor if rule == "incompatible" else error


def excess(actual: Array, allowed: Array) -> Array:
    """Rises through zero where the two are equal, and is nearly linear in t."""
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


def best_minimum(rule: str, criterion: Criterion, grid: Array, tolerance: Any, *, together: bool) -> Root:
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
    root = find_root(
        lambda t, _: (slope(criterion, t) / unit, None),
        grid[best + 1],
        None,
        (grid[best], grid[best + 1]),
        tolerance=tolerance,
        known=(grid[best], slopes[best] / unit),
    )
    only_noise = (rule == "gcv") & (
        values[-1] <= jnp.where(dips.any(), depth[best], jnp.nanmin(values)) + rounding.max()
    )
    found = (root.status == Status.OK) | (root.status == ABOVE)
    status = first_status(
        (only_noise, ABOVE), (~dips.any(), BELOW), (found, Status.OK), otherwise=Status.NOT_CONVERGED
    )
    return Root(root.t, None, status)
