"""The Osborne survey without every seventh line, beside Harmonica's gradient-boosted sources.

Harmonica is timed on a sixteenth of its shuffled windows, and scaled. --full runs them all, and gives its error.
"""

import os
import sys
import time
from pathlib import Path

from bench._harness import Timing, figure, fresh, speedup
from bench._surveys import osborne, rms


def ours():
    from jaxinv import fields

    coordinates, values, lines, held = osborne()
    times = []
    for _ in range(2):
        start = time.perf_counter()
        model = fields.fit(coordinates[:, ~held], values[~held], lines=lines[~held])
        times.append(time.perf_counter() - start)
    return times[1], times[0] - times[1], rms(model.predict(coordinates[:, held]) - values[held])


def device_seconds():
    """The processor time so far of the threads that run compiled code, on Linux."""
    stats = [path.read_text().rsplit(")", 1) for path in Path("/proc/self/task").glob("*/stat")]
    ticks = sum(int(count) for name, rest in stats if "XLA" in name for count in rest.split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def host_shares():
    """The share of a compiled fit's processor time that is not in compiled code: with the strike, and without."""
    from jaxinv import fields

    coordinates, values, lines, _ = osborne()
    for strike in ("auto", "auto", "off"):
        before = time.process_time(), device_seconds()
        fields.fit(coordinates, values, lines=lines, strike=strike)
        yield 1 - (device_seconds() - before[1]) / (time.process_time() - before[0])


def peer(every):
    import harmonica

    class Sampled(harmonica.EquivalentSourcesGB):
        def _create_windows(self, *arguments, **options):
            windows = super()._create_windows(*arguments, **options)
            kept = [part[::every] for part in windows]
            self.ready, self.scale = time.perf_counter(), len(windows[0]) / len(kept[0])
            return kept

    coordinates, values, _, held = osborne()
    model = Sampled(depth=500, damping=10, block_size=100, window_size=4000, random_state=0)
    harmonica.EquivalentSourcesGB(window_size=4000, damping=10).fit(
        tuple(coordinates[:, ::1000]), values[::1000]
    )
    start = time.perf_counter()  # numba has compiled by now
    model.fit(tuple(coordinates[:, ~held]), values[~held])
    seconds = model.ready - start + (time.perf_counter() - model.ready) * model.scale
    return seconds, rms(model.predict(tuple(coordinates[:, held])) - values[held]) if every == 1 else "nan"


def main():
    _, followed, plain, _ = fresh("bench.osborne", "host_shares")
    note = f"{plain:.2f} without the strike"
    figure("Osborne: share of the fit's processor time on the host", followed, at_most=1 / 3, note=note)
    seconds, compiling, error, peak = fresh("bench.osborne", "ours")
    figure("Osborne: peak GB", peak, at_most=4)
    theirs, their_error, _ = fresh("bench.osborne", "peer", 1 if "--full" in sys.argv else 16)
    figure(
        "  RMS error on withheld lines, nT",
        error,
        at_most=56,
        note=f"Harmonica {their_error:.1f}" * (their_error > 0),
    )
    speedup(
        "  fit, over EquivalentSourcesGB",
        Timing(seconds, compiling, None),
        Timing(theirs, 0, None),
        at_least=10,
    )


if __name__ == "__main__":
    main()
