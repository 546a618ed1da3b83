"""jaxinv transform: derived fields from a grid, by FFT."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._options import Direction, Force, Magnetization, NoReport, Output, Quantities, names
from jaxinv.core.errors import InputError, log


def register(app: typer.Typer) -> None:
    app.command()(transform)


def transform(
    file: Annotated[
        Path, typer.Argument(metavar="GRID", help="A netCDF, GeoTIFF, Surfer or ESRI ASCII grid.")
    ],
    output: Output,
    quantity: Quantities = None,
    upward: Annotated[float, typer.Option(help="Metres by which to continue up; negative for down.")] = 0.0,
    direction: Direction = None,
    magnetization: Magnetization = None,
    noise: Annotated[
        float | None, typer.Option(help="Standard error of a node, in the grid's unit; 0 for no filter.")
    ] = None,
    cutoff: Annotated[
        float | None,
        typer.Option(help="Wavelength in metres that the filter halves. [default: from the spectrum]"),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable or band to read.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option("--crs", help="The grid's CRS, as in EPSG:4326, or local.")
    ] = None,
    form: Annotated[
        Literal["nc", "tif", "grd", "asc"], typer.Option("--format", help="Of the output.")
    ] = "nc",
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Continue, differentiate or reduce to the pole a level grid of gravity or magnetic data, by FFT.

    Writes grid.nc (or a file for each quantity in another format), summary.json and report.html.

    \b
    Example:
    jaxinv transform examples/data/anomaly.asc -o transformed -q rtp -q tilt --direction 55 10
    """
    wanted = tuple(names(quantity))
    if wanted == ("field",) and not (upward or noise or cutoff):
        raise InputError("There is nothing to do. Pass --upward METRES or --quantity NAME.")

    from jaxinv.fields._transform import transform_labelled
    from jaxinv.io.grids.grid import read_grid, write_grid
    from jaxinv.io.output import job

    with job(output, "transform", [file], force=force) as run:
        grid, factor = _in_usual_unit(read_grid(file, variable=variable, crs=crs))
        log.info("Transforming %d by %d nodes", *grid.shape)
        result, derived = transform_labelled(
            grid, wanted, upward, direction, magnetization, noise and noise * factor, cutoff
        )
        if form == "nc":
            write_grid(run.path("grid.nc"), result)
        else:
            for name in wanted:
                write_grid(run.path(f"{name}.{form}"), result[name])
        run.summary.update(
            shape=grid.shape,
            blank_nodes=int(grid.isnull().sum()),
            units=grid.attrs.get("units"),
            direction=derived.directions[0],
            magnetization=derived.directions[1],
            quantities={
                name: {**array.attrs, "min": float(array.min()), "max": float(array.max())}
                for name, array in result.data_vars.items()
            },
        )
        if not no_report:
            from jaxinv.fields._transform_report import report

            report(grid, result, derived, file.name, run.warnings).write(run.path("report.html"))


def _in_usual_unit(grid: Any) -> tuple[Any, float]:
    """The grid in mGal or nT if it states another unit of gravity or magnetics, and the factor."""
    from jaxinv.io.geo import units

    stated = units.unit(grid.attrs.get("units", ""))
    if stated is None or stated.dimension not in ("gravity", "magnetic"):
        return grid, 1.0
    usual = "mGal" if stated.dimension == "gravity" else "nT"
    return grid.copy(data=grid.values * stated.factor).assign_attrs(units=usual), stated.factor
