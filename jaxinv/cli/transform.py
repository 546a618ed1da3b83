"""jaxinv transform: derived fields from a grid, by FFT."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxinv import InputError
from jaxinv.cli._options import (
    Direction,
    EstimateMagnetization,
    Force,
    Format,
    Magnetization,
    NoReport,
    Output,
    Quantities,
    check_magnetization,
    log,
    names,
)


def transform(
    file: Annotated[
        Path,
        Argument(
            metavar="GRID", help="A grid: netCDF, GeoTIFF, Geosoft, ER Mapper, Surfer, ESRI, GXF or XYZ."
        ),
    ],
    output: Output,
    quantity: Quantities = None,
    upward: Annotated[float, Option(help="Metres by which to continue up; negative for down.")] = 0.0,
    direction: Direction = None,
    magnetization: Magnetization = None,
    estimate: EstimateMagnetization = False,
    noise: Annotated[
        float | None, Option(help="Standard error of a node, in the grid's unit; 0 for no filter.")
    ] = None,
    cutoff: Annotated[
        float | None, Option(help="Wavelength in metres that the filter halves. [default: from the spectrum]")
    ] = None,
    variable: Annotated[str | None, Option(metavar="NAME", help="The variable or band to read.")] = None,
    crs: Annotated[str | None, Option("--crs", help="The grid's CRS, as in EPSG:4326, or local.")] = None,
    date: Annotated[
        str | None, Option("--date", metavar="DATE", help="Of a magnetic survey, for the IGRF.")
    ] = None,
    form: Format = "nc",
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Continue, differentiate or reduce to the pole a level grid of gravity or magnetic data, by FFT.

    Writes grid.nc (or a file for each quantity in another format), summary.json and report.html.

    \b
    Example:
    jaxinv transform examples/data/anomaly.asc -o transformed -q rtp -q tilt --direction 55 10
    """
    wanted = names(quantity)
    check_magnetization(magnetization, estimate)
    if wanted == ["field"] and not (
        upward or noise or cutoff or date or form != "nc" or quantity or estimate
    ):
        raise InputError(
            "There is nothing to do. Pass --upward METRES, --quantity NAME, or --format to convert it."
        )

    from jaxinv import fields, io

    with io.job(output, "transform", [file], force=force) as run:
        grid = io.read_grid(file, variable=variable, crs=crs)
        log.info("Transforming %d by %d nodes", *grid.shape)
        sources = "auto" if estimate else magnetization
        magnetic: dict[str, Any] = {"direction": direction, "magnetization": sources, "date": date}
        result = fields.transform_grid(grid, wanted, upward=upward, noise=noise, cutoff=cutoff, **magnetic)
        io.write_grids(run.path, result.grid, form)
        run.summary.update(result.describe())
        if not no_report:
            result.report(run.path("report.html"), name=file.name)
