"""L-BFGS for objectives that cannot be traced. `jaxinv.minimize.lbfgs` is the compiled form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax

    direction = optax.scale_by_lbfgs(memory_size=20)
    return jax.jit(direction.init), jax.jit(direction.update)


def host_lbfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int, gain: float
) -> np.ndarray:
    """Minimize from zero, with backtracking, until three steps together lower the objective by less than `gain`.

    `objective` returns the value and the gradient. The `size` unknowns should be of order 1.
    """
    init, update = _lbfgs()
    x = np.zeros(size)
    state, (value, gradient), gains = init(x), objective(x), [np.inf] * 3
    for _ in range(150):
        direction, state = update(gradient, state, x)
        move = -np.asarray(direction) / max(np.abs(direction).max() / 1.5, 1)
        if not move @ gradient < 0:
            state, move = init(x), -gradient / (np.abs(gradient).max() or 1)
        for _ in range(8):
            lower, slope = objective(x + move)
            if lower <= value + 1e-4 * move @ gradient and np.isfinite(slope).all():
                break
            move /= 3
        else:
            break
        gains.append(value - lower)
        x, value, gradient = x + move, lower, slope
        if sum(gains[-3:]) < gain:
            break
    return x
