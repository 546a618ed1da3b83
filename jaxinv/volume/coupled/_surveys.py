"""The surveys of a joint inversion: their arguments, and the mesh and the ground that they share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxinv.bodies.anomaly import Anomaly, convergence_of, prepare, station_array, with_errors
from jaxinv.bodies.components import GRAVITY, MAGNETIC
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.volume import _fitted
from jaxinv.volume._files import topography_from
from jaxinv.volume._site import Site, designed_mesh, given_mesh

_DEFAULTS = {"values": None, "sigma": None, "field": None, "inducing": None, "percent": 0.0, "clearance": 0.0}
_DEFAULTS |= {"crs": None, "regional": "auto"}  # type: ignore[dict-item]


class Given(NamedTuple):
    """One data set, ready for a plan."""

    anomaly: Anomaly
    regional: str
    north: float  # the convergence of its map
    warnings: tuple[str, ...]


def gathered(
    surveys: Any, inducing: Any, mesh: Any, topography: Any, cell: Any, depth: Any
) -> tuple[list[Given], Site]:
    """The data sets in the order given, and their site. The arguments are those of `joint`."""
    if not isinstance(surveys, list | tuple) or not surveys:
        raise InputError("Give a list of surveys, as in joint([gravity, magnetic]).")
    entries = [part for entry in surveys for part in _channels(_entry(entry, inducing))]
    if len(entries) < 2:
        single = argument("volume.invert", flag="jaxinv volume")
        raise InputError(f"A joint inversion needs two or more data sets. For one, use {single}.")
    if inducing is not None and not any(entry["inducing"] is not None for entry in entries):
        raise InputError(
            f"{argument('inducing')} goes with magnetic data, but no survey is known to hold any."
        )
    site = _site(entries, mesh, topography, cell, depth)
    given = []
    for number, entry in enumerate(entries, 1):
        source = entry.pop("coordinates")
        try:
            if _fitted.is_fitted(source):
                own = {name: entry[name] for name in ("clearance", "sigma", "field")}
                source = _fitted.supplied(source, mesh=site.mesh, topography=site.topography, **own)[0]
                entry |= {"sigma": None, "clearance": 0.0}
            regional = entry.pop("regional")
            anomaly = with_errors(prepare(source, **entry))
        except InputError as error:
            raise InputError(f"{getattr(source, 'name', f'Data set {number}')}: {error}") from None
        if not hasattr(source, "name"):
            anomaly = dataclasses.replace(anomaly, name=f"data set {number}")
        given.append(Given(anomaly, regional, convergence_of(source), getattr(source, "warnings", ())))
    return given, site


def _entry(entry: Any, inducing: Any) -> dict[str, Any]:
    """All the arguments of one data set."""
    if not isinstance(entry, Mapping):
        if not (hasattr(entry, "reduction") or _fitted.is_fitted(entry)):
            raise InputError(
                "Each data set is a survey, a fitted model, or a dict of coordinates, values and so on."
            )
        entry = {"coordinates": entry}
    if unknown := sorted(set(map(str, entry)) - {"coordinates", *_DEFAULTS}):
        raise InputError(f"A data set has no {unknown[0]!r}. It takes coordinates, {', '.join(_DEFAULTS)}.")
    if "coordinates" not in entry:
        raise InputError(
            "The dict of a data set needs 'coordinates': a survey, a fitted model, or three arrays."
        )
    entry = _DEFAULTS | dict(entry)
    if getattr(survey := entry["coordinates"], "kind", "") is None and entry["inducing"] is None:
        raise InputError(f"{survey.name} does not tell what was measured. Read it with {argument('kind')}.")
    if entry["inducing"] is None and (
        entry["field"] in MAGNETIC or getattr(entry["coordinates"], "unit", "") == "nT"
    ):
        entry["inducing"] = inducing
    return entry


def _channels(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """A survey's own values, and each further column of gradients as a data set of its own."""
    survey = entry["coordinates"]
    if not (hasattr(survey, "rows") and survey.gradients):
        return [entry]
    bare = dataclasses.replace(survey, gradients={})
    entries = [entry | {"coordinates": bare}]
    for name, values in survey.gradients.items():
        if name not in GRAVITY:
            warn(f"The column {name} of {survey.name} is not inverted.")
        elif name != survey.component and (kept := np.isfinite(values)).any():
            # Only errors of a gradient can stand for those of another.
            alike = survey.component is not None
            sigma = survey.sigma if entry["sigma"] is None else entry["sigma"]
            sigma = np.broadcast_to(sigma, values.shape)[kept] if alike and sigma is not None else None
            where = {
                "coordinates": tuple(axis[kept] for axis in survey.coordinates),
                "rows": survey.rows[kept],
            }
            channel = dataclasses.replace(bare, values=values[kept], sigma=sigma, component=name, **where)
            entries.append(entry | {"coordinates": channel, "sigma": None, "field": name})
    return entries


def _site(entries: Sequence[dict[str, Any]], mesh: Any, topography: Any, cell: Any, depth: Any) -> Site:
    sources = [entry["coordinates"] for entry in entries]
    frames = [source.frame for source in sources if hasattr(source, "frame")]
    mapped = [frame for frame in frames if frame.crs is not None]
    if other := next((frame for frame in mapped if frame.crs != mapped[0].crs), None):
        raise InputError(
            f"The surveys lie on different maps, {mapped[0].name} and {other.name}. Give longitudes and latitudes one "
            f"map with {argument('crs')}, and convert projected coordinates first."
        )
    frame = next(iter(mapped or frames), None)
    fitted = [_fitted.is_fitted(source) for source in sources]
    points = [
        _fitted._contents(source).points if one else station_array(source)
        for source, one in zip(sources, fitted)
    ]
    low, high = (np.array([end(part[:2], axis=1) for part in points]) for end in (np.min, np.max))
    if (low.max(axis=0) > high.min(axis=0) + 0.1 * (high - low).max()).any():
        raise InputError("The surveys do not overlap. They must be in one coordinate system, in metres.")

    if (surface := topography_from(topography, frame)) is None:
        lowest = int(
            np.argmin(
                [
                    np.median(part[2]) + 1e-3 * (entry["inducing"] is not None)
                    for part, entry in zip(points, entries)
                ]
            )
        )
        surface = points[lowest]
        if entries[lowest]["inducing"] is not None and not entries[lowest]["clearance"]:
            remedy = f"For airborne data, pass {argument('topography')}."
            warn(f"The ground is taken to pass through the lowest stations. {remedy}")
    if mesh is not None:
        return Site(given_mesh(mesh, cell, depth, frame), surface)
    densest = int(np.argmax([part.shape[1] for part in points]))
    margin = 0.05 * (high - low).max()
    covers = (low[densest] <= low.min(axis=0) + margin).all() and (
        high[densest] >= high.max(axis=0) - margin
    ).all()
    under = points[densest] if covers else np.hstack(points)
    if any(fitted):
        return Site(given_mesh(_fitted._designed(under, surface, cell, depth), None, None, None), surface)
    return Site(designed_mesh(under, surface, cell, depth, sum(part.shape[1] for part in points)), surface)
