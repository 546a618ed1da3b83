"""jaxinv demo: the main job on a generated survey whose true field is known."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from jaxinv.cli._options import Force, NoReport, Output, Seed, log
from jaxinv.cli.fit import Control


def demo(
    output: Output,
    stations: Annotated[int, Option(min=50, help="The number of stations.")] = 6000,
    noise: Annotated[
        tuple[float, float] | None, Option(metavar="MIN MAX", help="The range of RMS misfit, in mGal.")
    ] = None,
    control: Control = False,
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
    from jaxinv import fields, io

    with io.job(output, "demo", [], force=force) as run:
        made = fields.synthetic_survey(stations, seed)
        header = ("easting_m", "northing_m", "height_m", "gravity_mgal")
        io.write_csv(run.path("survey.csv"), dict(zip(header, (*made.coordinates, made.values))))
        survey = replace(io.read_survey(run.path("survey.csv"), crs="local"), name="a generated survey")
        model = fields.fit(survey, misfit=noise, control=control)
        grid = model.grid()
        errors = made.errors(model, grid)
        run.summary.update(errors, true_noise=made.noise)
        model.write(run, grid=grid, report=not no_report, facts=errors)
        log.info(
            "RMS error against the true field: %(rms_error_at_stations).3f mGal at the stations and "
            "%(rms_error_on_grid).3f on the grid; the noise is %(true_noise)g",
            run.summary,
        )
