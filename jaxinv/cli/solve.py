"""jaxinv solve: any linear problem, from files of numbers."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError, JaxinvWarning, SolveError, Status
from jaxinv.cli._options import Force, NoReport, Output, log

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


def solve(
    matrix: Annotated[Path, typer.Argument(help="The matrix, a row for each datum, as .npy or text.")],
    data: Annotated[
        Path, typer.Argument(help="The data. Several sets are columns of text, or rows of a .npy.")
    ],
    output: Output,
    sigma: Annotated[
        str | None,
        typer.Option(
            metavar="VALUE|COLUMN", help="The standard error of a datum, or the column of DATA with it."
        ),
    ] = None,
    noise: Noise = None,
    operator_error: OperatorError = 0.0,
    alpha: Alpha = None,
    rule: Rule = "discrepancy",
    order: Order = 0,
    spacing: Spacing = 1.0,
    constraint: Annotated[
        str | None,
        typer.Option(metavar="NAME,...", help="nonnegative, increasing, decreasing, concave or convex."),
    ] = None,
    lower: Annotated[float | None, typer.Option(help="The least value of any unknown.")] = None,
    upper: Annotated[float | None, typer.Option(help="The greatest value of any unknown.")] = None,
    prior: Annotated[Path | None, typer.Option(metavar="FILE", help="The model to draw towards.")] = None,
    bounds: Annotated[
        bool,
        typer.Option("--bounds", help="Add guaranteed limits on each unknown. Needs --lower and --upper."),
    ] = False,
    column: Columns = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Solve MATRIX x = DATA by Tikhonov regularization.

    Writes solution.csv, solution.npy, summary.json and report.html.

    \b
    Example:
    jaxinv solve examples/data/matrix.txt examples/data/readings.txt -o solved --sigma 0.01 --order 1
    """
    import numpy as np

    from jaxinv import io, regularize

    try:
        error, named = None if sigma is None else float(sigma), None
    except ValueError:
        error, named = None, sigma
    levels: dict[str, Any] = {"sigma": error, "noise": noise, "operator_error": operator_error}
    limits: dict[str, Any] = {"spacing": spacing, "constraint": constraint, "lower": lower, "upper": upper}
    options = checked(**levels, alpha=alpha, rule=rule, order=order, **limits)
    if bounds and (lower is None or upper is None or (sigma is None and noise is None)):
        raise InputError("--bounds needs --lower, --upper, and --sigma or --noise.")
    if bounds and order and operator_error:
        raise InputError("With --bounds and --operator-error, --order must be 0: it changes the norm.")
    with io.job(output, "solve", [matrix, data, *([prior] if prior else [])], force=force) as run:
        A, numbers = io.read_array(matrix).values, io.read_array(data, column, sigma=named)
        if A.ndim != 2:
            raise InputError(f"{matrix} must hold a matrix, but its shape is {A.shape}.")
        values = numbers.series(len(A))
        if named:
            options["sigma"] = levels["sigma"] = numbers.sigma
        model = io.read_array(prior).vector(A.shape[1]) if prior else None
        log.info("Solving %d set(s) of %d data for %d unknowns", values.size // len(A), *A.shape)
        fit, band = solved(regularize.tikhonov, A, values, prior=model, **options), None
        run.summary.update(summary(fit, options, len(A)), data=len(A), unknowns=A.shape[1])
        if bounds:
            log.info("Bounding %d unknowns", A.shape[1])
            band = solved(regularize.pointwise_bounds, A, values, Status.NOT_CONVERGED, **levels, **limits)
        np.save(run.path("solution.npy"), fit.x)
        more = {"lower": band.lower, "upper": band.upper} if band else {}
        io.write_csv(run.path("solution.csv"), numbers.tabulate(fit.x, **more))
        if not no_report:
            page = {"title": f"Regularized solution of {data.name}", "facts": run.summary["choices"]}
            fit.report(run.path("report.html"), data=values, predicted=fit.x @ A.T, bounds=band, **page)


def checked(**options: Any) -> dict[str, Any]:
    """The flags of a solve, after the checks that only a command line needs."""
    for name, value in options.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"--{name.replace('_', '-')} must be finite, not {value:g}.")
    if options["alpha"] is not None and options["rule"] != "discrepancy":
        raise InputError("Give --alpha or --rule, not both.")
    return options


def solved(solver: Callable, first: Any, second: Any, worst: Status = Status.OK, **options: Any) -> Any:
    """Call `solver`. If every status is beyond `worst`, its warning becomes the command's error."""
    with warnings.catch_warnings(action="ignore", category=JaxinvWarning):
        result = solver(first, second, **options)
    if (result.status > worst).all():
        raise SolveError(result.warnings[0])
    for message in result.warnings:
        warnings.warn(message, JaxinvWarning, stacklevel=1)
    return result


def summary(fit: Any, options: dict[str, Any], count: int) -> dict[str, Any]:
    """The entries of summary.json for sets of `count` data. It states a sigma as the noise that it stands for."""
    import numpy as np

    choices = {**options, "rule": options["rule"] if options["alpha"] is None else None}
    if (sigma := choices.pop("sigma")) is not None:
        choices["noise"] = count**0.5 * (1 if np.ndim(sigma) else sigma)
    if fit.status.size == 1:
        log.info("alpha %.6g, misfit %.6g", fit.alpha.item(), fit.misfit.item())
    names = np.array([member.name for member in Status])[fit.status]
    return {"choices": choices, "alpha": fit.alpha, "misfit": fit.misfit, "norm": fit.norm, "status": names}
