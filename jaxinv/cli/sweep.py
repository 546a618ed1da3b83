"""Solve one problem on a grid of parameters, on all local devices.

Give values as a list, 1,2,5, or as FIRST:LAST:COUNT. Writes sweep.nc, sweep.csv, summary.json and report.html.

\b
Example:
jaxinv sweep survey examples/data/survey.csv -o swept --depth 200:5000:6 --damping 1e-6:1:13
"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli import _columns as columns
from jaxinv.cli import _reductions as reductions
from jaxinv.cli._options import Force, NoReport, Output, Seed, numbers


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
    datum: columns.Datum = None,
    date: columns.Date = None,
    kind: columns.Kind = None,
    time: columns.Time = None,
    reduce: reductions.Method = None,
    ground: columns.Ground = None,
    stage: reductions.Stage = None,
    latitude: reductions.Latitude = None,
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
    from jaxinv import batch, fields, io

    depths, dampings = _values(depth, "--depth"), _values(damping, "--damping")
    with io.job(output, "sweep survey", [file], force=force) as run:
        roles = {"east": east, "north": north, "up": up, "value": value, "sigma": sigma, "line": line}
        roles |= {"ground": ground, "date": date, "time": time}
        data = io.read_survey(file, **roles, crs=crs, datum=datum, kind=kind)
        data = fields.reduce(data, reduce, stage=stage, latitude=latitude)
        run.summary.update(data.summary, reduction=data.reduction, seed=seed)
        _write(run, batch.sweep_survey(data, depth=depths, damping=dampings, seed=seed), file, no_report)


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
    from jaxinv import batch, io

    axes = {"alpha": _values(alpha, "--alpha"), "noise": _values(noise, "--noise")}
    with io.job(output, "sweep linear", [matrix, data], force=force) as run:
        A, b = io.read_array(matrix).values, io.read_array(data).series()
        _write(run, batch.sweep_linear(A, b, **axes, order=order, constraint=constraint), matrix, no_report)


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
    from jaxinv import aerosol, batch, io

    axes = {"real": _values(real, "--real", even=True), "imag": _values(imag, "--imag", even=True)}
    with io.job(output, "sweep aerosol", [file], force=force) as run:
        chosen = numbers(channels, "--channels")
        spectra = io.read_spectra(file)
        spectra = aerosol.prepare(spectra, channels=chosen, subtract_molecular=subtract_molecular)
        _write(run, batch.sweep_aerosol(spectra, **axes, method=method, noise=noise), file, no_report)


def _values(text: str | None, flag: str, *, even: bool = False) -> Any:
    """The numbers of a list or a range, in rising order."""
    import numpy as np

    if text is None:
        return None
    values = np.array(numbers(text.replace(":", ","), flag))
    ranged = ":" in text
    if ranged and (values.size != 3 or "," in text or values[2] % 1 != 0 or not 2 <= values[2] <= 100_000):
        raise InputError(f"{flag} {text}: a range is FIRST:LAST:COUNT, with a count from 2 to 100,000.")
    if not np.isfinite(values).all() or not (even or (values > 0).all()):
        raise InputError(f"{flag} {text}: the values must be finite{'' if even else ' and positive'}.")
    spaced = np.linspace if even else np.geomspace
    return np.unique(spaced(values[0], values[1], int(values[2])) if ranged else values)


def _write(run: Any, result: Any, file: Path, no_report: bool) -> None:
    from jaxinv import io

    io.write_netcdf(run.path("sweep.nc"), result.to_xarray())
    io.write_csv(run.path("sweep.csv"), result.to_pandas())
    parameters = {name: result.dataset[name].values for name in result.parameters}
    run.summary.update(result.facts, parameters=parameters)
    if not no_report:
        result.report(run.path("report.html"), title=f"Sweep: {file.name}")


COMMANDS = survey, linear, aerosol
