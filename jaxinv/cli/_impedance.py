"""The two jobs of `jaxinv impedance`. `given` holds the command's options."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxinv import impedance
from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, log, warn
from jaxinv.impedance import TimeLog, Wavelet, _plan
from jaxinv.impedance._invert import stream
from jaxinv.impedance._prior import field_noise
from jaxinv.io.output import Job, write_csv
from jaxinv.io.seismic import las, segy, waveforms

_USUAL_REFLECTIVITY = 0.04
_SHOWN = 600  # traces in the report's section


def model(run: Job, given: Any) -> None:
    """A synthetic trace from a log."""
    for name in ("background", "well", "well_trace", "blocky", "lateral", "alpha", "reflectivity"):
        if getattr(given, name):
            raise InputError(
                f"--{name.replace('_', '-')} is for SEG-Y traces, but {given.file} is a well log."
            )
    dt = 0.002 if given.dt is None else positive(given.dt, "--dt")
    if (wavelet := _stated_wavelet(given, dt)) is None:
        if given.wavelet:
            raise InputError(f"--wavelet {given.wavelet} needs traces. For a log, give --ricker or a file.")
        wavelet = impedance.ricker(30.0, dt, phase=given.phase)
    well = _well(run, given.file, given, dt)
    time = dt * np.arange(round(well.time[-1] / dt) + 1)
    if well.time[0] < 0:
        raise InputError("--top-time must not be negative.")
    trace = np.asarray(impedance.synthetic(np.interp(time, well.time, well.impedance), wavelet, dt=dt))
    if given.noise:
        trace += positive(given.noise, "--noise") * np.random.default_rng(abs(given.seed)).standard_normal(
            trace.size
        )
    segy.write_segy(run.path("synthetic.sgy"), trace, dt)
    logged = trace[-well.time.size :]
    columns = {"time": well.time.round(9), "depth": well.depth, "impedance": well.impedance, "trace": logged}
    write_csv(run.path("synthetic.csv"), columns)
    _write_wavelet(run, wavelet)
    run.summary.update(dt=dt, samples=trace.size, noise=given.noise or 0.0, seed=given.seed)
    if not given.no_report:
        from jaxinv.impedance._report import synthetic_report

        facts = {
            "Well": run.summary["well"],
            **{f"Curve of {k}": v for k, v in run.summary["curves"].items()},
        }
        facts["Two-way time (s)"] = f"{well.time[0]:.3f} to {well.time[-1]:.3f}, every {dt:g}"
        synthetic_report(run.path("report.html"), well, logged, wavelet, facts, run.warnings)


def invert(run: Job, given: Any) -> None:
    """Impedance from SEG-Y traces, streamed from file to file."""
    with segy.open_segy(given.file, dt=given.dt) as file:
        source = given.background or given.well
        if source and Path(source).is_file() and segy.is_segy(Path(source)):
            with segy.open_segy(Path(source), dt=given.dt) as other:
                _invert(run, given, file, _matching(other, file, given))
        else:
            _invert(run, given, file, _trend(run, str(source), given, file) if source else None)


def _invert(run: Job, given: Any, file: segy.Segy, background: Any) -> None:
    def trend(rows: np.ndarray) -> Any:
        return background(rows) if callable(background) else background

    rows = _plan.sample_rows(file.read, file.count)
    sample, grid = file.read(rows), file.grid(given.inline_byte, given.crossline_byte)
    if not file.aligned and (given.lateral or given.well or isinstance(background, np.ndarray)):
        raise InputError(
            f"{file.path}: the traces start at different times (bytes 109-110). Align them first."
        )
    wavelet, kind, reflectivity = _wavelet(run, given, file, sample)
    noise = field_noise(sample) if given.noise is None and kind == "statistical" else given.noise
    plan = impedance.plan(
        sample, wavelet, dt=file.dt, background=trend(rows), blocky=given.blocky, noise=noise,
        alpha=given.alpha, lateral=given.lateral, reflectivity=reflectivity,
    )  # fmt: skip
    log.info("Inverting %s traces of %d samples; noise %.3g", f"{file.count:,}", file.samples, plan.noise)
    name = "relative_impedance.sgy" if background is None else "impedance.sgy"
    with file.copy(run.path(name)) as write:
        status = stream(plan, grid, file.read, background, write)
    _write_wavelet(run, plan.wavelet)

    section = grid if grid.ndim == 1 else grid[np.nonzero(grid >= 0)[0][file.count // 2]]
    places = np.flatnonzero(section >= 0)
    places = places[:: -(-places.size // _SHOWN)]
    with segy.open_segy(run.path(name), dt=file.dt) as written:
        checked, shown = (
            _compared(file, written, plan, part, background is None) for part in (rows, section[places])
        )
    misfit = float(np.sqrt(np.mean((checked["traces"] - checked["predicted"]) ** 2)))
    run.summary.update(
        quantity="relative impedance, ln(Z/Z0)" if background is None else "impedance",
        relative=background is None,
        traces=file.count,
        shape=grid.shape,
        samples=file.samples,
        dt=file.dt,
        method="blocky" if given.blocky else "smooth",
        lateral=given.lateral,
        wavelet=kind,
        reflectivity=reflectivity,
        noise=plan.noise,
        alpha=plan.alpha,
        rms_traces=float(np.sqrt(np.mean(checked["traces"] ** 2))),
        rms_misfit=misfit,
        flagged_traces=np.count_nonzero(status),
    )
    if not given.no_report:
        from jaxinv.impedance._report import inversion_report

        keys = (
            "method",
            "wavelet",
            "well_correlation",
            "noise",
            "alpha",
            "rms_traces",
            "rms_misfit",
            "lateral",
        )
        facts = {
            "Traces": " × ".join(map(str, grid.shape)) + f", of {file.samples} samples every {file.dt:g} s"
        }
        facts |= {
            key.replace("_", " ").capitalize().replace("Rms", "RMS"): run.summary[key]
            for key in keys
            if key in run.summary
        }
        shown["background"] = trend(section[places])
        inversion_report(
            run.path("report.html"), file.times, places + 1, shown, plan.wavelet, facts, run.warnings
        )


def _compared(
    file: segy.Segy, written: segy.Segy, plan: Any, rows: np.ndarray, relative: bool
) -> dict[str, Any]:
    found = written.read(rows).astype(float)
    predicted = impedance.synthetic(np.exp(found) if relative else found, plan.wavelet, dt=file.dt)
    traces = np.nan_to_num(file.read(rows), posinf=0, neginf=0).astype(float)
    return {"traces": traces, "impedance": found, "predicted": predicted}


def _write_wavelet(run: Job, wavelet: Wavelet) -> None:
    write_csv(run.path("wavelet.csv"), {"time": wavelet.times.round(9), "amplitude": wavelet.values})


def _well(run: Job, path: Path, given: Any, dt: float) -> TimeLog:
    read = las.read_las(path, sonic=given.sonic, density=given.density)
    well = impedance.log_to_time(read.depth, read.velocity, read.density, dt, top_time=given.top_time)
    run.summary.update(
        well=read.well, curves=read.curves, log_times=well.time[[0, -1]], log_depths=well.depth[[0, -1]]
    )
    return well


def _on_traces(time: np.ndarray, values: np.ndarray, file: segy.Segy, source: Any, hint: str) -> np.ndarray:
    """An impedance at the traces' times, held constant beyond its own."""
    if time[0] > file.times[-1] or time[-1] < file.start or time[-1] > 100 * file.times[-1]:
        raise InputError(
            f"{source} spans {time[0]:g} to {time[-1]:g} s, and the traces {file.start:g} to "
            f"{file.times[-1]:g} s. {hint}"
        )
    covered = np.mean((file.times >= time[0]) & (file.times <= time[-1]))
    if covered < 0.8:
        warn(f"{source} covers {100 * covered:.0f} % of the traces' time; the background is constant beyond.")
    return np.exp(np.interp(file.times, time, np.log(values)))


def _trend(run: Job, source: str, given: Any, file: segy.Segy) -> np.ndarray:
    """One background for all traces."""
    path = Path(source)
    if not path.exists():
        try:
            number = float(source)
        except ValueError:
            raise InputError(f"{source} does not exist.") from None
        return np.full(file.samples, positive(number, "--background"))
    if not las.is_las(path):
        return _on_traces(
            *waveforms.read_trend(path), file, path, "If its times are in ms, pass --unit 1=ms."
        )
    well = _well(run, path, given, file.dt)
    smooth = impedance.background(well.impedance, file.dt, cutoff=given.cutoff)
    return _on_traces(well.time, smooth, file, path, "Check --top-time.")


def _matching(other: segy.Segy, file: segy.Segy, given: Any) -> Any:
    """The background in a SEG-Y file with one trace, or with the same traces as the data."""
    layouts = [(f.samples, f.dt, f.start) for f in (other, file)]
    if other.count not in (1, file.count) or layouts[0] != layouts[1]:
        sizes = (
            "{} traces of {} samples every {:g} s from {:g} s".format(f.count, *n)
            for f, n in zip((other, file), layouts)
        )
        raise InputError("The background has {}, but the data have {}.".format(*sizes))
    if other.count == 1:
        return other.read(slice(0, 1))[0]
    grids = [f.grid(given.inline_byte, given.crossline_byte) for f in (other, file)]
    if grids[0].ndim == grids[1].ndim and not np.array_equal(grids[0], grids[1]):
        raise InputError(
            f"{other.path} and {file.path} hold their inlines and crosslines in different orders."
        )
    return other.read


def _stated_wavelet(given: Any, dt: float) -> Wavelet | None:
    if given.ricker is not None and given.wavelet:
        raise InputError("Give --ricker or --wavelet, not both.")
    if given.ricker is not None:
        return impedance.ricker(given.ricker, dt, phase=given.phase)
    if given.wavelet in (None, "statistical", "well"):
        return None
    if given.phase:
        raise InputError("--phase is for a Ricker or statistical wavelet; a file has its own.")
    return waveforms.read_wavelet(Path(given.wavelet), dt)


def _wavelet(run: Job, given: Any, file: segy.Segy, sample: np.ndarray) -> tuple[Wavelet, str, float | None]:
    """The wavelet, its kind, and the reflectivity to scale it to, if it needs scaling."""
    wavelet = _stated_wavelet(given, file.dt)
    length = 2 * round(positive(given.wavelet_length, "--wavelet-length") / file.dt / 2) + 1
    well = _well(run, given.well, given, file.dt) if given.well else None
    if given.wavelet == "well" or (wavelet is None and not given.wavelet and given.well_trace is not None):
        if well is None or not 1 <= (given.well_trace or 0) <= file.count:
            raise InputError(f"A wavelet at a well needs --well, and --well-trace from 1 to {file.count}.")
        trace = file.read(slice(given.well_trace - 1, given.well_trace))[0]
        logged = np.interp(file.times, well.time, well.impedance, left=np.nan, right=np.nan)
        tie = impedance.well_wavelet(trace, logged, file.dt, samples=length)
        run.summary["well_correlation"] = tie.correlation
        if tie.correlation < 0.3:
            raise InputError(
                f"{given.well} does not tie to trace {given.well_trace} (correlation {tie.correlation:.2f}). "
                "Check --well-trace and --top-time, or use --wavelet statistical."
            )
        return tie.wavelet, "well", given.reflectivity
    kind = "statistical" if wavelet is None else "ricker" if given.ricker else "file"
    if wavelet is None:
        wavelet = impedance.statistical_wavelet(
            sample, file.dt, samples=min(length, file.samples), phase=given.phase
        )
    calibrated = kind != "statistical" and 0.002 < _plan.implied_reflectivity(sample, wavelet, file.dt) < 0.5
    if given.reflectivity is not None or calibrated:
        return wavelet, kind, given.reflectivity
    if well is not None:
        modelled = np.asarray(impedance.synthetic(well.impedance, wavelet, dt=file.dt))
        return wavelet, kind, _plan.implied_reflectivity(modelled, wavelet, file.dt)
    warn(
        f"The traces are not calibrated, so the wavelet was scaled to reflection coefficients of "
        f"{_USUAL_REFLECTIVITY} RMS. The size of all contrasts rests on that; set it with --reflectivity "
        "or --well."
    )
    return wavelet, kind, _USUAL_REFLECTIVITY
