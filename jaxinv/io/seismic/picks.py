"""Travel-time picks: tables of distance and time, and first breaks as tables or in pyGIMLi's .sgt format."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.seismic.earth import EARTH, check_length, metres, number_words, warn_flat
from jaxinv.io.tables.table import ERROR_WORDS, Column, Selection, Table, read_table

_ANGLES = ("delta", "gcarc", "degrees", "deg")
_DISTANCE = ("distance", "dist", "offset", "range", "x", *_ANGLES, "расстояние")
_TIME = ("time", "t", "tt", "traveltime", "travel time", "first break", "fb", "pick", "arrival", "время")
_SHOT = ("shot x", "source x", "src x", "sx", "xs", "x shot", "x source", "shot position", "source position")
_SENSOR_NAMES = ("geophone x", "receiver x", "rec x", "gx", "rx", "xr", "xg", "x geophone", "x receiver")
_GEOPHONE = (*_SENSOR_NAMES, "geophone position", "receiver position")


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


@dataclasses.dataclass(frozen=True, eq=False)
class Breaks:
    """The first breaks of a refraction line.

    Attributes:
        shot, geophone: Positions along the line for each pick. With offsets alone, the shots are at 0.
        time, sigma: Times and, if known, their standard errors, in seconds.
        shot_elevation, geophone_elevation: Heights, positive up, if known.
        unit: The unit of length; empty if the file states none.
        rows: Each pick's line in the file, from 1.
    """

    shot: np.ndarray
    geophone: np.ndarray
    time: np.ndarray
    sigma: np.ndarray | None
    shot_elevation: np.ndarray | None
    geophone_elevation: np.ndarray | None
    unit: str
    rows: np.ndarray

    __repr__ = short_repr


def _one_sigma(sigma: str | float | None) -> float | None:
    """The error in seconds, if `sigma` is one value and not the name or the number of a column."""
    if not isinstance(sigma, str):
        return sigma
    m = re.fullmatch(r"(\d*\.\d+|\d+(?=\s*m?s)|\d+e-\d+)\s*(m?s)?", sigma.strip())
    return float(m[1]) * (1e-3 if m[2] == "ms" else 1) if m else None


def _timed(table: Table, time: str | None, sigma: Any, position: int, **others: Column) -> Selection:
    """Take times in seconds, and their errors, which share the times' unit unless they state one."""
    wanted = {**others, "time": Column(_TIME, "--time", time, "s", position=position)}
    if (level := _one_sigma(sigma)) is None and sigma != "none":
        aliases = (*sorted(ERROR_WORDS), "dt")
        wanted["sigma"] = Column(aliases, "--sigma", sigma, "s", required=False, position=position + 1)
    picked = table.take(**wanted)
    if level is not None:
        picked["sigma"] = np.full(picked.rows.size, level, float)
    elif "sigma" in picked and not picked.units["sigma"] and picked.units["time"]:
        picked["sigma"] = picked["sigma"] * table.factor(table.index(picked.names["time"]), "s")
    if "sigma" in picked and (picked["sigma"] <= 0).any():
        row, remedy = picked.rows[picked["sigma"] <= 0][0], argument("sigma", "none")
        raise InputError(f"{table.name}, row {row}: errors must be positive. To ignore them, pass {remedy}.")
    return picked


def holds_picks(path: PathLike) -> bool:
    """Whether the file at `path` is for `read_picks`, and not for `read_speed_model`.

    Returns:
        True if it has a column of times.
    """
    return text.suffix(path := Path(path)) not in (".nd", ".tvel") and bool(read_table(path).matches(_TIME))


def read_picks(
    path: PathLike,
    *,
    radius: float | None = None,
    flat: bool = False,
    distance: str | None = None,
    time: str | None = None,
    sigma: str | float | None = None,
    slowness: str | None = None,
) -> Picks:
    """Read travel times against distance from a table, or the offsets and times of an .sgt file.

    Args:
        path: The file. An .sgt file is flat and names its own columns, so only `sigma` applies to it.
        radius: That of the sphere, in km. Distances in degrees mean the Earth, unless it is given.
        flat: Take distances of over 1000 km as flat, without a warning.
        distance, time: Their columns, by name or by number from "1". By default they are recognised.
        sigma: The column of standard errors; or one value, as a number of seconds or as in "5ms"; or "none".
        slowness: The column of dT/dX, with which picks may lie on any branch.

    Returns:
        The picks, which `traveltime.invert` and `traveltime.band` take.

    Example:
        >>> from jaxinv import io
        >>> io.read_picks("examples/data/crust_picks.csv").unit
        'km'
    """
    if text.suffix(path := Path(path)) == ".sgt":
        line = read_sgt(path, sigma)
        offset = np.abs(line.geophone - line.shot)
        return Picks(offset, line.time, line.sigma, None, None, line.unit, line.rows)
    table = read_table(path)
    wanted = {"distance": Column(_DISTANCE, "--distance", distance, position=0)}
    if slowness is not None:
        wanted["slowness"] = Column(("slowness",), "--slowness", slowness)
    picked = _timed(table, time, sigma, 1, **wanted)
    x, symbol = picked["distance"], picked.units["distance"]
    named = bool(set(units.words(picked.names["distance"])) & set(_ANGLES))
    if symbol in ("deg", "rad") or (not symbol and (named or radius is not None)):
        if flat:
            raise InputError(f"{path}: the distances are angles, so the model cannot be flat.")
        scale, unit = np.degrees(1) if symbol == "rad" else 1.0, "km"
        radius = EARTH if radius is None else radius
        log.info("%s: distances are angles on a sphere of radius %g.", path, radius)
    else:
        scale, unit = 1.0, check_length(table, picked.names["distance"], symbol or "")
        if radius is not None and radius > 0:
            scale, unit = np.degrees(metres(unit) / 1e3 / radius), "km"
        elif unit == "km" and np.abs(x).max() > 1000 and not flat:
            warn_flat(path, f"over {np.abs(x).max():g} km")
    p = picked.get("slowness")
    if p is not None:
        at = table.index(picked.names["slowness"])
        if table.unit(at) in ("s/deg", "s/rad") and radius is not None:
            p = p * table.factor(at, "s/deg")
        elif table.unit(at) and unit:
            p = p * table.factor(at, "s/m") * metres(unit) * (1 if radius is None else np.radians(radius))
        else:
            p = p / scale
    if (late := picked["time"] < -0.05 * np.abs(picked["time"]).max()).any():
        row, remedy = picked.rows[late][0], text.hint("dummies", flag="--dummy")
        raise InputError(f"{path}, row {row}: the time is negative. If that means no pick, use {remedy}.")
    return Picks(x * scale, picked["time"], picked.get("sigma"), p, radius, unit, picked.rows)


def read_breaks(
    path: PathLike,
    *,
    shot: str | None = None,
    geophone: str | None = None,
    time: str | None = None,
    sigma: str | float | None = None,
) -> Breaks:
    """Read the first breaks of a refraction line from pyGIMLi's .sgt format or from a table.

    Args:
        path: The file. A table has positions of shot and geophone with optional elevations, or offsets alone.
        shot, geophone, time: Their columns, by name or by number from "1". By default they are recognised.
        sigma: The column of standard errors; or one value, as a number of seconds or as in "5ms"; or "none".

    Returns:
        The first breaks, which `traveltime.refraction` takes. Traces that were not picked are left out, with
        a warning.
    """
    if text.suffix(path := Path(path)) == ".sgt":
        return read_sgt(path, sigma)
    table = read_table(path)

    def exactly(names: tuple[str, ...]) -> bool:
        keys = {name.replace(" ", "") for name in names}
        return any("".join(label.words) in keys for label in table.labels)

    # Beside an offset, a bare "shot" or "geophone" is a number and not a position.
    bare = not table.matches(("offset",))
    shots = _SHOT if exactly(_SHOT) or not bare else ("shot", "source")
    geophones = _GEOPHONE if exactly(_GEOPHONE) or not bare else ("geophone", "receiver")
    if exactly(shots) and not exactly(_GEOPHONE) and exactly(("x", "position")):
        geophones = ("x", "position")
    if not table.has_header and len(table.names) > 2 and shot is None and time is None:
        raise InputError(
            f"{path} has no header. Give the columns by number: {argument('geophone')} and "
            f"{argument('time')}, and {argument('shot')} unless they are offsets."
        )
    if shot is not None or (exactly(shots) and (geophone is not None or exactly(geophones))):
        wanted = {"shot": Column(shots, "--shot", shot)}
        wanted["geophone"] = Column(geophones, "--geophone", geophone)
        for key, *names in ("shot", "source", "s"), ("geophone", "receiver", "g", "r"):
            heights = tuple(f"{name} {word}" for name in (key, *names) for word in ("z", "elevation", "elev"))
            if exactly(heights):
                wanted[f"{key}_elevation"] = Column(heights)
    else:
        wanted = {"geophone": Column(_DISTANCE, "--geophone", geophone, position=0)}
    picked = _timed(table, time, sigma, 1 if len(wanted) == 1 else 2, **wanted)
    stated = {key: check_length(table, picked.names[key], picked.units[key] or "") for key in wanted}
    unit = stated["geophone"] or stated.get("shot", "")
    for key, own in stated.items():
        picked[key] = picked[key] * (metres(own) / metres(unit) if own and unit else 1)
    end, begin = picked["geophone"], picked.get("shot", 0 * picked["geophone"])
    if "shot" not in wanted and (table.matches(("shot", "source", *_SHOT)) or np.unique(end).size < end.size):
        end = np.abs(end)  # the offsets of several shots say nothing of dip
    latest = picked["time"].max()
    too_slow = unit in ("", "m", "ft") and latest > 20 and np.abs(end - begin).max() < 15 * latest
    if too_slow and not picked.units["time"]:
        remedy = text.unit_hint(picked.names["time"], "ms")
        warn(f"{path}: the times are read as seconds. If they are milliseconds, use {remedy}.")
    ups = picked.get("shot_elevation"), picked.get("geophone_elevation")
    return _picked(path, Breaks(begin, end, picked["time"], picked.get("sigma"), *ups, unit, picked.rows))


def _picked(path: Path, line: Breaks, valid: np.ndarray | bool = True) -> Breaks:
    """Drop the traces that were not picked, which programs mark with a time of zero or less."""
    keep = valid & ((line.time > 0) | ((line.time == 0) & (line.shot == line.geophone)))
    if not keep.any():
        raise InputError(f"{path} holds no valid pick with a positive time.")
    if not keep.all():
        warn(
            f"{path}: dropped {(~keep).sum()} pick(s) marked invalid or without a positive time (first: "
            f"row {line.rows[~keep][0]})."
        )
    kept: Any = {name: value[keep] for name, value in vars(line).items() if isinstance(value, np.ndarray)}
    return dataclasses.replace(line, **kept)


def _block(path: Path, lines: Iterator[tuple[int, str]], what: str, known: str) -> tuple[Any, ...]:
    """The column names, values and line numbers of one block of an .sgt file.

    A block is a count, a comment that names the columns, among them `known`, and that many rows.
    """
    count, names, values, rows = None, [], [], []  # type: ignore[var-annotated]
    for row, line in lines:
        data, _, comment = line.partition("#")
        words = number_words(data)
        if not words:
            tokens = re.sub(r'[,;"]', " ", comment.lower()).split()
            stems = [token.split("/")[0] for token in tokens]
            is_header = known in stems and (len(stems[0]) == 1 or tokens[0] in ("err", "valid"))
            if is_header and count is not None and not values:
                names = tokens
            continue
        shown = repr(line.strip()[:40])
        if count is None:
            several = len(words) > 1 and words[1][0].isdigit()
            if several or not re.fullmatch("[0-9]{1,9}", words[0]) or int(words[0]) == 0:
                raise InputError(f"{path}, row {row}: expected the number of {what}, but found {shown}.")
            count = int(words[0])
            continue
        try:
            values.append([text.to_float(word) for word in words])
        except ValueError:
            raise InputError(f"{path}, row {row}: {shown} is not a row of numbers.") from None
        if len(words) != (width := len(names) or len(values[0])):
            raise InputError(f"{path}, row {row}: the {what} need {width} numbers each, not {len(words)}.")
        rows.append(row)
        if len(values) == count:
            return names, np.array(values), np.array(rows)
    raise InputError(f"{path} ends after {len(values)} of its {count or 'unnumbered'} {what}.")


def read_sgt(path: Path, sigma: str | float | None) -> Breaks:
    """Read sensor positions in metres, then picks that name their shot and geophone by number from 1.

    A `sigma` that is one value, or "none", replaces the file's errors.
    """
    lines = enumerate(text.read_text(path).split("\n"), 1)
    axes, points, at = _block(path, lines, "sensors", "x")
    names, data, rows = _block(path, lines, "picks", "t")
    for row, line in lines:  # a count of topography points may follow
        if words := number_words(line.partition("#")[0]):
            if len(words) > 1:
                raise InputError(f"{path}, row {row}: there are more picks than the {rows.size} announced.")
            break
    if not np.isfinite(points).all():
        raise InputError(f"{path}, row {at[~np.isfinite(points).all(1)][0]}: the position is not finite.")
    place = dict(zip([name.split("/")[0] for name in axes] or "xyz", points.T))
    x, y, z = (place.get(axis, np.zeros(len(points))) for axis in "xyz")
    if not z.any() and np.ptp(y) <= np.ptp(x):  # a profile keeps its elevation in y
        y, z = z, y
    if np.ptp(y) > 0:
        plan = np.column_stack([x - x[0], y - y[0]])
        _, spread, directions = np.linalg.svd(plan - plan.mean(0), full_matrices=False)
        if spread[1] > 0.1 * spread[0]:
            raise InputError(f"{path}: the sensors do not lie along one line.")
        x = plan @ directions[0] * (1 if (plan @ directions[0]).sum() >= 0 else -1)

    column = {
        name.split("/")[0]: values * (1e-3 if name.endswith("/ms") else 1)
        for name, values in zip(names or ("s", "g", "t", "err"), data.T)
    }
    if missing := [name for name in "sgt" if name not in column]:
        raise InputError(f"{path}: the picks have no column {missing[0]!r}. Head them as in '# s g t'.")
    ends = np.array([column["s"], column["g"]])
    if (wrong := ~np.isin(ends, np.arange(1, x.size + 1)).all(0)).any():
        raise InputError(f"{path}, row {rows[wrong][0]}: s and g must be sensors from 1 to {x.size}.")
    s, g = ends.astype(int) - 1
    error = column.get("err")
    valid = (column.get("valid", 1) != 0) & np.isfinite(column["t"])
    if error is not None and not (error[valid & (column["t"] > 0)] > 0).all():
        if error.any():
            warn(f"{path}: some errors are not positive, so all are ignored.")
        error = None
    elif error is not None:
        valid &= error > 0
    if (level := _one_sigma(sigma)) is not None or sigma == "none":
        error = None if level is None else np.full(rows.size, level, float)
    return _picked(path, Breaks(x[s], x[g], column["t"], error, z[s], z[g], "m", rows), valid)
