"""Derivatives of a solution from the condition that it meets, never from the iterations that found it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import History, Result
from jaxinv.core.precision import epsilon, floating
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.status import Status
from jaxinv.linalg.implicit import implicit, symmetric_inverse
from jaxinv.linalg.operators import Linear, closure_convert
from jaxinv.linalg.vectors import inner


def flatten(x0: Any) -> tuple[Array, Callable[[Array], Any]]:
    """A start as one vector, and the way back. A list or tuple of plain numbers counts as an array."""
    if isinstance(x0, list | tuple) and all(isinstance(item, int | float) for item in x0):
        x0 = jnp.asarray(x0)
    start, unravel = ravel_pytree(jax.tree.map(floating, x0))
    if start.size == 0:
        raise InputError("The start x0 is empty.")
    return stop_gradient(start), unravel


def flat_bounds(lower: Any, upper: Any, start: Array) -> tuple[Array, Array]:
    """Bounds as vectors like `start`. Each is None, one number, or shaped like the unknowns."""

    def spread(bound: Any, absent: float) -> Array:
        flat = ravel_pytree(jax.tree.map(floating, absent if bound is None else bound))[0]
        if flat.size not in (1, start.size):
            raise InputError(f"A bound has {flat.size} entries, but there are {start.size} unknowns.")
        return jnp.broadcast_to(flat.astype(start.dtype), start.shape)

    return spread(lower, -jnp.inf), spread(upper, jnp.inf)


def prepare(function: Callable[[Any], Any], x0: Any) -> tuple[Partial, Array, Callable[[Array], Any]]:
    """A scalar objective as a hoisted function of one vector, the start as that vector, and the way back."""
    start, unravel = flatten(x0)

    def objective(x: Array) -> Array:
        value = jnp.asarray(function(unravel(x)))
        if value.size != 1:
            raise InputError(f"The objective must return one number, but it returned shape {value.shape}.")
        return value.reshape(()).astype(x.dtype)

    return closure_convert(objective, start), start, unravel


def half_square(residuals: Linear, x: Array) -> Array:
    misfit = residuals(x)
    return inner(misfit, misfit) / 2


def conclude(
    result: Result,
    objective: Partial,
    unravel: Callable[[Array], Any],
    bounds: tuple[Array, Array] | None = None,
) -> Result:
    """Give a minimum its derivatives with respect to what `objective` closes over, and its structure back."""
    x, value, trail = result.x, result.value, result.history
    if traced(objective, bounds):
        usable = (result.status == Status.OK) | (result.status == Status.NOT_CONVERGED)
        objective, bounds = stop_gradient_unless(usable, (objective, bounds))
        lower, upper = bounds or (-jnp.inf, jnp.inf)
        free = (x > lower) & (x < upper)
        held = jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, 0)).astype(x.dtype)
        moving = implicit(_stationary, symmetric_inverse, x, (objective, free, held))
        x = jnp.where(usable, jnp.where(free, moving, held), x)
        value = jnp.where(usable, objective(x), value)
    if trail is not None:
        trail = History(jax.vmap(unravel)(trail.x), trail.value)
    return dataclasses.replace(result, x=unravel(x), value=value, history=trail)


def _stationary(x: Array, parameters: tuple[Partial, Array, Array]) -> Array:
    objective, free, held = parameters
    return jnp.where(free, jax.grad(objective)(jnp.where(free, x, held)), x - jax.lax.stop_gradient(x))


def step_test(start: Array, rtol: float | None) -> Callable[[Array, Array], Array]:
    """A test of whether a step from x is negligible in every unknown, whatever its unit.

    The start sets the scale of an unknown that tends to zero.
    """
    tolerance = epsilon(start) ** 0.5 if rtol is None else rtol
    floor = tolerance**0.5 * jnp.where(start == 0, jnp.abs(start).max(), jnp.abs(start))
    return lambda step, x: (jnp.abs(step) <= tolerance * (jnp.abs(x) + floor)).all()
