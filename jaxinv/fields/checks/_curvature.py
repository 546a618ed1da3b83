"""Whether the two curvature channels of a gradiometer belong to one field. Their signs differ among vendors."""

import numpy as np

from jaxinv.core.errors import InputError, argument

_CELLS, _FEWEST, _NEIGHBOURS = 3000, 100, 16


def check_signs(east: np.ndarray, north: np.ndarray, g_en: np.ndarray, g_uv: np.ndarray) -> None:
    """Refuse channels that contradict each other: any potential has (∂n² - ∂e²) g_en / 2 = ∂e ∂n g_uv."""
    from scipy.spatial import cKDTree

    known = np.isfinite(g_en + g_uv)
    columns = np.array([east, north, g_en, g_uv])[:, known]
    if known.sum() < _FEWEST or not (side := np.sqrt(np.ptp(columns[:2], axis=1).prod() / _CELLS)) > 0:
        return
    # Means in cells, so that the neighbours of a reading are not all on its own line.
    cell = np.unique(np.floor(columns[0] / side) + 1j * np.floor(columns[1] / side), return_inverse=True)[1]
    means = np.array([np.bincount(cell, column) / np.bincount(cell) for column in columns]).T
    if len(means) < _FEWEST:
        return
    distance, beside = cKDTree(means[:, :2]).query(means[:, :2], _NEIGHBOURS)
    x, y = np.moveaxis((means[beside, :2] - means[:, None, :2]) / distance[:, -1:, None], -1, 0)
    terms = np.stack([x * x, y * y, x * y, x, y, np.ones(x.shape)], axis=-1)
    quadratic = np.linalg.pinv(terms, 1e-2) @ means[beside, 2:]
    left, right = quadratic[:, 1, 0] - quadratic[:, 0, 0], quadratic[:, 2, 1]
    # Noise agrees in sign half of the time, and each patch shares its stations with several others.
    if np.mean(left * right < 0) > 0.6 + 1.5 / np.sqrt(len(means)) and left @ right < 0:
        remedy = argument("negate it, or pass gradients='end' to read_survey", flag="pass --axes end")
        raise InputError(
            "g_uv and g_en contradict each other, as if one had the wrong sign. g_uv is (g_nn - g_ee) / 2; if the "
            f"file's is (g_ee - g_nn) / 2, {remedy}. Otherwise, check that easting and northing are not swapped."
        )
