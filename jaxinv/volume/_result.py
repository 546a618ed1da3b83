"""The result of a 3-D inversion, and the files that hold it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.bodies.anomaly import NO_DATA, XYZ, Anomaly, AnomalyResult
from jaxinv.bodies.components import UNITS, unit_vector
from jaxinv.core.errors import argument
from jaxinv.core.files import replacing
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import details_of, with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import Array, PathLike
from jaxinv.io.meshes import ubc, vtk
from jaxinv.io.netcdf import open_result, save_result
from jaxinv.volume._mesh import Mesh, column_of
from jaxinv.volume._remanence import least_remanence

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "volume model", 1
_CELLS = "upward northing easting"
_SEEN = 0.2  # the least `constraint` of a cell within the depth of investigation


@pytree
class Inversion(AnomalyResult):
    """A model and how well it fits.

    Attributes:
        model: Density contrast in kg/m³ or susceptibility in SI, along (upward, northing, easting). Zero in
            the air. Of a vector inversion it is the amplitude, as the susceptibility that would induce it.
        active: The mask of cells in the ground.
        predicted: The model's field at the stations, with the level if one was fitted.
        misfit: χ² / N: the mean square of the residuals over their standard errors.
        alpha: The weight of the penalty; infinite if the reference model already fits the data.
        status: A `jaxinv.Status` code: OK, or NO_ROOT if α is infinite. `solve` lists those of a traced call.
        mesh: The mesh, given or designed.
        method: The operator that was used.
        data: The `coordinates`, `values`, `sigma`, `field` and `inducing` field that were inverted.
        regional: The "level" that was fitted. Or what was removed from the values first: the "level" at the centre
            of the survey, and "slope_e" and "slope_n" for each metre.
        magnetization: Of a vector inversion, in A/m: the components along easting, northing and upward, each in the
            shape of the model.
        direction: Of a vector inversion: the one (inclination, declination) that best explains the data, in degrees.
            With a survey the declination is from true north, and with arrays from grid north.
        standard_error: With `errors`: the posterior standard deviation of each cell, or of each component of its
            vector, in the unit of the model. It holds under the smooth Gaussian prior that the penalty stands for.
        total_error: The same for `total`.
        constraint: The share of the prior's variance that the data remove, from 0 to 1, for the mean of the model
            round each cell over a width like its depth, or at most a tenth of the survey's.
    """

    model: np.ndarray
    active: np.ndarray
    predicted: np.ndarray
    misfit: float
    alpha: float
    status: np.ndarray
    mesh: Mesh = static()
    method: str = static()
    data: Anomaly = NO_DATA
    regional: dict[str, float] | None = None
    magnetization: np.ndarray | None = None
    direction: tuple[float, float] | None = None
    standard_error: np.ndarray | None = None
    total_error: float | None = None
    constraint: np.ndarray | None = None
    _level_fitted: bool = static(default=False)
    _shown = ("model", "misfit", "alpha", "status", "method")

    @property
    def total(self) -> "float | Array":
        """The volume integral of the model: for density, the anomalous mass in kg. One for each of a batch."""
        volumes = (self.mesh.volumes / np.prod(self.data.scale)).astype(self.model.dtype)
        total = (self.model * volumes).sum(axis=(-3, -2, -1))
        return float(total) if isinstance(total, np.generic) else total

    @property
    @not_traceable
    def remanence(self) -> np.ndarray | None:
        """The part of `magnetization` that no positive susceptibility can induce, in A/m.

        Each body counts with the direction of its net moment. Remanence along the main field looks like induction, so
        this is the least that there can be.
        """
        if self.magnetization is None or not self.data.inducing:
            return None
        main = np.array(unit_vector(*self.data.inducing[1:]), float)
        return least_remanence(self.magnetization, self.mesh.volumes, main)

    @property
    @not_traceable
    def depth_of_investigation(self) -> np.ndarray | None:
        """For each column, the metres under the ground down to which `constraint` is 0.2."""
        if (seen := self._seen) is None:
            return None
        return (((seen >= 1) & self.active) * np.diff(self.mesh.upward)[:, None, None]).sum(axis=0)

    @property
    @not_traceable
    def notes(self) -> tuple[str, ...]:
        """What the model assumes, in sentences. The log and the report give them."""
        notes, regional = [], self.regional or {}
        if self._level_fitted and regional.get("level"):
            notes.append(
                f"A level of {regional['level']:.5g} {UNITS[self.data.field]} was fitted, so the model is a contrast "
                f"with the ground round it. If the values have a true zero, pass {argument('regional', 'none')}."
            )
        elif regional and not self._level_fitted and not self._magnetic:
            notes.append(
                "The mean of the values was removed, and with it much of the bodies' mass, or more than all."
            )
        if self.direction is not None:
            notes.append(
                "The sources are magnetized at an inclination of {:.0f}° and a declination of {:.0f}°.".format(
                    *self.direction
                )
            )
        elif self._magnetic and self.magnetization is None:
            notes.append(
                "The magnetization is assumed to be induced, along the main field. For remanent sources, pass "
                f"{argument('vector', True)}."
            )
        if self.standard_error is not None:
            notes.append(
                "The error bars hold under the stated prior alone: a smooth Gaussian model with these weights, whose "
                "size is taken from the data or from a fixed α. They leave out bounds, a compact norm and any "
                "coupling. A small, strong body can lie far outside them."
            )
        return tuple(notes)

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json: the misfit, α, the mesh and the model's range."""
        inside = np.asarray(self.model)[np.asarray(self.active)]
        return super().summary | {
            "property": "susceptibility (SI)" if self._magnetic else "density contrast (kg/m³)",
            "alpha": self.alpha,
            "operator": self.method,
            "mesh": dict(zip(XYZ[::-1], self.mesh.shape)),
            "active_cells": inside.size,
            "range": [inside.min(), inside.max()],
            "mass": None if self._magnetic else self.total,
            "regional": self.regional or {},
            "level_fitted": self._level_fitted,
            **self._magnetic_facts(),
            **self._error_facts(),
        }

    def _magnetic_facts(self) -> dict[str, Any]:
        if self.magnetization is None or (remanence := self.remanence) is None:
            return {"magnetization": "induced"} if self._magnetic else {}
        moments = [
            (np.linalg.norm(part, axis=0) * self.mesh.volumes).sum()
            for part in (remanence, self.magnetization)
        ]
        direction = self.direction and dict(zip(("inclination", "declination"), self.direction))
        share = moments[0] / moments[1] if moments[1] else None
        return {"magnetization": "vector", "direction": direction, "remanent_share": share}

    def _error_facts(self) -> dict[str, Any]:
        if (depths := self.depth_of_investigation) is None:
            return {}
        column, row = column_of(self.mesh, self.data.coordinates)
        facts = {"total_error": self.total_error, "depth_of_investigation": np.median(depths[row, column])}
        return facts | {"mass_error": None if self._magnetic else self.total_error}

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The "density" or "susceptibility" by the CF conventions, NaN in the air, and the data along "station"."""
        name, unit = self._name, "1" if self._magnetic else "kg m-3"
        units = {name: unit, "standard_error": unit, "constraint": "1"}
        cells: dict[str, Any] = {
            key: (_CELLS, values, units.get(key, "A m-1")) for key, values in self._cells().items()
        }
        cells["depth_of_investigation"] = "northing easting", self.depth_of_investigation, "m"
        dataset = self._labelled(cells, status=self.status, map_scale=self.data.scale, notes=self.data.notes)
        dataset[name].attrs["long_name"] = f"{name} contrast"
        for key, letter, centres, edges in zip(XYZ, "XYZ", self.mesh.centres, self.mesh.edges):
            attributes = {"units": "m", "axis": letter, "bounds": f"{key}_bounds"}
            dataset.coords[key] = key, centres.ravel(), attributes
            dataset.coords[f"{key}_bounds"] = (key, "limit"), np.column_stack([edges[:-1], edges[1:]])
        dataset["upward"].attrs["positive"] = "up"
        if self.data.crs is not None:
            import pyproj

            dataset["crs"] = (), 0, pyproj.CRS(self.data.crs).to_cf()
            dataset[name].attrs["grid_mapping"] = "crs"
        return dataset.assign_attrs(Conventions="CF-1.8", chi_squared=float(self.misfit))

    @not_traceable
    def plot(self) -> "Figure":
        """Three levels of the model, and two sections through its strongest cell. Unconstrained cells fade."""
        from jaxinv.volume._report import slices

        return slices(self, self.model, self.summary["property"], self._seen)

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write an HTML page of the model and the residuals to `path`."""
        from jaxinv.volume._report import page

        page(self).write(path)

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store `to_xarray` in the netCDF file `path`, which `load` opens and `invert` takes as a reference."""
        save_result(path, self.to_xarray(), _KIND, _VERSION)

    @not_traceable
    def write_vtk(self, path: PathLike) -> None:
        """Write the model in kg/m³ or SI to `path`, as a VTK rectilinear grid (.vtr) for ParaView or PyVista."""
        vtk.write_vtr(path, self.mesh.edges, self._cells() | {"active": np.asarray(self.active)})

    @not_traceable
    def write_ubc(self, folder: PathLike) -> None:
        """Write the mesh, the model, the ground and the data as UBC-GIF files.

        Args:
            folder: Gets mesh.msh, model.den (g/cm³) or model.sus, topography.topo, and the observed and predicted
                data as .grv or .mag files. That format holds only g_z and the total field.
        """
        folder, mesh, data, name = Path(folder), self.mesh, self.data, self._name
        folder.mkdir(parents=True, exist_ok=True)
        ground = *mesh.centres[:2], mesh.upward[self.active.sum(axis=0)]
        with replacing(folder / "mesh.msh") as new:  # the other files move into place with it
            ubc.write_mesh(new, mesh.edges)
            ubc.write_model(new.with_name(f"model.{name[:3]}"), self._cells()[name], name)
            ubc.write_points(new.with_name("topography.topo"), *ground)
            if data.values.size and (suffix := {"g_z": "grv", "total": "mag"}.get(data.field)):
                for stem, values in (("observed", data.values), ("predicted", self.predicted)):
                    columns = *data.coordinates, values, data.sigma
                    ubc.write_points(new.with_name(f"{stem}.{suffix}"), *columns, inducing=data.inducing)

    @property
    def _name(self) -> str:
        return "susceptibility" if self._magnetic else "density"

    @property
    def _seen(self) -> np.ndarray | None:
        """The greatest constraint in or under each cell, scaled to be 1 at the depth of investigation."""
        return None if self.constraint is None else np.maximum.accumulate(self.constraint, axis=0) / _SEEN

    def _cells(self) -> dict[str, np.ndarray]:
        """Each array that has a number for every cell, by its name in the files, with NaN in the air."""
        arrays = {
            self._name: self.model,
            "standard_error": self.standard_error,
            "constraint": self.constraint,
        }
        for name, vectors in {"magnetization": self.magnetization, "remanence": self.remanence}.items():
            arrays |= {
                f"{name}_{axis}": part for axis, part in zip("enu", () if vectors is None else vectors)
            }
        return {
            name: np.where(self.active, array, np.nan) for name, array in arrays.items() if array is not None
        }


@not_traceable
def load(path: PathLike) -> Inversion:
    """Open a model that `Inversion.save` or the command stored.

    Args:
        path: The netCDF file, or the command's folder.

    Returns:
        The inversion. A file that holds the model alone gives one with no stations, whose α is NaN.
    """
    with open_result(path, _KIND, _VERSION, unmarked=True) as stored:
        name, facts = "density" if "density" in stored else "susceptibility", details_of(stored)
        model, arrays = stored[name].values, {key: variable.values for key, variable in stored.items()}
        bounds = [stored[f"{key}_bounds"].values for key in XYZ]
        crs = stored["crs"].attrs["crs_wkt"] if "crs" in stored else None
        points = np.array([arrays.get(f"station_{key}", []) for key in XYZ])
        observed, predicted = (arrays.get(key, NO_DATA.values) for key in ("observed", "predicted"))
        field = facts.get("field", "" if name == "density" else "total")
        inducing, survey = tuple(facts.get("inducing") or ()) or None, facts.get("name", NO_DATA.name)
        data = Anomaly(points, observed, arrays.get("sigma"), arrays.get("row"), field, inducing, crs, survey)
        data = replace(
            data, scale=tuple(facts.get("map_scale", data.scale)), notes=tuple(facts.get("notes", ()))
        )
        status = np.array(facts.get("status", Status.OK), np.int32)
        alpha = np.inf if status == Status.NO_ROOT else facts.get("alpha") or np.nan
        mesh = Mesh(*(np.append(limits[:, 0], limits[-1, 1]) for limits in bounds))
        fit = predicted, float(stored.attrs["chi_squared"]), alpha, status
        method, regional = facts.get("operator", ""), facts.get("regional")
        result = Inversion(np.nan_to_num(model), ~np.isnan(model), *fit, mesh, method, data, regional)
        extra: dict[str, Any] = {
            key: np.nan_to_num(arrays[key]) for key in ("standard_error", "constraint") if key in arrays
        }
        if "magnetization_e" in arrays:
            extra["magnetization"] = np.nan_to_num([arrays[f"magnetization_{axis}"] for axis in "enu"])
        direction = tuple((facts.get("direction") or {}).values()) or None
        result = replace(result, **extra, direction=direction, total_error=facts.get("total_error"))
        result = replace(result, _level_fitted=facts.get("level_fitted", False))
        return with_warnings(result, facts.get("warnings", ()))
