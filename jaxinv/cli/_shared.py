"""Options that commands get without asking: --device, and the hints for reading files."""

import contextlib
import functools
import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._device import Device, on_device

_READING: dict[str, tuple[Any, str | None, str]] = {  # the type, metavar and help of each flag
    "dummy": (list[str], "VALUE", "A further mark of missing values. Repeatable."),
    "unit": (list[str], "COLUMN=UNIT", "A column's unit, as in z=ft. Repeatable."),
    "decimal": (Literal["point", "comma"], None, "The input's decimal mark."),
    "encoding": (str, "NAME", "The input's encoding, as in cp1251."),
    "sheet": (str, "NAME", "The sheet of a workbook to read."),
}


def extend(app: typer.Typer) -> None:
    """Give every command of `app` the shared options. One that declares `device` itself is left alone."""
    for command in app.registered_commands:
        if command.callback is not None:
            command.callback = _extended(command.callback)
    for group in app.registered_groups:
        if group.typer_instance is not None:
            extend(group.typer_instance)


def _holds_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_holds_path, typing.get_args(annotation)))


def _flags(parameter: inspect.Parameter) -> set[str]:
    declared = [
        flag
        for info in getattr(parameter.annotation, "__metadata__", ())
        for flag in (getattr(info, "default", None), *(getattr(info, "param_decls", None) or ()))
        if isinstance(flag, str)
    ]
    return {flag.lstrip("-") for flag in declared} or {parameter.name}


def _extended(function: Callable[..., Any]) -> Callable[..., Any]:
    own = list(inspect.signature(function, eval_str=True).parameters.values())
    taken = {flag for parameter in own for flag in _flags(parameter)}
    if "device" in taken:
        return function
    reads = any(_holds_path(parameter.annotation) and "output" not in _flags(parameter) for parameter in own)
    shared: dict[str, Any] = {
        name: Annotated[kind | None, typer.Option(f"--{name}", metavar=metavar, help=text)]
        for name, (kind, metavar, text) in _READING.items()
        if reads and name not in taken
    }
    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    added = [keyword(f"shared_{name}", default=None, annotation=kind) for name, kind in shared.items()]
    added.append(keyword("shared_device", default="auto", annotation=Device))

    @functools.wraps(function)
    def command(**arguments: Any) -> Any:
        given = {name: arguments.pop(f"shared_{name}") for name in shared}
        with _hints(given), on_device(arguments.pop("shared_device")):
            return function(**arguments)

    command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *added]}
    return command


def _hints(given: dict[str, Any]) -> contextlib.AbstractContextManager[None]:
    from jaxinv import io

    units = dict(entry.rpartition("=")[::2] for entry in given.get("unit") or ())
    plain = {name: given.get(name) for name in ("decimal", "encoding", "sheet")}
    try:
        return io.reading(units=units, dummies=given.get("dummy"), **plain)
    except InputError as error:
        raise InputError(f"--unit {error}") from None
