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

_MOST_NODES = 25_000  # of a grid file that by default gets a column of cells under each node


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
    mixed: bool = False,
    **reading: Any,
) -> Source:
    """What `volume.invert` takes for a file. `reading` holds the columns, as for `read_anomaly`.

    `mesh` is the edges from `io.read_ubc_mesh`. Any `operator` but "auto" inverts every reading, however many.
    With `mixed`, the file is one of several, so `inducing` does not say that it is magnetic.
    Pass `error`, `inducing`, `topography` and `clearance` on to `volume.invert` as they are.
    """
    from jaxinv import io
    from jaxinv.volume import too_large

    gridded = io.holds_grid(file := input_file(file))  # which refuses a damaged netCDF file
    if _holds_model(file):
        return _fitted_earlier(file, inducing, {"reduce": reduce, "base": base, **reading})
    if gridded and clearance and reading.get("up") is None:
        reading["up"] = _under_grid(file, reading, topography, mesh)
    hint = None if mixed else inducing
    survey = read_anomaly(file, error, hint, reduce, base, **reading)
    inducing = inducing if survey.kind == "magnetic" else hint
    if operator != "auto" or _will_be_refused(survey, inducing):
        return Source(survey, survey.summary)
    if not (
        (gridded and _too_fine(survey, mesh, cell)) or too_large(survey, mesh=mesh, cell=cell, depth=depth)
    ):
        return Source(survey, survey.summary)

    from jaxinv import fields

    log.info(
        f"{file.name} has {survey.values.size:,} readings, so a model is fitted to them and supplies the data. "
        "To invert every reading, choose an --operator."
    )
    if not gridded:  # a fit levels and averages lines, which are best taken from the file
        named = {"value": survey.columns["value"], "line": None}
        try:
            survey = read_anomaly(file, error, hint, reduce, base, **reading | named)
        except InputError:  # several columns could name them
            survey = dataclasses.replace(survey, use_lines=True)
        if survey.lines is None:
            log.info("Any lines are found from the geometry")
    # The sharp peaks of a grid are no blunders.
    model = fields.fit(fields.reduce(survey, "none"), keep_suspects=gridded)
    if len(model.warnings) > len(survey.warnings):
        log.info("To use the options that the fit's warnings name, run jaxinv fit, and invert its folder.")
    return Source(model, survey.summary | {"fit": {"readings": survey.values.size, **model.summary}})


def _too_fine(grid: "Survey", mesh: Any, cell: float | None) -> bool:
    """Whether the nodes of a grid are too close for the cells that were asked for, or else too many to get one each."""
    import numpy as np

    if mesh is None and cell is None:
        return grid.values.size > _MOST_NODES
    width = cell if mesh is None else min(np.diff(edges).min() for edges in mesh[:2])
    steps = [np.diff(np.unique(axis)).min(initial=np.inf) for axis in grid.coordinates[:2]]
    return bool(width > 1.5 * max(steps))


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
    """Whether the kind or the main field is lacking, or gravity is absolute. No fit should delay that message."""
    import numpy as np

    if survey.kind == "gravity":
        return bool(inducing or np.median(survey.values) > 9e5)
    return not (inducing or survey.field)
