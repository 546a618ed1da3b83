"""The root of a rising function of log α."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import RUNNING, as_status, first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status

BELOW, ABOVE = -2, -3
"""The function is still positive at the lower end of the span, or still negative at the upper end."""

_MAX_STEPS = 100
_STRIDE = 4.0


class Root(NamedTuple):
    t: Array
    carry: Any
    status: Array  # a Status, BELOW or ABOVE


def find_root(
    function: Callable[[Array, Any], tuple[Array, Any]],
    start: Array,
    carry: Any,
    span: tuple[Any, Any],
    *,
    tolerance: Any,
    known: tuple[Array, Array] | None = None,
    first_slope: Any = jnp.nan,
    loose: bool = False,
) -> Root:
    """Secant steps of limited length, with bisection once they stall inside a bracket.

    ``function(t, carry)`` returns its value and a new carry, such as a solution to start from; a NaN value
    ends the search. It is traced once. The carry returned belongs to t. To begin well, give another point
    and its value as `known`, or an estimate of the slope at the start. If there is no carry, or it may be
    `loose` by the tolerance, the last step is taken without an evaluation.
    """
    low, high = (jnp.asarray(end, start.dtype) for end in span)
    infinity = jnp.full_like(start, jnp.inf)
    resolution = jnp.maximum(tolerance, 8 * epsilon(start))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        t, (before, value_before), (left, right), (last_move, older_move), root, count = state
        value, carry = function(t, root.carry)
        left, right = jnp.where(value < 0, t, left), jnp.where(value > 0, t, right)
        slope = jnp.where(jnp.isnan(before), first_slope, (value - value_before) / (t - before))
        secant = -value / slope
        usable = (slope > 0) & jnp.isfinite(slope)
        bracketed = jnp.isfinite(right - left)
        inside = usable & (t + secant > left) & (t + secant < right) & (jnp.abs(secant) < older_move / 2)
        blind = -jnp.sign(value) * jnp.where(jnp.isnan(before), _STRIDE / 4, _STRIDE)
        move = jnp.where(
            bracketed,
            jnp.where(inside, secant, (left + right) / 2 - t),
            jnp.where(usable, jnp.clip(secant, -_STRIDE, _STRIDE), blind),
        )
        level = jnp.abs(value) <= 4 * epsilon(start)
        settled = usable & (jnp.abs(secant) <= resolution)
        narrow = right - left <= resolution + 2 * epsilon(start) * jnp.abs(t)
        close = (settled & ~(jnp.abs(t - before) >= 1)) | narrow
        status = first_status(
            (jnp.isnan(value), Status.NOT_CONVERGED),
            (close | (level & bracketed) | (value == 0) | (t + move == t), Status.OK),
            ((value > 0) & (t <= low), BELOW),
            ((value < 0) & (t >= high), ABOVE),
            (count >= _MAX_STEPS, Status.NOT_CONVERGED),
        )
        moves = (jnp.where(bracketed, jnp.abs(move), jnp.inf), last_move)
        root = Root(jnp.where(settled, t + secant, t) if loose or carry is None else t, carry, status)
        return jnp.clip(t + move, low, high), (t, value), (left, right), moves, root, count + 1

    before, value = known or (jnp.nan * start, jnp.nan * start)
    bracket = jnp.where(value < 0, before, -infinity), jnp.where(value > 0, before, infinity)
    start = jnp.clip(start, low, high)
    root = Root(start, carry, as_status(RUNNING))
    first = start, (before, value), bracket, (infinity, infinity), root, as_status(0)
    return jax.lax.while_loop(lambda state: state[4].status == RUNNING, step, first)[4]
