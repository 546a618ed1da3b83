"""The position, size and property of a few bodies, with error bars."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxinv.bodies import _notes
from jaxinv.bodies._estimates import fit_at, reviewed
from jaxinv.bodies._files import bodies_in
from jaxinv.bodies._forward import magnetize
from jaxinv.bodies._problem import Problem, predict
from jaxinv.bodies._result import Fit
from jaxinv.bodies._shapes import AXES, PROPERTIES, SIZES, VECTOR, Row, Shape, shape_called, stretch
from jaxinv.bodies._unknowns import Layout, Site, random_body
from jaxinv.bodies.anomaly import REGIONALS, Stations, inducing_option, prepare, regional_basis
from jaxinv.bodies.components import GRAVITY, field_direction
from jaxinv.core.checks import on_ground
from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.precision import convenient, instead
from jaxinv.core.pytrees import to_numpy
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import ArrayLike
from jaxinv.minimize import Result, levenberg_marquardt, multistart
from jaxinv_kernels.arrays import bucket, pad

if TYPE_CHECKING:
    from jaxinv.bodies._files import BodyTable

PerBody: TypeAlias = Mapping[str, float] | Sequence[Mapping[str, float]]
_NAMES = {*AXES, *SIZES, "dip", "strike", *PROPERTIES, "volume", "mass", "strength"}
_THIN = {"sphere": "point", "horizontal_cylinder": "infinite_rod"}  # the same field outside
_SEARCHED = 512  # stations that the search uses; the last run uses all


@instead("Call it once outside, then bodies.refit with its result.")
@convenient
def fit(
    coordinates: Stations,
    values: ArrayLike | None = None,
    shapes: str | Sequence[str] = "prism",
    *,
    sigma: ArrayLike | None = None,
    field: str | None = None,
    inducing: Sequence[float] | None = None,
    remanent: bool = False,
    fixed: PerBody | None = None,
    guess: "PerBody | BodyTable | None" = None,
    regional: str = "constant",
    starts: int = 16,
    seed: int = 0,
    percent: float = 0.0,
    clearance: float = 0.0,
    crs: str | None = None,
) -> Fit:
    """Fit bodies to an anomaly by Levenberg-Marquardt from many starts, with no need of a guess.

    Error bars come from the Jacobian at the best fit. They are widened if the misfit exceeds the errors.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) of the stations in
            metres. On a single profile, strikes are fixed across it and compact bodies lie under it, unless
            `fixed` says otherwise.
        values: With coordinates: the anomaly, in the unit of `field`.
        shapes: The shape of each body, as in `gravity`.
        sigma: Standard errors: one number, or one for each station. By default those of the survey; without
            any, the residuals give them.
        field: As in `gravity` or `magnetic`. By default what the survey holds, else "g_z", or "total" if
            `inducing` is given.
        inducing: For magnetic data: the main field's (intensity in nT, inclination, declination), by default
            that of a UBC file. With a survey the declination is from true north, and with arrays from grid north.
        remanent: Fit the three components of the magnetization, in place of a susceptibility.
        fixed: Known columns or properties by name: one mapping for each body, or one for all, in which a key
            such as "2.top" is for the second body alone. The data give only the product of a sphere's or a
            horizontal cylinder's size and property; if neither is fixed, it is fitted as a point or an infinite rod.
        guess: Columns to start from, in the same form, or a table from `jaxinv.io.read_bodies`, which then
            gives the shapes too. Half of the starts use them.
        regional: "none", "constant" or "plane": a field to fit along with the bodies.
        starts: The number of starts in each round of the search.
        seed: Of the random starts.
        percent: Add this percentage of each value to its standard error.
        clearance: Add this to the height of every station, in metres.
        crs: "local" says that coordinates which could be degrees are the metres of a small site.

    Returns:
        The bodies with their standard errors.

    Example:
        >>> from jaxinv import bodies, io
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> result = bodies.fit(survey, shapes="sphere", fixed={"density": 500})
        >>> round(result.bodies[0]["easting"], -1)
        150.0
    """
    data = prepare(coordinates, values, sigma, field, inducing, percent, clearance, crs)
    points = np.array(on_ground(data.coordinates, data.scale))
    values, errors, field = data.values, data.sigma, data.field
    names = [shapes] if isinstance(shapes, str) else list(shapes)
    if hasattr(guess, "labels"):
        asked, (names, guess) = names, bodies_in(guess)  # type: ignore[arg-type]
        if asked not in (["prism"], names):
            raise InputError("A table as the guess gives the shapes, so leave shapes out.")
    if not 1 <= len(names) <= 20 or starts < 1:
        raise InputError("A fit needs 1 to 20 bodies, and at least one start. For more, see jaxinv.volume.")
    trend = regional_basis(points, regional)
    properties, sources, along = _physics(field, data.inducing, remanent)
    site, profile = Site.of(points)
    if not site.scale > 0 or not np.ptp(values) > 0:
        raise InputError("There is no anomaly to fit: all stations have the same place or the same value.")
    kinds = [shape_called(name) for name in names]
    held = _per_body(fixed, kinds, properties, site, data.scale, "fixed")
    guesses = _per_body(guess, kinds, properties, site, data.scale, "guess")
    layouts = tuple(_layout(kind, row, properties, site, profile, field) for kind, row in zip(kinds, held))
    known = np.array([row.get(name, np.nan) for row in held for name in properties] + [np.nan] * len(trend))
    bounds = np.hstack([layout.bounds() for layout in layouts])
    freedom = len(values) - bounds.shape[1] - int(np.isnan(known).sum())
    if not bounds.size:
        raise InputError("All of the geometry is fixed, so there is nothing to search for.")
    if freedom < 1:
        unknowns = f"{len(values) - freedom} unknowns"
        raise InputError(f"{len(values)} stations cannot determine {unknowns}. Fit fewer or simpler bodies.")
    points = points - site.origin[:, None]
    weights = np.full(len(values), 1 / values.std()) if errors is None else 1 / errors
    given = tuple({key: row[key] for key in row if key not in properties} for row in held)
    free = (True,) * bounds.shape[1] + tuple(np.isnan(known).tolist())
    arrays = to_numpy((points, values, weights, trend, site, given, sources, known, along))
    whole = Problem(*arrays, layouts, field, properties, REGIONALS[regional], free)

    if note := _notes.of_fit(properties):
        log.info("%s", note)
    with serial_blas():
        x, status = _global_search(whole, held, guesses, bounds, starts, np.random.default_rng(seed))
        result = fit_at(whole, data, x, *_predict(whole, x), status)
    return with_warnings(reviewed(result, status), getattr(coordinates, "warnings", ()))


def _physics(field: str, inducing: Any, remanent: bool) -> tuple[tuple[str, ...], np.ndarray, Any]:
    """The names of a body's properties, the source that a unit of each gives, and the field's direction."""
    if field in GRAVITY:
        if inducing is not None or remanent:
            raise InputError(f"An inducing field and remanence go with magnetic data, not with {field}.")
        return ("density",), np.ones((1, 1)), None
    if inducing is None and (field == "total" or not remanent):
        raise InputError(f"Magnetic data need the inducing field. Give it as {inducing_option()}.")
    along = field_direction(field, inducing and inducing[1:])
    if remanent:
        return VECTOR, np.eye(3), along
    return ("susceptibility",), np.array([magnetize(1.0, inducing=inducing)]), along


def _per_body(
    given: Any, shapes: list[Shape], properties: Any, site: Site, scale: Any, what: str
) -> list[Row]:
    """A checked mapping for each body, with positions in metres on the ground from the site's origin."""
    shared = given is None or isinstance(given, Mapping)
    rows = _distribute(given or {}, len(shapes)) if shared else list(given)
    if len(rows) != len(shapes):
        raise InputError(f"{what} has {len(rows)} entries, but there are {len(shapes)} bodies.")
    result = []
    for shape, row in zip(shapes, rows):
        # What is given for all bodies need only apply to one of them.
        common = [key for kind in shapes for key in kind.columns if shared and key in (given or ())]
        allowed = dict.fromkeys([*shape.columns, *properties, *common])
        # A guess may be a body of an earlier fit, or a row of a table that holds other shapes too.
        verb, ignored = ("fix", ()) if what == "fixed" else ("guess", _NAMES)
        if unknown := [key for key in row if key not in allowed and key not in ignored]:
            raise InputError(f"A {shape.name} has no {unknown[0]!r} to {verb}, only {', '.join(allowed)}.")
        own = {key: float(row[key]) for key in (*shape.columns, *properties) if key in row}
        shape.check_columns({key: np.array([value]) for key, value in own.items()}, [f"The {what} body"])
        result.append({key: value / stretch(key, scale) - site.offset(key) for key, value in own.items()})
    return result


def _distribute(given: Mapping[str, float], count: int) -> list[Row]:
    """One mapping for each body. A key such as "2.top" is for that body alone, and overrides "top"."""
    rows = [{key: value for key, value in given.items() if "." not in key} for _ in range(count)]
    for key in (key for key in given if "." in key):
        body, _, name = key.rpartition(".")
        if not (body.isdecimal() and 1 <= int(body) <= count):
            raise InputError(f"{key!r} names no body. Write BODY.NAME, for a body from 1 to {count}.")
        rows[int(body) - 1][name] = given[key]
    return rows


def _layout(shape: Shape, held: Row, properties: Any, site: Site, profile: bool, field: str) -> Layout:
    """Decide what is unknown. What a profile cannot tell is added to `held`."""
    if shape.name in _THIN and not {"radius", *properties} & set(held):
        warn(
            f"The data give only the product of a {shape.name}'s size and {properties[0]}, so it is fitted as "
            f"a {_THIN[shape.name]}. Fix its radius or its {properties[0]} to get the other."
        )
        shape = shape_called(_THIN[shape.name])
    endless = bool(np.isinf(held.get(shape.endless or "", 0)))
    order = len(GRAVITY.get(field, (0, 0)))
    infinite = (endless or shape.name == "half_plane") and order < (2 if "strike" in shape.columns else 1)
    if infinite and (shape.name, field) != ("half_plane", "g_z"):
        raise InputError(f"The {field} of an endless {shape.name} is infinite. Let its size be finite.")
    if profile and "strike" in shape.columns:
        held.setdefault("strike", float(np.degrees(np.arctan2(*site.along))) - 90)
    placed = "easting" in shape.columns and not {"easting", "northing"} & set(held)
    on_line = placed and ("strike" in shape.columns or (profile and shape.name != "rod"))
    return Layout(shape, frozenset(held) | ({"endless"} if endless else set()), on_line)


@functools.partial(jax.jit, static_argnums=3)
def _search(problem: Problem, starts: Array, bounds: Array, max_steps: int) -> Result:
    """A run of Levenberg-Marquardt from each start."""
    options = {"lower": bounds[0], "upper": bounds[1], "rtol": 1e-5, "max_steps": max_steps}
    return multistart(levenberg_marquardt, lambda x: problem.project(x)[0], starts, keep_all=True, **options)


@jax.jit
def _linearize(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The linear unknowns, the predicted data, and their Jacobian in x and then in the linear unknowns."""
    linear = problem.project(x)[1]
    return linear, *predict(*problem.slopes(x), linear)


def _at_stations(problem: Problem, index: np.ndarray) -> Problem:
    """The problem at some of its stations, padded to a common size."""
    padded = pad(index, bucket(len(index), least=64))
    arrays = {name: getattr(problem, name)[..., padded] for name in ("points", "values", "trend")}
    return dataclasses.replace(problem, **arrays, weights=pad(problem.weights[index], len(padded), fill=0))


def _predict(whole: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(whole.values)
    linear, predicted, jacobian = jax.device_get(_linearize(_at_stations(whole, np.arange(count)), x))
    return linear, np.array(predicted[:count]), jacobian[:count]


def _global_search(
    whole: Problem, held: Any, guesses: Any, bounds: np.ndarray, starts: int, rng: np.random.Generator
) -> tuple[np.ndarray, Status]:
    """Search from random starts; then, while it helps, move one body at a time to what is unexplained."""
    anomaly = np.asarray(whole.values - np.median(whole.values))
    index = np.arange(len(anomaly))
    if len(index) > _SEARCHED:  # half of the choice is even, and half favours the anomaly
        odds = np.abs(anomaly) / np.abs(anomaly).sum() + 1 / len(index)
        index = rng.choice(index, _SEARCHED, replace=False, p=odds / odds.sum())
    part, count = _at_stations(whole, index), len(whole.layouts)
    points, anomaly = np.asarray(whole.points)[:, index], anomaly[index]
    ends = np.cumsum([0] + [len(layout.slots) for layout in whole.layouts])

    def draw(body: int, where: np.ndarray, guided: bool) -> np.ndarray:
        row = random_body(rng, points, where, whole.site) | (guesses[body] if guided else {}) | held[body]
        layout = whole.layouts[body]
        return layout.unknowns({key: row[key] for key in layout.shape.columns}, whole.site)

    trials = np.array(
        [np.concatenate([draw(at, anomaly, k % 2 == 0) for at in range(count)]) for k in range(starts)]
    )
    least, stalled = np.inf, 0
    for attempt in range(4 * count + 2):
        runs = jax.device_get(_search(part, trials, bounds, 60))
        value = np.nan_to_num(runs.value, nan=np.inf)
        # A run that has converged is preferred to one that is lower only by rounding.
        best = int(np.argmin(value * np.where(runs.status == Status.OK, 1, 1 + 1e-6)))
        if not np.isfinite(value[best]):
            raise SolveError("No start gave a finite field. A fixed body may touch a station.")
        stalled, least = (0 if value[best] < 0.99 * least else stalled + 1), value[best]
        x, status = runs.x[best], Status(int(runs.status[best]))
        agreed = (value <= 1.01 * least).sum() >= 3 and attempt == 0 and count == 1
        if (status == Status.OK and (agreed or stalled >= 1 + (count > 2))) or stalled >= 3:
            break
        log.info("Search round %d: χ² = %.5g", attempt + 1, 2 * least)
        trials = np.tile(x, (starts, 1))
        residuals = np.asarray(whole.values - _predict(whole, x)[1])[index]
        for k in range(1, starts):
            body = (k + attempt) % count
            trials[k, ends[body] : ends[body + 1]] = draw(body, residuals if k % 3 else anomaly, False)
    if len(index) < len(whole.values):
        run = jax.device_get(_search(_at_stations(whole, np.arange(len(whole.values))), x[None], bounds, 300))
        x, status = run.x[0], Status(int(run.status[0]))
    return x, status
