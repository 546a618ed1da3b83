"""A whole batch: what is left to do, in which order, and the table of all jobs."""

import collections
import contextlib
import importlib
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from jaxinv.batch import _cluster, _side_by_side
from jaxinv.batch._jobs import Command, Job, collect, stages
from jaxinv.batch._store import Outcome, Settings, execute, finished, read_json
from jaxinv.core.errors import InputError, log
from jaxinv.core.files import locked, sweep
from jaxinv.core.types import PathLike
from jaxinv.io import output

_STARTED = ".started"
_FIXED_COLUMNS = ("job", "status", "resumed", "command", "input", "seconds", "warnings", "message")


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
) -> pd.DataFrame:
    """Run a command on many files, or the jobs of a manifest, and resume where an earlier run stopped.

    A job that fails does not raise or stop the others: the table gives its cause. Jobs are command lines, so
    messages name arguments as `jaxinv batch` spells them: --force for `force`, and -o for `output`.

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
        raise InputError("Pass --workers or --scheduler, not both: a scheduler brings its own workers.")
    # A job is a command line. The commands lie above this package, so they are loaded by name.
    program, devices = map(importlib.import_module, ("jaxinv.cli._app", "jaxinv.cli._device"))
    commands = {name: Command(*facts) for name, facts in program.job_commands().items()}
    names = [os.fspath(name) for name in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    settings = Settings(Path(output).resolve(), program.run_captured, device, force)
    jobs = collect(names, command, [str(word) for word in options], settings.out, commands)
    cpu = not (workers or scheduler) and devices.choose(device).platform == "cpu"
    if cpu and device == "auto":
        log.info(devices.FALLBACK)
    outcomes = run_batch(jobs, settings, sources=names, scheduler=scheduler, workers=workers or 0, cpu=cpu)
    log.info("%(done)d done, %(kept)d kept from an earlier run, %(failed)d failed.", _totals(outcomes))
    return pd.DataFrame(map(_row, outcomes))


def run_batch(
    jobs: list[Job],
    settings: Settings,
    *,
    sources: Sequence[str] = (),
    scheduler: str | None = None,
    workers: int = 0,
    cpu: bool = False,
) -> list[Outcome]:
    """Run what is not finished, and write jobs.csv, report.html and summary.json. Outcomes follow `jobs`.

    `cpu` says that the jobs would run on this machine's processor, where small ones can run side by side.
    """
    out, groups = settings.out, stages(jobs, settings.out)
    _prepare_folder(out, settings.force)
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
                    outcomes[job.name] = Outcome(job, "failed", f"It needs {lacking[0]}, which failed.")
                elif outcome := finished(job, settings):
                    outcomes[job.name] = outcome
                else:
                    left.append(job)
            if left and client is None and (scheduler or workers):
                cluster = _cluster.connect(scheduler, min(workers, len(jobs)), settings.device)
                client = stack.enter_context(cluster)
            stream: Any = (
                _cluster.run_on(client, left, settings) if client else _run_here(left, settings, cpu)
            )
            with contextlib.closing(stream):
                _log_progress(stream, outcomes, len(jobs))
        stack.close()
        ordered = [outcomes[job.name] for job in jobs]
        _write_table(ordered, settings, sources)
    return ordered


def _prepare_folder(out: Path, force: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; -o needs a folder.")
    out.mkdir(parents=True, exist_ok=True)
    force |= read_json(out / "summary.json").get("command") == "batch"
    force |= any(out.glob("*/job.json"))  # a batch that was killed while it replaced its table
    for name in ("summary.json", "jobs.csv", "report.html"):
        if (out / name).exists() and not force:
            raise InputError(f"{out / name} exists, and is no batch's. Pass --force to replace it.")


def _run_here(jobs: list[Job], settings: Settings, cpu: bool) -> Iterator[Outcome]:
    """Jobs that were running when a run died go last, so one that kills the process cannot block the rest."""
    marks = settings.out / _STARTED
    marks.mkdir(exist_ok=True)
    left = {job.name: job for job in jobs}
    small = [job for job in jobs if cpu and _side_by_side.is_small(job) and not (marks / job.name).exists()]
    together = _side_by_side.run(small, settings, lambda job: (marks / job.name).touch())
    with contextlib.closing(together):
        for outcome in together:
            (marks / left.pop(outcome.job.name).name).unlink()
            yield outcome
    started = {mark.name: mark.stat().st_mtime_ns for mark in marks.iterdir()}
    for job in sorted(left.values(), key=lambda job: started.get(job.name, 0)):
        (marks / job.name).touch()
        outcome = execute(job, settings)
        (marks / job.name).unlink()
        yield outcome
    shutil.rmtree(marks, ignore_errors=True)


def _log_progress(stream: Iterable[Outcome], outcomes: dict[str, Outcome], total: int) -> None:
    start = time.perf_counter()
    for count, outcome in enumerate(stream, 1):
        outcomes[outcome.job.name] = outcome
        left = (time.perf_counter() - start) / count * (total - len(outcomes))
        failed = outcome.status == "failed"
        news = f"failed: {outcome.message}" if failed else f"done in {outcome.seconds:.1f} s"
        rest = f" (about {left / 60:.0f} min left)" if count > 2 and left > 90 else ""
        log.info("[%d/%d] %s %s%s", len(outcomes), total, outcome.job.name, news, rest)


def _totals(outcomes: list[Outcome]) -> dict[str, int]:
    counts = collections.Counter(outcome.status for outcome in outcomes)
    return {"jobs": len(outcomes), **{status: counts[status] for status in ("done", "kept", "failed")}}


def _write_table(outcomes: list[Outcome], settings: Settings, sources: Sequence[str]) -> None:
    failures = {outcome.job.name: outcome.message for outcome in outcomes if outcome.status == "failed"}
    with output.job(settings.out, "batch", [Path(source) for source in sources], force=True) as run:
        run.summary.update(_totals(outcomes), failures=failures)
        output.write_csv(run.path("jobs.csv"), pd.DataFrame(map(_row, outcomes), dtype=object))
        _write_report(run.path("report.html"), outcomes)


def _write_report(path: Path, outcomes: list[Outcome]) -> None:
    """Failures first, then a table for each command. The first column links to each job's own report."""
    from jaxinv.report.page import Link, Page

    def table(heading: str, columns: Sequence[str], rows: list[dict[str, Any]]) -> None:
        cells = ([links.get(row["job"], row["job"]), *map(row.get, columns[1:])] for row in rows)
        page.heading(heading)
        page.table([name.replace("_", " ") for name in columns], cells)

    rows, total = [_row(outcome) for outcome in outcomes], _totals(outcomes)
    links = {o.job.name: Link(o.job.name, f"./{quote(o.job.name)}/report.html") for o in outcomes if o.report}
    failed = [row for row in rows if row["status"] == "failed"]
    page = Page("Batch", [f"{len(failed)} of {len(rows)} jobs failed."] if failed else [])
    page.facts({"Jobs": total["jobs"], "Run now": total["done"], "Kept from an earlier run": total["kept"]})
    if failed:
        table("Failed", ("job", "command", "input", "message"), failed)
    good = [row for row in rows if row["status"] != "failed"]
    for command in dict.fromkeys(row["command"] for row in good):
        group = [row for row in good if row["command"] == command]
        figures = list(dict.fromkeys(key for row in group for key in row if key not in _FIXED_COLUMNS))
        notes = ("warnings", "message") if any(row["warnings"] for row in group) else ()
        table(f"jaxinv {command}", ("job", "input", *figures[:6], "seconds", *notes), group)
    page.text("jobs.csv holds every column. Each job's folder holds its outputs, and its log in job.json.")
    page.write(path)


def _row(outcome: Outcome) -> dict[str, Any]:
    job = outcome.job
    row = {"job": job.name, "status": "failed" if outcome.status == "failed" else "ok"}
    rest = {"resumed": outcome.status == "kept", "command": job.command, "input": " ".join(job.inputs)}
    own = row | rest | {"seconds": outcome.seconds, "warnings": outcome.warnings, "message": outcome.message}
    return own | {key: value for key, value in outcome.figures.items() if key not in own}
