"""Layers and wavelet from sampled, noisy records."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, signal, stats

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, SolveError, argument, log, warn
from jaxinv.core.precision import convenient, instead
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.layered import _project, _records
from jaxinv.layered._forward import forward
from jaxinv.layered._records import INDEPENDENT, TOO_SHORT, Records
from jaxinv.layered._result import Inversion
from jaxinv.layered._search import Fitter, Search, Trial

if TYPE_CHECKING:
    from jaxinv.io.seismic.waveforms import Waveforms

_MOST_LAYERS = 13
_FITS = 500  # local fits that one unit of effort buys
_SMALL = 0.01  # a misfit below this fraction of the records passes even if it does not look like noise


@instead("Call it once outside, then layered.refit.")
@convenient
def invert(
    records: "Waveforms | ArrayLike",
    dt: float | None = None,
    wavenumbers: ArrayLike | None = None,
    *,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    effort: float = 1.0,
    strict: bool = True,
    source: str = "point",
) -> Inversion:
    """Find a layered medium and its unknown source from surface records, with no starting model.

    The problem is that of Romanov (2007). A best-first search adds one interface at a time, and fits each
    medium by variable projection (Golub and Pereyra, 1973), which eliminates the wavelet.

    Args:
        records: (j, samples) records u(λ, 0, t) of one shot, from t = 0, with a common gain. Or what
            `io.read_waveforms` gives; a gather then passes through `transform_gather`.
        dt: The sampling interval of an array.
        wavenumbers: (j,) horizontal wavenumbers in radians per unit length, with two or more values of λ².
            Speeds are best determined when the largest is 0.3 to 0.6 of the dominant ω / c₁.
            By default those of the file, or for a gather three that suit it.
        layers: The number of layers, the half-space included. By default the records decide, up to 13.
        noise: Standard deviation of the noise, one or one for each record. By default it is measured.
        effort: Scales how long the search may go on before it gives up.
        strict: If False, a failed fit is returned with the status POOR_FIT and a warning.
        source: That of a gather: "point" or "line".

    Returns:
        The layers, the source's depth and the wavelet, with standard errors and the predicted records.

    Raises:
        InputError: For equal λ², a dead trace, or records that hold no reflection.
        SolveError: If no medium that was found explains the records.

    Example:
        >>> from jaxinv import io, layered
        >>> layered.invert(io.read_waveforms("examples/data/records.csv")).velocity.round(-2).tolist()
        [1800.0, 2300.0, 2000.0, 2700.0]
    """
    *arrays, start = _records.as_records(records, dt, wavenumbers, source)
    values, dt, numbers = _records.checked(*arrays)
    log.info("Inverting %d records of %d samples", *values.shape)
    if layers is not None and (int(layers) != layers or layers < 1):
        raise InputError(f"{argument('layers')} must be a whole number from 1, not {layers}.")
    effort = positive(effort, argument("effort"))
    prepared = _records.prepare(values, dt, numbers, noise)
    if prepared.count - prepared.peak < 2 * prepared.period:
        raise InputError(f"{TOO_SHORT}: it ends within two periods of the direct wave. Use a longer record.")

    most = _MOST_LAYERS if layers is None else max(int(layers) + 2, 6)
    search = Search(prepared, most)
    search.run(lambda fit: _may_stop(fit, prepared), _FITS * effort)
    fit = search.best()
    kind = _residual_kind(fit, prepared)
    excess = prepared.excess
    if excess is not None and _is_white(fit.residual[:, : prepared.count] * excess[:, None]):
        kind = "white"  # what came before the first arrival was the wavelet's own beginning
    if kind is not None and not (kind == "white" and prepared.trusted):
        # The noise was misjudged, so choose the layers again at its true level.
        prepared = _rescaled(prepared, fit, kind)
        search = Search(prepared, most)
        search.resume(fit, lambda fit: _residual_kind(fit, prepared) is not None, _FITS * effort)
        fit = search.best()
        if kind == "small" and _is_steady(fit, prepared, 0.0):
            kind = "coloured"  # the first wavelet was too long, and had soaked up the early noise
    favoured = len(fit.x)
    if kind and favoured == 1 and layers != 1:
        raise InputError(
            f"{TOO_SHORT}, or the reflections are lost in the noise: the direct wave alone explains it, down "
            f"to a depth of {_reach(fit, prepared):.4g}. Use a longer record."
        )
    if layers is not None:
        fit = search.force(int(layers))
    good = kind is not None and _residual_kind(fit, prepared) is not None
    if good:
        fit = _polished(search, fit)
    result = _result(search, fit, values, dt, start, good)
    if good:
        _warn_of_doubts(result, kind, favoured)
        return result
    message = _failure(search, fit, result, favoured if kind else None)
    if strict:
        raise SolveError(message)
    warn(message)
    return result


def _may_stop(fit: Trial, records: Records) -> bool:
    """Whether the search may stop. A residual a little above white noise more likely hides a weak layer."""
    kind = _residual_kind(fit, records)
    evident = not records.trusted or np.mean(fit.residual**2) > 9
    return kind == "white" or (kind is not None and bool(evident))


def _residual_kind(fit: Trial, records: Records) -> str | None:
    """Why the residual is acceptable: "white", "coloured" or "small". None if it is not."""
    residual, values = fit.residual[:, : records.count], records.values[:, : records.count]
    if records.trusted and _is_white(residual):
        return "white"
    relative = np.linalg.norm(residual, axis=1) / np.linalg.norm(values, axis=1)
    if relative.max() < 0.2 and _is_steady(fit, records, 1.5 * records.trusted):
        return "coloured"
    return "small" if relative.max() < _SMALL else None


def _is_steady(fit: Trial, records: Records, least: float) -> bool:
    """Whether the residual is stationary broadband noise, and not echoes that the medium fails to explain.

    Its power must exceed `least` from the start, and pass Bartlett's test of equal variances in eight blocks.
    """
    residual = fit.residual[:, : records.count]
    even = residual / np.sqrt(np.mean(residual**2, axis=1, keepdims=True))
    spectrum = _spectrum(even)
    breadth = spectrum.mean() ** 2 / np.mean(spectrum**2)
    blocks = np.array([np.mean(part**2) for part in np.array_split(even, 8, axis=1)])
    unsteadiness = breadth * residual.size * (np.log(blocks.mean()) - np.log(blocks).mean())
    early = np.mean(residual[:, : int(records.peak + 2 * records.period)] ** 2)
    present = early > max(0.2 * np.mean(residual**2), least)
    return bool(present and breadth > 0.15 and unsteadiness < stats.chi2.isf(1e-3, 7))


def _is_white(residual: np.ndarray) -> bool:
    """Whether a residual of unit noise is small enough, as a whole and in each eighth of the record."""
    blocks = np.array([np.mean(part**2) for part in np.array_split(residual, 8, axis=1)])
    freedom = INDEPENDENT * residual.size
    tests = (blocks.mean(), freedom), (blocks.max(), freedom / 8)
    return all(power <= 1.1 * stats.chi2.isf(1e-5, count) / count for power, count in tests)


def _spectrum(residual: np.ndarray) -> np.ndarray:
    """The smoothed power spectrum of each row; flat at the variance for white noise."""
    power = np.abs(np.fft.rfft(residual)) ** 2 / residual.shape[1]
    return ndimage.uniform_filter1d(power, max(power.shape[1] // 14, 5), axis=1)


def _rescaled(records: Records, fit: Trial, kind: str | None) -> Records:
    """The records in units of white noise that is nowhere weaker than the residual."""
    residual = fit.residual[:, : records.count]
    power = INDEPENDENT * _spectrum(residual).max(axis=1)
    if kind == "small":
        power = np.maximum(power, ndimage.uniform_filter1d(residual**2, int(2 * records.period)).max(axis=1))
    level = np.sqrt(np.maximum(power, 1.0 if records.trusted else 0.01))
    if kind == "white" and records.excess is not None:
        level = 1 / records.excess
    values, gain, noise = records.values / level[:, None], records.gain / level, records.noise * level
    return dataclasses.replace(records, values=values, gain=gain, noise=noise, excess=None)


def _polished(fitter: Fitter, fit: Trial) -> Trial:
    """Converge with equal weights on the whole record."""
    for _ in range(8):
        before, fit = fit, fitter.refine(fit.x, fit.start, fit.taps, fitter.everything, rtol=1e-4)
        if np.abs(fit.x - before.x).max() < 1e-5:
            break
    return fit


def _medium(x: np.ndarray, records: Records) -> list[np.ndarray]:
    return _project.medium(x, records.step, records.wavenumbers)


def _reach(fit: Trial, records: Records) -> float:
    velocity, thickness, _, depth = _medium(fit.x, records)
    left = (records.count - records.peak - records.period / 2 - fit.arrivals[-1]) / 2 * records.step
    return float(max(thickness.sum(), depth) + velocity[-1] * max(left, 0.0))


def _result(fitter: Fitter, fit: Trial, values: np.ndarray, dt: float, start: float, good: bool) -> Inversion:
    """The medium in the caller's units, with errors from the Gauss-Newton covariance."""
    records, size = fitter.records, fit.x.size
    linear, slopes, coupling = _project.linearize(*fitter.pack(fit.x, fit.start, fit.taps, fitter.everything))
    slopes, coupling = np.asarray(slopes)[:size], np.asarray(coupling)[:size]
    taps = np.asarray(linear.wavelet)
    power = np.sum(fit.residual**2) / (len(values) * records.count)
    variance = max(power, 1.0) / INDEPENDENT
    # The unit prior on each logarithm leaves an error of 100 % on what the records do not constrain.
    root = np.linalg.inv(np.linalg.qr(np.vstack([slopes.T / np.sqrt(variance), np.eye(size)]), mode="r")).T

    def sampler(x: np.ndarray) -> np.ndarray:
        """Takes the taps to f at the times of the record."""
        lag = np.arange(values.shape[1])[:, None] * dt / records.step
        lag = lag - (fit.start + np.arange(taps.size) - np.exp(x[0, 1]))
        kernel = np.sinc(_records.CORNER * lag) * np.exp(-((np.pi * _records.WIDTH * lag / 2) ** 2))
        scale = _records.CORNER / (records.gain.max() * records.step * _medium(x, records)[0][0])
        return scale * kernel * (np.arange(taps.size) < fit.taps)

    def outputs(move: np.ndarray) -> list[np.ndarray]:
        x = fit.x + move.reshape(fit.x.shape)
        return [*_medium(x, records), sampler(x) @ (taps - move @ coupling)]

    found = outputs(np.zeros(size))
    moved = zip(*(outputs(move) for move in 1e-6 * np.eye(size)))
    gradients = [(np.array(near) - value) / 1e-6 for near, value in zip(moved, found)]
    errors = [np.linalg.norm(root @ gradient, axis=0) for gradient in gradients]
    velocity, thickness, ratio, depth, _ = found
    span = (fit.start - np.exp(fit.x[0, 1]) + np.array([-2, fit.taps + 1])) * records.step / dt
    level = records.noise * np.sqrt(max(power, 1.0))
    wavelet, scatter, predicted = _wavelet(found[:4], values, level, dt, records.wavenumbers, span)
    return Inversion(
        velocity, thickness, ratio, float(depth), wavelet,
        errors[0], errors[1], errors[2], float(errors[3]), np.hypot(errors[4], scatter),
        reach=_reach(fit, records),
        predicted=predicted,
        noise=records.noise,
        misfit=float(np.sqrt(power)),
        status=np.asarray(Status.OK if good else Status.POOR_FIT, np.int32),
        records=values, wavenumbers=records.wavenumbers, dt=dt, start=start,
        _sizes=(records.values.shape[1], taps.size),
        _window=np.array([fit.start, fit.taps]),
    )  # fmt: skip


def _wavelet(
    medium: Any, values: np.ndarray, noise: np.ndarray, dt: float, wavenumbers: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wavelet from the unfiltered records, its standard error in this medium, and the predicted records.

    It is a sine series over `span`, cut off where the coefficients sink into the noise.
    """
    samples, lead = values.shape[1], 128
    first, last = (int(end) for end in np.clip(span, [0, 2], [samples - 2, samples]))
    last = max(last, first + 2)
    velocity, thickness, ratio, depth = medium
    spike = np.eye(lead + 1)[lead]
    impulse = forward(velocity, thickness, ratio, depth, spike, dt, wavenumbers, samples=samples + lead)
    width = last - first
    terms = min(width, 400)
    sines = np.sin(np.pi * np.outer(np.arange(1, terms + 1), np.arange(1, width + 1)) / (width + 1))
    basis = np.pad(sines, ((0, 0), (first, samples - last)))
    design = signal.fftconvolve(basis[:, None, :last], impulse[None], axes=2)[..., lead : lead + samples]
    q, r = np.linalg.qr((design / noise[:, None]).reshape(terms, -1).T)
    coefficients = q.T @ (values / noise[:, None]).ravel()
    count = 1 + int(np.argmax(np.cumsum(coefficients**2 - 4)))
    inverse = np.linalg.inv(r[:count, :count])
    weights = inverse @ coefficients[:count]
    scatter = np.linalg.norm(inverse.T @ basis[:count], axis=0)
    return weights @ basis[:count], scatter, np.tensordot(weights, design[:count], 1)


def _warn_of_doubts(result: Inversion, kind: str | None, favoured: int) -> None:
    if kind == "coloured":
        warn("The residual looks like noise, but stronger than expected. The error bars use its level.")
    if kind == "small":
        warn("The residual is small but systematic. The error bars treat it as noise, and may be too narrow.")
    if favoured < result.velocity.size:
        warn(f"The records support only {favoured} layers; the other interfaces are not significant.")
    vague = np.flatnonzero(result.velocity_std > 0.1 * result.velocity) + 1
    if vague.size:
        warn(
            f"The speed is uncertain by more than 10 % in layer {', '.join(map(str, vague))}. "
            "A record at a larger wavenumber would settle it."
        )


def _failure(fitter: Fitter, fit: Trial, result: Inversion, favoured: int | None) -> str:
    front = fitter.front(fit)
    where = f" from t = {front * fitter.records.step:.4g}" if front < fitter.count else ""
    advice = (
        f"{favoured} layers do explain them."
        if favoured
        else "Check dt, the wavenumbers (radians per unit length) and that the records share one gain; "
        f"then raise {argument('effort')}, or state the {argument('noise')}."
    )
    return (
        f"The fit failed: the best medium of {result.velocity.size} layers does not explain the "
        f"records{where}, and leaves {result.misfit:.3g} times the noise. {advice}"
    )
