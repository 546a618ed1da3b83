import jax
import numpy as np
import pytest
from scipy import special

from jaxinv.fields.covariance import _tree
from jaxinv.fields.covariance._prior import Kernel
from jaxinv_kernels import layers, multipole


def planes(simple, double):
    return layers.Planes(np.array([-1.0]), np.array([2.5]), np.array([simple]), np.array([double]))


def test_the_kernels_are_the_closed_forms_scaled_to_a_unit_diagonal(x64):
    rho, w = np.linspace(0, 9, 7), 3.1
    r = np.hypot(rho, w)
    simple, double = (layers.covariance(planes(*p), 0.6 * rho, 0.8 * rho, w - 2) for p in np.eye(2))
    np.testing.assert_allclose(simple, w / r**3 * 2.5**2, rtol=1e-13)
    np.testing.assert_allclose(double, w * (6 * w**2 - 9 * rho**2) / r**7 * 2.5**4 / 6, rtol=1e-12)


@pytest.mark.parametrize(("power", "terms"), [(-1, 2), (0, 1), (0, 9), (1, 3), (2, 5)])
def test_derived_kernels_match_their_hankel_integral(x64, power, terms):
    series = np.random.default_rng(terms).normal(size=(terms, 2))
    dx, dy, w = 1.3, -0.7, 2.8
    k, weights = np.polynomial.legendre.leggauss(200)
    k, weights = 9 * (k + 1), 9 * weights
    spectrum = k ** (power + 1) * np.exp(-k * w) * (2 * 2.5**2 + 3 * 2.5**4 / 6 * k**2)
    expected = sum(
        (complex(*c) * np.exp(1j * m * np.arctan2(dy, dx))).real
        * (weights @ (spectrum * special.jv(m, k * np.hypot(dx, dy))))
        for m, c in enumerate(series)
    )
    found = layers.covariance(planes(2.0, 3.0), np.array(dx), np.array(dy), w - 2, power, series.tolist())
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
@pytest.mark.slow
def test_the_error_of_the_multipole_sum_follows_its_tolerance(x64, tolerance):
    rng = np.random.default_rng(0)
    east, north = np.c_[rng.uniform(0, 300, (2, 3000)), rng.normal(60, 8, (2, 3000))]
    points = [east, north, rng.uniform(0, 1, 6000), np.zeros(6000, int)]
    kernel, weights = Kernel(planes(1.0, 0.5), ("field",)), rng.normal(size=6000)
    tree = _tree.build(kernel, points, points, tolerance)
    assert tree.far is not None
    exact = kernel([axis[::20, None] for axis in points], points) @ weights
    found = jax.jit(multipole.product)(kernel, tree, points, points, weights)[::20]
    assert 0 < np.abs(found - exact).max() < 10 * tolerance * np.abs(exact).max()
