"""jaxinv sweep: one problem solved on a grid of parameters."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli import _columns as columns
from jaxinv.cli._options import Force, NoReport, Output, Seed, numbers
from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.status import Status

_HELP = """Solve one problem on a grid of parameters, on all local devices.

Give values as a list, 1,2,5, or as FIRST:LAST:COUNT. Writes sweep.nc, sweep.csv, summary.json and report.html.

\b
Example:
jaxinv sweep survey examples/data/survey.csv -o swept --depth 200:5000:6 --damping 1e-6:1:13
"""


def register(app: typer.Typer) -> None:
    group = typer.Typer(help=_HELP, no_args_is_help=True, rich_markup_mode=None)
    for command in (survey, linear, aerosol):
        group.command()(command)
    app.add_typer(group, name="sweep")


def _option(text: str) -> Any:
    return typer.Option(metavar="VALUES", help=text)


def survey(
    file: Annotated[Path, typer.Argument(metavar="SURVEY", help="A table of stations, or UBC observations.")],
    output: Output,
    depth: Annotated[
        str | None, _option("Metres below the lowest station. [default: 8, from the stations' spacing]")
    ] = None,
    damping: Annotated[str, _option("Variance of the noise over that of the signal.")] = "1e-6:1:32",
    east: columns.East = None,
    north: columns.North = None,
    up: columns.Up = None,
    value: columns.Value = None,
    sigma: columns.Sigma = None,
    line: columns.Line = None,
    crs: columns.Crs = None,
    kind: columns.Kind = None,
    reduce: Annotated[
        Literal["none", "disturbance", "bouguer"] | None, typer.Option(help="The gravity to fit, as in fit.")
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Sweep the depth and damping of one layer, scored on a withheld fifth of the stations or lines.

    Give values as a list, 1,2,5, or as FIRST:LAST:COUNT, evenly spaced in the logarithm.

    \b
    Example:
    jaxinv sweep survey examples/data/survey.csv -o swept --depth 200:5000:6 --damping 1e-6:1:13
    """
    import numpy as np

    from jaxinv.batch import _studies
    from jaxinv.cli import _fitting
    from jaxinv.fields._reduce import BOUGUER_DENSITY
    from jaxinv.fields.validation import withhold
    from jaxinv.io.output import job
    from jaxinv.io.surveys.survey import read_survey

    dampings = _values(damping, "--damping")
    with job(output, "sweep survey", [file], force=force) as run:
        roles = {"east": east, "north": north, "up": up, "value": value, "sigma": sigma, "line": line}
        data = read_survey(file, **roles, crs=crs, kind=kind and kind.value)
        if data.component:
            raise InputError(f"{file} holds the gradient {data.component}. The sweep needs the field itself.")
        values, reduction, field, _ = _fitting.reduce(data, reduce, BOUGUER_DENSITY, None)
        held = withhold(values.size, data.lines, seed)
        spacing = max(np.ptp(axis) for axis in data.coordinates[:2]) / values.size**0.5
        if not spacing > 0:
            raise InputError(f"{file}: all the stations are in one place.")
        depths = spacing * np.geomspace(0.1, 10, 8) if depth is None else _values(depth, "--depth")
        log.info("Sweeping %d depths by %d dampings on %d stations", depths.size, dampings.size, values.size)
        result = _studies.survey(data.coordinates, values, held, depths, dampings, data.sigma)
        result["depth"].attrs["units"] = "m"
        for name in ("withheld_rms", "fitted_rms") if data.unit else ():
            result[name].attrs["units"] = data.unit
        _check(result)
        best = result.isel(result["withheld_rms"].argmin(...))
        for name, tried in (("depth", depths), ("damping", dampings)):
            if tried.size > 1 and best[name] in (tried.min(), tried.max()):
                warn(f"The best {name} is at an end of its range. Widen --{name}.")
        facts = {"field": field, "stations": values.size, "withheld": int(held.sum())}
        facts |= {f"best_{name}": float(best[name]) for name in ("depth", "damping", "withheld_rms")}
        run.summary.update(data.summary(), reduction=reduction, seed=seed)
        _write(run, result, ["depth", "damping"], file, facts, not no_report)


def linear(
    matrix: Annotated[Path, typer.Argument(help="The matrix A, as for jaxinv solve.")],
    data: Annotated[Path, typer.Argument(help="The data, one value for each row of A.")],
    output: Output,
    alpha: Annotated[str | None, _option("The regularization parameter.")] = None,
    noise: Annotated[str | None, _option("The norm of the data's error. Alone, it chooses α.")] = None,
    order: Annotated[int, typer.Option(help="Derivatives in the penalty: 0, 1 or 2.")] = 0,
    constraint: Annotated[str | None, typer.Option(help="Such as nonnegative or decreasing.")] = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Sweep α or the noise level of a Tikhonov solution of A x = data.

    Give values as a list, 1,2,5, or as FIRST:LAST:COUNT, evenly spaced in the logarithm.

    \b
    Example:
    jaxinv sweep linear examples/data/matrix.txt examples/data/readings.txt -o swept --alpha 1e-8:1:25
    """
    from jaxinv.batch import _studies
    from jaxinv.io.output import job
    from jaxinv.io.tables.arrays import read_array

    axes = {name: _values(text, f"--{name}") for name, text in (("alpha", alpha), ("noise", noise)) if text}
    if not axes:
        raise InputError("Pass --alpha, --noise or both, with the values to sweep.")
    with job(output, "sweep linear", [matrix, data], force=force) as run:
        A, b = read_array(matrix).values, read_array(data).series()
        if A.ndim != 2 or b.shape != A.shape[:1]:
            raise InputError(
                f"The sweep needs a matrix and one value for each of its rows. {matrix} has the shape "
                f"{A.shape} and {data} has {b.shape}."
            )
        result = _studies.linear(A, b, axes, order=order, constraint=constraint)
        _check(result)
        facts = {"data": A.shape[0], "unknowns": A.shape[1], "order": order, "constraint": constraint}
        _write(run, result, list(axes), matrix, facts, not no_report)


def aerosol(
    file: Annotated[Path, typer.Argument(help="Optical depths, as for jaxinv aerosol.")],
    output: Output,
    real: Annotated[str, _option("The real part of the refractive index.")] = "1.33:1.6:7",
    imag: Annotated[str, _option("Its imaginary part.")] = "0.001,0.01,0.03",
    method: Annotated[Literal["lognormal", "smooth"], typer.Option(help="The retrieval.")] = "lognormal",
    noise: Annotated[float | None, typer.Option(help="Standard error of an optical depth.")] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="NM,NM,...", help="Use only these channels.")
    ] = None,
    subtract_molecular: Annotated[
        float | None, typer.Option(metavar="HPA", help="The file holds totals, at this pressure.")
    ] = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Sweep the refractive index of an aerosol retrieval, and give medians over the spectra.

    Give values as a list, 1.4,1.5, or as FIRST:LAST:COUNT, evenly spaced.

    \b
    Example:
    jaxinv sweep aerosol examples/data/photometer.csv -o swept --real 1.35:1.6:4 --imag 0.01
    """
    import numpy as np

    from jaxinv.batch import _studies
    from jaxinv.cli.aerosol import load
    from jaxinv.io.output import job

    axes = {"real": _values(real, "--real", even=True), "imag": _values(imag, "--imag", even=True)}
    if not 1.01 <= axes["real"].min() <= axes["real"].max() <= 10:
        raise InputError("--real must lie between 1.01 and 10.")
    with job(output, "sweep aerosol", [file], force=force) as run:
        spectra = load(file, channels, subtract_molecular)
        log.info(
            "Sweeping %d indices on %d spectra", axes["real"].size * axes["imag"].size, len(spectra.rows)
        )
        # One set of wavelengths for the whole archive: instruments differ by far less than the indices do.
        wavelength = np.median(spectra.wavelength, axis=0)
        errors = spectra.noise if noise is None else noise
        result = _studies.aerosol(wavelength, spectra.optical_depth, errors, axes, method)
        _write(run, result, list(axes), file, {"spectra": len(spectra.rows), "method": method}, not no_report)


def _values(text: str, flag: str, *, even: bool = False) -> Any:
    import numpy as np

    values = np.array(numbers(text.replace(":", ","), flag))
    ranged = ":" in text
    if ranged and (values.size != 3 or "," in text or values[2] % 1 != 0 or not 2 <= values[2] <= 100_000):
        raise InputError(f"{flag} {text}: a range is FIRST:LAST:COUNT, with a count from 2 to 100,000.")
    if not np.isfinite(values).all() or not (even or (values > 0).all()):
        raise InputError(f"{flag} {text}: the values must be finite{'' if even else ' and positive'}.")
    spaced = np.linspace if even else np.geomspace
    return np.unique(spaced(values[0], values[1], int(values[2])) if ranged else values)


def _check(result: Any) -> None:
    status = result["status"].values
    if failed := status[status != Status.OK].tolist():
        message = f"{len(failed)} of {status.size} points failed: {Status(failed[0]).advice}."
        if len(failed) == status.size:
            raise SolveError(message)
        warn(message)


def _write(run: Any, result: Any, parameters: list[str], file: Path, facts: dict, report: bool) -> None:
    from jaxinv.io.netcdf import write_netcdf
    from jaxinv.io.output import write_csv

    write_netcdf(run.path("sweep.nc"), result.assign_attrs(format_version=1))
    scalars = [name for name, array in result.data_vars.items() if array.ndim == len(parameters)]
    table = result[scalars].to_dataframe(parameters).reset_index()
    if "status" in table:
        table["status"] = [Status(code).name for code in table["status"]]
    write_csv(run.path("sweep.csv"), table)
    run.summary.update(facts, parameters={name: result[name].values for name in parameters})
    if report:
        from jaxinv.batch import _sweep_report

        titled = {key.replace("_", " ").capitalize(): value for key, value in facts.items()}
        page = _sweep_report.report(result, parameters, f"Sweep: {file.name}", titled, run.warnings)
        page.write(run.path("report.html"))
