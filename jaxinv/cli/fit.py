"""jaxinv fit: a survey in; a model, a grid and a report out."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli import _columns as columns
from jaxinv.cli._options import Direction, Force, Magnetization, NoReport, Output, Quantities, names, numbers
from jaxinv.core.errors import InputError, log


def register(app: typer.Typer) -> None:
    app.command()(fit)


def fit(
    file: Annotated[Path, typer.Argument(metavar="SURVEY", help="A table of stations, or UBC observations.")],
    output: Output,
    east: columns.East = None,
    north: columns.North = None,
    up: columns.Up = None,
    value: columns.Value = None,
    sigma: columns.Sigma = None,
    line: columns.Line = None,
    crs: columns.Crs = None,
    kind: columns.Kind = None,
    reduce: Annotated[
        Literal["none", "disturbance", "bouguer"] | None,
        typer.Option(help="The gravity to fit. [default: disturbance if the values are absolute]"),
    ] = None,
    density: Annotated[float, typer.Option(help="Of the Bouguer reduction, in kg/m³.")] = 2670.0,
    terrain: Annotated[
        Path | None, typer.Option(metavar="GRID", help="Elevations: subtract their attraction, not a slab's.")
    ] = None,
    no_gradients: Annotated[
        bool, typer.Option("--no-gradients", help="Ignore columns such as g_zz.")
    ] = False,
    direction: Direction = None,
    magnetization: Magnetization = None,
    noise: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="MIN MAX", help="Average the trial solutions whose RMS misfit is in this range."
        ),
    ] = None,
    noise_std: Annotated[float | None, typer.Option(help="Fix the noise that adds to --sigma.")] = None,
    depths: Annotated[
        str | None, typer.Option(metavar="M,M,...", help="Fix the planes' depths below the lowest station.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="S,D,...", help="Fix each plane's simple and double layer.")
    ] = None,
    regularizer: Annotated[
        Literal["lavrentiev", "cholesky"], typer.Option(help="How the matrix is regularized.")
    ] = "lavrentiev",
    control: Annotated[
        bool, typer.Option("--control", help="Check on control points of types I and II.")
    ] = False,
    average: Annotated[
        float | None, typer.Option(metavar="METRES", help="Length of averages along lines; 0 for none.")
    ] = None,
    solver: Annotated[
        Literal["auto", "dense", "fast"], typer.Option(help="auto is dense up to 8,192 points.")
    ] = "auto",
    precision: Annotated[
        Literal["double", "mixed"], typer.Option(help="mixed works in float32 and refines to float64.")
    ] = "double",
    quantity: Quantities = None,
    spacing: Annotated[
        float | None, typer.Option(help="Of the grid, in metres. [default: half the stations']")
    ] = None,
    height: Annotated[
        float | None, typer.Option(help="Of the grid, in metres. [default: the highest station's]")
    ] = None,
    max_distance: Annotated[
        float | None, typer.Option(help="Blank the cells farther than this from a station.")
    ] = None,
    no_grid: Annotated[bool, typer.Option("--no-grid", help="Do not write grid.nc.")] = False,
    no_report: NoReport = False,
    force: Force = False,
) -> None:
    """Fit a gravity or magnetic survey, and grid it with standard errors.

    Writes model.nc, grid.nc, residuals.csv, summary.json and report.html, and lines.csv for line data.

    \b
    Example:
    jaxinv fit examples/data/survey.csv -o fitted
    """
    import dataclasses

    import numpy as np

    from jaxinv import fields
    from jaxinv.cli import _fitting
    from jaxinv.fields import _grid
    from jaxinv.io.output import job
    from jaxinv.io.surveys.survey import read_survey

    with job(output, "fit", [file, *filter(None, [terrain])], force=force) as run:
        roles = {"east": east, "north": north, "up": up, "value": value, "sigma": sigma, "line": line}
        survey = read_survey(file, **roles, crs=crs, kind=kind and kind.value)
        if no_gradients:
            survey = dataclasses.replace(survey, gradients={})
        log.info("Read %s stations from %s", f"{survey.values.size:,}", file.name)
        values, reduction, field, notes = _fitting.reduce(survey, reduce, density, terrain)
        for note in notes + [f"Dropped {count} rows: {cause}" for cause, count in survey.dropped.items()]:
            log.info("%s", note)
        run.summary.update(survey.summary(), kind=survey.kind, field=field, reduction=reduction)
        run.summary["notes"] += notes
        gradients = survey.gradients
        if survey.component:
            values, gradients = np.full(values.size, np.nan), {survey.component: values, **gradients}
        header = survey.field and (survey.field.inclination, survey.field.declination)
        magnetic: dict[str, Any] = {
            "direction": _fitting.directions(direction or header, survey.convergence),
            "magnetization": _fitting.directions(magnetization, survey.convergence),
        }
        wanted, sort = names(quantity), "gravity" if reduction != "none" else survey.kind
        if no_grid and quantity:
            raise InputError("--quantity names what to grid, so it cannot go with --no-grid.")
        _grid.check(wanted, sort, spacing=spacing, max_distance=max_distance, **magnetic)
        model = fields.fit(
            survey.coordinates,
            values,
            sigma=survey.sigma,
            lines=False if line == "none" else survey.lines,
            gradients=gradients,
            kind=sort,
            depths=numbers(depths, "--depths"),
            weights=numbers(weights, "--weights"),
            noise=noise_std,
            misfit=noise,
            regularizer=regularizer,
            control=control,
            average=average,
            solver=solver,
            precision=precision,
            **magnetic,
        )
        grid = (
            None if no_grid else model.grid(wanted, spacing=spacing, height=height, max_distance=max_distance)
        )
        _fitting.write(run, file.name, survey, model, grid, report=not no_report)
