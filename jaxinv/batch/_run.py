"""A whole batch: what is left to do, in which order, and the table of all jobs."""

import collections
import contextlib
import json
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxinv.batch import _cluster
from jaxinv.batch._jobs import Job, waves
from jaxinv.batch._store import Outcome, Settings, execute, finished
from jaxinv.core.errors import InputError, log
from jaxinv.core.files import locked, sweep
from jaxinv.io import output

_STARTED = ".started"


def run_batch(
    jobs: list[Job],
    settings: Settings,
    *,
    sources: Sequence[str] = (),
    scheduler: str | None = None,
    workers: int = 0,
) -> list[Outcome]:
    """Run what is not finished, and write jobs.csv, report.html and summary.json. Outcomes follow `jobs`."""
    out, groups = settings.out, waves(jobs, settings.out)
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
            raise InputError(f"{out / name} exists, and is no batch's. Pass --force to replace it.")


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
