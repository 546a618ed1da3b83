"""The convolutional model: from a log in depth to impedance in time, and from that to a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.impedance._wavelets import as_wavelet, between_samples


@traceable
def synthetic(impedance: Any, wavelet: Any, *, dt: float | None = None) -> Array:
    """Traces from impedance in two-way time (the last axis): the wavelet convolved with ½ d ln Z / dt.

    A rise in impedance gives the wavelet with its own sign, centred between the two samples. `wavelet` is a
    `Wavelet`, which is resampled to `dt`, or an array at the traces' step with time zero in its middle.
    """
    if not traced(impedance) and (finite(impedance, "impedance") <= 0).any():
        raise InputError("The impedance must be positive.")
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


@pytree
class TimeLog:
    """A well log at regular two-way times in s: impedance in kg/(m² s), and the depth of each sample in m."""

    time: np.ndarray
    impedance: np.ndarray
    depth: np.ndarray


@convenient
def log_to_time(
    depth: Any, velocity: Any, density: Any, dt: float, *, top_time: float | None = None
) -> TimeLog:
    """Convert a log to two-way time. Each sample, at a multiple of `dt`, averages ln Z over its interval.

    Args:
        depth: In m, in any order.
        velocity: In m/s. Gaps (NaN) are bridged in slowness; the log ends where the velocity does.
        density: In kg/m³, or None. Where it is NaN, Gardner's ``ρ ∝ v^¼`` is scaled to the rest.
        dt: The sampling interval in s.
        top_time: Two-way time of the shallowest velocity. By default that velocity holds up to depth 0.
    """
    depth, dt = finite(depth, "depth", ndim=1), positive(dt, "dt")
    velocity = np.asarray(velocity, float)
    density = np.full(depth.shape, np.nan) if density is None else np.asarray(density, float)
    if not depth.shape == velocity.shape == density.shape:
        raise InputError("depth, velocity and density must have the same length.")
    for name, values in (("velocity", velocity), ("density", density)):
        for index in np.flatnonzero((values <= 0) | np.isinf(values)):
            raise InputError(f"The {name} is {values[index]:g} at depth {depth[index]:g}. Mark nulls as NaN.")
    order = np.argsort(depth, kind="stable")
    logged = np.flatnonzero(np.isfinite(velocity[order]))
    if logged.size < 2:
        raise InputError("The log holds fewer than two velocities.")
    depth, velocity, density = (a[order][logged[0] : logged[-1] + 1] for a in (depth, velocity, density))
    known = np.isfinite(velocity)
    gaps = np.diff(depth[known])
    if gaps.max() > max(5 * np.median(gaps), np.median(velocity[known]) * dt / 2):
        warn(f"Velocity was interpolated over {gaps.max():.4g} m below {depth[known][gaps.argmax()]:.5g} m.")
    slowness = np.interp(depth, depth[known], 1 / velocity[known])
    logarithm = np.log(_filled(depth, slowness, density) / slowness)

    top = (
        2 * max(depth[0], 0) * _top_slowness(depth, slowness)
        if top_time is None
        else finite(top_time, "top_time")
    )
    time = top + np.concatenate([[0], np.cumsum(np.diff(depth) * (slowness[1:] + slowness[:-1]))])
    count = (time[-1] - time[0]) / dt
    if not 2 <= count <= 1e6:
        raise InputError(
            f"The log spans {time[-1] - time[0]:.3g} s, or {count:.3g} samples. Check dt and the units."
        )
    samples = dt * np.arange(np.ceil(time[0] / dt), np.floor(time[-1] / dt) + 1)
    edges = np.clip(np.append(samples - dt / 2, samples[-1] + dt / 2), time[0], time[-1])
    integral = np.concatenate([[0], np.cumsum(np.diff(time) * (logarithm[1:] + logarithm[:-1]) / 2)])
    mean = np.diff(np.interp(edges, time, integral)) / np.diff(edges)
    return TimeLog(samples, np.exp(mean), np.interp(samples, time, depth))


def _top_slowness(depth: np.ndarray, slowness: np.ndarray) -> float:
    """The median over the first 20 m, since the first reading of a log is often spoiled by the casing."""
    return float(np.median(slowness[depth <= depth[0] + 20]))


def _filled(depth: np.ndarray, slowness: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Density with its gaps filled. The fill meets the log at each end of a gap, so it adds no reflector."""
    gardner, known = 310 * slowness**-0.25, np.isfinite(density)
    if known.mean() < 0.99:
        warn(f"{100 * (1 - known.mean()):.0f} % of the log has no density; Gardner's relation fills it.")
    if not known.any():
        return gardner
    excess = np.log(density[known] / gardner[known])
    window = np.ones(min(33, excess.size))
    smooth = np.convolve(excess, window, "same") / np.convolve(np.ones(excess.size), window, "same")
    return np.where(known, density, gardner * np.exp(np.interp(depth, depth[known], smooth)))


@convenient
def background(impedance: Any, dt: float, *, cutoff: float = 6.0) -> np.ndarray:
    """The part of an impedance below the frequency `cutoff`, along the last axis, as a background model."""
    values = np.atleast_1d(finite(impedance, "impedance"))
    if (values <= 0).any():
        raise InputError("The impedance must be positive.")
    frequency = np.arange(values.shape[-1]) / (2 * values.shape[-1] * positive(dt, "dt"))
    passed = 1 / (1 + (frequency / positive(cutoff, "cutoff")) ** 4)
    return np.exp(fft.idct(fft.dct(np.log(values)) * passed))
