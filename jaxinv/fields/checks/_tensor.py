"""Whether the gradients of a survey belong to one field. Their axes and signs differ among vendors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.fields.derived._quantities import operator

_NODES, _FEWEST = 48, 100
_EXCHANGED = {"g_ee": "g_nn", "g_nn": "g_ee", "g_ez": "g_nz", "g_nz": "g_ez"}


def check_axes(east: np.ndarray, north: np.ndarray, gradients: Mapping[str, Any], axes: str) -> None:
    """Refuse gradients that one field explains far better along other `axes`, and warn where that is likely.

    At each wavenumber all components are one amplitude times their multipliers, so the rest of their spectra is misfit.
    """
    if len(gradients) < 2 or (gridded := _spectra(east, north, gradients)) is None:
        return
    spectra, azimuth = gridded

    def misfit(exchanged: bool, upward: bool, curvature: bool) -> float:
        factors = []
        for name in gradients:
            series = np.array(operator(_EXCHANGED.get(name, name) if exchanged else name).series)
            negated = (upward and name in ("g_ez", "g_nz")) or (exchanged != curvature and name == "g_uv")
            factors.append(
                (1 - 2 * negated)
                * np.exp(1j * azimuth[:, None] * (np.arange(series.size) - series.size // 2))
                @ series
            )
        size = np.sum(np.abs(factors) ** 2, axis=0)
        explained = np.abs(np.sum(np.conj(factors) * spectra, axis=0)) ** 2 / np.maximum(
            size, 1e-9 * size.max()
        )
        return float(np.sum(np.abs(spectra) ** 2) - explained.sum())

    # The simplest change comes first, and wins a tie.
    changes = [
        (False, False, False),
        (True, False, False),
        (False, True, False),
        (True, True, False),
        (False, False, True),
    ]
    misfits = np.array([misfit(*change) for change in changes])
    best = int(np.argmax(misfits <= 1.001 * misfits.min()))
    if misfits[best] > 0.75 * misfits[0]:
        return
    exchanged, upward, curvature = changes[best]
    other = (axes[1::-1] if exchanged else axes[:2]) + ("du".replace(axes[2], "") if upward else axes[2])
    remedy = f"Pass {argument('gradients', other, flag=f'--axes {other}')}"
    if curvature:
        remedy = "Negate g_uv, which is (g_nn - g_ee) / 2"
    elif exchanged:
        remedy += ", or check that easting and northing are not swapped"
    message = (
        f"The gradients contradict each other: with other axes or signs, one field fits them "
        f"{np.sqrt(misfits[0] / max(misfits[best], 1e-6 * misfits[0])):.1f} times as well. {remedy}."
    )
    if misfits[best] < 0.4 * misfits[0]:
        raise InputError(message)
    warn(message)


def _spectra(
    east: np.ndarray, north: np.ndarray, gradients: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each component's spectrum on a coarse grid, and the wavenumbers' azimuths. None if the survey is too small."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.ndimage import distance_transform_edt
    from scipy.spatial import QhullError

    columns = np.array([east - east.min(), north - north.min(), *gradients.values()])
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    if columns.shape[1] < _FEWEST or not (side := np.ptp(columns[:2], axis=1).max() / _NODES) > 0:
        return None
    cell = np.unique(np.floor(columns[0] / side) + 1j * np.floor(columns[1] / side), return_inverse=True)[1]
    means = np.array([np.bincount(cell, column) / np.bincount(cell) for column in columns]).T
    nodes = np.stack(
        np.meshgrid(*(axis.min() + side * np.arange(-1, _NODES + 2) for axis in means.T[:2])), axis=-1
    )
    try:
        grids = LinearNDInterpolator(means[:, :2], means[:, 2:])(nodes)
    except QhullError:  # one straight line
        return None
    inward = distance_transform_edt(np.isfinite(grids[..., 0]))
    if len(means) < _FEWEST or inward.max() < 8:
        return None
    taper = np.sin(np.pi / 2 * np.minimum(inward / 8, 1))[..., None] ** 2
    spectra = np.fft.fft2(np.nan_to_num(grids - np.nanmean(grids, axis=(0, 1))) * taper, axes=(0, 1))
    k_east, k_north = np.meshgrid(*[np.fft.fftfreq(len(nodes), 1 / len(nodes))] * 2)
    # The taper blurs the azimuth of the longest waves.
    used = np.hypot(k_east, k_north) >= 2
    return spectra[used].T, np.arctan2(k_north, k_east)[used]
