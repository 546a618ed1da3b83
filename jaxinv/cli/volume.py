"""jaxinv volume: density or susceptibility on a mesh."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._anomaly import Clearance, Error, Inducing, Percent, SurveyFile, read_anomaly
from jaxinv.cli._columns import Crs, East, Kind, North, Sigma, Up, Value
from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.core.errors import InputError, warn


def register(app: typer.Typer) -> None:
    app.command()(volume)


def _model(text: str) -> Any:
    return typer.Option(metavar="VALUE|FILE", help=f"{text}: kg/m³ or SI; or a UBC model file (g/cm³ or SI).")


def volume(
    file: SurveyFile,
    output: Output,
    mesh: Annotated[
        Path | None, typer.Option(metavar="FILE", help="UBC mesh. By default, one is designed.")
    ] = None,
    topography: Annotated[
        str | None,
        typer.Option(
            "--topography",
            "--topo",
            metavar="HEIGHT|FILE",
            help="The ground: a height, points (UBC or table) or a grid.",
        ),
    ] = None,
    cell: Annotated[
        float | None, typer.Option(metavar="METRES", help="Cell width of a designed mesh.")
    ] = None,
    depth: Annotated[float | None, typer.Option(metavar="METRES", help="Depth of a designed mesh.")] = None,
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
    length: Annotated[
        float | None, typer.Option(metavar="METRES", help="Distance over which the model is smooth.")
    ] = None,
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
    kind: Kind = None,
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
    import numpy as np

    from jaxinv.io.meshes.ubc import read_mesh
    from jaxinv.io.output import job, write_csv
    from jaxinv.volume import _files as files
    from jaxinv.volume import design_mesh, invert

    if mesh and (cell or depth):
        raise InputError("--cell and --depth design a mesh, so they cannot go with --mesh.")
    named = [
        Path(text) for text in (topography, reference, lower, upper) if text and files.number(text) is None
    ]
    with job(output, "volume", [file, *filter(None, [mesh]), *named], force=force) as run:
        columns = {
            "east": east,
            "north": north,
            "up": up,
            "value": value,
            "sigma": sigma,
            "crs": crs,
            "kind": kind,
        }
        data = read_anomaly(file, columns, inducing, error, percent, clearance, need_errors=True)
        magnetic, points = data.inducing is not None, np.array(data.coordinates)
        ground = None if topography is None else files.read_topography(topography, data.survey.crs)
        if mesh:
            cells = read_mesh(mesh)
        else:
            if ground is None and clearance:
                ground = data.survey.coordinates
            elif ground is None and magnetic:
                warn(
                    "The ground is taken to pass through the stations. For airborne data, pass --topography."
                )
            cells = design_mesh(points, topography=ground, cell=cell, depth=depth)
        trend = np.vstack([np.ones(points.shape[1]), points[:2] - points[:2].mean(axis=1, keepdims=True)])
        trend = trend[: {"none": 0, "constant": 1, "plane": 3}[regional]].T
        terms = np.linalg.lstsq(trend, data.survey.values)[0]
        observed = data.survey.values - trend @ terms
        given = {"reference": reference, "lower": lower, "upper": upper}
        prior = {
            name: files.read_property(text, name, cells, magnetic) for name, text in given.items() if text
        }
        choices = {
            "weighting": weighting,
            "length": length,
            "compact": compact,
            "misfit": misfit,
            "alpha": alpha,
        }
        options: dict[str, Any] = prior | choices | {"method": operator, "max_steps": max_steps}
        result = invert(
            points,
            observed,
            sigma=data.sigma,
            field=data.field,
            inducing=data.inducing,
            mesh=cells,
            topography=ground,
            **options,
        )

        files.write_model(run.path, result, magnetic, data.survey.crs)
        files.write_data(run.path, points, observed, result.predicted, data.sigma, data.field, data.inducing)
        residuals = data.residuals(observed, result.predicted)
        write_csv(run.path("residuals.csv"), residuals)
        inside = result.model[result.active]
        run.summary |= data.summary(residuals["residual"]) | {
            "property": "susceptibility (SI)" if magnetic else "density contrast (kg/m³)",
            "chi_squared": result.misfit,
            "alpha": result.alpha,
            "operator": result.method,
            "mesh": dict(zip(("upward", "northing", "easting"), cells.shape)),
            "active_cells": inside.size,
            "range": [inside.min(), inside.max()],
            "mass": None if magnetic else result.total,
            "regional": dict(zip(("level", "slope_e", "slope_n"), terms)),
            "settings": given | choices,
        }
        if not no_report:
            from jaxinv.volume._report import report

            report(file.name, result, residuals, run.summary, run.warnings).write(run.path("report.html"))
