"""log1p and arctan2 in plain arithmetic, good to a few units in the last place, and angles in degrees.

XLA's CPU back end calls the C library for the first two one number at a time, which also stops the loop around them
from using SIMD. Written out, they vectorize. Arguments must be finite.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _odd_series(s: Array, sign: int, reach: float) -> Array:
    """s + sign s³/3 + s⁵/5 + ..., to the precision of s for |s| <= reach."""
    terms = math.ceil(math.log(float(jnp.finfo(s.dtype).eps) * 8) / math.log(reach**2))
    square, total = sign * s * s, jnp.zeros_like(s)
    for k in range(terms - 1, 0, -1):
        total = (total + 1 / (2 * k + 1)) * square
    return s + s * total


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
