"""The noise level and the spectrum of ln Z, from the traces' own spectrum by Whittle's likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

_LEAST_NOISE = 0.01  # of the traces' RMS, when the level is estimated
_KEPT = 0.05  # the share of the prior variance that remains at the frequencies of the background


class Prior(NamedTuple):
    """Frequencies are in cycles per sample."""

    noise: float
    level: float
    corner: float
    lowcut: float

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Of ln Z less the background: a W₂¹ prior, without what the background already holds."""
        open_share = (frequency**4 / (frequency**4 + self.lowcut**4 + 1e-300)) ** 2 if self.lowcut else 1.0
        return self.level / (1 + (frequency / self.corner) ** 2) * (_KEPT + (1 - _KEPT) * open_share)


def response(kernel: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The power gain from ln Z to the trace."""
    spectrum = np.abs(np.fft.rfft(kernel, max(8192, 2 * kernel.size))) ** 2
    return np.interp(frequency, np.linspace(0, 0.5, spectrum.size), spectrum) * np.sin(np.pi * frequency) ** 2


def _power(traces: np.ndarray) -> np.ndarray:
    window = signal.windows.tukey(traces.shape[1] + 2, 0.3)[1:-1]
    return np.mean(np.abs(np.fft.rfft(traces * window)) ** 2, axis=0)[1:] / (window @ window)


def field_noise(traces: np.ndarray) -> float:
    """The noise to assume with a statistical wavelet, which takes any spectrum for signal.

    It is the floor of the spectrum, but at least a fifth of the RMS: processing filters the floor away.
    """
    power = _power(traces)
    floor = min(part.mean() for part in np.array_split(power, 6))
    return float(np.sqrt(max(floor, 0.2**2 * power.mean())))


def fit_prior(residual: np.ndarray, kernel: np.ndarray, trend: np.ndarray, noise: float | None) -> Prior:
    """The prior of greatest likelihood. `residual` is the traces less the synthetic of `trend`, which is ln Z₀."""
    samples = residual.shape[1]
    power = _power(residual)
    scale = max(power.mean(), 1e-300)
    frequency = np.fft.rfftfreq(samples)[1:]
    gain, lowcut = response(kernel, frequency), _lowcut(trend, kernel)
    least = np.log(_LEAST_NOISE if noise is None else noise / np.sqrt(scale))

    def prior(x: np.ndarray) -> Prior:
        shape = Prior(np.exp(x[0]) * np.sqrt(scale), 1.0, np.exp(x[2]), lowcut)
        return shape._replace(level=np.exp(x[1]) * scale / np.mean(gain * shape.spectrum(frequency)))

    def deviance(x: np.ndarray) -> float:
        trial = prior(x)
        # The floor keeps spectral leakage outside the wavelet's band from being fitted as signal.
        expected = gain * trial.spectrum(frequency) + max(trial.noise**2, _LEAST_NOISE**2 * scale)
        return float(np.mean(np.log(expected / scale) + power / expected))

    bounds = [(least, 0.5 if noise is None else least), (-9, 1.5), (np.log(max(lowcut, 0.005)), 0)]
    start = [max(least, -2) if noise is None else least, 0, np.log(max(lowcut, 0.03))]
    return prior(optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds).x)


def _lowcut(trend: np.ndarray, kernel: np.ndarray) -> float:
    """The top of the background's band, but not inside the wavelet's."""
    slope = np.diff(trend, axis=-1)
    if not slope.any():
        return 0.0
    # White reflectivity that is cut off at f has an RMS frequency near f / 2.
    top = 2 * np.sqrt(np.mean(np.diff(slope, axis=-1) ** 2) / np.mean(slope**2)) / (2 * np.pi)
    frequency = np.linspace(0, 0.5, 1000)
    gain = response(kernel, frequency)
    return float(min(top, frequency[np.argmax(gain > 0.03 * gain.max())]))
