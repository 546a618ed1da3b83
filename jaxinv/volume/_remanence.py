"""The remanent part of a model of vectors."""

import numpy as np

_BODY = 0.1  # the least amplitude in a body, as a share of the peak


def least_remanence(magnetization: np.ndarray, volumes: np.ndarray, main: np.ndarray) -> np.ndarray:
    """The part of each cell's vector that no positive susceptibility induces along the unit vector `main`.

    The vectors fan out even in a body without remanence. So each cell takes the direction of the net moment of the
    nearest body, which is a connected group of strong cells.
    """
    from scipy import ndimage

    size = np.linalg.norm(magnetization, axis=0)
    if not size.any():
        return np.zeros_like(magnetization)
    labels = ndimage.label(size >= _BODY * size.max())[0]
    labels = labels[
        tuple(ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True))
    ]
    moments = np.array([np.bincount(labels.ravel(), (part * volumes).ravel()) for part in magnetization])
    directions = moments / np.maximum(np.linalg.norm(moments, axis=0), 1e-300)
    return size * (directions - np.outer(main, np.maximum(main @ directions, 0)))[:, labels]
