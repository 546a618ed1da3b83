"""The result of a 3-D inversion, and the files that hold it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.bodies.anomaly import NO_DATA, XYZ, Anomaly, AnomalyResult
from jaxinv.core.files import replacing
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import details_of, with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import Array, PathLike
from jaxinv.io.meshes import ubc, vtk
from jaxinv.io.netcdf import open_result, save_result
from jaxinv.volume._mesh import Mesh

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "volume model", 1


@pytree
class Inversion(AnomalyResult):
    """A model and how well it fits.

    Attributes:
        model: Density contrast in kg/m³ or susceptibility in SI, along (upward, northing, easting). Zero in
            the air.
        active: The mask of cells in the ground.
        predicted: The model's field at the stations.
        misfit: χ² / N: the mean square of the residuals over their standard errors.
        alpha: The weight of the penalty; infinite if the reference model already fits the data.
        status: A `jaxinv.Status` code: OK, or NO_ROOT if α is infinite. `solve` lists those of a traced call.
        mesh: The mesh, given or designed.
        method: The operator that was used.
        data: The `coordinates`, `values`, `sigma`, `field` and `inducing` field that were inverted.
        regional: What was removed from the values first: the "level" at the centre of the survey, and
            "slope_e" and "slope_n" for each metre.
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
    _shown = ("model", "misfit", "alpha", "status", "method")

    @property
    def total(self) -> "float | Array":
        """The volume integral of the model: for density, the anomalous mass in kg. One for each of a batch."""
        volumes = (self.mesh.volumes / np.prod(self.data.scale)).astype(self.model.dtype)
        total = (self.model * volumes).sum(axis=(-3, -2, -1))
        return float(total) if isinstance(total, np.generic) else total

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
        }

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The "density" or "susceptibility" by the CF conventions, NaN in the air, and the data along "station"."""
        name, model = self._in_ground()
        cells = {name: ("upward northing easting", model, "1" if self._magnetic else "kg m-3")}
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
        """Three levels of the model, and two sections through its strongest cell."""
        from jaxinv.volume._report import slices

        return slices(self.mesh, np.ma.masked_invalid(self._in_ground()[1]), self.summary["property"])

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write an HTML page of the model and the residuals to `path`."""
        summary = self.summary
        facts = {
            "Mesh (east × north × up)": " × ".join(map(str, self.mesh.shape[::-1])),
            "Cells in the ground": f"{summary['active_cells']:,}",
            "Operator": self.method or None,
            "α": None if np.isnan(self.alpha) else float(self.alpha),
            f"Range of {summary['property']}": "{:.4g} to {:.4g}".format(*summary["range"]),
            "Net anomalous mass (kg)": summary["mass"],
        }
        caption = "Sections through the strongest cell, and three levels. The air is grey."
        self._report(path, "3-D inversion of", facts, caption)

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store `to_xarray` in the netCDF file `path`, which `load` opens and `invert` takes as a reference."""
        save_result(path, self.to_xarray(), _KIND, _VERSION)

    @not_traceable
    def write_vtk(self, path: PathLike) -> None:
        """Write the model in kg/m³ or SI to `path`, as a VTK rectilinear grid (.vtr) for ParaView or PyVista."""
        vtk.write_vtr(path, self.mesh.edges, dict([self._in_ground(), ("active", np.asarray(self.active))]))

    @not_traceable
    def write_ubc(self, folder: PathLike) -> None:
        """Write the mesh, the model, the ground and the data as UBC-GIF files.

        Args:
            folder: Gets mesh.msh, model.den (g/cm³) or model.sus, topography.topo, and the observed and predicted
                data as .grv or .mag files. That format holds only g_z and the total field.
        """
        folder, mesh, data, (name, model) = Path(folder), self.mesh, self.data, self._in_ground()
        folder.mkdir(parents=True, exist_ok=True)
        ground = *mesh.centres[:2], mesh.upward[self.active.sum(axis=0)]
        with replacing(folder / "mesh.msh") as new:  # the other files move into place with it
            ubc.write_mesh(new, mesh.edges)
            ubc.write_model(new.with_name(f"model.{name[:3]}"), model, name)
            ubc.write_points(new.with_name("topography.topo"), *ground)
            if data.values.size and (suffix := {"g_z": "grv", "total": "mag"}.get(data.field)):
                for stem, values in (("observed", data.values), ("predicted", self.predicted)):
                    columns = *data.coordinates, values, data.sigma
                    ubc.write_points(new.with_name(f"{stem}.{suffix}"), *columns, inducing=data.inducing)

    def _in_ground(self) -> tuple[str, np.ndarray]:
        """The name of the property, and the model with NaN in the air."""
        return "susceptibility" if self._magnetic else "density", np.where(self.active, self.model, np.nan)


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
        return with_warnings(result, facts.get("warnings", ()))
