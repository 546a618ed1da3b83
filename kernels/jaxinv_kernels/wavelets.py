"""Sampled wavelets: where their time zero lies, and their values between samples."""

from typing import Protocol

import numpy as np

REACH = 16  # samples on each side of the interpolating kernel


class Sampled(Protocol):
    """A wavelet that knows its times: ``values[k]`` is at ``start + k * dt``."""

    values: np.ndarray
    dt: float
    start: float


def centre(values: np.ndarray) -> float:
    """The index of time zero: the middle, unless an even-length wavelet is symmetric about a sample beside it."""
    parts = {0.0: values, 0.5: values[1:], -0.5: values[:-1]} if len(values) % 2 == 0 else {0.0: values}
    flaws = {shift: np.abs(part - part[::-1]).max() for shift, part in parts.items()}
    shift = min(flaws, key=lambda shift: flaws[shift])
    return float((len(values) - 1) / 2 + shift * (flaws[shift] < 1e-3 * np.abs(values).max()))


def resampling(times: np.ndarray, dt: float, new_times: np.ndarray, new_dt: float) -> np.ndarray:
    """The matrix of Kaiser-windowed sinc interpolation, which also removes what `new_dt` would alias."""
    step = max(dt, new_dt)
    lag = (new_times[:, None] - times) / step
    window = np.i0(9 * np.sqrt(np.maximum(1 - (lag / REACH) ** 2, 0))) / np.i0(9)
    return np.sinc(lag) * window * (np.abs(lag) < REACH) * dt / step
