"""Inner products, norms and quotients whose derivatives stay finite at zero."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision="highest")


def norm(a: Array) -> Array:
    """The Euclidean norm of all entries, with a zero derivative at zero."""
    return safe_sqrt(inner(a, a))


def safe_divide(a: Any, b: Any, otherwise: Any = 0) -> Array:
    """``a / b``, or `otherwise` where b is zero."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def safe_sqrt(square: Array) -> Array:
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
