"""Gravity and magnetic surveys, and points to predict at, from any table or UBC observation file."""

import collections
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError, argument, recording, warn
from jaxinv.core.memory import check_memory, memory_limit
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.surveys import condensed, roles
from jaxinv.io.surveys.observations import Field, is_plain_table, read_stations
from jaxinv.io.surveys.positions import Positions, find_positions, locate
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables import cells, pieces
from jaxinv.io.tables.table import Table

_UNITS = {"gravity": "mGal", "magnetic": "nT"}
_PLANE, _DEGREES = ("east", "north"), ("longitude", "latitude")
_BYTES = 600  # that a fit needs for each reading of line data
_FEW_ROWS, _MOST_ROWS = 200_000, 4e7  # a table is read whole up to the first, and never past the second
_ROOM = 4  # averages are fewer by this factor again, because each may become a point of the solve
Coordinates = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Survey:
    """The usable rows of a survey file, in metres and in mGal, nT or Eötvös.

    Attributes:
        coordinates: Easting, northing and upward, in metres.
        values: The measured field, in `unit`.
        sigma: Their standard errors in `unit`, all positive.
        lines: The line of each station: integers if every label is one, else strings.
        longitude, latitude: In degrees, if the file gives them or has a CRS.
        crs: The map projection of `coordinates`.
        convergence: Degrees by which grid north lies east of true north. Subtract it from a declination.
        kind: "gravity", "magnetic", or None if nothing in the file tells.
        unit: "mGal", "nT", "Eötvös", or None with `kind`.
        component: "g_zz" and so on, if `values` are a gravity gradient.
        field: The inducing field, from a UBC header.
        gradients: Further columns, "g_ee" to "g_zz", in Eötvös with z down; NaN where missing.
        stations: Their names.
        rows: The line of the file for each station, from 1.
        dropped: The numbers of rows that were left out, by cause.
        columns: The file's name for each role.
        notes: Conversions and reductions, in sentences for a report.
        name: The file's name.
        use_lines: False if it was read with ``line="none"``, so that a fit seeks no lines in the geometry.
        reduction: The method that `jaxinv.fields.reduce` applied; None before that.
        field_name: What `values` are after that, such as "Bouguer anomaly".
        warnings: What reading the file warned of.
    """

    coordinates: Coordinates
    values: np.ndarray
    sigma: np.ndarray | None
    lines: np.ndarray | None
    longitude: np.ndarray | None
    latitude: np.ndarray | None
    crs: "pyproj.CRS | None"
    convergence: float
    kind: str | None
    unit: str | None
    component: str | None
    field: Field | None
    gradients: dict[str, np.ndarray]
    stations: np.ndarray | None
    rows: np.ndarray
    dropped: dict[str, int]
    columns: dict[str, str]
    notes: tuple[str, ...]
    name: str = "survey"
    use_lines: bool = True
    reduction: str | None = None
    field_name: str = "field"
    warnings: tuple[str, ...] = ()

    _shown = ("name", "values", "kind", "unit", "reduction")
    __repr__ = short_repr

    @property
    def summary(self) -> dict[str, Any]:
        """How the file was read, for summary.json."""
        crs = None if self.crs is None else projection.describe(self.crs)
        return {"columns": self.columns, "dropped_rows": self.dropped, "crs": crs, "notes": list(self.notes)}


@dataclasses.dataclass(frozen=True, repr=False)
class Points:
    """Points to predict at, with the table that they came from.

    Attributes:
        coordinates: Easting, northing and upward in metres, of the rows that have all three.
        rows: The line of the file for each of those, from 1.
        usable: Which rows of `frame` those are.
        frame: Every row of the file, with the columns as it spells them.
        dropped: The numbers of the other rows, by cause.
        name: The file's name.
        crs: The map projection of `coordinates`.
        field: The main field, if a UBC header states it.
    """

    coordinates: Coordinates
    rows: np.ndarray
    usable: np.ndarray
    frame: pd.DataFrame
    dropped: dict[str, int]
    name: str = "points"
    crs: "pyproj.CRS | None" = None
    field: Field | None = None

    _shown = ("name", "rows")
    __repr__ = short_repr

    def joined(self, **columns: np.ndarray) -> pd.DataFrame:
        """The user's table with new columns, blank in unusable rows. An old namesake gains "_input"."""
        frame = self.frame.rename(columns={name: f"{name}_input" for name in columns})
        for name, values in columns.items():
            full = np.full(len(frame), np.nan)
            full[self.usable] = values
            frame[name] = full
        return frame


def read_survey(
    path: PathLike,
    *,
    east: str | None = None,
    north: str | None = None,
    up: str | None = None,
    value: str | None = None,
    sigma: str | None = None,
    line: str | None = None,
    crs: str | None = None,
    kind: str | None = None,
    gradients: str | None = None,
) -> Survey:
    """Read a gravity or magnetic survey from a table or a UBC-GIF observation file.

    Columns are recognised by their names and units, rows with dummies are dropped, and degrees are projected.
    Inside `jaxinv.io.reading`, further dummies, units and the like can be stated. A text table of line
    data that is too long for memory is read in pieces, and successive readings are averaged, with a warning.

    Args:
        path: The file.
        east, north, up, value: Columns, by name or by number from 1. `up` may be one height, as in "120m".
        sigma, line: Likewise, or "none".
        crs: That of the file's coordinates, or "local" for plain metres. With longitudes and latitudes alone, a
            projected `crs` is the one to project to.
        kind: "gravity" or "magnetic", if the file does not tell.
        gradients: "none" ignores further columns such as g_zz.

    Returns:
        The survey, for `jaxinv.fields.reduce` and `jaxinv.fields.fit`.

    Example:
        >>> from jaxinv import io
        >>> io.read_survey("examples/data/survey.csv")
        Survey(name='survey.csv', values=<200>, kind='gravity', unit='mGal')
    """
    one_of(kind, (None, *_UNITS), "kind")
    one_of(gradients, (None, "none"), "gradients")
    text.require_file(Path(path), any_size=True)

    def pick(table: Table) -> _Picked:
        positions = find_positions(table, east, north, up, crs)
        return _pick(table, positions, {"value": value, "sigma": sigma, "line": line}, kind, not gradients)

    with recording() as messages:
        picked, field = _in_pieces(Path(path), pick), None
        if picked is None:
            table, field = read_stations(Path(path))
            picked = pick(table)
            del table  # the text of a large file makes room for the projection
        arrays = picked.arrays
        plane, degrees = ((arrays[a], arrays[b]) if a in arrays else None for a, b in (_PLANE, _DEGREES))
        if plane and degrees and not np.isfinite(degrees).all():
            degrees = _fill_degrees(plane, degrees)
        plane, degrees, system, note = locate(plane, degrees, picked.crs)
        convergence = projection.convergence(system, *degrees) if system is not None and degrees else 0.0
    return Survey(
        coordinates=(*plane, arrays["up"]),
        values=arrays["value"],
        sigma=arrays.get("sigma"),
        lines=arrays.get("line"),
        longitude=degrees[0] if degrees else None,
        latitude=degrees[1] if degrees else None,
        crs=system,
        convergence=convergence,
        kind=picked.kind,
        unit=picked.unit,
        component=picked.component,
        field=field,
        gradients={name: values for name, values in arrays.items() if name.startswith("g_")},
        stations=arrays.get("station"),
        rows=arrays["row"],
        dropped=picked.dropped,
        columns=picked.names,
        notes=tuple(filter(None, [note, *picked.notes])),
        name=Path(path).name,
        use_lines=(line or "").lower() != "none",
        warnings=tuple(messages),
    )


class _Picked(NamedTuple):
    """The usable rows of a table, in the usual units but not yet on a map."""

    arrays: condensed.Columns
    dropped: dict[str, int]
    names: dict[str, str]
    crs: Any
    kind: str | None
    unit: str | None
    component: str | None
    notes: list[str]


def _pick(
    table: Table, positions: Positions, given: dict[str, str | None], kind: str | None, gradients: bool
) -> _Picked:
    columns, notes = _columns(table, positions.columns, given, kind), list[str]()
    component = roles.gradient(table, columns["value"])
    values = table.numbers(columns["value"], suspects=cells.HIGH_SUSPECTS)
    kind = _kind(table, columns["value"], kind, values, component)
    unit = "Eötvös" if component else _UNITS.get(kind or "")
    factor = _factor(table, columns["value"], unit, values, notes)
    needed = _needed(table, positions) | {table.names[columns["value"]]: values}
    arrays = dict(zip(_PLANE, positions.plane or ())) | dict(zip(_DEGREES, positions.degrees or ()))
    arrays |= {"up": positions.upward, "value": values * factor, "row": table.rows}
    if (errors := _sigma(table, columns, unit, factor, np.isfinite(values))) is not None:
        arrays["sigma"] = needed[table.names[columns["sigma"]]] = errors
    keep, dropped = table.complete(needed)
    kept = slice(None) if keep.all() else keep  # a slice copies nothing
    arrays |= {
        n: table.numbers(at, "Eötvös") for n, at in columns.items() if n.startswith("g_") and gradients
    }
    arrays = {role: array[kept] for role, array in arrays.items()}
    if "line" in columns:
        arrays["line"] = table.identifiers(columns["line"], kept)
    if "station" in columns:
        arrays["station"] = table.text(columns["station"])[kept]
    names = {role: table.names[at] for role, at in columns.items()}
    return _Picked(arrays, dropped, names, positions.crs, kind, unit, component, notes)


def _in_pieces(path: Path, pick: Callable[[Table], _Picked]) -> _Picked | None:
    """Averages of a table whose readings would not fit in memory. None if they would."""
    limit = memory_limit()
    most = max(min(limit / _BYTES, _MOST_ROWS), _FEW_ROWS)
    if (rows := pieces.count_rows(path, most)) <= most or not is_plain_table(path, pieces.opening(path)):
        return None
    count, parts, dropped = int(np.ceil(_ROOM * rows / most)), list[_Picked](), collections.Counter[str]()
    for part in map(pick, pieces.tables(path, int(np.clip(limit / 100, 1e6, 3e7)))):
        if not parts and not condensed.on_tracks(part.arrays):
            remedy = "If its rows ran along each line in turn, they could be averaged as they are read."
            check_memory(rows * _BYTES, f"{path.name}, of {rows:,} lines,", remedy)
            return None
        if parts and part[2:] != parts[0][2:]:
            raise InputError(
                f"{path} is read in pieces to save memory, and its columns or their units seem to change near row "
                f"{part.arrays['row'][0]}. Split the file there, or name the columns and their units."
            )
        parts.append(part._replace(arrays=condensed.averaged(part.arrays, count)))
        dropped.update(part.dropped)
    warn(
        f"{path.name} has {rows:,} lines, too many to fit one by one in {limit / 1e9:.3g} GB of memory. Each {count} "
        "successive readings were averaged into one station, which takes the row of the first."
    )
    return parts[0]._replace(arrays=condensed.joined([part.arrays for part in parts]), dropped=dict(dropped))


def read_points(
    path: PathLike,
    *,
    target: "pyproj.CRS | str | None",
    east: str | None = None,
    north: str | None = None,
    up: str | None = None,
    crs: str | None = None,
) -> Points:
    """Read the points at which to predict, and put them on a model's map.

    Args:
        path: A table, or a UBC-GIF observation file.
        target: The CRS of the model; None if it is in local metres.
        east, north, up: As for `read_survey`.
        crs: That of the file's coordinates. By default, eastings and northings are taken to be in `target`.

    Returns:
        The points, for `jaxinv.fields.Model.predict_table`.
    """
    table, field = read_stations(Path(path))
    model = projection.parse_crs(target) if target else None
    positions = find_positions(table, east, north, up, crs, local=model is None)
    stated = positions.crs
    planar = stated is not None and stated.is_projected
    if positions.plane and positions.degrees:  # degrees mean the same in every file, so they come first
        use_plane = model is None or planar or east is not None or (crs is not None and stated is None)
        positions = dataclasses.replace(positions, **{"degrees" if use_plane else "plane": None})  # type: ignore
    keep, dropped = table.complete(_needed(table, positions))
    first, second = (values[keep] for values in positions.plane or positions.degrees or ())
    if model is None and not positions.plane:
        raise InputError(
            f"{table.name} gives longitudes and latitudes, but the model has no CRS. "
            f"Give eastings and northings, or fit again with {argument('--crs')}."
        )
    if model is not None and (planar or not positions.plane):
        source = stated if planar == bool(positions.plane) else None
        source = source or projection.geographic(stated or model)
        first, second = projection.transform(source, model, first, second)
        if (wrong := np.flatnonzero(~np.isfinite(first + second))).size:
            raise InputError(f"{table.name}, row {table.rows[keep][wrong[0]]}: lies outside {model.name}.")
    coordinates = (first, second, positions.upward[keep])
    return Points(coordinates, table.rows[keep], keep, table.frame(), dropped, Path(path).name, model, field)


def _needed(table: Table, positions: Positions) -> dict[str, np.ndarray]:
    keys = _PLANE if positions.plane else _DEGREES
    arrays = dict(zip(keys, positions.plane or positions.degrees or ())) | {"up": positions.upward}
    return {table.names[at]: arrays[key] for key, at in positions.columns.items() if key in arrays}


def _fill_degrees(plane: projection.Pair, degrees: projection.Pair) -> projection.Pair | None:
    """Supply the few missing longitudes and latitudes from an affine map of the rows that have both."""
    known = np.isfinite(degrees).all(axis=0)
    if known.mean() < 0.5:
        return None
    crs, datum = projection.automatic(degrees[0][known], degrees[1][known]), projection.geographic(None)
    basis = np.column_stack([*(axis - axis.mean() for axis in plane), np.ones(known.size)])
    mapped = np.column_stack(projection.transform(datum, crs, degrees[0][known], degrees[1][known]))
    guess = basis[~known] @ np.linalg.lstsq(basis[known], mapped)[0]
    degrees[0][~known], degrees[1][~known] = projection.transform(crs, datum, *guess.T)
    return degrees


def _columns(
    table: Table, taken: dict[str, int], given: dict[str, str | None], kind: str | None
) -> dict[str, int]:
    """Add the value, its error, the line, the station's name and the gradients to the coordinate columns."""
    columns = dict(taken)
    for role, name in given.items():
        if name is not None and (role == "value" or name.lower() != "none"):
            index = table.index(name, f"--{role}")
            if role != "line" and (twin := next((key for key, at in columns.items() if at == index), None)):
                raise InputError(f"{cite(table, index)} cannot be both {twin} and {role}.")
            columns[role] = index

    def free() -> list[int]:
        return [at for at in range(len(table.names)) if at not in columns.values()]

    def choose(role: str, found: list[int], what: str, flag: str) -> None:
        if (index := table.only(found, what, flag, required=role == "value")) is not None:
            columns[role] = index

    gradients, unclear = roles.gradients(table)
    if given["line"] is None:
        remedy = f"{argument('--line')}, or pass {argument('line', 'none')}"
        choose("line", roles.named(table, "line"), "line", remedy)
    if "value" not in columns:
        found = roles.values(table, free(), kind) or roles.values(table, free(), None)
        found = found or gradients.get("g_zz") or [at for group in gradients.values() for at in group]
        if not found and len(found := roles.leftovers(table, free())) == 1:
            warn(f"{cite(table, found[0])}, the only column left, is taken as the value.")
        choose("value", found, "measured value", argument("--value"))
    if given["sigma"] is None:
        found = roles.sigmas(table, free(), columns["value"])
        remedy = f"{argument('--sigma')}, or pass {argument('sigma', 'none')}"
        choose("sigma", found, "standard error", remedy)
    if names := [at for at in roles.named(table, "station") if at in free()]:
        columns["station"] = names[0]
    for name, found in gradients.items():
        if columns["value"] not in found:
            choose(name, found, f"gradient {name}", "")
    if unclear and (columns["value"] in unclear or gradients):
        message = f"{table.name}: x and y in {table.listing(unclear)} may point east or north"
        if columns["value"] in unclear:
            raise InputError(f"{message}. Head the column with e, n and z (down), as in g_ez.")
        warn(f"{message}, so they are not read. Head them with e, n and z (down), as in g_ez.")
    return columns


def _kind(
    table: Table, index: int, given: str | None, values: np.ndarray, component: str | None
) -> str | None:
    stated = roles.dimension(table, index)
    if stated == "gradient" and not component:
        raise InputError(f"{cite(table, index)} is a gradient. Head it g_zz, g_ez and so on.")
    if given and stated in _UNITS and stated != given:
        raise InputError(
            f"{cite(table, index)} is in {table.unit(index)}, but {argument('kind', given)} was given."
        )
    named = "gravity" if component else roles.kind(table, index)
    return given or named or ("gravity" if _absolute(values, 1.0) or _absolute(values, 0.1) else None)


def _absolute(values: np.ndarray, factor: float) -> bool:
    """Whether nearly all values, times `factor`, are the Earth's whole gravity in mGal."""
    inside = np.count_nonzero((values > 970_000 / factor) & (values < 990_000 / factor))
    return bool(inside > 0.95 * np.count_nonzero(np.isfinite(values)))


def _factor(table: Table, index: int, unit: str | None, values: np.ndarray, notes: list[str]) -> float:
    """What turns the value column into `unit`."""
    name = table.names[index]
    factor = 1.0 if unit is None else table.factor(index, unit)
    if factor != 1.0:
        notes.append(f"{name!r} was converted from {table.unit(index)} to {unit}.")
    elif unit == "mGal" and not roles.dimension(table, index):
        for other in filter(None, map(units.unit, ("µm/s²", "µGal", "Gal", "m/s²"))):
            if _absolute(values, other.factor):
                hint = f"See {text.unit_hint('COLUMN')}."
                warn(f"{table.name}: by its size {name!r} is absolute gravity in {other.symbol}. {hint}")
                return other.factor
    return factor


def _sigma(
    table: Table, columns: dict[str, int], unit: str | None, factor: float, used: np.ndarray
) -> np.ndarray | None:
    """Standard errors in `unit`. A column that states no unit shares that of the values."""
    if "sigma" not in columns:
        return None
    index = columns["sigma"]
    if "%" in table.names[index] or "%" in table.labels[index].stated:
        raise InputError(f"{cite(table, index)} is a percentage. Give errors in the values' unit.")
    errors = table.numbers(index, unit) if roles.dimension(table, index) else table.numbers(index) * factor
    if not (errors[used] > 0).any() and not (errors[used] < 0).any():
        warn(f"{cite(table, index)} holds only zeros or dummies, so it is not used.")
        del columns["sigma"]
        return None
    if (wrong := np.flatnonzero((errors <= 0) & used)).size:
        raise InputError(
            f"{table.name}, row {table.rows[wrong[0]]}, column {table.names[index]!r}: a standard error must "
            f"be positive, not {errors[wrong[0]]:g}. Correct it, or pass {argument('sigma', 'none')}."
        )
    return errors
