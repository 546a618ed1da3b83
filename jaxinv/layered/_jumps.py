"""The travelling-wave expansion: the jumps of F, F_t and F_tt for an impulsive source (Romanov, 2007, §2).

A wave is a delay and three coefficients of a series in 1/s. Passing a layer or an interface multiplies the
series, and the coefficients that reach the surface are the jumps of the record and of two derivatives.
"""

import heapq
import itertools
from typing import Any

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree
from jaxinv.core.types import ArrayLike
from jaxinv.layered._medium import check_medium, contrast

COINCIDENT = 1e-11  # arrivals closer than this fraction of the duration are one arrival
_MOST_WAVES = 2_000_000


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
) -> tuple[np.ndarray, np.ndarray]:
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
