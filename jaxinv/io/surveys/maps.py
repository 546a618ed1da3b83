"""Chooses the map of a survey, and so the frame of its job."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io.geo import projection
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import Pair
from jaxinv.io.surveys import plausible
from jaxinv.io.surveys.positions import Stated

_DATUM_SHIFT = 5.0  # metres from WGS 84, below which a datum that was only assumed needs no warning


class Located(NamedTuple):
    plane: Pair  # metres on the frame's map
    degrees: Pair | None
    frame: Frame
    notes: list[str]


def locate(plane: Pair | None, degrees: Pair | None, stated: Stated, unit: float = 1.0) -> Located:
    """Put points on a map. The `plane` is in metres along the stated CRS's axes, and was written in `unit`."""
    if plane and degrees and not np.isfinite(degrees).all():
        degrees = _fill_degrees(plane, degrees)
    source, frame, notes = stated.projected, Frame(unit=unit, datum=stated.datum), list[str]()
    from_plane = plane is not None
    if plane and source:
        plane, degrees, frame, notes = _from_plane(plane, degrees, dataclasses.replace(frame, source=source))
    elif plane and degrees:
        plane, degrees, frame, notes = _from_both(plane, degrees, frame)
    elif degrees:
        plane, degrees, frame, notes = _from_degrees(degrees, source, frame)
    assert plane is not None
    frame = frame.around(*plane)
    if not from_plane:
        frame = dataclasses.replace(frame, turn=frame.convergence)
    elif frame.reprojected and source:
        own = projection.in_metres(source)
        east, north = (np.array([plausible.middle(axis)]) for axis in plane)
        azimuth = projection.local_axes(own, *frame.into(own, east, north))[1][1, 0]
        # The file's north lies opposite to its southings.
        frame = dataclasses.replace(frame, turn=frame.convergence - float((azimuth + 90) % 180 - 90))
    return Located(plane, degrees, frame, notes + frame.notes)


def _from_plane(plane: Pair, degrees: Pair | None, frame: Frame) -> Located:
    assert frame.source is not None
    crs, unit = projection.in_metres(frame.source), projection.metres_per_unit(frame.source)
    if degrees is None:
        degrees = projection.transform(crs, projection.geographic(crs), *plane)
        if not np.isfinite(degrees).all():
            raise InputError(
                f"The coordinates lie outside the range of {crs.name}. Check {argument('--crs')}."
            )
    else:
        plausible.check_agreement(plane, degrees, crs)
    plausible.check_area(frame.source, *(plausible.middle(axis) / unit for axis in plane))
    if not frame.reprojected:
        return Located(plane, degrees, dataclasses.replace(frame, crs=crs), [])
    frame = dataclasses.replace(frame, crs=projection.automatic(*degrees))
    return Located(frame.from_file(*plane), degrees, frame, [f"Coordinates were projected to {frame.name}."])


def _from_both(plane: Pair, degrees: Pair, frame: Frame) -> Located:
    if found := projection.identify(plane, degrees):
        note = f"The file's two kinds of coordinates agree in {found.name}."
        return Located(plane, degrees, dataclasses.replace(frame, crs=found), [note])
    if projection.consistent(plane, degrees):
        note = f"The file's eastings and northings have no CRS; {argument('--crs')} names it."
        return Located(plane, degrees, frame, [note])
    warn("The eastings and northings are no map of the longitudes and latitudes in metres; those are used.")
    return _from_degrees(degrees, None, dataclasses.replace(frame, unit=1.0))


def _from_degrees(degrees: Pair, target: "pyproj.CRS | None", frame: Frame) -> Located:
    datum = frame.datum or projection.geographic(target)
    if (usual := projection.geographic(datum)) != datum:  # in grads, or from another meridian
        degrees = projection.transform(datum, usual, *degrees)
    usable = target is not None and projection.points_east_and_north(target)
    crs = projection.in_metres(target) if target is not None and usable else projection.automatic(*degrees)
    plane = projection.transform(usual, crs, *degrees)
    if not np.isfinite(plane).all():
        raise InputError(f"The stations lie outside the range of {crs.name}. Check {argument('--crs')}.")
    unit = projection.metres_per_unit(target) if target is not None else 1.0
    if target is not None and usable:
        plausible.check_area(target, *(plausible.middle(axis) / unit for axis in plane))
    if frame.datum is None and target is not None:
        warn_of_datum(datum, crs, degrees, plane)
    frame = dataclasses.replace(frame, crs=crs, source=target, datum=datum, unit=unit)
    return Located(plane, degrees, frame, [f"Coordinates were projected to {frame.name}."])


def warn_of_datum(datum: "pyproj.CRS", crs: "pyproj.CRS", degrees: Pair, plane: Pair) -> None:
    """Warn if degrees that were only assumed to be on `datum` would lie elsewhere as WGS 84."""
    x, y = projection.transform(projection.geographic(None), crs, degrees[0][:1], degrees[1][:1])
    if (shift := float(np.hypot(x - plane[0][0], y - plane[1][0])[0])) > _DATUM_SHIFT:
        warn(
            f"The longitudes and latitudes are taken to be on the map's own datum, {datum.name}. If they are from "
            f"GPS, that shifts them by {shift:.0f} m: pass {argument('datum', 'EPSG:4326')}."
        )


def _fill_degrees(plane: Pair, degrees: Pair) -> Pair | None:
    """Supply the few missing longitudes and latitudes from an affine map of the rows that have both."""
    known = np.isfinite(degrees).all(axis=0)
    if known.mean() < 0.5:
        return None
    crs, datum = projection.automatic(degrees[0][known], degrees[1][known]), projection.geographic(None)
    basis = np.column_stack([*(axis - axis.mean() for axis in plane), np.ones(known.size)])
    mapped = np.column_stack(projection.transform(datum, crs, degrees[0][known], degrees[1][known]))
    guess = basis[~known] @ np.linalg.lstsq(basis[known], mapped)[0]
    degrees[0][~known], degrees[1][~known] = projection.transform(crs, datum, *guess.T)
    return degrees
