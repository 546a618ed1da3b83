"""Sums of many plane waves at scattered points."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxinv_kernels.arrays import dot, in_blocks

_ROWS = 96  # of one block of points


def cos_sin(turns: Array) -> tuple[Array, Array]:
    """Of an angle in whole turns, to 1e-11. XLA's own do not use SIMD in float64, and take ten times as long."""
    half = math.pi * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))

    def series(first: int) -> Any:
        terms = [(-1) ** n / math.factorial(2 * n + first) for n in range(9)]
        return functools.reduce(lambda total, term: total * (half * half) + term, terms[::-1])

    cos, sin = series(0), half * series(1)
    return cos * cos - sin * sin, 2 * cos * sin


def wave_sum(waves: Callable[[Any], tuple[Array, Any]], points: Any, amplitudes: Array) -> Array:
    """The real part of Σ size · exp(2πi turns) · amplitude, for each point and each column of `amplitudes`.

    `waves` takes the arrays of some `points` as columns, and gives the turns and the size of each wave there.
    """

    def block(points: Any) -> Array:
        turns, size = waves([axis[:, None] for axis in points])
        cos, sin = cos_sin(turns)
        return dot(size * cos, jnp.real(amplitudes)) - dot(size * sin, jnp.imag(amplitudes))

    return in_blocks(block, points, _ROWS)
