"""From the records of files (stations, meshes and global models) to the arguments of a recovery."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import not_traceable
from jaxinv.core.types import PathLike
from jaxinv.io.gfc import read_coefficients
from jaxinv.io.meshes.triangles import TriangleMesh
from jaxinv.io.tables.stations import Stations, axes, cartesian, named_ellipsoid
from jaxinv.potential._model import GravityModel
from jaxinv.potential._normal import NormalField

EllipsoidLike = str | tuple[float, float]
"""A name such as "WGS84", or the semimajor axis in metres and the flattening. A Boule ellipsoid works too."""
Body = Stations | TriangleMesh | GravityModel
"""The records that describe a surface."""


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What a result keeps of its record."""

    name: str
    facts: Mapping[str, Any]  # for the summary
    potential: np.ndarray | None = None  # a model's own, at the stations


NO_FILE = Origin("", {})


@not_traceable
def read_gfc(path: PathLike, *, degree: int | None = None, epoch: float | None = None) -> GravityModel:
    """Read a global gravity model from an ICGEM file.

    Args:
        path: The .gfc file, compressed or not.
        degree: Leave out the coefficients above this degree.
        epoch: The decimal year at which to evaluate a time-variable model. Without it, trends and periodic
            terms are left out.

    Returns:
        The model, with fully normalized coefficients.
    """
    return GravityModel(*read_coefficients(str(path), degree, epoch))


def geometry_of(body: Any, faces: Any) -> tuple[Any, Any]:
    """The points and faces of a record. Arrays pass unchanged."""
    if not isinstance(body, Body):
        return body, faces
    if isinstance(body, GravityModel):
        return _grid(body, body.ellipsoid), faces
    if faces is not None and body.faces is not None:
        raise InputError("The mesh already has its faces; leave out faces.")
    points = body.points if isinstance(body, Stations) else body.vertices
    return points, (body.faces if faces is None else faces)


def from_record(record: Any, gm: Any, omega: Any, ellipsoid: Any, center: Any) -> tuple[Any, ...]:
    """The `Stations`, the normal field and the origin for a record that holds gravity."""
    if not isinstance(record, Stations | GravityModel) or record.gravity is None:
        raise InputError("Pass gravity too, or in place of points a GravityModel or io.read_stations(path).")
    ellipsoid = record.ellipsoid if ellipsoid is None else ellipsoid
    known = named_ellipsoid(ellipsoid) if isinstance(ellipsoid, str) else ellipsoid
    if gm is None:
        gm = getattr(known, "geocentric_grav_const", getattr(record, "gm", None))
    if omega is None:
        omega = getattr(known, "angular_velocity", None)
    normal = normal_field(gm, 0.0 if omega is None else omega, known, center)
    if omega is None:
        either = f"{argument('omega')} or {argument('period')}"
        warn(f"The body is taken not to rotate. Pass {either}; {argument('omega', 0)} confirms it.")
    if isinstance(record, Stations):
        return record, normal, Origin(record.name, {"dropped": record.dropped})
    points = _grid(record, known)
    stations = Stations(points, np.linalg.norm(record.gravity(points, omega=normal.omega), axis=1))
    facts: Any = {"model_degree": record.coefficients.shape[-1] - 1, "dropped": {}}
    return stations, normal, Origin(record.name, facts, np.asarray(record.potential(points)))


def _grid(model: GravityModel, ellipsoid: Any) -> np.ndarray:
    """Points on the ellipsoid, or else on the model's sphere, dense enough for its degree."""
    rows = model.coefficients.shape[-1] * 21 // 20 + 9
    lon, lat = np.meshgrid(np.arange(2 * rows) * 180 / rows, (np.arange(rows) + 0.5) * 180 / rows - 90)
    shape = (float(model.radius), 0) if ellipsoid is None else axes(ellipsoid)
    return cartesian(lon.ravel(), lat.ravel(), 0.0, shape)


def normal_field(gm: Any, omega: Any, ellipsoid: Any, center: Any) -> NormalField:
    """A checked `NormalField`."""
    if gm is None:
        raise InputError(f"Give {argument('gm')}, G times the body's mass in m³/s²; a rough value will do.")
    if (center := finite(center, "center")).shape != (3,):
        raise InputError(f"center must be x, y and z, but its shape is {center.shape}.")
    gm, omega = positive(gm, argument("gm")), float(finite(omega, argument("omega"), ndim=0))
    return NormalField(gm, omega, None if ellipsoid is None else axes(ellipsoid), tuple(center.tolist()))
