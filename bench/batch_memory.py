"""Peak memory of jaxinv batch on 200 and on 2,000 small surveys, each in a new process."""

import tempfile
from pathlib import Path

import numpy as np

from bench._harness import figure, fresh
from bench.batch import run, write_surveys


def batch(jobs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_surveys(Path(folder) / "in", np.random.default_rng(0).integers(50, 61, jobs))
        run(Path(folder) / "in", Path(folder) / "out")


def main() -> None:
    fresh("bench.batch_memory", "batch", 20)  # fills the compile cache, so that both runs find it alike
    few, many = (fresh("bench.batch_memory", "batch", jobs)[-1] for jobs in (200, 2000))
    figure("Peak memory, 2,000 jobs over 200", many / few, at_most=1.1, note=f"{many:.2f} and {few:.2f} GB")


if __name__ == "__main__":
    main()
