"""The convolutional model: from impedance in time to a trace, and to the background that a trace lacks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

from jaxinv.core.checks import all_positive, positive
from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient, traceable
from jaxinv.core.types import ArrayLike
from jaxinv.impedance._wavelets import WaveletLike, as_wavelet, between_samples


@traceable
def synthetic(impedance: ArrayLike, wavelet: WaveletLike, *, dt: float | None = None) -> Array:
    """Traces from impedance in two-way time: the wavelet convolved with ½ d ln Z / dt.

    A rise in impedance gives the wavelet with its own sign, centred between the two samples.

    Args:
        impedance: In any unit. Time runs along the last axis.
        wavelet: A `Wavelet`, which is resampled to `dt`, or an array at the traces' step with time zero in its middle.
        dt: The sampling interval in s, if it is not the wavelet's.

    Returns:
        Traces of the impedance's shape.
    """
    all_positive(impedance, "impedance")
    impedance = jnp.asarray(impedance)
    if impedance.ndim == 0 or impedance.shape[-1] < 2:
        raise InputError("The impedance needs at least two time samples on its last axis.")
    logarithm = jnp.log(impedance)
    return _convolve(logarithm, jnp.asarray(between_samples(*as_wavelet(wavelet, dt)), logarithm.dtype))


@jax.jit
def _convolve(logarithm: Array, kernel: Array) -> Array:
    samples, first = logarithm.shape[-1], kernel.size // 2 - 1
    size = fft.next_fast_len(samples + kernel.size, real=True)
    spectrum = jnp.fft.rfft(jnp.diff(logarithm) / 2, size) * jnp.fft.rfft(kernel, size)
    return jnp.fft.irfft(spectrum, size)[..., first : first + samples]


def operator(kernel: np.ndarray, samples: int, margin: int) -> np.ndarray:
    """The matrix of `synthetic` for ln Z, which may run `margin` samples past each end of the trace."""
    lag = np.arange(samples)[:, None] - np.arange(-margin, samples + margin - 1) - 1 + kernel.size // 2
    reflections = np.where((lag >= 0) & (lag < kernel.size), kernel[np.clip(lag, 0, kernel.size - 1)] / 2, 0)
    return -np.diff(reflections, axis=1, prepend=0, append=0)


@convenient
def background(impedance: ArrayLike, dt: float, *, cutoff: float = 6.0) -> np.ndarray:
    """The low frequencies of an impedance, as a background model.

    Args:
        impedance: In any unit. Time runs along the last axis.
        dt: The sampling interval in s.
        cutoff: The corner, in Hz, of the zero-phase Butterworth filter that is applied to ln Z.

    Returns:
        A smooth impedance of the same shape and unit.
    """
    values = np.atleast_1d(all_positive(impedance, "impedance"))
    frequency = np.arange(values.shape[-1]) / (2 * values.shape[-1] * positive(dt, "dt"))
    passed = 1 / (1 + (frequency / positive(cutoff, "cutoff")) ** 4)
    return np.exp(fft.idct(fft.dct(np.log(values)) * passed))
