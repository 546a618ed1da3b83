"""jaxinv predict: a fitted model at new points."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv.cli import _columns as columns
from jaxinv.cli._options import QUANTITY_NAMES, Direction, Force, Magnetization, OutputFile
from jaxinv.core.errors import InputError, log, warn


def register(app: typer.Typer) -> None:
    app.command()(predict)


def predict(
    file: Annotated[Path, typer.Argument(metavar="MODEL", help="The model.nc that jaxinv fit wrote.")],
    at: Annotated[Path, typer.Option("--at", metavar="POINTS", help="A table of points.")],
    output: OutputFile,
    quantity: Annotated[str, typer.Option("--quantity", "-q", metavar="NAME", help=QUANTITY_NAMES)] = "field",
    with_noise: Annotated[
        bool, typer.Option("--with-noise", help="Let std be that of a new measurement, not of the field.")
    ] = False,
    east: columns.East = None,
    north: columns.North = None,
    up: columns.Up = None,
    crs: columns.Crs = None,
    direction: Direction = None,
    magnetization: Magnetization = None,
    force: Force = False,
) -> None:
    """Predict a field, or a quantity derived from it, at any points above the model's planes.

    Writes the table of points with two more columns, predicted and std.

    \b
    Example:
    jaxinv predict examples/data/model.nc --at examples/data/points.csv -o predicted.csv
    """
    import numpy as np

    from jaxinv.cli._fitting import directions
    from jaxinv.fields._files import read_model
    from jaxinv.fields._quantities import unit
    from jaxinv.io.output import single_file, write_csv
    from jaxinv.io.surveys.survey import read_points

    if output.resolve() == file.resolve():
        raise InputError(f"The output {output} would replace the model. Choose another name.")
    with single_file(output, force=force) as path:
        model, system, convergence, field = read_model(file)
        if model._about.columns:
            raise InputError(f"{file} holds several columns of values; predict them from Python.")
        points = read_points(at, target=system, east=east, north=north, up=up, crs=crs)
        if (low := np.flatnonzero(points.coordinates[2] <= model.lowest)).size:
            raise InputError(
                f"{at.name}, row {points.rows[low[0]]}: the height {points.coordinates[2][low[0]]:g} m is at or "
                f"below the model's highest plane, {model.lowest:.6g} m, where the field is undefined. "
                f"{low.size} of {points.rows.size} points are."
            )
        for cause, count in points.dropped.items():
            warn(f"{count} rows were left blank: {cause}.")
        magnetic: dict[str, Any] = {
            "direction": directions(direction, convergence),
            "magnetization": directions(magnetization, convergence),
        }
        predicted = model.predict(points.coordinates, quantity, **magnetic)
        std = model.standard_error(points.coordinates, quantity, noise=with_noise, **magnetic)
        if np.isnan(std).all():
            warn(f"{quantity} is known only up to a constant, so std is blank.")
        what = field if quantity == "field" else f"{quantity} of the {field}"
        log.info(
            "Predicted the %s (%s) at %d points", what, unit(quantity, model._about.kind), predicted.size
        )
        write_csv(path, points.joined(predicted=predicted, std=std))
