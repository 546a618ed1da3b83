"""The edges of the band as a differentiable function of the model.

This poses the linear programme of `_waveguides` in arrays of fixed shapes, and differentiates its value by the
envelope theorem: as its Lagrangian, with the best measure and its dual held. The notation is that of `_measures`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import pytree
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import safe_divide, safe_sqrt
from jaxinv.traveltime._band import GAP, Band
from jaxinv.traveltime._profile import single_profile
from jaxinv.traveltime._waveguides import SLOWEST
from jaxinv_kernels import cauchy, exchange
from jaxinv_kernels.arrays import in_blocks

_PANELS = np.r_[
    0, 0.5 ** np.arange(16, 0, -1), 1 - 0.5 ** np.arange(2, 7), 1
]  # across a layer of a waveguide
_RUNGS = 40  # cells between the least q and 0.6


@pytree
class Edges:
    """The result of `band_edges`. Its fields are those of `Band`, and NaN where the status is not OK."""

    levels: Array
    shallowest: Array
    deepest: Array
    depth: Array
    gap: Array
    status: Array


@traceable
def band_edges(band: Band, depth: ArrayLike, velocity: ArrayLike) -> Edges:
    """The band of another model with the same waveguides, under jit, vmap and grad.

    The linear programme is solved anew, and its dual measure gives the derivatives in the depths and speeds.
    Move the two nodes of a discontinuity together, and likewise the equal speeds of a uniform layer outside
    the waveguides: apart, they have only one-sided derivatives.

    Args:
        band: From `band` or `load`, for a model. It gives the levels, the radius, the floor and the number of
            waveguides.
        depth, velocity: The nodes of the other model, as many as in that of `band`.

    Returns:
        The least and greatest true depth of each level, and the model's own. The status of a level is NO_ROOT if
        no ray reaches it, and NOT_CONVERGED if the gap stays above 1e-6, or 1e-3 in float32. All are INFEASIBLE if
        the model is impossible, has another number of waveguides, has one that spans more than twice as many
        nodes, or allows no profile above the floor.

    Example:
        >>> from jaxinv import traveltime
        >>> band = traveltime.band([0, 10, 14, 22, 422], [5, 6, 5, 6, 26], [6.5])
        >>> edges = traveltime.band_edges(band, [0, 20, 28, 44, 844], [5, 6, 5, 6, 26])
        >>> (edges.deepest / band.deepest).round(4).tolist()
        [2.0]
    """
    if not isinstance(band, Band) or band._envelope.from_rays:
        raise InputError("band_edges needs the result of traveltime.band for a model, and not for picks.")
    envelope, given = band._envelope, (depth, velocity)
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
        single_profile(depth, velocity, band.radius)
    dtype = common_dtype(*jax.tree.leaves(given))
    nodes, known = (tuple(jnp.asarray(x, dtype) for x in model) for model in (given, envelope.model))
    if any(x.shape != known[0].shape for x in nodes):
        raise InputError(
            f"depth and velocity must list the {known[0].size} nodes of the band's model, but their shapes are "
            f"{nodes[0].shape} and {nodes[1].shape}. For a batch, use jax.vmap."
        )
    z, v = envelope.model
    spans = [int(np.sum((z >= guide.top) & (z <= guide.bottom))) for guide in envelope.guides]
    solid = int(np.sum(np.cumsum(v == 0) == 0))
    size = max(16 * (2 + len(spans) // 2), 16 * -(-band.layer_speed.shape[-1] // 4))
    floor = band.floor if band.floor and any(band.floor) else None
    shapes = _Shapes(
        solid, len(spans), min(2 * max(spans, default=0) + 2, solid - 1), size, band.radius, floor
    )
    levels = jnp.asarray(band.levels, dtype)
    edges = _edges(nodes, known, jax.lax.stop_gradient(levels.ravel()), shapes)
    return jax.tree.map(lambda x: x.reshape(levels.shape), edges)


class _Shapes(NamedTuple):
    """What is fixed at trace time."""

    solid: int  # nodes above any fluid
    guides: int
    span: int  # the most layers in a waveguide
    size: int  # of the exchange method
    radius: float | None
    floor: tuple[float, ...] | None


class _Model(NamedTuple):
    """A profile and its waveguides. The last five fields have a row for each of those."""

    depth: Array
    velocity: Array
    rho: Array  # r / R
    least: Array  # the least slowness down to each node
    top: Array  # the node above the waveguide
    slowness: Array  # 1 / u0
    length: Array
    a: Array
    s: Array


def _close(like: Array) -> float:
    """Relative differences of speed that are rounding."""
    return max(1e-12, 4 * epsilon(like))


def _structure(depth: Array, velocity: Array, shapes: _Shapes) -> tuple[Array, ...]:
    """r / R, the fastest node down to each, the node above each waveguide and its first layer, and if all fit."""
    rho = jnp.ones_like(depth) if shapes.radius is None else (shapes.radius - depth) / shapes.radius
    rho = jnp.where(rho > 0, rho, 0)
    slowness, index = jax.lax.stop_gradient(rho / velocity), jnp.arange(depth.size)
    faster = slowness[1:] < jax.lax.cummin(slowness)[:-1] * (1 - _close(depth))
    owner = jax.lax.cummax(jnp.where(jnp.append(True, faster), index, 0))
    inside = slowness > slowness[owner] * (1 + _close(depth))
    # No ray returns from under the fastest node of all, so nothing there is a waveguide.
    slow = (inside[:-1] | inside[1:]) & (jnp.diff(depth) > 0) & (owner[:-1] < owner[-1])
    first = jnp.full(depth.size, depth.size).at[owner[:-1]].min(jnp.where(slow, index[:-1], depth.size))
    (top,) = jnp.nonzero(first < depth.size, size=shapes.guides, fill_value=0)
    fits = (~slow | (index[:-1] - first[owner[:-1]] < shapes.span)).all()
    return rho, owner, top, first[top], fits & ((first < depth.size).sum() == shapes.guides)


def _model(depth: Array, velocity: Array, shapes: _Shapes) -> _Model:
    """The measure of each waveguide by Gauss quadrature, as in `_waveguides`."""
    rho, owner, top, first, _ = _structure(depth, velocity, shapes)
    points, weights = np.polynomial.legendre.leggauss(8)
    f = (_PANELS[:-1, None] + np.diff(_PANELS)[:, None] * (points + 1) / 2).ravel().astype(depth.dtype)
    df = (np.diff(_PANELS)[:, None] * weights / 2).ravel().astype(depth.dtype)

    def measure(top: Array, first: Array) -> tuple[Array, Array, Array]:
        layer = first + jnp.arange(shapes.span)
        k = jnp.minimum(layer, depth.size - 2)
        ends = jnp.stack([k, k + 1])
        z, v, r = depth[ends], velocity[ends], rho[ends]
        lack = r * (velocity[top] / rho[top]) - v  # of speed; it is linear in depth
        slow = lack > _close(depth) * v
        used = (layer == k) & (owner[k] == top) & slow.any(0)
        # The last layer counts as far as the speed u0.
        leaves = used & ~slow[1]
        share = jnp.where(leaves, lack[0] / jnp.where(leaves, lack[0] - lack[1], 1), 1)
        z, v, r = (jnp.stack([x[0], x[0] + share * (x[1] - x[0])]) for x in (z, v, r))
        root = safe_sqrt(jnp.where(used, jnp.where(slow, lack, 0), v))
        low, high, *pairs = (
            end[:, None] for x in (root, v, r) for end in jnp.where(root[0] < root[1], x, x[::-1])
        )
        w = low + f * (high - low)
        along = f * (w + low) / (high + low)
        speed, radius = (near + along * (far - near) for near, far in (pairs[:2], pairs[2:]))
        s = w * w / speed * (2 + w * w / speed)
        height = jnp.where(used, z[1] - z[0], 0)[:, None]
        mass = height * 2 * w * df / (high + low) / jnp.where(used[:, None], radius, 1) * jnp.sqrt(s)
        return mass.sum(), mass.ravel() / mass.sum(), s.ravel()

    slowness = rho / velocity
    return _Model(depth, velocity, rho, slowness[owner], top, slowness[top], *jax.vmap(measure)(top, first))


def _t(top: Array, p: Array) -> Array:
    """t for the slowness p under the slowness `top`; zero above."""
    return jnp.where(p < top * (1 - _close(p)), (top - p) / top * ((top + p) / top), 0)


def _knots(model: _Model, j: Array, k: Array) -> Array:
    """q = sqrt(t) at node k under waveguide j, short of the centre of a sphere."""
    return jnp.minimum(safe_sqrt(_t(model.slowness[j], model.least[k])), 1 - 1e-6)


def _constraint(model: _Model, radius: float | None, j: Array, k: Array, share: Array) -> tuple[Array, ...]:
    """x, weight and M of the joint condition under waveguide j, at a `share` of the range of q in layer k.

    M jumps at the nodes, so a point that is placed in this way stays on its side of them as the model changes.
    """
    low, high, own = _knots(model, j, k), _knots(model, j, k + 1), model.slowness[j]
    q, index = low + share * (high - low), jnp.arange(model.top.size)
    ratio = (own / model.slowness) ** 2
    x = jnp.where(index <= j, _t(model.slowness, own) + ratio * q * q, 1)
    weight = model.length / model.length[j] * ratio * q / jnp.sqrt(jnp.where(index < j, x, 1))
    weight = jnp.where(index < j, weight, index == j)
    dz, dv, square = model.depth[k + 1] - model.depth[k], jnp.diff(model.velocity)[k], (1 - q) * (1 + q)
    bend = own * jnp.sqrt(square) * dv + (0 if radius is None else dz / radius)
    room = jnp.pi * q * dz / (2 * square * bend * model.length[j])
    return x, weight, room + (weight * cauchy.g(model.a, model.s, x)).sum()


def _cells(model: _Model, start: Array) -> tuple[Array, ...]:
    """For each cell its waveguide, its layer, and the shares of that layer's q at its two ends.

    Cells end at the nodes, and shrink geometrically towards q = `start` and q = 1.
    """
    nodes, guides = model.depth.size, model.top.size

    def under(j: Array, stop: Array, start: Array) -> tuple[Array, ...]:
        knots = _knots(model, j, jnp.minimum(jnp.arange(nodes), stop))
        rising = start * (0.6 / start) ** (np.arange(_RUNGS) / _RUNGS).astype(knots.dtype)
        ladder = jnp.append(rising, (1 - 0.4 / 1.5 ** np.arange(32)).astype(knots.dtype))
        edges = jnp.sort(jnp.minimum(jnp.append(knots, ladder), knots[-1]))
        k = jnp.clip(jnp.searchsorted(knots, edges[:-1], side="right") - 1, 0, nodes - 2)
        shares = (safe_divide(end - knots[k], jnp.diff(knots)[k]) for end in (edges[:-1], edges[1:]))
        return jnp.full_like(k, j), k, *shares

    stops = jnp.append(model.top[1:], nodes - 1)
    j, k, low, high = (x.ravel() for x in jax.vmap(under)(jnp.arange(guides), stops, start))
    real = high > low
    last = jnp.max(jnp.where(real, jnp.arange(real.size), 0))
    (kept,) = jnp.nonzero(real, size=nodes + guides * (_RUNGS + 32), fill_value=last)
    padding = jnp.arange(kept.size) >= real.sum()  # it repeats the last point
    return j[kept], k[kept], jnp.where(padding, high[kept], low[kept]), high[kept]


def _deepening(length: Array, a: Array, s: Array, t: Array) -> Array:
    """The sum of L h over the waveguides above a level."""
    return jnp.where(t > 0, length * cauchy.h(a, s, jnp.where(t > 0, t, 1)), 0).sum()


def _greatest(model: _Model, t: Array, most: Array, shapes: _Shapes) -> tuple[Array, Array, Array]:
    """The greatest deepening of each level, its gap, and whether any profile stays above the floor."""
    fixed, fixed_t, top = jax.lax.stop_gradient((model, t, most))
    least = jnp.minimum(jnp.minimum(1e-9, 1e-5 / (fixed.a / jnp.sqrt(fixed.s)).sum(1) ** 2), top / 2)
    j, k, low, high = _cells(fixed, 0.3 * jnp.sqrt(least))

    def sampled(cell: tuple[Array, ...]) -> tuple[Array, ...]:
        shares = cell[2] + (cell[3] - cell[2]) * exchange.NODES.astype(t.dtype)
        return jax.vmap(functools.partial(_constraint, fixed, shapes.radius, cell[0], cell[1]))(shares)

    x, weight, bound = (part.T for part in jax.lax.map(sampled, (j, k, low, high)))
    feasible = ((weight / (top[:, None, None] + x)).sum(0) <= bound * (1 + 1e3 * _close(t))).all()
    problem = exchange.Problem(x, weight, bound, fixed.length, least, top, jnp.array(shapes.floor is None))
    order = jnp.argsort(-fixed_t[:, 0])  # each search starts from the one before
    found = exchange.solve_closely(problem, fixed_t[order], jnp.full(len(t), 2**30), GAP, shapes.size)
    found = jax.tree.map(lambda part: part[jnp.argsort(order)], found)
    gap = jnp.where(t[:, 0] > 0, jnp.maximum(1 - safe_divide(found.lower, found.upper), 0), 0)

    def lagrangian(level: tuple[Array, exchange.Solution]) -> Array:
        t, best = level
        a = jnp.where(best.guide == jnp.arange(shapes.guides)[:, None], best.a, 0)
        s = best.s * (most / top)[:, None]  # atoms on the floor move with it, and the others are stationary
        cell = best.position.astype(int)
        share = low[cell] + (best.position - cell) * (high - low)[cell]
        x, weight, bound = jax.vmap(functools.partial(_constraint, model, shapes.radius))(
            j[cell], k[cell], share
        )
        room = bound - (weight * cauchy.g(a, s, x)).sum(1)
        return _deepening(model.length, a, s, t) + (best.b * (room - jax.lax.stop_gradient(room))).sum()

    # A failed search must add no NaN to a gradient.
    found = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 1), found)
    return in_blocks(jax.vmap(lagrangian), (t, found), 8), gap, feasible


def _reached(model: _Model, p: Array) -> Array:
    """The depth at which the slowness first falls to p."""
    k = jnp.clip((model.least > p[:, None] * (1 + _close(p))).sum(1) - 1, 0, model.depth.size - 2)
    above, below = (model.rho[node] - p * model.velocity[node] for node in (k, k + 1))
    share = safe_divide(above, above - below)
    share += jax.lax.stop_gradient(jnp.clip(share, 0, 1) - share)
    surface = model.least[0] <= p * (1 + _close(p))
    return jnp.where(surface, model.depth[0], model.depth[k] + share * jnp.diff(model.depth)[k])


@functools.partial(jax.jit, static_argnums=3)
def _edges(nodes: tuple[Array, ...], known: tuple[Array, ...], levels: Array, shapes: _Shapes) -> Edges:
    known, levels = jax.lax.optimization_barrier((known, levels))  # nothing here is worth folding
    (depth, velocity), radius, solid = nodes, shapes.radius, max(shapes.solid, 2)
    finite = jnp.isfinite(depth).all() & jnp.isfinite(velocity).all()
    valid = (
        finite
        & (jnp.diff(depth) >= 0).all()
        & (depth[0] < depth[-1])
        & (depth[-1] <= (radius or jnp.inf) * (1 + 1e-6))
    )
    valid &= (velocity[: shapes.solid] > 0).all() & (velocity[shapes.solid :][:1] == 0).all()
    nodes, known = (
        tuple(x[np.minimum(np.arange(solid), shapes.solid - 1)] for x in model) for model in (nodes, known)
    )
    valid &= _structure(nodes[0], nodes[1], shapes)[-1]
    # A bad model is replaced by the band's own, so that no NaN reaches a shared gradient.
    model = _model(jnp.where(valid, nodes[0], known[0]), jnp.where(valid, nodes[1], known[1]), shapes)
    reached = 1 / levels >= model.least[-1] * (1 - _close(levels))
    p = jnp.where(reached, 1 / levels, model.least[0])
    own = shallowest = deepest = _reached(model, p)
    gap = jnp.zeros_like(p)
    if shapes.guides:
        t = _t(model.slowness, p[:, None])
        most = jnp.full(shapes.guides, SLOWEST, p.dtype)
        if shapes.floor is not None:
            ratio = jnp.maximum(jnp.array(shapes.floor, p.dtype) * model.slowness, (1 + SLOWEST) ** -0.5)
            valid &= (ratio < 1).all()
            most = jnp.where(ratio < 1, ratio**-2 - 1, most)
        greatest, gap, feasible = _greatest(model, t, most, shapes)
        valid &= feasible

        def deepening(a: Array, s: Array) -> Array:
            return in_blocks(jax.vmap(functools.partial(_deepening, model.length, a, s)), t, 32)

        # g and h both fall as s rises, so the shallow edge has all the mass on the floor.
        least = 0 if shapes.floor is None else deepening(jnp.ones((shapes.guides, 1), p.dtype), most[:, None])
        shifts = jnp.stack([least + 0 * p, greatest]) - deepening(model.a, model.s)
        shallowest, deepest = (
            own + shifts if radius is None else own - (radius - own) * jnp.expm1(-shifts / radius)
        )
    status = first_status(
        (~finite, Status.NOT_FINITE),
        (~valid, Status.INFEASIBLE),
        (~reached, Status.NO_ROOT),
        (~(gap <= (GAP if epsilon(p) < 1e-10 else 1e-3)), Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )
    shallowest, deepest, own = jnp.where(status == Status.OK, jnp.stack([shallowest, deepest, own]), jnp.nan)
    return Edges(levels, shallowest, deepest, own, jnp.where(valid & reached, gap, jnp.nan), status)
