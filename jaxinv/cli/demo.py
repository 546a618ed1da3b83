"""jaxinv demo: the main job on a generated survey whose true field is known."""

from typing import Annotated

import typer

from jaxinv.cli._options import Force, NoReport, Output, Seed
from jaxinv.core.errors import log


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    output: Output,
    stations: Annotated[int, typer.Option(min=50, help="The number of stations.")] = 6000,
    noise: Annotated[
        tuple[float, float] | None, typer.Option(metavar="MIN MAX", help="The range of RMS misfit, in mGal.")
    ] = None,
    control: Annotated[
        bool, typer.Option("--control", help="Check on control points of types I and II.")
    ] = False,
    seed: Seed = 0,
    no_report: NoReport = False,
    force: Force = False,
) -> None:
    """Generate a gravity survey over 14 prisms, fit it, and compare with the true field.

    Writes survey.csv and all that jaxinv fit writes.

    \b
    Example:
    jaxinv demo -o demo --stations 500
    """
    import numpy as np

    from jaxinv import fields
    from jaxinv.cli import _fitting
    from jaxinv.fields import _synthetic
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.surveys.survey import read_survey
    from jaxinv.linalg.vectors import rms

    with job(output, "demo", [], force=force) as run:
        made = _synthetic.survey(stations, seed)
        header = ("easting_m", "northing_m", "height_m", "gravity_mgal")
        write_csv(run.path("survey.csv"), dict(zip(header, (*made.coordinates, made.values))))
        survey = read_survey(run.path("survey.csv"), crs="local")
        model = fields.fit(survey.coordinates, survey.values, kind="gravity", misfit=noise, control=control)
        grid = model.grid()
        known = np.isfinite(grid["field"].values)
        east, north = (axis[known] for axis in np.meshgrid(grid.easting.values, grid.northing.values))
        errors = {
            "rms_error_at_stations": rms(model.predict(made.coordinates) - made.truth(made.coordinates)),
            "rms_error_on_grid": rms(
                grid["field"].values[known] - made.truth((east, north, grid.attrs["height"]))
            ),
        }
        run.summary.update(
            survey.summary(), kind="gravity", field="gravity", true_noise=_synthetic.NOISE, **errors
        )
        _fitting.write(run, "a generated survey", survey, model, grid, report=not no_report)
        log.info(
            "RMS error against the true field: %.3f mGal at the stations and %.3f on the grid; the noise is %g",
            *errors.values(),
            _synthetic.NOISE,
        )
