"""The jobs of a batch, from folders, files, globs and TOML manifests."""

import collections
import dataclasses
import difflib
import glob
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxinv.core.errors import InputError
from jaxinv.io import text

_RESERVED = ("jobs.csv", "report.html", "summary.json")
_COMPANIONS = re.compile(
    r"\.(dfn|des|met|prj|xml|tfw|tifw|wld|blw|hdr|msk|ovr|gi|md|toml|html|pdf|png|jpg|log|bak)"
)
_JOB_KEYS = ("name", "command", "input", "output", "options", "args")


class Command(NamedTuple):
    """What a batch must know of a command."""

    flags: frozenset[str]
    repeated: frozenset[str]  # flags that come once for each value
    output: str  # the default name of the one file that -o names; empty if -o names a folder


@dataclasses.dataclass(frozen=True)
class Job:
    name: str  # of its folder in the batch's output
    command: str
    inputs: tuple[str, ...]
    options: tuple[str, ...]
    base: str  # the folder that its relative paths start from
    output: str = ""  # as in `Command`

    @property
    def arguments(self) -> list[str]:
        return [*self.command.split(), *self.inputs, *self.options]

    @property
    def names_device(self) -> bool:
        """Whether its own --device takes the place of the batch's."""
        return any(word.partition("=")[0] == "--device" for word in self.options)

    def paths(self) -> list[Path]:
        """Each input and option as the path that it may be."""
        given = (*self.inputs, *self.options)
        words = (word.partition("=")[2] if word.startswith("--") else word for word in given)
        return [Path(os.path.abspath(os.path.join(self.base, word))) for word in words if word]


def collect(
    sources: Sequence[str], command: str, options: Sequence[str], out: Path, commands: Mapping[str, Command]
) -> list[Job]:
    """The jobs of all `sources`. `command` is for bare files, and `options` go to every job."""
    jobs: list[Job] = []
    for source in sources:
        if source.lower().endswith(".toml") and not os.path.isdir(source):
            jobs += _manifest(Path(source), command, options, out, commands)
        else:
            output = _lookup(command, options, commands, "--command").output
            files = _expand(source, Path.cwd(), out)
            jobs += [Job("", command, (file,), tuple(options), os.getcwd(), output) for file in files]
    return _assign_names(list(dict.fromkeys(jobs)))


def _lookup(command: str, options: Sequence[str], commands: Mapping[str, Command], where: str) -> Command:
    if command not in commands:
        raise InputError(f"{where}: {command!r} is not one of {', '.join(sorted(commands))}.")
    for word in options:
        flag = word.partition("=")[0]
        if flag in ("-o", "--output", "--force", "--help", "-h"):
            raise InputError(f"{where}: {flag} belongs to the batch, not to its jobs.")
        if flag.startswith("--") and flag not in commands[command].flags:
            near = difflib.get_close_matches(flag, commands[command].flags, 1)
            suggestion = f" Is it {near[0]}?" if near else ""
            raise InputError(f"{where}: {command} has no option {flag}.{suggestion}")
    return commands[command]


def _is_data(path: str) -> bool:
    name = os.path.basename(path).lower()
    other = name.startswith((".", "~$", "readme", "license", "licence", "thumbs.db", "desktop.ini"))
    other = other or any(os.path.isfile(path + end) for end in (".ers", ".ERS"))  # that header stands for it
    return not (other or _COMPANIONS.fullmatch(text.suffix(name)) or os.path.isdir(path))


def _expand(source: str, base: Path, out: Path) -> list[str]:
    """The files that a file name, a folder or a glob stands for, spelled from `base`."""
    source = os.path.expanduser(source)
    if (base / source).is_file():
        found = [source]
    else:
        pattern = os.path.join(glob.escape(source), "*") if (base / source).is_dir() else source
        matches = glob.glob(pattern, root_dir=base, recursive=True)
        found = sorted(file for file in matches if _is_data(str(base / file)))
        if (base / source).resolve() == out:
            raise InputError(f"{source} holds the inputs, so -o must name another folder.")
        found = [file for file in found if not (base / file).resolve().is_relative_to(out)]
        if not found:
            raise InputError(f"{source} matches no data file.")
    return [os.path.join(".", file) if file.startswith("-") else os.path.normpath(file) for file in found]


def _manifest(
    path: Path, command: str, options: Sequence[str], out: Path, commands: Mapping[str, Command]
) -> list[Job]:
    try:
        document = tomllib.loads(text.read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put Windows paths in single quotes.") from None
    entries, defaults = document.pop("job", None) or document.pop("jobs", None), document.pop("defaults", {})
    tables = isinstance(entries, list) and all(isinstance(entry, dict) for entry in [*entries, defaults])
    if not tables or document:
        extra = f", not {next(iter(document))!r}" if document else ""
        raise InputError(f"{path} must hold [[job]] tables, and may hold [defaults]{extra}.")
    jobs = []
    base = path.absolute().parent
    for number, entry in enumerate(entries, 1):
        where = f"{path}, job {number}"
        merged = {"command": command, **defaults, **entry}
        kind, name = (_words(merged.get(key, ""), f"{where}, {key}", out)[0] for key in ("command", "name"))
        known = _lookup(kind, (), commands, where)
        # A default that only some commands have is for those commands; one that none has is a typo.
        inherited = {
            flag: value
            for flag, value in _options(defaults, where).items()
            if flag in known.flags or not any(flag in other.flags for other in commands.values())
        }
        words = _flags(inherited | _options(entry, where), known, where, out)
        words += [*_words(merged.get("args", []), f"{where}, args", out), *options]
        _lookup(kind, words, commands, where)
        output = known.output and _safe_name(str(merged.get("output", known.output)))
        inputs = _words(merged.get("input", []), f"{where}, input", out)
        groups = [tuple(inputs)]
        if len(inputs) == 1 and _is_folder_or_glob(inputs[0], base):
            groups = [(file,) for file in _expand(inputs[0], base, out)]
        for group in groups:
            label = f"{name}-{_stem(group[0])}" if name and group != tuple(inputs) else name
            jobs.append(Job(label, kind, group, tuple(words), str(base), output))
    return jobs


def _is_folder_or_glob(source: str, base: Path) -> bool:
    is_glob = bool(re.search(r"[*?\[]", source)) and not os.path.isfile(base / source)
    return is_glob or os.path.isdir(base / source)


def _options(entry: dict[str, Any], where: str) -> dict[str, Any]:
    nested = entry.get("options", {})
    if not isinstance(nested, dict):
        raise InputError(f"{where}: options must be a table, as in options = {{ spacing = 500 }}.")
    bare = {key: value for key, value in entry.items() if key not in _JOB_KEYS}
    return {"--" + key.lstrip("-").replace("_", "-"): value for key, value in (bare | nested).items()}


def _flags(options: dict[str, Any], command: Command, where: str, out: Path) -> list[str]:
    words = []
    for flag, value in options.items():
        if value is True or value is False:
            opposite = "--no-" + flag[2:]
            if opposite in command.flags and not (value and flag in command.flags):
                words += [] if value else [opposite]
            elif value or flag not in command.flags:
                words.append(flag)
        else:
            for item in value if flag in command.repeated and isinstance(value, list) else [value]:
                words += [flag, *_words(item, f"{where}, {flag}", out)]
    return words


def _words(value: Any, where: str, out: Path) -> list[str]:
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, dict | list) or "\0" in str(item) for item in items):
        raise InputError(f"{where}: must be a word, a number or a list of them.")
    return [str(item).replace("{out}", str(out)) for item in items]


def _stem(file: str) -> str:
    name = os.path.basename(file)
    return name[: name.lower().rfind(text.suffix(name))] or name


def _safe_name(name: str) -> str:
    """A name for a folder on any system."""
    plain = re.sub(r'[\x00-\x1f\ud800-\udfff/\\:*?"<>|]+', "-", name).strip(". -")
    return plain.encode()[:200].decode(errors="ignore") or "job"


def _assign_names(jobs: list[Job]) -> list[Job]:
    """Name each job after its input, as briefly as keeps the names apart."""
    choices = []
    for job in jobs:
        file = job.inputs[0] if job.inputs else job.command
        parent, stem = os.path.basename(os.path.dirname(file)), _stem(file)
        names = [stem, os.path.basename(file), f"{parent}-{stem}", file, f"{stem}-{job.command}"]
        choices.append([_safe_name(name) for name in ([job.name] * len(names) if job.name else names)])
    counts = collections.Counter(name for names in choices for name in {name.casefold() for name in names})
    named = []
    for job, names in zip(jobs, choices):
        free = [name for name in names if counts[name.casefold()] == 1 and name.casefold() not in _RESERVED]
        if job.name and not free and names[0].casefold() not in _RESERVED:
            free = names if sum(other.name.casefold() == job.name.casefold() for other in jobs) == 1 else []
        if not free:
            raise InputError(
                f"Two jobs, or a job and the batch's table, are called {names[0]!r}. Give each a name."
            )
        named.append(dataclasses.replace(job, name=free[0]))
    return named


def stages(jobs: list[Job], out: Path) -> list[list[tuple[Job, set[str]]]]:
    """The jobs, each with the jobs whose outputs it reads, in groups that can run at once."""
    names = {job.name for job in jobs}
    waiting = []
    for job in jobs:
        inside = (path.relative_to(out).parts[:1] for path in job.paths() if path.is_relative_to(out))
        waiting.append((job, {part for parts in inside for part in parts} & names))
    groups: list[list[tuple[Job, set[str]]]] = []
    done: set[str] = set()
    while waiting:
        groups.append([(job, needs) for job, needs in waiting if needs <= done])
        if not groups[-1]:
            raise InputError(f"The job {waiting[0][0].name!r} needs, in a circle, its own output.")
        done |= {job.name for job, _ in groups[-1]}
        waiting = [(job, needs) for job, needs in waiting if job.name not in done]
    return groups
