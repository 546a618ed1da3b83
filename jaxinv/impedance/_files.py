"""Inverts the traces of a SEG-Y file: the choice of their background and wavelet, and the file of results."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.files import replacing
from jaxinv.core.results import plain
from jaxinv.core.types import PathLike
from jaxinv.impedance import _plan
from jaxinv.impedance._logs import TimeLog, background, log_to_time, stated_wavelet, well_facts
from jaxinv.impedance._result import Impedance, middle_line
from jaxinv.impedance._stream import Background, background_source, stream
from jaxinv.impedance._wavelets import Wavelet, statistical_wavelet, synthetic, well_wavelet
from jaxinv.io import text
from jaxinv.io.seismic.las import WellLog
from jaxinv.io.seismic.segy import Segy, open_segy

_USUAL_REFLECTIVITY = 0.04


class SegyOptions(NamedTuple):
    """Arguments of `invert`. Those with a default, which is the same there, are for SEG-Y traces only."""

    wavelet: Any
    ricker: float | None = None
    phase: float = 0.0
    wavelet_length: float = 0.2
    well: WellLog | None = None
    well_trace: int | None = None
    top_time: float | None = None
    cutoff: float = 6.0
    output: PathLike | None = None


def invert_segy(file: Segy, dt: float | None, source: Any, given: SegyOptions, **tuning: Any) -> Impedance:
    """`invert` for a SEG-Y file. `source` is its `background`, and `tuning` holds its arguments for `plan`."""
    if dt not in (None, file.dt):
        raise InputError(f"The traces' step is {file.dt:g} s. To change it, pass dt when you read them.")
    if given.output and Path(given.output).resolve() == file.path.resolve():
        raise InputError(f"output would replace the traces, {file.path}. Choose another name.")
    if not isinstance(given.well, WellLog | None):
        raise InputError("well must be a log from io.read_las.")
    source = given.well if source is None else source
    wells: dict[Any, TimeLog] = {}
    facts = {"reflectivity": tuning["reflectivity"]}
    for part in dict.fromkeys(part for part in (source, given.well) if isinstance(part, WellLog)):
        wells[part] = log_to_time(part, dt=file.dt, top_time=given.top_time)
        facts |= well_facts(part, wells[part])
    trend = _background(wells[source] if isinstance(source, WellLog) else source, file, given.cutoff)
    if not file.aligned and (tuning["lateral"] or given.well or isinstance(trend, np.ndarray)):
        raise InputError(f"{file.path}: the traces start at different times (bytes 109-110). Align them.")

    def trend_of(rows: Any) -> Any:
        return trend(rows) if callable(trend) else trend

    rows = _plan.sample_rows(file.read, file.count)
    sample = file.read(rows)
    wavelet = _wavelet(file, sample, wells.get(given.well), given, facts)
    tuning["reflectivity"] = facts["reflectivity"]
    if tuning["noise"] is None and facts["wavelet"] == "statistical":
        tuning["noise"] = _plan.field_noise(sample)
    plan = _plan.plan(sample, wavelet, dt=file.dt, background=trend_of(rows), **tuning)
    log.info("Inverting %s traces of %d samples; noise %.3g", f"{file.count:,}", file.samples, plan.noise)

    def result(found: _plan.Read, rows: Any) -> Impedance:
        traces = file.read(rows)
        under = None if trend is None else np.broadcast_to(trend_of(rows), traces.shape)
        choices = plan.noise, plan.alpha, plan.wavelet, trend is None, file.dt, file.start
        return Impedance(found(rows), status[rows], *choices, traces, under)

    if given.output is None:
        values, grid = np.empty((file.count, file.samples), np.float32), file.grid
        status = stream(plan, grid, file.read, trend, values.__setitem__)
        checked, kept = (result(values.__getitem__, part) for part in (rows, slice(0, file.count)))
    else:
        with replacing(given.output) as partial, file.copy(partial) as write:
            status = stream(plan, file.grid, file.read, trend, write)
        (places, shown), grid = middle_line(file.grid), np.full(file.grid.shape[-1], -1)
        grid[places] = np.arange(places.size)
        with open_segy(given.output, dt=file.dt) as written:
            checked, kept = (result(written.read, part) for part in (rows, shown))
    facts |= {"method": "smooth" if plan.blocky is None else "blocky", "lateral": plan.lateral}
    facts |= {"traces": file.count, "shape": file.grid.shape, "flagged_traces": np.count_nonzero(status)}
    return dataclasses.replace(kept, grid=grid, _summary=json.dumps(plain(checked.summary | facts)))


def _background(source: Any, file: Segy, cutoff: float) -> Background:
    """One background for all traces, or a function that reads that of each."""
    if isinstance(source, Segy):
        return _matching(source, file)
    if isinstance(source, TimeLog):
        smooth = background(source.impedance, round(source.time[1] - source.time[0], 12), cutoff=cutoff)
        return _on_traces(source.time, smooth, file, "The log", f"Check {argument('top_time')}.")
    if isinstance(source, tuple) and len(source) == 2:
        remedy = f"If its times are in ms, say so with {text.unit_hint('1', 'ms')}."
        return _on_traces(*source, file, "The table of the background", remedy)
    shape = file.count, file.samples
    return None if source is None else background_source(_plan.as_background(source, shape))


def _on_traces(time: np.ndarray, values: np.ndarray, file: Segy, source: str, remedy: str) -> np.ndarray:
    """An impedance at the traces' times, held constant beyond its own."""
    if time[0] > file.times[-1] or time[-1] < file.start or time[-1] > 100 * file.times[-1]:
        spans = f"{time[0]:g} to {time[-1]:g} s, and the traces {file.start:g} to {file.times[-1]:g} s"
        raise InputError(f"{source} spans {spans}. {remedy}")
    covered = np.mean((file.times >= time[0]) & (file.times <= time[-1]))
    if covered < 0.8:
        warn(f"{source} covers {100 * covered:.0f} % of the traces' time; the background is constant beyond.")
    return np.exp(np.interp(file.times, time, np.log(values)))


def _matching(other: Segy, file: Segy) -> _plan.Read | np.ndarray:
    """The background in a SEG-Y file with one trace, or with the same traces as the data."""
    if other.count not in (1, file.count) or not np.array_equal(other.times, file.times):
        size = "{0.count} traces of {0.samples} samples every {0.dt:g} s from {0.start:g} s".format
        raise InputError(f"The background has {size(other)}, but the data have {size(file)}.")
    if other.count == 1:
        return other.read(slice(0, 1))[0]
    if other.grid.ndim == file.grid.ndim and not np.array_equal(other.grid, file.grid):
        raise InputError(f"{other.path} and {file.path} order their inlines and crosslines differently.")
    return other.read


def _wavelet(
    file: Segy, sample: np.ndarray, well: TimeLog | None, given: SegyOptions, facts: dict[str, Any]
) -> Wavelet:
    """The wavelet. `facts` gets its kind and, if it has none and the traces are not calibrated, a reflectivity."""
    wavelet = stated_wavelet(given.wavelet, given.ricker, given.phase, file.dt)
    length = 2 * round(positive(given.wavelet_length, argument("wavelet_length")) / file.dt / 2) + 1
    if wavelet is None:
        kind = given.wavelet or ("statistical" if given.well_trace is None else "well")
    else:
        kind = "ricker" if given.ricker else "file" if hasattr(given.wavelet, "offsets") else "given"
    facts["wavelet"] = kind
    if kind == "well":
        wavelet, facts["well_correlation"] = _tie_at_well(file, well, given.well_trace or 0, length)
        return wavelet
    if wavelet is None:
        wavelet = statistical_wavelet(sample, file.dt, samples=min(length, file.samples), phase=given.phase)
    calibrated = kind != "statistical" and 0.002 < _plan.implied_reflectivity(sample, wavelet, file.dt) < 0.5
    if facts["reflectivity"] is not None or calibrated:
        return wavelet
    if well is not None:
        modelled = np.asarray(synthetic(well.impedance, wavelet, dt=file.dt))
        facts["reflectivity"] = _plan.implied_reflectivity(modelled, wavelet, file.dt)
        return wavelet
    warn(
        f"The traces are not calibrated, so the wavelet was scaled to reflection coefficients of "
        f"{_USUAL_REFLECTIVITY} RMS. The size of all contrasts rests on that; set it with "
        f"{argument('reflectivity')} or {argument('well')}."
    )
    facts["reflectivity"] = _USUAL_REFLECTIVITY
    return wavelet


def _tie_at_well(file: Segy, well: TimeLog | None, number: int, length: int) -> tuple[Wavelet, float]:
    """The wavelet at the well beside the trace `number`, from 1, and the correlation of the tie."""
    name = argument("well_trace")
    if well is None or not 1 <= number <= file.count:
        raise InputError(f"A wavelet at a well needs {argument('well')}, and {name} from 1 to {file.count}.")
    logged = np.interp(file.times, well.time, well.impedance, left=np.nan, right=np.nan)
    tie = well_wavelet(file.read(slice(number - 1, number))[0], logged, file.dt, samples=length)
    if tie.correlation < 0.3:
        raise InputError(
            f"The well does not tie to trace {number} (correlation {tie.correlation:.2f}). Check {name} and "
            f"{argument('top_time')}, or use {argument('wavelet', 'statistical')}."
        )
    return tie.wavelet, tie.correlation
