"""What the sweeps of one problem return."""

import dataclasses
from typing import Any

import pandas as pd
import xarray as xr

from jaxinv.batch import _sweep_report
from jaxinv.core.results import InversionResult
from jaxinv.core.status import Status
from jaxinv.core.types import PathLike
from jaxinv.report.page import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(InversionResult):
    """One problem, solved on a grid of parameters.

    Attributes:
        dataset: A dimension for each parameter, and a variable for each output.
        parameters: The names of the parameters.
        facts: The size of the problem and, for a survey, the best point.
    """

    dataset: xr.Dataset
    parameters: tuple[str, ...]
    facts: dict[str, Any]

    def __repr__(self) -> str:
        return f"Sweep({' by '.join(f'{self.dataset.sizes[name]} {name}' for name in self.parameters)})"

    def to_xarray(self) -> xr.Dataset:
        """The content of sweep.nc."""
        return self.dataset.assign_attrs(format_version=1)

    def to_pandas(self) -> pd.DataFrame:
        """The content of sweep.csv: a row for each point, with the outputs that are one number there."""
        scalars = [
            name for name, array in self.dataset.data_vars.items() if array.ndim == len(self.parameters)
        ]
        table = self.dataset[scalars].to_dataframe(self.parameters).reset_index()
        return (
            table.assign(status=[Status(code).name for code in table.status]) if "status" in table else table
        )

    def plot(self) -> Figure:
        """Each output that is one number at each point, over the parameters."""
        return _sweep_report.picture(self.dataset, self.parameters)

    def report(self, path: PathLike, *, title: str = "Sweep") -> None:
        """Write a self-contained HTML page with the facts, the warnings and the plot to `path`."""
        _sweep_report.report(self.dataset, self.parameters, title, self.facts, self.warnings).write(path)
