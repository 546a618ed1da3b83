"""What the solves return, and the warnings that tell a caller with NumPy input why it is missing or doubtful.

The results are pytrees on batched paths, so they hold the answer and not the problem.
"""

import dataclasses
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import argument, warn
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.results import InversionResult, labelled
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import PathLike
from jaxinv.minimize.roots import ABOVE

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SEARCHED = 64  # the largest solutions of a batch are searched for magnified noise; so few cost little


def _pictures() -> Any:
    # By name, because jaxinv.report lies above this package in the order of imports.
    return importlib.import_module("jaxinv.report.linear")


class LinearResult(InversionResult):
    """The methods that the results of `jaxinv.regularize` share."""

    @not_traceable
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

    @not_traceable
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

    @not_traceable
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
        status: A `jaxinv.Status` code; INFEASIBLE if no radius fits the data. With NOT_CONVERGED, rounding
            may have changed x or widened `error`.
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


def blank_failures(raw: Solution, found: Array) -> Solution:
    """Blank out what a failed solve did not find. `found` is the status of the search for α."""
    rootless = raw.status == Status.NO_ROOT
    prior_fits = rootless & (found == ABOVE)
    usable = raw.status <= Status.NOT_CONVERGED
    return Solution(
        x=jnp.where(usable | prior_fits, raw.x, jnp.nan),
        alpha=jnp.where(usable, raw.alpha, jnp.where(prior_fits, jnp.inf, jnp.nan)),
        misfit=jnp.where(usable | rootless, raw.misfit, jnp.nan),
        norm=jnp.where(usable | prior_fits, raw.norm, jnp.nan),
        status=raw.status,
    )


def is_numpy_call(result: Any, *inputs: Any) -> bool:
    """Whether to look at `result`. Callers with JAX arrays read the status, and do not wait for the device."""
    return not (traced(result) or any(isinstance(value, jax.Array) for value in inputs))


def explain_failure(result: Any, data: Any, rule: str = "", noise: Any = None, singular: str = "") -> None:
    """Warn of the sets of data whose status is not OK, with the cause in the first of them.

    Args:
        result: Has a `status`, and for NO_ROOT the other fields of a `Solution`.
        data: One set along the last axis.
        rule, noise: What α was chosen by.
        singular: What SINGULAR means for this solver.
    """
    status = np.asarray(result.status)
    if not (failed := np.flatnonzero(status)).size:
        return
    first = np.unravel_index(failed[0], status.shape)
    code = Status(status.flat[failed[0]])
    values = np.broadcast_to(data, (*status.shape, data.shape[-1]))[first]
    cause = singular if code == Status.SINGULAR and singular else code.advice
    if code == Status.NOT_CONVERGED:
        cause = (
            "x may be far off, because the problem is too ill conditioned for the precision or for the steps "
            f"allowed; raise {argument('alpha')} or the stated noise"
        ) + f", or pass {argument('rule', 'discrepancy')}, which needs no least misfit" * (
            rule in ("generalized", "incompatible")
        )
    elif code == Status.NOT_FINITE and (bad := np.count_nonzero(~np.isfinite(values))):
        cause = f"{bad} of the {values.size} data are NaN or infinite; fill them in or leave them out"
    elif code == Status.NO_ROOT and rule in ("gcv", "lcurve"):
        cause = f"{rule} finds no best α; give {argument('sigma')} or {argument('alpha')} instead"
    elif code == Status.NO_ROOT and np.isinf(result.alpha[first]):
        cause = (
            f"the stated noise already covers the data, whose misfit without a solve is {result.misfit[first]:.4g}; "
            f"check {argument('sigma')}, {argument('noise')} and {argument('operator_error')}"
        )
    elif code == Status.NO_ROOT:
        cause = (
            f"the least possible misfit is {result.misfit[first]:.4g}, above the stated noise of "
            f"{np.broadcast_to(noise, status.shape)[first]:.4g}; raise it, loosen any constraints, or pass "
            f"{argument('rule', 'generalized')}"
        )
    some = f"{failed.size} of {status.size} sets of data failed. In set {failed[0] + 1},"
    warn(f"{'The solve failed:' if failed.size == status.size else some} {cause}.")


def check_magnification(solution: Solution, data: Any, gain: Callable[[np.ndarray], np.ndarray]) -> None:
    """Warn of a solution that fits its data by cancellation. ``gain(|x|)`` are its data if nothing cancelled."""
    if not (count := solution.status.size):
        return
    # With few sets, a slice takes them all and copies no large image.
    largest = np.argsort(-np.ravel(solution.norm))[:_SEARCHED] if count > _SEARCHED else slice(None)
    data = np.broadcast_to(data, (*solution.status.shape, data.shape[-1]))
    x, data = (np.asarray(v).reshape(count, -1)[largest] for v in (solution.x, data))
    with serial_blas():  # BLAS threads would go on spinning, and slow the caller's next solve by a third
        uncancelled, measured = (np.nansum(np.einsum("ij,ij->i", v, v)) for v in (gain(np.abs(x)), data))
    if uncancelled > 1e4 * measured > 0:
        warn(
            "The solution is over 100 times larger than the data call for, so it is probably magnified "
            "noise. Is the stated noise, or α, too small?"
        )
