"""Fills the holes of a grid with the surface of least curvature, so that it can go through an FFT."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg, spsolve

_DIRECT = 10_000  # unknowns up to which the system is factored
_BAND = 8  # cells from the data that each level solves for; the coarser levels supply the rest


def fill(grid: np.ndarray, steps: np.ndarray, tension: float | None = None) -> np.ndarray:
    """Replace every NaN. A little `tension` keeps the surface from running away across a wide gap."""
    holes = np.isnan(grid)
    if not holes.any():
        return grid
    steps = np.abs(steps) / np.abs(steps).min()
    tension = (10 / max(grid.shape)) ** 2 if tension is None else tension
    if holes.sum() <= _DIRECT:
        return _relax(np.where(holes, np.nanmean(grid), grid), holes, steps, tension)
    # Every second node, with the nearest datum standing in for a missing one in the cell next to it.
    distance, nearest = ndimage.distance_transform_edt(holes, return_indices=True)
    coarse = np.where(distance < 1.5, grid[tuple(nearest)], np.nan)[::2, ::2]
    coarse = fill(coarse, steps, 4 * tension)
    guess = ndimage.affine_transform(coarse, np.array([0.5, 0.5]), output_shape=grid.shape, mode="nearest")
    return _relax(np.where(holes, guess, grid), holes & (distance <= _BAND), steps, tension)


def _relax(grid: np.ndarray, free: np.ndarray, steps: np.ndarray, tension: float) -> np.ndarray:
    """Minimize the thin-plate energy over the `free` cells. Only the stencils that touch one are formed."""
    count = int(free.sum())
    number = np.full(grid.shape, -1, np.int32)
    number[free] = np.arange(count)
    a, b = 1 / steps
    stencils = [
        np.array([[1], [-2], [1]]) * a * a,
        np.array([[1, -2, 1]]) * b * b,
        np.array([[1, -1], [-1, 1]]) * a * b * 2**0.5,
        np.array([[1], [-1]]) * a * tension**0.5,
        np.array([[1, -1]]) * b * tension**0.5,
    ]
    matrix, push = sparse.csr_array((count, count)), np.zeros(count)
    for stencil in stencils:
        rows, columns = np.subtract(grid.shape, stencil.shape) + 1
        windows = [np.s_[i : i + rows, j : j + columns] for i, j in np.ndindex(stencil.shape)]
        touched = np.logical_or.reduce([free[window] for window in windows])
        unknown = np.stack([number[window][touched] for window in windows], -1)
        value = np.stack([grid[window][touched] for window in windows], -1) @ stencil.ravel()
        row, tap = np.nonzero(unknown >= 0)
        part = sparse.csr_array((stencil.ravel()[tap], (row, unknown[row, tap])), (value.size, count))
        matrix, push = matrix + part.T @ part, push - part.T @ value
    result = grid.copy()
    result[free] += spsolve(matrix.tocsc(), push) if count <= _DIRECT else cg(matrix, push, maxiter=400)[0]
    return result
