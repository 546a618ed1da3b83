"""A preconditioner for stations that fill a grid, whose covariance the cosine transform nearly diagonalizes."""

import functools
from collections.abc import Callable

import numpy as np

from jaxinv.volume._mesh import _grid_step

_FILLED = 0.8  # the least share of the nodes that have a station
_ROUNDS, _PROBES = 3, 2

Preconditioner = Callable[[np.ndarray, float], np.ndarray]
"""Roughly ``(K + α)⁻¹`` times the vectors along the last axis."""


def cosine_preconditioner(
    covariance: Callable[[np.ndarray], np.ndarray], stations: np.ndarray, rows: np.ndarray
) -> Preconditioner | None:
    """That of a covariance in units of sigma, if the stations allow one. `rows` is 1 / sigma.

    Its first call takes a few products with the covariance.
    """
    east, north = (_grid_step(axis) for axis in stations[:2])
    if east is None or north is None:
        return None
    column, row = (np.round((at - at.min()) / step).astype(int) for at, step in zip(stations, (east, north)))
    shape = row.max() + 1, column.max() + 1
    if len(np.unique(row * shape[1] + column)) < max(len(rows), _FILLED * shape[0] * shape[1]):
        return None
    from scipy.fft import dctn, idctn

    def to_waves(values: np.ndarray) -> np.ndarray:
        grids = np.zeros((*values.shape[:-1], *shape))
        grids[..., row, column] = values / rows
        return dctn(grids, axes=(-2, -1), norm="ortho")

    def from_waves(waves: np.ndarray) -> np.ndarray:
        return idctn(waves, axes=(-2, -1), norm="ortho")[..., row, column] / rows

    @functools.cache
    def gains() -> np.ndarray:
        # The norm of each wave's row of the matrix, which random probes measure. Repeating that on the scaled matrix
        # sets apart the short waves, whose rows are at first all leakage from the long ones.
        random, scale = np.random.default_rng(0), np.ones(shape)
        for _ in range(_ROUNDS):
            probes = from_waves(scale * random.choice([-1.0, 1.0], (_PROBES, *shape)))
            power = np.pad(
                np.mean((scale * to_waves(np.array(list(map(covariance, probes))))) ** 2, axis=0), 1, "edge"
            )
            scale = (
                scale
                * np.lib.stride_tricks.sliding_window_view(power + 1e-300, (3, 3)).mean(axis=(2, 3)) ** -0.25
            )
        return scale**-2

    # Where sigma varies, each station blends the filters of the two nearest of a few values, a factor 3 apart.
    places = np.log(rows.max() / rows) / np.log(3)
    steps = np.arange(np.ceil(places.max()) + 1)
    blend, variances = np.maximum(1 - np.abs(places - steps[:, None]), 0), (3**steps / rows.max()) ** 2

    def precondition(vectors: np.ndarray, alpha: float) -> np.ndarray:
        filters = (gains() + alpha * variances[:, None, None]) ** -0.5
        waves = (filters * to_waves(blend * vectors[..., None, :])).sum(axis=-3, keepdims=True)
        return (blend * from_waves(filters * waves)).sum(axis=-2)

    return precondition
