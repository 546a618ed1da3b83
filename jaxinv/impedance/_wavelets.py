"""The convolutional model and its wavelets.

A wavelet knows its own time zero, so that its length decides neither timing nor amplitude.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, signal, special

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, floating, traceable
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.types import Array, ArrayLike
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.wavelets import REACH, Sampled, centre, resampling


@pytree
class Wavelet:
    """The trace of a unit reflection.

    Attributes:
        values: The amplitudes. ``values[k]`` is at the time ``start + k * dt`` from the reflector.
        dt: The sampling interval in s.
        start: The time of the first sample in s.
    """

    values: Array
    dt: float = static()
    start: float = static()

    @property
    def times(self) -> np.ndarray:
        """The time of each sample, in s."""
        return self.start + self.dt * np.arange(np.shape(self.values)[-1])


WaveletLike: TypeAlias = Wavelet | Sampled | ArrayLike


def as_wavelet(wavelet: Any, dt: float | None) -> tuple[Wavelet, float]:
    """A checked `Wavelet`, and the traces' sampling interval, which by default is the wavelet's.

    The time zero of a bare array is its middle. With an even length that falls between two samples, unless
    the array is symmetric about one of the two.
    """
    timed = hasattr(wavelet, "start")  # a Wavelet, or what `io.read_wavelet` gives
    values = wavelet.values if timed else wavelet
    if not traced(values):
        values = finite(values, "wavelet", ndim=1)
        if not values.any():
            raise InputError("The wavelet is zero everywhere.")
    if timed:
        step = positive(wavelet.dt, "The wavelet's dt")
        return Wavelet(values, step, float(wavelet.start)), step if dt is None else positive(dt, "dt")
    dt = 1.0 if dt is None else positive(dt, "dt")
    middle = (len(values) - 1) / 2 if traced(values) else centre(values)
    return Wavelet(values, dt, -middle * dt), dt


def between_samples(wavelet: Wavelet, dt: float) -> Any:
    """The wavelet at ``(k + 1/2) dt`` for k from -h to h - 1, since a reflector lies between two samples."""
    half = int(np.ceil(np.abs(wavelet.times).max() / dt + REACH * max(wavelet.dt / dt, 1)))
    if half > 20_000:
        raise InputError(f"The wavelet spans {2 * half:,} samples. Is its time in the traces' unit?")
    matrix = resampling(wavelet.times, wavelet.dt, (np.arange(-half, half) + 0.5) * dt, dt)
    matrix = matrix.astype(np.result_type(wavelet.values.dtype, np.float32))
    return dot(matrix, wavelet.values) if traced(wavelet.values) else matrix @ wavelet.values


@traceable
def synthetic(impedance: ArrayLike, wavelet: WaveletLike, *, dt: float | None = None) -> jax.Array:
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
    impedance = floating(impedance)
    return _convolve(impedance, jnp.asarray(between_samples(*as_wavelet(wavelet, dt)), impedance.dtype))


@jax.jit
def _convolve(impedance: jax.Array, kernel: jax.Array) -> jax.Array:
    samples, first = impedance.shape[-1], kernel.size // 2 - 1
    # A difference of logarithms would lose a weak contrast to rounding.
    rise = jnp.diff(impedance)
    sign, lesser = jnp.where(rise > 0, 1, -1), jnp.where(rise > 0, impedance[..., :-1], impedance[..., 1:])
    reflectivity = jnp.where(lesser > 0, sign * jnp.log1p(sign * rise / lesser) / 2, jnp.nan)
    size = fft.next_fast_len(samples + kernel.size, real=True)
    spectrum = jnp.fft.rfft(reflectivity, size) * jnp.fft.rfft(kernel, size)
    return jnp.fft.irfft(spectrum, size)[..., first : first + samples]


def operator(kernel: np.ndarray, samples: int, margin: int) -> np.ndarray:
    """The matrix of `synthetic` for ln Z, which may run `margin` samples past each end of the trace."""
    lag = np.arange(samples)[:, None] - np.arange(-margin, samples + margin - 1) - 1 + kernel.size // 2
    reflections = np.where((lag >= 0) & (lag < kernel.size), kernel[np.clip(lag, 0, kernel.size - 1)] / 2, 0)
    return -np.diff(reflections, axis=1, prepend=0, append=0)


@convenient
def ricker(frequency: float, dt: float, *, samples: int | None = None, phase: float = 0.0) -> Wavelet:
    """A Ricker wavelet, 1 at time zero before its phase is rotated.

    Args:
        frequency: The peak frequency in Hz.
        dt: The sampling interval in s.
        samples: The length. By default the wavelet has died out at both ends.
        phase: The rotation in degrees.

    Returns:
        The wavelet, with time zero in its middle.

    Example:
        >>> from jaxinv import impedance
        >>> impedance.ricker(25, 0.004)
        Wavelet(values=<31>, dt=0.004, start=-0.06)
    """
    frequency, dt = positive(frequency, "frequency"), positive(dt, "dt")
    if frequency * dt > 0.25:
        raise InputError(f"A Ricker wavelet of frequency {frequency:g} is aliased at a step of {dt:g}.")
    if samples is None:
        samples = 2 * int(np.ceil((3 if phase else 1.5) / (frequency * dt))) + 1
    if not 1 <= samples <= 40_000:
        raise InputError(f"The wavelet would have {samples:,} samples. Check the units of frequency and dt.")
    u = np.pi * frequency * dt * (np.arange(samples) - samples // 2)
    quadrature = (2 * u + (2 - 4 * u**2) * special.dawsn(u)) / np.sqrt(np.pi)
    angle = np.radians(finite(phase, "phase"))
    values = np.cos(angle) * (1 - 2 * u**2) * np.exp(-(u**2)) - np.sin(angle) * quadrature
    return Wavelet(values, dt, -(samples // 2) * dt)


@convenient
def statistical_wavelet(traces: ArrayLike, dt: float, *, samples: int = 51, phase: float = 0.0) -> Wavelet:
    """The wavelet with the traces' mean amplitude spectrum, as if the reflectivity were white.

    It is 1 at time zero before it is rotated by `phase` degrees: traces alone give neither phase nor scale.

    Args:
        traces: Time runs along the last axis.
        dt: The sampling interval in s.
        samples: The wavelet's length.
        phase: The rotation in degrees.

    Returns:
        The wavelet, with time zero in its middle.
    """
    traces, dt = np.atleast_1d(finite(traces, "traces")), positive(dt, "dt")
    traces = traces.reshape(-1, traces.shape[-1])
    if not 3 <= samples <= traces.shape[1]:
        raise InputError(f"The wavelet needs 3 to {traces.shape[1]} samples (a whole trace), not {samples}.")
    if not np.ptp(traces, axis=1).any():
        raise InputError("Every trace is dead, so no wavelet can be estimated.")
    size = 2 * traces.shape[1]
    tapered = (traces - traces.mean(axis=1, keepdims=True)) * signal.windows.tukey(traces.shape[1], 0.1)
    correlation = np.fft.irfft(np.mean(np.abs(np.fft.rfft(tapered, size)) ** 2, axis=0))
    # Both windows depend on the time from zero alone, so one more sample changes nothing.
    half = (samples - 1) // 2
    lag = np.abs(np.fft.fftfreq(size, 1 / size))
    power = np.fft.rfft(correlation * np.cos(np.pi / 2 * np.minimum(lag / (3 * half), 1)) ** 2).real
    amplitude = np.sqrt(np.maximum(power - max(np.quantile(power, 0.2), 0), 0))
    offsets = np.arange(samples) - samples // 2
    taper = np.cos(np.pi / 2 * np.clip(2 * np.abs(offsets) / (half + 1) - 1, 0, 1)) ** 2
    values = np.fft.irfft(amplitude * np.exp(1j * np.radians(finite(phase, "phase"))))[offsets] * taper
    values -= taper * values.sum() / taper.sum()
    return Wavelet(values / np.fft.irfft(amplitude)[0], dt, offsets[0] * dt)


@pytree
class Tie:
    """A wavelet estimated at a well.

    Attributes:
        wavelet: With the phase and scale of the trace.
        correlation: Of the synthetic with the trace, by five-fold cross-validation.
        synthetic: The well's synthetic trace with this wavelet.
    """

    wavelet: Wavelet
    correlation: float
    synthetic: np.ndarray


@convenient
def well_wavelet(trace: ArrayLike, impedance: ArrayLike, dt: float, *, samples: int = 51) -> Tie:
    """The wavelet, with phase and scale, that turns a well's impedance into the trace beside it.

    It is a ridge regression whose weight maximizes the marginal likelihood. A time shift of up to a quarter of
    the wavelet's length becomes part of the wavelet. A poor tie gives a warning.

    Args:
        trace: The trace at the well.
        impedance: The well's, at the same times. It may be NaN above and below the log.
        dt: The sampling interval in s.
        samples: The wavelet's length.

    Returns:
        The wavelet, the synthetic, and its correlation with the trace.
    """
    trace, dt = finite(trace, "trace", ndim=1), positive(dt, "dt")
    impedance = np.asarray(impedance, float)
    if impedance.shape != trace.shape:
        raise InputError(f"The trace has the shape {trace.shape}, but the impedance {impedance.shape}.")
    logged = np.flatnonzero(np.isfinite(impedance))
    if samples < 3 or logged.size < 2 * samples:
        raise InputError(
            f"The log overlaps the trace by {logged.size} samples, and a wavelet of {samples} needs twice "
            "its own length (at least 3). Shorten the wavelet, or check the time of the top of the log."
        )
    all_positive(impedance[logged], "impedance")
    reflectivity = np.diff(np.interp(np.arange(trace.size), logged, np.log(impedance[logged]))) / 2
    offsets = np.arange(samples) - samples // 2
    half = (samples - 1) // 2
    unit = Wavelet(np.eye(samples), dt, offsets[0] * dt)
    kernels = between_samples(unit, dt)
    design = signal.fftconvolve(reflectivity[:, None], kernels, axes=0)[len(kernels) // 2 - 1 :][: trace.size]
    rows = slice(logged[0] + half // 2, logged[-1] + 1 - half // 2)
    if not np.ptp(trace[rows]) or not reflectivity.any():
        raise InputError("The trace is dead, or the impedance constant, where the two overlap.")

    # The prior is a wavelet with the trace's spectrum that fades toward its ends.
    likely = statistical_wavelet(trace[rows], dt, samples=2 * half + 1).values
    taper = np.cos(np.pi / 2 * np.clip(np.abs(offsets) / (half + 1), 0, 1))
    shifts = signal.convolve2d(np.eye(samples), likely[None] / np.linalg.norm(likely))
    basis = taper[:, None] * np.hstack([shifts, 0.03 * np.eye(samples)])
    left, singular, right = np.linalg.svd(design[rows] @ basis, full_matrices=False)
    data = trace[rows]
    projected = left.T @ data
    alphas = singular[0] ** 2 * np.geomspace(1e-10, 10, 100)[:, None]
    energy = data @ data - (projected**2 * singular**2 / (singular**2 + alphas)).sum(axis=1)
    evidence = data.size * np.log(np.maximum(energy, 1e-300)) + np.log1p(singular**2 / alphas).sum(axis=1)
    alpha = alphas[np.argmin(evidence), 0]
    values = basis @ right.T @ (projected * singular / (singular**2 + alpha))

    withheld = np.empty_like(data)
    for part in np.array_split(np.arange(data.size), 5):
        kept, target = np.delete(left * singular, part, axis=0), np.delete(data, part)
        weights = np.linalg.solve(kept.T @ kept + alpha * np.eye(singular.size), kept.T @ target)
        withheld[part] = (left * singular)[part] @ weights
    correlation = float(withheld @ data / max(np.linalg.norm(withheld) * np.linalg.norm(data), 1e-300))
    if correlation < 0.5:
        warn(
            f"The well does not tie: the synthetic's correlation with the trace is {correlation:.2f}, so the "
            "wavelet is unreliable. Check the trace and the time of the top of the log."
        )
    return Tie(Wavelet(values, dt, unit.start), correlation, design @ values)
