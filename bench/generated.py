"""200 generated surveys through `jaxinv fit` with no flags, beside a thin-plate spline without the blunders.

    python -m bench.generated [FIRST_SEED] [COUNT]

A survey's figure is the worse of two ratios of RMS error against the true field: between the stations on the
survey's surface, and on the command's own grid. Those over 1.1 are listed.
"""

import contextlib
import io
import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from bench import _generator
from bench._harness import figure

_ROUTINE = ("were set aside", "Earth is flat")  # warnings that do not say that a map is poor


def trial(seed, folder):
    """The ratios of `error_ratios`, whether the command warned of its map, and counts of suspects and blanks."""
    from jaxinv import cli, fields

    survey, out = _generator.draw(seed), Path(folder, "out")
    survey.table.to_csv(path := Path(folder, "survey.csv"), index=False)
    with contextlib.redirect_stderr(io.StringIO()) as log:
        if cli.main(["fit", str(path), "-o", str(out)]):
            raise RuntimeError(f"Seed {seed}: {log.getvalue()}")
    grid, (east, north, _) = xr.load_dataset(out / "grid.nc"), survey.between
    with warnings.catch_warnings(action="ignore"):
        ratios = _generator.error_ratios(survey, fields.load(out), grid)
    nearest = grid["field"].sel(easting=xr.DataArray(east), northing=xr.DataArray(north), method="nearest")
    said = json.loads((out / "summary.json").read_text())["warnings"]
    warned = any(not any(words in message for words in _ROUTINE) for message in said)
    rows = np.genfromtxt(
        out / "residuals.csv", delimiter=",", names=True, dtype=None, usecols=("row", "suspect")
    )
    flagged = rows["row"][rows["suspect"]] - 2  # the header is row 1
    found = int(np.isin(survey.blunders, flagged).sum())
    counts = (
        found,
        survey.blunders.size,
        flagged.size - found,
        len(survey.table),
        int(nearest.isnull().sum()),
        east.size,
    )
    return np.nan_to_num(ratios, nan=np.inf).max(axis=1), warned, counts, survey.traits["layout"]


def _in_scratch(seed):
    with tempfile.TemporaryDirectory() as folder:
        return trial(seed, folder)


def main():
    first, count = (*map(int, sys.argv[1:]), *(4000, 200)[len(sys.argv) - 1 :])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=25) as pool:
        results = pool.map(_in_scratch, range(first, first + count), chunksize=1)
    ratios, warned, counts, layouts = map(np.array, zip(*results))
    over = np.flatnonzero(ratios[:, 0] > 1.1)
    note = "; ".join(
        f"seed {first + i}, {layouts[i]}: {ratios[i, 0]:.2f}{', warned' * int(warned[i])}" for i in over
    )
    figure(
        f"Of {count} surveys, within 1.1 times the spline's error",
        count - over.size,
        at_least=0.95 * count,
        note=note,
    )
    figure("  over 2 times with no warning", np.sum((ratios[:, 0] > 2) & ~warned), at_most=0)
    figure("  median ratio", np.median(ratios[:, 0]))
    figure("  within 1.1 times a spline whose smoothing is tuned on the truth", np.sum(ratios[:, 1] <= 1.1))
    figure("  warned of their map", warned.sum())
    found, planted, false, stations, blank, points = counts.sum(axis=0)
    figure("  % of the points between the stations whose cell is blank", 100 * blank / points)
    figure("  % of the blunders named", 100 * found / planted, note=f"{found} of {planted}")
    figure(
        "  % of the other stations flagged",
        100 * false / stations,
        at_most=0.2,
        note=f"{false} of {stations:,}",
    )


if __name__ == "__main__":
    main()
