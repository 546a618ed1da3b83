"""When a refit counts as converged, in either precision."""

import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon


def tolerance(like: Array) -> float:
    """How far from the minimum a solution may lie, in standard errors."""
    return 0.1 if like.dtype == jnp.float32 else 1e-3


def rounding(weighted: Array) -> Array:
    """How far rounding alone moves the solution, for data in units of their standard errors."""
    return epsilon(weighted) * jnp.abs(weighted).max()
