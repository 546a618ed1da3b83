"""200 surveys of 500 to 2,000 stations through jaxinv batch, beside a Harmonica loop of 20 settings on each.

Each is a whole process. --quick leaves out the first release.
"""

import collections
import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from bench._harness import figure
from bench._process import ROOT, Jaxinv, process, scratch

SETTINGS = list(itertools.product((500, 1000, 2000, 4000, 8000), (0.01, 0.1, 1, 10)))  # depth, damping


def write_surveys(folder: Path, sizes: np.ndarray) -> list[Path]:
    """Scattered stations at uneven heights over point masses, 500 m apart, with 0.05 mGal of noise."""
    folder.mkdir()
    paths = []
    for number, size in enumerate(sizes):
        random, width = np.random.default_rng(number), 500 * np.sqrt(size)
        stations = random.uniform((0, 0, 0), (width, width, 300), (size, 3))
        sources = random.uniform((0, 0, -4000), (width, width, -1000), (30, 3))
        offsets = stations[:, None] - sources
        gravity = offsets[..., 2] / np.linalg.norm(offsets, axis=-1) ** 3 @ random.normal(0, 2e7, 30)
        table = np.column_stack([stations, gravity + random.normal(0, 0.05, size)])
        paths.append(folder / f"survey{number:04}.csv")
        np.savetxt(paths[-1], table, "%.3f", ",", header="easting,northing,upward,gravity", comments="")
    return paths


def harmonica_loop(paths: list[Path]) -> list[float]:
    """Fit each setting to four fifths of each survey, score it on the rest, and refit the best. Returns its scores."""
    import harmonica

    best = []
    for path in paths:
        table = pd.read_csv(path).to_numpy().T
        train, test = table[:, np.arange(table.shape[1]) % 5 > 0], table[:, ::5]
        models = [harmonica.EquivalentSources(depth=depth, damping=damping) for depth, damping in SETTINGS]
        errors = [
            model.fit(tuple(train[:3]), train[3]).predict(tuple(test[:3])) - test[3] for model in models
        ]
        models[np.argmin(np.linalg.norm(errors, axis=1))].fit(tuple(table[:3]), table[3])
        best.append(np.linalg.norm(errors, axis=1).min() / len(test[3]) ** 0.5)
    return best


def peer(folder: str) -> None:
    errors = harmonica_loop(sorted(Path(folder).glob("*.csv")))
    Path("harmonica.txt").write_text(str(np.median(errors)))


def main() -> None:
    write_surveys(scratch() / "in", np.random.default_rng(0).integers(500, 2001, 200))
    command, ours = ("batch", "in", "-o", "out", "--no-report", "--no-grid"), Jaxinv()
    first, cached = ours(*command), ours(*command)
    error = pd.read_csv(scratch() / "out" / "jobs.csv").rms_leave_one_out.median()
    shapes = collections.Counter(path.name.split("-")[0] for path in ours.cache.glob("*-cache"))
    name, most = shapes.most_common(1)[0]
    figure("Shapes compiled for 200 surveys", most, at_most=10, note=f"of {name}; {shapes.total()} programs")
    script = "from bench.batch import peer; peer('in')"
    theirs = process(sys.executable, "-c", script, PYTHONPATH=str(ROOT))
    note = f"{cached.seconds:.0f} s; Harmonica {theirs.seconds:.0f} s"
    figure(
        "200 surveys: times faster than Harmonica's loop",
        theirs.seconds / cached.seconds,
        at_least=6,
        note=note,
    )
    figure("  on a first run", theirs.seconds / first.seconds, note=f"{first.seconds:.0f} s")
    note = f"Harmonica {float((scratch() / 'harmonica.txt').read_text()):.4f} on a withheld fifth"
    figure("  median leave-one-out error, mGal", error, note=note)
    if "--quick" not in sys.argv:
        figure("  seconds of the first release, first run", Jaxinv(released=True)(*command).seconds)


if __name__ == "__main__":
    main()
