"""What the travel-time results share: their Dataset, stored form, pictures and tables."""

import abc
import dataclasses
import operator
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.files import replacing
from jaxinv.core.precision import not_traceable
from jaxinv.core.results import InversionResult, labelled
from jaxinv.core.types import PathLike
from jaxinv.traveltime._units import Arrays

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

FORMAT = "travel-time result", 1


class Result(InversionResult):
    """A result whose `_dimensions` list, for each set of dimensions, the attributes that have them.

    Of a batch of results, such as one stacked with ``jax.tree.map``, pictures and tables show the first.
    """

    _dimensions: ClassVar[dict[str, str]]
    _optional: ClassVar[tuple[str, ...]] = ()  # attributes that older files lack
    radius: float | None = None
    unit: str

    @property
    @abc.abstractmethod
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""

    @abc.abstractmethod
    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        """By the name of each file, its columns or its text."""

    def _variables(self) -> dict[str, tuple[str, Any]]:
        return {
            name.replace(".", "_"): (dimensions, operator.attrgetter(name)(self))
            for dimensions, names in self._dimensions.items()
            for name in names.split()
            if name not in self._optional or getattr(self, name) is not None
        }

    def _details(self) -> dict[str, Any]:
        static = [field.name for field in dataclasses.fields(self) if field.metadata]  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in ["warnings", *static] if name != "_envelope"}

    def _arrays(self) -> Arrays:
        arrays = Arrays(radius=self.radius, unit=self.unit)
        for name, (dimensions, values) in self._variables().items():
            if values is None:
                raise InputError(f"This {type(self).__name__} was constructed without its {name}.")
            setattr(arrays, name, np.asarray(values)[(0,) * (np.ndim(values) - len(dimensions.split()))])
        return arrays

    def _geometry(self) -> dict[str, Any]:
        geometry = "flat" if self.radius is None else "sphere"
        return {"geometry": geometry, "radius": self.radius, "length_unit": self.unit or "that of the file"}

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The result as labelled arrays, with their units where the input stated them."""
        unit_of = Arrays(radius=self.radius, unit=self.unit).unit_of
        variables = {name: (*variable, unit_of(name)) for name, variable in self._variables().items()}
        return labelled(variables, ["levels"], kind=type(self).__name__, **self._details())

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store the whole result, with its warnings, as the netCDF file `path`. `load` opens it."""
        from jaxinv.io.netcdf import save_result

        save_result(path, self.to_xarray(), *FORMAT)

    @not_traceable
    def plot(self) -> "Figure":
        """The main picture of the command's report, as a matplotlib Figure."""
        from jaxinv.traveltime import _report

        return _report.PICTURES[type(self).__name__](self._arrays())

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write the command's report, a self-contained HTML page, to `path`."""
        from jaxinv.traveltime import _report

        _report.write(path, type(self).__name__, self._arrays(), self.summary, self.warnings)

    @not_traceable
    def write_tables(self, folder: PathLike) -> None:
        """Write the command's tables, under the same names, into `folder`, which is made if need be."""
        from jaxinv.io import write_csv

        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, table in self._tables(self._arrays()).items():
            with replacing(Path(folder, name)) as new:
                (Path.write_text if isinstance(table, str) else write_csv)(new, table)
