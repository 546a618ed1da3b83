"""The manual's `python` and `sh` blocks run, as does each command's example, and nothing in it is out of reach."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxinv
from jaxinv.cli._app import command_line

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("band", "batch", "derived", "large", "regularize", "sweeps")  # other tests cover their commands


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


def lines(script):
    return [words for line in script.replace("\\\n", " ").splitlines() if (words := shlex.split(line, True))]


def commands(command, path=()):
    for name, child in getattr(command, "commands", {}).items():
        yield pytest.param((*path, name), child, id=" ".join((*path, name)))
        yield from commands(child, (*path, name))


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Run a command line in a folder that holds the examples."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run(words):
        if words[0] != "jaxinv":
            return subprocess.run(words, check=True)
        result = cli(*words[1:])
        assert result.code == 0, f"{shlex.join(words)}\n{result.err}"

    return run


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.stem in SLOW)) for p in PAGES if blocks(p)],
)
def test_page_runs(page, run):
    scope = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        for words in lines(code) if language == "sh" else ():
            run(words)


@pytest.mark.parametrize(("path", "command"), list(commands(command_line())))
@pytest.mark.slow
def test_help_example_runs(path, command, run):
    examples = lines(command.help.partition("Example:")[2])
    assert examples and all(words[: len(path) + 1] == ["jaxinv", *path] for words in examples)
    for words in examples:
        run(words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.parametrize("package", jaxinv._SUBPACKAGES)
def test_the_reference_lists_every_public_name(package):
    section = (ROOT / "docs" / "api.md").read_text().split(f"## jaxinv.{package}\n")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)`", section, re.M)) == set(getattr(jaxinv, package).__all__)
