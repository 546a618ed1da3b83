"""Post-stack inversion against PyLops' PoststackInversion. Errors are RMS differences in ln Z.

python -m bench.impedance [well] [smooth] [blocky] [memory]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from bench._harness import data_folder, figure, fresh, speedup, timed
from jaxinv import impedance
from jaxinv.cli import main as command
from jaxinv.io.seismic.las import read_las
from jaxinv.io.seismic.segy import write_segy

DT, SAMPLES = 0.004, 400
WAVELET = impedance.ricker(25, DT)
HALF = WAVELET.values / 2  # PyLops leaves the ½ of the reflectivity to the wavelet


def peer(traces: np.ndarray, trend: np.ndarray, **options: object) -> np.ndarray:
    """PyLops takes time first and logarithms."""
    from pylops.avo.poststack import PoststackInversion

    return PoststackInversion(traces, HALF.astype(traces.dtype), m0=trend, **options)[0]


def rms(difference: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(difference), dtype=float)))


def noisy(model: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    clean = np.asarray(impedance.synthetic(model, WAVELET))
    return clean + level * clean.std() * rng.standard_normal(clean.shape)


def beds(count: int, rng: np.random.Generator) -> np.ndarray:
    bed = np.cumsum(rng.random((count, SAMPLES)) < 0.04, axis=1)
    return 5e6 * np.exp(np.take_along_axis(rng.normal(0, 0.12, bed.shape), bed, 1) + 0.025 * bed)


def best_damping(traces: np.ndarray, trend: np.ndarray, model: np.ndarray) -> tuple[float, float]:
    """The least error of the peer, found with the true model in hand, and the damping that gives it."""
    return min(
        (rms(peer(traces.T, np.log(trend).T, explicit=True, epsI=damping).T - np.log(model)), damping)
        for damping in np.geomspace(1e-5, 1, 21)
    )


def well() -> None:
    log = read_las(data_folder() / "seismic" / "F03-02.las")
    model = np.tile(impedance.log_to_time(log.depth, log.velocity, log.density, DT).impedance, (8, 1))
    trend, rng = impedance.background(model, DT), np.random.default_rng(0)
    for level in (0.02, 0.1, 0.3):
        traces = noisy(model, level, rng)
        found = [impedance.invert(trace, WAVELET, background=trend[0]).impedance for trace in traces]
        ours, theirs = rms(np.log(found / model)), best_damping(traces, trend, model)[0]
        note = f"jaxinv {ours:.4f} untuned; peer {theirs:.4f}; background {rms(np.log(trend / model)):.4f}"
        figure(f"F03-02, {level:.0%} noise: error over the peer's best", ours / theirs, at_most=1, note=note)


def smooth(count: int = 100_000) -> None:
    """Each trace has its own background. The peer's fastest mode is dense, in float32, by LAPACK's gelsy."""
    rng = np.random.default_rng(1)
    model = beds(2000, rng)
    traces, trend = noisy(model, 0.1, rng), impedance.background(model, DT)
    damping = best_damping(traces[:64], trend[:64], model[:64])[1]
    traces, trend = (np.tile(part.astype(np.float32), (count // 2000, 1)) for part in (traces, trend))
    ours = timed(lambda: impedance.invert(traces, WAVELET, background=trend).impedance[:2000].copy(), 2)
    traces, trend = np.ascontiguousarray(traces.T), np.ascontiguousarray(np.log(trend).T)
    options = {"explicit": True, "epsI": np.float32(damping), "lapack_driver": "gelsy"}
    theirs = timed(lambda: peer(traces, trend, **options)[:, :2000].T.copy(), 0)
    speedup(f"Smooth inversion, {count:,} traces", ours, theirs, at_least=3)
    figure(
        "  error over the peer's",
        rms(np.log(ours.result / model)) / rms(theirs.result - np.log(model)),
        at_most=1,
    )


def blocky(count: int = 4000) -> None:
    """Of twenty settings of the peer, tried with the true model in hand, none reached our error. This is the
    fastest that came within 5 % of their best."""
    rng = np.random.default_rng(2)
    model = beds(count, rng)
    traces, trend = (
        noisy(model, 0.1, rng).astype(np.float32),
        impedance.background(model, DT).astype(np.float32),
    )
    ours = timed(lambda: impedance.invert(traces, WAVELET, background=trend, blocky=True).impedance, 2)
    options = {
        "explicit": True,
        "epsR": 0.0,
        "epsRL1": 0.05,
        "mu": 1.0,
        "niter_outer": 20,
        "niter_inner": 1,
        "iter_lim": 5,
    }
    theirs = timed(lambda: peer(traces.T.copy(), np.log(trend).T.copy(), **options).T, 0)
    speedup(f"Blocky inversion, {count:,} traces", ours, theirs, at_least=10)
    figure(
        "  error over the peer's",
        rms(np.log(ours.result / model)) / rms(theirs.result - np.log(model)),
        at_most=1,
    )


def run_command(path: str) -> None:
    if command(
        ["impedance", path, "--ricker", "25", "--background", "6e6", "-o", path + ".out", "--no-report"]
    ):
        sys.exit(1)


def memory() -> None:
    rng, peaks = np.random.default_rng(3), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "line.sgy"
        write_segy(path, noisy(beds(1000, rng), 0.1, rng), DT)
        content = path.read_bytes()
        for copies in (20, 200):
            (line := path.with_stem(str(copies))).write_bytes(content[:3600] + content[3600:] * copies)
            peaks.append(fresh("bench.impedance", "run_command", str(line))[-1])
    note = f"{peaks[0]:.2f} GB for 20,000 traces, {peaks[1]:.2f} GB for 200,000"
    figure("SEG-Y to SEG-Y: growth of peak memory with ten times the traces", peaks[1] / peaks[0], note=note)


def main() -> None:
    warnings.simplefilter("ignore")
    for part in (well, smooth, blocky, memory):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()


if __name__ == "__main__":
    main()
