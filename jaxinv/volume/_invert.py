"""Density or susceptibility from gravity or magnetic data."""

from collections.abc import Sequence

import numpy as np

from jaxinv.bodies.anomaly import Stations, prepare, regional_basis, with_errors
from jaxinv.core.checks import positive
from jaxinv.core.errors import argument, log
from jaxinv.core.precision import convenient, instead
from jaxinv.core.results import with_warnings
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.volume._mesh import MeshLike, Topography
from jaxinv.volume._plan import unfactored
from jaxinv.volume._result import Inversion
from jaxinv.volume._solve import solve


@instead("Call volume.plan once outside, then volume.solve.")
@convenient
def invert(
    coordinates: Stations,
    values: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    field: str | None = None,
    inducing: Sequence[float] | None = None,
    mesh: MeshLike | None = None,
    topography: Topography | PathLike | None = None,
    reference: ArrayLike | PathLike | None = 0.0,
    lower: ArrayLike | PathLike | None = None,
    upper: ArrayLike | PathLike | None = None,
    weighting: str = "depth",
    length: ArrayLike | None = None,
    compact: float = 0.0,
    misfit: float = 1.0,
    alpha: float | None = None,
    method: str = "auto",
    max_steps: int = 2000,
    cell: float | None = None,
    depth: float | None = None,
    regional: str = "none",
    percent: float = 0.0,
    clearance: float = 0.0,
    crs: str | None = None,
) -> Inversion:
    """The smallest, smoothest 3-D model of density or susceptibility that fits an anomaly to its errors.

    This is Tikhonov regularization with the depth weighting of Li and Oldenburg (1996), solved in data space.
    It is `plan` and `solve` in one call, without the factorization that pays only for many solves.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres.
        values: With coordinates: the anomaly in mGal, Eötvös or nT.
        sigma: Its standard errors: one number, or one for each station. By default those of the survey, or
            else 3 % of the spread, with a warning.
        field: What was measured, as in `operator`. By default what the survey holds, else "g_z", or "total" if
            `inducing` is given.
        inducing: For magnetic data: the main field's (intensity in nT, inclination, declination), by default
            that of a UBC file. With a survey the declination is from true north, and with arrays from grid north.
        mesh: A `Mesh`, or the edges from `jaxinv.io.read_ubc_mesh`. By default, that of `design_mesh`.
        topography: One height, points (easting, northing, upward) on the ground, or a file for
            `jaxinv.io.read_topography`. By default the ground is the top of the mesh, or passes through the
            stations where they are lower.
        reference: The model to stay close to, in kg/m³ or SI: one number, one for each cell, a UBC model file or
            the file of `Inversion.save`.
        lower, upper: Bounds on the model, in the same form. Masked cells have none.
        weighting: "depth", "sensitivity" or "none". Without weights the model clings to the stations.
        length: The distance over which the model is smooth, in metres: one number, or three for easting,
            northing and upward. 0 leaves only smallness. By default, four of the narrowest cells.
        compact: The strength of an L1 norm that gathers the model into bodies. 1 is a good start.
        misfit: The χ² / N to reach. α follows from it by the discrepancy principle.
        alpha: A fixed weight of the penalty, such as that of an earlier result, in place of that rule.
        method: The operator, as in `operator`.
        max_steps: The limit on the iterations that bounds or a compact norm need.
        cell, depth: The sizes of a designed mesh in metres, as in `design_mesh`.
        regional: "none", "constant" or "plane": remove the mean or the best plane from the values first.
        percent: Add this percentage of each value to its standard error.
        clearance: The height of the sensor over the given heights, in metres.
        crs: "local" says that coordinates which could be degrees are the metres of a small site.

    Returns:
        The model on its mesh, with its fit to the data.

    Raises:
        SolveError: No model within the bounds reaches `misfit`.

    Example:
        >>> from jaxinv import io, volume
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> result = volume.invert(survey, topography=0, cell=200)
        >>> round(result.misfit, 1)
        1.0
        >>> result.save("model.nc")
    """
    anomaly = with_errors(prepare(coordinates, values, sigma, field, inducing, percent, clearance, crs))
    # Rounding in float32 stays far below the noise unless the data are very precise.
    trend = regional_basis(anomaly.coordinates, regional).T
    signal = (anomaly.values - trend @ np.linalg.lstsq(trend, anomaly.values)[0]) / anomaly.sigma
    precise = np.mean(signal**2) >= 500**2 * positive(misfit, argument("misfit"))
    plan = unfactored(
        coordinates,
        anomaly,
        np.float64 if precise else np.float32,
        mesh=mesh,
        topography=topography,
        cell=cell,
        depth=depth,
        clearance=clearance,
        reference=reference,
        lower=lower,
        upper=upper,
        weighting=weighting,
        length=length,
        compact=compact,
        misfit=misfit,
        alpha=alpha,
        max_steps=max_steps,
        method=method,
        regional=regional,
    )
    log.info(f"Inverting {len(signal):,} data for {plan.active.sum():,} cells ({plan.method} operator)")
    return with_warnings(solve(plan, anomaly.values), getattr(coordinates, "warnings", ()))
