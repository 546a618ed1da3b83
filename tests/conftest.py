import gc
import os
import shutil
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from hypothesis import settings

from jaxinv.cli import main


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="optimize less than XLA does for users")


def pytest_configure(config):
    """The workers and their subprocesses share compiled code."""
    if config.getoption("quick_compile") and version("jaxlib").startswith("0.10."):
        # This halves the time to compile. Later versions refuse the flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    folder = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "jax")
    )
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX's caches grow to millions of objects, which Python would else search for garbage again and again.
    gc.set_threshold(50_000, 20, 100)


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def quick_compiles(request):
    """The problems in these folders are tiny, so nearly all their time would go to optimizing the code."""
    tiny = request.path.parent.name in ("minimize", "regularize", "traceable")
    jax.config.update("jax_disable_most_optimizations", tiny and request.config.getoption("quick_compile"))


@pytest.fixture(autouse=True)
def few_mappings():
    """Each compiled kernel takes memory mappings, and XLA crashes once a process has Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Float64 for a test of the traceable layer. Convenient functions must work without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    if not os.environ.get("JAXINV_DATA"):
        pytest.skip("JAXINV_DATA does not name the folder of real data")
    return Path(os.environ["JAXINV_DATA"])


@pytest.fixture
def cli(capsys):
    """Run a command in this process: cli("fit", path, "-o", out) gives .code, .out and .err."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def examples(request, tmp_path, monkeypatch):
    """Work in an empty folder that holds a copy of examples/."""
    shutil.copytree(request.config.rootpath / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
