"""1 / sqrt, log1p and arctan2 in forms that are quick on a CPU, and angles in degrees.

All are good to a few units in the last place. XLA's CPU back end calls the C library for log1p and arctan2 one number
at a time, which also stops the loop around them from using SIMD. Written out, they vectorize. Their arguments must
be finite.
"""

import functools
import math
import os
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def fusible(x: Array) -> Array:
    """`x` itself, for a quotient or a root that is used more than once.

    XLA's CPU back end gives such a result a loop of its own, and then repeats in both loops the cheap work that they
    share. Rounding it to the precision that it already has costs nothing, and counts as its only use.
    """
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


@functools.cache
def has_avx512() -> bool:
    """Whether the processor has AVX-512 and XLA may use it. A wrong answer costs only time."""
    caps = re.findall(r"--xla_cpu_max_isa=\W?(\w+)", os.environ.get("XLA_FLAGS", ""))
    if caps and caps[-1].upper() in ("SSE4_2", "AVX", "AVX2"):
        return False
    try:
        from numpy._core._multiarray_umath import __cpu_features__ as features
    except ImportError:
        return False
    return bool(features.get("AVX512F"))


@jax.jit
def _root_of_inverse(x: Array) -> Array:
    # In this order, because XLA would turn 1 / sqrt(x) back into its rsqrt.
    return lax.platform_dependent(x, cpu=lambda x: lax.sqrt(1 / x), default=lax.rsqrt)


@jax.custom_jvp
def rsqrt(x: Array) -> Array:
    """1 / sqrt(x), with derivatives that need no division. It is infinite at 0, and 0 at infinity.

    On a CPU without AVX-512, XLA's own takes four times as long in float64 as a division and a square root,
    so those are used instead. They give 0 from x = 4.5e307 on, where 1 / x underflows.
    """
    return _root_of_inverse(x) if jnp.result_type(x) == jnp.float64 and not has_avx512() else lax.rsqrt(x)


rsqrt.defjvps(lambda change, result, _: -0.5 * result**3 * change)


def _odd_series(s: Array, sign: int, reach: float) -> Array:
    """s + sign s³/3 + s⁵/5 + ..., to the precision of s for |s| <= reach."""
    terms = math.ceil(math.log(float(jnp.finfo(s.dtype).eps) * 8) / math.log(reach**2))
    s = fusible(s)
    square = s * s
    fourth = square * square

    def alternate(first: int) -> Any:
        coefficients = [sign**k / (2 * k + 1) for k in range(first, terms, 2)] or [0.0]
        return functools.reduce(lambda total, coefficient: total * fourth + coefficient, coefficients[::-1])

    # The two halves do not wait for each other, so a processor works on both at once.
    return s + s * square * (alternate(1) + square * alternate(2))


@jax.custom_jvp
def log1p_ratio(above: Array, below: Array) -> Array:
    """log(1 + above / below) for above >= 0 and below > 0, of one shape."""
    total = above + below
    info = jnp.finfo(total.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(below, integer)
    # The difference of two floats' bit patterns is their log2, times 2**nmant, to within 0.09.
    power = (lax.bitcast_convert_type(total, integer) - bits + (1 << (info.nmant - 1))) >> info.nmant
    scaled = lax.bitcast_convert_type(bits + (power << info.nmant), total.dtype)
    s = (above + (below - scaled)) / (total + scaled)
    return 2 * _odd_series(s, 1, 0.2) + math.log(2) * power.astype(np.int32).astype(total.dtype)


@log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    above, below = primals
    slope = 1 / (above + below)
    return log1p_ratio(above, below), slope * tangents[0] - slope * (above / below) * tangents[1]


@jax.custom_jvp
def angle(x: Array, y: Array) -> Array:
    """The angle of x + iy in (-π, π]. At the origin it is 0, and so is its derivative."""
    ax, ay = jnp.abs(x), jnp.abs(y)
    small, large = jnp.minimum(ax, ay), jnp.maximum(ax, ay)
    middle, high = small > math.tan(math.pi / 16) * large, small > math.tan(3 * math.pi / 16) * large
    zero = jnp.zeros_like(small)
    turn = jnp.where(high, math.pi / 4, jnp.where(middle, math.pi / 8, zero))
    slope = jnp.where(high, 1, jnp.where(middle, math.tan(math.pi / 8), zero))
    rest = (small - slope * large) / jnp.where(large > 0, large + slope * small, 1)
    result = turn + _odd_series(rest, -1, 0.2)
    result = jnp.where(ay > ax, math.pi / 2 - result, result)
    result = jnp.where(x < 0, math.pi - result, result)
    return jnp.where(y < 0, -result, result)


@angle.defjvp
def _angle_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    size = jnp.maximum(jnp.abs(x), jnp.abs(y))
    scale = 1 / jnp.where(size > 0, size, 1)
    a, b = x * scale, y * scale
    slope = scale / jnp.where(size > 0, a * a + b * b, 1)
    return angle(x, y), slope * a * tangents[1] - slope * b * tangents[0]


def cos_sin(degrees: Array) -> tuple[Array, Array]:
    """Cosine and sine of an angle in degrees, exact at multiples of 90."""
    quarters = lax.stop_gradient(jnp.round(degrees / 90))
    rest = (degrees - 90 * quarters) * (math.pi / 180)
    cos, sin, odd = jnp.cos(rest), jnp.sin(rest), quarters % 2 == 1
    sign = jnp.where(quarters % 4 >= 2, -1, 1)
    return sign * jnp.where(odd, -sin, cos), sign * jnp.where(odd, cos, sin)
