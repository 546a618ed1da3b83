"""Seismic travel times where speed depends on depth alone.

Example:

jaxinv traveltime band examples/data/crust.csv -o band
"""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._columns import column
from jaxinv.cli._options import Force, NoReport, Output, log

Wave = Annotated[
    Literal["P", "S", "SKS"],
    typer.Option(case_sensitive=False, help="SKS is S down to the fluid core and P within it."),
]
Radius = Annotated[float | None, typer.Option(metavar="KM", help="Radius of the sphere, such as 6371.")]
Flat = Annotated[bool, typer.Option("--flat", help="Take the model as flat, whatever the file suggests.")]
Midpoints = Annotated[bool, typer.Option("--midpoints", help="Join the midpoints of a table of layers.")]
Depth = Annotated[str | None, column("--depth", "Depth, by name or by number from 1.")]
Velocity = Annotated[str | None, column("--velocity", "Speed.")]
Distance = Annotated[str | None, column("--distance", "Distance of each pick, by name or by number from 1.")]
Time = Annotated[str | None, column("--time", "Travel time.")]
Sigma = Annotated[
    str | None, column("--sigma", "Standard error of the times; one value, as in 0.1s; or none.")
]
Slowness = Annotated[str | None, column("--slowness", "dT/dX of each pick, which may then be on any branch.")]
SourceDepth = Annotated[
    str | None, column("--source-depth", "Of the sources; one value, as in 11km; or none.")
]
Event = Annotated[str | None, column("--event", "Picks of one event share an error of origin time. Or none.")]
Station = Annotated[str | None, column("--station", "Picks of one station share a delay. Or none.")]
Phase = Annotated[str | None, column("--phase", "Names such as Pg, Pn and PmP, or none.")]
OriginSigma = Annotated[
    str | None,
    column("--origin-sigma", "Standard error of the origin times; one value, as in 0.5s; or none."),
]

_MOST = 1_000_000


def _list(text: str) -> Any:
    return typer.Option(metavar="LIST", help=text)


def _numbers(text: str, flag: str) -> list[float]:
    """Parse values and ranges such as "1,2.5,10:90:5"."""
    numbers: list[float] = []
    for item in map(str.strip, text.split(",")):
        try:
            start, stop, step = map(float, item.split(":") if ":" in item else [item, item, "1"])
        except ValueError:
            start = stop = step = math.nan
        if not (math.isfinite(start + stop + step) and step > 0 and stop >= start):
            raise InputError(f"{flag}: {item!r} is neither a number nor START:STOP:STEP, as in 10:90:5.")
        if (stop - start) / step > _MOST:
            raise InputError(f"{flag}: {item} makes more than {_MOST:,} values. Take a longer step.")
        numbers += [start + step * k for k in range(int((stop - start) / step + 1e-9) + 1)]
    return numbers


def _write(run: Any, result: Any, no_report: bool) -> None:
    result.write_tables(run.path(""))
    run.summary.update(result.summary)
    if not no_report:
        result.report(run.path("report.html"))


def forward(
    file: Annotated[Path, typer.Argument(help="A model: .nd, .tvel, or a table of depth and speed.")],
    output: Output,
    distances: Annotated[str | None, _list("As in 30,60 or 0:500:10km. On a sphere, deg by default.")] = None,
    source_depth: Annotated[float | None, typer.Option(help="By default at the surface.")] = None,
    receiver_depth: Annotated[str | None, _list("Receivers in a well, as in 2 or 0.5:3:0.1.")] = None,
    count: Annotated[
        int | None,
        typer.Option(
            min=1, max=256, help="Most arrivals at each distance. Default: 1; all with --reflections."
        ),
    ] = None,
    reflections: Annotated[
        bool, typer.Option("--reflections", help="Add precritical reflections from every discontinuity.")
    ] = False,
    diffracted: Annotated[
        bool, typer.Option("--diffracted", help="Let such waves fill the shadows.")
    ] = False,
    wave: Wave = "P",
    radius: Radius = None,
    flat: Flat = False,
    midpoints: Midpoints = False,
    depth: Depth = None,
    velocity: Velocity = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Arrival times, slownesses and turning depths of a model.

    Writes arrivals.csv, with the kind "no ray" in a shadow, and rays.csv, which holds τ(p), X(p) and T(p).
    The turning depth of a reflection is the depth of its interface.

    Example:

    jaxinv traveltime forward examples/data/crust.csv --distances 0:300:5 -o times
    """
    from jaxinv import io, traveltime

    with io.job(output, "traveltime forward", [file], force=force) as run:
        model = io.read_speed_model(
            file, wave=wave, radius=radius, flat=flat, midpoints=midpoints, depth=depth, velocity=velocity
        )
        x: Any = None
        if distances is not None:
            text, unit = re.split(r"(deg|km|m|)$", distances.strip())[:2]
            x = _numbers(text, "--distances")
            x = model.convert_distance(x, unit) if unit else x
        curves = traveltime.forward(
            model,
            x,
            source_depth=source_depth,
            receiver_depth=None if receiver_depth is None else _numbers(receiver_depth, "--receiver-depth"),
            count=count,
            diffracted=diffracted,
            reflections=reflections,
        )
        _write(run, curves, no_report)


def invert(
    file: Annotated[Path, typer.Argument(help="A table of distance, time and error, or an event catalogue.")],
    output: Output,
    radius: Radius = None,
    flat: Flat = False,
    distance: Distance = None,
    time: Time = None,
    sigma: Sigma = None,
    slowness: Slowness = None,
    source_depth: SourceDepth = None,
    event: Event = None,
    station: Station = None,
    phase: Phase = None,
    origin_sigma: OriginSigma = None,
    wave: Annotated[
        Literal["P", "S"] | None,
        typer.Option(case_sensitive=False, help="Which to keep, if phases are named."),
    ] = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Speed against depth, with bounds, from first arrivals.

    Writes profile.csv, tau.csv and residuals.csv. Degrees mean the Earth, unless --radius is given.

    Example:

    jaxinv traveltime invert examples/data/crust_picks.csv -o profile
    """
    from jaxinv import io, traveltime

    with io.job(output, "traveltime invert", [file], force=force) as run:
        columns: dict[str, Any] = {"distance": distance, "time": time, "sigma": sigma, "slowness": slowness}
        columns |= {"source_depth": source_depth, "event": event, "station": station, "phase": phase}
        picks = io.read_picks(file, radius=radius, flat=flat, origin_sigma=origin_sigma, wave=wave, **columns)
        result = traveltime.invert(picks)
        _write(run, result, no_report)
        guides = result.waveguide_speed.size
        log.info("The rays reach depth %.4g. Waveguides found: %d.", result.depth[-1], guides)


def band(
    file: Annotated[Path, typer.Argument(help="A model, as for forward, or picks, as for invert.")],
    output: Output,
    levels: Annotated[str | None, _list("Speeds, as in 6.5,7:9:0.1; flattened (v R/r) on a sphere.")] = None,
    floor: Annotated[str | None, _list("Least speed in the waveguides, likewise: one, or one each.")] = None,
    profiles: Annotated[int, typer.Option(min=0, help="Write the deepest profile of this many levels.")] = 3,
    confidence: Annotated[float | None, typer.Option(help="Of a band from picks. Default: 0.95.")] = None,
    gradient: Annotated[float | None, typer.Option(help="Greatest rise of speed per unit of depth.")] = None,
    no_waveguides: Annotated[bool, typer.Option("--no-waveguides", help="The speed never falls.")] = False,
    contrast: Annotated[
        float | None, typer.Option(help="How much slower a hidden waveguide may be. Default: 0.1.")
    ] = None,
    wave: Wave = "P",
    radius: Radius = None,
    flat: Flat = False,
    midpoints: Midpoints = False,
    depth: Depth = None,
    velocity: Velocity = None,
    distance: Distance = None,
    time: Time = None,
    sigma: Sigma = None,
    slowness: Slowness = None,
    source_depth: SourceDepth = None,
    event: Event = None,
    station: Station = None,
    phase: Phase = None,
    origin_sigma: OriginSigma = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """The shallowest and deepest depth of each speed, among all profiles that have a model's times or fit picks.

    Writes band.csv, the slow layers of the deepest profiles (layers.csv), their dual certificates and singular
    points (certificate.json), and some of those profiles in full (profiles.csv). Picks give a confidence band,
    and the limits that they put on τ(p) (corridor.csv).

    Example:

    jaxinv traveltime band examples/data/crust.csv -o band
    """
    from jaxinv import io, traveltime

    speeds = None if levels is None else _numbers(levels, "--levels")
    least = None if floor is None else _numbers(floor, "--floor")
    if (time or distance or slowness) and (depth or velocity):
        raise InputError("Name the columns of a model or of picks, not of both.")
    sources: dict[str, Any] = {
        "source_depth": source_depth,
        "event": event,
        "station": station,
        "phase": phase,
    }
    sources["origin_sigma"] = origin_sigma
    with io.job(output, "traveltime band", [file], force=force) as run:
        if time or distance or slowness or (not (depth or velocity) and io.holds_picks(file)):
            columns: dict[str, Any] = {
                "distance": distance,
                "time": time,
                "sigma": sigma,
                "slowness": slowness,
            }
            kept = None if wave == "P" else "S"
            source: Any = io.read_picks(file, radius=radius, flat=flat, wave=kept, **columns, **sources)
        elif given := [name for name, value in sources.items() if value is not None]:
            raise InputError(f"--{given[0].replace('_', '-')} applies to picks, but {file} holds a model.")
        else:
            source = io.read_speed_model(
                file, wave=wave, radius=radius, flat=flat, midpoints=midpoints, depth=depth, velocity=velocity
            )
        result = traveltime.band(
            source,
            speeds,
            floor=least,
            profiles=profiles,
            confidence=confidence,
            gradient=gradient,
            waveguides=not no_waveguides,
            contrast=contrast,
        )
        _write(run, result, no_report)
        log.info("%s", result.note)
        if run.summary["widest_at"]:
            width, speed = (f"{run.summary[name]:.5g}" for name in ("greatest_width", "widest_at"))
            if result.unit:
                width, speed = f"{width} {result.unit}", f"{speed} {result.unit}/s"
            kind = "speed" if result.radius is None else "flattened speed"
            log.info("The band is at most %s wide, at %s %s.", width, kind, speed)


def refraction(
    file: Annotated[Path, typer.Argument(help="An .sgt file, or a table of positions or offsets and times.")],
    output: Output,
    layers: Annotated[int | None, typer.Option(help="With the half-space. Default: the data choose.")] = None,
    shot: Annotated[str | None, column("--shot", "Shot position, by name or by number from 1.")] = None,
    geophone: Annotated[str | None, column("--geophone", "Position of the geophone, or its offset.")] = None,
    time: Time = None,
    sigma: Sigma = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Speeds, thicknesses and dips of plane layers, with error bars, from first breaks.

    Writes layers.csv and residuals.csv. A dip needs shots from both sides. Hidden layers cannot be seen.

    Example:

    jaxinv traveltime refraction examples/data/line.sgt -o layers
    """
    from jaxinv import io, traveltime

    with io.job(output, "traveltime refraction", [file], force=force) as run:
        breaks = io.read_breaks(file, shot=shot, geophone=geophone, time=time, sigma=sigma)
        result = traveltime.refraction(breaks, layers=layers)
        _write(run, result, no_report)
        speeds = ", ".join(f"{v:.4g} ± {e:.2g}" for v, e in zip(result.velocity, result.velocity_std))
        log.info("%d layer(s), of speed %s.\n%s", result.velocity.size, speeds, result.note)


def checkshots(
    file: Annotated[Path, typer.Argument(help="A table of depth, time and, if known, offset and error.")],
    output: Output,
    intervals: Annotated[
        str | None, _list("Their boundaries, as in 0,800,1450; or levels. Default: the data choose.")
    ] = None,
    source_depth: Annotated[float, typer.Option(help="On the scale of the receivers' depths.")] = 0.0,
    two_way: Annotated[bool, typer.Option("--two-way", help="The times are, though not headed so.")] = False,
    depth: Depth = None,
    time: Time = None,
    offset: Annotated[str | None, column("--offset", "Source offset; one value, as in 50m; or none.")] = None,
    sigma: Sigma = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Interval speeds with errors, and vertical time against depth, from first arrivals in a well.

    Writes intervals.csv, time_depth.csv and picks.csv. Rays from an offset source bend through flat layers.

    Example:

    jaxinv traveltime checkshots examples/data/checkshots.csv -o well
    """
    from jaxinv import io, traveltime

    edges: Any = intervals if intervals in (None, "levels") else _numbers(str(intervals), "--intervals")
    with io.job(output, "traveltime checkshots", [file], force=force) as run:
        shots = io.read_checkshots(file, depth=depth, time=time, offset=offset, sigma=sigma, two_way=two_way)
        result = traveltime.checkshots(shots, source_depth=source_depth, intervals=edges)
        _write(run, result, no_report)
        log.info("%(intervals)d interval(s) from %(levels)d level(s).", run.summary)


COMMANDS = forward, invert, band, refraction, checkshots
