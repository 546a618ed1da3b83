"""jaxinv bodies forward | fit: the fields of simple bodies, and bodies from their fields."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._anomaly import (
    Anomaly,
    Clearance,
    Error,
    Inducing,
    Percent,
    SurveyFile,
    main_field,
    read_anomaly,
)
from jaxinv.cli._columns import Crs, East, Kind, North, Sigma, Up, Value
from jaxinv.cli._options import Force, NoReport, Output, Seed
from jaxinv.core.errors import InputError

_SHAPES = (
    "point, dipole, sphere, prism, rod, vertical_rod, vertical_cylinder, infinite_rod, horizontal_cylinder, "
    "strip, half_plane, thin_sheet, thick_sheet"
)


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    group.command()(forward)
    group.command()(fit)
    text = (
        "Gravity and magnetic fields of simple bodies, and fits of bodies to data.\n\n\b\nExample:\n"
        "jaxinv bodies fit examples/data/block-gravity.csv --shape sphere --fix density=500 -o sphere"
    )
    app.add_typer(group, name="bodies", help=text)


def forward(
    file: Annotated[Path, typer.Argument(help="A table of bodies: shape, geometry and properties.")],
    at: Annotated[Path, typer.Option(metavar="POINTS", help="A table of points, or a UBC observation file.")],
    output: Output,
    field: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="potential, g_e, g_n, g_z, g_ee, g_nn, g_zz, g_en, g_ez, g_nz, b_e, b_n, b_u or total. "
            "May be repeated. By default g_z, and total if there is a main field.",
        ),
    ] = None,
    shape: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"If the table names none: {_SHAPES}.")
    ] = None,
    inducing: Inducing = None,
    east: East = None,
    north: North = None,
    up: Up = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Compute the fields of a table of bodies at given points.

    Writes predicted.csv (the points' table with a column for each field), summary.json and report.html.

    \b
    Example:
    jaxinv bodies forward examples/data/bodies.csv --at examples/data/block-gravity.csv -o fields
    """
    from jaxinv.bodies import gravity, magnetic
    from jaxinv.bodies._files import PROPERTIES, read_bodies
    from jaxinv.bodies._shapes import SHAPES
    from jaxinv.bodies._terms import MAGNETIC, UNITS
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.surveys.observations import read_stations
    from jaxinv.io.surveys.survey import read_points

    with job(output, "bodies forward", [file, at], force=force) as run:
        table = read_bodies(file, shape)
        points = read_points(at, target=None, east=east, north=north, up=up)
        magnetized = bool(table.columns.keys() & PROPERTIES[1:])
        if inducing is None and magnetized and (stated := read_stations(at)[1]):
            inducing = stated.intensity, stated.inclination, stated.declination
        inducing = inducing and main_field(inducing, 0.0)
        dense = "density" in table.columns or not magnetized
        names = [word for text in field or () for word in text.split(",")]
        names = names or ["g_z"] * dense + ["total"] * bool(magnetized and (inducing or not dense))
        if unknown := [name for name in names if name not in UNITS]:
            raise InputError(f"There is no --field {unknown[0]!r}. Choose from: {', '.join(UNITS)}.")
        if "total" in names and inducing is None:
            raise InputError(
                "The total-field anomaly needs the main field. Give it as --inducing NT INC DEC."
            )
        fields: dict[str, Any] = dict.fromkeys(names, 0.0)
        for kind in dict.fromkeys(table.shapes):
            members, rows = table.geometry(SHAPES[kind])
            for name in fields:
                if name in MAGNETIC:
                    vectors, direction = table.magnetization(inducing)[:, members], inducing and inducing[1:]
                    fields[name] += magnetic(
                        points.coordinates, kind, rows, vectors, field=name, direction=direction
                    )
                else:
                    fields[name] += gravity(
                        points.coordinates, kind, rows, table.density()[members], field=name
                    )
        write_csv(run.path("predicted.csv"), points.joined(**fields))
        run.summary |= {
            "bodies": len(table.shapes),
            "points": len(points.rows),
            "units": {name: UNITS[name] for name in fields},
            "inducing": inducing,
            "dropped_rows": points.dropped,
        }
        if not no_report:
            from jaxinv.bodies._report import forward_report

            page = forward_report(
                file.name, points.coordinates, fields, table.shapes, table.rows(), run.warnings
            )
            page.write(run.path("report.html"))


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
    level: Annotated[
        float | None, typer.Option(metavar="METRES", help="Interface: its height where there is no anomaly.")
    ] = None,
    ceiling: Annotated[
        float | None, typer.Option(metavar="METRES", help="Interface: its greatest height.")
    ] = None,
    cell: Annotated[
        float | None, typer.Option(metavar="METRES", help="Interface: the width of its cells.")
    ] = None,
    error: Error = None,
    percent: Percent = 0.0,
    clearance: Clearance = 0.0,
    east: East = None,
    north: North = None,
    up: Up = None,
    value: Value = None,
    sigma: Sigma = None,
    crs: Crs = None,
    kind: Kind = None,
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
    from jaxinv import bodies
    from jaxinv.bodies._files import read_bodies, write_bodies
    from jaxinv.core.status import Status
    from jaxinv.io.output import job, write_csv

    shapes = [word.strip().replace("-", "_") for text in shape or () for word in text.split(",")]
    relief = {"contrast": contrast, "level": level, "ceiling": ceiling, "cell": cell}
    interface = "interface" in shapes
    if interface and (len(shapes) * count > 1 or fix or guess or remanent or None in (contrast, level)):
        raise InputError(
            "--shape interface needs --contrast and --level, and goes with no other body or --fix."
        )
    if not interface and any(given is not None for given in relief.values()):
        raise InputError("--contrast, --level, --ceiling and --cell go with --shape interface. See --fix.")
    if guess and (len(shapes) > 1 or count > 1):
        raise InputError("--guess gives the bodies, so it goes with neither --count nor several shapes.")
    with job(output, "bodies fit", [file, *filter(None, [guess])], force=force) as run:
        columns = {
            "east": east,
            "north": north,
            "up": up,
            "value": value,
            "sigma": sigma,
            "crs": crs,
            "kind": kind,
        }
        data = read_anomaly(file, columns, inducing, error, percent, clearance, need_errors=interface)
        if interface:
            _interface(run, file, data, relief, no_report)
            return
        table = read_bodies(guess, *shapes) if guess else None
        shapes = table.shapes if table else [name for name in shapes or ["prism"] for _ in range(count)]
        result = bodies.fit(
            data.coordinates,
            data.survey.values,
            shapes,
            sigma=data.sigma,
            field=data.field,
            inducing=data.inducing,
            remanent=remanent,
            fixed=_fixed(fix or [], shapes),
            guess=table.rows() if table else None,
            regional=regional,
            starts=starts,
            seed=seed,
        )
        residuals = data.residuals(data.survey.values, result.predicted)
        write_csv(run.path("residuals.csv"), residuals)
        write_bodies(run.path("bodies.csv"), result)
        found = zip(result.shapes, result.bodies, result.errors)
        run.summary |= data.summary(residuals["residual"]) | {
            "chi_squared": None if data.sigma is None else result.misfit,
            "status": Status(int(result.status)).name,
            "bodies": [{"shape": name, **body, "errors": errors} for name, body, errors in found],
            "regional": result.regional | {"errors": result.regional_errors},
            "seed": seed,
        }
        if not no_report:
            from jaxinv.bodies._report import fit_report

            fit_report(file.name, result, residuals, run.summary, run.warnings).write(run.path("report.html"))


def _fixed(settings: list[str], shapes: list[str]) -> list[dict[str, float]]:
    from jaxinv.bodies._shapes import shape_called

    rows: list[dict[str, float]] = [{} for _ in shapes]
    for setting in sorted(
        settings, key=lambda text: text[:1].isdigit()
    ):  # one body's value has the last word
        key, _, number = setting.partition("=")
        body, _, name = key.strip().rpartition(".")
        try:
            value, chosen = float(number), [range(1, len(shapes) + 1).index(int(body))] if body else []
        except ValueError:
            raise InputError(
                f"--fix {setting}: write NAME=VALUE, or BODY.NAME=VALUE for a body from 1 to {len(shapes)}."
            ) from None
        having = [at for at, shape in enumerate(shapes) if name in shape_called(shape).columns]
        for at in chosen or having or range(len(shapes)):
            rows[at][name] = value
    return rows


def _interface(run: Any, file: Path, data: Anomaly, relief: dict[str, Any], no_report: bool) -> None:
    import xarray as xr

    from jaxinv.bodies import fit_interface
    from jaxinv.io.grids.grid import write_grid
    from jaxinv.io.output import write_csv

    if data.field != "g_z":
        raise InputError(
            f"A density interface is fitted to gravity in mGal, but {file} is in {data.survey.unit}."
        )
    result = fit_interface(data.coordinates, data.survey.values, sigma=data.sigma, **relief)
    residuals = data.residuals(data.survey.values, result.predicted)
    write_csv(run.path("residuals.csv"), residuals)
    names = ("easting", "northing", "upward", "error")
    write_csv(run.path("interface.csv"), {name: getattr(result, name).ravel() for name in names})
    if len(result.upward) > 1:
        layers = {name: (names[1::-1], getattr(result, name), {"units": "m"}) for name in names[2:]}
        grid = xr.Dataset(layers, {"easting": result.easting[0], "northing": result.northing[:, 0]})
        write_grid(run.path("interface.nc"), grid, crs=data.survey.crs)
    run.summary |= data.summary(residuals["residual"]) | relief
    run.summary |= {
        "chi_squared": result.misfit,
        "alpha": result.alpha,
        "range": [result.upward.min(), result.upward.max()],
    }
    if not no_report:
        from jaxinv.bodies._report import interface_report

        interface_report(file.name, result, residuals, run.summary, run.warnings).write(
            run.path("report.html")
        )
