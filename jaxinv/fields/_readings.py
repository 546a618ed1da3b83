"""From the readings as they were given to the rows of the system: gross blunders, lines, and averages."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, argument, log
from jaxinv.fields._posterior import Metadata, Readings
from jaxinv.fields.checks import _gross, _snooping
from jaxinv.fields.covariance._local import Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Parameters, Prior
from jaxinv.fields.lines import _averages, _detection, _errors, _geometry
from jaxinv.fields.solvers._system import Options

SCREENED_COLUMNS = 8
"""Columns share their rows, so a blunder in one removes a row from all. With more than this, none is sought."""
_WELL_SAMPLED = 4  # readings in an average. If they agree with each other, what they show is real.
_CAUTION = 6.0  # the factor on the limit for such an average


class Prepared(NamedTuple):
    readings: Readings
    data: Data
    caution: Any  # a factor on each row's limit as a blunder; None if none are sought
    metadata: Metadata


def prepare(
    readings: Readings, metadata: Metadata, fixed: Parameters, options: Options, detect: bool
) -> Prepared:
    """With `detect`, lines are found from the geometry."""
    stations, values = readings.data
    robust = not options.keep_suspects and values.shape[1] <= SCREENED_COLUMNS
    cause = _gross.misplaced(stations)
    placed = np.flatnonzero(cause == 0)
    course, facts = stations.take(placed), {}
    if detect and (found := _detection.detect(course)) is not None:
        log.info("Found %d lines in the geometry", found.max() + 1)
        course, metadata = (
            course._replace(line=found),
            metadata._replace(lines=tuple(range(1, found.max() + 2))),
        )
    course = _geometry.measured(course)
    beside = np.minimum(np.searchsorted(placed, np.arange(cause.size)), placed.size - 1)  # in the file
    stations = stations._replace(
        along=course.along[beside], line=course.line[beside] if detect else stations.line
    )
    if fixed.noise is None and metadata.lines:
        variance, count = _errors.white_variances(Data(stations, values))
        stations = stations._replace(variance=variance)
        if count:
            log.info(
                "On %d lines, sigma far exceeds the readings' scatter: taken as an error of level", count
            )
            facts["lines_with_shared_sigma"] = count
    data, lengths = Data(stations, values), np.zeros(cause.size)
    if (length := options.average) is not None and not (length >= 0 and (metadata.lines or length == 0)):
        raise InputError(f"{argument('average')} must be a length that is not negative, and it needs lines.")
    jumped = sum(_jumps(data.take(placed), column) for column in range(values.shape[1] * robust))
    if metadata.lines:
        sound = placed[np.broadcast_to(jumped == 0, placed.shape)]
        lengths = (
            lengths + length
            if length is not None
            else _averages.default_lengths(data.take(sound), stations, len(metadata.lines))
        )
    if robust:  # a lone spike that will not be averaged is left to the test that sees all around it
        cause[placed[(jumped > 1) | ((jumped > 0) & (lengths[placed] > 0))]] = _gross.VALUE
    kept = np.flatnonzero(cause == 0) if robust else np.arange(cause.size)
    rows, row = data.take(kept), np.full(cause.size, -1)
    row[kept] = np.arange(kept.size)
    if lengths.any():
        averages, means, row[kept] = _averages.average(*rows, lengths[kept])
        rows, facts["average_length"] = Data(averages, means), float(np.median(lengths[lengths > 0]))
        log.info(
            f"Averaged {kept.size:,} readings over {facts['average_length']:.3g} m along lines: {len(means):,} points"
        )
    caution = _caution(np.bincount(row[kept])) if robust else None
    readings = readings._replace(data=data, row=row, cause=cause if robust else None)
    return Prepared(readings, rows, caution, metadata._replace(facts=tuple(facts.items())))


def _jumps(data: Data, column: int) -> np.ndarray:
    """One for a lone spike along a track, and two for each reading of a longer run."""
    stations = data.stations
    order = np.lexsort((stations.along * (stations.line >= 0), stations.line, stations.kind))
    track = stations.line[order] + stations.kind[order] * 1j
    found = _gross.jumps((stations.east + 1j * stations.north)[order], data.values[order, column], track, 1)
    result = np.empty(order.size, int)
    result[order] = found * (1 + (np.roll(found, 1) | np.roll(found, -1)))
    return result


def without(readings: Readings, blunders: np.ndarray) -> Readings:
    """The readings once the rows of the system that are `blunders` are gone."""
    if not blunders.any():
        return readings
    row = np.append(np.where(blunders, -1, np.cumsum(~blunders) - 1), -1)[readings.row]
    return readings._replace(
        row=row, cause=np.where((row < 0) & (readings.row >= 0), _gross.VALUE, readings.cause)
    )


def suspects(readings: Readings, nearby: Neighbourhoods, prior: Prior, values: np.ndarray) -> np.ndarray:
    """The cause for each reading of a model that has fitted them all. `values` are those of its rows."""
    counts = np.bincount(readings.row)
    odd = _snooping.blunders(nearby, prior, values, _caution(counts))[0][readings.row] > 0
    jumped, cause = _jumps(readings.data, 0), _gross.misplaced(readings.data.stations)
    return np.where((cause == 0) & (odd | (jumped > (counts[readings.row] == 1))), _gross.VALUE, cause)


def _caution(counts: np.ndarray) -> np.ndarray:
    return np.where(counts >= _WELL_SAMPLED, _CAUTION, 1.0)
