"""jaxinv impedance: a synthetic trace from a well log, or impedance from stacked traces."""

from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer

from jaxinv.cli._options import Force, NoReport, Output, Seed


def register(app: typer.Typer) -> None:
    app.command()(impedance)


def impedance(
    file: Annotated[Path, typer.Argument(help="Stacked traces in SEG-Y to invert, or a LAS log to model.")],
    output: Output,
    ricker: Annotated[float | None, typer.Option(metavar="HZ", help="Use a Ricker wavelet.")] = None,
    wavelet: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|statistical|well",
            help="[default: well with --well-trace, else statistical; for a log, a 30 Hz Ricker]",
        ),
    ] = None,
    phase: Annotated[float, typer.Option(help="Phase of a Ricker or statistical wavelet, in degrees.")] = 0.0,
    wavelet_length: Annotated[float, typer.Option(help="Length of an estimated wavelet, in s.")] = 0.2,
    reflectivity: Annotated[
        float | None, typer.Option(metavar="RMS", help="Scale the wavelet to this reflection coefficient.")
    ] = None,
    background: Annotated[
        str | None,
        typer.Option(metavar="FILE|Z", help="SEG-Y, a LAS log, a table of time and impedance, or a number."),
    ] = None,
    well: Annotated[Path | None, typer.Option(help="A LAS log, for the background and the wavelet.")] = None,
    well_trace: Annotated[
        int | None, typer.Option(metavar="N", help="The trace at the well, from 1.")
    ] = None,
    top_time: Annotated[
        float | None, typer.Option(help="Two-way time of the top of the sonic, in s.")
    ] = None,
    cutoff: Annotated[float, typer.Option(metavar="HZ", help="A log's background lies below this.")] = 6.0,
    sonic: Annotated[str | None, typer.Option(metavar="CURVE", help="Slowness or velocity curve.")] = None,
    density: Annotated[str | None, typer.Option(metavar="CURVE", help="Density curve, or none.")] = None,
    blocky: Annotated[bool, typer.Option("--blocky", help="Find sharp layers, not a smooth model.")] = False,
    lateral: Annotated[float, typer.Option(metavar="TRACES", help="Length of lateral smoothing.")] = 0.0,
    noise: Annotated[
        float | None,
        typer.Option(
            metavar="STD", help="Noise in the traces, or to add to a synthetic. [default: estimated]"
        ),
    ] = None,
    alpha: Annotated[
        float | None, typer.Option(help="Weight of the penalty. [default: from the noise]")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(help="Sampling interval in s. [default: the file's; for a log, 0.002]")
    ] = None,
    inline_byte: Annotated[int, typer.Option(help="Where trace headers hold the inline.")] = 189,
    crossline_byte: Annotated[int, typer.Option(help="Where they hold the crossline.")] = 193,
    seed: Seed = 0,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Invert stacked traces for acoustic impedance, or make a synthetic trace from a well log.

    From SEG-Y it writes impedance.sgy, or relative_impedance.sgy if there is no background. From a log it
    writes synthetic.sgy and synthetic.csv. Both write wavelet.csv, summary.json and report.html.

    \b
    Example:
    jaxinv impedance examples/data/line.sgy --well examples/data/well.las --well-trace 1 -o impedance
    """
    options = SimpleNamespace(**locals())

    from jaxinv.cli import _impedance
    from jaxinv.io.output import job
    from jaxinv.io.seismic.las import is_las

    named = [Path(name) for name in (wavelet, background, well) if name and Path(name).is_file()]
    with job(output, "impedance", [file, *named], force=force) as run:
        (_impedance.model if is_las(file) else _impedance.invert)(run, options)
