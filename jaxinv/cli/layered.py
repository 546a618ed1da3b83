"""jaxinv layered: records of a layered medium, and the medium and source from records."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv.cli._options import Force, NoReport, Output, Seed
from jaxinv.core.errors import InputError, SolveError, log, warn

_WAVENUMBERS = "Horizontal wavenumbers in radians per unit length, such as 0,0.03."


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Layered media from waveforms, with an unknown source.\n\n"
        "Example:\n\njaxinv layered invert examples/data/records.csv -o layers",
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    group.command()(forward)
    group.command()(invert)
    app.add_typer(group, name="layered")


def forward(
    model: Annotated[Path, typer.Argument(help="A table with a row for each layer: velocity, thickness, a.")],
    output: Output,
    source_depth: Annotated[float, typer.Option(help="Depth of the source, inside the first layer.")],
    wavenumbers: Annotated[str, typer.Option(metavar="K,K,...", help=_WAVENUMBERS)],
    dt: Annotated[float, typer.Option(help="Sampling interval.")] = 0.002,
    samples: Annotated[int, typer.Option(min=2, max=1_000_000, help="Length of the records.")] = 1024,
    ricker: Annotated[float, typer.Option(metavar="HZ", help="Peak frequency of the source.")] = 25.0,
    wavelet: Annotated[
        Path | None, typer.Option(help="A table of the source's times and amplitudes.")
    ] = None,
    noise: Annotated[
        float, typer.Option(min=0, help="Noise to add, as a fraction of each record's RMS.")
    ] = 0,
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
    import numpy as np

    from jaxinv import impedance, layered
    from jaxinv.core.checks import finite, positive
    from jaxinv.impedance._wavelets import interpolator
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.seismic import waveforms

    numbers, time = _numbers(wavenumbers, "--wavenumbers"), positive(dt, "--dt") * np.arange(samples)
    with job(output, "layered forward", [model, *filter(None, [wavelet])], force=force) as run:
        medium = waveforms.read_layers(model)
        source = waveforms.read_wavelet(wavelet, dt, causal=True) if wavelet else impedance.ricker(ricker, dt)
        if wavelet and source.start < 0:
            warn(f"{wavelet} begins before time 0, so it was delayed by {-source.start:g}.")
        pulse = np.zeros(samples)
        early = time[time <= source.times[-1] - min(source.start, 0) + dt / 2]
        pulse[: early.size] = interpolator(source, early + min(source.start, 0), dt) @ source.values
        records = np.asarray(layered.forward(*medium, source_depth, pulse, dt, numbers))
        if source_depth / medium[0][0] > time[-1]:
            raise InputError("The record ends before the direct wave arrives. Raise --samples or --dt.")
        level = finite(noise, "--noise") * np.sqrt(np.mean(records**2, axis=1, keepdims=True))
        records += level * np.random.default_rng(abs(seed)).standard_normal(records.shape)
        write_csv(run.path("records.csv"), _columns(time, numbers, records))
        write_csv(run.path("wavelet.csv"), {"time": time, "amplitude": pulse})
        run.summary.update(
            layers=medium[0].size, source_depth=source_depth, wavenumbers=numbers, dt=dt, samples=samples,
            noise=level[:, 0], seed=seed,
        )  # fmt: skip
        if not no_report:
            from jaxinv.layered._report import forward_report

            forward_report(run.path("report.html"), medium, time, pulse, records, run.summary, run.warnings)


def invert(
    file: Annotated[Path, typer.Argument(help="Records or a shot gather: a table, a .npy array or SEG-Y.")],
    output: Output,
    wavenumbers: Annotated[
        str | None, typer.Option(metavar="K,K,...", help=_WAVENUMBERS + " [default: the file's, or chosen]")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(help="Sampling interval, if the file does not state it.")
    ] = None,
    offsets: Annotated[
        str | None, typer.Option(metavar="FIRST,STEP", help="The file is a gather with these offsets.")
    ] = None,
    source: Annotated[Literal["point", "line"], typer.Option(help="The source of a gather.")] = "point",
    layers: Annotated[
        int | None, typer.Option(help="Number of layers, with the half-space. [default: from the data]")
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="STD,...", help="Noise of the records. [default: measured]")
    ] = None,
    effort: Annotated[float, typer.Option(help="Scales how long the search may go on.")] = 1.0,
    keep_failed: Annotated[bool, typer.Option("--keep-failed", help="Write a failed fit too.")] = False,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Find the layers, the source depth and the wavelet, with no starting model.

    Writes layers.csv, wavelet.csv, records.csv, predicted.csv, summary.json and report.html.

    \b
    Example:
    jaxinv layered invert examples/data/records.csv -o layers
    """
    import numpy as np

    from jaxinv import Status, layered
    from jaxinv.io.output import job, write_csv

    with job(output, "layered invert", [file], force=force) as run:
        records, step, start, numbers = _load(file, dt, wavenumbers, offsets, source)
        log.info("Inverting %d records of %d samples", *records.shape)
        level = None if noise is None else _numbers(noise, "--noise")
        found = layered.invert(
            records, step, numbers, layers=layers, noise=level, effort=effort, strict=not keep_failed
        )
        time = start + step * np.arange(records.shape[1])
        table = {
            "layer": np.arange(1, found.velocity.size + 1),
            "top": np.cumsum([0, *found.thickness]),
            "velocity": found.velocity,
            "velocity_std": found.velocity_std,
            "thickness": [*found.thickness, np.nan],
            "thickness_std": [*found.thickness_std, np.nan],
            "ratio": [np.nan, *found.ratio],
            "ratio_std": [np.nan, *found.ratio_std],
        }
        write_csv(run.path("layers.csv"), table)
        write_csv(
            run.path("wavelet.csv"), {"time": time, "amplitude": found.wavelet, "std": found.wavelet_std}
        )
        write_csv(run.path("records.csv"), _columns(time, numbers, records))
        write_csv(run.path("predicted.csv"), _columns(time, numbers, found.predicted))
        run.summary.update(status=Status(int(found.status)).name, layers=found.velocity.size)
        for name in ("velocity", "thickness", "ratio", "source_depth"):
            run.summary.update({key: getattr(found, key) for key in (name, name + "_std")})
        run.summary.update(
            reach=found.reach, misfit=found.misfit, noise=found.noise, wavenumbers=numbers, dt=step
        )
        if not no_report:
            from jaxinv.layered._report import inversion_report

            inversion_report(run.path("report.html"), found, table, time, records, numbers, run.warnings)
    if found.status != Status.OK:
        raise SolveError(f"The fit failed. What is in {output} is for inspection only.")


def _numbers(given: str, flag: str) -> Any:
    from jaxinv.core.checks import finite

    try:
        numbers = [float(word) for word in given.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {given!r}.") from None
    return finite(numbers, flag)


def _columns(time: Any, wavenumbers: Any, records: Any) -> Any:
    import pandas as pd

    names = ["time", *(f"lambda={number:.12g}" for number in wavenumbers)]
    return pd.DataFrame(zip(time.round(12), *records), columns=names)


def _load(
    file: Path, dt: float | None, wavenumbers: str | None, offsets: str | None, source: str
) -> tuple[Any, float, float, Any]:
    """Records that begin no later than the shot, their step, their start and their wavenumbers."""
    import numpy as np

    from jaxinv import layered
    from jaxinv.io.seismic.waveforms import read_waveforms

    read = read_waveforms(file, dt)
    if read.start > read.dt * read.values.shape[1]:
        raise InputError(f"{file} starts at t = {read.start:g}. Its times must count from the shot.")
    late = round(read.start / read.dt) if read.start > 0 else 0
    values, start = np.pad(read.values, ((0, 0), (late, 0))), read.start - late * read.dt
    numbers = read.wavenumbers if wavenumbers is None else _numbers(wavenumbers, "--wavenumbers")
    distances = read.offsets
    if offsets is not None:
        if (pair := _numbers(offsets, "--offsets")).size != 2:
            raise InputError("--offsets takes the first offset and the step, such as 0,12.5.")
        distances = pair[0] + pair[1] * np.arange(len(values))
    if distances is not None:
        values, numbers = layered.transform_gather(
            values, distances, read.dt, wavenumbers=numbers, source=source
        )
    elif numbers is None:
        raise InputError(
            f"{file} does not say what its waveforms are. Give --wavenumbers for records or --offsets for a "
            "gather, or head the columns like 'lambda=0.03' or 'offset=25'."
        )
    return values, read.dt, start, numbers
