"""Derived fields from the spectrum of a complete, evenly spaced grid, and the choice of its filter."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.fields.derived._quantities import Operator
from jaxinv_kernels import fourier

_ORDER = 4  # the filter penalizes this derivative of the continued field
_ROUNDING = 1e-3  # of a result in float32, beyond which it is NaN
_OPEN = 1e9  # rad/m: a corner that filters nothing


class Spectrum(NamedTuple):
    values: Array  # of the extended grid, less the plane
    plane: Array
    steps: Array  # northward and eastward, in metres


@jax.jit
def analyse(grid: Array, steps: Array) -> Spectrum:
    plane = fourier.border_plane(grid)
    return Spectrum(jnp.fft.rfft2(fourier.extend(grid - fourier.plane(plane, grid.shape))), plane, steps)


def _log_excess(k: Any, upward: Any, corner: Any) -> Array:
    """The filter is 1 / (1 + exp(this)): Tikhonov's solution for the field below, with α set by `corner`."""
    return 2 * _ORDER * jnp.log(jnp.maximum(k / corner, 1e-6)) + 2 * (k - corner) * jnp.maximum(-upward, 0)


def apply(spectrum: Spectrum, shape: tuple[int, ...], operator: Operator, upward: Any, corner: Any) -> Array:
    """A linear quantity, `upward` metres higher. The filter halves the wavenumber `corner`, if any."""
    # The series is an argument, padded to one of three lengths, so that quantities share compiled code.
    half = len(operator.series) // 2
    padding = min((length - half for length in (2, 24, 96) if length >= half), default=0)
    series = np.pad(operator.series, padding).astype(spectrum.values.dtype)
    numbers = (operator.power, operator.constant, operator.slope, upward, _OPEN if corner is None else corner)
    return _apply(spectrum, shape, series, *(jnp.asarray(number, spectrum.steps.dtype) for number in numbers))


@functools.partial(jax.jit, static_argnames="shape")
def _apply(spectrum: Spectrum, shape: tuple[int, ...], series: Any, *numbers: Any) -> Array:
    power, constant, slope, upward, corner = numbers
    north, east = fourier.wavenumbers(spectrum.values, spectrum.steps)
    k, middle = jnp.hypot(north, east), len(north) // 2
    exponent = -k * upward - jax.nn.softplus(_log_excess(k, upward, corner))
    # The Nyquist row holds both signs of its wavenumber, so it gets their mean. irfft2 does that for the column.
    rows = Operator(power, series, constant).spectrum(east, jnp.vstack([north, -north[middle]]))
    multiplier = rows[:-1].at[middle].set((rows[middle] + rows[-1]) / 2)
    gain = multiplier * jnp.exp(exponent)
    result = jnp.fft.irfft2(spectrum.values * gain)[: shape[0], : shape[1]]
    if result.dtype == np.float32:
        result = jnp.where(_swamped(spectrum.values, gain), jnp.nan, result)

    # A plane is harmonic. It passes through a constant multiplier, and has horizontal derivatives.
    behind, ahead = series[len(series) // 2 - 1], series[len(series) // 2 + 1]
    northward, eastward = spectrum.plane[1:] / spectrum.steps
    result += jnp.where(power == 1, (ahead - behind).real * northward + (ahead + behind).imag * eastward, 0)
    return result + (constant + slope * upward) * fourier.plane(spectrum.plane, shape)


def _swamped(values: Array, gain: Array) -> Array:
    """Whether the `gain` raises the rounding of float32, which all waves share, above `_ROUNDING` of the result."""
    size, gain = (jnp.abs(part) / jnp.maximum(jnp.abs(part).max(), 1e-30) for part in (values, gain))
    return (
        jnp.finfo(np.float32).eps ** 2 * (size**2).mean() * (gain**2).mean()
        > _ROUNDING**2 * ((size * gain) ** 2).mean()
    )


def radial_power(spectrum: Spectrum, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers up to the coarser axis's limit, and the power there. White noise has about its variance."""
    count = int(np.clip(min(shape) // 2, 4, 128))
    width = np.pi / np.abs(np.asarray(spectrum.steps)).max() / count
    power = np.asarray(_rings(spectrum, width, count)) / np.prod(shape)
    return ((np.arange(count) + 0.5) * width)[np.isfinite(power)], power[np.isfinite(power)]


@functools.partial(jax.jit, static_argnames="count")
def _rings(spectrum: Spectrum, width: Any, count: int) -> Array:
    k = jnp.hypot(*fourier.wavenumbers(spectrum.values, spectrum.steps))
    return fourier.ring_means(jnp.abs(spectrum.values) ** 2, k, width, count)


def corner_from_spectrum(k: np.ndarray, power: np.ndarray, upward: float) -> float | None:
    """The wavenumber beyond which the grid holds only noise, or None if no filter is called for."""
    if not power.max() > 0:
        return None
    logs = np.pad(np.log(power + 1e-32 * power.max()), 1, mode="edge")
    level = np.convolve(logs, [0.25, 0.5, 0.25], "valid")
    peak = int(level.argmax())
    if upward < 0:
        # Above its sources a field's spectrum falls. Where the continued one starts to rise, it is noise.
        return float(k[peak + np.argmin((level - 2 * k * upward)[peak:])])
    middle, top = (np.median(part) for part in np.array_split(level[k.size // 2 :], 2))
    quiet = np.flatnonzero(level[peak:] < top + np.log(1.5))
    return float(k[peak + quiet[0]]) if middle - top < np.log(1.5) and quiet.size else None


def corner_from_noise(grid: np.ndarray, spectrum: Spectrum, upward: float, variance: float) -> float:
    """The discrepancy principle: the filter removes just this mean square from the grid."""
    from scipy.fft import dctn
    from scipy.optimize import brentq

    squares = dctn(grid - np.asarray(fourier.plane(spectrum.plane, grid.shape)), norm="ortho") ** 2
    north, east = (np.pi * np.arange(n) / (n * abs(float(d))) for n, d in zip(grid.shape, spectrum.steps))
    k = np.hypot(north[:, None], east)

    def excess(log_corner: float) -> float:
        removed = np.asarray(jax.nn.sigmoid(_log_excess(k, upward, np.exp(log_corner))))
        return float((removed**2 * squares).mean() - variance)

    low, high = np.log(min(north[1], east[1])), np.log(k.max())
    if excess(low) <= 0:
        raise InputError("The noise is as large as the anomalies of the grid. Check its value and unit.")
    return float(np.exp(high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-3)))
