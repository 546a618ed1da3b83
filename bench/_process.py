"""Whole processes, timed as a user would time them: jaxinv, its first release, and peers."""

import compileall
import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
RELEASE = "469b719"
# A small parent, because a process inherits the peak memory of the one that starts it.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e9)
sys.exit(code)
"""


class Run(NamedTuple):
    seconds: float
    gb: float  # peak memory


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def scratch() -> Path:
    """A folder that lasts as long as this process."""
    return Path(_scratch().name)


def process(*command: object, **variables: str) -> Run:
    """Run a command in the `scratch` folder, with further environment variables."""
    words = [sys.executable, "-c", _STOPWATCH, *map(str, command)]
    done = subprocess.run(words, cwd=scratch(), env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Run(*map(float, done.stdout.split()))


@functools.cache
def _source(released: bool) -> str:
    """The import path of this checkout or of the release, with its bytecode compiled as pip would."""
    root = ROOT
    if released:
        (root := scratch() / RELEASE).mkdir()
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", root], input=archive.stdout, check=True)
    for folder in ("jaxinv", "kernels"):
        compileall.compile_dir(root / folder, quiet=1)
    return os.pathsep.join([str(root), str(root / "kernels")])


class Jaxinv:
    """The jaxinv program with a cache of its own, so that its first call is a user's first run."""

    def __init__(self, released: bool = False) -> None:
        self.cache = Path(tempfile.mkdtemp(dir=scratch()))
        self._variables = {"PYTHONPATH": _source(released), "JAX_COMPILATION_CACHE_DIR": str(self.cache)}

    def __call__(self, *arguments: object) -> Run:
        start = "import sys; from jaxinv.cli import main; sys.exit(main())"
        return process(sys.executable, "-c", start, *arguments, "--force", **self._variables)


def in_turn(rounds: int, *calls) -> list[Run]:
    """The median time and the largest memory of each call. They take turns, to share the machine's moods."""
    runs = zip(*([call() for call in calls] for _ in range(rounds)))
    return [Run(statistics.median(run.seconds for run in each), max(run.gb for run in each)) for each in runs]
