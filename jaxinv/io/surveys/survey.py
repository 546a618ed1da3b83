"""Gravity and magnetic surveys, from any table or observation file."""

import collections
import dataclasses
import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError, log, recording, setting, warn
from jaxinv.core.memory import check_memory, memory_limit
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo.units import length_name
from jaxinv.io.surveys import channels, clock, condensed, heights, plausible, roles
from jaxinv.io.surveys.formats import gridded, scintrex
from jaxinv.io.surveys.formats.gridded import holds_grid
from jaxinv.io.surveys.maps import locate
from jaxinv.io.surveys.observations import is_plain_table, read_stations
from jaxinv.io.surveys.positions import (
    DEGREES,
    PLANE,
    Placing,
    Positions,
    Stated,
    find_columns,
    read_positions,
)
from jaxinv.io.surveys.questions import Questions
from jaxinv.io.surveys.record import Survey
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables import cells, pieces
from jaxinv.io.tables.table import Table

_BYTES = 600  # that a fit needs for each reading of line data
_FEW_ROWS, _MOST_ROWS = 200_000, 4e7  # a table is read whole up to the first, and never past the second
_ROOM = 4  # averages are fewer by this factor again, because each may become a point of the solve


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
    datum: str | None = None,
    ground: str | None = None,
    date: str | float | datetime.date | None = None,
    time: str | None = None,
    stations: PathLike | None = None,
) -> Survey:
    """Read a gravity or magnetic survey from a table, an instrument's export, an observation file or a grid.

    Columns are recognised by their names and units, rows with dummies are dropped, and degrees are projected.
    Whatever the file leaves open is asked for in one `InputError`. Inside `jaxinv.io.reading`, further dummies,
    units and the like can be stated. A text table of line data that is too long for memory is read in pieces,
    and successive readings are averaged, with a warning.

    Args:
        path: The file.
        east, north, up, value: Columns, by name or by number from 1. `up` may be one height, as in "120m", and
            ``north="0m"`` makes `east` the distance along a profile. Of a grid, `value` names the variable or
            band, and `up` is its height or a file of heights, if the grid does not state them.
        sigma, line, time: Likewise, or "none".
        crs: That of the file's coordinates, or "local" for plain metres. With longitudes and latitudes alone, a
            projected `crs` is the one to project to. A compound CRS also gives the unit of the heights.
        kind: "gravity" or "magnetic", if the file does not tell.
        gradients: "none" ignores further columns such as g_zz. "ned", "enu", "end" or "neu" gives the directions
            of x, y and z in names such as Gxz.
        datum: That of the longitudes and latitudes, such as "EPSG:4326", if it is not that of `crs`.
        ground: The column of the ground's height under an aircraft, one height such as "200m", or "none".
        date: The column of dates, or the survey's first day: "2019-05-21", "2019" or a `datetime.date`.
        stations: A table of the positions of the stations that `path` only names, as gravimeters do.

    Returns:
        The survey, for `jaxinv.fields.reduce` and `jaxinv.fields.fit`.

    Example:
        >>> from jaxinv import io
        >>> io.read_survey("examples/data/survey.csv")
        Survey(name='survey.csv', values=<200>, kind='gravity', unit='mGal')
    """
    one_of(kind, (None, *channels.UNITS), "kind")
    one_of(gradients, (None, "none", *channels.AXES), "gradients")
    text.require_file(Path(path), any_size=True)
    given = {"value": value, "sigma": sigma, "line": line}
    request = _Request(Placing(east, north, up, crs, datum), given, kind, gradients, ground, date, time)

    with recording() as messages:
        picked, field = None, None
        if holds_grid(path):
            table, placing, given = gridded.read(Path(path), request.placing, given, stations)
            picked = _pick(table, request._replace(placing=placing, given=given))
            line = "none"
        elif not stations:
            picked = _in_pieces(Path(path), lambda table: _pick(table, request))
        if picked is None:
            with setting(scintrex.PLACED, bool(stations)):
                table, field = read_stations(Path(path))
            if stations:
                from jaxinv.io.surveys.formats.join import join_positions

                table = join_positions(table, read_stations(Path(stations))[0])
            picked = _pick(table, request)
            del table  # the text of a large file makes room for the projection
        arrays, reading = picked.arrays, picked.reading
        plane, degrees = ((arrays[a], arrays[b]) if a in arrays else None for a, b in (PLANE, DEGREES))
        plane, degrees, frame, notes = locate(plane, degrees, reading.stated, reading.horizontal)
    measured = {name: values for name, values in arrays.items() if name.startswith("g_")}
    if frame.turn and measured:
        measured = channels.turned(measured | {reading.component or "": arrays["value"]}, frame.turn)
        arrays["value"] = measured.pop(reading.component or "")
    unplaced, times = picked.unplaced, arrays.get("time")
    if unplaced and times is not None:
        times = np.r_[times, unplaced["time"]]
    count = len(arrays["row"])
    moments = clock.moments(times, picked.clock.given, count + len(unplaced["row"] if unplaced else ()))
    if unplaced and moments is not None:
        unplaced["time"], moments = moments[count:], moments[:count]
    written = tuple((role, reading.names[role]) for role in ("east", "north", "up") if role in reading.names)
    survey = Survey(
        coordinates=(*plane, arrays["up"]),
        values=arrays["value"],
        sigma=arrays.get("sigma"),
        lines=arrays.get("line"),
        longitude=degrees[0] if degrees else None,
        latitude=degrees[1] if degrees else None,
        frame=dataclasses.replace(frame, vertical=reading.vertical, columns=written),
        kind=reading.kind,
        unit=reading.unit,
        component=reading.component,
        field=field and dataclasses.replace(field, declination=field.declination - frame.turn),
        gradients=measured,
        stations=arrays.get("station"),
        rows=arrays["row"],
        dropped=picked.dropped,
        columns=reading.names,
        units=reading.units,
        notes=(*notes, *reading.notes),
        name=Path(path).name,
        use_lines=(line or "").lower() != "none",
        ground=arrays.get("ground"),
        times=moments,
        stage=reading.stage,
        warnings=tuple(messages),
        _levelled=reading.levelled,
        _time_fault=picked.clock.fault,
        _unplaced=unplaced,
        _base_column=reading.base_column,
        _axes=gradients if gradients in channels.AXES else "ned",
    )
    for note in (survey.read_as, *survey.notes):
        log.info("%s", note)
    return survey


class _Request(NamedTuple):
    """The arguments of `read_survey` that say how to read a table."""

    placing: Placing
    given: dict[str, str | None]
    kind: str | None
    axes: str | None
    ground: str | None
    date: Any
    time: str | None


class _Reading(NamedTuple):
    """How a table was read."""

    names: dict[str, str]
    units: dict[str, str]
    stated: Stated
    horizontal: float
    vertical: float
    kind: str | None
    unit: str | None
    component: str | None
    stage: str | None
    levelled: bool
    notes: list[str]
    base_column: str

    @property
    def essentials(self) -> "_Reading":
        """What all pieces of a file must share. Times may be blank or unreadable in some."""
        names = {role: name for role, name in self.names.items() if role not in ("date", "time")}
        return self._replace(names=names, notes=[], base_column="")


class _Picked(NamedTuple):
    """The usable rows of a table, in the usual units but not yet on a map."""

    arrays: condensed.Columns
    dropped: dict[str, int]
    reading: _Reading
    clock: clock.Clock
    unplaced: condensed.Columns | None  # named readings that lack a position, and still tell of drift


def _choose(table: Table, request: _Request) -> tuple[dict[str, int], Positions]:
    """The column for each role, and the horizontal coordinates. One error asks for all that is open."""
    questions = Questions(table)
    try:
        columns, stated = find_columns(questions, request.placing)
        columns = channels.find_channels(questions, columns, request.given, request.kind, request.axes)
        positions = read_positions(questions, columns, stated, request.placing)
    except InputError:
        questions.settle()  # the error may come from a column that was only a candidate
        raise
    questions.settle()
    return columns, positions


def _pick(table: Table, request: _Request) -> _Picked:
    (columns, positions), notes = _choose(table, request), list[str]()
    index = columns["value"]
    component, sign = channels.component(table, index, request.axes) or (None, 1.0)
    values = table.numbers(index, suspects=cells.HIGH_SUSPECTS)
    kind = channels.kind_of(table, index, request.kind, values, component)
    unit = "Eötvös" if component else channels.UNITS.get(kind or "")
    factor = channels.factor_of(table, index, unit, values, notes)
    arrays = dict(zip(PLANE, positions.plane or ())) | dict(zip(DEGREES, positions.degrees or ()))
    arrays |= {"value": values * (sign * factor), "row": table.rows}
    vertical = heights.settled_unit(table, positions, arrays["value"])
    arrays["up"] = heights.read_heights(table, columns, request.placing.up, vertical)
    if "up" in columns:
        plausible.check_heights(arrays["up"], cite(table, columns["up"]), stations=True)
    if positions.plane and "north" not in columns:
        notes.append(
            f"{table.names[columns['east']]!r} is the distance along a profile, which is taken to run east."
        )
    if (errors := channels.read_sigma(table, columns, unit, factor, np.isfinite(values))) is not None:
        arrays["sigma"] = errors
    needed = (*(PLANE if positions.plane else DEGREES), "up", "value", "sigma")
    keep, dropped = table.complete(
        {table.names[columns[key]]: arrays[key] for key in needed if key in columns}
    )
    for name, at in columns.items():
        if name.startswith("g_") and (signed := channels.component(table, at, request.axes)):
            arrays[name] = signed[1] * table.numbers(at, "Eötvös")
    wants_ground = request.ground is not None or (kind != "magnetic" and not component)
    if (
        wants_ground
        and (ground := heights.read_ground(table, columns, request.ground, arrays["up"], vertical))
        is not None
    ):
        arrays["ground"] = ground
    times = clock.read_clock(table, request.date, request.time)
    if times.times is not None:
        arrays["time"], times.times = times.times, None
        notes += times.notes
    unplaced: condensed.Columns | None = None
    if "station" in columns and kind != "magnetic" and (lost := ~keep & np.isfinite(values)).any():
        unplaced = {role: arrays[role][lost] for role in ("value", "row", "time") if role in arrays}
        unplaced |= {role: table.text(columns[role])[lost] for role in ("station", "line") if role in columns}
    kept = slice(None) if keep.all() else keep  # a slice copies nothing
    arrays = {role: array[kept] for role, array in arrays.items()}
    if "line" in columns:
        arrays["line"] = table.identifiers(columns["line"], kept)
    if "station" in columns:
        arrays["station"] = table.text(columns["station"])[kept]
    names = {role: table.names[at] for role, at in (columns | times.columns).items()}
    units = _units(table, columns, positions.unit, vertical, unit, factor)
    facts = kind, unit, component, roles.stage(table, index), roles.is_levelled(table, index), notes
    if "up" in columns and heights.states_unit(table, columns["up"]):
        vertical = table.factor(columns["up"], "m")
    base = (
        table.names[found[0]] if kind == "magnetic" and (found := clock.base_columns(table, [index])) else ""
    )
    reading = _Reading(names, units, positions.stated, positions.unit, vertical, *facts, base)
    return _Picked(arrays, dropped, reading, times, unplaced)


def _units(
    table: Table, columns: dict[str, int], horizontal: float, vertical: float, unit: str | None, factor: float
) -> dict[str, str]:
    """The unit in which each column was taken."""
    taken = dict.fromkeys(DEGREES, "deg") | {role: length_name(horizontal) for role in PLANE}
    taken |= dict.fromkeys(("up", "ground", "clearance", "water_depth"), length_name(abs(vertical)))
    measured = unit and (unit if factor == 1 else f"{factor:g} {unit}")
    taken |= {"value": measured or "", "sigma": measured or ""} | {
        n: "Eötvös" for n in columns if n[:2] == "g_"
    }
    own = {
        role: table.unit(at)
        for role, at in columns.items()
        if heights.states_unit(table, at) and role not in PLANE
    }
    if own.get("value"):
        taken["sigma"] = own["value"] or ""
    return {role: own.get(role) or taken[role] for role in columns if taken.get(role)}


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
        if parts and part.reading.essentials != parts[0].reading.essentials:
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
    arrays = condensed.joined([part.arrays for part in parts])
    return parts[0]._replace(arrays=arrays, dropped=dict(dropped), unplaced=None)
