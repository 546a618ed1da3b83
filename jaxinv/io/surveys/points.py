"""The points of a second file, read into the frame of a job."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import projection, units
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import Pair
from jaxinv.io.surveys import plausible, roles
from jaxinv.io.surveys.heights import read_heights, states_unit, vertical_unit
from jaxinv.io.surveys.maps import locate, warn_of_datum
from jaxinv.io.surveys.observations import Field, read_stations
from jaxinv.io.surveys.positions import (
    DEGREES,
    PLANE,
    Placing,
    Positions,
    could_be_degrees,
    find_columns,
    read_positions,
)
from jaxinv.io.surveys.questions import Questions
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables.table import Table


@dataclasses.dataclass(frozen=True, repr=False)
class Points:
    """Points to predict at, with the table that they came from.

    Attributes:
        coordinates: Easting, northing and upward in metres, of the rows that have all three.
        rows: The line of the file for each of those, from 1.
        usable: Which rows of `table` those are.
        table: Every row of the file, with the columns as it spells them.
        dropped: The numbers of the other rows, by cause.
        name: The file's name.
        frame: The map of `coordinates`, with its north and its scale.
        field: The main field, if a UBC header states it. Its declination is from the map's north.
    """

    coordinates: tuple[np.ndarray, np.ndarray, np.ndarray]
    rows: np.ndarray
    usable: np.ndarray
    table: pd.DataFrame
    dropped: dict[str, int]
    name: str = "points"
    frame: Frame = Frame()
    field: Field | None = None

    _shown = ("name", "rows")
    __repr__ = short_repr

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The map projection of `coordinates`."""
        return self.frame.crs

    def joined(self, **columns: np.ndarray) -> pd.DataFrame:
        """The user's table with new columns, blank in unusable rows. An old namesake gains "_input"."""
        table = self.table.rename(columns={name: f"{name}_input" for name in columns})
        for name, values in columns.items():
            full = np.full(len(table), np.nan)
            full[self.usable] = values
            table[name] = full
        return table


def read_points(
    path: PathLike,
    *,
    target: "Frame | pyproj.CRS | str | None",
    east: str | None = None,
    north: str | None = None,
    up: str | None = None,
    crs: str | None = None,
    datum: str | None = None,
) -> Points:
    """Read the points at which to predict, and put them on a model's map.

    Args:
        path: A table, or a UBC-GIF observation file.
        target: The `frame` of a model or a survey. Coordinates that state no CRS or unit may then be written as
            that survey's were, or in the metres of its map, and points that all lie far from it are refused. A CRS
            gives the map alone. With None the points keep their own.
        east, north, up, datum: As for `read_survey`.
        crs: That of the file's coordinates, if it is not the target's.

    Returns:
        The points, for `jaxinv.fields.Model.predict_table` or `jaxinv.bodies.forward`.
    """
    table, field = read_stations(Path(path))
    frame, questions = frame_of(target), Questions(table)
    placing = _as_surveyed(table, Placing(east, north, up, crs, datum), frame)
    columns, stated = find_columns(questions, placing)
    questions.settle()
    positions = read_positions(questions, columns, stated, placing, follows=True)
    questions.settle()
    if placing.east != east:  # the file may still have been written with x as the easting
        positions.bare = table.labels[columns["north"]].words[:1] == ("x",) if "north" in columns else False
    if positions.plane and positions.degrees:  # degrees mean the same in every file, so they come first
        use_plane = frame.crs is None or stated.projected or east is not None or stated.local
        positions = dataclasses.replace(positions, **{"degrees" if use_plane else "plane": None})  # type: ignore
    pair = positions.plane or positions.degrees
    assert pair is not None
    names = [
        table.names[columns[role]] for role in (PLANE if positions.plane else DEGREES) if role in columns
    ]
    known = np.isfinite(pair).all(axis=0)
    if not known.any():
        table.complete(dict(zip(names, pair)))
    vertical, guessed = vertical_unit(table, positions)
    inside = pair[0][known], pair[1][known]
    if target is None and stated.projected:
        mapped, _, frame, _ = locate(
            positions.plane and inside, positions.degrees and inside, stated, positions.unit
        )
    else:
        mapped, as_surveyed = _on_map(table, positions, inside, frame)
        if stated.vertical is None and frame.vertical != 1 and not states_unit(table, columns.get("up")):
            vertical, guessed = _height_unit(table, columns["up"], frame, as_surveyed), False
    if guessed:
        warn(f"{cite(table, columns['up'])} states no unit, and is taken to be in feet like the map.")
    upward = read_heights(table, columns, up, vertical)
    heights = {table.names[columns["up"]]: upward} if "up" in columns else {}
    keep, dropped = table.complete(dict(zip(names, pair)) | heights)
    first, second = (axis[keep[known]] for axis in mapped)
    if (wrong := np.flatnonzero(~np.isfinite(first + second))).size:
        raise InputError(f"{table.name}, row {table.rows[keep][wrong[0]]}: lies outside {frame.name}.")
    if heights:
        plausible.check_heights(upward, cite(table, columns["up"]), stations=False)
    plausible.check_reach(frame, (first, second), table.name)
    field = field and dataclasses.replace(field, declination=field.declination - frame.turn)
    coordinates = first, second, upward[keep]
    return Points(coordinates, table.rows[keep], keep, table.frame(), dropped, Path(path).name, frame, field)


def _as_surveyed(table: Table, placing: Placing, frame: Frame) -> Placing:
    """Columns that bear the names of the survey's own have their roles, unless the user or a CRS says otherwise."""
    names = {role: name for role, name in frame.columns if name in table.names}
    placed = roles.named(table, "longitude") or placing.east or placing.north or placing.crs
    if not placed and {"east", "north"} <= names.keys():
        placing = dataclasses.replace(placing, east=names["east"], north=names["north"])
    return dataclasses.replace(placing, up=placing.up or names.get("up"))


def _height_unit(table: Table, index: int, frame: Frame, as_surveyed: bool) -> float:
    """Metres in the unit of heights that state none, after a survey whose own were not plain metres."""
    name = table.names[index]
    namesake = name == dict(frame.columns).get("up")
    if table.labels[index].words == ("upward",) and not namesake:  # as in our own outputs
        return 1.0
    one_unit = abs(frame.unit / abs(frame.vertical) - 1) < 1e-3
    vertical = frame.vertical if as_surveyed and (namesake or one_unit) else 1.0
    if abs(frame.vertical) != 1:
        survey = units.length_name(abs(frame.vertical))
        taken, other = (f"{survey}, like the survey's heights", "m") if vertical != 1 else ("metres", survey)
        warn(
            f"{cite(table, index)} states no unit, and is taken to be in {taken}. "
            f"If it is in {other}, pass {text.unit_hint(name, other)}."
        )
    return vertical


def frame_of(target: "Frame | pyproj.CRS | str | None") -> Frame:
    """A frame as it is, or one that holds just a map."""
    return target if isinstance(target, Frame) else Frame(projection.parse_crs(target) if target else None)


def _on_map(table: Table, positions: Positions, pair: Pair, frame: Frame) -> tuple[Pair, bool]:
    """The `pair` on the frame's map, and whether it was written in the way of the frame's own file."""
    stated = positions.stated
    if not positions.plane:
        if frame.crs is None:
            raise InputError(
                f"{table.name} gives longitudes and latitudes, but the model has no CRS. Give eastings and "
                f"northings, or name the map of the model or the bodies: pass a projected {argument('--crs')} to "
                "the fit, or to the forward model."
            )
        own = stated.projected and projection.geographic(stated.projected)
        datum = stated.datum or own or frame.datum or projection.geographic(frame.crs)
        mapped = projection.transform(datum, frame.crs, *pair)
        if not (stated.datum or frame.datum) and frame.region:
            warn_of_datum(datum, frame.crs, pair, mapped)
        return mapped, stated.crs is None and "east" not in dict(frame.columns)
    if stated.projected:
        same = frame.source is not None and stated.projected == frame.source
        if frame.crs is None:
            return pair, same
        return projection.transform(projection.in_metres(stated.projected), frame.crs, *pair), same
    if stated.local:
        return pair, False
    return _like_survey(table, positions, pair, frame)


def _like_survey(table: Table, positions: Positions, pair: Pair, frame: Frame) -> tuple[Pair, bool]:
    """Of the ways to read bare coordinates, the one that puts them nearest to the survey."""
    unit = 1.0 if positions.labelled else frame.unit
    if positions.labelled and abs(frame.unit / positions.unit - 1) < 1e-5:
        unit = frame.unit / positions.unit  # the survey's own kind of foot
    x, y = pair[0] * unit, pair[1] * unit
    ways = {"the map's metres": (pair, not frame.rewritten or positions.unit != 1)}
    if unit != 1 or frame.reprojected:
        ways["the survey's own coordinates"] = frame.from_file(x, y), True
    if frame.crs is not None and frame.region and could_be_degrees(table, positions.columns["east"], pair):
        datum = frame.datum or projection.geographic(frame.crs)
        ways["longitude and latitude"] = (
            projection.transform(datum, frame.crs, *pair),
            "east" not in dict(frame.columns),
        )
    # The other order serves only where the survey's own puts the points nowhere near it.
    lost = all(frame.beyond(*way[0]).min() > frame.size for way in ways.values())
    if positions.bare and lost and frame.source is not None and projection.x_runs_north(frame.source):
        ways["the survey's own coordinates, with x and y exchanged"] = frame.from_file(y, x), True
    if len(ways) == 1 or frame.region is None:
        return next(iter(ways.values()))
    apart = {name: plausible.middle(np.minimum(frame.beyond(*way[0]), 1e12)) for name, way in ways.items()}
    near = [name for name in ways if apart[name] <= min(apart.values()) + 0.1 * frame.size]
    if len(near) > 1 and not positions.labelled:
        raise InputError(
            f"{table.name}: its coordinates could be {' or '.join(near)}, as both lie near the survey. State their "
            f"unit in the header, as in 'easting (m)', or name the columns and their {argument('--crs')}."
        )
    best = near[-1] if positions.labelled else near[0]
    log.info("%s is read in %s", table.name, best)
    return ways[best]
