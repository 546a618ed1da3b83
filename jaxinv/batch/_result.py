"""What the sweeps of one problem return."""

import dataclasses
from typing import Any

import pandas as pd
import xarray as xr

from jaxinv.batch._sweep_report import picture, scalar_outputs
from jaxinv.core.results import InversionResult
from jaxinv.core.status import Status
from jaxinv.core.types import PathLike
from jaxinv.report.page import Figure, Page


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
        scalars = scalar_outputs(self.dataset, self.parameters)
        table = self.dataset[scalars].to_dataframe(self.parameters).reset_index()
        if "status" in table:
            table["status"] = [Status(code).name for code in table.status]
        return table

    def plot(self) -> Figure:
        """Each output that is one number at each point, over the parameters."""
        return picture(self.dataset, self.parameters)

    def report(self, path: PathLike, *, title: str = "Sweep") -> None:
        """Write a self-contained HTML page with the facts, the warnings and the plot to `path`, headed `title`."""
        page = Page(title, self.warnings)
        axes = {name: self.dataset[name] for name in self.parameters}
        ranges = {f"Values of {k}": f"{v.size}, from {v.min():.4g} to {v.max():.4g}" for k, v in axes.items()}
        page.facts(ranges | {key.replace("_", " ").capitalize(): value for key, value in self.facts.items()})
        page.figure(self.plot(), "Each output over the parameters. A gap is a point that failed.")
        page.write(path)
