"""What the travel-time commands share: options, lists of numbers, sampling, and the files of a band."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxinv.cli._columns import column
from jaxinv.core.errors import InputError

if TYPE_CHECKING:
    from numpy import ndarray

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
    str | None, column("--sigma", "Standard error of the times; or one value, as in 0.1s; or none.")
]
Slowness = Annotated[str | None, column("--slowness", "dT/dX of each pick, which may then be on any branch.")]

_MOST = 1_000_000


def numbers(text: str, flag: str) -> "ndarray":
    """Parse values and ranges such as "1,2.5,10:90:5"."""
    import numpy as np

    parts = []
    for item in text.split(","):
        try:
            values = np.array([float(word) for word in item.split(":")])
        except ValueError:
            values = np.empty(0)
        ranged = values.size == 3 and values[2] > 0 and values[1] >= values[0]
        if not np.isfinite(values).all() or not (ranged or values.size == 1):
            raise InputError(
                f"{flag}: {item.strip()!r} is neither a number nor START:STOP:STEP, as in 10:90:5."
            )
        if ranged and (values[1] - values[0]) / values[2] > _MOST:
            raise InputError(f"{flag}: {item.strip()} makes more than {_MOST:,} values. Take a longer step.")
        parts.append(
            values[0] + values[2] * np.arange(int((values[1] - values[0]) / values[2] + 1e-9) + 1)
            if ranged
            else values
        )
    return np.concatenate(parts)


def distances(text: str, model: Any) -> "ndarray":
    """Parse --distances into degrees on a sphere, and else into the model's unit."""
    import numpy as np

    from jaxinv.io.seismic.earth import metres

    body, unit = re.fullmatch(r"(?s)(.*?)\s*(deg|km|m|)", text.strip()).groups()  # type: ignore[union-attr]
    values = numbers(body, "--distances")
    if unit == "deg" and model.radius is None:
        raise InputError("Distances in degrees need a sphere, and this model is flat. Pass --radius 6371.")
    if unit in ("km", "m"):
        values = values * metres(unit) / metres(model.unit or unit)
        return values if model.radius is None else np.degrees(values / model.radius)
    return values


def fan(depth: "ndarray", velocity: "ndarray", radius: float | None, source: float | None = None) -> Any:
    """Rays that sample every branch of a model."""
    import numpy as np

    from jaxinv import traveltime

    solid = np.cumsum(velocity == 0) == 0
    limit = (1 if radius is None else np.radians(radius - depth[solid])) / velocity[solid]
    knots = np.unique(np.minimum.accumulate(np.maximum(limit, 0)))
    near = np.interp(np.linspace(0, knots.size - 1, 512), np.arange(knots.size), knots)
    p = np.sort(np.r_[near, np.linspace(knots[0], knots[-1], 1536)])[::-1]
    return traveltime.rays(depth, velocity, p, radius=radius, source_depth=source)


def levels(tops: list[float], slowest: float, fastest: float) -> "ndarray":
    """Speeds for a band: a few above the first waveguide, and many below each, closest just under it."""
    import numpy as np

    if not tops:
        return np.unique(np.linspace(slowest, min(fastest, 10 * slowest), 64))
    end = min(fastest, 3 * tops[-1])
    parts = [np.linspace(slowest, tops[0], 16)]
    for top, stop in zip(tops, [*tops[1:], end]):
        parts.append(
            top + np.geomspace(min(1e-3 * top, (stop - top) / 10), stop - top, max(240 // len(tops), 8))
        )
    return np.unique(np.minimum(np.concatenate(parts), end))


def named(name: str, unit: str) -> str:
    return f"{name}_{unit}" if unit else name


def write_band(run: Any, result: Any, extremal: dict[int, Any], unit: str) -> None:
    import json

    import numpy as np

    from jaxinv.io.output import write_csv

    speed = named("level", unit and f"{unit}_s")
    depths = {
        "shallowest": result.shallowest,
        "model_depth": result.depth,
        "deepest": result.deepest,
        "width": result.width,
    }
    write_csv(
        run.path("band.csv"),
        {
            speed: result.levels,
            **{named(name, unit): values for name, values in depths.items()},
            "gap": result.gap,
            "atoms": result.atoms,
            "atom_bound": result.atom_bound,
        },
    )
    widest = np.nanargmax(result.width)
    run.summary.update(
        note=result.note,
        levels=result.levels.size,
        greatest_width=float(result.width[widest]),
        widest_at=float(result.levels[widest]) if result.width[widest] else None,
        greatest_gap=float(np.nanmax(result.gap)),
    )
    if not result.atoms.any():
        return
    level, layer = np.nonzero(result.layer_thickness)
    layers = {
        speed: result.levels[level],
        "waveguide": result.layer_waveguide[level, layer] + 1,
        named("thickness", unit): result.layer_thickness[level, layer],
        named("speed", unit and f"{unit}_s"): result.layer_speed[level, layer],
    }
    write_csv(run.path("layers.csv"), layers)
    dual = result.certificate
    records = [
        {
            "level": result.levels[k],
            "deepest": result.deepest[k],
            "bound": dual.depth[k],
            "gap": result.gap[k],
            "b0": dual.b0[k].tolist(),
            "b": dual.b[k][dual.b[k] > 0].tolist(),
            "at_speeds": dual.speed[k][dual.b[k] > 0].tolist(),
            "singular_speeds": result.singular_speeds[k][np.isfinite(result.singular_speeds[k])].tolist(),
        }
        for k in np.flatnonzero(result.atoms)
    ]
    run.path("certificate.json").write_text("[\n" + ",\n".join(map(json.dumps, records)) + "\n]\n")
    if extremal:
        rows = np.vstack(
            [np.column_stack([0 * z + result.levels[k], z, v]) for k, (z, v) in extremal.items()]
        )
        names = speed, named("depth", unit), named("velocity", unit and f"{unit}_s")
        write_csv(run.path("profiles.csv"), dict(zip(names, rows.T)))
