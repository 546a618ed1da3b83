"""One and ten million generated line readings, from the file to the grid, as whole processes with the defaults.

The first release runs on one million, and with --full on ten million too.
"""

import json
import sys

import numpy as np
import xarray as xr

from bench._harness import figure
from bench._process import Jaxinv, scratch
from bench._surveys import rms
from jaxinv import io

GAP, STEP, NOISE = 200.0, 8.0, 1.0  # metres between lines and between readings; nT


def field(east, north, up):
    """Harmonic waves in all directions, 0.5 to 50 km long."""
    rng, total = np.random.default_rng(0), 0
    for k in 2 * np.pi / np.geomspace(500, 50e3, 60):
        turn, phase = rng.uniform(0, 2 * np.pi, 2)
        angle = (k * (east * np.cos(turn) + north * np.sin(turn)) + phase) % (2 * np.pi)
        total += 1.2 / k**0.5 * np.exp(-k * up) * np.cos(angle.astype(np.float32))
    return total


def write(path, count):
    """A square survey, whose lines wander a little and each have an error of level."""
    rng, lines = np.random.default_rng(1), round((count * STEP / GAP) ** 0.5)
    line, place = np.divmod(np.arange(count), -(-count // lines))
    north = STEP * place
    east = GAP * line + 10 * np.sin(north / 700 + line)
    up = 100 + 20 * np.sin(east / 2300) * np.cos(north / 3100) + 4 * np.sin(north / 400 + 2 * line)
    tmi = field(east, north, up) + rng.normal(0, NOISE, count) + rng.normal(0, 1, lines)[line]
    columns = dict(
        zip(("easting", "northing", "height", "tmi"), (np.round(a, 2) for a in (east, north, up, tmi)))
    )
    io.write_csv(path, columns | {"line": line})


def run(count, released=False):
    """A first run, the RMS error of its grid, and the number of points that it solved for."""
    write(scratch() / "lines.csv", count)
    result = Jaxinv(released)("fit", "lines.csv", "-o", "lines")
    grid = xr.load_dataset(scratch() / "lines" / "grid.nc")
    miss = (grid.field.values - field(*np.meshgrid(grid.easting, grid.northing), grid.height)).ravel()
    points = json.loads((scratch() / "lines" / "summary.json").read_text())["fitted_points"]
    return result, rms(miss[np.isfinite(miss)]), points


def main():
    (small, small_error, _), (large, error, points) = run(10**6), run(10**7)
    figure(
        "Ten million readings, all outputs, first run: seconds",
        large.seconds,
        at_most=300,
        note=f"{points:,} averages",
    )
    figure("  peak GB", large.gb, at_most=8)
    figure(
        "  time over that of one million",
        large.seconds / small.seconds,
        at_most=12,
        note=f"{small.seconds:.1f} s",
    )
    figure(
        "  RMS error of the grid, nT",
        error,
        note=f"{small_error:.2f} for one million; the noise is {NOISE:g}",
    )
    for count in (10**6, 10**7)[: 2 if "--full" in sys.argv else 1]:
        old, error, _ = run(count, released=True)
        note = f"{old.gb:.1f} GB; RMS error {error:.2f} nT"
        figure(f"  seconds of the first release on {count:,}", old.seconds, note=note)


if __name__ == "__main__":
    main()
