"""jaxinv volume: density or susceptibility on a mesh."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._anomalies import input_file, read_for_volume
from jaxinv.cli._columns import Axes, Crs, Date, Datum, East, Kind, North, Sigma, Time, Up, Value
from jaxinv.cli._options import (
    Clearance,
    Error,
    Force,
    Inducing,
    NoReport,
    Output,
    Percent,
    metres,
)
from jaxinv.cli._process import FOR_REPORT, importing
from jaxinv.cli._reductions import Base, MagneticMethod
from jaxinv.cli._volumes import (
    Cell,
    Depth,
    MaxSteps,
    MeshFile,
    Misfit,
    NoErrors,
    Operator,
    Topography,
    Vector,
)


def _model(text: str) -> Any:
    return typer.Option(
        metavar="VALUE|FILE", help=f"{text}, as a contrast: kg/m³ or SI; or a UBC model file (g/cm³ or SI)."
    )


def volume(
    file: Annotated[
        Path, typer.Argument(help="The anomaly: a table, a UBC observation file, a grid, or a fit.")
    ],
    output: Output,
    mesh: MeshFile = None,
    topography: Topography = None,
    cell: Cell = None,
    depth: Depth = None,
    inducing: Inducing = None,
    error: Error = None,
    percent: Percent = 0.0,
    clearance: Clearance = 0.0,
    regional: Annotated[
        Literal["auto", "none", "constant", "plane"],
        typer.Option(help="auto fits a level with the model. constant and plane are removed first."),
    ] = "auto",
    vector: Vector = False,
    reference: Annotated[str | None, _model("Reference model")] = None,
    lower: Annotated[str | None, _model("Lower bound")] = None,
    upper: Annotated[str | None, _model("Upper bound")] = None,
    weighting: Annotated[
        Literal["depth", "sensitivity", "none"], typer.Option(help="What offsets the decay of the field.")
    ] = "depth",
    length: Annotated[float | None, metres("Distance over which the model is smooth.")] = None,
    compact: Annotated[
        float | None,
        typer.Option(
            metavar="STRENGTH",
            help="Gather into bodies; try 1. [default: 0; vector 3]",
        ),
    ] = None,
    misfit: Misfit = 1.0,
    alpha: Annotated[
        float | None, typer.Option(help="A fixed weight of the penalty, in place of --misfit.")
    ] = None,
    operator: Operator = "auto",
    max_steps: MaxSteps = 2000,
    east: East = None,
    north: North = None,
    up: Up = None,
    value: Value = None,
    sigma: Sigma = None,
    crs: Crs = None,
    datum: Datum = None,
    kind: Kind = None,
    date: Date = None,
    time: Time = None,
    reduce: MagneticMethod = None,
    base: Base = None,
    axes: Axes = None,
    force: Force = False,
    no_errors: NoErrors = False,
    no_report: NoReport = False,
) -> None:
    """Invert a gravity or magnetic anomaly for density or susceptibility in 3-D.

    Writes model.nc and model.vtr (kg/m³ or SI, with error bars); the UBC files mesh.msh, model.den (g/cm³) or
    model.sus, topography.topo, and observed and predicted data; residuals.csv, summary.json and report.html.

    \b
    Example:
    jaxinv volume examples/data/block-gravity.csv --topography 0 --lower 0 -o block
    """
    from jaxinv import io
    from jaxinv.volume import invert

    compact = compact if vector else compact or 0.0
    models = {"reference": reference, "lower": lower, "upper": upper}
    settings: dict[str, Any] = {**models, "weighting": weighting, "length": length, "compact": compact}
    settings |= {"misfit": misfit, "alpha": alpha}
    named = [
        Path(text) for text in (mesh, topography, base, *models.values()) if text and Path(text).is_file()
    ]
    with io.job(output, "volume", [input_file(file), *named], force=force) as run:
        columns: dict[str, Any] = {
            "east": east,
            "north": north,
            "up": up,
            "value": value,
            "date": date,
            "time": time,
        }
        columns |= {"sigma": sigma, "kind": kind, "crs": crs, "datum": datum, "gradients": axes}
        place: dict[str, Any] = {
            "mesh": io.read_ubc_mesh(mesh) if mesh else None,
            "cell": cell,
            "depth": depth,
        }
        place |= {"topography": topography, "clearance": clearance}
        source = read_for_volume(file, error, inducing, reduce, base, operator=operator, **place, **columns)
        with importing(*(() if no_report else FOR_REPORT)):
            result = invert(
                source.data,
                sigma=error,
                percent=percent,
                inducing=inducing,
                regional=regional,
                vector=vector,
                errors=not no_errors,
                **place,
                method=operator,
                max_steps=max_steps,
                **settings,
            )
        result.save(run.path("model.nc"))
        result.write_vtk(run.path("model.vtr"))
        result.write_ubc(run.path("."))
        io.write_csv(run.path("residuals.csv"), result.residuals())
        run.summary |= result.summary | source.summary | {"settings": settings}
        if not no_report:
            result.report(run.path("report.html"))
