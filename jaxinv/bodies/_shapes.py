"""The table of shapes: their columns, their kernels, and what makes a row of geometry valid."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv_kernels import prisms, sections, solids

Row = dict[str, float]  # the columns and properties of one body, by name

AXES = {
    **dict.fromkeys(("easting", "west", "east", "end_easting"), 0),
    **dict.fromkeys(("northing", "south", "north", "end_northing"), 1),
    **dict.fromkeys(("upward", "bottom", "top", "end_upward"), 2),
}
"""The axis along which each column is a position. The other columns are sizes and angles."""

SIZES = ("radius", "width", "length")
LIMITS = (("west", "east"), ("south", "north"), ("bottom", "top"))
VECTOR = ("magnetization_e", "magnetization_n", "magnetization_u")
REMANENCE = ("remanence", "remanence_inclination", "remanence_declination")
PROPERTIES = ("density", "susceptibility", *VECTOR, *REMANENCE)
_UNITS = {  # for a body of 0, 1, 2 and 3 dimensions
    "density": ("kg", "kg/m", "kg/m²", "kg/m³"),
    "susceptibility": ("SI·m³", "SI·m²", "SI·m", "SI"),
    **dict.fromkeys(VECTOR, ("A·m²", "A·m", "A", "A/m")),
}


@dataclasses.dataclass(frozen=True)
class Shape:
    name: str
    columns: tuple[str, ...]
    kernel: Any
    dimensions: int  # of the body itself: its density is in kg/m**dimensions
    endless: str | None = None  # the column that may be infinite
    unroll: int = 1  # bodies in each step of the compiled sum

    def unit(self, name: str) -> str:
        """The unit of a column, a property or a derived quantity of this shape."""
        if name in _UNITS:
            return _UNITS[name][self.dimensions]
        return {"volume": "m³", "mass": "kg", "strength": "SI·m³", "dip": "°", "strike": "°"}.get(name, "m")

    def volume(self, row: Mapping[str, Any]) -> Any:
        """The volume of a bounded solid; None for any other shape."""
        if self.name == "sphere":
            return 4 / 3 * np.pi * row["radius"] ** 3
        if self.name == "vertical_cylinder":
            return np.pi * row["radius"] ** 2 * (row["top"] - row["bottom"])
        return math.prod(row[high] - row[low] for low, high in LIMITS) if self.name == "prism" else None

    def check_columns(self, values: Mapping[str, np.ndarray], labels: Any = None) -> None:
        """Name the first row of these columns that describes no body. `labels` name the rows."""

        def refuse(bad: np.ndarray, reason: str) -> None:
            if bad.any():
                row = int(np.argmax(bad))
                where = f"Row {row} of the geometry" if labels is None else labels[row]
                shown = ", ".join(f"{name} {column[row]:.10g}" for name, column in values.items())
                raise InputError(f"{where} is no {self.name}: {reason} ({shown}).")

        for name, column in values.items():
            allowed = (-np.inf if name == "bottom" else np.inf) if name == self.endless else 0
            refuse(~np.isfinite(column) & (column != allowed), f"{name} must be a finite number")
            if name in SIZES:
                refuse(column < 0, f"{name} is negative")
        for low, high in LIMITS:
            if low in values and high in values:
                hint = "; heights count upward, so depths are negative" * (low == "bottom")
                refuse(values[low] > values[high], f"{low} exceeds {high}{hint}")
        if self.name == "thick_sheet" and "dip" in values:
            refuse((values["dip"] <= 0) | (values["dip"] >= 180), "dip must lie between 0 and 180 degrees")


_PLACE = ("easting", "northing", "upward")
_SPAN = ("easting", "northing", "bottom", "top")
SHAPES = {
    shape.name: shape
    for shape in (
        Shape("point", _PLACE, solids.Point, 0, unroll=8),
        Shape("dipole", _PLACE, solids.Point, 0, unroll=4),
        Shape("sphere", (*_PLACE, "radius"), solids.Sphere, 3, unroll=4),
        Shape("prism", ("west", "east", "south", "north", "bottom", "top"), prisms.Prism, 3),
        Shape("rod", (*_PLACE, "end_easting", "end_northing", "end_upward"), solids.Rod, 1),
        Shape("vertical_rod", _SPAN, solids.VerticalRod, 1, "bottom"),
        Shape("vertical_cylinder", (*_SPAN, "radius"), solids.VerticalCylinder, 3, "bottom"),
        Shape("infinite_rod", (*_PLACE, "strike"), sections.InfiniteRod, 1),
        Shape("horizontal_cylinder", (*_PLACE, "radius", "strike"), sections.HorizontalCylinder, 3),
        Shape("strip", (*_PLACE, "width", "strike"), sections.Strip, 2),
        Shape("half_plane", (*_PLACE, "strike"), sections.HalfPlane, 2),
        Shape("thin_sheet", (*_PLACE, "length", "dip", "strike"), sections.ThinSheet, 2, "length"),
        Shape("thick_sheet", (*_SPAN, "width", "dip", "strike"), sections.ThickSheet, 3, "bottom"),
    )
}


def stretch(column: str, scale: tuple[float, float]) -> float:
    """What turns a column from metres on the ground to a map of this `scale`. Only horizontal positions change."""
    return (*scale, 1.0)[AXES.get(column, 2)]


def shape_called(name: str) -> Shape:
    if not isinstance(name, str) or name not in SHAPES:
        raise InputError(f"There is no shape {name!r}. Choose from: {', '.join(SHAPES)}.")
    return SHAPES[name]
