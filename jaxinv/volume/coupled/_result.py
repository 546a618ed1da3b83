"""The result of a joint inversion."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.files import replacing
from jaxinv.core.results import InversionResult, labelled, with_warnings
from jaxinv.core.types import PathLike
from jaxinv.io.meshes import ubc, vtk
from jaxinv.volume._mesh import Mesh
from jaxinv.volume._result import Inversion

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class JointInversion(InversionResult):
    """Models of density and susceptibility on one mesh, and how well they fit each data set.

    Attributes:
        fits: For each data set in the order given, an `Inversion` that holds it and the model of its property. Its
            error bars are those that this data set alone would give.
    """

    fits: tuple[Inversion, ...]
    _shown = ("density", "susceptibility")

    @property
    def density(self) -> Inversion | None:
        """The fit of the first data set of gravity or its gradients, if there is one. Its `model` is in kg/m³."""
        return next((fit for fit in self.fits if not fit._magnetic), None)

    @property
    def susceptibility(self) -> Inversion | None:
        """The fit of the first magnetic data set, if there is one. Its `model` is in SI."""
        return next((fit for fit in self.fits if fit._magnetic), None)

    @property
    def mesh(self) -> Mesh:
        """The cells of both models."""
        return self.fits[0].mesh

    @property
    def notes(self) -> tuple[str, ...]:
        """What the models assume, in sentences."""
        return tuple(dict.fromkeys(note for fit in self.fits for note in fit.notes))

    @property
    def summary(self) -> dict[str, Any]:
        """The facts that the command writes to summary.json: those of each data set's `Inversion`."""
        return {"surveys": [{"name": fit.data.name} | fit.summary for fit in self.fits]}

    def residuals(self) -> dict[str, np.ndarray]:
        """The tables of `Inversion.residuals` one under another, after columns of the "survey" and its "field"."""
        tables = [fit.residuals() for fit in self.fits]
        counts = [len(table["observed"]) for table in tables]
        labels = {
            "survey": [fit.data.name for fit in self.fits],
            "field": [fit.data.field for fit in self.fits],
        }
        shared = [name for name in tables[0] if all(name in table for table in tables)]
        columns = {name: np.repeat(values, counts) for name, values in labels.items()}
        return columns | {name: np.concatenate([table[name] for table in tables]) for name in shared}

    def to_xarray(self) -> "xr.Dataset":
        """The models and their error bars, without the data."""
        dataset = labelled({}, **self.summary, warnings=self.warnings)
        for fit in self._models:
            own = fit.to_xarray().drop_dims("station")
            dataset = dataset.merge(
                own.rename({name: _prefixed(fit, name) for name in _OWN if name in own}),
                compat="override",
                combine_attrs="override",
            )
        return dataset

    def plot(self) -> "Figure":
        """Each model in one level and two sections, through the same cell."""
        from jaxinv.volume.coupled._report import models_figure

        return models_figure(self._models)

    def report(self, path: PathLike) -> None:
        """Write an HTML page of the models and of each data set's residuals to `path`."""
        from jaxinv.volume.coupled._report import page

        page(self).write(path)

    def save(self, folder: PathLike) -> None:
        """Write the models to `folder`.

        Args:
            folder: Gets density.nc and susceptibility.nc, which `load` opens; model.vtr, with both; and the UBC files
                mesh.msh, model.den (g/cm³) and model.sus.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        cells: dict[str, np.ndarray] = {}
        with replacing(Path(folder) / "mesh.msh") as new:  # the other files move into place with it
            ubc.write_mesh(new, self.mesh.edges)
            for fit in self._models:
                with_warnings(dataclasses.replace(fit), self.warnings).save(new.with_name(f"{fit._name}.nc"))
                cells |= {_prefixed(fit, name): values for name, values in fit._cells().items()}
                ubc.write_model(new.with_name(f"model.{fit._name[:3]}"), cells[fit._name], fit._name)
            vtk.write_vtr(new.with_name("model.vtr"), self.mesh.edges, cells)

    @property
    def _models(self) -> list[Inversion]:
        return [fit for fit in (self.density, self.susceptibility) if fit is not None]


_OWN = (
    "standard_error",
    "constraint",
    "depth_of_investigation",
)  # which each property has under the same name


def _prefixed(fit: Inversion, name: str) -> str:
    return f"{fit._name}_{name}" if name in _OWN else name
