"""What a release offered stays: its names, arguments, flags, output files and columns, and its batch folders.

Each domain tests the stored results of its own, in its folder stored/.
"""

import json
import shlex
import shutil
from pathlib import Path

import pytest

from jaxinv import batch
from jaxinv.batch import _store
from tests.released import record

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}


def accepts(new, old):
    """Whether every call that fits the signature `old` fits `new`."""
    ordered_new, ordered_old = (words.partition("*")[0].replace("=", "").split() for words in (new, old))
    new, old = set(new.split()) - {"*"}, set(old.split()) - {"*"}
    kept = all(word in new or f"{word}=" in new for word in old)
    return ordered_new[: len(ordered_old)] == ordered_old and kept and all(w.endswith("=") for w in new - old)


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= c= * d=", True),
        ("a= b= * c= e=", False),
        ("b= a * d=", False),
        ("a b * d=", False),
        ("a b= * d= e", False),
    ],
)
def test_the_comparison_of_signatures(new, fits):
    assert accepts(new, "a b= * d=") == fits


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    now = record.names()
    assert [
        name
        for name, old in RELEASES[release]["names"].items()
        if name not in now or not accepts(now[name], old)
    ] == []


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    now = record.flags()
    for command, old in RELEASES[release]["flags"].items():
        assert set(old.split()) <= set(now[command].split()), command


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "command"), [(key, name) for key in RELEASES for name in RELEASES[key]["outputs"]]
)
def test_files_and_columns(release, command, cli, examples):
    for line, old in RELEASES[release]["outputs"][command].items():
        words = shlex.split(line)
        assert (result := cli(*words[1:])).code == 0, result.err
        now = record.written(words)
        for name, entries in old.items():
            assert set(entries) <= set(now[name]), name
            assert not name.endswith(".csv") or now[name][: len(entries)] == entries


def test_a_stored_batch_is_resumed(examples, monkeypatch):
    monkeypatch.setattr(_store, "__version__", "0.1.0")  # another version runs every job again
    shutil.copytree(HERE / "batch", "stored")
    before = Path("stored/results/small/solution.csv").read_bytes()
    jobs = batch.run("stored/jobs.toml", "stored/results")
    assert jobs[["job", "status", "resumed"]].values.tolist() == [["small", "ok", True]]
    assert jobs.alpha[0] == 0.5 and Path("stored/results/small/solution.csv").read_bytes() == before
