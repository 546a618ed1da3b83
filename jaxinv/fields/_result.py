"""The result of a survey fit: its predictions, residuals, pictures and file."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import jax
import numpy as np

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.precision import instead, not_traceable, on_host
from jaxinv.core.pytrees import pytree
from jaxinv.core.results import InversionResult, details_of, self_checked, with_warnings
from jaxinv.core.status import require
from jaxinv.core.threads import together
from jaxinv.core.types import Array, Coordinates, PathLike
from jaxinv.fields import _files, _grid, _storage
from jaxinv.fields._posterior import Posterior
from jaxinv.fields._residuals import Residuals, observations, with_misfits
from jaxinv.fields.checks._self_check import SelfCheck, self_check, withheld_lines
from jaxinv.fields.covariance._local import Withheld
from jaxinv.fields.covariance._prior import Parameters
from jaxinv.fields.derived import _notes, _quantities
from jaxinv.fields.inference._likelihood import log_likelihood
from jaxinv.fields.inference._sample import sample
from jaxinv.fields.sources._direction import magnetized
from jaxinv.fields.traced._solve import Solving
from jaxinv.io.netcdf import open_result, save_result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure
    from pyproj import CRS

    from jaxinv.io.geo.frame import Frame
    from jaxinv.io.output import Job
    from jaxinv.io.surveys.points import Points


@pytree
class Model(Posterior, InversionResult):
    """An equivalent layer that `fit` made: one field, harmonic above its planes, with its standard error.

    Of several columns of values, or of a batch from `jax.vmap`, `plot`, `report`, `describe` and `tables` show
    the first, with a warning. Of a model from `load` they count and show the fitted points, not the readings.

    Attributes:
        parameters: The depths, weights and noise. Pass them to `fit` to solve again without choosing.
        status: A `jaxinv.Status` code for each column of values. Always OK outside JAX transformations.
        warnings: What reading, reducing and fitting the survey warned of.
    """

    _shown = ("field_name", "unit", "fitted_points", "status")
    _survey: ClassVar[Any] = None  # set on a model of a survey file; JAX transformations drop it

    @property
    def crs(self) -> "CRS | None":
        """The map projection of the model's eastings and northings; None for local metres."""
        return self._metadata.frame.crs

    @property
    def frame(self) -> "Frame":
        """The map, and the units of the survey's file. Pass it as the `target` of `jaxinv.io.read_points`."""
        if (frame := self._metadata.frame).region is not None or self._origin.ndim > 1:
            return frame
        east, north = self._mapped(self._data.stations[:2])
        return dataclasses.replace(
            frame, region=tuple(map(float, (east.min(), east.max(), north.min(), north.max())))
        )

    @property
    def convergence(self) -> float:
        """Degrees by which the north of `crs` lies east of true north, in the middle of the survey."""
        return self._metadata.frame.convergence

    @property
    def field_name(self) -> str:
        """What was fitted, such as "Bouguer anomaly"."""
        return self._metadata.field_name

    @property
    def unit(self) -> str:
        """The unit of the field: "mGal", "nT" or "data units"."""
        return _quantities.UNITS[self._metadata.kind]

    @property
    def fitted_points(self) -> int:
        """The size of the system that was solved. With line data, each point is an average of readings."""
        return self._coefficients.shape[-2]

    @property
    def summary(self) -> dict[str, Any]:
        """How the model was solved: the solver, and its counts and errors."""
        solved = {"solver": self._metadata.solver, "fitted_points": self.fitted_points}
        facts = dict(self._metadata.facts)
        if "strike_gain" in facts:
            facts["strike"] = {"followed": self.parameters.strike, "gain": facts.pop("strike_gain")}
        return solved | facts

    @self_checked
    def predict(
        self,
        coordinates: Coordinates,
        quantity: str = "field",
        *,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
        crs: "str | CRS | None" = None,
    ) -> Array:
        """Predict the field, or a quantity derived from it, at any points above the model's planes.

        Traceable in the coordinates and in the model. A point at or below a flat plane is refused, or gives NaN
        when traced. One under a draped layer gives NaN, with a warning.

        Args:
            coordinates: (easting, northing, upward) in metres, on the model's map. The three arrays broadcast.
            quantity: "field"; its derivatives "d_east", "d_north", "d_up" and "horizontal_gradient",
                "total_gradient" (per metre) and "tilt" (degrees). From gravity: "g_e", "g_n", "g_z" (mGal),
                "g_ee" to "g_zz", "g_uv" (Eötvös, z down) and "potential" (J/kg, up to a constant). From total-field
                data: "b_e", "b_n", "b_u", "rtp" (nT) and "pseudo_gravity" (mGal, up to a constant).
            direction: Inclination and declination of the Earth's field in degrees, if `fit` was not told. The
                declination is from true north if the model has a CRS, and otherwise from the northing axis.
            magnetization: The same of the sources' magnetization, if it is not along the field.
            crs: That of `coordinates`, if it is not the model's: "EPSG:4326" for longitude and latitude.
                "local" confirms that small numbers are metres on the model's map.

        Returns:
            The quantity, in the shape of the coordinates. Columns of values give a last axis.
        """
        return self._expected(
            self._on_map(coordinates, crs), quantity, self._noted(quantity, direction, magnetization)
        )

    @self_checked
    def standard_error(
        self,
        coordinates: Coordinates,
        quantity: str = "field",
        *,
        noise: bool = False,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
        crs: "str | CRS | None" = None,
    ) -> Array:
        """The standard error of `predict`: the square root of the kriging variance, scaled to the local roughness.

        For a fast model, or very many points, it comes from the stations nearby and is approximate. A traced
        call is exact, and needs the memory of a dense fit. For the three nonlinear quantities it is a first-order
        estimate. With weights that were set by hand, it is not scaled.

        Args:
            coordinates, quantity, direction, magnetization, crs: As for `predict`.
            noise: Give the error of a new measurement of the field, not that of the field itself.

        Returns:
            The error in the quantity's unit. It is NaN, with a warning, for "potential" and "pseudo_gravity",
            which are known only up to a constant.
        """
        return self._deviation(
            self._on_map(coordinates, crs), quantity, self._noted(quantity, direction, magnetization), noise
        )

    @self_checked
    def sample(
        self,
        key: "jax.Array | int",
        coordinates: Coordinates,
        count: int = 1,
        quantity: str = "field",
        *,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
        crs: "str | CRS | None" = None,
    ) -> Array:
        """Draw fields from the posterior. Anything computed from each of them gets its error bar from their spread.

        Their mean is `predict`, their spread is `standard_error`, and they hold the correlations between the points.
        One `key` and `count` give the same fields at any points and for any quantity. Traceable in the key, the
        coordinates and the model. A fast model takes one solve for each field.

        Args:
            key: From `jax.random.key`, or a whole number as its seed.
            coordinates, quantity, direction, magnetization, crs: As for `predict`.
            count: The number of fields.

        Returns:
            The quantity in its unit, with a first axis of `count` before those that `predict` gives.

        Example:
            >>> from jaxinv import fields
            >>> model = fields.load("examples/data/model.nc")
            >>> profile = (np.linspace(2500, 4500, 41), 5750, 600)
            >>> peaks = model.sample(0, profile, 200).max(axis=1)
            >>> print(f"{peaks.mean():.0f} ± {peaks.std():.1g} mGal")
            4 ± 0.02 mGal
        """
        on_map = self._on_map(coordinates, crs)
        return sample(self, key, on_map, count, quantity, self._noted(quantity, direction, magnetization))

    @self_checked
    def log_likelihood(self, parameters: Parameters | None = None) -> Array:
        """The log probability density of the fitted values, with the layers integrated out: the marginal likelihood.

        It is exact for a dense model. For a fast one it is Vecchia's (1988) approximation, in which each block of 32
        points is conditioned on 96 earlier ones. The values are those of the fitted points, less their mean: line
        readings count by their averages, and blunders not at all. The strike and the local scaling of errors play no
        part. Traceable in the parameters and in the model.

        Args:
            parameters: Others than the model's own. That takes no new fit, and suits a sampler or an optimizer.

        Returns:
            The natural logarithm, for values in the data's unit; one for each column. NaN if the covariance matrix is
            singular, or a traced parameter is impossible.

        Example:
            >>> import dataclasses
            >>> from jaxinv import fields
            >>> model = fields.load("examples/data/model.nc")
            >>> noisier = dataclasses.replace(model.parameters, noise=3 * model.parameters.noise)
            >>> bool(model.log_likelihood() > model.log_likelihood(noisier))
            True
        """
        return log_likelihood(self, parameters)

    @not_traceable
    @self_checked
    def with_magnetization(
        self,
        magnetization: Sequence[float] | Literal["auto"] | None,
        *,
        direction: Sequence[float] | None = None,
    ) -> "Model":
        """The same fit, with another direction of the sources for "rtp" and "pseudo_gravity". It is saved with it.

        Args:
            magnetization: Inclination and declination in degrees, "auto" for the estimate of
                `fields.magnetization`, or None for along the field.
            direction: As for `predict`.

        Returns:
            A new model.
        """
        return magnetized(self, direction, magnetization)

    @not_traceable
    def predict_table(
        self,
        points: "Points",
        quantity: str = "field",
        *,
        noise: bool = False,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
    ) -> "pd.DataFrame":
        """Predict at the points of a file, as `jaxinv predict` does.

        Args:
            points: From ``jaxinv.io.read_points(path, target=model.frame)``.
            quantity, noise, direction, magnetization: As for `predict` and `standard_error`.

        Returns:
            The file's table with two more columns, "predicted" and "std". Rows without coordinates are blank.
        """
        if self._metadata.columns:
            raise InputError("The model holds several columns of values. Use its predict method, in Python.")
        if self.crs is not None and points.crs != self.crs:
            raise InputError("The points are not on the model's map. Read them with target=model.frame.")
        plane = self._origin[2] + self._prior.flat.level.max()
        if (low := np.flatnonzero(points.coordinates[2] <= plane)).size:
            raise InputError(
                f"{points.name}, row {points.rows[low[0]]}: the height {points.coordinates[2][low[0]]:g} m is at or "
                f"below the model's highest plane, {plane:.6g} m, where the field is undefined. "
                f"{low.size} of {points.rows.size} points are."
            )
        for cause, count in points.dropped.items():
            warn(f"{count} rows were left blank: {cause}.")
        asked = (points.coordinates, quantity, self._noted(quantity, direction, magnetization))
        table = points.joined(predicted=self._expected(*asked), std=self._deviation(*asked, noise))
        what = self.field_name if quantity == "field" else f"{quantity} of the {self.field_name}"
        unit = _quantities.unit(quantity, self._metadata.kind)
        log.info("Predicted the %s (%s) at %d points", what, unit, points.rows.size)
        return table

    @instead("Call predict on the nodes.")
    @not_traceable
    def grid(
        self,
        quantities: str | Sequence[str] = "field",
        *,
        spacing: float | None = None,
        height: float | None = None,
        max_distance: float | None = None,
        drape: "PathLike | xr.DataArray | None" = None,
        clearance: float | None = None,
        errors: bool = True,
    ) -> "xr.Dataset":
        """Predict on a grid, level or draped, which is blank far from the stations. Not traceable.

        Args:
            quantities: One or several of the names that `predict` takes.
            spacing: In metres. By default about half the distance between stations.
            height: In metres. By default that of the highest station, but for a few that stand far above the rest.
            max_distance: Cells farther than this many metres from any station are NaN. The default follows the
                local density of stations.
            drape: A surface to follow, in place of a `height`: "survey" for the one through the stations, or the
                ground as a grid of elevations or its file.
            clearance: Metres above the `drape`. By default 0.
            errors: False leaves out "std", which takes longer than the quantities.

        Returns:
            A variable over northing and easting for each quantity, and "std", the standard error of the first.
            The model's CRS is the coordinate "crs", and a draped grid's heights are "upward".
            `jaxinv.io.write_grid` stores it.
        """
        layout = _grid.Layout(spacing, height, max_distance, drape, clearance)
        return _grid.grid(self._double, _quantities.listed(quantities), layout, errors, _files.heights_in)

    @not_traceable
    def densities(self, *, spacing: float | None = None, margin: float = 0.0) -> "xr.Dataset":
        """Maps of the densities of the simple and the double layer on each plane. Not traceable.

        They are the densities of least norm that give the field: an equivalent of the sources, and not the geology.
        At a height h above a plane and a distance R from its element dA, the field is the integral of
        ``simple h / R³ dA`` and of `double` times that kernel's derivative in the plane's height; for gravity, times
        G. The attribute "constant" adds to the field of all planes.

        Args:
            spacing: In metres. By default that of `grid`.
            margin: How far the maps reach beyond the stations, in metres. The layers themselves have no edge.

        Returns:
            "simple" and "double" over plane, northing and easting, at the heights "upward". They are in kg/m² and kg/m
            if the model's kind is gravity, and otherwise in the field's unit and that times metres.
        """
        from jaxinv.fields.derived._densities import densities

        if self._metadata.columns:
            raise InputError("Densities need a model of one column of values.")
        with on_host():
            return densities(self._first, spacing, margin)

    @not_traceable
    def residuals(self) -> Residuals:
        """How each reading fits, and which are suspect. For one column of values. Not traceable.

        A model from `load` holds the averages along lines, not the readings, so its residuals are theirs.
        """
        return Residuals(*map(copy.copy, vars(self._listed(True)).values()))

    @not_traceable
    def tables(self, *, residuals: bool = True) -> dict[str, "pd.DataFrame"]:
        """The tables of `jaxinv fit`: "residuals", with a row for each reading, and for line data "lines".

        Args:
            residuals: False spares predicting each reading. Only "lines" is left, with no misfits in it.
        """
        from jaxinv.fields import _tables

        first = self._first
        listed = first._listed(residuals)
        readings = {"residuals": _tables.readings(first, listed, self._survey)} if residuals else {}
        return readings | ({"lines": _tables.lines(first, listed)} if listed.lines else {})

    @not_traceable
    def describe(self, grid: "xr.Dataset | None" = None, *, residuals: bool = True) -> dict[str, Any]:
        """The facts of summary.json: how the survey was read and reduced, the misfits, the parameters, and
        the self-check on withheld data.

        Args:
            grid: One from `grid`, to add its layout.
            residuals: False leaves out the misfits, which need a prediction at each reading.
        """
        from jaxinv.fields._tables import statistics

        survey, first = self._survey, self._first
        facts: dict[str, Any] = {"crs": self.crs and self.crs.name, "kind": self._metadata.kind}
        if survey is not None:
            facts |= survey.summary | {"kind": survey.kind, "reduction": survey.reduction}
        facts |= {"field": self.field_name, "unit": self.unit}
        if (measured := first._data.stations.kind.min()) > 0:  # the misfits are those of a gradient
            facts |= {"field": f"gravity gradient {self._metadata.kinds[measured]}", "unit": "Eötvös"}
        if self._metadata.direction:
            facts["direction"] = self._metadata.direction
        facts |= copy.deepcopy(statistics(first, first._listed(residuals))) | self.summary
        facts |= _notes.of_model(self._metadata, () if grid is None else grid)
        facts["self_check"] = first._self_check._asdict()
        if grid is not None:
            shape = grid.sizes["northing"], grid.sizes["easting"]
            facts["grid"] = {**grid.attrs, "shape": shape, "quantities": list(grid.data_vars)}
        return facts

    @not_traceable
    def plot(self, grid: "xr.Dataset | bool" = True) -> "Figure":
        """Maps of the stations, the gridded field, its standard error and the residuals. For a profile, curves.

        Args:
            grid: One from `grid`; True for the default one, or False for none.
        """
        from jaxinv.fields._report import picture

        first = self._first
        return picture(first, first._listed(True), first._drawn(grid))

    @not_traceable
    @self_checked
    def report(
        self,
        path: PathLike,
        *,
        grid: "xr.Dataset | bool" = True,
        facts: Mapping[str, Any] | None = None,
        residuals: bool = True,
    ) -> None:
        """Write the HTML page of `jaxinv fit`: warnings, misfits, maps, suspect readings and planes.

        Args:
            path: The file to write.
            grid: As for `plot`.
            facts: More rows for the table of facts, by name, such as `SyntheticSurvey.errors`.
            residuals: False leaves out the misfits and their pictures.
        """
        from jaxinv.fields._report import report

        first = self._first
        shown = first, first._listed(residuals), first._drawn(grid)
        summary = self.describe(residuals=residuals) | _notes.of_model(self._metadata, shown[2] or ())
        report(*shown, summary, facts or {}, self._survey, self.warnings).write(path)

    @not_traceable
    def write(
        self,
        job: "Job",
        *,
        grid: "xr.Dataset | Mapping[str, Any] | bool" = True,
        residuals: bool = True,
        report: bool = True,
        facts: Mapping[str, Any] | None = None,
        format: str = "nc",
    ) -> None:
        """Write all that `jaxinv fit` writes. A large model computes its grid and its residuals at the same time.

        Args:
            job: From ``with jaxinv.io.job(folder, "fit") as job``.
            grid: One from `grid`, or the arguments for it by name; True for the default one, or False for none.
            residuals: False leaves out residuals.csv and the misfits.
            report: False leaves out report.html.
            facts: As for `report`.
            format: Of the grid: "nc", or "tif", "grd" (Surfer) or "asc" (ESRI) for a file of each variable.
        """
        from jaxinv.io import write_csv, write_grids

        one_of(format, ("nc", "tif", "grd", "asc"), "format")

        def write_tables() -> None:
            self.save(job.path("model.nc"))
            for name, table in self.tables(residuals=residuals).items():
                write_csv(job.path(f"{name}.csv"), table)

        def make_grid() -> Any:
            asked = isinstance(grid, Mapping) and not hasattr(grid, "data_vars")
            return self.grid(**grid) if asked else self._drawn(grid)  # type: ignore[arg-type]

        if self._metadata.solver == "fast":  # only this thread writes, so that Ctrl-C can clean up after it
            made = together(write_tables, make_grid)[1]
        else:  # dense algebra takes all cores by itself
            made = make_grid()
            write_tables()
        job.summary.update(self.describe(made, residuals=residuals))
        if residuals:
            log.info(
                "RMS misfit %(rms_misfit).4g %(unit)s, %(suspect_stations)d suspect stations", job.summary
            )
        log.info(
            "Self-check on withheld %(withheld)s: RMS error %(error).4g, a spline's %(spline_error).4g",
            job.summary["self_check"],
        )
        if made is not None:
            write_grids(job.path, made, format)
        if report:
            self.report(
                job.path("report.html"),
                grid=False if made is None else made,
                facts=facts,
                residuals=residuals,
            )

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The model as it is stored in model.nc: its points, coefficients and parameters. For a map, see `grid`."""
        return _storage.encode(self, self.warnings)

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Write the model, with its CRS and warnings, to the netCDF file `path`, for `load` and `jaxinv predict`."""
        dataset = self.to_xarray()
        save_result(path, dataset, _storage.KIND, dataset.attrs["format_version"])

    @staticmethod
    def from_xarray(dataset: "xr.Dataset") -> "Model":
        """The model in a `dataset` from `to_xarray`, or from ``xarray.open_dataset("model.nc")``.

        Unlike one from `load`, it takes the declinations that `predict` is given from its grid's north.
        """
        model = Model(*_storage.decode(dataset, true_north=False))
        return with_warnings(model, details_of(dataset).get("warnings", ()))

    def _noted(self, quantity: str, direction: Any, magnetization: Any) -> tuple[Any, Any]:
        """Both directions, once the log has said if `quantity` assumes induced magnetization."""
        _notes.log_induced([quantity], self._metadata.magnetization or magnetization)
        return direction, magnetization

    def _on_map(self, coordinates: Any, crs: Any) -> Any:
        return _files.project_points(coordinates, crs, self.crs, self._origin, self._data.stations[:2])

    def _drawn(self, grid: Any) -> Any:
        return self.grid() if grid is True else None if grid is False else grid

    def _listed(self, misfits: bool) -> Residuals:
        """The residuals, or without `misfits` the readings alone, with any terrain restored."""
        listed = self._residuals if misfits else self._observations
        if self._metadata.terrain is None:
            return listed
        attraction = self._terrain_at_readings
        predicted: Any = listed.predicted + attraction if misfits else None
        return dataclasses.replace(listed, observed=listed.observed + attraction, predicted=predicted)

    @functools.cached_property
    def _terrain_at_readings(self) -> np.ndarray:
        if self._survey is not None:
            return self._survey._terrain[1][self._observations.station]
        return self._metadata.terrain.attraction(self._places)[0]

    @functools.cached_property
    def _observations(self) -> Residuals:
        return observations(self)

    @functools.cached_property
    def _residuals(self) -> Residuals:
        return with_misfits(self, self._observations)

    @functools.cached_property
    def _withheld_lines(self) -> Withheld:
        return withheld_lines(self._prior, self._data, self._roughness and self._left_out)

    @functools.cached_property
    def _self_check(self) -> SelfCheck:
        return self_check(self)

    @property
    def _first(self) -> "Model":
        """The first member of a batch and its first column, in float64 NumPy arrays."""
        if (count := np.size(self.status)) > 1:
            warn(f"The model holds {count} fits (columns of values, or a batch). Only the first is shown.")
        single = self._origin.ndim == 1 and not self._metadata.columns
        return self if single and self._double is self else self._extracted

    @functools.cached_property
    def _extracted(self) -> "Model":
        def member(leaf: Any) -> np.ndarray:
            return np.asarray(leaf)[(0,) * (self._origin.ndim - 1)]

        model = jax.tree.map(member, self._double)
        require(status := np.ravel(model.status)[0], "The fit")
        readings = model._readings and model._readings._replace(data=model._readings.data.first_column())
        column = model._data.first_column(), model._mean[:1], model._coefficients[:, :1]
        metadata = model._metadata._replace(columns=False)
        layers = model._layers and model._layers.first_column()
        parts = layers, model._strike, model._roughness, readings
        solving = Solving.of(model._data.stations, column[2])
        return Model(model.parameters, status, model._origin, *column, *parts, metadata, solving)


@not_traceable
def load(path: PathLike) -> Model:
    """Open a model that `Model.save` or `jaxinv fit` wrote.

    Args:
        path: The file, or a folder that holds it as model.nc.

    Returns:
        The model, with its CRS, the name of its field and its warnings.

    Example:
        >>> from jaxinv import fields
        >>> model = fields.load("examples/data/model.nc")
        >>> round(float(model.predict((3500, 5750, 600))))
        4
    """
    with open_result(path, _storage.KIND, _storage.VERSION) as dataset:
        model = Model(*_storage.decode(dataset, true_north=True))
        return with_warnings(model, details_of(dataset).get("warnings", ()))
