"""jaxinv batch: many jobs of any command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv.cli._device import FALLBACK, Device, choose
from jaxinv.cli._options import Output
from jaxinv.core.errors import InputError, log


def register(app: typer.Typer) -> None:
    app.command(context_settings={"ignore_unknown_options": True})(batch)


def batch(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE... [JOB OPTIONS]",
            help="Folders, files, globs or TOML manifests; then options for every job, such as --no-report.",
        ),
    ],
    output: Output,
    command: Annotated[str, typer.Option(metavar="NAME", help="The command to run on each file.")] = "fit",
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Start N worker processes, with one device each.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this dask scheduler.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Run finished jobs again too.")] = False,
    device: Device = "auto",
) -> None:
    """Run a command on many files, or the jobs of a manifest.

    Each job gets a folder in DIR, and jobs.csv and report.html list them all. Run the same line again to
    resume: only unfinished, failed and changed jobs run. The exit code is 1 if any job failed.

    \b
    Example:
    jaxinv batch examples/data/batch.toml -o batch
    """
    from jaxinv.batch._jobs import collect
    from jaxinv.batch._run import run_batch
    from jaxinv.batch._store import Settings
    from jaxinv.cli._app import run_captured

    if workers and scheduler:
        raise InputError("Pass --workers or --scheduler, not both: a scheduler brings its own workers.")
    first = next((at for at, word in enumerate(sources) if word.startswith("-")), len(sources))
    if not first:
        raise InputError(f"Name the folder, files or manifest before the jobs' options ({sources[0]}).")
    out = Path(output).resolve()
    jobs = collect(sources[:first], command, sources[first:], out, commands())
    if not (workers or scheduler) and choose(device).platform == "cpu" and device == "auto":
        log.info(FALLBACK)
    settings = Settings(out, run_captured, device, force)
    outcomes = run_batch(jobs, settings, sources=sources[:first], scheduler=scheduler, workers=workers or 0)
    statuses = [outcome.status for outcome in outcomes]
    log.info(
        "%d done, %d kept from an earlier run, %d failed.", *map(statuses.count, ("done", "kept", "failed"))
    )
    if "failed" in statuses:
        raise typer.Exit(1)


def commands() -> dict[str, Any]:
    """Each command that a job can be, by its words: those that write to -o."""
    from jaxinv.batch._jobs import Command
    from jaxinv.cli._app import command_line

    found = {}
    waiting = [item for item in command_line().commands.items() if item[0] != "batch"]
    while waiting:
        name, parser = waiting.pop()
        waiting += [(f"{name} {word}", child) for word, child in getattr(parser, "commands", {}).items()]
        flags = {flag: option for option in parser.params for flag in (*option.opts, *option.secondary_opts)}
        if "-o" in flags:
            repeated = frozenset(flag for flag, option in flags.items() if option.multiple)
            found[name] = Command(
                frozenset(flags), repeated, "result.csv" if flags["-o"].metavar == "FILE" else ""
            )
    return found
