"""Fits a survey: checks it, averages its lines, chooses the parameters and solves."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import coordinate_axes, on_ground, one_of
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.precision import concrete, not_traceable
from jaxinv.core.pytrees import traced, values_of, with_floats
from jaxinv.core.results import self_checked, with_warnings
from jaxinv.core.status import Status, require
from jaxinv.core.threads import together
from jaxinv.core.types import ArrayLike, Coordinates, PathLike
from jaxinv.fields import _arguments, _files, _grid, _readings
from jaxinv.fields._posterior import Metadata, Readings, check_precision
from jaxinv.fields._result import Model
from jaxinv.fields.checks import _findings, _tensor
from jaxinv.fields.checks._self_check import withheld_lines
from jaxinv.fields.choice import _selection
from jaxinv.fields.covariance import _drape, _roughness
from jaxinv.fields.covariance._prior import Data, Parameters, errors, place
from jaxinv.fields.derived import _quantities
from jaxinv.fields.lines import _errors, _geometry
from jaxinv.fields.reductions._reduce import reduce
from jaxinv.fields.solvers import _preconditioner, _system
from jaxinv.fields.strike import _follow
from jaxinv.fields.traced._covariance import Covariance, covariance_of, without_untraceable
from jaxinv.fields.traced._iterative import Reference
from jaxinv.fields.traced._solve import Solving, solve

if TYPE_CHECKING:
    import xarray as xr
    from pyproj import CRS

    from jaxinv.io.surveys.record import Survey

FLAT_LIMIT = 800e3
"""The extent, in metres, at which a flat Earth changes the longest wavelength's derivatives by 3 %."""


@self_checked
def fit(
    coordinates: "Survey | Coordinates",
    values: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    lines: ArrayLike | None = None,
    gradients: Mapping[str, ArrayLike] | None = None,
    kind: str | None = None,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | None = None,
    parameters: Parameters | None = None,
    depths: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    misfit: Sequence[float] | None = None,
    regularizer: str = "lavrentiev",
    control: bool = False,
    average: float | None = None,
    solver: str = "auto",
    precision: str = "double",
    keep_suspects: bool = False,
    crs: "str | CRS | None" = None,
    strike: str = "auto",
    like: Model | None = None,
) -> Model:
    """Fit a gravity or magnetic survey with an equivalent layer (equivalent sources), with standard errors.

    The sources are simple and double layers on planes under the stations: the S-approximation of Yagola et al.
    (2014). That is a Gaussian process with a harmonic covariance, so the fit is also kriging, and least-squares
    collocation (Moritz, 1980). Whatever is not given is chosen by marginal likelihood, in float64. On
    steep ground the shallow layers may follow it. The fit checks itself on withheld data, and warns if it fails.

    With all parameters given, the fit is traceable in the values, coordinates, sigma and parameters. It follows
    their dtype, and reports failure in `Model.status`.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres. Or a survey from
            `jaxinv.io.read_survey`, which brings its values, sigma, lines, gradients, kind and CRS. It first gets
            the default reduction of `reduce`, unless that was called on it.
        values: The anomaly at each station: gravity in mGal, positive down, or the total field in nT. A
            further last axis holds columns that share the parameters and one factorization.
        sigma: The standard error of each value. The noise that is chosen adds to it; ``noise=0`` forbids that.
        lines: The line of each reading. By default lines are found from the geometry; False turns that off.
        gradients: Gravity gradients in Eötvös to fit jointly, by name: "g_zz", "g_ez" and so on. NaN, here or
            in `values`, then marks what a station did not measure.
        kind: "gravity" or "magnetic". It only sets units and rules out the other's quantities.
        direction: Inclination and declination of the Earth's field, in degrees, for magnetic quantities.
            The declination is from true north if there is a CRS, and otherwise from the northing axis.
        magnetization: The same of the sources' magnetization, if it is not along the field.
        parameters: All the parameters, for example those of an earlier model.
        depths, weights, noise: Any of the fields of `Parameters`, set by hand.
        misfit: (least, most) RMS misfit. Trial solutions in this range are rescaled and averaged.
        regularizer: "lavrentiev" adds the errors' variances to the diagonal. "cholesky" raises the diagonal in
            proportion and lowers the rest (regularized Cholesky).
        control: Also fit without control points of types I and II, and put the misfits in `Model.summary`.
        average: The length in metres over which readings are averaged along lines; 0 for none. By default a
            third of the distance between lines, where the readings are at least twice as dense as that.
        solver: "dense", "fast", or "auto", which is dense up to 8,192 points.
        precision: "mixed" factors a dense matrix in float32 and refines to float64, where it can.
        keep_suspects: Fit every reading. By default, blunders in a value, a height or a position are set aside
            with a warning. A traced fit keeps them all, as does one of over eight columns of values.
        crs: That of the coordinates. With "EPSG:4326" they are (longitude, latitude, upward), and are projected
            to a map that suits the survey. "local" confirms that small numbers are metres.
        strike: With "auto", the map follows the local strike between parallel lines if that lowers the error on
            withheld lines by over 3 %. "off" keeps it isotropic, as do planes or a `misfit` that are set by hand.
        like: A model of much the same stations and parameters. Under `jit` or `vmap`, the fast solver is planned for
            its values in place of the traced ones, which makes it several times quicker. It gives the default
            `parameters`.

    Returns:
        The model, which predicts, grids, plots and saves itself.

    Example:
        >>> from jaxinv import fields, io
        >>> model = fields.fit(io.read_survey("examples/data/survey.csv"))
        >>> model
        Model(field_name='gravity', unit='mGal', fitted_points=200, status=OK)
        >>> point = (3500, 5750, 600)
        >>> print(f"{model.predict(point):.0f} ± {model.standard_error(point):.1g} mGal")
        4 ± 0.04 mGal
    """
    one_of(kind, _quantities.UNITS, "kind")
    one_of(regularizer, ("lavrentiev", "cholesky"), "regularizer")
    one_of(solver, ("auto", "dense", "fast"), "solver")
    one_of(precision, ("double", "mixed"), "precision")
    one_of(strike, ("auto", "off"), "strike")
    survey: Any = coordinates if hasattr(coordinates, "reduction") else None
    terrain = None
    if survey:
        if any(given is not None for given in (values, gradients, kind, crs)):
            raise InputError(
                "A survey brings its own values, gradients, kind and crs. Tell read_survey instead."
            )
        survey = reduce(survey)
        if lines is not None:  # the tables must not show the file's lines in place of these
            survey = dataclasses.replace(survey, lines=None)
        else:
            lines = survey.lines if survey.use_lines else False
        coordinates, values, gradients = survey.coordinates, survey.values, survey.gradients
        if survey.component:
            values, gradients = np.full(survey.values.size, np.nan), {survey.component: values, **gradients}
        _tensor.check_axes(survey.coordinates[0], survey.coordinates[1], gradients, survey._axes)
        if survey._terrain:
            terrain, values = survey._terrain[0], values - survey._terrain[1]
        sigma = survey.sigma if sigma is None else sigma
        kind, frame, name = _kind_of(survey), survey.frame, survey.field_name
    elif values is None:
        raise InputError("fit takes coordinates and values, or a survey from jaxinv.io.read_survey.")
    else:
        (coordinates, frame), name = _files.project_stations(coordinates, crs), "field"

    main = (survey and survey.component) or "field"
    layout = _arguments.survey(on_ground(coordinates, frame.scale), values, sigma, lines, gradients, main)
    origin, data, kinds, labels, given, columns = layout
    if like is not None:
        if not isinstance(like, Model) or traced(like) or like._metadata.kinds != kinds:
            raise InputError(
                "like must be a model of the same quantities that was fitted outside, and closed over."
            )
        parameters = like._first.parameters if parameters is None else parameters
    fixed = _arguments.parameters(parameters, depths, weights, noise, kinds)
    fixed = dataclasses.replace(fixed, strike=fixed.strike and strike == "auto")
    up = coordinate_axes(coordinates)[2]
    if not survey:
        _files.check_values(data.values[data.stations.kind == 0], up, kind)
    directions = _directions(survey, frame, direction, magnetization)
    kind = "gravity" if len(kinds) > 1 else kind
    metadata = Metadata(kinds, solver, columns, kind, *directions, labels, (), frame, name, True, terrain)
    if traced(data, fixed):
        if misfit is not None or control or average or regularizer != "lavrentiev" or precision != "double":
            raise InputError(
                "misfit, control, average, regularizer and precision do not work under jit or grad."
            )
        check_precision(coordinates, values, sigma, gradients, parameters, depths, weights, noise)
        return _fit_traced(origin, data, fixed, metadata, like)
    options = _system.Options(
        _arguments.misfit(misfit, data, kinds),
        regularizer,
        precision,
        average,
        control,
        bool(keep_suspects),
        strike == "auto",
    )
    with jax.enable_x64(True), concrete():
        readings = Readings(data, np.arange(len(data.values)), given, up.size, None)
        on_lines = fixed.level_error is None or np.any(fixed.level_error) or fixed.drift is not None
        detect = lines is None and len(kinds) == 1 and bool(on_lines)
        prepared = _readings.prepare(readings, metadata, fixed, options, detect)
        model = _fit_concrete(origin, prepared, fixed, options)
        _findings.warn_of_suspects(model, survey.rows if survey else None)
        _findings.warn_of_faults(model, fixed)
    object.__setattr__(model, "_survey", survey)
    return with_warnings(model, survey.warnings if survey else ())


@not_traceable
def check_grid(
    survey: "Survey",
    quantities: str | Sequence[str] = "field",
    *,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | None = None,
    spacing: float | None = None,
    max_distance: float | None = None,
    height: float | None = None,
    drape: "PathLike | xr.DataArray | None" = None,
    clearance: float | None = None,
) -> None:
    """Refuse, before a long fit, a grid that the survey cannot give, such as "rtp" with no direction.

    Args:
        survey: From `jaxinv.io.read_survey` or `reduce`.
        quantities, spacing, max_distance, height, drape, clearance: As for `Model.grid`.
        direction, magnetization: As for `fit`.
    """
    survey = survey if survey.kind != "magnetic" else reduce(survey)  # which may find the field's direction
    _grid.check(
        _quantities.listed(quantities),
        _kind_of(survey),
        _directions(survey, survey.frame, direction, magnetization),
        _grid.Layout(spacing, height, max_distance, drape, clearance),
        survey._terrain,
    )
    if drape is not None and not _grid.is_own(drape):
        _files.heights_in(drape, survey.frame, *survey.coordinates[:2])


def _kind_of(survey: "Survey") -> str | None:
    """Values that were reduced as gravity are gravity, whatever the file said."""
    return "gravity" if survey.reduction in ("disturbance", "bouguer") else survey.kind


def _directions(survey: "Survey | None", frame: Any, direction: Any, magnetization: Any) -> tuple[Any, Any]:
    """Those of the field and of the sources, from the map's north. The survey's own field counts from it already."""
    field, sources = _quantities.directions(direction, magnetization, frame.convergence)
    if field is None and survey and survey.field:
        field = survey.field.inclination, survey.field.declination
    return field, sources


def _fit_traced(origin: Any, data: Data, fixed: Parameters, metadata: Metadata, like: Model | None) -> Model:
    if not _arguments.is_complete(fixed):
        raise InputError(
            "Under jit, vmap or grad, fit needs all its parameters. Fit once outside, and pass "
            "parameters=model.parameters."
        )
    fixed = without_untraceable(_arguments.completed(fixed), data.stations)
    if fixed.strike:
        warn(
            "A traced fit cannot follow the strike, so it is isotropic. "
            f"To accept that, pass {argument('strike', 'off')}."
        )
        fixed = dataclasses.replace(fixed, strike=False)
    dtype = jnp.result_type(*(leaf for leaf in jax.tree.leaves((data, fixed)) if traced(leaf)), 1.0)
    # What is not a number is replaced, so that a bad member of a batch adds no NaN to the others' gradients.
    (usable, stations, origin), sound = _arguments.made_usable(fixed, data.stations, origin)
    if fixed.drift is not None:
        stations = _geometry.measured(stations)
    covariance = covariance_of(usable, stations, metadata.kinds, dtype)
    usable, values, origin = with_floats((usable, data.values, origin), dtype)
    known = jnp.isfinite(values).all(axis=0) & sound
    data, mean = Data(covariance.stations, jnp.where(known, values, 0)).centred(jnp)
    if metadata.solver == "auto":
        metadata = metadata._replace(solver="dense" if len(values) <= _system.DENSE_LIMIT else "fast")
    reference = _reference(usable, covariance, like) if metadata.solver == "fast" else None
    coefficients, status, layers, solving = solve(covariance, data.values, metadata.solver, reference)
    status = jnp.where(known, status, np.int32(Status.NOT_FINITE))
    # A failed column predicts NaN through its mean, so that it adds none to the others' gradients.
    good = status == Status.OK
    mean, coefficients = jnp.where(good, mean, jnp.nan), jnp.where(good, coefficients, 0)
    status, solving = status if metadata.columns else status[0], solving._replace(known=known)
    parts = layers, None, None, None, metadata, solving
    return Model(usable, status, origin, data, mean, coefficients, *parts)


def _reference(parameters: Parameters, covariance: Covariance, like: Model | None) -> Reference | None:
    """The values for which the fast solver is planned: its own where they are known, else those of `like`."""
    known, stations = values_of(parameters), values_of(covariance.stations)
    if like is not None:
        like = like._first
        known = known or dataclasses.replace(like.parameters, drape=parameters.drape)
        stations = stations or like._data.stations
    return (place(known, stations, covariance.prior.kinds), stations) if known and stations else None


def _fit_concrete(
    origin: Any, prepared: _readings.Prepared, fixed: Parameters, options: _system.Options
) -> Model:
    readings, data, caution, metadata = prepared
    if not _arguments.is_complete(fixed):
        _arguments.enough(data.stations)
    solver, kinds = _system.choose_solver(metadata.solver, len(data.values)), metadata.kinds
    (chosen, ground, blunders, left_out, nearby), layout = together(
        lambda: _selection.select(data, kinds, fixed, solver, caution),
        lambda: _preconditioner.layout(data.stations) if solver == "fast" else None,
    )
    layout = None if layout is None else _preconditioner.without(layout, blunders)
    readings = _readings.without(readings, blunders)
    data, mean = Data(data.stations.over(ground), data.values).only(np.flatnonzero(~blunders)).centred()
    readings, stations = readings._replace(data=readings.data.less(mean)), data.stations
    if (extent := max(np.ptp(stations.east), np.ptp(stations.north))) > FLAT_LIMIT:
        warn(
            f"The survey is {extent / 1e3:,.0f} km across and the model's Earth is flat. Gridding is unharmed, but "
            f"derived quantities err by over 3 % at wavelengths beyond {FLAT_LIMIT / 1e3:.0f} km."
        )
    prior = place(chosen, stations, kinds)
    drape = ground and _drape.build(prior, stations, ground, chosen.drape)
    metadata = metadata._replace(solver=_system.choose_solver(metadata.solver, len(data.values), drape))
    scaled = fixed.weights is None and not metadata.columns  # weights that are set by hand hold everywhere
    roughness, known = None, {}
    if left_out is not None:
        roughness = _roughness.estimate(prior, data, left_out)
        data = Data(stations := _roughness.with_loose_ties(prior, stations, roughness), data.values)
    log.info("Solving for %s points (%s)", f"{len(data.values):,}", metadata.solver)
    fitted = readings.data.take(np.flatnonzero(readings.row >= 0)) if options.misfit else data
    for attempt in range(4):
        if metadata.solver == "fast" and not np.min(errors(prior, stations)) > 0:
            raise InputError("The fast solver needs a noise or a sigma above zero.")
        system = _system.System(prior, drape, data, metadata.solver, options.precision, layout)
        solved = functools.partial(_system.solve, system, fitted, options)
        if metadata.solver == "fast" and left_out is not None and _geometry.dense_along(stations):
            check = functools.partial(withheld_lines, prior, data, left_out if scaled else None)
            if options.regularizer == "lavrentiev":
                system.prepare()  # so that the check gets the cores that the iteration leaves idle
            (coefficients, status), known["_withheld_lines"] = together(solved, check)
        else:
            coefficients, status = solved()
        if attempt == 3 or not (revised := _revised(chosen, fixed, system, coefficients, status, options)):
            break
        chosen, left_out, known = revised, None, {}
        prior = place(chosen, stations, kinds)
    require(status, "The fit")
    strike, found = None, dict[str, Any]()
    if _follow.applies(system, fixed, options):
        strike, coefficients, found = _follow.refit(system, coefficients, options, always=fixed.strike)
    chosen = dataclasses.replace(chosen, strike=strike is not None)
    facts = dict(metadata.facts) | system.facts | found
    if options.control:
        facts |= _system.control(system, mean[0], options)
    if len(kinds) == 1:
        noise, level = np.ravel(chosen.noise)[0], np.ravel(chosen.level_error)[0]
        chosen = dataclasses.replace(chosen, noise=noise, level_error=level)
    status = status if metadata.columns else status[0]
    metadata, layers = metadata._replace(facts=tuple(facts.items())), system.layers(coefficients)
    parts = layers, strike, None, readings, metadata, Solving.of(stations, coefficients)
    model = Model(chosen, status, origin, data, mean, coefficients, *parts)
    # What the model would otherwise compute again.
    known |= {"_left_out": left_out, "_nearby": nearby and nearby.over(stations), "_upper": system.upper}
    vars(model).update({name: value for name, value in known.items() if value is not None})
    if scaled:
        if left_out is None:
            roughness = _roughness.estimate(prior, data, model._left_out)
        object.__setattr__(model, "_roughness", roughness)
    return model


def _revised(
    chosen: Parameters,
    fixed: Parameters,
    system: _system.System,
    coefficients: np.ndarray,
    status: np.ndarray,
    options: _system.Options,
) -> Parameters | None:
    """The `chosen` parameters with any that the solve has shown to be too small raised; None if there is none."""
    if fixed.noise is None and Status.SINGULAR in status:
        warn("The system was too ill-conditioned for the noise that was chosen, so the noise was raised.")
        return dataclasses.replace(chosen, noise=10 * chosen.noise)
    free = fixed.level_error is None and options.misfit is None and not status.any()
    if free and (factor := _errors.level_shortfall(system.prior, system.data.stations, coefficients)) > 1:
        log.info("The lines' level errors are larger than expected; solving again")
        return dataclasses.replace(chosen, level_error=factor * chosen.level_error)
    return None
