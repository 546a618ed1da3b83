"""jaxinv deconvolve: undo a known blur in one, two or three dimensions."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxinv.cli import _regularize as shared
from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.core.errors import InputError, log


def register(app: typer.Typer) -> None:
    app.command()(deconvolve)


def deconvolve(
    data: Annotated[Path, typer.Argument(help="The blurred series, image or volume, as .npy or text.")],
    kernel: Annotated[
        Path, typer.Argument(help="The response to a unit sample, with its origin in the middle.")
    ],
    output: Output,
    sigma: Annotated[float | None, typer.Option(help="The standard error of a sample.")] = None,
    noise: shared.Noise = None,
    operator_error: shared.OperatorError = 0.0,
    alpha: shared.Alpha = None,
    rule: shared.Rule = "discrepancy",
    order: shared.Order = 0,
    spacing: shared.Spacing = 1.0,
    boundary: Annotated[
        Literal["free", "periodic"], typer.Option(help="free assumes nothing beyond the edges.")
    ] = "free",
    column: shared.Columns = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Undo the convolution of DATA with KERNEL, by FFT and Tikhonov regularization.

    Writes solution.npy (and solution.csv if DATA is text), summary.json and report.html. With a kernel of one
    axis, each column of a table is a series.

    \b
    Example:
    jaxinv deconvolve examples/data/blurred.txt examples/data/blur.txt -o sharp --sigma 0.005
    """
    import numpy as np

    from jaxinv import regularize
    from jaxinv.io.output import job
    from jaxinv.io.tables.arrays import read_array

    options = shared.choices(
        sigma,
        noise=noise,
        operator_error=operator_error,
        alpha=alpha,
        rule=rule,
        order=order,
        spacing=spacing,
    )
    options["boundary"] = boundary
    with job(output, "deconvolve", [data, kernel], force=force) as run:
        response, numbers = read_array(kernel), read_array(data, column)
        taps = response.series() if response.is_text and 1 in response.values.shape else response.values
        values = numbers.series() if taps.ndim == 1 else numbers.values
        if taps.ndim == 1 and values.shape[1:] == (1,):
            values = values[:, 0]
        grid = values.shape[-taps.ndim :]
        if taps.ndim > min(values.ndim, 3) or any(n <= k // 2 for n, k in zip(grid, taps.shape)):
            raise InputError(
                f"The kernel {kernel} has shape {taps.shape}, which does not suit data of shape "
                f"{values.shape}. DATA comes first, then KERNEL: at most 3 axes, and no table of times and "
                "values."
            )
        if sigma is not None:
            options["noise"] = sigma * math.prod(grid) ** 0.5
        log.info("Deconvolving %s samples", " × ".join(map(str, values.shape)))
        fit = regularize.deconvolve(values, taps, **options)
        run.summary.update(shared.account(fit, options), shape=values.shape, kernel_shape=taps.shape)
        shared.check_cancellation(fit.x * np.abs(taps).sum(), values)
        np.save(run.path("solution.npy"), fit.x)
        if numbers.is_text and taps.ndim == 1:
            names = shared.labels(data, numbers.names, values, asked=bool(column))
            shared.write_columns(run.path("solution.csv"), names, fit.x)
        elif numbers.is_text:
            np.savetxt(run.path("solution.csv"), fit.x, "%.17g", ",")
        if not no_report:
            from jaxinv.report.linear import deconvolve_report

            page = deconvolve_report(data.name, values, taps, fit, run.summary["choices"], run.warnings)
            page.write(run.path("report.html"))
