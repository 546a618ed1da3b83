"""Line surveys beside GMT's minimum curvature and the first release: whole processes, and withheld lines."""

import functools
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import xarray as xr

from bench._harness import figure
from bench._process import Jaxinv, in_turn, process, scratch
from bench._surveys import osborne, rio, rms
from jaxinv import io

GRID_ALONE = ("--no-errors", "--no-residuals", "--no-report")
TENSIONS = (0, 0.25)


def write(name, coordinates, values, lines, rows=slice(None)):
    """The file that both programs read. It is in metres, so that GMT need not project it."""
    columns = dict(zip(("easting", "northing", "height"), np.round(coordinates[:, rows], 2)))
    io.write_csv(scratch() / name, columns | {"tmi": values[rows], "line": lines[rows]})


def surface(name, coordinates, cell, tension):
    """blockmean and surface, into gmt.nc."""
    low, high = np.floor(coordinates[:2].min(axis=1) / cell), np.ceil(coordinates[:2].max(axis=1) / cell)
    region = "-R{:.0f}/{:.0f}/{:.0f}/{:.0f}".format(*cell * np.c_[low, high].ravel()) + f" -I{cell}"
    means = f"gmt blockmean {name} -hi1 -i0,1,3 {region} -bo3d"
    return process("sh", "-c", f"{means} | gmt surface {region} -bi3d -T{tension} -Ggmt.nc")


def sampled(grid, coordinates):
    """A grid at some points, by GMT's bicubic interpolation."""
    words = ["gmt", "grdtrack", f"-G{grid}", "-bi2d", "-bo3d", "-N"]
    points = coordinates[:2].T.tobytes()
    output = subprocess.run(words, cwd=scratch(), input=points, stdout=subprocess.PIPE, check=True).stdout
    return np.frombuffer(output)[2::3]


def scores(misses):
    return np.abs(misses).mean(), rms(misses)


def accuracy(title, survey, cells, target):
    coordinates, values, lines, held = survey
    write("kept.csv", coordinates, values, lines, ~held)
    write("withheld.csv", coordinates, values, lines, held)
    theirs = {}
    for cell in cells:
        for tension in TENSIONS:
            surface("kept.csv", coordinates, cell, tension)
            theirs[cell, tension] = scores(sampled("gmt.nc", coordinates[:, held]) - values[held])
    (mean, root), (cell, tension) = np.min(list(theirs.values()), axis=0), min(theirs, key=theirs.get)

    def ours(jaxinv, *flags):
        jaxinv("fit", "kept.csv", "-o", "kept", "--no-report", *flags)
        jaxinv("predict", "kept/model.nc", "--at", "withheld.csv", "-o", "predicted.csv")
        return scores(pd.read_csv(scratch() / "predicted.csv").predicted - values[held])

    jaxinv = Jaxinv()
    followed = ours(jaxinv, "--no-residuals", "--no-grid")
    note = f"{followed[0]:.2f} nT; GMT {mean:.2f} at {cell} m and tension {tension}"
    figure(
        f"{title}: mean absolute error on withheld lines, over GMT's best",
        followed[0] / mean,
        at_most=target,
        note=note,
    )
    figure(
        "  RMS error, over GMT's best",
        followed[1] / root,
        at_most=1,
        note=f"{followed[1]:.2f} nT; GMT {root:.2f}",
    )
    plain = ours(jaxinv, "--strike", "off", *GRID_ALONE, "--drape", "survey", "--spacing", cells[0])
    figure(
        "  mean absolute error with --strike off",
        plain[0] / mean,
        note=f"{plain[0]:.2f} nT, RMS {plain[1]:.2f}",
    )
    grid = xr.load_dataset(scratch() / "kept" / "grid.nc").field
    nodes = {"easting": ("at", coordinates[0, held]), "northing": ("at", coordinates[1, held])}
    misses = grid.interp(nodes).values - values[held]
    drawn = scores(misses[filled := np.isfinite(misses)])
    note = f"{drawn[0]:.2f} nT, RMS {drawn[1]:.2f}; {100 - 100 * filled.mean():.1f} % of the readings in blank cells"
    figure(f"  the same from its draped grid of {cells[0]} m", drawn[0] / mean, note=note)
    old = ours(Jaxinv(released=True), "--no-grid")
    figure("  that of the first release", old[0] / mean, note=f"{old[0]:.2f} nT, RMS {old[1]:.2f}")


def speed(coordinates, values, lines, _):
    write("osborne.csv", coordinates, values, lines)
    fit = ("fit", "osborne.csv", "-o", "osborne", "--spacing", 50)
    jaxinv, release = Jaxinv(), Jaxinv(released=True)
    plain = functools.partial(jaxinv, *fit, "--strike", "off")
    first, first_strike = plain(), Jaxinv()(*fit)
    jaxinv(*fit)
    gmt = [functools.partial(surface, "osborne.csv", coordinates, 50, tension) for tension in TENSIONS]
    *gmt, cached, alone, strike = in_turn(3, *gmt, plain, lambda: plain(*GRID_ALONE), lambda: jaxinv(*fit))
    old_first, old, peer = release(*fit), release(*fit), min(gmt).seconds
    note = f"{cached.seconds:.1f} s; GMT {peer:.1f} s; the first release {old.seconds:.1f} s"
    figure(
        "Osborne at 50 m, --strike off, all outputs: time over GMT's",
        cached.seconds / peer,
        at_most=1.5,
        note=note,
    )
    note = f"{first.seconds:.1f} s; the first release {old_first.seconds:.1f} s"
    figure("  on a first run", first.seconds / peer, at_most=2, note=note)
    figure("  the grid alone", alone.seconds / peer, at_most=1, note=f"{alone.seconds:.1f} s")
    note = f"{strike.seconds:.1f} s, and {first_strike.seconds:.1f} s on a first run"
    figure(
        "  with the strike, over the time without", strike.seconds / cached.seconds, at_most=2.5, note=note
    )
    peak = max(first.gb, cached.gb)
    note = f"{peak:.2f} without the strike"
    figure("  peak GB", max(peak, strike.gb, first_strike.gb), at_most=2, note=note)


def main():
    if not shutil.which("gmt"):
        sys.exit("This needs GMT 6, such as Debian's package gmt.")
    parts, survey = sys.argv[1:] or ["speed", "accuracy"], osborne()
    if "speed" in parts:
        speed(*survey)
    if "accuracy" in parts:
        accuracy("Osborne", survey, (50, 100), 0.94)
        accuracy("Rio", rio(), (200, 100, 400), 0.90)


if __name__ == "__main__":
    main()
