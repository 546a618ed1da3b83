"""The ways in which jaxinv speaks to its user: two errors, a warning and progress messages."""

import importlib
import logging
import warnings
from types import ModuleType

log = logging.getLogger("jaxinv")
"""Progress goes to ``log.info``. Commands show it on stderr."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause. Commands exit with 2."""


class SolveError(RuntimeError):
    """A solve failed. The message says what to try. Commands exit with 1."""


class JaxinvWarning(UserWarning):
    """A result needs care. Commands copy these warnings to summary.json and the report."""


def warn(message: str) -> None:
    """Issue a `JaxinvWarning`."""
    warnings.warn(message, JaxinvWarning, stacklevel=3)


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs the package {module}. In the jaxinv source folder, run: pip install ".[{extra}]"'
        ) from error
