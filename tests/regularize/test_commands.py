import json
import runpy
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, io, regularize
from jaxinv.io.tables.arrays import read_array
from tests.regularize import problems

EXAMPLES = Path(__file__).parents[2] / "examples"
A, TRUTH = problems.gravity(32)
DATA, DELTA = problems.noisy(A @ TRUTH, 1e-2)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", np.asfortranarray(A))
    np.save("vector.npy", DATA)
    np.save("flat.npy", np.ones_like(A))
    np.savetxt("y.txt", DATA)
    np.savetxt("short.txt", [0.2, 0.5, 0.3])


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_solve(cli):
    assert cli("solve", "A.npy", "y.txt", "-o", "out", "--sigma", DELTA / 32**0.5).code == 0
    x = np.load("out/solution.npy")
    assert_allclose(x, problems.solution(A, DATA, summary()["alpha"]), atol=1e-9)
    assert_allclose(pd.read_csv("out/solution.csv").x, x, atol=1e-12)
    assert norm(A @ x - DATA) == pytest.approx(DELTA) and "<img" in Path("out/report.html").read_text()


def test_python_gives_the_results_of_the_commands(cli):
    assert cli("solve", "A.npy", "y.txt", "-o", "out", "--sigma", 0.01, "--no-report").code == 0
    with pytest.warns(JaxinvWarning, match="magnified noise"):
        fit = regularize.tikhonov(io.read_array("A.npy").values, io.read_array("y.txt").series(), sigma=0.01)
    assert (fit.x == np.load("out/solution.npy")).all() and list(fit.warnings) == summary()["warnings"]

    np.savetxt("y.txt", np.sin(np.arange(40) / 3))
    np.savetxt("kernel.txt", [[1, 2, 4, 8, 3, 1]])
    assert cli("deconvolve", "y.txt", "kernel.txt", "-o", "sharp", "--sigma", 0.01, "--no-report").code == 0
    kernel = io.read_array("kernel.txt").kernel()
    fit = regularize.deconvolve(io.read_array("y.txt").blurred(kernel), kernel, sigma=0.01)
    assert (fit.x == np.load("sharp/solution.npy")).all() and not fit.warnings


@pytest.mark.slow
def test_bounds_follow_each_column(cli):
    np.save("A.npy", np.eye(2))
    np.save("y.npy", [[0.5, 0.5], [9, 9]])
    run = cli("solve", "A.npy", "y.npy", "-o", "out", "--noise", 0.1, "--lower", 0, "--upper", 1, "--bounds")
    assert run.code == 0 and run.err.count("Some bounds are missing") == 1
    table = pd.read_csv("out/solution.csv")
    assert_allclose(table[["x1_lower", "x1_upper"]], [[0.4, 0.6]] * 2, atol=1e-6)
    assert table.x2_lower.isna().all()


def test_a_table_of_solutions_takes_the_names_of_the_series():
    Path("y.csv").write_text("a,sd,b\n1,0.1,2\n3,0.2,4\n5,0.3,6\n")
    numbers = io.read_array("y.csv", sigma="sd")
    with pytest.warns(JaxinvWarning, match="Each of the 2 columns.*pass columns"):
        series = numbers.series(3)
    table = numbers.tabulate(series, lower=series - 1)
    assert list(table) == ["a", "a_lower", "b", "b_lower"] and table.b_lower.tolist() == [1, 3, 5]
    assert numbers.sigma.tolist() == [0.1, 0.2, 0.3] and repr(numbers).startswith("Numbers(values=<3×2>")


def test_understated_noise_is_warned_of(cli):
    run = cli("solve", "A.npy", "y.txt", "-o", "out", "--noise", DELTA / 10, "--no-report")
    assert run.code == 0 and "magnified noise" in run.err


def test_named_columns_with_errors_and_one_that_fails(cli):
    sigma = np.linspace(0.08, 0.16, 32)
    pd.DataFrame({"=a": DATA, "sd": sigma, "flat": 0.0}).to_csv("y.csv")
    assert cli("solve", "A.npy", "y.csv", "-o", "out", "--sigma", "sd", "--no-report").code == 0
    table = pd.read_csv("out/solution.csv")
    assert list(table) == ["'=a", "flat"] and summary()["status"] == ["OK", "NO_ROOT"]
    assert norm((A @ table["'=a"] - DATA) / sigma) == pytest.approx(32**0.5)
    assert "In set 2, the stated noise already covers" in summary()["warnings"][-1]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("solve A.npy y.txt", 2, "--sigma or --noise"),
        ("solve A.npy y.txt --sigma 1 --noise 1", 2, "not both"),
        ("solve A.npy y.txt --noise nan", 2, "--noise must be finite"),
        ("solve A.npy y.txt --sigma sd", 2, "no named columns"),
        ("solve vector.npy y.txt --noise 1", 2, "vector.npy must hold a matrix"),
        ("solve A.npy short.txt --noise 1", 2, "needs 32 data"),
        ("solve A.npy y.txt --noise 1 --prior short.txt", 2, "must hold 32 values"),
        ("solve A.npy y.txt --noise 1 --bounds", 2, "needs --lower"),
        ("solve flat.npy y.txt --noise 0.01", 1, "least possible misfit"),
        ("solve A.npy y.txt --noise 1e9", 1, "already covers"),
        ("deconvolve short.txt y.txt --sigma 1", 2, "DATA comes first"),
        ("deconvolve y.txt A.npy --sigma 1", 2, "does not suit"),
    ],
)
def test_bad_commands(cli, arguments, code, message):
    run = cli(*arguments.split(), "-o", "out")
    assert run.code == code and run.err.count(message) == 1 and not Path("out").exists()


def test_deconvolve(cli):
    np.savetxt("y.txt", np.sin(np.arange(40) / 3))
    np.savetxt("kernel.txt", [[1, 2, 4, 8, 3, 1]])
    assert cli("deconvolve", "y.txt", "kernel.txt", "-o", "out", "--sigma", 0.01).code == 0
    matrix = problems.convolution(np.array([1.0, 2, 4, 8, 3, 1]), (40,))[0]
    expected = problems.solution(matrix, np.loadtxt("y.txt"), summary()["alpha"])
    assert_allclose(pd.read_csv("out/solution.csv").x, expected[2:42], atol=1e-8)
    assert summary()["misfit"] == pytest.approx(0.01 * 40**0.5)


def npy(array):
    np.save(stream := BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([{}])), "real numbers"),
        (npy(np.ones(3, complex)), "real numbers"),
        (npy(np.ones(30))[:-8], "cut off"),
        (npy(np.ones(30))[:20], "damaged"),
        (npy(np.ones((0, 2))), "some values"),
        (npy([1, np.nan]), "index 1"),
        (b"1 2\n3 nan\n5 6\n", "row 2, column 2"),
        (b"1 2 3\n4 5 6\n7 8 9\n1", "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")
def test_bad_arrays(content, message):
    Path("bad").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_array(Path("bad"))


@pytest.mark.parametrize(("content", "message"), [("1\n2\n\n4\n", "row 3"), ("0,1,2\n5,5,5\n", "header")])
def test_doubtful_tables(content, message):
    Path("doubtful").write_text(content)
    with pytest.warns(JaxinvWarning, match=message):
        read_array(Path("doubtful"))


def test_the_example_learns_the_depth():
    example = runpy.run_path(str(EXAMPLES / "learn_operator.py"))
    assert example["main"]() == pytest.approx(example["TRUE_DEPTH"], rel=0.02)
