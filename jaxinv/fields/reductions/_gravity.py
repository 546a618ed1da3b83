"""From gravity as it was read to a free-air, Bouguer or complete Bouguer anomaly."""

import dataclasses
import re
import shlex
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.fields.reductions import _drift, _files, _magnetic, _stage
from jaxinv.fields.reductions._terrain import WATER, Terrain

if TYPE_CHECKING:
    from jaxinv.io.surveys.record import Survey

_SLAB = 2 * np.pi * 6.6743e-11 * 1e5  # mGal for each metre of a slab of 1 kg/m³
_METRES_IN_DEGREE = 111_132.0
# Metres over a column of the ground's heights, below which the stations stand on that ground.
_AIRBORNE = 50.0
_NAMES = {
    "free-air": "gravity disturbance",
    "bouguer": "Bouguer anomaly",
    "complete": "complete Bouguer anomaly",
}


class Options(NamedTuple):
    """The arguments of `jaxinv.fields.reduce` that belong to gravity."""

    density: float
    terrain: Any
    on_ground: bool
    stage: str | None
    latitude: float | None
    drift: str | None


def disturbance(gravity: np.ndarray, latitude: Any, height: np.ndarray) -> np.ndarray:
    """Gravity less that of the WGS84 ellipsoid at the same point, in mGal.

    With heights above sea level instead of the ellipsoid, this is the free-air anomaly.
    """
    import boule

    def normal(height: np.ndarray) -> np.ndarray:
        return np.asarray(boule.WGS84.normal_gravity((None, latitude, height)))

    above = np.maximum(height, 0)  # the closed form holds outside the ellipsoid; continue it linearly inside
    return gravity - normal(above) - (height - above) * (normal(above + 1) - normal(above))


def reduce(survey: "Survey", method: str | None, options: Options) -> "Survey":
    """See `jaxinv.fields.reduce`."""
    if method is None and options.terrain is not None:
        method = "bouguer"
    absolute, slab = _stage.is_absolute(survey.values), method == "bouguer" or options.terrain is not None
    _check(survey, options, absolute, slab)
    if method == "none":
        name = "absolute gravity" if absolute else survey.kind or "field"
        return dataclasses.replace(survey, reduction=method, field_name=name)
    stage = "absolute" if absolute else options.stage or _stage.of(survey, method is not None, slab)
    if options.drift not in (None, "none") and options.stage is None and not survey.reduction:
        stage = "absolute" if absolute else "meter"
    if stage not in ("absolute", "meter"):
        for name in ("latitude", "drift"):
            if getattr(options, name) not in (None, "none"):
                raise InputError(
                    f"{argument(name)} applies to absolute gravity or a meter's readings, but the values are taken "
                    f"as an anomaly. If they are readings, pass {argument('stage', 'meter')}."
                )
        if method is None:
            if survey.kind is None and _magnetic.holds_main_field(survey.values):
                warn(
                    f"The values, near {np.median(survey.values):,.0f}, are fitted as they are. If they are a total "
                    f"field in nT, pass {argument('kind', 'magnetic')} to remove the Earth's main field."
                )
            return dataclasses.replace(survey, reduction="none", field_name=survey.kind or "field")
    method, values, notes = method or "disturbance", survey.values, list[str]()
    relative = stage == "meter"
    if stage in ("absolute", "meter"):
        values, stage = _free_air(survey, relative, options, notes), "free-air"
    elif method == "disturbance" and options.terrain is None and not survey.reduction:
        taken = "a disturbance" if stage in (None, "free-air") else f"a {_NAMES[stage]}"
        warn(f"The values are not absolute gravity, so they were taken as {taken} already.")
    stage, terrain = stage or "free-air", None
    if method == "bouguer":
        values, stage = _bouguer(survey, values, stage, options, notes)
    elif options.terrain is not None:
        terrain = _to_restore(survey, stage, options, notes)
    reduced = dataclasses.replace(
        survey,
        values=values,
        reduction=method,
        stage=stage,
        field_name=_NAMES[stage],
        notes=(*survey.notes, *notes),
        _terrain=terrain,
    )
    if not relative:
        return reduced
    reduced = _drift.averaged(reduced)
    note = "Relative readings have no level of their own, so the anomaly's median was set to zero."
    return dataclasses.replace(
        reduced, values=reduced.values - np.median(reduced.values), notes=(*reduced.notes, note)
    )


def _check(survey: "Survey", options: Options, absolute: bool, uses_density: bool) -> None:
    if survey.reduction == "bouguer":
        raise InputError(f"The survey is a {survey.field_name} already. Reduce the survey as it was read.")
    if not 0 < options.density < 25_000 or (options.density < 25 and uses_density):
        raise InputError(f"{argument('density')} must be in kg/m³, such as 2670, not {options.density:g}.")
    if uses_density and survey.gradients:
        remedy = argument("gradients='none' to read_survey", flag="--no-gradients")
        raise InputError(
            f"A Bouguer or terrain reduction would leave the gradients unreduced. Pass {remedy}."
        )
    if options.on_ground and options.terrain is None:
        raise InputError(
            f"{argument('on_ground')} places the stations on a {argument('terrain')}, so it needs one."
        )
    if options.latitude is not None and (survey.latitude is not None or not abs(options.latitude) <= 90):
        raise InputError(f"{argument('latitude')} takes degrees within ±90, for a survey that has no CRS.")
    if options.stage is not None and (absolute or survey.reduction not in (None, "none")):
        raise InputError(
            f"The values are absolute gravity or reduced here, so {argument('stage')} does not apply."
        )


def _free_air(survey: "Survey", relative: bool, options: Options, notes: list[str]) -> np.ndarray:
    """Absolute gravity or a meter's readings, less drift and normal gravity."""
    values, (_, north, height), latitude = survey.values, survey.coordinates, survey.latitude
    if options.drift != "none" and (relative or options.drift is not None):
        values = values - _drift.of(survey, options.drift, notes)
    if options.latitude is not None:
        latitude = np.clip(options.latitude + (north - np.median(north)) / _METRES_IN_DEGREE, -90, 90)
    remedy = f"{argument('crs to read_survey', flag='--crs')}, or {argument('latitude')} for a local grid"
    if relative:
        column = survey.columns["value"]
        if (
            re.search("(?i)dial|counter", column)
            and survey.units.get("value") == "mGal"
            and "mgal" not in column.lower()
        ):
            factor = argument(
                f"io.reading(units={{{column!r}: '1.05*mGal'}})",
                flag=f"--unit {shlex.quote(column + '=1.05*mGal')}",
            )
            warn(
                f"{column!r} is taken as mGal. If it is in dial units, give the meter's factor, as in {factor}."
            )
        if latitude is None:
            warn(
                "The survey has no latitude, so the readings keep the northward rise of gravity, up to "
                f"{0.81e-3 * np.ptp(north):.2g} mGal across it. Pass {remedy}."
            )
        applied = (
            "Free-air and latitude corrections were" if latitude is not None else "A free-air correction was"
        )
        notes.append(f"The values are a gravimeter's relative readings. {applied} applied.")
        return disturbance(values, np.full(height.size, 45.0) if latitude is None else latitude, height)
    if latitude is None:
        none = argument("fit fields.reduce(survey, 'none')", flag="--reduce none")
        raise InputError(
            f"The values are absolute gravity, and reducing them needs latitudes. Pass {remedy}, or {none}."
        )
    values = disturbance(values, latitude, height)
    notes.append(
        "The values are absolute gravity. WGS84 normal gravity at each station was subtracted, "
        "which leaves the disturbance."
    )
    _stage.check_disturbance(values, height)
    return values


def _slab(ground: np.ndarray, density: float, at_sea: Any) -> np.ndarray:
    """The attraction of rock from sea level up to the `ground`, or of water in place of rock down to it."""
    return _SLAB * (density - WATER * (at_sea & (ground < 0))) * ground


def _bouguer(
    survey: "Survey", values: np.ndarray, stage: str, options: Options, notes: list[str]
) -> tuple[np.ndarray, str]:
    """The values less as much of the slab and the terrain as they still hold, and their new stage."""
    density, column = options.density, survey.columns.get("value", "the value")
    if stage == "complete" or (stage == "bouguer" and options.terrain is None):
        warn(
            f"{column!r} is a {_NAMES[stage]} already, so nothing was subtracted. "
            f"If it is a free-air anomaly, pass {argument('stage', 'free-air')}."
        )
        return values, stage
    if options.terrain is None:
        ground, at_sea, top = _ground(survey)
        notes.append(
            f"A slab of {density:g} kg/m³ from sea level to {top} was subtracted: the Bouguer anomaly."
        )
        return values - _slab(ground, density, at_sea), "bouguer"
    terrain, attraction, ground = _terrain(survey, options, bouguer=True)
    if stage == "bouguer":
        if options.stage is None:
            warn(
                f"{column!r} is taken as a simple Bouguer anomaly, so only the terrain correction was added, "
                f"at {density:g} kg/m³. If it holds that too, leave {argument('terrain')} out."
            )
        attraction = attraction - _slab(ground, density, True)
    what = "The departure" if stage == "bouguer" else "A slab, and the departure"
    notes.append(
        f"{what} of the topography in {terrain.name} from {'the slab' if stage == 'bouguer' else 'it,'} on a curved "
        f"Earth, at {density:g} kg/m³, was subtracted: the complete Bouguer anomaly."
    )
    return values - attraction, "complete"


def _ground(survey: "Survey") -> tuple[np.ndarray, bool, str]:
    """The top of the slab under each station, whether water fills what lies below sea level, and its description."""
    height, ground = survey.coordinates[2], survey.ground
    if ground is not None and not np.isnan(ground).all():
        at_sea = "water_depth" in survey.columns or np.nanmedian(ground) < min(np.nanmedian(height) - 2, 0)
        named = [
            survey.columns[key] for key in ("ground", "clearance", "water_depth") if key in survey.columns
        ]
        if at_sea or not named or _stage.is_flown(survey) or np.nanmedian(height - ground) > _AIRBORNE:
            if (blank := np.isnan(ground)).any():
                from scipy.spatial import cKDTree

                places = np.c_[survey.coordinates[:2]]
                ground = ground[~blank][cKDTree(places[~blank]).query(places)[1]]
                warn(f"{blank.sum():,} station(s) have no height of the ground, and take the nearest one's.")
            return ground, True, "the ground" + "".join(f" that {name!r} gives" for name in named)
    if not height.any():
        warn(
            f"All heights are zero, so the slab is too. At sea, name the water's depth with {argument('--ground')}."
        )
    if _stage.is_flown(survey) or (survey.lines is not None and height.min() > 100 and np.ptp(height) < 2):
        warn(
            "The survey looks airborne, but the slab runs up to the sensor, as the ground's height is not known. "
            f"Name its column with {argument('--ground')}, or pass {argument('terrain')}."
        )
    return height, False, "each station"


def _terrain(survey: "Survey", options: Options, bouguer: bool) -> tuple[Terrain, np.ndarray, np.ndarray]:
    """The terrain under the survey, its attraction at the stations, and the ground's height under each."""
    terrain = _files.terrain(options.terrain, survey.frame, options.density)
    terrain, standing = terrain.under(survey.coordinates, survey.rows, options.on_ground)
    if survey.ground is not None:
        apart = np.abs(terrain.ground(*survey.coordinates[:2]) - survey.ground)
        limit = 30 if "water_depth" in survey.columns else 110
        if np.mean(apart > np.maximum(limit, 0.2 * np.abs(survey.ground))) > 0.25:
            warn(
                f"{terrain.name} is used, though it differs from the survey's own heights of the ground or depths "
                f"by up to {np.nanmax(apart):,.0f} m. A grid of land alone, such as SRTM, has no sea floor."
            )
    return terrain, *terrain.attraction(survey.coordinates, standing, bouguer=bouguer)


def _to_restore(
    survey: "Survey", stage: str, options: Options, notes: list[str]
) -> tuple[Terrain, np.ndarray]:
    if stage != "free-air":
        raise InputError(
            f"{survey.columns['value']!r} is a {_NAMES[stage]}, so no free-air map can be made of it. "
            f"If it is a free-air anomaly, pass {argument('stage', 'free-air')}."
        )
    terrain, attraction, _ = _terrain(survey, options, bouguer=False)
    notes.append(
        f"The attraction of the topography in {terrain.name}, at {options.density:g} kg/m³, is removed for the fit "
        "and restored wherever the model predicts."
    )
    return terrain, attraction
