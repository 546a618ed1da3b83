"""Travel-time picks: tables of distance and time, and first breaks as tables or in pyGIMLi's .sgt format."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError, log, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.seismic.earth import EARTH, metres, number_words
from jaxinv.io.tables.table import ERROR_WORDS, Column, Selection, Table, read_table

_ANGLES = ("delta", "gcarc", "degrees", "deg")
_DISTANCE = ("distance", "dist", "offset", "range", "x", *_ANGLES, "расстояние")
_TIME = ("time", "t", "tt", "traveltime", "travel time", "first break", "fb", "pick", "arrival", "время")
_SHOT = ("shot x", "source x", "src x", "sx", "xs", "x shot", "x source", "shot position", "source position")
_GEOPHONE = (
    "geophone x",
    "receiver x",
    "rec x",
    "gx",
    "rx",
    "xr",
    "xg",
    "x geophone",
    "x receiver",
    "geophone position",
    "receiver position",
)


@dataclasses.dataclass(frozen=True)
class Picks:
    distance: np.ndarray  # degrees on a sphere
    time: np.ndarray
    sigma: np.ndarray | None
    slowness: np.ndarray | None
    radius: float | None
    unit: str  # of length; empty if the file states none
    rows: np.ndarray


@dataclasses.dataclass(frozen=True)
class Breaks:
    shot: np.ndarray
    geophone: np.ndarray
    time: np.ndarray
    sigma: np.ndarray | None
    shot_elevation: np.ndarray | None
    geophone_elevation: np.ndarray | None
    unit: str
    rows: np.ndarray


def _timed(table: Table, time: str | None, sigma: str | None, position: int, **others: Column) -> Selection:
    """Take times in seconds, and their errors, which share the times' unit unless they state one."""
    wanted = {**others, "time": Column(_TIME, "--time", time, "s", position=position)}
    level = None
    if sigma is not None and (
        m := re.fullmatch(r"(\d*\.\d+|\d+(?=\s*m?s)|\d+e-\d+)\s*(m?s)?", sigma.strip())
    ):
        level = float(m[1]) * (1e-3 if m[2] == "ms" else 1)
    elif sigma != "none":
        wanted["sigma"] = Column(
            (*sorted(ERROR_WORDS), "dt"), "--sigma", sigma, "s", required=False, position=position + 1
        )
    picked = table.take(**wanted)
    if level is not None:
        picked["sigma"] = np.full(picked.rows.size, level)
    elif "sigma" in picked and not picked.units["sigma"] and picked.units["time"]:
        picked["sigma"] = picked["sigma"] * table.factor(table.index(picked.names["time"]), "s")
    if "sigma" in picked and (picked["sigma"] <= 0).any():
        row = picked.rows[picked["sigma"] <= 0][0]
        raise InputError(
            f"{table.name}, row {row}: the error must be positive. To ignore the errors, pass --sigma none."
        )
    return picked


def _length(table: Table, picked: Selection, key: str) -> str:
    symbol = picked.units[key] or ""
    if symbol and (unit := units.unit(symbol)) and unit.dimension != "length":
        raise InputError(f"{table.name}: {picked.names[key]!r} is in {symbol}, which is no length.")
    return symbol


def holds_picks(path: Path) -> bool:
    """Whether a file has a column of times, and so is not a model."""
    return text.suffix(path) not in (".nd", ".tvel") and bool(read_table(path).matches(_TIME))


def read_picks(
    path: Path,
    *,
    radius: float | None = None,
    flat: bool = False,
    distance: str | None = None,
    time: str | None = None,
    sigma: str | None = None,
    slowness: str | None = None,
) -> Picks:
    """Read distance, time and error. Degrees mean a sphere: the Earth, unless `radius` is given."""
    if text.suffix(path) == ".sgt":
        line = read_sgt(path)
        return Picks(
            np.abs(line.geophone - line.shot), line.time, line.sigma, None, None, line.unit, line.rows
        )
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
        scale, radius, unit = (
            np.degrees(1) if symbol == "rad" else 1.0,
            EARTH if radius is None else radius,
            "km",
        )
        log.info("%s: distances are angles on a sphere of radius %g.", path, radius)
    else:
        scale, unit = 1.0, _length(table, picked, "distance")
        if radius is not None and radius > 0:
            scale, unit = np.degrees(metres(unit) / 1e3 / radius), "km"
        elif unit == "km" and np.abs(x).max() > 1000 and not flat:
            warn(
                f"{path} is taken as flat over {np.abs(x).max():g} km. For the Earth, pass --radius 6371; "
                "else pass --flat."
            )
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
        raise InputError(
            f"{path}, row {picked.rows[late][0]}: the time is negative. If that marks a missing pick, pass "
            "--dummy."
        )
    return Picks(x * scale, picked["time"], picked.get("sigma"), p, radius, unit, picked.rows)


def read_breaks(
    path: Path,
    *,
    shot: str | None = None,
    geophone: str | None = None,
    time: str | None = None,
    sigma: str | None = None,
) -> Breaks:
    """Read first breaks: positions of shot and geophone with optional elevations, or offsets alone."""
    if text.suffix(path) == ".sgt":
        line = read_sgt(path)
        return dataclasses.replace(line, sigma=None) if sigma == "none" else line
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
            f"{path} has no header. Give the columns by number: --geophone and --time, and --shot unless "
            "they are offsets."
        )
    if shot is not None or (exactly(shots) and (geophone is not None or exactly(geophones))):
        wanted = {
            "shot": Column(shots, "--shot", shot),
            "geophone": Column(geophones, "--geophone", geophone),
        }
        for key, *names in ("shot", "source", "s"), ("geophone", "receiver", "g", "r"):
            heights = tuple(f"{name} {word}" for name in (key, *names) for word in ("z", "elevation", "elev"))
            if exactly(heights):
                wanted[f"{key}_elevation"] = Column(heights)
    else:
        wanted = {"geophone": Column(_DISTANCE, "--geophone", geophone, position=0)}
    picked = _timed(table, time, sigma, 1 if len(wanted) == 1 else 2, **wanted)
    stated = {key: _length(table, picked, key) for key in wanted}
    unit = stated["geophone"] or stated.get("shot", "")
    for key, own in stated.items():
        picked[key] = picked[key] * (metres(own) / metres(unit) if own and unit else 1)
    end, begin = picked["geophone"], picked.get("shot", 0 * picked["geophone"])
    if "shot" not in wanted and (table.matches(("shot", "source", *_SHOT)) or np.unique(end).size < end.size):
        end = np.abs(end)  # the offsets of several shots say nothing of dip
    if (
        not picked.units["time"]
        and unit in ("", "m", "ft")
        and picked["time"].max() > 20
        and np.abs(end - begin).max() < 15 * picked["time"].max()
    ):
        warn(
            f"{path}: the times are read as seconds. If they are milliseconds, pass --unit "
            f"{picked.names['time']!r}=ms."
        )
    ups = picked.get("shot_elevation"), picked.get("geophone_elevation")
    return _picked(path, Breaks(begin, end, picked["time"], picked.get("sigma"), *ups, unit, picked.rows))


def _picked(path: Path, line: Breaks, valid: np.ndarray | None = None) -> Breaks:
    """Drop the traces that were not picked, which programs mark with a time of zero or less."""
    keep = ((line.time > 0) | ((line.time == 0) & (line.shot == line.geophone))) & (
        True if valid is None else valid
    )
    if not keep.any():
        raise InputError(f"{path} holds no valid pick with a positive time.")
    if not keep.all():
        warn(
            f"{path}: dropped {(~keep).sum()} pick(s) marked invalid or without a positive time (first: "
            f"row {line.rows[~keep][0]})."
        )
    return dataclasses.replace(
        line, **{name: value[keep] for name, value in vars(line).items() if isinstance(value, np.ndarray)}
    )


def _block(
    path: Path, lines: Iterator[tuple[int, str]], what: str, known: set[str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """A count, a comment that names the columns, and that many rows."""
    count, names, values, rows = None, [], [], []  # type: ignore[var-annotated]
    for row, line in lines:
        data, _, comment = line.partition("#")
        words = number_words(data)
        if not words:
            tokens = re.sub(r'[,;"]', " ", comment.lower()).split()
            if (
                count is not None
                and not values
                and tokens
                and {token.split("/")[0] for token in tokens} & known
            ):
                names = (
                    tokens if len(tokens[0].split("/")[0]) == 1 or tokens[0] in ("err", "valid") else names
                )
            continue
        if count is None:
            if (
                not re.fullmatch("[0-9]{1,9}", words[0])
                or int(words[0]) == 0
                or (len(words) > 1 and words[1][0].isdigit())
            ):
                raise InputError(
                    f"{path}, row {row}: expected the number of {what}, but found {line.strip()[:40]!r}."
                )
            count = int(words[0])
            continue
        try:
            values.append([text.to_float(word) for word in words])
        except ValueError:
            raise InputError(f"{path}, row {row}: {line.strip()[:40]!r} is not a row of numbers.") from None
        if len(words) != (width := len(names) or len(values[0])):
            raise InputError(
                f"{path}, row {row}: expected {width} numbers for one of the {count} {what}, but found "
                f"{len(words)}."
            )
        rows.append(row)
        if len(values) == count:
            return names, np.array(values), np.array(rows)
    raise InputError(f"{path} ends after {len(values)} of its {count or 'unnumbered'} {what}.")


def read_sgt(path: Path) -> Breaks:
    """Read sensor positions in metres, then picks that name their shot and geophone by number from 1."""
    lines = enumerate(text.read_text(path).split("\n"), 1)
    axes, points, at = _block(path, lines, "sensors", {"x"})
    names, data, rows = _block(path, lines, "picks", {"t"})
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
        raise InputError(
            f"{path}: the picks have no column {missing[0]!r}. Name them in a line such as '# s g t'."
        )
    ends = np.array([column["s"], column["g"]])
    if (wrong := ~np.isin(ends, np.arange(1, x.size + 1)).all(0)).any():
        raise InputError(
            f"{path}, row {rows[wrong][0]}: s and g must be numbers of sensors, from 1 to {x.size}."
        )
    s, g = ends.astype(int) - 1
    error = column.get("err")
    valid = (column.get("valid", 1) != 0) & np.isfinite(column["t"])
    if error is not None and not (error[valid & (column["t"] > 0)] > 0).all():
        if error.any():
            warn(f"{path}: some errors are not positive, so all are ignored.")
        error = None
    elif error is not None:
        valid &= error > 0
    return _picked(path, Breaks(x[s], x[g], column["t"], error, z[s], z[g], "m", rows), valid)
