"""The position, size and property of a few bodies, with error bars."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.bodies._forward import magnetize, readings
from jaxinv.bodies._search import Problem, linearize, search
from jaxinv.bodies._shapes import AXES, SIZES, Shape, shape_called
from jaxinv.bodies._terms import GRAVITY, MAGNETIC, field_direction, gravity_axes
from jaxinv.bodies._unknowns import Frame, Layout, random_body
from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.linalg.threads import serial_blas
from jaxinv_kernels.arrays import bucket

VECTOR = ("magnetization_e", "magnetization_n", "magnetization_u")
REMANENCE = ("remanence", "remanence_inclination", "remanence_declination")
PROPERTIES = ("density", "susceptibility", *VECTOR, *REMANENCE)
_NAMES = {*AXES, *SIZES, "dip", "strike", *PROPERTIES, "volume", "mass", "strength"}
REGIONALS = {"none": (), "constant": ("level",), "plane": ("level", "slope_e", "slope_n")}
_THIN = {"sphere": "point", "horizontal_cylinder": "infinite_rod"}  # the same field outside
_SEARCHED = 512  # stations that the search uses; the last run uses all


@pytree
class Fit:
    """The bodies that fit best.

    Attributes:
        bodies: For each, its columns as in `gravity`, then "density", "susceptibility" or the components
            "magnetization_e", "_n" and "_u". A bounded solid also gets its "volume" and its "mass" or, for a
            susceptibility, the product of the two as "strength".
        errors: The standard error of each of those: 0 if it was fixed, inf if the data do not determine it.
        regional: The "level" at the centre of the survey, and "slope_e" and "slope_n" for each metre.
        regional_errors: Their standard errors.
        covariance: Of all those values, in the order of `names`.
        predicted: The field of the bodies and the regional at the stations.
        misfit: χ² for each degree of freedom. Without `sigma`, the variance of the residuals.
        status: A `jaxinv.Status` code: OK, NOT_CONVERGED or POOR_FIT. The last two come with a warning.
        shapes: The shape of each body.
        names: (index of the body, name) for each row of `covariance`; the index of the regional is None.
    """

    bodies: tuple[dict[str, float], ...]
    errors: tuple[dict[str, float], ...]
    regional: dict[str, float]
    regional_errors: dict[str, float]
    covariance: np.ndarray
    predicted: np.ndarray
    misfit: float
    status: np.ndarray
    shapes: tuple[str, ...] = static()
    names: tuple[tuple[int | None, str], ...] = static()


@convenient
def fit(
    coordinates: Any,
    values: Any,
    shapes: str | Sequence[str] = "prism",
    *,
    sigma: Any = None,
    field: str | None = None,
    inducing: Any = None,
    remanent: bool = False,
    fixed: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    guess: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    regional: str = "constant",
    starts: int = 16,
    seed: int = 0,
) -> Fit:
    """Fit bodies to an anomaly by Levenberg-Marquardt from many starts. No guess is needed.

    Error bars come from the Jacobian at the best fit. They are widened if the misfit exceeds the errors.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres. On a single profile, strikes are
            fixed across it and compact bodies lie under it, unless `fixed` says otherwise.
        values: The anomaly, in the unit of `field`.
        shapes: The shape of each body, as in `gravity`.
        sigma: Standard errors: one number, or one for each station. By default, the residuals give them.
        field: As in `gravity` or `magnetic`. By default "g_z", or "total" if `inducing` is given.
        inducing: For magnetic data: the main field's (intensity in nT, inclination, declination).
        remanent: Fit the three components of the magnetization, in place of a susceptibility.
        fixed: Known columns or properties by name: one mapping for all bodies, or one for each. The data give
            only the product of a sphere's or a horizontal cylinder's size and property; if neither is fixed,
            it is fitted as a point or an infinite rod.
        guess: Columns to start from, in the same form. Half of the starts use them.
        regional: "none", "constant" or "plane": a field to fit along with the bodies.
        starts: The number of starts in each round of the search.
        seed: Of the random starts.
    """
    points, values, errors = readings(coordinates, values, sigma)
    names = [shapes] if isinstance(shapes, str) else list(shapes)
    if not 1 <= len(names) <= 20 or starts < 1:
        raise InputError(
            "A fit needs 1 to 20 bodies, and at least one start. For more bodies, see jaxinv.volume."
        )
    if regional not in REGIONALS:
        raise InputError(f"There is no regional field {regional!r}. Choose from: {', '.join(REGIONALS)}.")
    field = field or ("g_z" if inducing is None else "total")
    properties, sources, along = _physics(field, inducing, remanent)
    frame, profile = Frame.of(points)
    if not frame.scale > 0 or not np.ptp(values) > 0:
        raise InputError("There is no anomaly to fit: all stations have the same place or the same value.")
    kinds = [shape_called(name) for name in names]
    held, guesses = (
        _per_body(given, kinds, properties, frame, name)
        for given, name in ((fixed, "fixed"), (guess, "guess"))
    )
    layouts = tuple(_layout(kind, row, properties, frame, profile, field) for kind, row in zip(kinds, held))
    known = [row.get(name, np.nan) for row in held for name in properties] + [np.nan] * len(
        REGIONALS[regional]
    )
    bounds = np.hstack([layout.bounds() for layout in layouts])
    freedom = len(values) - bounds.shape[1] - int(np.isnan(known).sum())
    if freedom < 1 or not bounds.size:
        raise InputError(
            f"{len(values)} stations cannot determine {len(values) - freedom} unknowns. Fit fewer or simpler bodies."
            if bounds.size
            else "All of the geometry is fixed, so there is nothing to search for."
        )
    points = points - frame.origin[:, None]
    weights = np.full(len(values), 1 / values.std()) if errors is None else 1 / errors
    trend = np.vstack([np.ones(len(values)), points[:2]])[: len(REGIONALS[regional])]
    given = tuple(
        {key: row[key] for key in layout.shape.columns if key in row} for layout, row in zip(layouts, held)
    )
    whole = Problem(
        points, values, weights, trend, frame, given, sources, np.array(known), along, layouts, field
    )

    with serial_blas():
        x, status = _best(whole, held, guesses, bounds, starts, np.random.default_rng(seed))
        linear, predicted, jacobian = _predict(whole, x)
    jacobian = jacobian * weights[:, None]
    misfit = float((((values - predicted) * weights) ** 2).sum() / freedom)
    if status != Status.OK:
        warn(
            "The best run did not converge: the data hardly determine some unknown. Fix it, or fit a simpler shape."
        )
    if errors is not None and misfit > max(1.5, 1 + 5 * np.sqrt(2 / freedom)):
        status = Status.POOR_FIT
        warn(
            f"The bodies do not explain the data: χ² is {misfit:.3g} for each degree of freedom. Try more bodies."
        )
    slots = [f"{name} of body {at + 1}" for at, layout in enumerate(layouts) for name in layout.slots]
    if pinned := [slot for slot, edge in zip(slots, (x == bounds).any(axis=0)) if edge]:
        warn(f"The search ended at its limit for the {', '.join(pinned)}. Do not trust those error bars.")
    variance = misfit if errors is None else max(misfit, 1.0)
    labels, estimates, spread, covariance = _propagate(whole, properties, x, linear, jacobian, variance)
    labels += [(None, name) for name in REGIONALS[regional]]

    def of(body: int | None, numbers: np.ndarray) -> dict[str, float]:
        return {name: float(number) for (at, name), number in zip(labels, numbers) if at == body}

    return Fit(
        tuple(of(at, estimates) for at in range(len(layouts))),
        tuple(of(at, spread) for at in range(len(layouts))),
        of(None, estimates),
        of(None, spread),
        covariance,
        predicted,
        misfit * (float(values.var()) if errors is None else 1),
        np.array(status, np.int32),
        tuple(layout.shape.name for layout in layouts),
        tuple(labels),
    )


def _physics(field: str, inducing: Any, remanent: bool) -> tuple[tuple[str, ...], np.ndarray, Any]:
    """The names of a body's properties, the source that a unit of each gives, and the field's direction."""
    if field not in MAGNETIC:
        gravity_axes(field)
        if inducing is not None or remanent:
            raise InputError(f"An inducing field and remanence go with magnetic data, not with {field}.")
        return ("density",), np.ones((1, 1)), None
    if inducing is None and (field == "total" or not remanent):
        raise InputError(
            "Magnetic data need the inducing field: (intensity in nT, inclination, declination)."
        )
    induced = None if inducing is None else np.array([magnetize(1.0, inducing=inducing)])
    along = None if inducing is None else field_direction(field, tuple(inducing[1:]))
    return (
        (VECTOR, np.eye(3), along) if remanent or induced is None else (("susceptibility",), induced, along)
    )


def _per_body(
    given: Any, shapes: list[Shape], properties: Any, frame: Frame, what: str
) -> list[dict[str, float]]:
    """A checked mapping for each body, with positions in metres from the frame's origin."""
    shared = given is None or isinstance(given, Mapping)
    rows = [given or {}] * len(shapes) if shared else list(given)
    if len(rows) != len(shapes):
        raise InputError(f"{what} has {len(rows)} entries, but there are {len(shapes)} bodies.")
    result = []
    for shape, row in zip(shapes, rows):
        allowed = dict.fromkeys(
            [*(key for kind in (shapes if shared else [shape]) for key in kind.columns), *properties]
        )
        # A guess may be a body of an earlier fit, or a row of a table that holds other shapes too.
        verb, ignored = ("fix", ()) if what == "fixed" else ("guess", _NAMES)
        if unknown := [key for key in row if key not in allowed and key not in ignored]:
            raise InputError(
                f"A {shape.name} has no {unknown[0]!r} to {verb}. Choose from: {', '.join(allowed)}."
            )
        own = {key: float(row[key]) for key in (*shape.columns, *properties) if key in row}
        shape.check_columns({key: np.array([value]) for key, value in own.items()}, [f"The {what} body"])
        result.append(
            {key: value - (frame.origin[AXES[key]] if key in AXES else 0) for key, value in own.items()}
        )
    return result


def _layout(
    shape: Shape, held: dict[str, float], properties: Any, frame: Frame, profile: bool, field: str
) -> Layout:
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
        held.setdefault("strike", float(np.degrees(np.arctan2(*frame.along))) - 90)
    placed = "easting" in shape.columns and not {"easting", "northing"} & set(held)
    on_line = placed and ("strike" in shape.columns or (profile and shape.name != "rod"))
    return Layout(shape, frozenset(held) | ({"endless"} if endless else set()), on_line)


def _at(problem: Problem, index: np.ndarray) -> Problem:
    """The problem at some of its stations, padded to a common size."""
    padded = np.pad(index, (0, bucket(len(index), least=64) - len(index)), "edge")
    weights = problem.weights[padded] * (np.arange(len(padded)) < len(index))
    return dataclasses.replace(
        problem,
        points=problem.points[:, padded],
        values=problem.values[padded],
        weights=weights,
        trend=problem.trend[:, padded],
    )


def _predict(whole: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(whole.values)
    linear, predicted, jacobian = jax.device_get(linearize(_at(whole, np.arange(count)), x))
    return linear, np.array(predicted[:count]), jacobian[:count]


def _best(
    whole: Problem, held: Any, guesses: Any, bounds: np.ndarray, starts: int, rng: np.random.Generator
) -> tuple[np.ndarray, Status]:
    """Search from random starts; then, while it helps, move one body at a time to what is unexplained."""
    anomaly = np.asarray(whole.values - np.median(whole.values))
    index = np.arange(len(anomaly))
    if len(index) > _SEARCHED:  # half of the choice is even, and half favours the anomaly
        odds = np.abs(anomaly) / np.abs(anomaly).sum() + 1 / len(index)
        index = rng.choice(index, _SEARCHED, replace=False, p=odds / odds.sum())
    part, count = _at(whole, index), len(whole.layouts)
    points, anomaly = np.asarray(whole.points)[:, index], anomaly[index]
    ends = np.cumsum([0] + [len(layout.slots) for layout in whole.layouts])

    def draw(body: int, where: np.ndarray, guided: bool) -> np.ndarray:
        row = random_body(rng, points, where, whole.frame) | (guesses[body] if guided else {}) | held[body]
        layout = whole.layouts[body]
        return layout.unknowns({key: row[key] for key in layout.shape.columns}, whole.frame)

    trials = np.array(
        [np.concatenate([draw(at, anomaly, k % 2 == 0) for at in range(count)]) for k in range(starts)]
    )
    least, idle = np.inf, 0
    for attempt in range(4 * count + 2):
        runs = jax.device_get(search(part, trials, bounds, 60))
        value = np.nan_to_num(runs.value, nan=np.inf)
        # A run that has converged is preferred to one that is lower only by rounding.
        best = int(np.argmin(value * np.where(runs.status == Status.OK, 1, 1 + 1e-6)))
        if not np.isfinite(value[best]):
            raise SolveError(
                "No start gave a finite field. Check the fixed values: a station may lie on a body."
            )
        idle, least = (0 if value[best] < 0.99 * least else idle + 1), value[best]
        x, status = runs.x[best], Status(int(runs.status[best]))
        agreed = (value <= 1.01 * least).sum() >= 3 and attempt == 0 and count == 1
        if (status == Status.OK and (agreed or idle >= 1 + (count > 2))) or idle >= 3:
            break
        log.info("Search round %d: χ² = %.5g", attempt + 1, 2 * least)
        trials = np.tile(x, (starts, 1))
        residuals = np.asarray(whole.values - _predict(whole, x)[1])[index]
        for k in range(1, starts):
            body = (k + attempt) % count
            trials[k, ends[body] : ends[body + 1]] = draw(body, residuals if k % 3 else anomaly, False)
    if len(index) < len(whole.values):
        run = jax.device_get(search(_at(whole, np.arange(len(whole.values))), x[None], bounds, 300))
        x, status = run.x[0], Status(int(run.status[0]))
    return x, status


def _propagate(
    problem: Problem,
    properties: Any,
    x: np.ndarray,
    linear: np.ndarray,
    jacobian: np.ndarray,
    variance: float,
) -> tuple[list[tuple[int | None, str]], np.ndarray, np.ndarray, np.ndarray]:
    """The labels of the bodies' values; then the values, errors and covariance, with the regional's last."""
    labels: list[tuple[int | None, str]] = []

    def report(unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        numbers, rest = [], list(unknowns[len(x) :])
        for at, (layout, columns) in enumerate(zip(problem.layouts, problem.geometry(unknowns[: len(x)]))):
            row = dict(zip(layout.shape.columns, columns)) | {name: rest.pop(0) for name in properties}
            if "endless" not in layout.fixed and (volume := layout.shape.volume(row)) is not None:
                row["volume"] = volume
                if len(properties) == 1:
                    row["mass" if "density" in row else "strength"] = volume * row[properties[0]]
            if "strike" in row and "strike" not in layout.fixed:
                row["strike"] %= 360 if "dip" in row or layout.shape.name == "half_plane" else 180
            labels.extend((at, name) for name in row)
            numbers += [
                value + problem.frame.origin[AXES[key]] if key in AXES else value
                for key, value in row.items()
            ]
        return (jnp.stack(numbers + rest),) * 2

    slopes, estimates = jax.device_get(jax.jit(jax.jacfwd(report, has_aux=True))(np.concatenate([x, linear])))
    free = np.concatenate([np.ones(len(x), bool), np.isnan(problem.known)])
    size = np.linalg.norm(jacobian[:, free], axis=0)
    size = np.where(size > 0, size, 1)
    _, singular, directions = np.linalg.svd(jacobian[:, free] / size, full_matrices=False)
    shares, seen = slopes[:, free] / size @ directions.T, singular > 1e-9 * singular[0]
    root = shares[:, seen] / singular[seen] * np.sqrt(variance)
    blind = np.linalg.norm(shares[:, ~seen], axis=1) > 1e-4 * np.linalg.norm(shares, axis=1)
    covariance = np.where(blind[:, None] | blind, np.nan, root @ root.T)
    covariance[blind, blind] = np.inf
    return labels, estimates, np.sqrt(np.diag(covariance)), covariance
