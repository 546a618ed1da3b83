"""Romanov's (2007) exact method: the jumps of F, F_t and F_tt (§2), and the layers and pulse from them (§3).

A wave is a delay and three coefficients of a series in 1/s. Passing a layer or an interface multiplies the
series, and the coefficients that reach the surface are the jumps of the record and of two derivatives.
"""

import heapq
import itertools
from typing import Any

import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, SolveError
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.layered._forward import check_medium, contrast, transfer
from jaxinv.layered._records import check_squares
from jaxinv.layered._result import Stripped

COINCIDENT = 1e-11  # arrivals closer than this fraction of the duration are one arrival
_MOST_WAVES = 2_000_000
_Arrivals = tuple[np.ndarray, np.ndarray]  # times and jumps


@pytree
class Jumps:
    """The discontinuities of records on (0, `duration`).

    ``values[i, j]`` holds the jumps of F, F_t and F_tt at ``times[i]`` for ``wavenumbers[j]``.
    """

    times: np.ndarray
    values: np.ndarray
    wavenumbers: np.ndarray
    duration: float


@convenient
def jumps(
    velocity: ArrayLike,
    thickness: ArrayLike,
    ratio: ArrayLike,
    source_depth: float,
    wavenumbers: ArrayLike,
    duration: float,
    *,
    pulse: ArrayLike = (1.0, 0.0, 0.0),
) -> Jumps:
    """The exact jumps of the surface records when the source is ``f = b δ(t) + f̂(t)``.

    This is the travelling-wave expansion of Romanov (2007, §2). Waves that arrive together are merged, so the
    cost grows as a power of the duration and not exponentially. Any consistent units will do.

    Args:
        velocity: (n,) speeds from the top down.
        thickness: (n - 1,) thicknesses.
        ratio: (n - 1,) ratios of a, as in `forward`.
        source_depth: Inside the first layer.
        wavenumbers: In radians per unit length.
        duration: The length of the records.
        pulse: ``(b, f̂(0), f̂'(0))``. The rest of a continuously differentiable f̂ adds no jump.

    Returns:
        The times of the arrivals, and the jumps of each record and of its first two derivatives.
    """
    c, h = finite(velocity, "velocity", ndim=1), finite(thickness, "thickness", ndim=1)
    a = finite(ratio, "ratio", ndim=1)
    check_medium(c, h, a, source_depth)
    numbers = finite(np.atleast_1d(wavenumbers), "wavenumbers", ndim=1)
    onset = finite(pulse, "pulse", ndim=1)
    if onset.size != 3 or not 0 < duration < np.inf:
        raise InputError("pulse must be the three numbers b, f̂(0), f̂'(0), and duration must be positive.")
    d = contrast(c, a)
    squares, eta = np.outer(c**2, numbers**2), (d - 1) / (d + 1)
    times, values = expand(squares, h / c[:-1], eta, source_depth / c[0], c[0] * onset, duration)
    return Jumps(times, values, numbers, float(duration))


def series(first: Any, second: Any, third: Any) -> np.ndarray:
    """The matrices that multiply a series in 1/s by ``first + second / s + third / s²``."""
    first, second, third = np.broadcast_arrays(first, second, third)
    zero = np.zeros(first.shape)
    rows = [[first, zero, zero], [second, first, zero], [third, second, first]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def passage(square: np.ndarray, delay: float) -> np.ndarray:
    """Travel for `delay` in a layer where λ²c² is `square`."""
    return series(1.0, -square * delay / 2, (square * delay) ** 2 / 8)


def reflection(eta: float, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Reflection of a wave that comes from above. Transmission is the identity plus this."""
    return series(eta, 0.0, (1 - eta**2) * (above - below) / 4)


def emitted(square: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """Each of the two waves that leave the source, doubled as the free surface records it."""
    return series(-1.0, 0.0, square / 2) @ pulse[:, None]


def expand(
    squares: np.ndarray, delay: np.ndarray, eta: np.ndarray, source: float, pulse: np.ndarray, duration: float
) -> _Arrivals:
    """Arrival times and jumps. `squares` is λ²c² by layer and wavenumber; `pulse` describes g = c₁f."""
    depth = np.concatenate([[0.0], np.cumsum(delay)])
    cross = [passage(square, time) for square, time in zip(squares, delay)]
    mirror = [reflection(*terms) for terms in zip(eta, squares, squares[1:])]
    queue: list[tuple[float, int, int, bool, np.ndarray]] = []
    order = itertools.count()

    def send(time: float, boundary: int, downward: bool, wave: np.ndarray) -> None:
        if time + depth[boundary] < duration and wave.any():
            heapq.heappush(queue, (time, next(order), boundary, downward, wave))

    start = emitted(squares[0], pulse)
    send(source, 0, False, passage(squares[0], source) @ start)
    if delay.size:
        send(delay[0] - source, 1, True, passage(squares[0], delay[0] - source) @ start)
    times, values = [], []
    while queue:
        now, serial = queue[0][:2]
        if serial > _MOST_WAVES:
            raise InputError(f"More than {_MOST_WAVES:,} waves travel within the duration. Shorten it.")
        meeting: dict[int, list[Any]] = {}  # for each boundary, what comes from below and from above
        while queue and queue[0][0] <= now + COINCIDENT * duration:
            _, _, boundary, downward, wave = heapq.heappop(queue)
            pair = meeting.setdefault(boundary, [0.0, 0.0])
            pair[downward] = pair[downward] + wave
        for k, (rising, falling) in meeting.items():
            scattered = 0.0
            if k == 0:
                times.append(now)
                values.append(rising[..., 0])
                falling = rising
            else:
                scattered = mirror[k - 1] @ (falling - rising)
                send(now + delay[k - 1], k - 1, False, cross[k - 1] @ (rising + scattered))
            if k < delay.size:
                send(now + delay[k], k + 1, True, cross[k] @ (falling + scattered))
    return np.array(times), np.reshape(values, (len(times), squares.shape[1], 3))


@convenient
def strip(jumps: Jumps, *, top_velocity: float | None = None, tolerance: float = 1e-7) -> Stripped:
    """Find the layers, one interface at a time, from exact jumps of the records.

    This is the layer stripping of Romanov (2007, §3).
    The earliest jump that the layers found so far do not explain is the reflection from the next interface.
    An interface with no first-order reflection (η = 0) is found from the jump of F_tt alone.

    Args:
        jumps: Jumps at two or more values of λ², or at one λ ≠ 0 if `top_velocity` is given.
        top_velocity: The speed of the first layer, if it is known.
        tolerance: Relative accuracy of the jumps. Smaller differences count as explained.

    Returns:
        The medium, and the first terms of the pulse.

    Example:
        >>> from jaxinv import layered
        >>> jumps = layered.jumps([1.0, 1.5, 1.2], [1.0, 0.9], [2.0, 0.8], 0.3, [0.4, 1.1], 5.0)
        >>> layered.strip(jumps).velocity.round(6).tolist()
        [1.0, 1.5, 1.2]
    """
    times, values, numbers = _checked(jumps, top_velocity)
    lam2, source, duration = numbers**2, times[0], jumps.duration
    b = -values[0, :, 0].mean()
    if top_velocity is None:
        slope = np.polyfit(lam2 / lam2.max(), values[0, :, 1], 1)[0] / lam2.max()
        top_velocity = _speed(2 * slope / (b * source), source)
    speeds = [top_velocity]
    delay: list[float] = []
    eta: list[float] = []
    top = lam2 * top_velocity**2
    direct = passage(top, source) @ series(-1.0, 0.0, top / 2)
    pulse = np.linalg.solve(direct, values[0, :, :, None]).mean(axis=0)[:, 0]
    # `probe` is what a perfect mirror at the one-way time `depth` would send to the surface.
    probe, depth = passage(top, source) @ emitted(top, pulse), source
    while True:
        squares = np.outer(np.square(speeds), lam2)
        known = expand(squares, np.array(delay), np.array(eta), source, pulse, duration)
        rate = np.sqrt(squares.max()) + squares.max() * duration / 2
        rate += abs(pulse[1] / b) + abs(pulse[2] / b) ** 0.5
        floor = tolerance * abs(b) * rate ** np.arange(3)
        found = _first_unexplained((times, values), known, floor, duration)
        if found is None:
            break
        time, jump = found
        base = (time + source) / 2
        if base <= depth * (1 + 1e-9):
            raise _inconsistent(time)
        probe = passage(squares[-1], 2 * (base - depth)) @ probe
        local = np.linalg.solve(series(*probe[..., 0].T), jump[..., None])[..., 0]
        first = local[:, 0].mean()
        if abs(first) >= 1:
            raise _inconsistent(time)
        change = 4 * (local[:, 2] @ lam2) / (lam2 @ lam2) / (1 - first**2)
        speeds.append(_speed(speeds[-1] ** 2 - change, time))
        delay.append(base - sum(delay))
        eta.append(first)
        mirror = reflection(first, squares[-1], lam2 * speeds[-1] ** 2)
        probe, depth = probe - mirror @ mirror @ probe, base
    c, e = np.array(speeds), np.array(eta)
    thickness = c[:-1] * delay
    reach = thickness.sum() + c[-1] * ((duration + source) / 2 - sum(delay))
    ratio = c[1:] / c[:-1] * (1 - e) / (1 + e)
    return Stripped(c, thickness, ratio, c[0] * source, pulse / c[0], reach, np.asarray(Status.OK, np.int32))


def _checked(jumps: Jumps, top_velocity: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, values = finite(jumps.times, "times", ndim=1), finite(jumps.values, "values", ndim=3)
    numbers = finite(jumps.wavenumbers, "wavenumbers", ndim=1)
    if values.shape != (times.size, numbers.size, 3):
        raise InputError(f"values must have the shape {(times.size, numbers.size, 3)}, not {values.shape}.")
    if times.size == 0:
        raise InputError("The record is too short: it ends before the direct wave arrives.")
    if times.max() >= jumps.duration:
        raise InputError("Every jump must lie before the end of the record, `duration`.")
    order = np.argsort(times)
    times, values = times[order], values[order]
    if not values[0, :, 0].all():
        raise InputError("The first jump of F is zero: a record is dead, or the source has no δ part.")
    if top_velocity is None:
        check_squares(numbers, " One λ ≠ 0 is enough if you give top_velocity.")
        if times[0] <= 0:
            raise InputError("A source at the surface does not reveal the first speed. Give top_velocity.")
    elif not 0 < top_velocity < np.inf or not numbers.any():
        raise InputError("top_velocity must be positive, and one wavenumber must differ from zero.")
    return times, values, numbers


def _first_unexplained(data: _Arrivals, known: _Arrivals, floor: np.ndarray, duration: float) -> Any:
    """The time and size of the earliest jump by which the data differ from the known layers', or None."""
    times = np.concatenate([data[0], known[0]])
    order = np.argsort(times, kind="stable")
    times, values = times[order], np.concatenate([data[1], -known[1]])[order]
    near = 100 * COINCIDENT * duration
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > near)
    left = np.add.reduceat(values, starts)
    large = (np.abs(left) > floor).any(axis=(1, 2)) & (times[starts] < duration - near)
    return (times[starts][large][0], left[large][0]) if large.any() else None


def _speed(square: float, time: float) -> float:
    if not square > 0:
        raise _inconsistent(time)
    return float(np.sqrt(square))


def _inconsistent(time: float) -> SolveError:
    return SolveError(
        f"No layered medium has the jumps given at t = {time:g}. Raise `tolerance` to their accuracy, "
        "or use `invert` for sampled, noisy records."
    )


@convenient
def recover_pulse(record: ArrayLike, dt: float, wavenumber: float, medium: Stripped) -> np.ndarray:
    """The regular part f̂ of the source ``f = b δ + f̂``, from one sampled record and its stripped medium.

    Args:
        record: From t = 0. A sample on a jump holds the value after it.
        dt: The sampling interval.
        wavenumber: That of the record, in radians per unit length.
        medium: From `strip`.

    Returns:
        f̂ at the step `dt` from t = 0. It is shorter than the record by the direct wave's travel time.
    """
    record, dt = finite(record, "record", ndim=1), positive(dt, "dt")
    count = record.size - int(np.ceil(medium.source_depth / medium.velocity[0] / dt))
    if count < 16:
        raise InputError("The record is too short: it needs 16 samples after the direct wave.")
    layers = medium.velocity, medium.thickness, medium.ratio, medium.source_depth
    time, size = dt * np.arange(record.size), 4 * record.size
    known = jumps(*layers, wavenumber, time[-1] + dt, pulse=medium.pulse)
    damping = 16 / (size * dt)
    s = damping + 2j * np.pi * np.fft.rfftfreq(size, dt)

    # The jumps are transformed exactly, as decaying polynomials. What is left suits the FFT: it is C².
    decay = 10 / time[-1]
    smooth, spectrum = record.copy(), np.zeros(s.shape, complex)
    for start, (a, b, c) in zip(known.times, known.values[:, 0]):
        b, c = b + decay * a, c + 2 * decay * b + decay**2 * a
        lag = time[time >= start - 1e-9 * dt] - start
        smooth[record.size - lag.size :] -= (a + b * lag + c * lag**2 / 2) * np.exp(-decay * lag)
        spectrum += np.exp(-s * start) * (a + (b + c / (s + decay)) / (s + decay)) / (s + decay)
    # Continue it past the end with the same value, slope and curvature, so that the end does not ring.
    lag = np.arange(1, 200)
    tail = np.polyval(np.polyfit(np.arange(-3, 1), smooth[-4:], 3), lag) * np.exp(-((lag / 30) ** 4))
    smooth = np.concatenate([smooth, tail])[:size]
    spectrum += dt * np.fft.rfft(smooth * np.exp(-damping * dt * np.arange(smooth.size)), size)

    pulse = spectrum / np.asarray(transfer(s, known.wavenumbers, *layers))[0]
    b, value, slope = medium.pulse
    slope = slope + decay * value
    pulse -= b + (value + slope / (s + decay)) / (s + decay)
    pulse *= 1 - np.sin(np.linspace(0, np.pi / 2, s.size)) ** 4
    time = time[:count]
    rest = np.fft.irfft(pulse, size)[:count] * np.exp(damping * time) / dt
    return rest + (value + slope * time) * np.exp(-decay * time)
