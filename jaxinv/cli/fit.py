"""jaxinv fit: a survey in; a model, a grid and a report out."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from jaxinv import InputError
from jaxinv.cli import _columns as columns
from jaxinv.cli import _options as options
from jaxinv.cli import _reductions as reductions
from jaxinv.cli._options import log
from jaxinv.cli._process import FOR_REPORT, importing

_FOR_FILES = ("xarray", "netCDF4")

Control = Annotated[bool, Option("--control", help="Check on control points of types I and II.")]


def fit(
    file: Annotated[Path, Argument(metavar="SURVEY", help="A table of stations, or UBC observations.")],
    output: options.Output,
    east: columns.East = None,
    north: columns.North = None,
    up: columns.Up = None,
    value: columns.Value = None,
    sigma: columns.Sigma = None,
    line: columns.Line = None,
    crs: columns.Crs = None,
    datum: columns.Datum = None,
    kind: columns.Kind = None,
    stations: columns.Stations = None,
    date: columns.Date = None,
    time: columns.Time = None,
    reduce: reductions.Method = None,
    density: reductions.Density = 2670.0,
    terrain: reductions.Terrain = None,
    on_ground: reductions.OnGround = False,
    ground: columns.Ground = None,
    stage: reductions.Stage = None,
    latitude: reductions.Latitude = None,
    drift: reductions.Drift = None,
    base: reductions.Base = None,
    axes: columns.Axes = None,
    no_gradients: Annotated[bool, Option("--no-gradients", help="Ignore columns such as g_zz.")] = False,
    direction: options.Direction = None,
    magnetization: options.Magnetization = None,
    estimate: options.EstimateMagnetization = False,
    noise: Annotated[
        tuple[float, float] | None,
        Option(metavar="MIN MAX", help="Average the trial solutions whose RMS misfit is in this range."),
    ] = None,
    noise_std: Annotated[float | None, Option(help="Fix the noise that adds to --sigma.")] = None,
    depths: Annotated[
        str | None, Option(metavar="M,M,...", help="Fix the planes' depths below the lowest station.")
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="S,D,...", help="Fix each plane's simple and double layer.")
    ] = None,
    regularizer: Annotated[
        Literal["lavrentiev", "cholesky"], Option(help="How the matrix is regularized.")
    ] = "lavrentiev",
    control: Control = False,
    average: Annotated[
        float | None, Option(metavar="METRES", help="Length of averages along lines; 0 for none.")
    ] = None,
    solver: Annotated[
        Literal["auto", "dense", "fast"], Option(help="auto is dense up to 8,192 points.")
    ] = "auto",
    precision: Annotated[
        Literal["double", "mixed"], Option(help="mixed works in float32 and refines to float64.")
    ] = "double",
    keep_suspects: Annotated[
        bool, Option("--keep-suspects", help="Fit blunders too, in place of setting them aside.")
    ] = False,
    strike: Annotated[
        Literal["auto", "off"],
        Option(help="auto follows the strike between lines, where that predicts better."),
    ] = "auto",
    quantity: options.Quantities = None,
    spacing: Annotated[
        float | None, Option(help="Of the grid, in metres. [default: half the stations']")
    ] = None,
    height: Annotated[
        float | None, Option(help="Of the grid, in metres. [default: the highest station's]")
    ] = None,
    drape: Annotated[
        str | None,
        Option(metavar="survey|GRID", help="Grid on the stations' own surface, or on these elevations."),
    ] = None,
    clearance: Annotated[
        float | None, Option(help="Of the grid above --drape, in metres. [default: 0]")
    ] = None,
    max_distance: Annotated[
        float | None, Option(help="Blank the cells farther than this from a station.")
    ] = None,
    form: options.Format = "nc",
    no_grid: Annotated[bool, Option("--no-grid", help="Do not write grid.nc.")] = False,
    no_errors: Annotated[
        bool, Option("--no-errors", help="Leave the standard errors out of grid.nc.")
    ] = False,
    no_residuals: Annotated[
        bool, Option("--no-residuals", help="Do not predict each reading: no residuals.csv, and no misfits.")
    ] = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
) -> None:
    """Fit a gravity or magnetic survey, and grid it with standard errors.

    Writes model.nc, grid.nc, residuals.csv, summary.json and report.html, and lines.csv for line data.

    \b
    Example:
    jaxinv fit examples/data/survey.csv -o fitted
    """
    options.check_magnetization(magnetization, estimate)
    if no_grid and quantity:
        raise InputError("--quantity names what to grid, so it cannot go with --no-grid.")

    if no_grid and (drape or clearance is not None):
        raise InputError("--drape and --clearance place the grid, so they cannot go with --no-grid.")

    if no_grid and form != "nc":
        raise InputError("--format is that of the grid, so it cannot go with --no-grid.")

    if no_gradients and axes:
        raise InputError("--axes names the axes of gradients, so it cannot go with --no-gradients.")

    if ground and (reduce != "bouguer" or terrain):
        raise InputError(
            "--ground is the top of the slab, so it goes with --reduce bouguer and no --terrain."
        )

    from jaxinv import fields, io

    elevations = Path(drape) if drape and drape != "survey" else None
    with io.job(
        output, "fit", [file, *filter(None, [terrain, elevations, stations, base])], force=force
    ) as run:
        roles = {"east": east, "north": north, "up": up, "value": value, "sigma": sigma, "line": line}
        roles |= {"gradients": "none" if no_gradients else axes, "ground": ground, "date": date, "time": time}
        survey = io.read_survey(file, **roles, crs=crs, datum=datum, kind=kind, stations=stations)
        if survey.kind is None and direction:
            survey = replace(survey, kind="magnetic", unit="nT")
        log.info("Read %s stations from %s", f"{survey.values.size:,}", file.name)
        for cause, count in survey.dropped.items():
            log.info("Dropped %d rows: %s", count, cause)
        gravity: dict[str, Any] = {
            "density": density,
            "terrain": terrain,
            "on_ground": on_ground,
            "stage": stage,
        }
        survey = fields.reduce(survey, reduce, **gravity, latitude=latitude, drift=drift, base=base)
        # From gradients alone the field is known only up to a constant, and g_zz is the usual map.
        wanted = options.names(quantity or (["field", "g_zz"] if survey.component else None))
        magnetic: dict[str, Any] = {"direction": direction, "magnetization": magnetization}
        layout: dict[str, Any] = {"spacing": spacing, "max_distance": max_distance, "height": height}
        layout |= {"drape": drape, "clearance": clearance}
        # Until it is estimated, a vertical magnetization stands in: it calls for no damping of its own.
        checked: dict[str, Any] = magnetic | ({"magnetization": (90, 0)} if estimate else {})
        fields.check_grid(survey, wanted, **layout, **checked)
        if estimate:
            try:
                fields.check_grid(survey, "rtp", **checked)
            except InputError as error:
                raise InputError(f"--estimate-magnetization is for data that can give rtp. {error}") from None
        with importing(*_FOR_FILES, *(() if no_report else FOR_REPORT)):
            model = fields.fit(
                survey,
                depths=options.numbers(depths, "--depths"),
                weights=options.numbers(weights, "--weights"),
                noise=noise_std,
                misfit=noise,
                regularizer=regularizer,
                control=control,
                average=average,
                solver=solver,
                precision=precision,
                keep_suspects=keep_suspects,
                strike=strike,
                **magnetic,
            )
        if estimate:
            model = model.with_magnetization("auto")
        grid = not no_grid and {"quantities": wanted, **layout, "errors": not no_errors}
        model.write(run, grid=grid, residuals=not no_residuals, report=not no_report, format=form)
