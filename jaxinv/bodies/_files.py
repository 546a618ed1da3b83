"""Tables of bodies: one row for each, with its shape, its geometry and its properties."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinv.bodies import Fit, magnetize
from jaxinv.bodies._fit import PROPERTIES, REMANENCE, VECTOR
from jaxinv.bodies._shapes import AXES, SHAPES, SIZES, Shape
from jaxinv.core.errors import InputError
from jaxinv.io.geo import units
from jaxinv.io.output import write_csv
from jaxinv.io.tables.table import Table, read_table

_ALIASES = {"easting": "x", "northing": "y", "upward": "z", "density": "density_contrast", "shape": "type"}
_INFINITE = {"inf": np.inf, "infinity": np.inf, "∞": np.inf}
_PER_CC = {"g/cm3", "g/cc", "gcc", "gcm3", "t/m3", "g/ml"}


class Bodies(NamedTuple):
    """NaN stands for a blank cell. A column that the file lacks is absent."""

    shapes: list[str]
    columns: dict[str, np.ndarray]
    labels: list[str]  # file and row, for messages

    def geometry(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the bodies of one shape, and their checked rows."""
        members = np.flatnonzero(np.array(self.shapes) == shape.name)
        if missing := [name for name in shape.columns if name not in self.columns]:
            raise InputError(
                f"{self.labels[members[0]]}: a {shape.name} needs the column(s) {', '.join(missing)}."
            )
        values = {name: self.columns[name][members] for name in shape.columns}
        shape.check_columns(values, [self.labels[at] for at in members])
        return members, np.column_stack(list(values.values()))

    def density(self) -> np.ndarray:
        self._require(["density"])
        return self.columns["density"]

    def magnetization(self, inducing: Any) -> np.ndarray:
        """Rows of east, north and up: the sum of the induced, remanent and directly given parts."""
        self._require(["susceptibility", *VECTOR, "remanence"])
        blank = np.full(len(self.shapes), np.nan)
        raw = {name: self.columns.get(name, blank) for name in PROPERTIES}
        given = {name: np.where(np.isnan(values), 0, values) for name, values in raw.items()}
        if (lacking := (given["remanence"] != 0) & np.isnan(raw[REMANENCE[1]] + raw[REMANENCE[2]])).any():
            raise InputError(
                f"{self.labels[np.argmax(lacking)]}: a remanence needs {' and '.join(REMANENCE[1:])}."
            )
        if inducing is None and given["susceptibility"].any():
            raise InputError("A susceptibility needs the main field. Give it as --inducing NT INC DEC.")
        remanence = [given[name] for name in REMANENCE]
        total = magnetize(given["susceptibility"], inducing=inducing, remanence=remanence)
        return np.array(total) + np.array([given[name] for name in VECTOR])

    def rows(self) -> list[dict[str, float]]:
        """The cells of each body that are not blank."""
        cells = [
            {name: values[at] for name, values in self.columns.items()} for at in range(len(self.shapes))
        ]
        return [{name: float(value) for name, value in row.items() if not np.isnan(value)} for row in cells]

    def _require(self, names: list[str]) -> None:
        for label, row in zip(self.labels, self.rows()):
            if not row.keys() & names:
                raise InputError(f"{label}: the body has no {' or '.join(names)}.")


def read_bodies(path: Path, shape: str | None = None) -> Bodies:
    """Without a column "shape", all rows are of `shape`, or of the one shape that has just these columns."""
    table = read_table(path)
    if table.dropped:
        raise InputError(
            f"{path} has rows that cannot be read ({', '.join(table.dropped)}). Every body counts."
        )
    geometric = dict.fromkeys(name for kind in SHAPES.values() for name in kind.columns)
    found = {name: index for name in (*geometric, *PROPERTIES) if (index := _find(table, name)) is not None}
    if "density" not in found and (index := _find(table, "mass")) is not None:
        found["mass"] = index
    columns = {name: _numbers(table, index, name) for name, index in found.items()}
    labels = [f"{path}, row {row}" for row in table.rows]
    if (index := _find(table, "shape")) is not None:
        shapes = ["_".join(units.words(word)) or shape or "" for word in table.text(index)]
    else:
        fitting = [kind.name for kind in SHAPES.values() if set(kind.columns) == found.keys() & geometric]
        if shape is None and len(set(fitting) - {"dipole"}) != 1:
            raise InputError(f"{path}: its columns do not tell the shape. {table.listing()} Pass --shape.")
        shapes = [shape or fitting[0]] * len(table)
    for label, name in zip(labels, shapes):
        if name not in SHAPES:
            raise InputError(f"{label}: there is no shape {name[:40]!r}. Choose from: {', '.join(SHAPES)}.")
    if "mass" in columns:  # the density of a point
        columns["density"] = np.where(np.isin(shapes, ["point", "dipole"]), columns.pop("mass"), np.nan)
    return Bodies(shapes, columns, labels)


def _find(table: Table, name: str) -> int | None:
    for wanted in (name, _ALIASES.get(name)):
        found = [at for at, label in enumerate(table.labels) if "_".join(label.words) == wanted]
        if found:
            return table.only(found, name, None)
    return None


def _numbers(table: Table, index: int, name: str) -> np.ndarray:
    """A column in SI and degrees. Unlike a reading, it may be infinite, and -9999 is just a depth."""
    unit = (
        "m" if name in AXES or name in SIZES else "deg" if name in ("dip", "strike", *REMANENCE[1:]) else None
    )
    values = table._values(index, angles=unit == "deg") * (table.factor(index, unit) if unit else 1)
    for at, word in enumerate(table.text(index)):
        if (size := _INFINITE.get(word.strip("'+- ").casefold())) is not None:
            values[at] = -size if "-" in word else size
    stated = table.labels[index].stated.replace("³", "3").replace("^", "").replace(" ", "").casefold()
    if name == "density" and stated in _PER_CC:
        return values * 1000
    if (
        name in PROPERTIES
        and unit is None
        and stated
        and not stated.startswith(("kg", "si", "a/m", "am", "a·m"))
    ):
        raise InputError(
            f"{table.name}: the unit of {table.names[index]!r} is not known. Use kg/m³, SI or A/m."
        )
    return values


def write_bodies(path: Path, fit: Fit) -> None:
    """Write a table that `read_bodies` takes back. The standard errors follow in columns of their own."""
    names = list(dict.fromkeys(name for body in fit.bodies for name in body))
    columns = {name: [body.get(name, np.nan) for body in fit.bodies] for name in names}
    errors = {f"{name}_error": [body.get(name, np.nan) for body in fit.errors] for name in names}
    write_csv(path, {"shape": list(fit.shapes), **columns, **errors})
