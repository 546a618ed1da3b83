"""The discrete Haar transform and the continuous wavelet transform, with their inverses."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.fft on first use
from jax import Array

from jaxinv.core.checks import all_positive, one_of
from jaxinv.core.errors import InputError
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import magnitude, norm
from jaxinv.minimize import linear_cg
from jaxinv.minimize.refinement import ACCURACY
from jaxinv.regularize._arguments import numbers

_SMOOTH = {
    "wave": lambda t: t * jnp.exp(-t * t / 2),
    "mexican-hat": lambda t: (1 - t * t) * jnp.exp(-t * t / 2),
    "morlet": lambda t: jnp.exp(6j * t - t * t / 2),
}
_STEPPED = {  # by their antiderivatives
    "haar": lambda t: jnp.maximum(0.5 - jnp.abs(t - 0.5), 0),
    "french-hat": lambda t: 1.5 * jnp.clip(t, -1 / 3, 1 / 3) - 0.5 * jnp.clip(t, -1, 1),
}


def _lengths(signal: Array, levels: int | None) -> list[int]:
    """The length of the smooth part before each level."""
    if signal.ndim == 0 or signal.shape[-1] == 0:
        raise InputError("The signal must have at least one sample along its last axis.")
    n, lengths = signal.shape[-1], []
    while n > 1:
        lengths.append(n)
        n = (n + 1) // 2
    if levels is not None and not 0 <= levels <= len(lengths):
        raise InputError(f"{signal.shape[-1]} samples allow 0 to {len(lengths)} levels, not {levels}.")
    return lengths[:levels]


@traceable
def haar(signal: ArrayLike, *, levels: int | None = None) -> Array:
    """The orthonormal Haar wavelet transform along the last axis.

    Args:
        signal: Samples of any length. An odd one out passes to the next level as it is.
        levels: How often to halve the smooth part; by default until one sample is left.

    Returns:
        As many coefficients as samples: the smooth part, then the details from coarse to fine.
    """
    x = numbers(signal, "signal")
    for n in _lengths(x, levels):
        first, second, odd = x[..., : n - 1 : 2], x[..., 1:n:2], x[..., n - n % 2 : n]
        x = jnp.concatenate([(first + second) / 2**0.5, odd, (first - second) / 2**0.5, x[..., n:]], axis=-1)
    return x


@traceable
def inverse_haar(coefficients: ArrayLike, *, levels: int | None = None) -> Array:
    """The inverse of the Haar wavelet transform.

    Args:
        coefficients: What `haar` returned.
        levels: What it was given.

    Returns:
        The signal.
    """
    x = numbers(coefficients, "coefficients")
    for n in reversed(_lengths(x, levels)):
        smooth, odd, detail = x[..., : n // 2], x[..., n // 2 : n - n // 2], x[..., n - n // 2 : n]
        pairs = jnp.stack([smooth + detail, smooth - detail], axis=-1).reshape(*x.shape[:-1], n - n % 2)
        x = jnp.concatenate([pairs / 2**0.5, odd, x[..., n:]], axis=-1)
    return x


@traceable
def cwt(
    signal: ArrayLike, scales: ArrayLike, *, wavelet: str = "mexican-hat", spacing: ArrayLike = 1.0
) -> Array:
    """The continuous wavelet transform along the last axis.

    It is ``W(a, b) = ∫ f(t) conj ψ((t - b)/a) dt / √a`` at every sample b, with f zero beyond its ends.

    Args:
        signal: Real samples along the last axis.
        scales: The positive a, in the unit of `spacing`. The smooth wavelets need a of at least one sample,
            and Morlet's at least two.
        wavelet: "haar" (1 on [0, ½), -1 on [½, 1)); "french-hat" (1 within ⅓, -½ out to 1); "wave"
            (``t exp(-t²/2)``); "mexican-hat" (``(1 - t²) exp(-t²/2)``); or "morlet" (``exp(6it - t²/2)``).
        spacing: The sample interval.

    Returns:
        An array of shape ``(..., scales, samples)``, which is complex for the Morlet wavelet.
    """
    x = numbers(signal, "signal")
    _lengths(x, None)
    return _analyse(_responses(x.shape[-1], scales, wavelet, spacing, x.dtype), x, wavelet == "morlet")


@traceable
def inverse_cwt(
    coefficients: ArrayLike, scales: ArrayLike, *, wavelet: str = "mexican-hat", spacing: ArrayLike = 1.0
) -> Array:
    """The real signal whose continuous wavelet transform is nearest to the given one.

    Distance is in the measure ``da db / a²``, for scales in geometric progression.
    This is the exact inverse for the scales given. They should run from one sample to the length of the
    signal: what no scale responds to cannot come back.

    Args:
        coefficients: Shaped ``(..., scales, samples)``.
        scales, wavelet, spacing: As for `cwt`.

    Returns:
        The signal; NaN if the iteration does not converge, or in float32 if the scales leave a gap.
    """
    rows = jnp.asarray(coefficients) * 1.0
    if rows.ndim < 2 or rows.shape[-2] != np.size(scales):
        raise InputError(f"coefficients must have shape (..., {np.size(scales)}, samples), not {rows.shape}.")
    responses = _responses(rows.shape[-1], scales, wavelet, spacing, rows.real.dtype)
    measure = 1 / jnp.asarray(scales, rows.real.dtype).reshape(-1, 1)
    return _invert(responses, rows, measure, wavelet == "morlet")


def _responses(n: int, scales: Any, wavelet: str, spacing: Any, dtype: Any) -> Array:
    """The spectra of the wavelets, on an axis long enough that nothing wraps around."""
    one_of(wavelet, _STEPPED | _SMOOTH, "wavelet")
    a = jnp.asarray(all_positive(scales, "scales"), dtype).reshape(-1, 1)
    if not a.size:
        raise InputError("There are no scales.")
    spacing = jnp.asarray(all_positive(spacing, "spacing"), dtype)
    size = scipy.fft.next_fast_len(2 * n, real=True)
    t, half = jnp.asarray(np.fft.fftfreq(size, 1 / size), dtype) * spacing / a, spacing / a / 2
    if wavelet in _SMOOTH:
        taps = _SMOOTH[wavelet](t) * 2 * half
    else:  # integrated over each sample, so that the mean stays zero at any scale
        taps = _STEPPED[wavelet](t + half) - _STEPPED[wavelet](t - half)
    return jnp.fft.fft(taps * jnp.sqrt(a)).conj()


def _analyse(responses: Array, signal: Array, is_complex: bool) -> Array:
    spectrum = jnp.fft.fft(signal, responses.shape[-1])[..., None, :]
    full = jnp.fft.ifft(responses * spectrum)[..., : signal.shape[-1]]
    return full if is_complex else full.real


@functools.partial(jax.jit, static_argnums=3)
def _invert(responses: Array, coefficients: Array, measure: Array, is_complex: bool) -> Array:
    n, size = coefficients.shape[-1], responses.shape[-1]
    energy = (measure * (responses * responses.conj()).real).sum(axis=0)
    energy = (energy + jnp.roll(energy[::-1], 1)) / 2  # a real signal has both signs of each frequency
    eps, top = epsilon(energy), jax.lax.stop_gradient(energy.max())
    shift = eps**0.85

    def synthesize(rows: Array) -> Array:
        return jnp.fft.ifft((measure * responses.conj() * jnp.fft.fft(rows, size)).sum(axis=0))[:n].real

    def solve(rhs: Array) -> Array:
        run = linear_cg(
            lambda x: synthesize(_analyse(responses, x, is_complex)) / top + shift * x,
            rhs,
            preconditioner=lambda r: jnp.fft.ifft(jnp.fft.fft(r, size) / (energy / top + 1e-4))[:n].real,
            rtol=eps**0.7,
            max_steps=5000,
        )
        return jnp.where(run.status == Status.OK, run.x, jnp.nan)

    def invert(rows: Array) -> Array:
        unit = magnitude(rows)
        return unit * solve(synthesize(rows / unit) / top)

    def power_step(probe: Array, _: Any) -> tuple[Array, Array]:
        image = shift * solve(probe / norm(probe))
        return image, norm(image)

    signal = jnp.vectorize(invert, signature="(s,n)->(n)")(coefficients)
    if signal.dtype != jnp.float32:
        return signal
    # The share of the weakest mode that the shift takes. Float64 recovers modes that float32 loses in silence.
    lost = jax.lax.scan(power_step, jnp.cos(jnp.arange(n, dtype=signal.dtype) ** 2) + 1, length=2)[1][-1]
    return jnp.where(jax.lax.stop_gradient(lost) <= ACCURACY, signal, jnp.nan)
