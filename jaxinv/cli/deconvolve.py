"""jaxinv deconvolve: undo a known blur in one, two or three dimensions."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxinv.cli import solve
from jaxinv.cli._options import Force, NoReport, Output, log


def deconvolve(
    data: Annotated[Path, typer.Argument(help="The blurred series, image or volume, as .npy or text.")],
    kernel: Annotated[
        Path, typer.Argument(help="The response to a unit sample, with its origin in the middle.")
    ],
    output: Output,
    sigma: Annotated[float | None, typer.Option(help="The standard error of a sample.")] = None,
    noise: solve.Noise = None,
    operator_error: solve.OperatorError = 0.0,
    alpha: solve.Alpha = None,
    rule: solve.Rule = "discrepancy",
    order: solve.Order = 0,
    spacing: solve.Spacing = 1.0,
    boundary: Annotated[
        Literal["free", "periodic"], typer.Option(help="free assumes nothing beyond the edges.")
    ] = "free",
    column: solve.Columns = None,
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

    from jaxinv import io, regularize

    levels = {"sigma": sigma, "noise": noise, "operator_error": operator_error}
    options = solve.checked(**levels, alpha=alpha, rule=rule, order=order, spacing=spacing, boundary=boundary)
    with io.job(output, "deconvolve", [data, kernel], force=force) as run:
        taps, numbers = io.read_array(kernel).kernel(), io.read_array(data, column)
        values = numbers.blurred(taps)
        log.info("Deconvolving %s samples", " × ".join(map(str, values.shape)))
        fit = solve.solved(regularize.deconvolve, values, taps, **options)
        facts = solve.summary(fit, options, values.size // fit.status.size)
        run.summary.update(facts, shape=values.shape, kernel_shape=taps.shape)
        np.save(run.path("solution.npy"), fit.x)
        if numbers.is_text and taps.ndim == 1:
            io.write_csv(run.path("solution.csv"), numbers.tabulate(fit.x))
        elif numbers.is_text:
            np.savetxt(run.path("solution.csv"), fit.x, "%.17g", ",")
        if not no_report:
            title = f"Deconvolution of {data.name}"
            fit.report(run.path("report.html"), title=title, facts=facts["choices"], data=values, kernel=taps)
