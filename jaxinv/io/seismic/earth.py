"""Models of speed against depth: TauP's .nd and .tvel, and tables of nodes or of layers."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxinv.core.checks import finite, one_of
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.tables.table import Column, Table, read_table

EARTH = 6371.0
_SPEEDS = {
    "P": ("vp", "p velocity", "p wave velocity", "pvel", "vpv", "alpha"),
    "S": ("vs", "s velocity", "s wave velocity", "svel", "vsv", "beta"),
}
_ANY_SPEED = ("velocity", "speed", "v", "vel", "скорость")
_BOTTOM = ("bottom", "base", "bottom depth", "to")
_NODES = "nodes, linear between"


@dataclasses.dataclass(frozen=True, eq=False)
class SpeedModel:
    """The speed of one wave against depth, linear between nodes.

    Attributes:
        depth, velocity: The nodes from the top down. Two at one depth are a discontinuity.
        radius: That of the sphere, or None for a flat model.
        unit: The unit of length; empty if the file states none. Speeds are in that unit per second.
        form: How the rows of the file became nodes.
        wave: P, S or SKS.
    """

    depth: np.ndarray
    velocity: np.ndarray
    radius: float | None = None
    unit: str = ""
    form: str = _NODES
    wave: str = "P"

    __repr__ = short_repr

    def convert_distance(self, distance: ArrayLike, unit: str) -> np.ndarray:
        """Convert distances along the surface to those that `traveltime.arrivals` takes for this model.

        Args:
            distance: Any array of distances.
            unit: Theirs: "deg", "km" or "m".

        Returns:
            Degrees on a sphere, and else the model's unit of length.
        """
        one_of(unit, ("deg", "km", "m"), "unit")
        if unit == "deg" and self.radius is None:
            raise InputError(f"Distances in degrees need a sphere, and this model is flat. {sphere_remedy()}")
        if unit == "deg":
            return finite(distance, "distance")
        length = finite(distance, "distance") * metres(unit) / metres(self.unit or unit)
        return length if self.radius is None else np.degrees(length / self.radius)


@dataclasses.dataclass
class _Rows:
    depth: np.ndarray
    speeds: np.ndarray  # (nodes, waves)
    rows: np.ndarray
    unit: str
    form: str = _NODES
    radius: float | None = None  # if the file tells


def read_speed_model(
    path: PathLike,
    *,
    wave: str = "P",
    radius: float | None = None,
    flat: bool = False,
    midpoints: bool = False,
    depth: str | None = None,
    velocity: str | None = None,
) -> SpeedModel:
    """Read speed against depth from TauP's .nd or .tvel, or from a table of nodes or of layers.

    Args:
        path: The file.
        wave: "P", "S", or "SKS" for S down to the fluid core and P within it.
        radius: That of the sphere, in km. By default a model is a sphere only if its file shows so.
        flat: Take the model as flat, whatever the file suggests.
        midpoints: Join the midpoints of a table of layers, instead of making a staircase.
        depth, velocity: The columns of a table, by name or by number from "1". By default they are recognised.

    Returns:
        The model, which `traveltime.forward`, `arrivals`, `rays`, `waveguides` and `band` take.

    Example:
        >>> from jaxinv import io
        >>> model = io.read_speed_model("examples/data/crust.csv")
        >>> model.depth.size, model.unit, model.radius
        (8, 'km', None)
    """
    path = Path(path)
    one_of(wave, ("P", "S", "SKS"), "wave")
    if flat and radius is not None:
        raise InputError(f"Pass {argument('flat', True)} or {argument('radius')}, not both.")
    waves = ("S", "P") if wave == "SKS" else (wave,)
    taup = text.suffix(path) in (".nd", ".tvel")
    found = _taup(path, waves) if taup else _table(read_table(path), waves, midpoints, depth, velocity)
    if midpoints and "midpoints" not in found.form:
        raise InputError(f"{argument('midpoints', True)} needs a table of layers, and {path} lists nodes.")
    z, speeds, rows = found.depth, found.speeds, found.rows
    if z.size < 2 or z[0] == z[-1] == z.max():
        raise InputError(f"{path} needs two or more rows at different depths.")
    if z[0] > z[-1]:
        if z[0] <= 0:
            raise InputError(f"{path}: the depths are negative. Depth must be positive down.")
        z, speeds, rows = z[::-1], speeds[::-1], rows[::-1]
    if (wrong := np.flatnonzero(np.diff(z) < 0)).size:
        k = wrong[0]
        raise InputError(f"{path}, row {rows[k + 1]}: depth {z[k + 1]:g} is out of order after {z[k]:g}.")
    if (speeds < 0).any():
        raise InputError(f"{path}, row {rows[(speeds < 0).any(1)][0]}: the speed is negative.")
    solid = np.flatnonzero(speeds[:, 0] > 0)
    if not solid.size or z[solid[0]] == z[-1]:
        raise InputError(f"{path}: the {waves[0]} speed is zero throughout.")
    if solid[0]:
        warn(f"{path}: a fluid lies on top, so sources and receivers lie under it, at depth {z[solid[0]]:g}.")
    z, speeds = z[solid[0] :], speeds[solid[0] :]
    v = np.where(np.cumsum(speeds[:, 0] == 0) > 0, speeds[:, -1], speeds[:, 0])

    unit = found.unit
    if not flat and (radius is not None or found.radius or z[-1] > 1e6) and unit not in ("", "km"):
        scale = metres(unit) / 1e3
        z, v, unit = z * scale, v * scale, "km"
        found.radius = found.radius and found.radius * scale
    if radius is None and not flat:
        radius = found.radius or _radius(path, z[-1], unit, taup)
    geometry = "flat" if radius is None else f"in a sphere of radius {radius:g}"
    log.info("%s: %d nodes to depth %g, %s.", path, z.size, z[-1], geometry)
    return SpeedModel(z, v, radius, unit, found.form, wave)


def sphere_remedy() -> str:
    return f"For the Earth, read it with {argument('radius', 6371)}."


def warn_flat(path: Path, extent: str) -> None:
    warn(f"{path} is taken as flat {extent}. {sphere_remedy()} If it is flat, pass {argument('flat', True)}.")


def _radius(path: Path, bottom: float, unit: str, taup: bool) -> float | None:
    """The last depth is a radius only if it is the Earth's."""
    if unit in ("", "km") and abs(bottom - EARTH) < 10:
        return float(bottom)
    if taup and 100 < bottom < EARTH:
        remedy = f"For another body, pass {argument('radius')}."
        warn(f"{path} ends at {bottom:g} km and is taken as the top of the Earth. {remedy}")
        return EARTH
    if unit == "km" and bottom > 100:
        warn_flat(path, f"down to {bottom:g} km")
    return None


def check_length(table: Table, column: str, symbol: str) -> str:
    if symbol and (unit := units.unit(symbol)) and unit.dimension != "length":
        raise InputError(f"{table.name}: {column!r} is in {symbol}, which is no length.")
    return symbol


def metres(symbol: str) -> float:
    """The size of a unit of length in metres, or of speed in metres per second."""
    unit = units.unit(symbol)
    assert unit is not None
    return unit.factor


def _taup(path: Path, waves: tuple[str, ...]) -> _Rows:
    content = re.sub(r"(?s)/\*.*?\*/", lambda m: "\n" * m[0].count("\n"), text.read_text(path))
    values: list[list[float]] = []
    rows, names, radius = [], set(), None
    for row, line in enumerate(content.split("\n"), 1):
        if stated := re.match(r"\s*!\s*radius\s+(\d+\.?\d*)", line):
            radius = float(stated[1])
        line = re.split(r"#|//|!", line)[0]
        words = number_words(line)
        if not words or not re.match(r"[-+.]?\d", words[0]):
            if words and values and (text.suffix(path) == ".tvel" or len(words) > 2):
                raise InputError(f"{path}, row {row}: {line.strip()[:40]!r} is not a row of numbers.")
            names.add(re.sub("[^a-z]", "", line.lower()))
            continue
        try:
            numbers = [text.to_float(word) for word in words]
        except ValueError:
            if not values and row <= 2:  # a title such as "1066A - P"
                continue
            numbers = []
        if len(numbers) < 3 or not np.isfinite(numbers[:3]).all():
            found = line.strip()[:40]
            raise InputError(f"{path}, row {row}: expected depth, P speed and S speed, but found {found!r}.")
        values.append(numbers[:3])
        rows.append(row)
    table = np.array(values).reshape(-1, 3)
    if table[:, 1].max(initial=0) > 100:
        raise InputError(f"{path}: a speed of {table[:, 1].max():g} is not in km/s, as this format requires.")
    bottom = table[:, 0].max(initial=0)
    # The centre lies far below an inner core's top, so a model that names one is a whole planet, unless
    # it is the Earth cut short.
    if radius is None and names & {"innercore", "icocb", "iocb"} and not 5100 < bottom < EARTH - 10:
        radius = float(bottom)
    speeds = table[:, [1 + (wave == "S") for wave in waves]]
    return _Rows(table[:, 0], speeds, np.array(rows), "km", radius=radius)


def number_words(line: str) -> list[str]:
    """Split a row on spaces and semicolons, and on commas unless they are decimal marks."""
    words = re.sub(r',(?=\s|$)|[;"]', " ", line).split()
    return [word for word in words[0].split(",") if word] if len(words) == 1 and ";" not in line else words


def _table(
    table: Table, waves: tuple[str, ...], midpoints: bool, depth: str | None, velocity: str | None
) -> _Rows:
    if velocity is not None and len(waves) > 1:
        raise InputError(f"SKS needs columns named vp and vs. Leave out {argument('velocity')}.")
    kinds = {
        "top": ("top", "top depth", "depth top", "from"),
        "depth": ("depth", "z", "глубина"),
        "thickness": ("thickness", "thick", "h", "dz"),
        "radius": ("radius", "r"),
    }
    kind = next((kind for kind, names in kinds.items() if depth is None and table.matches(names)), "depth")
    wanted = {"depth": Column(kinds[kind], "--depth", depth, position=0)}
    for wave in waves:
        named = table.matches(_SPEEDS[wave]) or len(waves) > 1 or any(map(table.matches, _SPEEDS.values()))
        aliases = _SPEEDS[wave] if named else _ANY_SPEED
        wanted[f"{wave}_speed"] = Column(aliases, "--velocity", velocity, position=1 + (wave == "S"))
    picked = table.take(**wanted)
    stated = [picked.units[f"{wave}_speed"] for wave in waves]
    own = [{"km/s": "km", "m/s": "m", "ms": "m", "ft/s": "ft"}.get(symbol or "", "") for symbol in stated]
    unit = picked.units["depth"] or own[0]
    check_length(table, picked.names["depth"], unit)
    z = picked["depth"]
    factors = [metres(u) / metres(unit) if u else 1 for u in own]
    speeds = np.column_stack([picked[f"{wave}_speed"] for wave in waves]) * factors
    if unit and not own[0] and not 30 < speeds.max() * metres(unit) < 1e5:
        remedy = f"State their unit, as in {text.unit_hint(picked.names[f'{waves[0]}_speed'], 'km/s')}."
        raise InputError(f"{table.name}: speeds up to {speeds.max():g} are unlikely in {unit}/s. {remedy}")
    if kind == "radius":
        return _Rows(z.max() - z, speeds, picked.rows, unit, radius=float(z.max()))
    if kind == "depth":
        return _Rows(z, speeds, picked.rows, unit)

    if picked.kept.size < len(table):
        raise InputError(f"{table.name}: a layer lacks a value. Give the half-space a thickness of 0.")
    if kind == "thickness":
        if (z < 0).any():
            raise InputError(f"{table.name}, row {picked.rows[z < 0][0]}: the thickness is negative.")
        edges = np.r_[0, np.cumsum(z)]
    elif (at := table.find("bottom", Column(_BOTTOM, required=False))) is None:
        edges = np.r_[z, z[-1]]
    else:
        bottom = table.numbers(at, unit or None)
        if (apart := np.flatnonzero(~np.isclose(bottom[:-1], z[1:]))).size:
            row = picked.rows[apart[0] + 1]
            raise InputError(f"{table.name}, row {row}: the layer does not start where the one above ends.")
        edges = np.r_[z, bottom[-1] if np.isfinite(bottom[-1]) else z[-1]]
    if midpoints:
        take = np.r_[0, np.arange(z.size), z.size - 1]
        nodes = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
        return _Rows(nodes, speeds[take], picked.rows[take], unit, "layers, with their midpoints joined")
    take = np.repeat(np.arange(z.size), 2)
    return _Rows(np.repeat(edges, 2)[1:-1], speeds[take], picked.rows[take], unit, "layers of constant speed")
