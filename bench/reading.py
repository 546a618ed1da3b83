"""A million-row survey in and out, beside pandas, which checks nothing; and the time to answer --help."""

import lzma
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from bench._harness import data_folder, figure, fresh, timed
from jaxinv.io.output import write_csv
from jaxinv.io.surveys.survey import read_survey


def read(path: str | None) -> None:
    if path:
        read_survey(path)


def main() -> None:
    command = [sys.executable, "-m", "jaxinv", "--help"]
    seconds = timed(lambda: subprocess.check_output(command)).seconds
    figure("jaxinv --help, seconds", seconds, at_most=0.5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "osborne.csv"
        path.write_bytes(lzma.decompress((data_folder() / "magnetic/osborne-magnetic.csv.xz").read_bytes()))
        ours, peer = timed(lambda: read_survey(path), 1), timed(lambda: pd.read_csv(path), 1)
        figure("Read and project 990,987 rows, seconds", ours.seconds, note=f"read_csv {peer.seconds:.2g} s")
        used = fresh("bench.reading", "read", str(path))[-1] - fresh("bench.reading", "read", None)[-1]
        figure("Memory to read them, in file sizes", used * 1e9 / path.stat().st_size)
        frame = peer.result.assign(easting=ours.result.coordinates[0].round(4))
        out = Path(folder) / "out.csv"
        ours, peer = timed(lambda: write_csv(out, frame), 0), timed(lambda: frame.to_csv(out, index=False), 0)
        figure("Write them as CSV, seconds", ours.seconds, note=f"to_csv {peer.seconds:.2g} s")


if __name__ == "__main__":
    main()
