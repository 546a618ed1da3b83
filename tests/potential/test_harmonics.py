"""The kernels, against SciPy's functions, closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad
from scipy.special import factorial, lpmv

from bench._planets import scattered
from jaxinv.potential import GravityModel
from jaxinv_kernels import boundary, harmonics


def test_legendre_matches_scipy():
    theta = np.array([0, 0.3, 1.5, 3, np.pi])
    n, m = np.tril_indices(13)
    scale = (-1.0) ** m * np.sqrt((2 - (m == 0)) * (2 * n + 1) * factorial(n - m) / factorial(n + m))
    found = harmonics.legendre(12, np.cos(theta), np.sin(theta))[n, m]
    np.testing.assert_allclose(
        found, scale[:, None] * lpmv(m[:, None], n[:, None], np.cos(theta)), atol=1e-12
    )


@pytest.mark.parametrize(("degree", "dtype", "rtol"), [(2190, np.float64, 1e-10), (360, np.float32, 1e-3)])
def test_high_degrees_keep_the_addition_theorem(degree, dtype, rtol):
    theta = np.array([0.37], dtype)  # where the sectoral terms underflow soonest
    squares = harmonics.legendre(degree, np.cos(theta), np.sin(theta))[-1] ** 2
    assert squares.sum() == pytest.approx(2 * degree + 1, rel=rtol)


@given(st.integers(0, 2**31))
def test_sampling_and_derivatives_agree_with_the_direct_sum(seed):
    coefficients = np.random.default_rng(seed).normal(size=(2, 7, 7)) * harmonics.present(6)
    up, grid = scattered(4, seed), harmonics.gauss_grid(8)

    def direct(points):
        theta, longitude = harmonics.angles(points)
        decay = np.linalg.norm(points, axis=1) ** -np.arange(1.0, 8)[:, None]
        table = harmonics.legendre(6, np.cos(theta), np.sin(theta))
        return np.einsum("slm,lmn,smn,ln->n", coefficients, table, harmonics.waves(6, longitude), decay)

    np.testing.assert_allclose(harmonics.sample(grid, coefficients[None], up)[:, 0], direct(up), atol=1e-12)
    slopes = np.transpose([(direct(up + step) - direct(up - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(
        harmonics.sample(grid, harmonics.differentiate(coefficients), up), slopes, atol=1e-6
    )


def test_model_of_a_displaced_mass_is_its_field_also_at_the_poles():
    place, degree = np.array([[0.1, -0.2, 0.15]]), 24
    theta, longitude = harmonics.angles(place)
    n = np.arange(degree + 1)[:, None]
    table = harmonics.legendre(degree, np.cos(theta), np.sin(theta))[..., 0] * np.linalg.norm(place) ** n
    model = GravityModel(table / (2 * n + 1) * harmonics.waves(degree, longitude)[:, None, :, 0], 5.0, 2.0)
    points = 2.2 * np.vstack([scattered(5), [[0, 0, 1], [0, 0, -1]]])
    distance = np.linalg.norm(2 * place - points, axis=1, keepdims=True)
    np.testing.assert_allclose(model.potential(points), 5 / distance[:, 0], rtol=1e-12)
    pull = 5 * (2 * place - points) / distance**3 + 0.01 * points * [1, 1, 0]
    np.testing.assert_allclose(model.gravity(points, omega=0.1), pull, atol=1e-12)


def test_triangle_field_matches_quadrature(x64):
    a, b, c = corners = np.array([[0.0, 0, 0], [1, 0.2, 0.1], [0.3, 0.9, -0.2]])
    point, face = np.array([0.4, 0.3, 0.3]), boundary.triangles(corners[None])

    def integrand(v, u, part):
        ray = a + u * (b - a) + v * (c - a) - point
        return np.r_[ray @ ray, ray][part] / (ray @ ray) ** 1.5

    expected = [
        2 * face.area[0] * dblquad(integrand, 0, 1, 0, lambda u: 1 - u, (part,))[0] for part in range(4)
    ]
    np.testing.assert_allclose(np.ravel(boundary.triangle_field(point, face)), expected, rtol=1e-7)
