"""jaxinv potential: the outer potential from the modulus of gravity on a closed surface."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._columns import column
from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.core.errors import InputError, log, warn


def register(app: typer.Typer) -> None:
    app.command()(potential)


def potential(
    file: Annotated[
        Path,
        typer.Argument(
            help="A table of positions and |g|, a PLY mesh that holds |g|, or an ICGEM .gfc model."
        ),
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
        typer.Option(
            metavar="NAME|A,F",
            help="Level ellipsoid as normal field. A name, such as WGS84, also sets gm and omega.",
        ),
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
    import numpy as np

    from jaxinv.io import text
    from jaxinv.io.output import job, write_csv
    from jaxinv.potential import _files as files
    from jaxinv.potential import read_gfc, recover, surface

    kind = text.suffix(file)
    if kind in (".gfc", ".ply", ".obj") and mesh is not None:
        raise InputError(f"--mesh goes with a table of gravity, not with {file}.")
    if kind != ".gfc" and epoch is not None:
        raise InputError("--epoch applies only to a .gfc model.")
    columns = {
        "x": x,
        "y": y,
        "z": z,
        "longitude": longitude,
        "latitude": latitude,
        "height": height,
        "radius": radius,
    }
    with job(output, "potential", [path for path in (file, mesh, at) if path], force=force) as run:
        model = read_gfc(file, degree=model_degree, epoch=epoch) if kind == ".gfc" else None
        normal = _normal(gm, _rate(omega, period), ellipsoid, model)
        normal["center"] = _numbers(center, "--center", "three numbers, as in 0,0,120", 3)
        reading = files.Reading(columns | {"gravity": value}, length_unit, gravity_unit, normal["ellipsoid"])
        if model is not None:
            stations = files.synthesized(model, normal["ellipsoid"] or (model.radius, 0.0), normal["omega"])
        else:
            stations = reading.mesh(file) if kind in (".ply", ".obj") else reading.table(file, mesh)
        targets = None if at is None else reading.points(at)

        ready = surface(stations.points, faces=stations.faces, solver=solver, degree=degree)
        log.info("Iterating with the %s solver", ready.solver)
        result = recover(ready, stations.gravity, **normal, method=method, max_steps=max_steps)
        table = files.results(result, stations.positions)
        table["residual_m_s2"] = stations.gravity - table["gravity_m_s2"]
        facts = {
            "stations": len(stations.gravity),
            "surface": ready.kind,
            "degree": ready.degree,
            "solver": ready.solver,
            "steps": int(result.steps),
            "newton_steps": int(result.newton_steps),
            "gm": float(result.gm),
            "largest_tilt_deg": float(result.tilt),
            "rms_misfit": float(np.sqrt(np.mean(table["residual_m_s2"] ** 2))),
        }
        if model is not None:
            bruns = np.linalg.norm(result._normal.gravity(stations.points), axis=1)
            table["height_error_m"] = (table["potential_m2_s2"] - model.potential(stations.points)) / bruns
            facts["model_degree"] = model.coefficients.shape[-1] - 1
            facts["rms_height_error_m"] = float(np.sqrt(np.mean(table["height_error_m"] ** 2)))
            log.info(
                "Height anomalies differ from the model's own by %.2g m RMS", facts["rms_height_error_m"]
            )
        write_csv(run.path("potential.csv"), table)
        if targets is not None:
            write_csv(run.path("predicted.csv"), files.results(result, targets))
        history = result.history[: result.steps + 1]
        run.summary.update(
            facts, history=history, choices={**normal, "method": method}, dropped=stations.dropped
        )
        if not no_report:
            from jaxinv.potential._report import report

            report(file.name, result, ready, facts, run.warnings).write(run.path("report.html"))


def _numbers(words: str, flag: str, form: str, count: int) -> tuple[float, ...]:
    try:
        parts = [word.partition("/") for word in words.split(",")]
        numbers = tuple(float(top) / float(bottom or 1) for top, _, bottom in parts)
    except (ValueError, ZeroDivisionError):
        numbers = ()
    if len(numbers) != count:
        raise InputError(f"{flag} takes {form}, not {words!r}.")
    return numbers


def _rate(omega: float | None, period: float | None) -> float | None:
    if period is None:
        return omega
    if omega is not None or not period > 0:
        raise InputError("--period must be a positive number of hours, and cannot be combined with --omega.")
    return 2 * math.pi / (3600 * period)


def _normal(gm: float | None, omega: float | None, ellipsoid: str | None, model: Any) -> dict[str, Any]:
    """The arguments of `recover` that fix the normal field. A model of the Earth implies WGS84."""
    from jaxinv.potential._normal import axes, named_ellipsoid

    if ellipsoid is None and model is not None and abs(model.gm / 3.986e14 - 1) < 1e-3:
        ellipsoid = "WGS84"
    shape = None
    if ellipsoid is not None and ellipsoid[:1].isalpha():
        named = named_ellipsoid(ellipsoid)
        shape = axes(named)
        gm, omega = (
            named.geocentric_grav_const if gm is None else gm,
            named.angular_velocity if omega is None else omega,
        )
    elif ellipsoid is not None:
        shape = axes(
            _numbers(
                ellipsoid, "--ellipsoid", "a name, or metres and a flattening as in 6378137,1/298.257", 2
            )
        )
    if gm is None and model is None:
        raise InputError(
            "Give --gm, G times the body's mass in m³/s² (a rough value will do), or a named --ellipsoid."
        )
    if omega is None:
        warn("The body is taken not to rotate. Pass --omega or --period; --omega 0 confirms it.")
    return {"gm": model.gm if gm is None else gm, "omega": omega or 0.0, "ellipsoid": shape}
