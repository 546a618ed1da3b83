"""A cheap stand-in for a command: sums the numbers of a file, writing its output slowly through `job`."""

import os
import signal
import sys
import time
from pathlib import Path

from jaxinv.batch._jobs import Command, collect
from jaxinv.batch._run import run_batch
from jaxinv.batch._store import Settings
from jaxinv.io.output import job

FLAGS = {"--scale", "--noise", "--dummy", "--no-report"}
COMMANDS = {
    "sum": Command(frozenset(FLAGS), frozenset({"--dummy"}), ""),
    "other": Command(frozenset(), frozenset(), ""),
}
PIECES = 5


def runner(arguments):
    source, out = Path(arguments[1]), Path(arguments[-1])
    scale = float(arguments[arguments.index("--scale") + 1]) if "--scale" in arguments else 1.0
    words = source.read_text().split()
    if words[0] == "bad":
        return 2, "Reading\nError: <b>bad</b> input\n"
    with job(out, "sum", [source], force=False) as run, open(run.path("total.txt"), "w") as file:
        run.summary["total"] = scale * sum(float(word) for word in words if word[0].isdigit())
        for _ in range(PIECES):
            print(run.summary["total"], file=file, flush=True)
            time.sleep(0.003)
            fuse = source.with_name(".fuse")
            if words[0] == "always" or (words[0] == "once" and not fuse.exists()):
                fuse.touch()
                os.kill(os.getpid(), signal.SIGKILL)
    return 0, ""


def batch(source, out, *options, force=False, **where):
    jobs = collect([str(source)], "sum", options, Path(out), COMMANDS)
    outcomes = run_batch(jobs, Settings(Path(out), runner, force=force), **where)
    return {outcome.job.name: outcome for outcome in outcomes}


if __name__ == "__main__":
    print("ready", flush=True)
    batch(*sys.argv[1:])
