"""The Osborne survey without every seventh line, beside Harmonica's gradient-boosted sources (ten minutes)."""

import time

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


def peer():
    import harmonica

    coordinates, values, _, held = osborne()
    model = harmonica.EquivalentSourcesGB(
        depth=500, damping=10, block_size=100, window_size=4000, random_state=0
    )
    model.fit(tuple(coordinates[:, :500]), values[:500])  # numba compiles here
    start = time.perf_counter()
    model.fit(tuple(coordinates[:, ~held]), values[~held])
    return time.perf_counter() - start, rms(model.predict(tuple(coordinates[:, held])) - values[held])


def main():
    seconds, compiling, error, peak = fresh("bench.osborne", "ours")
    figure("Osborne: peak GB", peak, at_most=4)
    theirs, their_error, _ = fresh("bench.osborne", "peer")
    figure("  RMS error on withheld lines, nT", error, at_most=56, note=f"Harmonica {their_error:.1f}")
    speedup(
        "  fit, over EquivalentSourcesGB",
        Timing(seconds, compiling, None),
        Timing(theirs, 0, None),
        at_least=10,
    )


if __name__ == "__main__":
    main()
