"""Check shots: tables of the times of first arrivals at receivers in a well."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.seismic.earth import check_length, metres
from jaxinv.io.seismic.pick_columns import TIME, one_sigma, one_value
from jaxinv.io.tables.table import ERROR_WORDS, Column, Selection, Table, read_table

_VERTICAL_DEPTH = ("tvd", "tvdss", "tvdsd", "tvdsrd", "tvdmsl", "true vertical depth", "vertical depth", "z")
_DEPTH = ("depth", "dept", "receiver depth", "geophone depth", "глубина")
_MEASURED_DEPTH = ("md", "measured depth", "mdkb", "md kb")
_OFFSET = ("offset", "source offset", "shot offset", "distance", "удаление")
_ONE_WAY = re.compile(r"\b(owt+|(one|1) ?way)")
_TWO_WAY = re.compile(r"\b(twt+|(two|2) ?way)")
_CORRECTED = re.compile(r"\b(vert|corr)")
_SLOWEST = 30.0  # m/s. Any rock or soil is faster, and none reaches as many m/ms.


@dataclasses.dataclass(frozen=True, eq=False)
class CheckShots:
    """First arrivals in a well. Each array has one entry for each pick.

    Attributes:
        depth: The true vertical depth of the receiver, positive down.
        time, sigma: One-way times and, if known, their standard errors, in seconds.
        offset: The horizontal distance from the source to the receiver, if known.
        unit: The unit of length; empty if the file states none.
        rows: Each pick's line in the file, from 1.
    """

    depth: np.ndarray
    time: np.ndarray
    sigma: np.ndarray | None = None
    offset: np.ndarray | None = None
    unit: str = ""
    rows: np.ndarray | None = None

    __repr__ = short_repr


def read_checkshots(
    path: PathLike,
    *,
    depth: str | None = None,
    time: str | None = None,
    offset: str | float | None = None,
    sigma: str | float | None = None,
    two_way: bool = False,
) -> CheckShots:
    """Read check shots, or the first breaks of a vertical seismic profile, from a table.

    Times headed TWT or "two way" are halved, and so are their errors. Such times, and those headed "vertical"
    or "corrected", have no offset. A vertical depth is preferred to a measured one.

    Args:
        path: The file. Without a header, its first two columns are depth and time.
        depth, time: Their columns, by name or by number from "1". By default they are recognised.
        offset: The column of source offsets; or one value, as a number in the unit of depth or as in "50m";
            or "none".
        sigma: The column of standard errors; or one value, as a number of seconds or as in "1ms"; or "none".
        two_way: The times are two-way, although their header does not say so.

    Returns:
        The picks, which `traveltime.checkshots` takes.

    Example:
        >>> from jaxinv import io
        >>> shots = io.read_checkshots("examples/data/checkshots.csv")
        >>> shots.unit, float(shots.offset[0]), float(shots.sigma[0])
        ('m', 120.0, 0.0005)
    """
    table = read_table(path := Path(path))
    at = _time_column(table, time, offset != "none" and bool(offset is not None or table.matches(_OFFSET)))
    heading = _heading(table, at)
    if two_way and _ONE_WAY.search(heading):
        raise InputError(
            f"{path}: {table.names[at]!r} is one-way, so {argument('two_way', True)} does not apply."
        )
    two_way = two_way or bool(_TWO_WAY.search(heading))
    vertical = two_way or bool(_CORRECTED.search(heading))
    if vertical and offset not in (None, "none"):
        raise InputError(
            f"{path}: {table.names[at]!r} is vertical already, so {argument('offset')} does not apply."
        )

    depths = next(
        (names for names in (_VERTICAL_DEPTH, _DEPTH, _MEASURED_DEPTH) if table.matches(names)), _DEPTH
    )
    wanted = {
        "depth": Column(depths, "--depth", depth, position=0),
        "time": Column(TIME, "--time", str(at + 1), "s"),
    }
    by_number = isinstance(offset, str) and offset.isdigit()
    if by_number and int(str(offset)) > len(table.names):
        raise InputError(f"{path} has no column {offset}. For one offset, write its unit, as in {offset}m.")
    one_offset, level = None if by_number else one_value("offset", offset, "length"), one_sigma(sigma)
    if one_offset is None and offset != "none" and not vertical:
        wanted["offset"] = Column(
            _OFFSET, "--offset", None if offset is None else str(offset), required=False
        )
    if level is None and sigma != "none":
        given = None if sigma is None else str(sigma)
        wanted["sigma"] = Column(sorted(ERROR_WORDS), "--sigma", given, "s", required=False)
    if not table.has_header and len(table.names) > 2 and time is None:
        flags = ", ".join(map(argument, ("depth", "time", "offset", "sigma")))
        raise InputError(
            f"{path} has no header and {len(table.names)} columns. Give them by number: {flags}."
        )
    picked = table.take(**wanted)
    if depth is None and {"md", "mdkb", "measured"} & set(units.words(picked.names["depth"])):
        warn(
            f"{path}: the measured depth {picked.names['depth']!r} is taken as vertical, as in a vertical well."
        )

    for index in table.matches(("source depth", "shot depth", "gun depth")):
        warn(
            f"{path}: {table.names[index]!r} is not read. The source is where {argument('source_depth')} says."
        )

    unit = check_length(table, picked.names["depth"], picked.units["depth"] or "")
    z, t = (_positive_down(table, picked, key) for key in ("depth", "time"))
    scale = _seconds(table, picked, z, t, unit)
    errors = picked.get("sigma") if level is None else np.full(z.size, level, float)
    if errors is not None:
        if "sigma" in picked and not picked.units["sigma"]:
            errors = errors * scale * table.factor(at, "s")
        if (wrong := (errors <= 0) & (t != 0)).any():
            row, remedy = picked.rows[wrong][0], argument("sigma", "none")
            raise InputError(f"{path}, row {row}: errors must be positive. To ignore them, pass {remedy}.")
        errors = errors / (1 + two_way)
    x, own = one_offset or (picked.get("offset"), picked.units.get("offset") or "")
    if x is not None:
        check_length(table, picked.names.get("offset", "offset"), own)
        x, unit = np.abs(x) * (metres(own) / metres(unit) if own and unit else 1) + 0 * z, unit or own
    log.info("%s: %d picks, read as %s-way times.", path, z.size, "two" if two_way else "one")
    return CheckShots(z, t * scale / (1 + two_way), errors, x, unit, picked.rows)


def _heading(table: Table, index: int) -> str:
    """The words of a column's name, with those in brackets."""
    return " ".join(units.words(table.names[index]))


def _time_column(table: Table, given: str | None, with_offset: bool) -> int:
    """The index of the times. Of several kinds, those as picked are best if their offsets are known."""
    if given is not None:
        return table.index(given, "--time")
    ranks, plain = {}, table.matches(TIME)
    for at in range(len(table.names)):
        heading = _heading(table, at)
        one, two, corrected = (bool(kind.search(heading)) for kind in (_ONE_WAY, _TWO_WAY, _CORRECTED))
        is_time = one or two or at in plain or (corrected and "time" in heading)
        if is_time and not {*ERROR_WORDS, "interval", "correction"} & set(heading.split()):
            ranks[at] = (
                (two, corrected) if with_offset else (not (one or two or corrected), two, not corrected)
            )
    best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
    found = (
        table.only(best, "time", "--time") if best else table.find("time", Column(TIME, "--time", position=1))
    )
    assert found is not None
    return found


def _positive_down(table: Table, picked: Selection, key: str) -> np.ndarray:
    """A column, with its sign changed if it counts upward, as in the exports of some programs."""
    if np.median(picked[key]) >= 0:
        return picked[key]
    log.info("%s: %r is negative, and is read as positive up.", table.name, picked.names[key])
    return 0 - picked[key]


def _seconds(table: Table, picked: Selection, depth: np.ndarray, time: np.ndarray, unit: str) -> float:
    """The factor for times without a unit: they are milliseconds if seconds would be too slow for any ground."""
    if picked.units["time"] or depth.max() * (metres(unit) if unit else 1) >= _SLOWEST * time.max():
        return 1.0
    name = picked.names["time"]
    if not unit and time.max() < 10:  # kilometres and seconds
        return 1.0
    remedy = text.unit_hint(name, "s")
    warn(f"{table.name}: {name!r} has no unit, and is read as milliseconds. If it is seconds, use {remedy}.")
    return 1e-3
