"""The status that every result carries, one for each problem of a batch."""

import enum
from typing import Any

from jaxinv.core.errors import SolveError


class Status(enum.IntEnum):
    """How a solve ended. Results hold these as int32 arrays: compare with ``==``."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    SINGULAR = 3
    NO_ROOT = 4
    INFEASIBLE = 5
    TOO_FEW_DATA = 6
    POOR_FIT = 7
    DIVERGED = 8

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "the solve succeeded",
    Status.NOT_CONVERGED: "the iteration did not converge; allow more steps or loosen the tolerance",
    Status.NOT_FINITE: "a value is NaN or infinite; check the input for missing values",
    Status.SINGULAR: "the matrix is numerically singular; raise the noise level or the regularization",
    Status.NO_ROOT: "no regularization parameter meets the rule; check the stated noise level",
    Status.INFEASIBLE: "no solution meets both the constraints and the data; loosen one of them",
    Status.TOO_FEW_DATA: "there are too few valid data",
    Status.POOR_FIT: "the best model does not explain the data; check the noise level and the assumptions",
    Status.DIVERGED: "the iteration diverged; check the units and the starting point",
}


def failure(status: Any, what: str) -> str | None:
    """A sentence on the entries of `status` that are not OK, if any. `what` names the solve."""
    import numpy as np

    codes = np.ravel(status)
    if not (bad := np.flatnonzero(codes)).size:
        return None
    where = f" for {bad.size} of {codes.size} problems (first: {bad[0]})" if codes.size > 1 else ""
    return f"{what} failed{where}: {Status(int(codes[bad[0]])).advice}."


def require(status: Any, what: str) -> None:
    """Raise `SolveError` unless every entry of `status` is OK."""
    if message := failure(status, what):
        raise SolveError(message)
