"""A whole batch: what is left to do, in which order, and the table of all jobs."""

import collections
import contextlib
import importlib
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxinv.batch import _cluster
from jaxinv.batch._jobs import Command, Job, collect, stages
from jaxinv.batch._store import Outcome, Settings, execute, finished
from jaxinv.core.errors import InputError, argument, log
from jaxinv.core.files import locked, sweep
from jaxinv.core.types import PathLike
from jaxinv.io import output

if TYPE_CHECKING:
    import pandas as pd

_STARTED = ".started"


def run(
    sources: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    command: str = "fit",
    options: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    force: bool = False,
) -> "pd.DataFrame":
    """Run a command on many files, or the jobs of a manifest, and resume where an earlier run stopped.

    A job that fails does not raise or stop the others: the table gives its cause.

    Args:
        sources: Folders, files, globs or TOML manifests.
        output: The folder that gets a folder for each job, and jobs.csv, report.html and summary.json.
        command: The command to run on each file, such as "aerosol" or "traveltime invert".
        options: Words for every job's command line, as in ``["--spacing", "500"]``.
        workers: Start this many worker processes, with one device each.
        scheduler: Or run on the workers of the dask scheduler at this address.
        device: "auto", "cpu" or "gpu".
        force: Run finished jobs again too.

    Returns:
        The content of jobs.csv, with a row for each job. Its "status" is "ok" or "failed".
    """
    if workers and scheduler:
        raise InputError(
            f"Pass {argument('workers')} or {argument('scheduler')}, not both: a scheduler brings its own workers."
        )
    # A job is a command line. The commands lie above this package, so they are loaded by name.
    program = importlib.import_module("jaxinv.cli._app")
    commands = {name: Command(*facts) for name, facts in program.job_commands().items()}
    names = [os.fspath(name) for name in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    settings = Settings(Path(output).resolve(), program.run_captured, device, force)
    jobs = collect(names, command, [str(word) for word in options], settings.out, commands)
    outcomes = run_batch(jobs, settings, sources=names, scheduler=scheduler, workers=workers or 0)
    statuses = [outcome.status for outcome in outcomes]
    log.info(
        "%d done, %d kept from an earlier run, %d failed.", *map(statuses.count, ("done", "kept", "failed"))
    )
    import pandas as pd

    return pd.DataFrame(map(_row, outcomes))


def run_batch(
    jobs: list[Job],
    settings: Settings,
    *,
    sources: Sequence[str] = (),
    scheduler: str | None = None,
    workers: int = 0,
) -> list[Outcome]:
    """Run what is not finished, and write jobs.csv, report.html and summary.json. Outcomes follow `jobs`."""
    out, groups = settings.out, stages(jobs, settings.out)
    _claim(out, settings.force)
    outcomes: dict[str, Outcome] = {}
    with locked(out) as held, contextlib.ExitStack() as stack:
        if held is False:
            raise InputError(f"Another batch is writing to {out}. Wait for it, or choose another -o.")
        stack.callback(sweep, out)  # after the workers have closed
        client = None
        for group in groups:
            left = []
            for job, needs in group:
                if lacking := sorted(name for name in needs if outcomes[name].status == "failed"):
                    outcomes[job.name] = Outcome(
                        job, "failed", message=f"It needs {lacking[0]}, which failed."
                    )
                elif outcome := finished(job, settings):
                    outcomes[job.name] = outcome
                else:
                    left.append(job)
            if left and client is None and (scheduler or workers):
                client = stack.enter_context(
                    _cluster.connect(scheduler, min(workers, len(jobs)), settings.device)
                )
            stream = _cluster.run_on(client, left, settings) if client else _run_here(left, settings)
            _follow(stream, outcomes, len(jobs))
        stack.close()
        ordered = [outcomes[job.name] for job in jobs]
        _write_table(ordered, settings, sources)
    return ordered


def _claim(out: Path, force: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; -o needs a folder.")
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        force |= json.loads((out / "summary.json").read_bytes())["command"] == "batch"
    force |= any(out.glob("*/job.json"))  # a batch that was killed while it replaced its table
    for name in ("summary.json", "jobs.csv", "report.html"):
        if (out / name).exists() and not force:
            raise InputError(
                f"{out / name} exists, and is no batch's. Pass {argument('force', True)} to replace it."
            )


def _run_here(jobs: list[Job], settings: Settings) -> Iterator[Outcome]:
    """Jobs that were running when a run died go last, so one that kills the process cannot block the rest."""
    marks = settings.out / _STARTED
    marks.mkdir(exist_ok=True)
    started = {mark.name: mark.stat().st_mtime_ns for mark in marks.iterdir()}
    for job in sorted(jobs, key=lambda job: started.get(job.name, 0)):
        (marks / job.name).touch()
        outcome = execute(job, settings)
        (marks / job.name).unlink()
        yield outcome
    shutil.rmtree(marks, ignore_errors=True)


def _follow(stream: Iterable[Outcome], outcomes: dict[str, Outcome], total: int) -> None:
    start = time.perf_counter()
    for count, outcome in enumerate(stream, 1):
        outcomes[outcome.job.name] = outcome
        left = (time.perf_counter() - start) / count * (total - len(outcomes))
        news = (
            f"failed: {outcome.message}" if outcome.status == "failed" else f"done in {outcome.seconds:.1f} s"
        )
        rest = f" (about {left / 60:.0f} min left)" if count > 2 and left > 90 else ""
        log.info("[%d/%d] %s %s%s", len(outcomes), total, outcome.job.name, news, rest)


def _write_table(outcomes: list[Outcome], settings: Settings, sources: Sequence[str]) -> None:
    import pandas as pd

    from jaxinv.batch import _report as report

    rows = [_row(outcome) for outcome in outcomes]
    counts = collections.Counter(outcome.status for outcome in outcomes)
    totals = {"jobs": len(rows), **{status: counts[status] for status in ("done", "kept", "failed")}}
    with output.job(settings.out, "batch", [Path(source) for source in sources], force=True) as run:
        run.summary |= {
            **totals,
            "failures": {o.job.name: o.message for o in outcomes if o.status == "failed"},
        }
        output.write_csv(run.path("jobs.csv"), pd.DataFrame(rows, dtype=object))
        report.write(run.path("report.html"), totals, rows, {o.job.name for o in outcomes if o.report})


def _row(outcome: Outcome) -> dict[str, Any]:
    job = outcome.job
    row = {"job": job.name, "status": "failed" if outcome.status == "failed" else "ok"}
    rest = {"resumed": outcome.status == "kept", "command": job.command, "input": " ".join(job.inputs)}
    own = row | rest | {"seconds": outcome.seconds, "warnings": outcome.warnings, "message": outcome.message}
    return own | {key: value for key, value in outcome.figures.items() if key not in own}
