"""Turns a shot gather into records at horizontal wavenumbers."""

import numpy as np
from scipy import interpolate, special

from jaxinv.core.checks import finite, one_of, positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient
from jaxinv.core.types import ArrayLike

_FRACTIONS = np.array([0.0, 0.25, 0.5])  # of the dominant ω / c₁


@convenient
def transform_gather(
    gather: ArrayLike,
    offsets: ArrayLike,
    dt: float,
    *,
    wavenumbers: ArrayLike | None = None,
    source: str = "point",
) -> tuple[np.ndarray, np.ndarray]:
    """The records and wavenumbers that `invert` takes, from the traces of one shot.

    For a point source this is the Hankel transform ``2π ∫ u J₀(λr) r dr``; for a line source, as in a 2-D
    simulation, it is ``∫ u cos(λx) dx`` over both sides. The traces must have true relative amplitudes, start
    near the source and be less than half a wavelength apart. The records end when the wave leaves the spread.

    Args:
        gather: (traces, samples) surface records from t = 0. Dead traces are left out with a warning.
        offsets: (traces,) distances from the source, signed or not, in any order and at any spacing.
        dt: The sampling interval.
        wavenumbers: In radians per unit length. By default three, from the gather's frequency and speed.
        source: "point" or "line".

    Returns:
        The (j, samples) records, and their j wavenumbers.
    """
    traces, distance = finite(gather, "gather", ndim=2), np.abs(finite(offsets, "offsets", ndim=1))
    dt = positive(dt, "dt")
    one_of(source, ("point", "line"), "source")
    if distance.size != len(traces):
        raise InputError(f"The gather has {len(traces)} traces, but there are {distance.size} offsets.")
    live = np.ptp(traces, axis=1) > 0
    if np.unique(distance[live]).size < 8:
        raise InputError("The gather needs live traces at 8 or more different offsets.")
    # Silence beyond the farthest live trace is data: the wave has not come that far.
    dead = ~live & (distance <= distance[live].max())
    if dead.any():
        warn(f"Left out {dead.sum()} dead trace(s), the first at offset {distance[dead][0]:g}.")
    distance, traces = _fold(distance[~dead], traces[~dead])
    speed, frequency, samples = _direct_wave(distance, traces, dt)
    if samples < traces.shape[1]:
        warn(f"The wave leaves the spread at t = {samples * dt:.4g}, so the records end there.")
    gap = max(np.diff(distance).max(), distance[0])
    if gap > np.pi * speed / frequency:
        warn(f"A gap of {gap:g} in the offsets is over half a wavelength, so the records are inaccurate.")
    chosen = _FRACTIONS * frequency / speed if wavenumbers is None else wavenumbers
    numbers = finite(np.atleast_1d(chosen), "wavenumbers", ndim=1)
    return _weights(distance, numbers, source) @ traces[:, :samples], numbers


def _fold(distance: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort by distance, and average traces that nearly coincide, like the two sides of a split spread."""
    order = np.argsort(distance)
    distance, traces = distance[order], traces[order]
    gaps = np.diff(distance, prepend=-np.inf)
    starts = np.flatnonzero(gaps > 0.05 * distance[-1] / distance.size)
    counts = np.diff(starts, append=distance.size)
    return np.add.reduceat(distance, starts) / counts, np.add.reduceat(traces, starts) / counts[:, None]


def _direct_wave(distance: np.ndarray, traces: np.ndarray, dt: float) -> tuple[float, float, int]:
    """The direct wave's speed, the dominant angular frequency, and the samples before the wave leaves."""
    size = np.abs(traces)
    picks = np.argmax(size > 0.5 * size.max(axis=1, keepdims=True), axis=1) * dt
    power = np.abs(np.fft.rfft(traces[:4])).mean(axis=0) ** 4
    frequency = 2 * np.pi * (power @ np.fft.rfftfreq(traces.shape[1], dt)) / power.sum()
    lag = picks - picks[0]
    moved = np.flatnonzero(lag > 2 * np.pi / frequency)[:12]
    if not moved.size or not frequency > 0:
        raise InputError("The arrivals do not move out with offset. Is this one shot, before NMO?")
    speed = float(np.median(distance[moved] / lag[moved]))
    edge = np.abs(traces[-1])
    noise = 1.4826 * np.median(edge[: max(int(picks[0] / dt), 16)])
    loud = edge > max(6 * noise, 1e-3 * np.median(size.max(axis=1)))
    return speed, float(frequency), int(np.argmax(loud)) if loud.any() else traces.shape[1]


def _weights(distance: np.ndarray, wavenumbers: np.ndarray, source: str) -> np.ndarray:
    """Quadrature weights: the integrals of the even cubic spline through the traces."""
    mirrored = distance[distance > 0.01 * distance[1]][::-1]
    nodes = np.concatenate([-mirrored, distance])
    owner = np.concatenate([np.arange(distance.size)[::-1][: mirrored.size], np.arange(distance.size)])
    spline = interpolate.make_interp_spline(nodes, np.eye(distance.size)[owner], k=3)
    edges = np.union1d(0.0, distance)
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    r, weights = (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()
    phase = np.outer(wavenumbers, r)
    kernel = 2 * np.cos(phase) if source == "line" else 2 * np.pi * r * special.j0(phase)
    basis = interpolate.BSpline.design_matrix(r, spline.t, 3)
    return (basis.T @ (kernel * weights).T).T @ spline.c
