"""The options of `jaxinv.fields.reduce`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

Method = Annotated[
    Literal["none", "disturbance", "bouguer", "igrf", "level"] | None,
    Option(
        "--reduce",
        help="What to fit. [default: disturbance for raw gravity, igrf or level for a total field]",
    ),
]
MagneticMethod = Annotated[
    Literal["igrf", "level"] | None,
    Option(
        "--reduce", help="How a total field loses the main field. [default: igrf, given a place and a date]"
    ),
]
Density = Annotated[float, Option("--density", help="Of the slab and the terrain, in kg/m³.")]
Terrain = Annotated[
    Path | None,
    Option(
        "--terrain",
        metavar="GRID",
        help="Elevations, for a complete Bouguer anomaly; with --reduce disturbance, for a free-air map.",
    ),
]
OnGround = Annotated[
    bool, Option("--on-ground", help="The stations stand on --terrain, on another height datum.")
]
Stage = Annotated[
    Literal["meter", "free-air", "bouguer", "complete"] | None,
    Option("--stage", help="What the gravity values are, if their name does not tell."),
]
Latitude = Annotated[
    float | None, Option("--latitude", metavar="DEGREES", help="Of a local grid, for normal gravity.")
]
Drift = Annotated[
    str | None,
    Option(
        "--drift",
        metavar="STATION",
        help="The base for a meter's drift, or none. [default: the most visited]",
    ),
]
Base = Annotated[
    Path | None, Option("--base", metavar="FILE", help="A magnetic base station's record, to subtract.")
]


def read_anomaly(file: Path, error: Any, inducing: Any, reduce: Any, base: Any, **reading: Any) -> Any:
    """The survey of an inversion, less any main magnetic field. --error overrides the file's errors."""
    from jaxinv import io

    reading["kind"] = reading["kind"] or ("magnetic" if inducing else None)
    reading["sigma"] = "none" if error is not None and reading["sigma"] is None else reading["sigma"]
    survey = io.read_survey(file, **{"line": "none"} | reading)
    if survey.kind != "magnetic" and not (reduce or base):
        return survey
    from jaxinv import fields

    return fields.reduce(survey, reduce, base=base)
