"""Layered media from waveforms, with an unknown source.

Example:

jaxinv layered invert examples/data/records.csv -o layers
"""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from jaxinv import SolveError, Status
from jaxinv.cli._options import Force, NoReport, Output, Seed, numbers

_WAVENUMBERS = "Horizontal wavenumbers in radians per unit length, such as 0,0.03."


def forward(
    model: Annotated[Path, Argument(help="A table with a row for each layer: velocity, thickness, a.")],
    output: Output,
    source_depth: Annotated[float, Option(help="Depth of the source, inside the first layer.")],
    wavenumbers: Annotated[str, Option(metavar="K,K,...", help=_WAVENUMBERS)],
    dt: Annotated[float, Option(help="Sampling interval.")] = 0.002,
    samples: Annotated[int, Option(min=2, max=1_000_000, help="Length of the records.")] = 1024,
    ricker: Annotated[float, Option(metavar="HZ", help="Peak frequency of the source.")] = 25.0,
    wavelet: Annotated[Path | None, Option(help="A table of the source's times and amplitudes.")] = None,
    noise: Annotated[float, Option(min=0, help="Noise to add, as a fraction of each record's RMS.")] = 0,
    seed: Seed = 0,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Compute the surface records of a layered medium, with all multiples.

    Writes records.csv, wavelet.csv, summary.json and report.html.

    \b
    Example:
    jaxinv layered forward examples/data/layers.csv --source-depth 30 --wavenumbers 0,0.04 -o records
    """
    from jaxinv import impedance, io, layered

    chosen: Any = numbers(wavenumbers, "--wavenumbers")
    with io.job(output, "layered forward", [model, *filter(None, [wavelet])], force=force) as run:
        layers = io.read_layers(model)
        source: Any = io.read_wavelet(wavelet, dt, causal=True) if wavelet else impedance.ricker(ricker, dt)
        made = layered.seismogram(
            layers, source_depth, source, chosen, dt=dt, samples=samples, noise=noise, seed=seed
        )
        run.summary.update(layers=made.velocity.size, source_depth=source_depth, wavenumbers=chosen, dt=dt)
        run.summary.update(samples=samples, noise=made.noise, seed=seed)
        _write(run, made, no_report)


def invert(
    file: Annotated[Path, Argument(help="Records or a shot gather: a table, a .npy array or SEG-Y.")],
    output: Output,
    wavenumbers: Annotated[
        str | None, Option(metavar="K,K,...", help=_WAVENUMBERS + " [default: the file's, or chosen]")
    ] = None,
    dt: Annotated[float | None, Option(help="Sampling interval, if the file does not state it.")] = None,
    offsets: Annotated[
        str | None, Option(metavar="FIRST,STEP", help="The file is a gather with these offsets.")
    ] = None,
    source: Annotated[Literal["point", "line"], Option(help="The source of a gather.")] = "point",
    layers: Annotated[
        int | None, Option(help="Number of layers, with the half-space. [default: from the data]")
    ] = None,
    noise: Annotated[
        str | None, Option(metavar="STD,...", help="Noise of the records. [default: measured]")
    ] = None,
    effort: Annotated[float, Option(help="Scales how long the search may go on.")] = 1.0,
    keep_failed: Annotated[bool, Option("--keep-failed", help="Write a failed fit too.")] = False,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Find the layers, the source depth and the wavelet, with no starting model.

    Writes layers.csv, wavelet.csv, records.csv, predicted.csv, summary.json and report.html.

    \b
    Example:
    jaxinv layered invert examples/data/records.csv -o layers
    """
    from jaxinv import io, layered

    with io.job(output, "layered invert", [file], force=force) as run:
        found = layered.invert(
            io.read_waveforms(file, dt, offsets=numbers(offsets, "--offsets")),
            wavenumbers=numbers(wavenumbers, "--wavenumbers"),
            layers=layers, noise=numbers(noise, "--noise"), effort=effort, strict=not keep_failed, source=source,
        )  # fmt: skip
        run.summary.update(found.summary)
        _write(run, found, no_report)
    if found.status != Status.OK:
        raise SolveError(f"The fit failed. What is in {output} is for inspection only.")


def _write(run: Any, result: Any, no_report: bool) -> None:
    from jaxinv import io

    for name, table in result.tables().items():
        io.write_csv(run.path(f"{name}.csv"), table)
    if not no_report:
        result.report(run.path("report.html"))


COMMANDS = forward, invert
