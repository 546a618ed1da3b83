"""The greatest h under g <= M: a linear programme with a continuum of unknowns and of constraints.

This is an exchange (cutting-plane and column-generation) method for semi-infinite programmes.
Each round solves it on a few points s and x by the simplex method, finds where the solution and its dual
break their constraints between those points, and puts new points there. Every round yields a measure and a
dual pair that are feasible everywhere, so the best of each bracket the answer however the search goes.

Both continua are rows of cells, on each of which all functions are polynomials to rounding error, held by
their values at `NODES`. A position is the index of a cell plus a fraction.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.arrays import dot
from jaxinv_kernels.cauchy import kappa

NODES = (1 - np.cos(np.pi * np.arange(8) / 7)) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1, increasing=True))
_PROBES = 4
_S_CELLS = 56
_ROUNDS = 40
_NEVER = 100  # the idle time of a point that was never active


class Problem(NamedTuple):
    """For each point of each cell: sum over waveguides of weight * g(a, x) <= bound."""

    x: Array  # (waveguides, nodes, cells)
    weight: Array  # (waveguides, nodes, cells)
    bound: Array  # (nodes, cells)
    length: Array  # (waveguides,): L, the weight of each h in the objective
    least: Array  # (waveguides,): the range of s
    most: Array
    unbounded: Array  # whether the dual must hold beyond `most` too


class Solution(NamedTuple):
    lower: Array  # the objective of the measure
    upper: Array  # the objective of the dual
    a: Array  # atoms by waveguide and increasing s, then padding of zero mass
    s: Array
    guide: Array
    b0: Array  # (waveguides,)
    b: Array
    position: Array  # where the masses b lie


def interpolate(values: Array, position: Array) -> Array:
    """Evaluate (..., nodes, cells) at positions along the cells."""
    cell = jnp.clip(jnp.floor(position).astype(int), 0, values.shape[-1] - 1)
    nodes = NODES.astype(values.dtype)
    own = np.eye(nodes.size, dtype=bool)
    factors = (position - cell - nodes[:, None]) / np.where(own, 1, nodes[:, None] - nodes)[..., None]
    basis = jnp.where(own[..., None], 1, factors).prod(1)
    first = values[..., :1, cell]
    return first[..., 0, :] + ((values[..., cell] - first) * basis).sum(-2)


def _peaks(values: Array) -> tuple[Array, Array, Array]:
    """The greatest value in each cell, its position, and whether it is a local maximum of the whole row."""
    cells = values.shape[-1]
    c = dot(_TO_POWERS.astype(values.dtype), values - values[0])

    def improve(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Try evenly spaced probes, then Newton steps from the best point so far."""
        z, best, newton = state
        trial = jnp.where(k < _PROBES, (2 * (k + 1) / _PROBES - 1).astype(z.dtype), newton)
        value, slope, bend = c[-1], jnp.zeros_like(z), jnp.zeros_like(z)
        for coefficient in c[-2::-1]:
            value, slope, bend = value * trial + coefficient, slope * trial + value, bend * trial + 2 * slope
        step = jnp.where(bend < 0, -slope / jnp.where(bend < 0, bend, -1), jnp.sign(slope) / _PROBES)
        ahead = jnp.clip(trial + jnp.clip(step, -2 / _PROBES, 2 / _PROBES), -1, 1)
        better = value > best
        newton = jnp.where(better | (k >= _PROBES), ahead, newton)
        return jnp.where(better, trial, z), jnp.maximum(value, best), newton

    left = jnp.full(cells, -1, values.dtype)
    z, best, _ = lax.fori_loop(0, _PROBES + 3, improve, (left, 0 * left, left))
    best = best + values[0]
    edge = jnp.full(1, -jnp.inf, values.dtype)
    local = (best > jnp.append(edge, best[:-1])) & (best >= jnp.append(best[1:], edge))
    inset = 2 * cells * jnp.finfo(values.dtype).eps
    return best, jnp.arange(cells) + jnp.minimum((z + 1) / 2, 1 - inset), local | (jnp.abs(z) < 1)


def _simplex(matrix: Array, bound: Array, cost: Array, tolerance: Array) -> tuple[Array, Array]:
    """Maximize cost·a with matrix a <= bound and a >= 0, for bound >= 0. Returns a and the multipliers.

    Steepest-edge pricing on the condensed tableau, with the ratio test of Harris (1973).
    """
    rows, columns = matrix.shape
    row, column = jnp.arange(rows), jnp.arange(columns)
    slack = tolerance / 30

    def pivot(state: tuple) -> tuple:
        table, rhs, gain, basic, free, count = state
        j = jnp.argmax(jnp.where(gain > tolerance, gain * gain / (1 + (table * table).sum(0)), -1))
        entering = table[:, j]
        blocks = entering > slack * 1e-2
        safe = jnp.where(blocks, entering, 1)
        reach = jnp.where(blocks, (rhs + slack) / safe, jnp.inf).min()
        i = jnp.argmax(jnp.where(blocks & (rhs / safe <= reach), entering, -1))
        inverse = 1 / safe[i]
        leaving = jnp.where(column == j, 1, table[i]) * inverse
        step = jnp.maximum(rhs[i], 0) * inverse
        table = jnp.where(column == j, 0, table) - entering[:, None] * leaving
        table = jnp.where((row == i)[:, None], leaving, table)
        rhs = jnp.where(row == i, step, jnp.maximum(rhs - entering * step, -slack / 2))
        gain = jnp.where(column == j, 0, gain) - gain[j] * leaving
        basic, free = jnp.where(row == i, free[j], basic), jnp.where(column == j, basic[i], free)
        return table, rhs, gain, basic, free, count + 1

    start = matrix, bound, cost, columns + row, column, jnp.zeros((), int)
    _, rhs, gain, basic, free, _ = lax.while_loop(
        lambda state: (state[2].max() > tolerance) & (state[5] < 8 * columns), pivot, start
    )
    a = jnp.where(basic == column[:, None], jnp.maximum(rhs, 0), 0).sum(1)
    return a, jnp.where(free == (columns + row)[:, None], jnp.maximum(-gain, 0), 0).sum(1)


def _largest(values: Array, count: int) -> Array:
    """Indices of the largest values. Ranks by comparison, which for short rows beats a sort."""
    index = jnp.arange(values.size)
    ahead = (values > values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    return jnp.where(ahead.sum(1) == jnp.arange(count)[:, None], index, 0).sum(1)


def _renew(state: Array, active: Array, slack: Array, peaks: tuple[Array, ...], tolerance: Array) -> Array:
    """Keep the half of the points that was active last, and spread the rest around the violations.

    `state` holds the points and the rounds for which each has been idle.
    """
    height, position, local = peaks
    points, idle = state[0], jnp.where(active, 0, state[1] + 1)
    half = points.size // 2
    keep = _largest(-idle - slack / (1 + slack), half)
    least = jnp.maximum(5 * tolerance, 1e-3 * height.max())
    score = jnp.where(local & (height > least), height, -jnp.inf)
    worst = lax.top_k(score.astype(jnp.float32), min(half, score.size))[1]
    count = jnp.clip(jnp.isfinite(score).sum(), 1, worst.size)
    turn, which = jnp.divmod(jnp.arange(half), count)
    centre = position[worst[which]]
    reach = jnp.minimum(jnp.abs(centre[:, None] - points).min(1), 2)
    each = (half - 1 - which) // count + 1
    offset = ((turn + 1) // 2 * (1 - 2 * (turn % 2))) / (each // 2 + 1).astype(points.dtype)
    new = jnp.clip(centre + reach * offset, 0, height.size * (1 - 2 * jnp.finfo(points.dtype).eps))
    renewed = jnp.stack([jnp.append(points[keep], new), jnp.append(idle[keep], jnp.full(half, _NEVER))])
    return jnp.where(jnp.isfinite(score).any(), renewed, jnp.stack([points, idle]))


def _around(points: Array, centres: Array, mass: Array, reach: Array, end: int) -> Array:
    """Move three points in four to within `reach` of the centres that have mass, if there are any."""
    slot = np.arange(points.size)
    count = jnp.maximum((mass > 0).sum(), 1)
    rank = slot - (slot + 2) // 4
    centre = centres[_largest(mass, mass.size)[rank % count]]
    near = centre + reach * (2 * rank / rank[-1] - 1).astype(points.dtype)
    moves = (slot % 4 != 1) & (mass > 0).any() & (reach < 0.5)
    return jnp.where(moves, jnp.clip(near, 0, end * (1 - 2 * jnp.finfo(points.dtype).eps)), points)


def _merge(a: Array, s: Array, guide: Array, length: Array, t: Array, spare: Array, limit: Array) -> tuple:
    """Join neighbouring atoms while that costs less than `spare`, or more than `limit` remain.

    Two atoms go to their mean in 1/(s + 1). Every 1/(s + x) with x <= 1 is convex in that variable, so g
    does not rise and the measure stays feasible.
    """
    index = jnp.arange(a.size)
    order = jnp.lexsort((s, guide, a <= 0))

    def joined(a: Array, s: Array, guide: Array) -> tuple[Array, Array, Array]:
        pair = (a[1:] > 0) & (guide[1:] == guide[:-1])
        z = a / (1 + s)
        mass = a[1:] + a[:-1]
        point = jnp.where(pair, (z[1:] * s[1:] + z[:-1] * s[:-1]) / jnp.where(pair, z[1:] + z[:-1], 1), 1)
        value = a * kappa(s, t[guide])
        loss = length[guide[1:]] * (value[1:] + value[:-1] - mass * kappa(point, t[guide[1:]]))
        return jnp.where(pair, loss, jnp.inf), mass, point

    def join(state: tuple) -> tuple:
        a, s, guide, spare, _ = state
        loss, mass, point = joined(a, s, guide)
        j = jnp.argmin(loss)
        go = jnp.isfinite(loss[j]) & ((loss[j] <= jnp.maximum(spare, 0)) | ((a > 0).sum() > limit))
        source = jnp.minimum(index + (go & (index > j)), a.size - 1)
        here = go & (index == j)
        a = jnp.where(go & (index == a.size - 1), 0, jnp.where(here, mass[j], a[source]))
        return a, jnp.where(here, point[j], s[source]), guide[source], spare - jnp.where(go, loss[j], 0), go

    start = a[order], s[order], guide[order], spare, jnp.ones((), bool)
    return lax.while_loop(lambda state: state[4], join, start)[:3]


def _solve(
    problem: Problem,
    t: Array,
    limit: Array,
    target: Array,
    spare: Array,
    size: int,
    previous: tuple[Array, Solution] | None = None,
) -> Solution:
    """`previous` is the t and the solution of another speed, around which the search starts if it is near."""
    x, weight, bound, length, least, most, unbounded = problem
    dtype = bound.dtype
    guides, cells = length.size, bound.shape[-1]
    target = jnp.maximum(target, 1000 * jnp.finfo(dtype).eps).astype(dtype)
    tolerance = target / 100
    half = size // 2
    length = jnp.where(t > 0, length, 0)  # a waveguide below the speed adds nothing to its depth
    t = jnp.where(t > 0, t, 1)
    span = jnp.log(most / least)

    def pick(values: Array, guide: Array) -> Array:
        return values if guides == 1 else values[guide]

    def atoms(position: Array) -> tuple[Array, Array]:
        guide = jnp.clip(jnp.floor(position / _S_CELLS).astype(int), 0, guides - 1)
        return least[guide] * jnp.exp(span[guide] * (position / _S_CELLS - guide)), guide

    # Mass that the programme leaves unplaced lies at `most`, where g is least. So a = 0 is feasible.
    base = (weight / (most[:, None, None] + x)).sum(0)
    room = jnp.maximum(bound - base, 0) + tolerance * 1e-3 * bound
    fractions = ((np.arange(_S_CELLS) + NODES[:, None]) / _S_CELLS).astype(dtype)
    s_nodes = least[:, None] * jnp.exp(span[:, None] * fractions[:, None])  # (nodes, waveguides, cells)
    worth = length[:, None] * kappa(s_nodes, t[:, None])
    rest = length * kappa(most, t)
    under = length * (kappa(0 * least, t) - kappa(least, t))  # covers the s below `least`

    def one_round(state: tuple) -> tuple:
        s_at, x_at, best, scale, count = state
        s, guide = atoms(s_at[0])
        xs, ws, ms, rooms = (interpolate(values, x_at[0]) for values in (x, weight, bound, room))
        xs, rooms = jnp.maximum(xs, 0), jnp.maximum(rooms, 0)
        top, own_x = most[guide][:, None], pick(xs, guide)
        block = pick(ws, guide) * (top - s[:, None]) / ((s[:, None] + own_x) * (top + own_x))
        member = (guide == jnp.arange(guides)[:, None]).astype(dtype)
        matrix = jnp.concatenate([(block / ms).T, member])
        cost = (length[guide] * kappa(s, t[guide]) - rest[guide]) / scale
        a, dual = _simplex(matrix, jnp.append(rooms / ms, jnp.ones(guides, dtype)), cost, tolerance)
        s_use = a > 0, jnp.abs(cost - (dual[:, None] * matrix).sum(0))
        x_use = dual[:size] > 0, jnp.abs((matrix[:size] * a).sum(1) - rooms / ms)

        # The measure: shrink it until it is feasible between the points too.
        used = _largest(a, half)
        a, s, guide = a[used], s[used], guide[used]

        def add_atom(k: Array, total: Array) -> Array:
            own = guide[k] if guides > 1 else 0
            return total + a[k] * (most[own] - s[k]) * weight[own] / ((s[k] + x[own]) * (most[own] + x[own]))

        load = lax.fori_loop(0, (a > 0).sum(), add_atom, tolerance * 1e-6 * bound)
        x_peaks = _peaks((load - room) / (load + room))
        over = jnp.clip(x_peaks[0].max(), 0, 1)
        a = a * (1 - over) / (1 + over)
        a = a / jnp.maximum((member[:, used] * a).sum(1), 1)[guide]
        lower = rest.sum() + scale * (a * cost[used]).sum()

        # The dual: raise b0 until it is feasible for every s.
        used = _largest(dual[:size], half)
        b, xs, ws = scale * (dual[:size] / ms)[used], xs[:, used], ws[:, used]

        def charge(k: Array, total: Array) -> Array:
            return total - (b[k] * ws[:, k, None]) / (s_nodes + xs[:, k, None])

        profit = lax.fori_loop(0, (b > 0).sum(), charge, worth)
        paid = scale * dual[size:] + profit[-1, :, -1]
        s_peaks = _peaks((profit - paid[:, None]).reshape(NODES.size, -1) / scale)
        b0 = paid + scale * s_peaks[0].reshape(guides, -1).max(1)
        b0 = jnp.maximum(jnp.maximum(b0, profit[0, :, 0] + under), jnp.where(unbounded, rest, -jnp.inf))
        upper = b0.sum() + (b * ms[used]).sum()

        new = Solution(lower, upper, a, s, guide, b0, b, x_at[0, used])
        primal, tighter = lower > best.lower, upper < best.upper  # each side keeps its own best round
        better = Solution(primal, tighter, primal, primal, primal, tighter, tighter, tighter)
        best = jax.tree.map(jnp.where, better, new, best)
        s_at = _renew(s_at, *s_use, s_peaks, tolerance)
        x_at = _renew(x_at, *x_use, x_peaks, tolerance)
        return s_at, x_at, best, jnp.sqrt(best.upper * jnp.maximum(best.lower, 1e-4 * best.upper)), count + 1

    # No single atom can lie below the s at which it alone fills the room; the first points surround that s.
    alone = jnp.clip((weight / bound - x).max((1, 2)), least, most)
    slot = jnp.arange(size)
    own = slot % guides
    spread = jnp.linspace(-4, 2.5, size, dtype=dtype)
    s_at = _S_CELLS * (own + jnp.clip((jnp.log(alone / least)[own] + spread) / (span[own] + 1e-30), 0, 0.999))
    tight = _peaks((weight / (alone[:, None, None] + x)).sum(0) / bound)
    x_at = jnp.linspace(0, cells * (1 - 1e-4), size, dtype=dtype).at[1].set(tight[1][jnp.argmax(tight[0])])
    if previous is not None:
        before, hint = previous
        reach = jnp.abs(jnp.log(t / jnp.where(before > 0, before, 1))).max() + 1e-3
        places = _S_CELLS * (hint.guide + jnp.log(hint.s / least[hint.guide]) / span[hint.guide])
        s_at = _around(s_at, places, hint.a, reach, _S_CELLS * guides)
        x_at = _around(x_at, hint.position, hint.b, reach, cells)
    s_at, x_at = (jnp.stack([at, jnp.full(size, _NEVER)]) for at in (s_at, x_at))
    zeros, infinity = jnp.zeros(half, dtype), jnp.array(jnp.inf, dtype)
    best = Solution(-infinity, infinity, zeros, zeros + 1, own[:half], 0 * length, zeros, zeros)
    scale = (length * kappa(alone, t)).sum()

    def unfinished(state: tuple) -> Array:
        return (state[4] < _ROUNDS) & (length > 0).any() & ~(state[2].lower >= (1 - target) * state[2].upper)

    best = lax.while_loop(unfinished, one_round, (s_at, x_at, best, scale, jnp.zeros((), int)))[2]
    left = 1 - jnp.where(best.guide == jnp.arange(guides)[:, None], best.a, 0).sum(1)
    a, s = jnp.append(best.a, jnp.maximum(left, 0)), jnp.append(best.s, most)
    guide = jnp.append(best.guide, jnp.arange(guides))
    a, s, guide = _merge(a, s, guide, length, t, spare * best.upper, limit)
    return best._replace(lower=(length[guide] * a * kappa(s, t[guide])).sum(), a=a, s=s, guide=guide)


@functools.partial(jax.jit, static_argnames="size")
def solve(problem: Problem, t: Array, limit: Array, target: Array, spare: Array, size: int) -> Solution:
    """Solve for a batch of speeds. `t` is (speeds, waveguides), and not positive for a waveguide below.

    `size` points on each side serve up to about size / 4 atoms. At most `limit` atoms are returned.
    The search stops at the relative gap `target`; joining atoms may then add `spare`.
    """
    import chex  # late, as only the band needs it

    chex.assert_shape(t, (limit.size, problem.length.size))

    def one(level: tuple[Array, Array]) -> Solution:
        return _solve(problem, *level, target, spare, size)

    def following(previous: tuple[Array, Solution], level: tuple[Array, Array]) -> tuple:
        found = _solve(problem, *level, target, spare, size, previous)
        return (level[0], found), found

    def in_turn(levels: tuple[Array, Array]) -> Solution:
        shapes = together.eval_shape(levels)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), (t, shapes))
        return lax.scan(following, nothing, levels)[1]

    # Under vmap every speed iterates until the last has converged, which pays only on a GPU.
    together = jax.jit(jax.vmap(one))
    return lax.platform_dependent((t, limit), cpu=in_turn, default=together)


@functools.partial(jax.jit, static_argnames="size")
def solve_closely(problem: Problem, t: Array, limit: Array, gap: Array, size: int) -> Solution:
    """`solve` far past the relative `gap`, as derivatives need: their error is the square root of the gap.

    Rounding can stall so close a search. Speeds at which it stays above the gap are tried with looser targets.
    """

    def ratio(found: Solution) -> Array:
        return jnp.where(found.lower > 0, found.lower / found.upper, 0)

    def attempt(best: Solution, target: Array) -> tuple[Solution, None]:
        pending = ratio(best) < 1 - jnp.maximum(gap / 100, 2 * target)
        found = solve(problem, jnp.where(pending[:, None], t, 0), limit, target, target, size)
        better = pending & (ratio(found) >= ratio(best))
        return jax.tree.map(lambda new, old: jnp.where(better, new.T, old.T).T, found, best), None

    shapes = solve.eval_shape(problem, t, limit, gap, gap, size)
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    least = 1000 * jnp.finfo(t.dtype).eps * jnp.array([1, 1.5, 3], t.dtype)
    targets = jnp.maximum(jnp.minimum(gap, 0.1) * jnp.array([1e-5, 1e-3, 0.2], t.dtype), least)
    return lax.scan(attempt, nothing._replace(s=nothing.s + 1), targets)[0]
