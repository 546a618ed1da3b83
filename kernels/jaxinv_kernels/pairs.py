"""Arithmetic with 36 bits of precision that uses only float32 operations.

A number is a sum of two floats, as in Dekker (1971). Here the first keeps only 12 bits, so that the product of two of
them is exact. A compiler may fuse a product with the sum that follows it, which would spoil Dekker's own product, but
changes nothing in an exact one. Long sums and matrix products are cut into slices that add up without rounding
(Ozaki et al., 2012).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.arrays import stored

ROUNDING = 2.0**-35
"""The relative error of a short calculation."""

_GAIN = 10  # the fewest bits that the exact slices of a sum add to those of float32
_SMALL = 4096  # entries of an array that costs little to compute again for each slice


class Pair(NamedTuple):
    """The number `high` + `low`. The first has 12 significant bits, and the second is under 2⁻¹⁰ of it."""

    high: Array
    low: Array

    @property
    def rounded(self) -> Array:
        return self.high + self.low


def _leading(x: Any) -> Any:
    """`x` rounded to 12 significant bits."""
    view = lax.bitcast_convert_type if isinstance(x, Array) else lambda x, dtype: x.view(dtype)
    return view((view(x, np.int32) + np.int32(0x800)) & np.int32(-0x1000), np.float32)


def _joined(large: Array, small: Array) -> Pair:
    high = _leading(large + small)
    return Pair(high, (large - high) + small)


def split(x: Any) -> Pair:
    """An array of floats as a pair."""
    xp = jnp if isinstance(x, Array) else np
    high = _leading(xp.asarray(x).astype(np.float32))
    return Pair(jnp.asarray(high), jnp.asarray((x - high).astype(np.float32)))


def pack(a: Pair) -> Array:
    """A pair as one complex array, which only serves to hold it."""
    return lax.complex(*a)


def unpack(packed: Array) -> Pair:
    return Pair(packed.real, packed.imag)


def negative(a: Pair) -> Pair:
    return Pair(-a.high, -a.low)


@jax.jit
def add(a: Pair, b: Pair) -> Pair:
    first = jnp.abs(a.high) >= jnp.abs(b.high)
    large, small = jnp.where(first, a.high, b.high), jnp.where(first, b.high, a.high)
    total = large + small
    return _joined(total, (small - (total - large)) + (a.low + b.low))


def subtract(a: Pair, b: Pair) -> Pair:
    return add(a, negative(b))


@jax.jit
def multiply(a: Pair, b: Pair) -> Pair:
    return _joined(a.high * b.high, a.high * b.low + a.low * b.rounded)


@jax.jit
def reciprocal(a: Pair) -> Pair:
    guess = _leading(1 / a.rounded)
    miss = (1 - a.high * guess) - a.low * guess
    return Pair(guess, guess * (miss + miss * miss * (1 + miss)))


@jax.jit
def rsqrt(a: Pair) -> Pair:
    guess = _leading(lax.rsqrt(a.rounded))
    root = _joined(a.high * guess, a.low * guess)
    miss = (1 - root.high * guess) - root.low * guess
    return Pair(guess, guess * (miss / 2 + miss * miss * (3 / 8 + 5 / 16 * miss)))


def power(a: Pair, exponent: int) -> Pair:
    if exponent < 0:
        return power(reciprocal(a), -exponent)
    if exponent < 2:
        return a if exponent else Pair(jnp.ones_like(a.high), jnp.zeros_like(a.low))
    even = power(multiply(a, a), exponent // 2)
    return multiply(even, a) if exponent % 2 else even


@functools.partial(jax.jit, static_argnums=(1, 2))
def _slices(a: Pair, axes: Any, bits: int) -> tuple[list[Array], list[Array]]:
    """Slices of so many `bits` on a scale that is shared along `axes`; and what is left before each, and after all."""
    a = unpack(stored(pack(a))) if a.high.size > _SMALL else a
    largest = jnp.maximum(jnp.abs(a.high).max(axes, keepdims=True, initial=0), 2.0**-90)
    unit = lax.bitcast_convert_type(lax.bitcast_convert_type(largest, np.int32) & 0x7F800000, np.float32) * 2
    high, slices, rests = a.high, [], [a.rounded]
    for _ in range(-(-_GAIN // bits)):
        unit = unit * 2.0**-bits
        slices.append(lax.round(rests[-1] * (1 / unit), lax.RoundingMethod.TO_NEAREST_EVEN) * unit)
        high = high - slices[-1]
        rests.append(high + a.low)
    return slices, rests


def _spare_bits(terms: int) -> int:
    """Those that float32 leaves to each of so many terms, if their sum is to be exact."""
    return max(24 - math.ceil(math.log2(max(terms, 2))), 2)


@jax.jit
def _total(parts: list[Array]) -> Pair:
    return functools.reduce(add, (_joined(part, jnp.zeros_like(part)) for part in parts))


def summed(function: Callable[[Array], Array], a: Pair, axes: Any, terms: int) -> Pair:
    """A `function` that adds up at most so many `terms` of `a` along `axes`."""
    slices, rests = _slices(a, axes, _spare_bits(terms))
    return _total([function(part) for part in (*slices, rests[-1])])


def contracted(product: Callable[[Array, Array], Array], a: Pair, b: Pair, axes: Any) -> Pair:
    """A matrix `product` that sums over `axes`: those of `a`, and those of `b`."""
    bits = _spare_bits(math.prod(a.high.shape[axis] for axis in axes[0])) // 2
    (left, left_rests), (right, right_rests) = (
        _slices(x, tuple(each), bits) for x, each in zip((a, b), axes)
    )
    count = len(left)
    exact = [product(left[i], right[j]) for i in range(count) for j in range(count - i)]
    small = [product(left[i], right_rests[count - i]) for i in range(count)]
    return _total([*exact, functools.reduce(jnp.add, small, product(left_rests[-1], right_rests[0]))])
