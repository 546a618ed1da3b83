"""Density or susceptibility from gravity or magnetic data."""

from collections.abc import Sequence

from jaxinv.bodies.anomaly import Stations, convergence_of, prepare, with_errors
from jaxinv.core.errors import InputError, log
from jaxinv.core.precision import convenient, instead
from jaxinv.core.results import with_warnings
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.volume._fitted import Fitted, is_fitted, supplied, warn_if_too_large
from jaxinv.volume._mesh import MeshLike, Topography
from jaxinv.volume._outcome import finished, with_posterior
from jaxinv.volume._plan import Settings, precision_for, unfactored
from jaxinv.volume._result import Inversion
from jaxinv.volume._site import Site, site_of
from jaxinv.volume.solvers._host import DataSet, constrain


@instead("Call volume.plan once outside, then volume.solve.")
@convenient
def invert(
    coordinates: Stations | Fitted,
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
    compact: float | None = None,
    misfit: float = 1.0,
    alpha: float | None = None,
    method: str = "auto",
    max_steps: int = 2000,
    cell: float | None = None,
    depth: float | None = None,
    regional: str = "auto",
    percent: float = 0.0,
    clearance: float = 0.0,
    crs: str | None = None,
    vector: bool = False,
    errors: bool = False,
) -> Inversion:
    """The smallest, smoothest 3-D model of density or susceptibility that fits an anomaly to its errors.

    This is Tikhonov regularization with the depth weighting of Li and Oldenburg (1996), solved in data space.
    It is `plan` and `solve` in one call, without the factorization that pays only for many solves.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres. For a large
            survey, pass its model from `jaxinv.fields.fit`, which supplies data at the resolution of the mesh.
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
        compact: The strength of an L1 norm that gathers the model into bodies. 1 is a good start. By default there
            is none, or 3 with `vector`.
        misfit: The χ² / N to reach. α follows from it by the discrepancy principle.
        alpha: A fixed weight of the penalty, such as that of an earlier result, in place of that rule.
        method: The operator, as in `operator`.
        max_steps: The limit on the iterations that bounds or a compact norm need.
        cell, depth: The sizes of a designed mesh in metres, as in `design_mesh`.
        regional: "auto" fits a level with the model, and takes a slight one as zero. "none" says that the values have
            a true zero. "constant" and "plane" remove their mean or their best plane first.
        percent: Add this percentage of each value to its standard error.
        clearance: The height of the sensor over the given heights, in metres.
        crs: "local" says that coordinates which could be degrees are the metres of a small site.
        vector: Find a magnetization of any direction in each cell, for remanent sources (Lelièvre and Oldenburg,
            2009). It takes no reference or bounds.
        errors: Also find the standard errors of the cells and of the total, and the depth of investigation.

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
    if is_fitted(coordinates):
        if values is not None or crs is not None:
            raise InputError("A fitted model holds its own values and CRS. Give the other arguments by name.")
        place = {"mesh": mesh, "topography": topography, "cell": cell, "depth": depth, "clearance": clearance}
        coordinates, *where = supplied(coordinates, sigma=sigma, field=field, **place)  # type: ignore[arg-type]
        sigma, clearance, site = None, 0.0, Site(*where)  # type: ignore[arg-type]
    else:
        site = None
    anomaly = with_errors(prepare(coordinates, values, sigma, field, inducing, percent, clearance, crs))
    penalized = reference, lower, upper, weighting, length, compact
    settings = Settings(*penalized, misfit, alpha, max_steps, method, regional, vector)
    settings = settings.checked(bool(anomaly.inducing))
    site = site or site_of(coordinates, anomaly, mesh, topography, cell, depth, clearance, vector)
    warn_if_too_large(site.mesh, anomaly.coordinates, method)
    plan = unfactored(
        anomaly, site, settings, precision_for(anomaly, settings), north=convergence_of(coordinates)
    )
    log.info(
        f"Inverting {anomaly.values.size:,} data for {plan.active.sum():,} cells ({plan.method} operator)"
    )
    data = DataSet(plan._problem, anomaly.coordinates, anomaly.values, settings.misfit, settings.alpha)
    constrain(data)
    result = finished(plan, anomaly.values, data.fit(), settings.misfit)
    result = with_posterior(result, data) if errors else result
    for note in result.notes:
        log.info("%s", note)
    return with_warnings(result, getattr(coordinates, "warnings", ()))
