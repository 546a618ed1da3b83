"""jaxinv aerosol: size distributions from a file of optical depths."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._options import Force, NoReport, Output, numbers


def aerosol(
    file: Annotated[Path, typer.Argument(help="An AERONET Version 3 file, or a table of optical depths.")],
    output: Output,
    method: Annotated[Literal["both", "smooth", "lognormal"], typer.Option(help="The retrieval.")] = "both",
    index: Annotated[str, typer.Option(metavar="N+Ki", help="Refractive index.")] = "1.48+0.01i",
    index_std: Annotated[float, typer.Option(help="Uncertainty of its real part.")] = 0.08,
    noise: Annotated[
        float | None,
        typer.Option(help="Standard error of an optical depth. [default: the file's, or 0.01 and 2 %]"),
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="NM,NM,...", help="Use only these channels, such as 440,675,870.")
    ] = None,
    subtract_molecular: Annotated[
        float | None,
        typer.Option(metavar="HPA", help="For totals: subtract scattering by air at this pressure."),
    ] = None,
    split: Annotated[float, typer.Option(help="Radius between the fine and coarse parts, in µm.")] = 0.6,
    smoothing: Annotated[float, typer.Option(help="Weight of the smooth method's penalty.")] = 1.0,
    bins: Annotated[int, typer.Option(help="Number of radii from 0.05 to 15 µm.")] = 43,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Retrieve aerosol size distributions from spectral optical depth.

    Writes aerosol.nc, aerosol.csv (a row for each spectrum), distributions.csv, summary.json and report.html.

    \b
    Example:
    jaxinv aerosol examples/data/photometer.csv -o aerosol
    """
    from jaxinv import aerosol, io

    try:
        m = complex(index.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise InputError(f"--index must be a complex number such as 1.5+0.01i, not {index!r}.") from None
    options: dict[str, Any] = {"index_std": index_std, "split": split, "smoothing": smoothing, "bins": bins}
    kept = numbers(channels, "--channels")
    with io.job(output, "aerosol", [file], force=force) as run:
        spectra = aerosol.prepare(io.read_spectra(file), channels=kept, subtract_molecular=subtract_molecular)
        result = aerosol.retrieve(spectra, method=method, noise=noise, index=m, **options)
        result.save(run.path("aerosol.nc"))
        for name, table in result.tables().items():
            io.write_csv(run.path(f"{name}.csv"), table)
        run.summary.update(result.summary)
        if not no_report:
            result.report(run.path("report.html"))
