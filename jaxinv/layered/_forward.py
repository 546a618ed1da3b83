"""Surface records of a layered medium."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import convenient, instead, traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.types import ArrayLike
from jaxinv.layered._result import Seismogram
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import bucket
from jaxinv_kernels.wavelets import Sampled, resampling

_FILTER_REACH = 160  # samples; the anti-alias filter has died out by then
_LONGEST = 20_000  # samples; the rounding of the phase grows with time


def check_medium(velocity: Any, thickness: Any, ratio: Any, source_depth: Any) -> None:
    """Refuse a medium that cannot exist. Only the shapes of traced values are checked."""
    named = {"velocity": velocity, "thickness": thickness, "ratio": ratio, "source_depth": source_depth}
    counts = [np.shape(value)[-1] if np.ndim(value) else -1 for value in (velocity, thickness, ratio)]
    if counts[0] < 1 or counts[1:] != [counts[0] - 1] * 2:
        raise InputError(
            "n layers need n velocities, n - 1 thicknesses and n - 1 ratios (the last layer is a "
            f"half-space), but the shapes are {np.shape(velocity)}, {np.shape(thickness)} and "
            f"{np.shape(ratio)}."
        )
    if traced(velocity, thickness, ratio, source_depth):
        return
    for name, value in named.items():
        all_positive(value, name, zero=name == "source_depth")
    if counts[1] and np.any(np.asarray(source_depth) >= np.asarray(thickness)[..., 0]):
        raise InputError("The source must lie in the first layer: source_depth must be below thickness[0].")


def contrast(velocity: Any, ratio: Any) -> Any:
    """Romanov's d_k = c_{k+1} a_k / (c_k a_{k+1}), from the ratios a_{k+1} / a_k."""
    return velocity[..., 1:] / (velocity[..., :-1] * ratio)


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
    if dtype != jnp.float64 and samples > _LONGEST:
        warn(
            f"In float32, records of over {_LONGEST:,} samples may be off by 1e-3 or more. Use jax.enable_x64."
        )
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


@instead("Call layered.forward.")
@convenient
def seismogram(
    layers: tuple[ArrayLike, ArrayLike, ArrayLike],
    source_depth: float,
    wavelet: Sampled,
    wavenumbers: ArrayLike,
    *,
    dt: float = 0.002,
    samples: int = 1024,
    noise: float = 0.0,
    seed: int = 0,
) -> Seismogram:
    """The synthetic records of one medium with their pictures, as `jaxinv layered forward` makes them.

    Args:
        layers: The velocities, thicknesses and ratios of `forward`, as `io.read_layers` gives them.
        source_depth: Inside the first layer.
        wavelet: From `io.read_wavelet` or `impedance.ricker`. It is resampled, and delayed if it begins
            before time zero.
        wavenumbers: In radians per unit length.
        dt: The sampling interval.
        samples: The length of the records.
        noise: White noise to add, as a fraction of each record's RMS.
        seed: Of that noise.

    Returns:
        The records with the medium and the wavelet. It has `plot`, `report`, `tables` and `to_xarray`.

    Example:
        >>> from jaxinv import impedance, io, layered
        >>> layers = io.read_layers("examples/data/layers.csv")
        >>> layered.seismogram(layers, 30, impedance.ricker(25, 0.002), [0, 0.04]).records.shape
        (2, 1024)
    """
    if not hasattr(wavelet, "start"):
        raise InputError("wavelet must come from io.read_wavelet or impedance.ricker. forward takes arrays.")
    velocity, thickness, ratio = (finite(part, "layers", ndim=1) for part in layers)
    time, pulse = positive(dt, argument("dt")) * np.arange(samples), np.zeros(samples)
    own = max(wavelet.start, 0) + wavelet.dt * np.arange(len(wavelet.values))
    early = time[time <= own[-1] + dt / 2]
    pulse[: early.size] = resampling(own, wavelet.dt, early, dt) @ wavelet.values
    records = np.asarray(forward(velocity, thickness, ratio, source_depth, pulse, dt, wavenumbers))
    if source_depth / velocity[0] > time[-1]:
        remedy = f"Raise {argument('samples')} or {argument('dt')}."
        raise InputError(f"The record ends before the direct wave arrives. {remedy}")
    level = positive(noise, argument("noise"), zero=True) * np.sqrt(np.mean(records**2, axis=1))
    records += level[:, None] * np.random.default_rng(abs(seed)).standard_normal(records.shape)
    numbers = np.ravel(wavenumbers).astype(float)
    return Seismogram(velocity, thickness, ratio, source_depth, pulse, records, numbers, dt, level)
