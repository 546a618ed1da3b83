"""Random fields and errors from the prior, as functions that can be evaluated anywhere.

The flat planes' field is a sum of harmonic waves with Gaussian amplitudes, whose wavenumbers sample the layers'
spectrum (Rahimi and Recht, 2007). Fitting such a draw as if it were the survey, and keeping what the fit misses, gives
a draw of the posterior's error (Matheron's rule; Wilson et al., 2020).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.pytrees import stop_gradient
from jaxinv.fields.covariance import _drape, _lattice
from jaxinv.fields.covariance._drape import Drape
from jaxinv.fields.covariance._prior import Prior, Stations, constant, response
from jaxinv.fields.derived._quantities import Operator, operator
from jaxinv.fields.traced._covariance import Covariance
from jaxinv.linalg.vectors import safe_sqrt
from jaxinv_kernels.waves import wave_sum

WAVES = 4096
_ALONG = 512  # waves of the drift along the lines
_GOLDEN = (5**0.5 - 1) / 2  # azimuths that turn by this share cover the circle most evenly
# The range of wavenumbers: over the widest of the survey and the planes, and over the narrowest plane.
_LONGEST, _SHORTEST = 0.005, 100.0


class Fields(NamedTuple):
    """Fields from the prior. The last axis of the `amplitudes`, the `constant` and the `layers` counts them."""

    east: Array  # the wavenumbers
    north: Array
    datum: Array  # the height at which the waves have their amplitudes
    amplitudes: Array
    constant: Array
    layers: Drape | None

    def at(self, kinds: tuple[str, ...], wanted: Operator, points: Any) -> Any:
        """A quantity of each field."""
        draped = _drape.evaluate(self.layers, kinds, wanted, points) if self.layers else 0
        return _flat(self._replace(layers=None), points[:3], wanted) + draped


@functools.partial(jax.jit, static_argnums=2)
def _flat(fields: Fields, points: Any, wanted: Operator) -> Array:
    east, north, k = fields.east, fields.north, jnp.hypot(fields.east, fields.north)

    def waves(at: Any) -> tuple[Array, Array]:
        return (at[0] * east + at[1] * north) / (2 * np.pi), jnp.exp(
            jnp.maximum(k * (fields.datum - at[2]), -40)
        )

    sums = wave_sum(waves, points, wanted.spectrum(east, north)[:, None] * fields.amplitudes)
    return sums + response(wanted, points[2])[:, None] * fields.constant


def _normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in float32, so that one key gives the same fields in both precisions."""
    return jax.random.normal(key, shape, np.float32).astype(dtype)


def _uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.random.uniform(key, shape, np.float32).astype(dtype)


def _complex(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.lax.complex(*_normal(key, (2, *shape), dtype))


@functools.partial(jax.jit, static_argnums=2)
def fields(key: Array, covariance: Covariance, count: int) -> Fields:
    """So many fields from the prior. They have derivatives in its parameters."""
    planes, stations, keys = covariance.prior.flat, covariance.stations, jax.random.split(key, 5)
    dtype, datum = stations.east.dtype, planes.level.max()
    widest = jnp.maximum(planes.width.max(), jnp.maximum(jnp.ptp(stations.east), jnp.ptp(stations.north)))
    # In whole octaves, so that the waves stay the same when the parameters move a little.
    ends = jnp.stack([_LONGEST / widest, _SHORTEST / (2 * (stations.up.min() - datum))])
    low, high = jnp.round(jnp.log2(stop_gradient(ends))) * float(np.log(2))
    step, shifts = (high - low) / WAVES, _uniform(keys[0], (2,), dtype)
    k = jnp.exp(low + step * (np.arange(WAVES, dtype=dtype) + shifts[0]))
    azimuth = np.pi * ((np.arange(WAVES) * _GOLDEN % 1).astype(dtype) + shifts[1])
    datum = stop_gradient(datum)
    deviation = safe_sqrt(_lattice.spectrum(planes, datum, k, jnp) * (k**2 * step / (2 * np.pi)))
    amplitudes = deviation[:, None] * _complex(keys[1], (WAVES, count), dtype)
    level = safe_sqrt(covariance.prior.offset) * _normal(keys[2], (count,), dtype)
    layers = covariance.sources and covariance.sources._replace(
        layers=tuple(
            a and a._replace(strength=a.strength[:, None] * _normal(key, (len(a.strength), count), dtype))
            for a, key in zip(covariance.sources.layers, keys[3:])
        )
    )
    return Fields(k * jnp.cos(azimuth), k * jnp.sin(azimuth), datum, amplitudes, level, layers)


def readings(key: Array, covariance: Covariance, drawn: Fields, lines: int) -> Array:
    """What the stations would read of each field, with errors of their own and of their so many `lines`."""
    prior, stations, count = covariance.prior, covariance.stations, len(drawn.constant)
    total = _errors(key, prior, stations, covariance.errors, lines, count)
    for kind, name in enumerate(prior.kinds):
        total += (stations.kind == kind)[:, None] * drawn.at(prior.kinds, operator(name), stations.points)
    return total


@functools.partial(jax.jit, static_argnums=(4, 5))
def _errors(key: Array, prior: Prior, stations: Stations, own: Array, lines: int, count: int) -> Array:
    keys, dtype = jax.random.split(key, 4), own.dtype
    total = safe_sqrt(own)[:, None] * _normal(keys[0], (len(own), count), dtype)
    if not lines:
        return total
    shared = (
        safe_sqrt(prior.level)[stations.kind, None] * _normal(keys[1], (lines, count), dtype)[stations.line]
    )
    if prior.drift is not None:
        # The Matérn spectrum is 1 / (1 + ω²)³, or cos⁴ θ with ω = tan θ. Each line has its own phases.
        angle = ((np.arange(_ALONG) + 0.5) * np.pi / 2 / _ALONG).astype(dtype)
        deviation = np.cos(angle) ** 2 / np.sqrt(np.sum(np.cos(angle) ** 4))
        rate, phases = np.tan(angle) / (2 * np.pi * prior.drift[1]), _uniform(keys[2], (lines, _ALONG), dtype)
        amplitudes = safe_sqrt(prior.drift[0]) * _complex(keys[3], (_ALONG, count), dtype)
        rows = stations.along, stations.line
        drift = wave_sum(lambda at: (at[0] * rate + phases[at[1][:, 0]], deviation), rows, amplitudes)
        shared += constant(stations)[:, None] * drift
    return total + (stations.line >= 0)[:, None] * shared
