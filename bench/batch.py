"""200 surveys of 500 to 2,000 stations through jaxinv batch, beside a Harmonica loop of 20 settings on each.

Harmonica is timed on 5 surveys spread over the sizes, and scaled. --full times it on all.
"""

import collections
import contextlib
import io
import itertools
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from bench._harness import figure
from jaxinv.cli import main as jaxinv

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


def run(source: Path, out: Path) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        code = jaxinv(["batch", str(source), "-o", str(out), "--no-report", "--no-grid"])
    if code:
        sys.exit(printed.getvalue())


def harmonica_loop(paths: list[Path], settings: list[tuple[float, float]]) -> float:
    """Seconds to fit each setting to four fifths of each survey, score it on the rest, and refit the best."""
    import harmonica

    start = time.perf_counter()
    for path in paths:
        table = pd.read_csv(path).to_numpy().T
        train, test = table[:, np.arange(table.shape[1]) % 5 > 0], table[:, ::5]
        models = [harmonica.EquivalentSources(depth=depth, damping=damping) for depth, damping in settings]
        errors = [
            model.fit(tuple(train[:3]), train[3]).predict(tuple(test[:3])) - test[3] for model in models
        ]
        models[np.argmin(np.linalg.norm(errors, axis=1))].fit(tuple(table[:3]), table[3])
    return time.perf_counter() - start


def main() -> None:
    sizes = np.random.default_rng(0).integers(500, 2001, 200)
    shapes: collections.Counter[str] = collections.Counter()
    compiling = []

    def listen(event: str, seconds: float, **details: object) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(seconds)
            shapes[str(details.get("fun_name"))] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(listen)
    with tempfile.TemporaryDirectory() as folder:
        paths = write_surveys(Path(folder) / "in", sizes)
        start = time.perf_counter()
        run(Path(folder) / "in", Path(folder) / "out")
        ours = time.perf_counter() - start - sum(compiling)
        name, most = shapes.most_common(1)[0]
        figure(
            "Shapes compiled for 200 surveys", most, at_most=10, note=f"of {name}; {shapes.total()} programs"
        )
        start = time.perf_counter()
        run(Path(folder) / "in", Path(folder) / "out")
        figure("Resuming the finished batch, seconds", time.perf_counter() - start)
        chosen = paths if "--full" in sys.argv else [paths[at] for at in np.argsort(sizes)[20::40]]
        harmonica_loop(chosen[:1], SETTINGS[:1])  # numba compiles here
        peer = harmonica_loop(chosen, SETTINGS) * len(paths) / len(chosen)
    note = (
        f"jaxinv {ours:.3g} s + {sum(compiling):.2g} s compile; peer {peer:.3g} s, from {len(chosen)} surveys"
    )
    figure("200 surveys against Harmonica's loop", peer / ours, at_least=5, note=note)


if __name__ == "__main__":
    main()
