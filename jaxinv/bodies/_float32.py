"""An equivalent body whose field float32 can compute.

Two things go wrong in float32. High powers of lengths overflow or underflow, so lengths are divided by a power of
two near the body's distance. And the fields of two opposite faces cancel as distance over thickness, so a solid
that is thinner than a hundredth of its distance is thickened to that about its middle, with the same mass. This
changes its field by less than 1e-4, which is what rounding costs at that thickness.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.bodies._shapes import AXES, LIMITS, SIZES, Shape
from jaxinv_kernels.elementary import cos_sin

_THINNEST = 0.01
Columns = dict[str, Array]


def conditioned(
    shape: Shape, order: int, point: Sequence[Array], body: Sequence[Array]
) -> tuple[Any, Any, Any]:
    """A point, a body, and a factor for its density, with the same derivatives of this `order` of the potential."""
    row, gain = dict(zip(shape.columns, body)), 1.0
    if shape.name in _THICKEN:
        near = {name: value - point[AXES[name]] if name in AXES else value for name, value in row.items()}
        row, gain = _THICKEN[shape.name](row, near)
        point = [jnp.zeros((), np.float32)] * 3
    # The prism's kernel scales its lengths itself, and a logarithmic potential does not scale as a power.
    if shape.name == "prism" or (order == 0 and "strike" in row):
        return point, list(row.values()), gain
    lengths = [
        row[name] - point[AXES[name]] if name in AXES else row[name] for name in row if _is_length(name)
    ]
    reach = _largest(*(jnp.where(jnp.isinf(length), 0, jnp.abs(length)) for length in lengths))
    exponent = lax.bitcast_convert_type(jnp.where(reach > 1e-30, reach, 1), np.int32) & 0x7F800000
    unit = lax.bitcast_convert_type(exponent, np.float32)
    scale = 1 / unit
    power = shape.dimensions - 1 - order
    columns = [value * scale if _is_length(name) else value for name, value in row.items()]
    return [x * scale for x in point], columns, gain * (unit if power > 0 else scale) ** abs(power)


def _is_length(column: str) -> bool:
    return column in AXES or column in SIZES


def _largest(*values: Array) -> Array:
    return lax.stop_gradient(functools.reduce(jnp.maximum, values))


def _gap(near: Columns, low: str, high: str) -> Array:
    """How far the point lies outside two limits; negative between them."""
    return jnp.maximum(near[low], -near[high])


def _widened(row: Columns, near: Columns, low: str, high: str, least: Array) -> tuple[Columns, Array]:
    """Two limits at `least` so far apart, and the factor that keeps the mass."""
    side = row[high] - row[low]
    thin = jnp.abs(side) < least
    side = jnp.where(thin, side, 1)
    more = jnp.where(thin, (least - side) / 2, 0)
    limits = {low: near[low] - more, high: near[high] + more}
    return limits, side / lax.stop_gradient(jnp.where(thin, limits[high] - limits[low], 1))


def _prism(row: Columns, near: Columns) -> tuple[Columns, Any]:
    least = _THINNEST * _largest(*(_gap(near, *pair) for pair in LIMITS))
    (x, first), (y, second), (z, third) = (_widened(row, near, *pair, least) for pair in LIMITS)
    return x | y | z, first * second * third


def _vertical_cylinder(row: Columns, near: Columns) -> tuple[Columns, Any]:
    """Its kernel copes with a small radius."""
    beside = jnp.hypot(near["easting"], near["northing"]) - near["radius"]
    least = _THINNEST * _largest(beside, _gap(near, "bottom", "top"))
    limits, gain = _widened(row, near, "bottom", "top", least)
    return near | limits, gain


def _thick_sheet(row: Columns, near: Columns) -> tuple[Columns, Any]:
    (cos, sin), (north, east) = cos_sin(row["dip"]), cos_sin(row["strike"])
    across, width = near["easting"] * north - near["northing"] * east, row["width"]
    # The point lies at least this far from the slab between the two dipping sides, and from the body's ends.
    beside = jnp.abs(across * sin + near["top"] * cos) - width * sin / 2
    down = near["top"] * sin - across * cos
    beyond = jnp.maximum(-down, down - (row["top"] - row["bottom"]) / sin) - width / 2
    least = _THINNEST * _largest(beside, beyond, _gap(near, "bottom", "top"))
    limits, gain = _widened(row, near, "bottom", "top", least * lax.stop_gradient(sin))
    shift = (near["top"] - limits["top"]) * cos / sin  # the top moves up the dip
    wide, place = jnp.where(width < least, least, width), near["easting"] + shift * north
    moved = {"easting": place, "northing": near["northing"] - shift * east, "width": wide}
    return near | limits | moved, gain * jnp.where(
        width < least, width / jnp.where(width < least, least, 1), 1
    )


_THICKEN = {"prism": _prism, "vertical_cylinder": _vertical_cylinder, "thick_sheet": _thick_sheet}
