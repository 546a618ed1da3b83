"""jaxinv predict: a fitted model at new points."""

from pathlib import Path
from typing import Annotated

import typer

from jaxinv import InputError
from jaxinv.cli import _columns as columns
from jaxinv.cli._options import (
    QUANTITY_NAMES,
    Direction,
    EstimateMagnetization,
    Force,
    Magnetization,
    OutputFile,
    check_magnetization,
)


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
    datum: columns.Datum = None,
    direction: Direction = None,
    magnetization: Magnetization = None,
    estimate: EstimateMagnetization = False,
    force: Force = False,
) -> None:
    """Predict a field, or a quantity derived from it, at any points above the model's planes.

    Writes the table of points with two more columns, predicted and std.

    \b
    Example:
    jaxinv predict examples/data/model.nc --at examples/data/points.csv -o predicted.csv
    """
    check_magnetization(magnetization, estimate)
    if estimate and quantity not in ("rtp", "pseudo_gravity"):
        raise InputError(
            f"--estimate-magnetization goes with -q rtp or -q pseudo_gravity, not with {quantity}."
        )

    from jaxinv import fields, io

    if output.resolve() == file.resolve():
        raise InputError(f"The output {output} would replace the model. Choose another name.")
    with io.single_file(output, force=force) as path:
        model = fields.load(file)
        points = io.read_points(at, target=model.frame, east=east, north=north, up=up, crs=crs, datum=datum)
        if estimate:
            model = model.with_magnetization("auto", direction=direction)
        magnetic = {"direction": direction, "magnetization": magnetization}
        io.write_csv(path, model.predict_table(points, quantity, noise=with_noise, **magnetic))
