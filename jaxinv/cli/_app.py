"""Builds the command line, and turns errors into one message and an exit code."""

import importlib
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from jaxinv._errors import InputError, SolveError, log


def build() -> typer.Typer:
    app = typer.Typer(
        name="jaxinv",
        help="Geophysical inverse problems on JAX. Start with: jaxinv demo -o demo",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            importlib.import_module(f"jaxinv.cli.{module.name}").register(app)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code: 0, 1 for a failed solve, 2 for bad input."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxinv"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        build()(args=arguments, prog_name="jaxinv")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (InputError, OSError) as error:
        log.error("Error: %s", error)
        return 2
    except SolveError as error:
        log.error("Error: %s", error)
        return 1
    finally:
        log.removeHandler(handler)
    return 0
