"""Checks of a medium and of its wavenumbers, shared by the forward models and the inversions."""

from typing import Any

import numpy as np

from jaxinv.core.checks import all_positive
from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import traced


def check_medium(velocity: Any, thickness: Any, ratio: Any, source_depth: Any) -> None:
    """Refuse a medium that cannot exist. Only the shapes of traced values are checked."""
    named = {"velocity": velocity, "thickness": thickness, "ratio": ratio, "source_depth": source_depth}
    counts = [np.shape(value)[-1] if np.ndim(value) else -1 for value in (velocity, thickness, ratio)]
    if counts[0] < 1 or counts[1:] != [counts[0] - 1] * 2:
        raise InputError(
            "n layers need n velocities, n - 1 thicknesses and n - 1 ratios (the last layer is a "
            f"half-space), but the shapes are {np.shape(velocity)}, {np.shape(thickness)} and "
            f"{np.shape(ratio)}."
        )
    if traced(velocity, thickness, ratio, source_depth):
        return
    for name, value in named.items():
        all_positive(value, name, zero=name == "source_depth")
    if counts[1] and np.any(np.asarray(source_depth) >= np.asarray(thickness)[..., 0]):
        raise InputError("The source must lie in the first layer: source_depth must be below thickness[0].")


def check_squares(wavenumbers: np.ndarray, remedy: str = "") -> None:
    """Refuse wavenumbers among which λ² takes only one value."""
    if not np.ptp(wavenumbers**2) > 1e-9 * np.max(wavenumbers**2):
        listed = ", ".join(f"{value:g}" for value in wavenumbers)
        raise InputError(
            f"Records at two different values of λ² are needed, but the wavenumbers ({listed}) give only one. "
            f"With equal λ² the records repeat each other, and the layers cannot be told from the source.{remedy}"
        )


def contrast(velocity: Any, ratio: Any) -> Any:
    """Romanov's d_k = c_{k+1} a_k / (c_k a_{k+1}), from the ratios a_{k+1} / a_k."""
    return velocity[..., 1:] / (velocity[..., :-1] * ratio)
