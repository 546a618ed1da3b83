"""The ways in which jaxinv speaks to its user: two errors, a warning and progress messages."""

import contextlib
import contextvars
import importlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

log = logging.getLogger("jaxinv")
"""Progress goes to ``log.info``. Commands show it on stderr."""

IN_COMMAND = contextvars.ContextVar("in_command", default=False)
_RECORDS: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("records", default=())


class InputError(ValueError):
    """The input cannot be used. The message names the cause. Commands exit with 2."""


class SolveError(RuntimeError):
    """A solve failed. The message says what to try. Commands exit with 1."""


class JaxinvWarning(UserWarning):
    """A result needs care. Commands copy these warnings to summary.json and the report."""


def warn(message: str) -> None:
    """Issue a `JaxinvWarning` that points at the caller's own line, and add it to every open `recording`."""
    for record in _RECORDS.get():
        if message not in record:
            record.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxinv.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxinvWarning, stacklevel=level)


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[str]]:
    """Yield a list that collects the warnings of the block. They are still issued."""
    with setting(_RECORDS, (*_RECORDS.get(), [])):
        yield _RECORDS.get()[-1]


def recorded() -> list[str]:
    """The warnings so far of the outermost open `recording`, which for a command is its whole job."""
    return next(iter(_RECORDS.get()), [])


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs the package {module}. In the jaxinv source folder, run: pip install ".[{extra}]"'
        ) from error


def argument(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An option as the caller would type it, for a message: ``crs='local'`` in Python, ``--crs local`` in a command.

    `name` is the argument's or the flag's. `flag` is the command's whole wording, where that does not follow from
    the name and the value.
    """
    bare = name.removeprefix("--").replace("-", "_") if name.startswith("--") else name
    if not IN_COMMAND.get():
        return bare + "=" * (bare != name) if value is None else f"{bare}={value!r}"
    return flag or "--" + bare.replace("_", "-") + ("" if value is None or value is True else f" {value}")
