"""Warnings that tell a caller with NumPy input why a solve failed, or why its solution is doubtful."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinv.core.errors import argument, warn
from jaxinv.core.pytrees import traced
from jaxinv.core.status import Status
from jaxinv.regularize._results import Solution

_SAMPLED = (
    64  # sets of a batch that are searched for magnified noise, so that the search costs next to nothing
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
    code, values = (
        Status(status.flat[failed[0]]),
        np.broadcast_to(data, (*status.shape, data.shape[-1]))[first],
    )
    cause = singular if code == Status.SINGULAR and singular else code.advice
    if code == Status.NOT_FINITE and (bad := np.count_nonzero(~np.isfinite(values))):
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
    some = f"{failed.size} of {status.size} sets of data have no solution. In set {failed[0] + 1},"
    warn(f"{'There is no solution:' if failed.size == status.size else some} {cause}.")


def check_magnification(solution: Solution, data: Any, gain: Callable[[np.ndarray], np.ndarray]) -> None:
    """Warn of a solution that fits its data by cancellation. ``gain(|x|)`` are its data if nothing cancelled."""
    x = np.asarray(solution.x).reshape(solution.status.size, -1)
    x, data = (v[:: 1 + len(v) // _SAMPLED] for v in (x, np.asarray(data).reshape(-1, data.shape[-1])))
    if np.nansum(gain(np.abs(x)) ** 2) / len(x) > 1e4 * np.nansum(data**2) / len(data) > 0:
        warn(
            "The solution is over 100 times larger than the data call for, so it is probably magnified "
            "noise. Is the stated noise, or α, too small?"
        )
