"""Chooses the noise level, the prior and α from a sample of traces, and prepares the matrices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, optimize, signal

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient, instead
from jaxinv.core.types import ArrayLike
from jaxinv.impedance._solve import Blocky, Plan, jumps
from jaxinv.impedance._wavelets import Wavelet, WaveletLike, as_wavelet, between_samples, operator
from jaxinv.linalg.vectors import rms

Read = Callable[[Any], np.ndarray]  # from trace numbers, as a slice or an array, to rows
SAMPLE = 256  # traces that choose the parameters
LATERAL_GAIN = 4.0  # neighbours share their signal but not their noise, so smoothing lets α fall this much
_LEAST_NOISE = 0.01  # of the traces' RMS, when the level is estimated
_KEPT = 0.05  # the share of the prior variance that remains at the frequencies of the background
_TRIED = 16  # traces on which each blocky α is tried
_NEGLIGIBLE = 1e-3  # components whose signal is below this fraction of their noise, in power, are dropped
_TOLERANCE = 0.02  # of ADMM's steps, over the RMS jump; by then the error against the truth has settled


def as_traces(traces: Any) -> np.ndarray:
    """An array of float32 or float64 traces. A memory map stays one."""
    try:
        values = np.asarray(np.ma.filled(traces.astype(float), np.nan) if np.ma.isMA(traces) else traces)
        values = values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"traces must be an array of numbers: {error}") from error
    if values.ndim == 0 or values.shape[-1] < 16 or not values.size:
        raise InputError(f"traces need 16 or more samples on their last axis; the shape is {values.shape}.")
    return values


def as_background(background: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the background in the traces' shape."""
    try:
        values = np.asarray(background)
        return np.broadcast_to(values if values.dtype.kind == "f" else values.astype(np.float64), shape)
    except (TypeError, ValueError):
        raise InputError(f"background must be an impedance that broadcasts to {shape}.") from None


def check_background(values: np.ndarray) -> None:
    if not (values.min() > 0 and values.max() < np.inf):
        raise InputError("The background must be a finite, positive impedance (not its logarithm).")


def spread(count: int, wanted: int) -> np.ndarray:
    """Up to `wanted` indices, spread over `count`. Golden-ratio jitter keeps them off any period of the survey."""
    if count <= wanted:
        return np.arange(count)
    steps = np.arange(wanted)
    return np.unique(((steps + steps * 0.6180339887 % 1) * count / wanted).astype(int))


def usable(traces: np.ndarray) -> np.ndarray:
    """Which rows are neither dead nor spoiled by NaN."""
    return np.isfinite(traces).all(axis=1) & traces.any(axis=1)


def reader(array: np.ndarray) -> Read:
    """Reads the traces of an array of any shape by their numbers, and copies no others."""
    if array.ndim <= 2 or array.flags.c_contiguous:
        return array.reshape(-1, array.shape[-1]).__getitem__
    return lambda rows: array[np.unravel_index(np.r_[rows], array.shape[:-1])]


def sample_rows(read: Read, count: int) -> np.ndarray:
    """The indices of some live traces. `read` maps indices to rows."""
    rows = spread(count, SAMPLE)
    rows = rows[usable(read(rows))]
    for start in range(0, count, 4096) if not rows.size else ():
        block = np.arange(start, min(start + 4096, count))
        if (rows := block[usable(read(block))][:SAMPLE]).size:
            break
    if not rows.size:
        raise InputError("Every trace is dead (all zeros) or holds NaN, so there is nothing to invert.")
    return rows


def implied_reflectivity(traces: np.ndarray, wavelet: Wavelet, dt: float) -> float:
    """The RMS of the white reflectivity that would give these traces their amplitude."""
    return rms(np.asarray(traces, float)) / float(np.linalg.norm(between_samples(wavelet, dt)))


class Prior(NamedTuple):
    """The noise level and the spectrum of ln Z. Frequencies are in cycles per sample."""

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
    """Maximize Whittle's likelihood. `residual` is the traces less the synthetic of `trend`, which is ln Z₀."""
    power = _power(residual)
    scale = max(power.mean(), 1e-300)
    frequency = np.fft.rfftfreq(residual.shape[1])[1:]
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


@instead("Call it once outside, then impedance.solve.")
@convenient
def plan(
    traces: ArrayLike,
    wavelet: WaveletLike,
    *,
    dt: float | None = None,
    background: ArrayLike | None = None,
    blocky: bool = False,
    noise: float | None = None,
    alpha: float | None = None,
    lateral: float = 0.0,
    reflectivity: float | None = None,
) -> Plan:
    """Prepare the inversion of traces like these, for `solve`.

    The noise level and the spectrum of ln Z are fitted to up to 256 of the traces by Whittle's (1953) likelihood.

    Args:
        traces: Time runs along the last axis.
        wavelet: A `Wavelet`, or an array at the traces' step with time zero in its middle.
        dt: The traces' sampling interval in s, if it is not the wavelet's.
        background: An impedance that broadcasts against the traces.
        blocky: As in `invert`, like `noise`, `alpha`, `lateral` and `reflectivity`.

    Returns:
        The chosen parameters, and the matrices for traces of this length.
    """
    traces = np.atleast_2d(as_traces(traces))
    wavelet, dt = as_wavelet(wavelet, dt)
    if not 0 <= lateral <= 20:
        raise InputError(f"{argument('lateral')} is a length of 0 to 20 traces, not {lateral:g}.")
    samples = traces.shape[-1]
    check_memory(100.0 * samples**2, f"Inverting traces of {samples:,} samples", "Invert a shorter window.")
    rows = sample_rows(reader(traces), traces.size // samples)
    data, trend = reader(traces)(rows).astype(float), np.zeros((rows.size, samples))
    if background is not None:
        trend = reader(as_background(background, traces.shape))(rows).astype(float)
        check_background(trend)
        trend = np.log(trend)
    wavelet = _scaled(wavelet, implied_reflectivity(data, wavelet, dt), reflectivity)

    # Reflectors just outside the window send their wavelet into it, so the model runs on past both ends.
    kernel = between_samples(wavelet, dt)
    distance = np.abs(np.arange(kernel.size) - (kernel.size - 1) / 2)
    margin = int(min(np.quantile(distance, 0.999, weights=kernel**2, method="inverted_cdf"), samples)) + 1
    forward, inner = operator(kernel, samples, margin), operator(kernel, samples, 0)
    residual = data - trend @ inner.T
    prior = fit_prior(residual, kernel, trend, None if noise is None else positive(noise, "noise"))
    frequency = np.arange(forward.shape[1]) / (2 * forward.shape[1])
    spectrum = prior.spectrum(frequency)
    chosen = prior.noise**2 / spectrum.mean() / (LATERAL_GAIN if lateral and rows.size > 1 else 1)
    weight = chosen if alpha is None or blocky else positive(alpha, "alpha")

    root = np.sqrt(spectrum / spectrum.mean() / weight)
    whitened = fft.dct(forward, norm="ortho") * root
    kept = np.sum(whitened**2, axis=0) >= min(_NEGLIGIBLE / 10, np.sum(whitened**2, axis=0).max())
    strength, right = linalg.eigh(whitened[:, kept].T @ whitened[:, kept], driver="evd")
    count = int(np.sum(strength >= max(min(_NEGLIGIBLE, strength[-1]), 1e-13 * strength[-1])))
    strength, right = strength[-count:], right[:, -count:]
    basis = whitened[:, kept] @ right / np.sqrt(strength)
    modes = np.zeros((count, root.size))
    modes[:, kept] = (right * np.sqrt(strength) / (1 + strength)).T * root[kept]
    inverse = fft.idct(modes, norm="ortho")[:, margin:-margin]
    terms: Any = prior.noise, weight, basis, inner.T @ basis, inverse, strength, None, dt, float(lateral)
    smooth = Plan(wavelet, *terms)
    if not blocky:
        return smooth
    tried = spread(rows.size, _TRIED)
    return _blocky(smooth, forward, prior, residual[tried] @ basis, trend[tried], alpha)


def _scaled(wavelet: Wavelet, implied: float, reflectivity: float | None) -> Wavelet:
    if reflectivity is not None:
        values = wavelet.values * implied / positive(reflectivity, "reflectivity")
        return Wavelet(values, wavelet.dt, wavelet.start)
    advice = (
        f"With this wavelet the traces imply reflection coefficients of {implied:.2g} RMS. Scale the wavelet "
        f"to the traces at a well, or state their RMS (about 0.04) as {argument('reflectivity')}."
    )
    if implied > 0.5:
        raise InputError(advice)
    if implied < 1e-4:
        warn(advice)
    return wavelet


def _blocky(
    smooth: Plan, forward: np.ndarray, prior: Prior, found: np.ndarray, trend: np.ndarray, alpha: float | None
) -> Plan:
    """The plan with a total-variation penalty, whose weight minimizes Stein's unbiased risk estimate.

    `found` holds the coefficients, in the plan's basis, of the traces that each weight is tried on.
    """
    size, basis = forward.shape[1], np.asarray(smooth.basis)
    margin = (size - len(basis)) // 2
    inside = slice(margin, -margin)
    reduced = basis.T @ forward
    frequency = np.arange(size) / (2 * size)
    spectrum = prior.spectrum(frequency)
    # Below the band of the traces, the Gaussian prior still ties the blocks to the background.
    clear = response(between_samples(smooth.wavelet, smooth.dt), frequency) * spectrum / prior.noise**2
    low = max(frequency[np.argmax(clear >= min(0.1, clear.max() / 10))], frequency[1])
    tie = prior.noise**2 / spectrum / (1 + (frequency / low) ** 4)
    hessian = reduced.T @ reduced + fft.idctn(np.diag(tie), norm="ortho")
    difference = np.diff(np.eye(size), axis=0)
    roughness = -np.diff(difference, axis=0, prepend=0, append=0)
    jump = np.sqrt(np.mean(spectrum * (2 * np.sin(np.pi * frequency)) ** 2))

    def prepared(weight: float) -> Plan:
        rho = weight / jump
        factor = linalg.cho_factor(hessian + rho * roughness)
        solved = linalg.cho_solve(factor, np.hstack([reduced.T, rho * difference.T])).T
        inverse, lift = solved[: len(reduced)], solved[len(reduced) :]
        terms: Any = np.diff(inverse), np.diff(lift), lift[:, inside], weight / rho, _TOLERANCE * jump, margin
        return dataclasses.replace(smooth, alpha=weight, inverse=inverse[:, inside], blocky=Blocky(*terms))  # type: ignore[arg-type]

    def completed(chosen: Any) -> Plan:
        shapes = np.triu(np.ones((size - 1, size)), 1)  # ln Z for a unit jump at each place
        ties = (fft.dct(shapes, norm="ortho") * np.sqrt(tie))[:, 1:]
        design = np.hstack([-np.cumsum(reduced, axis=1)[:, :-1].T, ties]) / prior.noise
        blocky = dataclasses.replace(chosen.blocky, design=design, weight=chosen.alpha / prior.noise**2)
        return dataclasses.replace(chosen, blocky=blocky)

    if alpha is not None:
        return completed(prepared(positive(alpha, "alpha")))
    best, least = smooth, np.inf
    repeated = np.arange(_TRIED) % len(found)  # one shape, so that it compiles once
    found, trend = found[repeated], trend[repeated]
    for weight in prior.noise**2 / jump * 2.0 ** np.arange(14):
        trial = prepared(weight)
        assert trial.blocky is not None
        extra, sparse, _ = jumps(trial.blocky, found.astype(np.float32), trend.astype(np.float32))
        change = (found @ trial.inverse + np.asarray(extra)) @ smooth.trend
        outside = np.array(sparse, float)
        outside[:, inside] = 0
        change += np.cumsum(np.pad(outside, ((0, 0), (1, 0))), axis=1) @ reduced.T
        risk = np.sum((found - change) ** 2) / prior.noise**2 + 2 * np.count_nonzero(sparse)
        if risk < least:
            best, least = trial, risk
        elif weight > 3 * best.alpha:
            break
    return best if best is smooth else completed(best)
