"""What jaxinv fit and jaxinv demo share: reducing a survey, and writing the results of its fit."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, log, warn
from jaxinv.fields import Model, _quantities, _reduce, _tables
from jaxinv.fields._files import Stored, write_model
from jaxinv.io.output import Job, write_csv
from jaxinv.io.surveys.survey import Survey


def reduce(
    survey: Survey, how: str | None, density: float, terrain: Path | None
) -> tuple[np.ndarray, str, str, list[str]]:
    """The values to fit, the reduction that was made, the name of the result, and sentences about it."""
    values, height = survey.values, survey.coordinates[2]
    notes: list[str] = []
    if survey.kind == "magnetic" or survey.component:
        if how not in (None, "none") or terrain:
            raise InputError("--reduce and --terrain apply to gravity, not to magnetic or gradient data.")
        return values, "none", "total-field anomaly" if survey.kind == "magnetic" else "gravity", notes
    if terrain and how not in (None, "bouguer"):
        raise InputError(f"--terrain gives a Bouguer anomaly, so it cannot go with --reduce {how}.")
    if not 0 < density < 25_000 or (density < 25 and (terrain or how == "bouguer")):
        raise InputError(f"--density must be in kg/m³, such as 2670, not {density:g}.")
    absolute = _reduce.is_absolute(values)
    how = "bouguer" if terrain else how or ("disturbance" if absolute else "none")
    if how == "none":
        return values, how, "absolute gravity" if absolute else "gravity" if survey.kind else "field", notes
    if absolute:
        if survey.latitude is None:
            raise InputError(
                "The values are absolute gravity, and reducing them needs latitudes. Pass --crs, or --reduce none."
            )
        values = _reduce.disturbance(values, survey.latitude, height)
        notes.append(
            "The values are absolute gravity. WGS84 normal gravity at each station was subtracted, "
            "which leaves the disturbance."
        )
    elif how == "disturbance":
        warn("The values are not absolute gravity, so they were taken as a disturbance already.")
    if how == "disturbance":
        return values, how, "gravity disturbance", notes
    if survey.gradients:
        raise InputError("A Bouguer reduction would leave the gradients unreduced. Pass --no-gradients.")
    if terrain is None:
        notes.append(
            f"A slab of {density:g} kg/m³ from sea level to each station was subtracted: the Bouguer anomaly."
        )
        return values - _reduce.slab(height, density), how, "Bouguer anomaly", notes
    notes.append(f"The attraction of the topography in {terrain.name}, at {density:g} kg/m³, was subtracted.")
    return values - _topography(survey, terrain, density), how, "complete Bouguer anomaly", notes


def _topography(survey: Survey, path: Path, density: float) -> np.ndarray:
    from jaxinv.bodies import terrain
    from jaxinv.io.geo import projection
    from jaxinv.io.grids.grid import grid_crs, read_grid

    grid, (east, north, up) = read_grid(path), survey.coordinates
    if (system := grid_crs(grid)) is not None and survey.crs is not None and system != survey.crs:
        east, north = projection.transform(survey.crs, system, east, north)
    if grid.attrs.get("units", "m").lower() in ("ft", "feet", "foot"):
        grid = grid * 0.3048
    ground = grid.interp(easting=("at", east), northing=("at", north), method="nearest").values
    if (outside := np.flatnonzero(np.isnan(ground))).size:
        raise InputError(
            f"{path.name} has no height at {outside.size} stations, the first in row {survey.rows[outside[0]]}. "
            "Check that it covers the survey, and that both have a CRS or share one."
        )
    cell = abs(float(grid.easting[1] - grid.easting[0]))
    on_ground = bool(abs(np.median(up - ground)) < min(20, cell / 4) and np.median(ground) > 0)
    return terrain((east, north, up), grid, density=density, on_ground=on_ground)


def directions(given: Any, convergence: float) -> Any:
    """An inclination and a declination from true north, turned to the grid's north."""
    checked = _quantities.direction(given, "A direction")
    return checked and (checked[0], (checked[1] - convergence + 180) % 360 - 180)


def write(run: Job, name: str, survey: Survey, model: Model, grid: Any, *, report: bool) -> None:
    """model.nc, the tables, grid.nc and the report. The summary must already name the field."""
    residuals = model.residuals()
    unit = _quantities.unit("field", model._about.kind)
    run.summary.update(_tables.summary(model, residuals), unit=unit)
    log.info(
        "RMS misfit %.4g, %d suspect stations", run.summary["rms_misfit"], run.summary["suspect_stations"]
    )
    write_model(run.path("model.nc"), Stored(model, survey.crs, survey.convergence, run.summary["field"]))
    write_csv(run.path("residuals.csv"), _tables.residual_columns(survey, residuals))
    if residuals.lines:
        write_csv(run.path("lines.csv"), _tables.line_columns(residuals))
    if grid is not None:
        from jaxinv.io.grids.grid import write_grid

        if "field" in grid:
            grid["field"].attrs["long_name"] = run.summary["field"]
        run.summary["grid"] = {**grid.attrs, "shape": grid["std"].shape, "quantities": list(grid.data_vars)}
        write_grid(run.path("grid.nc"), grid, crs=survey.crs)
    if report:
        from jaxinv.fields._report import report as page

        page(name, run.summary, survey.coordinates, residuals, survey.rows, grid, run.warnings).write(
            run.path("report.html")
        )
