"""What the solves return. They are pytrees on batched paths, so they hold the answer and not the problem."""

import dataclasses
import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxinv.core.pytrees import pytree
from jaxinv.core.results import InversionResult, labelled
from jaxinv.core.types import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _pictures() -> Any:
    # By name, because jaxinv.report lies above this package in the order of imports.
    return importlib.import_module("jaxinv.report.linear")


class LinearResult(InversionResult):
    """The methods that the results of `jaxinv.regularize` share."""

    def to_xarray(self) -> "xr.Dataset":
        """The fields as labelled arrays, in the units of the problem.

        Returns:
            A variable for each field. The unknowns lie along ``unknown``, or ``axis_0``, ``axis_1`` and so on
            if they have several axes. Sets of data lie along ``batch``.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        variables = {}
        for name, values in fields.items():
            axes = np.ndim(values) - np.ndim(fields["status"])
            dimensions = "unknown" if axes == 1 else " ".join(f"axis_{axis}" for axis in range(axes))
            variables[name] = dimensions, values, ""
        return labelled(variables, warnings=self.warnings)

    def plot(self, **context: Any) -> "Figure":
        """Draw the solution, or of a batch the first one that succeeded.

        Args:
            context: What to draw with it, all optional. ``data`` are the measurements. ``predicted`` is
                ``A x``, which with ``data`` adds the fit and its residuals. ``kernel`` is that of a
                deconvolution. ``bounds`` is the result of `pointwise_bounds`.

        Returns:
            A matplotlib Figure.
        """
        return _pictures().plot(self.to_xarray(), **context)

    def report(self, path: PathLike, *, title: str = "", facts: dict | None = None, **context: Any) -> None:
        """Write a self-contained HTML page with the status of each solve, the warnings and the picture.

        Args:
            path: The file to write.
            title: The heading of the page.
            facts: Names and values to list at its top, such as the options of the solve.
            context: As for `plot`.
        """
        _pictures().report(self.to_xarray(), path, title or "Regularized solution", facts or {}, **context)


@pytree
class Solution(LinearResult):
    """A regularized solution. With many rows of data, every field has their leading axes.

    Attributes:
        x: The solution. NaN if there is none.
        alpha: The regularization parameter, given or chosen. If the rule has no root (status NO_ROOT), it is
            infinite when the prior already fits the data, and x is then the prior; otherwise it is NaN.
        misfit: The weighted norm of ``A x - data``. If no α fits the data, the least misfit that was reached.
        norm: The norm of ``x - prior`` that α multiplies.
        status: A `jaxinv.Status` code.
    """

    x: Array
    alpha: Array
    misfit: Array
    norm: Array
    status: Array


@pytree
class CompactSolution(LinearResult):
    """What `extending_compacts` returns.

    Attributes:
        x: The solution ``B v``, with the least ``‖v‖`` that fits the data.
        radius: The first radius at which the ball of v holds a solution.
        error: A proved bound on the distance from x to every other solution in that ball.
        misfit: The weighted norm of ``A x - data``.
        status: A `jaxinv.Status` code; INFEASIBLE if no radius fits the data.
    """

    x: Array
    radius: Array
    error: Array
    misfit: Array
    status: Array


@pytree
class Bounds(LinearResult):
    """Limits that every x which meets the constraints and fits the data obeys at each point.

    Attributes:
        lower, upper: The limits, shaped like the unknowns.
        status: A `jaxinv.Status` code. With NOT_CONVERGED the limits still hold, but may be wider than they
            need be. With INFEASIBLE there is no such x, and they are NaN.
    """

    lower: Array
    upper: Array
    status: Array
