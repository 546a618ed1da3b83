"""Layered media: stripping from exact jumps, and the waveform inversion of random media.

python -m bench.layered [--media 100] [--first 0] [--peak]
"""

import argparse
import time
import warnings

import numpy as np

from bench._harness import figure, timed
from bench._media import DT, random_case
from jaxinv import JaxinvWarning, Status, layered

NAMES = "velocity", "thickness", "source_depth", "ratio"


def _flat(medium: object, ending: str = "") -> np.ndarray:
    return np.hstack([getattr(medium, name + ending) for name in NAMES])


def stripping() -> None:
    velocity = np.array([1.0, 1.4, 1.1, 1.9, 1.6, 2.3, 2.0, 2.8])
    thickness = np.array([0.83, 1.07, 0.71, 1.63, 1.19, 1.51, 1.77])
    ratio = np.array([1.9, 0.6, 1.9 / 1.1, 1.4, 0.7, 1.5, 0.8])  # η = 0 at the third interface
    jumps = layered.jumps(velocity, thickness, ratio, 0.3, [0.4, 1.1], 11.0, pulse=(1.3, 0.7, -0.4))
    run = timed(lambda: layered.strip(jumps), repeats=0)
    error = np.abs(_flat(run.result) / np.hstack([velocity, thickness, 0.3, ratio]) - 1).max()
    note = f"{jumps.times.size} arrivals, {run.seconds:.2g} s"
    figure("8 layers from exact jumps, one with η = 0: error", error, at_most=1e-8, note=note)


def trial(seeds: range, peak: bool) -> None:
    accurate, failed, misled, scaled, seconds = 0, [], [], [], []
    for seed in seeds:
        case, start = random_case(seed, peak=peak), time.perf_counter()
        found = layered.invert(case.records, DT, case.wavenumbers, strict=False)
        seconds.append(time.perf_counter() - start)
        if found.status != Status.OK:
            failed.append(seed)
        elif found.velocity.size != 5:
            misled.append(seed)
        else:
            error = _flat(found) - _flat(case)
            scaled.append(error / _flat(found, "_std"))
            misled += [seed] * bool(np.abs(scaled[-1]).max() > 5)
            accurate += bool(np.all(np.abs(error) <= _flat(case) * np.repeat([0.01, 0.03], [10, 4])))
    noise = f"noise 1 % of each record's {'peak' if peak else 'RMS'}"
    share = 100 * accurate / len(seeds)
    note = f"{accurate} of {len(seeds)}; {noise}"
    figure("Five-layer media within 1 % (ratios 3 %), %", share, at_least=None if peak else 90, note=note)
    figure("Fits that say they failed", len(failed), note=f"seeds {failed}")
    figure("Accepted with a wrong count of layers or an error over 5 σ", len(misled), note=f"seeds {misled}")
    figure("RMS of the errors over their error bars", float(np.sqrt(np.mean(np.square(scaled)))))
    figure("Median seconds for one medium", float(np.median(seconds)), note=f"first call {seconds[0]:.2g} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--media", type=int, default=100, help="how many random media to invert")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--peak", action="store_true", help="scale the noise to the peak, not the RMS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", JaxinvWarning)
    stripping()
    trial(range(options.first, options.first + options.media), options.peak)


if __name__ == "__main__":
    main()
