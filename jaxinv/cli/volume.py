"""jaxinv volume: density or susceptibility on a mesh."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._columns import Axes, Crs, Date, Datum, East, Kind, North, Sigma, Time, Up, Value
from jaxinv.cli._options import (
    Clearance,
    Error,
    Force,
    Inducing,
    NoReport,
    Output,
    Percent,
    SurveyFile,
    metres,
)
from jaxinv.cli._reductions import Base, MagneticMethod, read_anomaly

_GROUND = "The ground: a height, points (UBC or table) or a grid."


def _model(text: str) -> Any:
    return typer.Option(metavar="VALUE|FILE", help=f"{text}: kg/m³ or SI; or a UBC model file (g/cm³ or SI).")


def volume(
    file: SurveyFile,
    output: Output,
    mesh: Annotated[
        Path | None, typer.Option(metavar="FILE", help="UBC mesh. By default, one is designed.")
    ] = None,
    topography: Annotated[
        str | None, typer.Option("--topography", "--topo", metavar="HEIGHT|FILE", help=_GROUND)
    ] = None,
    cell: Annotated[float | None, metres("Cell width of a designed mesh.")] = None,
    depth: Annotated[float | None, metres("Depth of a designed mesh.")] = None,
    inducing: Inducing = None,
    error: Error = None,
    percent: Percent = 0.0,
    clearance: Clearance = 0.0,
    regional: Annotated[
        Literal["none", "constant", "plane"], typer.Option(help="Remove the data's mean or best plane first.")
    ] = "none",
    reference: Annotated[str | None, _model("Reference model")] = None,
    lower: Annotated[str | None, _model("Lower bound")] = None,
    upper: Annotated[str | None, _model("Upper bound")] = None,
    weighting: Annotated[
        Literal["depth", "sensitivity", "none"], typer.Option(help="What offsets the decay of the field.")
    ] = "depth",
    length: Annotated[float | None, metres("Distance over which the model is smooth.")] = None,
    compact: Annotated[
        float, typer.Option(metavar="STRENGTH", help="Gather the model into compact bodies; try 1.")
    ] = 0.0,
    misfit: Annotated[float, typer.Option(help="The χ²/N to reach.")] = 1.0,
    alpha: Annotated[
        float | None, typer.Option(help="A fixed weight of the penalty, in place of --misfit.")
    ] = None,
    operator: Annotated[
        Literal["auto", "stored", "matrix-free", "fft"], typer.Option(help="How fields are computed.")
    ] = "auto",
    max_steps: Annotated[int, typer.Option(min=1, help="Limit on the steps for bounds or --compact.")] = 2000,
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
    no_report: NoReport = False,
) -> None:
    """Invert a gravity or magnetic anomaly for density or susceptibility in 3-D.

    Writes model.nc and model.vtr (kg/m³ or SI); the UBC files mesh.msh, model.den (g/cm³) or model.sus,
    topography.topo, and observed and predicted data; residuals.csv, summary.json and report.html.

    \b
    Example:
    jaxinv volume examples/data/block-gravity.csv --topography 0 --lower 0 -o block
    """
    from jaxinv import io
    from jaxinv.volume import invert

    models = {"reference": reference, "lower": lower, "upper": upper}
    settings: dict[str, Any] = {**models, "weighting": weighting, "length": length, "compact": compact}
    settings |= {"misfit": misfit, "alpha": alpha}
    named = [
        Path(text) for text in (mesh, topography, base, *models.values()) if text and Path(text).is_file()
    ]
    with io.job(output, "volume", [file, *named], force=force) as run:
        columns = {"east": east, "north": north, "up": up, "value": value, "date": date, "time": time}
        columns |= {"sigma": sigma, "kind": kind, "crs": crs, "datum": datum, "gradients": axes}
        survey = read_anomaly(file, error, inducing, reduce, base, **columns)
        result = invert(
            survey,
            sigma=error,
            percent=percent,
            clearance=clearance,
            inducing=inducing,
            regional=regional,
            mesh=io.read_ubc_mesh(mesh) if mesh else None,
            cell=cell,
            depth=depth,
            topography=topography,
            method=operator,
            max_steps=max_steps,
            **settings,
        )
        result.save(run.path("model.nc"))
        result.write_vtk(run.path("model.vtr"))
        result.write_ubc(run.path("."))
        io.write_csv(run.path("residuals.csv"), result.residuals())
        run.summary |= result.summary | survey.summary | {"settings": settings}
        if not no_report:
            result.report(run.path("report.html"))
