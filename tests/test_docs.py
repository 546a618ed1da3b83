"""The manual's `python` and `sh` blocks run, as does each command's example, and nothing in it is out of reach."""

import doctest
import inspect
import re
import shlex
import subprocess
import typing
from pathlib import Path

import pytest

from tests import api
from tests.released import record
from tests.released.test_released import RELEASES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("band", "batch", "derived", "large", "regularize", "sweeps")  # other tests cover their commands

PUBLIC = {name: item for name, item in record.public() if item is not None}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


def lines(script):
    return [words for line in script.replace("\\\n", " ").splitlines() if (words := shlex.split(line, True))]


@pytest.fixture
def run(cli, examples):
    """Run a command line in a folder that holds the examples."""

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


@pytest.mark.slow
@pytest.mark.parametrize(("name", "command"), [pytest.param(*pair, id=pair[0]) for pair in record.commands()])
def test_help_example_runs(name, command, run):
    examples = record.examples(command)
    assert examples and all(shlex.join(words).startswith(f"jaxinv {name}") for words in examples)
    for words in examples:
        if not any(shlex.join(words) in release["outputs"].get(name, ()) for release in RELEASES.values()):
            run(words)  # the test of released outputs runs the others


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, item in PUBLIC.items() if ">>>" in (inspect.getdoc(item) or "")]
)
def test_docstring_example_runs(name, examples):
    item = inspect.unwrap(PUBLIC[name].fget if isinstance(PUBLIC[name], property) else PUBLIC[name])
    scope = dict(vars(inspect.getmodule(item)))
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), scope, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


def test_the_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == api.page(), "run: python -m tests.api"


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if inspect.isfunction(item)])
def test_public_functions_are_typed_and_documented(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name]) or ""
    named = [p for p in signature.parameters.values() if p.name != "self" and p.kind != p.VAR_KEYWORD]
    assert text and not {typing.Any, "Any", signature.empty} & {
        signature.return_annotation,
        *(p.annotation for p in named),
    }
    assert [p.name for p in named if not re.search(rf"\b{p.name}\b", text)] == []
    assert name.count(".") > 2 or signature.return_annotation is None or re.search("Returns:|Yields:", text)
