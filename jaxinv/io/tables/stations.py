"""The modulus of gravity on a closed surface, from a table or a mesh, and the ellipsoid of its coordinates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxinv.core.checks import finite, one_of
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.meshes.triangles import read_mesh

_XYZ = ["x", "y", "z"]
_GRAVITY = ("gravity", "g", "modulus", "absg", "gobs", "grav", "gabs", "value")
_ALIASES = {
    **{axis: (axis,) for axis in _XYZ},
    "longitude": ("longitude", "lon", "long"),
    "latitude": ("latitude", "lat"),
    "height": ("height", "h", "elevation", "altitude", "topography"),
    "radius": ("radius", "r"),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stations:
    """The modulus of gravity on a closed surface.

    Attributes:
        points: Cartesian coordinates in metres, (n, 3), centred on the body.
        gravity: |g| in m/s² at each point or, on a mesh, at each face. None if only positions were read.
        faces: The triangles, if the points are the vertices of a mesh.
        ellipsoid: The one with which the file was read, if any.
        name: The file.
        dropped: The rows that were left out, counted by cause.
    """

    points: np.ndarray
    gravity: np.ndarray | None
    faces: np.ndarray | None = None
    ellipsoid: str | tuple[float, float] | None = None
    name: str = ""
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    _shown = ("name", "points", "gravity", "faces")
    __repr__ = short_repr


def read_stations(
    path: PathLike,
    *,
    mesh: PathLike | None = None,
    ellipsoid: str | tuple[float, float] | None = None,
    length_unit: str = "m",
    gravity_unit: str = "m/s2",
    positions_only: bool = False,
    **columns: str | None,
) -> Stations:
    """Read the modulus of gravity on a closed surface.

    Args:
        path: A table with x, y, z or with longitude, latitude and a height or radius, and with gravity. Or a
            PLY mesh that holds gravity as a property.
        mesh: An OBJ or PLY file. The table then has a row for each of its vertices or faces: in their order,
            or in any order with positions.
        ellipsoid: That of geodetic coordinates: a name such as "WGS84", or (semimajor axis in m, flattening).
        length_unit, gravity_unit: The units where a file states none.
        positions_only: Read no gravity, as for points at which to predict. `columns` then apply only where the
            table has them.
        columns: Any of value (the gravity), x, y, z, longitude, latitude, height and radius: that column's
            name, or its number from 1. By default the usual names are recognised.

    Returns:
        The stations in SI units, for `jaxinv.potential.recover`.

    Example:
        >>> from jaxinv import io
        >>> io.read_stations("examples/data/asteroid.csv", mesh="examples/data/asteroid.obj").faces.shape
        (796, 3)
    """
    from jaxinv.io.tables.table import Column, read_table

    path = str(path)
    for key in columns:
        one_of(key, ["value", *_ALIASES], "A column's role")
    metres, to_si = _factor(length_unit, "length"), 1e-5 * _factor(gravity_unit, "gravity")
    if text.suffix(path) in (".ply", ".obj"):
        if mesh is not None:
            raise InputError(f"{argument('mesh')} goes with a table of gravity, not with {path}.")
        body = read_mesh(path)
        gravity = None if positions_only else to_si * _property(body.properties, columns.get("value"), path)
        return Stations(metres * body.vertices, gravity, body.faces, ellipsoid, path)

    table = read_table(path)
    given = {key: str(n) for key, n in columns.items() if n and (n in table.names or not positions_only)}
    keys = _position_columns(table, given.keys() - {"value"}) or ([] if mesh else _XYZ)
    wanted, unit = {}, {"longitude": "deg", "latitude": "deg", "value": gravity_unit}
    for place, key in enumerate(keys if positions_only else [*keys, "value"]):
        aliases, stated = _ALIASES.get(key, _GRAVITY), unit.get(key, length_unit)
        column = Column(aliases, argument(key), given.get(key), stated, position=place)
        wanted["gravity" if key == "value" else key] = column
    picked = table.take(**wanted)
    points: Any = _cartesian(picked, keys, metres, ellipsoid, path) if keys else None
    gravity = None if positions_only else to_si * picked["gravity"]
    if mesh is None or gravity is None:
        return Stations(points, gravity, None, ellipsoid, path, picked.dropped)

    body = read_mesh(mesh)
    vertices, faces = metres * body.vertices, body.faces
    if len(gravity) not in (len(vertices), len(faces)) or (points is None and len(gravity) < len(table)):
        raise InputError(
            f"{path} has {len(gravity)} values in {len(table)} rows, but {mesh} needs one for each of its "
            f"{len(vertices)} vertices or {len(faces)} triangles."
        )
    if points is not None:
        places = vertices if len(gravity) == len(vertices) else vertices[faces].mean(1)
        distance, nearest = KDTree(points).query(places)
        edges = np.linalg.norm(vertices[faces[:, 0]] - vertices[faces[:, 1]], axis=1)
        if distance.max() > 0.2 * np.median(edges):
            raise InputError(
                f"{path} does not match {mesh}: no row lies within {distance.max():.3g} m of the mesh's point "
                f"{distance.argmax()} (counting from 0). If the mesh is not in {length_unit}, pass "
                f"{argument('length_unit')}."
            )
        gravity = gravity[nearest]
    return Stations(vertices, gravity, faces, ellipsoid, path, picked.dropped)


def _factor(unit: str, dimension: str) -> float:
    """The size of `unit` in metres or in mGal."""
    found = units.unit(unit)
    if found is None or found.dimension != dimension:
        asked = argument(f"{dimension}_unit", unit)
        examples = "m or km" if dimension == "length" else "m/s2, mGal or Gal"
        raise InputError(f"{asked} is not a unit of {dimension}, such as {examples}.")
    return found.factor


def _property(properties: Mapping[str, np.ndarray], given: str | None, path: str) -> np.ndarray:
    """The gravity that a PLY file holds."""
    for name in (given.lower(),) if given else _GRAVITY:
        if name in properties:
            return properties[name]
    give = f"Name one of {', '.join(properties)} with {argument('value')}, or give" if properties else "Give"
    raise InputError(f"{path} holds no gravity. {give} a table of it, with {argument('mesh', path)}.")


def _position_columns(table: Any, given: set[str]) -> list[str]:
    """The keys of the columns that give positions; none if the table has no such columns."""
    known = given | {key for key, names in _ALIASES.items() if table.matches(names)}
    if given & set(_XYZ) or (not given and set(_XYZ) <= known):
        return _XYZ
    if not known & {"longitude", "latitude"}:
        return _XYZ if known & {"x", "y"} or (not table.has_header and len(table.names) > 2) else []
    third = [key for pool in (given, known) for key in ("radius", "height") if key in pool][:1]
    if not third and "z" in known:
        either = f"{argument('height', 'z')} or {argument('radius', 'z')}"
        raise InputError(f"{table.name}: say what z is, with {either}.")
    return ["longitude", "latitude", *third]


def _cartesian(picked: Any, keys: list[str], metres: float, ellipsoid: Any, path: str) -> np.ndarray:
    if keys == _XYZ:
        return np.column_stack([picked[key] for key in keys]) * metres
    if (bad := np.flatnonzero(np.abs(picked["latitude"]) > 90)).size:
        raise InputError(f"{path}, row {picked.rows[bad[0]]}: the latitude is beyond 90°.")
    if "radius" not in picked and ellipsoid is None:
        example = argument("ellipsoid", "WGS84")
        raise InputError(f"{path} has latitudes and no radius, so it needs an ellipsoid, as in {example}.")
    if len(keys) == 2:
        warn(f"{path} has no heights ({argument('height')}), so its points are put on the ellipsoid.")
    shape = (0.0, 0.0) if "radius" in picked else axes(ellipsoid)
    height = picked[keys[2]] * metres if len(keys) == 3 else 0.0
    return cartesian(picked["longitude"], picked["latitude"], height, shape)


def named_ellipsoid(name: str) -> Any:
    """The ellipsoid or sphere of that name in Boule, in any case."""
    import boule

    kinds = boule.Ellipsoid | boule.Sphere
    known = {key: item for key, item in vars(boule).items() if isinstance(item, kinds)}
    for key, item in known.items():
        if key.lower() == name.lower():
            return item
    raise InputError(f"The ellipsoid {name!r} is not known. Choose from {', '.join(sorted(known))}.")


def axes(ellipsoid: Any) -> tuple[float, float]:
    """The semimajor axis and the flattening, from a name, a Boule ellipsoid or those two numbers."""
    if isinstance(ellipsoid, str):
        ellipsoid = named_ellipsoid(ellipsoid)
    if hasattr(ellipsoid, "flattening"):
        ellipsoid = ellipsoid.semimajor_axis, ellipsoid.flattening
    pair = finite(ellipsoid, "ellipsoid")
    if pair.shape != (2,) or pair[0] <= 0 or not 0 <= pair[1] < 1:
        raise InputError(
            "ellipsoid must be a name, or a semimajor axis in metres and a flattening from 0 to below 1 "
            f"(such as 1/298.257), not {pair.tolist()}."
        )
    return float(pair[0]), float(pair[1])


def cartesian(longitude: Any, latitude: Any, height: Any, ellipsoid: tuple[float, float]) -> np.ndarray:
    """Points (..., 3) from geodetic coordinates in degrees and metres."""
    (a, flattening), lon, lat = ellipsoid, np.radians(longitude), np.radians(latitude)
    squashed = (1 - flattening) ** 2
    prime = a / np.sqrt(np.cos(lat) ** 2 + squashed * np.sin(lat) ** 2)
    across = (prime + height) * np.cos(lat)
    z = (squashed * prime + height) * np.sin(lat)
    return np.stack([across * np.cos(lon), across * np.sin(lon), z], -1)
