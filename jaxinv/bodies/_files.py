"""The meaning of a table from `jaxinv.io.read_bodies`: the shapes of its bodies, and their fields."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.bodies import _notes
from jaxinv.bodies._forward import gravity, magnetic, magnetize
from jaxinv.bodies._result import Prediction
from jaxinv.bodies._shapes import PROPERTIES, REMANENCE, SHAPES, VECTOR, Row, stretch
from jaxinv.bodies.anomaly import (
    Stations,
    convergence_of,
    inducing_option,
    main_field,
    scale_of,
    station_array,
)
from jaxinv.bodies.components import MAGNETIC, UNITS
from jaxinv.core.checks import on_ground, one_of
from jaxinv.core.errors import InputError, argument, log
from jaxinv.core.precision import convenient, instead

if TYPE_CHECKING:
    from jaxinv.io.tables.bodies import BodyTable


def bodies_in(table: "BodyTable") -> tuple[list[str], list[Row]]:
    """The shape of each body, and its cells that are not blank. If no shape is named, the columns tell it."""
    shapes = table.shapes
    if shapes is None:
        geometry = table.columns.keys() - {*PROPERTIES, "mass"}
        fitting = {name for name, shape in SHAPES.items() if set(shape.columns) == geometry} - {"dipole"}
        if len(fitting) != 1:
            found = f"its columns ({', '.join(table.columns)})"
            raise InputError(f"{table.name}: {found} do not tell the shape. Pass {argument('shape')}.")
        shapes = [*fitting] * len(table.labels)
    rows = []
    for at, (label, shape) in enumerate(zip(table.labels, shapes)):
        if shape not in SHAPES:
            raise InputError(f"{label}: there is no shape {shape[:40]!r}. Choose from: {', '.join(SHAPES)}.")
        row = {name: float(column[at]) for name, column in table.columns.items() if not np.isnan(column[at])}
        if (mass := row.pop("mass", None)) is not None and SHAPES[shape].dimensions == 0:
            row["density"] = mass
        rows.append(row)
    return shapes, rows


@instead("Call bodies.gravity or bodies.magnetic for each shape.")
@convenient
def forward(
    table: "BodyTable",
    coordinates: Stations,
    *,
    field: str | Sequence[str] = (),
    inducing: Sequence[float] | None = None,
) -> Prediction:
    """The summed gravity and magnetic fields of a table of bodies of any shapes.

    Args:
        table: From `jaxinv.io.read_bodies`.
        coordinates: (easting, northing, upward) in metres, or the record of `io.read_points` or `io.read_survey`.
        field: One or several of the fields of `gravity` and `magnetic`. By default "g_z" if the bodies have a
            density, and "total" if they are magnetized and there is a main field.
        inducing: The main field's (intensity in nT, inclination, declination), as in `fit`. If the points have a CRS,
            this declination and those of the table's remanence are from true north.

    Returns:
        The fields at the points, flat.

    Example:
        >>> from jaxinv import bodies, io
        >>> result = bodies.forward(io.read_bodies("examples/data/bodies.csv"), ([-400, 500], [300, 500], 10))
        >>> result.fields["g_z"].round(1)
        array([ 0.8, -0.6])
    """
    (shapes, rows), points = bodies_in(table), station_array(coordinates)
    main = main_field(inducing, coordinates if table.magnetized else None, strict=True)
    scale = scale_of(coordinates)
    _check_map(table, coordinates, points)
    dense = bool(table.columns.keys() & {"density", "mass"}) or not table.magnetized
    names = [field] if isinstance(field, str) else list(field)
    names = names or ["g_z"] * dense + ["total"] * (table.magnetized and bool(main or not dense))
    for name in names:
        one_of(name, UNITS, argument("field"))
    if "total" in names and main is None:
        raise InputError(f"The total-field anomaly needs the main field. Give it as {inducing_option()}.")
    fields: dict[str, Any] = dict.fromkeys(names, 0.0)
    for kind in dict.fromkeys(shapes):
        members = np.flatnonzero(np.array(shapes) == kind)
        own, labels = [rows[at] for at in members], [table.labels[at] for at in members]
        if missing := [name for name in SHAPES[kind].columns if name not in table.columns]:
            raise InputError(f"{labels[0]}: a {kind} needs the column(s) {', '.join(missing)}.")
        columns = {name: table.columns[name][members] for name in SHAPES[kind].columns}
        SHAPES[kind].check_columns(columns, labels)
        geometry = np.column_stack([column / stretch(name, scale) for name, column in columns.items()])
        where = on_ground(points, scale), kind, geometry
        for name in fields:
            if name in MAGNETIC:
                vectors = _magnetization(own, labels, main, convergence_of(coordinates))
                fields[name] += magnetic(*where, vectors, field=name, direction=main and main[1:])
            else:
                _require(own, labels, "density")
                fields[name] += gravity(*where, [row["density"] for row in own], field=name)
    if note := _notes.of_table(rows, fields):
        log.info("%s", note)
    return Prediction(points, fields, {name: UNITS[name] for name in fields}, main, shapes, rows, table.name)


def _check_map(table: "BodyTable", stations: Any, points: np.ndarray) -> None:
    """Refuse bodies that are written as the points' file was, where that is not in the metres of their map."""
    if not hasattr(stations, "frame") or not stations.frame.rewritten:
        return
    frame, places = stations.frame, []
    for names in (("easting", "west"), ("northing", "south")):
        places.append(
            np.fmax.reduce([table.columns.get(name, np.full(len(table.labels), np.nan)) for name in names])
        )
    as_surveyed = frame.from_file(places[0] * frame.unit, places[1] * frame.unit)
    apart = frame.beyond(*places).min()
    if apart > frame.too_far or apart > frame.beyond(*as_surveyed).min() + frame.size:
        raise InputError(
            f"The bodies of {table.name} lie far from the points, which are near ({np.median(points[0]):.0f}, "
            f"{np.median(points[1]):.0f}) in {frame.name}. A table of bodies is in the metres of that map, unless "
            "each column states its unit, as in 'easting (ftUS)'."
        )


def _magnetization(rows: list[Row], labels: list[str], inducing: Any, convergence: float) -> np.ndarray:
    """Rows of east, north and up: the sum of the induced, remanent and directly given parts."""
    _require(rows, labels, "susceptibility", *VECTOR, "remanence")
    for label, row in zip(labels, rows):
        if row.get("remanence") and not row.keys() >= set(REMANENCE):
            raise InputError(f"{label}: a remanence needs {' and '.join(REMANENCE[1:])}.")
    given = {name: np.array([row.get(name, 0.0) for row in rows]) for name in PROPERTIES}
    remanence = [given[name] for name in REMANENCE]
    remanence[2] = remanence[2] - convergence
    total = magnetize(given["susceptibility"], inducing=inducing, remanence=remanence)
    return np.array(total) + np.array([given[name] for name in VECTOR])


def _require(rows: list[Row], labels: list[str], *names: str) -> None:
    for label, row in zip(labels, rows):
        if not row.keys() & names:
            raise InputError(f"{label}: the body has no {' or '.join(names)}.")
