"""Inner products, norms and quotients whose derivatives stay finite at zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision="highest")


def norm(a: Array) -> Array:
    """The Euclidean norm of all entries, with a zero derivative at zero."""
    return safe_sqrt(inner(a, a))


def magnitude(a: Array) -> Array:
    """A power of two near the largest entry, or 1 if there is none; it has no derivative.

    Dividing by it is exact, and keeps squares from overflowing or underflowing in float32.
    """
    largest = jnp.abs(jax.lax.stop_gradient(a)).max(initial=0)
    exponent = jnp.frexp(jnp.where(jnp.isfinite(largest) & (largest > 0), largest, 1))[1]
    return jnp.ldexp(jnp.ones_like(largest), jnp.minimum(exponent - 1, jnp.finfo(largest.dtype).maxexp - 3))


def scaled_norm(a: Array) -> Array:
    """`norm`, also of entries whose squares float32 cannot hold."""
    if a.dtype != jnp.float32:
        return norm(a)
    unit = magnitude(a)
    return unit * norm(a / unit)


def safe_divide(a: Any, b: Any, otherwise: Any = 0) -> Array:
    """``a / b``, or `otherwise` where b is zero."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def safe_sqrt(square: Array) -> Array:
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
