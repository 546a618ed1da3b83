"""Stations on a closed surface, from a table, a mesh or a global model, and the table of results."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxinv.core.errors import InputError, warn
from jaxinv.core.pytrees import to_numpy
from jaxinv.io.geo import units
from jaxinv.io.meshes.triangles import TriangleMesh, read_mesh
from jaxinv.io.tables.table import Column, Table, read_table
from jaxinv.potential import GravityModel, Recovery
from jaxinv.potential._normal import cartesian

_GRAVITY = ("gravity", "g", "modulus", "absg", "gobs", "grav", "gabs", "value")
_ALIASES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z",),
    "longitude": ("longitude", "lon", "long"),
    "latitude": ("latitude", "lat"),
    "height": ("height", "h", "elevation", "altitude", "topography"),
    "radius": ("radius", "r"),
}


class Stations(NamedTuple):
    """In SI units. With `faces`, `points` are vertices, and `gravity` may belong to the faces instead."""

    points: np.ndarray
    gravity: np.ndarray
    faces: np.ndarray | None = None
    dropped: Mapping[str, int] = {}

    @property
    def positions(self) -> np.ndarray:
        """Where `gravity` was measured."""
        return self.points if len(self.gravity) == len(self.points) else self.points[self.faces].mean(1)


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user says of the files. The units apply where a file states none."""

    columns: Mapping[str, str | None]  # by the keys of _ALIASES, and "gravity"
    length_unit: str = "m"
    gravity_unit: str = "m/s²"
    ellipsoid: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self._factor("length")
        self._factor("gravity")

    def _unit(self, dimension: str) -> str:
        return self.length_unit if dimension == "length" else self.gravity_unit

    def _factor(self, dimension: str) -> float:
        """To SI."""
        found = units.unit(self._unit(dimension))
        if found is None or found.dimension != dimension:
            examples = "m or km" if dimension == "length" else "m/s2, mGal or Gal"
            raise InputError(
                f"--{dimension}-unit {self._unit(dimension)} is not a unit of {dimension}, such as {examples}."
            )
        return found.factor * (1 if dimension == "length" else 1e-5)

    def _coordinates(self, table: Table) -> list[str]:
        """The keys of the columns that give positions; none if the table has no such columns."""
        given = {key for key in _ALIASES if self.columns.get(key)}
        known = given | {key for key, names in _ALIASES.items() if table.matches(names)}
        if given & {"x", "y", "z"} or (not given and {"x", "y", "z"} <= known):
            return ["x", "y", "z"]
        if known & {"longitude", "latitude"}:
            third = next(
                (key for pool in (given, known) for key in ("radius", "height") if key in pool), None
            )
            if third is None and "z" in known:
                raise InputError(f"{table.name}: say what z is, with --height z or --radius z.")
            return ["longitude", "latitude", *([third] if third else [])]
        return (
            ["x", "y", "z"] if known & {"x", "y"} or (not table.has_header and len(table.names) > 2) else []
        )

    def _take(self, table: Table, keys: list[str], gravity: bool) -> tuple[Any, Any]:
        wanted = {
            key: Column(
                _ALIASES[key],
                f"--{key}",
                self.columns.get(key),
                "deg" if key.endswith("itude") else self.length_unit,
                position=place,
            )
            for place, key in enumerate(keys)
        }
        if gravity:
            wanted["gravity"] = Column(
                _GRAVITY, "--value", self.columns.get("gravity"), self.gravity_unit, position=len(keys)
            )
        picked, metres = table.take(**wanted), self._factor("length")
        if "x" in picked or not keys:
            return picked, np.column_stack([picked[key] for key in keys]) * metres if keys else None
        if (bad := np.flatnonzero(np.abs(picked["latitude"]) > 90)).size:
            raise InputError(f"{table.name}, row {picked.rows[bad[0]]}: the latitude is beyond 90°.")
        if "radius" not in picked and self.ellipsoid is None:
            raise InputError(
                f"{table.name} gives latitudes and no radius, so it needs --ellipsoid, such as WGS84."
            )
        if len(keys) == 2:
            warn(f"{table.name} has no heights (--height), so its points are taken to lie on the ellipsoid.")
        shape = (0.0, 0.0) if "radius" in picked or self.ellipsoid is None else self.ellipsoid
        height = picked[keys[2]] * metres if len(keys) == 3 else 0.0
        return picked, cartesian(picked["longitude"], picked["latitude"], height, shape)

    def points(self, path: Path) -> np.ndarray:
        """Cartesian positions in metres. The column flags apply where the file has such columns."""
        table = read_table(path)
        kept = {key: name for key, name in self.columns.items() if name in table.names}
        reading = dataclasses.replace(self, columns=kept)
        return reading._take(table, reading._coordinates(table) or ["x", "y", "z"], False)[1]

    def table(self, path: Path, mesh_path: Path | None) -> Stations:
        """Stations from a table. With a mesh, rows follow the vertices or faces, or give their places."""
        table = read_table(path)
        keys = self._coordinates(table) or ([] if mesh_path else ["x", "y", "z"])
        picked, points = self._take(table, keys, True)
        gravity = picked["gravity"] * self._factor("gravity")
        if mesh_path is None:
            return Stations(points, gravity, None, picked.dropped)
        mesh = self._mesh(mesh_path)
        places = next(
            (p for p in (mesh.vertices, mesh.vertices[mesh.faces].mean(1)) if len(p) == len(gravity)), None
        )
        if places is None or (points is None and len(gravity) < len(table)):
            raise InputError(
                f"{path} has {len(gravity)} values, but {mesh_path} needs one for each of its "
                f"{len(mesh.vertices)} vertices or {len(mesh.faces)} triangles."
            )
        if points is not None:
            distance, nearest = KDTree(points).query(places)
            edges = np.linalg.norm(mesh.vertices[mesh.faces[:, 0]] - mesh.vertices[mesh.faces[:, 1]], axis=1)
            if distance.max() > 0.2 * np.median(edges):
                raise InputError(
                    f"{path} does not match {mesh_path}: no row lies within {distance.max():.3g} m of the mesh's point "
                    f"{distance.argmax()} (counting from 0). If the mesh is not in {self.length_unit}, pass "
                    "--length-unit."
                )
            gravity = gravity[nearest]
        return Stations(mesh.vertices, gravity, mesh.faces, picked.dropped)

    def _mesh(self, path: Path) -> TriangleMesh:
        mesh = read_mesh(path)
        return mesh._replace(vertices=mesh.vertices * self._factor("length"))

    def mesh(self, path: Path) -> Stations:
        """Stations from a PLY file that holds gravity as a property."""
        mesh, given = self._mesh(path), self.columns.get("gravity")
        names = [name for name in ((given.lower(),) if given else _GRAVITY) if name in mesh.properties]
        if not names:
            others = (
                f"Name one of {', '.join(mesh.properties)} with --value, or give"
                if mesh.properties
                else "Give"
            )
            raise InputError(
                f"{path} holds no gravity. {others} a table of it: jaxinv potential TABLE --mesh {path}"
            )
        return Stations(mesh.vertices, mesh.properties[names[0]] * self._factor("gravity"), mesh.faces)


def synthesized(model: GravityModel, ellipsoid: tuple[float, float], omega: float) -> Stations:
    """A model's gravity on a grid over the ellipsoid that is fine enough for its degree."""
    rows = model.coefficients.shape[-1] * 21 // 20 + 9
    longitude, latitude = np.meshgrid(
        np.arange(2 * rows) * 180 / rows, (np.arange(rows) + 0.5) * 180 / rows - 90
    )
    points = cartesian(longitude.ravel(), latitude.ravel(), 0.0, ellipsoid)
    return Stations(points, np.linalg.norm(model.gravity(points, omega=omega), axis=1))


def results(result: Recovery, points: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of potential.csv."""
    with jax.enable_x64(True):
        found = to_numpy(result._quantities(points))
    return {
        **{f"{axis}_m": points[:, at] for at, axis in enumerate("xyz")},
        "gravity_m_s2": np.linalg.norm(found["gravity"], axis=1),
        **{f"g{axis}_m_s2": found["gravity"][:, at] for at, axis in enumerate("xyz")},
        "potential_m2_s2": found["potential"],
        "disturbing_potential_m2_s2": found["disturbing_potential"],
        "height_anomaly_m": found["height_anomaly"],
        "xi_arcsec": 3600 * found["deflection"][:, 0],
        "eta_arcsec": 3600 * found["deflection"][:, 1],
    }
