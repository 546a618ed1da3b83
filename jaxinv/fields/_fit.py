"""Fits a survey: checks it, averages its lines, chooses the parameters and solves."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import traced
from jaxinv.core.status import Status, require
from jaxinv.fields import _arguments, _dense, _likelihood, _lines, _quantities, _trials
from jaxinv.fields._covariance import Parameters, constant, errors, place
from jaxinv.fields._fast import Solver
from jaxinv.fields._model import About, Data, Model, Readings, read_coordinates
from jaxinv.fields._system import System

DENSE_LIMIT = 8192
FLAT_LIMIT = 800e3
"""The extent, in metres, at which a flat Earth changes the longest wavelength's derivatives by 3 %."""
_LEAST_NOISE = {
    "dense": 1e-5,
    "fast": 1e-3,
}  # of the values' spread; less would outrun the solver's precision


def fit(
    coordinates: Any,
    values: Any,
    *,
    sigma: Any = None,
    lines: Any = None,
    gradients: Mapping[str, Any] | None = None,
    kind: str | None = None,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | None = None,
    parameters: Parameters | None = None,
    depths: Any = None,
    weights: Any = None,
    noise: Any = None,
    misfit: Sequence[float] | None = None,
    regularizer: str = "lavrentiev",
    control: bool = False,
    average: float | None = None,
    solver: str = "auto",
    precision: str = "double",
) -> Model:
    """Fit a gravity or magnetic anomaly with simple and double layers on planes under the stations.

    Whatever is not given is chosen by marginal likelihood, in float64. With all parameters given, the fit is
    traceable in the values, coordinates, sigma and parameters (the fast solver: in the values alone), follows
    their dtype, and reports failure in `Model.status`.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres.
        values: The anomaly at each station: gravity in mGal, positive down, or the total field in nT. A
            further last axis holds columns that share the parameters and one factorization.
        sigma: The standard error of each value. The noise that is chosen adds to it; ``noise=0`` forbids that.
        lines: The line of each reading. By default lines are found from the geometry; False turns that off.
        gradients: Gravity gradients in Eötvös to fit jointly, by name: "g_zz", "g_ez" and so on. NaN, here or
            in `values`, then marks what a station did not measure.
        kind: "gravity" or "magnetic". It only sets units and rules out the other's quantities.
        direction: Inclination and declination of the Earth's field, in degrees, for magnetic quantities.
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
    """
    _arguments.choices(kind=kind, regularizer=regularizer, solver=solver, precision=precision)
    origin, data, kinds, labels, given, columns = _arguments.survey(
        coordinates, values, sigma, lines, gradients
    )
    fixed = _arguments.parameters(parameters, depths, weights, noise, kinds)
    about = About(
        kinds,
        solver,
        columns,
        "gravity" if len(kinds) > 1 else kind,
        _quantities.direction(direction, "direction"),
        _quantities.direction(magnetization, "magnetization"),
        labels,
    )
    if traced(data, fixed):
        if misfit is not None or control or average or regularizer != "lavrentiev" or precision != "double":
            raise InputError(
                "misfit, control, average, regularizer and precision do not work under jit or grad."
            )
        return _traceable(origin, data, fixed, about)
    options = _trials.Options(_arguments.misfit(misfit, data, kinds), regularizer, precision)
    with jax.enable_x64(True), concrete():
        if lines is None and len(kinds) == 1 and fixed.level_error is None:
            data, about = _with_lines(data, about)
        data, mean = _centred(data, np)
        readings = Readings(data, np.arange(len(data.values)), given, read_coordinates(coordinates)[0].size)
        return _convenient(origin, readings, mean, fixed, about, options, average, control)


def _with_lines(data: Data, about: About) -> tuple[Data, About]:
    found = _lines.detect(data.stations.east, data.stations.north)
    if found is None:
        return data, about
    log.info("Found %d lines in the geometry", found.max() + 1)
    return Data(data.stations._replace(line=found), data.values), about._replace(
        lines=tuple(range(1, found.max() + 2))
    )


def _centred(data: Data, xp: Any) -> tuple[Data, Any]:
    """Remove the field's mean, in which a station of large sigma counts for little."""
    variance, ones = data.stations.variance, constant(data.stations)
    usual = 100 * xp.median(variance) + xp.finfo(variance.dtype).tiny ** 0.25
    weight = ones * usual / (usual + variance)
    mean = (weight[:, None] * data.values).sum(axis=0) / xp.maximum(weight.sum(), 1e-30)
    return Data(data.stations, data.values - ones[:, None] * mean), mean


def _completed(fixed: Parameters) -> Parameters:
    """Where the planes and the noise are set by hand, the errors of line data are zero unless set too."""
    return Parameters(*(0.0 if field is None else field for field in vars(fixed).values()))


def _traceable(origin: Any, data: Data, fixed: Parameters, about: About) -> Model:
    if any(field is None for field in (fixed.depths, fixed.weights, fixed.noise)):
        raise InputError(
            "Under jit, vmap or grad, fit needs all its parameters. Fit once outside, and pass "
            "parameters=model.parameters."
        )
    fixed = _completed(fixed)
    dtype = jnp.result_type(*(leaf for leaf in jax.tree.leaves((data, fixed)) if traced(leaf)), 1.0)

    def cast(leaf: Any) -> Any:
        leaf = leaf if traced(leaf) else np.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    data, fixed, origin = jax.tree.map(cast, (data, fixed, origin))
    stations, count = data.stations, len(data.values)
    known = jnp.isfinite(data.values).all(axis=0)
    data, mean = _centred(Data(stations, jnp.where(known, data.values, 0)), jnp)
    values = jnp.where(known, data.values, jnp.nan)
    prior = place(fixed, stations.up, about.kinds)
    movable = traced(stations, fixed)
    if about.solver == "fast" or (about.solver == "auto" and count > DENSE_LIMIT and not movable):
        if movable or dtype != np.float64:
            raise InputError("The fast solver is traceable in the values alone, and needs jax.enable_x64.")
        about = about._replace(solver="fast")
        coefficients, status = Solver(prior, stations).traceable(prior, stations, values)
    else:
        _dense.check(count)
        about = about._replace(solver="dense")
        coefficients, status = _dense.solve(prior, stations, values)
    # A failed column predicts NaN through its mean, so that it adds none to the others' gradients.
    good = status == Status.OK
    mean, coefficients = jnp.where(good, mean, jnp.nan), jnp.where(good, coefficients, 0)
    return Model(fixed, status if about.columns else status[0], origin, data, mean, coefficients, None, about)


def _convenient(
    origin: Any,
    readings: Readings,
    mean: np.ndarray,
    fixed: Parameters,
    about: About,
    options: _trials.Options,
    length: float | None,
    control: bool,
) -> Model:
    data, facts = readings.data, {}
    if length is not None and not (length >= 0 and (about.lines or length == 0)):
        raise InputError("average must be a length that is not negative, and it needs lines.")
    if about.lines and (length := _lines.default_length(data.stations) if length is None else length):
        stations, values, row = _lines.average(*data, length)
        data, readings, facts = Data(stations, values), readings._replace(row=row), {"average_length": length}
        log.info(
            "Averaged %s readings over %.3g m along lines: %s points",
            f"{row.size:,}",
            length,
            f"{len(values):,}",
        )
    stations, count = data.stations, len(data.values)
    extent = max(np.ptp(stations.east), np.ptp(stations.north))
    automatic = any(field is None for field in (fixed.depths, fixed.weights, fixed.noise))
    if automatic:
        _arguments.enough(stations)
    if extent > FLAT_LIMIT:
        warn(
            f"The survey is {extent / 1e3:,.0f} km across and the model's Earth is flat. Gridding is unharmed, but "
            f"derived quantities err by over 3 % at wavelengths beyond {FLAT_LIMIT / 1e3:.0f} km."
        )
    about = about._replace(solver=System.pick(about.solver, count, DENSE_LIMIT))
    if automatic:
        log.info("Choosing the planes and the noise")
        chosen = _likelihood.choose(stations, data.values, about.kinds, fixed, _LEAST_NOISE[about.solver])
    else:
        chosen = _completed(fixed)
    log.info("Solving for %s points (%s)", f"{count:,}", about.solver)
    for attempt in range(4):
        prior = place(chosen, stations.up, about.kinds)
        if about.solver == "fast" and not np.min(errors(prior, stations)) > 0:
            raise InputError("The fast solver needs a noise or a sigma above zero.")
        system = System(prior, data, about.solver, options.precision)
        coefficients, status = _trials.solve(system, readings.data, options)
        if fixed.noise is not None or attempt == 3 or Status.SINGULAR not in status:
            break
        chosen = dataclasses.replace(chosen, noise=10 * chosen.noise)
        warn("The system was too ill-conditioned for the noise that was chosen, so the noise was raised.")
    require(status, "The fit")
    facts |= system.facts
    if control:
        facts |= _trials.control(system, mean[0], options)
    if len(about.kinds) == 1:
        chosen = dataclasses.replace(
            chosen, noise=np.ravel(chosen.noise)[0], level_error=np.ravel(chosen.level_error)[0]
        )
    about = about._replace(facts=tuple(facts.items()))
    return Model(
        chosen, status if about.columns else status[0], origin, data, mean, coefficients, readings, about
    )
