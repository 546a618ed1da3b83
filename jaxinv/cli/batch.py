"""jaxinv batch: many jobs of any command."""

from typing import Annotated

import typer

from jaxinv import InputError
from jaxinv.cli._device import Device
from jaxinv.cli._options import Output

SETTINGS = {"ignore_unknown_options": True}  # they are the jobs' options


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
    from jaxinv.batch import run

    first = next((at for at, word in enumerate(sources) if word.startswith("-")), len(sources))
    if not first:
        raise InputError(f"Name the folder, files or manifest before the jobs' options ({sources[0]}).")
    where = {"workers": workers, "scheduler": scheduler, "device": device}
    jobs = run(sources[:first], output, command=command, options=sources[first:], force=force, **where)
    if (jobs.status == "failed").any():
        raise typer.Exit(1)
