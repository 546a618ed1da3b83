"""Describes the installed jaxinv's interface: its names, its flags, and what each command's example writes.

To record a release, run ``python -m tests.released.record tests/released/VERSION.json`` on its commit.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import xarray as xr

import jaxinv
from jaxinv.cli import main
from jaxinv.cli._app import command_line


def signature(item):
    """The parameters in order: 'x' is required, 'x=' has a default, and those after '*' are keywords only."""
    words = []
    if isinstance(item, enum.EnumType):  # its signature is Python's own, and changes with the version
        return ""
    with contextlib.suppress(TypeError, ValueError):
        for name, parameter in inspect.signature(item).parameters.items():
            if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
                words.append("*")
            if name[0] != "_" and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                words.append(name + "=" * (parameter.default is not parameter.empty))
    return " ".join(words)


def public():
    """Each public name with its object, and each public attribute of the classes. A field's object is None."""
    for package in ["jaxinv", *(f"jaxinv.{name}" for name in sorted({*jaxinv._SUBPACKAGES, "io"}))]:
        module = importlib.import_module(package)
        for name in module.__all__:
            item = getattr(module, name)
            yield f"{package}.{name}", item
            if inspect.isclass(item):
                fields = (
                    [field.name for field in dataclasses.fields(item)]
                    if dataclasses.is_dataclass(item)
                    else []
                )
                inherited = {*dir(int), *dir(tuple), *dir(Exception)}
                for member in sorted({*fields, *dir(item)} - inherited):
                    if member[0] != "_":
                        yield (
                            f"{package}.{name}.{member}",
                            None if member in fields else getattr(item, member),
                        )


def names():
    return {name: signature(item) if callable(item) else "" for name, item in public()}


def commands(command=None, path=()):
    """Each command and group by its words."""
    for name, child in getattr(command or command_line(), "commands", {}).items():
        yield " ".join((*path, name)), child
        yield from commands(child, (*path, name))


def flags():
    return {
        name: " ".join(sorted(flag for option in command.params for flag in option.opts if flag[0] == "-"))
        for name, command in commands()
    }


def examples(command):
    """The command lines at the end of a command's help."""
    text = command.help.partition("Example:")[2].replace("\\\n", " ")
    return [words for line in text.splitlines() if (words := shlex.split(line, True))]


def written(words):
    """The files of a command line that has run, each with its columns, keys or variables."""
    target = Path(words[words.index("-o") + 1] if "-o" in words else "nothing")
    found = {}
    for path in sorted(target.iterdir()) if target.is_dir() else [target] * target.exists():
        if path.suffix == ".csv":
            header = path.read_text(encoding="utf-8").partition("\n")[0].split(",")
            found[path.name] = [name for name in header if not name.lstrip("-")[:1].isdigit()]
        elif path.suffix == ".json":
            content = json.loads(path.read_bytes())
            found[path.name] = list(content[0] if isinstance(content, list) else content)
        else:
            found[path.name] = sorted(xr.load_dataset(path).variables) if path.suffix == ".nc" else []
    return found


def outputs():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, command in commands():
            shutil.copytree("examples", Path(folder, name, "examples"))
            with contextlib.chdir(Path(folder, name)):
                for words in examples(command):
                    assert main(words[1:]) == 0
                    found.setdefault(name, {})[shlex.join(words)] = written(words)
    return found


if __name__ == "__main__":
    sections = {"names": names(), "flags": flags(), "outputs": outputs()}
    rows = {
        key: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for key, part in sections.items()
    }
    Path(sys.argv[1]).write_text(
        "{" + ",\n".join(f'"{key}": {{\n{text}\n}}' for key, text in rows.items()) + "}\n"
    )
