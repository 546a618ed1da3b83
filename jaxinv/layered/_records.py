"""Prepares records for the search: their noise, band and first arrival, and a coarser time grid."""

import dataclasses
from typing import Any

import numpy as np
from scipy import ndimage, signal

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, argument
from jaxinv.layered._gather import transform_gather
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import bucket

CORNER, WIDTH = 0.68, 0.1  # the low-pass filter that records and model share, in fractions of Nyquist
INDEPENDENT = 0.64  # the mean square of that filter: the degrees of freedom of one filtered sample
EDGE = 10  # filtered samples that the end of the record spoils
_ACCURACY = 3e-4  # no record is trusted beyond this fraction of its peak
TOO_SHORT = "The record is too short to hold a reflection"


@dataclasses.dataclass(frozen=True)
class Records:
    """Filtered records, in units of their noise. Times are counted in steps of this grid."""

    values: np.ndarray  # (records, bucket size)
    count: int  # samples that are valid
    step: float  # the grid's step, in the caller's units
    wavenumbers: np.ndarray
    gain: np.ndarray  # `values` over the filtered records
    noise: np.ndarray  # of one raw sample
    excess: np.ndarray | None  # if `noise` is a rough guess, its ratio to the white level
    period: float  # dominant
    onset: int  # of the first arrival
    peak: int  # of its envelope

    @property
    def trusted(self) -> bool:
        """Whether the noise level was stated, or measured reliably."""
        return self.excess is None


def as_records(read: Any, dt: float | None, wavenumbers: Any, source: str) -> tuple[Any, Any, Any, float]:
    """Records that begin no later than the shot, their step, their wavenumbers and their start."""
    if not hasattr(read, "offsets"):
        if dt is None or wavenumbers is None or source != "point":
            remedy = "For a gather's source, see transform_gather."
            raise InputError(f"An array needs dt and wavenumbers. {remedy}")
        return read, dt, wavenumbers, 0.0
    if dt not in (None, read.dt):
        raise InputError(f"The waveforms' step is {read.dt:g}. To change it, pass dt when you read them.")
    if read.start > read.dt * read.values.shape[-1]:
        raise InputError(f"The waveforms start at t = {read.start:g}. Their times must count from the shot.")
    late = max(round(read.start / read.dt), 0)
    values = np.pad(read.values, ((0, 0), (late, 0)))
    numbers = read.wavenumbers if wavenumbers is None else wavenumbers
    if read.offsets is not None:
        values, numbers = transform_gather(values, read.offsets, read.dt, wavenumbers=numbers, source=source)
    elif numbers is None:
        raise InputError(
            f"The file does not say what its waveforms are. Give {argument('wavenumbers')} for records, read a "
            f"gather with {argument('offsets')}, or head the columns like 'lambda=0.03' or 'offset=25'."
        )
    return values, read.dt, numbers, read.start - late * read.dt


def checked(records: Any, dt: Any, wavenumbers: Any) -> tuple[np.ndarray, float, np.ndarray]:
    """The arguments of `invert` as arrays, or the reason why they cannot be inverted."""
    values = np.atleast_2d(finite(records, "records"))
    numbers = finite(np.atleast_1d(wavenumbers), "wavenumbers", ndim=1)
    if values.ndim != 2 or len(values) != numbers.size or not numbers.size:
        raise InputError(f"records {values.shape} needs one row for each of {numbers.size} wavenumbers.")
    check_squares(numbers)
    if values.shape[1] < 48 or not values.any():
        cause = "every trace is dead, or ends before the first arrival"
        cause = f"it has {values.shape[1]} samples" if values.shape[1] < 48 else cause
        raise InputError(f"{TOO_SHORT}: {cause}.")
    for index in np.flatnonzero(np.ptp(values, axis=1) == 0):
        raise InputError(_dead(index, numbers, "all its samples are equal"))
    return values, positive(dt, "dt"), numbers


def check_squares(wavenumbers: np.ndarray, remedy: str = "") -> None:
    """Refuse wavenumbers among which λ² takes only one value."""
    if not np.ptp(wavenumbers**2) > 1e-9 * np.max(wavenumbers**2):
        listed = ", ".join(f"{value:g}" for value in wavenumbers)
        raise InputError(
            f"Records at two different values of λ² are needed, but the wavenumbers ({listed}) give only one. "
            f"With equal λ² the records repeat each other, and the layers cannot be told from the source.{remedy}"
        )


def prepare(values: np.ndarray, dt: float, wavenumbers: np.ndarray, noise: Any) -> Records:
    """Measure the records, and resample them to the band that holds signal."""
    rows, samples = values.shape
    taper = signal.windows.tukey(samples, 0.4)
    taper[: samples // 2] = 1
    power = np.abs(np.fft.rfft(values * taper, 2 * samples)) ** 2 / (taper @ taper)
    frequency = np.linspace(0, 1, power.shape[1])  # in fractions of Nyquist
    smooth = ndimage.uniform_filter1d(power, max(samples // 12, 24), axis=1)
    smooth = np.maximum(smooth, 1e-12 * smooth.max(axis=1, keepdims=True))
    level = _white_level(values, smooth) if noise is None else all_positive(noise, "noise", zero=True)
    if level.shape not in ((), (1,), (rows,)):
        raise InputError(f"noise must be one standard deviation, or one for each of the {rows} records.")
    for index in np.flatnonzero(smooth.max(axis=1) < 6 * level**2):
        raise InputError(_dead(index, wavenumbers, "it holds nothing above its noise"))
    level = np.maximum(level, _ACCURACY * np.abs(values).max(axis=1))

    # A record is roughly the integral of the wavelet, and rings least at the smallest wavenumber.
    plain = np.argmin(np.abs(wavenumbers))
    strong = (smooth / level[:, None] ** 2).mean(axis=0) > 2.5
    top = frequency[np.flatnonzero(strong)[-1]] if strong.any() else 1.0
    energy = np.maximum(power[plain] - level[plain] ** 2, 0) * frequency**2 * (frequency <= top)
    dominant = max((energy @ frequency) / max(energy.sum(), 1e-300), 4 / samples)
    # Noise that shares the signal's band is missed by the spectrum, but shows before the first arrival.
    before = _before_arrival(values, 2 / dominant)
    trusted = noise is not None or bool(np.all(before < 2.5 * level))
    excess = None if trusted else np.maximum(before / level, 1)
    level = level if excess is None else level * excess
    size = bucket(min(int(samples * min(top, 2.6 * dominant) / 0.62), samples), steps=2, least=64)
    stretch = max(samples / size, 1.0)
    length = min(samples, size)
    lowpass = reflectivity.lowpass(2 * length, 1, CORNER, WIDTH)
    spectrum = np.fft.rfft(values, 2 * samples)[:, : length + 1] * lowpass
    gain = np.sqrt(stretch / INDEPENDENT) / level
    count = length - EDGE
    filtered = np.zeros((rows, size))
    filtered[:, :count] = np.fft.irfft(spectrum)[:, :count] * gain[:, None] / stretch

    period = 2 / (dominant * stretch)
    loudness = np.sqrt(np.mean(filtered**2, axis=0))
    threshold = min(max(4.0 if trusted else 6.0, 0.01 * loudness.max()), 0.3 * loudness.max())
    onset = int(np.argmax(loudness > threshold))
    envelope = np.abs(signal.hilbert(np.gradient(filtered[plain, :count]), 2 * size))[:count]
    first = int(np.argmax(envelope > 0.5 * envelope.max()))
    peak = max(first + int(np.argmax(envelope[first : first + int(period) + 1])), onset + 1)
    return Records(filtered, count, dt * stretch, wavenumbers, gain, level, excess, period, onset, peak)


def _white_level(values: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """The standard deviation of white noise, from the quiet part of each spectrum."""
    window = signal.windows.tukey(values.shape[1], 0.1)
    power = np.abs(np.fft.rfft(values * window, 2 * values.shape[1])) ** 2 / (window @ window)
    quiet = smooth <= 2.5 * np.quantile(smooth, 0.2, axis=1, keepdims=True)
    return np.sqrt((power * quiet).sum(axis=1) / quiet.sum(axis=1))


def _before_arrival(values: np.ndarray, period: float) -> np.ndarray:
    """The RMS of each record well before the first arrival; zero if there is no such time."""
    size = np.mean(np.abs(values) / np.abs(values).max(axis=1, keepdims=True), axis=0)
    count = int(np.argmax(size > 0.25 * size.max()) - 0.9 * period)
    return np.sqrt(np.mean(values[:, :count] ** 2, axis=1)) if count >= 4 else np.zeros(len(values))


def _dead(index: Any, wavenumbers: np.ndarray, cause: str) -> str:
    return (
        f"Record {index + 1} of {wavenumbers.size} (wavenumber {wavenumbers[index]:g}) is a dead trace: "
        f"{cause}. Leave it out; two live records with different λ² are needed."
    )
