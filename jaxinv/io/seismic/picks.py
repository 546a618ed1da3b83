"""Travel-time picks, from a table, an .sgt file or an earthquake catalogue."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.checks import one_of, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.seismic import catalogues
from jaxinv.io.seismic.breaks import Breaks, read_breaks, read_sgt
from jaxinv.io.seismic.earth import metres
from jaxinv.io.seismic.pick_columns import TIME, one_sigma, one_value
from jaxinv.io.seismic.pick_tables import read_pick_table
from jaxinv.io.tables.table import Table, read_table

if TYPE_CHECKING:
    from obspy.core.event import Catalog, Event

__all__ = ["Breaks", "Picks", "holds_picks", "read_breaks", "read_picks"]

_HIGHEST = 9000.0  # metres: no source lies further above sea level


@dataclasses.dataclass(frozen=True, eq=False)
class Picks:
    """Travel times against distance, from one source or several. Each array has one entry for each pick.

    Attributes:
        distance: In `unit`, or in degrees on a sphere.
        time, sigma: Times and, if known, their standard errors, in seconds.
        slowness: dT/dX of each pick, if known, in seconds per unit of `distance`.
        radius: That of the sphere, or None for a flat medium.
        unit: The unit of length; empty if the file states none.
        rows: Each pick's line in the file, from 1. In a catalogue, its number among the arrivals.
        source_depth: The true depth of the source in `unit`, if known.
        event, station: Labels, if known. Picks with the same label share an origin time, or a delay.
        phase: The names of the phases as written, if there are any. A blank one is "".
        origin_sigma: The standard error of the origin time in seconds, if any is known, and NaN elsewhere.
        reflected: Whether the phase is a reflection, if phases are named.
    """

    distance: np.ndarray
    time: np.ndarray
    sigma: np.ndarray | None
    slowness: np.ndarray | None
    radius: float | None
    unit: str
    rows: np.ndarray
    source_depth: np.ndarray | None = None
    event: np.ndarray | None = None
    station: np.ndarray | None = None
    phase: np.ndarray | None = None
    origin_sigma: np.ndarray | None = None
    reflected: np.ndarray | None = None

    __repr__ = short_repr


def holds_picks(path: PathLike) -> bool:
    """Whether the file at `path` is for `read_picks`, and not for `read_speed_model`.

    Returns:
        True if it is an event file, an .sgt file or a table with a column of times.
    """
    if (suffix := text.suffix(path := Path(path))) in (".nd", ".tvel", ".sgt"):
        return suffix == ".sgt"
    return bool(catalogues.event_format(path) or read_table(path).matches(TIME))


def read_picks(
    path: "PathLike | Catalog | Event",
    *,
    radius: float | None = None,
    flat: bool = False,
    distance: str | None = None,
    time: str | None = None,
    sigma: str | float | None = None,
    slowness: str | None = None,
    source_depth: str | float | None = None,
    event: str | None = None,
    station: str | None = None,
    phase: str | None = None,
    origin_sigma: str | float | None = None,
    wave: str | None = None,
) -> Picks:
    """Read travel times against distance from a table, an .sgt file or an earthquake catalogue.

    A table may have arrival and origin times in place of travel times, and coordinates in place of distances.

    Args:
        path: A local file, or ObsPy's `Catalog` or `Event`. Event files such as QuakeML need ObsPy. Only a table
            has columns to name. An .sgt file is flat, and its shots are the events.
        radius: That of the sphere, in km. Distances in degrees mean the Earth, unless it is given.
        flat: Take distances of over 1000 km as flat, without a warning. Give those of coordinates and of
            catalogues in km.
        distance, time: Their columns, by name or by number from "1". By default they are recognised.
        sigma: The column of standard errors; or one value, as a number of seconds or as in "5ms"; or "none".
        slowness: The column of dT/dX, with which picks may lie on any branch.
        source_depth: Its column; or one value, as in "11km" or as a number in the file's unit of length, which
            with degrees is km; or "none".
        event, station, phase: The columns of these labels, or "none". By default they are recognised.
        origin_sigma: The standard error of the origin times, given like `sigma`.
        wave: "P" or "S": the wave to keep, if phases are named. By default P, or S if there is no P. Phases other
            than its turning rays, head waves and primary reflections are left out, with a warning.

    Returns:
        The picks, which `traveltime.invert` and `traveltime.band` take.

    Example:
        >>> from jaxinv import io
        >>> picks = io.read_picks("examples/data/crust_picks.csv", source_depth="500m")
        >>> picks.unit, float(picks.source_depth[0])
        ('km', 0.5)
    """
    one_of(wave, (None, "P", "S"), "wave")
    given: dict[str, Any] = {"distance": distance, "time": time, "sigma": sigma, "slowness": slowness}
    given |= {"source_depth": source_depth, "event": event, "station": station, "phase": phase}
    given["origin_sigma"] = origin_sigma
    name, source = _open(path)
    table = source if isinstance(source, Table) else None
    values = {
        "source_depth": _value(table, "source_depth", source_depth, "length", "km"),
        "origin_sigma": _value(table, "origin_sigma", origin_sigma, "time", "s"),
        "sigma": None if (level := one_sigma(sigma)) is None else (level, "s"),
    }
    if level is not None and not level > 0:
        raise InputError(f"{argument('sigma', sigma)}: errors must be positive.")
    given |= {key: "none" for key, value in values.items() if value is not None}

    if table is not None:
        fields, depth_unit = read_pick_table(table, given, wave, radius, flat)
    elif isinstance(source, Path):
        _refuse_columns(name, {key: given[key] for key in (*values, "event", "station", "phase")})
        line, (shot, geophone) = read_sgt(source, sigma)
        fields = {"distance": np.abs(line.geophone - line.shot), "time": line.time, "sigma": line.sigma}
        fields |= {
            "unit": line.unit,
            "rows": line.rows,
            "event": shot.astype(str),
            "station": geophone.astype(str),
        }
        depth_unit = line.unit
    else:
        _refuse_columns(name, given)
        if phase is not None:
            raise InputError(
                f"{argument('phase', phase)} does not apply to a catalogue, whose phases are needed."
            )
        if flat and radius is not None:
            raise InputError(f"Pass {argument('--radius')} or {argument('flat', True)}, not both.")
        radius = None if radius is None else positive(radius, "radius")
        own = {"depths": source_depth is None, "sigmas": sigma is None}
        fields, depth_unit = catalogues.catalogue_picks(source, name, wave, radius, flat, **own), "km"
    if wave is not None and "phase" not in fields:
        warn(f"{name} names no phases, so {argument('wave', wave)} keeps all its picks.")

    fields = {key: value for key, value in fields.items() if given.get(key) != "none"}
    for key, value in values.items():
        if value is not None:
            number, symbol = value
            if key == "source_depth":
                depth_unit = symbol or depth_unit
            else:
                number *= metres(symbol or "s")  # the size of any unit in the base unit of its dimension
            fields[key] = np.full(fields["rows"].size, number, float)
    if "source_depth" in fields:
        fields["source_depth"] = _source_depths(name, fields, depth_unit)
    return Picks(**dict.fromkeys(("sigma", "slowness", "radius")) | fields)  # type: ignore[arg-type]


def _open(source: Any) -> tuple[str, Any]:
    """A name for messages, and a `Table`, the `Path` of an .sgt file, or ObsPy's `Catalog` or `Event`."""
    if catalogues.is_catalogue(source):
        return "The catalogue", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"read_picks needs a path, or ObsPy's Catalog or Event, not {type(source).__name__}."
        )
    if text.suffix(path := Path(source)) == ".sgt":
        return str(path), path
    form = catalogues.event_format(path)
    return str(path), catalogues.read_events(path, form) if form else read_table(path)


def _value(
    table: Table | None, key: str, given: Any, dimension: str, example: str
) -> tuple[float, str] | None:
    """`one_value`, unless the argument names a column. A bare whole number may do either."""
    if table is not None and isinstance(given, str):
        if given in table.names:
            return None
        if given.isdecimal() and 1 <= int(given) <= len(table.names):
            if not table.has_header:
                return None
            column = table.names[int(given) - 1]
            raise InputError(
                f"{argument(key, given)} may be a value or the number of a column. Write {given}{example} or "
                f"the like, or the column's name, {column!r}."
            )
    return one_value(key, given, dimension)


def _refuse_columns(name: str, given: dict[str, Any]) -> None:
    for key, choice in given.items():
        if choice not in (None, "none"):
            raise InputError(f"{name} is not a table, so {argument(key, choice)} names no column of it.")


def _source_depths(name: str, fields: dict[str, Any], stated: str) -> np.ndarray:
    """The source depths, which are in the unit `stated`, in that of the picks and not above the surface."""
    depth, unit, rows = fields["source_depth"], fields["unit"], fields["rows"]
    if unit:
        depth = depth * (metres(stated) / metres(unit))
    elif stated and depth.any():
        warn(f"{name}: the distances state no unit, and are taken to be in {stated} like the source depths.")
    if (radius := fields.get("radius")) is not None and depth.max() >= radius:
        raise InputError(
            f"{name}, row {rows[depth.argmax()]}: the source depth {depth.max():g} km exceeds the radius."
        )
    if (height := -depth.min()) > 0:
        if unit and height * metres(unit) > _HIGHEST:
            raise InputError(
                f"{name}, row {rows[depth.argmin()]}: the source depth is {-height:g} {unit}, but depth is "
                "positive down."
            )
        warn(
            f"{name}: {(depth < 0).sum():,} pick(s) have a negative source depth, to {-height:g}. Depth is positive "
            "down, so their sources are put at the surface."
        )
    return np.maximum(depth, 0)
