"""Checks of a medium and of its wavenumbers, shared by the forward models and the inversions."""

from typing import Any

import numpy as np

from jaxinv.core.checks import finite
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
        values = finite(value, name)
        if (values < 0).any() or (name != "source_depth" and (values == 0).any()):
            raise InputError(f"{name} must be positive, but it holds {values.min():g}.")
    if counts[1] and np.any(np.asarray(source_depth) >= np.asarray(thickness)[..., 0]):
        raise InputError("The source must lie in the first layer: source_depth must be below thickness[0].")


def check_step(dt: Any) -> float:
    """The sampling interval as a positive number."""
    step = float(finite(dt, "dt", ndim=0))
    if step <= 0:
        raise InputError(f"dt must be positive, not {step:g}.")
    return step


def distinct(wavenumbers: np.ndarray) -> bool:
    """Whether λ² takes at least two values."""
    squares = wavenumbers**2
    return bool(np.ptp(squares) > 1e-9 * squares.max())


def equal_squares(wavenumbers: np.ndarray) -> str:
    """The message for wavenumbers that are not `distinct`."""
    listed = ", ".join(f"{value:g}" for value in wavenumbers)
    return (
        f"Records at two different values of λ² are needed, but the wavenumbers ({listed}) give only one. "
        "With equal λ² the records repeat each other, and the layers cannot be told from the source."
    )


def contrast(velocity: Any, ratio: Any) -> Any:
    """Romanov's d_k = c_{k+1} a_k / (c_k a_{k+1}), from the ratios a_{k+1} / a_k."""
    return velocity[..., 1:] / (velocity[..., :-1] * ratio)
