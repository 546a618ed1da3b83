"""`reduce`: chooses the reductions that a survey needs, and applies each of them once."""

import dataclasses
from typing import TYPE_CHECKING

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError, argument, log, recording
from jaxinv.core.precision import not_traceable
from jaxinv.core.types import PathLike
from jaxinv.fields.reductions import _gravity, _magnetic

if TYPE_CHECKING:
    import xarray as xr

    from jaxinv.io.surveys.record import Survey

_GRAVITY, _MAGNETIC = ("disturbance", "bouguer"), ("igrf", "level")


@not_traceable
def reduce(
    survey: "Survey",
    method: str | None = None,
    *,
    density: float = 2670.0,
    terrain: "PathLike | xr.DataArray | None" = None,
    on_ground: bool = False,
    stage: str | None = None,
    latitude: float | None = None,
    drift: str | None = None,
    base: PathLike | None = None,
) -> "Survey":
    """Turn the readings of a gravity or magnetic survey into an anomaly. Nothing is reduced twice.

    Args:
        survey: From `jaxinv.io.read_survey`.
        method: For gravity, "disturbance" (the free-air anomaly) subtracts WGS84 normal gravity at each station,
            and "bouguer" also a slab from sea level to the ground. For a total field, "igrf" subtracts the IGRF at
            the survey's date, and "level" the median. "none" keeps the values, and stops `fit` from reducing them.
            The default is "bouguer" with `terrain`, "disturbance" for absolute gravity or a gravimeter's readings,
            "igrf" or else "level" for values that hold the main field, and otherwise "none".
        density: Of the slab or the terrain, in kg/m³.
        terrain: A grid of elevations, or its file. With "bouguer", the terrain's departure from the slab is
            subtracted too, on a curved Earth: the complete Bouguer anomaly. With "disturbance", `fit` removes the
            terrain's attraction, and its model restores it wherever it predicts.
        on_ground: The stations stand on the `terrain`, though their heights lie above it by a difference of datum.
        stage: What the gravity values are, if their name does not tell or misleads: "meter" (relative readings),
            "free-air", "bouguer" or "complete".
        latitude: That of a local grid whose northing points north, in degrees, for normal gravity.
        drift: The base station whose repeats give a gravimeter's drift, or "none". By default, the one that was
            visited most often.
        base: The record of a magnetic base station or observatory. Its variation about its median is subtracted.

    Returns:
        The survey with the reduced `values`, and with `reduction`, `stage`, `field_name`, `notes` and `warnings`
        to match. A magnetic survey with a place and a date gains the IGRF as its `field`.

    Example:
        >>> from jaxinv import fields, io
        >>> survey = io.read_survey("examples/data/survey.csv")
        >>> survey = fields.reduce(survey, "bouguer", density=2400, stage="free-air")
        >>> survey.field_name, round(float(survey.values.mean()))
        ('Bouguer anomaly', -39)
    """
    if not hasattr(survey, "reduction"):
        raise InputError("reduce takes a survey from jaxinv.io.read_survey.")
    one_of(method, (None, "none", *_GRAVITY, *_MAGNETIC), "method")
    one_of(stage, (None, "meter", "free-air", "bouguer", "complete"), "stage")
    options = _gravity.Options(density, terrain, on_ground, stage, latitude, drift)
    for_gravity = [name for name in options._fields[1:] if getattr(options, name) is not None]
    for_gravity = [name for name in for_gravity if name != "on_ground" or on_ground]
    asks_gravity, asks_magnetic = (
        method in _GRAVITY or bool(for_gravity),
        method in _MAGNETIC or base is not None,
    )
    if survey.reduction and method in (None, "none") and not (asks_gravity or asks_magnetic):
        return survey
    if asks_gravity and (survey.kind == "magnetic" or survey.component or asks_magnetic):
        raise InputError(
            f"{_named(method if method in _GRAVITY else None, for_gravity)} applies to gravity, "
            "not to magnetic or gradient data."
        )
    if asks_magnetic and survey.kind == "gravity":
        raise InputError(
            f"{_named(method, ['base'])} applies to magnetic data, but the survey holds gravity."
        )
    if method == "none" and for_gravity:
        raise InputError(
            f"{argument(for_gravity[0])} is part of a reduction, so it cannot go with {_named(method, [])}."
        )
    with recording() as messages:
        if survey.component:
            reduced = dataclasses.replace(survey, reduction="none", field_name="gravity")
        elif survey.kind == "magnetic" or asks_magnetic:
            reduced = _magnetic.reduce(survey, method, base)
        else:
            reduced = _gravity.reduce(survey, method, options)
    for note in reduced.notes[len(survey.notes) :]:
        log.info("%s", note)
    return dataclasses.replace(reduced, warnings=(*survey.warnings, *messages))


def _named(method: str | None, options: list[str]) -> str:
    return argument("method", method, flag=f"--reduce {method}") if method else argument(options[0])
