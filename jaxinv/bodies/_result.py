"""The results of `fit`, `fit_interface` and `forward`."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.bodies import _notes
from jaxinv.bodies._shapes import SHAPES
from jaxinv.bodies.anomaly import NO_DATA, XYZ, Anomaly, AnomalyResult
from jaxinv.bodies.components import UNITS
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import short_repr
from jaxinv.core.status import Status
from jaxinv.core.types import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@pytree
class Fit(AnomalyResult):
    """The bodies that fit best.

    Attributes:
        bodies: For each, its columns as in `gravity`, then "density", "susceptibility" or the components
            "magnetization_e", "_n" and "_u". A bounded solid also gets its "volume" and its "mass" or, for a
            susceptibility, the product of the two as "strength".
        errors: The standard error of each of those: 0 if it was fixed, inf if the data do not determine it.
        regional: The "level" at the centre of the survey, and "slope_e" and "slope_n" for each metre.
        regional_errors: Their standard errors.
        covariance: Of all those values, in the order of `names`.
        predicted: The field of the bodies and the regional at the stations.
        misfit: χ² for each degree of freedom. Without `sigma`, the variance of the residuals.
        status: A `jaxinv.Status` code: OK, NOT_CONVERGED or POOR_FIT. The last two come with a warning.
            `refit` has two more.
        shapes: The shape of each body.
        names: (index of the body, name) for each row of `covariance`; the index of the regional is None.
        data: The `coordinates`, `values`, `sigma`, `field` and `inducing` field that were fitted.
    """

    bodies: tuple[dict[str, float], ...]
    errors: tuple[dict[str, float], ...]
    regional: dict[str, float]
    regional_errors: dict[str, float]
    covariance: np.ndarray
    predicted: np.ndarray
    misfit: float
    status: np.ndarray
    shapes: tuple[str, ...] = static()
    names: tuple[tuple[int | None, str], ...] = static()
    data: Anomaly = NO_DATA
    _state: Any = None  # what `refit` starts from
    _shown = ("misfit", "status")

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict whenever it rebuilds a pytree. They go back into the order of `names`.
        def ordered(row: Any, body: int | None) -> Any:
            if not isinstance(row, dict):
                return row
            return {name: row[name] for at, name in self.names if at == body and name in row} | row

        for name in ("bodies", "errors"):
            if isinstance(rows := getattr(self, name), tuple):
                object.__setattr__(self, name, tuple(ordered(row, at) for at, row in enumerate(rows)))

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | int) or np.ndim(self.status):
            return short_repr(self)
        return f"Fit({' + '.join(self.shapes)}, misfit={self.misfit:.4g}, status={Status(int(self.status)).name})"

    @not_traceable
    def table(self) -> dict[str, list[Any]]:
        """The bodies as the columns of a table, which `io.write_csv` writes and `io.read_bodies` reads back.

        Returns:
            "shape", each quantity of `bodies`, and then its standard error as "<quantity>_error". NaN stands
            where a body has no such quantity.
        """
        names = dict.fromkeys(name for body in self.bodies for name in body)
        columns = {name: [body.get(name, np.nan) for body in self.bodies] for name in names}
        errors = {f"{name}_error": [body.get(name, np.nan) for body in self.errors] for name in names}
        return {"shape": list(self.shapes), **columns, **errors}

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json: the misfit, the bodies and the regional field."""
        found = zip(self.shapes, self.bodies, self.errors)
        return super().summary | {
            "status": Status(int(self.status)).name,
            "bodies": [{"shape": shape, **body, "errors": errors} for shape, body, errors in found],
            "regional": self.regional | {"errors": self.regional_errors},
            **({_notes.NOTE: note} if (note := _notes.of_fit(self.bodies[0])) else {}),
        }

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """Each "value" with its "error" and "covariance" along "parameter", and the data along "station"."""
        columns = zip(("body", "quantity", "value", "error", "unit"), zip(*self._parameters()))
        variables = {name: ("parameter", column, "") for name, column in columns}
        covariance = {"covariance": ("parameter other_parameter", self.covariance, "")}
        return self._labelled(variables | covariance, "body", "quantity", "unit")

    @not_traceable
    def plot(self) -> "Figure":
        """The bodies in plan under the anomaly, and from the side."""
        from jaxinv.bodies._report import outlines

        title = f"Observed ({UNITS.get(self.data.field)})"
        return outlines(self.data.coordinates, self.data.values, title, self.shapes, self.bodies)

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write an HTML page of the bodies, their errors and the residuals to `path`."""
        rows = [(*row, error or "fixed", unit) for *row, error, unit in self._parameters()]
        facts = {"Magnetization": _notes.of_fit(self.bodies[0])}
        self._report(path, "Bodies fitted to", facts, "The fitted bodies and the stations.", rows)

    def _parameters(self) -> Iterator[tuple[str, str, float, float, str]]:
        """The body, quantity, value, standard error and unit for each row of the covariance."""
        for at, (shape, body, errors) in enumerate(zip(self.shapes, self.bodies, self.errors), 1):
            for key, value in body.items():
                yield f"{at}: {shape}", key, value, errors[key], SHAPES[shape].unit(key)
        for key, value in self.regional.items():
            unit = UNITS.get(self.data.field, "") + "/m" * (key != "level")
            yield "regional", key, value, self.regional_errors[key], unit


@pytree
class Interface(AnomalyResult):
    """The height of an interface on a grid of cells, along (northing, easting); one row for a profile.

    Attributes:
        easting, northing: The centre of each cell.
        upward: The height of the interface there.
        error: Its standard error, given the contrast, the level and the smoothness.
        predicted: The interface's field at the stations.
        misfit: χ² / N.
        alpha: The weight of the penalty; infinite if the flat interface already fits the data.
        status: A `jaxinv.Status` code: OK, or NO_ROOT if α is infinite. `refit` has two more.
        data: The `coordinates`, `values` and `sigma` that were fitted.
        contrast, level: As they were given, in kg/m³ and metres.
    """

    easting: np.ndarray
    northing: np.ndarray
    upward: np.ndarray
    error: np.ndarray
    predicted: np.ndarray
    misfit: float
    alpha: float
    status: np.ndarray
    data: Anomaly = NO_DATA
    contrast: float | None = None
    level: float | None = None
    _state: Any = None  # what `refit` starts from
    _shown = ("upward", "misfit", "alpha", "status")

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json: the misfit, α and the range of the heights."""
        facts = {"contrast": self.contrast, "level": self.level, "alpha": self.alpha}
        return super().summary | facts | {"range": [self.upward.min(), self.upward.max()]}

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The heights and errors along "northing" and "easting", or along "cell" for a profile, and the data."""
        east, north, up, error = self.easting, self.northing, self.upward, self.error
        if len(up) == 1:
            dimensions, arrays = ["cell"] * 4, (east[0], north[0], up[0], error[0])
        else:
            dimensions = ["easting", "northing", "northing easting", "northing easting"]
            arrays = east[0], north[:, 0], up, error
        cells = zip((*XYZ, "error"), dimensions, arrays)
        return self._labelled({name: (along, values, "m") for name, along, values in cells}, *XYZ[:2])

    @not_traceable
    def plot(self) -> "Figure":
        """The height of the interface and its standard error, as maps or along the profile."""
        from jaxinv.bodies._report import relief

        return relief(*np.array([self.easting, self.northing, self.upward, self.error]))

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write an HTML page of the interface and the residuals to `path`."""
        facts = {"Contrast (kg/m³)": self.contrast, "Level (m)": self.level}
        caption = "Its height and standard error, which takes the contrast and the level to be exact."
        self._report(path, "Density interface fitted to", facts, caption)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The fields of a table of bodies at a set of points.

    Attributes:
        coordinates: Easting, northing and upward of the points, as three rows.
        fields: The values of each field at the points, by its name.
        units: The unit of each field.
        inducing: The main field that was used: intensity in nT, inclination and declination.
        shapes: The shape of each body.
        bodies: The geometry and properties of each, by name.
        name: That of the table's file.
    """

    coordinates: np.ndarray
    fields: dict[str, np.ndarray]
    units: dict[str, str]
    inducing: tuple[float, ...] | None
    shapes: list[str]
    bodies: list[dict[str, float]]
    name: str
    _shown = ("name", "coordinates")
    __repr__ = short_repr

    @property
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json: the counts, the units and the main field."""
        facts = {"bodies": len(self.shapes), "points": len(self.coordinates[0]), "units": self.units}
        note = _notes.of_table(self.bodies, self.fields)
        return facts | {"inducing": self.inducing} | ({_notes.NOTE: note} if note else {})

    def report(self, path: PathLike) -> None:
        """Write an HTML page with a picture of each field and the bodies to `path`."""
        from jaxinv.bodies._report import forward_page

        page = forward_page(self.name, self.coordinates, self.fields, self.shapes, self.bodies)
        if note := _notes.of_table(self.bodies, self.fields):
            page.text(note)
        page.write(path)
