"""Wavelets that know their own time zero, so that their length decides neither timing nor amplitude."""

from typing import Any

import numpy as np
from scipy import signal, special

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree, static, traced

_REACH = 16  # samples on each side of the interpolating kernel


@pytree
class Wavelet:
    """The trace of a unit reflection. ``values[k]`` is at the time ``start + k * dt``."""

    values: Any
    dt: float = static()
    start: float = static()

    @property
    def times(self) -> np.ndarray:
        return self.start + self.dt * np.arange(np.shape(self.values)[-1])


def as_wavelet(wavelet: Any, dt: float | None) -> tuple[Wavelet, float]:
    """A checked `Wavelet`, and the traces' sampling interval, which by default is the wavelet's.

    The time zero of a bare array is its middle. With an even length that falls between two samples, unless
    the array is symmetric about one of the two.
    """
    values = wavelet.values if isinstance(wavelet, Wavelet) else wavelet
    if not traced(values):
        values = finite(values, "wavelet", ndim=1)
        if not values.any():
            raise InputError("The wavelet is zero everywhere.")
    if isinstance(wavelet, Wavelet):
        step = positive(wavelet.dt, "The wavelet's dt")
        return Wavelet(values, step, float(wavelet.start)), step if dt is None else positive(dt, "dt")
    dt = 1.0 if dt is None else positive(dt, "dt")
    middle = (len(values) - 1) / 2
    if len(values) % 2 == 0 and not traced(values):
        parts = {0.0: values, 0.5: values[1:], -0.5: values[:-1]}
        flaws = {shift: np.abs(part - part[::-1]).max() for shift, part in parts.items()}
        shift = min(flaws, key=lambda shift: flaws[shift])
        middle += shift * (flaws[shift] < 1e-3 * np.abs(values).max())
    return Wavelet(values, dt, -middle * dt), dt


def interpolator(wavelet: Wavelet, times: np.ndarray, dt: float) -> np.ndarray:
    """The matrix that takes a wavelet's values to `times`, without what a step of `dt` would alias."""
    step = max(dt, wavelet.dt)
    lag = (times[:, None] - wavelet.times) / step
    window = np.i0(9 * np.sqrt(np.maximum(1 - (lag / _REACH) ** 2, 0))) / np.i0(9)
    return np.sinc(lag) * window * (np.abs(lag) < _REACH) * wavelet.dt / step


def between_samples(wavelet: Wavelet, dt: float) -> Any:
    """The wavelet at ``(k + 1/2) dt`` for k from -h to h - 1, since a reflector lies between two samples."""
    half = int(np.ceil(np.abs(wavelet.times).max() / dt + _REACH * max(wavelet.dt / dt, 1)))
    if half > 20_000:
        raise InputError(
            f"The wavelet spans {2 * half:,} samples of the traces. Is its time in the same unit?"
        )
    matrix = interpolator(wavelet, (np.arange(-half, half) + 0.5) * dt, dt)
    return matrix.astype(np.result_type(wavelet.values.dtype, np.float32)) @ wavelet.values


@convenient
def ricker(frequency: float, dt: float, *, samples: int | None = None, phase: float = 0.0) -> Wavelet:
    """A Ricker wavelet of this peak frequency, 1 at time zero, rotated by `phase` degrees."""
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
def statistical_wavelet(traces: Any, dt: float, *, samples: int = 51, phase: float = 0.0) -> Wavelet:
    """The wavelet with the traces' mean amplitude spectrum, as if the reflectivity were white.

    It is 1 at time zero before it is rotated by `phase` degrees: traces alone give neither phase nor scale.
    """
    traces, dt = np.atleast_1d(finite(traces, "traces")), positive(dt, "dt")
    traces = traces.reshape(-1, traces.shape[-1])
    if not 3 <= samples <= traces.shape[1]:
        raise InputError(
            f"The wavelet needs 3 to {traces.shape[1]} samples, the traces' length; not {samples}."
        )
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
    """A wavelet estimated at a well. `correlation` is measured on parts of the trace that were withheld."""

    wavelet: Wavelet
    correlation: float
    synthetic: np.ndarray


@convenient
def well_wavelet(trace: Any, impedance: Any, dt: float, *, samples: int = 51) -> Tie:
    """The wavelet, with phase and scale, that turns a well's impedance into the trace beside it.

    Both have the same time samples; the impedance may be NaN above and below the log. A time shift of up
    to a quarter of the wavelet's length becomes part of the wavelet. A poor tie gives a warning.
    """
    trace, dt = finite(trace, "trace", ndim=1), positive(dt, "dt")
    impedance = np.asarray(impedance, float)
    if impedance.shape != trace.shape:
        raise InputError(
            f"The trace has {trace.size} samples, but the impedance has the shape {impedance.shape}."
        )
    logged = np.flatnonzero(np.isfinite(impedance))
    if samples < 3 or logged.size < 2 * samples:
        raise InputError(
            f"The log overlaps the trace by {logged.size} samples, and a wavelet of {samples} needs twice "
            "its own length (at least 3). Shorten the wavelet, or check the time of the top of the log."
        )
    if (impedance[logged] <= 0).any():
        raise InputError("The impedance must be positive.")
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
