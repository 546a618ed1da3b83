"""Rays and arrivals through a profile whose speed is linear in depth between nodes."""

import enum
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import all_positive, finite
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.status import Status
from jaxinv.core.types import Array, ArrayLike
from jaxinv.traveltime import _profile
from jaxinv_kernels import arrivals as kernel
from jaxinv_kernels.arrays import bucket, in_cache_blocks, pad
from jaxinv_kernels.rays import Layers, cut, cut_between, herglotz

if TYPE_CHECKING:
    from jaxinv.io.seismic.earth import SpeedModel

MOST_ARRIVALS = 256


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
    """Rays from the source to the surface, or to a receiver in a well.

    Where there is none, `kind` is NO_RAY, `status` is NO_ROOT and what was to be computed is NaN.
    """

    distance: Array
    time: Array
    slowness: Array
    tau: Array
    """time - slowness * distance, for the whole path."""
    turning_depth: Array
    """Where the ray turns, or the depth of the interface that reflects it. For a direct wave, its deeper end."""
    kind: Array
    status: Array

    _gaps = "distance", "time", "slowness", "tau", "turning_depth"  # `rays` and `arrivals` warn of their own


class _Wanted(NamedTuple):
    """Which arrivals to list."""

    most: int
    diffracted: bool
    reflections: bool


def rays(
    depth: "ArrayLike | SpeedModel",
    velocity: ArrayLike | None = None,
    slowness: ArrayLike | None = None,
    *,
    radius: ArrayLike | None = None,
    source_depth: ArrayLike | None = None,
) -> Rays:
    """τ(p), X(p), T(p) and the turning depth of the rays that leave the source downward.

    Units are any consistent ones. Leading axes of `depth`, `velocity` and `source_depth` are a batch of models,
    and come first in the result. X and T have infinite derivatives where a ray turns exactly on a node.

    Args:
        depth, velocity: Nodes between which the speed is linear in depth. Two at one depth are a discontinuity,
            and a speed of zero is a fluid that ends the model. In place of both, pass a `SpeedModel`, as in
            ``rays(model, slowness)``.
        slowness: The ray parameters p: time per unit of length, or per degree on a sphere. By default up to
            2048 that sample every branch of one model.
        radius: That of the sphere, if the model is given as arrays. Without it they are flat.
        source_depth: By default that of the first node, where the receivers lie.

    Returns:
        One ray for each slowness; on a sphere its distance is in degrees. A ray that does not exist is NaN,
        of which a NumPy call warns. In float32, a ray that grazes a layer so closely that rounding moves it
        by over 1e-3 has the status SINGULAR.

    Example:
        >>> from jaxinv import traveltime
        >>> traveltime.rays([0, 40], [5, 7], [1 / 5.5, 1 / 6]).turning_depth.round(3).tolist()
        [10.0, 20.0]
    """
    depth, velocity, radius, at = _profile.unpack_model(depth, velocity, radius, slowness)
    if sampled := at is None:
        at = _default_slowness(*_profile.single_profile(depth, velocity, radius))
    (found,) = ray_tracing(depth, velocity, at, radius, source_depth, None, None)
    if sampled and found.time.ndim == 1 and not traced(found):
        return jax.tree.map(lambda x: x[found.kind != Kind.NO_RAY], found)
    if where := _missing(found.time, found.slowness, "slownesses"):
        warn(
            f"No ray exists at {where}, so the result is NaN there. A ray with such a slowness cannot leave "
            "the source, or does not turn within the model."
        )
    return found


def arrivals(
    depth: "ArrayLike | SpeedModel",
    velocity: ArrayLike | None = None,
    distance: ArrayLike | None = None,
    *,
    radius: ArrayLike | None = None,
    source_depth: ArrayLike | None = None,
    receiver_depth: ArrayLike | None = None,
    count: int | None = None,
    diffracted: bool = False,
    reflections: bool = False,
) -> Rays:
    """The first arrival at each distance, or with `count` that many earliest ones along a new last axis.

    Arrivals are direct, turning, totally reflected and head waves. Derivatives are those of the branch that
    arrives; at a crossover they are one-sided.

    Args:
        depth, velocity, radius, source_depth: The model or batch, as for `rays`. A `SpeedModel` is passed as in
            ``arrivals(model, distance)``.
        distance: In the unit of depth, or in degrees on a sphere. By default every degree for a whole planet,
            and else 201 distances up to about eight times the thickness of the model.
        receiver_depth: By default that of the first node. Like those of `source_depth`, its axes are a batch and
            come first in the result: the depths of a well and one `distance` give one time for each depth.
        count: How many arrivals to list at each distance, up to 256. Spare places are padded with NO_RAY.
        diffracted: Fill each shadow with the wave that creeps along the top of the slow zone that casts it.
        reflections: Add the precritical reflections from every discontinuity. They come first only in a shadow,
            so pass `count` too. The `turning_depth` of a reflection is the depth of its interface.

    Returns:
        The rays. In a shadow zone the kind is NO_RAY and the time is NaN, of which a NumPy call warns.

    Example:
        >>> from jaxinv import traveltime
        >>> found = traveltime.arrivals([0, 35, 35], [6.0, 6.0, 8.0], [60, 300])
        >>> found.time.round(2).tolist(), [traveltime.Kind(kind).name for kind in found.kind]
        ([10.0, 45.22], ['DIRECT', 'HEAD'])
        >>> well = traveltime.arrivals(
        ...     [0, 3, 3], [2.0, 2.0, 4.0], 0, receiver_depth=[1, 2], reflections=True, count=2
        ... )
        >>> well.time.round(2).tolist()
        [[0.5, 2.5], [1.0, 2.0]]
    """
    if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= MOST_ARRIVALS):
        raise InputError(f"count must be a whole number from 1 to {MOST_ARRIVALS}, not {count!r}.")
    depth, velocity, radius, at = _profile.unpack_model(depth, velocity, radius, distance)
    if at is None:
        at = _default_distance(*_profile.single_profile(depth, velocity, radius)[::2])
    wanted = _Wanted(int(count or 1), bool(diffracted), bool(reflections))
    (found,) = ray_tracing(depth, velocity, at, radius, source_depth, receiver_depth, wanted)
    first = jax.tree.map(lambda x: x[..., 0], found)
    if where := _missing(first.time, first.distance, "distances"):
        remedy = "" if diffracted else f" To fill shadows, pass {argument('diffracted', True)}."
        warn(
            f"No ray arrives at {where}, so the time is NaN there. Such a distance lies in a shadow zone, or "
            f"beyond the deepest ray of the model.{remedy}"
        )
    return found if count else first


def _missing(time: Array, at: Array, what: str) -> str | None:
    """Where a NumPy call found no ray, for its warning. A JAX call has only the status."""
    if isinstance(time, jax.Array) or not (missing := np.isnan(time)).any():
        return None
    return f"{missing.sum()} of the {missing.size} {what} (first: {at[missing][0]:g})"


def _default_slowness(depth: np.ndarray, velocity: np.ndarray, radius: float | None) -> np.ndarray:
    """Slownesses spread evenly, and more that are spread evenly over the layers in which rays turn."""
    solid = np.cumsum(velocity == 0) == 0
    limit = (1 if radius is None else np.radians(radius - depth[solid])) / velocity[solid]
    knots = np.unique(np.minimum.accumulate(np.maximum(limit, 0)))
    near = np.interp(np.linspace(0, knots.size - 1, 512), np.arange(knots.size), knots)
    return np.sort(np.r_[near, np.linspace(knots[0], knots[-1], 1536)])[::-1]


def _default_distance(depth: np.ndarray, radius: float | None) -> np.ndarray:
    if radius is not None and depth[-1] > 0.4 * radius:
        return np.arange(181.0)
    reach = 8 * np.ptp(depth) if radius is None else min(8 * np.ptp(depth) * np.degrees(1 / radius), 100)
    return np.linspace(0, float(f"{reach:.1g}"), 201)


@traceable
def ray_tracing(
    depth: Any, velocity: Any, at: Any, radius: Any, source: Any, receiver: Any, wanted: _Wanted | None
) -> tuple[Rays]:
    """The rays of slowness `at` or else the arrivals `wanted` at the distances `at`.

    They come in a tuple so that `traceable` does not take the status of a spare arrival for a failure.
    """
    inputs, name = (
        (depth, velocity, at, radius, source, receiver),
        "slowness" if wanted is None else "distance",
    )
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs)):
        depth, velocity, at = map(jnp.asarray, (depth, velocity, at))
        _profile.check_shapes(depth.shape, velocity.shape)
        if not traced(inputs):
            _check(name, *inputs)
        return (_compiled(depth, velocity, at, radius, source, receiver, wanted),)

    depth, velocity, at, radius, source, receiver = _check(name, *inputs)
    # Repeated last nodes and distances change nothing, and let other sizes use the same compiled code.
    depth, velocity = pad((depth, velocity), bucket(depth.shape[-1], steps=2), axis=-1)
    padded = np.resize(at, bucket(at.size, least=32 if wanted is None else 256))
    result = _compiled(depth, velocity, padded, radius, source, receiver, wanted)
    axis = result.time.ndim - (1 if wanted is None else 2)
    shape = *result.time.shape[:axis], *at.shape, *result.time.shape[axis + 1 :]
    return (jax.tree.map(lambda x: np.asarray(x).take(np.arange(at.size), axis).reshape(shape), result),)


def _check(
    name: str, depth: Any, velocity: Any, at: Any, radius: Any, source: Any, receiver: Any
) -> tuple[Any, ...]:
    radius = _profile.check_radius(radius)
    depth, velocity = _profile.check_profile(depth, velocity, radius)
    at = all_positive(at, name, zero=True)
    if name == "distance":
        _profile.check_degrees(at, radius)
    given = {"source_depth": source, "receiver_depth": receiver}
    ends = {key: finite(value, key) for key, value in given.items() if value is not None}
    shapes = {"depth": depth.shape[:-1], "velocity": velocity.shape[:-1]}
    shapes |= {key: value.shape for key, value in ends.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        raise InputError(f"The batches of {listed} do not broadcast.") from None
    for key, value in ends.items():
        if ((value < depth[..., 0]) | (value > depth[..., -1])).any():
            end = key.removesuffix("_depth")
            raise InputError(f"The {end} must lie within the model, at {depth.min():g} to {depth.max():g}.")
    source, receiver = map(ends.get, given)
    return depth, velocity, at, radius, depth[..., 0] if source is receiver is None else source, receiver


@functools.partial(jax.jit, static_argnums=6)
def _compiled(
    depth: Any, velocity: Any, at: Any, radius: Any, source: Any, receiver: Any, wanted: _Wanted | None
) -> Rays:
    dtype = jnp.result_type(depth, velocity, at, float)
    # By reciprocity, a buried receiver of a surface source is a buried source.
    buried = [end for end in (source, receiver) if end is not None] or [depth[..., 0]]
    depth, velocity, at, *ends = (jnp.asarray(x, dtype) for x in (depth, velocity, at, *buried))
    radius = None if radius is None else jnp.asarray(radius, dtype)
    one: Callable[..., Rays] = functools.partial(_one_model, at.ravel(), radius, wanted)
    batch = jnp.broadcast_shapes(depth.shape[:-1], velocity.shape[:-1], *(end.shape for end in ends))
    if batch:
        size, nodes = math.prod(batch), depth.shape[-1]
        tables = (jnp.broadcast_to(x, (*batch, nodes)).reshape(size, nodes) for x in (depth, velocity))
        models = *tables, *(jnp.broadcast_to(end, batch).ravel() for end in ends)
        in_turn = functools.partial(jax.lax.map, lambda model: one(*model))
        result = jax.lax.platform_dependent(models, cpu=in_turn, default=lambda m: jax.vmap(one)(*m))
    else:
        result = one(depth, velocity, *ends)
    shape = (*batch, *at.shape, *([] if wanted is None else [wanted.most]))
    return jax.tree.map(lambda x: x.reshape(shape), result)


def _one_model(at: Any, radius: Any, wanted: _Wanted | None, depth: Any, velocity: Any, *buried: Any) -> Rays:
    """The rays of one model. `buried` holds the depth of one of their ends, or of both."""
    # A bad model or distance is replaced by a harmless one, so that no NaN reaches a shared gradient.
    ends = jnp.stack(buried)
    numbers = jnp.isfinite(depth).all() & jnp.isfinite(velocity).all() & jnp.isfinite(ends).all()
    valid = numbers & (jnp.diff(depth) >= 0).all() & (velocity >= 0).all() & (depth[0] < depth[-1])
    valid &= ((depth[0] <= ends) & (ends <= depth[-1])).all()
    if radius is not None:
        valid &= depth[-1] <= radius * (1 + 1e-6)
    spare = jnp.linspace(0, 0.5 if radius is None else 0.5 * jax.lax.stop_gradient(radius), depth.size)
    depth, velocity = jnp.where(valid, depth, spare.astype(depth.dtype)), jnp.where(valid, velocity, 1)
    ends, curvature = jnp.where(valid, ends, 0), None if radius is None else 1 / radius
    if ends.size == 1:
        layers, flipped = cut(depth, velocity, ends[0], curvature), None
    else:
        layers, flipped = cut_between(depth, velocity, ends[0], ends[1], curvature)
    unit = _profile.per_unit(radius)
    given, at = at, jnp.where(at >= 0, jnp.where(jnp.isfinite(at), at, 0), 0)
    vague: Any = False
    if wanted is None:
        distance, time, bottom, kind = in_cache_blocks(functools.partial(kernel.shoot, layers), at / unit)
        if at.dtype != jnp.float64:
            vague = _is_vague(*jax.lax.stop_gradient((layers, at / unit, distance)))
        distance, slowness = distance / unit, at
    else:
        time, slowness, bottom, kind = kernel.arrive(layers, flipped, at * unit, *wanted)
        given, distance, slowness = given[:, None], jnp.broadcast_to(at[:, None], time.shape), slowness * unit
    status = jnp.select(
        [~(numbers & jnp.isfinite(given)), ~(valid & (given >= 0)), kind == Kind.NO_RAY],
        [int(Status.NOT_FINITE), int(Status.INFEASIBLE), int(Status.NO_ROOT)],
        int(Status.OK),
    ).astype(jnp.int32)
    found, given = status == Status.OK, jnp.broadcast_to(given, time.shape)
    distance, time, slowness, tau, bottom = (
        jnp.where(found, x, jnp.nan) for x in (distance, time, slowness, time - slowness * distance, bottom)
    )
    distance, slowness = (distance, given) if wanted is None else (given, slowness)
    kind = jnp.where(found, kind, Kind.NO_RAY).astype(jnp.int32)
    status = jnp.where(found & vague, int(Status.SINGULAR), status)
    return Rays(distance, time, slowness, tau, bottom, kind, status)


def _is_vague(layers: Layers, p: Array, distance: Array) -> Array:
    """Whether the rounding of p moves a ray by over 1e-3 of its distance, or of the model's thickness."""
    steeper = p * (1 - 8 * epsilon(p))  # four times the rounding, to get past the tolerance of `shoot`
    moved, _, _, kind = in_cache_blocks(functools.partial(kernel.shoot, layers), steeper)
    scale = jnp.maximum(distance, layers.depth[-1] - layers.depth[0])
    return (kind != Kind.NO_RAY) & (jnp.abs(moved - distance) > 4e-3 * scale)


@traceable
def herglotz_wiechert(slowness: ArrayLike, distance: ArrayLike, *, radius: ArrayLike | None = None) -> Array:
    """The depth at which each ray of a surface source turns, from X(p) alone.

    This is the integral of Herglotz (1907) and Wiechert (1910), in closed form for an X that is linear in p
    between the rays.

    Args:
        slowness: Decreasing, from the ray that grazes the surface. Units are those of `rays`.
        distance: Where each ray emerges.
        radius: That of the sphere. Without it the model is flat.

    Returns:
        The true depths. Below a waveguide they are the shallow edge of the band.
    """
    if not traced(slowness, distance, radius):
        _profile.check_radius(radius)
        p, x = finite(slowness, "slowness", ndim=1), finite(distance, "distance", ndim=1)
        if p.size != x.size or not p.size or (p <= 0).any() or (np.diff(p) > 0).any():
            raise InputError("slowness must be positive, must not increase, and needs one distance each.")
    dtype = jnp.result_type(jnp.asarray(slowness), jnp.asarray(distance), float)
    rays = jnp.asarray(slowness, dtype), jnp.asarray(distance, dtype)
    return turning_depths(*rays, rays[0], radius)


@jax.jit
def turning_depths(slowness: Any, distance: Any, at: Any, radius: Any) -> jax.Array:
    """The Herglotz-Wiechert depths of the slownesses `at`, from a polyline of rays."""
    y = in_cache_blocks(jax.vmap(lambda p: herglotz(slowness, distance * _profile.per_unit(radius), p)), at)
    return y if radius is None else -radius * jnp.expm1(-y / radius)
