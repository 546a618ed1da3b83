"""The greatest values of linear functions over the weights w >= 0 that fit data almost as well as the best ones."""

import numpy as np
from scipy.optimize import nnls

_RIDGE = 1e-14  # keeps the normal equations of nearly equal columns solvable


def nonnegative_fit(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Non-negative least squares, with the columns scaled alike."""
    scale = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return nnls(matrix / scale, data, maxiter=100 * scale.size)[0] / scale


def extremes(matrix: np.ndarray, data: np.ndarray, excess: np.ndarray, objectives: np.ndarray) -> np.ndarray:
    """For each row c of `objectives`, the w >= 0 that maximizes c·w with |matrix w - data|² at most its `excess`
    above its least value. The matrix must have full column rank.

    The minimizer of |matrix w - data|² / 2 - λ c·w is piecewise linear in λ (the homotopy method of Osborne,
    Presnell and Turlach 2000). All the paths start from the best fit, and advance together by one piece a step.
    """
    scale = np.linalg.norm(matrix, axis=0)
    matrix, c = matrix / scale, objectives / scale
    c = c / np.maximum(np.abs(c).max(1, keepdims=True), 1e-300)
    best, size = nonnegative_fit(matrix, data), scale.size
    gram = np.pad(matrix.T @ matrix + _RIDGE * np.eye(size), (0, size))
    gram[size:, size:] = np.eye(size)  # pads the sets of free weights to one size
    count = len(c)
    free = np.tile(best > 0, (count, 1))
    # A free weight, or else the multiplier of its bound. Either must stay positive along a piece.
    state = np.where(free, best, np.maximum(matrix.T @ (matrix @ best - data), 0))
    result, rows = np.empty_like(c), np.arange(count)
    weight, left, last = np.zeros(count), np.array(excess, float), np.full(count, -1)
    for _ in range(20 * size):
        each = np.arange(rows.size)
        rate = _direction(gram, free, c)
        gain = np.maximum((rate * c).sum(1), 0)  # the misfit grows by gain · d(λ²)
        rate = np.where(free, rate, rate @ gram[:size, :size] - c)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(rate < 0, np.maximum(state, 0) / -rate, np.inf)
            room[each[last >= 0], last[last >= 0]] = np.inf  # rounding must not undo the last change
            to_limit = np.sqrt(weight**2 + left / gain) - weight
        last = room.argmin(1)
        done = ~(room[each, last] < to_limit)
        step = np.nan_to_num(np.minimum(room[each, last], to_limit), posinf=0)
        state += step[:, None] * rate
        left, weight = np.maximum(left - gain * step * (2 * weight + step), 0), weight + step
        result[rows] = np.where(free, np.maximum(state, 0), 0)
        state[each, last], free[each, last] = 0, ~free[each, last]
        if done.all():
            break
        rows, free, state, c, weight, left, last = (
            v[~done] for v in (rows, free, state, c, weight, left, last)
        )
    return result / scale


def _direction(gram: np.ndarray, free: np.ndarray, c: np.ndarray) -> np.ndarray:
    """dw/dλ of each path, which is zero but for its free weights."""
    count, size = free.shape
    path, index = np.nonzero(free)
    sizes = free.sum(1)
    slot = np.arange(path.size) - (np.cumsum(sizes) - sizes)[path]
    chosen = np.tile(size + np.arange(max(sizes.max(), 1)), (count, 1))
    right, rate = np.zeros(chosen.shape), np.zeros(free.shape)
    chosen[path, slot], right[path, slot] = index, c[path, index]
    blocks = gram.ravel().take(chosen[:, :, None] * len(gram) + chosen[:, None])
    rate[path, index] = np.linalg.solve(blocks, right[..., None])[path, slot, 0]
    return rate
