"""Peak memory of the largest process of jaxinv batch, on 200 and on 2,000 small surveys."""

import numpy as np

from bench._harness import figure
from bench._process import Jaxinv, scratch
from bench.batch import write_surveys


def main() -> None:
    jaxinv, peaks = Jaxinv(), []
    for jobs in (50, 200, 2000):  # the first fills the compile cache, so that the others find it alike
        write_surveys(scratch() / f"in{jobs}", np.random.default_rng(0).integers(50, 61, jobs))
        peaks.append(jaxinv("batch", f"in{jobs}", "-o", f"out{jobs}", "--no-report", "--no-grid").gb)
    _, few, many = peaks
    figure("Peak memory, 2,000 jobs over 200", many / few, at_most=1.1, note=f"{many:.2f} and {few:.2f} GB")


if __name__ == "__main__":
    main()
