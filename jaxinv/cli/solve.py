"""jaxinv solve: any linear problem, from files of numbers."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv.cli import _regularize as shared
from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.status import Status


def register(app: typer.Typer) -> None:
    app.command()(solve)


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
    noise: shared.Noise = None,
    operator_error: shared.OperatorError = 0.0,
    alpha: shared.Alpha = None,
    rule: shared.Rule = "discrepancy",
    order: shared.Order = 0,
    spacing: shared.Spacing = 1.0,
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
    column: shared.Columns = None,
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

    from jaxinv.io.output import job
    from jaxinv.io.tables.arrays import read_array
    from jaxinv.regularize import tikhonov

    errors = _number_or_name(sigma)
    options = shared.choices(
        errors,
        noise=noise,
        operator_error=operator_error,
        alpha=alpha,
        rule=rule,
        order=order,
        spacing=spacing,
    )
    limits: dict[str, Any] = {"constraint": constraint, "lower": lower, "upper": upper}
    if any(limit is not None and not math.isfinite(limit) for limit in (lower, upper)):
        raise InputError("--lower and --upper must be finite. Leave one out for no bound on that side.")
    if bounds and (lower is None or upper is None or (sigma is None and noise is None)):
        raise InputError("--bounds needs --lower, --upper, and --sigma or --noise.")
    with job(output, "solve", [matrix, data, *([prior] if prior else [])], force=force) as run:
        A = read_array(matrix).values
        if A.ndim != 2:
            raise InputError(f"{matrix} must hold a matrix, but its shape is {A.shape}.")
        values, names, weights = _read_data(data, column, errors, len(A), matrix)
        if errors is not None:
            options["noise"] = len(A) ** 0.5 * (errors if weights is None else 1)
        model = None if prior is None else read_array(prior).series()
        if model is not None and model.shape != A.shape[1:]:
            raise InputError(
                f"{prior} must hold {A.shape[1]} values, one for each unknown, not {model.shape}."
            )
        log.info("Solving %d set(s) of %d data for %d unknowns", len(names), *A.shape)
        fit = tikhonov(A, values, prior=model, weights=weights, **limits, **options)
        run.summary.update(shared.account(fit, options | limits), data=len(A), unknowns=A.shape[1])
        shared.check_cancellation(np.abs(fit.x) @ np.abs(A).T, values)
        np.save(run.path("solution.npy"), fit.x)
        table, band = np.asarray(fit.x), None
        if bounds:
            levels = {"noise": options["noise"], "operator_error": operator_error * spacing**0.5}
            band = _bounds(A, values, order, weights=weights, **levels, **limits)
            table = np.stack([fit.x, band.lower, band.upper], axis=-2)
            names = [name + part for name in names for part in ("", "_lower", "_upper")]
        shared.write_columns(run.path("solution.csv"), names, table)
        if not no_report:
            from jaxinv.report.linear import solve_report

            page = solve_report(data.name, A, values, fit, band, run.summary["choices"], run.warnings)
            page.write(run.path("report.html"))


def _number_or_name(word: str | None) -> Any:
    try:
        return None if word is None else float(word)
    except ValueError:
        return word


def _read_data(path: Path, columns: list[str] | None, errors: Any, count: int, matrix: Path) -> tuple:
    """The sets of data as rows, their names, and the weights from a column of errors."""
    from jaxinv.io.tables.arrays import read_array

    numbers, weights = read_array(path, columns), None
    if isinstance(errors, str):
        if not numbers.names:
            raise InputError(f"--sigma {errors} is no number, and {path} has no named columns.")
        sigmas = read_array(path, [errors], flag="--sigma")
        if (sigmas.values <= 0).any():
            raise InputError(f"{path}: the errors in column {errors!r} must be positive.")
        weights = 1 / sigmas.values[:, 0]
        kept = [at for at, name in enumerate(numbers.names) if name != sigmas.names[0]]
        if not kept:
            raise InputError(f"{path}: {errors!r} cannot be both the data and their errors.")
        numbers = numbers._replace(
            values=numbers.values[:, kept], names=tuple(numbers.names[at] for at in kept)
        )
    values = numbers.series()
    if values.ndim == 2 and values.shape[1] != count and not numbers.names:
        values = values.T if values.shape[1] > 1 else values[:, 0]
    if values.ndim > 2 or values.shape[-1] != count:
        raise InputError(
            f"{matrix} has {count} rows, so it needs {count} data, but {path} has shape "
            f"{numbers.values.shape}."
        )
    return values, shared.labels(path, numbers.names, values, asked=bool(columns)), weights


def _bounds(A: Any, data: Any, order: int, **options: Any) -> Any:
    from jaxinv.regularize import pointwise_bounds

    if order and options["operator_error"]:
        raise InputError(
            "With --bounds and --operator-error, --order must be 0: it changes the norm of that error."
        )
    log.info("Bounding %d unknowns", A.shape[1])
    band = pointwise_bounds(A, data, **options)
    if (band.status == Status.INFEASIBLE).all():
        raise SolveError(f"There are no bounds: {Status.INFEASIBLE.advice}.")
    for code in set(band.status.ravel()) - {Status.OK}:
        loose = code == Status.NOT_CONVERGED
        warn(
            "Some bounds may be wider than they need be."
            if loose
            else f"Some bounds are missing: {Status(code).advice}."
        )
    return band
