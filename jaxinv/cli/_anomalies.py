"""The data of `jaxinv volume`: a survey, a grid, or a fitted model that supplies them."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxinv import InputError
from jaxinv.cli._options import log
from jaxinv.cli._reductions import read_anomaly

if TYPE_CHECKING:
    from jaxinv.fields import Model
    from jaxinv.io import Survey

_MOST_NODES = 25_000  # of a grid file that gets a cell under each node unless the user asks for that


class Source(NamedTuple):
    data: "Survey | Model"  # the first argument of `volume.invert`
    summary: dict[str, Any]  # how it was read, for summary.json


def input_file(file: Path) -> Path:
    """The file that `read_for_volume` opens, for `io.job`: of a folder from `jaxinv fit`, its model.nc."""
    return file / "model.nc" if file.is_dir() else file


def read_for_volume(
    file: Path,
    error: float | None,
    inducing: Any,
    reduce: str | None,
    base: Path | None,
    *,
    mesh: Any = None,
    cell: float | None = None,
    depth: float | None = None,
    topography: str | None = None,
    clearance: float = 0.0,
    operator: str = "auto",
    **reading: Any,
) -> Source:
    """What `volume.invert` takes for a file. `reading` holds the columns, as for `read_anomaly`.

    `mesh` is the edges from `io.read_ubc_mesh`. Any `operator` but "auto" inverts every reading, however many.
    Pass `error`, `inducing`, `topography` and `clearance` on to `volume.invert` as they are.
    """
    from jaxinv import io
    from jaxinv.volume._fitted import too_large

    if _holds_model(file := input_file(file)):
        return _fitted_earlier(file, inducing, {"reduce": reduce, "base": base, **reading})
    gridded = io.holds_grid(file)
    if gridded and clearance and reading.get("up") is None:
        reading["up"] = _under_grid(file, reading, topography, mesh)
    survey = read_anomaly(file, error, inducing, reduce, base, **reading)
    if operator != "auto" or _will_be_refused(survey, inducing):
        return Source(survey, survey.summary)
    fine = gridded and mesh is None and cell is None and survey.values.size > _MOST_NODES
    if not (fine or too_large(survey, mesh=mesh, cell=cell, depth=depth)):
        return Source(survey, survey.summary)

    from jaxinv import fields

    how = "" if gridded else ", on any lines that their geometry shows,"
    log.info(
        f"{file.name} has {survey.values.size:,} readings, so a model is fitted to them{how} and supplies the data. "
        "To invert every reading, choose an --operator."
    )
    survey = fields.reduce(dataclasses.replace(survey, use_lines=not gridded), "none")
    model = fields.fit(survey, keep_suspects=gridded)  # the sharp peaks of a grid are no blunders
    if len(model.warnings) > len(survey.warnings):
        log.info("The fit's warnings name options of jaxinv fit. Run that first, and invert the folder that it writes.")
    return Source(model, survey.summary | {"fit": {"readings": survey.values.size, **model.summary}})


def _holds_model(file: Path) -> bool:
    """Whether the file is a result that jaxinv stored. `fields.load` tells the user if it is of another kind."""
    if not file.is_file():
        return False
    with open(file, "rb") as opened:
        if opened.read(4) != b"\x89HDF":
            return False
    import netCDF4

    try:
        with netCDF4.Dataset(file) as dataset:
            return str(getattr(dataset, "format", "")).startswith("jaxinv ")
    except OSError:  # the reader of surveys names the damage
        return False


def _fitted_earlier(file: Path, inducing: Any, reading: dict[str, Any]) -> Source:
    from jaxinv import fields

    for name, given in reading.items():
        if given is not None:
            flag = "axes" if name == "gradients" else name
            raise InputError(f"{file} is a fitted model, so --{flag} does not apply. Give it to jaxinv fit.")
    model = fields.load(file)
    if model.unit == "nT" and not inducing:
        raise InputError(f"{file} does not hold the intensity of the main field. Pass --inducing NT INC DEC.")
    if model.unit not in ("nT", "mGal") and not inducing:
        raise InputError(
            f"{file} does not tell what was measured. Fit it with --kind gravity, or pass --inducing."
        )
    frame = model.frame
    return Source(model, {"crs": model.crs and frame.name, "frame": frame.summary, "fit": model.summary})


def _under_grid(file: Path, reading: dict[str, Any], topography: str | None, mesh: Any) -> str | None:
    """The value of --up for a grid that lies --clearance above the ground. None if it states its own height."""
    from jaxinv import io

    grid = io.read_grid(file, variable=reading.get("value"), crs=reading.get("crs"))
    if {"upward", "height"} & {*grid.coords, *grid.attrs}:
        return None
    if topography is None:
        return f"{0 if mesh is None else mesh[2][-1]:f}m"
    try:
        return f"{float(topography):f}m"
    except ValueError:
        return topography


def _will_be_refused(survey: "Survey", inducing: Any) -> bool:
    """Whether the inversion lacks the kind or the main field, or would get absolute gravity. No fit should delay that."""
    import numpy as np

    if survey.kind == "gravity":
        return bool(inducing or np.median(survey.values) > 9e5)
    return not (inducing or survey.field)
