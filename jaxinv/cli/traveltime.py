"""jaxinv traveltime: times from a model, a model from times, and the band of all models that fit."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv.cli import _traveltime as shared
from jaxinv.cli._columns import column
from jaxinv.cli._options import Force, NoReport, Output
from jaxinv.cli._traveltime import (
    Depth,
    Distance,
    Flat,
    Midpoints,
    Radius,
    Sigma,
    Slowness,
    Time,
    Velocity,
    Wave,
    named,
)
from jaxinv.core.errors import InputError, SolveError, log, warn


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Seismic travel times where speed depends on depth alone.\n\n"
        "Example:\n\njaxinv traveltime band examples/data/crust.csv -o band",
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    for command in forward, invert, band, refraction:
        group.command()(command)
    app.add_typer(group, name="traveltime")


def _geometry(source: Any) -> dict[str, Any]:
    return {
        "geometry": "flat" if source.radius is None else "sphere",
        "radius": source.radius,
        "length_unit": source.unit or "that of the file",
    }


def forward(
    file: Annotated[Path, typer.Argument(help="A model: .nd, .tvel, or a table of depth and speed.")],
    output: Output,
    distances: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="As in 30,60 or 0:500:10km. Degrees on a sphere unless km is added."
        ),
    ] = None,
    source_depth: Annotated[
        float | None, typer.Option(help="By default the source is at the surface.")
    ] = None,
    count: Annotated[
        int, typer.Option(min=1, max=256, help="List up to this many arrivals at each distance.")
    ] = 1,
    diffracted: Annotated[
        bool, typer.Option("--diffracted", help="Fill shadows with diffracted waves.")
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

    Example:

    jaxinv traveltime forward examples/data/crust.csv --distances 0:300:5 -o times
    """
    import numpy as np

    from jaxinv import traveltime
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.seismic.earth import read_model

    with job(output, "traveltime forward", [file], force=force) as run:
        model = read_model(
            file, wave=wave, radius=radius, flat=flat, midpoints=midpoints, depth=depth, velocity=velocity
        )
        nodes = model.depth, model.velocity
        fan = shared.fan(*nodes, model.radius, source_depth)
        if distances is not None:
            x = shared.distances(distances, model)
        elif model.radius is not None and model.depth[-1] > 0.4 * model.radius:
            x = np.arange(181.0)
        else:
            thickness = np.ptp(model.depth) * (1 if model.radius is None else np.degrees(1 / model.radius))
            x = np.linspace(
                0, float(f"{min(8 * thickness, np.inf if model.radius is None else 100):.1g}"), 201
            )
        found = traveltime.arrivals(
            *nodes, x, radius=model.radius, source_depth=source_depth, count=count, diffracted=diffracted
        )
        unit = model.unit if model.radius is None else "deg"
        names = np.array([kind.name.lower().replace("_", " ") for kind in traveltime.Kind], object)
        listed = (found.kind != traveltime.Kind.NO_RAY) | (np.arange(count) == 0)
        for name, rays, keep in ("arrivals.csv", found, listed), ("rays.csv", fan, fan.status == 0):
            columns = {
                named("distance", unit): rays.distance,
                "time_s": rays.time,
                named("slowness", unit and f"s_per_{unit}"): rays.slowness,
                "tau_s": rays.tau,
                named("turning_depth", model.unit): rays.turning_depth,
                "kind": names[rays.kind],
            }
            write_csv(run.path(name), {key: values[keep] for key, values in columns.items()})
        shadow = int(np.isnan(found.time[:, 0]).sum())
        if shadow:
            log.info("No ray arrives at %d of the %d distances.", shadow, x.size)
        run.summary.update(
            _geometry(model),
            wave=wave,
            model=model.form,
            source_depth=float(model.depth[0]) if source_depth is None else source_depth,
            distances=x.size,
            no_ray=shadow,
        )
        if not no_report:
            from jaxinv.traveltime import _report as report

            report.forward(
                run.path("report.html"),
                run.summary,
                run.warnings,
                report.Frame(model.radius, model.unit),
                nodes,
                fan,
                found,
            )


def _inverted(run: Any, picks: Any) -> Any:
    from jaxinv import traveltime

    result = traveltime.invert(
        picks.distance, picks.time, sigma=picks.sigma, slowness=picks.slowness, radius=picks.radius
    )
    run.summary.update(
        _geometry(picks),
        picks=picks.time.size,
        set_aside=int((~result.used).sum()),
        rms_misfit=float(((picks.time - result.predicted)[result.used] ** 2).mean() ** 0.5),
        noise=result.noise,
        greatest_depth=float(result.depth[-1]),
        waveguides=[
            {"speed": speed, "top": top, "delay": delay}
            for speed, top, delay in zip(
                result.waveguide_speed, result.waveguide_depth, result.waveguide_delay
            )
        ],
    )
    return result


def invert(
    file: Annotated[Path, typer.Argument(help="A table of distance, time and, if known, its error.")],
    output: Output,
    radius: Radius = None,
    flat: Flat = False,
    distance: Distance = None,
    time: Time = None,
    sigma: Sigma = None,
    slowness: Slowness = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Speed against depth, with bounds, from the first arrivals of a surface source.

    Writes profile.csv, tau.csv and residuals.csv. Degrees mean the Earth, unless --radius is given.

    Example:

    jaxinv traveltime invert examples/data/crust_picks.csv -o profile
    """
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.seismic.picks import read_picks

    with job(output, "traveltime invert", [file], force=force) as run:
        picks = read_picks(
            file, radius=radius, flat=flat, distance=distance, time=time, sigma=sigma, slowness=slowness
        )
        result = _inverted(run, picks)
        length, along = picks.unit, picks.unit if picks.radius is None else "deg"
        profile = {
            named("depth", length): result.depth,
            named("velocity", length and f"{length}_s"): result.velocity,
            named("shallowest", length): result.shallowest,
            named("deepest", length): result.deepest,
        }
        write_csv(run.path("profile.csv"), profile)
        tau = {
            named("slowness", along and f"s_per_{along}"): result.slowness,
            named("distance", along): result.distance,
            "tau_s": result.tau,
            "tau_lower_s": result.tau_lower,
            "tau_upper_s": result.tau_upper,
        }
        write_csv(run.path("tau.csv"), tau)
        place = {named("distance", along): picks.distance}
        write_csv(
            run.path("residuals.csv"), _residuals(picks, place, result.predicted) | {"used": result.used}
        )
        log.info(
            "The rays reach depth %.4g. Waveguides found: %d.", result.depth[-1], result.waveguide_speed.size
        )
        if not no_report:
            from jaxinv.traveltime import _report as report

            report.invert(
                run.path("report.html"),
                run.summary,
                run.warnings,
                report.Frame(picks.radius, picks.unit),
                picks.distance,
                picks.time,
                result,
            )


def _residuals(picks: Any, place: dict[str, Any], predicted: Any) -> dict[str, Any]:
    return {
        "row": picks.rows,
        **place,
        "time_s": picks.time,
        "predicted_s": predicted,
        "residual_s": picks.time - predicted,
    }


def band(
    file: Annotated[Path, typer.Argument(help="A model, as for forward, or picks, as for invert.")],
    output: Output,
    levels: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Speeds, as in 6.5,7:9:0.1; flattened (v R/r) on a sphere."),
    ] = None,
    floor: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Least speed in the waveguides, likewise: one, or one each."),
    ] = None,
    profiles: Annotated[int, typer.Option(min=0, help="Write the deepest profile of this many levels.")] = 3,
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
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """The shallowest and deepest depth of each speed, among all profiles with the same travel times.

    Writes band.csv, the layers of the deepest profiles (layers.csv), their dual certificates and singular
    points (certificate.json), and some of those profiles in full (profiles.csv).

    Example:

    jaxinv traveltime band examples/data/crust.csv -o band
    """
    import numpy as np

    from jaxinv import traveltime
    from jaxinv.io.output import job
    from jaxinv.io.seismic.earth import read_model
    from jaxinv.io.seismic.picks import holds_picks, read_picks

    speeds = None if levels is None else shared.numbers(levels, "--levels")
    least = None if floor is None else shared.numbers(floor, "--floor")
    if (time or distance or slowness) and (depth or velocity):
        raise InputError("Name the columns of a model or of picks, not of both.")
    with job(output, "traveltime band", [file], force=force) as run:
        source: Any
        if time or distance or slowness or (not (depth or velocity) and holds_picks(file)):
            source = read_picks(
                file, radius=radius, flat=flat, distance=distance, time=time, sigma=sigma, slowness=slowness
            )
            fitted = _inverted(run, source)
            nodes, tops, solve = (fitted.depth, fitted.velocity), fitted.waveguide_speed.tolist(), fitted.band
            warn(
                "This band takes the fitted τ(p) as exact. For the effect of the picks' errors, see the "
                "bounds of `jaxinv traveltime invert`."
            )
        else:
            source = read_model(
                file, wave=wave, radius=radius, flat=flat, midpoints=midpoints, depth=depth, velocity=velocity
            )
            nodes = source.depth, source.velocity
            guides = traveltime.waveguides(*nodes, radius=source.radius)
            tops = [guide.speed for guide in guides]
            if source.form == "layers of constant speed" and guides:
                warn("The table is read as a staircase. If it stands for a smooth profile, pass --midpoints.")
            run.summary.update(
                _geometry(source),
                wave=wave,
                model=source.form,
                waveguides=[
                    {"speed": g.speed, "top": g.top, "bottom": g.bottom, "delay": 2 * g.length / g.speed}
                    for g in guides
                ],
            )

            def solve(levels: Any, *, floor: Any) -> Any:
                return traveltime.band(*nodes, levels, radius=source.radius, floor=floor)

        flattened = (nodes[1] / np.maximum(1 - nodes[0] / (source.radius or np.inf), 1e-9))[
            np.cumsum(nodes[1] == 0) == 0
        ]
        result = solve(
            shared.levels(tops, flattened[0], flattened.max()) if speeds is None else speeds, floor=least
        )
        if np.isnan(result.deepest).all():
            raise InputError(
                f"No ray reaches any of these levels: the greatest speed is {flattened.max():.6g}."
            )
        if (result.gap > 1e-2).any():
            raise SolveError(
                f"The band is bracketed only to {np.nanmax(result.gap):.0%}. Smooth the model, or choose "
                "levels further from the waveguides' speeds."
            )
        wide = np.flatnonzero(result.atoms)
        spots = (
            np.linspace(0, 1, profiles + 2)[1:-1] * wide.size
            if wide.size > profiles
            else np.arange(wide.size)
        )
        extremal = {int(k): result.profile(k) for k in wide[np.unique(spots.astype(int))]}
        shared.write_band(run, result, extremal, source.unit)
        run.summary.update(floor=least)
        log.info("%s", result.note)
        if wide.size:
            log.info(
                "The band is at most %.4g wide, at the speed %.5g.",
                run.summary["greatest_width"],
                run.summary["widest_at"],
            )
        if not no_report:
            from jaxinv.traveltime import _report as report

            # The Herglotz-Wiechert profile of picks lacks the waveguides' delays; any extremal one has them.
            curve = result.profile(0) if "picks" in run.summary and tops else nodes
            fan = shared.fan(curve[0], curve[1], source.radius) if np.ptp(curve[0]) else None
            report.band(
                run.path("report.html"),
                run.summary,
                run.warnings,
                report.Frame(source.radius, source.unit),
                nodes,
                result,
                extremal,
                fan,
            )


def refraction(
    file: Annotated[
        Path, typer.Argument(help="First breaks: .sgt, or a table of positions or offsets and times.")
    ],
    output: Output,
    layers: Annotated[
        int | None, typer.Option(help="With the half-space. By default the data choose.")
    ] = None,
    shot: Annotated[
        str | None, column("--shot", "Position of the shot, by name or by number from 1.")
    ] = None,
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
    import numpy as np

    from jaxinv import traveltime
    from jaxinv.io.output import job, write_csv
    from jaxinv.io.seismic.picks import read_breaks

    with job(output, "traveltime refraction", [file], force=force) as run:
        line = read_breaks(file, shot=shot, geophone=geophone, time=time, sigma=sigma)
        result = traveltime.refraction(
            line.shot,
            line.geophone,
            line.time,
            sigma=line.sigma,
            shot_elevation=line.shot_elevation,
            geophone_elevation=line.geophone_elevation,
            layers=layers,
        )
        count = result.velocity.size
        table = {"layer": np.arange(1, count + 1)}
        run.summary.update(picks=line.time.size, shots=np.unique(line.shot).size, layers=count)
        for name, unit in (
            ("velocity", line.unit and f"{line.unit}_s"),
            ("thickness", line.unit),
            ("depth", line.unit),
            ("dip", "deg"),
        ):
            for key in name, f"{name}_std":
                run.summary[key] = getattr(result, key)
                table[named(key, unit)] = np.r_[run.summary[key], np.nan][:count]
        write_csv(run.path("layers.csv"), table)
        place = {named(name, line.unit): getattr(line, name) for name in ("shot", "geophone")}
        write_csv(
            run.path("residuals.csv"), _residuals(line, place, result.predicted) | {"layer": result.layer + 1}
        )
        run.summary.update(
            length_unit=line.unit or "that of the file",
            position=result.position,
            datum=result.datum,
            rms_misfit=result.rms,
            scores=result.scores,
            note=result.note,
        )
        speeds = ", ".join(f"{v:.4g} ± {e:.2g}" for v, e in zip(result.velocity, result.velocity_std))
        log.info("%d layer(s), of speed %s.\n%s", count, speeds, result.note)
        if not no_report:
            from jaxinv.traveltime import _report as report

            report.refraction(
                run.path("report.html"),
                run.summary,
                run.warnings,
                report.Frame(None, line.unit),
                line,
                result,
            )
