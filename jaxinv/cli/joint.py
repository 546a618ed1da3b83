"""jaxinv joint: density and susceptibility from several surveys."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv import InputError
from jaxinv.cli._anomalies import input_file, read_for_volume
from jaxinv.cli._columns import Axes, Crs
from jaxinv.cli._options import Force, Inducing, NoReport, Output
from jaxinv.cli._process import FOR_REPORT, importing
from jaxinv.cli._volumes import (
    Cell,
    Depth,
    MaxSteps,
    MeshFile,
    Misfit,
    NoErrors,
    Operator,
    Topography,
    Vector,
)

_NUMBERS = ("error", "percent", "clearance")


def _each(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Once for each file; auto skips one.")


def _bounds(unit: str) -> Any:
    return typer.Option(metavar="LOWER UPPER", help=f"Bounds in {unit}; inf for none.")


def joint(
    files: Annotated[
        list[Path], typer.Argument(help="Gravity, gradients and magnetics: tables, grids or fits.")
    ],
    output: Output,
    mesh: MeshFile = None,
    topography: Topography = None,
    cell: Cell = None,
    depth: Depth = None,
    inducing: Inducing = None,
    density: Annotated[tuple[float, float] | None, _bounds("kg/m³")] = None,
    susceptibility: Annotated[tuple[float, float] | None, _bounds("SI")] = None,
    vector: Vector = False,
    compact: Annotated[
        float, typer.Option(metavar="STRENGTH", help="Of the norm that gathers the bodies.")
    ] = 15.0,
    coupling: Annotated[
        float, typer.Option(metavar="STRENGTH", help="Of the cross-gradients; 0 for none.")
    ] = 1.0,
    misfit: Misfit = 1.0,
    operator: Operator = "auto",
    max_steps: MaxSteps = 2000,
    kind: Annotated[list[str] | None, _each("gravity|magnetic", "What was measured.")] = None,
    error: Annotated[list[str] | None, _each("NUMBER", "Standard error of all values.")] = None,
    percent: Annotated[list[str] | None, _each("NUMBER", "Percentage of each value to add to it.")] = None,
    clearance: Annotated[list[str] | None, _each("METRES", "Added to every height.")] = None,
    regional: Annotated[list[str] | None, _each("none|constant|plane", "In place of a fitted level.")] = None,
    east: Annotated[list[str] | None, _each("COLUMN", "Easting or longitude.")] = None,
    north: Annotated[list[str] | None, _each("COLUMN", "Northing or latitude.")] = None,
    up: Annotated[list[str] | None, _each("COLUMN", "Height, or one for all, as in 120m.")] = None,
    value: Annotated[list[str] | None, _each("COLUMN", "The measured field.")] = None,
    sigma: Annotated[list[str] | None, _each("COLUMN", "Standard error of each value.")] = None,
    date: Annotated[list[str] | None, _each("DATE", "Of a magnetic survey, for the IGRF.")] = None,
    crs: Crs = None,
    axes: Axes = None,
    force: Force = False,
    no_errors: NoErrors = False,
    no_report: NoReport = False,
) -> None:
    """Invert gravity, gradients and magnetics together, on one mesh.

    Each file is fitted to its own errors. Writes density.nc and susceptibility.nc; model.vtr, with both; the UBC files
    mesh.msh, model.den and model.sus; residuals.csv, summary.json and report.html.

    \b
    Example:
    jaxinv joint examples/data/block-gravity.csv examples/data/block-magnetic.mag --cell 200 -o both
    """
    from jaxinv import io, volume

    options = {"kind": kind, "error": error, "percent": percent, "clearance": clearance, "regional": regional}
    options |= {"east": east, "north": north, "up": up, "value": value, "sigma": sigma, "date": date}
    each = _for_each(files, options)
    named = [Path(text) for text in (mesh, topography) if text and Path(text).is_file()]
    with io.job(output, "joint", [*map(input_file, files), *named], force=force) as run:
        place: dict[str, Any] = {
            "mesh": io.read_ubc_mesh(mesh) if mesh else None,
            "cell": cell,
            "depth": depth,
        }
        place["topography"] = topography
        surveys, read = [], {}
        for file, own in zip(files, each):
            data = {"sigma": own.pop("error"), "percent": own.pop("percent") or 0.0}
            data |= {"clearance": own.pop("clearance") or 0.0, "regional": own.pop("regional") or "auto"}
            own |= {"crs": crs, "gradients": axes, "clearance": data["clearance"], "operator": operator}
            source = read_for_volume(file, data["sigma"], inducing, None, None, mixed=True, **place, **own)
            surveys.append(data | {"coordinates": source.data})
            read[str(file.name)] = source.summary
        settings: dict[str, Any] = {
            "compact": compact,
            "coupling": coupling,
            "misfit": misfit,
            "vector": vector,
        }
        settings |= {"density": density, "susceptibility": susceptibility}
        with importing(*(() if no_report else FOR_REPORT)):
            result = volume.joint(
                surveys,
                inducing=inducing,
                errors=not no_errors,
                method=operator,
                max_steps=max_steps,
                **place,
                **settings,
            )
        result.save(run.path("."))
        io.write_csv(run.path("residuals.csv"), result.residuals())
        run.summary |= result.summary | {"files": read, "settings": settings}
        if not no_report:
            result.report(run.path("report.html"))


def _for_each(files: list[Path], options: dict[str, list[str] | None]) -> list[dict[str, Any]]:
    """The options of each file."""
    each: list[dict[str, Any]] = [dict.fromkeys(options) for _ in files]
    for name, words in options.items():
        if words and len(words) != len(files):
            raise InputError(
                f"Give --{name} once for each of the {len(files)} files, in their order. auto skips a file."
            )
        for own, word in zip(each, words or ()):
            try:
                own[name] = None if word == "auto" else float(word) if name in _NUMBERS else word
            except ValueError:
                raise InputError(f"--{name} takes a number or auto, not {word!r}.") from None
    return each
