"""jaxinv impedance: a synthetic trace from a well log, or impedance from stacked traces."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxinv import InputError
from jaxinv.cli._options import Force, NoReport, Output, Seed


def impedance(
    file: Annotated[Path, Argument(help="Stacked traces in SEG-Y to invert, or a LAS log to model.")],
    output: Output,
    ricker: Annotated[float | None, Option(metavar="HZ", help="Use a Ricker wavelet.")] = None,
    wavelet: Annotated[
        str | None,
        Option(
            metavar="FILE|statistical|well",
            help="[default: well with --well-trace, else statistical; for a log, a 30 Hz Ricker]",
        ),
    ] = None,
    phase: Annotated[float, Option(help="Phase of a Ricker or statistical wavelet, in degrees.")] = 0.0,
    wavelet_length: Annotated[float, Option(help="Length of an estimated wavelet, in s.")] = 0.2,
    reflectivity: Annotated[
        float | None, Option(metavar="RMS", help="Scale the wavelet to this reflection coefficient.")
    ] = None,
    background: Annotated[
        str | None,
        Option(metavar="FILE|Z", help="SEG-Y, a LAS log, a table of time and impedance, or a number."),
    ] = None,
    well: Annotated[Path | None, Option(help="A LAS log, for the background and the wavelet.")] = None,
    well_trace: Annotated[int | None, Option(metavar="N", help="The trace at the well, from 1.")] = None,
    top_time: Annotated[float | None, Option(help="Two-way time of the top of the sonic, in s.")] = None,
    cutoff: Annotated[float, Option(metavar="HZ", help="A log's background lies below this.")] = 6.0,
    sonic: Annotated[str | None, Option(metavar="CURVE", help="Slowness or velocity curve.")] = None,
    density: Annotated[str | None, Option(metavar="CURVE", help="Density curve, or none.")] = None,
    blocky: Annotated[bool, Option("--blocky", help="Find sharp layers, not a smooth model.")] = False,
    lateral: Annotated[float, Option(metavar="TRACES", help="Length of lateral smoothing.")] = 0.0,
    noise: Annotated[
        float | None,
        Option(metavar="STD", help="Noise in the traces, or to add to a synthetic. [default: estimated]"),
    ] = None,
    alpha: Annotated[float | None, Option(help="Weight of the penalty. [default: from the noise]")] = None,
    dt: Annotated[
        float | None, Option(help="Sampling interval in s. [default: the file's; for a log, 0.002]")
    ] = None,
    inline_byte: Annotated[int, Option(help="Where trace headers hold the inline.")] = 189,
    crossline_byte: Annotated[int, Option(help="Where they hold the crossline.")] = 193,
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
    from jaxinv import impedance, io

    def read(path: Path) -> Any:
        if io.is_las(path):
            return io.read_las(path, sonic=sonic, density=density)
        if path != file and not io.is_segy(path):
            return io.read_trend(path)
        return files.enter_context(io.open_segy(path, dt=dt, **grid))

    grid = {"inline_byte": inline_byte, "crossline_byte": crossline_byte}
    inversion: dict[str, Any] = {"background": background, "well": well, "well_trace": well_trace}
    inversion |= {"blocky": blocky, "lateral": lateral, "alpha": alpha, "reflectivity": reflectivity}
    shared: dict[str, Any] = {"ricker": ricker, "phase": phase, "top_time": top_time}
    named = [Path(name) for name in (wavelet, background, well) if name and Path(name).is_file()]
    with io.job(output, "impedance", [file, *named], force=force) as run, contextlib.ExitStack() as files:
        data = read(file)
        step = getattr(data, "dt", 0.002 if dt is None else dt)
        pulse = wavelet if wavelet in (None, "statistical", "well") else io.read_wavelet(wavelet, step)
        if isinstance(data, io.WellLog):
            for flag in (name.replace("_", "-") for name, value in inversion.items() if value):
                raise InputError(f"--{flag} is for SEG-Y traces, but {file} is a well log.")
            result: Any = impedance.seismogram(data, pulse, dt=step, noise=noise or 0.0, seed=seed, **shared)
            io.write_segy(run.path("synthetic.sgy"), result.trace, step)
            io.write_csv(run.path("synthetic.csv"), result.table())
        else:
            inversion["well"] = well and io.read_las(well, sonic=sonic, density=density)
            inversion["background"] = _number_or_file(background, read) if background else None
            target = run.path("impedance.sgy" if background or well else "relative_impedance.sgy")
            shared |= {"noise": noise, "wavelet_length": wavelet_length, "cutoff": cutoff}
            result = impedance.invert(data, pulse, output=target, **inversion, **shared)
        columns = {"time": result.wavelet.times.round(9), "amplitude": result.wavelet.values}
        io.write_csv(run.path("wavelet.csv"), columns)
        run.summary.update(result.summary)
        if not no_report:
            result.report(run.path("report.html"))


def _number_or_file(text: str, read: Callable[[Path], Any]) -> Any:
    if Path(text).exists():
        return read(Path(text))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text} does not exist.") from None
