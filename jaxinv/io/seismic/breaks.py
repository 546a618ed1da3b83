"""The first breaks of a refraction line, as a table or in pyGIMLi's .sgt format."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.seismic.earth import check_length, metres, number_words
from jaxinv.io.seismic.pick_columns import DISTANCE, SIGMA, TIME, check_sigma, one_sigma
from jaxinv.io.tables.table import Column, Selection, Table, read_table

_SHOT = ("shot x", "source x", "src x", "sx", "xs", "x shot", "x source", "shot position", "source position")
_SENSOR_NAMES = ("geophone x", "receiver x", "rec x", "gx", "rx", "xr", "xg", "x geophone", "x receiver")
_GEOPHONE = (*_SENSOR_NAMES, "geophone position", "receiver position")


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


def _timed(table: Table, time: str | None, sigma: Any, position: int, **others: Column) -> Selection:
    """Take times in seconds, and their errors, which share the times' unit unless they state one."""
    wanted = {**others, "time": Column(TIME, "--time", time, "s", position=position)}
    if (level := one_sigma(sigma)) is None and sigma != "none":
        wanted["sigma"] = Column(SIGMA, "--sigma", sigma, "s", required=False, position=position + 1)
    picked = table.take(**wanted)
    if level is not None:
        picked["sigma"] = np.full(picked.rows.size, level, float)
    elif "sigma" in picked and not picked.units["sigma"] and picked.units["time"]:
        picked["sigma"] = picked["sigma"] * table.factor(table.index(picked.names["time"]), "s")
    if "sigma" in picked:
        check_sigma(table, picked["sigma"], picked.rows)
    return picked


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
        return read_sgt(path, sigma)[0]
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
        wanted = {"geophone": Column(DISTANCE, "--geophone", geophone, position=0)}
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


def read_sgt(path: Path, sigma: str | float | None) -> tuple[Breaks, np.ndarray]:
    """Read sensor positions in metres, then picks that name their shot and geophone by number from 1.

    A `sigma` that is one value, or "none", replaces the file's errors. Returns the first breaks, and those
    numbers as two rows.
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
    if (level := one_sigma(sigma)) is not None or sigma == "none":
        error = None if level is None else np.full(rows.size, level, float)
    breaks = _picked(path, Breaks(x[s], x[g], column["t"], error, z[s], z[g], "m", rows), valid)
    return breaks, ends.astype(int)[:, np.isin(rows, breaks.rows)]
