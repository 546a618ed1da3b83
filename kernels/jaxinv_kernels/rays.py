"""Ray integrals in closed form through layers whose speed is linear in depth, flat or spherical.

A sphere of radius R has curvature 1/R and relative radius rho = 1 - depth/R. Distance is arc length at
radius R, and the slowness p is time per unit of that distance. A flat model has no curvature (None).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Layers(NamedTuple):
    """A profile cut at the source. Layer k lies between nodes k and k + 1."""

    depth: Array
    speed: Array
    rho: Array
    limit: Array  # rho / speed at each node: the slowness of the ray that is horizontal there
    gradient: Array
    jump: Array  # layers that stand for a discontinuity or a repeated row
    solid: Array  # nodes above the first one of zero speed
    source: Array  # the index of the source's node
    curvature: Array | None


class _Nodes(NamedTuple):
    depth: Array
    speed: Array
    gradient: Array
    jump: Array


def _nodes(depth: Array, speed: Array) -> _Nodes:
    thickness = jnp.diff(depth)
    jump = thickness <= 0
    return _Nodes(depth, speed, jnp.where(jump, 0, jnp.diff(speed) / jnp.where(jump, 1, thickness)), jump)


def _insert(nodes: _Nodes, at: Array) -> tuple[_Nodes, Array]:
    """The profile with one more node, at the depth `at`, and its index. On a discontinuity it lies just above."""
    depth, speed, gradient, jump = nodes
    host = jnp.argmax((depth[1:] >= at) & ~jump)
    node = jnp.arange(depth.size + 1)
    parent = node - (node > host)
    inserted = node == host + 1
    between = speed[host] + gradient[host] * (at - depth[host])
    rounding = jnp.where(at == depth[host + 1], speed[host + 1] - between, 0)
    between += jax.lax.stop_gradient(rounding)
    depth, speed = jnp.where(inserted, at, depth[parent]), jnp.where(inserted, between, speed[parent])
    return _Nodes(depth, speed, gradient[parent[:-1]], jump[parent[:-1]]), host + 1


def _from_node(nodes: _Nodes, top: Array) -> _Nodes:
    """The profile from node `top` down. The nodes above become repeats of that one."""
    node = jnp.arange(nodes.depth.size)
    kept, gone = jnp.maximum(node, top), node[:-1] < top
    return _Nodes(nodes.depth[kept], nodes.speed[kept], jnp.where(gone, 0, nodes.gradient), nodes.jump | gone)


def _layers(nodes: _Nodes, source: Array, curvature: Array | None) -> Layers:
    depth, speed, gradient, jump = nodes
    solid = jnp.cumsum(speed <= 0) == 0
    speed = jnp.where(solid, speed, 1)
    rho = jnp.ones_like(depth) if curvature is None else 1 - curvature * depth
    rho = jnp.where(rho > 2 * jnp.finfo(rho.dtype).eps, rho, 0)
    limit = jnp.where(solid, rho / speed, jnp.inf)
    return Layers(depth, speed, rho, limit, gradient, jump, solid, source, curvature)


def cut(depth: Array, speed: Array, source_depth: Array, curvature: Array | None) -> Layers:
    """Insert a node at the source. A source on a discontinuity lies just above it."""
    return _layers(*_insert(_nodes(depth, speed), source_depth), curvature)


def cut_between(
    depth: Array, speed: Array, source_depth: Array, receiver_depth: Array, curvature: Array | None
) -> tuple[Layers, Layers]:
    """The profiles for a source and a receiver that are both buried: upright, and upside down.

    By reciprocity, the upright one starts at the shallower of the two and has its source at the deeper. The
    other does the same with depth and curvature negated, and holds the rays that turn above them both.
    """
    swap = receiver_depth > source_depth
    nodes, lower = _insert(_nodes(depth, speed), jnp.where(swap, receiver_depth, source_depth))
    nodes, upper = _insert(nodes, jnp.where(swap, source_depth, receiver_depth))
    lower, last = lower + 1, nodes.jump.size
    solid = jnp.cumsum(nodes.speed <= 0) == 0
    nodes = nodes._replace(speed=jnp.where(solid, nodes.speed, 0))
    flipped = _Nodes(-nodes.depth[::-1], nodes.speed[::-1], -nodes.gradient[::-1], nodes.jump[::-1])
    return (
        _layers(_from_node(nodes, upper), lower, curvature),
        _layers(_from_node(flipped, last - lower), last - upper, None if curvature is None else -curvature),
    )


def _series(x: Array, terms: int = 8) -> Array:
    total = jnp.zeros_like(x)
    for k in reversed(range(terms)):
        total = total * x + 1 / (2 * k + 1)
    return total


def atanh_ratio(x: Array) -> Array:
    """atanh(sqrt(x)) / sqrt(x) for 0 <= x < 1, smooth at 0."""
    small = x < 0.01
    root = jnp.sqrt(jnp.where(small, 0.25, jnp.minimum(x, 1 - jnp.finfo(x.dtype).eps)))
    return jnp.where(small, _series(jnp.where(small, x, 0)), jnp.log((1 + root) / (1 - root)) / (2 * root))


def atan_ratio(x: Array) -> Array:
    """atan(sqrt(x)) / sqrt(x) for x >= 0, smooth at 0. Halving the angle vectorizes, as atan does not."""
    first = 1 + jnp.sqrt(1 + x)
    second = first + jnp.sqrt(first * first + x)
    third = 1 / (second + jnp.sqrt(second * second + x))
    return 8 * third * _series(-x * third * third, 11)


def _ratio(x: Array) -> Array:
    """The analytic function that is `atanh_ratio` above zero and `atan_ratio` below."""
    above = x > 0
    return jnp.where(above, atanh_ratio(jnp.where(above, x, 0)), atan_ratio(jnp.where(above, 0, -x)))


def _ratio_slope(x: Array, ratio: Array) -> Array:
    """The derivative of `_ratio` at x, from its value there."""
    small = jnp.abs(x) < 0.01
    closed_form = (1 / jnp.maximum(1 - x, jnp.finfo(x.dtype).eps) - ratio) / jnp.where(small, 1, 2 * x)
    near = jnp.where(small, x, 0)
    return jnp.where(small, 1 / 3 + near * (2 / 5 + near * (3 / 7 + near * 4 / 9)), closed_form)


def crossing(
    p: Array, h: Array, v1: Array, g: Array, rho1: Array, turns: Array, curvature: Array | None
) -> tuple[Array, Array]:
    """Distance and time of one passage through a layer of thickness h, top speed v1 and gradient g.

    `turns` says that the ray is horizontal at the bottom. The forms hold without loss of digits as the
    gradient, the flattened gradient or the thickness goes to zero.
    """
    eps = jnp.finfo(h.dtype).eps

    def cosine(rho: Array, v: Array) -> Array:  # times rho
        return jnp.sqrt(jnp.maximum((rho - p * v) * (rho + p * v), eps * rho * rho + eps**3))

    v2 = v1 + g * h
    rho2 = rho1 if curvature is None else rho1 - curvature * h
    c1 = cosine(rho1, v1)
    c2 = jnp.where(turns, 0, cosine(rho2, v2))
    z = h / (c1 + c2)
    mixed = 1 / (v1 * c2 + v2 * c1)
    if curvature is None:
        return z * p * (v1 + v2), 2 * h * mixed * atanh_ratio((g * h * mixed) ** 2)

    rise = h * (g * rho1 + curvature * v1)
    crossed = rho1 * c2 + rho2 * c1
    half_angle = p * rise / crossed  # the tangent of half the change in the angle of incidence
    n, bend = curvature * z, (p * g * z) ** 2
    x = n * n - bend
    ratio = _ratio(x)
    distance = 2 * (half_angle * atan_ratio(half_angle**2) - p * g * z * ratio) / curvature
    if h.dtype != jnp.float64:
        # That difference is good only to eps R, which is a metre on the Earth. For a short path it is taken
        # analytically, by the addition theorem of the arctangent and the midpoint rule.
        apart = p * z / (mixed * crossed)
        short = (jnp.abs(n) < eps ** (1 / 6)) & (jnp.abs(curvature) * apart < 1)
        apart = jnp.where(short, apart, 0) / jnp.where(short, 1 + half_angle * p * g * z, 1)
        middle = n * n / 2 - bend
        rest = p * g * z * n * z * _ratio_slope(middle, _ratio(middle))
        distance = jnp.where(short, 2 * (apart * atan_ratio((curvature * apart) ** 2) - rest), distance)

    # g T / 2 = atanh(m) - n ratio. For a nearly straight ray the difference is taken analytically.
    m = rise * mixed
    straight = bend < jnp.sqrt(eps) * (1 - x)
    e = z * crossed * mixed / jnp.where(straight, jnp.maximum(1 - m * n, eps), 1)
    outer = atanh_ratio(jnp.where(straight, g * e, m) ** 2)
    slope = _ratio_slope(x, ratio)
    curved = (m * outer - n * ratio) / jnp.where(straight, 1, g)
    return distance, 2 * jnp.where(straight, e * outer + n * g * (p * z) ** 2 * slope, curved)


@jax.jit
def trace(layers: Layers, p: Array, last: Array) -> tuple[Array, Array, Array]:
    """Distance, time and deepest point of the rays of slowness p that turn or reflect in layer `last`.

    With `last` above the source, a ray leaves upward. The rays advance together, layer by layer, and the
    layers under the deepest of them are skipped.
    """
    depth, speed, rho, _, gradient, jump, _, source, curvature = layers
    thickness = jnp.diff(depth)
    down = last >= source
    turns = down & ~jump[last]
    v, top = speed[last], jnp.where(turns, rho[last], 1)
    low = p
    if curvature is not None:  # the ray through the centre is the limit of those that just miss it
        low = jnp.maximum(p, jnp.sqrt(jnp.finfo(depth.dtype).eps) * top / v)
    closing = low * gradient[last] + (0 if curvature is None else curvature)
    turns &= closing > 0
    h = jnp.where(turns, (top - low * v) / jnp.where(turns, closing, 1), 0)
    h = h + jax.lax.stop_gradient(jnp.clip(h, 0, thickness[last]) - h)

    def cross(total: tuple[Array, Array], k: Array) -> tuple[Array, Array]:
        ends = turns & (k == last)
        whole = (k < source) | (k < last)
        slowness = jnp.where(ends, low, jnp.where(whole, p, 0))
        height = jnp.where(ends, h, jnp.where(whole, thickness[k], 0))
        rho1 = jnp.where(ends | whole, rho[k], 1)
        x, t = crossing(slowness, height, speed[k], gradient[k], rho1, ends, curvature)
        passes = jnp.where(k < source, 1, 2)
        return total[0] + passes * x, total[1] + passes * t

    index = jnp.arange(jump.size)
    needed = ~jump & ((index < source) | (index <= last.max()))
    (distance, time), _ = jax.lax.scan(
        lambda total, k: (jax.lax.cond(needed[k], jax.checkpoint(cross), lambda t, _: t, total, k), None),
        (jnp.zeros_like(h), jnp.zeros_like(h)),
        index,
    )
    return distance, time, jnp.where(down, depth[last] + h, depth[source])


def herglotz(slowness: Array, distance: Array, p: Array) -> Array:
    """The Herglotz-Wiechert depth at which slowness p is reached, for a polyline of rays.

    `distance` is from source to receiver, both at the surface; `slowness` does not increase along the line.
    """
    eps = jnp.finfo(slowness.dtype).eps
    excess = (slowness - p) / p
    above = excess > 0
    root = jnp.sqrt(jnp.where(above, excess * (excess + 2), 1))
    arc = jnp.where(above, jnp.log1p(jnp.where(above, excess, 0) + root), 0)  # arcosh(slowness / p)
    square = arc * arc
    series = arc * square * (1 / 3 + square * (1 / 30 + square * (1 / 840 + square / 45360)))
    primitive = jnp.where(arc < 3 * eps ** (1 / 8), series, (1 + excess) * arc - root)
    # The mean of the arc between two rays. For close ones the primitives would cancel, and the trapezoidal
    # rule with its end correction takes their place.
    step = jnp.diff(slowness) / p
    close = jnp.abs(step) <= eps ** (1 / 5) * jnp.maximum(excess[1:], 0)
    trapezoid = (arc[1:] + arc[:-1]) / 2 - step * jnp.diff(1 / root) / 12
    mean = jnp.where(close, trapezoid, jnp.diff(primitive) / jnp.where(close, 1, step))
    return (distance[0] * arc[0] + (mean * jnp.diff(distance)).sum()) / jnp.pi


def first_breaks(speed: Array, depth: Array, dip: Array, shot: Array, geophone: Array) -> Array:
    """Times of the direct wave and of each head wave, shape (picks, layers), for plane interfaces.

    Interface i is z = depth[i] + x tan(dip[i]), with z down; `shot` and `geophone` hold rows (x, z).
    A head wave's time is that of its plane front, which before the critical distance is never the least.
    """
    offset = geophone - shot
    direct = jnp.sqrt((offset**2).sum(-1)) / speed[0]
    if not dip.size:
        return direct[:, None]
    forward = offset[:, :1] >= 0
    left, right = jnp.where(forward, shot, geophone), jnp.where(forward, geophone, shot)
    sides = jnp.array([[1], [-1]], speed.dtype)  # the leg that goes down, and the one that comes up
    index = jnp.arange(dip.size)
    cosine, sine = jnp.cos(dip), jnp.sin(dip)

    def refract(front: Array, i: Array) -> tuple[Array, None]:
        """Carry the slowness and delay of each deeper head wave up through interface i."""
        px, pz, delay = front
        along = px * cosine[i] + pz * sine[i]
        across = sides * jnp.sqrt(jnp.maximum(speed[i] ** -2 - along**2, 1e-12 * speed[i] ** -2))
        px, above = along * cosine[i] - across * sine[i], along * sine[i] + across * cosine[i]
        return jnp.where(index >= i, jnp.stack([px, above, delay + depth[i] * (above - pz)]), front), None

    start = jnp.stack([cosine, sine, 0 * dip])[:, None].repeat(2, 1) / speed[1:]
    px, pz, delay = jax.lax.scan(refract, start, index, reverse=True)[0]
    heads = px[1] * right[:, :1] + pz[1] * right[:, 1:] - px[0] * left[:, :1] - pz[0] * left[:, 1:]
    return jnp.column_stack([direct, heads + delay[0] - delay[1]])
