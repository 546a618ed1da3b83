"""The recovered field of a body."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxinv.core.checks import finite_or_traced
from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient, instead, not_traceable, traceable
from jaxinv.core.pytrees import pytree, static, to_numpy
from jaxinv.core.results import InversionResult, details_of, labelled, plain, with_warnings
from jaxinv.core.types import Array, ArrayLike, PathLike
from jaxinv.io.netcdf import open_result, save_result
from jaxinv.potential._arrays import at_once, cast, positions
from jaxinv.potential._files import NO_FILE, Origin
from jaxinv.potential._mesh.shape import Mesh
from jaxinv.potential._normal import NormalField, centrifugal
from jaxinv.potential._smooth.shape import StarShaped
from jaxinv.potential._surface import Layer, blanked
from jaxinv_kernels.arrays import array_module

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "potential", 1
_FIELDS = ("status", "gm", "history", "steps", "newton_steps", "tilt", "unresolved")
_STATE = ("boundary_values", "sources")
_UNITS = {"gm": "m3/s2", "history": "m/s2", "tilt": "degree"}


@pytree
class Recovery(InversionResult):
    """The outer field of a body. Every array starts with the axes of the batch, if there is one.

    Methods take points in metres, (..., 3) or a tuple (x, y, z), on or above the surface, in axes that turn with
    the body. Points may be traced. One that lies inside the body is then NaN, with no derivative, where otherwise
    it is refused.

    Attributes:
        status: A `jaxinv.Status` code. The field is NaN unless it is OK or NOT_CONVERGED.
        gm: G times the mass that the data imply, in m³/s².
        history: The RMS of g - |∇W| in m/s², at the start and after each step. NaN after the last.
        steps: The number of steps.
        newton_steps: How many of them, at the end, were Newton's.
        tilt: The largest angle between gravity and the inward normal, in degrees.
        unresolved: The share of the disturbance's RMS that is too fine for the harmonics; 0 on a mesh.
    """

    status: Array
    gm: Array
    history: Array
    steps: Array
    newton_steps: Array
    tilt: Array
    unresolved: Array
    _layer: Layer
    _normal: NormalField = static()
    _base: NormalField = static()  # the field to which the layer adds
    _data: Any = None  # |g| at the stations
    _solver: str = static(default="")
    _origin: Origin = static(default=NO_FILE)
    _shown = ("status", "gm", "steps", "tilt")
    _gaps = ("history",)

    @traceable
    def potential(self, points: ArrayLike) -> Array:
        """The potential of attraction V at `points`, in m²/s²: positive, and without the centrifugal part."""
        return self._quantities(points)["potential"]

    @property
    def omega(self) -> float:
        """The body's rate of rotation about z, in rad/s."""
        return self._normal.omega

    @traceable
    def gravity(self, points: ArrayLike, *, omega: ArrayLike | None = None) -> Array:
        """The gravity vector: attraction and centrifugal acceleration, without the Coriolis term of a moving point.

        Args:
            points: Cartesian, in metres.
            omega: The rate of rotation in rad/s for the centrifugal part; by default the body's own. With 0 the
                result is the attraction alone, the gradient of `potential`.

        Returns:
            x, y and z along the last axis, in m/s².
        """
        return self._quantities(points, omega)["gravity"]

    @traceable
    def disturbing_potential(self, points: ArrayLike) -> Array:
        """The disturbing potential T at `points`, in m²/s²: V less the normal potential of attraction."""
        if self._base == self._normal:
            return self._layer.potential(points)
        return self._quantities(points)["disturbing_potential"]

    @traceable
    def height_anomaly(self, points: ArrayLike) -> Array:
        """The height anomaly at `points`, in metres: T over normal gravity there (Bruns's formula)."""
        return self._quantities(points)["height_anomaly"]

    @traceable
    def deflection(self, points: ArrayLike) -> Array:
        """The deflection of the vertical at `points`, in degrees, with ξ and η along the last axis.

        They are positive where the true zenith lies north and east of the normal one. On the axis, north and
        east are those of longitude 0.
        """
        return self._quantities(points)["deflection"]

    @at_once
    def _quantities(self, points: Any, omega: Any = None) -> dict[str, Any]:
        points = positions(points)
        if omega is not None and np.ndim(omega := finite_or_traced(omega, "omega")):
            raise InputError(f"omega must be one number, but its shape is {omega.shape}.")
        (field, known), on = self._layer._field(points), array_module(points)
        if known is not None:  # a point at the centre would spoil the gradients of the others
            outside = known.reshape(-1, *points.shape[:-1]).any(0)[..., None]
            aloft = np.add(self._normal.center, [0, 0, self._layer._shape.scale]).astype(field.dtype)
            points = on.where(outside, points, aloft)
        potential, attraction = self._normal.potential(points), self._normal.attraction(points)
        if self._base != self._normal:
            extra = self._base.potential(points) - potential
            parts = on.concatenate([extra[..., None], self._base.attraction(points) - attraction], -1)
            field = field + parts.astype(field.dtype)
        normal = attraction + centrifugal(self.omega, points)
        size = on.linalg.norm(normal, axis=-1)
        frame = _north_east_up(-normal / size[..., None])
        if omega is not None:
            normal = attraction + centrifugal(omega, points)
        potential, normal, size, frame = cast((potential, normal, size, frame), field.dtype)
        xp, disturbing, gradient = array_module(field), field[..., 0], field[..., 1:]
        local = (frame * gradient[..., None, :]).sum(-1)
        found = {
            "potential": potential + disturbing,
            "gravity": normal + gradient,
            "disturbing_potential": disturbing,
            "height_anomaly": disturbing / size,
            "deflection": xp.degrees(xp.arctan2(-local[..., :2], size[..., None] - local[..., 2:])),
        }
        return {name: blanked(values, known) for name, values in found.items()}

    def _columns(self, points: np.ndarray) -> dict[str, tuple[np.ndarray, str]]:
        """Every quantity at `points` (n, 3), with its unit."""
        with jax.enable_x64(True):
            found = to_numpy(self._quantities(points))
        return {
            **{axis: (points[:, at], "m") for at, axis in enumerate("xyz")},
            "gravity": (np.linalg.norm(found["gravity"], axis=-1), "m/s2"),
            **{f"g{axis}": (found["gravity"][..., at], "m/s2") for at, axis in enumerate("xyz")},
            **{name: (found[name], "m2/s2") for name in ("potential", "disturbing_potential")},
            "height_anomaly": (found["height_anomaly"], "m"),
            "xi": (3600 * found["deflection"][..., 0], "arcsec"),
            "eta": (3600 * found["deflection"][..., 1], "arcsec"),
        }

    @functools.cached_property
    def _at_stations(self) -> dict[str, tuple[np.ndarray, str]]:
        """`_columns` at the stations, with the residuals and the departures from a synthetic model."""
        points = self._layer._shape.stations(self._data.shape)[0].reshape(-1, 3)
        columns = self._columns(points)
        columns["residual"] = np.asarray(self._data) - columns["gravity"][0], "m/s2"
        if self._origin.potential is not None:
            normal = np.linalg.norm(self._normal.gravity(points), axis=1)
            columns["height_error"] = (columns["potential"][0] - self._origin.potential) / normal, "m"
        return columns

    @instead("Call its methods potential, gravity, height_anomaly or deflection.")
    @convenient
    def table(self, points: ArrayLike | None = None) -> "pd.DataFrame":
        """The field as a table, like the command's potential.csv and predicted.csv.

        Args:
            points: In metres. By default the stations, which also get residuals.

        Returns:
            A row for each point, with the units in the columns' names. The members of a batch follow each other.
        """
        import pandas as pd

        columns = self._at_stations if points is None else self._columns(positions(points).reshape(-1, 3))
        names = [f"{name}_{unit.replace('/', '_')}" for name, (_, unit) in columns.items()]
        arrays = np.broadcast_arrays(*(values for values, _ in columns.values()))
        return pd.DataFrame(dict(zip(names, map(np.ravel, arrays))))

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The facts of the command's summary.json.

        Returns:
            The surface, the solver, the steps, the recovered mass, the misfit and, as "choices", the normal field.
        """
        shape, columns = self._layer._shape, self._at_stations
        facts = {"stations": self._data.shape[-1], "surface": shape.kind, "degree": shape.degree}
        facts |= {"solver": self._solver, "steps": self.steps, "newton_steps": self.newton_steps}
        facts |= {"gm": self.gm, "largest_tilt_deg": self.tilt, **self._origin.facts}
        for key, name in (("rms_misfit", "residual"), ("rms_height_error_m", "height_error")):
            if name in columns:
                facts[key] = np.sqrt(np.mean(columns[name][0] ** 2, axis=-1))
        history = np.asarray(self.history)[..., : np.max(self.steps) + 1]
        return plain(facts | {"history": history, "choices": vars(self._normal)})

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The field at the stations, the convergence history and the other attributes as a Dataset."""
        variables = {name: ("station", v.copy(), unit) for name, (v, unit) in self._at_stations.items()}
        for name in _FIELDS:
            variables[name] = "step" * (name == "history"), getattr(self, name), _UNITS.get(name, "")
        return labelled(variables, "xyz", normal=vars(self._normal), warnings=self.warnings)

    @not_traceable
    def plot(self) -> "Figure":
        """Draw maps of gravity, its disturbance, T, the height anomaly and ξ and η; for a batch, of the first."""
        from jaxinv.potential import _report

        return _report.maps(self._layer._shape, self._normal, self._first()._columns)

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the facts, the maps and the convergence history to `path`."""
        from jaxinv.potential import _report

        facts = self._first().summary
        facts["data_sets"] = np.size(self.status) if np.ndim(self.status) else None
        _report.report(self._origin.name, facts, self.plot(), self.warnings).write(path)

    def _first(self) -> "Recovery":
        index = (0,) * np.ndim(self.status)
        return jax.tree.map(lambda leaf: leaf[index], self) if index else self

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store the result with its surface and its layer in the netCDF file `path`, which `load` opens."""
        # The surface is stored as it was given, and its geometry is worked out again on loading, without matrices.
        shape, origin = self._layer._shape, self._origin
        series = getattr(shape, "series", None)
        variables = {
            "points": ("point axis", shape.points.reshape(-1, 3), "m"),
            "faces": ("face corner", getattr(shape, "given_faces", None), ""),
            "measured_gravity": ("station", self._data, "m/s2"),
            "model_potential": ("station", origin.potential, "m2/s2"),
        }
        for name, values in zip(_STATE, self._layer._state):
            own = [f"{name}_{axis}" for axis in range(np.ndim(values) - np.ndim(self.status))]
            variables[name] = " ".join(own), values, ""
        details: dict = {"normal": vars(self._normal), "base": vars(self._base), "solver": self._solver}
        details |= {"warnings": self.warnings, "degree": shape.degree, "series": series}
        stored = labelled(variables, name=origin.name, facts=origin.facts, **details)
        save_result(path, self.to_xarray().assign(stored).assign_attrs(stored.attrs), _KIND, _VERSION)


def _north_east_up(up: Any) -> Any:
    """Those three unit vectors as rows. On the axis they are the ones of longitude 0."""
    xp = array_module(up)
    level = up[..., 0] ** 2 + up[..., 1] ** 2 > 1e-24
    longitude = xp.arctan2(xp.where(level, up[..., 1], 0), xp.where(level, up[..., 0], 1))
    east = xp.stack([-xp.sin(longitude), xp.cos(longitude), xp.zeros_like(longitude)], -1)
    return xp.stack([xp.cross(up, east), east, up], -2)


@convenient
def load(path: PathLike) -> Recovery:
    """Open a stored recovery.

    Args:
        path: A file from `Recovery.save`.

    Returns:
        The recovery in NumPy arrays, with its warnings. It evaluates the field anywhere, as it did before.
    """
    with open_result(path, _KIND, _VERSION) as dataset:
        details, arrays = details_of(dataset), {name: array.values for name, array in dataset.items()}
        if "faces" in arrays:
            shape: Mesh | StarShaped = Mesh(arrays["points"], arrays["faces"])
        else:
            shape = StarShaped(arrays["points"], details["degree"], dense=not details["series"])
        layer = Layer(arrays["status"], tuple(arrays[name] for name in _STATE), shape)
        normal, base = (_normal(**details[key]) for key in ("normal", "base"))
        origin = Origin(details["name"], details["facts"], arrays.get("model_potential"))
        fields: list = [arrays[name] for name in _FIELDS]
        fields += [layer, normal, base, arrays["measured_gravity"], details["solver"], origin]
        return with_warnings(Recovery(*fields), details["warnings"])


def _normal(gm: float, omega: float, ellipsoid: Any, center: Any) -> NormalField:
    return NormalField(gm, omega, ellipsoid and tuple(ellipsoid), tuple(center))
