"""Well logs: from depth to two-way time, their low frequencies, and their synthetic seismograms."""

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import fft

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, argument, recorded, warn
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree
from jaxinv.core.results import short_repr
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.impedance import _wavelets
from jaxinv.impedance._wavelets import Wavelet, WaveletLike, synthetic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxinv.io.seismic.las import WellLog


@pytree
class TimeLog:
    """A well log at regular two-way times in s: impedance in kg/(m² s), and the depth of each sample in m."""

    time: np.ndarray
    impedance: np.ndarray
    depth: np.ndarray


@convenient
def log_to_time(
    depth: "WellLog | ArrayLike",
    velocity: ArrayLike | None = None,
    density: ArrayLike | None = None,
    dt: float | None = None,
    *,
    top_time: float | None = None,
) -> TimeLog:
    """Convert a well log to impedance in two-way time.

    Each sample, at a multiple of `dt`, averages ln Z over its interval.

    Args:
        depth: In m, in any order. Or a whole log from `io.read_las`, with `dt` given by name.
        velocity: In m/s. Gaps (NaN) are bridged in slowness; the log ends where the velocity does.
        density: In kg/m³, or None. Where it is NaN, Gardner's ``ρ ∝ v^¼`` is scaled to the rest.
        dt: The sampling interval in s.
        top_time: Two-way time of the shallowest velocity. By default that velocity holds up to depth 0.

    Returns:
        The impedance and the depth at each time.

    Example:
        >>> from jaxinv import impedance, io
        >>> log = impedance.log_to_time(io.read_las("examples/data/well.las"), dt=0.004)
        >>> round(float(log.time[1] - log.time[0]), 6)
        0.004
    """
    if dt is None or (velocity is None) != dataclasses.is_dataclass(depth):
        raise InputError("Call log_to_time(log, dt=...), or log_to_time(depth, velocity, density, dt).")
    if velocity is None:
        log = cast("WellLog", depth)
        return log_to_time(log.depth, log.velocity, log.density, dt, top_time=top_time)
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
    logarithm = np.log(_filled_density(depth, slowness, density) / slowness)

    # The first reading is often spoiled by the casing, so the median of the first 20 m stands for it.
    overburden = 2 * max(depth[0], 0) * np.median(slowness[depth <= depth[0] + 20])
    top = overburden if top_time is None else finite(top_time, argument("top_time"))
    time = top + np.concatenate([[0], np.cumsum(np.diff(depth) * (slowness[1:] + slowness[:-1]))])
    count = (time[-1] - time[0]) / dt
    if not 2 <= count <= 1e6:
        raise InputError(f"The log spans {count * dt:.3g} s, or {count:.3g} samples. Check dt and the units.")
    samples = dt * np.arange(np.ceil(time[0] / dt), np.floor(time[-1] / dt) + 1)
    edges = np.clip(np.append(samples - dt / 2, samples[-1] + dt / 2), time[0], time[-1])
    integral = np.concatenate([[0], np.cumsum(np.diff(time) * (logarithm[1:] + logarithm[:-1]) / 2)])
    mean = np.diff(np.interp(edges, time, integral)) / np.diff(edges)
    return TimeLog(samples, np.exp(mean), np.interp(samples, time, depth))


def _filled_density(depth: np.ndarray, slowness: np.ndarray, density: np.ndarray) -> np.ndarray:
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


def well_facts(log: "WellLog", timed: TimeLog) -> dict[str, Any]:
    """What summary.json says of a well."""
    spans = {"log_times": timed.time[[0, -1]], "log_depths": timed.depth[[0, -1]]}
    return {"well": log.well, "curves": log.curves, **spans}


def stated_wavelet(
    wavelet: WaveletLike | None, ricker: float | None, phase: float, dt: float
) -> Wavelet | None:
    """The wavelet that the caller gave, or None if it is to be estimated."""
    if ricker is not None and wavelet is not None:
        raise InputError(f"Give {argument('ricker')} or {argument('wavelet')}, not both.")
    if ricker is not None:
        return _wavelets.ricker(ricker, dt, phase=phase)
    if wavelet is None or isinstance(wavelet, str) and wavelet in ("statistical", "well"):
        return None
    if phase:
        raise InputError(f"{argument('phase')} is for a Ricker or statistical wavelet; this one has its own.")
    return _wavelets.as_wavelet(wavelet, dt)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Seismogram:
    """The synthetic trace of a well.

    Attributes:
        trace: From time zero to the end of the log, at the step `dt`.
        dt: The sampling interval in s.
        log: The well in two-way time. Its samples are the last ones of the trace.
        wavelet: The wavelet that was used.
        summary: The well, its curves and the choices, as in the command's summary.json.
        warnings: What the conversion to time warned of.
    """

    trace: np.ndarray
    dt: float
    log: TimeLog
    wavelet: Wavelet
    summary: dict[str, Any]
    warnings: tuple[str, ...] = ()
    __repr__ = short_repr

    def table(self) -> dict[str, np.ndarray]:
        """The columns of synthetic.csv: time in s, depth in m, impedance in kg/(m² s), and the trace."""
        log, trace = self.log, self.trace[-self.log.time.size :]
        return {"time": log.time.round(9), "depth": log.depth, "impedance": log.impedance, "trace": trace}

    def plot(self) -> "Figure":
        """Depth, impedance and the trace against two-way time."""
        from jaxinv.impedance import _report

        return _report.log_figure(self.table())

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the log, the trace and the wavelet to `path`."""
        from jaxinv.impedance import _report

        _report.synthetic_report(path, self.table(), self.wavelet, self.summary, self.warnings)


@convenient
def seismogram(
    log: "WellLog",
    wavelet: WaveletLike | None = None,
    *,
    dt: float = 0.002,
    ricker: float | None = None,
    phase: float = 0.0,
    top_time: float | None = None,
    noise: float = 0.0,
    seed: int = 0,
) -> Seismogram:
    """The synthetic seismogram of a well log, as `jaxinv impedance` makes it.

    Args:
        log: From `io.read_las`.
        wavelet: As in `synthetic`. By default a Ricker wavelet.
        dt: The sampling interval in s.
        ricker: The peak frequency of that Ricker wavelet in Hz, by default 30.
        phase: Its phase in degrees.
        top_time: As in `log_to_time`.
        noise: The standard deviation of white noise to add.
        seed: Of that noise.

    Returns:
        The trace with the log in time. It has `plot`, `report` and `table`.

    Example:
        >>> from jaxinv import impedance, io
        >>> made = impedance.seismogram(io.read_las("examples/data/well.las"), ricker=25)
        >>> list(made.table())
        ['time', 'depth', 'impedance', 'trace']
    """
    dt = positive(dt, argument("dt"))
    stated = stated_wavelet(wavelet, 30.0 if wavelet is None and ricker is None else ricker, phase, dt)
    if stated is None:
        raise InputError(f"{argument('wavelet', wavelet)} needs traces. For a log, state the wavelet.")
    well = log_to_time(log, dt=dt, top_time=top_time)
    if well.time[0] < 0:
        raise InputError(f"{argument('top_time')} must not be negative.")
    time = dt * np.arange(round(well.time[-1] / dt) + 1)
    trace = np.asarray(synthetic(np.interp(time, well.time, well.impedance), stated, dt=dt))
    level = positive(noise, argument("noise"), zero=True)
    trace += level * np.random.default_rng(abs(seed)).standard_normal(trace.size)
    summary = {**well_facts(log, well), "dt": dt, "samples": trace.size, "noise": level, "seed": seed}
    return Seismogram(trace, dt, well, stated, summary, tuple(recorded()))
