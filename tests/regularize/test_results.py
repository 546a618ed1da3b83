"""What a user sees: standard errors, warnings, pictures, reports and labelled arrays."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv import InputError, JaxinvWarning, Status, regularize
from tests.regularize import problems

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")
A, TRUTH = problems.gravity(32)
DATA, DELTA = problems.noisy(A @ TRUTH, 1e-2)
SIGMA = DELTA / 32**0.5
TALL = np.array([[1.0, 0], [0, 1], [0, 0]])


def titles(figure):
    return [axis.get_title() for axis in figure.axes if axis.get_title()]


def test_sigma_stands_for_noise_and_weights():
    assert_allclose(regularize.tikhonov(A, DATA, sigma=SIGMA).x, regularize.tikhonov(A, DATA, noise=DELTA).x)
    sigma = np.linspace(0.08, 0.16, 32)
    fit = regularize.tikhonov(A, DATA, sigma=sigma)
    assert np.sum(((A @ fit.x - DATA) / sigma) ** 2) == pytest.approx(32)
    t = np.linspace(0, 1, 32)
    assert regularize.differentiate(DATA, t, sigma=SIGMA).misfit == pytest.approx(DELTA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 1, "noise": 1}, "sigma or noise, not both"),
        ({"sigma": 1, "weights": np.ones(32)}, "sigma or weights, not both"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": np.ones(3)}, "sigma must be one number"),
        ({}, "pass rule='gcv'"),
    ],
)
def test_bad_errors(options, message):
    with pytest.raises(InputError, match=message):
        regularize.tikhonov(A, DATA, **options)


def test_deconvolution_takes_one_sigma():
    with pytest.raises(InputError, match="one sigma for all"):
        regularize.deconvolve(DATA, [1.0, 2, 1], sigma=np.ones(32))


@pytest.mark.parametrize(
    ("matrix", "data", "noise", "status", "message"),
    [
        (A, DATA, 1e9, Status.NO_ROOT, "already covers the data.*check sigma, noise"),
        (np.ones_like(A), DATA, 0.01, Status.NO_ROOT, "least possible misfit.*rule='generalized'"),
        (A, np.r_[np.nan, DATA[1:]], DELTA, Status.NOT_FINITE, "1 of the 32 data are NaN"),
        (A, DATA, DELTA / 10, Status.OK, "magnified noise"),
    ],
)
def test_a_numpy_call_names_the_cause_once(matrix, data, noise, status, message, tmp_path):
    with pytest.warns(JaxinvWarning, match=message) as caught:
        fit = regularize.tikhonov(matrix, data, noise=noise)
    assert fit.status == status and fit.warnings == (str(caught[0].message),) and len(caught) == 1
    fit.report(tmp_path / "page.html")
    assert fit.warnings[0][:40] in (tmp_path / "page.html").read_text()


def test_other_solvers_name_the_cause():
    with pytest.warns(JaxinvWarning, match="not positive definite; raise alpha"):
        regularize.lavrentiev(-A, DATA, alpha=1e-3)
    with pytest.warns(JaxinvWarning, match="already covers"):
        regularize.deconvolve(DATA, [1.0, 2, 1], sigma=1e9, boundary="periodic")


def test_a_jax_call_is_silent_and_new_data_do_not_trace_again():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(lambda data: regularize.tikhonov(TALL, data, sigma=0.1), n=1))
    assert solve(jnp.array([3.0, 4, 1])).status == Status.NO_ROOT
    fit = solve(jnp.array([3.0, 4, 0]))
    assert fit.status == Status.OK and len(jax.tree.leaves(fit)) == 5 and titles(fit.plot()) == ["Solution"]


def test_a_picture_names_its_member_and_its_failure():
    A, truth = problems.shaw(8)
    assert regularize.tikhonov(A, A @ truth, alpha=[0.1, 1, 10]).plot().get_suptitle() == "Number 1 of 3. "
    with pytest.warns(JaxinvWarning):
        assert "NOT_FINITE" in regularize.tikhonov(A, np.nan * truth, alpha=1.0).plot().get_suptitle()


def test_a_batch_draws_its_first_solution(tmp_path):
    with pytest.warns(JaxinvWarning, match="2 of 4 sets.*In set 1, the least possible misfit is 1,"):
        fit = regularize.tikhonov(TALL, [3.0, 4, 1], noise=[0.5, 2, 5, 6])
    assert repr(fit) == "Solution(x=<4×2>, alpha=<4>, misfit=<4>, norm=<4>, status=2 of 4 OK)"
    figure = fit.plot(data=[3.0, 4, 1], predicted=fit.x @ TALL.T)
    assert titles(figure) == ["Solution", "Fit", "Residuals"]
    assert_allclose(figure.axes[0].lines[0].get_ydata(), fit.x[1])
    assert_allclose(figure.axes[2].lines[0].get_ydata(), [3, 4, 1] - TALL @ fit.x[1])
    fit.to_xarray().to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    assert stored.x.dims == ("batch", "unknown")
    assert_array_equal(stored.alpha, fit.alpha)


ONE, OK, CUBE = np.float64(1), np.int32(0), np.arange(24.0).reshape(2, 3, 4)


@pytest.mark.parametrize(
    ("result", "title", "dims"),
    [
        (regularize.Bounds(TRUTH - 1, TRUTH + 1, OK), "Bounds", ("unknown",)),
        (regularize.Bounds(-CUBE[0], CUBE[0], OK), "Width of the bounds", ("axis_0", "axis_1")),
        (regularize.CompactSolution(TRUTH, ONE, ONE, ONE, OK), "Solution", ("unknown",)),
        (
            regularize.Solution(CUBE, ONE, ONE, ONE, OK),
            "Solution, middle slice",
            ("axis_0", "axis_1", "axis_2"),
        ),
    ],
)
def test_every_result_shows_itself(result, title, dims, tmp_path):
    assert titles(result.plot()) == [title] and repr(result).endswith("status=OK)")
    assert next(iter(result.to_xarray().values())).dims == dims
    result.report(str(tmp_path / "page.html"), title="A <b>")
    page = (tmp_path / "page.html").read_text()
    assert "<img" in page and "A &lt;b&gt;" in page and "<td>OK</td>" in page


def test_one_magnified_set_is_found_in_a_large_batch():
    noise = np.where(np.arange(200) == 101, DELTA / 10, DELTA)
    with pytest.warns(JaxinvWarning, match="magnified noise"):
        regularize.tikhonov(A, DATA, noise=noise)


def test_an_empty_batch_has_no_solutions():
    assert regularize.tikhonov(TALL, np.zeros((0, 3)), alpha=1.0).x.shape == (0, 2)


def test_data_of_another_shape_than_the_unknowns_are_drawn():
    figure = regularize.Solution(CUBE[0], ONE, ONE, ONE, OK).plot(data=CUBE[0, :2, :3])
    assert_array_equal(figure.axes[0].images[0].get_array(), CUBE[0, :2, :3])


@pytest.mark.parametrize("method", ["plot", "report", "to_xarray"])
def test_a_traced_result_says_that_it_cannot_be_shown(method, tmp_path):
    def show(data):
        arguments = [tmp_path / "page.html"] if method == "report" else []
        getattr(regularize.tikhonov(A, data, alpha=0.1), method)(*arguments)

    with pytest.raises(InputError, match="this result is traced"):
        jax.jit(show)(DATA)
