"""Outputs that appear whole or not at all."""

import contextlib
import functools
import json
import os
import platform
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxinv import __version__
from jaxinv.core.errors import IN_COMMAND, InputError, JaxinvWarning, log, recording, setting
from jaxinv.core.files import move_into_place, staging, uninterrupted
from jaxinv.core.results import plain
from jaxinv.core.types import ArrayLike, PathLike

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY = "summary.json"
_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}


class Job:
    """The staging folder of one run of `job`.

    Attributes:
        summary: Fill it with what summary.json should hold.
        warnings: Those issued so far.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.summary: dict[str, Any] = {}
        self.warnings: list[str] = []

    def path(self, name: str) -> Path:
        """Where to write the output called `name`."""
        return self._folder / name


@contextlib.contextmanager
def job(
    directory: PathLike, command: str, inputs: Sequence[PathLike] = (), *, force: bool = False
) -> Iterator[Job]:
    """Write a folder of results as the commands do: whole or not at all, with summary.json last.

    Inside the block, warnings go to the log and the summary, and messages name flags rather than arguments.

    Args:
        directory: The folder. It stays as it was if the block raises.
        command: The name of the work, for the summary.
        inputs: The files that were read. No output may replace one.
        force: Replace earlier results.

    Returns:
        A context manager that yields a `Job`.
    """
    directory = Path(directory)
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file; -o needs a folder.")
    if (directory / _SUMMARY).exists() and not force:
        raise InputError(f"{directory} already holds results. Pass --force to replace them.")
    with staging(directory if directory.is_dir() else directory.absolute().parent) as folder:
        current = Job(folder)
        with _collect(current.warnings), recording():
            yield current
        names = sorted(path.name for path in folder.iterdir())
        record = {
            "command": command,
            "inputs": [str(path) for path in inputs],
            **_device(),
            **current.summary,
            "warnings": current.warnings,
            "outputs": names,
            "versions": _versions(),
        }
        text = json.dumps(plain(record), indent=2, ensure_ascii=False)
        (folder / _SUMMARY).write_text(text + "\n", **_TEXT)
        with uninterrupted():
            _publish(folder, directory, names, {Path(path).resolve() for path in inputs}, force)
    log.info("Wrote %s to %s", ", ".join([*names, _SUMMARY]), directory)


@contextlib.contextmanager
def single_file(path: PathLike, *, force: bool = False) -> Iterator[Path]:
    """Like `job`, for one file and no summary.

    Args:
        path: The file.
        force: Replace an earlier one.

    Returns:
        A context manager that yields a temporary path, whose file moves to `path` if the block succeeds.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; -o needs a file name.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe; -o needs an ordinary file.")
    _refuse_to_replace(path, force)
    with staging(path.absolute().parent) as folder:
        with _collect([]):
            yield folder / path.name
        for name in os.listdir(folder):
            _refuse_to_replace(path.parent / name, force)
        move_into_place(folder, path)
    log.info("Wrote %s", path)


def write_csv(path: PathLike, columns: "Mapping[str, ArrayLike] | pd.DataFrame") -> None:
    """Write a table with exact numbers. Text that a spreadsheet would run gets a leading quote.

    Args:
        path: The file. An older one is replaced only by a whole one.
        columns: Arrays by name, or a DataFrame.
    """
    from jaxinv.io.tables.writing import write_table  # late, as it loads pandas

    write_table(path, columns)


@contextlib.contextmanager
def _collect(messages: list[str]) -> Iterator[None]:
    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, JaxinvWarning):
            log.debug("%s", message)
        elif str(message) not in messages:
            messages.append(str(message))
            log.warning("Warning: %s", message)

    with warnings.catch_warnings(), setting(IN_COMMAND, True):
        warnings.simplefilter("always", JaxinvWarning)
        warnings.showwarning = show
        yield


def _refuse_to_replace(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, and an output needs its name. Move it, or choose another -o.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Pass --force to replace it.")


def _publish(folder: Path, directory: Path, names: list[str], kept: set[Path], force: bool) -> None:
    if not directory.exists():
        os.rename(folder, directory)
        return
    for name in names:
        if (directory / name).resolve() in kept:
            raise InputError(f"The output {directory / name} would replace an input. Choose another folder.")
        _refuse_to_replace(directory / name, force)
    stale = [directory / name for name in _earlier_outputs(directory) if name not in names]
    # summary.json vouches for the files beside it, so it is absent while they are of two runs.
    (directory / _SUMMARY).unlink(missing_ok=True)
    for path in stale:
        if path.is_file() and path.resolve() not in kept:
            path.unlink()
    for name in [*names, _SUMMARY]:
        os.replace(folder / name, directory / name)


def _earlier_outputs(directory: Path) -> list[str]:
    try:
        names = json.loads((directory / _SUMMARY).read_text(encoding="utf-8"))["outputs"]
        return [name for name in names if Path(name).name == name]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _device() -> dict[str, str]:
    if (jax := sys.modules.get("jax")) is None:  # a batch that left the work to others
        return {}
    chosen = jax.config.jax_default_device
    return {"device": getattr(chosen, "platform", chosen) or jax.default_backend()}


@functools.cache
def _versions() -> dict[str, str]:
    others = {name: _version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxinv": __version__, **others, "python": platform.python_version()}


def _version(package: str) -> str:
    if package in sys.modules:  # which saves a search of the installed packages
        return sys.modules[package].__version__
    import importlib.metadata

    return importlib.metadata.version(package)
