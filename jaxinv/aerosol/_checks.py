"""Checks of the inputs that all aerosol functions share."""

from typing import Any

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError

SHORTEST, LONGEST = 0.15, 100.0
"""The wavelengths, in µm, outside which a number must be in another unit."""


def check_index(m: Any) -> np.ndarray:
    try:
        index = np.asarray(m, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"The refractive index must be a number such as 1.5+0.01j, not {m!r}.") from None
    if np.any(wrong := ~np.isfinite(index) | (index.real < 0) | (index == 0)):
        raise InputError(
            f"The refractive index must be finite and not zero, with a real part >= 0: {index[wrong][0]}."
        )
    return index


def check_wavelength(wavelength: Any) -> np.ndarray:
    values = finite(wavelength, "wavelength")
    if np.any(values > LONGEST):
        raise InputError(
            f"Wavelengths are in micrometres, but {values.max():g} looks like nanometres. Divide by 1000."
        )
    if np.any(values < SHORTEST):
        raise InputError(f"Wavelengths are in micrometres, from {SHORTEST} up, but one is {values.min():g}.")
    return values


def check_radius(radius: Any) -> np.ndarray:
    values = finite(radius, "radius", ndim=1)
    if values.size < 2 or values[0] <= 0 or np.any(np.diff(values) <= 0):
        raise InputError("radius must hold at least two positive values in rising order.")
    return values
