"""Tables of picks: travel times or clock times, at distances or between coordinates, with their labels."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.seismic import phases
from jaxinv.io.seismic import pick_columns as columns
from jaxinv.io.seismic.earth import EARTH, check_length, metres, warn_flat
from jaxinv.io.tables.table import Column, Table
from jaxinv.io.tables.times import NO_DATE, read_times

_DAY, _HOUR = 86_400.0, 3600.0
_FLATTENING = 1 / 298.257223563  # of WGS 84
_PLACES = ("event_longitude", "event_latitude", "station_longitude", "station_latitude")
# A column such as "depth error" or "azimuth std" is not the error of a time.
_NOT_TIMES = {
    "depth",
    "distance",
    "dist",
    "offset",
    "lat",
    "latitude",
    "lon",
    "longitude",
    "horizontal",
    "location",
}
_NOT_TIMES |= {"origin", "magnitude", "mag", "azimuth", "slowness", "amplitude"}


def read_pick_table(
    table: Table, given: Mapping[str, Any], wave: str | None, radius: float | None, flat: bool
) -> tuple[dict[str, Any], str]:
    """The fields of `Picks`, and the unit of their source depths, which are not yet converted.

    `given` has the user's choice for each column, or "none", or None to recognise it.
    """
    at = _find_columns(table, given)
    log.info(
        "%s: %s.",
        table.name,
        ", ".join(f"{k.replace('_', ' ')} is {table.names[i]!r}" for k, i in at.items()),
    )
    fields: dict[str, Any] = {"rows": table.rows}
    fields |= {key: _labels(table, at[key]) for key in ("event", "station", "phase") if key in at}
    wanted = np.ones(len(table), bool)
    if "phase" in at:
        wanted, fields["reflected"] = phases.select(table.name, fields["phase"], wave, blanks=True)
    if "station" in at and "network" in at:
        pairs = zip(_labels(table, at["network"]), fields["station"])
        fields["station"] = np.array([f"{net}.{code}" if net and code else code for net, code in pairs])
    if "event" not in at and (marks := [at[key] for key in ("origin", *_PLACES[:2]) if key in at]):
        fields["event"] = np.array(
            [" ".join(row).strip() for row in zip(*(_labels(table, i) for i in marks))]
        )
    for key in {"event", "station"} & fields.keys():  # a pick without a label shares nothing with the others
        fields[key] = np.array([label or f"row {row}" for label, row in zip(fields[key], table.rows)])

    numbers: dict[str, np.ndarray] = {k: table.numbers(at[k]) for k in ("distance", "slowness") if k in at}
    numbers |= {key: table.numbers(at[key], "deg") for key in _PLACES if key in at and "distance" not in at}
    numbers["time"] = _travel_times(table, at["time"], at.get("origin"))
    for key in "sigma", "origin_sigma":
        if key in at:  # errors share the times' unit unless they state one
            shared = not table.unit(at[key]) and table.unit(at["time"])
            numbers[key] = table.numbers(at[key], "s") * (table.factor(at["time"], "s") if shared else 1)
    if "source_depth" in at:
        numbers["source_depth"] = table.numbers(at["source_depth"])
    for key in {"source_depth", "origin_sigma"} & numbers.keys():
        numbers[key] = _spread(numbers[key], fields.get("event"))
    for key in {"sigma", "origin_sigma", "source_depth"} & numbers.keys():
        if given[key] is None and np.isnan(numbers[key][wanted]).all():
            del numbers[key]
    needed = {table.names[at[k]]: np.where(wanted, x, 0) for k, x in numbers.items() if k != "origin_sigma"}
    keep = wanted & table.complete(needed)[0]
    if not keep.any():
        raise InputError(f"{table.name}: no row is left, as every pick of the wave lacks a value.")
    fields = {key: values[keep] for key, values in (fields | numbers).items()}
    _check(table, fields)

    depth_unit = ""
    if "source_depth" in fields:
        depth_unit = check_length(
            table, table.names[at["source_depth"]], table.unit(at["source_depth"]) or ""
        )
    if "distance" in at:
        own, scale = _convert_distances(table, at["distance"], fields, radius, flat)
    else:
        own, scale = "km", 1.0
        _separations(table, fields, radius, flat)
    if "slowness" in at:
        fields["slowness"] = _slowness(table, at["slowness"], fields, scale)
    if "source_depth" in fields and not depth_unit and own == "km" and fields["source_depth"].max() > 800:
        remedy = text.unit_hint(table.names[at["source_depth"]], "m")
        warn(f"{table.name}: the source depths are read as km. If they are metres, use {remedy}.")
    return fields, depth_unit or own


def _find_columns(table: Table, given: Mapping[str, Any]) -> dict[str, int]:
    """The index of each column that is used."""
    at: dict[str, int] = {}

    def add(key: str, index: int | None) -> None:
        if twin := next((other for other in at if at[other] == index), None):
            flags = " or ".join(argument(_flag(k)) for k in (twin, key) if k in given)
            clash = f"{table.names[at[twin]]!r} cannot be both {twin} and {key}"
            raise InputError(f"{table.name}: {clash}. Name another with {flags}.")
        if index is not None:
            at[key] = index

    for key, choice in given.items():
        if choice not in (None, "none") or (choice and key in ("distance", "time", "slowness")):
            add(key, table.index(choice, _flag(key)))
    aside = set(at.values())  # the columns whose meaning is known, whether they are used or not
    for key, names in columns.OPTIONAL.items():
        found = [index for index in columns.named(table, names) if index not in aside]
        aside |= set(found)
        if given.get(key) is None:
            add(key, next((index for index in found if _fits(table, key, index)), None))
    for axis in "longitude", "latitude":  # a bare "lat" belongs to the end of the ray that has no other
        lacking = [key for key in (f"event_{axis}", f"station_{axis}") if key not in at]
        if (bare := at.pop(axis, None)) is not None and len(lacking) == 1:
            at[lacking[0]] = bare
    located = all(key in at for key in _PLACES)
    if "distance" not in at:
        column = Column(columns.DISTANCE, "--distance", required=not located, position=None if located else 0)
        add("distance", _recognise(table, "distance", column, aside))
    if "time" not in at:
        add("time", _time_column(table, aside, "origin" in at))
    if given["sigma"] is None:
        others = {index for index, label in enumerate(table.labels) if _NOT_TIMES & set(label.words)}
        column = Column(columns.SIGMA, "--sigma", required=False, position=2)
        add("sigma", _recognise(table, "sigma", column, aside | others))
    return at


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _fits(table: Table, key: str, index: int) -> bool:
    """Whether a column that has the name of `key` also has its content."""
    if key == "phase":
        return any(phases.is_phase(name) for name in np.unique(_labels(table, index)))
    content = "".join(np.unique(_labels(table, index)))
    if key in ("source_depth", "origin_sigma") and content and not re.search(r"\d", content):
        warn(f"{table.name}: {table.names[index]!r} holds no numbers, and is ignored.")
        return False
    return bool(content)


def _recognise(table: Table, what: str, column: Column, aside: Collection[int]) -> int | None:
    """`Table.find`, among the columns that are not set aside."""
    found: list[int | None] = [*table.matches(column.aliases)] or [table.find(what, column)]
    free = [index for index in found if index is not None and index not in aside]
    return table.only(free, what, column.flag, required=column.required)


def _time_column(table: Table, aside: Collection[int], has_origin: bool) -> int | None:
    """Travel times go before clock times, and those before columns such as "time residual"."""
    found = [index for index in table.matches(columns.TIME) if index not in aside]
    travel = set(columns.named(table, columns.TRAVEL_TIME)) & set(found)
    if len(travel) == 1 and (has_origin or sum(map(table.is_numeric, found)) == 1):
        return travel.pop()
    arrivals = [index for index in columns.named(table, columns.ARRIVAL) if index not in aside]
    if has_origin and arrivals and not set(found) & set(columns.named(table, ("time", "t"))):
        return arrivals[0]
    return _recognise(table, "time", Column(columns.TIME, "--time", position=1), aside)


def _labels(table: Table, index: int) -> np.ndarray:
    """A column as strings, with "" for blanks. "NA" and "NAN" stay, as they are codes of networks and stations."""
    distinct, back = np.unique(table.text(index).astype(str), return_inverse=True)
    cells = [re.sub(r"^(\d+)\.0+$", r"\1", cell.strip()) for cell in distinct]  # 12.0 is event 12
    return np.array(["" if table.is_blank(cell) and cell not in ("NA", "NAN") else cell for cell in cells])[
        back
    ]


def _spread(values: np.ndarray, event: np.ndarray | None) -> np.ndarray:
    """Fill the blanks of an event from a row of it that has a value."""
    if event is None:
        return values
    known = dict(zip(event[~np.isnan(values)], values[~np.isnan(values)]))
    return np.where(np.isnan(values), [known.get(label, np.nan) for label in event], values)


def _travel_times(table: Table, time: int, origin: int | None) -> np.ndarray:
    """Seconds from the origin, from a column of travel times or of arrivals."""
    name = table.names[time]

    def numeric(index: int) -> bool:
        return table.timestamps(index) is None and table.is_numeric(index)

    if not numeric(time):
        if origin is not None:
            return _clock_difference(table, time, origin)
        if table.timestamps(time) is not None or any(":" in cell for cell in table.sample(time)):
            raise InputError(f"{table.name}: {name!r} holds clock times. Add a column 'origin time'.")
    if origin is None or time in columns.named(table, columns.TRAVEL_TIME):
        return table.numbers(time, "s")

    values = table.numbers(time)
    usual = np.median(values[~np.isnan(values)]) * (table.factor(time, "s") if table.unit(time) else 1)
    if not numeric(origin):
        return _clock_difference(table, time, origin) if usual > _HOUR else table.numbers(time, "s")
    start = table.numbers(origin)
    stated = [index for index in (time, origin) if table.unit(index)]
    unclear = not stated and (
        _HOUR < usual < 1e8 or usual > 1e11
    )  # hhmmss, Excel's days, Unix's milliseconds
    if unclear or any(table.labels[index].stated and index not in stated for index in (time, origin)):
        return _clock_difference(table, time, origin)
    own, other = (
        table.factor(index if index in stated else stated[0], "s") if stated else 1
        for index in (time, origin)
    )
    values, start = values * own, start * other
    if usual <= _HOUR:
        if not np.nansum(np.abs(start)) or np.mean(values < start) > 0.1:
            return values  # they cannot be read on the clock of the origins
        if time not in columns.named(table, columns.ARRIVAL):
            warn(
                f"{table.name}: {name!r} is read as the travel time. If {table.names[origin]!r} is to be "
                "subtracted from it, head it 'arrival time'."
            )
            return values
        if not stated and np.nanmax(values) < 1:
            hints = " or ".join(text.unit_hint(name, form) for form in ("s", "day"))
            raise InputError(
                f"{table.name}: {name!r} may be seconds or a spreadsheet's fractions of a day. Say which with "
                f"{hints}, and likewise for {table.names[origin]!r}."
            )
    return values - start


def _clock_difference(table: Table, arrival: int, origin: int) -> np.ndarray:
    """Seconds between two columns of moments or of times of day, which may pass midnight."""
    end, start = (read_times(table, None, index) for index in (arrival, origin))
    seconds = (end - start) / np.timedelta64(1, "s")
    if any(
        (moments < NO_DATE + np.timedelta64(8000, "D")).any() for moments in (end, start)
    ):  # it has no dates
        seconds = np.round((seconds + _DAY / 2) % _DAY - _DAY / 2, 3)
    if (wrong := (seconds > 2 * _HOUR) | (seconds < -60)).any():
        raise InputError(
            f"{table.name}, row {table.rows[wrong][0]}: the arrival is {seconds[wrong][0]:,.0f} s from the origin "
            "time. Check their dates and time zones."
        )
    return seconds


def _check(table: Table, fields: dict[str, Any]) -> None:
    rows, time = fields["rows"], fields["time"]
    if "sigma" in fields:
        columns.check_sigma(table, fields["sigma"], rows)
    if "origin_sigma" in fields and (wrong := fields["origin_sigma"] < 0).any():
        raise InputError(f"{table.name}, row {rows[wrong][0]}: the error of the origin time is negative.")
    if (early := time < -0.05 * np.abs(time).max()).any():
        remedy = text.hint("dummies", flag="--dummy")
        raise InputError(
            f"{table.name}, row {rows[early][0]}: the time is negative. If that means no pick, use {remedy}."
        )


def _convert_distances(
    table: Table, index: int, fields: dict[str, Any], radius: float | None, flat: bool
) -> tuple[str, float]:
    """Put distances into the unit of `Picks`. Returns the file's own unit of length, and the factor applied."""
    x, name, symbol = fields["distance"], table.names[index], table.unit(index)
    words = set(units.words(name))
    if symbol in ("deg", "rad") or (not symbol and (words & set(columns.ANGLES) or radius is not None)):
        if flat:
            raise InputError(f"{table.name}: the distances are angles, so the model cannot be flat.")
        scale, unit, own = np.degrees(1) if symbol == "rad" else 1.0, "km", "km"
        radius = EARTH if radius is None else radius
        log.info("%s: distances are angles on a sphere of radius %g.", table.name, radius)
    else:
        scale, unit = 1.0, (own := check_length(table, name, symbol or ""))
        if radius is not None and radius > 0:
            scale, unit = np.degrees(metres(unit) / 1e3 / radius), "km"
        elif unit == "km" and np.abs(x).max() > 1000 and not flat:
            warn_flat(Path(table.name), f"over {np.abs(x).max():g} km")
    if words & {"hypocentral", "hypo"}:
        remedy = f"If there is a column of epicentral distances, name it with {argument('--distance')}."
        warn(f"{table.name}: {name!r} is read as the distance along the surface. {remedy}")
    fields |= {"distance": x * scale, "radius": radius, "unit": unit}
    return own, scale


def _slowness(table: Table, index: int, fields: dict[str, Any], scale: float) -> np.ndarray:
    """dT/dX per unit of the converted distances, which are `scale` times the file's."""
    p, radius, unit = fields["slowness"], fields["radius"], fields["unit"]
    if table.unit(index) in ("s/deg", "s/rad") and radius is not None:
        return p * table.factor(index, "s/deg")
    if table.unit(index) and unit:
        return p * table.factor(index, "s/m") * metres(unit) * (1 if radius is None else np.radians(radius))
    return p / scale


def _separations(table: Table, fields: dict[str, Any], radius: float | None, flat: bool) -> None:
    """Replace coordinates by distances: km along the ellipsoid if `flat`, and else degrees.

    On the Earth, latitudes are first made geocentric, as in bulletins.
    """
    lon1, lat1, lon2, lat2 = (fields.pop(key) for key in _PLACES)
    if (wrong := (np.abs([lat1, lat2]) > 90).any(0) | (np.abs([lon1, lon2]) > 360).any(0)).any():
        raise InputError(
            f"{table.name}, row {fields['rows'][wrong][0]}: a latitude or longitude is out of range."
        )
    from pyproj import Geod

    if flat:
        distance = Geod(ellps="WGS84").inv(lon1, lat1, lon2, lat2)[2] / 1e3
    else:
        radius = EARTH if radius is None else radius
        if abs(radius - EARTH) < 15:
            lat1, lat2 = np.degrees(np.arctan((1 - _FLATTENING) ** 2 * np.tan(np.radians([lat1, lat2]))))
        distance = np.degrees(Geod(a=1, f=0).inv(lon1, lat1, lon2, lat2)[2])
    fields |= {"distance": np.atleast_1d(distance), "radius": radius, "unit": "km"}
