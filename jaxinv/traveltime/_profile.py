"""Checks on a table of depth and speed, and the flattening of a sphere."""

from typing import Any

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError


def check_radius(radius: Any) -> float | None:
    if radius is None:
        return None
    value = float(finite(radius, "radius", ndim=0))
    if value <= 0:
        raise InputError(f"radius must be positive, not {value:g}. Leave it out for a flat model.")
    return value


def check_profile(depth: Any, velocity: Any, radius: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes as float64. Leading axes are a batch of models."""
    depth, velocity = finite(depth, "depth"), finite(velocity, "velocity")
    check_shapes(depth.shape, velocity.shape)
    steps = np.diff(depth)
    if (steps < 0).any():
        at = tuple(np.argwhere(steps < 0)[0])
        raise InputError(
            f"depth must not decrease, but node {at[-1] + 1} ({depth[at] + steps[at]:g}) lies above "
            f"node {at[-1]} ({depth[at]:g}). List the nodes from the surface down."
        )
    if (depth[..., -1] == depth[..., 0]).any():
        raise InputError("The model has no thickness: all its nodes lie at one depth.")
    if (velocity < 0).any():
        raise InputError(f"velocity is negative at node {np.argwhere(velocity < 0)[0, -1]}.")
    if (velocity[..., 0] == 0).any():
        raise InputError(
            "velocity is zero at the first node, so no ray reaches it. For S waves under an ocean, start "
            "the model at the sea floor."
        )
    if radius is not None and depth.max() > radius * (1 + 1e-12):
        raise InputError(f"The model reaches depth {depth.max():g}, beyond the radius {radius:g}.")
    return depth, velocity


def check_shapes(depth: tuple[int, ...], velocity: tuple[int, ...]) -> None:
    if not depth or not velocity or depth[-1] != velocity[-1] or depth[-1] < 2:
        raise InputError(
            f"depth and velocity must list the same two or more nodes, but their shapes are {depth} and "
            f"{velocity}. Give a discontinuity as two nodes at one depth."
        )


def per_unit(radius: Any) -> Any:
    """Length along the surface for one unit of distance: a degree on a sphere."""
    return 1.0 if radius is None else radius * (np.pi / 180)


def relative_radius(depth: Any, radius: float | None) -> np.ndarray:
    return np.ones_like(depth) if radius is None else np.maximum(1 - depth / radius, 0.0)


def flatten(depth: Any, radius: float | None) -> np.ndarray:
    """y = R ln(R / r)."""
    return depth if radius is None else -radius * np.log1p(-depth / radius)


def unflatten(y: Any, radius: float | None) -> np.ndarray:
    return y if radius is None else -radius * np.expm1(-y / radius)
