"""Gravity and magnetic surveys, and points to predict at, from any table or UBC observation file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from jaxinv.core.errors import InputError, warn
from jaxinv.io.geo import projection, units
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.observations import Field, read_stations
from jaxinv.io.surveys.positions import Positions, find_positions, locate
from jaxinv.io.tables import cells
from jaxinv.io.tables.table import Table

_UNITS = {"gravity": "mGal", "magnetic": "nT"}
Coordinates = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Survey:
    """The usable rows of a survey file."""

    coordinates: Coordinates  # easting, northing, upward, in metres
    values: np.ndarray  # in `unit`
    sigma: np.ndarray | None  # in `unit`, all positive
    lines: np.ndarray | None  # integers if every label is one, else strings
    longitude: np.ndarray | None
    latitude: np.ndarray | None
    crs: pyproj.CRS | None  # of `coordinates`, in metres
    convergence: float  # degrees by which grid north lies east of true north; subtract it from a declination
    kind: str | None  # "gravity", "magnetic", or None if nothing in the file tells
    unit: str | None  # "mGal", "nT", "Eötvös", or None with `kind`
    component: str | None  # "g_zz" and so on if `values` are a gravity gradient
    field: Field | None  # the inducing field, from a UBC header
    gradients: dict[str, np.ndarray]  # further columns, "g_ee" to "g_zz", in Eötvös, z down, NaN if missing
    stations: np.ndarray | None  # names
    rows: np.ndarray  # the line of the file for each station, from 1
    dropped: dict[str, int]  # counts by cause
    columns: dict[str, str]  # the file's name for each role
    notes: tuple[str, ...]  # conversions, in sentences for a report

    def summary(self) -> dict[str, Any]:
        """How the file was read, for summary.json."""
        crs = None if self.crs is None else projection.describe(self.crs)
        return {"columns": self.columns, "dropped_rows": self.dropped, "crs": crs, "notes": list(self.notes)}


@dataclasses.dataclass(frozen=True)
class Points:
    """Points to predict at. `frame` has every row of the file; the other fields, those with coordinates."""

    coordinates: Coordinates
    rows: np.ndarray
    usable: np.ndarray  # a mask over the rows of `frame`
    frame: pd.DataFrame  # the user's columns, as the file spells them
    dropped: dict[str, int]

    def joined(self, **columns: np.ndarray) -> pd.DataFrame:
        """The user's table with new columns, blank in unusable rows. An old namesake gains "_input"."""
        frame = self.frame.rename(columns={name: f"{name}_input" for name in columns})
        for name, values in columns.items():
            full = np.full(len(frame), np.nan)
            full[self.usable] = values
            frame[name] = full
        return frame


def read_survey(
    path: Path | str,
    *,
    east: str | None = None,
    north: str | None = None,
    up: str | None = None,
    value: str | None = None,
    sigma: str | None = None,
    line: str | None = None,
    crs: str | None = None,
    kind: str | None = None,
) -> Survey:
    """Read a survey. Columns go by name or by number from 1; `sigma` and `line` may be "none".

    `crs` is that of the file's coordinates, or "local". With longitudes and latitudes alone, a projected
    `crs` is the one to project to.
    """
    if kind not in (None, *_UNITS):
        raise InputError(f"--kind must be gravity or magnetic, not {kind!r}.")
    table, field = read_stations(path)
    positions = find_positions(table, east, north, up, crs)
    columns = _columns(table, positions.columns, {"value": value, "sigma": sigma, "line": line}, kind)
    notes: list[str] = []
    component = roles.gradient(table, columns["value"])
    values = table.numbers(columns["value"], suspects=cells.HIGH_SUSPECTS)
    kind = _kind(table, columns["value"], kind, values, component)
    unit = "Eötvös" if component else _UNITS.get(kind or "")
    factor = _factor(table, columns["value"], unit, values, notes)
    needed = _needed(table, positions) | {table.names[columns["value"]]: values}
    errors = _sigma(table, columns, unit, factor, np.isfinite(values))
    if errors is not None:
        needed[table.names[columns["sigma"]]] = errors
    keep, dropped = table.complete(needed)

    plane, degrees = (
        pair and (pair[0][keep], pair[1][keep]) for pair in (positions.plane, positions.degrees)
    )
    if plane and degrees and not np.isfinite(degrees).all():
        degrees = _fill(plane, degrees)
    plane, degrees, system, note = locate(plane, degrees, positions.crs)
    return Survey(
        coordinates=(*plane, positions.upward[keep]),
        values=values[keep] * factor,
        sigma=None if errors is None else errors[keep],
        lines=_labels(table.text(columns["line"])[keep]) if "line" in columns else None,
        longitude=degrees[0] if degrees else None,
        latitude=degrees[1] if degrees else None,
        crs=system,
        convergence=projection.convergence(system, *degrees) if system is not None and degrees else 0.0,
        kind=kind,
        unit=unit,
        component=component,
        field=field,
        gradients={
            name: table.numbers(at, "Eötvös")[keep] for name, at in columns.items() if name.startswith("g_")
        },
        stations=table.text(columns["station"])[keep] if "station" in columns else None,
        rows=table.rows[keep],
        dropped=dropped,
        columns={role: table.names[at] for role, at in columns.items()},
        notes=tuple(filter(None, [note, *notes])),
    )


def read_points(
    path: Path | str,
    *,
    target: pyproj.CRS | str | None,
    east: str | None = None,
    north: str | None = None,
    up: str | None = None,
    crs: str | None = None,
) -> Points:
    """Read points into `target`, the CRS of a model. Eastings are taken to be in it unless `crs` is given."""
    table, _ = read_stations(path)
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
            "Give eastings and northings, or fit again with --crs."
        )
    if model is not None and (planar or not positions.plane):
        source = stated if planar == bool(positions.plane) else None
        first, second = projection.transform(
            source or projection.geographic(stated or model), model, first, second
        )
        if (wrong := np.flatnonzero(~np.isfinite(first + second))).size:
            raise InputError(f"{table.name}, row {table.rows[keep][wrong[0]]}: lies outside {model.name}.")
    return Points((first, second, positions.upward[keep]), table.rows[keep], keep, table.frame(), dropped)


def _needed(table: Table, positions: Positions) -> dict[str, np.ndarray]:
    keys = ("east", "north") if positions.plane else ("longitude", "latitude")
    arrays = dict(zip(keys, positions.plane or positions.degrees or ())) | {"up": positions.upward}
    return {table.names[at]: arrays[key] for key, at in positions.columns.items() if key in arrays}


def _fill(plane: projection.Pair, degrees: projection.Pair) -> projection.Pair | None:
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
                raise InputError(f"{table.name}: {table.names[index]!r} cannot be both {twin} and --{role}.")
            columns[role] = index

    def free() -> list[int]:
        return [at for at in range(len(table.names)) if at not in columns.values()]

    def choose(role: str, found: list[int], what: str, flag: str) -> None:
        if (index := table.only(found, what, flag, required=role == "value")) is not None:
            columns[role] = index

    gradients, unclear = roles.gradients(table)
    if given["line"] is None:
        choose("line", roles.named(table, "line"), "line", "--line, or pass --line none")
    if "value" not in columns:
        found = roles.values(table, free(), kind) or roles.values(table, free(), None)
        found = found or gradients.get("g_zz") or [at for group in gradients.values() for at in group]
        if not found and len(found := roles.leftovers(table, free())) == 1:
            warn(f"{table.name}: {table.names[found[0]]!r}, the only column left, is taken as the --value.")
        choose("value", found, "measured value", "--value")
    if given["sigma"] is None:
        found = roles.sigmas(table, free(), columns["value"])
        choose("sigma", found, "standard error", "--sigma, or pass --sigma none")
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
        raise InputError(f"{table.name}: {table.names[index]!r} is a gradient. Head it g_zz, g_ez and so on.")
    if given and stated in _UNITS and stated != given:
        raise InputError(
            f"{table.name}: {table.names[index]!r} is in {table.unit(index)}, but --kind is {given}."
        )
    named = "gravity" if component else roles.kind(table, index)
    return given or named or ("gravity" if _absolute(values, 1.0) or _absolute(values, 0.1) else None)


def _absolute(values: np.ndarray, factor: float) -> bool:
    """Whether nearly all values, times `factor`, are the Earth's whole gravity in mGal."""
    present = values[np.isfinite(values)] * factor
    return present.size > 0 and np.mean((present > 970_000) & (present < 990_000)) > 0.95


def _factor(table: Table, index: int, unit: str | None, values: np.ndarray, notes: list[str]) -> float:
    """What turns the value column into `unit`."""
    name = table.names[index]
    factor = 1.0 if unit is None else table.factor(index, unit)
    if factor != 1.0:
        notes.append(f"{name!r} was converted from {table.unit(index)} to {unit}.")
    elif unit == "mGal" and not roles.dimension(table, index):
        for other in filter(None, map(units.unit, ("µm/s²", "µGal", "Gal", "m/s²"))):
            if _absolute(values, other.factor):
                warn(f"{table.name}: by its size {name!r} is absolute gravity in {other.symbol}. See --unit.")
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
        raise InputError(
            f"{table.name}: {table.names[index]!r} is a percentage. Give errors in the values' unit."
        )
    errors = table.numbers(index, unit) if roles.dimension(table, index) else table.numbers(index) * factor
    if not (errors[used] > 0).any() and not (errors[used] < 0).any():
        warn(f"{table.name}: {table.names[index]!r} holds only zeros or dummies, so it is not used.")
        del columns["sigma"]
        return None
    if (wrong := np.flatnonzero((errors <= 0) & used)).size:
        raise InputError(
            f"{table.name}, row {table.rows[wrong[0]]}, column {table.names[index]!r}: a standard "
            "error must be "
            f"positive, not {errors[wrong[0]]:g}. Correct it, or pass --sigma none."
        )
    return errors


def _labels(lines: np.ndarray) -> np.ndarray:
    codes, names = pd.factorize(lines)
    try:
        numbers = np.array([float(name.replace(",", ".")) for name in names])
    except ValueError:
        return names.astype(str)[codes]
    whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return (numbers.astype(np.int64) if whole else names.astype(str))[codes]
