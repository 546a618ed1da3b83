"""Tables of bodies: one row for each, with its shape, its geometry and its properties."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io.geo import units
from jaxinv.io.tables.table import Table, read_table

_PLACES = "easting northing upward end_easting end_northing end_upward west east south north bottom top"
_LENGTHS = (*_PLACES.split(), "radius", "width", "length")
_MAGNETIC = ("susceptibility", "magnetization_e", "magnetization_n", "magnetization_u", "remanence")
_DIRECTION = ("remanence_inclination", "remanence_declination")
_UNITS = dict.fromkeys(_LENGTHS, "m") | dict.fromkeys(("strike", "dip", *_DIRECTION), "deg")
_ALIASES = {"easting": "x", "northing": "y", "upward": "z", "density": "density_contrast", "shape": "type"}
_INFINITE = {"inf": np.inf, "infinity": np.inf, "∞": np.inf}
_PER_CC = {"g/cm3", "g/cc", "gcc", "gcm3", "t/m3", "g/ml"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BodyTable:
    """A table of bodies, for `jaxinv.bodies.forward` or as the guess of `jaxinv.bodies.fit`.

    Attributes:
        name: That of the file.
        shapes: The shape of each body; None if it is left to the columns.
        columns: Geometry in metres and degrees, and properties in SI, by name. NaN stands for a blank cell.
        labels: The file and row of each body, for messages.
        magnetized: Whether any column gives a magnetic property.
    """

    name: str
    shapes: list[str] | None
    columns: dict[str, np.ndarray]
    labels: list[str]
    magnetized: bool
    _shown = ("name", "magnetized")
    __repr__ = short_repr


def read_bodies(path: PathLike, shape: str | None = None) -> BodyTable:
    """Read a table of bodies, with a row for each and its columns named as in `jaxinv.bodies.gravity`.

    Args:
        path: The table. Its properties are "density" (or "mass" for points), "susceptibility",
            "magnetization_e", "_n" and "_u", and "remanence" with "remanence_inclination" and "_declination".
        shape: That of the rows which name none. By default, the one shape that has just these columns.

    Returns:
        The table, in metres, degrees and SI.
    """
    table = read_table(str(path))
    if table.dropped:
        raise InputError(f"{path} has unreadable rows ({', '.join(table.dropped)}). Every body counts.")
    names = (*_UNITS, "mass" if _find(table, "density") is None else "density", *_MAGNETIC)
    columns = {name: _numbers(table, at, name) for name in names if (at := _find(table, name)) is not None}
    shapes = [shape] * len(table) if shape else None
    if (index := _find(table, "shape")) is not None:
        shapes = ["_".join(units.words(word)) or shape or "" for word in table.text(index)]
    labels = [f"{path}, row {row}" for row in table.rows]
    magnetized = bool(columns.keys() & {*_MAGNETIC, *_DIRECTION})
    return BodyTable(Path(path).name, shapes, columns, labels, magnetized)


def _find(table: Table, name: str) -> int | None:
    # The table takes the "e" of magnetization_e for a unit, the Eötvös.
    heads = ["_".join(label.words) + "_e" * (label.unit == units.unit("E")) for label in table.labels]
    for wanted in (name, _ALIASES.get(name)):
        if found := [at for at, head in enumerate(heads) if head == wanted]:
            return table.only(found, name, None)
    return None


def _numbers(table: Table, index: int, name: str) -> np.ndarray:
    """A column in SI and degrees. Unlike a reading, it may be infinite, and -9999 is just a depth."""
    unit = _UNITS.get(name)
    values = table.parse(index, angles=unit == "deg") * (table.factor(index, unit) if unit else 1)
    for at, word in enumerate(table.text(index)):
        if (size := _INFINITE.get(word.strip("'+- ").casefold())) is not None:
            values[at] = -size if "-" in word else size
    stated = table.labels[index].stated.replace("³", "3").replace("^", "").replace(" ", "").casefold()
    if name == "density" and stated in _PER_CC:
        return values * 1000
    if unit is None and stated and not stated.startswith(("kg", "si", "a/m", "am", "a·m")):
        raise InputError(f"{table.name}: {table.names[index]!r} has an unknown unit. Use kg/m³, SI or A/m.")
    return values
