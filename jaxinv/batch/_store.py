"""One job and its folder: whether it is finished, and running it so that it appears in one step."""

import contextlib
import dataclasses
import gc
import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxinv import __version__
from jaxinv.batch._jobs import Job
from jaxinv.core.files import staging, uninterrupted
from jaxinv.io import text
from jaxinv.io.tables import gdf2

Runner = Callable[[Sequence[str]], tuple[int, str]]
"""Runs a command line; returns its exit code and what it printed. It must be picklable."""

RECORD = "job.json"
_SIDE_FILES = {".dat": ".dfn", ".dfn": ".dat", ".asc": ".prj", ".grd": ".prj"}
_DESCRIPTIONS = (".prj", ".met", ".xml", ".aux.xml", ".tfw", ".tifw", ".wld", ".blw", ".hdr", ".msk", ".ers")
_ONE_AT_A_TIME = threading.Lock()  # a job owns its process's working folder, warnings and output streams


@dataclasses.dataclass(frozen=True)
class Settings:
    """What all jobs of a run share."""

    out: Path
    runner: Runner
    device: str = "auto"
    force: bool = False
    run: str = dataclasses.field(default_factory=lambda: os.urandom(8).hex())


@dataclasses.dataclass(frozen=True)
class Outcome:
    job: Job
    status: str  # "done", "kept" from an earlier run, or "failed"
    message: str = ""  # the error, or the first warning
    seconds: float = 0.0
    warnings: int = 0
    figures: dict[str, float] = dataclasses.field(default_factory=dict)  # from its summary.json
    report: bool = False


def fingerprint(job: Job) -> str:
    """A hash of all that decides a job's result: the version, its arguments, and the files that they name."""
    inputs = [os.path.basename(name) for name in job.inputs]  # a moved input is the same input
    digest = hashlib.sha256(ascii([__version__, job.command, inputs, job.options, job.output]).encode())
    for path in filter(os.path.isfile, job.paths()):
        side = _SIDE_FILES.get(text.suffix(path))
        for part in dict.fromkeys(
            filter(None, [path, side and gdf2.partner(path, side), *_described_by(path)])
        ):
            with open(part, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _described_by(path: Path) -> list[Path]:
    """The other files that a reader may take with this one: its CRS, its header, or an ER Mapper header's data."""
    names = [
        base + end
        for base in (path.stem, path.name)
        for ending in _DESCRIPTIONS
        for end in (ending, ending.upper())
    ]
    names += [path.stem] * (path.suffix.lower() == ".ers")
    return [other for name in names if os.path.isfile(other := path.with_name(name))]


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file; empty if the file is missing or damaged."""
    with contextlib.suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}


def finished(job: Job, settings: Settings) -> Outcome | None:
    """The outcome of `job` if its folder holds the whole result of these very inputs and options."""
    folder = settings.out / job.name
    record = read_json(folder / RECORD)
    ours = record.get("run") == settings.run
    with contextlib.suppress(OSError, KeyError, TypeError):
        whole = all((folder / name).exists() for name in record["files"])
        if whole and (ours or not settings.force) and record["fingerprint"] == fingerprint(job):
            return _outcome(job, folder, record, "done" if ours else "kept")
    return None


def _outcome(job: Job, folder: Path, record: dict[str, Any], status: str) -> Outcome:
    summary = read_json(folder / "summary.json")
    figures = {key: value for key, value in summary.items() if type(value) in (int, float)}
    warnings, has_report = record["warnings"], "report.html" in record["files"]
    message = warnings[0] if warnings else ""
    return Outcome(job, status, message, record["seconds"], len(warnings), figures, has_report)


def execute(job: Job, settings: Settings) -> Outcome:
    """Run `job` unless it is finished. Every failure is an outcome; only Ctrl-C is raised."""
    with _ONE_AT_A_TIME:
        try:
            return finished(job, settings) or _execute(job, settings)
        except OSError as error:
            return Outcome(job, "failed", str(error))
        finally:
            gc.collect(1)  # what the job left in cycles; a command seldom looks for garbage by itself


def _execute(job: Job, settings: Settings) -> Outcome:
    folder = settings.out / job.name
    if not settings.out.is_dir():
        return Outcome(job, "failed", f"The worker cannot see {settings.out}: workers must share its disk.")
    earlier = read_json(folder / RECORD)
    if folder.exists() and not (folder.is_dir() and (earlier or settings.force or not any(folder.iterdir()))):
        return Outcome(job, "failed", f"{folder} exists, and is no batch's. Move it, or pass --force.")
    start, digest = time.perf_counter(), fingerprint(job)
    with staging(settings.out) as work, contextlib.chdir(job.base):
        new = work / job.name
        device = [] if job.names_device else ["--device", settings.device]
        code, printed = settings.runner([*job.arguments, *device, "-o", str(new / job.output)])
        printed = printed.replace(str(new), str(folder))
        seconds = round(time.perf_counter() - start, 3)
        if code:
            message = printed.rpartition("Error: ")[2].strip() or f"It ended with exit code {code}."
            return Outcome(job, "failed", " ".join(message.split())[-1000:], seconds)
        new.mkdir(exist_ok=True)
        record = {
            "arguments": job.arguments,
            "fingerprint": digest,
            "run": settings.run,
            "seconds": seconds,
            "files": sorted(os.listdir(new)),
            "warnings": [line[9:] for line in printed.split("\n") if line.startswith("Warning: ")],
            "log": printed.strip().split("\n")[-200:],
        }
        (new / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        with uninterrupted():
            _publish(new, folder, earlier.get("files", []))
    return _outcome(job, folder, record, "done")


def _publish(new: Path, folder: Path, earlier: list[str]) -> None:
    """Move `new` to `folder`. What the user has put in the old folder stays there."""
    if not folder.exists():
        os.rename(new, folder)
    elif set(os.listdir(folder)) <= {*earlier, RECORD}:
        os.rename(folder, new.with_name(".old"))
        os.rename(new, folder)
    else:  # file by file, under a record that matches no job until the last step
        names = sorted(os.listdir(new), key=lambda name: (name == RECORD, name == "summary.json"))
        pending = new.with_name(".pending")
        pending.write_text(json.dumps({"files": [*earlier, *names]}), encoding="utf-8")
        os.replace(pending, folder / RECORD)
        for name in ["summary.json", *earlier]:
            if name != RECORD and name in os.listdir(folder) and (folder / name).is_file():
                (folder / name).unlink()
        for name in names:
            os.replace(new / name, folder / name)
