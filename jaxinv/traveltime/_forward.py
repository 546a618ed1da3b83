"""Rays and arrivals through a profile whose speed is linear in depth between nodes."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.status import Status
from jaxinv.traveltime._profile import check_profile, check_radius, check_shapes, per_unit
from jaxinv_kernels import arrivals as kernel
from jaxinv_kernels.arrays import bucket, in_cache_blocks
from jaxinv_kernels.rays import cut, herglotz


class Kind(enum.IntEnum):
    """The path of a ray. Results hold these as int32 arrays."""

    NO_RAY = kernel.NONE
    DIRECT = kernel.DIRECT
    TURNING = kernel.TURNING
    REFLECTED = kernel.REFLECTED
    HEAD = kernel.HEAD
    DIFFRACTED = kernel.DIFFRACTED


@pytree
class Rays:
    """Rays from the source to the surface. Where there is none, `kind` is NO_RAY, `status` is NO_ROOT
    and what was to be computed is NaN."""

    distance: Array
    time: Array
    slowness: Array
    tau: Array
    """time - slowness * distance, for the whole path."""
    turning_depth: Array
    """The depth of the deepest point of the path."""
    kind: Array
    status: Array


@traceable
def rays(
    depth: ArrayLike,
    velocity: ArrayLike,
    slowness: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    source_depth: ArrayLike | None = None,
) -> Rays:
    """τ(p), X(p), T(p) and the turning depth of the rays that leave the source downward.

    The speed is linear in depth between nodes; two nodes at one depth are a discontinuity, and a speed of
    zero is a fluid that ends the model. Receivers lie at the first node, as does the source by default.
    Units are any consistent ones. With a `radius` the model is a sphere, distance is in degrees and slowness
    in time per degree. Leading axes of `depth`, `velocity` and `source_depth` are a batch of models, and come
    first in the result. X and T have infinite derivatives where a ray turns exactly on a node.
    """
    return _run(depth, velocity, slowness, "slowness", radius, source_depth, None, False)


@traceable
def arrivals(
    depth: ArrayLike,
    velocity: ArrayLike,
    distance: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    source_depth: ArrayLike | None = None,
    count: int | None = None,
    diffracted: bool = False,
) -> Rays:
    """The first arrival at each distance, or with `count` that many earliest ones along a new last axis.

    The model, units and batches are those of `rays`. Arrivals are direct, turning, totally reflected and head
    waves. A shadow gives NO_RAY, unless `diffracted` lets a wave creep along the top of the slow zone that
    casts it. Derivatives are those of the branch that arrives; at a crossover they are one-sided.
    """
    if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= 256):
        raise InputError(f"count must be a whole number from 1 to 256, not {count!r}.")
    result = _run(depth, velocity, distance, "distance", radius, source_depth, int(count or 1), diffracted)
    return result if count else jax.tree.map(lambda x: x[..., 0], result)


def _run(
    depth: Any,
    velocity: Any,
    at: Any,
    name: str,
    radius: Any,
    source: Any,
    count: int | None,
    diffracted: bool,
) -> Rays:
    inputs = depth, velocity, at, radius, source
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs)):
        depth, velocity, at = map(jnp.asarray, (depth, velocity, at))
        check_shapes(depth.shape, velocity.shape)
        if not traced(inputs):
            _check(*inputs[:3], name, radius, source)
        return _compiled(depth, velocity, at, radius, source, count, diffracted)

    depth, velocity, at, radius, source = _check(depth, velocity, at, name, radius, source)
    # Repeated last nodes and distances change nothing, and let other sizes use the same compiled code.
    extra = bucket(depth.shape[-1], steps=2) - depth.shape[-1]
    depth, velocity = (np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, extra)], "edge") for x in (depth, velocity))
    padded = np.resize(at, bucket(at.size, least=32 if count is None else 256))
    result = _compiled(depth, velocity, padded, radius, source, count, diffracted)
    axis = result.time.ndim - (1 if count is None else 2)

    def trim(x: Any) -> np.ndarray:
        kept = np.asarray(x).take(np.arange(at.size), axis)
        return (
            kept.reshape(*x.shape[:axis], *at.shape, *x.shape[axis + 1 :])
            if kept.ndim > 1
            else kept.reshape(at.shape)
        )

    return jax.tree.map(trim, result)


def _check(depth: Any, velocity: Any, at: Any, name: str, radius: Any, source: Any) -> tuple[Any, ...]:
    radius = check_radius(radius)
    depth, velocity = check_profile(depth, velocity, radius)
    at = finite(at, name)
    if (at < 0).any():
        raise InputError(f"{name} must not be negative, but holds {at.min():g}.")
    if name == "distance" and radius is not None and (at > 180).any():
        raise InputError(f"On a sphere, distance is in degrees from 0 to 180, but it reaches {at.max():g}.")
    source = depth[..., 0] if source is None else finite(source, "source_depth")
    try:
        np.broadcast_shapes(depth.shape[:-1], velocity.shape[:-1], source.shape)
    except ValueError:
        raise InputError(
            f"The batches of depth {depth.shape[:-1]}, velocity {velocity.shape[:-1]} and source_depth "
            f"{source.shape} do not broadcast."
        ) from None
    if ((source < depth[..., 0]) | (source > depth[..., -1])).any():
        raise InputError(
            f"The source depth must lie within the model, from {depth.min():g} to {depth.max():g}."
        )
    return depth, velocity, at, radius, source


@functools.partial(jax.jit, static_argnums=(5, 6))
def _compiled(
    depth: Array, velocity: Array, at: Array, radius: Any, source: Any, count: int | None, diffracted: bool
) -> Rays:
    dtype = jnp.result_type(depth, velocity, at, float)
    source = depth[..., 0] if source is None else source
    depth, velocity, at, source = (jnp.asarray(x, dtype) for x in (depth, velocity, at, source))
    radius = None if radius is None else jnp.asarray(radius, dtype)
    one: Callable[..., Rays] = functools.partial(_one, at.ravel(), radius, count, diffracted)
    batch = jnp.broadcast_shapes(depth.shape[:-1], velocity.shape[:-1], source.shape)
    if batch:
        nodes = depth.shape[-1]
        tables = (
            jnp.broadcast_to(x, (*batch, nodes)).reshape(math.prod(batch), nodes) for x in (depth, velocity)
        )
        models = *tables, jnp.broadcast_to(source, batch).ravel()
        result = jax.lax.platform_dependent(
            models,
            cpu=lambda models: jax.lax.map(lambda model: one(*model), models),
            default=lambda models: jax.vmap(one)(*models),
        )
    else:
        result = one(depth, velocity, source)
    shape = (*batch, *at.shape, *([] if count is None else [count]))
    return jax.tree.map(lambda x: x.reshape(shape), result)


def _one(
    at: Array,
    radius: Array | None,
    count: int | None,
    diffracted: bool,
    depth: Array,
    velocity: Array,
    source: Array,
) -> Rays:
    # A bad model or distance is replaced by a harmless one, so that no NaN reaches a shared gradient.
    numbers = jnp.isfinite(depth).all() & jnp.isfinite(velocity).all() & jnp.isfinite(source)
    valid = numbers & (jnp.diff(depth) >= 0).all() & (velocity >= 0).all() & (depth[0] < depth[-1])
    valid &= (depth[0] <= source) & (source <= depth[-1])
    if radius is not None:
        valid &= depth[-1] <= radius * (1 + 1e-6)
    spare = jnp.linspace(0, 0.5 if radius is None else 0.5 * jax.lax.stop_gradient(radius), depth.size)
    depth, velocity = jnp.where(valid, depth, spare.astype(depth.dtype)), jnp.where(valid, velocity, 1)
    layers = cut(depth, velocity, jnp.where(valid, source, 0), None if radius is None else 1 / radius)
    unit = per_unit(radius)
    given, at = at, jnp.where(at >= 0, jnp.where(jnp.isfinite(at), at, 0), 0)
    if count is None:
        distance, time, bottom, kind = in_cache_blocks(functools.partial(kernel.shoot, layers), at / unit)
        distance, slowness = distance / unit, at
    else:
        time, slowness, bottom, kind = kernel.arrive(layers, at * unit, count, diffracted)
        given, distance, slowness = given[:, None], jnp.broadcast_to(at[:, None], time.shape), slowness * unit
    status = jnp.select(
        [~(numbers & jnp.isfinite(given)), ~(valid & (given >= 0)), kind == Kind.NO_RAY],
        [int(Status.NOT_FINITE), int(Status.INFEASIBLE), int(Status.NO_ROOT)],
        int(Status.OK),
    ).astype(jnp.int32)

    def shown(x: Array) -> Array:
        return jnp.where(status == Status.OK, x, jnp.nan)

    given = jnp.broadcast_to(given, time.shape)
    return Rays(
        distance=shown(distance) if count is None else given,
        time=shown(time),
        slowness=given if count is None else shown(slowness),
        tau=shown(time - slowness * distance),
        turning_depth=shown(bottom),
        kind=jnp.where(status == Status.OK, kind, Kind.NO_RAY).astype(jnp.int32),
        status=status,
    )


@traceable
def herglotz_wiechert(slowness: ArrayLike, distance: ArrayLike, *, radius: ArrayLike | None = None) -> Array:
    """The depth at which each ray of a surface source turns, from X(p) alone.

    Rays are listed by decreasing slowness from the one that grazes the surface, and X is linear in p between
    them. Units are those of `rays`. Below a waveguide this is the shallow edge of the band.
    """
    if not traced(slowness, distance, radius):
        check_radius(radius)
        p, x = finite(slowness, "slowness", ndim=1), finite(distance, "distance", ndim=1)
        if p.size != x.size or not p.size or (p <= 0).any() or (np.diff(p) > 0).any():
            raise InputError("slowness must be positive, must not increase, and needs one distance each.")
    dtype = jnp.result_type(jnp.asarray(slowness), jnp.asarray(distance), float)
    return _turning_depths(jnp.asarray(slowness, dtype), jnp.asarray(distance, dtype), radius)


@jax.jit
def _turning_depths(slowness: Array, distance: Array, radius: Any) -> Array:
    y = in_cache_blocks(jax.vmap(lambda p: herglotz(slowness, distance * per_unit(radius), p)), slowness)
    return y if radius is None else -radius * jnp.expm1(-y / radius)
