"""jaxinv potential: the outer potential from the modulus of gravity on a closed surface."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._columns import column
from jaxinv.cli._options import Force, NoReport, Output, log


def potential(
    file: Annotated[
        Path,
        typer.Argument(help="A table of positions and |g|, a PLY mesh with |g|, or an ICGEM .gfc model."),
    ],
    output: Output,
    mesh: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="OBJ or PLY mesh; the table has a row for each vertex or face."),
    ] = None,
    gm: Annotated[float | None, typer.Option(help="G times the mass, roughly, in m³/s².")] = None,
    omega: Annotated[float | None, typer.Option(help="Rate of rotation about z, in rad/s.")] = None,
    period: Annotated[float | None, typer.Option(metavar="HOURS", help="Instead of --omega.")] = None,
    ellipsoid: Annotated[
        str | None,
        typer.Option(metavar="NAME|A,F", help="Level ellipsoid. A name, as WGS84, also sets gm and omega."),
    ] = None,
    center: Annotated[
        str, typer.Option(metavar="X,Y,Z", help="Centre of the normal field, in metres.")
    ] = "0,0,0",
    at: Annotated[Path | None, typer.Option(metavar="POINTS", help="Also evaluate at these points.")] = None,
    length_unit: Annotated[
        str, typer.Option(metavar="UNIT", help="Of lengths, where a file states none.")
    ] = "m",
    gravity_unit: Annotated[
        str, typer.Option(metavar="UNIT", help="Of |g|, where the file states none.")
    ] = "m/s2",
    value: Annotated[
        str | None, column("--value", "The modulus of gravity, by name or by number from 1.")
    ] = None,
    x: Annotated[str | None, column("--x", "Cartesian x, centred on the body.")] = None,
    y: Annotated[str | None, column("--y", "Cartesian y.")] = None,
    z: Annotated[str | None, column("--z", "Cartesian z, along the axis of rotation.")] = None,
    longitude: Annotated[str | None, column("--longitude", "Instead of x, y and z.")] = None,
    latitude: Annotated[
        str | None, column("--latitude", "Geodetic with a height, geocentric with a radius.")
    ] = None,
    height: Annotated[str | None, column("--height", "Above the ellipsoid.")] = None,
    radius: Annotated[str | None, column("--radius", "Distance from the origin.")] = None,
    model_degree: Annotated[
        int, typer.Option(min=2, max=330, help="Read a .gfc model up to this degree.")
    ] = 120,
    epoch: Annotated[
        float | None, typer.Option(metavar="YEAR", help="For a time-variable .gfc model.")
    ] = None,
    degree: Annotated[int | None, typer.Option(help="Highest harmonic degree of the solution.")] = None,
    method: Annotated[Literal["auto", "neumann", "newton"], typer.Option(help="The iteration.")] = "auto",
    solver: Annotated[
        Literal["auto", "direct", "splitting", "krylov"], typer.Option(help="The linear solver.")
    ] = "auto",
    max_steps: Annotated[int, typer.Option(min=1, help="Limit on the steps.")] = 100,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Recover the potential from the modulus of gravity on a closed surface.

    Writes potential.csv (at the stations), predicted.csv (with --at), summary.json and report.html. From a
    .gfc model it first synthesizes |g| on the ellipsoid, and then compares the result with the model.

    \b
    Example:
    jaxinv potential examples/data/asteroid.csv --mesh examples/data/asteroid.obj --gm 1100 --period 6 -o out
    """
    from jaxinv import io, potential

    synthetic = re.search(r"(?i)\.gfc(\.(gz|xz|bz2|zip))?$", file.name)
    if synthetic and mesh is not None:
        raise InputError(f"--mesh goes with a table of gravity, not with {file}.")
    if epoch is not None and not synthetic:
        raise InputError("--epoch applies only to a .gfc model.")
    shape: Any = ellipsoid
    if ellipsoid is not None and not ellipsoid[:1].isalpha():
        shape = _numbers(ellipsoid, "--ellipsoid", "a name, or metres and a flattening: 6378137,1/298.257", 2)
    normal: Any = {"gm": gm, "omega": omega, "period": period, "ellipsoid": shape}
    normal["center"] = _numbers(center, "--center", "three numbers, as in 0,0,120", 3)
    reading: Any = {"value": value, "x": x, "y": y, "z": z, "longitude": longitude, "latitude": latitude}
    reading |= {"height": height, "radius": radius, "length_unit": length_unit, "gravity_unit": gravity_unit}
    with io.job(output, "potential", [path for path in (file, mesh, at) if path], force=force) as run:
        if synthetic:
            try:  # read_gfc takes no units, so this call is here only to check their spelling
                io.reading(units={"length": length_unit, "gravity": gravity_unit})
            except InputError:
                raise InputError(f"{length_unit!r} or {gravity_unit!r} is not a known unit.") from None
            body = io.read_gfc(file, degree=model_degree, epoch=epoch)
        else:
            body = io.read_stations(file, mesh=mesh, ellipsoid=shape, **reading)
        if at is not None:
            targets = io.read_stations(at, ellipsoid=shape or body.ellipsoid, positions_only=True, **reading)
        result = potential.recover(
            body, **normal, method=method, solver=solver, degree=degree, max_steps=max_steps
        )
        io.write_csv(run.path("potential.csv"), result.table())
        if at is not None:
            io.write_csv(run.path("predicted.csv"), result.table(targets.points))
        run.summary.update(result.summary)
        run.summary["choices"]["method"] = method
        if synthetic:
            error = run.summary["rms_height_error_m"]
            log.info("Height anomalies differ from the model's own by %.2g m RMS", error)
        if not no_report:
            result.report(run.path("report.html"))


def _numbers(words: str, flag: str, form: str, count: int) -> tuple[float, ...]:
    try:
        parts = [word.partition("/") for word in words.split(",")]
        numbers = tuple(float(top) / float(bottom or 1) for top, _, bottom in parts)
    except (ValueError, ZeroDivisionError):
        numbers = ()
    if len(numbers) != count:
        raise InputError(f"{flag} takes {form}, not {words!r}.")
    return numbers
