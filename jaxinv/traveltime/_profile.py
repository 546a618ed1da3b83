"""Arguments as arrays or as a reader's record, checks on a profile, and the flattening of a sphere."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError


def unpack(reader: str, **arguments: Any) -> list[Any]:
    """The `arguments` in order or, if the first is a record, its fields of the same names."""
    (first, record), *rest = arguments.items()
    if not dataclasses.is_dataclass(record):
        if rest[0][1] is None:
            raise InputError(f"Pass {rest[0][0]} too, or in place of {first} the record from io.{reader}.")
        return list(arguments.values())
    kind = type(record).__name__
    if not all(hasattr(record, name) for name in arguments):
        raise InputError(f"This needs arrays or the record from io.{reader}, not {kind}.")
    if given := [name for name, value in rest if value is not None]:
        raise InputError(f"{given[0]} comes from the {kind}. Leave it out, or set it in io.{reader}.")
    return [getattr(record, name) for name in arguments]


def unpack_model(depth: Any, velocity: Any, radius: Any, at: Any) -> list[Any]:
    """The arguments of ``f(depth, velocity, at, radius=radius)``, also from the call ``f(model, at)``."""
    if dataclasses.is_dataclass(depth) and at is None:
        velocity, at = None, velocity
    return [*unpack("read_speed_model", depth=depth, velocity=velocity, radius=radius), at]


def check_radius(radius: Any) -> float | None:
    return None if radius is None else positive(radius, "radius")


def check_degrees(distance: np.ndarray, radius: float | None) -> None:
    if radius is not None and (most := distance.max(initial=0)) > 180:
        raise InputError(f"On a sphere, distance is in degrees from 0 to 180, but it reaches {most:g}.")


def single_profile(depth: Any, velocity: Any, radius: Any) -> tuple[np.ndarray, np.ndarray, float | None]:
    """One checked model, for the functions that take no batch."""
    radius = check_radius(radius)
    nodes = finite(depth, "depth", ndim=1), finite(velocity, "velocity", ndim=1)
    return *check_profile(*nodes, radius), radius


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
    """r / R, which is 1 in a flat model."""
    return np.ones_like(depth) if radius is None else np.maximum(1 - depth / radius, 0.0)


def flatten(depth: Any, radius: float | None) -> np.ndarray:
    """The earth-flattening transformation of depth, y = R ln(R / r)."""
    return depth if radius is None else -radius * np.log1p(-depth / radius)


def unflatten(y: Any, radius: float | None) -> np.ndarray:
    return y if radius is None else -radius * np.expm1(-y / radius)


def flattened_speed(depth: np.ndarray, velocity: np.ndarray, radius: float | None) -> np.ndarray:
    """v R / r, kept finite at the centre."""
    return velocity / np.maximum(relative_radius(depth, radius), 1e-9)
