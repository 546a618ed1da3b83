"""The problem of CONTRIBUTING.md, added to a copy of the source with no other change."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import erfc

ROOT = Path(__file__).parents[1]
LINT = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


@pytest.fixture
def python(tmp_path):
    """Runs Python in the copy."""
    for folder in ("jaxinv", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "tests").mkdir()
    for name in ("pyproject.toml", "tests/contracts.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    for name, code in re.findall(
        r"^```python (\S+)\n(.*?)^```", (ROOT / "CONTRIBUTING.md").read_text(), re.S | re.M
    ):
        assert not (tmp_path / name).exists()
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code)
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(tmp_path / "kernels")]), "COLUMNS": "200"}
    options = {"cwd": tmp_path, "env": os.environ | paths, "capture_output": True, "text": True}
    return lambda *words: subprocess.run([sys.executable, *words], **options)


@pytest.mark.slow
def test_the_new_problem_runs_as_a_command_and_from_python(python, tmp_path):
    depth = np.arange(10.0, 600, 10)
    np.savetxt(
        tmp_path / "log.txt", np.c_[depth, erfc(depth / (2 * np.sqrt(31.5 * 1000)))]
    )  # 1 K since 1000 years
    run = python("-m", "jaxinv", "borehole", "log.txt", "-o", "out", "--sigma", "1e-4", "--device", "cpu")
    assert run.returncode == 0, run.stderr
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out/climate.nc").warming[:12], 1, atol=0.05)
    assert "data:image/png" in (tmp_path / "out/report.html").read_text()
    code = (
        "import jaxinv; print(jaxinv.borehole.invert(*jaxinv.io.read_array('log.txt').values.T, sigma=0.01))"
    )
    assert python("-c", code).stdout == "Climate(ages=<20>, warming=<20>, misfit=0.01)\n"


@pytest.mark.slow
def test_the_import_rules_cover_the_new_problem(python, tmp_path):
    kept = python("-c", LINT)
    assert kept.returncode == 0, kept.stdout
    for name, line in (
        ("jaxinv/borehole/_invert.py", "from jaxinv.io import text; from jaxinv.aerosol import _optics"),
        ("jaxinv/borehole/_result.py", "def late(): from jaxinv.borehole import _invert"),
        ("jaxinv/cli/borehole.py", "def late(): from jaxinv.core.checks import finite"),
        ("jaxinv/linalg/vectors.py", "def late(): import jaxinv.report.page"),
        ("kernels/jaxinv_kernels/conduction.py", "import scipy"),
    ):
        with open(tmp_path / name, "a") as file:
            print(line, file=file)
    assert "0 kept, 7 broken" in python("-c", LINT).stdout
