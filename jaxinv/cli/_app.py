"""Builds the command line, and turns errors into one message and an exit code."""

import contextlib
import errno
import functools
import importlib
import io
import logging
import os
import shlex
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv import InputError, SolveError, __version__
from jaxinv.cli._options import log
from jaxinv.cli._process import heap_needed, short_lived
from jaxinv.cli._shared import extend
from jaxinv.cli._signals import interruptible

INTERRUPTED = 130


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxinv {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _command_names() -> list[str]:
    return [file.stem for file in sorted(Path(__file__).parent.glob("[!_]*.py"))]


def build(only: str | None = None) -> typer.Typer:
    """The command line, with all commands or `only` one."""
    app = typer.Typer(
        name="jaxinv",
        help="Geophysical inverse problems on JAX. Start with: jaxinv demo -o demo",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in [only] if only else _command_names():
        module = importlib.import_module(f"jaxinv.cli.{name}")
        if hasattr(module, "COMMANDS"):
            group = typer.Typer(help=module.__doc__, no_args_is_help=True, rich_markup_mode=None)
            app.add_typer(group, name=name)
            for command in module.COMMANDS:
                group.command()(command)
        else:
            app.command(context_settings=getattr(module, "SETTINGS", None))(getattr(module, name))
    extend(app)
    return app


@functools.cache
def command_line() -> Any:
    """The parser of all commands, built once for a batch's many jobs."""
    return typer.main.get_command(build())


def job_commands() -> dict[str, tuple[frozenset[str], frozenset[str], str]]:
    """For each command that a batch can run: its flags, those that repeat, and a name if -o takes one file."""
    found = {}
    waiting = [item for item in command_line().commands.items() if item[0] != "batch"]
    while waiting:
        name, parser = waiting.pop()
        waiting += [(f"{name} {word}", child) for word, child in getattr(parser, "commands", {}).items()]
        flags = {flag: option for option in parser.params for flag in (*option.opts, *option.secondary_opts)}
        if "-o" in flags:
            repeated = frozenset(flag for flag, option in flags.items() if option.multiple)
            found[name] = frozenset(flags), repeated, "result.csv" if flags["-o"].metavar == "FILE" else ""
    return found


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, 1 for a failed solve, 2 for bad input, 3 for a bug, 130 for Ctrl-C."""
    # Without `arguments` this is the jaxinv program itself. Unless it runs a batch, it needs just one command.
    first = sys.argv[1] if arguments is None and sys.argv[1:] else None
    only = first if first != "batch" and first in _command_names() else None
    if arguments is None:
        os.environ.setdefault("JAXINV_KEEP_TRACES", "1")
    savings: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if first in _command_names():
        savings = short_lived(needs_dask=not only, heap=heap_needed(sys.argv[1:]))
    with _logging_to(sys.stderr), interruptible(), savings:
        code = _run(arguments, only)
        if code == INTERRUPTED:
            log.error("Interrupted. Finished outputs are whole, and unfinished ones were removed.")
    if code == INTERRUPTED and arguments is None:
        os._exit(code)  # a normal exit would wait for the compiled code that is still running
    return code


def run_captured(arguments: Sequence[str]) -> tuple[int, str]:
    """Run one command for a batch. Returns its exit code and all that it printed."""
    printed = io.StringIO()
    with _logging_to(printed), contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        code = _run(arguments)
    if code == INTERRUPTED:
        raise KeyboardInterrupt
    return code, printed.getvalue()


def _run(arguments: Sequence[str] | None, only: str | None = None) -> int:
    # Keep compiled code between runs. JAX reads these settings when it is imported.
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(base, "jaxinv"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    try:
        parser = typer.main.get_command(build(only)) if only else command_line()
        parser(args=arguments, prog_name="jaxinv")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        code, message = _explain(error)
        if flags := getattr(error, "flags", None):  # which would settle what a file leaves open
            words = ["jaxinv", *(sys.argv[1:] if arguments is None else arguments), *flags]
            message += f" For example:\n  {shlex.join(words)}"
        log.error("Error: %s", message, exc_info=bool(os.environ.get("JAXINV_DEBUG")))
        return code
    return 0


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError | SolveError):
        return (2 if isinstance(error, InputError) else 1), str(error)
    if isinstance(error, OSError):
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return 2, f"The disk is full or over its quota ({error.strerror}). Earlier outputs are unchanged."
        return 2, f"{error.filename}: {error.strerror}." if error.filename and error.strerror else str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
        remedy = "Make it smaller, or set JAXINV_MEMORY_GB to what is really free."
        return 2, f"The job ran out of memory. {remedy}"
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(str(Path(__file__).parents[1]))] or frames
    fault = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}: {str(error)[:500]}"
    return 3, f"This is a fault in jaxinv: {fault}. Set JAXINV_DEBUG=1 for the details."


@contextlib.contextmanager
def _logging_to(stream: Any) -> Iterator[None]:
    before = log.handlers, log.level
    log.handlers = [logging.StreamHandler(stream)]
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers = before[0]
        log.setLevel(before[1])
