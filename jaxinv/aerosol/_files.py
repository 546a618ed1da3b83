"""Spectra from a file, made ready for a retrieval."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.aerosol._optics import LONGEST, molecular_optical_depth
from jaxinv.aerosol._spectrum import LEAST_CHANNELS
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import not_traceable
from jaxinv.core.types import ArrayLike

if TYPE_CHECKING:
    from jaxinv.io.aeronet import Spectra


@not_traceable
def prepare(
    spectra: "Spectra", *, channels: ArrayLike | None = None, subtract_molecular: float | None = None
) -> "Spectra":
    """Choose the channels of spectra, subtract scattering by air, and check that a retrieval can use them.

    Args:
        spectra: From `jaxinv.io.read_spectra`.
        channels: The nominal wavelengths to keep, in µm or in nm. By default all.
        subtract_molecular: If the spectra are total optical depths, the station's pressure in hPa.
            See `molecular_optical_depth`.

    Returns:
        The aerosol's own optical depths in the chosen channels.

    Example:
        >>> from jaxinv import aerosol, io
        >>> spectra = io.read_spectra("examples/data/photometer.csv")
        >>> aerosol.prepare(spectra, channels=[440, 675, 870]).channels.tolist()
        [0.44, 0.675, 0.87]
    """
    if not hasattr(spectra, "optical_depth"):
        raise InputError("Pass spectra from io.read_spectra, or to retrieve, wavelength and optical_depth.")
    name = spectra.name
    if channels is not None:
        wanted = finite(channels, argument("channels")).reshape(-1, 1)
        distance = np.abs(np.where(wanted > LONGEST, wanted, 1000 * wanted) - 1000 * spectra.channels)
        if (absent := wanted[distance.min(1) > 0.5]).size:
            listed = ",".join(f"{1000 * value:g}" for value in spectra.channels)
            raise InputError(f"{name} has no channel at {absent[0, 0]:g}. Its channels are {listed} nm.")
        spectra = spectra.select(np.unique(distance.argmin(1)).tolist())
    if np.isfinite(spectra.optical_depth).sum(1).max() < LEAST_CHANNELS:
        raise InputError(f"{name}: a retrieval needs {LEAST_CHANNELS} channels, but no spectrum has them.")
    if subtract_molecular is None:
        if spectra.total:
            remedy = argument("aerosol.prepare(spectra, subtract_molecular=...)", flag="--subtract-molecular")
            raise InputError(f"{name} holds total optical depths. Use {remedy} with the pressure in hPa.")
        return spectra
    if spectra.pressure is not None:
        raise InputError(f"Scattering by air has already been subtracted from {name}.")
    depth = spectra.optical_depth - molecular_optical_depth(spectra.wavelength, pressure=subtract_molecular)
    if count := int((depth < -0.03).any(1).sum()):
        warn(f"{count} spectra are negative once the air is subtracted. Does {name} hold totals?")
    return dataclasses.replace(spectra, optical_depth=depth, total=False, pressure=subtract_molecular)


def origin_of(spectra: "Spectra") -> dict[str, Any]:
    """What a result keeps of the file. See `with_origin`."""
    labels = {"row": spectra.rows} | ({} if spectra.time is None else {"time": spectra.time})
    details = {"name": spectra.name, "dropped": spectra.dropped}
    return {"labels": labels | spectra.labels, "channels": spectra.channels, "details": details}
