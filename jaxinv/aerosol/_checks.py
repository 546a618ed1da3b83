"""Checks of the inputs that all aerosol functions share. Traced values cannot be looked at, and pass."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite_or_traced
from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import traced

SHORTEST, LONGEST = 0.15, 100.0
"""The wavelengths, in µm, outside which a number must be in another unit."""
LEAST_CHANNELS = 3


def check_index(m: Any) -> None:
    if traced(m):
        return
    try:
        index = np.asarray(m, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"The refractive index must be a number such as 1.5+0.01j, not {m!r}.") from None
    if (wrong := index[~np.isfinite(index) | (index.real < 0) | (index == 0)]).size:
        raise InputError(f"The refractive index must be finite, not zero, with Re m >= 0: {wrong[0]}.")


def check_wavelength(wavelength: Any) -> Any:
    if traced(values := finite_or_traced(wavelength, "wavelength")):
        return values
    if np.any(values > LONGEST):
        raise InputError(f"Wavelengths are in µm; {values.max():g} looks like nanometres. Divide by 1000.")
    if np.any(values < SHORTEST):
        raise InputError(f"Wavelengths are in micrometres, from {SHORTEST} up, but one is {values.min():g}.")
    return values


def common_shape(**arrays: Any) -> tuple[int, ...]:
    shapes = {name: jnp.asarray(a).shape if traced(a) else np.shape(a) for name, a in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None
