"""From the readings as they were given to the rows of the system: gross blunders, lines, and averages."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, argument, log
from jaxinv.core.threads import together
from jaxinv.fields._posterior import Metadata, Readings
from jaxinv.fields.checks import _gross, _snooping
from jaxinv.fields.covariance._local import Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, Stations
from jaxinv.fields.lines import _averages, _detection, _errors, _geometry
from jaxinv.fields.solvers._system import Options

_SCREENED_COLUMNS = 8  # Columns share their rows. With more, a blunder in any would cost all too many.
_WELL_SAMPLED = 4  # readings in an average. If they agree with each other, what they show is real.
_CAUTION = 6.0  # the factor on the limit for such an average
_OFF_LINE = 0.6  # and for a reading that has left its line, which is evidence already


class Prepared(NamedTuple):
    readings: Readings
    data: Data
    caution: Any  # a factor on each row's limit as a blunder; None if none are sought
    metadata: Metadata


def prepare(
    readings: Readings, metadata: Metadata, fixed: Parameters, options: Options, detect: bool
) -> Prepared:
    """With `detect`, lines are found from the geometry."""
    robust = not options.keep_suspects and readings.data.values.shape[1] <= _SCREENED_COLUMNS
    wrong = _gross.wrong_positions(readings.data.stations)
    (data, labels, facts, jumps, lengths), cause = together(
        lambda: _along_lines(readings.data, np.flatnonzero(~wrong), metadata.lines, fixed, options, detect),
        lambda: _gross.misplaced(readings.data.stations, wrong),
    )
    cause[jumps[cause[jumps] == 0]] = _gross.VALUE
    kept = np.flatnonzero((cause == 0) | (not robust))
    rows, row = data.only(kept), np.full(cause.size, -1)
    row[kept] = np.arange(kept.size)
    if lengths.any():
        averages, means, row[kept] = _averages.average(rows.stations, rows.values, lengths[kept])
        rows, length = Data(averages, means), float(np.median(lengths[lengths > 0]))
        log.info(f"Averaged {kept.size:,} readings over {length:.4g} m along lines: {len(means):,} points")
        facts["average_length"] = length
    caution = _caution(rows.stations, np.bincount(row[kept])) if robust else None
    readings = readings._replace(data=data, row=row, cause=cause if robust else None)
    return Prepared(readings, rows, caution, metadata._replace(lines=labels, facts=tuple(facts.items())))


def _along_lines(
    data: Data, placed: np.ndarray, labels: Any, fixed: Parameters, options: Options, detect: bool
) -> tuple[Data, Any, dict[str, Any], np.ndarray, np.ndarray]:
    """The data on their lines, the lines' labels, facts, the rows that jump, and the length to average each over."""
    stations, labels = _on_lines(data.stations, placed, labels, detect)
    data, facts = Data(stations, data.values), dict[str, Any]()
    if fixed.noise is None and labels:
        variance, count = _errors.white_variances(data)
        data = Data(stations._replace(variance=variance), data.values)
        if count:
            log.info("On %d lines, sigma far exceeds the scatter, and is taken as an error of level", count)
            facts["lines_with_shared_sigma"] = count
    dropouts, spikes = _gross.jumped(Data(data.stations, data.values[:, :_SCREENED_COLUMNS]).only(placed))
    lengths = _lengths(data, placed[~(dropouts | spikes)], len(labels), options.average)
    # A short spike that will not be averaged is left to the test that sees all around it.
    return data, labels, facts, placed[dropouts | (spikes & (lengths[placed] > 0))], lengths


def _on_lines(stations: Stations, placed: np.ndarray, labels: Any, detect: bool) -> tuple[Stations, Any]:
    """The stations with their lines and their distances along them, and the lines' labels.

    Only the rows that are well `placed` are measured. Any other takes after the next of them in the file.
    """
    course, line = stations.only(placed), stations.line
    beside = np.minimum(np.cumsum(np.bincount(placed + 1, minlength=line.size + 1))[:-1], placed.size - 1)
    if detect and (found := _detection.detect(course)) is not None:
        log.info("Found %d lines in the geometry", found.max() + 1)
        course, line, labels = course._replace(line=found), found[beside], tuple(range(1, found.max() + 2))
    return stations._replace(line=line, along=_geometry.measured(course).along[beside]), labels


def _lengths(data: Data, sound: np.ndarray, lines: int, given: float | None) -> np.ndarray:
    """The length over which each reading is averaged: as `given`, or as the `sound` readings allow."""
    if given is not None and not (given >= 0 and (lines or given == 0)):
        raise InputError(f"{argument('average')} must be a length that is not negative, and it needs lines.")
    if given is None and lines:
        return _averages.default_lengths(data.only(sound), data.stations, lines)
    return np.full(len(data.values), given or 0.0)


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
    odd = _snooping.blunders(nearby, prior, values, _caution(nearby.stations, counts))[0][readings.row] > 0
    dropouts, spikes = _gross.jumped(readings.data)
    cause = _gross.misplaced(readings.data.stations)
    odd |= dropouts | (spikes & (counts[readings.row] > 1))
    return np.where((cause == 0) & odd, _gross.VALUE, cause)


def _caution(stations: Stations, counts: np.ndarray) -> np.ndarray:
    """The factor on the limit of each row, which averages `counts` readings."""
    return np.where(counts >= _WELL_SAMPLED, _CAUTION, np.where(_geometry.off_line(stations), _OFF_LINE, 1.0))
