"""L-BFGS for objectives that cannot be traced. `jaxinv.minimize.lbfgs` is the compiled form."""

from collections.abc import Callable

import numpy as np

_MEMORY = 20
_PATIENCE = 8  # times the gain of the last three steps, which is the most that can still be hoped for


def _direction(gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The inverse Hessian times the gradient, from `pairs` of a step and the gradient's change (Nocedal, 1980)."""
    if not pairs:
        return gradient / max(np.linalg.norm(gradient), 1)
    result, shares = gradient.copy(), []
    for step, change in reversed(pairs):
        shares.append(step @ result / (step @ change))
        result -= shares[-1] * change
    step, change = pairs[-1]
    result *= step @ change / (change @ change)
    for (step, change), share in zip(pairs, reversed(shares)):
        result += (share - change @ result / (step @ change)) * step
    return result


def host_lbfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int, gain: float, goal: float = np.inf
) -> np.ndarray:
    """Minimize from zero, with backtracking, until three steps together lower the objective by less than `gain`.

    `objective` returns the value and the gradient. The `size` unknowns should be of order 1. It gives up
    early if, at its pace, a `goal` for the value is out of reach.
    """
    x = np.zeros(size)
    (value, gradient), gains = objective(x), [np.inf] * 3
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(150):
        direction = _direction(gradient, pairs)
        move = -direction / max(np.abs(direction).max() / 1.5, 1)
        if restart := not move @ gradient < 0:
            move = -gradient / (np.abs(gradient).max() or 1)
        for _ in range(8):
            lower, slope = objective(x + move)
            if lower <= value + 1e-4 * move @ gradient and np.isfinite(slope).all():
                break
            move /= 3
        else:
            break
        if restart or move @ (slope - gradient):
            pairs = [] if restart else [*pairs, (move, slope - gradient)][-_MEMORY:]
        gains.append(value - lower)
        x, value, gradient = x + move, lower, slope
        if sum(gains[-3:]) < max(gain, (value - goal) / _PATIENCE):
            break
    return x
