"""Grids written as a table, with one row for each node."""

from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.io.geo import projection
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import rasters
from jaxinv.io.grids.rasters import Raster
from jaxinv.io.tables.table import Table, parse_table

_MAP = (
    ("easting", "east", "westing", "utmx", "utme", "e"),
    ("northing", "north", "southing", "utmy", "utmn", "n"),
)
_PLAIN = (("x",), ("y",))
_DEGREES = (("longitude", "lon", "long", "lng"), ("latitude", "lat"))
_OFF_NODE = 0.05  # the part of a cell by which rounding may have moved a node


def read(content: bytes | str, path: Path, variable: str | None, crs: "pyproj.CRS | None") -> Raster:
    """`crs` is the one that the grid will have. It may make the meaning of X and Y uncertain."""
    table = parse_table(content, str(path))
    pairs = _coordinate_columns(table)
    kind, (east, north) = next(iter(pairs.items()))
    at = _value_column(table, {index for pair in pairs.values() for index in pair}, variable)
    x, y = (table.parse(index, angles=kind == _DEGREES) for index in (east, north))  # -9999 may be a node
    x[np.isinf(x)], y[np.isinf(y)] = np.nan, np.nan
    placed, _ = table.complete({table.names[east]: x, table.names[north]: y})
    x, y, values = x[placed], y[placed], table.numbers(at)[placed]
    if {"westing", "southing"} & {*table.labels[east].words, *table.labels[north].words} and (
        crs is None or projection.points_east_and_north(crs)
    ):
        raise InputError(
            f"{table.name} has westings or southings. Name a CRS that counts them, "
            f"as in {argument('crs', 'EPSG:2053')}."
        )
    if kind == _PLAIN and crs is not None:
        _check_order(x, y, crs, table.name)
    (x, columns), (y, rows) = _lattice(x, table.name), _lattice(y, table.name)
    if x.size * y.size > 100 * values.size:
        _refuse_points(table.name)
    grid = np.full(rasters.check_shape(y.size, x.size, table.name), np.nan)
    _check_dense(rows, columns, grid.shape, table.name)
    grid[rows, columns] = values
    if (clash := ~np.isnan(values) & (grid[rows, columns] != values)).any():
        raise InputError(
            f"{table.name}, row {table.rows[placed][clash][0]}: another row gives this node another value. "
            "A grid has one for each node. For a table of points, use jaxinv fit."
        )
    stated = ["deg" if kind == _DEGREES else _axis_unit(table, index) for index in (east, north)]
    label = table.names[at] if table.has_header else "field"
    unit = table.unit(at) or table.labels[at].stated
    return Raster(x, y, grid, None, label, unit, (stated[0] or stated[1], stated[1] or stated[0]))


def _axis_unit(table: Table, index: int) -> str:
    unit = table.labels[index].unit  # the last letter of "MGA_E" is no unit
    return unit.symbol if unit and unit.dimension in ("length", "angle") else ""


def _coordinate_columns(table: Table) -> dict[Sequence[Sequence[str]], tuple[int, int]]:
    """The pairs of coordinates that the table has, the best first."""
    if len(table.names) < 3:
        raise InputError(
            f"{table.name} is in no grid format that jaxinv reads, and a table of nodes needs three columns: "
            "x, y and the value."
        )
    if not table.has_header:
        return {_PLAIN: (0, 1)}
    found = {kind: [table.matches(names) for names in kind] for kind in (_MAP, _PLAIN, _DEGREES)}
    pairs: dict[Sequence[Sequence[str]], tuple[int, int]] = {
        kind: (east[0], north[0]) for kind, (east, north) in found.items() if len(east) == len(north) == 1
    }
    if not pairs:
        raise InputError(
            f"{table.name}: no two columns are recognised as the coordinates of a grid's nodes. {table.listing()} "
            "Head them easting and northing, or longitude and latitude."
        )
    return pairs


def _value_column(table: Table, coordinates: set[int], variable: str | None) -> int:
    if variable is not None:
        return table.index(variable, "--variable")
    others = [at for at in range(len(table.names)) if at not in coordinates and table.is_numeric(at)]
    named = [at for at in others if table.names[at] == "field"]
    if len(others) > 1 and not named:
        raise InputError(
            f"{table.name}: the grid's values could be any of {table.listing(others)}. Choose one with "
            f"{argument('variable')} or, for a table of points, use jaxinv fit."
        )
    if not others:
        raise InputError(f"{table.name} has no column of numbers beside its coordinates.")
    return (named or others)[0]


def _check_order(x: np.ndarray, y: np.ndarray, crs: "pyproj.CRS", name: str) -> None:
    """Where surveyors call the northing X, the first column is the easting only if nothing else fits."""
    if not (crs.is_projected and projection.x_runs_north(crs)):
        return
    first, second = float(np.median(x)), float(np.median(y))
    if projection.outside_area(crs, first, second) > 0 or projection.outside_area(crs, second, first) == 0:
        raise InputError(
            f"{name}: in {crs.name}, X is the northing, but many programs write the easting first. "
            "Head the columns easting and northing."
        )


def _lattice(coordinates: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The evenly spaced nodes of one axis, and the index among them of each row of the table."""
    distinct, inverse = np.unique(coordinates, return_inverse=True)
    if distinct.size < 2:
        _refuse_points(name)
    gaps = np.diff(distinct)
    # Far smaller gaps than the usual one are two roundings of one node.
    step = gaps[gaps > 0.01 * np.quantile(gaps, 0.9, method="lower")].min()
    step = gaps[np.round(gaps / step) == 1].mean()
    index = np.r_[0, np.cumsum(np.round(gaps / step))]
    step = (distinct[-1] - distinct[0]) / index[-1]
    if (
        index[-1] > 100 * coordinates.size
        or np.abs(distinct[0] + step * index - distinct).max() > _OFF_NODE * step
    ):
        _refuse_points(name)
    return np.linspace(distinct[0], distinct[-1], int(index[-1]) + 1), index.astype(np.int64)[inverse]


def _check_dense(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...], name: str) -> None:
    """Stations in whole metres also lie on a lattice, but few of them have neighbours on it both ways."""
    present = np.zeros((shape[0] + 2, shape[1] + 2), bool)
    present[rows + 1, columns + 1] = True
    beside = present[rows + 1, columns] | present[rows + 1, columns + 2]
    above = present[rows, columns + 1] | present[rows + 2, columns + 1]
    if np.mean(beside & above) < 0.5:
        _refuse_points(name)


def _refuse_points(name: str) -> NoReturn:
    raise InputError(
        f"{name}: its points are not the evenly spaced nodes of a north-up grid. For a table of points, use jaxinv fit."
    )
