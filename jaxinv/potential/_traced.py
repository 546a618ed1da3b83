"""The field of a layer at traced points: what `Shape.field` decides on the host, as compiled code."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxinv.potential._arrays import over_batch
from jaxinv.potential._shape import Place


class Exterior(Protocol):
    """The tables of a `Shape`, as a pytree. Points (n, 3) are in its units, and fields have the shape (n, 4)."""

    clear: Any  # a point well outside the body

    def doubtful(self, points: Array) -> Array:
        """Which points may lie inside the body, or too close above it for `above`."""

    def locate(self, points: Array) -> Place: ...

    def on_surface(self, values: Array, place: Place) -> Array: ...

    def above(self, sources: Any, points: Array) -> Array: ...


@custom_vmap
def anywhere(mask: Array) -> Array:
    """Whether any entry is true, over all members of a `vmap` too.

    A `lax.cond` on it stays a branch. With a predicate for each member, both sides would always run.
    """
    return mask.any()


@anywhere.def_vmap
def _anywhere_in_batch(_: int, __: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def either(
    mask: Array, near: Callable[[Array], Array], far: Callable[[Array], Array], points: Array
) -> Array:
    """`near` at the points in `mask` and `far` at the rest. Each runs only if some point needs it."""

    def part(wanted: Array, function: Callable[[Array], Array]) -> Array:
        def nothing(points: Array) -> Array:
            return jnp.zeros((len(points), 4), points.dtype)

        # Without the checkpoint, a gradient would fill the stored values of the idle side with zeros.
        return lax.cond(anywhere(wanted), jax.checkpoint(function), nothing, points)

    return jnp.where(mask[:, None], part(mask, near), part(~mask, far))


@functools.partial(jax.jit, static_argnames="batch")
def field_at(exterior: Exterior, state: Any, points: Array, batch: tuple[int, ...]) -> tuple[Array, Array]:
    """The potential and its gradient, (*batch, n, 4), and which points are outside. Both are always finite."""
    finite = jnp.isfinite(points).all(axis=1)
    points = jnp.where(finite[:, None], points, exterior.clear)

    def close(points: Array) -> tuple[Array, Array, Array, Array]:
        place = exterior.locate(points)
        share = place.share[:, None]
        step = jnp.where(share > 0, (1 - share) / 2, 1) * (points - place.foot)
        found = over_batch(lambda values: exterior.on_surface(values, place), state[0], batch)
        # On the surface itself, the gradient changes with height as it does just above. This adds only a derivative.
        rise = jnp.where(share > 0, 0, (place.rise - lax.stop_gradient(place.rise))[:, None])
        shares = jnp.hstack([share, jnp.tile(share + rise, 3)])
        lifted = jnp.where(place.inside[:, None], exterior.clear, place.lifted)
        return _stepped(found, 1 - shares, step), lifted, shares, place.inside

    def clear(points: Array) -> tuple[Array, Array, Array, Array]:
        nothing = jnp.zeros((*batch, len(points), 4), points.dtype)
        return nothing, points, jnp.ones((len(points), 4), points.dtype), jnp.zeros(len(points), bool)

    doubt = anywhere(exterior.doubtful(lax.stop_gradient(points)))
    low, lifted, shares, inside = lax.cond(doubt, jax.checkpoint(close), clear, points)
    high = over_batch(lambda sources: exterior.above(sources, lifted), state[1], batch)
    return low + _stepped(high, shares, shares[:, :1] / 2 * (points - lifted)), finite & ~inside


def _stepped(field: Array, weight: Array, step: Array) -> Array:
    """`weight` times a field, with a Taylor `step` added to its potential."""
    return (weight * field).at[..., 0].add((step * field[..., 1:]).sum(-1))
