"""The rays that reach a given distance: a table of every branch, then a root search within one interval."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv_kernels.arrays import in_cache_blocks
from jaxinv_kernels.rays import Layers, trace

NONE, DIRECT, TURNING, REFLECTED, HEAD, DIFFRACTED = range(6)


class Branches(NamedTuple):
    """Branch k holds the rays that turn in layer k. The layer above the source lends its place to the
    rays that leave upward. Along a branch p² falls from first² to last² as w², with w from 0 to 1."""

    first: Array
    last: Array
    live: Array
    kind: Array
    glide: Array  # HEAD or DIFFRACTED if a wave runs on horizontally from the branch's end, else NONE
    glide_slowness: Array


def branches(layers: Layers, upside_down: bool = False) -> Branches:
    """Sort the rays of a profile by the layer in which they turn.

    A profile that is `upside_down` ends at the free surface, along which a wave may creep.
    """
    limit, source = layers.limit, layers.source
    count = limit.size - 1
    index = jnp.arange(count)
    close = 16 * jnp.finfo(limit.dtype).eps
    fixed = lax.stop_gradient(limit)
    least = lax.cummin(fixed)
    up = index == source - 1
    live = (index >= source) & (fixed[1:] < least[:-1] * (1 - close))
    level = layers.solid[1:] & (jnp.abs(fixed[1:] - fixed[:-1]) <= close * fixed[:-1])
    thick = jnp.diff(layers.depth) > 0
    plateau = level & thick & (fixed[1:] <= least[1:] * (1 + close))

    # What lies under the end of each branch decides whether a wave glides along it.
    following = lax.cummin(jnp.where(thick | ~level, index, count), reverse=True)
    following = jnp.append(following[1:], count)
    under = jnp.minimum(following, count - 1)
    ends = following == count
    head = jnp.where(ends, layers.jump & (not upside_down), plateau[under])
    head |= up & (plateau & (index < source) & (fixed[1:] <= least[source] * (1 + close))).any()
    fastest_yet = fixed[1:] <= least[1:] * (1 + close)
    peak = jnp.where(fastest_yet, jnp.where(ends, upside_down, ~live[under]), up)
    usable = live | (up & layers.solid[source])
    glide = jnp.where(usable, jnp.where(head, HEAD, jnp.where(peak, DIFFRACTED, NONE)), NONE)
    fastest = jnp.argmin(jnp.where(jnp.arange(count + 1) <= source, fixed, jnp.inf)[::-1])
    return Branches(
        first=jnp.where(usable, jnp.where(up, least[source], least[:-1]), 0),
        last=jnp.where(live, fixed[1:], 0),
        live=live | (usable & (layers.depth[source] > layers.depth[0])),
        kind=jnp.where(up, DIRECT, jnp.where(layers.jump, REFLECTED, TURNING)),
        glide=glide,
        glide_slowness=jnp.where(usable, jnp.where(up, limit[count - fastest], limit[1:]), 0),
    )


def partial_reflections(layers: Layers) -> Branches:
    """The rays that a discontinuity under the source reflects although they could cross it, or enter its fluid.

    Each branch runs from the vertical ray to the critical one, where that of `branches` takes over, or else to
    the flattest ray that gets there. Several jumps at one depth are one reflector.
    """
    limit, jump = lax.stop_gradient(layers.limit), layers.jump
    index = jnp.arange(jump.size)
    below = lax.cummin(jnp.where(jump, jump.size, index), reverse=True)  # the last node at the same depth
    contrast = jnp.abs(limit[below] - limit[:-1]) > 16 * jnp.finfo(limit.dtype).eps * limit[:-1]
    live = (index >= layers.source) & jump & ~jnp.roll(jump, 1) & layers.solid[:-1] & contrast
    zero = jnp.zeros_like(limit[1:])
    first = jnp.where(live, lax.cummin(limit)[below], 0)
    return Branches(first, zero, live, jnp.full(jump.size, REFLECTED), jnp.full(jump.size, NONE), zero)


def _both_sides(upright: Layers, flipped: Layers) -> tuple[Branches, Branches]:
    """The branches under and over a buried source and receiver. The direct wave goes with the first alone."""
    under, over = branches(upright), branches(flipped, upside_down=True)
    direct, twin = upright.source - 1, flipped.source - 1
    glides = jnp.stack([under.glide[direct], over.glide[twin]])
    # The direct wave creeps on only if no turning ray continues it on either side.
    glide = jnp.select([(glides == HEAD).any(), (glides == DIFFRACTED).all()], [HEAD, DIFFRACTED], NONE)
    return (
        under._replace(glide=under.glide.at[direct].set(glide)),
        over._replace(live=over.live.at[twin].set(False), glide=over.glide.at[twin].set(NONE)),
    )


def shoot(layers: Layers, p: Array) -> tuple[Array, Array, Array, Array]:
    """Distance, time, deepest point and kind of the rays that leave the source downward with slowness p."""
    index = jnp.arange(layers.jump.size)
    close = 4 * jnp.finfo(p.dtype).eps
    stops = (index >= layers.source) & (layers.limit[1:] <= p[:, None] * (1 + close))
    leaves = p * (1 - close) <= jnp.where(index < layers.source, layers.limit[:-1], jnp.inf).min()
    found = stops.any(1) & leaves & (p * (1 - close) <= layers.limit[layers.source]) & (p >= 0)
    last = jnp.where(found, jnp.argmax(stops, 1), 0)
    kind = jnp.where(found, jnp.where(layers.jump[last], REFLECTED, TURNING), NONE)
    distance, time, bottom = trace(layers, jnp.where(found, p, 0), last)
    return distance, time, bottom, kind


def _slowness(first: Array, last: Array, w: Array) -> Array:
    return jnp.sqrt(last * last + (1 - w) * (1 + w) * (first - last) * (first + last))


def _table(layers: Layers, fan: Branches, w: Array) -> tuple[Array, Array, Array]:
    count = fan.live.size
    index = jnp.arange(count)
    p = _slowness(fan.first[:, None], fan.last[:, None], w)
    last = jnp.repeat(jnp.where(fan.kind == DIRECT, 0, index * fan.live), w.size)
    x, t, _ = in_cache_blocks(lambda ray: trace(layers, *ray), (p.ravel(), last))
    x, t = x.reshape(p.shape), t.reshape(p.shape)

    # Branches that meet must share their end exactly, or rounding would open a shadow between them.
    up = fan.kind == DIRECT
    end = jnp.where(up, x[:, 0], x[:, -1])
    before = jnp.append(-1, lax.cummax(jnp.where(fan.live | up, index, -1))[:-1])
    root = jnp.sqrt(jnp.finfo(x.dtype).eps)
    reach = jnp.abs(x[:, 1] - x[:, 0]) * w.size + end[before]
    vertical = (fan.kind != TURNING) & (fan.last == 0)  # direct waves and partial reflections
    meets = ~vertical & (before >= 0)
    meets &= jnp.abs(x[:, 0] - end[before]) < jnp.minimum(1e3 * root, 0.02) * reach
    t = t.at[:, 0].add(jnp.where(meets, p[:, 0] * (end[before] - x[:, 0]), 0))
    x = x.at[:, 0].set(jnp.where(meets, end[before], x[:, 0]))
    if layers.curvature is not None:
        centre = ~vertical & (fan.last == 0)
        x = x.at[:, -1].set(jnp.where(centre, jnp.pi / layers.curvature * (1 + root), x[:, -1]))
    return p, x, t


def _estimate(p: Array, x: Array, t: Array, target: Array) -> Array:
    """The time at `target` in each interval that holds it, else infinity: cubic Hermite, limited by the tangents."""
    xa, xb, pa, pb, ta = x[:, :-1], x[:, 1:], p[:, :-1], p[:, 1:], t[:, :-1]
    inside = (xa <= target) != (xb <= target)
    span = jnp.where(xa == xb, 1, xb - xa)
    chord = (t[:, 1:] - ta) / span
    s = (target - xa) / span
    a, b = (pa - chord) * s, (chord - pb) * (1 - s)  # the tangents' heights above the chord, over the span
    cubic = a * (1 - s) ** 2 + b * s**2
    tangent = jnp.where(jnp.abs(a) < jnp.abs(b), a, b)
    lift = jnp.where(jnp.abs(cubic) < jnp.abs(tangent), cubic, tangent)
    return jnp.where(inside, ta + span * (chord * s + lift), jnp.inf)


def _search(
    layers: Layers, last: Array, ends: tuple[Array, Array], w: Array, x: Array, target: Array
) -> Array:
    """Solve X(p) = target between two entries of the table, by the method of Anderson and Björck."""
    eps = jnp.finfo(x.dtype).eps

    def miss(distance: Array) -> Array:  # nearly linear in w even where the distance grows as 1/w
        return (distance - target) / (distance + target + jnp.finfo(x.dtype).tiny)

    def secant(a: Array, fa: Array, b: Array, fb: Array) -> Array:
        return b + (a - b) * jnp.clip(fb / jnp.where(fa == fb, 1, fb - fa), 0, 1)

    def step(state: tuple) -> tuple:
        a, fa, b, fb, going, count = state
        c = secant(a, fa, b, fb)
        fc = miss(trace(layers, _slowness(*ends, c), jnp.where(going, last, 0))[0])
        same = fc * fb > 0
        shrink = 1 - fc / jnp.where(same, fb, 1)
        a, fa = jnp.where(same, a, b), jnp.where(same, fa * jnp.where(shrink > 0, shrink, 0.5), fb)
        moved = (jnp.where(going, new, old) for new, old in zip((a, fa, c, fc), state))
        return *moved, going & (jnp.abs(fc) > min(10 * float(eps) ** 0.5, 3e-5)), count + 1

    start = (w[0], miss(x[0]), w[1], miss(x[1]), (x[0] != x[1]) & (target > 0), jnp.zeros((), int))
    a, fa, b, fb, _, _ = lax.while_loop(lambda state: state[4].any() & (state[5] < 24), step, start)
    return _slowness(*ends, jnp.where(target > 0, secant(a, fa, b, fb), jnp.where(x[0] < x[1], w[0], w[1])))


@jax.custom_jvp
def _root(layers: Layers, last: Array, target: Array, p: Array) -> Array:
    """The slowness p that solves X(p) = target, with the derivative of the implicit function."""
    return p


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    layers, last, _, p = primals
    _, slope = jax.jvp(lambda p: trace(layers, p, last)[0], (p,), (jnp.ones_like(p),))
    _, moved = jax.jvp(lambda layers: trace(layers, p, last)[0], (layers,), (tangents[0],))
    usable = jnp.isfinite(slope) & (slope != 0)
    return _root(*primals), (tangents[2] - moved) * jnp.where(usable, 1 / jnp.where(usable, slope, 1), 0)


@functools.partial(jax.jit, static_argnames=("count", "diffracted", "reflections"))
def arrive(
    layers: Layers, flipped: Layers | None, distance: Array, count: int, diffracted: bool, reflections: bool
) -> tuple[Array, ...]:
    """Time, slowness, turning depth and kind of the `count` earliest rays at each distance.

    `flipped` is the second profile of `cut_between`, or None if one end of the rays is at the surface.
    """
    sides = [layers] if flipped is None else [layers, flipped]
    fans = [branches(layers)] if flipped is None else _both_sides(layers, flipped)
    families = list(zip(sides, fans, (1, -1)))
    if reflections:
        families += [(side, partial_reflections(side), sign) for side, _, sign in families]

    def search(family: tuple[Layers, Branches, Array | int]) -> tuple[Array, ...]:
        time, slowness, depth, kind = _earliest(*family[:2], distance, count, diffracted)
        return time, slowness, family[2] * depth, kind

    if len(families) == 1:
        found = search(families[0])
    else:  # one loop, so that the search is compiled once
        found = lax.map(search, jax.tree.map(lambda *parts: jnp.stack(parts), *families))
        found = tuple(jnp.concatenate(list(value), axis=1) for value in found)
    if found[0].shape[1] == 1:
        return found
    order = jnp.argsort(jnp.where(found[3] == NONE, jnp.inf, found[0]))[:, :count]
    return tuple(jnp.take_along_axis(value, order, 1) for value in found)


def _earliest(
    layers: Layers, fan: Branches, distance: Array, count: int, diffracted: bool
) -> tuple[Array, ...]:
    """What `arrive` returns, for the branches of `fan` alone and not yet in exact order."""
    fixed, fixed_fan = lax.stop_gradient((layers, fan))
    size = fan.live.size
    steps = max(4, 512 // size)
    w = jnp.linspace(0, 1, steps + 1, dtype=distance.dtype)
    p, x, t = _table(fixed, fixed_fan, w)
    up = fan.kind == DIRECT
    glides = (fan.glide == HEAD) | (diffracted & (fan.glide == DIFFRACTED))
    start, delay = (jnp.where(up, v[:, 0], v[:, -1]) for v in (x, t - p * x))

    def follow(ray: tuple[Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        target, choice, found = ray
        k, j = jnp.divmod(choice, steps + 1)
        gliding = j == steps
        last = jnp.where(up[k] | ~found, 0, k)
        pair = jnp.minimum(j, steps - 1) + jnp.arange(2)[:, None]
        search = found & ~gliding
        ends = fixed_fan.first[k], fixed_fan.last[k]
        bracket = w[pair], jnp.where(search, x[k, pair], 0)
        root = _search(fixed, last, ends, *bracket, lax.stop_gradient(target))
        root = _root(layers, last, target, jnp.where(search, root, 0))
        slowness = jnp.where(found, jnp.where(gliding, fan.glide_slowness[k], root), 0)
        # The time is stationary in p, so the error of the root enters squared.
        reached, time, bottom = trace(layers, slowness, last)
        glide = jnp.where(up[k] & (fan.glide[k] == HEAD), DIRECT, fan.glide[k])
        kind = jnp.where(gliding, glide, fan.kind[k])
        return time + slowness * (target - reached), slowness, bottom, jnp.where(found, kind, NONE)

    def earliest(target: Array) -> tuple[Array, Array]:
        rays = jnp.where(fan.live[:, None], _estimate(p, x, t, target), jnp.inf)
        lines = jnp.where(glides & (target >= start), delay + fixed_fan.glide_slowness * target, jnp.inf)
        times = jnp.column_stack([rays, lines]).ravel()
        choice = jnp.argmin(times)[None] if count == 1 else lax.top_k(-times, count)[1]
        return choice, jnp.isfinite(times[choice])

    choice, found = in_cache_blocks(jax.vmap(earliest), lax.stop_gradient(distance), 32)
    result = in_cache_blocks(follow, (jnp.tile(distance, count), choice.T.ravel(), found.T.ravel()))
    return tuple(value.reshape(count, -1).T for value in result)
