"""jaxinv aerosol: size distributions from a file of optical depths."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.status import Status


def register(app: typer.Typer) -> None:
    app.command()(aerosol)


def aerosol(
    file: Annotated[Path, typer.Argument(help="An AERONET Version 3 file, or a table of optical depths.")],
    output: Output,
    method: Annotated[Literal["both", "smooth", "lognormal"], typer.Option(help="The retrieval.")] = "both",
    index: Annotated[
        str | None, typer.Option(metavar="N+Ki", help="Refractive index. [default: 1.48+0.01i]")
    ] = None,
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
        typer.Option(
            metavar="HPA", help="The file holds totals: subtract scattering by air at this pressure."
        ),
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
    import numpy as np

    from jaxinv.aerosol import _files as files
    from jaxinv.aerosol import retrieve
    from jaxinv.aerosol._retrieve import DEFAULT_INDEX, METHODS
    from jaxinv.io.output import job

    m = DEFAULT_INDEX if index is None else parse_index(index)
    if noise is not None and not 0 < noise < np.inf:
        raise InputError(f"--noise must be positive, not {noise:g}.")
    with job(output, "aerosol", [file], force=force) as run:
        spectra = load(file, channels, subtract_molecular)
        log.info("Retrieving %d spectra of up to %d channels", *spectra.optical_depth.shape)
        options: dict[str, Any] = {
            "index_std": index_std,
            "split": split,
            "smoothing": smoothing,
            "bins": bins,
        }
        errors = spectra.noise if noise is None else noise
        results = {
            name: retrieve(
                spectra.wavelength, spectra.optical_depth, method=name, noise=errors, index=m, **options
            )
            for name in (METHODS if method == "both" else (method,))
        }
        for name, result in results.items():
            for code in np.unique(result.status[result.status != Status.OK]):
                rows, status = spectra.rows[result.status == code], Status(code)
                which = "" if status == Status.TOO_FEW_DATA else f" in the {name} retrieval"
                warn(
                    f"{rows.size} spectra have the status {status.name}{which} "
                    f"(first: row {rows[0]}): {status.advice}."
                )
        choices = {
            "refractive_index": f"{m.real:g}+{abs(m.imag):g}i",
            "noise": noise or ("default" if errors is None else "from the file"),
            **options,
            **({} if subtract_molecular is None else {"molecular_subtracted_at_hpa": subtract_molecular}),
        }
        dataset = files.to_dataset(spectra, results, choices)
        files.write(dataset, run.path)
        run.summary.update(files.summarize(dataset), choices=choices, dropped=spectra.dropped)
        if not no_report:
            from jaxinv.aerosol._report import report

            report(dataset, file.name, run.warnings).write(run.path("report.html"))


def parse_index(text: str) -> complex:
    try:
        return complex(text.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise InputError(f"--index must be a complex number such as 1.5+0.01i, not {text!r}.") from None


def load(file: Path, channels: str | None = None, pressure: float | None = None) -> Any:
    """The aerosol's own optical depths in the chosen channels."""
    import numpy as np

    from jaxinv.aerosol import molecular_optical_depth
    from jaxinv.aerosol._spectrum import LEAST_CHANNELS
    from jaxinv.io.aeronet import read_spectra

    spectra = read_spectra(file)
    if channels is not None:
        nanometres, kept = 1000 * spectra.channels, set()
        for word in channels.split(","):
            try:
                distance = np.abs(nanometres - float(word))
            except ValueError:
                distance = np.array([np.nan])
            if not distance.min() <= 0.5:
                listed = ",".join(f"{value:g}" for value in nanometres)
                raise InputError(
                    f"--channels: {file} has no values at {word!r} nm. Its channels are {listed}."
                )
            kept.add(int(distance.argmin()))
        spectra = spectra.select(sorted(kept))
    if (most := np.isfinite(spectra.optical_depth).sum(1).max()) < LEAST_CHANNELS:
        raise InputError(
            f"{file}: a retrieval needs {LEAST_CHANNELS} channels, and no spectrum has more than {most}."
        )
    if pressure is None:
        if spectra.total:
            raise InputError(
                f"{file} holds total optical depths. Pass --subtract-molecular with the pressure in hPa."
            )
        return spectra
    depth = spectra.optical_depth - molecular_optical_depth(spectra.wavelength, pressure=pressure)
    if count := int((depth < -0.03).any(1).sum()):
        warn(f"{count} spectra are negative once the air is subtracted. Does {file} hold totals?")
    return dataclasses.replace(spectra, optical_depth=depth, total=False)
