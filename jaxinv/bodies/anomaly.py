"""The checked data of a gravity or magnetic inversion, and what its results share. `jaxinv.volume` uses both."""

import dataclasses
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from jaxinv.bodies.components import MAGNETIC, UNITS
from jaxinv.core.checks import check_metres, coordinate_axes, finite, one_of, positive, standard_errors
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import InversionResult, labelled
from jaxinv.core.types import Coordinates, PathLike

if TYPE_CHECKING:
    import xarray as xr

XYZ = ("easting", "northing", "upward")
REGIONALS = {"none": (), "constant": ("level",), "plane": ("level", "slope_e", "slope_n")}


class Located(Protocol):
    """A record of `jaxinv.io` that holds coordinates: a `Survey` or `Points`."""

    @property
    def coordinates(self) -> Coordinates: ...


Stations: TypeAlias = Coordinates | Located


@pytree
class Anomaly:
    """The data as they were inverted.

    Attributes:
        coordinates: Easting, northing and upward of the stations, as three rows.
        values: The anomaly, in the unit of `field`.
        sigma: Its standard errors, if there are any.
        rows: The line of the survey's file for each station, if there is a file.
        field: What was measured.
        inducing: The main field: intensity in nT, inclination, and declination from grid north.
        crs: That of the coordinates as WKT, if it is known.
        name: That of the survey's file, for the title of a report.
        scale: Metres on the map for each metre on the ground, along easting and northing.
        notes: How the survey was read and reduced, in sentences for a report.
    """

    coordinates: np.ndarray
    values: np.ndarray
    sigma: Any = None
    rows: np.ndarray | None = None
    field: str = static(default="")
    inducing: tuple[float, ...] | None = static(default=None)
    crs: str | None = static(default=None)
    name: str = static(default="the data")
    scale: tuple[float, float] = static(default=(1.0, 1.0))
    notes: tuple[str, ...] = static(default=())


NO_DATA = Anomaly(np.zeros((3, 0)), np.zeros(0))


def station_array(stations: Any) -> np.ndarray:
    """Checked coordinates, or those of a reader's record, as three rows."""
    axes = coordinate_axes(stations.coordinates if dataclasses.is_dataclass(stations) else stations)  # type: ignore
    if not axes[0].size:
        raise InputError("There are no stations.")
    return np.array(axes).reshape(3, -1)


def scale_of(stations: Any) -> tuple[float, float]:
    """That of the map of a reader's record. Arrays are in metres on the ground."""
    return stations.frame.scale if hasattr(stations, "frame") else (1.0, 1.0)


def convergence_of(stations: Any) -> float:
    """What to subtract from a declination that is given with these stations."""
    return stations.frame.convergence if hasattr(stations, "frame") else 0.0


def inducing_option() -> str:
    """How the caller gives the main field, for a message."""
    return argument("inducing=(intensity in nT, inclination, declination)", flag="--inducing NT INC DEC")


def main_field(given: Any, stations: Any, *, strict: bool) -> tuple[float, ...] | None:
    """Intensity, inclination and declination from grid north: as given, or else the survey's own.

    With a reader's record, a given declination is from true north. The record's own is from grid north already.
    """
    turn = convergence_of(stations)
    if given is None:
        if (header := getattr(stations, "field", None)) is None:
            return None
        given, turn = (header.intensity, header.inclination, header.declination), 0.0
    if (numbers := finite(given, argument("inducing"))).shape != (3,):
        raise InputError(f"Give the inducing field as {inducing_option()}.")
    if not (90 < numbers[0] < 1e7 and abs(numbers[1]) <= 90 and abs(numbers[2]) <= 360):
        order = "its intensity in nT, inclination and declination, as in 50000 60 -5"
        _doubt(f"The main field ({argument('inducing')}) is {order}; not {numbers.tolist()}.", strict)
    return tuple((numbers - [0, 0, turn]).tolist())


def _doubt(message: str, strict: bool) -> None:
    """A survey is taken to be of the Earth, and refused. Arrays may be of anything, so they get a warning."""
    if strict:
        raise InputError(message)
    warn(message)


def prepare(
    stations: Any,
    values: Any,
    sigma: Any,
    field: Any,
    inducing: Any,
    percent: float,
    clearance: float,
    crs: Any,
) -> Anomaly:
    """Check the data arguments that all inversions of an anomaly share. `bodies.fit` describes them."""
    points, from_file, source = station_array(stations), hasattr(stations, "reduction"), {}
    inducing = main_field(inducing, stations, strict=from_file)
    scale = scale_of(stations)
    if from_file:
        if values is not None or crs is not None:
            raise InputError("A survey holds its own values and CRS. Give the other arguments by name.")
        _check_kind(stations.kind, bool(inducing))
        values, sigma = stations.values, stations.sigma if sigma is None else sigma
        field = field or (None if inducing else stations.component)
        source = {"rows": stations.rows, "crs": stations.crs and stations.crs.to_wkt(), "name": stations.name}
        source["notes"] = (stations.read_as, *stations.notes)
        if stations.gradients:
            warn(f"Only {stations.columns['value']!r} is inverted, and not {', '.join(stations.gradients)}.")
    elif values is None:
        raise InputError("Give coordinates and values, or a survey from jaxinv.io.read_survey.")
    else:
        one_of(crs, (None, "local"), "crs")
        stations = getattr(stations, "coordinates", stations)
        if crs is None:
            check_metres(stations, "Project them, or pass crs='local' if they are metres.")
    values, field = finite(values, "values"), field or ("total" if inducing else "g_z")
    if not from_file and values.shape not in (layout := coordinate_axes(stations)[0].shape, points[0].shape):
        raise InputError(f"The coordinates have the shape {layout}, but the values {values.shape}.")
    one_of(field, UNITS, "field")
    if field == "g_z" and np.median(values) > 9e5:
        remedy = argument("fields.reduce", flag="jaxinv fit --reduce")
        _doubt(f"The data are absolute gravity, not an anomaly. Reduce them first: see {remedy}.", from_file)
    if inducing and np.median(values) > 0.7 * inducing[0]:
        remedy = "Subtract the main field first, as fields.reduce does for a survey."
        _doubt(f"The data are the total intensity, not an anomaly. {remedy}", from_file)

    if sigma is not None:
        if np.ndim(sigma) == 0:
            positive(sigma, argument("sigma", flag="--error"))
        sigma = standard_errors(sigma, values.shape).flatten()
    points[2] += finite(clearance, argument("clearance"), ndim=0)
    data = Anomaly(points, values.flatten(), sigma, field=field, inducing=inducing, scale=scale, **source)
    if positive(percent, argument("percent"), zero=True):
        data = dataclasses.replace(data, sigma=with_errors(data).sigma + percent / 100 * np.abs(data.values))
    return data


def _check_kind(kind: str | None, induced: bool) -> None:
    if kind is None and not induced:
        gravity = f"Read it with {argument('kind', 'gravity')}, or pass {inducing_option()}"
        raise InputError(f"The survey does not tell what was measured. {gravity}.")
    if kind == "gravity" and induced:
        raise InputError(f"{argument('inducing')} goes with magnetic data, but the survey holds gravity.")
    if kind == "magnetic" and not induced:
        dated = argument("read it with date= and pass it through fields.reduce", flag="pass --date")
        raise InputError(
            f"The survey holds magnetic data. Give the main field as {inducing_option()}; or, if it has a CRS, "
            f"{dated} for the IGRF."
        )


def with_errors(data: Anomaly) -> Anomaly:
    """`data` with standard errors: 3 % of the spread, if it has none."""
    if data.sigma is not None:
        return data
    if not (error := 0.03 * data.values.std()) > 0:
        raise InputError("All values are equal, so there is no anomaly.")
    assumed = f"{error:.3g} {UNITS[data.field]} (3 % of the spread)"
    warn(f"No errors were given, so {assumed} is assumed. See {argument('sigma', flag='--error')}.")
    return dataclasses.replace(data, sigma=np.full(len(data.values), error))


def regional_basis(points: np.ndarray, regional: str) -> np.ndarray:
    """One row for each term of a regional field, about the centre of the stations."""
    one_of(regional, REGIONALS, "regional")
    centred = points[:2] - points[:2].mean(axis=1, keepdims=True)
    return np.vstack([np.ones(points.shape[1]), centred])[: len(REGIONALS[regional])]


class AnomalyResult(InversionResult):
    """The base of the results that explain a gravity or magnetic anomaly."""

    data: Anomaly
    predicted: np.ndarray
    misfit: float

    @not_traceable
    def residuals(self) -> dict[str, np.ndarray]:
        """The data beside their prediction, as the columns of a table.

        Returns:
            "row" of the survey's file, "easting", "northing", "upward", "observed", "predicted", "residual" and
            "sigma", as far as they are known. Empty if the result holds no data.
        """
        data = self.data
        if not data.values.size:
            return {}
        columns = {"row": data.rows, **dict(zip(XYZ, data.coordinates)), "observed": data.values}
        columns |= {"predicted": self.predicted, "residual": data.values - self.predicted}
        columns |= {"sigma": data.sigma}
        return {name: np.asarray(column) for name, column in columns.items() if column is not None}

    @property
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json.

        Returns:
            The number of stations, the field, the main field, the misfit, and the main figures of the model.
        """
        data, residuals = self.data, self.residuals()
        return {
            "stations": len(data.values),
            "field": data.field,
            "inducing": data.inducing,
            "rms_misfit": float(np.mean(residuals["residual"] ** 2) ** 0.5) if residuals else None,
            "chi_squared": None if residuals and data.sigma is None else self.misfit,
        }

    @property
    def _magnetic(self) -> bool:
        return self.data.field in MAGNETIC

    def _labelled(self, variables: dict[str, Any], *coords: str, **details: Any) -> "xr.Dataset":
        """The model's `variables`, with the data along the dimension "station"."""
        for name, column in self.residuals().items():
            unit = "m" if name in XYZ else "" if name == "row" else UNITS[self.data.field]
            variables[f"station_{name}" if name in XYZ else name] = "station", column, unit
        details |= {"name": self.data.name, "warnings": self.warnings}
        return labelled(variables, coords, **self.summary, **details)

    def _report(self, path: PathLike, title: str, facts: Any, caption: str, rows: Any = ()) -> None:
        """Write the facts, the `plot` with its caption, the table of `rows`, and the fit to the data."""
        self._page(title, facts, caption, rows).write(path)

    def _add_fit(self, page: Any, heading: str) -> None:
        """Add the observed and predicted data to a page that holds several results."""
        from jaxinv.bodies._report import data_section

        data_section(page, self.residuals(), self.data.field, heading)

    def _page(self, title: str, facts: Any, caption: str, rows: Any = (), notes: tuple[str, ...] = ()) -> Any:
        """The page of `_report`, to which more can be added."""
        from jaxinv.bodies._report import inversion_page

        title, model = f"{title} {self.data.name}", (self.plot(), caption, rows)
        notes = *self.data.notes, *notes
        return inversion_page(title, self.warnings, self.summary, facts, model, self.residuals(), notes)
