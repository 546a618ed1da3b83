"""What jaxinv solve and jaxinv deconvolve share: the choice of α, and the account of how it went."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.status import Status

Noise = Annotated[
    float | None, typer.Option(metavar="NORM", help="The norm δ of the error of one set of data.")
]
OperatorError = Annotated[
    float, typer.Option(metavar="NORM", help="A bound h on the norm of the operator's error.")
]
Alpha = Annotated[float | None, typer.Option(help="Use this regularization parameter, and no rule.")]
Rule = Annotated[
    Literal["discrepancy", "generalized", "incompatible", "gcv", "lcurve"],
    typer.Option(help="How to choose α. gcv and lcurve need no noise level."),
]
Order = Annotated[int, typer.Option(min=0, max=2, help="Penalize the derivatives up to this order.")]
Spacing = Annotated[float, typer.Option(help="The step between unknowns, for those derivatives.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="Read only this column of DATA. Repeatable."),
]


def choices(sigma: Any, **options: Any) -> dict[str, Any]:
    """The options of the solve, checked together."""
    for name, value in {**options, "sigma": sigma}.items():
        strict = name in ("sigma", "spacing")
        if isinstance(value, float) and not (0 <= value < math.inf and (value > 0 or not strict)):
            kind = "positive" if strict else "zero or positive"
            raise InputError(f"--{name.replace('_', '-')} must be finite and {kind}, not {value:g}.")
    if sigma is not None and options["noise"] is not None:
        raise InputError("Give --sigma or --noise, not both: for m data, the noise is sigma times √m.")
    blind = options["rule"] in ("gcv", "lcurve")
    if options["alpha"] is not None and options["rule"] != "discrepancy":
        raise InputError("Give --alpha or --rule, not both.")
    if sigma is None and options["noise"] is None and options["alpha"] is None and not blind:
        raise InputError(
            "State the errors of the data with --sigma or --noise. If they are unknown, pass --rule gcv, "
            "or set --alpha yourself."
        )
    return options


def labels(path: Path, names: tuple[str, ...], series: Any, *, asked: bool) -> list[str]:
    """A name for each row of `series`."""
    if series.ndim == 1:
        return ["x"]
    count = math.prod(series.shape[:-1])
    if len(names) != count:
        return [f"x{number + 1}" for number in range(count)]
    if not asked:
        warn(f"Each of the {count} columns of {path} is solved as data. To leave some out, pass --column.")
    return list(names)


def account(fit: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The entries of summary.json. Raises if every solve failed, and warns if some did."""
    import numpy as np

    status, alpha, misfit = map(np.ravel, (fit.status, fit.alpha, fit.misfit))
    if (failed := np.flatnonzero(status)).size:
        first = failed[0]
        cause = Status(status[first]).advice
        if status[first] == Status.NO_ROOT and options["rule"] in ("gcv", "lcurve"):
            cause = f"{options['rule']} finds no best α; state the errors with --sigma, or set --alpha"
        elif np.isinf(alpha[first]):
            cause = (
                "the stated noise already covers the data, whose misfit without a solve is "
                f"{misfit[first]:.4g}; check --sigma, --noise and --operator-error"
            )
        elif status[first] == Status.NO_ROOT:
            cause = (
                f"the least possible misfit is {misfit[first]:.4g}, above the stated noise of "
                f"{options['noise']:.4g}; raise it, loosen any constraints, or pass --rule generalized"
            )
        if failed.size == status.size:
            raise SolveError(f"There is no solution: {cause}.")
        warn(f"{failed.size} of {status.size} sets of data have no solution. In set {first + 1}, {cause}.")
    if status.size == 1:
        log.info("alpha %.6g, misfit %.6g", alpha[0], misfit[0])
    names = np.array([member.name for member in Status])[fit.status]
    stated = {**options, "rule": options["rule"] if options["alpha"] is None else None}
    return {"choices": stated, "alpha": fit.alpha, "misfit": fit.misfit, "norm": fit.norm, "status": names}


def check_cancellation(terms: Any, data: Any) -> None:
    """Warn of a solution that fits by cancellation. `terms` are its data as if nothing cancelled."""
    import numpy as np

    if np.nansum(terms**2) > 1e4 * np.sum(data**2):
        warn(
            "The solution is over 100 times larger than the data call for, so it is probably magnified "
            "noise. Is the stated noise, or α, too small?"
        )


def write_columns(path: Path, names: list[str], rows: Any) -> None:
    """Each of `rows` as a column of a CSV file."""
    import pandas as pd

    from jaxinv.io.output import write_csv

    write_csv(path, pd.DataFrame(rows.reshape(len(names), -1).T, columns=names))
