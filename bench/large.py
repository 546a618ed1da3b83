"""The fast solver: its scaling to a million stations, and its agreement with the dense one."""

import time

import numpy as np

from bench._harness import figure, fresh
from bench._surveys import rms, scattered
from jaxinv import fields


def solve(count):
    coordinates, values, truth = scattered(count)
    start = time.perf_counter()
    model = fields.fit(coordinates, values)
    seconds = time.perf_counter() - start
    return seconds, rms(model.predict(coordinates[:, :500]) - truth[:500]), model.summary["iterations"]


def main():
    small, large = (fresh("bench.large", "solve", count) for count in (100_000, 1_000_000))
    note = f"{small[0]:.0f} s and {large[0]:.0f} s, compile included; {small[2]:.0f} and {large[2]:.0f} steps"
    figure("Time for 1,000,000 stations over 100,000", large[0] / small[0], at_most=15, note=note)
    figure("  memory", large[3] / small[3], at_most=12, note=f"{small[3]:.2f} and {large[3]:.2f} GB")
    figure("  error against the true field, over the noise", max(small[1], large[1]) / 0.05, at_most=1)
    coordinates, values, _ = scattered(10_000)
    dense = fields.fit(coordinates, values, solver="dense")
    fast = fields.fit(coordinates, values, solver="fast", parameters=dense.parameters)
    points = coordinates + [[70], [70], [20]]
    difference = np.abs(fast.predict(points) - dense.predict(points)).max()
    figure(
        "10,000 stations: largest difference of fast and dense, over the noise",
        difference / 0.05,
        at_most=0.1,
    )


if __name__ == "__main__":
    main()
