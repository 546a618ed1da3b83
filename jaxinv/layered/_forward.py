"""Surface records of a layered medium."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.types import ArrayLike
from jaxinv.layered._medium import check_medium, contrast
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import bucket

_FILTER_REACH = 160  # samples; the anti-alias filter has died out by then


@traceable
def forward(
    velocity: ArrayLike,
    thickness: ArrayLike,
    ratio: ArrayLike,
    source_depth: ArrayLike,
    wavelet: ArrayLike,
    dt: ArrayLike,
    wavenumbers: ArrayLike,
    *,
    samples: int | None = None,
) -> Array:
    """The surface records u(λ, 0, t) of a layered medium, with all multiples.

    In layer k, ``u_tt = c_k² (u_yy - λ² u)``. At the surface ``u_y = 0``; across interfaces u and
    ``a u_y`` are continuous; at the source ``u_y`` jumps by the wavelet f(t), so a positive f gives a
    negative record. Any consistent units will do. Leading axes of the first five arguments broadcast.

    Args:
        velocity: (..., n) speeds from the top down. The last layer is a half-space.
        thickness: (..., n - 1) thicknesses.
        ratio: (..., n - 1) ratios ``a_{k+1} / a_k``.
        source_depth: (...) depth of the source, inside the first layer.
        wavelet: (..., m) samples of f from t = 0. Content above 85 % of Nyquist is tapered away.
        dt: The sampling interval.
        wavenumbers: (j,) horizontal wavenumbers λ, in radians per unit length.
        samples: Length of the records; by default that of the wavelet.

    Returns:
        Records of shape (..., j, samples).

    Example:
        >>> import numpy as np
        >>> from jaxinv import layered
        >>> pulse = np.exp(-(((np.arange(64) - 12) / 3) ** 2))
        >>> layered.forward([1.0, 1.4], [0.9], [1.5], 0.3, pulse, 0.1, [0.0, 1.5]).shape
        (2, 64)
    """
    arrays = [jnp.asarray(x) for x in (velocity, thickness, ratio, source_depth, wavelet, dt, wavenumbers)]
    check_medium(*arrays[:4])
    if not traced(wavelet, dt, wavenumbers):
        finite(wavelet, "wavelet")
        finite(wavenumbers, "wavenumbers")
        positive(dt, "dt")
    if arrays[4].ndim == 0 or arrays[6].ndim > 1:
        raise InputError("wavelet must be an array of samples, and wavenumbers a number or a list.")
    samples = arrays[4].shape[-1] if samples is None else samples
    if samples < 1 or arrays[4].shape[-1] < 1:
        raise InputError("The wavelet and the records need at least one sample.")
    dtype = jnp.result_type(float, *arrays[:5])
    *medium, step, numbers = (array.astype(dtype) for array in arrays)
    return _batch(medium, step, jnp.atleast_1d(numbers), samples)


@functools.partial(jax.jit, static_argnums=3)
def _batch(medium: list[Array], dt: Array, wavenumbers: Array, samples: int) -> Array:
    def one(velocity: Array, thickness: Array, ratio: Array, depth: Array, wavelet: Array) -> Array:
        size = 2 * bucket(3 * samples // 2 + _FILTER_REACH, steps=2)
        wrap = 1e-9 if dt.dtype == jnp.float64 else 1e-5
        pulse = reflectivity.to_laplace(wavelet[: samples + _FILTER_REACH], size, wrap)
        s = jnp.asarray(reflectivity.laplace_line(size, wrap), pulse.dtype) / dt
        pulse *= reflectivity.lowpass(size, wrap, 0.925, 0.02).astype(pulse.dtype)
        spectrum = pulse * transfer(s, wavenumbers, velocity, thickness, ratio, depth)
        return reflectivity.to_time(spectrum, samples, wrap)

    return jnp.vectorize(one, signature="(n),(k),(k),(),(m)->(j,t)")(*medium)


@jax.jit
def transfer(
    s: Array, wavenumbers: Array, velocity: Array, thickness: Array, ratio: Array, depth: Any
) -> Array:
    """The Laplace transform of the records for f = δ, of shape (wavenumbers, s)."""
    gamma = reflectivity.vertical(s, velocity[:, None, None] * wavenumbers[:, None])
    delay = thickness / velocity[:-1]
    source = depth / velocity[0]
    reflection = reflectivity.stack(gamma, delay[:, None, None], contrast(velocity, ratio)[:, None, None])
    below = delay[0] - source if delay.size else 0.0
    return velocity[0] * jnp.exp(-s * source) * reflectivity.surface(s, gamma[0], reflection, source, below)
