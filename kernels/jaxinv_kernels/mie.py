"""Mie efficiencies of homogeneous spheres, with derivatives in closed form.

With the Riccati-Bessel functions ψ and χ of x, and r = ψ[n+1](mx) / ψ[n](mx), both coefficients are

    c = P / (P - iQ),    P = ψ[n+1] + u ψ[n],    Q = χ[n+1] + u χ[n],

where u = (n+1)(1/m² - 1)/x - r/m for a[n], and u = -m r for b[n]. This form has no cancellation at small
x, and the Wronskian gives the absorbed part of each term directly: Re c - |c|² = -Im u / |P - iQ|².

The ratios are stable downward and χ upward, so each run of `_SEGMENT` orders is filled from a stored
checkpoint and then summed. Memory is thus fixed while the number of terms follows the data. Spheres are
sorted by size and summed in blocks, each only as far as its own largest member needs.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

MAX_SIZE = 5e4
"""The largest size parameter x."""
MAX_INNER_SIZE = 1e7
"""The largest |m| x."""

_SEGMENT = 256
_CHECKPOINTS = int(1.01 * MAX_SIZE) // _SEGMENT + 2

_Pair = tuple[Array, Array]
_Triple = tuple[Array, Array, Array]


@jax.custom_jvp
def efficiencies(real: Array, imag: Array, x: Array) -> Array:
    """Qsca, Qabs and g Qsca along a new last axis, for the index real + i imag with imag >= 0.

    The arguments share one shape and dtype. A sphere outside the limits gives NaN, and zero derivatives.
    """
    return _whole_batch(False)(real, imag, x)[..., 0, :]


@jax.custom_jvp
def _with_derivatives(real: Array, imag: Array, x: Array) -> Array:
    return _whole_batch(True)(real, imag, x)


@efficiencies.defjvp
def _first_derivatives(primals: _Triple, tangents: _Triple) -> _Pair:
    table = _with_derivatives(*primals)
    changes = [table[..., 1 + i, :] * tangent[..., None] for i, tangent in enumerate(tangents)]
    return table[..., 0, :], changes[0] + changes[1] + changes[2]


@_with_derivatives.defjvp
def _second_derivatives(primals: _Triple, tangents: _Triple) -> _Pair:
    """Forward mode along each argument, so that what depends on the tangents can be transposed."""

    def along(unit: Array) -> _Pair:
        direction = tuple(jnp.full_like(primal, unit[i]) for i, primal in enumerate(primals))
        return jax.jvp(functools.partial(_table, True), primals, direction)

    table, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(3, dtype=primals[2].dtype))
    return table, (slopes * jnp.stack(tangents)[..., None, None]).sum(0)


@functools.cache
def _whole_batch(derivatives: bool) -> Callable[[Array, Array, Array], Array]:
    """Under vmap, sort the whole batch as one, rather than run every member as long as the slowest."""
    call = custom_vmap(lambda real, imag, x: _table(derivatives, real, imag, x))

    @call.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        full = (a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in zip(arguments, batched))
        return call(*full), True

    return call


def _table(derivatives: bool, real: Array, imag: Array, x: Array) -> Array:
    lanes = 512 if jax.default_backend() == "cpu" else 16384
    table = _by_size(real.ravel(), imag.ravel(), x.ravel(), derivatives, lanes)
    return table.reshape(*x.shape, *table.shape[1:])


@functools.partial(jax.jit, static_argnums=(3, 4))
def _by_size(real: Array, imag: Array, x: Array, derivatives: bool, lanes: int) -> Array:
    """Shape (spheres, 1 or 4, 3): the efficiencies, then their derivatives by real, imag and x."""
    count, rows = x.size, 4 if derivatives else 1
    if count == 0:
        return jnp.zeros((0, rows, 3), x.dtype)
    modulus = jnp.hypot(real, imag)
    valid = (x >= 0) & (x <= MAX_SIZE) & (real >= 0) & (modulus > 0) & (modulus * x <= MAX_INNER_SIZE)
    summed = valid & (x > jnp.finfo(x.dtype).tiny ** 0.125)  # below this, χ overflows and Q is nil
    spheres = jnp.where(summed, jnp.stack([real, imag, x]), jnp.array([[1.5], [0.0], [0.1]], x.dtype))

    blocks = -(-count // lanes)
    lanes = min(lanes, count)
    order = _rough_order(spheres[2]) if blocks > 1 else jnp.arange(count)
    padding = blocks * lanes - count
    spheres = jnp.pad(spheres[:, order], ((0, 0), (padding, 0)), mode="edge").reshape(3, blocks, lanes)
    scratch = tuple((jnp.zeros((length, lanes), x.dtype),) * 3 for length in (_CHECKPOINTS, _SEGMENT))
    _, sums = lax.scan(functools.partial(_block, derivatives), scratch, tuple(spheres))
    sums = jnp.moveaxis(sums, -1, 1).reshape(-1, rows, 3)[padding:]
    table = jnp.zeros_like(sums).at[order].set(sums, unique_indices=True)
    fill = jnp.where(~valid[:, None] & (jnp.arange(rows) == 0), jnp.nan, 0.0).astype(x.dtype)
    return jnp.where(summed[:, None, None], table, fill[..., None])


def _rough_order(x: Array) -> Array:
    """Indices that sort x to a few per cent. One integer key sorts much faster than a key and an index."""
    bits = (x.size - 1).bit_length()
    if bits > 22:
        return jnp.argsort(x)
    level = jnp.log1p(x) * ((2 ** min(31 - bits, 16) - 1) / 11.0)  # log1p(MAX_SIZE) < 11
    keys = (level.astype(jnp.int32) << bits) | jnp.arange(x.size, dtype=jnp.int32)
    return lax.sort(keys, is_stable=False) & (2**bits - 1)


def _block(derivatives: bool, scratch: tuple, spheres: _Triple) -> tuple[tuple, Array]:
    real, imag, x = spheres
    square = real**2 + imag**2
    over_x, over_m = 1 / x, (real / square, -imag / square)
    over_z = (over_m[0] * over_x, over_m[1] * over_x)
    terms = jnp.floor(x + 4.05 * jnp.cbrt(x) + 2)  # Wiscombe (1980)
    last = terms.max().astype(jnp.int32)
    # An error in a ratio dies out on the way down to |m| x, on the scale of its cube root.
    reach = (jnp.sqrt(jnp.maximum(square, 1)) * x).max()
    start = jnp.maximum((reach + 8 * jnp.cbrt(reach)).astype(jnp.int32), last) + 8
    segments = (last - 1) // _SEGMENT + 1

    def lower(n: Array, ratios: _Triple) -> _Triple:
        """From ψ[n+1]/ψ[n] to ψ[n]/ψ[n-1], at mx (two parts) and at x."""
        odd = (2 * n + 1).astype(x.dtype)
        re, im = odd * over_z[0] - ratios[0], odd * over_z[1] - ratios[1]
        re = jnp.where(re == 0, jnp.finfo(x.dtype).eps ** 2, re)
        scale = 1 / (re**2 + im**2)
        return re * scale, -im * scale, 1 / (odd * over_x - ratios[2])

    def top(segment: Array) -> Array:
        return jnp.minimum((segment + 1) * _SEGMENT, last)

    def mark(i: Array, state: tuple[Array, _Triple, _Triple]) -> tuple[Array, _Triple, _Triple]:
        n, ratios, checkpoints = state
        segment = segments - 1 - i
        ratios = lax.fori_loop(jnp.int32(0), n - top(segment), lambda j, r: lower(n - j, r), ratios)
        return top(segment), ratios, _put(checkpoints, segment, ratios)

    zero = jnp.zeros_like(x)
    *_, checkpoints = lax.fori_loop(jnp.int32(0), segments, mark, (start, (zero, zero, zero), scratch[0]))

    def run(segment: Array, state: tuple[_Triple, tuple]) -> tuple[_Triple, tuple]:
        first, length = segment * _SEGMENT + 1, top(segment) - segment * _SEGMENT

        def fill(j: Array, state: tuple[_Triple, _Triple]) -> tuple[_Triple, _Triple]:
            row = length - 1 - j
            return _put(state[0], row, state[1]), lower(first + row, state[1])

        stored, _ = lax.fori_loop(jnp.int32(0), length, fill, (state[0], _get(checkpoints, segment)))

        def add(j: Array, series: tuple) -> tuple:
            n = (first + j).astype(x.dtype)
            return _add_order(n, _get(stored, j), series, spheres, over_m, over_x, n <= terms)

        return stored, lax.fori_loop(jnp.int32(0), length, add, state[1])

    sine, cosine = jnp.sin(x), jnp.cos(x)
    rows = 4 if derivatives else 1
    bessel = (sine, _first_psi(x, sine, cosine), cosine, cosine * over_x + sine)
    series = (bessel, [(zero,) * 4] * rows, [(zero,) * 3] * rows)
    stored, series = lax.fori_loop(jnp.int32(0), segments, run, (scratch[1], series))
    sums = 2 * over_x**2 * jnp.array(series[2])
    if derivatives:
        sums = sums.at[3].add(-2 * over_x * sums[0])
    return (checkpoints, stored), sums


def _put(tables: _Triple, row: Array, values: _Triple) -> _Triple:
    return jax.tree.map(lambda t, v: lax.dynamic_update_index_in_dim(t, v, row, 0), tables, values)


def _get(tables: _Triple, row: Array) -> _Triple:
    return jax.tree.map(lambda t: lax.dynamic_index_in_dim(t, row, keepdims=False), tables)


def _first_psi(x: Array, sine: Array, cosine: Array) -> Array:
    """ψ[1] = sin x / x - cos x, by its power series where the difference would cancel."""
    square, series = jnp.minimum(x, 1) ** 2, jnp.ones_like(x)
    for k in range(9, 0, -1):
        series = 1 - series * square / (2 * k * (2 * k + 3))
    return jnp.where(x < 1, square * series / 3, sine / x - cosine)


def _add_order(
    n: Array, ratios: _Triple, series: tuple, spheres: _Triple, over_m: _Pair, over_x: Array, active: Array
) -> tuple:
    """Add order n to the sums. Values use real arithmetic, which compiles to vector instructions."""
    (psi_before, psi, chi_before, chi), before, sums = series
    real, imag, x = spheres
    odd = 2 * n + 1
    psi_next = jnp.where(n + 1 < x, odd * over_x * psi - psi_before, ratios[2] * psi)
    chi_next = jnp.where(active, odd * over_x * chi - chi_before, chi)

    step = (n + 1) * over_x
    inner = (step * over_m[0] - ratios[0], step * over_m[1] - ratios[1])
    u_a = (inner[0] * over_m[0] - inner[1] * over_m[1] - step, inner[0] * over_m[1] + inner[1] * over_m[0])
    u_b = (imag * ratios[1] - real * ratios[0], -real * ratios[1] - imag * ratios[0])
    now: tuple[Array, ...] = ()
    absorbed, over_h = [], []
    for re, im in (u_a, u_b):
        p, q = (psi_next + re * psi, im * psi), (chi_next + re * chi, im * chi)
        h = (p[0] + q[1], p[1] - q[0])
        scale = active / (h[0] ** 2 + h[1] ** 2)
        now += ((p[0] ** 2 + p[1] ** 2 - im) * scale, (p[0] * q[0] + p[1] * q[1]) * scale)
        absorbed.append(-im * scale)
        over_h.append(lax.complex(h[0] * scale, -h[1] * scale))

    def dot(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, left, right))

    neighbours, pair = 2 * (n * n - 1) / n, 2 * odd / (n * (n + 1))
    coefficients = [now]
    forward = neighbours * dot(before[0], now) + pair * dot(now[:2], now[2:])
    terms = [(odd * dot(now, now), odd * (absorbed[0] + absorbed[1]), forward)]
    if len(sums) > 1:  # further rows hold the derivatives
        m, w, r = lax.complex(real, imag), lax.complex(*over_m), lax.complex(ratios[0], ratios[1])
        u = lax.complex(*u_a)
        slope = 1 - 2 * step * w * r + r * r  # of r with respect to mx
        by_u = [-1j * h * h for h in over_h]
        by_m = (by_u[0] * w * (w * (r - 2 * step * w) - x * slope), by_u[1] * (-r - m * x * slope))
        by_x = (
            by_u[0] * (1 - slope - step * over_x * (w * w - 1) + u * (2 * step + u)),
            by_u[1] * (1 - m * m),
        )
        for (a, b), earlier in zip((by_m, (1j * by_m[0], 1j * by_m[1]), by_x), before[1:]):
            change = (a.real, a.imag, b.real, b.imag)
            scattered = 2 * odd * dot(now, change)
            forward = neighbours * (dot(earlier, now) + dot(before[0], change))
            forward += pair * (dot(change[:2], now[2:]) + dot(now[:2], change[2:]))
            coefficients.append(change)
            terms.append((scattered, odd * (a.real + b.real) - scattered, forward))
    return (psi, psi_next, chi, chi_next), coefficients, jax.tree.map(jnp.add, sums, terms)
