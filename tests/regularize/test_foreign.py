"""Sparse matrices and the operators of SciPy and PyLops, against the same problems as dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

from jaxinv import InputError, JaxinvWarning, Status, regularize
from jaxinv.regularize import lavrentiev, tikhonov
from tests.regularize import problems

N, LARGE = 40, 100_000
A = problems.phillips(N)[0]
DATA, NOISE = problems.noisy(A @ problems.phillips(N)[1], 0.02)
SLOPE = np.diff(np.eye(N), axis=0)


def large_problem():
    blur = sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (LARGE, LARGE), format="csr")
    return blur, *problems.noisy(blur @ np.maximum(np.sin(np.arange(LARGE) / 50), 0), 0.1)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, aslinearoperator])
def test_every_function_takes_them(kind):
    calls = [
        lambda make: tikhonov(make(A), DATA, noise=NOISE, penalty=make(SLOPE)).x,
        lambda make: regularize.pseudo_solution(make(A[:9]), DATA[:9]).x,
        lambda make: regularize.quasi_solution(make(A), DATA, lower=0).x,
        lambda make: regularize.extending_compacts(make(A), make(A / 6), DATA, noise=NOISE).error,
        lambda make: regularize.pointwise_bounds(make(A[:3, :3]), DATA[:3], noise=1, lower=0, upper=9).upper,
        lambda make: lavrentiev(make(A), DATA, alpha=0.1).x,
    ]
    for call in calls:
        assert_allclose(call(kind), call(np.asarray), atol=1e-10)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"alpha": [0.01, 1], "prior": 0.5, "weights": np.linspace(1, 2, N), "order": 2}, 1e-6),
        ({"noise": NOISE, "operator_error": 1e-3, "lower": 0, "upper": 1.9}, 1e-5),
        ({"noise": NOISE, "lower": 0, "preconditioner": lambda r, alpha: r / (1 + alpha)}, 1e-5),
        ({"noise": NOISE, "operator_error": 0.01, "rule": "incompatible"}, 1e-5),
        ({"rule": "lcurve"}, 3e-3),
        ({"rule": "gcv", "lower": 0}, 0.03),  # its trace is estimated
    ],
)
def test_solves_on_the_host_match_the_direct_ones(options, tolerance):
    fit = tikhonov(aslinearoperator(A), DATA, method="iterative", **options)
    assert (fit.status == Status.OK).all()
    assert_allclose(fit.x, tikhonov(A, DATA, method="direct", **options).x, atol=tolerance)


@pytest.mark.parametrize("first", [A, lambda x: A @ x])
def test_a_penalty_on_the_host_and_a_nan_member(first):
    data = np.stack([DATA, DATA * np.nan])
    with pytest.warns(JaxinvWarning, match="In set 2"):
        fit = tikhonov(first, data, alpha=0.1, penalty=aslinearoperator(SLOPE), method="iterative")
    assert fit.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert_allclose(fit.x[0], problems.solution(A, DATA, 0.1, SLOPE), atol=1e-7)


@pytest.mark.slow
def test_a_large_operator_is_never_stored():
    blur, data, noise = large_problem()
    operator, identity = LinearOperator(blur.shape, blur.dot, blur.T.dot), sparse.identity(LARGE)
    fit = tikhonov(operator, data, noise=noise)
    assert fit.status == Status.OK and norm(blur @ fit.x - data) == pytest.approx(noise, rel=1e-5)
    assert_allclose(fit.x, spsolve(blur.T @ blur + fit.alpha.item() * identity, blur.T @ data), atol=1e-7)
    fit = tikhonov(operator, data, alpha=0.1, lower=0)
    gradient = blur.T @ (blur @ fit.x - data) + 0.1 * fit.x
    assert fit.status == Status.OK and np.abs(np.minimum(fit.x, gradient)).max() < 1e-7
    assert_allclose(lavrentiev(operator, data, alpha=0.1).x, spsolve(blur + 0.1 * identity, data), atol=1e-7)
    assert lavrentiev(-operator, data, alpha=0.1).status == Status.SINGULAR


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_pylops_with_two_axes(dtype, method):
    pylops = pytest.importorskip("pylops")
    blur = pylops.Smoothing2D((3, 3), (9, 6), dtype=dtype)
    penalty = pylops.FirstDerivative((9, 6), kind="forward", dtype=dtype)
    image = np.random.default_rng(0).normal(size=(9, 6))
    expected = problems.solution(blur.todense(), image.ravel(), 0.1, penalty.todense().astype(float))
    for data in (image, image.ravel()):
        fit = tikhonov(blur, data, alpha=0.1, penalty=penalty, method=method)
        assert fit.status == Status.OK
        assert_allclose(fit.x, expected.reshape(9, 6), atol=1e-3 if dtype == "float32" else 1e-7)
    expected = np.linalg.solve(blur.todense() + np.eye(54), image.ravel())
    assert_allclose(lavrentiev(blur, image, alpha=1).x, expected.reshape(9, 6), atol=1e-5)


@pytest.mark.slow
def test_under_jit_small_operators_and_sparse_matrices_work_and_large_operators_say_why_not():
    def slope(operator, data):
        return jax.jit(jax.grad(lambda data: tikhonov(operator, data, alpha=0.5).x.sum()))(jnp.asarray(data))

    assert_allclose(slope(aslinearoperator(A), DATA), slope(jnp.asarray(A), DATA), atol=1e-5)
    blur, data, _ = large_problem()
    expected = blur @ spsolve(blur.T @ blur + 0.5 * sparse.identity(LARGE), np.ones(LARGE))
    assert_allclose(slope(blur, data), expected, atol=5e-3)
    with pytest.raises(InputError, match="cannot be traced.*jax.numpy"):
        slope(aslinearoperator(blur), data)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (LinearOperator((N, N), A.dot), "needs a working adjoint"),
        (LinearOperator((N, N), np.cumsum, np.cumsum), "not the adjoint"),
        (LinearOperator((N, N), A.dot, lambda y: 1.01 * A.T @ y), "not the adjoint"),
        (LinearOperator((N, N), np.abs, np.abs), "not linear"),
        (LinearOperator((N, N), np.fft.fft, np.fft.ifft, dtype=float), "complex"),
        (aslinearoperator(1j * A), "complex"),
        (sparse.csr_array(1j * A), "complex"),
        (sparse.csr_array(A * np.nan), "NaN"),
        (aslinearoperator(A[:5]), "data has shape"),
    ],
)
def test_bad_operators(operator, message):
    with pytest.raises(InputError, match=message):
        tikhonov(operator, DATA, alpha=1)
