"""The kriging variance from a Cholesky factor, in float64 or, where that loses little, twice as fast in float32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.fields.covariance._prior import Prior, Stations, errors, variance, with_data
from jaxinv.fields.derived._quantities import Operator
from jaxinv.linalg.cholesky import whiten
from jaxinv_kernels.arrays import dot

# Float32 errs by up to this share of the variance before the data, times 1 + the sum of the squared kriging weights.
# That is on 200 stations, and it doubles on many more.
_ROUNDING = 1e-6
_ALLOWED = 0.02  # of the variance, which is 1 % of a standard error
_PROBES = 8  # random vectors, from which that sum is estimated


def suits_float32(prior: Prior, stations: Stations) -> bool:
    """Whether the data are noisy enough to leave a variance that float32 can hold."""
    noise = np.median(errors(prior, stations))
    return len(prior.kinds) == 1 and bool(
        noise > 300 * _ROUNDING * prior.offset and 1e-20 < prior.offset < 1e20
    )


def kriging_variance(
    prior: Prior, stations: Stations, upper: Array, points: Any, wanted: Operator, single: bool = False
) -> Array:
    """That of a quantity at `points`. `upper` is the factor of the stations' covariance matrix.

    With `single`, it is NaN where too few digits are left.
    """
    before = variance(prior, points, wanted=wanted)
    if single:
        origin = stations.east[0], stations.north[0]
        stations = stations._replace(east=stations.east - origin[0], north=stations.north - origin[1])
        points = points[0] - origin[0], points[1] - origin[1], *points[2:]
        prior, stations, upper, points = jax.tree.map(_narrowed, (prior, stations, upper, points))
    # With a row for each station, LAPACK solves from the right, which is quicker, and nothing is transposed.
    rows = with_data(prior, wanted, Stations(*(column[:, None] for column in stations)), points)
    white = jax.lax.linalg.triangular_solve(
        upper.T, rows.T.astype(upper.dtype), left_side=False, lower=True, transpose_a=True
    ).T
    white = jax.lax.optimization_barrier(white.ravel()).reshape(white.shape)  # or the sums would transpose it
    after = before - dot(jnp.ones(len(upper), before.dtype), white.astype(before.dtype) ** 2)
    if not single:
        return jnp.maximum(after, jnp.finfo(after.dtype).eps * before)
    probes = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(upper), _PROBES))
    squares = (dot(whiten(upper, jnp.asarray(probes)).T, white) ** 2).mean(axis=0)
    rounding = _ROUNDING * np.clip((len(upper) / 200) ** 0.5, 1, 2)
    return jnp.where(_ALLOWED * after > rounding * (1 + squares) * before, after, jnp.nan)


def _narrowed(leaf: Array) -> Array:
    return leaf.astype(np.float32) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
