"""Gravity and magnetic fields of simple bodies, and fits of bodies to data.

\b
Example:
jaxinv bodies fit examples/data/block-gravity.csv --shape sphere --fix density=500 -o sphere
"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._columns import Axes, Crs, Date, Datum, East, Kind, North, Sigma, Time, Up, Value
from jaxinv.cli._options import (
    Clearance,
    Error,
    Force,
    Inducing,
    NoReport,
    Output,
    Percent,
    Seed,
    SurveyFile,
    metres,
)
from jaxinv.cli._reductions import Base, MagneticMethod, read_anomaly

_FIELDS = (
    "potential, g_e, g_n, g_z, g_ee, g_nn, g_zz, g_en, g_ez, g_nz, b_e, b_n, b_u or total. "
    "May be repeated. By default g_z, and total if there is a main field."
)
_SHAPES = (
    "point, dipole, sphere, prism, rod, vertical_rod, vertical_cylinder, infinite_rod, horizontal_cylinder, "
    "strip, half_plane, thin_sheet, thick_sheet"
)


def forward(
    file: Annotated[Path, typer.Argument(help="A table of bodies: shape, geometry and properties.")],
    at: Annotated[Path, typer.Option(metavar="POINTS", help="A table of points, or a UBC observation file.")],
    output: Output,
    field: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_FIELDS)] = None,
    shape: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"If the table names none: {_SHAPES}.")
    ] = None,
    inducing: Inducing = None,
    east: East = None,
    north: North = None,
    up: Up = None,
    crs: Crs = None,
    datum: Datum = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Compute the fields of a table of bodies at given points.

    Writes predicted.csv (the points' table with a column for each field), summary.json and report.html.

    \b
    Example:
    jaxinv bodies forward examples/data/bodies.csv --at examples/data/block-gravity.csv -o fields
    """
    from jaxinv import bodies, io

    with io.job(output, "bodies forward", [file, at], force=force) as run:
        table = io.read_bodies(file, shape)
        points = io.read_points(at, target=None, east=east, north=north, up=up, crs=crs, datum=datum)
        names = [word for text in field or () for word in text.split(",")]
        result = bodies.forward(table, points, field=names, inducing=inducing)
        io.write_csv(run.path("predicted.csv"), points.joined(**result.fields))
        run.summary |= result.summary | {"dropped_rows": points.dropped, "frame": points.frame.summary}
        if not no_report:
            result.report(run.path("report.html"))


def fit(
    file: SurveyFile,
    output: Output,
    shape: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{_SHAPES}; or interface. May be repeated. By default prism."),
    ] = None,
    count: Annotated[int, typer.Option(min=1, max=20, help="Bodies of each --shape.")] = 1,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A known value: density=500, or 2.top=-80 for body 2 alone."),
    ] = None,
    guess: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table of bodies to start from, in place of --shape."),
    ] = None,
    inducing: Inducing = None,
    remanent: Annotated[
        bool, typer.Option("--remanent", help="Fit the magnetization vector, not a susceptibility.")
    ] = False,
    regional: Annotated[
        Literal["none", "constant", "plane"], typer.Option(help="A field to fit along with the bodies.")
    ] = "constant",
    starts: Annotated[int, typer.Option(min=1, max=1000, help="Starts in each round of the search.")] = 16,
    contrast: Annotated[
        float | None, typer.Option(help="Interface: the density under it less that above, in kg/m³.")
    ] = None,
    level: Annotated[float | None, metres("Interface: its height where there is no anomaly.")] = None,
    ceiling: Annotated[float | None, metres("Interface: its greatest height.")] = None,
    cell: Annotated[float | None, metres("Interface: the width of its cells.")] = None,
    error: Error = None,
    percent: Percent = 0.0,
    clearance: Clearance = 0.0,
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
    seed: Seed = 0,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Fit a few bodies, or the relief of a density interface, to an anomaly, with error bars.

    Writes bodies.csv (which bodies forward reads) or interface.csv; residuals.csv, summary.json and report.html.

    \b
    Example:
    jaxinv bodies fit examples/data/block-gravity.csv --shape sphere --fix density=500 -o sphere
    """
    from jaxinv import bodies, io

    shapes = [word.strip().replace("-", "_") for text in shape or () for word in text.split(",")]
    relief: dict[str, Any] = {"contrast": contrast, "level": level, "ceiling": ceiling, "cell": cell}
    interface = "interface" in shapes
    if interface and None in (contrast, level):
        raise InputError("--shape interface needs --contrast and --level.")
    if interface and (len(shapes) * count > 1 or fix or guess or remanent or inducing):
        raise InputError("--shape interface goes with no other body, no --fix and no magnetic data.")
    if not interface and any(given is not None for given in relief.values()):
        raise InputError("--contrast, --level, --ceiling and --cell go with --shape interface. See --fix.")
    if guess and (len(shapes) > 1 or count > 1):
        raise InputError("--guess gives the bodies, so it goes with neither --count nor several shapes.")
    with io.job(output, "bodies fit", [file, *filter(None, [guess, base])], force=force) as run:
        columns = {"east": east, "north": north, "up": up, "value": value, "date": date, "time": time}
        columns |= {"sigma": sigma, "kind": kind, "crs": crs, "datum": datum, "gradients": axes}
        survey = read_anomaly(file, error, inducing, reduce, base, **columns)
        data: dict[str, Any] = {"sigma": error, "percent": percent, "clearance": clearance}
        result: bodies.Fit | bodies.Interface
        if interface:
            result = bodies.fit_interface(survey, **data, **relief)
            names = ("easting", "northing", "upward", "error")
            io.write_csv(run.path("interface.csv"), {name: getattr(result, name).ravel() for name in names})
            if len(result.upward) > 1:
                grid = result.to_xarray()[["upward", "error"]]
                io.write_grid(run.path("interface.nc"), grid, crs=survey.crs)
        else:
            if guess:
                data["guess"] = io.read_bodies(guess, *shapes)
            else:
                data["shapes"] = [name for name in shapes or ["prism"] for _ in range(count)]
            data |= {"inducing": inducing, "remanent": remanent, "fixed": dict(map(_setting, fix or ()))}
            result = bodies.fit(survey, **data, regional=regional, starts=starts, seed=seed)
            io.write_csv(run.path("bodies.csv"), result.table())
        io.write_csv(run.path("residuals.csv"), result.residuals())
        run.summary |= result.summary | survey.summary | (relief if interface else {"seed": seed})
        if not no_report:
            result.report(run.path("report.html"))


def _setting(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        return name.strip(), float(number)
    except ValueError:
        raise InputError(f"--fix {text}: write NAME=VALUE, or BODY.NAME=VALUE for one body.") from None


COMMANDS = forward, fit
