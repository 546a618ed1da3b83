"""AERONET's own retrievals at São Paulo, and how far ours lie from them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv import aerosol
from jaxinv.io.aeronet import read_aeronet_table, read_spectra


class Reference(NamedTuple):
    wavelength: np.ndarray
    optical_depth: np.ndarray
    radius: np.ndarray
    dv_dlnr: np.ndarray
    index: np.ndarray
    fine_volume: np.ndarray
    fine_effective_radius: np.ndarray


def reference(data: Path) -> Reference:
    stem = data / "aerosol" / "20170901_20210831_Sao_Paulo_level15"
    spectra = read_spectra(stem.with_suffix(".cad"))
    sizes, indices = (read_aeronet_table(stem.with_suffix(suffix)) for suffix in (".siz", ".rin"))
    radius = np.array(sizes.names[5:27], float)
    volume = np.column_stack([sizes.numbers(at) for at in range(5, 27)])
    parts = np.column_stack([indices.numbers(at) for at in range(5, 13)])
    # AERONET ends the fine mode at each distribution's own minimum.
    end = sizes.numbers("Inflection_Radius_of_Size_Distribution(um)")[:, None]
    widths = np.diff(np.log(radius)) * (radius[1:] < 1.01 * end)
    fine, area = (((v[:, 1:] + v[:, :-1]) / 2 * widths).sum(1) for v in (volume, volume / radius))
    index = parts[:, :4] + 1j * parts[:, 4:]
    return Reference(spectra.channels, spectra.optical_depth, radius, volume, index, fine, fine / area)


def forward_errors(known: Reference, step: int = 1) -> np.ndarray:
    """The median relative error in each channel."""
    depth = aerosol.optical_depth(known.radius, known.dv_dlnr[::step], known.wavelength, known.index[::step])
    return np.median(np.abs(depth / known.optical_depth[::step] - 1), axis=0)


def differences(known: Reference, **options) -> tuple[float, float, float, float]:
    """Median differences in fine volume (relative) and fine effective radius (µm), for AOD(440) > 0.2.

    Then the share of each that lies within two standard errors.
    """
    rows = known.optical_depth[:, 0] > 0.2
    found = aerosol.retrieve(known.wavelength, known.optical_depth[rows], **options)
    volume = np.abs(found.fine_volume - known.fine_volume[rows])
    radius = np.abs(found.fine_effective_radius - known.fine_effective_radius[rows])
    return (
        np.median(volume / known.fine_volume[rows]),
        np.median(radius),
        np.mean(volume < 2 * found.std.fine_volume),
        np.mean(radius < 2 * found.std.fine_effective_radius),
    )
