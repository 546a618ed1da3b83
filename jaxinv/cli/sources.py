"""jaxinv sources: Euler solutions, and a regional and a residual field, from a fitted model."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxinv import InputError, JaxinvWarning
from jaxinv.cli._options import Force, Format, NoReport, Output, log, metres


def sources(
    file: Annotated[
        Path, Argument(metavar="MODEL", help="The folder that jaxinv fit wrote, or its model.nc.")
    ],
    output: Output,
    index: Annotated[
        float | None,
        Option(
            metavar="N",
            help="The structural index: in magnetics 3 for a sphere, 2 a pipe, 1 a dyke and 0 a contact; in gravity "
            "one less. [default: estimated for each source]",
        ),
    ] = None,
    depth: Annotated[
        float | None,
        metres("Layers deeper than this under the stations are regional. [default: the clearest split]"),
    ] = None,
    spacing: Annotated[float | None, metres("Between the grid's nodes. [default: as in jaxinv fit]")] = None,
    height: Annotated[float | None, metres("Of the grid. [default: as in jaxinv fit]")] = None,
    form: Format = "nc",
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Locate the sources of a fitted survey by Euler's equation, and split its field into regional and residual.

    Writes euler.csv, grid.nc (or a file for each part in another format), summary.json and report.html.

    \b
    Example:
    jaxinv sources examples/data/model.nc -o sources
    """
    from jaxinv import fields, io

    stored = file / "model.nc" if file.is_dir() else file
    if output.resolve() == stored.resolve().parent and (output / "summary.json").exists():
        raise InputError(f"{output} holds the fit, whose results these would replace. Choose another folder.")
    with io.job(output, "sources", [stored], force=force) as run:
        model, parts, grid, unsplit = fields.load(file), None, None, None
        try:
            parts = fields.separate(model, depth)
        except InputError as error:
            if (depth, spacing, height, form) != (None, None, None, "nc"):
                raise
            unsplit = error
        if parts:
            grid = parts.grid(spacing=spacing, height=height)
            io.write_grids(run.path, grid, form)
        found = fields.euler(model, index=index)
        if unsplit:
            warnings.warn(f"No grid was written. {unsplit}", JaxinvWarning, stacklevel=1)
        log.info("Sources found: %(sources)d, of them 2-D: %(sources_2d)d", found.summary)
        io.write_csv(run.path("euler.csv"), found.table())
        run.summary.update(field=model.field_name, unit=model.unit, crs=model.crs and model.crs.name)
        run.summary.update(euler=found.summary, separation=parts and parts.summary)
        if not no_report:
            found.report(run.path("report.html"), separation=parts, grid=grid)
